"""Strata: boxes of the unit cube, each filled with a fixed number of independent points."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import special

from pymc_is.points.plan import Block, inside

FEWEST_PER_STRATUM = 2  # for a variance
_LEAST_SHARE = 0.2  # of its proportional share, in case the pilot missed a stratum's spread


@dataclass(frozen=True)
class Cut:
    """`edges` from 0 to 1 along one coordinate of the cube, and what to call it.

    `values` are the inner edges on a variable's own scale, where they are known.
    """

    coordinate: int
    edges: np.ndarray
    label: str
    values: np.ndarray | None = None


@dataclass(frozen=True)
class Strata:
    """The cells that crossing `cuts` makes, numbered with the last cut running fastest.

    With `direction`, the only cut lies along that unit vector in the space of normal scores.
    `shares` are the strata's parts of the draws; by default their probabilities.
    """

    dim: int
    cuts: tuple[Cut, ...]
    direction: np.ndarray | None = None
    shares: np.ndarray | None = None
    method = "stratified"

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(cut.edges) - 1 for cut in self.cuts)

    @cached_property
    def probabilities(self) -> np.ndarray:
        return reduce(np.multiply.outer, [np.diff(cut.edges) for cut in self.cuts]).ravel()

    def record(self) -> dict[str, Any]:
        """What a result keeps of the strata, in plain types."""
        cuts = [
            {"label": cut.label, "levels": cut.edges.tolist()}
            | ({} if cut.values is None else {"edges": cut.values.tolist()})
            for cut in self.cuts
        ]
        direction = {} if self.direction is None else {"direction": self.direction.tolist()}
        return {"cuts": cuts, "probabilities": self.probabilities.tolist(), **direction}

    def n_groups(self, chains: int, draws: int) -> int:
        return math.prod(self.shape)

    def grain(self, chains: int, draws: int) -> int:
        return 1

    def counts(self, n: int) -> np.ndarray:
        """Whole numbers of draws that sum to `n`, as near to the shares as the minimum allows."""
        shares = self.probabilities if self.shares is None else self.shares
        fewest = max(FEWEST_PER_STRATUM, min(10, n // (4 * len(shares))))
        spare = np.maximum(shares * n - fewest, 0)
        spare = spare if spare.any() else shares
        reached = np.rint(np.cumsum(spare) / spare.sum() * (n - fewest * len(shares)))
        return fewest + np.diff(reached, prepend=0).astype(np.int64)

    def corrections(self, counts: np.ndarray) -> np.ndarray:
        """For each stratum, the factor on a weight: its probability over its part of the draws."""
        return self.probabilities * counts.sum() / counts

    def log_corrections(self, labels: np.ndarray) -> np.ndarray:
        """The log of that factor for each draw."""
        counts = np.bincount(labels.ravel(), minlength=len(self.probabilities))
        if counts.min() < FEWEST_PER_STRATUM:
            raise KeyboardInterrupt  # only an interrupted run can leave a stratum so empty
        return np.log(self.corrections(counts))[labels]

    def neyman(self, spreads: np.ndarray) -> "Strata":
        """Draws in proportion to probability times standard deviation."""
        best = self.probabilities * spreads
        if not 0 < best.sum() < np.inf:
            return self
        shares = np.maximum(best / best.sum(), _LEAST_SHARE * self.probabilities)
        return replace(self, shares=shares / shares.sum())

    def generate(self, block: Block, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        n = block.chains * block.draws
        # A stride near the golden section visits each slot once and deals the strata evenly.
        stride = round(0.6180339887 * n)
        while math.gcd(stride, n) != 1:
            stride += 1
        first = (block.chain * block.draws + block.start) * stride % n
        slots = (first + np.arange(block.size, dtype=np.int64) * stride) % n
        labels = np.searchsorted(np.cumsum(self.counts(n)), slots, side="right")
        u = rng.random((self.dim, block.size))
        for cut, cell in zip(self.cuts, np.unravel_index(labels, self.shape), strict=True):
            u[cut.coordinate] = cut.edges[cell] + u[cut.coordinate] * np.diff(cut.edges)[cell]
        if self.direction is not None:
            u = self._turned(inside(u), self.direction)
        return inside(u), labels.astype(np.int32)

    def _turned(self, u: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Reflect the normal scores so that the cut's axis goes to `direction`."""
        mirror = -direction
        mirror[self.cuts[0].coordinate] += 1.0
        if mirror @ mirror < 1e-20:
            return u
        scores = special.ndtri(u)
        return special.ndtr(scores - np.outer(mirror, mirror @ scores) * (2 / (mirror @ mirror)))
