"""The stages that lead from the target's own sampler to where an integrand is not zero."""

from dataclasses import replace

import numpy as np

from pymc_is._types import BatchFunction
from pymc_is.adaptation.candidates import Candidate, Fitted
from pymc_is.adaptation.objective import Objective, Pilot
from pymc_is.annealing.warmup import Warm
from pymc_is.doubts import Kind
from pymc_is.estimators.resampling import systematic
from pymc_is.estimators.weights import NoMass
from pymc_is.integrating.integrator import Integrator
from pymc_is.integrating.tilting import Tilt
from pymc_is.rare_events import cross_entropy
from pymc_is.samplers.annealed import Annealer
from pymc_is.samplers.base import Sampler
from pymc_is.samplers.wrappers import Integrating, sampler_of
from pymc_is.search import chains, events
from pymc_is.search.stages import Search, Table, sampler_from
from pymc_is.search.task import NEWTON_STARTS

#: From this efficiency for an integrand, the target's own draws leave a default run some hundreds
#: of effective ones. The pilot is large enough to measure it.
_COMMON, _PILOT = 0.02, 1024
_ONE_MODE = Kind.MISSED_MASS.doubt(
    "The posterior has several modes, and annealing to a rare event may reach it in only one. "
    "Break the model's symmetries, or estimate the event within each mode."
)
#: Draws that judge a proposal, and those that show whether a limit state is a sum.
_JUDGING, _PROBES = 2048, 64
_LEAST = 0.01  # the efficiency from which a default run has some hundreds of effective draws


def aimed(search: Search, table: Table) -> Sampler:
    """Doubts about the target's own sampler hold for what `table` makes of it."""
    sampler, known = sampler_from(table, search), search.task.known
    return sampler.doubted(known.problems if known else ())


def own_sampler(search: Search, table: Table) -> None:
    known = sampler_from(table, Search(replace(search.task, integrand=None)))
    search.task = replace(search.task, known=known)


def own_draws(search: Search) -> Sampler | None:
    task = search.task
    assert task.known is not None and task.integrand is not None
    search.bulk = pilot = task.known.pilot(task.runner, _PILOT, task.rng)
    sized = replace(pilot, logp=task.integrand.log_size(pilot.z, pilot.logp))
    return task.known if sized.efficiency > _COMMON else None


def on_marginal(search: Search, table: Table) -> Sampler:
    assert isinstance(known := search.task.known, Integrating)
    inner = aimed(Search(search.task.on(known.integrator.marginal)), table)
    return Integrating.of(inner, known.integrator)


def jointly(search: Search, table: Table) -> Sampler:
    """All the variables must be led there together, so nothing is integrated out or dealt."""
    task, known, bulk = search.task, search.task.known, search.bulk
    assert known is not None and bulk is not None
    starts = bulk.z[:, systematic(bulk.weights.relative, NEWTON_STARTS, task.rng)]
    sampler = sampler_from(table, Search(replace(task, starts=starts, known=None, together=True)))
    lost = known.modes is not None and isinstance(sampler.core, Annealer)
    return sampler.doubted([_ONE_MODE] * lost)


def rays(search: Search) -> Sampler | None:
    """Moves cannot pass between an event's regions, so for several a density is tried first."""
    assert search.task.known and isinstance(warm := search.task.known.start, Warm)
    search.reason = "the posterior needs it"
    return chains.rays_to_regions(search.task, warm)


def by_cross_entropy(search: Search) -> Sampler:
    search.reason = "no density could be led to the event"
    start = events.start_for(search.task)
    try:
        return sampler_of(events.by_cross_entropy(search.task, start))
    except NoMass:
        return events.inflated(start)


def leading_latents(search: Search) -> Sampler | None:
    """Cross-entropy on the shared variables, with the latents drawn given them, and tilted where
    the event is a sum. None if that does not serve."""
    task, known, bulk, rng = search.task, search.task.known, search.bulk, search.task.rng
    assert isinstance(known, Integrating) and task.integrand and bulk
    if known.inner and (known.modes or not isinstance(known.inner.start, Fitted)):
        return None  # one start would not cover the shared variables
    task.show(description="Finding the event")
    integrator, limit_states = _tilted(known.integrator, task.integrand.limit_states(), bulk)

    def on_event(shared: np.ndarray) -> np.ndarray:
        """The log of an unbiased estimate of the marginal times the event's chance."""
        lifted = integrator.lift(shared, 1, rng)
        return np.fmax(task.logp(lifted.z) - lifted.logq, -np.inf)

    if known.inner is None:
        shared = np.zeros((0, _JUDGING))
        serves = Pilot(shared, np.zeros(_JUDGING), on_event(shared)).efficiency > _LEAST
        return Integrating.of(None, integrator) if serves else None
    marginal = integrator.marginal
    whole = Objective.of(marginal, task.runner.on(marginal).logp, with_gradient=False)
    whole = replace(whole, budget=cross_entropy.budget(whole.dim))
    event = replace(whole, density=on_event)
    start = cross_entropy.refitted(whole, replace(bulk, z=bulk.z[marginal.shared]), rng, 1)
    nearness = limit_states and events.grouped(lambda z: limit_states(integrator.lift(z, 1, rng).z))
    try:
        mixture, route = cross_entropy.cross_entropy(whole, event, start, nearness, rng)
    except NoMass:
        return None
    if (fit := Candidate.tried(event, mixture, _JUDGING, rng)).efficiency < _LEAST:
        return None
    outer = Fitted(cross_entropy.with_marginals(event, fit, rng), event, route)
    return Integrating.of(sampler_of(outer), integrator)


def _tilted(
    integrator: Integrator, limit_states: BatchFunction | None, bulk: Pilot
) -> tuple[Integrator, BatchFunction | None]:
    """The integrator, and the limit states that a tilt leaves to follow."""
    with np.errstate(all="ignore"):
        held, groups = bulk.z[:, bulk.weights.relative > 0][:, :_PROBES], integrator.groups
        tilt = limit_states and integrator.can_tilt and Tilt.towards(limit_states, groups, held)
        if tilt:
            return integrator.tilted(tilt), None
    return integrator, limit_states
