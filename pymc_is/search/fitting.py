"""The steps that fit a density to a posterior."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_is.adaptation import laplace, nested_laplace
from pymc_is.adaptation.candidates import Candidate, Fitted
from pymc_is.adaptation.em import em
from pymc_is.adaptation.mixtures import Component, Defensive, FlowMixture, joined
from pymc_is.adaptation.objective import Objective
from pymc_is.adaptation.pmc import pmc
from pymc_is.adaptation.profiles import profiled
from pymc_is.adaptation.smc import smc
from pymc_is.checks import missed_mass, propriety
from pymc_is.estimators.resampling import systematic
from pymc_is.proposals.base import Proposal
from pymc_is.proposals.elliptical import StudentT
from pymc_is.proposals.priors import Priors
from pymc_is.search.task import FrozenProposal, Task
from pymc_is.targets.reparametrization import Reparametrization

_BY_SMC = "tempering, then a fitted flow"
_QUICK_ITERATIONS, _QUICK_PILOT = 30, 256
#: Past this many coordinates steps are dear, and a nearly Gaussian target needs only these.
_LARGE, _FEW_ITERATIONS = 200, 10
_LARGEST_SEARCH = 600  # coordinates; a Newton step costs their cube
_ONE_FLOW_SERVES = 0.5  # the efficiency from which no mixture is tried on particles
_CLOSE_ENOUGH = 0.05  # the misfit from which nested Laplace is refined as a whole
#: The rounds that refine it, below this efficiency and above.
_REFINING, _NEARLY_DONE = (4, 1), 0.6
_CROWDED = (
    "The search kept finding new modes, so some were probably missed. Break the model's "
    "symmetries, for instance by ordering mixture components."
)


@dataclass(frozen=True)
class Findings:
    """What the steps so far have found. Adding two keeps the better fit, and every doubt.

    `first_look` is a rough pilot's efficiency, and `crowded` the log mass of the heaviest mode
    in a search that kept finding new ones.
    """

    best: Fitted | None = None
    modes: tuple[np.ndarray, ...] = ()
    improper: tuple[str, ...] = ()
    crowded: float = -np.inf
    first_look: float = np.nan
    #: A finished proposal that integrates groups out, which ends the search.
    integrated: FrozenProposal | None = None

    def __add__(self, later: "Findings") -> "Findings":
        new, old = later.best, self.best
        wins = new and new.fit.efficiency > 0 and new.fit.beats(old.fit if old else None)
        return Findings(
            new if wins else old,
            self.modes + later.modes,
            self.improper + later.improper,
            max(self.crowded, later.crowded),
            float(np.fmax(self.first_look, later.first_look)),
        )

    @property
    def efficiency(self) -> float:
        return self.first_look if self.best is None else self.best.fit.efficiency

    @property
    def by_smc(self) -> bool:
        return self.best is not None and self.best.route == _BY_SMC

    @property
    def doubts(self) -> tuple[str, ...]:
        """What is known against the target, whichever proposal is used in the end."""
        mass = -np.inf if self.best is None else self.best.fit.pilot.weights.log_mean
        return (*self.improper, *[_CROWDED] * bool(self.crowded > mass - laplace.NEGLIGIBLE))


def can_seek_modes(objective: Objective) -> bool:
    affordable = laplace.iteration_cost(objective) * _QUICK_ITERATIONS < objective.budget.left
    return affordable and objective.dim <= _LARGEST_SEARCH and not objective.discrete.any()


def quick_look(task: Task, objective: Objective) -> Findings:
    task.show(description="Finding modes")
    iterations = _QUICK_ITERATIONS if objective.dim <= _LARGE else _FEW_ITERATIONS
    modes = laplace.find_modes(objective, task.starts[:, :1], iterations)
    if not modes:
        return Findings()
    pilot = Candidate.tried(objective, laplace.at_modes(modes), _QUICK_PILOT, task.rng)
    return Findings(first_look=pilot.efficiency)


def _modes(task: Task, objective: Objective) -> tuple[FlowMixture | None, Findings]:
    task.show(description="Finding modes")
    modes, crowded = laplace.search(objective, task.starts, task.scattered)
    if not modes:
        return None, Findings()
    improper = propriety.along_axes(task.target, objective.logp, modes[0].centre, modes[0].factor)
    return laplace.at_modes(modes), Findings(
        None, tuple(m.centre for m in modes), improper, crowded
    )


def laplace_alone(task: Task) -> FrozenProposal:
    if (objective := task.objective()).discrete.any():
        raise ValueError("proposal='laplace' needs continuous variables. Use proposal='auto'.")
    gaussians, found = _modes(task, objective)
    if gaussians is None:
        raise task.no_mass()
    return FrozenProposal(
        gaussians.proposal(objective, Defensive(share=1 / 8)), "laplace", found.doubts
    )


def laplace_then_pmc(task: Task, objective: Objective, hopeless: float) -> Findings:
    gaussians, found = _modes(task, objective)
    if gaussians is None:
        return found
    task.show(description="Fitting")
    reparam, first = None, gaussians.parts[0].flow
    is_marginal = task.target.whole is not task.target
    if is_marginal and len(gaussians.parts) == 1 and first and objective.logs.any():
        profiles, start = profiled(objective, first)
        other = objective.reparametrized(profiles), FlowMixture.of(start)
        plain = Candidate.tried(objective, gaussians, _QUICK_PILOT, task.rng)
        if Candidate.tried(*other, _QUICK_PILOT, task.rng).beats(plain):
            reparam, (objective, gaussians) = profiles, other
    fit = pmc(objective, gaussians, task.rng, hopeless=hopeless)
    return replace(found, best=Fitted(fit, objective, "Laplace, then a fitted flow", reparam))


def fit_conditionally(task: Task, objective: Objective, reparam: Reparametrization) -> Findings:
    """Fit the marginal of the coordinates that `reparam` leaves, and add its noise."""
    task.show(description="Fitting latents")
    others, crowded, rng = ~reparam.mask, -np.inf, task.rng
    mixture = FlowMixture((Component(None),), np.ones(1))
    if reparam.n_others:
        marginal = objective.reparametrized(reparam, marginal=True)
        if marginal.discrete.any():
            if (z := smc(marginal, _wide_start(task, objective, others), rng)) is None:
                return Findings()
            mixture = em(marginal, z, np.ones(z.shape[-1]), rng)
        else:
            modes, crowded = laplace.search(
                marginal, task.starts[others], lambda n: task.scattered(n)[others]
            )
            if not modes:
                return Findings()
            reparam, mixture = reparam.started_at(modes[0].centre), laplace.at_modes(modes)
        mixture = pmc(objective.reparametrized(reparam, marginal=True), mixture, rng).mixture
    joint, fit = nested_laplace.joint(objective, reparam, mixture, rng)
    if not reparam.exact and fit.misfit > _CLOSE_ENOUGH:
        better = pmc(joint, fit.mixture, rng, _REFINING[bool(fit.efficiency > _NEARLY_DONE)])
        fit = better if better.beats(fit) else fit
    return Findings(Fitted(fit, joint, reparam.description, reparam), crowded=crowded)


def smc_then_pmc(task: Task, objective: Objective) -> Findings:
    task.show(description="Tempering")
    priors, everything = Priors.of(task.target.whole), np.ones(objective.dim, bool)
    drawable = task.target.whole is task.target and priors.drawable
    start = priors.whole if drawable else _wide_start(task, objective, everything)
    z = smc(objective, start, task.rng)
    return Findings() if z is None else _to_particles(task, objective, z, _BY_SMC, 0.0)


def from_draws(task: Task, objective: Objective, z: np.ndarray, hopeless: float) -> Findings:
    return _to_particles(task, objective, z, "fitted to the given draws", hopeless)


def _to_particles(
    task: Task, objective: Objective, z: np.ndarray, route: str, hopeless: float
) -> Findings:
    """One flow for all the particles, and a mixture unless that is good or hopeless."""
    task.show(description="Fitting")
    even, rng = np.ones(z.shape[-1]), task.rng
    fits = [pmc(objective, em(objective, z, even, rng, most=1), rng, hopeless=hopeless)]
    if hopeless <= fits[0].efficiency < _ONE_FLOW_SERVES and not objective.budget.spent:
        several = em(objective, z, even, rng)
        fits += [pmc(objective, several, rng)] if len(several.parts) > 1 else []
    return sum((Findings(Fitted(fit, objective, route)) for fit in fits), Findings())


def _wide_start(task: Task, objective: Objective, keep: np.ndarray) -> Proposal:
    """A heavy-tailed spread over the prior's draws, for the coordinates in `keep`."""
    z, tabled = task.scattered(512)[keep & ~objective.tabled], objective.tabled[keep]
    low, centre, high = np.quantile(z, [0.15, 0.5, 0.85], axis=1)
    rest = StudentT(centre, np.diag(np.maximum((high - low) / 2, 0.5)), 4.0) if len(z) else None
    return joined(tabled, objective.support if tabled.any() else None, rest)


def if_improper(task: Task, fitted: Fitted | None) -> Findings:
    flow = fitted.fit.mixture.parts[0].flow if fitted else None
    if fitted is None or flow is None:
        return Findings()
    objective, pilot = fitted.objective, fitted.fit.pilot
    factor = np.zeros((objective.dim, len(flow.centre)))
    factor[~objective.tabled] = flow.factor
    centre, order = (
        pilot.z[:, pilot.logp.argmax()],
        fitted.reparam.order if fitted.reparam else None,
    )
    return Findings(
        improper=propriety.along_axes(task.target, objective.logp, centre, factor, order)
    )


def leak(task: Task, fitted: Fitted) -> float:
    """The share of the mass that Markov chains find where `fitted` almost never draws."""
    objective, fit = fitted.objective, fitted.fit
    if fit.misfit < missed_mass.EXACT_FIT:
        return 0.0
    task.show(description="Checking the fit")
    count, steps = missed_mass.effort(objective.work, objective.dim)
    z = fit.pilot.z[:, systematic(fit.pilot.weights.relative, count, task.rng)]
    z = missed_mass.wander(objective.logp, objective.gradient, z, steps, task.rng)
    logq = fit.mixture.proposal(objective, fit.defensive(objective, 0)).logpdf(z)
    return missed_mass.unseen_share(objective.logp(z) - logq - fit.pilot.weights.log_mean)
