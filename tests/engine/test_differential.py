"""Every distribution, and random graphs, against PyMC. `benchmarks.differential` runs longer."""

import pymc as pm
import pytest
from hypothesis import HealthCheck, given, settings

from models import distributions as differential
from models.distributions import DISTRIBUTIONS, SKIPPED, differences, no_compiler


def test_every_distribution_is_covered_or_has_a_reason():
    assert set(pm.distributions.__all__) <= {*DISTRIBUTIONS, *SKIPPED}


@pytest.mark.parametrize("name", [*DISTRIBUTIONS, *SKIPPED])
def test_a_distribution_as_prior_and_likelihood(name):
    if name in SKIPPED:
        pytest.skip(SKIPPED[name])
    with no_compiler():
        assert not differences(differential.model_of(name))


@settings(
    max_examples=15,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(differential.expressions(most_leaves=5))
def test_a_random_graph(expression):
    with no_compiler():
        assert not differences(differential.model_with(expression))
