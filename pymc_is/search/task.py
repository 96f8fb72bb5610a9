"""What a search is given."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_is.adaptation.candidates import Fitted
from pymc_is.adaptation.objective import Objective, Pilot
from pymc_is.checks.normalization import normalization_of
from pymc_is.estimators.resampling import systematic
from pymc_is.estimators.weights import NoMass
from pymc_is.integrands.integrand import Integrand
from pymc_is.integrating.integrator import Marginal
from pymc_is.parallel.runner import Runner
from pymc_is.proposals.priors import Priors
from pymc_is.runtime.progress import Show, silent
from pymc_is.samplers.base import Sampler
from pymc_is.samplers.direct import Direct
from pymc_is.samplers.wrappers import Integrating
from pymc_is.targets.density import Target

NEWTON_STARTS = 4  # of draws that are at hand: more would climb to the same modes
_MOSTLY_ZERO = 0.2  # an integrand that is not zero on less of the prior is sought as an event is


@dataclass(frozen=True)
class Task:
    """Find a sampler for the target's density, or for that density times |`integrand`|.

    `known` is the sampler for the target itself, if there is one already. A part of a mixture
    `needs_density`, which annealing does not have. A task for all variables `together` integrates
    nothing out, and has no copies or strata. An `effort` above 1 buys a longer search for modes.
    """

    runner: Runner
    starts: np.ndarray
    rng: np.random.Generator
    integrand: Integrand | None = None
    known: Sampler | None = None
    needs_density: bool = False
    together: bool = False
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
        own = Objective.of(self.target, self.logp, with_gradient=self.integrand is None)
        return replace(own, gradient=own.gradient and self.runner.counted(own.gradient))

    def scattered(self, n: int) -> np.ndarray:
        return Priors.of(self.target.whole).scattered(n, self.rng)[self.target.shared]

    def on(self, marginal: Marginal) -> "Task":
        """The same task for a marginal of the target, which is all that an integrand may use."""
        return replace(
            self,
            runner=self.runner.on(marginal),
            starts=self.starts[marginal.shared],
            integrand=self.integrand and self.integrand.on(marginal.padded),
            known=self.known.inner if isinstance(self.known, Integrating) else None,
        )

    @property
    def is_prior(self) -> bool:
        return self.target.whole is self.target and normalization_of(self.target).is_prior

    @property
    def has_posterior(self) -> bool:
        """Whether the target needs a fit. A flat prior has none, though its integrals may exist."""
        model, known = self.target.model, normalization_of(self.target.whole)
        has_factors = bool(model.observed_RVs or model.potentials)
        return has_factors or not (known.is_prior or known.improper)

    @property
    def may_integrate(self) -> bool:
        is_whole = self.target.whole is self.target
        return is_whole and self.has_posterior and not (self.together or self.needs_density)

    @property
    def may_split(self) -> bool:
        return self.integrand is None and not (self.together or self.needs_density)

    def prior(self) -> Sampler:
        return Direct(Priors.of(self.target).whole, description="auto: the prior")

    def is_rare(self) -> bool:
        """Whether the integrand is an event, or is zero nearly everywhere."""
        if self.integrand is None or self.integrand.is_event:
            return self.integrand is not None
        return bool((self.logp(self.scattered(256)) > -np.inf).mean() < _MOSTLY_ZERO)

    def starting_among(self, z: np.ndarray, count: int) -> "Task":
        return replace(self, starts=z[:, self.rng.integers(z.shape[-1], size=count)])

    def also_from(self, modes: list[np.ndarray]) -> "Task":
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
