"""Find coordinates that are nearly Gaussian given the others, and how they fall into blocks."""

import numpy as np
from pytensor.graph.traversal import ancestors
from scipy.sparse.csgraph import connected_components

from pymc_is.engine import NoGradient, Program
from pymc_is.latents.gaussian import Latents, latent_gradient
from pymc_is.targets.density import Target

_MOST_OTHERS = 8
_MOST_LATENTS = 4000
_SMALL_BLOCK = 12
_LARGEST_BLOCK = 128
_MOST_WORK = 50_000


def vector_latents(target: Target) -> Latents | None:
    """From the graph: vectors that are unconstrained, or whose prior has free parameters."""

    def find() -> Latents | None:
        space = target.space
        rvs = {variable.rv for variable in space.variables.values()}
        variables = space.variables.values()
        nested = {v.name for v in variables if not rvs.isdisjoint(ancestors(v.rv.owner.inputs))}
        vectors = [
            v
            for v in variables
            if len(v.coordinates) > 1
            and not v.discrete
            and (v.transform is None or "ZeroSum" in type(v.transform).__name__ or v.name in nested)
        ]
        vectors.sort(key=lambda v: (v.name in nested, len(v.coordinates)))
        masks = [space.mask(vectors[i:]) for i in range(len(vectors))]
        # A short vector, such as the fixed effects, ties all blocks together: try without it.
        # Leaving out a nested one would leave its funnel, so that is the last resort.
        whole = 1 + sum(v.name not in nested for v in vectors)
        return _cheapest(target, masks[:whole]) or _cheapest(target, masks[whole:])

    return target.keep(vector_latents, find)


def gaussian_latents(target: Target) -> Latents | None:
    """From the density: coordinates along which it is exactly Gaussian, in whichever variable."""

    def find() -> Latents | None:
        space = target.space
        if space.dim > 500 or target.gradient is None:
            return None
        steps = np.eye(space.dim)[:, :, None] * [-1.0, -0.5, 0.0, 0.5, 1.0]
        points = _arbitrary_point(target)[:, None, None] + steps
        values = target.logp(points.reshape(space.dim, -1)).reshape(space.dim, -1)
        with np.errstate(invalid="ignore"):
            bend, beyond = -np.diff(values, 2)[:, 1], np.abs(np.diff(values, 3)).max(axis=1)
            mask = (
                (bend > 0) & (beyond < 1e-8 * bend + 1e-13 * np.abs(values[:, 2])) & ~space.discrete
            )
        known = vector_latents(target)
        if mask.all() or not mask.any() or (known and np.array_equal(known.mask, mask)):
            return None
        return _cheapest(target, [mask])

    return target.keep(gaussian_latents, find)


def _cheapest(target: Target, masks: list[np.ndarray]) -> Latents | None:
    best, width = None, 2 * min(_LARGEST_BLOCK, max(_MOST_WORK // target.work, 4)) + 1
    for mask in masks:
        if (~mask).sum() > _MOST_OTHERS or mask.sum() > _MOST_LATENTS or width <= _SMALL_BLOCK:
            continue
        try:
            blocks = _blocks(target, mask)
        except NoGradient:
            continue
        if 2 * blocks.shape[1] < width:
            best, width = (mask, blocks), blocks.shape[1]
    try:
        return None if best is None else Latents(target, *best)
    except NoGradient:
        return None


def _arbitrary_point(target: Target) -> np.ndarray:
    space = target.space
    return (
        space.initial_point + np.random.default_rng(0).normal(0, 0.2, space.dim) * ~space.discrete
    )


def _blocks(target: Target, mask: np.ndarray) -> np.ndarray:
    """Group the latents that the Hessian links, as rows padded with their count."""
    slope = Program(target.terms.inputs, [latent_gradient(target, target.total, mask)])
    size = int(mask.sum())
    z = _arbitrary_point(target)[:, None].repeat(size + 1, 1)
    z[np.flatnonzero(mask), np.arange(size)] += 0.01
    (slopes,) = slope(*target.space.split(z))
    change = np.abs(slopes[:, :-1] - slopes[:, -1:])
    scale = np.sqrt(np.diag(change))
    _, labels = connected_components(change > 1e-7 * np.outer(scale, scale), directed=False)
    counts = np.bincount(labels)
    blocks = np.full((len(counts), counts.max()), size)
    blocks[np.arange(counts.max()) < counts[:, None]] = np.argsort(labels, kind="stable")
    return blocks
