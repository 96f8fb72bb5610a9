"""Coordinates in which a hierarchy has no funnel (Papaspiliopoulos, Roberts and Sköld, 2007).

A layer writes some coordinates, the children, as their conditional mean plus their conditional
sd times noise. Both are splines in one other coordinate, the scale. The change of variables is
exact whatever the splines are worth.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from pymc_is.moves.metric import Metric

#: Takes a gradient at the image of a map to one at its argument, the log Jacobian's included.
PullBack = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Layer:
    """The children are `axes @ y`, where y = mean + exp(log sd) * noise.

    `tables` has the axes (quantity, direction, knot). The quantities are the log sd, the mean,
    and for each of `couplings` a factor on its product with the other coordinates, which adds to
    the mean. `axes` is None where the children are independent.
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

    def _at(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The tables' values, each knot's share in their slopes, and the couplings' products."""
        knots, h = self.knots, w[self.scale]
        inside = np.minimum(np.maximum(h, knots[0]), knots[-1])
        interval = np.searchsorted(knots[1:-1], inside)
        t, beyond = inside - knots[interval], h - inside
        a, b, c, d = self.cubics.take(interval, axis=2)
        a *= t
        values, rates = self.tables @ (((a + b) * t + c) * t + d), (3 * a + 2 * b) * t + c
        if beyond.any():  # the log sd goes on in a straight line, and the rest stay put
            values[0] += self.tables[0] @ (rates * beyond)
        products = (
            self.couplings @ (w - self.centre[:, None]) if len(self.couplings) else values[2:]
        )
        return values, np.array([rates, rates * (beyond == 0)]), products

    def forward(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray, PullBack]:
        """The image, and the log Jacobian."""
        values, rates, products = self._at(w)
        log_jacobian = values[0].sum(axis=0) + self.log_volume
        sd, y = np.exp(values[0], out=values[0]), values[1]
        offset = sd * w[self.children]
        y += offset
        for factor, product in zip(values[2:], products, strict=True):
            y += factor * product
        image = w.copy()
        image[self.children] = y if self.axes is None else self.axes @ y

        def pull_back(gradient: np.ndarray) -> np.ndarray:
            own = gradient[self.children]
            own = own if self.axes is None else self.axes.T @ own
            by_sd, by_mean = self.tables[0].T @ (own * offset + 1), self.tables[1].T @ own
            for k, product in enumerate(products):
                by_mean += self.tables[2 + k].T @ (own * product)
                gradient += self.couplings[k].T @ (values[2 + k] * own)
            gradient[self.scale] += (by_sd * rates[0] + by_mean * rates[1]).sum(axis=0)
            gradient[self.children] = own * sd
            return gradient

        return image, log_jacobian, pull_back

    def backward(self, image: np.ndarray) -> np.ndarray:
        values, _, products = self._at(image)
        y = image[self.children]
        y = y if self.axes is None else np.linalg.solve(self.axes, y)
        w = image.copy()
        w[self.children] = (y - values[1] - (values[2:] * products).sum(0)) * np.exp(-values[0])
        return w

    @cached_property
    def log_volume(self) -> float:
        return 0.0 if self.axes is None else float(np.linalg.slogdet(self.axes)[1])


@dataclass(frozen=True, eq=False)
class Warp:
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


Layers = tuple[Layer | Warp, ...]


def through(layers: Layers, w: np.ndarray) -> tuple[np.ndarray, np.ndarray, PullBack]:
    """`Layer.forward` for several, the last one first. The pull-back overwrites its argument."""
    log_jacobian, steps = np.zeros(w.shape[-1]), []
    for layer in reversed(layers):
        w, gain, step = layer.forward(w)
        log_jacobian += gain
        steps.append(step)

    def pull_back(gradient: np.ndarray) -> np.ndarray:
        for step in reversed(steps):
            gradient = step(gradient)
        return gradient

    return w, log_jacobian, pull_back


def back_through(layers: Layers, z: np.ndarray) -> np.ndarray:
    for layer in layers:
        z = layer.backward(z)
    return z


@dataclass(frozen=True, eq=False)
class Frame:
    """From standard normal noise, through a metric and then layers, to continuous coordinates."""

    metric: Metric
    layers: Layers = ()

    def forward(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, PullBack]:
        z, log_jacobian, pull_back = through(self.layers, self.metric.colour(x))
        return (
            z,
            log_jacobian + self.metric.log_volume,
            lambda gradient: self.metric.pull_back(pull_back(gradient)),
        )

    def backward(self, z: np.ndarray) -> np.ndarray:
        return self.metric.whiten(back_through(self.layers, z))
