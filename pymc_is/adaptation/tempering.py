"""Carry particles from a wide start to the goal through tempered densities.

This needs neither a gradient nor a mode.
"""

import numpy as np

from pymc_is.adaptation.goal import Goal, Pilot, power_for
from pymc_is.adaptation.walking import differential_move, tuned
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
            moved = differential_move(goal, z, stride, rng)
            new_logq, new_logp = start.logpdf(moved), goal.logp(moved)
            with np.errstate(invalid="ignore"):
                gain = reached * (new_logp - logp) + (1 - reached + 1e-300) * (new_logq - logq)
            taken = (gain > -rng.standard_exponential(n)) & np.isfinite(new_logq)
            z[:, taken], logq[taken], logp[taken] = (
                moved[:, taken],
                new_logq[taken],
                new_logp[taken],
            )
            stride = tuned(stride, taken, 0.3)
        if done or goal.budget.left < floor:
            break
    return z
