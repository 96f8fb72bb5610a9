"""The stages that fit a density to a posterior."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_is.adaptation import laplace, nested_laplace
from pymc_is.adaptation.candidates import Candidate, Fitted
from pymc_is.adaptation.em import em
from pymc_is.adaptation.interpolation import Interpolated
from pymc_is.adaptation.mixtures import Component, Defensive, FlowMixture, joined
from pymc_is.adaptation.objective import Budget, Objective
from pymc_is.adaptation.pmc import pmc
from pymc_is.adaptation.profiles import profiled, tabulated
from pymc_is.adaptation.smc import smc
from pymc_is.checks import missed_mass, propriety
from pymc_is.doubts import Doubts
from pymc_is.estimators.resampling import systematic
from pymc_is.latents.reparametrization import Chained, Reparametrization, log_normal
from pymc_is.multimodal.finding import Landscape, ModeSearch
from pymc_is.proposals.base import Proposal
from pymc_is.proposals.elliptical import StudentT
from pymc_is.proposals.flow import Flow
from pymc_is.proposals.modes import Dealt
from pymc_is.proposals.priors import Priors
from pymc_is.samplers.base import Sampler
from pymc_is.samplers.direct import Direct
from pymc_is.samplers.wrappers import among
from pymc_is.search import modes
from pymc_is.search.findings import FEW, PROMISING, Findings
from pymc_is.search.stages import Search
from pymc_is.search.task import Task
from pymc_is.targets.density import Target

_TRIAL_POINTS = 32  # for checks that need only a median or a share, and so few points
_QUICK_ITERATIONS, _QUICK_PILOT = 30, 256  # enough to tell a good fit from a hopeless one
#: Past this many coordinates steps are dear, and a nearly Gaussian target needs only these.
_LARGE, _FEW_ITERATIONS = 200, 10
_LARGEST_SEARCH = 600  # coordinates; a Newton step costs their cube
#: A population that only suggests starts gets so many evaluations, and is not run where their work
#: times the coordinates exceeds the second figure: a random walk would not get far.
_TEMPERING_BUDGET, _MOST_TEMPERING_WORK = 200_000, 2e5
_WORTH_A_FLOW = 0.15  # the efficiency of a start from which a few rounds do well
_ONE_FLOW_SERVES = 0.5  # the efficiency from which a mixture could at most double the ESS
#: Below this misfit the weights lose about 5%, so neither refining nor profiling pays.
_CLOSE_ENOUGH = 0.05
#: The rounds that refine nested Laplace, below this efficiency and above, where little is to gain.
_REFINING, _NEARLY_DONE = (4, 1), 0.6
_CHEAP_TO_REFINE = 48  # coordinates; with more, a fit that is hopeless or nearly done is left
#: With FEW coordinates and so many modes, one pilot serves all, and parts that overlap fit better.
_FEW_MODES = 4
#: Conditioning beats annealing if a draw costs at most this work, or this many evaluations, and
#: leaves at most this many other coordinates to fit.
_CHEAP_WORK, _CHEAP_EVALUATIONS, _MOST_OTHERS = 16_000, 5, 8
_FAINT = 1e-5  # the share of the mass below which a shared pilot may take a mode's part for dead


def can_seek_modes(objective: Objective) -> bool:
    affordable = laplace.iteration_cost(objective) * _QUICK_ITERATIONS < objective.budget.left
    return affordable and objective.dim <= _LARGEST_SEARCH and not objective.discrete.any()


def quick_look(task: Task, objective: Objective) -> Findings:
    task.show(description="Finding modes")
    iterations = _QUICK_ITERATIONS if objective.dim <= _LARGE else _FEW_ITERATIONS
    if not (modes := laplace.find_modes(objective, task.starts[:, :1], iterations)):
        return Findings()
    pilot = Candidate.tried(objective, laplace.at_modes(modes), _QUICK_PILOT, task.rng)
    return Findings(first_look=pilot.efficiency)


def modes_of(task: Task, objective: Objective) -> Findings:
    task.show(description="Finding modes")

    def tempered() -> np.ndarray | None:
        if objective.work * objective.dim > _MOST_TEMPERING_WORK:
            return None
        brief = replace(objective, budget=Budget(_TEMPERING_BUDGET))
        return smc(brief, _prior_or_wide(task, objective), task.rng)

    rng = task.rng.spawn(1)[0]  # so that checks which find nothing leave the later draws alone
    search = ModeSearch(
        objective, task.scattered, rng, task.target, task.may_split, tempered, task.effort
    )
    if (landscape := search.run(task.starts)) is None:
        return Findings()
    first = landscape.modes[0]
    improper = propriety.along_axes(task.target, objective.logp, first.centre, first.factor)
    return Findings(None, landscape, improper)


def laplace_alone(task: Task) -> Sampler:
    if (objective := task.objective()).discrete.any():
        raise ValueError("proposal='laplace' needs continuous variables. Use proposal='auto'.")
    if (landscape := (found := modes_of(task, objective)).landscape) is None:
        raise task.no_mass()
    proposal = laplace.at_modes(landscape.modes).proposal(objective, Defensive(share=1 / 8))
    parts = None if landscape.is_simple else landscape.partition
    proposal = Dealt(proposal, parts) if parts and parts.symmetry else proposal
    return among(Direct(proposal, description="laplace", problems=found.doubts), parts)


def laplace_then_pmc(task: Task, objective: Objective, hopeless: float = PROMISING) -> Findings:
    if (landscape := (found := modes_of(task, objective)).landscape) is None:
        return found
    count = len(landscape.modes)
    if task.may_split and landscape.unseen > modes.MOST_UNSEEN and count > _FEW_MODES:
        return replace(found, first_look=0.0)  # chains will tell whether they can be counted
    task.show(description="Fitting")
    gaussians, reparam, worst = laplace.at_modes(landscape.modes), None, 1.0
    if parts := None if landscape.is_simple else landscape.partition:
        objective = modes.folded(objective, parts)
    if count == 1 and (better := _profiled(task, objective, gaussians.parts[0].flow)):
        reparam, gaussians = better
        objective = objective.reparametrized(reparam)
    if count == 1 or _share_a_pilot(landscape, objective):
        fit = pmc(objective, gaussians, task.rng, hopeless=hopeless)
    else:
        fit, worst = modes.fitted_singly(objective, landscape, task.rng, hopeless)
    best = Fitted(fit, objective, "Laplace, then a fitted flow", reparam, modes=parts)
    return replace(found, best=best, worst=worst)


def _share_a_pilot(landscape: Landscape, objective: Objective) -> bool:
    few = len(landscape.modes) <= _FEW_MODES and objective.dim <= FEW
    return few and landscape.shares.min() > _FAINT


def _profiled(
    task: Task, objective: Objective, gaussian: Flow | None
) -> tuple[Reparametrization, FlowMixture] | None:
    """Where logarithms are skewed. A marginal has no funnels left, but on any other target the
    flow must take them as they are, so there it is only for a few coordinates and a fair start."""
    is_marginal = task.target.whole is not task.target
    if not (gaussian and objective.logs.any() and (is_marginal or objective.dim <= FEW)):
        return None
    look = Candidate.tried(objective, FlowMixture.of(gaussian), _QUICK_PILOT, task.rng)
    if look.misfit < _CLOSE_ENOUGH or not (is_marginal or look.efficiency > _WORTH_A_FLOW):
        return None
    profiles, start = profiled(objective, gaussian)
    mixture = FlowMixture.of(start)
    if not is_marginal:
        after = Candidate.tried(objective.reparametrized(profiles), mixture, _QUICK_PILOT, task.rng)
        if after.efficiency < _WORTH_A_FLOW:
            return None
    return profiles, mixture


def nested(
    latents: Callable[[Target], Reparametrization | None], task: Task, objective: Objective
) -> Findings:
    """Fit the marginal of the coordinates that the `latents` leave, and add their noise."""
    if (reparam := latents(task.target)) is None or not _is_cheap(reparam, objective):
        return Findings()
    task.show(description="Fitting latents")
    others, rng, doubts = ~reparam.mask, task.rng, Doubts()
    if not (reparam.exact or reparam.is_quick_at(task.scattered(_TRIAL_POINTS)[others])):
        return Findings()
    mixture = FlowMixture((Component(None),), np.ones(1))
    if reparam.n_others:
        marginal = objective.reparametrized(reparam, marginal=True)
        if marginal.discrete.any():
            if (z := smc(marginal, _wide_start(task, objective, others), rng)) is None:
                return Findings()
            mixture = em(marginal, z, np.ones(z.shape[-1]), rng)
        else:
            search = ModeSearch(marginal, lambda n: task.scattered(n)[others], rng.spawn(1)[0])
            if (landscape := search.run(task.starts[others])) is None:
                return Findings()
            reparam = reparam.started_at(landscape.modes[0].centre)
            mixture, doubts = laplace.at_modes(landscape.modes), landscape.doubts
        mixture = pmc(objective.reparametrized(reparam, marginal=True), mixture, rng).mixture
    return _with_latents(task, objective, reparam, mixture, doubts)


def _is_cheap(reparam: Reparametrization, objective: Objective) -> bool:
    if reparam.n_others == 0 and not reparam.exact:
        return False  # that is Laplace's method again
    affordable = max(_CHEAP_WORK, _CHEAP_EVALUATIONS * objective.work)
    return reparam.work <= affordable and reparam.n_others <= _MOST_OTHERS


def fit_on_grid(task: Task, objective: Objective, grid: Interpolated) -> Findings:
    """As `nested`, where the grid shows the whole marginal."""
    reparam: Reparametrization = grid
    tops = ((x.top, np.diag(x.sds)) for x in grid.summits)
    start = laplace.at_modes([laplace.Mode(x.scales, sds, x.log_mass, True, 1) for x, sds in tops])
    if len(grid.summits) == 1:
        profiles, flow = tabulated(grid.knots, grid.log_masses)
        reparam, start = Chained(profiles, grid), FlowMixture.of(flow)
    fit = pmc(objective.reparametrized(reparam, marginal=True), start, task.rng)
    return _with_latents(task, objective, reparam, fit.mixture, ())


def _with_latents(
    task: Task, objective: Objective, reparam: Reparametrization, start: FlowMixture, doubts: Doubts
) -> Findings:
    joint, fit = nested_laplace.joint(objective, reparam, start, rng := task.rng)
    pays = objective.dim <= _CHEAP_TO_REFINE or _WORTH_A_FLOW < fit.efficiency < _NEARLY_DONE
    if pays and not reparam.exact and fit.misfit > _CLOSE_ENOUGH:
        better = pmc(joint, fit.mixture, rng, _REFINING[bool(fit.efficiency > _NEARLY_DONE)])
        fit = better if better.beats(fit) else fit
    return Findings(Fitted(fit, joint, reparam.description, reparam, doubts))


def smc_then_pmc(task: Task, objective: Objective) -> Findings:
    task.show(description="Tempering")
    if (z := smc(objective, _prior_or_wide(task, objective), task.rng)) is None:
        return Findings()
    found = _to_particles(task, objective, z, "tempering, then a fitted flow", 0.0)
    return replace(found, tempered=True)


def to_given(search: Search) -> None:
    assert search.given is not None
    hopeless, words = 0.0 if search.objective.dim <= FEW else PROMISING, "fitted to the given draws"
    search.found += _to_particles(search.task, search.objective, search.given, words, hopeless)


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


def _prior_or_wide(task: Task, objective: Objective) -> Proposal:
    if task.target.whole is task.target and Priors.of(task.target).drawable:
        return Priors.of(task.target).whole
    return _wide_start(task, objective, np.ones(objective.dim, bool))


def _wide_start(task: Task, objective: Objective, keep: np.ndarray) -> Proposal:
    """A heavy-tailed spread over the prior's draws, for the coordinates in `keep`."""
    z, tabled = task.scattered(512)[keep & ~objective.tabled], objective.tabled[keep]
    low, centre, high = np.quantile(z, [0.15, 0.5, 0.85], axis=1)
    rest = StudentT(centre, np.diag(np.maximum((high - low) / 2, 0.5)), 4.0) if len(z) else None
    return joined(tabled, objective.support if tabled.any() else None, rest)


def check_propriety(search: Search) -> None:
    fitted = search.found.best
    if fitted is None or (flow := fitted.fit.mixture.parts[0].flow) is None:
        return
    objective, pilot = fitted.objective, fitted.fit.pilot
    factor = np.zeros((objective.dim, len(flow.centre)))
    factor[~objective.tabled] = flow.factor
    centre = pilot.z[:, pilot.logp.argmax()]
    order = fitted.reparam.order if fitted.reparam else None
    improper = propriety.along_axes(search.task.target, objective.logp, centre, factor, order)
    search.found += Findings(improper=improper)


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


def lost_at_modes(task: Task, fitted: Fitted, landscape: Landscape) -> float:
    """The pull of known modes where a fit that was not made at them almost never draws, over the
    mass that it has."""
    objective, fit, proposal, lost = task.objective(), fitted.fit, fitted.proposal, 0.0
    for mode in landscape.modes:
        noise = task.rng.standard_normal((objective.dim, _TRIAL_POINTS))
        z = mode.centre[:, None] + mode.factor @ noise
        logp = objective.logp(z) - fit.pilot.weights.log_mean
        # The median, as a summit in a funnel's neck has far less mass than its Gaussian.
        log_mass = np.median(logp - log_normal(noise)) + mode.log_mass - mode.logp
        pull = np.exp(min(log_mass + np.log(mode.leverage), 0.0))
        lost += pull * missed_mass.unseen_share(logp - proposal.logpdf(z))
    return float(lost)
