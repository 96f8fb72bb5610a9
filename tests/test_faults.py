"""Rounding, doubts that could get lost, and ordinary calls: each against its exact value."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, special, stats

import pymc_is as pmis
from common import assert_close, sample
from models import hard
from models.small import Y, normal_mean, unnormalized

HITS = np.array([12, 15, 9, 13, 11, 17, 10, 14])


def beta_rates(size):
    pm.Binomial("y", 45, pm.Beta("p", 0.28 * size, 0.72 * size, shape=8), observed=HITS)
    return lambda a: stats.betabinom.logpmf(HITS, 45, 0.28 * a, 0.72 * a).sum()


def gamma_rates(size):
    pm.Poisson("y", pm.Gamma("rate", size, size / 12, shape=8), observed=HITS)
    return lambda a: stats.nbinom.logpmf(HITS, a, a / (a + 12)).sum()


def overdispersed(size):
    pm.NegativeBinomial("y", mu=12, alpha=size, observed=HITS)
    return lambda a: stats.nbinom.logpmf(HITS, a, a / (a + 12)).sum()


def dirichlet_counts(size):
    pm.DirichletMultinomial("y", HITS.sum(), size * np.ones(8), observed=HITS)
    return lambda a: stats.dirichlet_multinomial.logpmf(HITS, np.full(8, a), HITS.sum())


@pytest.mark.parametrize("build", [beta_rates, gamma_rates, overdispersed, dirichlet_counts])
def test_cancellation_far_out_is_no_mode_and_no_tail(build):
    with pm.Model():
        marginal = build(pt.exp(pm.Exponential("log_size", 1.5)))
        found = pmis.log_evidence(sample())
    exact = integrate.quad(
        lambda s: 1.5 * np.exp(marginal(np.exp(s)) - 1.5 * s), 0, 16, epsabs=0, epsrel=1e-7
    )
    assert_close(found, np.log(exact[0]))


def far_data(m):
    pm.Normal("y", m, 1, observed=[-3e6, 3e6 + 1])


def vast_constant(m):
    pm.Potential("y", pt.log1p(pt.expm1(-((m - 0.5) ** 2))) + 1e12)


def noisy_box(m):
    pm.Potential("y", hard.BlackBox(lambda x: (1e12 - (x - 0.5) ** 2) - 1e12)(m))


@pytest.mark.parametrize("build", [far_data, vast_constant, noisy_box])
def test_rounding_near_the_posterior_is_in_the_error(build):
    with pm.Model():
        build(pm.Normal("m", 0, 5))
        idata = sample(1024)
    assert idata.weighted_stats.attrs["rounding"] > 1e-5
    assert_close(pmis.expect("m", idata), 1 / 2.04)
    assert pmis.log_evidence(idata).mcse >= idata.weighted_stats.attrs["rounding"]


@pytest.mark.parametrize("proposal", ["auto", "prior", "annealed"])
def test_gross_rounding_is_flagged(proposal):
    model = unnormalized(lambda x: 1e16 - x**2, pm.Normal)
    with pytest.warns(pmis.ImportanceWarning, match="rounding errors"):
        sample(256, model=model, proposal=proposal)


@pytest.mark.parametrize("edge", [2.0, 4.0])
def test_nan_where_there_is_mass_is_flagged_under_a_fitted_proposal(edge):
    model = unnormalized(lambda x: 1e-3 * pt.sqrt(edge - x), pm.Normal)
    with pytest.warns(pmis.ImportanceWarning, match="NaN"):
        sample(model=model)


def test_overflow_beyond_the_mass_is_counted_and_harmless():
    model = unnormalized(lambda x: 1e-9 * pt.sqrt(10 - x), pm.Normal)
    idata = sample(65536, model=model, proposal="laplace")
    assert pmis.diagnose(idata).n_nan > 0
    assert_close(pmis.expect("x", idata), 0.0)


@pytest.mark.parametrize("options", [{}, {"method": "iid"}, {"strata": 4}])
@pytest.mark.parametrize("sd", [1e-3, 1e-6])
def test_one_overwhelming_weight_shows_in_the_errors(options, sd):
    with pm.Model(), pytest.warns(pmis.ImportanceWarning):
        pm.Normal("y", pm.Normal("m", shape=3), sd, observed=np.ones(3))
        idata = sample(proposal="prior", **options)
        table, evidence = pmis.summary(idata), pmis.log_evidence(idata)
    assert max(table["ess_mean"].max(), evidence.ess) < 2
    assert (np.abs(table["mean"] - 1) < table["mcse_mean"]).all()


def test_reweighting_keeps_a_doubt_about_reach():
    model = unnormalized(lambda x: -(x**2) / 2)
    with pytest.warns(pmis.ImportanceWarning):
        idata = sample(model=model, proposal=pm.Normal.dist(0, 0.3))
        again = pmis.reweight(idata, source=model, model=model, moment_match=False, random_seed=1)
    assert "almost never draws" in " ".join(pmis.diagnose(again).problems)


def test_a_point_null_has_its_exact_evidence(tmp_path):
    with pm.Model():
        pm.Binomial("y", 14, 0.5, observed=3)
        null = sample()
    with pm.Model():
        pm.Binomial("y", 14, pm.Uniform("p"), observed=3)
        free = sample()
    null.to_netcdf(tmp_path / "null.nc")
    exact = stats.binom.logpmf(3, 14, 0.5)
    for idata in (null, az.from_netcdf(tmp_path / "null.nc")):
        assert pmis.log_evidence(idata).value == pytest.approx(exact, abs=1e-12)
        assert pmis.summary(idata).empty and pmis.diagnose(idata).reliable
    assert_close(pmis.log_bayes_factor(null, free), exact + np.log(15))


def test_a_point_null_with_data_potentials_and_deterministics():
    with pm.Model(coords={"row": list("abcdef")}):
        mean = pm.Deterministic("mean", 2 * pm.Data("x", Y, dims="row"), dims="row")
        pm.Normal("y", mean, observed=Y, dims="row")
        pm.Potential("offset", pt.as_tensor(-1.5))
        idata = sample(100, idata_kwargs={"log_likelihood": True})
    assert pmis.log_evidence(idata).value == pytest.approx(stats.norm.logpdf(Y).sum() - 1.5)
    np.testing.assert_allclose(pmis.summary(idata)["mean"], 2 * Y)
    np.testing.assert_allclose(idata.log_likelihood["y"][0, 0], stats.norm.logpdf(Y))


def test_a_point_null_that_rules_out_its_data_is_refused():
    with pm.Model(), pytest.raises(ValueError, match=r"\['y'\] is -inf"):
        pm.Uniform("y", 0, 1, observed=2.0)
        sample()


@pytest.mark.parametrize(
    "options",
    [
        {"chains": None},
        {"idata_kwargs": {"save_warmup": False}},
        {"idata_kwargs": {"save_warmup": True, "sample_dims": ["chain", "draw"], "coords": None}},
        {"idata_kwargs": {"prior": {"mu": special.ndtri([0.1, 0.5, 0.9])}}},
    ],
)
def test_what_pm_sample_takes(options):
    model, mean, _, _ = normal_mean()
    idata = sample(256, model=model, **options)
    assert idata.posterior["mu"].shape == (4, 256)
    assert_close(pmis.expect("mu", idata), mean)
    if "prior" in options.get("idata_kwargs", {}):
        assert idata.prior["mu"].size == 3


def test_coords_of_the_wrong_length_are_refused_by_name():
    with pm.Model(coords={"site": ["a", "b"]}):
        x = pm.Normal("x", shape=3)
        with pytest.raises(ValueError, match="'k' have 4 labels, and 'x' has 3"):
            sample(idata_kwargs={"coords": {"k": range(4)}, "dims": {"x": ["k"]}})
        with pytest.raises(ValueError, match="'row' have 2 labels, and 'y' has 6"):
            sample(
                model=normal_mean()[0],
                idata_kwargs={"coords": {"row": [0, 1]}, "dims": {"data": []}},
            )
        pm.Deterministic("twice", 2 * x, dims="site")
        with pytest.raises(ValueError, match="'site' have 2 labels, and 'twice' has 3"):
            sample()
