"""Threads, executors and Ctrl-C."""

import contextvars
import multiprocessing
import os
import signal
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor
import pytest
import threadpoolctl

import pymc_is as pmis
from common import assert_close, assert_same, integrate, sample
from models import hard
from models.small import normal_mean
from pymc_is.parallel import remote
from pymc_is.parallel.runner import Runner
from pymc_is.targets.cache import target_of


@pytest.mark.parametrize("options", [{}, {"method": "iid"}, {"strata": 4, "allocation": "neyman"}])
def test_one_seed_gives_one_answer_on_any_number_of_cores(options):
    rng = np.random.default_rng(0)
    with pm.Model():
        beta = pm.Normal("beta", shape=3)
        pm.Bernoulli("y", logit_p=rng.normal(size=(900, 3)) @ beta, observed=rng.random(900) < 0.5)
        one, three = (sample(2048, cores=cores, **options) for cores in (1, 3))
        assert_same(one, three)
        assert (
            len({integrate(beta[0] ** 2 * 1e270, 1024, cores=c, **options).value for c in (1, 3)})
            == 1
        )
        assert not np.array_equal(
            one.posterior["beta"], sample(2048, random_seed=2).posterior["beta"]
        )


@pytest.mark.slow
def test_concurrent_futures_give_the_local_answer():
    model = normal_mean()[0]
    spawn = multiprocessing.get_context("spawn")
    for executor in (ThreadPoolExecutor(2), ProcessPoolExecutor(1, spawn)):
        with executor:
            assert_same(sample(model=model, executor=executor), sample(model=model))


@pytest.mark.slow
def test_a_dask_cluster_gives_the_local_answer_though_a_worker_dies(tmp_path):
    distributed = pytest.importorskip("distributed")
    home, calls = os.getpid(), []

    def slow(theta):
        if os.getpid() != home:
            time.sleep(2e-4)
            calls.append(None)
            (tmp_path / f"worker {os.getpid()} build {id(calls)}").touch()
            if len(calls) == 600:
                try:
                    (tmp_path / "killed").touch(exist_ok=False)
                except FileExistsError:
                    return -0.5 * ((theta - 1) ** 2).sum()
                os._exit(1)
        return -0.5 * ((theta - 1) ** 2).sum()

    class Slow(hard.Op):  # local, so that it travels to the workers by value
        def make_node(self, theta):
            return apply(self, [theta], [theta.sum().type()])

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.asarray(slow(inputs[0]))

    apply = hard.Apply
    with pm.Model() as model:
        pm.Potential("likelihood", Slow()(pm.Normal("theta", shape=2)))
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        found = sample(1024, model=model, executor=client)
    assert (tmp_path / "killed").exists()
    builds = [Path(path).name.split()[1] for path in tmp_path.glob("worker*")]
    assert 2 <= len(builds) == len(set(builds))
    assert_same(found, sample(1024, model=model))
    assert_close(pmis.expect("theta", found), 0.5)


@pytest.fixture
def ctrl_c(monkeypatch):
    """Send the main thread a real SIGINT once 200,000 points have been evaluated."""
    logp, sent = Runner.logp, []

    def counting(runner, z):
        if runner.ledger.evaluations > 200_000 and not sent:
            sent.append(True)
            signal.raise_signal(signal.SIGINT)
        return logp(runner, z)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach only the main thread")
    monkeypatch.setattr(Runner, "logp", counting)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    before = set(threading.enumerate())
    yield
    signal.signal(signal.SIGINT, previous)
    assert set(threading.enumerate()) <= before


@pytest.mark.parametrize(
    "options", [{"cores": 1}, {"cores": 2}, {"strata": 5, "progressbar": True}]
)
def test_ctrl_c_returns_the_finished_draws(ctrl_c, options, caplog):
    model, mean, _, evidence = normal_mean()
    caplog.set_level("INFO", "pymc.pymc_is")
    with pytest.warns(pmis.ImportanceWarning, match="interrupted"):
        idata = sample(500_000, model=model, **options)
    assert "Interrupted" in caplog.text and "No check failed" not in caplog.text
    assert 0 < idata.posterior.sizes["draw"] < 500_000
    assert_close(pmis.expect("mu", idata), mean)
    assert_close(pmis.log_evidence(idata), evidence)


def test_ctrl_c_returns_the_integral_so_far(ctrl_c):
    model, mean, _, evidence = normal_mean()
    with pytest.warns(pmis.ImportanceWarning, match="interrupted"):
        found = integrate("mu", 5_000_000, model=model)
    assert found.n_draws < 20_000_000
    assert_close(found, mean * np.exp(evidence))


def test_threads_leave_warning_filters_and_pytensor_settings_alone():
    sample(256, proposal="prior", model=normal_mean()[0])  # lazy imports add filters of their own
    before = list(warnings.filters), pytensor.config.cxx
    for _ in range(10):
        sample(256, chains=8, cores=8, proposal="prior", model=normal_mean()[0])
        assert (warnings.filters, pytensor.config.cxx) == before


def on_threads(function):
    with Runner(target_of(normal_mean()[0]), cores=2) as runner:
        return list(runner.map(lambda _: function(), range(6)))


def test_threads_see_the_callers_context():
    variable = contextvars.ContextVar("variable", default="lost")
    variable.set("kept")
    assert set(on_threads(variable.get)) == {"kept"}


def test_each_thread_has_one_blas_thread():
    """This tells most with MKL, which conda-forge can install."""
    with threadpoolctl.threadpool_limits(2, "blas"):
        found = on_threads(remote._libraries().select(user_api="blas").info)
    assert {library["num_threads"] for libraries in found for library in libraries} <= {1}


def test_a_blas_that_limits_only_the_calling_thread_is_limited_in_each(monkeypatch):
    own = threading.local()

    @contextmanager
    def limit(limits, user_api):
        before, own.limit = getattr(own, "limit", None), limits
        yield
        own.limit = before

    monkeypatch.setattr(remote, "_libraries", lambda: SimpleNamespace(limit=limit))
    assert set(on_threads(lambda: getattr(own, "limit", None))) == {1}
