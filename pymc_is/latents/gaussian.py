"""A Gaussian approximation of a model's latent variables, given all its other variables.

Writing the latents as that Gaussian's mode plus its scale times noise removes a hierarchy's
funnel, centred or not.
"""

import copy
import math
from collections.abc import Iterator
from itertools import compress
from typing import Self

import numpy as np

from pymc_is.engine import LANES, Accelerated, Node, gradient, linalg, nodes
from pymc_is.latents.newton import Step, newton
from pymc_is.latents.reparametrization import Reparametrization
from pymc_is.structure.dependence import fixed_parts, inputs_of
from pymc_is.structure.roles import Structure
from pymc_is.targets.density import Target

_NEWTON_STEPS = 40  # a cap for kinks: the change of variables is exact wherever they end
_ARRIVED = 1e-4  # a step's squared length in sds, below which the next would be lost in the noise
_SLOW_STEPS = 25  # on average; a smooth density needs under 10, and at a kink they never end
_POINTS = 40_000  # of a search and a default run; each takes a few Newton steps


class Latents(Reparametrization):
    """The latents fall into independent `blocks`: rows of indices, padded with their count."""

    def __init__(self, target: Target, mask: np.ndarray, blocks: np.ndarray) -> None:
        super().__init__(mask)
        self._space = space = target.space
        self._blocks, self.block_size = blocks, blocks.shape[1]
        self._is_latent = [bool(mask[v.span].any()) for v in space.variables.values()]
        names = list(compress(space.variables, self._is_latent))
        self.description = f"{', '.join(names)} by Laplace's method given the rest"
        # A variable may have both kinds of coordinates. Its input then carries both.
        self._carried = space.mask([space.variables[name] for name in names])
        latents = inputs_of(target, names)
        others = inputs_of(target, space.variables.keys() - names)
        slope = _gradient(target, target.total, mask)
        # One product with the Hessian gives a column of every block at once.
        directions = [np.isin(np.arange(self.size), column) for column in blocks.T]
        products = [nodes.linear(row[None].astype(float), slope) for row in directions]
        columns = [_gradient(target, nodes.reshape(p, ()), mask) for p in products]
        outputs = [target.total, slope, nodes.concat(columns)]
        fixed = fixed_parts(outputs, latents)
        self._fixed = Accelerated(others, fixed, _POINTS)
        self._value = Accelerated([*latents, *fixed], outputs[:1], 3 * _POINTS)
        self._derivatives = Accelerated([*latents, *fixed], outputs, 3 * _POINTS)
        self._shapes = [node.shape for node in latents]
        self._start = space.initial_point[self.mask]
        self.exact = Structure.of(target).are_gaussian(mask)
        each = self._derivatives.work + blocks.size * self.block_size**2 // 4
        self.work = self._fixed.work + each * (1 if self.exact else 6)

    def is_quick_at(self, others: np.ndarray) -> bool:
        with np.errstate(all="ignore"):
            return self._solve(others)[2] < _SLOW_STEPS

    def started_at(self, others: np.ndarray) -> Self:
        twin = copy.copy(self)
        twin._start = self._solve(others[:, None])[0][:, 0]
        return twin

    def to_flat(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z, gain = np.empty(points.shape), np.empty(points.shape[-1])
        z[~self.mask] = points[: self.n_others]
        for span, mode, factor in self._solutions(z[~self.mask], gain):
            noise = self._blocked(points[self.n_others :, span])[:, :, None]
            offset = linalg.solve_triangular(factor.swapaxes(1, 2), noise, lower=False)
            z[self.mask, span] = mode + self._unblocked(offset[:, :, 0])
        return z, gain

    def from_flat(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, gain = np.empty(z.shape), np.empty(z.shape[-1])
        points[: self.n_others] = z[~self.mask]
        for span, mode, factor in self._solutions(z[~self.mask], gain):
            noise = np.einsum("kijb,kib->kjb", factor, self._blocked(z[self.mask, span] - mode))
            points[self.n_others :, span] = self._unblocked(noise)
        return points, gain

    def _solutions(
        self, others: np.ndarray, gain: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        step = max(16, (1 << 17) // (self._blocks.size * self._blocks.shape[1]) // LANES * LANES)
        for start in range(0, others.shape[-1], step):
            span = slice(start, start + step)
            with np.errstate(all="ignore"):
                mode, factor, _ = self._solve(others[:, span])
                gain[span] = np.log(np.einsum("kiib->kib", factor)).sum(axis=(0, 1))
                yield span, mode, factor

    def _solve(self, others: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The modes, Cholesky factors of the blocks' precisions, and the mean number of steps."""
        n, (count, width), given = others.shape[-1], self._blocks.shape, self._given(others)

        def arguments(x: np.ndarray, points: np.ndarray) -> list[np.ndarray]:
            own = given if len(points) == n else [array.take(points, -1) for array in given]
            return self._arguments(x, own)

        def expand(x: np.ndarray, points: np.ndarray) -> Step:
            value, slope, columns = self._derivatives(*arguments(x, points))
            factor = self._factor(columns.reshape(width, self.size, -1))
            half = linalg.solve_triangular(factor, self._blocked(slope)[:, :, None])
            move = linalg.solve_triangular(factor.swapaxes(1, 2), half, lower=False)[:, :, 0]
            going = np.einsum("kimb,kimb->b", half, half) > (np.inf if self.exact else _ARRIVED)
            return Step(value, self._unblocked(move), ~going, factor)

        def height(x: np.ndarray, points: np.ndarray) -> np.ndarray:
            return self._value(*arguments(x, points))[0]

        start, factors = self._start[:, None].repeat(n, 1), np.empty((count, width, width, n))
        modes, steps = newton(expand, height, start, _NEWTON_STEPS, factors)
        return modes, factors, steps.sum() / n

    def _factor(self, columns: np.ndarray) -> np.ndarray:
        identity = np.eye(len(columns))[..., None]
        precision = -np.stack([self._blocked(column) for column in columns], axis=2)
        precision += identity * (self._blocks == self.size)[:, :, None, None]
        factor = np.sqrt(precision) if len(columns) == 1 else linalg.cholesky(precision)
        diagonal = np.einsum("kiib->kib", factor)
        failed = ~((diagonal > 0) & (diagonal < np.inf)).all(axis=1)
        if not failed.any():
            return factor
        rough = np.nan_to_num(np.sqrt(np.abs(precision)), nan=1.0).clip(1e-3, 1e150) * identity
        return np.where(failed[:, None, None], rough, factor)

    def _given(self, others: np.ndarray) -> list[np.ndarray]:
        z = np.zeros((len(self.mask), others.shape[-1]))
        z[~self.mask] = others
        pairs = zip(self._space.split(z), self._is_latent, strict=True)
        fixed = self._fixed(*(part for part, latent in pairs if not latent), n=z.shape[-1])
        return [z[self._carried], *fixed]

    def _arguments(self, x: np.ndarray, given: list[np.ndarray]) -> list[np.ndarray]:
        whole = given[0].copy()
        whole[self.mask[self._carried]] = x
        parts = np.split(whole, np.cumsum([math.prod(shape) for shape in self._shapes])[:-1])
        pairs = zip(parts, self._shapes, strict=True)
        return [*(part.reshape(*shape, -1) for part, shape in pairs), *given[1:]]

    def _blocked(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([x, np.zeros_like(x[:1])])[self._blocks]

    def _unblocked(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(-1, x.shape[-1])[np.argsort(self._blocks.ravel())[: self.size]]


def _gradient(target: Target, output: Node, mask: np.ndarray) -> Node:
    """The derivatives of `output` along the coordinates in `mask`."""
    variables = target.space.variables.values()
    used = [(x, mask[v.span]) for x, v in zip(target.terms.inputs, variables, strict=True)]
    inputs, masks = zip(*((x, own) for x, own in used if own.any()), strict=True)
    return nodes.take(nodes.concat(gradient(output, inputs)), np.flatnonzero(np.concatenate(masks)))
