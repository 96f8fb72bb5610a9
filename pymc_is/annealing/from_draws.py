"""Anneal from weighted draws of one density to another density on the same flat space.

Chains warm up from among the draws, and particles then anneal from a start fitted to them. The
straight path between the two densities would grow with their distance, would keep a preconditioner
that suits only one end, and would never enter a wider support. This one does not depend on the
draws being close, or right.

Where the draws' own normalizing constant is unknown, the path gets a first half: from the draws
back to a start fitted to them. Both starts are normalized, so the two halves join exactly.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_is.adaptation.objective import Pilot
from pymc_is.annealing.effort import FEWEST_STATES
from pymc_is.annealing.proposal import Annealed
from pymc_is.annealing.schedule import frozen
from pymc_is.annealing.warmup import CHAINS, warm_up
from pymc_is.checks import propriety
from pymc_is.doubts import Doubts
from pymc_is.estimators.resampling import systematic
from pymc_is.mcmc.path import Density
from pymc_is.targets.density import Target
from pymc_is.targets.space import Space

#: A density, with a gradient that is accurate at the given points.
DensityNear = Callable[[np.ndarray], Density]

_VARIED = 4 * CHAINS  # effective draws to choose the chains' starts from, so that few coincide
_SLOWER_BACK = 4  # times the temperatures: the way back then adds little to the weights' variance
_SUPPORT_PROBES, _SUPPORT_ROUNDS = 4096, 32  # they give the share inside to about 0.1%


def prepared(near: DensityNear, space: Space, draws: Pilot, rng: np.random.Generator) -> Annealed:
    """A frozen path to the density, which is `draws.logp` at the draws."""
    chosen = systematic(draws.tempered(_VARIED).weights.relative, CHAINS, rng)
    starts = draws.z[:, rng.permutation(chosen)]
    warm = warm_up(near, space.discrete, space.owners, starts, rng)
    return frozen(warm, rng, aimed=True)


def if_improper(annealed: Annealed, target: Target) -> Doubts:
    assert annealed.chains is not None
    z, logp = annealed.chains[:-1], annealed.path.density.logp
    best = z[:, annealed.chains[-1].argmax()]
    return propriety.among_draws(target, lambda z: np.fmax(logp(z), -np.inf), best, z)


def anneal_back(
    near: DensityNear, space: Space, draws: Pilot, count: int, rng: np.random.Generator
) -> np.ndarray:
    """`count` log weights whose mean estimates the draws' mean weight over the density's integral.

    Each belongs to one draw, which first moves on until it is independent of the others.
    """
    annealed = prepared(near, space, draws, rng)
    annealed = replace(annealed, n_temperatures=_SLOWER_BACK * annealed.n_temperatures)
    path, chosen = annealed.path, np.resize(rng.permutation(draws.weights.n), count)
    log_weight = np.fmax(draws.logp - draws.logq, -np.inf)[chosen]
    z = np.where(log_weight > -np.inf, draws.z[:, chosen], annealed.typical[:, :1])
    now = annealed.sample(path.at(z), 1, FEWEST_STATES, rng).particles
    betas = [0.0, *(beta for beta, _ in annealed.schedule)]
    for below, (beta, hmc) in reversed(list(zip(betas, annealed.schedule, strict=False))):
        now = path.move(now, beta, hmc.step_size, hmc.n_steps, rng)[0]
        log_weight = log_weight - (beta - below) * now.log_ratio
    return log_weight - np.log(_share_inside(annealed, rng))


def _share_inside(annealed: Annealed, rng: np.random.Generator) -> float:
    """The start's mass where the density is not zero, which is all that the way back reaches."""
    path, shares = annealed.path, list[float]()
    while len(shares) < _SUPPORT_ROUNDS and shares != [1.0]:
        x = rng.standard_normal(((~path.discrete).sum(), _SUPPORT_PROBES))
        k = path.discrete_start.quantile(rng.random((path.discrete.sum(), _SUPPORT_PROBES)))
        shares.append(float(np.isfinite(path.from_noise(x, k, x[:0]).log_ratio).mean()))
    return float(np.mean(shares))
