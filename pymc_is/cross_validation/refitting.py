"""Fit the target anew without some observations, by all that `sample` knows.

A fold's predictive density is then the evidence with it over that without it.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_is.annealing.schedule import LONG
from pymc_is.checks.normalization import normalization_of
from pymc_is.cross_validation.scores import VAGUE, HeldDraws, Score
from pymc_is.doubts import Doubts, Kind, without
from pymc_is.estimators.means import plain_mean, unit_weights
from pymc_is.estimators.variance import Design
from pymc_is.estimators.weights import NoMass, Weights
from pymc_is.importance.stored_draws import Drawing
from pymc_is.options import Settings
from pymc_is.parallel.runner import Runner
from pymc_is.results import memory
from pymc_is.results.building import Contents
from pymc_is.results.sources import Source
from pymc_is.runtime.progress import silent
from pymc_is.samplers.annealed import Annealer
from pymc_is.search.policy import automatic
from pymc_is.search.task import Task
from pymc_is.targets.density import Target

_SETTINGS = Settings(memory.DRAWS, 4, "qmc")
#: Times the usual temperatures, while those are few. They halve the evidence's error, and also
#: lighten the weights' tail.
_SLOWER = 4


@dataclass(frozen=True)
class Refit:
    """`evidence` has the log evidence as its elpd, and every doubt. `problems` are of the draws."""

    target: Target
    evidence: Score
    draws: HeldDraws | None = None
    problems: Doubts = ()


def refit(
    target: Target, starts: np.ndarray, seed: np.random.SeedSequence, cores: int, keep: bool = False
) -> Refit:
    """The draws are returned only to `keep`."""
    rng, variables = np.random.default_rng(seed.spawn(1)[0]), target.space.variables
    smallest = min(variables, key=lambda name: len(variables[name].coordinates))
    contents = Contents(target, tuple(variables) if keep else (smallest,), {})
    with Runner(target, cores) as runner:
        task = Task(runner, starts, rng)
        try:
            choice = automatic(task)
            if isinstance(choice, Annealer) and not keep:
                usual = choice.path.n_temperatures
                count = max(_SLOWER * min(usual, LONG), usual)
                choice = replace(choice, path=replace(choice.path, n_temperatures=count))
            drawing = Drawing(runner, contents, seed, rng, silent)
            result, finished = drawing.run(task, choice, choice.with_default_draws(_SETTINGS))
        except NoMass as error:
            failed = Score(np.nan, np.inf, np.inf, "refit", (Kind.MISSED_MASS.doubt(str(error)),))
            return Refit(target, failed, None, failed.problems)
    if not finished:
        raise KeyboardInterrupt
    # Doubts about the priors' constants are the same with and without a fold.
    own = without(result.evidence_problems, Kind.UNNORMALIZED)
    evidence = evidence_of(result.weights, result.design, own)
    if not keep:
        return Refit(target, evidence)
    values = {k: np.moveaxis(result.draws_of(k), 0, -1).astype(float) for k in variables}
    z = target.space.flatten(values)
    log_weight = np.where(np.isfinite(z).all(axis=0), result.stats["log_weight"].ravel(), -np.inf)
    draws = HeldDraws.held(z, np.fmax(log_weight, -np.inf), result.design)
    return Refit(target, evidence, draws, result.problems)


def known_evidence(target: Target, source: Source, weights: Weights) -> Score | None:
    """With all the observations, which a sound result of `sample` knows already."""
    own = without(source.record.doubts, Kind.UNNORMALIZED)
    if source.record.is_relative or own or source.weight_problems:
        return None
    found = evidence_of(weights, source.design)
    return replace(found, elpd=found.elpd + normalization_of(target).log_constant)


def ratio(whole: Score, rest: Score) -> Score:
    """A fold's score, from the evidences with it and without."""
    mcse, problems = float(np.hypot(whole.mcse, rest.mcse)), whole.problems + rest.problems
    if not problems and not mcse < VAGUE:
        text = f"Refitting left an error of {mcse:.2f}. Reparametrize the model."
        problems = (Kind.UNEVEN_WEIGHTS.doubt(text),)
    shared = {**whole.shared, **{source: -part for source, part in rest.shared.items()}}
    k = max(whole.pareto_k, rest.pareto_k)
    return Score(whole.elpd - rest.elpd, mcse, k, "refit", problems, shared=shared)


def evidence_of(weights: Weights, design: Design, problems: Doubts = ()) -> Score:
    mean, k = plain_mean(1.0, weights, design), unit_weights(weights, design).tail.k
    mcse = mean.mcse / mean.value
    return Score(weights.log_mean, mcse, k, "refit", problems, shared={object(): np.array([mcse])})
