"""A blend of Gaussians and tables for weighted draws, by EM, with as many parts as pay."""

import numpy as np

from pymc_is.adaptation.blend import Blend, Part
from pymc_is.adaptation.goal import Goal
from pymc_is.estimators.resampling import systematic
from pymc_is.proposals.base import log_sum
from pymc_is.proposals.flow import Flow

_MOST_POINTS = 2048


def cluster(
    goal: Goal, z: np.ndarray, weights: np.ndarray, rng: np.random.Generator, most: int = 16
) -> Blend:
    ess = min(weights.sum() ** 2 / (weights @ weights), _MOST_POINTS)
    chosen, copies = np.unique(systematic(weights, _MOST_POINTS, rng), return_counts=True)
    z, weights = z[:, chosen], copies / copies.sum()
    continuous = int((~goal.tabled).sum())
    size = 1 + continuous * (continuous + 3) / 2 + goal.tabled.sum()
    best, score = _em(goal, z, weights, ess, np.ones((1, len(weights))))
    count, failures = 2, 0
    while count <= most and count * size < ess and failures < 2:
        blend, fit = _em(goal, z, weights, ess, _seeded(goal, z, weights, count, rng))
        fit -= 1.5 * size * (len(blend.parts) - 1) / ess + 0.02 * np.log2(len(blend.parts))
        failures = 0 if fit > score else failures + 1
        if fit > score:
            best, score = blend, fit
        count *= 2
    return best


def _seeded(
    goal: Goal, z: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """First memberships, around seeds that are drawn far apart (k-means++)."""
    x = np.where(goal.discrete[:, None], np.rint(z), z)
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
    goal: Goal, z: np.ndarray, weights: np.ndarray, ess: float, members: np.ndarray
) -> tuple[Blend, float]:
    score = -np.inf
    for _ in range(25):
        owned = members * weights
        owned = owned[
            (owned.sum(axis=1) * ess > 3) | (owned.sum(axis=1) == owned.sum(axis=1).max())
        ]
        shares = owned.sum(axis=1)
        parts = [_part(goal, z, weights, w / w.sum(), ess * w.sum()) for w in owned]
        blend = Blend(tuple(parts), shares / shares.sum())
        logs = blend.bare(goal).log_parts(z)
        total = log_sum(logs).clip(min=-1e6)
        previous, score = score, float(weights @ total)
        if len(parts) == 1 or score < previous + 2e-3:
            break
        members = np.exp(logs - total)
    return blend, score


def _part(goal: Goal, z: np.ndarray, everyone: np.ndarray, weights: np.ndarray, ess: float) -> Part:
    table = goal.support and goal.support.fitted(z[goal.tabled], weights, min(0.2, 0.002 + 2 / ess))
    x = z[~goal.tabled]
    if not len(x):
        return Part(None, table)
    centre = x @ weights
    spread = (x - centre[:, None]) * np.sqrt(weights)
    covariance = spread @ spread.T
    pooled = np.square(x - (x @ everyone)[:, None]) @ everyone
    floor = 1e-6 * pooled / ess + 1e-24 * (1 + centre**2) + goal.discrete[~goal.tabled] / 50
    # With few draws for its dimension, a covariance is thinner than the truth in some direction.
    shrink = len(x) / (len(x) + ess)
    covariance = (1 - shrink) * covariance + np.diag((shrink + 1e-10) * np.diag(covariance) + floor)
    if goal.heavy < len(x):
        light = np.arange(len(x)) >= goal.heavy
        covariance[(light | light[:, None]) & ~np.eye(len(x), dtype=bool)] = 0
    return Part(Flow.gaussian(centre, np.linalg.cholesky(covariance)), table)
