"""Moment matching for a fold, in the few coordinates that it bears on."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from pymc_is._types import BatchFunction
from pymc_is.adaptation import moment_matching
from pymc_is.cross_validation.observations import Observations
from pymc_is.cross_validation.scores import HeldDraws, Score
from pymc_is.estimators.tempering import largest_where
from pymc_is.estimators.weights import Weights
from pymc_is.parallel.runner import Runner

_STEP_SHARE = 0.2  # of the effective draws are kept by a step, so that its moments are not noise
_GAIN = 1.1  # a step that raises that share by a smaller factor is not worth another
_SIGNIFICANT = 4.0  # errors, from which a change is no chance even among many coordinates
_FEW = 6  # coordinates, which are all matched: choosing among so few saves nothing
_AMPLE = 0.6  # of the effective draws: with so many kept, a second map could gain little
#: One replicate or particle in 3 fits the maps, so that most are left to score; and at most so many
#: of their draws, as each step evaluates the density at them.
_EVERY, _MOST_FITTED = 3, 2048
COVERED = 0.999  # of the draws must map back into the support, or the moved ones miss mass
#: Below this share of effective draws, the moved ones may miss mass such as a funnel's neck.
_LEAST_SHARE = 0.3
_WIDER = 1.3  # the most that a stretch is overdone: weights miss the far tail, and so understate it


@dataclass(frozen=True)
class LocalMap:
    """An affine map of the coordinates `rows`, which the others follow by `slopes`."""

    rows: np.ndarray
    matrix: np.ndarray
    shift: np.ndarray
    slopes: np.ndarray

    def forward(self, z: np.ndarray) -> np.ndarray:
        own = z[self.rows]
        return z + self.slopes @ (self.matrix @ own + self.shift[:, None] - own)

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
        self._mean, root = moment_matching.moments(z[movable], weights)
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
        self, density: BatchFunction, logp: np.ndarray, log_factor: np.ndarray, some: np.ndarray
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
        density: BatchFunction,
        logp: np.ndarray,
        log_factor: np.ndarray,
        some: np.ndarray,
        rows: np.ndarray,
        slopes: np.ndarray,
    ) -> tuple[LocalMap | None, float]:
        """The best map of `rows`, and the share of effective draws that it keeps."""
        z, logp, weights = self._z[:, some], logp[some], self._weights[some]
        weights, log_ratio = weights / weights.sum(), log_factor[some]
        if _STEP_SHARE / (weights @ weights) < moment_matching.DRAWS_A_COORDINATE * len(rows):
            return None, 0.0
        mean, root = moment_matching.moments(z[rows], weights)
        best, most, moved = None, 0.0, z
        for _ in range(moment_matching.MOST_STEPS):
            tilted = _partly(weights, log_ratio, _STEP_SHARE)
            goal, goal_root = moment_matching.moments(moved[rows], tilted)
            if np.linalg.norm(np.linalg.solve(root, goal - mean)) > moment_matching.FARTHEST:
                return None, 0.0
            goal_root = goal_root * np.clip(np.diag(goal_root) / np.diag(root), 1.0, _WIDER)
            matrix = goal_root @ np.linalg.inv(root)
            found = LocalMap(rows, matrix, goal - matrix @ mean, slopes)
            moved = found.forward(z)
            log_ratio = np.fmax(density(moved) - logp, -np.inf)
            if not np.isfinite(log_ratio.max()):
                break
            share = _share(weights, log_ratio)
            settled = moment_matching.STEADY < most > share / _GAIN
            if share > most:
                best, most = found, share
            if settled:
                break
        return best, most


class Matching:
    """Scores by moment matching. Some whole replicates or particles choose and fit each map, and
    only the others are scored: any overlap would bias the elpd upwards."""

    def __init__(
        self,
        runner: Runner,
        draws: HeldDraws,
        ess: float,
        observations: Observations,
    ) -> None:
        self._runner, self._observations = runner, observations
        design = draws.design
        units = design.labels if design.replicated else design.particles
        fitting = (np.arange(len(design.labels)) if units is None else units) % _EVERY == 0
        self._fitting, self._scored = draws[fitting], draws[~fitting]
        self._logps = [runner.logp(part.z) for part in (self._fitting, self._scored)]
        weights, movable = self._fitting.weights, ~runner.target.space.discrete
        self._matcher = None
        if 0 < moment_matching.DRAWS_A_COORDINATE * movable.sum() < weights.ess:
            shares = weights.relative / weights.n
            self._matcher = LocalMatcher(self._fitting.z, shares, ess / _EVERY, movable)

    def score(self, mask: np.ndarray, rng: np.random.Generator) -> Score | None:
        """Of the observations `mask`, if a map serves."""
        if self._matcher is None:
            return None
        runner, draws, members = self._runner, self._scored, sparse.csr_array(mask[None] * 1.0)

        def own(z: np.ndarray) -> np.ndarray:
            return next(self._observations.log_likelihoods(members, z))

        def density(z: np.ndarray) -> np.ndarray:
            with np.errstate(invalid="ignore"):
                return np.where((whole := runner.logp(z, True)) == -np.inf, whole, whole - own(z))

        alive = np.flatnonzero(self._fitting.weights.relative)
        some = rng.choice(alive, min(len(alive), _MOST_FITTED), False)
        try:
            found = self._matcher.match(density, self._logps[0], -own(self._fitting.z), some)
        except np.linalg.LinAlgError:  # the weights fell on too few distinct draws
            return None
        # The moved draws cover the fold's posterior only if moving back stays in the support.
        z = self._fitting.z[:, some]
        if found is None or np.isfinite(runner.logp(found.back(z))).mean() < COVERED:
            return None
        log_volume = float(np.linalg.slogdet(found.matrix)[1])
        log_ratio = density(found.forward(draws.z)) + log_volume - self._logps[1]
        if not (log_ratio < np.inf).mean() > COVERED:
            return None
        gain = draws.log_mean(log_ratio, draws.weights)
        weights = Weights.from_log(draws.log_weight + log_ratio)
        # Beyond the largest weight lies about as much mass again, which no replicate has seen.
        mcse = float(np.hypot(gain.mcse, weights.max_share * (weights.tail.k > 0)))
        score = draws.scored(replace(gain, elpd=-gain.elpd, mcse=mcse), weights, "moment matching")
        return score if score.serves(_LEAST_SHARE) else None


def _share(weights: np.ndarray, log_ratio: np.ndarray) -> float:
    """The part of their effective number that weighted draws keep under a further factor."""
    ratio = np.exp(log_ratio - log_ratio.max())
    return float((weights @ ratio) ** 2 / (weights @ ratio**2))


def _partly(weights: np.ndarray, log_ratio: np.ndarray, share: float) -> np.ndarray:
    """The weights times as high a power of the ratio as keeps `share`, summing to one."""
    power = largest_where(lambda power: _share(weights, power * log_ratio) >= share, 1.0)
    tilted = weights * np.exp(power * (log_ratio - log_ratio.max()))
    return tilted / tilted.sum()
