"""Subset simulation (Au and Beck, 2001): lead chains to a rare event through rising levels."""

from dataclasses import replace

import numpy as np

from pymc_is._types import BatchFunction
from pymc_is.annealing.warmup import CHAINS, Warm

#: A quarter pass each level, so a few moves part their copies; the levels then reach 1e-180.
_CLIMBERS, _ELITE, _MOVES_A_LEVEL, _MOST_LEVELS = 256, 0.25, 4, 300
_NEGLIGIBLE_BRANCH = 7.0  # in log probability: a thousandth of the likeliest is within the error


def subset_simulation(
    warm: Warm, limit_states: BatchFunction, rng: np.random.Generator
) -> list[np.ndarray]:
    """Points in each branch of an event that has a share of its probability."""
    count = len(limit_states(warm.chains.z))
    found = [_climb(warm, lambda z, b=b: limit_states(z)[b], rng) for b in range(count)]  # type: ignore[misc]
    top = max(log_mass for _, log_mass in found)
    return [z[:, :CHAINS] for z, log_mass in found if log_mass > top - _NEGLIGIBLE_BRANCH]


def _climb(
    warm: Warm, limit_state: BatchFunction, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Points of positive limit state, and the log of their probability."""
    whole, hmc, log_mass = warm.path.density, warm.hmc, 0.0
    z, level = warm.points, -np.inf
    for _ in range(_MOST_LEVELS):
        nearness = np.fmax(limit_state(z), -np.inf)
        if not (nearness > level).any():
            break
        proposed = np.quantile(nearness, 1 - _ELITE, method="higher")
        level = min(max(proposed, nearness[nearness > level].min()), 0.0)
        passed = nearness > 0 if (nearness > 0).mean() >= _ELITE / 2 else nearness >= level
        log_mass += np.log(passed.mean())
        z = z[:, rng.choice(np.flatnonzero(passed), _CLIMBERS)]
        if level == 0:
            return z, log_mass

        def logp(z: np.ndarray, level: float = level) -> np.ndarray:
            return np.where(limit_state(z) >= level, whole.logp(z), -np.inf)

        path = replace(warm.path, density=whole.with_logp(logp))
        chains = path.at(z)
        for _ in range(_MOVES_A_LEVEL):
            chains, info = path.move(chains, 1.0, hmc.step_size, hmc.n_steps, rng)
            hmc = hmc.tuned(info, 1.0)
        z = chains.z
    return z, -np.inf
