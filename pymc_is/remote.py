"""Send jobs to an executor's workers, and the model only to those that lack it.

A job carries its own seed, so it gives the same result wherever and however often it is run.
"""

import logging
import os
import pickle
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor
from contextlib import contextmanager, suppress
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import cloudpickle
import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_is.spares import DeadlyJobError, Spares
from pymc_is.targets.density import Target

R = TypeVar("R")

_log = logging.getLogger("pymc.pymc_is")

_PARCEL_SECONDS = 0.1  # the least work worth a message, which costs Dask some milliseconds
_IN_FLIGHT_A_WORKER = 3  # one being prepared, one on its way, and one being computed
#: A cluster may grow from nothing if it sees a queue, and each call in flight takes a thread.
_FEWEST_IN_FLIGHT, _MOST_IN_FLIGHT = 8, 256
_SMALL_MODEL = 1 << 16  # bytes that cost less to send each time than to be asked for
_MODELS_KEPT = 4  # on a worker, for callers that share a cluster
_POLL_SECONDS = 0.5  # how long Ctrl-C may go unnoticed
_DESERTED_SECONDS = 60.0  # ample for Dask to restart a worker, if it is going to


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS threads would fight ours, and how they split a sum changes its last digits."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield


class Remote:
    """An executor during one call. `width` threads that call `run` keep its workers busy.

    Dask gives a dead worker's jobs to another. A pool breaks for good, and a cluster may lose every
    worker: then at most `cores` spare processes finish the call.
    """

    def __init__(self, target: Target, executor: Any, cores: int) -> None:
        self._is_dask = hasattr(executor, "scheduler_info")
        if not (self._is_dask or isinstance(executor, Executor)):
            raise TypeError(
                "executor must be a concurrent.futures executor or a Dask Client, not "
                f"{executor!r}. For Dask, pip install 'dask[distributed]', or the extra "
                "pymc_is[dask]."
            )
        try:
            self._key, self._model = target.keep(
                Remote,
                lambda: (uuid.uuid4().hex, cloudpickle.dumps((target.model, target.backend))),
            )
        except Exception as error:
            raise TypeError(
                f"The model cannot be pickled for the executor ({error}). Let its custom Ops open "
                "their files and connections when they are called, or leave executor out."
            ) from None
        self._executor, self._lock = executor, threading.Lock()
        workers = self._workers()
        self.width = int(np.clip(_IN_FLIGHT_A_WORKER * workers, _FEWEST_IN_FLIGHT, _MOST_IN_FLIGHT))
        self._n_spares = min(cores, workers or cores)
        self._spares: Spares | None = None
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

    def run(
        self, function: Callable[..., R], jobs: list[tuple], check: Callable[[], None]
    ) -> list[R]:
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
                self._deliver(missing, model, replies, check)
            except BrokenExecutor as error:
                check()
                self._call_spares(error)
            model = self._model
        if jobs:
            self._seconds[function] = sum(seconds for _, seconds in replies.values()) / len(jobs)
        return [result for i in range(len(parcels)) for result in replies[i][0]]

    def _deliver(
        self,
        parcels: dict[int, bytes],
        model: bytes | None,
        replies: dict[int, Any],
        check: Callable[[], None],
    ) -> None:
        """Add to `replies` those of the workers that have the model."""
        spares, futures = self._spares, {}
        options = {"pure": False} if self._is_dask and not spares else {}
        submit = (spares or self._executor).submit
        try:
            for i, parcel in parcels.items():
                futures[i] = submit(_on_worker, self._key, model, parcel, **options)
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
                if not future.done():
                    future.cancel()

    def _is_done(self, future: Any) -> bool:
        with suppress(TimeoutError):
            future.exception(_POLL_SECONDS)
        if future.done():
            self._had_workers, self._empty_since = True, np.inf
        return bool(future.done())

    def _workers(self) -> int:
        """How many jobs can run at once. `concurrent.futures` has no public way to ask."""
        if self._is_dask:
            return sum(self._executor.nthreads().values())
        return getattr(self._executor, "_max_workers", None) or os.cpu_count() or 1

    def _check_workers(self) -> None:
        if self._spares is not None:
            raise BrokenExecutor
        if (now := time.monotonic()) - self._asked < _POLL_SECONDS:
            return  # another waiting thread has just asked
        self._asked = now
        if self._workers():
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


_WORKER_TARGETS: dict[str, Target] = {}
_WORKER_LOCK = threading.Lock()


def _on_worker(key: str, model: bytes | None, parcel: bytes) -> tuple[list[Any], float] | None:
    """The results of a parcel's jobs, and the seconds that they took. None asks for the model."""
    with _WORKER_LOCK:
        if key not in _WORKER_TARGETS:
            if model is None:
                return None
            if len(_WORKER_TARGETS) >= _MODELS_KEPT:
                del _WORKER_TARGETS[next(iter(_WORKER_TARGETS))]
            with one_blas_thread():
                _WORKER_TARGETS[key] = Target(*pickle.loads(model))
        target = _WORKER_TARGETS[key]
    function, jobs = pickle.loads(parcel)
    with one_blas_thread():
        began = time.perf_counter()
        return [function(target, *job) for job in jobs], time.perf_counter() - began
