"""Counts of what went wrong in moves."""

from dataclasses import dataclass

import numpy as np

from pymc_is.mcmc.path import TransitionInfo

#: Steps this much shorter than the tuned one are short, and cautious. Long ones diverge even on a
#: sound target, so only these show a region that cannot be entered.
_SHORT, _CAUTIOUS = 1.1, 4.0


@dataclass(frozen=True)
class TransitionCounts:
    """`undefined` counts the moves that met an undefined density."""

    moves: int = 0
    divergent: int = 0
    divergent_if_short: int = 0
    cautious: int = 0
    divergent_if_cautious: int = 0
    undefined: int = 0

    @classmethod
    def of(cls, info: TransitionInfo) -> "TransitionCounts":
        diverged, cautious = info.diverged, info.shorter >= _CAUTIOUS
        short = info.shorter >= _SHORT
        marks = (diverged, diverged & short, cautious, diverged & cautious, info.undefined)
        return cls(len(diverged), *(int(np.count_nonzero(x)) for x in marks))

    def __add__(self, other: "TransitionCounts") -> "TransitionCounts":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return TransitionCounts(*(a + b for a, b in pairs))
