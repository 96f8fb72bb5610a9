"""A fold's score from weighted draws, and the folds' scores as ArviZ's result."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_is import _arguments, _compat
from pymc_is.checks import reliability
from pymc_is.cross_validation.folds import Folds
from pymc_is.doubts import Doubt, Doubts
from pymc_is.estimators.means import self_normalized_mean, unit_weights
from pymc_is.estimators.smoothing import smoothed
from pymc_is.estimators.variance import Design
from pymc_is.estimators.weights import Weights
from pymc_is.parallel.runner import Runner
from pymc_is.results.sources import Source
from pymc_is.runtime.progress import Show

#: The error that a fold's elpd is brought under, so that hardly any is off by 0.1, and the error
#: from which it is doubted.
PRECISE, VAGUE = 0.025, 0.1
_EVEN = 0.97  # the efficiency from which weights are too even for their k to mean anything
_BATCHES = 128  # of independent draws: enough to show how far two folds err together
_NAMED = 5  # doubtful folds, so that a warning stays short: reliable_i has them all


@dataclass(frozen=True)
class Score:
    elpd: float
    mcse: float
    pareto_k: float
    method: str
    problems: Doubts = ()
    #: The share of the effective draws that its weights keep.
    efficiency: float = 1.0
    #: The part of its error that other folds may share, by its source. Each is a vector with that
    #: part as its length, so the parts of several folds add as they do.
    shared: Mapping[Any, np.ndarray] = field(default_factory=dict)

    def serves(
        self,
        least_efficiency: float = 0.0,
        most_k: float = reliability.K_NO_VARIANCE,
        most_error: float = PRECISE,
    ) -> bool:
        """Where the true k is high, a fitted one is often too low. So it gets less room than usual,
        unless the weights are so even that it means nothing."""
        light = self.pareto_k <= most_k or self.efficiency > _EVEN
        return light and self.mcse <= most_error and self.efficiency >= least_efficiency


#: Its NaNs reach every total, so that a part cannot pass for the whole.
UNFINISHED = Score(np.nan, np.nan, np.nan, "unfinished")


def collected(finished: Iterable[tuple[int, Score]], count: int, show: Show) -> list[Score]:
    """The scores of `count` folds, as far as they come before Ctrl-C."""
    scores = [UNFINISHED] * count
    try:
        for fold, score in finished:
            scores[fold] = score
            show(advance=1)
    except KeyboardInterrupt:
        if all(score is UNFINISHED for score in scores):
            raise
    return scores


@dataclass(frozen=True, eq=False)
class HeldDraws:
    """Weighted points of the flat space. One without weight is a copy of one that has some."""

    z: np.ndarray
    log_weight: np.ndarray
    design: Design
    #: Stands for these draws, without keeping them alive.
    _identity: object = field(default_factory=object)

    @classmethod
    def of(cls, runner: Runner, source: Source) -> "HeldDraws":
        z, logq = source.flat(runner.target)
        logp = runner.logp(z)
        log_weight = np.where(logp < np.inf, logp - logq, -np.inf)  # as in the run that drew them
        if log_weight.max() == -np.inf:
            raise ValueError("model rules out all draws of idata. Pass the one they came from.")
        return cls.held(z, log_weight, source.design)

    @classmethod
    def held(cls, z: np.ndarray, log_weight: np.ndarray, design: Design) -> "HeldDraws":
        held = Weights.from_log(log_weight).relative > 0
        sound = np.where(held, np.arange(len(held)), log_weight.argmax())
        return cls(z[:, sound], np.where(held, log_weight, -np.inf), design)

    def __getitem__(self, kept: np.ndarray) -> "HeldDraws":
        if (particles := self.design.particles) is not None:
            particles = np.unique(particles[kept], return_inverse=True)[1]
        design = replace(self.design, labels=self.design.labels[kept], particles=particles)
        return HeldDraws(self.z[:, kept], self.log_weight[kept], design)

    @cached_property
    def weights(self) -> Weights:
        return Weights.from_log(self.log_weight)

    def left_out(self, log_likelihood: np.ndarray, method: str = "psis") -> Score:
        """Of observations that the draws have seen, by Pareto-smoothed weights."""
        raw = Weights.from_log(self.log_weight - log_likelihood)
        # Smoothing trades noise for a bias, which the errors of a light tail would not cover.
        weights = smoothed(raw) if raw.tail.k > reliability.K_NO_VARIANCE else raw
        return self.scored(self.log_mean(log_likelihood, weights), raw, method)

    def scored(self, score: Score, weights: Weights, method: str) -> Score:
        """`score`, described by the `weights` that it rests on."""
        units = unit_weights(weights, self.design) if self.design.replicated else weights
        efficiency = weights.ess / self.weights.ess
        return replace(score, pareto_k=units.tail.k, method=method, efficiency=efficiency)

    def log_mean(self, logs: np.ndarray, weights: Weights) -> Score:
        """The log of the weighted mean of exp(`logs`), with its error."""
        logs = np.where(weights.relative > 0, np.fmax(logs, -np.inf), -np.inf)
        if not np.isfinite(top := logs.max()):
            return Score(np.nan, np.inf, np.inf, "")
        mean = self_normalized_mean(values := np.exp(logs - top), weights, self.design)
        if not mean.value > 0:
            return Score(np.nan, np.inf, np.inf, "")
        mcse = mean.mcse / mean.value
        gaps = np.bincount(self._batches, weights.relative * (values - mean.value))
        shared = {self._identity: gaps * (mcse / (np.linalg.norm(gaps) + 1e-300))}
        return Score(float(top + np.log(mean.value)), mcse, -1.0, "", shared=shared)

    @cached_property
    def _batches(self) -> np.ndarray:
        """Sets of draws that are independent of each other."""
        if self.design.replicated:
            return self.design.labels
        particles = self.design.particles
        return (np.arange(len(self.log_weight)) if particles is None else particles) % _BATCHES


def total_error(scores: Sequence[Score]) -> float:
    """Folds that were scored on the same draws, or against the same evidence, err together."""
    own, sums = 0.0, dict[Any, Any]()
    for score in scores:
        own += max(score.mcse**2 - sum(x @ x for x in score.shared.values()), 0.0)
        for source, part in score.shared.items():
            sums[source] = sums.get(source, 0.0) + part
    return float(np.sqrt(own + sum(x @ x for x in sums.values())))


def reported(
    folds: Folds,
    scores: Sequence[Score],
    influences: Sequence[float],
    fitted: float,
    n_draws: int,
    problems: Sequence[Doubt],
    **own: Any,
) -> Any:
    """Also warns of `problems`, and of doubtful or unfinished folds. `fitted` is the score on seen
    data, and `own` are the fields of ArviZ's class for this kind of cross-validation."""
    finished = np.array([score is not UNFINISHED for score in scores])
    _arguments.warn(warnings := [*_interruption(finished), *problems, *_doubts(scores, folds)])
    reliable = finished & [not score.problems for score in scores]
    good_k = float(min(1 - 1 / np.log10(max(n_draws, 11)), reliability.K_NO_ERROR_BAR))
    return _compat.elpd_data(
        folds.pointwise([score.elpd for score in scores], "elpd_i"),
        folds.pointwise([score.pareto_k for score in scores], "pareto_k"),
        fitted,
        n_draws,
        good_k,
        bool(warnings),
        own,
        mcse=total_error(scores),
        method_i=folds.pointwise([score.method for score in scores], "method_i"),
        mcse_i=folds.pointwise([score.mcse for score in scores], "mcse_i"),
        reliable_i=folds.pointwise(list(reliable), "reliable_i"),
        influence_pareto_k=folds.pointwise(list(influences), "influence_pareto_k"),
        partial=not finished.all(),
        finished_i=folds.pointwise(list(finished), "finished_i"),
    )


def _interruption(finished: np.ndarray) -> list[str]:
    text = (
        f"Cross-validation was interrupted with {finished.sum()} of {len(finished)} folds "
        "finished: see finished_i. The other folds and the totals are NaN. The finished ones are "
        "no fair sample of all, so call again before comparing models."
    )
    return [] if finished.all() else [text]


def _doubts(scores: Sequence[Score], folds: Folds) -> list[str]:
    if not (doubtful := [fold for fold, score in enumerate(scores) if score.problems]):
        return []
    layout = folds.array
    places = zip(layout.dims, np.unravel_index(doubtful[:_NAMED], layout.shape), strict=True)
    labels = zip(*(layout[dim].values[index] for dim, index in places), strict=True)
    names = "; ".join(", ".join(map(str, label)) for label in labels)
    return [
        f"The elpd of {len(doubtful)} of {len(scores)} folds stays doubtful ({names}"
        f"{'; ...' * (len(doubtful) > _NAMED)}): see reliable_i. Without the first of them:",
        *dict.fromkeys(scores[doubtful[0]].problems),
    ]
