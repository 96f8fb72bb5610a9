"""Metropolis moves for whole-number coordinates, and the distribution that they start from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pymc_is.mcmc.metropolis import accepted

_WIDEST_TABLE = 64  # values; over more, warm-up's draws are too thin, and a logistic serves
_UNSEEN = 0.02  # the chance of a start outside the tables: small, but every value must have one


@dataclass(frozen=True, eq=False)
class DiscreteStart:
    """Independent whole numbers. Coordinate i is `lowest[i] + k` in proportion to `table[i, k]`,
    or with probability `spare[i]` a rounded logistic, which reaches every value."""

    lowest: np.ndarray
    table: np.ndarray
    spare: np.ndarray
    centre: np.ndarray
    width: np.ndarray

    @classmethod
    def fitted(cls, draws: np.ndarray) -> "DiscreteStart":
        lowest, spans = draws.min(axis=1), np.ptp(draws, axis=1) + 1
        narrow = spans <= _WIDEST_TABLE
        size = int(spans[narrow].max(initial=1))
        cells = (draws - lowest[:, None]).clip(max=size - 1).astype(np.intp)
        counts = np.array([np.bincount(row, minlength=size) for row in cells]).reshape(-1, size)
        spanned = np.arange(size) < spans[:, None]
        table = counts + 0.02 * draws.shape[-1] * spanned / spans[:, None]
        spare = np.where(narrow, _UNSEEN / max(len(draws), 1), 1.0)
        width = np.maximum(0.6 * draws.std(axis=1), 0.5)
        return cls(lowest, table / table.sum(axis=1, keepdims=True), spare, draws.mean(1), width)

    def part(self, rows: np.ndarray) -> "DiscreteStart":
        parts = (self.lowest, self.table, self.spare, self.centre, self.width)
        return DiscreteStart(*(array[rows] for array in parts))

    @cached_property
    def _reached(self) -> np.ndarray:
        return np.cumsum(self.table, axis=1)[:, :-1, None]

    def quantile(self, u: np.ndarray) -> np.ndarray:
        spare = self.spare[:, None]
        far = np.rint(self.centre[:, None] + self.width[:, None] * special.logit(u / spare))
        rest = (u - spare) / np.maximum(1 - spare, 1e-300)
        near = self.lowest[:, None] + (self._reached < rest[:, None]).sum(1)
        return np.where(u < spare, far, near)

    def log_terms(self, k: np.ndarray) -> np.ndarray:
        cells, size = k - self.lowest[:, None], self.table.shape[1]
        inside = (cells >= 0) & (cells < size)
        places = np.where(inside, cells, 0).astype(np.intp) + size * np.arange(len(k))[:, None]
        terms = self._log_table.take(places)
        if len(far := np.flatnonzero(~inside.all(axis=0))):
            terms[:, far] = self._log_terms(k[:, far])
        return terms

    @cached_property
    def _log_table(self) -> np.ndarray:
        return self._log_terms(self.lowest[:, None] + np.arange(self.table.shape[1]))

    def _log_terms(self, k: np.ndarray) -> np.ndarray:
        cells, spare = k - self.lowest[:, None], self.spare[:, None]
        inside = (cells >= 0) & (cells < self.table.shape[1])
        near = np.take_along_axis(self.table, np.where(inside, cells, 0).astype(np.intp), 1)
        half = 0.5 / self.width[:, None]
        t = np.abs(k - self.centre[:, None]) / self.width[:, None]
        far = special.log_expit(half - t) + special.log_expit(half + t)
        far += np.log(-np.expm1(-2 * half))
        with np.errstate(divide="ignore"):
            return np.logaddexp(np.log((1 - spare) * near * inside), np.log(spare) + far)


def update(
    k: np.ndarray,
    local: Callable[[np.ndarray], np.ndarray],
    now: np.ndarray,
    start: DiscreteStart,
    beta: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One step for each of some coordinates that are independent given the others.

    The density is the start's to the power 1 - beta times the target's to the power beta. `local`
    gives each coordinate's part of the target's log density, and `now` is its value at `k`.
    Returns the proposal, `local` there, and where it is accepted.
    """
    # A draw from the start jumps between modes, and a walk reaches what the start does not.
    walks = rng.random(k.shape) < np.maximum(0.5 * start.spare[:, None], 0.3 / len(k) ** 0.5)
    stride = np.ceil(rng.standard_exponential(k.shape) * 1.5 * start.width[:, None])
    walked = k + np.where(rng.random(k.shape) < 0.5, stride, -stride)
    proposed = np.where(walks, walked, start.quantile(rng.random(k.shape).clip(min=1e-300)))
    reached, own = local(proposed), start.log_terms(proposed) - start.log_terms(k)
    return proposed, reached, accepted(beta * (reached - now - own) + walks * own, rng)
