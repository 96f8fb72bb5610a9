"""Moment matching (Paananen, Piironen, Bürkner and Vehtari, 2021): move existing draws towards a
new target by an affine map, whose Jacobian is known."""

from dataclasses import dataclass

import numpy as np

from pymc_is._types import BatchFunction
from pymc_is.adaptation.objective import Pilot
from pymc_is.checks.reliability import K_NO_VARIANCE

MOST_STEPS = 30  # each evaluates all the draws three times, and most runs stall long before
FARTHEST = 12.0  # sds of the draws; moved further, they may miss part of the target
#: Moving is dear, so it waits for an efficiency below this, or the second under a heavy tail.
_POOR, _POOR_IF_HEAVY = 0.1, 0.7
DRAWS_A_COORDINATE = 10  # effective ones; with fewer, a covariance is mostly noise
STEADY = 0.05  # the efficiency from which it is itself a steady measure of progress
_PROGRESS = 0.01  # a step that gains less is not worth another
_BIAS = 0.005  # of a log evidence: about the error of well matched draws


@dataclass(frozen=True)
class Matched(Pilot):
    """Draws after the map `matrix @ z + shift`, which took their mean `distance` sd away."""

    matrix: np.ndarray
    shift: np.ndarray
    distance: float

    def back(self, z: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.matrix, z - self.shift[:, None])

    @property
    def is_sound(self) -> bool:
        """A far move may miss part of the target. And a map fitted to the draws that it moves
        biases the log evidence by about its parameters over their effective number."""
        d = len(self.shift)
        parameters = d + np.count_nonzero(np.tril(self.matrix - np.eye(d)))
        return bool(self.distance <= FARTHEST and parameters <= _BIAS * self.weights.ess)


def match_moments(
    density: BatchFunction, z: np.ndarray, logq: np.ndarray, logp: np.ndarray, movable: np.ndarray
) -> Matched | None:
    """None where the plain weights are good, or no map improves them."""
    d, n = z.shape
    first = best = Matched(z, logq, logp, np.eye(d), np.zeros(d), 0.0)
    held = np.isfinite(z).all(axis=0)
    heavy = first.weights.tail.k > K_NO_VARIANCE and first.efficiency < _POOR_IF_HEAVY
    too_few = held.sum() < DRAWS_A_COORDINATE * d
    if not (heavy or first.efficiency < _POOR) or not movable.any() or too_few:
        return None
    even = held / held.sum()
    origin, spread = moments(z[movable], even)
    for _ in range(MOST_STEPS):
        weights = best.tempered(min(DRAWS_A_COORDINATE * (d + 4.0), n / 10)).weights.relative / n
        (mean, root), (goal, goal_root) = (moments(best.z[movable], w) for w in (even, weights))
        sizes = np.linalg.norm(goal_root, axis=1) / np.linalg.norm(root, axis=1)
        tried = []
        for block in (np.eye(len(mean)), np.diag(sizes), goal_root @ np.linalg.inv(root)):
            matrix, shift = np.eye(d), np.zeros(d)
            matrix[np.ix_(movable, movable)], shift[movable] = block, goal - block @ mean
            moved = matrix @ best.z + shift[:, None]
            logq = best.logq - np.linalg.slogdet(block)[1]
            distance = float(np.linalg.norm(np.linalg.solve(spread, goal - origin)))
            whole = matrix @ best.matrix, matrix @ best.shift + shift
            tried.append(Matched(moved, logq, density(moved), *whole, distance))
        # The mean log weight is a divergence up to a constant, and steady where the ESS is not.
        better = max(tried, key=_closeness)
        if not _closeness(better) > _closeness(best) + _PROGRESS:
            break
        best = better
    return best if best.weights.ess > first.weights.ess else None


def _closeness(draws: Pilot) -> float:
    log_weight = draws.logp - draws.logq
    finite = log_weight[np.isfinite(log_weight)]
    if draws.efficiency > STEADY:
        return 1e6 + float(np.log(draws.efficiency))
    return float(np.arcsinh(finite.mean() / 1e4) * 1e4) if len(finite) else -np.inf


def moments(z: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    z = np.where(weights > 0, z, 0.0)
    mean = z @ weights
    centred = (z - mean[:, None]) * np.sqrt(weights)
    covariance = centred @ centred.T
    return mean, np.linalg.cholesky(covariance + np.diag(1e-10 * np.diag(covariance) + 1e-300))
