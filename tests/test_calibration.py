"""A small slice of benchmarks/calibration.py."""

import pytest
from scipy import stats

from benchmarks import calibration


@pytest.mark.parametrize("method", calibration.METHODS)
@pytest.mark.parametrize(
    "name", ["half-normal, Exponential(2)", "beta-binomial", "P(X > 5), Normal(5, 1)"]
)
def test_intervals_cover(name, method):
    coverage, warned, _ = calibration.study(name, method, range(50))
    assert coverage.min() >= stats.binom.ppf(1e-4, 50, 0.95) / 50
    assert warned <= 0.02


@pytest.mark.parametrize("name", calibration.BAD)
def test_bad_setups_are_never_wrong_in_silence(name):
    assert calibration.study(name, "qmc", range(8))[2] == 0
