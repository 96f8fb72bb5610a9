"""Run seeded blocks on threads, and log densities on an executor."""

import copy
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from contextvars import copy_context
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from pymc_is import _arguments
from pymc_is._types import BatchFunction
from pymc_is.integrating.integrator import Integrator, Lifted, Marginal, Recipe
from pymc_is.mcmc.compiled_hmc import TrajectoryCompiler
from pymc_is.mcmc.path import Density
from pymc_is.parallel.remote import Remote, lost_error, one_blas_thread
from pymc_is.runtime import machine
from pymc_is.runtime.fallbacks import recording
from pymc_is.runtime.forks import Forks
from pymc_is.runtime.ledger import Ledger
from pymc_is.structure.gibbs_groups import discrete_groups
from pymc_is.targets.density import Target

A = TypeVar("A")
R = TypeVar("R")

_WORK_PER_CHUNK = 2_000_000  # array elements: enough to hide the cost of handing a chunk over
_SMALLEST_CHUNK, _LARGEST_CHUNK = 32, 8192  # points, to fill vectors and still share out work
_LONGER = 16  # chunks that may be joined; more would leave an interruption unnoticed for long
_WORK_PER_THREAD = 600_000  # of compiled code: less takes no longer than waking a thread


class Runner:
    """The threads, forks and executor of one call. Leaving it waits for all of its own to end."""

    def __init__(
        self, target: Target, cores: Any = None, executor: Any = None, mp_ctx: Any = None
    ) -> None:
        self.cores = machine.cores() if cores is None else _arguments.count(cores, "cores")
        self.target = target
        self.ledger = Ledger()
        self._remote = None if executor is None else Remote(target, executor, self.cores)
        self._local = threading.local()
        self._stopping, self._first = False, self
        self._pool = ThreadPoolExecutor(self.cores, "pymc_is")
        self._in_flight = self._remote.width if self._remote else 1
        self._senders = ThreadPoolExecutor(self._in_flight, "pymc_is")  # they mostly wait
        self._forks = Forks(self.cores if executor is None else 1, self._check, mp_ctx)
        self._exits = ExitStack()

    def on(self, marginal: Marginal) -> "Runner":
        """The same threads and executor, for a marginal of the target."""
        other = copy.copy(self)
        other.target = marginal
        return other

    @property
    def _chunk(self) -> int:
        """The cut must not depend on who computes: a batch's shape decides its last digits."""
        size = int(np.clip(_WORK_PER_CHUNK // self.target.work, _SMALLEST_CHUNK, _LARGEST_CHUNK))
        return 1 << (size.bit_length() - 1)

    def __enter__(self) -> "Runner":
        self._exits.enter_context(one_blas_thread())
        self._exits.enter_context(recording([]))
        self._exits.enter_context(self._forks.serving())
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        with self._exits:
            self.stop()
        if isinstance(error, KeyboardInterrupt):
            self.raise_if_lost(None)

    def raise_if_lost(self, result: Any) -> None:
        """End a call whose scheduler was lost. `result` is made of the draws that were finished."""
        if self._remote is not None and self._remote.is_lost:
            raise lost_error(result) from None

    def stop(self) -> None:
        """Abandon the work in hand, and wait until no thread is left."""
        self._first._stopping = True
        if self._remote is not None:
            self._remote.close()
        self._pool.shutdown(cancel_futures=True)
        self._senders.shutdown(cancel_futures=True)
        self._forks.close()

    def map(self, function: Callable[[A], R], items: Iterable[A], wide: bool = True) -> Iterator[R]:
        """Results in order, with only a few computed ahead.

        `wide` is for a function that does its work through `logp` or `submit`.
        """
        wide = wide and self._remote is not None
        pool, width = (self._senders, self._in_flight) if wide else (self._pool, self.cores)
        if width == 1 or getattr(self._local, "busy", False):
            yield from map(function, items)
            return

        def task(item: A) -> R:
            self._local.busy = True
            with one_blas_thread():
                return function(item)

        ahead: deque[Future[R]] = deque()
        try:
            for item in items:
                ahead.append(pool.submit(copy_context().run, task, item))
                if len(ahead) > 2 * width:
                    yield ahead.popleft().result()
            while ahead:
                yield ahead.popleft().result()
        finally:
            for future in ahead:
                future.cancel()

    def logp(self, z: np.ndarray, often: bool = False) -> np.ndarray:
        """The target's log density: see `Target.logp`."""
        if self._remote is None or (often and self.target.gradient is not None):
            longer = 1
            if z.shape[-1] > self._chunk and self.target.is_lanewise(often):
                # Any cut gives the same result, and long chunks seldom queue for Python's lock.
                threads = 1 if getattr(self._local, "busy", False) else self.cores
                longer = min(-(-z.shape[-1] // (threads * self._chunk)), _LONGER)
            return self._in_chunks(partial(self.target.logp, often=often), z, longer)
        self.ledger.count(z.shape[-1])
        jobs = [(chunk, often) for chunk in _chunks(z, self._chunk)]
        return np.concatenate([np.zeros(0), *self._sent(_chunk_logp, jobs)])

    def counted(self, function: BatchFunction) -> BatchFunction:
        """A function of the target that is called here and now, with its points in the ledger."""

        def call(z: np.ndarray) -> np.ndarray:
            self.ledger.count(z.shape[-1])
            return function(z)

        return call

    def density(self, near: np.ndarray) -> Density:
        """The target as Markov moves need it, with a gradient that is accurate `near` these points.

        Moves with a gradient are too quick to send to an executor singly: see `submit`.
        """
        gradient, routine = self.target.approximate_gradient_near(near)
        return Density(
            partial(self.logp, often=True),
            gradient and partial(self._in_chunks, gradient),
            discrete_groups(self.target),
            TrajectoryCompiler(routine, self._run_compiled) if routine else None,
        )

    @property
    def is_remote(self) -> bool:
        return self._remote is not None

    def submit(self, function: Callable[..., R], near: np.ndarray, *args: Any) -> R:
        """`function(density(near), *args)`, as a whole on one worker if there is an executor."""
        if self._remote is None:
            return function(self.density(near), *args)
        ((result, count),) = self._sent(_on_worker, [(function, near, *args)])
        self.ledger.count(count)
        return result

    def lift(
        self, integrator: Integrator, shared: np.ndarray, repeats: int, rng: np.random.Generator
    ) -> Lifted:
        """`integrator.lift`, on a worker if there is an executor."""
        self._check()
        self.ledger.count(shared.shape[-1] * integrator.size)
        if self._remote is None:
            return integrator.lift(shared, repeats, rng)
        job = (integrator.recipe, shared, repeats, rng)
        return self._remote.run(_lifted, [job], self._check)[0]

    def on_workers(
        self, function: Callable[..., R], jobs: list[tuple], on_threads: bool = False
    ) -> Iterator[R]:
        """`function(target, cores, *job)` for each job: in turn, or as wholes on an executor.

        Without one, jobs that use a single core may go `on_threads`.
        """
        if self._remote is None and on_threads:
            return self.map(lambda job: function(self.target, 1, *job), jobs)
        if (remote := self._remote) is None:
            return (function(self.target, self.cores, *job) for job in jobs)
        return self.map(lambda job: remote.run(function, [(1, *job)], self._check)[0], jobs)

    def _sent(self, function: Callable[..., R], jobs: list[tuple]) -> list[R]:
        """A worker has the whole target, and makes a marginal from that."""
        assert self._remote is not None
        if isinstance(self.target, Marginal):
            jobs = [(self.target.integrator.recipe, function, *job) for job in jobs]
            function = _on_marginal
        return self._remote.run(function, jobs, self._check)

    def _in_chunks(self, function: BatchFunction, z: np.ndarray, longer: int = 1) -> np.ndarray:
        def checked(chunk: np.ndarray) -> np.ndarray:
            self._check()
            return function(np.ascontiguousarray(chunk))

        self.ledger.count(z.shape[-1])
        if z.shape[-1] <= (size := longer * self._chunk):
            return checked(z)
        return np.concatenate(list(self.map(checked, _chunks(z, size), wide=False)), axis=-1)

    def _run_compiled(self, routine: Any, n_steps: int, *arrays: np.ndarray) -> np.ndarray:
        """Lanes are independent, so how they are shared among threads changes no result."""
        self._check()
        self.ledger.count(count := arrays[0].shape[-1] * n_steps)
        parts = min(self.cores, count * routine.work // _WORK_PER_THREAD)
        if parts < 2 or getattr(self._local, "busy", False):
            return routine(*arrays)

        def spread(run: Callable[[int, int], None], n: int) -> None:
            own, *others = pairwise(n * part // parts for part in range(parts + 1))
            futures = [self._pool.submit(copy_context().run, run, a, b) for a, b in others]
            run(*own)
            for future in futures:
                future.result()

        return routine(*arrays, spread=spread)

    def _check(self) -> None:
        if self._first._stopping:
            raise InterruptedError("The call has ended.")


def _chunks(z: np.ndarray, size: int) -> list[np.ndarray]:
    return [z[:, start : start + size] for start in range(0, z.shape[-1], size)]


def _chunk_logp(target: Target, z: np.ndarray, often: bool) -> np.ndarray:
    return target.logp(np.ascontiguousarray(z), often)


def _on_worker(target: Target, function: Callable[..., R], *args: Any) -> tuple[R, int]:
    runner = Runner(target, cores=1)
    return runner.submit(function, *args), runner.ledger.evaluations


def _on_marginal(target: Target, recipe: Recipe, function: Callable[..., R], *job: Any) -> R:
    return function(recipe.made_for(target).marginal, *job)


def _lifted(target: Target, recipe: Recipe, *job: Any) -> Lifted:
    return recipe.made_for(target).lift(*job)
