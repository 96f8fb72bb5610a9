"""A Gaussian approximation of a model's latent variables, given all its other variables.

Writing the latents as that Gaussian's mode plus its scale times noise is a change of variables,
exact whatever the approximation is worth. It removes a hierarchy's funnel, centred or not.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from pytensor.graph.traversal import ancestors
from scipy.sparse.csgraph import connected_components

from pymc_is.engine import linalg, nodes
from pymc_is.engine.gradient import NoGradient, gradient
from pymc_is.engine.program import Program
from pymc_is.target.density import Target
from pymc_is.target.space import FreeVariable

_MOST_OTHERS = 40
_MOST_LATENTS = 4000
_LARGEST_BLOCK = 128
_MOST_WORK = 2_000_000
_NEWTON_STEPS = 40


class Latents:
    """The latents fall into independent `blocks`: rows of their indices, padded with their count.

    A point of the chart holds the other coordinates first, and then the latents' noise.
    """

    def __init__(self, target: Target, variables: list[FreeVariable], blocks: np.ndarray) -> None:
        self._space = space = target.space
        self.names = [variable.name for variable in variables]
        self.mask, self._blocks = space.mask(variables), blocks
        self.size = int(self.mask.sum())
        self.block_size = blocks.shape[1]
        self.n_others = space.dim - self.size
        self._is_latent = [name in self.names for name in space.variables]
        pairs = list(zip(target.terms.inputs, self._is_latent, strict=True))
        latents = [node for node, latent in pairs if latent]
        slope = nodes.concat(gradient(target.total, latents))
        # One product with the Hessian gives a column of every block at once.
        directions = [np.isin(np.arange(self.size), column) for column in blocks.T]
        products = [nodes.linear(row[None].astype(float), slope) for row in directions]
        columns = [nodes.concat(gradient(nodes.reshape(p, ()), latents)) for p in products]
        outputs = [target.total, slope, nodes.concat(columns)]
        varying = nodes.dependents(outputs, latents)
        uses = [arg for node in nodes.in_order(outputs) if node in varying for arg in node.args]
        fixed = [n for n in dict.fromkeys(uses + outputs) if n not in varying and not n.constant]
        self._fixed = Program([node for node, latent in pairs if not latent], fixed)
        self._value = Program([*latents, *fixed], outputs[:1])
        self._derivatives = Program([*latents, *fixed], outputs)
        self._shapes = [node.shape for node in latents]
        self._start = space.initial_point[self.mask]

    @cached_property
    def exact(self) -> bool:
        """Whether the latents are exactly Gaussian, so that one Newton step finds their mode."""
        rng = np.random.default_rng(0)
        others = self._space.initial_point[~self.mask, None] + rng.normal(0, 0.3, (self.n_others, 1))
        x = self._start[:, None] + rng.standard_normal((self.size, 3))
        curvature = self._derivatives(*self._split(x), *self._given(others.repeat(3, 1)))[2]
        return bool(np.allclose(curvature, curvature[:, :1], rtol=1e-9, atol=0))

    @property
    def work(self) -> int:
        each = self._derivatives.work + self._blocks.size * self._blocks.shape[1] ** 2 // 4
        return self._fixed.work + each * (1 if self.exact else 6)

    def started_at(self, others: np.ndarray) -> "Latents":
        """A copy whose search begins at the mode for these typical values of the others."""
        twin = object.__new__(Latents)
        twin.__dict__.update(self.__dict__)
        twin._start = self._solve(others[:, None])[0][:, 0]
        return twin

    def to_flat(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points of the flat space, and what a density on the chart gains there, as a logarithm."""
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
        step = max(16, (1 << 17) // (self._blocks.size * self._blocks.shape[1]))
        for start in range(0, others.shape[-1], step):
            span = slice(start, start + step)
            with np.errstate(all="ignore"):
                mode, factor = self._solve(others[:, span])
                gain[span] = np.log(np.einsum("kiib->kib", factor)).sum(axis=(0, 1))
                yield span, mode, factor

    def _solve(self, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The modes, and Cholesky factors of the blocks' precisions.

        Each point stops on its own, so its result does not depend on its neighbours in the batch.
        """
        n, (count, width) = others.shape[-1], self._blocks.shape
        given, active = self._given(others), np.arange(n)
        modes, factors = self._start[:, None].repeat(n, 1), np.empty((count, width, width, n))
        for _ in range(_NEWTON_STEPS):
            x = modes[:, active]
            value, slope, columns = self._derivatives(*self._split(x), *given)
            factor = self._factor(columns.reshape(width, self.size, -1))
            half = linalg.solve_triangular(factor, self._blocked(slope)[:, :, None])
            step = linalg.solve_triangular(factor.swapaxes(1, 2), half, lower=False)[:, :, 0]
            step = np.nan_to_num(self._unblocked(step), posinf=0, neginf=0)
            if self.exact:
                return x + step, factor
            going = np.einsum("kimb,kimb->b", half, half) > 1e-4
            going &= self._shorten(x, step, value, given, np.flatnonzero(going))
            modes[:, active], factors[..., active] = x + step, factor
            if not going.any():
                break
            active, given = active[going], [array[..., going] for array in given]
        return modes, factors

    def _shorten(
        self, x: np.ndarray, step: np.ndarray, value: np.ndarray, given: list, tried: np.ndarray
    ) -> np.ndarray:
        """Cut back the steps that go downhill. False where none goes up."""
        for _ in range(12):
            if not len(tried):
                break
            moved = self._split(x[:, tried] + step[:, tried])
            (reached,) = self._value(*moved, *(array[..., tried] for array in given))
            tried = tried[~(reached >= value[tried])]
            step[:, tried] *= 0.3
        return ~np.isin(np.arange(len(value)), tried)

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
        return self._fixed(*(part for part, latent in pairs if not latent))

    def _split(self, x: np.ndarray) -> list[np.ndarray]:
        parts = np.split(x, np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes])[:-1])
        return [p.reshape(*shape, -1) for p, shape in zip(parts, self._shapes, strict=True)]

    def _blocked(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([x, np.zeros_like(x[:1])])[self._blocks]

    def _unblocked(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(-1, x.shape[-1])[np.argsort(self._blocks.ravel())[: self.size]]


def latents_of(target: Target) -> Latents | None:
    """The model's latent structure, if it has one that is affordable."""
    return target.keep(Latents, lambda: _find(target))


def _find(target: Target) -> Latents | None:
    space = target.space
    rvs = {variable.rv for variable in space.variables.values()}
    candidates = [
        v
        for v in space.variables.values()
        if len(v.coordinates) > 1
        and not v.discrete
        and (
            v.transform is None
            or "ZeroSum" in type(v.transform).__name__
            or not rvs.isdisjoint(ancestors(v.rv.owner.inputs))
        )
    ]
    candidates.sort(key=lambda variable: len(variable.coordinates))
    best: tuple[list[FreeVariable], np.ndarray] | None = None
    # A short vector, such as the fixed effects, ties all blocks together: try without it.
    while candidates and (best is None or best[1].shape[1] > 12):
        chosen = [v for v in space.variables.values() if any(v is c for c in candidates)]
        size = int(space.mask(chosen).sum())
        candidates = candidates[1:]
        if space.dim - size > _MOST_OTHERS or size > _MOST_LATENTS:
            continue
        try:
            blocks = _blocks(target, chosen)
        except NoGradient:
            continue
        if best is None or 2 * blocks.shape[1] < best[1].shape[1]:
            best = chosen, blocks
    if best is None or best[1].shape[1] > min(_LARGEST_BLOCK, max(_MOST_WORK // target.work, 4)):
        return None
    try:
        return Latents(target, *best)
    except NoGradient:
        return None


def _blocks(target: Target, variables: list[FreeVariable]) -> np.ndarray:
    """Group the latents that the Hessian links, at one arbitrary point."""
    space, inputs = target.space, target.terms.inputs
    mask = space.mask(variables)
    latents = [x for x, v in zip(inputs, space.variables.values(), strict=True) if mask[v.span][:1].any()]
    slope = Program(inputs, [nodes.concat(gradient(target.total, latents))])
    size = int(mask.sum())
    point = space.initial_point + np.random.default_rng(0).normal(0, 0.2, space.dim) * ~space.discrete
    z = point[:, None].repeat(size + 1, 1)
    z[np.flatnonzero(mask), np.arange(size)] += 0.01
    (slopes,) = slope(*space.split(z))
    change = np.abs(slopes[:, :-1] - slopes[:, -1:])
    scale = np.sqrt(np.diag(change))
    _, labels = connected_components(change > 1e-7 * np.outer(scale, scale), directed=False)
    counts = np.bincount(labels)
    blocks = np.full((len(counts), counts.max()), size)
    blocks[np.arange(counts.max()) < counts[:, None]] = np.argsort(labels, kind="stable")
    return blocks
