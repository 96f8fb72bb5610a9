"""Look for mass where a user's proposal does not go. Its own draws could never show that."""

import numpy as np

from pymc_is._types import BatchFunction
from pymc_is.checks.reliability import unreached_matters
from pymc_is.doubts import Doubt, Kind
from pymc_is.estimators.weights import Weights
from pymc_is.points.sobol import sobol_points
from pymc_is.proposals.base import Mixture, Proposal
from pymc_is.proposals.elliptical import StudentT
from pymc_is.proposals.priors import Priors
from pymc_is.proposals.product import Product
from pymc_is.targets.density import Target

_NEGLIGIBLE = 19.0  # a log density this far below the highest seen is a mass of about 1e-8


def probes(target: Target, z: np.ndarray, rng: np.random.Generator, n: int = 1024) -> np.ndarray:
    """The points `z` with some coordinates moved by all sorts of distances, and prior draws."""
    space = target.space
    sizes = np.maximum(_spread(z), space.discrete)[:, None]
    sizes = np.where(rng.random(n) < 0.7, sizes, 1.0) * 2.0 ** rng.uniform(-2, 6, n)
    moving = rng.random((space.dim, n)) < rng.choice([0.0, 0.0, 0.3, 1.0], n)
    moving[np.arange(n) % space.dim, np.arange(n)] = True
    origins = z[:, rng.integers(z.shape[-1], size=n)]
    moved = origins + moving * sizes * rng.standard_normal(moving.shape)
    points = np.hstack([moved, Priors.of(target).scattered(n // 4, rng)])
    # Far enough out, a value rounds onto its bound, which tells nothing about supports.
    with np.errstate(invalid="ignore"):
        again = space.flatten(space.natural(points))
        return points[:, (np.abs(again - points) < 0.51 + 1e-6 * np.abs(points)).all(axis=0)]


def check_coverage(
    target: Target,
    density: BatchFunction,
    proposal: Proposal,
    n_draws: int,
    rng: np.random.Generator,
) -> list[Doubt]:
    """Refuse a proposal that leaves out mass of `density`; report mass that it hardly reaches."""
    drawn = proposal.draw(sobol_points(proposal.n_uniform, 512, 1, None, rng), rng)
    z = drawn.z[:, np.isfinite(drawn.z).all(axis=0)]
    if not z.size:
        z = target.space.initial_point[:, None]
    logp = np.fmax(density(z), -np.inf)
    best = z[:, np.argsort(-logp)[: max(z.shape[-1] // 8, 1)]]
    points = probes(target, np.hstack([z, best.repeat(8, axis=1)]), rng)
    heights = np.fmax(density(points), -np.inf)
    top = max(logp.max(), heights[heights < np.inf].max(initial=-np.inf))
    missed = (heights > top - _NEGLIGIBLE) & ~(proposal.logpdf(points) > -np.inf)
    if missed.any():
        point = points[:, np.where(missed, heights, -np.inf).argmax(), None]
        name = _excluding(proposal, point)
        value = target.space.natural(point)[name][..., 0]
        raise ValueError(
            f"The proposal for {name!r} leaves out a region that has mass, such as {name} = "
            f"{np.array2string(value, precision=4, threshold=8)}, so the answer would be wrong. "
            "Use a distribution whose support covers it, or mix one in with a list of proposals."
        )
    return _unreached(target, density, proposal.logpdf, z, n_draws, rng)


def _spread(z: np.ndarray) -> np.ndarray:
    low, high = np.quantile(z, [0.16, 0.84], axis=1)
    return np.where(high > low, (high - low) / 2, 1.0)


def _excluding(proposal: Proposal, point: np.ndarray) -> str:
    while isinstance(proposal, Mixture):
        proposal = proposal.components[0]
    assert isinstance(proposal, Product)
    values = proposal.space.natural(point)
    return min(proposal.factors, key=lambda k: proposal.factors[k].logpdf(values[k], values)[0])


def _unreached(
    target: Target,
    density: BatchFunction,
    logpdf: BatchFunction,
    z: np.ndarray,
    n_draws: int,
    rng: np.random.Generator,
) -> list[Doubt]:
    """Weigh, with much wider draws, the region of the highest weights that a run hardly enters."""
    centre, spread = np.median(z, axis=1), _spread(z)
    wide = Mixture([StudentT(centre, np.diag(spread * k), 4.0) for k in (1, 3, 10, 40)], [1] * 4)
    drawn = wide.draw(sobol_points(wide.n_uniform, 2048, 1, None, rng), rng)
    logp, logq = np.fmax(density(drawn.z), -np.inf), logpdf(drawn.z)
    held = np.flatnonzero(np.isfinite(logp) & np.isfinite(logq))
    if not len(held):
        return []
    held = held[np.argsort(logq[held] - logp[held])]
    total = Weights.from_log(logp[held] - drawn.logq[held])
    mass = total.relative / total.n
    log_weight = logp[held] - logq[held] - total.log_mean - np.log(total.n / len(logp))
    with np.errstate(over="ignore"):
        visits = n_draws * np.cumsum(np.exp(logq[held] - drawn.logq[held])) / len(logp)
    lost, squares = np.where(visits < 1, mass, 0.0), mass * np.exp(log_weight.clip(max=300))
    seen, unseen = squares[visits >= 1].sum(), squares[visits < 1].sum()
    sure = lost.sum() ** 2 > 3 * (lost @ lost)
    if not (sure and unreached_matters(lost.sum(), unseen, seen, n_draws)):
        return []
    farthest = np.abs(drawn.z[:, held[lost.argmax()]] - centre) / spread
    return Kind.UNREACHED.doubts(
        f"About {lost.sum():.1%} of the mass lies where the proposal for "
        f"{target.space.name_of(int(farthest.argmax()))!r} almost never draws, and the error bars "
        "do not include it. Widen or move that proposal, or use proposal='auto'."
    )
