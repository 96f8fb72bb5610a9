"""Mass that a fold of observations hides from the whole posterior's draws.

No draw is there, so the weights can be even and Pareto k low while the answer is wrong.
`typical` are draws of the whole posterior.
"""

import numpy as np

from pymc_is.checks.coverage import probes
from pymc_is.cross_validation.folds import Folds
from pymc_is.cross_validation.observations import Observations

_NEGLIGIBLE = 30.0  # a fall in log density beyond which a likelihood may merely underflow
#: Steps along each discrete coordinate, and the draws they start from: each pair costs every fold.
_STEPS, _ORIGINS = (-3, -2, -1, 1, 2, 3), 4
_SELDOM = 30.0  # draws expected at a value: fewer cannot weigh it
_MATERIAL = 0.02  # of a fold's mass: more would move its elpd by about the error that is aimed at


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
    observations: Observations, folds: Folds, typical: np.ndarray, ess: float, errors: list[float]
) -> set[int]:
    """The folds that all but rule out a value of a discrete coordinate, as an observation does a
    far component of a mixture."""
    target, hiding = observations.target, set[int]()
    if not target.space.discrete.any():
        return hiding
    origins = typical[:, :_ORIGINS]
    grid = np.meshgrid(np.flatnonzero(target.space.discrete), _STEPS, range(_ORIGINS))
    rows, steps, origin = (axis.ravel() for axis in grid)
    points = origins[:, origin]
    points[rows, np.arange(len(rows))] += steps
    fall = target.logp(points) - target.logp(origins)[origin]
    first = len(target.model.free_RVs)
    priors = target.terms(*target.space.split(points))[:first]
    allowed = sum(x.reshape(-1, len(rows)).sum(axis=0) for x in priors) > -np.inf
    owns = observations.log_likelihoods(folds.members, np.hstack([origins, points]))
    for fold, own in enumerate(owns):
        with np.errstate(invalid="ignore"):
            change = own[_ORIGINS:] - own[origin]
            # A value outside a label's own support can spoil the likelihood of every fold.
            used = np.isfinite(fall) & (np.abs(change) > 1e-9)
            material = np.log(min(_MATERIAL, errors[fold]) + 1e-300)
            hides = used & (fall < np.log(_SELDOM / ess)) & (fall - change > material)
        ruled_out = (own[_ORIGINS:] == -np.inf) & (np.abs(steps) == 1) & allowed
        # A fall that the rest of the model also has, nearly, hides nothing.
        if (hides & (change < -1)).any() or ruled_out.any():
            hiding.add(fold)
    return hiding
