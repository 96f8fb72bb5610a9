"""Moment matching (Paananen, Piironen, Bürkner and Vehtari, 2021): move existing draws towards a
new target by an affine map, whose Jacobian is known."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_is.adaptation.objective import Field, Pilot, largest_where
from pymc_is.checks.judging import K_NO_VARIANCE

_MOST_STEPS = 30
_FARTHEST = 12.0  # standard deviations of the draws
#: Draws are moved below this efficiency, or below the second if their weights' tail is heavy.
_POOR, _POOR_IF_HEAVY = 0.1, 0.7
_DRAWS_A_COORDINATE = 10  # effective ones, for a covariance
_STEADY = 0.05  # the efficiency from which it is itself a steady measure of progress
_PROGRESS = 0.01
_BIAS = 0.005  # of a log evidence: about the error of well matched draws
#: For a `LocalMatcher`: the share of effective draws that a step keeps, the factor on that share
#: which is worth another step, the standard errors from which a change is no chance, and the
#: number of coordinates that are too few to choose among.
_STEP_SHARE, _GAIN, _SIGNIFICANT, _FEW = 0.2, 1.1, 4.0, 6
_AMPLE = 0.6  # the share of effective draws at which no other map is tried
_WIDER = 1.3  # the most that a stretch is overdone: weights miss the far tail, and so understate it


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
        return bool(self.distance <= _FARTHEST and parameters <= _BIAS * self.weights.ess)


def match_moments(
    density: Field, z: np.ndarray, logq: np.ndarray, logp: np.ndarray, movable: np.ndarray
) -> Matched | None:
    """None where the plain weights are good, or no map improves them."""
    d, n = z.shape
    first = best = Matched(z, logq, logp, np.eye(d), np.zeros(d), 0.0)
    held = np.isfinite(z).all(axis=0)
    heavy = first.weights.tail.k > K_NO_VARIANCE and first.efficiency < _POOR_IF_HEAVY
    if (
        not (heavy or first.efficiency < _POOR)
        or not movable.any()
        or held.sum() < _DRAWS_A_COORDINATE * d
    ):
        return None
    even = held / held.sum()
    origin, spread = _moments(z[movable], even)
    for _ in range(_MOST_STEPS):
        weights = best.tempered(min(_DRAWS_A_COORDINATE * (d + 4.0), n / 10)).weights.relative / n
        (mean, root), (goal, goal_root) = (_moments(best.z[movable], w) for w in (even, weights))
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
    if draws.efficiency > _STEADY:
        return 1e6 + float(np.log(draws.efficiency))
    return float(np.arcsinh(finite.mean() / 1e4) * 1e4) if len(finite) else -np.inf


def _moments(z: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    z = np.where(weights > 0, z, 0.0)
    mean = z @ weights
    centred = (z - mean[:, None]) * np.sqrt(weights)
    covariance = centred @ centred.T
    return mean, np.linalg.cholesky(covariance + np.diag(1e-10 * np.diag(covariance) + 1e-300))


@dataclass(frozen=True)
class LocalMap:
    """An affine map of the coordinates `rows`, which the others follow by `slopes`."""

    rows: np.ndarray
    matrix: np.ndarray
    shift: np.ndarray
    slopes: np.ndarray

    @property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.matrix)[1])

    def forward(self, z: np.ndarray) -> np.ndarray:
        own = z[self.rows]
        return z + self.slopes @ (self.matrix @ own + self.shift[:, None] - own)

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient at the image as one at the argument, in place."""
        gradient[self.rows] += (self.matrix - np.eye(len(self.rows))).T @ (self.slopes.T @ gradient)
        return gradient

    def back(self, z: np.ndarray) -> np.ndarray:
        own = z[self.rows]
        return z + self.slopes @ (np.linalg.solve(self.matrix, own - self.shift[:, None]) - own)


class LocalMatcher:
    """Moment matching for many densities, each the draws' own times a factor in few coordinates.

    Such a factor leaves the other coordinates' conditional distribution alone. So only those few
    are matched, and the rest follow by regression: a map of all would be mostly noise.
    `weights` sum to one, and are worth `ess` independent draws.
    """

    def __init__(self, z: np.ndarray, weights: np.ndarray, ess: float, movable: np.ndarray) -> None:
        self._z, self._weights, self._ess = z, weights, ess
        self._movable = np.flatnonzero(movable)
        self._mean, root = _moments(z[movable], weights)
        self._covariance = root @ root.T
        inverse = np.linalg.inv(root)
        scores = (inverse.T @ inverse) @ (z[movable] - self._mean[:, None])
        #: Each coordinate's standardized residual given all the others.
        self._residuals = scores / np.linalg.norm(inverse, axis=0)[:, None]
        self._squares = np.square(self._residuals)

    def _touched(self, log_factor: np.ndarray) -> np.ndarray:
        """The coordinates whose residuals the factor changes. The most changed comes last, where
        a triangular map stretches it without disturbing the others."""
        w = _partly(self._weights, log_factor, _STEP_SHARE)
        change = np.hypot(self._residuals @ w, (self._squares @ w - 1) / np.sqrt(2))
        noise = np.linalg.norm(w - self._weights) / np.linalg.norm(self._weights) / self._ess**0.5
        order = np.argsort(change)
        count = max(int((change > _SIGNIFICANT * noise).sum()), 1)
        return order if len(order) <= _FEW else order[-count:]

    def _slopes(self, own: np.ndarray) -> np.ndarray:
        """Each coordinate's regression on `own`, without the slopes that may be chance."""
        covariance = self._covariance
        precision = np.linalg.inv(covariance[np.ix_(own, own)])
        slopes = covariance[:, own] @ precision
        left = np.maximum(np.diag(covariance) - (slopes * covariance[:, own]).sum(axis=1), 0.0)
        slopes[slopes**2 * self._ess < _SIGNIFICANT**2 * np.outer(left, np.diag(precision))] = 0.0
        slopes[own] = np.eye(len(own))
        whole = np.zeros((len(self._z), len(own)))
        whole[self._movable] = slopes
        return whole

    def match(
        self, density: Field, logp: np.ndarray, log_factor: np.ndarray, some: np.ndarray
    ) -> LocalMap | None:
        """Fitted to the draws `some`. `logp` is the draws' own density, and `density` the new one.

        None where no map helps, or where one might leave part of the new density without draws.
        """
        own = self._touched(log_factor)
        rows, fit = self._movable[own], partial(self._fitted, density, logp, log_factor, some)
        # A group's own effect often does best alone: followers go straight where a hierarchy bends.
        alone, share = fit(rows[-1:], (np.arange(len(self._z)) == rows[-1])[:, None] * 1.0)
        if share > _AMPLE:
            return alone
        joint, joint_share = fit(rows, self._slopes(own))
        return joint if joint_share > share else alone

    def _fitted(
        self,
        density: Field,
        logp: np.ndarray,
        log_factor: np.ndarray,
        some: np.ndarray,
        rows: np.ndarray,
        slopes: np.ndarray,
    ) -> tuple[LocalMap | None, float]:
        """The best map of `rows`, and the share of effective draws that it keeps."""
        z, logp, weights = self._z[:, some], logp[some], self._weights[some]
        weights, log_ratio = weights / weights.sum(), log_factor[some]
        if _STEP_SHARE / (weights @ weights) < _DRAWS_A_COORDINATE * len(rows):
            return None, 0.0
        mean, root = _moments(z[rows], weights)
        best, most, moved = None, 0.0, z
        for _ in range(_MOST_STEPS):
            goal, goal_root = _moments(moved[rows], _partly(weights, log_ratio, _STEP_SHARE))
            if np.linalg.norm(np.linalg.solve(root, goal - mean)) > _FARTHEST:
                return None, 0.0
            goal_root = goal_root * np.clip(np.diag(goal_root) / np.diag(root), 1.0, _WIDER)
            matrix = goal_root @ np.linalg.inv(root)
            found = LocalMap(rows, matrix, goal - matrix @ mean, slopes)
            moved = found.forward(z)
            log_ratio = np.fmax(density(moved) - logp, -np.inf)
            if not np.isfinite(log_ratio.max()):
                break
            share = _share(weights, log_ratio)
            settled = _STEADY < most > share / _GAIN
            if share > most:
                best, most = found, share
            if settled:
                break
        return best, most


def _share(weights: np.ndarray, log_ratio: np.ndarray) -> float:
    """The part of their effective number that weighted draws keep under a further factor."""
    ratio = np.exp(log_ratio - log_ratio.max())
    return float((weights @ ratio) ** 2 / (weights @ ratio**2))


def _partly(weights: np.ndarray, log_ratio: np.ndarray, share: float) -> np.ndarray:
    """The weights times as high a power of the ratio as keeps `share`, summing to one."""
    power = largest_where(lambda power: _share(weights, power * log_ratio) >= share, 1.0)
    tilted = weights * np.exp(power * (log_ratio - log_ratio.max()))
    return tilted / tilted.sum()
