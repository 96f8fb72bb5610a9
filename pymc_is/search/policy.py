"""Which stage is tried when. docs/methods/search.md has it in words.

A fitted density comes first, since Sobol points then give far smaller errors than Markov chains.
Each way to fit is tried only where it is cheap, and annealing takes whatever they leave. A stage
that needs a search of its own is given a table from higher up in this file, so none recurs.
"""

from functools import partial

import numpy as np

from pymc_is.latents.choosing import gaussian_latents, vector_latents
from pymc_is.samplers.base import Sampler
from pymc_is.samplers.direct import Direct
from pymc_is.samplers.fields import FieldSampler
from pymc_is.samplers.wrappers import Integrating, sampler_of
from pymc_is.search import aiming, chains, events, fields, fits, groups, settling, sparse
from pymc_is.search import conditions as when
from pymc_is.search.findings import EXCELLENT, FAIR, GOOD, PROMISING
from pymc_is.search.stages import Search, Stage, fitting, sampler_from
from pymc_is.search.task import NEWTON_STARTS, Task

#: Budgets, in the target's allowances. The fits share one, and end gently when it is spent, so
#: theirs only stops a method that has run away. One with chains or quadrature, each of whose
#: candidates counts, needs far more before it is better given up.
_FIT, _LONG = 10, 1000
#: The times that a fit is widened after a heavy tail. By then half its draws are defensive.
_WIDENINGS = 2
#: Latents. From the second figure a sparse Gaussian comes first. Below it, dense fits are as quick
#: and their Sobol points gain more, but from the first figure it still beats annealing.
_SMALL_FIELD, _LARGE_FIELD = 30, 250

_LAPLACE = fitting(fits.laplace_then_pmc)
_PROPRIETY = Stage("propriety", fits.check_propriety, [when.has_fit, when.is_proper])

# fmt: off
CHAINS = (
    Stage("warm-up", chains.warm_up_chains),
    Stage("several modes", settling.several_modes, [when.may_split], _LONG),
    Stage("schedule", chains.scheduled),
)
GAUSSIANS = (
    Stage("first look", fitting(fits.quick_look), [when.can_seek_modes, when.needs_a_look], _FIT),
    Stage("Laplace", _LAPLACE, [when.can_seek_modes, when.looks_good], _FIT),
    Stage("grid", fields.on_grid,
          [when.below(EXCELLENT), when.is_posterior, when.may_be_field], _LONG),
)
LATER_FITS = (
    Stage("nested Laplace: vectors", fitting(partial(fits.nested, vector_latents)),
          [when.has_no_grid, when.below(EXCELLENT), when.latents_have_one_mode], _FIT),
    Stage("nested Laplace: Gaussians", fitting(partial(fits.nested, gaussian_latents)),
          [when.has_no_grid, when.below(GOOD), when.latents_have_one_mode], _FIT),
    Stage("late Laplace", _LAPLACE,
          [when.has_no_grid, when.looks_middling, when.either(when.below(GOOD), when.has_given)],
          _FIT),
    Stage("tempering", fitting(fits.smc_then_pmc),
          [when.has_no_grid, when.below(FAIR), when.is_small], _FIT),
    _PROPRIETY,
)

EXACT_MARGINAL = (
    *GAUSSIANS,
    *LATER_FITS,
    Stage("best fit", settling.best_fit, [when.beats_gibbs]),
    Stage("annealing", partial(settling.annealing, chains=CHAINS), [when.beats_gibbs]),
)
ESTIMATED_MARGINAL = (
    Stage("Laplace", fitting(partial(fits.laplace_then_pmc, hopeless=PROMISING / 2))),
    _PROPRIETY,
    Stage("best fit", settling.estimated_fit),
)
_INTEGRATING = partial(groups.integrating, exact=EXACT_MARGINAL, estimated=ESTIMATED_MARGINAL)

_LABELS = Stage("summing labels and counts", partial(_INTEGRATING, find=groups.discrete),
                [when.has_discrete, when.may_integrate], _LONG)
FITS_THEN_CHAINS = (
    Stage("sparse field", sparse.on_field,
          [when.has_latents(_LARGE_FIELD), when.is_not_grouped, when.has_sparse_field], _LONG),
    *GAUSSIANS,
    Stage("integrating effects", partial(_INTEGRATING, find=groups.effects),
          [when.has_no_grid, when.may_integrate, when.is_posterior,
           when.either(when.below(EXCELLENT), when.has_doubts)], _LONG),
    *LATER_FITS,
    Stage("best fit", settling.best_fit),
    Stage("late sparse field", sparse.on_field,
          [when.has_untried_field, when.has_latents(_SMALL_FIELD), when.has_sparse_field], _LONG),
    Stage("annealing", partial(settling.annealing, chains=CHAINS)),
)
POSTERIOR = (
    Stage("prior", lambda search: search.task.prior(), [when.is_prior]),
    Stage("constraint", events.to_constraint, [when.has_potentials]),
    _LABELS,
    *FITS_THEN_CHAINS,
)
FROM_DRAWS = (_LABELS, Stage("given draws", fits.to_given, budget=_FIT), *FITS_THEN_CHAINS)

# For an event, or another integrand that is zero nearly everywhere.
_OWN = Stage("the target's sampler", partial(aiming.own_sampler, table=POSTERIOR),
             [when.needs_own_sampler])
_COMMON = Stage("the target's draws", aiming.own_draws, [when.is_indirect])
TO_EVENT = (
    Stage("design points", aiming.rays, [when.is_annealed], _LONG),
    Stage("cross-entropy", aiming.by_cross_entropy, [when.is_fitted], _LONG),
    *CHAINS,
)
JOINT = (Stage("aiming", partial(aiming.aimed, table=(_OWN, *TO_EVENT)), [when.is_rare]),
         *POSTERIOR)
_JOINTLY = Stage("all variables together", partial(aiming.jointly, table=JOINT), [when.is_indirect])
_SHARED = Stage("the shared variables",
                partial(aiming.on_marginal, table=(_COMMON, _JOINTLY, *TO_EVENT)),
                [when.sums_latents, when.ignores_latents])
EVENT = (
    _OWN,
    _COMMON,
    _SHARED,
    Stage("leading latents", aiming.leading_latents, [when.sums_latents], _LONG),
    _JOINTLY,
    *TO_EVENT,
)

AUTOMATIC = (Stage("aiming", partial(aiming.aimed, table=EVENT), [when.is_rare]), *POSTERIOR)
ANNEALED = (
    _COMMON,
    _SHARED,
    Stage("all variables together", partial(aiming.jointly, table=CHAINS), [when.is_indirect]),
    *CHAINS,
)
# fmt: on


def automatic(task: Task) -> Sampler:
    return sampler_from(AUTOMATIC if task.integrand else POSTERIOR, Search(task))


def from_draws(task: Task, z: np.ndarray) -> Sampler:
    """Start from draws that resemble the target, and also search, in case they missed a mode."""
    return sampler_from(FROM_DRAWS, Search(task.starting_among(z, NEWTON_STARTS), given=z))


def annealed(task: Task, reason: str = "") -> Sampler:
    """`reason` says why the automatic choice fell here."""
    return sampler_from(ANNEALED if task.known else CHAINS, Search(task, reason=reason))


def _after_field(task: Task, sampler: FieldSampler) -> Sampler | None:
    if sampler.problems:
        return None
    return sampler.more_careful(_WIDENINGS) or annealed(task, "a field left a heavy tail")


def after_heavy_tail(task: Task, sampler: Sampler) -> Sampler | None:
    """What to run next where a fit's final weights had a heavy tail: wider, or else annealing."""
    if isinstance(sampler, FieldSampler):
        return _after_field(task, sampler)
    fitted = core.fitted if isinstance(core := sampler.core, Direct) else None
    if sampler.problems or fitted is None:
        return None  # already flagged for a reason that widening leaves, or nothing to widen
    integrator = getattr(sampler, "integrator", None)
    if fitted.caution < _WIDENINGS:
        later = sampler_of(fitted.more_defensive())
    elif task.integrand:
        return None  # annealing would not mend the integrand's own tail
    elif integrator and not integrator.exact:
        return annealed(task, "integrating out left a heavy tail")
    else:
        own = task.on(integrator.marginal) if integrator else task
        seen = [region.centre for region in sampler.modes.regions] if sampler.modes else []
        later = annealed(own.also_from(seen), "a fitted density left the weights a heavy tail")
    return Integrating.of(later, integrator) if integrator else later
