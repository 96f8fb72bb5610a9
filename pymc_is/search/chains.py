"""The stages that run Markov chains: warm-up, and annealing to a target or to an integrand."""

from dataclasses import replace

import numpy as np

from pymc_is.adaptation.em import em
from pymc_is.adaptation.mixtures import Defensive
from pymc_is.adaptation.objective import Objective, Pilot
from pymc_is.annealing.schedule import frozen
from pymc_is.annealing.warmup import CHAINS, Warm, chain_starts, warm_up
from pymc_is.checks import propriety
from pymc_is.doubts import Kind
from pymc_is.estimators.resampling import systematic
from pymc_is.estimators.weights import NoMass
from pymc_is.rare_events import aimed_chains
from pymc_is.rare_events.design_points import RAYS_SUFFICE, Regions, find_regions
from pymc_is.rare_events.rays import Whitening
from pymc_is.rare_events.subset_simulation import subset_simulation
from pymc_is.runtime.fallbacks import final
from pymc_is.samplers.annealed import Annealer
from pymc_is.samplers.base import Sampler
from pymc_is.samplers.direct import Direct
from pymc_is.search import groups
from pymc_is.search.events import grouped
from pymc_is.search.findings import Findings
from pymc_is.search.stages import Search
from pymc_is.search.task import Task

_COMMON = 0.05  # with a smaller share of the states, annealing to the integrand pays
_OUT_OF_REACH = Kind.MISSED_MASS.doubt(
    "Markov chains found where the event or integrand is not zero, but annealing cannot start "
    "there: it probably has many separate regions. Estimate each of them on its own."
)


def warm_up_chains(search: Search) -> None:
    task = search.task
    start = task.known and task.known.start
    search.warm = warm = start if isinstance(start, Warm) else warmed_up(task)
    best = warm.chains.z[:, warm.chains.logp.argmax()]
    logp = Objective.of(task.target, task.runner.logp).logp
    search.found += Findings(improper=propriety.among_draws(task.target, logp, best, warm.points))


def scheduled(search: Search) -> Sampler:
    """An integrand is averaged over the target's own states, unless few of those matter to it."""
    task, warm = search.task, search.warm
    assert warm is not None
    rare = task.integrand is not None and not _is_common(task, warm)
    sampler = _annealed_at_integrand(task, warm) if rare else _annealed(task, warm)
    if search.reason and not task.needs_density:
        sampler = replace(sampler, description=f"auto: annealed, as {search.reason}")
    return sampler.doubted(search.found.improper or groups.unweighed(task, sampler, warm))


def warmed_up(task: Task) -> Warm:
    space, runner = task.target.space, task.runner
    if not task.needs_density:
        with final():
            task.before_annealing()
    task.show(description="Warm-up")
    try:
        starts = chain_starts(runner.logp, task.starts, task.scattered, space.discrete, task.rng)
    except NoMass:
        raise task.no_mass() from None
    return warm_up(runner.density, space.discrete, space.owners, starts, task.rng)


def _annealed(task: Task, warm: Warm, aimed: bool = False) -> Sampler:
    if not task.needs_density:
        return Annealer(frozen(warm, task.rng, aimed), warm, aimed, description="annealed")
    # A density is needed, and a Gaussian about the chains is the best at hand.
    objective, z = task.objective(), warm.points
    mixture = em(objective, z, np.ones(z.shape[-1]), task.rng, most=1)
    return Direct(mixture.proposal(objective, Defensive()), description="auto: fitted to chains")


def _is_common(task: Task, warm: Warm) -> bool:
    assert task.integrand is not None
    z = warm.points
    logs = np.fmax(task.integrand.log_size(z, np.zeros(z.shape[-1])), -np.inf)
    return bool(np.isfinite(logs.max()) and Pilot(z, 0 * z[0], logs).efficiency > _COMMON)


def _several_regions(task: Task, warm: Warm) -> Regions | None:
    assert task.integrand is not None
    whitening = Whitening.of(warm.points, np.ones(warm.points.shape[-1]))
    regions = find_regions(task.objective(), whitening, task.integrand.limit_states(), task.rng)
    return regions if regions is not None and len(regions) > 1 else None


def rays_to_regions(task: Task, warm: Warm) -> Sampler | None:
    """A density about the design points of an event of several regions, if it serves."""
    regions = _several_regions(task, warm)
    if regions is None or regions.late.any():
        return None
    if not Pilot.draw(task.objective(), regions.rays(), 4096, task.rng).efficiency > RAYS_SUFFICE:
        return None
    return Direct(regions.rays(), description=f"auto: rays to {len(regions)} regions")


def _annealed_at_integrand(task: Task, warm: Warm) -> Sampler:
    """Chains are led there by subset simulation, and are spread over an event's regions."""
    assert task.integrand is not None
    task.show(description="Finding the event")
    is_event, rng, seeds = task.integrand.is_event, task.rng, []
    if is_event and (limit_states := grouped(task.integrand.limit_states())):
        seeds += subset_simulation(warm, limit_states, rng)
    if is_event and (regions := _several_regions(task, warm)):
        pilot = Pilot.draw(task.objective(), regions.rays(), 32 * CHAINS, rng).tempered(2 * CHAINS)
        if pilot.weights.ess:
            chosen = rng.permutation(systematic(pilot.weights.relative, CHAINS, rng))
            seeds.append(pilot.z[:, chosen])
    aimed, owners = None, task.target.space.owners
    try:
        aimed = aimed_chains.aimed_at(warm, task.logp, seeds, is_event, owners, rng)
        return _annealed(task, aimed, aimed=True)
    except NoMass:  # if no chain got there either, the run reports that it never hit
        return _annealed(task, warm).doubted((_OUT_OF_REACH,) * (aimed is not None))
