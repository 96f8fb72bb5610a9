"""The work of one call: its evaluations of the density, and the stages that made them."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from pymc_is.runtime.fallbacks import OverBudget


@dataclass
class Entry:
    """Why a stage ran or was skipped. Its work includes that of the deeper entries after it."""

    stage: str
    depth: int
    why: str = ""
    ran: bool = True
    outcome: str = ""
    evaluations: int = 0
    seconds: float = 0.0


@dataclass
class Ledger:
    evaluations: int = 0
    entries: list[Entry] = field(default_factory=list)
    _depth: int = 0
    _limit: float = float("inf")
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def count(self, n: int) -> None:
        with self._lock:
            self.evaluations += n
        if self.evaluations > self._limit:
            raise OverBudget("its evaluations are spent")

    @contextmanager
    def entry(self, stage: str, why: str = "", budget: float = float("inf")) -> Iterator[Entry]:
        """Record a block's work, and end it with `OverBudget` past `budget` evaluations."""
        self.entries.append(entry := Entry(stage, self._depth, why))
        before, limit, began = self.evaluations, self._limit, time.perf_counter()
        self._depth, self._limit = entry.depth + 1, min(limit, before + budget)
        try:
            yield entry
        finally:
            self._depth, self._limit = entry.depth, limit
            entry.evaluations = self.evaluations - before
            entry.seconds = round(time.perf_counter() - began, 4)
