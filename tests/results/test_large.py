"""Results with a Deterministic for each row of the data."""

import copy
import pickle
import tracemalloc

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_is as pmis
from common import QUIET, assert_close, sample
from pymc_is.results import memory

X = np.linspace(0, 1, 3000)
Y = 2 * X + np.random.default_rng(0).normal(size=len(X))
SLOPE = X @ Y / (X @ X + 1)


def regression(prior_mean=0.0):
    with pm.Model(coords={"row": range(len(X))}) as model:
        line = pm.Deterministic("line", pm.Normal("slope", prior_mean) * X, dims="row")
        pm.Normal("y", line, observed=Y, dims="row")
    return model


MODEL = regression()


def assert_lines_match(idata):
    posterior = idata.posterior
    np.testing.assert_allclose(posterior["line"], posterior["slope"].values[..., None] * X)


@pytest.mark.parametrize("proposal", ["auto", "annealed"])
def test_it_is_stored_once(proposal):
    sample(64, model=MODEL, proposal=proposal)  # compiling is no part of the peak
    tracemalloc.start()
    try:
        idata = sample(2048, model=MODEL, proposal=proposal, cores=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.5 * idata.weighted_draws["line"].nbytes
    assert_close(pmis.expect(lambda line: line[:, -1], idata), SLOPE)


@pytest.mark.parametrize(
    "part",
    [
        {"chain": 1, "draw": 7, "row": 9},
        {"draw": [5, 2, 2], "row": [8, 1]},
        {"chain": [3, 0], "draw": slice(None, None, -3), "row": 4},
        {"draw": slice(0)},
    ],
)
def test_a_part_of_the_view_holds_the_resampled_draws(part):
    posterior = sample(64, model=MODEL).posterior
    exact = posterior["slope"] * posterior["row"].copy(data=X)
    np.testing.assert_allclose(posterior["line"].isel(part), exact.isel(part))


def test_it_is_copied_saved_resampled_and_reweighted(tmp_path):
    fresh = sample(128, model=MODEL)
    copies = [copy.deepcopy(fresh), pickle.loads(pickle.dumps(fresh))]
    fresh.to_netcdf(tmp_path / "result.nc")
    reweighted = pmis.reweight(fresh, source=MODEL, model=regression(1.0), random_seed=1)
    for idata in (*copies, az.from_netcdf(tmp_path / "result.nc")):
        assert_lines_match(idata)
        assert_close(pmis.expect("slope", idata), SLOPE)
    assert_lines_match(pmis.resample(fresh, 10))
    assert_lines_match(reweighted)
    assert_close(pmis.expect("slope", reweighted), SLOPE + 1 / (X @ X + 1))


def test_arviz_and_pymc_read_it():
    idata = sample(128, model=MODEL, idata_kwargs={"log_likelihood": True})
    table = az.summary(idata, var_names=["line"], coords={"row": [len(X) - 1]})
    assert float(table["mean"].iloc[0]) == pytest.approx(SLOPE, abs=0.01)
    predicted = pm.sample_posterior_predictive(idata, model=MODEL, **QUIET)
    residuals = predicted.posterior_predictive["y"] - idata.posterior["line"]
    assert float(residuals.std()) == pytest.approx(1, abs=4 / np.sqrt(2 * residuals.size))


def test_a_summary_leaves_it_out_unless_it_is_named(monkeypatch, caplog):
    monkeypatch.setattr("pymc_is.results.quantities._MOST_ROWS", 100)
    idata = sample(64, model=MODEL)
    with caplog.at_level("WARNING", "pymc"):
        assert list(pmis.summary(idata).index) == ["slope"]
    assert "leaves out ['line']" in caplog.text
    assert len(pmis.summary(idata.isel(row=slice(120)), "line")) == 120


def test_a_default_call_takes_the_draws_that_fit(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 2000 * X.nbytes)  # two chains of pm.sample
    idata = sample(model=MODEL)
    assert idata.posterior.sizes["draw"] == 256
    assert_close(pmis.expect("slope", idata), SLOPE)
    with pytest.raises(ValueError, match="needs about"):
        sample(4096, model=MODEL)


def test_it_may_be_the_only_variable_stored():
    idata = sample(64, model=MODEL, var_names=["line"])
    assert list(idata.posterior.data_vars) == ["line"]
    assert_close(pmis.expect(lambda line: line[:, -1], idata), SLOPE)


def test_large_and_small_deterministics_share_their_random_term():
    with pm.Model():
        noisy = pm.Deterministic("noisy", pm.Normal("m") + pm.Normal.dist(shape=len(X)))
        pm.Deterministic("total", noisy.sum())
        posterior = sample(64).posterior
    np.testing.assert_allclose(posterior["noisy"].values.sum(axis=-1), posterior["total"])


def test_a_model_with_no_free_variable_holds_one_value_for_all_draws():
    with pm.Model():
        pm.Normal("y", pm.Deterministic("line", 2 * pm.Data("x", X)), observed=Y)
        idata = sample()
    assert idata.weighted_draws["line"].values.strides[:2] == (0, 0)
    np.testing.assert_allclose(idata.posterior["line"][1, 5], 2 * X)
