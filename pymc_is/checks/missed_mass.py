"""Look for mass that a fitted proposal misses, such as the far arm of a thin banana.

The proposal's own draws cannot show it. Markov chains that start in the bulk walk there.
"""

import numpy as np

from pymc_is._types import BatchFunction
from pymc_is.mcmc.path import Density, GeometricPath
from pymc_is.mcmc.step_size import HMCParameters

#: The share of the chains that may end where a run has hardly a draw: one of 2048 may be chance.
LEAK_LIMIT = 0.0009
_UNSEEN_WEIGHT = 200.0  # times the mean: a run draws so heavy a point too seldom to weigh it
#: A fit with a smaller variance of the log weights has the target's own form, tails and all.
EXACT_FIT = 0.005
#: Array elements: what the whole check may cost, and an evaluation so dear that fewer chains run.
_WORK, _COSTLY = 1e9, 5000
_LEAPFROG_STEPS = 16  # a move, so that it goes along a thin arm and does not just diffuse


def effort(work: int, dim: int) -> tuple[int, int]:
    """The chains to run, and the evaluations for each."""
    count = 2048 if work < _COSTLY else 512
    return count, int(np.clip(_WORK / (work + 20 * dim) / count, 4 * _LEAPFROG_STEPS, 400))


def wander(
    logp: BatchFunction,
    gradient: BatchFunction | None,
    z: np.ndarray,
    evaluations: int,
    rng: np.random.Generator,
) -> np.ndarray:
    path = GeometricPath.among(Density(logp, gradient), z, np.zeros(len(z), bool))
    chains, hmc = path.at(z), HMCParameters(0.3)
    for _ in range(evaluations // _LEAPFROG_STEPS):
        chains, info = path.move(chains, 1.0, hmc.step_size, _LEAPFROG_STEPS, rng)
        hmc = hmc.tuned(info, 1.0)
    return chains.z


def unseen_share(log_weight: np.ndarray) -> float:
    """From the log weights, over their mean, that the chains' points would have."""
    return float(np.mean(log_weight > np.log(_UNSEEN_WEIGHT)))
