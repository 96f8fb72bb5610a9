"""Workers that die, and the jobs that they are sent."""

import logging
import multiprocessing
import os
import sys
import threading
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from types import ModuleType, SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmis
from common import assert_close, assert_same, integrate, probability, sample
from models import hard
from models.small import normal_mean
from pymc_is.parallel import remote
from pymc_is.parallel.spares import DeadlyJobError, Spares
from pymc_is.runtime import fallbacks
from pymc_is.targets.cache import target_of


class Breaking(ThreadPoolExecutor):
    """Fails as a process pool does, from its job number `last` on."""

    def __init__(self, last=np.inf, workers=1):
        super().__init__(workers)
        self.last, self.jobs = last, 0

    def submit(self, *args):
        self.jobs += 1
        if self.jobs > self.last:
            raise BrokenProcessPool("A child process terminated abruptly.")
        if self.jobs < self.last:
            return super().submit(*args)
        lost = Future()
        lost.set_exception(BrokenProcessPool("A child process terminated abruptly."))
        return lost


@pytest.fixture
def log(caplog):
    with caplog.at_level(logging.WARNING, "pymc.pymc_is"):
        yield caplog


@pytest.fixture
def light_spares(monkeypatch):
    """Threads in place of processes, each of which takes seconds to import PyMC."""

    class Threads(ThreadPoolExecutor):
        close = ThreadPoolExecutor.shutdown

    monkeypatch.setattr(remote, "Spares", Threads)


@pytest.mark.parametrize("proposal", ["auto", "annealed"])
@pytest.mark.parametrize("share", [0.0, 0.5, 0.98])
def test_a_pool_that_breaks_at_any_stage_leaves_the_answer(light_spares, log, proposal, share):
    options = {"draws": 1024, "model": normal_mean()[0], "proposal": proposal}
    with Breaking() as sound:
        expected = sample(executor=sound, **options)
    with Breaking(int(share * sound.jobs)) as broken:
        assert_same(sample(executor=broken, **options), expected)
    assert_same(expected, sample(**options))
    assert log.text.count("can take no more work") == 1


@pytest.mark.slow
def test_real_deaths_cost_a_block_or_end_in_an_error_and_spare_the_caller(log, tmp_path):
    def dies_once(target, x):
        if x == 2 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        print("not a reply")
        return target.logp(np.full((1, 1), float(x)))[0], os.getpid()

    def run(function, *jobs):
        return sender.run(function, list(jobs), lambda: None)

    target, before = target_of(normal_mean()[0], None), set(threading.enumerate())
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        sender = remote.Remote(target, pool, cores=1)
        try:
            values, pids = zip(*run(dies_once, (0,), (1,), (2,), (3,)), strict=True)
            np.testing.assert_allclose(values, target.logp(np.arange(4.0)[None]))
            assert len(set(pids)) == 2 and os.getpid() not in pids
            assert "can take no more work" in log.text
            with pytest.raises(ZeroDivisionError):
                run(lambda target: 1 / 0, ())
            with pytest.raises(RuntimeError, match="killed every worker that tried it"):
                run(lambda target: os._exit(1), ())
        finally:
            sender.close()
    assert set(threading.enumerate()) <= before


def test_closing_the_spares_ends_a_job_in_hand():
    spares = Spares(1)
    job = spares.submit(threading.Event.wait, None)
    spares.close()
    assert job.cancelled() or isinstance(job.exception(0), InterruptedError | DeadlyJobError)


def test_dask_that_loses_its_workers_gives_the_answer_or_an_error(light_spares, log, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(remote, "_DESERTED_SECONDS", 0.0)
    monkeypatch.setattr(remote, "_POLL_SECONDS", 0.05)
    options = {"draws": 1024, "model": normal_mean()[0], "proposal": "annealed"}
    local = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        pytest.importorskip("dask").config.set({"distributed.comm.timeouts.connect": "2s"}),
        distributed.LocalCluster(n_workers=1, processes=False, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        submit = client.submit

        def killed(*args, **options):
            def fail():
                raise distributed.KilledWorker("job", SimpleNamespace(address="here"), 3)

            return submit(fail)

        def deserted(*args, **options):
            cluster.sync(cluster.workers[0].close)
            return submit(*args, **options)

        monkeypatch.setattr(client, "submit", killed)
        with pytest.raises(RuntimeError, match="killed every worker that tried it"):
            sample(executor=client, **options)
        monkeypatch.setattr(client, "submit", deserted)
        assert_same(sample(executor=client, **options), sample(**options))
    assert "has had no worker" in log.text


def test_short_jobs_travel_together_and_long_ones_apart(monkeypatch):
    target, jobs = target_of(normal_mean()[0], None), [(i,) for i in range(12)]

    def double(target, i):
        return 2 * i

    for worth_a_message, messages in ((1e9, 1), (1e-12, 12)):
        monkeypatch.setattr(remote, "_PARCEL_SECONDS", worth_a_message)
        with Breaking() as pool:
            sender = remote.Remote(target, pool, cores=1)
            for _ in range(2):  # the first round measures the jobs
                assert sender.run(double, jobs, lambda: None) == list(range(0, 24, 2))
        assert pool.jobs == 12 + messages


def test_a_fitted_run_keeps_more_workers_busy_than_there_are_cores():
    together = threading.Barrier(12, timeout=60)

    class Meeting(ThreadPoolExecutor):
        def submit(self, function, *args):
            if threading.current_thread() is not caller:  # a block, and not adaptation
                together.wait()
            return super().submit(function, *args)

    caller = threading.current_thread()
    with Meeting(12) as pool, normal_mean()[0]:
        options = {"chains": 12, "method": "iid", "proposal": {"mu": pm.Normal.dist(0, 3)}}
        assert_same(sample(256, cores=1, executor=pool, **options), sample(256, **options))


READING = 0.0


def reading_a_global():
    class Likelihood(hard.BlackBox):  # local, so that it is pickled by value, as in a notebook
        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.asarray(-0.5 * (inputs[0] - READING) ** 2)

    with pm.Model() as model:
        pm.Potential("y", Likelihood(None)(pm.Normal("t", 0, 3)))
    return model


@pytest.mark.slow
def test_an_op_reads_its_globals_afresh_in_each_call_and_after_an_executor(monkeypatch):
    model, spawn = reading_a_global(), multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(2) as threads, ProcessPoolExecutor(1, spawn) as processes:
        calls = [(threads, 2), (None, -3), (processes, 1), (processes, -2), (processes, 1)]
        for executor, reading in calls:
            monkeypatch.setitem(globals(), "READING", reading)
            idata = sample(256, proposal="prior", model=model, executor=executor)
            assert_close(pmis.expect("t", idata), 0.9 * reading)


def test_a_worker_that_computes_another_density_is_refused(monkeypatch):
    module = ModuleType("readings")
    exec("def likelihood(t): return -0.5 * (t - READING) ** 2", vars(module))
    monkeypatch.setitem(sys.modules, "readings", module)
    with pm.Model() as model:
        pm.Potential("y", hard.BlackBox(module.likelihood)(pm.Normal("t")))
    module.READING = 2.0
    with ThreadPoolExecutor(1) as pool:
        sender = remote.Remote(target_of(model), pool, cores=1)
    module.READING = 0.0  # as a worker would import it
    with pytest.raises(RuntimeError, match="on a worker differs"):
        remote._received(sender._key, sender._model)


def test_an_executors_error_is_no_fallback(monkeypatch):
    monkeypatch.delenv("PYMC_IS_STRICT")
    (pool := ThreadPoolExecutor(1)).shutdown()
    sender = remote.Remote(target_of(normal_mean()[0]), pool, cores=1)
    with pytest.raises(RuntimeError, match="after shutdown"), fallbacks.optional("fitting"):
        sender.run(print, [()], lambda: None)


@pytest.fixture
def losing_client(monkeypatch):
    """A client, whose scheduler ends at the job that `client.jobs_left` counts down to."""
    distributed = pytest.importorskip("distributed")
    local = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        pytest.importorskip("dask").config.set({"distributed.comm.timeouts.connect": "2s"}),
        distributed.LocalCluster(n_workers=1, processes=False, **local) as cluster,
        distributed.Client(cluster.scheduler_address, timeout=2) as client,
    ):
        submit, lock, client.jobs_left = client.submit, threading.Lock(), 0

        def counting(*args, **options):
            with lock:
                client.jobs_left -= 1
                if client.jobs_left == 0:
                    cluster.sync(cluster.scheduler.close)
            return submit(*args, **options)

        monkeypatch.setattr(client, "submit", counting)
        monkeypatch.setattr(remote, "_PARCEL_SECONDS", 1e9)  # so that jobs do not follow the clock
        monkeypatch.setattr(remote, "_IN_FLIGHT_A_WORKER", 1)
        monkeypatch.setattr(remote, "_FEWEST_IN_FLIGHT", 2)
        yield client


@pytest.mark.parametrize("call", ["fitted", "annealed", "integrate", "probability"])
def test_a_lost_scheduler_ends_the_call_and_keeps_the_finished_draws(losing_client, call):
    model, mean, sd, evidence = normal_mean()
    many = {"draws": 65536, "method": "iid", "model": model, "executor": losing_client}
    run, truth = {
        "fitted": (lambda: sample(**many), mean),
        "annealed": (lambda: sample(**many | {"draws": 8192}, proposal="annealed"), mean),
        "integrate": (lambda: integrate("mu", **many), mean * np.exp(evidence)),
        "probability": (lambda: probability(model["mu"] > mean + sd, **many), stats.norm.sf(1)),
    }[call]
    whole = run()
    losing_client.jobs_left = -losing_client.jobs_left - 3
    with pytest.raises(ConnectionError, match="Dask scheduler was lost") as caught:
        run()
    part = caught.value.result
    if call in ("fitted", "annealed"):
        whole, part = pmis.expect("mu", whole), pmis.expect("mu", part)
    assert 0 < part.n_draws < whole.n_draws
    assert_close(part, truth)


def test_a_scheduler_that_is_lost_before_any_draw_leaves_only_the_error(losing_client):
    losing_client.jobs_left = 2
    for _ in range(2):  # during the call, and before it
        with pytest.raises(ConnectionError, match="Dask scheduler was lost") as caught:
            sample(model=normal_mean()[0], executor=losing_client)
        assert caught.value.result is None
