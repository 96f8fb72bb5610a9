"""Which method is tried when, and what ends the search. docs/methods/search.md has it in words.

A fitted density comes first, since Sobol points then give far smaller errors than Markov chains.
Each method is tried only where it is cheap, and annealing takes whatever they leave. A pilot's
efficiency is its effective sample size over its size. Work is array elements touched a draw.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_is.adaptation.candidates import Fitted
from pymc_is.adaptation.objective import Objective
from pymc_is.annealing.proposal import Annealed
from pymc_is.annealing.schedule import pilot_run
from pymc_is.annealing.warmup import Warm
from pymc_is.checks.missed_mass import LEAK_LIMIT
from pymc_is.estimators.resampling import systematic
from pymc_is.estimators.weights import NoMass
from pymc_is.latents.reparametrization import Reparametrization
from pymc_is.runtime.fallbacks import optional
from pymc_is.search import chains, events, fields, fitting, groups, latent_events, modes
from pymc_is.search.fitting import Findings
from pymc_is.search.task import FrozenProposal, Task
from pymc_is.structure.branches import forcings
from pymc_is.structure.latents import gaussian_latents, vector_latents

#: Up to this many coordinates a flow is quick to fit, however far it starts from the target.
FEW = 12
#: Laplace's Gaussian must be this efficient for refining it to be quicker than annealing.
PROMISING = 0.05
#: The efficiencies from which the later methods could not repay their cost: EXCELLENT skips
#: all conditioning, GOOD that on Gaussian coordinates, and FAIR sequential Monte Carlo.
EXCELLENT, GOOD, FAIR = 0.85, 0.7, 0.3
#: Below FAIR, anneal. Lower limits hold for small models, as annealing's evidence is rougher than
#: their fit's, and where modes are too many to anneal singly.
LEAST_IF_FEW, LEAST_IF_MULTIMODAL = 0.1, 0.02
#: A mixture can be this efficient and still miss a tail between its components.
GOOD_MIXTURE = 0.9
#: Conditioning beats annealing if a draw costs at most this work, or this many evaluations, and
#: leaves at most this many other coordinates to fit.
CHEAP_WORK, CHEAP_EVALUATIONS, MOST_OTHERS = 16_000, 5, 8
#: Sequential Monte Carlo takes several hundred thousand evaluations, and a mixture component for
#: each combination of discrete values.
SMC_WORK, SMC_DISCRETE = 1000, 2
#: How many of the user's draws serve as starts: for Newton's method, and for Markov chains.
NEWTON_STARTS, CHAIN_STARTS = 4, 64
#: The times that a proposal is widened after a heavy tail, before annealing takes over.
WIDENINGS = 2
#: A marginal that sums over so many values a label is always worth annealing.
FEW_VALUES = 16
_ONE_MODE = (
    "The posterior has several modes, and annealing to a rare event may reach it in only one. "
    "Break the model's symmetries, or estimate the event within each mode."
)
#: From this efficiency for an integrand, in a pilot of this size, the target's own draws serve.
COMMON, COMMON_PILOT = 0.02, 1024


def automatic(task: Task) -> FrozenProposal:
    if task.integrand is None and task.is_prior:
        return task.prior()
    if task.integrand is not None and (task.is_rare() or _discrete_latents(task)):
        return _for_event(task)  # any event, or an integrand that is zero nearly everywhere
    # A Potential that rules out nearly all of the prior is found as a rare event is. That fit
    # is enough if the target is little more than its constrained prior.
    constraint_fit = events.at_constraint(task)
    if constraint_fit is not None and (alone := events.if_enough(task, constraint_fit)) is not None:
        return alone
    task = replace(task.starting_in(constraint_fit), joint=task.joint or bool(constraint_fit))
    if integrated := _integrating(task, _discrete_latents(task)):
        return integrated
    return _settle(task, _search(task, task.objective(), Findings()), constraint_fit)


def from_draws(task: Task, z: np.ndarray) -> FrozenProposal:
    """Start from draws that resemble the target, and also search, in case they missed a mode."""
    if integrated := _integrating(task.starting_among(z, NEWTON_STARTS), _discrete_latents(task)):
        return integrated
    objective = task.objective()
    hopeless = 0.0 if objective.dim <= FEW else PROMISING
    given = _tried("fitting to the given draws", fitting.from_draws, task, objective, z, hopeless)
    found = _search(task.starting_among(z, NEWTON_STARTS), objective, given)
    return _settle(task.starting_among(z, CHAIN_STARTS), found, None)


def _discrete_latents(task: Task) -> groups.Found | None:
    with optional("integrating out"):
        return groups.discrete(task) if task.may_integrate else None
    return None


def _integrating(task: Task, found: groups.Found | None) -> FrozenProposal | None:
    """Search on the marginal: as on any target if it is exact, and else for a good fit alone."""
    if found is None:
        return None
    with optional("integrating out"):
        if not (integrator := found.integrator).groups.space.dim:
            return task.lifted(None, integrator)
        inner = task.on(integrator.marginal)
        inner = replace(inner, starts=np.hstack([found.starts, inner.starts]))
        if integrator.exact:
            fits = _search(inner, inner.objective(), Findings())
            # A few labels with many values cost Gibbs steps less than the sum costs each gradient.
            dear = integrator.size > max(len(integrator.groups.owners), FEW_VALUES)
            if dear and not fits.efficiency >= LEAST_IF_FEW:
                return None
            return task.lifted(_settle(inner, fits, None), integrator)
        # Chains on this marginal would be too dear to check a middling fit. The joint density
        # then takes over, unless it has counts or several modes, on which chains do worse still.
        fits = fitting.laplace_then_pmc(inner, inner.objective(), PROMISING / 2)
        fits += fitting.if_improper(inner, fits.best)
        least = LEAST_IF_FEW if integrator.is_discrete or integrator.has_several_modes else GOOD
        if fits.best is not None and (fits.efficiency >= least or fits.improper):
            best = fits.best if fits.efficiency >= GOOD else fits.best.more_defensive()
            return task.lifted(FrozenProposal.of(best).doubted(fits.doubts), integrator)
    return None


def _tried(stage: str, step: Callable[..., Findings], *args: Any) -> Findings:
    """A step that fails has found nothing, and the later ones take over."""
    with optional(stage):
        return step(*args)
    return Findings()


def _search(task: Task, objective: Objective, found: Findings) -> Findings:
    """Fit densities, the cheapest first, until one is good enough.

    A spent budget or an improper target also ends the search. `+` keeps the better fit, and every
    doubt.
    """

    def still_below(efficiency: float) -> bool:
        if found.best is None:
            return True  # with no fit at all, even a spent budget does not end the search
        return found.efficiency < efficiency and not (objective.budget.spent or found.improper)

    # 1. Laplace's Gaussian at each mode, refined into a flow by population Monte Carlo. With
    # many coordinates, one start and a small pilot show first whether that can succeed, unless
    # a mixture may have another mode elsewhere. This runs even after a good fit to given draws.
    given, postponed = found.best is not None, False
    if fitting.can_seek_modes(objective):
        if not (at_once := objective.dim <= FEW or task.effort > 1 or _has_branches(task)):
            found += _tried("Laplace's method", fitting.quick_look, task, objective)
        if at_once or found.first_look > GOOD:
            found += _tried(
                "Laplace's method", fitting.laplace_then_pmc, task, objective, PROMISING
            )
        else:
            postponed = found.first_look > PROMISING

    task = task.also_from(found.centres)

    # 2. Some coordinates drawn from their conditional distribution, and the rest fitted as in 1:
    # a latent field on a grid of its scales; small groups of effects by quadrature; then a
    # hierarchy's vectors, and then whatever coordinates are exactly Gaussian, by nested Laplace.
    if still_below(EXCELLENT) and _may_be_field(task, found):
        field = _tried("interpolating", fields.fit, task, objective)
        found = field if field.centres else found + field  # any other fit has one summit alone
        if field.efficiency >= GOOD or field.centres:
            return found if found.improper else found + fitting.if_improper(task, found.best)
    if task.may_integrate and task.integrand is None and (still_below(EXCELLENT) or found.doubts):
        with optional("integrating out"):
            if integrated := _integrating(task, groups.effects(task)):
                return Findings(improper=found.improper, integrated=integrated)
    for skip_from, find_reparam in (
        (EXCELLENT, lambda: vector_latents(task.target)),
        (GOOD, lambda: gaussian_latents(task.target)),
    ):
        with optional("conditioning"):
            is_one = not (found.centres and _has_branches(task))  # as nested Laplace takes it to be
            reparam = find_reparam() if still_below(skip_from) and is_one else None
            if reparam and _is_cheap(reparam, objective):
                found += fitting.fit_conditionally(task, objective, reparam)

    # A middling first look is often a funnel's, in whose neck the search for modes is long.
    if postponed and (given or still_below(GOOD)):
        found += _tried("Laplace's method", fitting.laplace_then_pmc, task, objective, PROMISING)

    # 3. For a small model with no FAIR fit yet: sequential Monte Carlo, then a mixture of flows.
    small = objective.dim <= FEW and objective.discrete.sum() <= SMC_DISCRETE
    if still_below(FAIR) and small and objective.work <= SMC_WORK:
        found += _tried("sequential Monte Carlo", fitting.smc_then_pmc, task, objective)
    return found if found.improper else found + fitting.if_improper(task, found.best)


def _may_be_field(task: Task, found: Findings) -> bool:
    """Only a plain posterior can, of which nothing suggests several modes."""
    is_plain = task.integrand is None and task.target.whole is task.target
    is_smooth = not task.target.space.discrete.any()
    return is_plain and is_smooth and not (found.centres or found.doubts or _has_branches(task))


def _has_branches(task: Task) -> bool:
    with optional("weighing modes"):
        return bool(forcings(task.target))
    return False


def _is_cheap(reparam: Reparametrization, objective: Objective) -> bool:
    if reparam.n_others == 0 and not reparam.exact:
        return False  # that is Laplace's method again
    affordable = max(CHEAP_WORK, CHEAP_EVALUATIONS * objective.work)
    return reparam.work <= affordable and reparam.n_others <= MOST_OTHERS


def _settle(task: Task, found: Findings, constraint_fit: Fitted | None) -> FrozenProposal:
    """The best fit, or else annealing. Either carries all doubts."""
    doubts = (*found.doubts, *(constraint_fit.problems if constraint_fit else ()))
    if found.integrated is not None:
        return found.integrated.doubted(doubts)
    if reason := _reason_to_anneal(task, found):
        with optional("annealing") if found.best else nullcontext():
            proposal = annealed(task.also_from(found.centres), reason, found)
            # Strata and chains judge for themselves what is unseen.
            return proposal.doubted(found.improper if proposal.modes else doubts)
        doubts += (f"Annealing failed, and it was needed as {reason}. Use pm.sample.",)
    assert found.best is not None
    # Where the best fit misses mass that the constraint's has, mix them or add a doubt.
    best = found.best if constraint_fit is None else events.beside(task, found.best, constraint_fit)
    proposal = FrozenProposal.of(best)
    proposal = proposal.doubted(doubts + groups.unweighed(task, proposal))
    if found.by_smc and found.summits and not found.summits.is_simple:
        return replace(proposal, modes=found.summits.partition)  # to tell the draws' modes
    return proposal


def _reason_to_anneal(task: Task, found: Findings) -> str | None:
    """Why no fitted density will serve, if none will."""
    dim, best = task.target.space.dim, found.best
    if best is None and np.isnan(found.first_look):  # not even a quick look was taken
        return f"no density is quick to fit to these {dim} coordinates"
    if best is not None and found.improper:
        return None  # nothing can help, and the doubt says so
    stuck = len(found.centres) > (modes.MOST_STRATA if task.may_split else 1)
    least = LEAST_IF_MULTIMODAL if stuck else LEAST_IF_FEW if dim <= FEW else FAIR
    if best is None or found.efficiency < least:
        return f"a fitted density's pilot was only {found.efficiency:.1%} effective"
    # A fit's own draws cannot show mass that it never reaches. Markov chains walk there.
    convincing = (
        found.efficiency >= (GOOD_MIXTURE if best.is_mixture else GOOD) and not found.by_smc
    )
    with optional("checking a fit"):
        seen = found.landscape if found.centres and not best.modes else None
        if seen and fitting.lost_at_modes(task, best, seen) > LEAK_LIMIT:
            return "a fit left out modes that matter"
        if convincing or (leak := fitting.leak(task, best)) < LEAK_LIMIT:
            return None
        return f"Markov chains found {leak:.1%} of the mass beyond a fit"
    return "a fit could not be checked"


def _for_event(task: Task) -> FrozenProposal:
    """From the target's own proposal, lead to where the integrand is not zero.

    For an annealed target: a density about the design points, or else annealing. For any other:
    cross-entropy, or else an inflated start.
    """
    # `known` is the target's own proposal, and `warm` its chains if it is annealed.
    known = task.known or (automatic(replace(task, integrand=None)) if task.has_posterior else None)
    task, doubts = replace(task, known=known), known.problems if known else ()
    if known and known.is_indirect:
        return _from_indirect(task, known)
    if known and known.warm:
        # Moves cannot pass between an event's regions, so for several a density is tried first.
        with optional("design points"):
            if rays := chains.rays_to_regions(task, known.warm):
                return rays.doubted(doubts)
        return annealed(task, "the posterior needs it").doubted(doubts)
    with optional("cross-entropy"):
        start = events.start_for(task)
        try:
            return FrozenProposal.of(events.by_cross_entropy(task, start)).doubted(doubts)
        except NoMass:
            return events.inflated(start).doubted(doubts)
    return annealed(task, "no density could be led to the event").doubted(doubts)


def _from_indirect(task: Task, known: FrozenProposal, anneals: bool = False) -> FrozenProposal:
    """For an integrand, where the target's own proposal `known` is no start for a search."""
    assert task.integrand is not None
    pilot = task.pilot(known, COMMON_PILOT)
    sized = replace(pilot, logp=task.integrand.log_size(pilot.z, pilot.logp))
    if sized.efficiency > COMMON:
        return known
    integrator = known.integrator if known.outer else None
    if integrator and integrator.is_discrete and not task.integrand.uses(integrator.groups.names):
        return task.lifted(_for_event(task.on(integrator.marginal)), integrator)
    if known.integrator and known.integrator.is_discrete and not anneals:
        with optional("leading latents to the event"):
            if led := latent_events.led(task, known, pilot):
                return led
    # All the variables must be led there together.
    held = pilot.z[:, systematic(pilot.weights.relative, NEWTON_STARTS, task.rng)]
    joint = (annealed if anneals else automatic)(replace(task, starts=held, known=None, joint=True))
    lost = (known.outer or known).modes is not None and isinstance(joint.proposal, Annealed)
    return joint.doubted((*known.problems, *[_ONE_MODE] * lost))


def annealed(task: Task, reason: str = "", found: Findings | None = None) -> FrozenProposal:
    """Warm up chains and freeze a schedule. `reason` says why the automatic choice fell here, and
    `found` is what it has seen."""
    if task.known and task.known.is_indirect:
        return _from_indirect(task, task.known, anneals=True)
    warm = (task.known and task.known.warm) or chains.warmed_up(task)
    doubts = chains.if_improper(task, warm)
    if task.may_split and not doubts:
        with optional("weighing modes"):
            if several := _several_modes(task, warm, found):
                return several.doubted(groups.unweighed(task, several, warm))
    # An integrand is averaged over the target's own states, unless few of those matter to it.
    rare = task.integrand is not None and not chains.is_common(task, warm)
    proposal = chains.annealed_at_integrand(task, warm) if rare else chains.annealed(task, warm)
    if not task.needs_density and reason:
        proposal = replace(proposal, description=f"auto: annealed, as {reason}")
    return proposal.doubted(doubts or groups.unweighed(task, proposal, warm))


def _several_modes(task: Task, warm: Warm, found: Findings | None) -> FrozenProposal | None:
    """Where chains or the model suggest several modes: seek them, and fit or anneal each.

    Without `found`, annealing was asked for, and nothing is fitted.
    """
    seen, landscape = modes.Sighting.by(task, warm), found.landscape if found else None
    if landscape is None and (seen.suggests_modes or task.effort > 1):
        among, objective = (
            replace(task, starts=np.hstack([task.starts, seen.starts])),
            task.objective(),
        )
        if fitting.can_seek_modes(objective) and not seen.is_crowded:
            fits = (
                fitting.laplace_then_pmc(among, objective, PROMISING)
                if found
                else fitting.modes_of(among, objective)
            )
            if fits.best and not fits.doubts and not _reason_to_anneal(task, fits):
                return FrozenProposal.of(fits.best)
            landscape = fits.landscape
    if (
        landscape
        and not landscape.is_simple
        and not landscape.explains(pilot_run(warm, task.rng).log_mass)
    ):
        landscape = None
    if seen.suggests_modes or (landscape and not landscape.is_simple):
        return modes.annealed_singly(task, warm, seen, landscape)
    return None


def after_heavy_tail(task: Task, proposal: FrozenProposal) -> FrozenProposal | None:
    """What to run next where a fit's final weights had a heavy tail: wider, or else annealing."""
    if (integrator := proposal.integrator) and proposal.outer and not proposal.problems:
        fitted = proposal.outer.fitted
        if integrator.exact or (fitted and fitted.caution < WIDENINGS):
            outer = after_heavy_tail(task.on(integrator.marginal), proposal.outer)
            return outer and task.lifted(outer, integrator)
        return None if task.integrand else annealed(task, "integrating out left a heavy tail")
    if proposal.fitted is None or proposal.problems:
        return None  # nothing to widen, or already flagged for a reason that widening leaves
    if proposal.fitted.caution < WIDENINGS:  # the widenings so far
        return FrozenProposal.of(proposal.fitted.more_defensive())
    if task.integrand is not None:
        return None  # annealing would not mend the integrand's own tail
    seen = [region.centre for region in proposal.modes.regions] if proposal.modes else []
    return annealed(task.also_from(seen), "a fitted density left the weights a heavy tail")
