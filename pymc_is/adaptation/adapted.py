"""What adaptation ends in, for a posterior and for an event alike."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_is.adaptation.goal import Goal
from pymc_is.adaptation.refining import Fit, refit_wider
from pymc_is.proposals.base import Mixture, Proposal
from pymc_is.proposals.conditional import Conditional
from pymc_is.target.chart import Chart


class NoMass(ValueError):
    """The goal was zero at every point that was tried."""


@dataclass(frozen=True)
class Adapted:
    """A fit, the goal that it lives on, and the route to it in words.

    `patch` is a proposal for regions that the fit leaves out, and its share of the draws.
    """

    fit: Fit
    goal: Goal
    route: str
    chart: Chart | None = None
    problems: tuple[str, ...] = ()
    caution: int = 0
    patch: tuple[Proposal, float] | None = None

    def safer(self, rng: np.random.Generator) -> "Adapted":
        """After a run with heavy-tailed weights: fitted to wider pilots, and better guarded."""
        fit = refit_wider(self.goal, self.fit, self.caution + 1, rng)
        return replace(self, fit=fit, caution=self.caution + 1)

    def carried(self, proposal: Proposal) -> Proposal:
        return proposal if self.chart is None else Conditional(proposal, self.chart)

    @property
    def proposal(self) -> Proposal:
        safety = self.fit.safety(self.goal, self.caution)
        fitted = self.fit.blend.proposal(self.goal, safety)
        if self.patch is not None:
            fitted = Mixture([fitted, self.patch[0]], [1 - self.patch[1], self.patch[1]])
        return self.carried(fitted)

    @property
    def description(self) -> str:
        count = len(self.fit.blend.parts)
        return self.route + (f", {count} components" if count > 1 else "")
