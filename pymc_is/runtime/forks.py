"""Code that takes one point at a time, shared with forked copies of this process when it is slow.

Threads would not do: such code may hold Python's lock, or keep state. A fork needs no import and
no pickling, and is made only where `pm.sample` would make one. The copies only save time. A point's
value is the same wherever it is computed, which is spot-checked, and what a copy fails to deliver
is computed here.
"""

import gc
import logging
import multiprocessing
import os
import platform
import signal
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_is import _arguments
from pymc_is.runtime.fallbacks import final
from pymc_is.runtime.locks import FOREIGN_CODE

_log = logging.getLogger("pymc.pymc_is")

_WORTH_A_FORK = 0.2  # seconds spent in one function, some ten times what a fork costs
_WORTH_A_MESSAGE = 1e-3  # seconds of work for one process; less is not worth a trip by pipe
#: A copy hangs if it uses threads that a fork leaves behind, as JAX and OpenMP do. It is given up
#: after these seconds, and this many times the longest that a share has taken here.
_GRACE, _PATIENCE = 2.0, 10
_TRIES = 2  # one failure may be chance
_FIRST_CHECKS, _POINTS_A_CHECK = 16, 32  # so that later checks cost 3% of the time
_POLL_SECONDS = 0.1  # how long the end of a call may go unnoticed

Arrays = Sequence[np.ndarray]
Check = Callable[[], None]  # raises if the call has ended
_current: ContextVar["Forks | None"] = ContextVar("forks", default=None)


@dataclass(frozen=True)
class Loop:
    """The outputs of `function`, flattened and joined to `size` numbers, at each point."""

    function: Callable[..., Sequence[Any]]
    size: int

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        forks = _current.get()
        with FOREIGN_CODE:
            return forks.run(self, arrays) if forks and forks.is_open else self.here(arrays)

    def here(self, arrays: Arrays, check: Check = lambda: None) -> np.ndarray:
        """In order, and in this process."""
        results = np.full((self.size, arrays[0].shape[-1]), np.nan)
        with FOREIGN_CODE, final():
            for point in range(results.shape[-1]):
                check()
                try:
                    outputs = self.function(*(x[..., point].copy() for x in arrays))
                    results[:, point] = np.concatenate([np.ravel(x) for x in outputs])
                except (ArithmeticError, ValueError, IndexError):
                    continue  # an extreme point; its NaN is counted and reported
        return results


@dataclass
class _Record:
    """Of the points of one loop that were computed here."""

    number: int
    points: int = 0
    seconds: float = 0.0
    longest: float = 0.0
    checks_due: float = _FIRST_CHECKS
    was_shared: bool = False


def start_method(mp_ctx: Any = None) -> str:
    """How `pm.sample` would start its processes."""
    if isinstance(mp_ctx, multiprocessing.context.BaseContext):
        return mp_ctx.get_start_method()
    methods = multiprocessing.get_all_start_methods()  # the default comes first
    if mp_ctx is not None:
        return _arguments.one_of(mp_ctx, "mp_ctx", tuple(methods))
    if platform.system() == "Darwin":
        return "fork" if platform.processor() == "arm" else "forkserver"
    return multiprocessing.get_start_method(allow_none=True) or methods[0]


class Forks:
    """Up to `cores - 1` copies for one call. `FOREIGN_CODE` guards all but `check`."""

    def __init__(self, cores: int, check: Check, mp_ctx: Any = None) -> None:
        self._cores, self._check, self._method = cores, check, start_method(mp_ctx)
        self._records: dict[Loop, _Record] = {}
        self._copies: list[_Copy] = []
        self._owner: int | None = os.getpid()
        self._failures, self._rng = 0, np.random.default_rng(0)

    @property
    def is_open(self) -> bool:
        return self._owner == os.getpid()

    @contextmanager
    def serving(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)
            self.close()

    def close(self) -> None:
        if self.is_open:
            self._owner = None
            self._end_copies()

    def run(self, loop: Loop, arrays: Arrays) -> np.ndarray:
        record = self._records.setdefault(loop, _Record(len(self._records)))
        n, done, results = arrays[0].shape[-1], 0, [np.empty((loop.size, 0))]
        while done < n:
            rest, parts = _part(arrays, slice(done, None)), 1
            if record.seconds < _WORTH_A_FORK:  # in growing steps, so as to notice when it is
                rest = _part(rest, slice(1 + record.points))
            else:
                worth = (n - done) * record.seconds / record.points / _WORTH_A_MESSAGE
                parts = min(self._cores, n - done, int(worth))
            shared = self._shared(loop, rest, parts) if parts > 1 else None
            results.append(self._here(loop, rest) if shared is None else shared)
            done += results[-1].shape[-1]
        return np.concatenate(results, axis=-1)

    def _here(self, loop: Loop, arrays: Arrays) -> np.ndarray:
        began, record = time.perf_counter(), self._records[loop]
        results = loop.here(arrays, self._check)
        seconds = time.perf_counter() - began
        record.points, record.seconds = record.points + results.shape[-1], record.seconds + seconds
        record.longest = max(record.longest, seconds)
        return results

    def _shared(self, loop: Loop, arrays: Arrays, parts: int) -> np.ndarray | None:
        """None if the copies failed. An error that one met is then raised here in its turn."""
        if self._method != "fork" or not hasattr(os, "fork"):
            self._give_up(f"needs an executor where processes start by {self._method}")
            return None
        record, results = self._records[loop], np.empty((loop.size, arrays[0].shape[-1]))
        own, *others = (slice(first, None, parts) for first in range(parts))
        try:
            self._send(loop, [_part(arrays, share) for share in others])
        except (OSError, EOFError) as error:
            self._failed(error)
            return None
        results[:, own] = self._here(loop, _part(arrays, own))
        try:
            for copy, share in zip(self._copies, others, strict=False):
                results[:, share] = copy.reply(_GRACE + _PATIENCE * record.longest, self._check)
        except (OSError, EOFError) as error:
            self._failed(error)
            return None
        return results if self._passes(loop, arrays, results, parts) else None

    def _send(self, loop: Loop, shares: list[list[np.ndarray]]) -> None:
        number = self._records[loop].number
        if any(copy.n_loops <= number or copy.is_busy for copy in self._copies):
            self._end_copies()
        while len(self._copies) < len(shares):
            self._copies.append(_Copy(list(self._records)))
            self._copies[-1].reply(_GRACE, self._check)
        for copy, share in zip(self._copies, shares, strict=False):
            copy.is_busy = True
            copy.pipe.send((number, share))

    def _failed(self, error: Exception) -> None:
        self._check()
        self._end_copies()
        self._failures += 1
        if self._failures >= _TRIES:
            self._give_up(f"failed in a forked process ({error!r})")

    def _passes(self, loop: Loop, arrays: Arrays, results: np.ndarray, parts: int) -> bool:
        """Whether some points give the same again, now that no other process is at work."""
        record, n = self._records[loop], results.shape[-1]
        record.checks_due += n / parts / _POINTS_A_CHECK
        some = self._rng.permutation(n)[: int(record.checks_due)]
        record.checks_due -= len(some)
        again = loop.here(_part(arrays, some), self._check)
        if np.array_equal(again, results[:, some], equal_nan=True):
            record.was_shared = True
            return True
        self._give_up("gave two values for one point")
        if record.was_shared and not np.allclose(again, results[:, some], equal_nan=True):
            _arguments.warn([_UNREPEATABLE])
        return False

    def _give_up(self, reason: str) -> None:
        self._cores = 1
        self._end_copies()
        _log.info(f"An Op of the model {reason}, so it runs on one core.")

    def _end_copies(self) -> None:
        while self._copies:
            self._copies.pop().end()


_UNREPEATABLE = (
    "An Op of the model gave two values for one point while it ran in several processes. If they "
    "share something, such as a file that it writes, the result may be wrong. Pass cores=1."
)


class _Copy:
    """A forked process, which knows the `loops` so far by their numbers."""

    def __init__(self, loops: list[Loop]) -> None:
        self.n_loops, (self.pipe, theirs) = len(loops), multiprocessing.Pipe()
        self.is_busy = True  # and still so after an error here, when its reply is of no use
        with theirs, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a hang, which `reply` does not wait for
            self._pid = os.fork()
            if not self._pid:
                try:
                    _serve(loops, theirs)
                finally:
                    os._exit(0)

    def reply(self, seconds: float, check: Check) -> Any:
        deadline = time.monotonic() + seconds
        while not self.pipe.poll(_POLL_SECONDS):
            check()
            if time.monotonic() > deadline:
                raise TimeoutError("no reply")
        reply = self.pipe.recv()
        self.is_busy = False
        return reply

    def end(self) -> None:
        with self.pipe, suppress(ProcessLookupError, ChildProcessError):
            os.kill(self._pid, signal.SIGKILL)
            os.waitpid(self._pid, 0)


def _serve(loops: list[Loop], pipe: Any) -> None:
    """A copy's life, which ends with any error, and with the caller's at the latest."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the caller's to handle
    gc.freeze()  # and so is its garbage, which may delete files when it is collected
    # An Op that uses the caller's open file or connection must fail here, and not disturb it.
    unusable = os.open("/", os.O_RDONLY)
    for number in map(int, os.listdir("/dev/fd")):
        if number > 2 and number not in (unusable, pipe.fileno()):
            os.dup2(unusable, number, inheritable=False)
    text = open(2, "w", buffering=1, encoding="utf-8")  # noqa: SIM115
    with redirect_stdout(text), redirect_stderr(text):  # the caller's streams may be locked
        pipe.send(None)
        while True:
            number, arrays = pipe.recv()
            pipe.send(loops[number].here(arrays))


def _part(arrays: Arrays, points: slice | np.ndarray) -> list[np.ndarray]:
    return [x[..., points] for x in arrays]
