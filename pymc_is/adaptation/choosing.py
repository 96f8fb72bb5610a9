"""Turn the `proposal` argument into a proposal."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from pymc.variational.opvi import Approximation

from pymc_is import _checks, _compat
from pymc_is.adaptation import annealing, automatic, constraints
from pymc_is.adaptation.adapted import Adapted, NoMass
from pymc_is.adaptation.blend import Safety
from pymc_is.adaptation.clustering import cluster
from pymc_is.adaptation.coverage import check_coverage
from pymc_is.adaptation.events import aim_at_event
from pymc_is.adaptation.goal import Field, Goal, Pilot
from pymc_is.adaptation.propriety import endless_direction
from pymc_is.adaptation.refining import Fit
from pymc_is.adaptation.warmup import Warm, warm_up
from pymc_is.estimators.resampling import systematic
from pymc_is.execution import Runner
from pymc_is.proposals import given
from pymc_is.proposals.annealed import Annealed
from pymc_is.proposals.base import Mixture, Proposal
from pymc_is.proposals.conditional import Warp
from pymc_is.proposals.product import Priors, Product
from pymc_is.target.density import Target
from pymc_is.target.integrand import Integrand
from pymc_is.target.normalization import normalization_of
from pymc_is.target.traces import free_values

#: A fit that was led to a constraint as to an event is kept from this efficiency. Below it the
#: density has more shape than its walls give it, and the fit only shows the search where to start.
_WALLS_EXPLAIN = 0.05
_OUT_OF_REACH = (
    "Markov chains found where the event or integrand is not zero, but annealing cannot start "
    "there: it probably has many separate regions. Estimate each of them on its own."
)


@dataclass(frozen=True)
class Choice:
    """A frozen proposal, its description, and what is already known against it.

    `reach_problems` are about mass that the proposal could draw, but almost never does.
    """

    proposal: Proposal | Annealed
    description: str
    problems: tuple[str, ...] = ()
    adapted: Adapted | None = None
    reach_problems: tuple[str, ...] = ()
    warm: Warm | None = None

    @property
    def density(self) -> Proposal:
        """The proposal, where it is known not to be annealed."""
        assert isinstance(self.proposal, Proposal)
        return self.proposal

    def doubted(self, problems: tuple[str, ...]) -> "Choice":
        """With the doubts from an earlier step. A change of proposal does not settle them."""
        merged = tuple(dict.fromkeys((*problems, *self.problems)))
        adapted = self.adapted and replace(self.adapted, problems=merged)
        return replace(self, problems=merged, adapted=adapted)

    @classmethod
    def of(cls, adapted: Adapted) -> "Choice":
        return cls(adapted.proposal, f"auto: {adapted.description}", adapted.problems, adapted)


@dataclass(frozen=True)
class Chooser:
    """Chooses for the target's density, or for that density times |`integrand`|.

    `known` is the choice for the target itself, if there is one already.
    """

    runner: Runner
    starts: np.ndarray
    rng: np.random.Generator
    integrand: Integrand | None = None
    known: Choice | None = None
    may_anneal: bool = True

    @property
    def target(self) -> Target:
        return self.runner.target

    def density(self, z: np.ndarray) -> np.ndarray:
        logp = self.runner.logp(z)
        return logp if self.integrand is None else self.integrand.log_size(z, logp)

    def choose(self, proposal: Any, n_draws: int) -> Choice:
        return self._checked(proposal, n_draws).doubted(self.known.problems if self.known else ())

    def _checked(self, proposal: Any, n_draws: int) -> Choice:
        if isinstance(proposal, list | tuple):
            if not proposal:
                raise ValueError("proposal is an empty list. Give at least one, or 'auto'.")
            choices = [replace(self, may_anneal=False)._one(part) for part in proposal]
            parts = [choice.density for choice in choices]
            choice = Choice(
                Mixture(parts, np.ones(len(parts))),
                "mixture of " + "; ".join(choice.description for choice in choices),
                tuple(problem for choice in choices for problem in choice.problems),
            )
        else:
            choice = self._one(proposal)
            if isinstance(choice.proposal, Annealed):
                return choice
            parts = [choice.proposal]
        if not all(isinstance(part, Product) and part.given for part in parts):
            return choice
        problems = check_coverage(self.target, self.density, choice.density, n_draws, self.rng)
        return replace(choice, reach_problems=tuple(problems))

    def _one(self, proposal: Any) -> Choice:
        target = self.target
        if isinstance(proposal, str):
            name = _checks.one_of(proposal, "proposal", ("auto", "annealed", "laplace", "prior"))
            if name == "annealed" and not self.may_anneal:
                raise ValueError(
                    "proposal='annealed' cannot be part of a list: a mixture needs each part's "
                    "density, and annealing has none. Use it alone."
                )
            if name == "annealed":
                return self._from(self._at_constraint()).annealed()
            if name == "laplace":
                starts = self._from(self._at_constraint()).starts
                density, problems = automatic.laplace(target, self._goal(), starts, self.rng)
                return Choice(density, name, problems)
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
            found = automatic.adapt_from_draws(target, self._goal(), z, self.rng)
            return replace(self, starts=z[:, self.rng.integers(z.shape[-1], size=64)])._either(
                found
            )
        product = given.from_distributions(target, proposal)
        return Choice(product, f"given for {', '.join(product.given) or 'no variable'}")

    def _goal(self) -> Goal:
        return Goal.of(self.target, self.density, with_gradient=self.integrand is None)

    def _automatic(self) -> Choice:
        target, integrand = self.target, self.integrand
        if integrand is None and normalization_of(target).is_prior:
            return Choice(Priors.of(target).whole, "auto: the prior")
        if integrand is None or not (integrand.is_event or self._is_mostly_zero()):
            return self._fitted()
        known = self.known or self._start_for_event()
        return self._for_event(integrand, known).doubted(known.problems if known else ())

    def _fitted(self) -> Choice:
        walled = self._at_constraint()
        if walled is not None and not self.target.model.observed_RVs:
            pilot = Pilot.draw(self._goal(), walled.proposal, 2048, self.rng)
            if pilot.efficiency > _WALLS_EXPLAIN:
                return Choice.of(walled).doubted(self._endless_from(pilot))
        chooser = self._from(walled)
        found = automatic.adapt(self.target, self._goal(), chooser.starts, self.rng)
        if isinstance(found, Adapted) and walled is not None:
            found = constraints.beside(found, walled, self._goal(), self.rng)
        if isinstance(found, Adapted) and found.fit.efficiency < 0.8 and self._prior_rivals(found):
            return Choice(Priors.of(self.target).whole, "auto: the prior", found.problems)
        return chooser._either(found).doubted(walled.problems if walled else ())

    def _at_constraint(self) -> Adapted | None:
        """A fit to a target whose Potentials allow only a far part of its prior."""
        if not constraints.is_far_out(self.target, self.rng.spawn(1)[0]):
            return None
        try:
            prior = self._prior_as_fit()
            return constraints.aim_at_constraint(self.target, prior, self.density, self.rng)
        except NoMass:
            return None  # the given starts may still have mass

    def _from(self, fit: Adapted | None) -> "Chooser":
        """With draws of `fit` among the starts."""
        if fit is None:
            return self
        pilot = Pilot.draw(self._goal(), fit.proposal, 2048, self.rng).tempered(64)
        if not pilot.weights.ess:
            return self
        drawn = pilot.z[:, systematic(pilot.weights.relative, 32, self.rng)]
        return replace(self, starts=np.hstack([drawn, self.starts]))

    def _for_event(self, integrand: Integrand, known: Choice | None) -> Choice:
        if known and known.warm is not None:
            rays = annealing.rays_instead(known.warm, self._goal(), integrand.margins(), self.rng)
            if rays is not None:
                return Choice(rays, f"auto: rays to {len(rays.places)} regions")
            return replace(self, known=known).annealed("the posterior needs it")
        start = (known and known.adapted) or self._prior_as_fit()
        if start.patch is not None or isinstance(start.chart, Warp):
            start = self._refitted(start)
        try:
            return Choice.of(aim_at_event(start, integrand.log_size, integrand.margins(), self.rng))
        except NoMass:
            wide = start.fit.blend.inflated(2.0).proposal(start.goal, Safety(guard=0.5))
            own = Mixture([start.carried(wide), start.proposal], [3, 1])
            return Choice(own, "auto: widened, with nothing found", start.problems)

    def _refitted(self, start: Adapted) -> Adapted:
        """A plain fit to all that `start` draws, of which its own fit may cover only a part."""
        goal = Goal.of(self.target, self.runner.logp)
        pilot = Pilot.draw(goal, start.proposal, 8192, self.rng)
        blend = cluster(goal, pilot.z, pilot.weights.relative, self.rng, most=1)
        return Adapted(Fit(blend, pilot, 0.0), goal, start.route, problems=start.problems)

    def _prior_rivals(self, adapted: Adapted) -> bool:
        """Weak data leave a posterior as awkward as its prior, which then gives bounded weights."""
        priors = Priors.of(self.target)
        if not priors.drawable or normalization_of(self.target).problems:
            return False
        pilot = Pilot.draw(self._goal(), priors.whole, 2048, self.rng)
        same_mass = pilot.weights.log_mean > adapted.fit.pilot.weights.log_mean - 0.15
        return same_mass and pilot.efficiency > max(adapted.fit.efficiency, 0.3)

    def _is_mostly_zero(self) -> bool:
        z = Priors.of(self.target).scattered(256, self.rng)
        return bool((self.density(z) > -np.inf).mean() < 0.2)

    def _either(self, found: Adapted | automatic.Declined) -> Choice:
        if isinstance(found, Adapted):
            return Choice.of(found)
        starts = np.hstack([self.starts, found.modes]) if found.modes.shape[-1] > 1 else self.starts
        return replace(self, starts=starts).annealed(found.reason).doubted(found.problems)

    def annealed(self, reason: str = "") -> Choice:
        """`reason` says why the automatic choice falls on annealing."""
        space, integrand = self.target.space, self.integrand
        variables = np.searchsorted(
            [v.span.stop for v in space.variables.values()], range(space.dim), "right"
        )
        warm = (self.known and self.known.warm) or self._warm(variables)
        problems, frozen = self._endless(warm), None
        if integrand is not None and not annealing.is_common(warm, integrand.log_size):
            margins, aimed = integrand.margins() if integrand.is_event else None, None
            try:
                aimed = annealing.aimed_at(
                    warm, self._goal(), margins, integrand.is_event, variables, self.rng
                )
                frozen = annealing.frozen(aimed, self.rng, True) if self.may_anneal else None
                warm = aimed
            except NoMass:  # if no chain got there either, the run reports that it never hit
                problems += (_OUT_OF_REACH,) * (aimed is not None)
        description = f"auto: annealed, as {reason}" if reason else "annealed"
        if not self.may_anneal:  # a density is needed, and the start is the best at hand
            z = warm.states.reshape(space.dim, -1)
            blend = cluster(self._goal(), z, np.ones(z.shape[-1]), self.rng, most=1)
            return Choice(
                blend.proposal(self._goal(), Safety()), "auto: fitted to chains", problems
            )
        return Choice(frozen or annealing.frozen(warm, self.rng), description, problems, warm=warm)

    def _warm(self, variables: np.ndarray) -> Warm:
        target, discrete = self.target, self.target.space.discrete
        scattered = partial(Priors.of(target).scattered, rng=self.rng)
        try:
            starts = annealing.chain_starts(
                self.runner.logp, self.starts, scattered, discrete, self.rng
            )
        except NoMass:
            raise automatic.no_mass(target, self.starts) from None
        return warm_up(self.runner.density, discrete, variables, starts, self.rng)

    def _endless(self, warm: Warm) -> tuple[str, ...]:
        best = warm.chains.z[:, warm.chains.logp.argmax()]
        return self._endless_about(
            warm.states.reshape(len(warm.states), -1), best, self.runner.logp
        )

    def _endless_from(self, pilot: Pilot) -> tuple[str, ...]:
        z = pilot.z[:, systematic(pilot.weights.relative, 512, self.rng)]
        return self._endless_about(z, pilot.z[:, pilot.logp.argmax()], self.density)

    def _endless_about(self, z: np.ndarray, best: np.ndarray, density: Field) -> tuple[str, ...]:
        centre, sd = z.mean(axis=1), z.std(axis=1) + 1e-300
        white = (z - centre[:, None]) / sd[:, None]
        widest = white[:, -1]
        for _ in range(30):
            widest = white @ (widest @ white)
            widest /= np.linalg.norm(widest) + 1e-300
        factor = np.column_stack([np.diag(sd), sd * widest])
        goal = Goal.of(self.target, density)
        return tuple(endless_direction(self.target, goal, None, best, factor))

    def _start_for_event(self) -> Choice | None:
        model = self.target.model
        known = normalization_of(self.target)
        # A flat prior alone has no fit, though an integral over it may well exist.
        if model.observed_RVs or model.potentials or not (known.is_prior or known.improper):
            return replace(self, integrand=None)._automatic()
        return None

    def _prior_as_fit(self) -> Adapted:
        target, goal = self.target, Goal.of(self.target, self.runner.logp)
        z = Priors.of(target).scattered(8192, self.rng)
        flat = np.zeros(z.shape[-1])
        blend = cluster(goal, z, flat + 1, self.rng, most=1)
        return Adapted(Fit(blend, Pilot(z, flat, flat), 0.0), goal, "the prior")
