"""A call's `Job`, which consumes a sampler's blocks for an integrand and keeps running sums."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_is.annealing.effort import FEWEST_STATES, STATES, particles_for
from pymc_is.annealing.proposal import Continued
from pymc_is.checks import reliability
from pymc_is.checks.normalization import normalization_of
from pymc_is.checks.rounding import rounding_problems
from pymc_is.doubts import Doubt, Scope, within
from pymc_is.estimators.means import (
    Mean,
    RunningMean,
    plain_mean,
    self_normalized_mean,
    with_rounding,
)
from pymc_is.estimators.variance import Design
from pymc_is.estimators.weights import Weights
from pymc_is.integrands.integrand import Integrand, weighted_terms
from pymc_is.options import Settings
from pymc_is.parallel.runner import Runner
from pymc_is.points.strata import Strata
from pymc_is.runtime.progress import Show, progress
from pymc_is.samplers.annealed import Annealer
from pymc_is.samplers.base import Batch, Output, Run, Sampler
from pymc_is.search.policy import after_heavy_tail
from pymc_is.search.task import Task
from pymc_is.targets.space import Values


def is_ratio(sampler: Sampler, integrand: Integrand) -> bool:
    """Whether one run gives a probability: the share of annealed states in the event."""
    return integrand.is_event and isinstance(core := sampler.core, Annealer) and not core.aimed


@dataclass(frozen=True)
class _Partial:
    """Running sums for each element of the integrand, in units of exp(`log_unit`)."""

    columns: list[RunningMean]
    log_unit: float
    n_nan: int

    def merged(self, other: "_Partial") -> "_Partial":
        unit = max(self.log_unit, other.log_unit)
        mine, theirs = np.exp(self.log_unit - unit), np.exp(other.log_unit - unit)
        pairs = zip(self.columns, other.columns, strict=True)
        with np.errstate(all="ignore"):  # an infinite term is reported at the end
            columns = [a.scaled(mine).merged(b.scaled(theirs)) for a, b in pairs]
        return _Partial(columns, unit, self.n_nan + other.n_nan)


@dataclass(frozen=True)
class Sums:
    means: list[Mean]
    shape: tuple[int, ...]
    strata: dict[str, Any]
    problems: list[Doubt]
    notes: list[Doubt]

    @property
    def log_value(self) -> float:
        return float(np.log(self.means[0].value) + self.means[0].log_unit)


@dataclass(frozen=True)
class Job:
    """What the runs of one call share. Each takes its own seed from `root`."""

    runner: Runner
    root: np.random.SeedSequence
    show: Show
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
        choice: Sampler,
        integrand: Integrand,
        settings: Settings,
        ess_of: Callable[[list[Mean]], float] = lambda means: np.inf,
    ) -> Sums:
        while True:
            with self.runner.ledger.entry("drawing"):
                sums = self._once(choice, integrand, settings)
            if sums.notes:
                return sums
            heavy = any(reliability.heavy_tail(m.pareto_k, m.peak, m.n_draws) for m in sums.means)
            if heavy and (other := after_heavy_tail(self.task(integrand), choice)):
                choice = other
                continue
            ess = ess_of(sums.means)
            if (more := settings.more_draws(ess)) is None:
                return replace(sums, problems=sums.problems + settings.shortfall(ess))
            settings = replace(settings, draws=more)

    def _once(self, sampler: Sampler, integrand: Integrand, settings: Settings) -> Sums:
        core, ratio = sampler.core, is_ratio(sampler, integrand)

        def columns_of(batch: Batch) -> np.ndarray:
            values = integrand(batch.values, batch.log_weight > -np.inf)
            return values.reshape(len(batch.logp), -1).T

        def keep(batch: Batch, _: np.random.Generator) -> Values:
            f = columns_of(batch)
            with np.errstate(invalid="ignore"):
                aimed = isinstance(core, Annealer) and core.aimed
                return {"f": f / np.abs(f).max(axis=0) if aimed else f}

        def response(batch: Batch) -> np.ndarray:
            return weighted_terms(columns_of(batch), batch.log_weight)[0]

        # An integral's error is its weights', so there the draws count all the moves that are made.
        states = STATES if ratio else FEWEST_STATES
        moves = core.path.n_temperatures if isinstance(core, Annealer) and not ratio else 0
        layout = particles_for(settings, states + moves), states, 0
        rng, seed = self.generator(), self.root.spawn(1)[0]
        run = Run(self.runner, settings, seed, rng, self.show, keep, response, layout)
        output = sampler.run(run)
        if output.annealing:
            means, problems, finished = self._of_particles(sampler, output, integrand)
        else:
            means, problems, finished = self._of_draws(output, integrand, settings)
        known = *sampler.problems, *within(output.problems, Scope.ALL)
        problems = [*known, *rounding_problems(output.rounding), *problems]
        strata = output.points.record() if isinstance(output.points, Strata) else {}
        notes = [] if finished else [reliability.interrupted(means[0].n_draws)]
        return Sums(means, integrand.shape, strata, problems, notes)

    def _of_particles(
        self, sampler: Sampler, output: Output, integrand: Integrand
    ) -> tuple[list[Mean], list[Doubt], bool]:
        (block,), ratio, core = output.blocks, is_ratio(sampler, integrand), sampler.core
        columns = block.kept["f"]
        particle = np.tile(np.arange(columns.shape[-1]), columns.shape[-2])
        log_weight = block.log_weight + normalization_of(self.runner.target).log_constant
        weights = replace(Weights.from_log(log_weight[particle]), rounding=output.rounding)
        design = Design(block.labels[particle].astype(np.intp), False, particle)
        problems = reliability.weight_problems(Weights.from_log(log_weight), annealed=True)
        problems += () if ratio else within(output.problems, Scope.EVIDENCE)
        if isinstance(core, Annealer) and isinstance(core.path, Continued):
            agreed = reliability.agreement_problems(columns[0].ravel(), design, integrand.label)
            problems += agreed if ratio else [reliability.UNCOUNTED]
        if not columns.any():
            problems.append(reliability.never_hit(integrand.label, weights.n))
        estimator = self_normalized_mean if ratio else plain_mean
        means = [estimator(column.ravel(), weights, design) for column in columns]
        problems += [p for mean in means for p in reliability.mean_problems(mean, integrand.label)]
        return means, problems, output.finished

    def _of_draws(
        self, output: Output, integrand: Integrand, settings: Settings
    ) -> tuple[list[Mean], list[Doubt], bool]:
        points, total, finished = output.points, None, True
        sizes = points.n_groups(settings.chains, settings.draws), settings.chains * settings.draws
        try:
            for block in output.blocks:
                terms, log_unit = weighted_terms(block.kept["f"], block.log_weight)
                design = Design(block.labels, points.method == "qmc")
                sums = [RunningMean.of(column, design, *sizes) for column in terms]
                part = _Partial(sums, log_unit, int(np.isnan(block.log_weight).sum()))
                total = part if total is None else total.merged(part)
                self.show(advance=len(block.labels), ess=total.columns[0].n_terms)
        except KeyboardInterrupt:
            self.runner.stop()
            if total is None or not integrand.function.names:
                raise
            finished = False
        assert total is not None
        columns = total.columns
        if isinstance(points, Strata):
            if columns[0].sums.counts.min() < 2:
                raise KeyboardInterrupt
            factors = points.corrections(columns[0].sums.counts)
            columns = [replace(column, sums=column.sums.scaled(factors)) for column in columns]
        log_unit = total.log_unit + normalization_of(self.runner.target).log_constant
        means = [column.finish(points.method == "qmc", log_unit) for column in columns]
        means = [with_rounding(mean, output.rounding) for mean in means]
        problems = reliability.nan_problems(total.n_nan, means[0].n_draws)
        problems += [p for mean in means for p in reliability.plain_problems(mean, integrand.label)]
        return [x if x.n_terms else replace(x, mcse=np.nan) for x in means], problems, finished
