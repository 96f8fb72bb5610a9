"""Laplace's method for latents at one value of the others, from differences of gradients.

Curvature is measured over one sd, which also serves at a kink.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from pymc_is._types import BatchFunction
from pymc_is.latents.newton import Step, newton

#: Of a move, in case it overshoots. For one point a call costs more than its size, so one has all.
_LENGTHS = np.array([1.0, 0.5, 0.2, 0.05, 0.01, 2e-3, 2e-4, 0.0])
#: The height outside the support, where a Gaussian still has a shape for its neighbours' sake.
LOWEST = np.finfo(float).min


@dataclass(frozen=True)
class Curvature:
    """`slope`, `bend` and `skew` have a row for every coordinate, latent or not."""

    factor: np.ndarray  # upper triangular, and times its transpose the latents' covariance
    update: np.ndarray  # what the last factor was multiplied by
    change: float  # the largest change of a log sd
    slope: np.ndarray
    bend: np.ndarray  # the slope's fall along each axis of the last factor
    skew: np.ndarray  # what the mean slope over the Gaussian adds to `slope`, to second order


@dataclass(frozen=True)
class Differences:
    """`reaches` are the distances in sds that are tried, until the density is concave over one."""

    logp: BatchFunction
    gradient: BatchFunction
    latents: np.ndarray
    reaches: tuple[float, ...] = (1.0,)

    def curvature(self, point: np.ndarray, factor: np.ndarray) -> Curvature | None:
        """At `point`, a column, along the axes of `factor`. None unless it is concave there."""
        d = len(factor)
        for reach in self.reaches:
            points = point.repeat(2 * d + 1, 1)
            moves = reach * np.concatenate([factor, -factor], axis=1)
            points[self.latents, 1:] = point[self.latents] + moves
            slopes = self.gradient(points)
            slope, up, down = slopes[:, 0], slopes[:, 1 : d + 1], slopes[:, d + 1 :]
            bend = (down - up) / (2 * reach)
            precision = factor.T @ bend[self.latents]
            upper, failed = lapack.dpotrf((precision + precision.T) / 2)
            if not failed and np.isfinite(upper).all():
                skew = ((up + down).sum(axis=1) / 2 - d * slope) / reach**2
                update, change = lapack.dtrtri(upper)[0], abs(np.log(upper.diagonal())).max()
                return Curvature(factor @ update, update, change, slope, bend, skew)
        return None

    def laplace(
        self,
        start: np.ndarray,
        factor: np.ndarray,
        most: int,
        is_last: Callable[[Curvature, np.ndarray], bool],
    ) -> tuple[np.ndarray, Curvature, float] | None:
        """The point at the mode, its curvature, and the log mass less a constant; None if that
        fails. `is_last` is given the heights along a move, from all of it down to none."""
        found = None

        def expand(x: np.ndarray, _: np.ndarray) -> Step:
            nonlocal factor, found
            if (local := self.curvature(x, factor)) is None:
                return Step(np.array([np.nan]), np.zeros_like(x), np.array([True]))
            factor, move = local.factor, np.zeros_like(x)
            move[self.latents, 0] = factor @ (factor.T @ local.slope[self.latents])
            heights = np.fmax(np.maximum(self.logp(x + move * _LENGTHS), LOWEST), -np.inf)
            if settled := is_last(local, heights):
                found = local, float(heights.max() + np.log(factor.diagonal()).sum())
            return Step(heights[-1:], move * _LENGTHS[heights.argmax()], np.array([settled]))

        mode = newton(expand, None, start[:, None], most)[0][:, 0]
        return None if found is None else (mode, *found)
