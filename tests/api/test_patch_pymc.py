"""`pm.sample`'s arguments, and standing in for it."""

import functools
import importlib.util
import inspect
import logging
import os
import subprocess
import sys
import warnings
from pathlib import Path
from types import ModuleType

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_is as pmis
from common import QUIET, assert_close, sample
from models.small import normal_mean

MODEL, MEAN, SD, EVIDENCE = normal_mean()


def test_every_argument_of_pm_sample_is_taken_with_one_notice(caplog):
    parameters = inspect.signature(pm.sample).parameters.values()
    defaults = {x.name: x.default for x in parameters if x.default is not x.empty}
    given = {"tune": 10, "target_accept": 0.9, "random_seed": [1, 2, 3, 4], "model": MODEL}
    with caplog.at_level(logging.INFO, "pymc.pymc_is"):
        assert_close(pmis.expect("mu", pmis.sample(**defaults | given)), MEAN)
    assert caplog.text.count("are ignored") == 1 and "target_accept" in caplog.text


def test_a_multitrace_and_quiet(caplog):
    with caplog.at_level(logging.INFO, "pymc.pymc_is"):
        trace = sample(500, model=MODEL, return_inferencedata=False, quiet=True, tune=5)
    assert (trace.nchains, len(trace), caplog.text) == (4, 500, "")
    assert trace["mu"].mean() == pytest.approx(MEAN, abs=0.1 * SD)
    assert trace[100:].point(0).keys() == {"mu", "shift"}


def test_the_patch_reaches_imported_names_and_is_undone_after_an_error(monkeypatch):
    library, original = ModuleType("library"), pm.sample
    library.fit = original
    monkeypatch.setitem(sys.modules, "library", library)
    with pytest.raises(ZeroDivisionError), pmis.patch_pymc(random_seed=1, draws=512):
        idata = library.fit(100, tune=100, model=MODEL, progressbar=False)
        assert pm.sample is library.fit is not original
        raise ZeroDivisionError
    assert pm.sample is library.fit is pm.sampling.mcmc.sample is original
    assert idata["posterior"].sizes["draw"] == 512
    assert_close(pmis.log_evidence(idata), EVIDENCE)
    with pytest.raises(TypeError, match="Did you mean target_ess"), pmis.patch_pymc(target_es=5):
        pass


def test_bambis_own_fit():
    bambi = pytest.importorskip("bambi")
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(3, 1, 80), "g": np.arange(80) % 8})
    data["y"] = 1 + 0.5 * data["x"] + rng.normal(0, 0.5, 8)[data["g"]] + rng.normal(size=80)
    model = bambi.Model("y ~ x + (1|g)", data)
    with pmis.patch_pymc():
        idata = model.fit(random_seed=1, progressbar=False)
    pd.testing.assert_frame_equal(
        *(pmis.summary(x).sort_index() for x in (idata, sample(1000, model=model)))
    )
    precise = pmis.expect("mu", idata, model=model).value
    model.predict(idata)
    table = pmis.summary(idata, "mu")
    assert (abs(table["mean"] - precise) < 4 * table["mcse_mean"]).all()


def test_wrong_arguments_fail_as_in_pymc():
    for args, kwargs in (((100, 100), {}), ((100,), {"draws": 100})):
        with pytest.raises(TypeError) as theirs:
            pm.sample(*args, **kwargs)
        with pytest.raises(TypeError) as ours, pmis.patch_pymc():
            pm.sample(*args, **kwargs)
        assert str(ours.value) == str(theirs.value)


def test_a_lazy_module_is_not_loaded(monkeypatch, tmp_path):
    (path := tmp_path / "broken.py").write_text("raise ImportError")
    spec = importlib.util.spec_from_file_location("broken", path)
    module, original = importlib.util.module_from_spec(spec), pm.sample
    with pmis.patch_pymc():
        monkeypatch.setitem(sys.modules, "broken", module)
        importlib.util.LazyLoader(spec.loader).exec_module(module)
    with pmis.patch_pymc():
        assert pm.sample is not original
    assert pm.sample is original and type(module) is not ModuleType


def test_a_wrapper_of_pm_sample_goes_on_working(monkeypatch):
    calls, original = [], pm.sample

    def logged(function):
        @functools.wraps(function)
        def wrapper(*args, **kwargs):
            calls.append(function)
            return function(*args, **kwargs)

        return wrapper

    with pmis.patch_pymc():
        pm.sample = logged(pm.sample)
    wrapper, pm.sample = pm.sample, original
    monkeypatch.setattr(pm, "sample", logged(wrapper))
    with pmis.patch_pymc(**QUIET):
        assert "weighted_stats" in pm.sample(256, model=MODEL)
    assert len(calls) == 2 and inspect.getclosurevars(wrapper).nonlocals["function"] is original


def test_the_statistics_of_a_sampler_are_true_or_absent():
    idata = sample(256, model=MODEL)
    stats = idata["sample_stats"]
    assert not stats["diverging"].any() and "energy" not in stats
    assert idata["posterior"].attrs["inference_library_version"] == pmis.__version__
    copied = idata["weighted_draws"]["mu"].values.ravel()[stats["weighted_draw"]]
    np.testing.assert_array_equal(copied, idata["posterior"]["mu"])
    az.plot_parallel(idata)


def test_annealing_marks_the_draws_whose_move_diverged():
    with pm.Model():
        x = pm.Normal("x")
        pm.Potential("cliff", pm.math.switch(x > 1, -1e4, 0))
        with warnings.catch_warnings(action="ignore", category=pmis.ImportanceWarning):
            idata = sample(256, proposal="annealed")
            moves = pmis.diagnose(idata).n_divergent
    assert 0 < idata["weighted_stats"]["diverging"].sum() <= moves
    assert idata["sample_stats"]["diverging"].any()


def test_mlflows_logging_in_pymc_marketing(tmp_path):
    """In a process of its own, as `autolog` changes PyMC for good."""
    if not all(map(importlib.util.find_spec, ("mlflow", "pymc_marketing"))):
        pytest.skip("needs mlflow and pymc-marketing")
    script = """
import mlflow, pymc as pm, pymc_is as pmis, pymc_marketing.mlflow
pymc_marketing.mlflow.autolog(log_model_info=False)
with mlflow.start_run() as run, pmis.patch_pymc(), pm.Model():
    pm.Normal("y", pm.Normal("mu"), observed=1.0)
    pm.sample(256, progressbar=False)
logged = mlflow.get_run(run.info.run_id).data
assert logged.params["inference_library"] == "pymc_is" and logged.params["tuning_steps"] == "0"
assert logged.metrics["total_divergences"] == 0
"""
    settings = {
        "MLFLOW_TRACKING_URI": (tmp_path / "runs").as_uri(),
        "MLFLOW_ALLOW_FILE_STORE": "true",
        "MLFLOW_DISABLE_TELEMETRY": "true",
        "PYTHONPATH": str(Path(pmis.__file__).parents[1]),
    }
    subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=os.environ | settings, check=True
    )
