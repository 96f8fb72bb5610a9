"""Carry particles from a wide start to the goal through tempered densities.

This needs neither a gradient nor a mode. The particles only shape a proposal, so their own
bias never reaches an estimate.
"""

import numpy as np

from pymc_is.adaptation.goal import Goal, Pilot, power_for
from pymc_is.estimators.resampling import systematic
from pymc_is.proposals.base import Proposal

_PARTICLES = 2048
_MOST_LEVELS = 80


def temper(goal: Goal, start: Proposal, rng: np.random.Generator) -> np.ndarray | None:
    """Equal-weight particles, or None if the goal is zero wherever `start` goes."""
    n = int(np.clip(goal.budget.left // 400, 512, _PARTICLES))
    pilot = Pilot.draw(goal, start, 4 * n, rng)
    if pilot.weights.ess == 0:
        return None
    z, logq, logp = pilot.z.copy(), pilot.logq, pilot.logp
    cells = z[goal.discrete]
    z[goal.discrete] = np.rint(cells) + 0.999999 * (rng.random(cells.shape) - 0.5)
    reached, stride, floor = 0.0, 1.0, goal.budget.left / 3
    for _ in range(_MOST_LEVELS):
        power = power_for(logp - logq, n / 2, 1 - reached)
        reached += power
        log_weight = power * (logp - logq)
        chosen = systematic(np.exp(log_weight - log_weight.max()), n, rng)
        z, logq, logp = z[:, chosen], logq[chosen], logp[chosen]
        done = reached > 1 - 1e-9
        for _ in range(min(4 + goal.dim, 16) * (1 + done)):
            moved = _moved(goal, z, stride, rng)
            new_logq, new_logp = start.logpdf(moved), goal.logp(moved)
            with np.errstate(invalid="ignore"):
                gain = reached * (new_logp - logp) + (1 - reached + 1e-300) * (new_logq - logq)
            taken = (gain > -rng.standard_exponential(n)) & np.isfinite(new_logq)
            z[:, taken], logq[taken], logp[taken] = moved[:, taken], new_logq[taken], new_logp[taken]
            stride = float(np.clip(stride * np.exp(taken.mean() - 0.3), 1e-3, 2.0))
        if done or goal.budget.left < floor:
            break
    return z


def _moved(goal: Goal, z: np.ndarray, stride: float, rng: np.random.Generator) -> np.ndarray:
    """Symmetric moves along differences of particles, in all coordinates or in a few.

    A whole difference can jump between modes (ter Braak, 2006).
    """
    d, n = z.shape
    moving = rng.random((d, n)) < rng.choice([1.0, 0.3, 1 / d, 0.0], n)
    moving[rng.integers(d, size=n), np.arange(n)] = True
    length = stride * 1.7 / np.sqrt(moving.sum(axis=0)) * np.exp(0.7 * rng.standard_normal(n))
    length[rng.random(n) < 0.1] = 1.0
    step = (z[:, rng.permutation(n)] - z[:, rng.permutation(n)]) * length
    blur = np.where(goal.discrete, 0.5, 1e-3 * z.std(axis=1) + 1e-9)[:, None]
    return z + moving * (step + blur * rng.standard_normal((d, n)))
