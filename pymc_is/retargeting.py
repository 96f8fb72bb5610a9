"""Anneal from weighted draws of one density to another density on the same flat space.

Chains warm up from among the draws, and particles then anneal from a start fitted to them. The
straight path between the two densities would grow with their distance, would keep a frame that
suits only one end, and would never enter a wider support. This one does not depend on the draws
being close, or right.

Where the draws' own normalizing constant is unknown, the path gets a first half: from the draws
back to a start fitted to them. Both starts are normalized, so the two halves join exactly.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_is.adaptation.annealing.schedule import frozen
from pymc_is.adaptation.annealing.warmup import CHAINS, warm_up
from pymc_is.adaptation.objective import Pilot
from pymc_is.annealing import FEWEST_STATES, Annealing, Trip
from pymc_is.checks import propriety
from pymc_is.estimators.resampling import systematic
from pymc_is.moves.bridge import Density
from pymc_is.pipeline import Settings
from pymc_is.proposals.annealed import Annealed
from pymc_is.targets.density import Target
from pymc_is.targets.space import Space

#: A density, with a force that is accurate at the given points.
DensityNear = Callable[[np.ndarray], Density]

_VARIED = 4 * CHAINS  # effective draws to choose the chains' starts from, so that few coincide
_SLOWER_BACK = 4  # times the levels: the way back then adds little to the weights' variance
_WALL_PROBES, _WALL_ROUNDS = 4096, 32


def prepared(near: DensityNear, space: Space, draws: Pilot, rng: np.random.Generator) -> Annealed:
    """A frozen path to the density, which is `draws.logp` at the draws."""
    chosen = systematic(draws.tempered(_VARIED).weights.relative, CHAINS, rng)
    starts = draws.z[:, rng.permutation(chosen)]
    warm = warm_up(near, space.discrete, space.owners, starts, rng)
    return frozen(warm, rng, aimed=True)


def if_improper(annealed: Annealed, target: Target) -> tuple[str, ...]:
    assert annealed.chains is not None
    z, logp = annealed.chains[:-1], annealed.bridge.density.logp
    best = z[:, annealed.chains[-1].argmax()]
    return propriety.among_draws(target, lambda z: np.fmax(logp(z), -np.inf), best, z)


def anneal_to(annealed: Annealed, annealing: Annealing) -> Trip:
    """Particles whose mean weight estimates the integral of the density."""
    count = annealing.n_particles
    trip = annealing.run(annealed, Settings(count, 1, "iid", None, "proportional", None, count))
    if not trip.finished:
        raise KeyboardInterrupt
    return trip


def anneal_back(
    near: DensityNear, space: Space, draws: Pilot, count: int, rng: np.random.Generator
) -> np.ndarray:
    """`count` log weights whose mean estimates the draws' mean weight over the density's integral.

    Each belongs to one draw, which first moves on until it is independent of the others.
    """
    annealed = prepared(near, space, draws, rng)
    annealed = replace(annealed, n_levels=_SLOWER_BACK * annealed.n_levels)
    bridge, chosen = annealed.bridge, np.resize(rng.permutation(draws.weights.n), count)
    log_weight = np.fmax(draws.logp - draws.logq, -np.inf)[chosen]
    z = np.where(log_weight > -np.inf, draws.z[:, chosen], annealed.anchors[:, :1])
    now = annealed.roam(bridge.at(z), 1, FEWEST_STATES, rng).particles
    betas = [0.0, *(beta for beta, _ in annealed.levels)]
    for below, (beta, stride) in reversed(list(zip(betas, annealed.levels, strict=False))):
        now = bridge.move(now, beta, stride.step, stride.leaps, rng)[0]
        log_weight = log_weight - (beta - below) * now.excess
    return log_weight - np.log(_share_inside(annealed, rng))


def _share_inside(annealed: Annealed, rng: np.random.Generator) -> float:
    """The start's mass where the density is not zero, which is all that the way back reaches."""
    bridge, shares = annealed.bridge, list[float]()
    while len(shares) < _WALL_ROUNDS and shares != [1.0]:
        x = rng.standard_normal(((~bridge.discrete).sum(), _WALL_PROBES))
        k = bridge.lattice.quantile(rng.random((bridge.discrete.sum(), _WALL_PROBES)))
        shares.append(float(np.isfinite(bridge.from_noise(x, k, x[:0]).excess).mean()))
    return float(np.mean(shares))
