"""A slice of the generated models. `python -m benchmarks generated` runs many more."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import pymc_is as pmis
from models.generated import abundances, generate, linear_gaussian, multilevel, regression
from models.generated.checks import judged, posterior_faults
from models.generated.priors import Prior
from models.generated.quadrature import TOLERANCE, posterior

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")


@pytest.mark.parametrize(("seed", "kind"), [*((seed, None) for seed in range(7)), (0, abundances)])
def test_a_generated_model_is_right(seed, kind):
    case = generate(seed, kind)
    idata = pmis.sample(model=case.model, random_seed=seed, progressbar=False)
    assert judged(case, idata)[:2] == ("right", []), case.description


def test_latents_with_a_kink_are_not_drawn_by_laplaces_method():
    case = generate(3067, multilevel)
    idata = pmis.sample(model=case.model, random_seed=0, progressbar=False)
    assert not re.search(r"\bb\b.*given the rest", pmis.diagnose(idata).proposal)  # Laplace prior
    assert judged(case, idata, False)[:2] == ("right", [])


def test_the_quadrature_finds_a_gamma_posterior_far_from_its_start():
    prior = Prior("rate", "Gamma", {}, stats.gamma(2), near=1e-3)
    found = posterior([prior], lambda v, _: (stats.poisson.logpmf(40, v["rate"][:, 0]), {}))
    exact = special.digamma(42) - np.log(2), np.sqrt(special.polygamma(1, 42))
    assert found.error <= TOLERANCE
    assert np.ravel(found.moments["rate"]) == pytest.approx(exact, abs=TOLERANCE * exact[1])
    assert found.log_evidence == pytest.approx(stats.nbinom.logpmf(40, 2, 0.5), abs=TOLERANCE)


def test_a_wrong_mean_sd_and_evidence_are_each_noticed():
    case = generate(2, regression)
    idata = pmis.sample(model=case.model, random_seed=0, progressbar=False)
    exact = case.reference()
    name, (mean, sd) = next(iter(exact.moments.items()))
    moments = {name: (mean + 0.2 * sd, 1.3 * sd)}
    wrong = replace(exact, moments=moments, log_evidence=exact.log_evidence + 0.2)
    assert len(posterior_faults(wrong, idata)[0]) == 3


@pytest.mark.parametrize("seed", range(2))
def test_a_neck_between_a_grids_nodes_is_not_lost(seed):
    case = generate(4148, linear_gaussian)  # as many effects as rows, so the noise may vanish
    idata = pmis.sample(model=case.model, random_seed=seed, progressbar=False)
    assert judged(case, idata, False)[:2] == ("right", [])
