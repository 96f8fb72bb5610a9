import gc
import logging
import re
import weakref
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr

import pymc_is as pmis
from common import as_trace, assert_close, sample
from models.small import Y, normal_mean, prior, unnormalized
from pymc_is.importance import running_sums
from pymc_is.results import tables
from pymc_is.targets.cache import target_of

MODEL, MEAN, SD, EVIDENCE = normal_mean()


def proposal_model():
    with pm.Model() as model:
        pm.StudentT("mu", 5, mu=1, sigma=0.6)
    return model


PROPOSALS = {
    "auto": lambda: "auto",
    "laplace": lambda: "laplace",
    "prior": lambda: "prior",
    "dict": lambda: {"mu": pm.Normal.dist(1, 1)},
    "bare": lambda: pm.Laplace.dist(1, 1),
    "no quantiles": lambda: pm.SkewNormal.dist(alpha=1, mu=0.5, sigma=1),
    "model": proposal_model,
    "mixture": lambda: ["prior", pm.Uniform.dist(0, 2), "laplace"],
    "result": lambda: sample(256, model=MODEL),
    "trace": lambda: as_trace(mu=np.random.default_rng(0).normal(1, 0.2, (2, 300))),
}


@pytest.mark.parametrize("method", ["iid", "qmc"])
@pytest.mark.parametrize("name", PROPOSALS)
def test_every_kind_of_proposal_gives_the_conjugate_answer(name, method):
    idata = sample(proposal=PROPOSALS[name](), method=method, model=MODEL)
    assert_close(pmis.expect("mu", idata), MEAN)
    assert_close(pmis.expect((MODEL["mu"] - MEAN) ** 2, idata), SD**2)
    assert_close(pmis.log_evidence(idata), EVIDENCE)


def test_natural_scale_proposals_count_each_jacobian_once():
    with pm.Model():
        bound = pm.Gamma("bound", 4, 2)
        pm.Uniform("x", 0, bound)
        pm.Dirichlet("p", [2, 3, 5])
        pm.MvNormal("v", [1, 2], np.eye(2))
        pm.Poisson("k", 3, shape=2)
        given = {
            "bound": pm.Exponential.dist(0.5),
            "x": pm.Uniform.dist(-0.2, 1.1 * bound),
            "p": pm.Dirichlet.dist([2, 2, 3]),
            "v": pm.MvNormal.dist([1, 2], [[2, 0.5], [0.5, 2]]),
            "k": pm.NegativeBinomial.dist(mu=3, alpha=5),
        }
        idata = sample(proposal=given)
    for name, truth in {"bound": 2, "x": 1, "p": [0.2, 0.3, 0.5], "v": [1, 2], "k": 3}.items():
        assert_close(pmis.expect(name, idata), truth)
    assert_close(pmis.log_evidence(idata), 0.0)
    assert pmis.diagnose(idata).n_zero > 0 == pmis.diagnose(idata).n_nan


def test_prior_draws_that_underflow_keep_their_weight():
    assert_close(pmis.log_evidence(sample(model=prior(pm.Gamma, 0.002, 1))), 0.0)


def test_target_ess_is_reached_or_warned_of():
    options = {"proposal": "prior", "method": "iid", "model": MODEL, "target_ess": 10_000}
    assert pmis.summary(sample(200, **options))["ess_mean"].min() >= 10_000
    with pytest.warns(pmis.ImportanceWarning, match="max_draws=500"):
        assert sample(200, max_draws=500, **options).posterior.sizes["draw"] == 500


def test_a_model_is_built_once_and_again_when_it_changes():
    model = normal_mean()[0]
    first = target_of(model)
    assert target_of(model) is first
    pm.set_data({"data": Y[:2]}, model=model, coords={"row": ["a", "b"]})
    idata = sample(model=model)
    assert_close(pmis.expect("mu", idata), normal_mean(y=Y[:2])[1])
    assert list(idata.observed_data["row"].values) == ["a", "b"]
    with model:
        pm.Normal("later", 5)
        assert_close(pmis.expect("later", sample()), 5)
    alive = weakref.ref(model)
    del model
    gc.collect()
    assert alive() is None


def test_the_model_and_numpys_global_state_are_left_alone():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", shape=2), 1 + pm.HalfNormal("s"), observed=[0.5, 1.0])

    def state():
        rngs = [rv.owner.inputs[0].get_value().bit_generator.state for rv in model.basic_RVs]
        legacy = np.random.get_state()  # noqa: NPY002
        return str((pytensor.dprint(model.basic_RVs, file="str"), model.named_vars, rngs, legacy))

    before = state()
    for proposal in ("auto", "prior"):
        sample(proposal=proposal, model=model, random_seed=None)
    assert state() == before


def test_ordinary_data_names_and_coords():
    dates = pd.date_range("2024-01-01", periods=2)
    with pm.Model(coords={"day": dates, "site": ["a", "b"], "level": [10, 20]}):
        weight, log_weight = pm.Normal("weight", dims="day"), pm.Normal("log_weight", dims="site")
        with pm.Model("inner"):
            nested = pm.Normal("x", dims="level")
        pm.Normal("a", weight, observed=pd.Series([2.0, 4.0]), dims="day")
        pm.Normal("b", log_weight, observed=xr.DataArray([2, 4]), dims="site")
        with pytest.warns(pm.ImputationWarning):
            pm.Normal("c", nested, observed=np.array([2.0, np.nan]))
        idata = sample(1e3, chains=np.int64(3), random_seed=np.random.default_rng(1))
    for name, truth in {
        "weight": [1, 2],
        "log_weight": [1, 2],
        "inner::x": [1, 0],
        "c": [2, 0],
    }.items():
        assert_close(pmis.expect(name, idata), truth)
    assert idata.posterior["weight"].shape == (3, 1000, 2)
    assert (idata.posterior["day"].values == dates.values).all()


def test_float32_and_a_single_chain():
    with pytensor.config.change_flags(floatX="float32"):
        idata = sample(3000, chains=1, model=normal_mean(y=Y.astype("float32"))[0])
    assert idata.posterior["mu"].dtype == "float32"
    assert_close(pmis.expect("mu", idata), MEAN)


def test_arguments_of_pm_sample():
    with pm.Model():
        pm.Normal("y", 0, pm.HalfNormal("s"), observed=Y)
        pm.Normal("other")
        options = {"include_transformed": True}
        idata = sample(var_names=["s"], initvals={"s": 2}, idata_kwargs=options)
    assert set(idata.posterior.data_vars) == {"s", "s_log__"}
    np.testing.assert_allclose(np.exp(idata.posterior["s_log__"]), idata.posterior["s"])


def test_a_compiled_backend_gives_the_same_answer():
    assert_close(pmis.log_evidence(sample(512, model=MODEL, backend="numba")), EVIDENCE)


def test_initvals_lead_to_a_remote_support():
    model = unnormalized(lambda x: pm.math.switch(abs(x - 1e6) < 9, -((x - 1e6) ** 2), -np.inf))
    assert_close(pmis.expect("x", sample(model=model, initvals={"x": 1e6 + 1})), 1e6)


def test_the_progress_bar_and_the_closing_line(capsys, caplog):
    with caplog.at_level(logging.INFO, "pymc"):
        sample(model=normal_mean()[0], progressbar=True)
    assert re.search(r"Drawing.*16384/16384  ESS 1[56],\d{3}", capsys.readouterr().out)
    assert all(word in caplog.text for word in ("Laplace", "ESS", "No check failed"))
    assert "Pareto" not in caplog.text


@pytest.mark.parametrize(
    ("proposal", "stages"),
    [
        ("auto", ["Finding modes", "Fitting", "Drawing"]),
        ("annealed", ["Warm-up", "Annealing", "Drawing"]),
    ],
)
def test_progress_names_each_stage_and_reaches_its_total(monkeypatch, proposal, stages):
    calls = []
    monkeypatch.setattr(
        running_sums, "progress", lambda *_: nullcontext(lambda **x: calls.append(x))
    )
    sample(model=normal_mean()[0], proposal=proposal)
    assert [x["description"] for x in calls if "description" in x][:3] == stages
    assert sum(x.get("advance", 0) for x in calls) == pytest.approx(
        sum(x.get("total", 0) for x in calls)
    )
    assert max(x.get("ess", 0) for x in calls) > 1000


def test_an_ess_above_the_draws_is_explained_once(caplog):
    tables._explain_ess.cache_clear()
    idata = sample(model=normal_mean()[0])
    with caplog.at_level(logging.INFO, "pymc"):
        assert min(pmis.summary(idata)["ess_mean"].min() for _ in range(2)) > 16384
    assert caplog.text.count("exceed the draws") == 1


def test_nan_log_densities_are_counted_and_warned_of():
    model = unnormalized(lambda x: pm.math.log(x + 1), pm.Normal)
    with pytest.warns(pmis.ImportanceWarning, match="NaN at"):
        found = pmis.diagnose(sample(proposal="prior", model=model))
    assert found.n_nan / found.n_draws == pytest.approx(0.1587, abs=0.002)
    assert not found.reliable
