"""`pm.sample`'s arguments, and standing in for it."""

import inspect
import logging
import sys
from types import ModuleType

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_is as pmis
from common import assert_close, sample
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
    assert idata["posterior"].sizes["draw"] == 512 and list(idata["sample_stats"]) == ["lp"]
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
    assert pmis.diagnose(idata).reliable
    for name, row in pmis.summary(sample(model=model), ["Intercept", "x"]).iterrows():
        assert float(idata["posterior"][name].mean()) == pytest.approx(
            row["mean"], abs=0.1 * row["sd"]
        )
