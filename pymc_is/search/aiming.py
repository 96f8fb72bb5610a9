"""The stages that lead from the target's own sampler to where an integrand is not zero."""

from dataclasses import replace

from pymc_is.annealing.warmup import Warm
from pymc_is.doubts import Kind
from pymc_is.estimators.resampling import systematic
from pymc_is.estimators.weights import NoMass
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


def cross_entropy(search: Search) -> Sampler:
    search.reason = "no density could be led to the event"
    start = events.start_for(search.task)
    try:
        return sampler_of(events.by_cross_entropy(search.task, start))
    except NoMass:
        return events.inflated(start)
