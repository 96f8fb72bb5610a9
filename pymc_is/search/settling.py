"""The stages that end a search: take the best fit if it holds up, and else anneal."""

from contextlib import nullcontext

from pymc_is.adaptation.candidates import Fitted
from pymc_is.checks.missed_mass import LEAK_LIMIT
from pymc_is.doubts import Doubts, Kind
from pymc_is.integrating.integrator import Marginal
from pymc_is.runtime.fallbacks import optional
from pymc_is.samplers.base import Sampler
from pymc_is.samplers.wrappers import among, sampler_of
from pymc_is.search import events, fits, groups, modes, sparse
from pymc_is.search.findings import FAIR, FEW, GOOD, LEAST_IF_FEW, Findings
from pymc_is.search.stages import Search, Table, sampler_from
from pymc_is.search.task import Task

#: The efficiency below which to anneal where modes are too many to anneal singly, as one path
#: would lose some.
_LEAST_IF_MULTIMODAL = 0.02
#: A mixture can be this efficient and still miss a tail between its components.
_GOOD_MIXTURE = 0.9
_CHAIN_STARTS = 64  # of the user's draws: one for each chain


def best_fit(search: Search) -> Sampler | None:
    search.reason = _reason_to_anneal(search.task, search.found)
    return None if search.reason else _taken(search)


def annealing(search: Search, chains: Table) -> Sampler:
    """Run the table `chains`. If that fails, the best fit stands with a doubt."""
    task, found = search.task, search.found
    task = task if search.given is None else task.starting_among(search.given, _CHAIN_STARTS)
    with optional("annealing") if found.best else nullcontext():
        own = Findings(landscape=found.landscape)
        inner = Search(task.also_from(found.centres), own, reason=search.reason, may_fit=True)
        sampler = sampler_from(chains, inner)
        # Strata and chains judge for themselves what is unseen.
        return sampler.doubted(found.improper if sampler.modes else _doubts(search, sampler))
    failed = f"Annealing failed, and it was needed as {search.reason}. Use pm.sample."
    return _taken(search).doubted(Kind.UNCONVERGED.doubts(failed))


def estimated_fit(search: Search) -> Sampler | None:
    """On a marginal by quadrature, where chains would be too dear to check a middling fit.

    The joint density then takes over, unless it has counts or several modes, on which chains do
    worse still.
    """
    assert isinstance(marginal := search.task.target, Marginal)
    found, integrator = search.found, marginal.integrator
    least = LEAST_IF_FEW if integrator.is_discrete or integrator.has_several_modes else GOOD
    if found.best is None or not (found.efficiency >= least or found.improper):
        return None
    best = found.best if found.efficiency >= GOOD else found.best.more_defensive()
    return sampler_of(best).doubted(found.doubts)


def _doubts(search: Search, sampler: Sampler) -> Doubts:
    walled = search.walled.problems if search.walled else ()
    return (*search.found.doubts, *walled, *sparse.lost_rivals(search, sampler))


def _taken(search: Search) -> Sampler:
    task, found = search.task, search.found
    assert found.best is not None
    # Where the best fit misses mass that the constraint's has, mix them or add a doubt.
    best = events.beside(task, found.best, search.walled) if search.walled else found.best
    sampler = sampler_of(best)
    sampler = sampler.doubted(_doubts(search, sampler) + groups.unweighed(task, sampler))
    if found.tempered and found.summits and not found.summits.is_simple:
        return among(sampler, found.summits.partition)  # to tell the draws' modes
    return sampler


def _reason_to_anneal(task: Task, found: Findings) -> str:
    """Why no fitted density will serve, if none will."""
    dim, best = task.target.space.dim, found.best
    if best is None and found.first_look is None:
        return f"no density is quick to fit to these {dim} coordinates"
    if best is not None and found.improper:
        return ""  # nothing can help, and the doubt says so
    stuck = len(found.centres) > (modes.MOST_STRATA if task.may_split else 1)
    least = _LEAST_IF_MULTIMODAL if stuck else LEAST_IF_FEW if dim <= FEW else FAIR
    if best is None or found.efficiency < least:
        return f"a fitted density's pilot was only {found.efficiency:.1%} effective"
    with optional("checking a fit"):
        return _lacking_from(task, found, best)
    return "a fit could not be checked"


def _lacking_from(task: Task, found: Findings, best: Fitted) -> str:
    """A fit's own draws cannot show mass that it never reaches. Markov chains walk there."""
    seen = found.landscape if found.centres and not best.modes else None
    if seen and fits.lost_at_modes(task, best, seen) > LEAK_LIMIT:
        return "a fit left out modes that matter"
    convincing = found.efficiency >= (_GOOD_MIXTURE if best.is_mixture else GOOD)
    if (convincing and not found.tempered) or (leak := fits.leak(task, best)) < LEAK_LIMIT:
        return ""
    return f"Markov chains found {leak:.1%} of the mass beyond a fit"


def several_modes(search: Search) -> Sampler | None:
    """Where chains or the model suggest several modes, seek them, and fit or anneal each."""
    assert search.warm is not None
    task, seen = search.task, modes.Sighting.by(search.task, search.warm)
    found = search.found
    if found.landscape is None and (seen.suggests_modes or task.effort > 1):
        found = _modes_among(search, seen)
        if found.best and not found.doubts and not _reason_to_anneal(task, found):
            return sampler_of(found.best)
    return modes.each_annealed(task, search.warm, seen, found.landscape)


def _modes_among(search: Search, seen: modes.Sighting) -> Findings:
    if not fits.can_seek_modes(search.objective) or seen.is_crowded:
        return Findings()
    method = fits.laplace_then_pmc if search.may_fit else fits.modes_of
    return method(search.task.also_from(list(seen.starts.T)), search.objective)
