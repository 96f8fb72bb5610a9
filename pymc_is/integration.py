"""`integrate` and `probability`: plain importance sampling with running sums."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pymc as pm

from pymc_is import _checks
from pymc_is.adaptation.choosing import Choice, Chooser
from pymc_is.adaptation.events import MOST_CLIMBS
from pymc_is.adaptation.goal import Goal, Pilot
from pymc_is.annealing import FEWEST_STATES, STATES, Annealing, particles_for
from pymc_is.checks.rounding import rounding_problems
from pymc_is.estimators import judging
from pymc_is.estimators.means import (
    Mean,
    RunningMean,
    plain_mean,
    self_normalized_mean,
    with_rounding,
)
from pymc_is.estimators.variance import Design
from pymc_is.estimators.weights import Weights
from pymc_is.execution import Runner, progress
from pymc_is.pipeline import MAX_DRAWS, Batch, Pipeline, Settings, rounding_at
from pymc_is.points.plan import Block, Points
from pymc_is.points.strata import Strata
from pymc_is.proposals.annealed import Annealed
from pymc_is.proposals.product import Priors
from pymc_is.results.estimates import combined
from pymc_is.results.reports import Estimate, estimate_of
from pymc_is.target.cache import target_of
from pymc_is.target.integrand import Integrand
from pymc_is.target.normalization import normalization_of
from pymc_is.target.space import Values

#: An event that holds for more of the target is estimated by its complement, since an estimate's
#: error is in proportion to its size.
_LIKELY = 0.75
_RARE = 0.02  # below this share, annealing has to be aimed at an event
_IMMATERIAL = 1e-5  # of an event's probability; doubts about so small a part cannot matter


def integrate(
    f: Any,
    draws: int = 4096,
    *,
    proposal: Any = "auto",
    method: str = "auto",
    strata: Any = None,
    allocation: str = "proportional",
    chains: int | None = 4,
    target_ess: int | None = None,
    max_draws: int = MAX_DRAWS,
    cores: int | None = None,
    executor: Any = None,
    random_seed: Any = None,
    initvals: Any = None,
    backend: str | None = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
) -> Estimate:
    """Estimate the integral of `f` times the model's density, normalized or not.

    `f` is a variable's name, a PyTensor expression of the model's variables, or a NumPy function
    whose parameters are named after variables. The automatic proposal aims at |f| times the
    density, and `proposal="prior"` is basic Monte Carlo. The other arguments are `sample`'s.
    No draw is stored.

    Examples
    --------
    >>> with pm.Model():
    ...     x = pm.Uniform("x", 0, 1)
    ...     pmis.integrate(pm.math.exp(x**2))
    """
    settings = Settings.checked(draws, chains, method, strata, allocation, target_ess, max_draws)
    root, target = _checks.seed_sequence(random_seed), target_of(model, backend)
    integrand = Integrand(target, f, "f")
    with Runner(target, cores, executor) as runner, progress(progressbar, "Adapting") as show:
        job = _Job(runner, root, show, target.space.starts(initvals))
        choice = _choose(job.chooser(integrand), proposal, settings)
        sums = job.run(choice, integrand, settings, lambda means: min(m.ess for m in means))
    problems = [*sums.problems, *normalization_of(target).problems]
    estimate = estimate_of(sums.means, sums.shape, problems, sums.strata)
    _checks.warn([*estimate.problems[:3], *sums.notes])
    return estimate


def probability(
    event: Any,
    draws: int = 32768,
    *,
    proposal: Any = "auto",
    method: str = "auto",
    strata: Any = None,
    allocation: str = "proportional",
    chains: int | None = 4,
    target_ess: int | None = None,
    max_draws: int = MAX_DRAWS,
    cores: int | None = None,
    executor: Any = None,
    random_seed: Any = None,
    initvals: Any = None,
    backend: str | None = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
) -> Estimate:
    """Estimate the probability of `event` under the normalized target, however rare it is.

    `event` is given as `integrate`'s `f` is, and is true or false at each draw. A PyTensor
    comparison such as `x > 8` is best: it shows the search how near each draw came. `proposal`
    aims at the event. A posterior's normalizing constant comes from a second, automatic run.
    A likely event is estimated as one less its complement, if the proposal is left to choose.
    The other arguments are `sample`'s. No draw is stored.

    Examples
    --------
    >>> with pm.Model():
    ...     x = pm.Normal("x")
    ...     pmis.probability(x > 8)
    """
    settings = Settings.checked(draws, chains, method, strata, allocation, target_ess, max_draws)
    root, target = _checks.seed_sequence(random_seed), target_of(model, backend)
    integrand = Integrand(target, event, "event", is_event=True)
    with Runner(target, cores, executor) as runner, progress(progressbar, "Adapting") as show:
        job = _Job(runner, root, show, target.space.starts(initvals))
        name, whole = proposal if isinstance(proposal, str) else None, None
        if not normalization_of(target).is_prior:
            whole = job.chooser(None).choose("annealed" if name == "annealed" else "auto", 0)
        parts, flipped = [integrand], False
        if name in ("auto", "annealed") and settings.strata is None:
            share = job.share_of(integrand, whole)
            if flipped := share > _LIKELY:
                parts, share = [integrand.complement()], 1 - share
            if share < _RARE and (name == "annealed" or (whole and whole.warm)):
                # Moves do not pass between branches, so each needs particles of its own.
                branches = parts[0].parts()
                parts = branches if len(branches) <= MOST_CLIMBS else parts
        estimate, notes = _probability_of(job, parts, whole, proposal, settings, flipped)
    if flipped:
        estimate = _one_less(estimate, judging.never_hit(parts[0].label, estimate.n_draws))
    elif estimate.value > 1 - 0.5 / estimate.n_draws:  # no draw fell outside, yet the next might
        mcse = max(estimate.mcse, 1 / estimate.n_draws)
        estimate = replace(estimate, value=min(estimate.value, 1.0), mcse=mcse)
    _checks.warn([*estimate.problems, *notes])
    return estimate


def _probability_of(
    job: "_Job",
    parts: list[Integrand],
    whole: Choice | None,
    proposal: Any,
    settings: Settings,
    may_be_zero: bool,
) -> tuple[Estimate, list[str]]:
    """The probability that one of the disjoint `parts` holds, and the notes on its runs."""
    choices = [_choose(replace(job.chooser(p), known=whole), proposal, settings) for p in parts]
    total = None
    if whole is not None and not all(map(_is_ratio, choices, parts)):
        plain = Settings.checked(
            settings.draws, settings.chains, "qmc", None, "proportional", None, 1
        )
        total = job.run(whole, Integrand(job.runner.target, lambda: 1.0, "the density"), plain)
    estimates, notes = [], []
    for part, choice in zip(parts, choices, strict=True):
        log_total = 0.0 if total is None or _is_ratio(choice, part) else total.log_value

        def ess_of(means: list[Mean], log_total: float = log_total) -> float:
            settled = may_be_zero and means[0].value == 0
            return np.inf if settled else _bernoulli_ess(means[0], log_total)

        sums = job.run(choice, part, settings, ess_of)
        if sums.notes and len(parts) > 1:
            raise KeyboardInterrupt  # some of the parts are no estimate of the event
        (mean,), notes = sums.means, sums.notes
        normalized = replace(mean, log_unit=mean.log_unit - log_total)
        estimate = estimate_of([normalized], (), sums.problems, sums.strata)
        estimates.append(replace(estimate, ess=_bernoulli_ess(mean, log_total)))
    estimate = _sum_of(estimates, parts[0].label)
    if total is not None:
        error = estimate.value * total.means[0].mcse / total.means[0].value
        below = replace(
            estimate_of(total.means, (), (), {}), mcse=error, problems=tuple(total.problems)
        )
        both = combined(estimate.value, estimate, below)
        estimate = replace(estimate, mcse=both.mcse, dof=both.dof, problems=both.problems)
    return estimate, notes


def _sum_of(estimates: list[Estimate], label: str) -> Estimate:
    """The probability of a union, from independent estimates for its disjoint parts."""
    value = sum(estimate.value for estimate in estimates)
    material = [estimate for estimate in estimates if estimate.value > _IMMATERIAL * value]
    if not material:
        problems = [problem for estimate in estimates for problem in estimate.problems]
        return replace(estimates[0], problems=tuple(dict.fromkeys(problems)))
    both = reduce(partial(combined, value), material)
    # A branch may well be empty. Any other doubt about one that came out as zero stands.
    empty = [estimate for estimate in estimates if not estimate.value > 0]
    others = [p for e in empty for p in e.problems if p != judging.never_hit(label, e.n_draws)]
    ess = value * (1 - value) / both.mcse / both.mcse if len(material) > 1 else both.ess
    problems = list(dict.fromkeys([*both.problems, *others]))
    return replace(both, value=value, ess=ess, problems=tuple(problems))


def _one_less(complement: Estimate, never_hit: str) -> Estimate:
    """An event's probability from its complement's.

    A complement that neither the search nor the run has hit is rarer than one draw of the run.
    That says nothing of its own size, but all that is needed of the event's.
    """
    if complement.value == 0:
        n, problems = complement.n_draws, tuple(p for p in complement.problems if p != never_hit)
        return Estimate(1.0, 1 / n, float(n), -1.0, n, problems=problems)
    mcse = float(np.hypot(complement.mcse, np.finfo(float).epsneg))
    return replace(complement, value=max(1 - complement.value, 0.0), mcse=mcse)


def _choose(chooser: Chooser, proposal: Any, settings: Settings) -> Choice:
    automatic = isinstance(proposal, str) and proposal == "auto"
    if automatic and settings.has_edges and normalization_of(chooser.target).is_prior:
        proposal = "prior"  # edges need a marginal CDF, which a fitted proposal lacks
    return chooser.choose(proposal, settings.chains * settings.draws)


def _is_ratio(choice: Choice, integrand: Integrand) -> bool:
    """Whether one run gives a probability: the share of annealed states in the event."""
    annealed = choice.proposal
    return integrand.is_event and isinstance(annealed, Annealed) and not annealed.aimed


def _bernoulli_ess(mean: Mean, log_total: float) -> float:
    """The plain draws from the target that would give this error: p(1 - p) / mcse²."""
    if not mean.value > 0:
        return 0.0
    with np.errstate(over="ignore"):
        odds_against = np.expm1(log_total - mean.log_unit - np.log(mean.value))
    return float(odds_against * (mean.value / mean.mcse) ** 2) if odds_against > 0 else mean.n_draws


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
class _Sums:
    means: list[Mean]
    shape: tuple[int, ...]
    strata: dict[str, Any]
    problems: list[str]
    notes: list[str]

    @property
    def log_value(self) -> float:
        return float(np.log(self.means[0].value) + self.means[0].log_unit)


@dataclass(frozen=True)
class _Job:
    runner: Runner
    root: np.random.SeedSequence
    show: Callable[..., None]
    starts: np.ndarray

    def _generator(self) -> np.random.Generator:
        return np.random.default_rng(self.root.spawn(1)[0])

    def chooser(self, integrand: Integrand | None) -> Chooser:
        return Chooser(self.runner, self.starts, self._generator(), integrand)

    def share_of(self, event: Integrand, whole: Choice | None) -> float:
        """Roughly the probability of `event`. `whole` is the target's choice, if it has one."""
        target, rng = self.runner.target, self._generator()
        if whole is None or whole.warm is not None:
            warm = whole and whole.warm
            z = warm.chains.z if warm else Priors.of(target).scattered(256, rng)
            weights = np.isfinite(self.runner.logp(z)).astype(float)
        else:
            pilot = Pilot.draw(Goal.of(target, self.runner.logp), whole.density, 512, rng)
            z, weights = pilot.z, pilot.weights.relative
        hits = event(target.space.natural(z), weights > 0)
        return float(weights @ hits / max(weights.sum(), 1e-300))

    def run(
        self,
        choice: Choice,
        integrand: Integrand,
        settings: Settings,
        ess_of: Callable[[list[Mean]], float] = lambda means: np.inf,
    ) -> _Sums:
        chances = 2
        while True:
            if isinstance(choice.proposal, Annealed):
                sums = self._annealed(choice, choice.proposal, integrand, settings)
            else:
                sums = self._once(Pipeline(self.runner, choice), integrand, settings)
            if sums.notes:
                return sums
            heavy = any(judging.heavy_tail(m.pareto_k, m.peak, m.n_draws) for m in sums.means)
            if heavy and chances and choice.adapted and not choice.problems:
                choice, chances = Choice.of(choice.adapted.safer(self._generator())), chances - 1
                continue
            ess = ess_of(sums.means)
            more = settings.more_draws(settings.draws, ess)
            if more is None:
                return replace(sums, problems=sums.problems + settings.shortfall(ess))
            settings = replace(settings, draws=more)

    def _annealed(
        self, choice: Choice, annealed: Annealed, integrand: Integrand, settings: Settings
    ) -> _Sums:
        target, ratio = self.runner.target, _is_ratio(choice, integrand)

        def keep(z: np.ndarray, logp: np.ndarray, rng: np.random.Generator) -> Values:
            f = integrand(target.space.natural(z), logp > -np.inf).reshape(len(logp), -1).T
            with np.errstate(invalid="ignore"):
                return {"f": f / np.abs(f).max(axis=0) if annealed.aimed else f}

        # An integral's error is its weights', so there the draws count all the moves that are made.
        states = STATES if ratio else FEWEST_STATES
        particles = particles_for(settings, states if ratio else states + annealed.n_levels)
        run = Annealing(self.runner, keep, particles, states, 0, self.root.spawn(1)[0], self.show)
        trip = run.run(annealed, settings)
        columns = trip.kept["f"]
        particle = np.tile(np.arange(columns.shape[-1]), columns.shape[-2])
        log_weight = trip.log_weight + normalization_of(target).log_constant
        rounding = rounding_at(self.runner, annealed.anchors, annealed.anchors)
        weights = replace(Weights.from_log(log_weight[particle]), rounding=rounding)
        design = Design(trip.labels[particle].astype(np.intp), False, particle)
        problems = [*choice.problems, *trip.problems, *rounding_problems(rounding)]
        problems += judging.weight_problems(Weights.from_log(log_weight), annealed=True)
        if not columns.any():
            problems.append(judging.never_hit(integrand.label, weights.n))
        estimator = self_normalized_mean if ratio else plain_mean
        means = [estimator(column.ravel(), weights, design) for column in columns]
        problems += [p for mean in means for p in judging.mean_problems(mean, integrand.label)]
        strata = trip.points.record() if isinstance(trip.points, Strata) else {}
        notes = [] if trip.finished else [judging.interrupted(weights.n)]
        return _Sums(means, integrand.shape, strata, problems, notes)

    def _once(self, pipeline: Pipeline, integrand: Integrand, settings: Settings) -> _Sums:
        def response(batch: Batch) -> np.ndarray:
            return integrand.terms(batch.values, batch.log_weight)[0].reshape(len(batch.logp), -1).T

        points = pipeline.points(settings, response, self._generator())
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
        problems += judging.nan_problems(total.n_nan, means[0].n_draws)
        problems += [p for mean in means for p in judging.plain_problems(mean, integrand.label)]
        means = [mean if mean.n_terms else replace(mean, mcse=np.nan) for mean in means]
        return _Sums(means, total.shape, strata.record() if strata else {}, problems, notes)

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
        self.show(description="Sampling", total=chains * draws, completed=0)
        try:
            for block, part in pipeline.run(points, chains, draws, self.root.spawn(1)[0], digest):
                total = part if total is None else total.merged(part)
                self.show(advance=block.size)
        except KeyboardInterrupt:
            self.runner.stop()
            if total is None or not integrand.function.names:
                raise
            return total, [judging.interrupted(total.columns[0].sums.n)]
        assert total is not None
        return total, []
