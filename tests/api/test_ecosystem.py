"""Beside PyMC's own samplers, and the libraries around it."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_is as pmis
from common import assert_close, sample
from models.small import Y, normal_mean

COV = np.array([[1.0, 0.98], [0.98, 1.0]])


def correlated():
    with pm.Model() as model:
        pm.MvNormal("x", [1.0, -1.0], COV)
    return model


@pytest.mark.slow
def test_a_nuts_trace_gets_its_evidence_agrees_and_is_reweighted():
    model, mean, _, evidence = normal_mean()
    trace = pm.sample(chains=2, cores=1, model=model, random_seed=1, progressbar=False)
    idata = sample(proposal=trace, model=model)
    assert_close(pmis.log_evidence(idata), evidence)
    table = pmis.compare(idata, trace)
    assert table["z"].abs().max() < 4
    np.testing.assert_allclose(table["sd_ratio"], 1, atol=0.1)
    other, other_mean, *_ = normal_mean(2, 1)
    assert_close(
        pmis.expect("mu", pmis.reweight(trace, source=model, model=other, random_seed=1)),
        other_mean,
    )
    trace.posterior["mu"].values[:] += 0.2
    with pytest.warns(pmis.ImportanceWarning, match="means of mu differ"):
        assert pmis.compare(idata, trace).loc["mu", "z"] < -4


@pytest.mark.slow
def test_mean_field_advi_is_corrected():
    with correlated():
        idata = sample(proposal=pm.fit(5000, random_seed=1, progressbar=False))
    np.testing.assert_allclose(pmis.summary(idata)["sd"], 1, rtol=0.01)


@pytest.mark.slow
def test_a_laplace_fit_of_pymc_extras_is_a_proposal():
    extras = pytest.importorskip("pymc_extras")
    model, mean, _, _ = normal_mean()
    fit = extras.fit_laplace(model=model, random_seed=1, progressbar=False)
    assert_close(pmis.expect("mu", sample(proposal=fit, model=model)), mean)


def test_a_bambi_model():
    bambi = pytest.importorskip("bambi")
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=200), "g": np.repeat(list("abcdefgh"), 25)})
    data["y"] = 2 * data["x"] + rng.normal(size=8).repeat(25) + rng.normal(0, 0.5, 200)
    model = bambi.Model("y ~ x + (1|g)", data)
    model.build()
    table = pmis.summary(sample(model=model.backend.model))
    within = data[["x", "y"]] - data.groupby("g")[["x", "y"]].transform("mean")
    assert table.loc["x", "mean"] == pytest.approx(
        np.polyfit(within["x"], within["y"], 1)[0], abs=0.01
    )
    assert "1|g[a]" in table.index


def test_a_model_written_with_dims():
    import pymc.dims as pmd

    with pm.Model(coords={"row": range(6), "side": ["l", "r"]}):
        mu = pmd.Normal("mu", 0, 2, dims="side")
        pmd.HalfNormal("spare", 1, dims="side")
        pmd.Deterministic("double", 2 * mu)
        y = pmd.as_xtensor(np.column_stack([Y, -Y]), dims=("row", "side"))
        pmd.Normal("y", mu, 1, observed=y, dims=("row", "side"))
        idata = sample()
    _, mean, _, evidence = normal_mean()
    assert_close(pmis.expect("double", idata), [2 * mean, -2 * mean])
    assert_close(pmis.log_evidence(idata), 2 * evidence)
    assert "mu[l]" in pmis.summary(idata).index
