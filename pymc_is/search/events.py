"""The stages that fit a density to a rare event, or to a constraint that is as rare."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_is._types import BatchFunction
from pymc_is.adaptation.candidates import Candidate, Fitted
from pymc_is.adaptation.em import em
from pymc_is.adaptation.mixtures import Defensive, FlowMixture
from pymc_is.adaptation.objective import Objective, Pilot
from pymc_is.adaptation.pmc import Family, pmc
from pymc_is.annealing.warmup import Warm
from pymc_is.checks import propriety
from pymc_is.doubts import Kind
from pymc_is.estimators.resampling import systematic
from pymc_is.estimators.weights import NoMass
from pymc_is.integrands.limit_states import constraint_limit_states
from pymc_is.proposals.base import Mixture, log_sum
from pymc_is.proposals.conditional import FlowNoise
from pymc_is.proposals.priors import Priors
from pymc_is.rare_events import cross_entropy, design_points
from pymc_is.rare_events.design_points import LOST, UNSEEN_WEIGHT, Regions, find_regions
from pymc_is.rare_events.rays import Whitening
from pymc_is.samplers.base import Sampler
from pymc_is.samplers.direct import Direct
from pymc_is.samplers.wrappers import sampler_of
from pymc_is.search.stages import Search
from pymc_is.search.task import Task
from pymc_is.targets.density import Target

#: Each branch that is followed on its own costs several pilots, and a flow in the fit.
MOST_BRANCHES = 12
#: With a larger share of the prior allowed, the ordinary search has starts in every region.
_RARELY_ALLOWED = 0.03
#: A fit that was led to a constraint is kept from this efficiency. Below it the density has more
#: shape than its boundaries give it, and the fit only shows the search where to start.
_CONSTRAINT_EXPLAINS = 0.05
#: A misfit that stands for little widening: next to a boundary that wastes draws.
_AT_A_BOUNDARY = 0.05
_ROUNDS = 6  # of PMC, after the levels: a fit against a boundary improves slowly
_SPLIT = Kind.MISSED_MASS.doubt(
    "A Potential splits the posterior into regions, and the fit misses one. Sample each region as "
    "a model of its own."
)


def start_for(task: Task) -> Fitted:
    """A plain fit to the target, to set out from."""
    objective, known = Objective.of(task.target, task.runner.logp), task.known and task.known.start
    assert not isinstance(known, Warm)
    if known and known.patch is None and not isinstance(known.reparam, FlowNoise):
        return known
    if known:  # its own fit may cover only a part of what it draws
        pilot = Pilot.draw(objective, known.proposal, 8192, task.rng)
    else:
        pilot = Pilot.even(task.scattered(8192))
    mixture = em(objective, pilot.z, pilot.weights.relative, task.rng, most=1)
    return Fitted(Candidate(mixture, pilot, 0.0), objective, "the start")


def by_cross_entropy(task: Task, start: Fitted) -> Fitted:
    assert task.integrand is not None
    task.show(description="Finding the event")
    return _aimed(start, task.integrand.log_size, task.integrand.limit_states(), task.rng)


def inflated(start: Fitted) -> Sampler:
    wide = start.fit.mixture.inflated(2.0).proposal(start.objective, Defensive(share=0.5))
    both = Mixture([start.carried(wide), start.proposal], [3, 1])
    return Direct(both, description="auto: widened, with nothing found")


def _aimed(
    start: Fitted,
    log_size: Callable[[np.ndarray, np.ndarray], np.ndarray],
    limit_states: BatchFunction | None,
    rng: np.random.Generator,
) -> Fitted:
    """Cross-entropy and then PMC, with rays to the design points of any region that they lose.

    `log_size` takes points and the density of `start` there, and is -inf off the event.
    """
    reparam, bulk, origin = start.reparam, start.fit.pilot, start.fit.mixture
    budget = cross_entropy.budget(start.objective.dim)
    whole = replace(start.objective, budget=budget, price=1.0, gradient=None)
    flat = (lambda z: z) if start.reparam is None else (lambda z: start.reparam.to_flat(z)[0])
    event = replace(whole, density=lambda z: log_size(flat(z), start.objective.density(z)))
    if reparam is None and event.dim > 1 and not event.discrete.any():
        reparam = cross_entropy.normalizing(bulk)
        points, gain = reparam.from_flat(bulk.z)
        bulk = Pilot(points, bulk.logq - gain, bulk.logp - gain)
        whole, event = whole.reparametrized(reparam), event.reparametrized(reparam)
        origin = cross_entropy.refitted(event, bulk, rng, 1)
    nearness = limit_states and (lambda z: limit_states(reparam.to_flat(z)[0] if reparam else z))

    free = replace(event, price=0.0)  # the search for regions has a limit of its own
    regions = find_regions(free, Whitening.of(bulk.z, bulk.weights.relative), nearness, rng)
    fit, route = _to_many(free, regions, rng), "design points"
    try:
        fit, route = (fit, route) if fit else _led(whole, event, origin, nearness, rng)
    except NoMass:
        if regions is None:
            raise
        fit = Candidate.tried(event, origin, 1024, rng)
    fitted = Fitted(fit, event, route, reparam, start.problems)
    return fitted if regions is None else _patched(fitted, free, regions, rng)


def _led(
    whole: Objective,
    event: Objective,
    origin: FlowMixture,
    nearness: BatchFunction | None,
    rng: np.random.Generator,
) -> tuple[Candidate, str]:
    mixture, route = cross_entropy.cross_entropy(whole, event, origin, grouped(nearness), rng)
    fit = pmc(event, mixture, rng, rounds=_ROUNDS, family=Family.for_boundaries(event))
    return replace(cross_entropy.with_marginals(event, fit, rng), misfit=_AT_A_BOUNDARY), route


def _patched(fitted: Fitted, free: Objective, regions: Regions, rng: np.random.Generator) -> Fitted:
    proposal = fitted.fit.mixture.proposal(free, fitted.fit.defensive(free, 0))
    share, doubts = design_points.share_for(free, regions, proposal, rng)
    if not share:
        return fitted
    route = f"{fitted.route}, with rays to {len(regions)} regions"
    problems = (*fitted.problems, *doubts)
    return replace(fitted, route=route, problems=problems, patch=(regions.rays(), share))


def _to_many(
    event: Objective, regions: Regions | None, rng: np.random.Generator
) -> Candidate | None:
    """One rough fit to all the regions, if they are too many to fit singly and rays serve."""
    if regions is None or len(regions) <= MOST_BRANCHES or regions.late.any():
        return None
    pilot = Pilot.draw(event, regions.rays(), 4096, rng)
    if pilot.efficiency < design_points.RAYS_SUFFICE:
        return None
    return Candidate.tried(event, cross_entropy.refitted(event, pilot, rng, most=1), 1024, rng)


def grouped(limit_states: BatchFunction | None) -> BatchFunction | None:
    """`limit_states`, or only their largest where they are too many to follow singly."""
    if limit_states is None:
        return None

    def few(z: np.ndarray) -> np.ndarray:
        rows = limit_states(z)
        return rows if len(rows) <= MOST_BRANCHES else np.fmax.reduce(rows, keepdims=True)

    return few


def to_constraint(search: Search) -> Sampler | None:
    """Potentials that rule out nearly all of the prior are found as a rare event is."""
    task, search.walled = search.task, at_constraint(search.task)
    if search.walled is None:
        return None
    if alone := _if_enough(task, search.walled):
        return alone
    search.task = replace(task.starting_in(search.walled), together=True)
    return None


def at_constraint(task: Task) -> Fitted | None:
    """A fit to a target whose Potentials allow only a far part of its prior."""
    target, model = task.target, task.target.model
    if not model.potentials:
        return None
    z, first = Priors.of(target).scattered(256, task.rng.spawn(1)[0]), len(model.basic_RVs)
    allowed = _sum_of(target, slice(first, first + len(model.potentials)), z) != -np.inf
    if allowed.mean() >= _RARELY_ALLOWED:
        return None
    task.show(description="Finding support")
    prior, own = start_for(replace(task, known=None)), slice(len(model.free_RVs))
    objective = replace(prior.objective, density=lambda z: _sum_of(target, own, z))
    try:
        start = replace(prior, objective=objective)
        return _aimed(start, lambda z, _: task.logp(z), constraint_limit_states(target), task.rng)
    except NoMass:
        return None  # the given starts may still have mass


def _sum_of(target: Target, terms: slice, z: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        values = target.terms(*target.space.split(np.nan_to_num(z)))[terms]
        return np.sum([x.reshape(-1, z.shape[-1]).sum(axis=0) for x in values], axis=0)


def _if_enough(task: Task, walled: Fitted) -> Sampler | None:
    """`walled` as the proposal, if the target is little more than its constrained prior."""
    if task.target.model.observed_RVs:
        return None
    objective = task.objective()
    pilot = Pilot.draw(objective, walled.proposal, 2048, task.rng)
    if not pilot.efficiency > _CONSTRAINT_EXPLAINS:
        return None
    best = pilot.z[:, pilot.logp.argmax()]
    z = pilot.z[:, systematic(pilot.weights.relative, 512, task.rng)]
    return sampler_of(walled).doubted(propriety.among_draws(task.target, objective.logp, best, z))


def beside(task: Task, found: Fitted, walled: Fitted) -> Fitted:
    """`found`, mixed with `walled` or else doubted, if that one draws mass that it misses."""
    own = found.fit.pilot.weights
    other = Pilot.draw(task.objective(), walled.proposal, 4096, task.rng)
    with np.errstate(invalid="ignore"):
        unseen = other.logp - found.proposal.logpdf(other.z) > own.log_mean + np.log(UNSEEN_WEIGHT)
    lost = log_sum(np.where(unseen, other.logp - other.logq, -np.inf)) - np.log(len(unseen))
    if not lost > own.log_mean + np.log(LOST):
        return found
    if found.reparam is None:
        return replace(found, patch=(walled.proposal, 0.5))
    return replace(found, problems=(*found.problems, _SPLIT))
