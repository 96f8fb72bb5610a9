"""Send jobs to an executor's workers, and the model only to those that lack it.

A job carries its own seed, so it gives the same result wherever and however often it is run.
"""

import hashlib
import logging
import os
import pickle
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor
from contextlib import contextmanager, suppress
from functools import cache, wraps
from itertools import pairwise
from typing import Any, ParamSpec, TypeVar

import cloudpickle
import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_is.parallel.spares import DeadlyJobError, Spares
from pymc_is.runtime import machine
from pymc_is.runtime.fallbacks import final
from pymc_is.runtime.forks import Check
from pymc_is.runtime.locks import fork_safe_lock
from pymc_is.targets.density import Target

P = ParamSpec("P")
R = TypeVar("R")
Reply = tuple[list[Any], float]

_log = logging.getLogger("pymc.pymc_is")

_PARCEL_SECONDS = 0.1  # the least work worth a message, which costs Dask some milliseconds
_IN_FLIGHT_A_WORKER = 3  # one being prepared, one on its way, and one being computed
#: A cluster may grow from nothing if it sees a queue, and each call in flight takes a thread.
_FEWEST_IN_FLIGHT, _MOST_IN_FLIGHT = 8, 256
_SMALL_MODEL = 1 << 16  # bytes that cost less to send each time than to be asked for
_MODELS_KEPT = 4  # on a worker, for callers that share a cluster
_POLL_SECONDS = 0.5  # how long Ctrl-C may go unnoticed
_ANSWER_SECONDS = 3.0  # how long it may go unnoticed while a scheduler is slow to answer
_DESERTED_SECONDS = 60.0  # ample for Dask to restart a worker, if it is going to
_SILENT_SECONDS = 120.0  # of a scheduler whose connection is still open; a busy one answers sooner
_TOLERANCE = 1e-6  # of a worker's log density, whose processor and libraries may differ from ours


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS threads would fight ours, and how they split a sum changes its last digits.

    Each thread must ask for itself, as MKL and OpenMP limit only the one that does.
    """
    with _libraries().limit(limits=1, user_api="blas"):
        yield


def on_one_blas_thread(function: Callable[P, R]) -> Callable[P, R]:
    """For many short products, each of which would wait for BLAS's threads to wake."""

    @wraps(function)
    def limited(*args: P.args, **kwargs: P.kwargs) -> R:
        with one_blas_thread():
            return function(*args, **kwargs)

    return limited


class SchedulerLost(KeyboardInterrupt):
    """Stops a call as Ctrl-C does, so that it keeps its finished draws. Users get `lost_error`."""


def lost_error(result: Any) -> ConnectionError:
    kept = (
        "No result was ready yet."
        if result is None
        else "This error's attribute `result` has the result of the draws that were finished. In a "
        "notebook, that is sys.last_value.result."
    )
    error = ConnectionError(
        "The connection to the Dask scheduler was lost. Look at the scheduler's log, and call "
        f"again with a new Client. {kept}"
    )
    vars(error)["result"] = result
    return error


class Remote:
    """An executor during one call. `width` threads that call `run` keep its workers busy.

    Dask gives a dead worker's jobs to another. A pool breaks for good, and a cluster may lose every
    worker: then at most `cores` spare processes finish the call. A lost scheduler ends it.
    """

    def __init__(self, target: Target, executor: Any, cores: int) -> None:
        self._is_dask = hasattr(executor, "scheduler_info")
        if not (self._is_dask or isinstance(executor, Executor)):
            raise TypeError(
                "executor must be a concurrent.futures executor or a Dask Client, not "
                f"{executor!r}. For Dask, pip install 'dask[distributed]', or the extra "
                "pymc_is[dask]."
            )
        probe = _probe(target)
        expected = probe if np.array_equal(probe, _probe(target)) else None  # if it is repeatable
        try:
            # Anew for each call, as the model's Ops may read variables that have changed since.
            self._model = cloudpickle.dumps((target.model, target.backend, expected))
        except Exception as error:
            raise TypeError(
                f"The model cannot be pickled for the executor ({error}). Let its custom Ops open "
                "their files and connections when they are called, or leave executor out."
            ) from None
        self._caller, self._key = uuid.uuid4().hex, hashlib.sha256(self._model).hexdigest()
        if target.has_black_box:  # a worker's target holds its results from an earlier call
            self._key = self._caller
        _CALLERS[os.getpid(), self._caller] = target
        self._executor, self._lock = executor, threading.Lock()
        self._spares: Spares | None = None
        self.is_lost, self._silent_since = False, np.inf
        try:
            with self._watching_scheduler():
                workers = self._workers(_SILENT_SECONDS) or 0
        except SchedulerLost:
            raise lost_error(None) from None
        self.width = int(np.clip(_IN_FLIGHT_A_WORKER * workers, _FEWEST_IN_FLIGHT, _MOST_IN_FLIGHT))
        self._n_spares = min(cores, workers or cores)
        self._closed = False
        # A cluster that has had no worker yet may be waiting in a queue, for any length of time.
        self._had_workers = workers > 0
        self._asked, self._empty_since = -np.inf, np.inf
        self._seconds: dict[Callable[..., Any], float] = {}

    def close(self) -> None:
        """End the spare processes. The executor is the caller's, and stays as it is."""
        with self._lock:
            self._closed = True
        if self._spares is not None:
            self._spares.close()

    def run(self, function: Callable[..., R], jobs: list[tuple], check: Check) -> list[R]:
        """`function(target, *job)` for each job. `check` raises if the call has ended."""
        # Jobs travel in parcels, but are computed one by one, so the clock changes no result.
        worth = len(jobs) * self._seconds.get(function, _PARCEL_SECONDS) / _PARCEL_SECONDS
        cuts = np.linspace(0, len(jobs), 1 + min(max(round(worth), 1), len(jobs))).astype(int)
        parcels = [cloudpickle.dumps((function, jobs[a:b])) for a, b in pairwise(cuts)]
        replies: dict[int, tuple[list[R], float]] = {}
        model = self._model if len(self._model) < _SMALL_MODEL else None
        while missing := {i: parcel for i, parcel in enumerate(parcels) if i not in replies}:
            check()
            try:
                with final(), self._watching_scheduler():
                    self._deliver(missing, model, replies, check)
            except BrokenExecutor as error:
                check()
                self._call_spares(error)
            model = self._model
        if jobs:
            self._seconds[function] = sum(seconds for _, seconds in replies.values()) / len(jobs)
        return [result for i in range(len(parcels)) for result in replies[i][0]]

    def _deliver(
        self, parcels: dict[int, bytes], model: bytes | None, replies: dict[int, Any], check: Check
    ) -> None:
        """Add to `replies` those of the workers that have the model."""
        spares, futures = self._spares, {}
        options = {"pure": False} if self._is_dask and not spares else {}
        submit = (spares or self._executor).submit
        try:
            for i, parcel in parcels.items():
                futures[i] = submit(_on_worker, self._caller, self._key, model, parcel, **options)
            for i, future in futures.items():
                while not self._is_done(future):
                    check()
                    if not spares:
                        self._check_workers()
                if (reply := future.result()) is not None:
                    replies[i] = reply
        except Exception as error:
            if isinstance(error, DeadlyJobError) or type(error).__name__ == "KilledWorker":
                raise RuntimeError(
                    "The same block of draws killed every worker that tried it. The model's code "
                    "crashes at some values, or a worker has too little memory. Look at the "
                    "workers' logs, and let a custom Op return -inf where it cannot be computed."
                ) from error
            raise
        finally:
            for future in futures.values():
                if not future.done() and (spares or self._is_connected()):
                    future.cancel()

    def _is_connected(self) -> bool:
        return not self.is_lost and (not self._is_dask or self._executor.status == "running")

    @contextmanager
    def _watching_scheduler(self) -> Iterator[None]:
        """Dask tells of a loss by many kinds of error, or by none."""
        try:
            self._check_scheduler()
            yield
        except Exception as error:
            # A client that has found a new scheduler at the old address has still lost its jobs.
            self.is_lost |= getattr(error, "reason", None) == "scheduler-connection-lost"
            self._check_scheduler()
            raise

    def _check_scheduler(self) -> None:
        if self._spares is None and not self._is_connected():
            self.is_lost = True
            raise SchedulerLost

    def _is_done(self, future: Any) -> bool:
        with suppress(TimeoutError):
            future.exception(_POLL_SECONDS)
        if future.done():
            self._had_workers, self._empty_since = True, np.inf
        return bool(future.done())

    def _workers(self, seconds: float) -> int | None:
        """How many jobs can run at once. None if a scheduler does not say so within `seconds`."""
        if self._is_dask:
            client, asked = self._executor, time.monotonic()
            try:
                threads = client.sync(client.nthreads, callback_timeout=seconds)
            except OSError:  # which a timeout is too
                self._silent_since = min(self._silent_since, asked)
                self.is_lost |= time.monotonic() - self._silent_since >= _SILENT_SECONDS
                self._check_scheduler()
                return None
            self._silent_since = np.inf
            return sum(threads.values())
        # `concurrent.futures` has no public way to ask.
        return getattr(self._executor, "_max_workers", None) or machine.cores()

    def _check_workers(self) -> None:
        if self._spares is not None:
            raise BrokenExecutor
        self._check_scheduler()
        if (now := time.monotonic()) - self._asked < _POLL_SECONDS:
            return  # another waiting thread has just asked
        self._asked = now
        if (workers := self._workers(_ANSWER_SECONDS)) is None:
            return
        if workers:
            self._had_workers, self._empty_since = True, np.inf
        elif self._had_workers:
            self._empty_since = min(self._empty_since, now)
        if now - self._empty_since > _DESERTED_SECONDS:
            raise BrokenExecutor(f"it has had no worker for {_DESERTED_SECONDS:.0f} seconds")

    def _call_spares(self, error: BrokenExecutor) -> None:
        with self._lock:
            if self._closed:
                raise InterruptedError("The call has ended.")
            if self._spares is None:
                self._spares = Spares(self._n_spares)
                _log.warning(
                    f"The executor can take no more work ({str(error).rstrip('.')}). The remaining "
                    "blocks run in new processes on this machine, which gives the same answer."
                )


#: A worker in the caller's own process uses the caller's target. Unpickling the model there would
#: replace the methods of the user's classes by copies, which no longer see the user's variables.
_CALLERS: weakref.WeakValueDictionary[tuple[int, str], Target] = weakref.WeakValueDictionary()
#: By key, with the last used at the end.
_RECEIVED: dict[str, tuple[bytes, Target]] = {}
_WORKER_LOCK = fork_safe_lock()


def _on_worker(caller: str, key: str, model: bytes | None, parcel: bytes) -> Reply | None:
    """The results of a parcel's jobs, and the seconds that they took. None asks for the model."""
    with one_blas_thread():
        target = _CALLERS.get((os.getpid(), caller)) or _received(key, model)
        if target is None:
            return None
        function, jobs = pickle.loads(parcel)
        began = time.perf_counter()
        return [function(target, *job) for job in jobs], time.perf_counter() - began


def _received(key: str, model: bytes | None) -> Target | None:
    with _WORKER_LOCK:
        if key in _RECEIVED:
            if key != next(reversed(_RECEIVED)):
                # Models share their classes, whose methods are those that were unpickled last.
                _RECEIVED[key] = _RECEIVED.pop(key)
                pickle.loads(_RECEIVED[key][0])
            return _RECEIVED[key][1]
        if model is None:
            return None
        *arguments, expected = pickle.loads(model)
        target = Target(*arguments)
        is_same = expected is None or np.allclose(_probe(target), expected, _TOLERANCE, _TOLERANCE)
        if not is_same:
            raise RuntimeError(
                "The model's log density on a worker differs from that here. An Op may read a "
                "file, or a variable of an imported module, that is not the same there. Give the "
                "Op such values as inputs or attributes, or leave executor out."
            )
        _RECEIVED[key] = model, target
        if len(_RECEIVED) > _MODELS_KEPT:
            del _RECEIVED[next(iter(_RECEIVED))]
        return target


def _probe(target: Target) -> np.ndarray:
    """The log density at a point that has no special place, such as zero."""
    space = target.space
    offset = np.random.default_rng(0).normal(0, 0.1, space.dim) * ~space.discrete
    return target.logp((space.initial_point + offset)[:, None])
