"""Which of the latents that the structure shows are cheap enough for Laplace's method."""

import numpy as np

from pymc_is.engine import NoGradient
from pymc_is.latents.gaussian import Latents
from pymc_is.structure.roles import Structure
from pymc_is.targets.density import Target, per_target

_MOST_OTHERS = 8  # coordinates, whose marginal is fitted with Newton steps at every point
_MOST_LATENTS = 4000  # since the fit beside them has a dense factor
_LARGEST_SPACE = 500  # in which single coordinates are examined: each node has a degree for each
#: Each member of a block costs a product with the Hessian. So a block may be as wide as this work
#: over an evaluation's, and no wider than the second figure.
_MOST_WORK, _LARGEST_BLOCK = 50_000, 128
#: Where blocks would have to be narrower, either the model is too dear or those in hand are cheap.
_LEAST_ALLOWED = 6


@per_target
def vector_latents(target: Target) -> Latents | None:
    structure = Structure.of(target)
    parents = structure.parents
    vectors = sorted(structure.vectors, key=lambda k: (bool(parents[k]), structure.sizes[k]))
    masks = [structure.mask(vectors[i:]) for i in range(len(vectors))]
    # A short vector, such as the fixed effects, ties all blocks together: try without it.
    # Leaving out one that has parents would leave its funnel, so that is the last resort.
    whole = 1 + sum(not parents[name] for name in vectors)
    return _cheapest(target, masks[:whole]) or _cheapest(target, masks[whole:])


@per_target
def gaussian_latents(target: Target) -> Latents | None:
    if target.space.dim > _LARGEST_SPACE or target.gradient is None:
        return None
    mask, known = Structure.of(target).gaussian, vector_latents(target)
    if mask.all() or not mask.any() or (known and np.array_equal(known.mask, mask)):
        return None
    return _cheapest(target, [mask])


def _cheapest(target: Target, masks: list[np.ndarray]) -> Latents | None:
    """Of the first mask that serves, unless a later one halves the blocks' width."""
    best, widest = None, min(_MOST_WORK // target.work, _LARGEST_BLOCK)
    masks = [x for x in masks if (~x).sum() <= _MOST_OTHERS and x.sum() <= _MOST_LATENTS]
    for mask in masks:
        if widest < _LEAST_ALLOWED:
            break
        if (blocks := Structure.of(target).blocks(mask, widest)) is not None:
            best, widest = (mask, blocks), (blocks.shape[1] - 1) // 2
    if best is None:
        return None
    try:
        return Latents(target, *best)
    except NoGradient:
        return _cheapest(target, [x for x in masks if x is not best[0]])
