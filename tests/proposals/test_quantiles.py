"""Inversion, against SciPy's CDFs."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_is as pmis
from common import assert_close, sample
from pymc_is.targets.distributions.factor import Factor
from pymc_is.targets.distributions.inversion import bracket, invert

U = np.concatenate([[1e-12, 1e-6], np.linspace(0.001, 0.999, 200), [0.5, 1 - 1e-6, 1 - 1e-12]])


def quantiles(dist):
    return Factor(dist, (), [], {}).quantile(U, {})


def gap_cdf(x):
    return (stats.uniform.cdf(x, 0, 1) + stats.uniform.cdf(x, 3, 1)) / 2


@pytest.mark.parametrize(
    ("dist", "cdf"),
    [
        (lambda: pm.Truncated.dist(pm.Exponential.dist(1), upper=1), stats.truncexpon(1).cdf),
        (lambda: pm.TruncatedNormal.dist(0, 1, lower=2), stats.truncnorm(2, np.inf).cdf),
        (
            lambda: pm.Truncated.dist(pm.Gamma.dist(0.2, 1), upper=2),
            lambda x: stats.gamma.cdf(x, 0.2) / stats.gamma.cdf(2, 0.2),
        ),
        (
            lambda: pm.NormalMixture.dist([0.5, 0.5], [-50, 50], 1),
            lambda x: (stats.norm.cdf(x, -50) + stats.norm.cdf(x, 50)) / 2,
        ),
        (
            lambda: pm.Mixture.dist([0.5, 0.5], [pm.Uniform.dist(0, 1), pm.Uniform.dist(3, 4)]),
            gap_cdf,
        ),
        (lambda: pm.InverseGamma.dist(3, 1), stats.invgamma(3).cdf),
        (lambda: pm.Wald.dist(1, 1), stats.invgauss(1).cdf),
        (lambda: pmis.from_density(lambda x: -(x**2) / 2), stats.norm.cdf),
        (
            lambda: pmis.from_density(lambda x: -((x - 5000) ** 2) / 2e-4 + 1e4),
            stats.norm(5000, 0.01).cdf,
        ),
        (lambda: pmis.from_density(lambda x: -pt.log1p(x**2)), stats.cauchy.cdf),
        (lambda: pmis.from_density(lambda x: -x - pt.log(x) / 2, 0), stats.gamma(0.5).cdf),
        (
            lambda: pmis.from_density(lambda x: pt.switch((x > 1) & (x < 3), -np.inf, 0.0), 0, 4),
            gap_cdf,
        ),
    ],
)
def test_continuous_quantiles_are_right_to_1e_9(dist, cdf):
    np.testing.assert_allclose(cdf(quantiles(dist())), U, rtol=0, atol=1e-9)


def test_the_far_lower_tail_is_right_in_relative_terms():
    x = quantiles(pmis.from_density(lambda x: -(x**2) / 2))
    assert stats.norm.cdf(x[0]) == pytest.approx(1e-12, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("dist", "exact"),
    [
        (lambda: pm.Poisson.dist(1234.5), stats.poisson(1234.5)),
        (lambda: pm.Bernoulli.dist(0.3), stats.bernoulli(0.3)),
        (lambda: pm.NegativeBinomial.dist(n=3, p=0.1), stats.nbinom(3, 0.1)),
        (
            lambda: pm.Categorical.dist([0.2, 0, 0.8]),
            stats.rv_discrete(values=([0, 2], [0.2, 0.8])),
        ),
    ],
)
def test_discrete_quantiles_are_scipys(dist, exact):
    np.testing.assert_array_equal(quantiles(dist())[:-1], exact.ppf(U[:-1]))


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.floats(-1e4, 1e4), st.floats(1e-2, 1e4), st.floats(0, 200), st.floats(0.01, 0.99))
def test_inversion_undoes_any_mixture_and_keeps_order(centre, scale, gap, share):
    parts = stats.norm([[centre], [centre + gap * scale]], scale)
    logs = np.log([[share], [1 - share]])

    def curve(x, _):
        return tuple(np.logaddexp(*(logs + f(x))) for f in (parts.logcdf, parts.logpdf))

    u = np.sort(U[::10])
    x = invert(curve, u, *bracket(curve, u, np.zeros(1)))
    np.testing.assert_allclose(np.exp(curve(x, None)[0]), u, rtol=0, atol=1e-9)
    assert (np.diff(x) >= 0).all()


def test_from_density_is_a_pymc_distribution():
    dist = pmis.from_density(lambda x: -3 * x, lower=0)
    plain = {"mode": "FAST_COMPILE"}
    assert pm.logp(dist, 1.0).eval(**plain) == pytest.approx(np.log(3) - 3)
    assert pm.logp(dist, -1.0).eval(**plain) == -np.inf
    assert pm.logcdf(dist, 1.0).eval(**plain) == pytest.approx(np.log1p(-np.exp(-3)))
    assert pm.icdf(dist, 0.5).eval(**plain) == pytest.approx(np.log(2) / 3)
    drawn = pm.draw(dist, 300, random_seed=0, **plain)
    assert stats.kstest(drawn, stats.expon(scale=1 / 3).cdf).pvalue > 1e-4
    with pm.Model():
        pm.Exponential("x", 4, shape=2)
        assert_close(pmis.expect("x", sample(proposal=dist, strata={"x": 3})), 0.25)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((lambda x: 0 * x,), "no finite integral"),
        ((lambda x: -pt.log(x), 0, 1), "no finite integral"),
        ((lambda x: x, 1, 0), "below upper"),
    ],
)
def test_what_is_no_density_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        pmis.from_density(*arguments)
