"""What adaptation is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_is.adaptation.candidates import Fitted
from pymc_is.adaptation.objective import Objective, Pilot
from pymc_is.adaptation.pmc import CLOSE
from pymc_is.annealing.proposal import Annealed
from pymc_is.annealing.warmup import Warm
from pymc_is.checks.normalization import normalization_of
from pymc_is.estimators.resampling import systematic
from pymc_is.estimators.weights import NoMass
from pymc_is.integrands.integrand import Integrand
from pymc_is.integrating.integrator import Integrator, Marginal
from pymc_is.parallel.runner import Runner
from pymc_is.proposals.base import Proposal
from pymc_is.proposals.integrated import Integrated
from pymc_is.proposals.modes import Modes
from pymc_is.proposals.priors import Priors
from pymc_is.runtime.progress import Show, silent
from pymc_is.targets.density import Target

_USUAL_DRAWS = 16_384
_SPREADING = 4  # moves that make copies of a point differ enough for a pilot
_MOSTLY_ZERO = 0.2  # an integrand that is not zero on less of the prior is sought as an event is


@dataclass(frozen=True)
class FrozenProposal:
    """A proposal that no longer changes, its description, and what is already known against it.

    `reach_problems` are about mass that the proposal could draw, but almost never does. `fitted`
    or `warm` is what it was made from. Where an `integrator` draws some latents, those two are in
    `outer`, the proposal for the other variables. Several `modes` that are annealed have `strata`.
    """

    proposal: Proposal | Annealed
    description: str
    problems: tuple[str, ...] = ()
    fitted: Fitted | None = None
    reach_problems: tuple[str, ...] = ()
    warm: Warm | None = None
    integrator: Integrator | None = None
    outer: "FrozenProposal | None" = None
    modes: Modes | None = None
    strata: tuple[Annealed, ...] = ()

    @classmethod
    def of(cls, fitted: Fitted) -> "FrozenProposal":
        words = f"auto: {fitted.description}"
        return cls(fitted.proposal, words, fitted.problems, fitted, modes=fitted.modes)

    @property
    def is_aimed(self) -> bool:
        """Whether it anneals to an integrand."""
        anneals = isinstance(self.proposal, Annealed) and self.proposal.aimed
        return anneals and not (self.outer or self).strata

    @property
    def is_indirect(self) -> bool:
        """Whether its draws are completed, dealt or joined, so that no search can start from it."""
        split = self.modes and (self.modes.symmetry or isinstance(self.proposal, Annealed))
        return bool(self.integrator or split)

    @property
    def density(self) -> Proposal:
        """The proposal, where it is known not to be annealed."""
        assert isinstance(self.proposal, Proposal)
        return self.proposal

    def doubted(self, problems: tuple[str, ...]) -> "FrozenProposal":
        """With the doubts from an earlier step. A change of proposal does not settle them."""
        merged = tuple(dict.fromkeys((*problems, *self.problems)))
        fitted = self.fitted and replace(self.fitted, problems=merged)
        return replace(self, problems=merged, fitted=fitted)


@dataclass(frozen=True)
class Task:
    """Find a proposal for the target's density, or for that density times |`integrand`|.

    `known` is the proposal for the target itself, if there is one already. A part of a mixture
    `needs_density`, which annealing does not have. A `joint` task integrates nothing out, and
    has no copies or strata. An `effort` above 1 asks for a longer search for modes.
    """

    runner: Runner
    starts: np.ndarray
    rng: np.random.Generator
    integrand: Integrand | None = None
    known: FrozenProposal | None = None
    needs_density: bool = False
    joint: bool = False
    effort: int = 1
    #: Raises if an annealed run would be refused, so that no warm-up is wasted on it.
    before_annealing: Callable[[], None] = lambda: None
    show: Show = silent

    @property
    def target(self) -> Target:
        return self.runner.target

    def logp(self, z: np.ndarray) -> np.ndarray:
        logp = self.runner.logp(z)
        return logp if self.integrand is None else self.integrand.log_size(z, logp)

    def objective(self) -> Objective:
        """`logp`, with a fresh budget."""
        return Objective.of(self.target, self.logp, with_gradient=self.integrand is None)

    def scattered(self, n: int) -> np.ndarray:
        return Priors.of(self.target.whole).scattered(n, self.rng)[self.target.shared]

    def on(self, marginal: Marginal) -> "Task":
        """The same task for a marginal of the target, which is all that an integrand may use."""
        return replace(
            self,
            runner=self.runner.on(marginal),
            starts=self.starts[marginal.shared],
            integrand=self.integrand and self.integrand.on(marginal.padded),
            known=self.known and self.known.outer,
        )

    def lifted(self, outer: FrozenProposal | None, integrator: Integrator) -> FrozenProposal:
        """The proposal for the target, from that for its marginal if any variable is shared."""
        lift, words = partial(self.runner.lift, integrator), f"auto: {integrator.description}"
        if outer is None:
            return FrozenProposal(Integrated(None, integrator, lift), words, integrator=integrator)
        proposal = outer.proposal
        if isinstance(proposal, Proposal):
            close = outer.fitted is not None and outer.fitted.fit.misfit < CLOSE
            repeats = Integrated(proposal, integrator, lift, close).repeats_for(1, _USUAL_DRAWS)
            shared = replace(outer.fitted, repeats=repeats).proposal if outer.fitted else proposal
            proposal = Integrated(shared, integrator, lift, close)
        return FrozenProposal(
            proposal,
            f"{words}; for the rest, {outer.description.removeprefix('auto: ')}",
            outer.problems,
            integrator=integrator,
            outer=outer,
        )

    def pilot(self, proposal: FrozenProposal, n: int) -> Pilot:
        """Rough weighted draws of the target, from a proposal for it."""
        if not isinstance(first := (outer := proposal.outer or proposal).proposal, Annealed):
            objective = Objective.of(self.target, self.runner.logp)
            return Pilot.draw(objective, proposal.density, n, self.rng)
        if outer.warm is not None:
            z = outer.warm.points[:, -n:]
        else:  # a few points from each stratum, as many as its mass calls for
            paths = outer.strata or (first,)
            masses = np.array([path.pilot_run.log_mass for path in paths])
            counts = np.bincount(systematic(np.exp(masses - masses.max()), n, self.rng))
            parts = [
                x.path.at(x.typical[:, np.arange(k) % x.typical.shape[-1]])
                for x, k in zip(paths, counts, strict=False)
            ]
            z = np.hstack(
                [
                    x.sample(now, 1, _SPREADING, self.rng).z[:, 0]
                    for x, now in zip(paths, parts, strict=False)
                    if len(now.logp)
                ]
            )
            z = outer.modes.dealt(z, self.rng.random(n), self.rng) if outer.modes else z
        if proposal.integrator is not None:
            z = self.runner.lift(proposal.integrator, z, 1, self.rng.spawn(1)[0]).z
        return Pilot(z, np.zeros(z.shape[-1]), np.zeros(z.shape[-1]))

    @property
    def is_prior(self) -> bool:
        return self.target.whole is self.target and normalization_of(self.target).is_prior

    @property
    def has_posterior(self) -> bool:
        """Whether the target needs a fit. A flat prior has none, though its integrals may exist."""
        model, known = self.target.model, normalization_of(self.target.whole)
        return bool(
            model.observed_RVs or model.potentials or not (known.is_prior or known.improper)
        )

    @property
    def may_integrate(self) -> bool:
        is_whole = self.target.whole is self.target
        return is_whole and self.has_posterior and not (self.joint or self.needs_density)

    @property
    def may_split(self) -> bool:
        return self.integrand is None and not (self.joint or self.needs_density)

    def prior(self) -> FrozenProposal:
        return FrozenProposal(Priors.of(self.target).whole, "auto: the prior")

    def is_rare(self) -> bool:
        """Whether the integrand is an event, or is zero nearly everywhere."""
        if self.integrand is None or self.integrand.is_event:
            return self.integrand is not None
        return bool((self.logp(self.scattered(256)) > -np.inf).mean() < _MOSTLY_ZERO)

    def starting_among(self, z: np.ndarray, count: int) -> "Task":
        return replace(self, starts=z[:, self.rng.integers(z.shape[-1], size=count)])

    def also_from(self, modes: list[np.ndarray]) -> "Task":
        """With several modes among the starts, so that no later step loses one."""
        return replace(self, starts=np.column_stack([self.starts, *modes]))

    def starting_in(self, fitted: Fitted | None) -> "Task":
        """With draws of `fitted` among the starts."""
        if fitted is None:
            return self
        pilot = Pilot.draw(self.objective(), fitted.proposal, 2048, self.rng).tempered(64)
        if not pilot.weights.ess:
            return self
        drawn = pilot.z[:, systematic(pilot.weights.relative, 32, self.rng)]
        return replace(self, starts=np.hstack([drawn, self.starts]))

    def no_mass(self) -> NoMass:
        target, first = self.target, self.starts[:, 0]
        if (target.logp(first[:, None]) == np.inf).any():
            return NoMass(target.infinite_density(first))
        culprit = target.culprit(first, lambda term: ~np.isfinite(term))
        return NoMass(
            f"All weights are zero: the log density of {culprit} is -inf or NaN wherever it was "
            "tried. Check the model and its data with model.debug(), or pass initvals."
        )
