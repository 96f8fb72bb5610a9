"""Leave the future out (Bürkner, Gabry and Vehtari, 2020): carry a fit's draws forward through the
observations, and refit only where they fail.

Even weights do not show that the draws have all the mass. So scouts are carried along, and the
evidence that a stretch of steps adds is held against a new fit at its end.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np
from scipy import sparse

from pymc_is.checks.reliability import K_NO_VARIANCE
from pymc_is.cross_validation.observations import Observations
from pymc_is.cross_validation.refitting import Refit, ratio, refit
from pymc_is.cross_validation.scores import HeldDraws, Score
from pymc_is.estimators.means import unit_weights
from pymc_is.estimators.resampling import systematic
from pymc_is.estimators.weights import Weights
from pymc_is.parallel.runner import Runner
from pymc_is.search.scouts import Scouts
from pymc_is.search.task import Task

_LEAST = 0.02  # the efficiency below which the weights' own error is no guide
_AT_A_TIME = 32  # times whose likelihoods are computed, as a refit may come before the rest
_ERRORS = 4.0  # by which two estimates of one evidence may differ: more are hardly chance
_TYPICAL = 256  # draws that the scouts start from: enough to show where the fit has mass


@dataclass(frozen=True)
class _Step:
    """`gain` is the log evidence that was added since the fit, up to the end of the horizon.
    `lacks_mass` is what the scouts say."""

    score: Score
    gain: Score
    lacks_mass: bool = False

    @property
    def serves(self) -> bool:
        return self.score.serves(_LEAST) and not self.lacks_mass


def carried(
    runner: Runner,
    observations: Observations,
    times: np.ndarray,
    steps: range,
    horizon: int,
    starts: np.ndarray,
    whole: Score | None,
    seed: np.random.SeedSequence,
) -> Iterator[tuple[Score, float]]:
    """For each of the `steps`: the score of the next `horizon` times given all before, and the k of
    the carried weights. `times` numbers each observation's from zero. `whole` is the evidence of
    them all, if that is known."""
    members = sparse.csr_array((np.ones(len(times)), (times, np.arange(len(times)))))

    def fit_before(stop: int, keep: bool) -> Refit:
        target = observations.without(times >= stop)
        return refit(target, starts, seed.spawn(1)[0], runner.cores, keep)

    kept = lru_cache(2)(lambda stop: fit_before(stop, True))
    precise = cache(lambda stop: fit_before(stop, False).evidence)
    rough = cache(lambda stop: whole if whole and stop > times.max() else kept(stop).evidence)

    def is_confirmed(fit: Refit, gain: Score, stop: int) -> bool:
        due = ratio(rough(stop), fit.evidence)
        return not abs(gain.elpd - due.elpd) > _ERRORS * np.hypot(gain.mcse, due.mcse)

    step, plain = steps.start, None
    while step < steps.stop:
        fit, rng = kept(step), np.random.default_rng(seed.spawn(1)[0])
        run = []
        for one in _from(fit, observations, members[step:], horizon, rng):
            run.append(one)
            if not one.serves:
                break
        count = len(run) - (not run[-1].serves)
        while count and not is_confirmed(fit, run[count - 1].gain, step + count - 1 + horizon):
            count //= 2
        first = replace(run[0].score, method="refit")
        if not count:  # the next observations are a surprise even so
            both = ratio(precise(step + horizon), precise(step))
            is_light = first.pareto_k <= K_NO_VARIANCE and first.efficiency > _LEAST
            is_better = is_light and first.mcse < both.mcse and not run[0].lacks_mass
            agrees = abs(first.elpd - both.elpd) < _ERRORS * np.hypot(first.mcse, both.mcse)
            first = first if is_better and agrees else both
        yield first, (plain or first).pareto_k
        yield from ((one.score, one.score.pareto_k) for one in run[1:count])
        count = max(count, 1)
        step, plain = step + count, run[count].score if count < len(run) else None


def _from(
    fit: Refit,
    observations: Observations,
    members: sparse.csr_array,
    horizon: int,
    rng: np.random.Generator,
) -> Iterator[_Step]:
    if (draws := fit.draws) is None:
        yield _Step(fit.evidence, fit.evidence)
        return
    scouts, n = _scouts(fit, draws, rng), len(draws.log_weight)
    z, ess = np.hstack([draws.z, scouts.z]), unit_weights(draws.weights, draws.design).ess
    past, ahead = np.zeros(z.shape[-1]), []
    for own in observations.log_likelihoods(members, z, _AT_A_TIME):
        ahead.append(np.fmax(own, -np.inf))
        if len(ahead) == horizon:
            logs, before = np.sum(ahead, axis=0), Weights.from_log(draws.log_weight + past[:n])
            after = Weights.from_log(draws.log_weight + (past + logs)[:n])
            score = draws.scored(draws.log_mean(logs[:n], before), after, "carried")
            ends = (past, before), (past + logs, after)
            lifts = (x[n:] - w.log_mean + draws.weights.log_mean for x, w in ends)
            lacks = any(scouts.lifted(x, ess, score.mcse).any() for x in lifts)
            gain = draws.log_mean((past + logs)[:n], draws.weights)
            yield _Step(replace(score, problems=fit.problems), gain, lacks)
            past = past + ahead.pop(0)


def _scouts(fit: Refit, draws: HeldDraws, rng: np.random.Generator) -> Scouts:
    typical = draws.z[:, rng.permutation(systematic(draws.weights.relative, _TYPICAL, rng))]
    with Runner(fit.target, 1) as runner:
        return Scouts.sent(Task(runner, typical[:, :1], rng), typical)
