"""Have annealed particles reached the target, and have they moved enough there?

Even weights can hide a region that no particle reached. What shows it is a trajectory that breaks
down at its edge, states that go on drifting, or particles that keep to places of their own.
Arrays of states have the axes (quantity, state, particle), and `weights` sum to one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_is.doubts import Doubt, Kind
from pymc_is.mcmc.ascent import bulk_of, climbs_to_bulk
from pymc_is.mcmc.counts import TransitionCounts
from pymc_is.mcmc.path import GeometricPath

#: Sound runs also diverge now and then, so a doubt takes this share of the cautious trajectories,
#: and at least this many.
_DIVERGENT_SHARE, _FEWEST_DIVERGENT = 0.002, 4
_DIVERGENT_FOR_EVIDENCE = 0.005  # of all trajectories; see `evidence_problems`
_FALSE_DRIFT = 5e-4  # the chance that a sound run is said to drift, which costs a second run
#: Particles that mix leave little of a variance between their own means, so this share is a doubt.
#: With fewer than `_AMPLE_MOVES`, chance leaves more, and the second share applies.
_BETWEEN, _BETWEEN_AFTER_FEW, _AMPLE_MOVES = 0.5, 0.8, 64
_HEAVY = 30.0  # beyond this kurtosis a quantity's sd may not exist, so its ESS is no goal
#: An sd's error that is all one particle's comes from a seldom visited tail, if the kurtosis is
#: above `_TAILED`. The true error may then be `_UNSEEN` times more again.
_UNSEEN, _TAILED = 4.0, 4.5
_DEPENDENT = 3.0  # within this factor of independent states' variance, moves cannot steady an sd
#: A warm-up chain is in another mode if it lies this share of the states' range beyond them, and
#: the log density falls by this much on the way there.
_BEYOND, _VALLEY = 0.5, 10.0
_CACHED = 1 << 15  # elements at a time, which fit in the processor's cache

MISWEIGHED = Kind.UNWEIGHED_MODES.doubt(
    "Separate modes, or branches of an event, were annealed apart and are weighed by their "
    "evidences, of which one may be low. Means that differ between them may then be off. "
    "log_evidence gives the cause and the cure."
)


@dataclass(frozen=True)
class Precision:
    """For each quantity: its mean's effective sample size, its sd's relative error as measured and
    as it may well be, and whether its tail is heavy. An error that moves cannot mend is zero."""

    ess: np.ndarray
    sd_error: np.ndarray
    sd_bound: np.ndarray
    heavy: np.ndarray


@dataclass(frozen=True)
class Moments:
    """Each particle's averages over its standardized states, as (quantity, particle).

    `changes` are from the first quarter of the states to the last, in value and in size. All are
    zero for a quantity that is constant, or is not finite somewhere. `labels` marks the quantities
    that take two neighbouring values.
    """

    first: np.ndarray
    second: np.ndarray
    fourth: np.ndarray
    changes: np.ndarray
    labels: np.ndarray
    weights: np.ndarray
    n_states: int

    @classmethod
    def of(cls, states: np.ndarray, weights: np.ndarray) -> "Moments":
        """A few quantities at a time, so that the many passes over them stay in the cache."""
        own, step = weights[weights > 0], max(_CACHED // states[0].size, 1)
        chunks = [states[start : start + step] for start in range(0, len(states), step)]
        with np.errstate(all="ignore"):
            parts = [_moments(alive(chunk, weights), own) for chunk in chunks]
        first, second, fourth, changes, labels = map(np.concatenate, zip(*parts, strict=True))
        return cls(first, second, fourth, changes, labels, own, states.shape[1])

    def precision(self) -> Precision:
        weights, second = self.weights, self.second
        with np.errstate(divide="ignore"):
            ess = 1 / (np.square(self.first) @ weights**2)
        parts = np.square((second - (second @ weights)[:, None]) * weights / 2)
        sd_error = np.sqrt(parts.sum(axis=1))
        lone, kurtosis = parts.max(axis=1) / (parts.sum(axis=1) + 1e-300), self.fourth @ weights
        if_independent = (self.fourth - 2 * second + 1) @ weights**2 / (4 * self.n_states)
        # A label's sd follows from its mean.
        sd_error[(sd_error**2 < _DEPENDENT * if_independent) | self.labels] = 0.0
        bound = sd_error * (1 + _UNSEEN * lone * (kurtosis > _TAILED))
        return Precision(ess, sd_error, bound, kurtosis > _HEAVY)


def alive(states: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return states if weights.all() else states[..., weights > 0]


def _moments(states: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    count, origin = states.shape[1], states[:, :1, weights.argmax(), None]
    even, quarter = np.full(count, 1 / count), max(count // 4, 1)
    y = np.subtract(states, origin, dtype=float)
    y -= (even @ y @ weights)[:, None, None]
    squares = np.square(y)
    sd = np.sqrt(even @ squares @ weights)
    y *= 1 / sd[:, None, None]
    y[~(sd > 1e-12 * np.abs(origin.ravel())) | ~np.isfinite(sd)] = 0.0
    first, second = even @ y, even @ np.square(y, squares)
    ends = [y[:, :quarter].clip(-4, 4), y[:, -quarter:].clip(-4, 4)]
    values = [even[:quarter] @ end for end in ends]
    sizes = [even[:quarter] @ np.abs(end, end) for end in ends]
    changes = np.stack([values[1] - values[0], sizes[1] - sizes[0]], axis=1) * (count / quarter)
    labels = (origin.ravel() % 1 == 0) & (sd <= 0.5)
    labels[labels] = np.ptp(states[labels].astype(float), axis=(1, 2)) == 1
    return first, second, even @ np.square(squares, squares), changes, labels


def divergence_problems(counts: TransitionCounts) -> list[Doubt]:
    """A long step may diverge where a shorter one passes. Only the short ones show a barrier."""
    moves, divergent, failed = counts.moves, counts.divergent, counts.divergent_if_cautious
    if failed < max(_FEWEST_DIVERGENT, _DIVERGENT_SHARE * counts.cautious):
        return []
    return Kind.UNCONVERGED.doubts(
        f"{divergent} of {moves} moves diverged, {failed} of them at a very short step. The "
        "posterior has a region too curved to enter, such as a funnel's neck, and its mass may be "
        "missing. Write hierarchies non-centred, or keep scales away from zero with their priors."
    )


def evidence_problems(counts: TransitionCounts) -> list[Doubt]:
    """Where many moves diverge, a tenth of the mass can be out of reach with no other sign. Means
    then move little, but the evidence is short by all of it.

    If only the longest steps diverge, the curvature has a bound, and the rest reach everywhere.
    """
    moves, divergent = counts.moves, counts.divergent
    many = divergent >= max(_FEWEST_DIVERGENT, _DIVERGENT_FOR_EVIDENCE * moves)
    if not (many and counts.divergent_if_short):
        return []
    return Kind.LOW_EVIDENCE.doubts(
        f"{divergent / moves:.1%} of the moves diverged, so annealing may have missed a tail, and "
        "the evidence may be low by more than its error. Write hierarchies non-centred, or keep "
        "scales away from zero with their priors."
    )


def drift_problems(moments: Moments, name_of: Callable[[int], str]) -> list[Doubt]:
    """Under exact weights every kept state has the same distribution, so no drift is in order."""
    weights = moments.weights
    change = moments.changes.reshape(-1, len(weights))
    mean = change @ weights
    scores = np.abs(mean) / np.sqrt(np.square(change - mean[:, None]) @ weights**2 + 1e-300)
    dof = max(1 / (weights @ weights) - 1, 1)
    if scores.max() < -special.stdtrit(dof, _FALSE_DRIFT / 2 / len(change)):
        return []
    return Kind.UNCONVERGED.doubts(
        f"The particles' {name_of(int(scores.argmax()) // 2)} drifted between their first "
        f"and last states (by {scores.max():.1f} standard errors), so annealing had not reached "
        "the posterior. Reparametrize the model, give initvals in its bulk, or use pm.sample."
    )


def late_arrival_problems(first: np.ndarray, last: np.ndarray, weights: np.ndarray) -> list[Doubt]:
    """Further moves can take particles to the posterior, but their weights stay as they were.

    `first` are the states straight after annealing, and `last` as many from the end of the run.
    """
    states = np.concatenate([first, first, last, last], axis=1)
    if not drift_problems(Moments.of(states, weights), str):
        return []
    return Kind.LOW_EVIDENCE.doubts(
        "The particles reached the posterior only after annealing had ended, so the evidence may "
        "be low by more than its error. Reparametrize the model, or give initvals in its bulk."
    )


def disagreement_problems(
    moments: Moments, moves: int, name_of: Callable[[int], str]
) -> list[Doubt]:
    """`moves` is how many each particle made among these states."""
    shares = np.square(moments.first) @ moments.weights  # of the variance, between particles
    if shares.max() < (_BETWEEN if moves >= _AMPLE_MOVES else _BETWEEN_AFTER_FEW):
        return []
    return Kind.UNCONVERGED.doubts(
        f"The particles disagree about {name_of(int(shares.argmax()))}: each keeps to its own part "
        f"of the posterior ({shares.max():.0%} of the variance lies between them), which probably "
        "has several modes. Break the model's symmetries, for instance by ordering components."
    )


def left_out_problems(
    states: np.ndarray, chains: np.ndarray, path: GeometricPath, name_of: Callable[[int], str]
) -> list[Doubt]:
    """One Gaussian start can lead every particle to the same one of several modes.

    `chains` are warm-up's last points. Their last row is the log density, as that of `states` is.
    """
    density, continuous = path.density, ~path.discrete
    low, high = states.min(axis=(1, 2))[:-1, None], states.max(axis=(1, 2))[:-1, None]
    beyond = np.maximum(low - chains[:-1], chains[:-1] - high) / (high - low + 1e-300)
    beyond[~continuous] = 0.0  # a rare label is no mode
    apart = (beyond.max(axis=0) > _BEYOND) & (chains[-1] > np.quantile(states[-1], 0.01))
    for chain, gaps in zip(chains.T[apart], beyond.T[apart], strict=True):
        home = states[:, -1, 0]
        way = home[:-1, None] + np.outer((chain - home)[:-1], np.linspace(0.1, 0.9, 9))
        between = density.logp(way)
        if between.min() > min(chain[-1], home[-1]) - _VALLEY:
            continue
        # A straight line also leaves a ridge that is merely curved.
        if not climbs_to_bulk(density, chain[:-1], *bulk_of(states[:-1, -1], continuous)):
            return Kind.MISSED_MASS.doubts(
                f"Warm-up found values of {name_of(int(gaps.argmax()))} that no particle reached, "
                "so the posterior probably has several modes, and some are missing. Break the "
                "model's symmetries, for instance by ordering components."
            )
    return []
