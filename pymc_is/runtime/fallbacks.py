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
    """A block whose error is dropped, and noted under the name `stage`.

    The note goes to `taken`, or else to the list that is being recorded when this is made.
    """

    def __init__(self, stage: str, taken: list[str] | None = None) -> None:
        self._stage, self._taken = stage, recorded() if taken is None else taken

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
        if (note := f"{self._stage} ({type(error).__name__}: {cause})") not in self._taken:
            self._taken.append(note)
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


def recorded() -> list[str]:
    """The list that is being recorded, or else one that nobody reads."""
    return [] if (taken := _taken.get()) is None else taken
