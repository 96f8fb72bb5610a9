"""Optional stages. A rewrite, the compiler or a way of fitting may fail, at the cost of time only.

Each is followed by a plainer route to the same answer::

    with optional("simplifying"):
        return simplified(graph)
    return graph

With `PYMC_IS_STRICT=1`, as in the tests, an error in such a stage is raised.
"""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import TracebackType

_log = logging.getLogger("pymc_is")
_FINAL = "_pymc_is_final"
_taken: ContextVar[list[str] | None] = ContextVar("fallbacks", default=None)


class OverBudget(Exception):
    """A stage would take more work than it can save. That is no fault, even in strict mode."""


class optional:
    """A block whose error is recorded under the name `stage`, and then dropped."""

    def __init__(self, stage: str) -> None:
        self._stage = stage

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: BaseException | None, __: TracebackType | None) -> bool:
        if not isinstance(error, Exception) or isinstance(error, InterruptedError):
            return False
        if getattr(error, _FINAL, False):
            return False
        if os.environ.get("PYMC_IS_STRICT") == "1" and not isinstance(error, OverBudget):
            return False
        _log.debug("%s failed", self._stage, exc_info=error)
        cause = str(error).partition("\n")[0][:100]
        record(f"{self._stage} ({type(error).__name__}: {cause})")
        return True


@contextmanager
def final() -> Iterator[None]:
    """An error from this block is the user's to see, so no `optional` around it drops it."""
    try:
        yield
    except Exception as error:
        vars(error)[_FINAL] = True
        raise


@contextmanager
def recording(taken: list[str]) -> Iterator[None]:
    """Add the fallbacks of this block to `taken`."""
    token = _taken.set(taken)
    try:
        yield
    finally:
        _taken.reset(token)


def record(fallback: str) -> None:
    if (taken := _taken.get()) is not None and fallback not in taken:
        taken.append(fallback)
