"""Coordinates in which a hierarchy has no funnel (Papaspiliopoulos, Roberts and Sköld, 2007).

A transform writes some coordinates, the children, as their conditional mean plus their conditional
sd times noise. Both are splines in one other coordinate, the scale, or in two. The change of
variables is exact whatever the splines are worth.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from pymc_is.mcmc.mass_matrix import MassMatrix

#: Two wide scales can cancel a `TwoScales`'s precision. This share of theirs keeps it positive.
LEAST_PRECISION = 0.05
#: Takes a gradient at the image of a map to one at its argument, the log Jacobian's included.
PullBack = Callable[[np.ndarray], np.ndarray]
#: Takes the gradients along the log sds and the means, and adds their effect to a third.
Spread = Callable[[np.ndarray, np.ndarray, np.ndarray], None]


class _Rescaling(ABC):
    """The children are `axes @ y`, where y = mean + exp(log sd) * noise.

    `axes` is None where the children are independent.
    """

    children: np.ndarray
    axes: np.ndarray | None

    @abstractmethod
    def moments(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray, Spread]:
        """The log sds and the means, which do not depend on the children."""

    def forward(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray, PullBack]:
        """The image, and the log Jacobian."""
        log_sd, mean, spread = self.moments(w)
        sd, image = np.exp(log_sd), w.copy()
        offset = sd * w[self.children]
        image[self.children] = mean + offset if self.axes is None else self.axes @ (mean + offset)

        def pull_back(gradient: np.ndarray) -> np.ndarray:
            own = gradient[self.children]
            own = own if self.axes is None else self.axes.T @ own
            spread(own * offset + 1, own, gradient)
            gradient[self.children] = own * sd
            return gradient

        return image, log_sd.sum(axis=0) + self.log_volume, pull_back

    def backward(self, image: np.ndarray) -> np.ndarray:
        log_sd, mean, _ = self.moments(image)
        y, w = image[self.children], image.copy()
        y = y if self.axes is None else self._inverse @ y
        w[self.children] = (y - mean) * np.exp(-log_sd)
        return w

    @cached_property
    def _inverse(self) -> np.ndarray:
        assert self.axes is not None
        return np.linalg.inv(self.axes)

    @cached_property
    def log_volume(self) -> float:
        return 0.0 if self.axes is None else float(np.linalg.slogdet(self.axes)[1])


@dataclass(frozen=True, eq=False)
class NonCentring(_Rescaling):
    """`tables` has the axes (quantity, direction, knot). The quantities are the log sd, the mean,
    and for each of `couplings` a factor on its product with the other coordinates, which adds to
    the mean.
    """

    scale: int
    children: np.ndarray
    axes: np.ndarray | None
    knots: np.ndarray
    tables: np.ndarray
    couplings: np.ndarray  # (coupling, direction, coordinate), zero for the scale and children
    centre: np.ndarray

    @cached_property
    def cubics(self) -> np.ndarray:
        """Each knot's share as (power, knot, interval). A local spline: ripples from the mouth
        of a funnel would be wider than its neck."""
        unit = np.eye(len(self.knots))
        spline = CubicHermiteSpline(self.knots, unit, np.gradient(unit, self.knots, axis=0))
        return np.ascontiguousarray(spline.c.swapaxes(1, 2))

    def moments(self, w: np.ndarray, held: bool = False) -> tuple[np.ndarray, np.ndarray, Spread]:
        """If the scale is `held`, it counts as being at its centre."""
        knots, h = self.knots, self.centre[self.scale, None] if held else w[self.scale]
        inside = np.minimum(np.maximum(h, knots[0]), knots[-1])
        interval = np.searchsorted(knots[1:-1], inside)
        t, beyond = inside - knots[interval], h - inside
        a, b, c, d = self.cubics.take(interval, axis=2)
        a *= t
        log_sd, mean, *factors = self.tables @ (((a + b) * t + c) * t + d)
        rates = (3 * a + 2 * b) * t + c  # each knot's share in the slopes
        if beyond.any():  # the log sd goes on in a straight line, and the rest stay put
            log_sd += self.tables[0] @ (rates * beyond)
        products = self.couplings @ (w - self.centre[:, None]) if factors else []
        for factor, product in zip(factors, products, strict=True):
            mean = mean + factor * product

        def spread(by_log_sd: np.ndarray, by_mean: np.ndarray, gradient: np.ndarray) -> None:
            by_knot = self.tables[1].T @ by_mean
            for k, product in enumerate(products):
                by_knot += self.tables[2 + k].T @ (by_mean * product)
                gradient += self.couplings[k].T @ (factors[k] * by_mean)
            if not held:
                by_knot = by_knot * (beyond == 0) + self.tables[0].T @ by_log_sd
                gradient[self.scale] += (by_knot * rates).sum(axis=0)

        return log_sd, mean, spread


@dataclass(frozen=True, eq=False)
class TwoScales(_Rescaling):
    """Two scales of the same children, such as a signal's and a noise's.

    Each transform holds with the other's scale at its centre. Their changes in precision add, and
    so do those in precision times mean, which is exact for Gaussian terms. One transform on top of
    the other would leave the second one's neck in place.
    """

    first: NonCentring
    second: NonCentring

    def __post_init__(self) -> None:
        vars(self).update(children=self.first.children, axes=self.first.axes)

    def moments(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray, Spread]:
        parts = (self.first.moments(w), self.second.moments(w), self.first.moments(w, held=True))
        (log_sd, mean, _), ratios = parts[2], [np.exp(2 * (parts[2][0] - x[0])) for x in parts[:2]]
        added = ratios[0] + ratios[1] - 1
        least = LEAST_PRECISION * ratios[0] * ratios[1] / sum(ratios)
        total, sound = np.maximum(added, least), added > least
        gaps = [part[1] - mean for part in parts[:2]]
        shift = (ratios[0] * gaps[0] + ratios[1] * gaps[1]) / total

        def spread(by_log_sd: np.ndarray, by_mean: np.ndarray, gradient: np.ndarray) -> None:
            by_total, rest = -0.5 * by_log_sd - by_mean * shift, by_mean
            for part, ratio, gap in zip(parts, ratios, gaps, strict=False):
                share = ratio / total
                rate = np.where(sound, share, 1 - ratio / sum(ratios))  # of log total by log ratio
                part[2](-2 * (by_total * rate + by_mean * gap * share), by_mean * share, gradient)
                rest = rest - by_mean * share
            parts[2][2](by_log_sd, rest, gradient)

        return log_sd - 0.5 * np.log(total), mean + shift, spread


@dataclass(frozen=True, eq=False)
class MarginalTransform:
    """Maps one coordinate from the evenly spaced `scores` to `values`, in straight pieces.

    A scale often has a long tail towards zero. As a normal score, that tail is a step or two away.
    """

    scale: int
    scores: np.ndarray
    values: np.ndarray

    @cached_property
    def pieces(self) -> np.ndarray:
        """Each piece's start and slope, and the slope of the log slope, as if it were smooth."""
        slopes = np.diff(self.values) / np.diff(self.scores)
        bends = np.gradient(np.log(slopes), self.scores[:-1])
        bends[[0, -1]] = 0.0
        return np.array([self.scores[:-1], self.values[:-1], slopes, bends])

    def forward(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray, PullBack]:
        piece = np.searchsorted(self.scores[1:-1], w[self.scale])
        score, value, slope, bend = self.pieces.take(piece, axis=1)
        image = w.copy()
        image[self.scale] = value + slope * (w[self.scale] - score)

        def pull_back(gradient: np.ndarray) -> np.ndarray:
            gradient[self.scale] = gradient[self.scale] * slope + bend
            return gradient

        return image, np.log(slope), pull_back

    def backward(self, image: np.ndarray) -> np.ndarray:
        piece = np.searchsorted(self.values[1:-1], image[self.scale])
        score, value, slope, _ = self.pieces.take(piece, axis=1)
        w = image.copy()
        w[self.scale] = score + (image[self.scale] - value) / slope
        return w


Transforms = tuple[NonCentring | TwoScales | MarginalTransform, ...]


def through(transforms: Transforms, w: np.ndarray) -> tuple[np.ndarray, np.ndarray, PullBack]:
    """Each one's `forward`, the last one first. The pull-back overwrites its argument."""
    log_jacobian, steps = np.zeros(w.shape[-1]), []
    for transform in reversed(transforms):
        w, gain, step = transform.forward(w)
        log_jacobian += gain
        steps.append(step)

    def pull_back(gradient: np.ndarray) -> np.ndarray:
        for step in reversed(steps):
            gradient = step(gradient)
        return gradient

    return w, log_jacobian, pull_back


def back_through(transforms: Transforms, z: np.ndarray) -> np.ndarray:
    for transform in transforms:
        z = transform.backward(z)
    return z


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """From normal noise, through a mass matrix and then transforms, to continuous coordinates."""

    mass_matrix: MassMatrix
    transforms: Transforms = ()

    def forward(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, PullBack]:
        z, log_jacobian, pull_back = through(self.transforms, self.mass_matrix.colour(x))
        log_jacobian = log_jacobian + self.mass_matrix.log_volume
        return z, log_jacobian, lambda gradient: self.mass_matrix.pull_back(pull_back(gradient))

    def backward(self, z: np.ndarray) -> np.ndarray:
        return self.mass_matrix.whiten(back_through(self.transforms, z))
