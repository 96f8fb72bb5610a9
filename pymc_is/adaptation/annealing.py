"""Prepare annealed importance sampling: warm up, survey the path, and freeze both."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_is.adaptation.adapted import NoMass
from pymc_is.adaptation.events import RAYS_SUFFICE, grouped
from pymc_is.adaptation.goal import Goal, Pilot, power_for
from pymc_is.adaptation.rays import Rays, Whitening
from pymc_is.adaptation.regions import Regions, find_regions
from pymc_is.adaptation.schedule import level_count, survey
from pymc_is.adaptation.warmup import ANCHORS, CHAINS, Warm, warm_up
from pymc_is.estimators.resampling import systematic
from pymc_is.moves.bridge import Density, Field
from pymc_is.moves.stride import Stride
from pymc_is.proposals.annealed import Annealed

#: An integrand is averaged over the target's own states if this share of them is effective.
_COMMON = 0.05
#: Subset simulation's chains, the share that passes each level, and their moves at each.
_CLIMBERS, _ELITE, _MOVES_A_LEVEL, _MOST_LEVELS = 256, 0.25, 4, 300
_NEGLIGIBLE_BRANCH = 7.0  # in log probability, below the likeliest branch of an event
_WIDENINGS = (1.0, 2.0, 4.0, 8.0, 20.0)
_INEXACT_LEAPS = 6  # where the force only approximates the integrand, long trajectories only stray


def chain_starts(
    logp: Field,
    given: np.ndarray,
    scattered: Callable[[int], np.ndarray],
    discrete: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Mostly the `given` points with jitter, as in `pm.sample`, and some of the `scattered`."""
    near = given[:, np.arange(CHAINS - CHAINS // 4) % given.shape[-1]]
    chosen = np.zeros((len(given), 0))
    # A narrow support may leave room for only a little jitter.
    for width, count in ((1.0, CHAINS // 4), (0.1, 16 * CHAINS), (1e-3, 0)):
        others = scattered(count) if count else given
        z = np.hstack([near + width * rng.uniform(-1, 1, near.shape), others])
        z[discrete] = np.rint(z[discrete])
        chosen = np.hstack([chosen, z[:, np.isfinite(logp(z))]])
        if chosen.shape[-1] >= CHAINS // 2:
            break
    if not chosen.size:
        raise NoMass("The density is zero at every start.")
    return chosen[:, np.arange(CHAINS) % chosen.shape[-1]]


def frozen(warm: Warm, rng: np.random.Generator, aimed: bool = False) -> Annealed:
    path = survey(warm, rng)
    return Annealed(
        warm.bridge, path, level_count(path), warm.stride, warm.chains.z[:, :ANCHORS], aimed
    )


def is_common(warm: Warm, log_size: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> bool:
    """Whether the target's own states serve for an integrand, of which this is the log size."""
    z = warm.states.reshape(len(warm.states), -1)
    logs = np.fmax(log_size(z, np.zeros(z.shape[-1])), -np.inf)
    if not np.isfinite(logs.max()):
        return False
    sizes = np.exp(logs - logs.max())
    return bool(sizes.sum() ** 2 > _COMMON * len(sizes) * (sizes @ sizes))


def aimed_at(
    warm: Warm,
    goal: Goal,
    margins: Field | None,
    is_event: bool,
    variables: np.ndarray,
    rng: np.random.Generator,
) -> Warm:
    """Chains for `goal`, the target's times an integrand's size, from those for the target."""
    logp = goal.density
    starts = None if margins is None else _by_levels(warm, grouped(margins), rng)
    if starts is not None and not np.isfinite(logp(starts)).any():
        starts = None
    if is_event and (others := _in_each_region(warm, goal, margins, rng)) is not None:
        starts = others if starts is None else np.dstack([starts, others]).reshape(len(starts), -1)
    if starts is None:
        starts = _by_widening(warm, logp, rng)
    inside = np.flatnonzero(np.isfinite(logp(starts)))
    singly = tuple(g for group in warm.bridge.density.groups for g in group.singly())
    starts, discrete = starts[:, np.resize(inside, CHAINS)], warm.bridge.discrete
    force, most_leaps = warm.bridge.density.force, Stride.most_leaps
    if force is not None and not is_event:
        force = _tilted(force, lambda z: logp(z) - warm.bridge.density.logp(z), starts, warm)
        most_leaps = max(warm.stride.leaps, _INEXACT_LEAPS)
    density = Density(logp, force, singly)
    return warm_up(lambda near: density, discrete, variables, starts, rng, most_leaps)


def _several_regions(
    warm: Warm, goal: Goal, margins: Field | None, rng: np.random.Generator
) -> Regions | None:
    states = warm.states.reshape(len(warm.states), -1)
    regions = find_regions(goal, Whitening.of(states, np.ones(states.shape[-1])), margins, rng)
    return regions if regions is not None and len(regions) > 1 else None


def rays_instead(
    warm: Warm, goal: Goal, margins: Field | None, rng: np.random.Generator
) -> Rays | None:
    """A density for an event of several regions, which moves cannot pass between, if it serves."""
    regions = _several_regions(warm, goal, margins, rng)
    if regions is None or regions.late.any():
        return None
    rays = regions.rays()
    return rays if Pilot.draw(goal, rays, 4096, rng).efficiency > RAYS_SUFFICE else None


def _in_each_region(
    warm: Warm, goal: Goal, margins: Field | None, rng: np.random.Generator
) -> np.ndarray | None:
    """Points spread over an event's regions, if it has several."""
    regions = _several_regions(warm, goal, margins, rng)
    if regions is None:
        return None
    pilot = Pilot.draw(goal, regions.rays(), 32 * CHAINS, rng).tempered(2 * CHAINS)
    if not pilot.weights.ess:
        return None
    z = pilot.z[:, rng.permutation(systematic(pilot.weights.relative, CHAINS, rng))]
    z[goal.discrete] = np.rint(z[goal.discrete])
    return z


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


def _by_levels(warm: Warm, margins: Field, rng: np.random.Generator) -> np.ndarray | None:
    """Points in each branch of an event that has a share of its probability."""
    count = len(margins(warm.chains.z))
    found = [_subset_simulation(warm, lambda z, b=b: margins(z)[b], rng) for b in range(count)]  # type: ignore[misc]
    top = max(log_mass for _, log_mass in found)
    kept = [z for z, log_mass in found if log_mass > top - _NEGLIGIBLE_BRANCH]
    if not kept:
        return None
    return np.stack([z[:, :CHAINS] for z in kept], axis=-1).reshape(len(kept[0]), -1)[:, :CHAINS]


def _subset_simulation(
    warm: Warm, margin: Field, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Points of positive margin, and the log of their probability (Au and Beck, 2001)."""
    whole, stride, log_mass = warm.bridge.density, warm.stride, 0.0
    z, level = warm.states.reshape(len(warm.states), -1), -np.inf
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
    states = warm.states.reshape(len(warm.states), -1)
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
