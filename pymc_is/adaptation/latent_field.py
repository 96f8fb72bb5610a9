"""A latent field: many coordinates that are nearly Gaussian given a few scales, as in INLA (Rue,
Martino and Chopin, 2009). Their Gaussian at given scales, and the search along the scales."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pymc_is._types import BatchFunction
from pymc_is.adaptation.laplace import NEGLIGIBLE, Mode
from pymc_is.adaptation.objective import Pilot
from pymc_is.latents.reparametrization import log_normal

_NEWTON_STEPS = 40  # from a neighbour's Gaussian a few do; the first start is far rougher
_LENGTHS = 0.3 ** np.arange(8)  # of a Newton step, tried in one batch in case it overshoots
_ARRIVED = 0.05  # a step's mean square in sds, below which another would hardly move the weights
_QUADRATIC = 1e-6  # the skew below which one Newton step is exact
#: Shares of the way along a line: even ones, and more near the mode in case the end is very far.
_ALONG = np.concatenate([[0.0], 2.0 ** np.arange(-14, -4), np.arange(1, 17) / 16])
_ROUNDING = 1e-8  # of a log density's size: a smaller rise in slope is no sign of convexity
#: Whole Hessians that are tested, at ends whose fall in log density leaves them their digits.
_HESSIANS, _SOUND = 6, 1e8
_FIRST_SD = 1e-3  # small, so that the first differences are local whatever the latents' units
_LONGEST_SHIFT = 1.0  # root mean square, in sds: beyond, the expansion that gives it fails
#: The first step along a scale, the longest, and the most. It is a logarithm, so units drop out.
_FIRST_STEP, _LONGEST_STEP, _MOST_STEPS = 1.0, 2.0, 60
_NEAR = 6.0  # sds of a summit, within which a search would only end there
_RESOLVED = 1.5  # the second difference of the log marginal, once a step is about one sd


@dataclass(frozen=True)
class Gaussian:
    """The latents at the given `scales`. `factor` is upper triangular, and times its transpose is
    the covariance. `log_mass` is Laplace's marginal of the scales, less a constant."""

    scales: np.ndarray
    mode: np.ndarray
    mean: np.ndarray
    factor: np.ndarray
    log_mass: float

    @cached_property
    def parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean, the log sds of the axes, and the axes. A funnel is linear in all three."""
        sds = np.diag(self.factor)
        return self.mean, np.log(sds), self.factor / sds


@dataclass(frozen=True)
class Summit:
    """Of the scales' marginal, with about their sds there."""

    top: Gaussian
    sds: np.ndarray


@dataclass(frozen=True)
class LatentField:
    logp: BatchFunction
    gradient: BatchFunction
    mask: np.ndarray

    def points(self, scales: np.ndarray, latents: np.ndarray) -> np.ndarray:
        z = np.empty((len(self.mask), latents.shape[-1]))
        z[self.mask], z[~self.mask] = latents, scales[:, None]
        return z

    def rough(self, point: np.ndarray) -> Gaussian:
        """A start for `at`."""
        latents = point[self.mask]
        factor = _FIRST_SD * np.eye(len(latents))
        return Gaussian(point[~self.mask], latents, latents, factor, -np.inf)

    def at(self, scales: np.ndarray, near: Gaussian) -> Gaussian:
        """By Newton's method from `near`, whose shape it keeps if that fails."""
        mode, factor = near.mode, near.factor
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                if (local := self._differences(scales, mode, factor)) is None:
                    break
                factor, slope, skew, change = local
                step = factor.T @ slope
                trials = mode[:, None] + np.outer(factor @ step, _LENGTHS)
                heights = np.nan_to_num(self.logp(self.points(scales, trials)), nan=-np.inf)
                mode, shift = trials[:, heights.argmax()], factor.T @ skew
                size = float(np.sqrt(np.mean(shift**2)))
                settled = np.mean(step**2) < _ARRIVED and change < 1
                if settled or (size < _QUADRATIC and change < 3 and heights.argmax() == 0):
                    mean = mode + factor @ shift / max(size / _LONGEST_SHIFT, 1)
                    log_mass = heights.max() + np.log(np.diag(factor)).sum()
                    return Gaussian(scales, mode, mean, factor, float(log_mass))
        return Gaussian(scales, near.mode, near.mean, near.factor, -np.inf)

    def _differences(
        self, scales: np.ndarray, centre: np.ndarray, factor: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, float] | None:
        """From gradients one sd out along each axis: the new factor, the gradient, what skewness
        adds to its mean, and the largest change of a log sd. None unless it is concave there."""
        d = len(centre)
        for reach in (1.0, 1e-3):
            moves = np.hstack([np.zeros((d, 1)), reach * factor, -reach * factor])
            slopes = self.gradient(self.points(scales, centre[:, None] + moves))[self.mask]
            up, down = slopes[:, 1 : d + 1], slopes[:, d + 1 :]
            bend = factor.T @ (down - up) / (4 * reach)
            upper, failed = lapack.dpotrf(bend + bend.T)
            if not failed and np.isfinite(upper).all():
                skew = ((up + down).sum(axis=1) / 2 - d * slopes[:, 0]) / reach**2
                change = float(np.abs(np.log(np.diag(upper))).max())
                return factor @ lapack.dtrtri(upper)[0], slopes[:, 0], skew, change
        return None

    def is_concave(self, top: Gaussian, ends: np.ndarray) -> bool:
        """Along the line from the mode to each of `ends`, and in every direction at a few of them.
        A density that is concave everywhere has one mode."""
        lines = top.mode[:, None, None] + (ends - top.mode[:, None])[:, :, None] * _ALONG
        with np.errstate(all="ignore"):
            logs = self.logp(self.points(top.scales, lines.reshape(len(ends), -1)))
            logs = logs.reshape(lines.shape[1:])
            slopes = np.diff(logs) / np.diff(_ALONG)
            rounding = _ROUNDING * (1 + np.abs(logs[:, 2:])) / np.diff(_ALONG)[:-1]
            if (np.diff(slopes) > rounding).any():
                return False
            near = ends[:, logs[:, -1] > logs[:, 0] - _SOUND].T[:_HESSIANS]
            return all(self._differences(top.scales, x, top.factor) for x in near)

    def efficiency(self, gaussian: Gaussian, n: int) -> float:
        """Of `n` draws of the latents alone."""
        noise = np.random.default_rng(0).standard_normal((len(gaussian.mean), n))
        z = self.points(gaussian.scales, gaussian.mean[:, None] + gaussian.factor @ noise)
        return Pilot(z, log_normal(noise), np.fmax(self.logp(z), -np.inf)).efficiency

    def summit(self, start: Gaussian, known: Sequence[Summit] = ()) -> Summit:
        """By a pattern search, which ends early where it comes near one that is `known`."""
        top, steps = start, np.full(len(start.scales), _FIRST_STEP)
        for _ in range(_MOST_STEPS):
            for other in known:
                near = np.minimum(_NEAR * other.sds, _FIRST_STEP)
                if (np.abs(top.scales - other.top.scales) < near).all():
                    return other
            before = top, steps.copy()
            for axis, move in enumerate(np.diag(steps)):
                sides = [self.at(top.scales + sign * move, top) for sign in (1, -1)]
                best = max(sides, key=lambda side: side.log_mass)
                if best.log_mass > top.log_mass:
                    top, steps[axis] = best, min(1.5 * steps[axis], _LONGEST_STEP)
                elif (bend := 2 * top.log_mass - sum(x.log_mass for x in sides)) > _RESOLVED:
                    steps[axis] /= np.clip(np.sqrt(bend), 1.5, 4)
            if top is before[0] and np.array_equal(steps, before[1]):
                break
        return Summit(top, steps)

    def summits(self, first: Summit, starts: np.ndarray) -> list[Summit]:
        """With those that these values of the scales lead to, if they have mass beyond a valley.
        The highest comes first."""
        found = [first]
        for scales in starts.T:
            new = self.summit(self.at(scales, first.top), found)
            least = max(x.top.log_mass for x in found) - NEGLIGIBLE
            if new.top.log_mass > least and all(self._are_apart(x.top, new.top) for x in found):
                found.append(new)
        found.sort(key=lambda x: -x.top.log_mass)
        return [x for x in found if x.top.log_mass > found[0].top.log_mass - NEGLIGIBLE]

    def _are_apart(self, top: Gaussian, other: Gaussian) -> bool:
        if other is top or other.log_mass > top.log_mass + 1:
            return other is not top
        way = np.linspace(top.scales, other.scales, 5)[1:-1]
        return min(self.at(between, top).log_mass for between in way) < other.log_mass - _ARRIVED

    def mode_at(self, summit: Summit) -> Mode:
        """In the whole space, with the mass of the scales' marginal there."""
        top, factor = summit.top, np.zeros((len(self.mask), len(self.mask)))
        factor[np.ix_(self.mask, self.mask)] = top.factor
        factor[~self.mask, ~self.mask] = summit.sds
        height = top.log_mass - np.log(np.diag(top.factor)).sum()
        return Mode(self.points(top.scales, top.mode[:, None])[:, 0], factor, height, True, 1)
