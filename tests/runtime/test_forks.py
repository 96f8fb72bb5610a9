"""A slow Op on several cores, and the locks around it."""

import multiprocessing
import os
import platform
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest

import pymc_is as pmis
from common import assert_close, assert_same, sample
from models.hard import BlackBox
from models.small import normal_mean
from pymc_is.runtime import fallbacks, forks
from pymc_is.runtime.locks import FOREIGN_CODE
from pymc_is.targets.density import Target

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs os.fork")
HOME = os.getpid()


@pytest.fixture(autouse=True)
def every_op_is_slow(monkeypatch):
    """Also checks that no copy outlives its call."""
    monkeypatch.setattr(forks, "_WORTH_A_FORK", 1e-9)
    monkeypatch.setattr(forks, "_WORTH_A_MESSAGE", 1e-9)
    fork, pids = os.fork, []
    monkeypatch.setattr(os, "fork", lambda: pids.append(fork()) or pids[-1])
    yield
    for pid in pids:
        with pytest.raises(ChildProcessError):
            os.waitpid(pid, os.WNOHANG)


def likelihood(t):
    return -0.5 * (t - 1) ** 2


def fit(function, cores=2, draws=256, **options):
    with pm.Model():
        pm.Potential("y", BlackBox(function)(pm.Normal("t")))
        return sample(draws, cores=cores, **{"proposal": "prior"} | options)


@pytest.mark.parametrize("options", [{"proposal": "auto"}, {"backend": "c"}])
def test_processes_share_an_op_that_keeps_state_and_cannot_be_pickled(options):
    lock, state, calls = threading.Lock(), {}, []

    def stateful(t):
        state["t"] = t
        with lock:
            calls.append(time.sleep(0))  # lets another thread in
        return likelihood(state["t"])

    alone = fit(stateful, cores=1, **options)
    n_alone = len(calls)
    assert_same(fit(stateful, cores=3, **options), alone)
    assert len(calls) - n_alone < 0.6 * n_alone
    assert_close(pmis.expect("t", alone), 0.5)


@pytest.mark.parametrize("fault", [lambda: os._exit(1), lambda: time.sleep(600), lambda: [][0]])
def test_a_copy_that_dies_hangs_or_errs_costs_only_time(fault, monkeypatch):
    monkeypatch.setattr(forks, "_GRACE", 0.2)

    def fragile(t):
        if os.getpid() != HOME:
            fault()
        return likelihood(t)

    assert_same(fit(fragile), fit(likelihood, cores=1))


def test_an_op_that_works_through_an_open_file_stays_right(tmp_path):
    with open(tmp_path / "scratch", "w+b", buffering=0) as file:

        def through_file(t):
            file.seek(0)
            file.write(t.tobytes())
            file.seek(0)
            return likelihood(np.frombuffer(file.read())[0])

        assert_same(fit(through_file), fit(likelihood, cores=1))


def test_copies_that_go_wrong_late_are_not_passed_over():
    calls = []

    def drifting(t):
        calls.append(t)
        return likelihood(t) + (os.getpid() != HOME and len(calls) > 300)

    with pytest.warns(pmis.ImportanceWarning, match="Pass cores=1"):
        fit(drifting, draws=1024)


@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.parametrize("options", [{}, {"backend": "c"}])
def test_an_ops_error_reaches_the_user_though_it_is_raised_once(monkeypatch, cores, options):
    monkeypatch.delenv("PYMC_IS_STRICT")
    calls = []

    def failing(t):
        calls.append(t)
        if len(calls) == 200 and os.getpid() == HOME:
            raise OSError("no licence")
        return likelihood(t)

    with pytest.raises(OSError, match="no licence"), fallbacks.optional("fitting"):
        fit(failing, cores, proposal="auto", **options)


def is_free(lock):
    if taken := lock.acquire(timeout=20):
        lock.release()
    return taken


@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_inside_an_op_keeps_the_draws_and_frees_the_lock(cores):
    calls, previous = [], signal.signal(signal.SIGINT, signal.default_int_handler)

    def interrupted(t):
        calls.append(t)
        if len(calls) == 12_000 and os.getpid() == HOME:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return likelihood(t)

    try:
        with pytest.warns(pmis.ImportanceWarning, match="interrupted"):
            idata = fit(interrupted, cores, 50_000)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert_close(pmis.expect("t", idata), 0.5)
    with ThreadPoolExecutor(1) as other:
        assert other.submit(is_free, FOREIGN_CODE).result()


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_fork_samples_though_another_thread_held_the_locks():
    holding, forked = threading.Event(), threading.Event()

    def hold():
        with FOREIGN_CODE, getattr(vars(Target)["examples"], "lock", FOREIGN_CODE):
            holding.set()
            forked.wait()

    with ThreadPoolExecutor(1) as other:
        other.submit(hold)
        holding.wait()
        if not (pid := os.fork()):
            try:
                signal.alarm(120)
                model, mean, *_ = normal_mean()
                assert_close(pmis.expect("mu", sample(256, model=model)), mean)
                os._exit(0)
            finally:
                os._exit(1)
        forked.set()
    assert os.waitpid(pid, 0)[1] == 0


@pytest.mark.parametrize(
    ("system", "processor", "mp_ctx", "forked"),
    [
        ("Darwin", "i386", None, False),
        ("Darwin", "arm", None, True),
        ("Darwin", "i386", "fork", True),
        ("Linux", "", "spawn", False),
        ("Linux", "", multiprocessing.get_context("spawn"), False),
    ],
)
def test_a_fork_is_made_only_where_pymc_makes_one(system, processor, mp_ctx, forked, monkeypatch):
    monkeypatch.setattr(platform, "system", lambda: system)
    monkeypatch.setattr(platform, "processor", lambda: processor)
    fork, made = os.fork, []
    monkeypatch.setattr(os, "fork", lambda: made.append(1) or fork())
    assert_close(pmis.expect("t", fit(likelihood, mp_ctx=mp_ctx)), 0.5)
    assert bool(made) == forked
