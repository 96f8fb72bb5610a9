"""Run seeded blocks on threads, and log densities on an executor, with a progress bar."""

import os
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any, TypeVar

import cloudpickle
import numpy as np
from pymc.progress_bar import CustomProgress, default_progress_theme
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, TextColumn, TimeElapsedColumn
from threadpoolctl import ThreadpoolController

from pymc_is import _arguments
from pymc_is.moves.bridge import Density, Field
from pymc_is.targets.density import Target
from pymc_is.targets.labels import discrete_groups

A = TypeVar("A")
R = TypeVar("R")

_WORK_PER_CHUNK = 2_000_000
_LARGEST_CHUNK = 8192
_MOST_IN_FLIGHT = 32


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS threads would fight ours, and how they split a sum changes its last digits."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield


class Runner:
    """The threads and the executor of one call. Leaving it waits for all its threads to end."""

    def __init__(self, target: Target, cores: Any = None, executor: Any = None) -> None:
        available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
        default = available or os.cpu_count() or 1
        self.cores = default if cores is None else _arguments.count(cores, "cores")
        self.target = target
        self.n_evaluations = 0
        self._remote = None if executor is None else _Remote(target, executor)
        self._lock, self._local = threading.Lock(), threading.local()
        self._stopping = False
        self._pool = ThreadPoolExecutor(self.cores, "pymc_is")
        self._senders = ThreadPoolExecutor(_MOST_IN_FLIGHT, "pymc_is")  # they only wait for workers
        self._exits = ExitStack()
        # The cut must not depend on who computes: a batch's shape decides its last digits.
        size = int(np.clip(_WORK_PER_CHUNK // target.work, 64, _LARGEST_CHUNK))
        self._chunk = 1 << (size.bit_length() - 1)

    def __enter__(self) -> "Runner":
        self._exits.enter_context(one_blas_thread())
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()
        self._exits.close()

    def stop(self) -> None:
        """Abandon the work in hand, and wait until no thread is left."""
        self._stopping = True
        self._pool.shutdown(cancel_futures=True)
        self._senders.shutdown(cancel_futures=True)

    def map(
        self, function: Callable[[A], R], items: Iterable[A], wide: bool = False
    ) -> Iterator[R]:
        """Results in order, with only a few computed ahead.

        `wide` is for a function that does its work through `travel`.
        """
        wide = wide and self._remote is not None
        pool, width = (self._senders, _MOST_IN_FLIGHT) if wide else (self._pool, self.cores)
        if width == 1 or getattr(self._local, "busy", False):
            yield from map(function, items)
            return

        def task(item: A) -> R:
            self._local.busy = True
            return function(item)

        ahead: deque[Future[R]] = deque()
        try:
            for item in items:
                ahead.append(pool.submit(task, item))
                if len(ahead) > 2 * width:
                    yield ahead.popleft().result()
            while ahead:
                yield ahead.popleft().result()
        finally:
            for future in ahead:
                future.cancel()

    def logp(self, z: np.ndarray) -> np.ndarray:
        """The target's log density."""
        n = z.shape[-1]
        self._count(n)
        chunks = [z[:, start : start + self._chunk] for start in range(0, n, self._chunk)]
        if self._remote is not None:
            parts = self._remote.run(_chunk_logp, [(chunk,) for chunk in chunks], self._check)
            return np.concatenate([np.zeros(0), *parts])
        if len(chunks) == 1:
            return self._logp(z)
        return np.concatenate([np.zeros(0), *self.map(self._logp, chunks)])

    def density(self, near: np.ndarray) -> Density:
        """The target as Markov moves need it, with a force that is accurate at the points
        `near`."""
        force = self.target.force_near(near)
        counted = None if force is None else partial(self._force, force)
        return Density(self.logp, counted, discrete_groups(self.target))

    def travel(self, function: Callable[..., R], near: np.ndarray, *args: Any) -> R:
        """`function(density(near), *args)`, as a whole on one worker if there is an executor."""
        if self._remote is None:
            return function(self.density(near), *args)
        ((result, count),) = self._remote.run(_travelled, [(function, near, *args)], self._check)
        self._count(count)
        return result

    def _count(self, n: int) -> None:
        with self._lock:
            self.n_evaluations += n

    def _force(self, force: Field, z: np.ndarray) -> np.ndarray:
        self._check()
        self._count(z.shape[-1])
        return force(np.ascontiguousarray(z))

    def _logp(self, z: np.ndarray) -> np.ndarray:
        self._check()
        return self.target.logp(np.ascontiguousarray(z))

    def _check(self) -> None:
        if self._stopping:
            raise InterruptedError("The call has ended.")


class _Remote:
    """Sends work to workers, and the model only to those that lack it."""

    def __init__(self, target: Target, executor: Any) -> None:
        self._is_dask = hasattr(executor, "scheduler_info")
        if not (self._is_dask or isinstance(executor, Executor)):
            raise TypeError(
                "executor must be a concurrent.futures executor or a Dask Client, not "
                f"{executor!r}. For Dask, pip install 'dask[distributed]', or the extra "
                "pymc_is[dask]."
            )
        self._executor = executor
        try:
            self._key, self._payload = target.keep(
                _Remote,
                lambda: (uuid.uuid4().hex, cloudpickle.dumps((target.model, target.backend))),
            )
        except Exception as error:
            raise TypeError(
                f"The model cannot be pickled for the executor ({error}). Let its custom Ops open "
                "their files and connections when they are called, or leave executor out."
            ) from None

    def run(
        self, function: Callable[..., R], jobs: list[tuple], check: Callable[[], None]
    ) -> list[R]:
        """`function(target, *job)` for each job."""
        results: dict[int, R] = {}
        small = len(self._payload) < 1 << 16
        for payload in (self._payload if small else None, self._payload):
            options = {"pure": False} if self._is_dask else {}
            futures = {
                i: self._executor.submit(_on_worker, self._key, payload, function, *job, **options)
                for i, job in enumerate(jobs)
                if i not in results
            }
            try:
                for i, future in futures.items():
                    check()
                    if (result := future.result()) is not None:
                        results[i] = result
            finally:
                for future in futures.values():
                    if not future.done():
                        future.cancel()
        return [results[i] for i in range(len(jobs))]


_WORKER_TARGETS: dict[str, Target] = {}
_WORKER_LOCK = threading.Lock()


def _on_worker(key: str, payload: bytes | None, function: Callable[..., R], *job: Any) -> R | None:
    """None asks for the model."""
    with _WORKER_LOCK:
        if key not in _WORKER_TARGETS:
            if payload is None:
                return None
            if len(_WORKER_TARGETS) >= 4:
                del _WORKER_TARGETS[next(iter(_WORKER_TARGETS))]
            with one_blas_thread():
                _WORKER_TARGETS[key] = Target(*cloudpickle.loads(payload))
        target = _WORKER_TARGETS[key]
    with one_blas_thread():
        return function(target, *job)


def _chunk_logp(target: Target, z: np.ndarray) -> np.ndarray:
    return target.logp(np.ascontiguousarray(z))


def _travelled(target: Target, function: Callable[..., R], *args: Any) -> tuple[R, int]:
    runner = Runner(target, cores=1)
    return runner.travel(function, *args), runner.n_evaluations


@contextmanager
def progress(show: Any, title: str) -> Iterator[Callable[..., None]]:
    """A bar in PyMC's style. It yields a function that takes the arguments of Rich's `update`."""
    if not show:
        yield lambda **fields: None
        return
    columns = [TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn()]
    console = Console(theme=default_progress_theme)
    with CustomProgress(*columns, TimeElapsedColumn(), console=console) as bar:
        task = bar.add_task(title, total=None)
        yield lambda **fields: bar.update(task, **fields)
