"""Proposals for the target given an event, and that event's probability."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_is.adaptation.argument import choose
from pymc_is.adaptation.steps.events import MOST_BRANCHES
from pymc_is.adaptation.task import FrozenProposal, Task
from pymc_is.checks.normalization import normalization_of
from pymc_is.estimators.means import plain_mean
from pymc_is.pipeline import Settings
from pymc_is.proposals.annealed import Annealed
from pymc_is.results.record import WeightedDraws
from pymc_is.running import Job
from pymc_is.targets.integrand import Integrand

#: Below this share annealing is aimed at an event, and each branch needs particles of its own.
_UNCOMMON = 0.1


@dataclass(frozen=True)
class Conditioning:
    """`whole` is the proposal for the target itself, unless that is a normalized prior."""

    job: Job
    event: Integrand
    whole: FrozenProposal | None

    @classmethod
    def of(cls, job: Job, event: Integrand, proposal: Any) -> "Conditioning":
        if normalization_of(job.runner.target).is_prior:
            return cls(job, event, None)
        anneals = isinstance(proposal, str) and proposal == "annealed"
        return cls(job, event, choose(job.task(None), "annealed" if anneals else "auto", 0))

    def task(self, part: Integrand) -> Task:
        return replace(self.job.task(part), known=self.whole)

    def parts(self, proposal: Any, settings: Settings) -> list[tuple[FrozenProposal, Integrand]]:
        """Disjoint parts of the event, each with its proposal. A density needs only one."""
        name, n = proposal if isinstance(proposal, str) else None, settings.chains * settings.draws
        anneals = name == "annealed" or (name == "auto" and self.whole and self.whole.warm)
        if anneals and settings.strata is None:
            branches = self.event.parts()
            several = 1 < len(branches) <= MOST_BRANCHES
            if several and self.job.share_of(self.event, self.whole) < _UNCOMMON:
                return [(choose(self.task(part), "annealed", n), part) for part in branches]
        if name == "auto" and settings.has_edges and self.whole is None:
            proposal = "prior"  # edges need a marginal CDF, which a fitted proposal lacks
        return [(choose(self.task(self.event), proposal, n), self.event)]

    def recorded(self, result: WeightedDraws, settings: Settings) -> WeightedDraws:
        """With the event's probability: the mass of `result` over that of the whole target."""
        mass = plain_mean(1.0, result.weights, result.design)
        log_value, errors, problems = result.weights.log_mean, [mass.mcse / mass.value], []
        if self.whole is not None:
            plain = replace(settings, method="qmc", strata=None, target_ess=None)
            if isinstance(self.whole.proposal, Annealed):
                plain = replace(plain, method="iid")
            one = Integrand(self.job.runner.target, lambda: 1.0, "the density")
            total = self.job.run(self.whole, one, replace(plain, allocation="proportional"))
            log_value -= total.log_value
            errors.append(total.means[0].mcse / total.means[0].value)
            problems = [p for p in (*total.problems, *total.notes) if p not in result.problems]
        self.job.show(ess=result.units.ess)
        log_value = min(log_value, 0.0)
        given = {"log_probability": log_value, "relative_error": float(np.linalg.norm(errors))}
        return replace(result, record=replace(result.record, given=given)).doubted(problems)


def interrupted(result: WeightedDraws) -> WeightedDraws:
    """Marked as conditional, with no run left to find the probability."""
    unknown = {"log_probability": np.nan, "relative_error": np.nan}
    return replace(result, record=replace(result.record, given=unknown))


def never_held(n: int) -> ValueError:
    return ValueError(
        f"The event in given held at none of {n} draws, so it is impossible under this model or "
        "was not found. Check it against the variables' supports. An equality of continuous "
        "variables has no probability: use pm.observe for that. Otherwise write it as a PyTensor "
        "comparison, or give a proposal that reaches it."
    )
