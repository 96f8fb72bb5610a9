"""Sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006): carry particles from a wide start to
the objective through tempered densities.

This needs neither a gradient nor a mode.
"""

import numpy as np

from pymc_is.adaptation.objective import Objective, Pilot
from pymc_is.estimators.resampling import systematic
from pymc_is.estimators.tempering import power_for
from pymc_is.mcmc.metropolis import accepted, differential_evolution
from pymc_is.proposals.base import Proposal, spread_over_cells

_PARTICLES = 2048  # at most: as many as EM takes from them
_MOST_TEMPERATURES = 80  # each may halve the ESS, so only an endless path needs more
_ACCEPTANCE = 0.3  # near the best rate for a random walk in a few dimensions


def smc(objective: Objective, start: Proposal, rng: np.random.Generator) -> np.ndarray | None:
    """Equal-weight particles, or None if the objective is zero wherever `start` goes."""
    n = int(np.clip(objective.budget.left // 400, 512, _PARTICLES))
    pilot = Pilot.draw(objective, start, 4 * n, rng)
    if pilot.weights.ess == 0:
        return None
    z, logq, logp = pilot.z.copy(), pilot.logq, pilot.logp
    z[objective.discrete] = spread_over_cells(np.rint(z[objective.discrete]), rng)
    reached, stride, floor = 0.0, 1.0, objective.budget.left / 3
    for _ in range(_MOST_TEMPERATURES):
        power = power_for(logp - logq, n / 2, 1 - reached)
        reached += power
        log_weight = power * (logp - logq)
        chosen = systematic(np.exp(log_weight - log_weight.max()), n, rng)
        z, logq, logp = z[:, chosen], logq[chosen], logp[chosen]
        done = reached > 1 - 1e-9
        for _ in range(min(4 + objective.dim, 16) * (1 + done)):
            moved = differential_evolution(z, objective.discrete, stride, rng)
            new_logq, new_logp = start.logpdf(moved), objective.logp(moved)
            with np.errstate(invalid="ignore"):
                gain = reached * (new_logp - logp) + (1 - reached + 1e-300) * (new_logq - logq)
            taken = accepted(gain, rng) & np.isfinite(new_logq)
            for old, new in ((z, moved), (logq, new_logq), (logp, new_logp)):
                np.copyto(old, new, where=taken)
            stride = float(np.clip(stride * np.exp(taken.mean() - _ACCEPTANCE), 1e-4, 2.0))
        if done or objective.budget.left < floor:
            break
    return z
