"""Turn the `proposal` argument into a proposal."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pymc.variational.opvi import Approximation

from pymc_is import _checks, _compat
from pymc_is.adaptation import automatic
from pymc_is.adaptation.adapted import Adapted, NoMass
from pymc_is.adaptation.blend import Safety
from pymc_is.adaptation.clustering import cluster
from pymc_is.adaptation.coverage import check_coverage
from pymc_is.adaptation.events import aim_at_event
from pymc_is.adaptation.goal import Field, Goal, Pilot
from pymc_is.adaptation.refining import Fit
from pymc_is.proposals import given
from pymc_is.proposals.base import Mixture, Proposal
from pymc_is.proposals.product import Priors, Product
from pymc_is.target.density import Target
from pymc_is.target.integrand import Integrand
from pymc_is.target.normalization import normalization_of
from pymc_is.target.traces import free_values


@dataclass(frozen=True)
class Choice:
    """A frozen proposal, its description, and what is already known against it.

    `reach_problems` are about mass that the proposal could draw, but almost never does.
    """

    proposal: Proposal
    description: str
    problems: tuple[str, ...] = ()
    adapted: Adapted | None = None
    reach_problems: tuple[str, ...] = ()

    @classmethod
    def of(cls, adapted: Adapted) -> "Choice":
        return cls(adapted.proposal, f"auto: {adapted.description}", adapted.problems, adapted)


@dataclass(frozen=True)
class Chooser:
    """Chooses for the target's log density `logp`, or for that density times |`integrand`|.

    `known` is a fit to the target itself, if there is one already.
    """

    target: Target
    logp: Field
    starts: np.ndarray
    rng: np.random.Generator
    integrand: Integrand | None = None
    known: Adapted | None = None

    def density(self, z: np.ndarray) -> np.ndarray:
        logp = self.logp(z)
        return logp if self.integrand is None else self.integrand.log_size(z, logp)

    def choose(self, proposal: Any, n_draws: int) -> Choice:
        if isinstance(proposal, list | tuple):
            if not proposal:
                raise ValueError("proposal is an empty list. Give at least one, or 'auto'.")
            choices = [self._one(part) for part in proposal]
            parts = [choice.proposal for choice in choices]
            choice = Choice(
                Mixture(parts, np.ones(len(parts))),
                "mixture of " + "; ".join(choice.description for choice in choices),
                tuple(problem for choice in choices for problem in choice.problems),
            )
        else:
            choice = self._one(proposal)
            parts = [choice.proposal]
        if not all(isinstance(part, Product) and part.given for part in parts):
            return choice
        problems = check_coverage(self.target, self.density, choice.proposal, n_draws, self.rng)
        return replace(choice, reach_problems=tuple(problems))

    def _one(self, proposal: Any) -> Choice:
        target = self.target
        if isinstance(proposal, str):
            name = _checks.one_of(proposal, "proposal", ("auto", "laplace", "prior"))
            if name == "laplace":
                return Choice(automatic.laplace(target, self._goal(), self.starts, self.rng), name)
            return self._automatic() if name == "auto" else Choice(Priors.of(target).whole, name)
        if isinstance(proposal, _compat.Model):
            return Choice(given.from_model(target, proposal), "a proposal model")
        if isinstance(proposal, Approximation):
            with proposal.model:
                proposal = proposal.sample(2000, random_seed=int(self.rng.integers(1 << 30)))
        if _compat.is_inference_data(proposal):
            z = target.space.flatten(free_values(target.space, proposal, "posterior", "proposal"))
            z = z[:, np.isfinite(z).all(axis=0)]
            if z.shape[-1] < 10:
                raise ValueError(
                    "The proposal's draws lie outside this model's support. Use 'auto'."
                )
            return Choice.of(automatic.adapt_from_draws(target, self._goal(), z, self.rng))
        product = given.from_distributions(target, proposal)
        return Choice(product, f"given for {', '.join(product.given) or 'no variable'}")

    def _goal(self) -> Goal:
        return Goal.of(self.target, self.density, with_gradient=self.integrand is None)

    def _automatic(self) -> Choice:
        target, integrand = self.target, self.integrand
        if integrand is None and normalization_of(target).is_prior:
            return Choice(Priors.of(target).whole, "auto: the prior")
        if integrand is None or not (integrand.is_event or self._is_mostly_zero()):
            adapted = automatic.adapt(target, self._goal(), self.starts, self.rng)
            if adapted.fit.efficiency < 0.8 and self._prior_rivals(adapted):
                return Choice(Priors.of(target).whole, "auto: the prior")
            return Choice.of(adapted)
        start = self.known or self._start_for_event()
        try:
            return Choice.of(aim_at_event(start, integrand, self.rng))
        except NoMass:
            wide = start.fit.blend.inflated(2.0).proposal(start.goal, Safety(guard=0.5))
            return Choice(start.carried(wide), "auto: widened, with nothing found")

    def _prior_rivals(self, adapted: Adapted) -> bool:
        """Weak data leave a posterior as awkward as its prior, which then gives bounded weights."""
        priors = Priors.of(self.target)
        if not priors.drawable:
            return False
        pilot = Pilot.draw(self._goal(), priors.whole, 2048, self.rng)
        same_mass = pilot.weights.log_mean > adapted.fit.pilot.weights.log_mean - 0.15
        return same_mass and pilot.efficiency > max(adapted.fit.efficiency, 0.3)

    def _is_mostly_zero(self) -> bool:
        z = Priors.of(self.target).scattered(256, self.rng)
        return bool((self.density(z) > -np.inf).mean() < 0.2)

    def _start_for_event(self) -> Adapted:
        target, goal = self.target, Goal.of(self.target, self.logp)
        if target.model.observed_RVs or target.model.potentials:
            return automatic.adapt(target, goal, self.starts, self.rng)
        z = Priors.of(target).scattered(8192, self.rng)
        flat = np.zeros(z.shape[-1])
        blend = cluster(goal, z, flat + 1, self.rng, most=1)
        return Adapted(Fit(blend, Pilot(z, flat, flat), 0.0), goal, "the prior")
