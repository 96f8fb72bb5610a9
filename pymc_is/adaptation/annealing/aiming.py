"""Warm up chains for the target times the size of an integrand."""

from dataclasses import replace

import numpy as np

from pymc_is.adaptation.annealing.warmup import ANCHORS, CHAINS, Warm, warm_up
from pymc_is.adaptation.candidates import NoMass
from pymc_is.adaptation.objective import power_for
from pymc_is.estimators.resampling import systematic
from pymc_is.moves.bridge import Density, Field
from pymc_is.moves.stride import Stride

_WIDENINGS = (1.0, 2.0, 4.0, 8.0, 20.0)
_INEXACT_LEAPS = 6  # where the force only approximates the integrand, long trajectories only stray


def aimed_at(
    warm: Warm,
    logp: Field,
    seeds: list[np.ndarray],
    is_event: bool,
    variables: np.ndarray,
    rng: np.random.Generator,
) -> Warm:
    """Chains for `logp`, the target's times an integrand's size. Each of `seeds` holds a point
    for each chain, and they take turns."""
    seeds = [np.where(warm.bridge.discrete[:, None], np.rint(z), z) for z in seeds]
    seeds = [z for z in seeds if np.isfinite(logp(z)).any()] or [_by_widening(warm, logp, rng)]
    starts = np.dstack(seeds).reshape(len(seeds[0]), -1)
    inside = np.flatnonzero(np.isfinite(logp(starts)))
    singly = tuple(g for group in warm.bridge.density.groups for g in group.singly())
    starts, discrete = starts[:, np.resize(inside, CHAINS)], warm.bridge.discrete
    density = replace(warm.bridge.density, logp=logp, groups=singly, quick=None)
    force, most_leaps = density.force, Stride.most_leaps
    if force is not None and not is_event:
        force = _tilted(force, lambda z: logp(z) - warm.bridge.density.logp(z), starts, warm)
        most_leaps = max(warm.stride.leaps, _INEXACT_LEAPS)
        density = Density(logp, force, singly)
    return warm_up(lambda near: density, discrete, variables, starts, rng, most_leaps)


def _tilted(force: Field, log_size: Field, z: np.ndarray, warm: Warm) -> Field:
    """`force` plus the integrand's typical log slope at `z`: a NumPy function has no gradient."""
    steps = 0.1 * warm.states.std(axis=(1, 2)) * ~warm.bridge.discrete
    with np.errstate(all="ignore"):
        rises = [
            log_size(point[:, None] + np.diag(steps)) - log_size(point[:, None] - np.diag(steps))
            for point in z.T[:ANCHORS]
        ]
        slope = np.nan_to_num(np.median(rises, axis=0) / (2 * steps), posinf=0, neginf=0)
    return lambda z: force(z) + slope[:, None]


def _by_widening(warm: Warm, logp: Field, rng: np.random.Generator) -> np.ndarray:
    """The likelier of ever more widely spread points."""
    states = warm.points
    centre = states.mean(axis=1, keepdims=True)
    for scale in _WIDENINGS:
        z = centre + scale * (states - centre)
        z[warm.bridge.discrete] = np.rint(z[warm.bridge.discrete])
        heights = logp(z)
        inside = np.flatnonzero(np.isfinite(heights))
        if len(inside) >= CHAINS or (len(inside) and scale == _WIDENINGS[-1]):
            heights = heights[inside] - heights[inside].max()
            weights = np.exp(power_for(heights, CHAINS) * heights)
            return z[:, inside[systematic(weights, CHAINS, rng)]]
    raise NoMass("The integrand was zero wherever it was tried.")
