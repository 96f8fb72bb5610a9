"""Leave the future out (Bürkner, Gabry and Vehtari, 2020): carry a fit's draws forward through the
observations, and refit only where their weights fail."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import sparse

from pymc_is.checks.reliability import K_NO_VARIANCE
from pymc_is.cross_validation.refitting import Refit, ratio, refit
from pymc_is.cross_validation.scores import Score
from pymc_is.estimators.weights import Weights
from pymc_is.parallel.runner import Runner
from pymc_is.targets.observations import Observations

_LEAST = 0.02  # the efficiency below which the weights' own error is no guide
_AT_A_TIME = 32  # times whose likelihoods are computed, as a refit may come before the rest


def carried(
    runner: Runner,
    observations: Observations,
    times: np.ndarray,
    steps: range,
    horizon: int,
    starts: np.ndarray,
    seed: np.random.SeedSequence,
) -> Iterator[tuple[Score, float]]:
    """For each of the `steps`: the score of the next `horizon` times given all before, and the k of
    the carried weights. `times` numbers each observation's from zero."""
    members = sparse.csr_array((np.ones(len(times)), (times, np.arange(len(times)))))

    @cache
    def evidence(stop: int) -> Score:
        target = observations.without(times >= stop)
        return refit(target, starts, seed.spawn(1)[0], runner.cores).evidence

    def begun(first: int) -> Iterator[Score]:
        """The scores from `first` on, by one fit to what came before."""
        fit = refit(
            observations.without(times >= first), starts, seed.spawn(1)[0], runner.cores, True
        )
        return _from(fit, observations, members[first:], horizon)

    scores: Iterator[Score] = iter(())
    for step in steps:
        score = plain = next(scores, None)
        if score is None or not score.serves(_LEAST):
            score = replace(next(scores := begun(step)), method="refit")
            if not score.serves(_LEAST):  # the next observations are a surprise even so
                both = ratio(evidence(step + horizon), evidence(step))
                is_light = score.pareto_k <= K_NO_VARIANCE and score.efficiency > _LEAST
                score = score if is_light and score.mcse < both.mcse else both
        yield score, (plain or score).pareto_k


def _from(
    fit: Refit, observations: Observations, members: sparse.csr_array, horizon: int
) -> Iterator[Score]:
    if (draws := fit.draws) is None:
        yield fit.evidence
        return
    log_weight, ahead = draws.log_weight, []
    for own in observations.log_likelihoods(members, draws.z, _AT_A_TIME):
        ahead.append(np.fmax(own, -np.inf))
        if len(ahead) == horizon:
            logs = np.sum(ahead, axis=0)
            score = draws.log_mean(logs, Weights.from_log(log_weight))
            score = draws.scored(score, Weights.from_log(log_weight + logs), "carried")
            yield replace(score, problems=fit.problems)
            log_weight = log_weight + ahead.pop(0)
