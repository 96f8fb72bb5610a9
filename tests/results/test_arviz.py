"""ArviZ and PyMC read a result as they would a trace."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmis
from common import sample
from models.small import Y, normal_mean

MODEL, MEAN, SD, _ = normal_mean()


def test_an_off_centre_proposal_still_gives_the_posterior_and_its_ess():
    options = {"proposal": pm.Normal.dist(MEAN + 1, 0.6), "method": "iid", "model": MODEL}
    results = [sample(1024, random_seed=seed, **options) for seed in range(100)]
    real = SD**2 / np.mean([(float(r.posterior["mu"].mean()) - MEAN) ** 2 for r in results])
    row = az.summary(results[0], round_to="none").loc["mu"]
    assert abs(row["mean"] - MEAN) < 4 * SD / np.sqrt(real)
    assert 0.5 < row["ess_bulk"] / real < 2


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
