"""ArviZ and PyMC read a result as they would a trace."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_is as pmis
from common import sample
from models import everyday
from models.small import Y, normal_mean

MODEL, MEAN, SD, _ = normal_mean()


def test_an_off_centre_proposal_still_gives_the_posterior_and_its_ess():
    options = {"proposal": pm.Normal.dist(MEAN + 1, 0.6), "method": "iid", "model": MODEL}
    results = [sample(1024, random_seed=seed, **options) for seed in range(100)]
    real = SD**2 / np.mean([(float(r.posterior["mu"].mean()) - MEAN) ** 2 for r in results])
    row = az.summary(results[0], round_to="none").loc["mu"]
    assert abs(row["mean"] - MEAN) < 4 * SD / np.sqrt(real)
    assert 0.5 < row["ess_bulk"] / real < 2


def test_the_copies_of_a_heavy_far_draw_are_in_different_chains():
    narrow = pm.Normal.dist(MEAN, 0.85 * SD)
    idata = sample(model=MODEL, proposal=narrow, method="qmc")
    x, weighted = idata.posterior["mu"].values, idata.weighted_draws["mu"].values.ravel()
    source = idata.sample_stats["weighted_draw"].values
    np.testing.assert_array_equal(x, weighted[source])
    counts = np.array([np.bincount(row, minlength=x.size) for row in source])
    weights = special.softmax(idata.weighted_stats["log_weight"].values, axis=1).ravel()
    assert (np.abs(counts.sum(axis=0) - weights * x.shape[1]) < 1).all()
    heavy = counts[:, counts.sum(axis=0) >= 4]
    assert heavy.size and (heavy.max(axis=0) < heavy.sum(axis=0)).all()


def test_ranks_in_a_hierarchy_vary_among_chains_no_more_than_by_chance():
    """Several draws share each value of the scale, as the effects are integrated out."""
    model = everyday.MODELS["rat_tumours"]()
    results = [sample(model=model, random_seed=seed) for seed in range(2)]
    for idata in results:
        assert "particle" in idata.weighted_stats
        tied = idata.weighted_stats["particle"].values.ravel()[idata.sample_stats["weighted_draw"]]
        counts = np.array([np.bincount(row, minlength=tied.size) for row in tied])
        assert (counts**2).sum() < 0.6 * (counts.sum(axis=0) ** 2).sum()
        x = idata.posterior[model.free_RVs[0].name].values.reshape(*tied.shape, -1)[..., 0]
        table = [np.histogram(row, np.quantile(x, np.linspace(0, 1, 21)))[0] for row in x]
        assert stats.chi2_contingency(table).pvalue > 1e-3


@pytest.mark.parametrize("shift", [0.1, 1.0])
def test_arviz_does_not_overstate_copies_that_are_dealt_out(shift):
    options = {"proposal": pm.Normal.dist(MEAN + shift, 0.6), "method": "qmc", "model": MODEL}
    results = [sample(512, random_seed=seed, **options) for seed in range(30)]
    real = SD**2 / np.mean([(float(r.posterior["mu"].mean()) - MEAN) ** 2 for r in results])
    theirs = float(az.ess(results[0], method="mean")["mu"])
    assert theirs < min(real, 1.5 * pmis.diagnose(results[0]).ess)


def test_plots_predictions_and_loo():
    idata = sample(512, model=MODEL)
    for plot in (az.plot_trace, az.plot_forest, az.plot_pair):
        assert plot(idata) is not None
    plt.close("all")
    predicted = pm.sample_posterior_predictive(idata, MODEL, random_seed=1, progressbar=False)
    assert predicted.posterior_predictive["y"].shape == (4, 512, 6)
    pm.compute_log_likelihood(idata, model=MODEL, progressbar=False)
    rests = [normal_mean(y=np.delete(Y, i)) for i in range(6)]
    exact = sum(
        stats.norm.logpdf(y, r[1], np.hypot(1, r[2])) for y, r in zip(Y, rests, strict=True)
    )
    loo = az.loo(idata)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(exact, abs=0.1)
    at_once = sample(512, model=MODEL, idata_kwargs={"log_likelihood": True})
    np.testing.assert_allclose(at_once.log_likelihood["y"], idata.log_likelihood["y"])


def test_summary_has_arvizs_rows_and_interval():
    with pm.Model(
        coords={"a": ["p", "q"], "b": np.array(["2024-01-01", "2024-02-01"], "datetime64[ns]")}
    ):
        pm.Normal("x", dims=("a", "b"))
        pm.Exponential("rate", 1, shape=2)
        idata = sample()
    ours, theirs = pmis.summary(idata), az.summary(idata, round_to="none")
    assert sorted(ours.index) == sorted(theirs.index)
    columns = list(ours.columns[:4])
    np.testing.assert_allclose(
        ours[columns], theirs.loc[ours.index, columns].astype(float), atol=0.1
    )
    assert list(pmis.summary(idata, "~x", ci_prob=0.5).index) == ["rate[0]", "rate[1]"]
