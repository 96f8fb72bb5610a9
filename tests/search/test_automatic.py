"""Default arguments on real and on hard posteriors."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_is as pmis
from benchmarks.accuracy import worst_z
from common import assert_close, sample
from models import hard, posteriors
from models.small import unnormalized


@pytest.mark.posteriordb
@pytest.mark.parametrize("name", posteriors.MODELS)
def test_real_posteriors(name):
    case = hard.real(name)
    idata = sample(model=case.model)
    assert worst_z(case, idata) < 4
    assert pmis.summary(idata)["ess_mean"].min() >= 2000
    assert pmis.log_evidence(idata).mcse < 0.02
    for variable, known in posteriors.reference(name).items():
        np.testing.assert_allclose(pmis.summary(idata, variable)["sd"], known["sd"], rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", hard.SIMULATED)
def test_hard_posteriors(name):
    case = hard.SIMULATED[name]()
    idata = sample(model=case.model)
    if (z := worst_z(case, idata)) >= 4:  # the worst of 50 means may be, by chance, but not again
        others = (worst_z(case, sample(model=case.model, random_seed=s)) for s in range(2, 6))
        assert z < 5 and max(others) < 4
    assert pmis.summary(idata)["ess_mean"].min() >= 2000


def test_a_model_beyond_the_method_ends_flagged_with_advice():
    def wells(x):  # neighbours are coupled, so that no element can be integrated out
        return -200 * ((x**2 - 1) ** 2).sum() + 0.1 * (x[1:] * x[:-1]).sum()

    model = unnormalized(wells, pm.Normal, shape=30)
    with pytest.warns(pmis.ImportanceWarning, match="more modes than can be counted.*symmetries"):
        assert not pmis.diagnose(sample(1024, model=model)).reliable


@pytest.mark.slow
def test_rounding_errors_at_vast_parameters_make_no_mode():
    rng = np.random.default_rng(0)
    trials = rng.integers(10, 50, 12)
    y = rng.binomial(trials, rng.beta(2, 12, 12))
    with pm.Model():
        size, mean = pm.Pareto("size", 1.5, 1), pm.Uniform("mean")
        rates = pm.Beta("rates", mean * size, (1 - mean) * size, shape=12)
        pm.Binomial("y", trials, rates, observed=y)
        idata = sample()
    u, m = np.meshgrid(np.linspace(-15, 15, 601), np.linspace(0.0005, 0.9995, 1000))
    k = 1 + np.exp(u)
    logp = sum(
        stats.betabinom.logpmf(a, b, m * k, (1 - m) * k) for a, b in zip(y, trials, strict=True)
    )
    logp += stats.pareto.logpdf(k, 1.5) + u
    assert_close(pmis.log_evidence(idata), special.logsumexp(logp) + np.log(0.05 * 0.001))


def test_more_modes_than_a_search_can_list_are_flagged():
    model = unnormalized(lambda x: (3 * pm.math.cos(3 * x)).sum(), pm.Normal, sigma=4, shape=2)
    with pytest.warns(
        pmis.ImportanceWarning, match="kept finding new modes|more modes than can be"
    ):
        sample(256, model=model)
