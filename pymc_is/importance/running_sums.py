"""A call's `Job`, and its runs of the pipeline for an integrand, which keep only running sums."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_is.annealing.effort import FEWEST_STATES, STATES, particles_for
from pymc_is.annealing.proposal import Annealed, Continued
from pymc_is.annealing.sampler import Annealing
from pymc_is.checks import reliability
from pymc_is.checks.normalization import normalization_of
from pymc_is.checks.rounding import rounding_problems
from pymc_is.estimators.means import (
    Mean,
    RunningMean,
    plain_mean,
    self_normalized_mean,
    with_rounding,
)
from pymc_is.estimators.variance import Design
from pymc_is.estimators.weights import Weights
from pymc_is.importance import particles
from pymc_is.importance.pipeline import Batch, Pipeline
from pymc_is.integrands.integrand import Integrand
from pymc_is.options import Settings
from pymc_is.parallel.runner import Runner
from pymc_is.points.plan import Block, Points
from pymc_is.points.strata import Strata
from pymc_is.runtime.progress import progress
from pymc_is.search.policy import after_heavy_tail
from pymc_is.search.task import FrozenProposal, Task
from pymc_is.targets.space import Values


def is_ratio(choice: FrozenProposal, integrand: Integrand) -> bool:
    """Whether one run gives a probability: the share of annealed states in the event."""
    return integrand.is_event and isinstance(choice.proposal, Annealed) and not choice.is_aimed


@dataclass(frozen=True)
class _Partial:
    """Running sums for each element of the integrand, in units of exp(`log_unit`)."""

    columns: list[RunningMean]
    log_unit: float
    n_nan: int
    shape: tuple[int, ...]

    def merged(self, other: "_Partial") -> "_Partial":
        unit = max(self.log_unit, other.log_unit)
        mine, theirs = np.exp(self.log_unit - unit), np.exp(other.log_unit - unit)
        pairs = zip(self.columns, other.columns, strict=True)
        with np.errstate(all="ignore"):  # an infinite term is reported at the end
            columns = [a.scaled(mine).merged(b.scaled(theirs)) for a, b in pairs]
        return _Partial(columns, unit, self.n_nan + other.n_nan, self.shape)


@dataclass(frozen=True)
class Sums:
    means: list[Mean]
    shape: tuple[int, ...]
    strata: dict[str, Any]
    problems: list[str]
    notes: list[str]

    @property
    def log_value(self) -> float:
        return float(np.log(self.means[0].value) + self.means[0].log_unit)


@dataclass(frozen=True)
class Job:
    """What the runs of one call share. Each takes its own seed from `root`."""

    runner: Runner
    root: np.random.SeedSequence
    show: Callable[..., None]
    starts: np.ndarray

    @classmethod
    @contextmanager
    def started(
        cls, runner: Runner, root: np.random.SeedSequence, initvals: Any, progressbar: bool
    ) -> Iterator["Job"]:
        with runner, progress(progressbar, "Starting") as show:
            yield cls(runner, root, show, runner.target.space.starts(initvals))

    def generator(self) -> np.random.Generator:
        return np.random.default_rng(self.root.spawn(1)[0])

    def task(self, integrand: Integrand | None) -> Task:
        return Task(self.runner, self.starts, self.generator(), integrand, show=self.show)

    def run(
        self,
        choice: FrozenProposal,
        integrand: Integrand,
        settings: Settings,
        ess_of: Callable[[list[Mean]], float] = lambda means: np.inf,
    ) -> Sums:
        while True:
            if isinstance(choice.proposal, Annealed):
                sums = self._annealed(choice, choice.proposal, integrand, settings)
            else:
                sums = self._once(Pipeline(self.runner, choice), integrand, settings)
            if sums.notes:
                return sums
            heavy = any(reliability.heavy_tail(m.pareto_k, m.peak, m.n_draws) for m in sums.means)
            if heavy and (other := after_heavy_tail(self.task(integrand), choice)):
                choice = other
                continue
            ess = ess_of(sums.means)
            more = settings.more_draws(ess)
            if more is None:
                return replace(sums, problems=sums.problems + settings.shortfall(ess))
            settings = replace(settings, draws=more)

    def _annealed(
        self, choice: FrozenProposal, annealed: Annealed, integrand: Integrand, settings: Settings
    ) -> Sums:
        target, ratio = self.runner.target, is_ratio(choice, integrand)

        def keep(z: np.ndarray, logp: np.ndarray, rng: np.random.Generator) -> Values:
            f = integrand(target.space.natural(z), logp > -np.inf).reshape(len(logp), -1).T
            with np.errstate(invalid="ignore"):
                return {"f": f / np.abs(f).max(axis=0) if choice.is_aimed else f}

        # An integral's error is its weights', so there the draws count all the moves that are made.
        states = STATES if ratio else FEWEST_STATES
        count = particles_for(settings, states if ratio else states + annealed.n_temperatures)
        run = Annealing(self.runner, keep, count, states, 0, self.root.spawn(1)[0], self.show)
        outcome, rounding = particles.annealed(run, choice, settings)
        columns = outcome.kept["f"]
        particle = np.tile(np.arange(columns.shape[-1]), columns.shape[-2])
        log_weight = outcome.log_weight + normalization_of(target).log_constant
        weights = replace(Weights.from_log(log_weight[particle]), rounding=rounding)
        design = Design(outcome.labels[particle].astype(np.intp), False, particle)
        problems = [*choice.problems, *outcome.problems, *rounding_problems(rounding)]
        problems += reliability.weight_problems(Weights.from_log(log_weight), annealed=True)
        problems += () if ratio else outcome.evidence_problems
        if isinstance(annealed, Continued):
            agreed = reliability.agreement_problems(columns[0].ravel(), design, integrand.label)
            problems += agreed if ratio else [reliability.UNCOUNTED]
        if not columns.any():
            problems.append(reliability.never_hit(integrand.label, weights.n))
        estimator = self_normalized_mean if ratio else plain_mean
        means = [estimator(column.ravel(), weights, design) for column in columns]
        problems += [p for mean in means for p in reliability.mean_problems(mean, integrand.label)]
        strata = outcome.points.record() if isinstance(outcome.points, Strata) else {}
        notes = [] if outcome.finished else [reliability.interrupted(weights.n)]
        return Sums(means, integrand.shape, strata, problems, notes)

    def _once(self, pipeline: Pipeline, integrand: Integrand, settings: Settings) -> Sums:
        def response(batch: Batch) -> np.ndarray:
            return integrand.terms(batch.values, batch.log_weight)[0].reshape(len(batch.logp), -1).T

        points = pipeline.points(settings, response, self.generator())
        rounding = pipeline.rounding()
        total, notes = self._accumulated(pipeline, points, integrand, settings)
        columns, strata = total.columns, points if isinstance(points, Strata) else None
        if strata is not None:
            if columns[0].sums.counts.min() < 2:
                raise KeyboardInterrupt
            factors = strata.corrections(columns[0].sums.counts)
            columns = [replace(column, sums=column.sums.scaled(factors)) for column in columns]
        log_unit = total.log_unit + normalization_of(self.runner.target).log_constant
        means = [
            with_rounding(c.finish(points.method == "qmc", log_unit), rounding) for c in columns
        ]
        problems = [*pipeline.choice.problems, *pipeline.choice.reach_problems]
        problems += rounding_problems(rounding)
        problems += reliability.nan_problems(total.n_nan, means[0].n_draws)
        problems += [p for mean in means for p in reliability.plain_problems(mean, integrand.label)]
        means = [mean if mean.n_terms else replace(mean, mcse=np.nan) for mean in means]
        return Sums(means, total.shape, strata.record() if strata else {}, problems, notes)

    def _accumulated(
        self, pipeline: Pipeline, points: Points, integrand: Integrand, settings: Settings
    ) -> tuple[_Partial, list[str]]:
        chains, draws = settings.chains, settings.draws
        n_groups = points.n_groups(chains, draws)

        def digest(block: Block, batch: Batch, labels: np.ndarray, _: Any) -> _Partial:
            terms, log_unit = integrand.terms(batch.values, batch.log_weight)
            design = Design(labels, points.method == "qmc")
            columns = terms.reshape(block.size, -1).T
            sums = [RunningMean.of(column, design, n_groups, chains * draws) for column in columns]
            return _Partial(sums, log_unit, int(np.isnan(batch.logp).sum()), terms.shape[1:])

        total = None
        self.show(description="Drawing", total=chains * draws)
        try:
            for block, part in pipeline.run(points, chains, draws, self.root.spawn(1)[0], digest):
                total = part if total is None else total.merged(part)
                self.show(advance=block.size, ess=total.columns[0].n_terms)
        except KeyboardInterrupt:
            self.runner.stop()
            if total is None or not integrand.function.names:
                raise
            return total, [reliability.interrupted(total.columns[0].sums.n)]
        assert total is not None
        return total, []
