"""Make each transformed coordinate nearly normal, from its profile through a mode.

The logarithm of a scale that may be near zero has a shoulder and then a long straight tail. Pilots
seldom reach that, and a flow's shapes cannot follow it.
"""

import math

import numpy as np
from scipy import integrate, interpolate, special

from pymc_is.adaptation.objective import Objective
from pymc_is.latents.reparametrization import Reparametrization
from pymc_is.proposals.flow import Flow

_KNOTS = 2 * np.sinh(np.linspace(-4, 4, 29))  # in sds: close near the mode, and out to 55
_SCORES = np.linspace(-4.5, 4.5, 601)  # beyond, the map goes on in a straight line
#: Along a profile the other coordinates follow their regression, or do so only up to about this
#: many sds: once a scale is nearly zero, nothing more depends on it. The higher density counts.
_SATURATION = 2.0
_NEGLIGIBLE = 40.0  # a fall in log density; the floor keeps -inf out of the spline
_ENDED = 14.0  # a fall in log density, beyond which a dear profile is not followed
_LONGEST = 15.0  # on a logarithmic scale, short of where the variable overflows


class Profiles(Reparametrization):
    """`rows` are mapped from normal scores to their `values`, in straight pieces."""

    exact, description = False, "profiled"

    def __init__(self, dim: int, rows: np.ndarray, values: np.ndarray) -> None:
        super().__init__(np.zeros(dim, bool))
        self._rows, self._values, self.work = rows, values, 10 * len(rows)
        self._slopes = np.diff(values) / np.diff(_SCORES)

    def to_flat(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z, gain = points.copy(), np.zeros(points.shape[-1])
        for row, values, slopes in zip(self._rows, self._values, self._slopes, strict=True):
            piece = np.searchsorted(_SCORES[1:-1], points[row])
            z[row] = values[piece] + slopes[piece] * (points[row] - _SCORES[piece])
            gain -= np.log(slopes[piece])
        return z, gain

    def from_flat(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, gain = z.copy(), np.zeros(z.shape[-1])
        for row, values, slopes in zip(self._rows, self._values, self._slopes, strict=True):
            piece = np.searchsorted(values[1:-1], z[row])
            points[row] = _SCORES[piece] + (z[row] - values[piece]) / slopes[piece]
            gain -= np.log(slopes[piece])
        return points, gain


def profiled(objective: Objective, gaussian: Flow) -> tuple[Profiles, Flow]:
    """The map for Laplace's `gaussian`, and one with the same correlations after it."""
    centre, rows = gaussian.centre, np.flatnonzero(objective.logs)
    covariance = gaussian.factor @ gaussian.factor.T
    sds = np.sqrt(np.diag(covariance))
    follows = np.array([_KNOTS, _SATURATION * np.tanh(_KNOTS / _SATURATION)])
    moves = (covariance[:, rows] / sds[rows])[:, :, None, None] * follows
    moves[rows, np.arange(len(rows))] = sds[rows, None, None] * _KNOTS
    points = centre[:, None] + moves.reshape(len(centre), -1)
    logs = objective.logp(points).reshape(moves.shape[1:]).max(axis=1)
    logs[sds[rows, None] * np.abs(_KNOTS) > np.maximum(_LONGEST, 6 * sds[rows, None])] = -np.inf
    values = centre[rows, None] + sds[rows, None] * np.array([_quantiles(x) for x in logs])
    scales = np.where(objective.logs, sds, 1.0)[:, None]
    start = Flow.gaussian(np.where(objective.logs, 0.0, centre), gaussian.factor / scales)
    return Profiles(len(centre), rows, values), start


def profiled_outwards(objective: Objective, gaussian: Flow) -> tuple[Profiles, Flow]:
    """As `profiled`, for a dear objective whose centre may be off: every coordinate gets a profile,
    at fewer knots, and each side ends where the mass does."""
    centre, d, knots = gaussian.centre, objective.dim, _KNOTS[::2]
    covariance = gaussian.factor @ gaussian.factor.T
    sds, middle = np.sqrt(np.diag(covariance)), len(knots) // 2
    logs = np.full((d, len(knots)), -np.inf)
    logs[:, middle] = objective.logp(centre[:, None])
    rows, sides = np.repeat(np.arange(d), 2), np.tile([-1, 1], d)
    for step in range(1, middle + 1):
        going = logs[rows, middle + sides * (step - 1)] > logs[rows].max(axis=1) - _ENDED
        going &= ~objective.logs[rows] | (sds[rows] * knots[middle + step] < 2 * _LONGEST)
        rows, sides = rows[going], sides[going]
        if not len(rows):
            break
        own = knots[middle + sides * step]
        follows = np.array([own, np.tanh(own)] if d > 1 else [own])
        moves = (covariance[:, rows] / sds[rows])[:, None] * follows
        moves[rows, :, np.arange(len(rows))] = (sds[rows] * own)[:, None]
        found = objective.logp(centre[:, None] + moves.reshape(d, -1))
        logs[rows, middle + sides * step] = found.reshape(follows.shape).max(axis=0)
    values = centre[:, None] + sds[:, None] * np.array([_quantiles(x, knots) for x in logs])
    start = Flow.gaussian(np.zeros(d), gaussian.factor / sds[:, None])
    return Profiles(d, np.arange(d), values), start


def tabulated(knots: list[np.ndarray], logs: np.ndarray) -> tuple[Profiles, Flow]:
    """As `profiled`, for a density that has the logarithms `logs` on a grid."""
    axes, widths = np.arange(len(knots)), [np.gradient(x) for x in knots]
    masses = np.exp(logs - logs.max()) * math.prod(np.ix_(*widths))
    with np.errstate(divide="ignore"):
        marginals = [np.log(masses.sum(tuple(np.delete(axes, i))) / widths[i]) for i in axes]
    values = np.array([_quantiles(*pair) for pair in zip(marginals, knots, strict=True)])
    profiles, held = Profiles(len(knots), axes, values), np.nonzero(masses)
    scores = profiles.from_flat(np.array([x[i] for x, i in zip(knots, held, strict=True)]))[0]
    spread = np.atleast_2d(np.cov(scores, aweights=masses[held], ddof=0)) + 1e-3 * np.eye(len(axes))
    factor = np.linalg.cholesky(spread) / np.sqrt(np.diag(spread))[:, None]
    return profiles, Flow.gaussian(np.zeros(len(axes)), factor)


def _quantiles(logs: np.ndarray, knots: np.ndarray = _KNOTS) -> np.ndarray:
    """At `_SCORES`, of the density with these logarithms at `knots`."""
    grid = np.interp(np.linspace(0, len(logs) - 1, 100 * len(logs)), range(len(logs)), knots)
    heights = np.maximum(logs - logs.max(), -_NEGLIGIBLE)
    curve = interpolate.Akima1DInterpolator(knots, heights, method="makima")
    below = integrate.cumulative_trapezoid(np.exp(curve(grid)), grid, initial=0)
    return np.interp(_SCORES, special.ndtri(below / below[-1]).clip(-9, 9), grid)
