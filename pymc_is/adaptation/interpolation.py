"""A latent field's Gaussians, solved on a grid of its scales and interpolated between.

A draw then costs a few matrix products, and no Newton step or factorization. Mixtures of triangular
factors are triangular, so the Jacobian is exact however rough the grid is.
"""

import math
from collections import deque
from itertools import product

import numpy as np
from scipy import ndimage, sparse
from scipy.linalg import solve_triangular

from pymc_is._types import BatchFunction
from pymc_is.adaptation.latent_field import Gaussian, LatentField, Summit
from pymc_is.estimators.resampling import systematic
from pymc_is.latents.reparametrization import Reparametrization

#: The first step from the summit, in sds and at most, and the steps' growth as the mass thins.
_FIRST, _LONGEST_FIRST, _GROWTH = 2.0, 1.0, 1.3
_FARTHEST = 25.0  # knot from the summit, short of where a logarithm's variable overflows
#: Falls of the log marginal: beyond the first a node's neighbours are not solved, and beyond the
#: second no mass is left to miss.
_NO_MASS, _NOTHING = 13.0, 30.0
_CLIFF = 9.0  # the least fall at a node beside which the grid may end, or Newton's method fail
#: An interval is halved, so many times at most, while the divergence at its middle exceeds this for
#: each scale: more scales have more nodes. Where the marginal is lower, more is allowed.
_HALVINGS, _DIVERGENCE = 4, 0.005
#: Points that show a thousandth of the mass, and the fall in log weight at which draws are lost.
_TRIED, _MISSED = 2048, 5.0
_CHUNK = 1 << 21  # elements of the matrices that are built at a time, to bound the memory

Index = tuple[int, ...]


class Unbounded(Exception):
    """The scales' mass reaches beyond any affordable grid, or to where no Gaussian was found."""


class Interpolated(Reparametrization):
    """The grid is filled outwards from the `summits`, of which the first is the highest, as far as
    there is mass. So it follows a ridge or a funnel's neck wherever that leads."""

    exact = False

    def __init__(
        self, field: LatentField, summits: list[Summit], most_nodes: int, names: str
    ) -> None:
        super().__init__(field.mask)
        self.description = f"{names} by Laplace's method on a grid of the rest"
        self.work = (self.n_others + 1) * (self.size**2 // 16 + 4 * self.size)
        self.summits = summits
        self.knots = [_joined_knots(field, summits, axis) for axis in range(self.n_others)]
        self._shape = tuple(map(len, self.knots))
        solved = _filled(field, [x.top for x in summits], self.knots, most_nodes)
        # Any other node takes the Gaussian of the nearest that was solved.
        numbers = np.full(self._shape, -1)
        numbers[tuple(np.transpose(list(solved)))] = range(len(solved))
        nearest = ndimage.distance_transform_edt(numbers < 0, None, False, True)
        self._numbers = numbers[tuple(nearest)].ravel()
        parts = zip(*(x.parts for x in solved.values()), strict=True)
        self._means, self._log_sds, self._axes = map(np.array, parts)
        #: Laplace's marginal of the scales at the nodes.
        self.log_masses = np.full(self._shape, -np.inf)
        self.log_masses[numbers >= 0] = [x.log_mass for _, x in sorted(solved.items())]
        self._heights = np.array([x.log_mass for x in solved.values()])
        # At zero noise, errors of the interpolated sds would show in the marginal at first order.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], self.size)
        self.probes = np.column_stack([signs, -signs])

    def lost_share(self, logp: BatchFunction) -> float:
        """Of the mass, where the Gaussians are narrower than their means' errors, as in a neck."""
        masses = np.exp(self.log_masses - self.log_masses.max())
        masses = (masses * math.prod(np.ix_(*map(np.gradient, self.knots)))).ravel()
        rng = np.random.default_rng(0)
        nodes = np.unravel_index(systematic(masses / masses.mean(), _TRIED, rng), self._shape)
        pairs = zip(nodes + rng.uniform(-0.5, 0.5, np.shape(nodes)), self.knots, strict=True)
        scales = np.array([np.interp(x, np.arange(len(knots)), knots) for x, knots in pairs])
        z, gain = self.to_flat(np.vstack([scales, np.zeros((self.size, _TRIED))]))
        gaps = self._weights(scales) @ self._heights - (logp(z) - gain)
        return float((gaps > np.nanmedian(gaps) + _MISSED).mean())

    def _weights(self, scales: np.ndarray) -> sparse.csr_array:
        """For each point, those of the nodes at the corners of its simplex (Kuhn's)."""
        pairs = zip(scales, self.knots, strict=True)
        places = [np.interp(np.nan_to_num(x), knots, np.arange(len(knots))) for x, knots in pairs]
        cell = np.minimum(np.array(places, int), np.array(self._shape)[:, None] - 2)
        within = places - cell
        order = np.argsort(-within, axis=0, kind="stable")
        edges = np.pad(np.take_along_axis(within, order, 0), ((1, 1), (0, 0)))
        edges[0] = 1.0
        strides = np.cumprod([1, *self._shape[:0:-1]])[::-1]
        nodes = np.cumsum(np.vstack([strides @ cell, strides[order]]), 0)
        count, n = nodes.shape
        rows = -np.diff(edges, axis=0).T.ravel(), self._numbers[nodes].T.ravel()
        weights = sparse.csr_array((*rows, count * np.arange(n + 1)), (n, len(self._means)))
        weights.sum_duplicates()
        return weights

    def to_flat(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z, weights = np.empty(points.shape), self._weights(points[: self.n_others])
        log_sds, latents, by_node = weights @ self._log_sds, weights @ self._means, weights.tocsc()
        with np.errstate(all="ignore"):
            noise = points[self.n_others :].T * np.exp(log_sds)
            for node in np.flatnonzero(np.diff(by_node.indptr)):
                own = slice(*by_node.indptr[node : node + 2])
                rows, shares = by_node.indices[own], by_node.data[own, None]
                latents[rows] += (noise[rows] * shares) @ self._axes[node].T
        z[~self.mask], z[self.mask] = points[: self.n_others], latents.T
        return z, -log_sds.sum(axis=1)

    def from_flat(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights, axes = self._weights(z[~self.mask]), self._axes.reshape(len(self._axes), -1)
        log_sds, noise = weights @ self._log_sds, z[self.mask].T - weights @ self._means
        step = max(_CHUNK // self.size**2, 1)
        for start in range(0, len(noise), step):
            factors = (weights[start : start + step] @ axes).reshape(-1, self.size, self.size)
            for row, factor in zip(noise[start:], factors, strict=False):
                row[:] = solve_triangular(factor, row, check_finite=False)
        return np.vstack([z[~self.mask], (noise * np.exp(-log_sds)).T]), -log_sds.sum(axis=1)


def _filled(
    field: LatentField, tops: list[Gaussian], knots: list[np.ndarray], most_nodes: int
) -> dict[Index, Gaussian]:
    """The nodes that have mass, and their neighbours, each solved from the one that led to it."""
    solved = {tuple(map(int, map(np.searchsorted, knots, x.scales))): x for x in tops}
    top, waiting = tops[0], deque(solved)
    while waiting:
        near = solved[index := waiting.popleft()]
        for axis, sign in product(range(len(knots)), (-1, 1)):
            other = (*index[:axis], index[axis] + sign, *index[axis + 1 :])
            if other not in solved and 0 <= other[axis] < len(knots[axis]):
                scales = np.array([x[i] for x, i in zip(knots, other, strict=True)])
                solved[other] = field.at(scales, near)
                if solved[other].log_mass > top.log_mass - _NO_MASS:
                    waiting.append(other)
            ends = other not in solved or solved[other].log_mass == -np.inf
            if len(solved) > most_nodes or (ends and near.log_mass > top.log_mass - _CLIFF):
                raise Unbounded
    return solved


def _joined_knots(field: LatentField, summits: list[Summit], axis: int) -> np.ndarray:
    """Each summit's own, where it is the nearest."""
    centres = np.array([[x.top.scales[axis]] for x in summits])
    each = zip((_knots(field, x, axis) for x in summits), centres, strict=True)
    return np.unique(np.hstack([x[abs(x - own) <= abs(x - centres).min(0)] for x, own in each]))


def _knots(field: LatentField, summit: Summit, axis: int) -> np.ndarray:
    """Along one scale: ever further apart, but closer where interpolation needs it."""
    top, move = summit.top, min(_FIRST * summit.sds[axis], _LONGEST_FIRST)
    knots, direction = [top.scales[axis]], np.arange(len(top.scales)) == axis
    for step in (-move, move):
        last, distance = top, 0.0
        while abs(distance) < _FARTHEST:
            distance, step = distance + step, step * _GROWTH
            if last.log_mass < top.log_mass - _NOTHING:
                knots.append(top.scales[axis] + distance)
                continue
            end = field.at(top.scales + distance * direction, last)
            knots += [x.scales[axis] for x in _halved(field, last, end, top.log_mass, _HALVINGS)]
            last = end
    return np.sort(knots)


def _halved(
    field: LatentField, first: Gaussian, last: Gaussian, peak: float, times: int
) -> list[Gaussian]:
    """The knots after `first`, up to `last`."""
    share = np.exp(min(max(first.log_mass, last.log_mass) - peak, 0.0) / 3)
    if not times or share < (allowed := _DIVERGENCE * len(first.scales)):
        return [last]
    middle = field.at((first.scales + last.scales) / 2, first)
    mean, log_sds, axes = ((a + b) / 2 for a, b in zip(first.parts, last.parts, strict=True))
    both = np.column_stack([axes * np.exp(log_sds), mean - middle.mean])
    white = solve_triangular(middle.factor, both, check_finite=False)
    divergence = (np.square(white).sum() - len(mean)) / 2 - np.log(np.diag(white)).sum()
    if not share * divergence > allowed:
        return [last]
    before = _halved(field, first, middle, peak, times - 1)
    return before + _halved(field, middle, last, peak, times - 1)
