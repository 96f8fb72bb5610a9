"""A latent field: many coordinates that are nearly Gaussian given a few scales, as in INLA (Rue,
Martino and Chopin, 2009). Their Gaussian at given scales, and the search along the scales."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_is._types import BatchFunction
from pymc_is.adaptation.laplace import NEGLIGIBLE, Mode
from pymc_is.adaptation.objective import Pilot
from pymc_is.latents.differences import Curvature, Differences
from pymc_is.latents.reparametrization import log_normal

_NEWTON_STEPS = 40  # from a neighbour's Gaussian a few do; the first start is far rougher
_REACHES = (1.0, 1e-3)  # in sds: the second serves where the last Gaussian is far too wide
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
        start = self.points(scales, near.mode[:, None])[:, 0]
        with np.errstate(all="ignore"):
            found = self._differences.laplace(start, near.factor, _NEWTON_STEPS, self._is_last)
            if found is None:
                return Gaussian(scales, near.mode, near.mean, near.factor, -np.inf)
            point, local, log_mass = found
            mode, shift = point[self.mask], local.factor.T @ local.skew[self.mask]
            mean = mode + local.factor @ shift / max(_size(shift) / _LONGEST_SHIFT, 1)
        return Gaussian(scales, mode, mean, local.factor, log_mass)

    @cached_property
    def _differences(self) -> Differences:
        return Differences(self.logp, self.gradient, self.mask, _REACHES)

    def _is_last(self, local: Curvature, heights: np.ndarray) -> bool:
        if _size(local.factor.T @ local.slope[self.mask]) ** 2 < _ARRIVED and local.change < 1:
            return True
        quadratic = _size(local.factor.T @ local.skew[self.mask]) < _QUADRATIC
        return quadratic and local.change < 3 and heights[0] == heights.max()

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
            points = self.points(top.scales, near.T).T[..., None]
            return all(self._differences.curvature(x, top.factor) for x in points)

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


def _size(x: np.ndarray) -> float:
    """The root mean square."""
    return float(x @ x / len(x)) ** 0.5
