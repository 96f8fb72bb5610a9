"""What `probability` and `sample(given=...)` share: an event's parts, and the target's own mass."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_is.annealing.warmup import Warm
from pymc_is.checks.normalization import normalization_of
from pymc_is.estimators.means import plain_mean
from pymc_is.importance.running_sums import Job, Sums, is_ratio
from pymc_is.integrands.integrand import Integrand
from pymc_is.options import Settings
from pymc_is.proposals.priors import Priors
from pymc_is.results.record import WeightedDraws
from pymc_is.results.reports import Estimate
from pymc_is.samplers.annealed import Branches
from pymc_is.samplers.base import Sampler
from pymc_is.samplers.wrappers import Within
from pymc_is.search.events import MOST_BRANCHES
from pymc_is.search.request import choose
from pymc_is.search.task import Task

#: Below this share annealing is aimed at a given event, and each branch needs its own particles.
_UNCOMMON = 0.1
_AGREE = 4.0  # errors between two estimates that bear each other out: more are hardly chance


@dataclass(frozen=True)
class Events:
    """`whole` is the sampler for the target itself, unless that is a normalized prior."""

    job: Job
    settings: Settings
    whole: Sampler | None

    @classmethod
    def of(cls, job: Job, settings: Settings) -> "Events":
        if normalization_of(job.runner.target).is_prior:
            return cls(job, settings, None)
        return cls(job, settings, choose(job.task(None), settings.for_whole_target))

    def task(self, event: Integrand) -> Task:
        return replace(self.job.task(event), known=self.whole)

    def share_of(self, event: Integrand) -> float:
        """Roughly the probability of `event`."""
        runner, whole, rng = self.job.runner, self.whole, self.job.generator()
        if whole is None:
            z = Priors.of(runner.target).scattered(256, rng)
            weights = np.isfinite(runner.logp(z)).astype(float)
        else:
            pilot = whole.pilot(runner, 512, rng)
            z, weights = pilot.z, pilot.weights.relative
        hits = event(runner.target.space.natural(z), weights > 0)
        return float(weights @ hits / max(weights.sum(), 1e-300))

    def branches(self, event: Integrand) -> list[Integrand]:
        """Disjoint parts of a rare event, if it is annealed: moves do not pass between them."""
        settings, warm = self.settings, self.whole and isinstance(self.whole.start, Warm)
        anneals = settings.asks_for("annealed") or (settings.asks_for("auto") and warm)
        parts = event.parts() if anneals and settings.strata is None else [event]
        return parts if len(parts) <= MOST_BRANCHES else [event]

    def sampler_given(self, event: Integrand) -> Sampler:
        parts, settings = self.branches(event), replace(self.settings, proposal="annealed")
        if len(parts) == 1 or self.share_of(event) >= _UNCOMMON:
            return choose(self.task(event), self.settings)
        each = [choose(self.task(part), settings) for part in parts]
        joined = Branches(tuple(map(Within, each, parts)), description=each[0].description)
        return joined.doubted(problem for sampler in each for problem in sampler.problems)

    def total_mass(self) -> Sums:
        assert self.whole is not None
        one = Integrand(self.job.runner.target, lambda: 1.0, "the density")
        return self.job.run(self.whole, one, self.settings.for_whole_target)

    def borne_out(self, event: Integrand, doubted: Estimate) -> Estimate:
        """A likely event's probability, whose complement was `doubted`, with an error that holds.

        Such doubts concern the complement's few digits. Draws of the whole target measure the event
        itself, more coarsely. If they agree, and raise no doubt of their own, their error serves.
        """
        settings = self.settings.for_whole_target
        whole = self.whole or choose(self.job.task(None), settings)
        runs = [self.job.run(whole, event, settings)]
        if self.whole is not None and not is_ratio(whole, event):
            runs.append(self.total_mass())
        if any(run.problems or run.notes for run in runs):
            return doubted
        means = [run.means[0] for run in runs]
        value = np.exp(runs[0].log_value - sum(run.log_value for run in runs[1:]))
        error = value * np.linalg.norm([mean.mcse / mean.value for mean in means])
        one = 1 / means[0].sums.n  # few draws failed, if any, yet the next might
        error = max(error, one) if is_ratio(whole, event) else error + one  # a ratio's counts it
        if not abs(value - doubted.value) <= _AGREE * error:
            return doubted
        mcse = float(np.hypot(error, value - doubted.value))
        ess = max(doubted.value * (1 - doubted.value) / mcse**2, 1 / mcse)
        dof, k = min(mean.dof for mean in means), means[0].pareto_k
        return replace(doubted, mcse=mcse, ess=ess, dof=dof, pareto_k=k, problems=())

    def with_probability(self, result: WeightedDraws, finished: bool) -> WeightedDraws:
        """Draws given an event, with its probability: their mass over that of the whole target."""
        mass = plain_mean(1.0, result.weights, result.design)
        log_value, error, problems = result.weights.log_mean, mass.mcse / mass.value, []
        if not finished:
            log_value = error = np.nan
        elif self.whole is not None:
            total = self.total_mass()
            log_value -= total.log_value
            error = float(np.hypot(error, total.means[0].mcse / total.means[0].value))
            problems = [p for p in (*total.problems, *total.notes) if p not in result.problems]
        self.job.show(ess=result.units.ess)
        given = {"log_probability": min(log_value, 0.0), "relative_error": error}
        return replace(result, record=replace(result.record, given=given)).doubted(problems)
