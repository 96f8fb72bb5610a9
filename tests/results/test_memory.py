"""The memory that a call is said to need, against its true peak, and the refusals."""

import tracemalloc

import numpy as np
import pymc as pm
import pytest

import pymc_is as pmis
from common import assert_close, sample
from pymc_is.annealing.sampler import Annealing
from pymc_is.importance.stored_draws import Drawing
from pymc_is.parallel.runner import Runner
from pymc_is.results import memory


def gaussian(coordinates, derived=1):
    with pm.Model() as model:
        x = pm.Normal("x", shape=coordinates)
        pm.Normal("y", x, observed=np.ones(coordinates))
        pm.Deterministic("line", x[0] + x[1] * np.linspace(0, 1, derived))
    return model


def with_memory(monkeypatch, size):
    monkeypatch.setattr(memory, "available", lambda: size)


def forbid(monkeypatch, owner, name):
    monkeypatch.setattr(owner, name, lambda *args: pytest.fail("work came before the refusal"))


@pytest.mark.parametrize(
    ("sizes", "draws", "options"),
    [
        pytest.param((330,), 16, {}, id="warm-up"),
        pytest.param((40,), 4096, {"var_names": ["line"]}, id="checked points"),
        pytest.param((2, 300), 4096, {}, id="kept states"),
        pytest.param((2, 1000), 64, {}, id="more states than draws"),
        pytest.param((2, 300), 4096, {"proposal": "laplace"}, id="fitted"),
    ],
)
def test_the_estimate_covers_the_true_peak_and_is_not_twice_it(monkeypatch, sizes, draws, options):
    model, estimates = gaussian(*sizes), []
    monkeypatch.setattr(memory, "check", lambda size, *words: estimates.append(size))
    sample(64, model=gaussian(2), proposal="laplace")  # lazy imports are no part of the peak
    tracemalloc.start()
    try:
        sample(draws, model=model, cores=2, **{"proposal": "annealed"} | options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0.9 * peak < estimates[-1] < 2 * peak


@pytest.mark.parametrize(
    ("options", "words"),
    [({}, "16384 draws"), ({"draws": 256, "target_ess": 100_000}, "target_ess=100000")],
)
def test_annealing_that_cannot_fit_is_refused_before_any_work(monkeypatch, options, words):
    with_memory(monkeypatch, 40e6)
    forbid(monkeypatch, Runner, "__enter__")
    with pytest.raises(ValueError, match=f"Annealing for {words} needs about .* GB of memory"):
        sample(model=gaussian(40), proposal="annealed", **options)


def test_so_is_annealing_that_auto_turns_to_though_a_fitted_run_would_fit(monkeypatch):
    with_memory(monkeypatch, 40e6)
    assert_close(pmis.expect("line", sample(model=gaussian(40))), 0.5)
    forbid(monkeypatch, Annealing, "run")
    with pm.Model(), pytest.raises(ValueError, match=r"Annealing for .* GB of memory"):
        x = pm.Normal("x", shape=40)
        pm.Potential("bends", -8 * ((x[::2] - x[1::2] ** 2) ** 2).sum())
        sample()


def test_target_ess_takes_the_draws_that_fit_and_says_why_it_stopped(monkeypatch):
    with_memory(monkeypatch, 5e6)
    runs, drawn = [], Drawing.once
    monkeypatch.setattr(Drawing, "once", lambda *a: runs.append(a[2].draws) or drawn(*a))
    with pytest.warns(pmis.ImportanceWarning, match="more draws would not fit in 0.005 GB"):
        idata = sample(1024, model=gaussian(2), method="iid", target_ess=10**6)
    assert runs == [1024, 4096]
    assert idata.posterior.sizes["draw"] == 4096
