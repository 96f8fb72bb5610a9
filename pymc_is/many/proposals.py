"""A Student-t for each data set, and its fit by moment matching, for all the sets at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_is.points.sobol import sobol_points
from pymc_is.proposals.base import log_sum

#: Tails that bound the weights of any log scale, at a loss of about a tenth on a Gaussian. The
#: number is even, so that the chi-square is a sum of half as many exponentials.
_DF = 6
_PILOT, _MOST_ROUNDS = 128, 14  # points a round; each round narrows a wide start about threefold
#: The rounds end at an efficiency above the first figure, or two in a row above the second.
_GOOD, _FAIR = 0.8, 0.5
_CAREFUL = 1024, 1.0  # the points and the first efficiency, for a set's second try: it is refitted
#: For a normal e, e + a √(1 + e²) has about this skewness and this mean, for each unit of a.
_SKEWNESS, _MEAN_ROOT = 1.9, 1.35
_MOST_SKEW, _FARTHEST = 0.6, 4.0  # so that neither tail is thin; and the sds that one draw counts
_NARROWER = 0.93  # a t's scale over the sd that it stands for: its heavy tails make up the rest
_TEMPERED = 0.125  # the least efficiency of the weights that a refit uses
_POWERS = 0.5 ** np.arange(24)  # of the weights, tried in turn until they are that even
_UNSEEN_WEIGHT = 30.0  # times the mean, at a point that was met: the fit is then far too thin there

#: The log density at some points, each of the set with that number.
Density = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class StudentTs:
    """`centres` are (set, coordinate), and `factors` are roots of the scale matrices. Along each of
    their columns the two tails are 1 + `skews` and 1 - `skews` times as wide."""

    centres: np.ndarray
    factors: np.ndarray
    skews: np.ndarray

    @classmethod
    def of(cls, centres: np.ndarray, factors: np.ndarray) -> "StudentTs":
        return cls(centres, factors, np.zeros(centres.shape))

    def __getitem__(self, sets: np.ndarray) -> "StudentTs":
        return StudentTs(self.centres[sets], self.factors[sets], self.skews[sets])

    def __setitem__(self, sets: np.ndarray, other: "StudentTs") -> None:
        self.centres[sets], self.factors[sets] = other.centres, other.factors
        self.skews[sets] = other.skews

    def draw(self, size: int, replicates: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Points as (set, coordinate, draw), in mirrored Sobol replicates; and their density."""
        (count, d), half = self.centres.shape, _DF // 2
        u = sobol_points(half + d, size, count * replicates, half, rng).reshape(half + d, count, -1)
        white = special.ndtri(u[half:]) * np.sqrt(-half / np.log(u[:half]).sum(axis=0))
        white = white.swapaxes(0, 1)
        skewed = white + self.skews[..., None] * np.sqrt(1 + white**2)
        return self.centres[..., None] + self.factors @ skewed, self._density(white)

    def logpdf(self, z: np.ndarray) -> np.ndarray:
        y, a = np.linalg.inv(self.factors) @ (z - self.centres[..., None]), self.skews[..., None]
        return self._density((y - a * np.sqrt(y**2 + 1 - a**2)) / (1 - a**2))

    def _density(self, white: np.ndarray) -> np.ndarray:
        d, volumes, squares = white.shape[1], np.linalg.slogdet(self.factors)[1], white**2
        constant = special.gammaln((_DF + d) / 2) - special.gammaln(_DF / 2)
        constant -= d / 2 * np.log(_DF * np.pi) + volumes[:, None]
        slopes = (1 + self.skews[..., None] * white / np.sqrt(1 + squares)).prod(axis=1)
        return constant - (_DF + d) / 2 * np.log1p(squares.sum(axis=1) / _DF) - np.log(slopes)


def flat(z: np.ndarray, sets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points by set, as (coordinate, point); and each one's set."""
    return z.swapaxes(0, 1).reshape(z.shape[1], -1), sets.repeat(z.shape[-1])


def efficiency(log_weights: np.ndarray) -> np.ndarray:
    """Along the last axis."""
    logs = np.moveaxis(log_weights, -1, 0)
    return np.nan_to_num(np.exp(2 * log_sum(logs) - log_sum(2 * logs)) / len(logs))


def matched(
    density: Density, start: StudentTs, sets: np.ndarray, rng: np.random.Generator, careful: bool
) -> tuple[StudentTs, np.ndarray]:
    """The fits, and whether each serves: it is efficient, and covers every point that was met."""
    fits, serves = start[np.arange(len(sets))], np.zeros(len(sets), bool)
    active, masses, met = np.arange(len(sets)), np.zeros(len(sets)), []
    before, (size, good) = np.zeros(len(sets)), _CAREFUL if careful else (_PILOT, _GOOD)
    for _ in range(_MOST_ROUNDS):
        z, logq = fits[active].draw(size, 1, rng)
        logp = np.fmax(density(*flat(z, sets[active])), -np.inf).reshape(logq.shape)
        met.append((active, z, logp))
        now, masses[active] = efficiency(logs := logp - logq), log_sum(logs.T) - np.log(size)
        serves[active] = (now > good) | (np.minimum(now, before[active]) > _FAIR)
        going, before[active] = ~serves[active] & (now > 0), now
        if not len(active := active[going]):
            break
        fits[active] = _refitted(fits[active], z[going], logs[going])
    for own, z, logp in met:
        serves[own] &= (logp - fits[own].logpdf(z)).max(axis=1) < masses[own] + np.log(
            _UNSEEN_WEIGHT
        )
    return fits, serves


def _refitted(old: StudentTs, z: np.ndarray, logs: np.ndarray) -> StudentTs:
    """To the draws' moments, as far as those are worth more than the old ones."""
    even = efficiency(_POWERS[:, None, None] * logs) >= _TEMPERED
    even[-1] = True
    w = special.softmax(_POWERS[even.argmax(axis=0), None] * logs, axis=1)
    centres, ess = (z @ w[..., None])[..., 0], 1 / np.square(w).sum(axis=1)
    spread = (z - centres[..., None]) * np.sqrt(w)[:, None]
    kept = (1 / (1 + 4 * ess / z.shape[1] ** 2))[:, None, None]
    scales = (1 - kept) * spread @ spread.mT + kept * old.factors @ old.factors.mT
    sds = np.sqrt(np.einsum("sii->si", scales))[..., None]
    sizes, axes = np.linalg.eigh(np.nan_to_num(scales / sds / sds.mT))
    # The symmetric root keeps each axis near its own coordinate, which is what is skewed.
    factors = sds * (axes * np.sqrt(sizes.clip(min=1e-14))[:, None]) @ axes.mT
    white = np.linalg.solve(factors, z - centres[..., None])
    skewness = (white.clip(-_FARTHEST, _FARTHEST) ** 3 @ w[..., None])[..., 0]
    skews = ((1 - kept[..., 0]) * skewness / _SKEWNESS).clip(-_MOST_SKEW, _MOST_SKEW)
    centres -= (factors @ skews[..., None])[..., 0] * _MEAN_ROOT
    return StudentTs(centres, factors * _NARROWER, skews)
