"""Mass that a fold of observations hides from the whole posterior's draws.

No draw is there, so the weights can be even and Pareto k low while the answer is wrong.
`typical` are draws of the whole posterior.
"""

from collections.abc import Iterator
from itertools import repeat

import numpy as np

from pymc_is.checks.coverage import probes
from pymc_is.cross_validation.folds import Folds
from pymc_is.cross_validation.observations import Observations

_NEGLIGIBLE = 30.0  # a fall in log density beyond which a likelihood may merely underflow
#: Steps along each discrete coordinate, and the draws they start from: each pair costs every fold.
_STEPS, _ORIGINS = (-3, -2, -1, 1, 2, 3), 4
_SELDOM = 30.0  # draws expected at a value: fewer cannot weigh it


def beyond_support(
    observations: Observations, folds: Folds, typical: np.ndarray, rng: np.random.Generator
) -> set[int]:
    """The folds that rule out likely points, as the largest observation of a uniform does."""
    points, found = probes(observations.target, typical, rng), set[int]()
    points = points[:, observations.target.logp(points) == -np.inf]
    if not points.size:
        return found
    owns = np.isneginf(list(observations.log_likelihoods(folds.members, points)))
    # Only a point that one fold alone rules out can be allowed without it.
    for fold in np.flatnonzero(owns[:, owns.sum(axis=0) == 1].any(axis=1)):
        rest = observations.without(folds.labels == fold)
        if (rest.logp(points[:, owns[fold]]) > rest.logp(typical).max() - _NEGLIGIBLE).any():
            found.add(int(fold))
    return found


def among_labels(
    observations: Observations, folds: Folds, typical: np.ndarray, ess: float
) -> Iterator[float]:
    """For each fold, the most mass that it hides at a value of a discrete coordinate, as an
    observation does at a far component of a mixture. That is a share of the mass with draws."""
    target = observations.target
    if not target.space.discrete.any():
        yield from repeat(0.0, folds.array.size)
        return
    origins = typical[:, :_ORIGINS]
    grid = np.meshgrid(np.flatnonzero(target.space.discrete), _STEPS, range(_ORIGINS))
    rows, steps, origin = (axis.ravel() for axis in grid)
    points = origins[:, origin]
    points[rows, np.arange(len(rows))] += steps
    fall = target.logp(points) - target.logp(origins)[origin]
    first = len(target.model.free_RVs)
    priors = target.terms(*target.space.split(points))[:first]
    allowed = sum(x.reshape(-1, len(rows)).sum(axis=0) for x in priors) > -np.inf
    for own in observations.log_likelihoods(folds.members, np.hstack([origins, points])):
        with np.errstate(invalid="ignore", over="ignore"):
            change = own[_ORIGINS:] - own[origin]
            # A value outside a label's own support can spoil the likelihood of every fold, and a
            # fall that the rest of the model also has, nearly, hides nothing.
            hides = np.isfinite(fall) & (fall < np.log(_SELDOM / ess)) & (change < -1)
            share = np.exp(fall - change)[hides].max(initial=0.0)
        ruled_out = (own[_ORIGINS:] == -np.inf) & (np.abs(steps) == 1) & allowed
        yield np.inf if ruled_out.any() else float(share)
