"""Warm up chains for the target times the size of an integrand."""

import numpy as np

from pymc_is._types import BatchFunction
from pymc_is.annealing.warmup import CHAINS, TYPICAL_POINTS, Warm, warm_up
from pymc_is.estimators.resampling import systematic
from pymc_is.estimators.tempering import power_for
from pymc_is.estimators.weights import NoMass
from pymc_is.mcmc.path import Density
from pymc_is.mcmc.step_size import HMCParameters

_WIDENINGS = (1.0, 2.0, 4.0, 8.0, 20.0)  # the least widening that hits keeps nearest to the mass
_INEXACT_STEPS = 6  # under a gradient that only approximates, longer trajectories stray


def aimed_at(
    warm: Warm,
    logp: BatchFunction,
    seeds: list[np.ndarray],
    is_event: bool,
    variables: np.ndarray,
    rng: np.random.Generator,
) -> Warm:
    """Chains for `logp`, the target's times an integrand's size. Each of `seeds` holds a point
    for each chain, and they take turns."""
    seeds = [np.where(warm.path.discrete[:, None], np.rint(z), z) for z in seeds]
    seeds = [z for z in seeds if np.isfinite(logp(z)).any()] or [_by_widening(warm, logp, rng)]
    starts = np.dstack(seeds).reshape(len(seeds[0]), -1)
    inside = np.flatnonzero(np.isfinite(logp(starts)))
    starts, discrete = starts[:, np.resize(inside, CHAINS)], warm.path.discrete
    density = warm.path.density.with_logp(logp)
    gradient, most_steps = density.gradient, HMCParameters.most_steps
    if gradient is not None and not is_event:
        gradient = _tilted(gradient, lambda z: logp(z) - warm.path.density.logp(z), starts, warm)
        most_steps = max(warm.hmc.n_steps, _INEXACT_STEPS)
        density = Density(logp, gradient, density.groups)
    return warm_up(lambda near: density, discrete, variables, starts, rng, most_steps)


def _tilted(
    gradient: BatchFunction, log_size: BatchFunction, z: np.ndarray, warm: Warm
) -> BatchFunction:
    """`gradient` plus the typical log slope at `z` of an integrand, which has no gradient."""
    steps = 0.1 * warm.states.std(axis=(1, 2)) * ~warm.path.discrete
    moves, points = np.diag(steps), z.T[:TYPICAL_POINTS, :, None]
    with np.errstate(all="ignore"):
        rises = [log_size(point + moves) - log_size(point - moves) for point in points]
        slope = np.nan_to_num(np.median(rises, axis=0) / (2 * steps), posinf=0, neginf=0)
    return lambda z: gradient(z) + slope[:, None]


def _by_widening(warm: Warm, logp: BatchFunction, rng: np.random.Generator) -> np.ndarray:
    """The likelier of ever more widely spread points."""
    states = warm.points
    centre = states.mean(axis=1, keepdims=True)
    for scale in _WIDENINGS:
        z = centre + scale * (states - centre)
        z[warm.path.discrete] = np.rint(z[warm.path.discrete])
        heights = logp(z)
        inside = np.flatnonzero(np.isfinite(heights))
        if len(inside) >= CHAINS or (len(inside) and scale == _WIDENINGS[-1]):
            heights = heights[inside] - heights[inside].max()
            weights = np.exp(power_for(heights, CHAINS) * heights)
            return z[:, inside[systematic(weights, CHAINS, rng)]]
    raise NoMass("The integrand was zero wherever it was tried.")
