"""Mass that a fold of observations hides from the whole posterior's draws.

No draw is there, so the weights can be even and Pareto k low while the answer is wrong.
`typical` are draws of the whole posterior.
"""

import numpy as np

from pymc_is.checks.coverage import probes
from pymc_is.estimators.resampling import systematic
from pymc_is.estimators.weights import Weights
from pymc_is.mcmc.path import Field, GeometricPath
from pymc_is.mcmc.step_size import HMCParameters
from pymc_is.targets.folds import Folds

_NEGLIGIBLE = 30.0  # a fall in log density beyond which a likelihood may merely underflow
_STEPS, _ORIGINS = (-3, -2, -1, 1, 2, 3), 4  # tried along each discrete coordinate, and from where
#: A value is hidden if fewer draws than the first are expected there, though without the fold it
#: has the second's share of the mass, which would show beside an elpd's error.
_SELDOM, _MATERIAL = 30.0, 0.02
#: Values to each side of the draws', and the draws that they are tried at.
_REACH, _WITNESSES = 32, 8
#: Chains, their moves, and the most leapfrog steps in one. The second half of the moves is counted.
_PROBE_CHAINS, _MOVES, _LEAPFROG_STEPS = 96, 24, 6
_TOP = 5  # the draws with the highest ratios, which mark the edge of what the draws have seen
_ESCAPED = 0.03  # the chains' extra share beyond that edge, which is about the elpd's bias


def beyond_support(folds: Folds, typical: np.ndarray, rng: np.random.Generator) -> set[int]:
    """The folds that rule out likely points, as the largest observation of a uniform does."""
    points, found = probes(folds.target, typical, rng), set[int]()
    points = points[:, folds.target.logp(points) == -np.inf]
    for fold, own in enumerate(folds.log_likelihoods(points) if points.size else ()):
        if (own == -np.inf).any():
            beyond = folds.logp(fold, points[:, own == -np.inf])
            if (beyond > folds.logp(fold, typical).max() - _NEGLIGIBLE).any():
                found.add(fold)
    return found


def among_labels(
    folds: Folds, typical: np.ndarray, ess: float
) -> tuple[dict[int, np.ndarray], set[int]]:
    """The discrete coordinates that each fold's likelihood uses, and the folds that all but rule
    out a value of one, as an observation does a far component of a mixture."""
    target, touched, hiding = folds.target, dict[int, np.ndarray](), set[int]()
    if not target.space.discrete.any():
        return touched, hiding
    origins = typical[:, :_ORIGINS]
    grid = np.meshgrid(np.flatnonzero(target.space.discrete), _STEPS, range(_ORIGINS))
    rows, steps, origin = (axis.ravel() for axis in grid)
    points = origins[:, origin]
    points[rows, np.arange(len(rows))] += steps
    fall = target.logp(points) - target.logp(origins)[origin]
    for fold, own in enumerate(folds.log_likelihoods(np.hstack([origins, points]))):
        with np.errstate(invalid="ignore"):
            change = own[_ORIGINS:] - own[origin]
            # A value outside a label's own support can spoil the likelihood of every fold.
            used = np.isfinite(fall) & (np.abs(change) > 1e-9)
            hides = used & (fall < np.log(_SELDOM / ess)) & (fall - change > np.log(_MATERIAL))
        # A fall that the rest of the model also has, nearly, hides nothing.
        if (hides & (change < -1)).any():
            hiding.add(fold)
        if used.any():
            touched[fold] = np.unique(rows[used])
    return touched, hiding


def support_of(folds: Folds, fold: int, typical: np.ndarray, row: int) -> np.ndarray:
    """The values that a discrete coordinate can take without the fold; none if they go far."""
    seen = np.rint(typical[row])
    if np.ptp(seen) > 2 * _REACH:
        return np.zeros(0)
    values = np.arange(seen.min() - _REACH, seen.max() + _REACH + 1)
    points = np.tile(typical[:, :_WITNESSES], len(values))
    points[row] = values.repeat(_WITNESSES)
    allowed = (folds.logp(fold, points) > -np.inf).reshape(len(values), -1).sum(axis=1) > 0
    return np.zeros(0) if allowed[0] or allowed[-1] else values[allowed]


def probes_escape(
    path: GeometricPath,
    own: Field,
    z: np.ndarray,
    log_ratio: np.ndarray,
    weights: Weights,
    rng: np.random.Generator,
) -> bool:
    """Whether Markov chains find mass that the draws `z` of the density `own` do not reach, such
    as a funnel's neck that opens without a group.

    `log_ratio` is of the path's density over `own`, and `weights` are the draws' for the former.
    """
    edge = np.partition(log_ratio[weights.relative > 0], -_TOP)[-_TOP]
    expected = weights.relative[log_ratio > edge].sum() / weights.n
    now = path.at(z[:, systematic(weights.relative, _PROBE_CHAINS, rng)])
    hmc, beyond = HMCParameters(0.5, most_steps=_LEAPFROG_STEPS), []
    for move in range(_MOVES):
        now, info = path.move(now, 1.0, hmc.step_size, hmc.n_steps, rng)
        if 2 * move < _MOVES:
            hmc = hmc.tuned(info, 1.0)
        else:
            beyond.append(now.logp - own(now.z) > edge)
    return bool(np.mean(beyond) > expected + _ESCAPED)
