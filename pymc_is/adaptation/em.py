"""A mixture of Gaussians and tables for weighted draws, by EM (Dempster, Laird and Rubin, 1977),
with as many components as pay."""

import numpy as np

from pymc_is.adaptation.mixtures import Component, FlowMixture
from pymc_is.adaptation.objective import Objective
from pymc_is.estimators.resampling import systematic
from pymc_is.proposals.base import log_sum
from pymc_is.proposals.flow import Flow

_MOST_POINTS = 2048  # more only slow a fit that PMC will refine
#: What more components cost in mean log likelihood: for each parameter a draw, somewhat more than
#: Akaike's 1, and for each doubling, since a mixture spoils the evenness of Sobol points.
_PER_PARAMETER, _PER_DOUBLING = 1.5, 0.02
_PATIENCE = 2  # doublings that may fail to pay, as one can fail by its seeds alone
_MOST_STEPS, _CONVERGED = 25, 2e-3  # PMC refines the result, so it may be rough
_FEWEST_MEMBERS = 3  # effective draws; a component with fewer would collapse onto them


def em(
    objective: Objective,
    z: np.ndarray,
    weights: np.ndarray,
    rng: np.random.Generator,
    most: int = 16,
) -> FlowMixture:
    ess = min(weights.sum() ** 2 / (weights @ weights), _MOST_POINTS)
    chosen, copies = np.unique(systematic(weights, _MOST_POINTS, rng), return_counts=True)
    z, weights = z[:, chosen], copies / copies.sum()
    continuous = int((~objective.tabled).sum())
    size = 1 + continuous * (continuous + 3) / 2 + objective.tabled.sum()
    best, score = _em(objective, z, weights, ess, np.ones((1, len(weights))))
    count, failures = 2, 0
    while count <= most and count * size < ess and failures < _PATIENCE:
        mixture, fit = _em(objective, z, weights, ess, _seeded(objective, z, weights, count, rng))
        n_parts = len(mixture.parts)
        fit -= _PER_PARAMETER * size * (n_parts - 1) / ess + _PER_DOUBLING * np.log2(n_parts)
        failures = 0 if fit > score else failures + 1
        if fit > score:
            best, score = mixture, fit
        count *= 2
    return best


def _seeded(
    objective: Objective, z: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """First memberships, around seeds that are drawn far apart (k-means++)."""
    x = np.where(objective.discrete[:, None], np.rint(z), z)
    x = x - (x @ weights)[:, None]
    x /= np.sqrt(x**2 @ weights + 1e-300)[:, None]
    distances: list[np.ndarray] = []
    chance = weights
    while len(distances) < count and chance.sum() > 0:
        seed = rng.choice(len(weights), p=chance / chance.sum())
        distances.append(np.square(x - x[:, seed, None]).sum(axis=0))
        chance = np.sqrt(weights) * np.min(distances, axis=0)
    return (np.argmin(distances, axis=0) == np.arange(len(distances))[:, None]).astype(float)


def _em(
    objective: Objective, z: np.ndarray, weights: np.ndarray, ess: float, members: np.ndarray
) -> tuple[FlowMixture, float]:
    score = -np.inf
    for _ in range(_MOST_STEPS):
        owned = members * weights
        sizes = owned.sum(axis=1)
        owned = owned[(sizes * ess > _FEWEST_MEMBERS) | (sizes == sizes.max())]
        shares = owned.sum(axis=1)
        parts = [_part(objective, z, weights, w / w.sum(), ess * w.sum()) for w in owned]
        mixture = FlowMixture(tuple(parts), shares / shares.sum())
        logs = mixture.bare(objective).log_parts(z)
        total = log_sum(logs).clip(min=-1e6)
        previous, score = score, float(weights @ total)
        if len(parts) == 1 or score < previous + _CONVERGED:
            break
        members = np.exp(logs - total)
    return mixture, score


def _part(
    objective: Objective, z: np.ndarray, everyone: np.ndarray, weights: np.ndarray, ess: float
) -> Component:
    support = objective.support
    table = support and support.fitted(z[objective.tabled], weights, min(0.2, 0.002 + 2 / ess))
    x = z[~objective.tabled]
    if not len(x):
        return Component(None, table)
    centre = x @ weights
    spread = (x - centre[:, None]) * np.sqrt(weights)
    covariance = spread @ spread.T
    pooled = np.square(x - (x @ everyone)[:, None]) @ everyone
    cell = objective.discrete[~objective.tabled] / 50  # a whole number keeps some width
    floor = 1e-6 * pooled / ess + 1e-24 * (1 + centre**2) + cell
    # With few draws for its dimension, a covariance is thinner than the truth in some direction.
    shrink = len(x) / (len(x) + ess)
    covariance = (1 - shrink) * covariance + np.diag((shrink + 1e-10) * np.diag(covariance) + floor)
    if objective.heavy < len(x):
        light = np.arange(len(x)) >= objective.heavy
        covariance[(light | light[:, None]) & ~np.eye(len(x), dtype=bool)] = 0
    return Component(Flow.gaussian(centre, np.linalg.cholesky(covariance)), table)
