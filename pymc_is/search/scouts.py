"""Far points that are weighed along with a target's draws, and show when a factor on the density
gives mass to a place where no draw is."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_is.search.task import Task

_SCOUTS, _ORIGINS = 384, 8  # a few percent of a run's draws, since every fold weighs them again
_MOST_FOLLOWED = 100  # coordinates; beyond, their regressions on each other are mostly noise
#: Up to so many coordinates, some scouts are whole prior draws. With more, the only ones that stand
#: high are in a funnel's neck, where height is no sign of mass.
_MOST_SCATTERED = 3
#: Halfway to a mere tail, the log density is at most this far below the mean of the ends'.
_SAG = 2.0
#: In the bulk's sds. Halving them crosses a basin, and ends within a like mode's width of its top.
_STRIDES = (16, -16, 8, -8, 4, -4, 2, -2, 1, -1)
_SELDOM = 30.0  # a place where fewer draws are expected may have none
_LIFT = 2.0  # in log mass: a place that gains less matters no more than it did to the fit


@dataclass(frozen=True)
class Scouts:
    """`z` has some typical points, then the scouts, then a point halfway to each.

    A scout is a typical point with the coordinate of its `rows` moved, or all of them if that is
    -1. Its place is about exp(`log_width`) times as wide as the bulk.
    """

    z: np.ndarray
    logp: np.ndarray
    rows: np.ndarray
    log_width: np.ndarray
    is_jump: np.ndarray

    @classmethod
    def sent(cls, task: Task, typical: np.ndarray) -> "Scouts":
        """To prior draws, and to the next values of discrete coordinates."""
        rng, discrete, each = task.rng, task.target.space.discrete, np.arange(_SCOUTS)
        origins, prior = typical[:, each % _ORIGINS], task.scattered(_SCOUTS)
        rows = np.resize(rng.permutation(len(typical)), _SCOUTS)
        jumps, kind = discrete[rows], rng.integers(4, size=_SCOUTS)
        steps = np.where(jumps & (kind < 2), 2 * kind - 1, (prior - origins)[rows, each])
        moves, sd = np.zeros_like(origins), typical.std(axis=1) + 1e-100
        with np.errstate(all="ignore"):
            if len(typical) <= _MOST_FOLLOWED:
                slopes = np.atleast_2d(np.cov(typical, bias=True)) / sd**2 * ~discrete[:, None]
                moves = np.where(~jumps & (kind == 1), slopes[:, rows] * steps, 0.0)
            moves[rows, each] = steps
            whole = ~jumps & (kind == 0) & ((~discrete).sum() <= _MOST_SCATTERED)
            moves[:, whole] = ((prior - origins) * ~discrete[:, None])[:, whole]
            halfway = origins + moves * np.where(discrete, 0.0, 0.5)[:, None]
            z = np.hstack([typical[:, :_ORIGINS], origins + moves, halfway])
            log_width = np.log(np.maximum(np.abs(steps) / sd[rows], 1.0)) * ~jumps
        z = np.where(np.isfinite(z), z, typical[:, :1])
        scouts = cls(z, task.logp(z), np.where(whole, -1, rows), log_width, jumps)
        scouts._climb(task, moves * sd[rows] / np.maximum(np.abs(steps), sd[rows]) * ~jumps)
        return scouts

    def _climb(self, task: Task, strides: np.ndarray) -> None:
        """Those beyond a valley go uphill along their own line, as few land on a narrow summit."""
        origin, far, halfway = _parts(self.logp)
        crossed = np.flatnonzero(halfway < np.minimum(origin, far) - _SAG)
        for length in _STRIDES if len(crossed) else ():
            trial = self.z[:, _ORIGINS + crossed] + length * strides[:, crossed]
            higher = (logp := task.logp(trial)) > self.logp[_ORIGINS + crossed]
            moved = _ORIGINS + crossed[higher]
            self.z[:, moved], self.logp[moved] = trial[:, higher], logp[higher]

    def lifted(self, log_factor: np.ndarray, ess: float, error: float) -> np.ndarray:
        """Which are in a place that `ess` draws may lack, and to which the factor gives a share of
        the mass above `error`. `log_factor` is at `z`, and over its mean under the target."""
        lift = log_factor[_ORIGINS : _ORIGINS + _SCOUTS]
        with np.errstate(invalid="ignore"):
            found = (lift > _LIFT) & (self._fall + self.log_width + lift > np.log(error + 1e-300))
            if (found := found & (self._fall < np.log(_SELDOM / ess))).any():
                origin, far, halfway = _parts(self.logp + log_factor)
                found &= self.is_jump | (halfway < (origin + far) / 2 - _SAG)
        return found

    @cached_property
    def _fall(self) -> np.ndarray:
        origin, far, _ = _parts(self.logp)
        return far - origin

    def beyond_valleys(self, error: float) -> np.ndarray:
        """The scouts that have crossed one, to a place whose share may be above `error`."""
        origin, far, halfway = _parts(self.logp)
        with np.errstate(invalid="ignore"):
            high = self._fall + self.log_width > np.log(error + 1e-300)
            return _parts(self.z)[1][:, high & (halfway < np.minimum(origin, far) - _SAG)]


def _parts(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each scout: at its origin, at itself, and halfway."""
    far, halfway = np.split(x[..., _ORIGINS:], 2, axis=-1)
    return x[..., np.arange(_SCOUTS) % _ORIGINS], far, halfway
