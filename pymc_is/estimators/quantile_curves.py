"""Quantiles and shortest intervals from a smoothed quantile function.

Even points integrate smooth functions far better than the step that defines a quantile, and the
shortest interval of a rough curve slides about. Against normal scores a quantile function is nearly
straight, so local polynomials smooth it with little bias. Their width is chosen from the draws' own
errors (Lepski, 1991), and is then narrowed once more, so that the bias is well below those errors.
"""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

#: Normal scores, so close that their steps add little noise, and out to a few draws from each end.
SCORES = np.linspace(-3.5, 3.5, 141)
#: The normal distribution function and density at those.
SHARES, _DENSITY = special.ndtr(SCORES), np.exp(-(SCORES**2) / 2) / np.sqrt(2 * np.pi)
FARTHEST = 2.4  # score that is smoothed: further out, the window would lack one side
#: The smoothers, from the widest: each one's width in scores, and its degree. Each has little
#: of the bias of the one before.
_SMOOTHERS = ((2.0, 3), (1.4, 4), (0.9, 5), (0.5, 5), (0.25, 4))
_CHANCE = 3.0  # errors by which two smoothers may differ
#: The scores at which smoothers are compared, the distance within which that counts, and the errors
#: allowed there, which are more as there are several.
_CHECKED, _NEARBY, _CHANCE_NEARBY = np.linspace(-2.6, 2.6, 27), 0.9, 3.6
_TRIED = 96  # starts of a shortest interval, between which a straight line serves


@dataclass(frozen=True)
class Smoothed:
    """Some estimates, and for each a vector whose length is its error."""

    values: np.ndarray
    deviations: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.square(self.deviations).sum(axis=-1))


@dataclass(frozen=True)
class Curve:
    """The quantiles at `SCORES`, less an `origin`. Its `deviations` are (score, group of draws)."""

    origin: float
    values: np.ndarray
    deviations: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, shares: np.ndarray) -> "Curve":
        """`shares` are the deviations of the weight that lies below each of the `values`."""
        origin = values[len(values) // 2]
        slopes = _slopes() @ (values - origin)
        return cls(origin, values - origin, shares * (-slopes / _DENSITY)[:, None])

    @cached_property
    def _strays(self) -> np.ndarray:
        """As (smoother, `_CHECKED`): where it misses the next but one by more than chance."""
        rows = _differences()
        gaps = Smoothed(rows @ self.values, rows @ self.deviations)
        return ~(np.abs(gaps.values) <= _CHANCE_NEARBY * gaps.errors)

    def _misfit(self, shares: ArrayLike) -> np.ndarray:
        """Whether each smoother strays near these. Its bias may be hidden just there."""
        near = np.abs(_CHECKED[:, None] - special.ndtri(shares)).min(axis=1) < _NEARBY
        return np.asarray(self._strays[:, near].any(axis=1))

    def at(self, q: float) -> Smoothed | None:
        """None if even the narrowest smoothers disagree, as at a kink or a gap."""
        rows = _at_share(q)
        found = _chosen(Smoothed(rows @ self.values, rows @ self.deviations), self._misfit([q]))
        return found and Smoothed(found.values + self.origin, found.deviations)

    def shortest(self, prob: float) -> Smoothed | None:
        """None also if it reaches to the last few draws, or its width has no single least value."""
        ends, slopes = _for_interval(prob)
        heights, rises = ends @ self.values, slopes @ self.values
        count, found = len(ends), []
        for level, start in enumerate((heights[:, 1] - heights[:, 0]).argmin(axis=1)):
            rise = rises[level]
            start -= int(rise[start] > 0)
            if not (0 <= start < _TRIED - 1 and rise[start] < 0 < rise[start + 1]):
                count = level
                break
            # The slope's own slope is taken over a wide span, as it is noisy too.
            low, high = max(start - _TRIED // 12, 0), min(start + _TRIED // 12 + 1, _TRIED - 1)
            share = rise[start] / (rise[start] - rise[start + 1])
            mix, own = np.array([1 - share, share]), slice(start, start + 2)
            bend = min((rise[high] - rise[low]) / (high - low), 2 * np.diff(rise[own])[0])
            if not bend > 0:
                break
            slide = np.outer(np.diff(heights[level, :, own]), mix @ slopes[level, own] / bend)
            found.append((heights[level, :, own] @ mix, (mix @ ends[level, :, own] - slide)))
        if len(found) < max(count, 3):
            return None
        values, rows = map(np.array, zip(*found, strict=True))
        misfit = self._misfit(np.interp(values[-1], self.values, SHARES))
        best = _chosen(Smoothed(values, rows @ self.deviations), misfit)
        return best and Smoothed(best.values + self.origin, best.deviations)


def _chosen(ladder: Smoothed, misfit: np.ndarray) -> Smoothed | None:
    """The one after the widest that, like all the narrower ones, fits and agrees with those."""
    values, deviations = ladder.values, ladder.deviations
    noise = np.square(deviations[:, None] - deviations).sum(axis=-1)
    apart = ~(np.square(values[:, None] - values) <= _CHANCE**2 * noise)
    apart = np.triu(apart.any(axis=-1), 1).any(axis=1) | misfit[: len(values)]
    level = 1 + int(np.flatnonzero(apart).max(initial=-1)) + 1
    return Smoothed(values[level], deviations[level]) if level < len(values) else None


def _fits(scores: np.ndarray, width: float, degree: int) -> np.ndarray:
    """Rows that give a local polynomial's value and slope, as (either, score, `SCORES`)."""
    offsets = SCORES - scores[:, None]
    roots = np.sqrt(_DENSITY) * np.exp(-np.square(offsets / width) / 4)
    basis = roots[..., None] * offsets[..., None] ** np.arange(degree + 1)
    return (np.linalg.pinv(basis)[:, :2] * roots[:, None]).swapaxes(0, 1)


@cache
def _slopes() -> np.ndarray:
    return _fits(SCORES, _SMOOTHERS[-1][0], 2)[1]


@cache
def _differences() -> np.ndarray:
    """The plain curve stands in past the narrowest smoother."""
    plain = np.isclose(_CHECKED[:, None], SCORES)
    rows = np.array([*(_fits(_CHECKED, *smoother)[0] for smoother in _SMOOTHERS), plain, plain])
    return rows[:-2] - rows[2:]


@lru_cache(256)
def _at_share(q: float) -> np.ndarray:
    return np.array([_fits(special.ndtri([q]), *smoother)[0] for smoother in _SMOOTHERS])


@lru_cache(8)
def _for_interval(prob: float) -> tuple[np.ndarray, np.ndarray]:
    """Rows for the ends of intervals of `prob`, as (smoother, end, start, `SCORES`), and for the
    slope of their width, as (smoother, start, `SCORES`)."""
    reach = special.logit(min(special.ndtr(-FARTHEST - 0.4) / (1 - prob), 0.25))
    starts = (1 - prob) * special.expit(np.linspace(reach, -reach, _TRIED))
    scores = special.ndtri([starts, starts + prob])
    rows = np.array([[_fits(x, *smoother) for x in scores] for smoother in _SMOOTHERS])
    slopes = rows[:, :, 1] * np.exp(scores**2 / 2)[..., None]
    return rows[:, :, 0], slopes[:, 1] - slopes[:, 0]
