"""Lead chains from the target to where an integrand matters, for a rare event by subset
simulation (Au and Beck, 2001)."""

from dataclasses import replace

import numpy as np

from pymc_is.adaptation.annealing.warmup import ANCHORS, CHAINS, Warm, warm_up
from pymc_is.adaptation.candidates import NoMass
from pymc_is.adaptation.objective import power_for
from pymc_is.estimators.resampling import systematic
from pymc_is.moves.bridge import Density, Field
from pymc_is.moves.stride import Stride

#: Subset simulation's chains, the share that passes each level, and their moves at each.
_CLIMBERS, _ELITE, _MOVES_A_LEVEL, _MOST_LEVELS = 256, 0.25, 4, 300
_NEGLIGIBLE_BRANCH = 7.0  # in log probability, below the likeliest branch of an event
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
    force, most_leaps = warm.bridge.density.force, Stride.most_leaps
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


def by_subset_simulation(warm: Warm, margins: Field, rng: np.random.Generator) -> list[np.ndarray]:
    """Points in each branch of an event that has a share of its probability."""
    count = len(margins(warm.chains.z))
    found = [_subset_simulation(warm, lambda z, b=b: margins(z)[b], rng) for b in range(count)]  # type: ignore[misc]
    top = max(log_mass for _, log_mass in found)
    return [z[:, :CHAINS] for z, log_mass in found if log_mass > top - _NEGLIGIBLE_BRANCH]


def _subset_simulation(
    warm: Warm, margin: Field, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Points of positive margin, and the log of their probability."""
    whole, stride, log_mass = warm.bridge.density, warm.stride, 0.0
    z, level = warm.points, -np.inf
    singly = tuple(g for group in whole.groups for g in group.singly())
    for _ in range(_MOST_LEVELS):
        nearness = np.fmax(margin(z), -np.inf)
        if not (nearness > level).any():
            break
        level = min(
            max(
                np.quantile(nearness, 1 - _ELITE, method="higher"), nearness[nearness > level].min()
            ),
            0.0,
        )
        passed = nearness > 0 if (nearness > 0).mean() >= _ELITE / 2 else nearness >= level
        log_mass += np.log(passed.mean())
        z = z[:, rng.choice(np.flatnonzero(passed), _CLIMBERS)]
        if level == 0:
            return z, log_mass

        def logp(z: np.ndarray, level: float = level) -> np.ndarray:
            return np.where(margin(z) >= level, whole.logp(z), -np.inf)

        bridge = replace(warm.bridge, density=Density(logp, whole.force, singly))
        chains = bridge.at(z)
        for _ in range(_MOVES_A_LEVEL):
            chains, outcome = bridge.move(chains, 1.0, stride.step, stride.leaps, rng)
            stride = stride.tuned(outcome, 1.0)
        z = chains.z
    return z, -np.inf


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
