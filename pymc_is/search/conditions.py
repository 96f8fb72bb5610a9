"""When a stage applies. Each function gives the reason to skip it, or None."""

from pymc_is.annealing.warmup import Warm
from pymc_is.integrating.integrator import Marginal
from pymc_is.runtime.fallbacks import optional
from pymc_is.samplers.wrappers import Integrating
from pymc_is.search import fits, groups, sparse
from pymc_is.search.findings import FEW, GOOD, LEAST_IF_FEW, PROMISING
from pymc_is.search.stages import Condition, Search
from pymc_is.structure.branches import forcings
from pymc_is.structure.roles import Structure

#: Sequential Monte Carlo takes several hundred thousand evaluations, and a mixture component for
#: each combination of discrete values.
_SMC_WORK, _SMC_DISCRETE = 1000, 2
#: A marginal that sums over so many values a label is always worth annealing.
_FEW_VALUES = 16
_FEW_SCALES = 6  # coordinates: a climb among them costs their square in factors


def _unless(holds: object, reason: str) -> str | None:
    return None if holds else reason


def either(*conditions: Condition) -> Condition:
    def skip(search: Search) -> str | None:
        reasons = [condition(search) for condition in conditions]
        return reasons[0] if all(reasons) else None

    return skip


def below(efficiency: float) -> Condition:
    def skip(search: Search) -> str | None:
        if (found := search.found).best is None:
            return None  # with no fit at all, even a spent allowance does not end the search
        if not found.efficiency < efficiency:
            return search.standing
        spent = search.objective.budget.spent
        return "the fits' allowance is spent" if spent else is_proper(search)

    return skip


def is_proper(search: Search) -> str | None:
    return _unless(not search.found.improper, "the target appears improper")


def is_prior(search: Search) -> str | None:
    task = search.task
    return _unless(task.integrand is None and task.is_prior, "the target is no plain prior")


def has_potentials(search: Search) -> str | None:
    return _unless(search.task.target.model.potentials, "the model has no Potential")


def may_integrate(search: Search) -> str | None:
    return _unless(search.task.may_integrate, "all variables are needed together")


def has_discrete(search: Search) -> str | None:
    return _unless(search.task.target.space.discrete.any(), "no variable is discrete")


def is_posterior(search: Search) -> str | None:
    return _unless(search.task.integrand is None, "there is an integrand")


def has_given(search: Search) -> str | None:
    return _unless(search.given is not None, "no draws were given")


def has_fit(search: Search) -> str | None:
    return _unless(search.found.best, "there is no fit")


def has_doubts(search: Search) -> str | None:
    return _unless(search.found.doubts, "there is no doubt")


def can_seek_modes(search: Search) -> str | None:
    reason = "the target is discrete, or too large for Newton's method"
    return _unless(fits.can_seek_modes(search.objective), reason)


def needs_a_look(search: Search) -> str | None:
    """One start shows whether a long search can succeed, unless there may be other modes."""
    at_once = search.objective.dim <= FEW or search.task.effort > 1 or forcings(search.task.target)
    return _unless(not at_once, "modes are sought in any case")


def looks_good(search: Search) -> str | None:
    look = search.found.first_look or 0.0
    return _unless(needs_a_look(search) or look > GOOD, f"the first look is {look:.0%} efficient")


def looks_middling(search: Search) -> str | None:
    """That is often a funnel, in whose neck the search for modes is long."""
    look = search.found.first_look or 0.0
    return _unless(PROMISING < look <= GOOD, "there was no middling first look")


def may_be_field(search: Search) -> str | None:
    target, found = search.task.target, search.found
    if target.whole is not target or target.space.discrete.any():
        return "the target is a marginal, or discrete"
    several = found.centres or found.doubts or forcings(target)
    return _unless(not several, "there may be several modes")


def has_latents(fewest: int) -> Condition:
    def skip(search: Search) -> str | None:
        if reason := may_integrate(search) or is_posterior(search) or may_be_field(search):
            return reason
        structure = Structure.of(search.task.target)
        count = sum(structure.sizes[name] for name in structure.long_latents)
        return _unless(count >= fewest, f"there are only {count} latents")

    return skip


def has_sparse_field(search: Search) -> str | None:
    if rugged := Structure.of(target := search.task.target).rugged:
        return f"{rugged[0]} may have many summits"
    return _unless(sparse.field_of(target), "the latents' Hessian is not sparse")


def is_not_grouped(search: Search) -> str | None:
    """Small groups are better integrated out, which takes any skew and gives conditional means. So
    are those beside many scales, each of which would multiply a field's search."""
    structure = Structure.of(search.task.target)
    latents = [name for name in structure.long_latents if name not in structure.hyperparameters]
    many = structure.mask(structure.hyperparameters).sum() > _FEW_SCALES or structure.is_bilinear
    grouped = structure.small_groups(latents) or (many and structure.effects)
    return _unless(not grouped, "the latents are in small groups")


def has_untried_field(search: Search) -> str | None:
    return _unless(search.rivals is None, "it has been tried") or is_proper(search)


def has_no_grid(search: Search) -> str | None:
    return _unless(not search.has_grid, "the grid serves")


def latents_have_one_mode(search: Search) -> str | None:
    """As nested Laplace takes them to."""
    several = search.found.centres and forcings(search.task.target)
    return _unless(not several, "a mixture has modes")


def is_small(search: Search) -> str | None:
    objective = search.objective
    small = objective.dim <= FEW and objective.discrete.sum() <= _SMC_DISCRETE
    return _unless(small and objective.work <= _SMC_WORK, "the model is too large")


def beats_gibbs(search: Search) -> str | None:
    """A few labels with many values cost Gibbs steps less than their sum costs each gradient."""
    assert isinstance(marginal := search.task.target, Marginal)
    dear = marginal.integrator.size > max(len(marginal.integrator.groups.owners), _FEW_VALUES)
    return _unless(not dear or search.found.efficiency >= LEAST_IF_FEW, "the sum is too dear")


def may_split(search: Search) -> str | None:
    return _unless(search.task.may_split, "one path must serve") or is_proper(search)


def is_rare(search: Search) -> str | None:
    """Any event; an integrand that is zero nearly everywhere; or one with discrete latents."""
    if (task := search.task).integrand is None:
        return "there is no integrand"
    if task.is_rare():
        return None
    with optional("summing labels and counts"):
        return _unless(task.may_integrate and groups.discrete(task), "the integrand is wide")
    return "the integrand is wide"


def needs_own_sampler(search: Search) -> str | None:
    task = search.task
    return _unless(task.known is None and task.has_posterior, "it is known, or a prior")


def is_indirect(search: Search) -> str | None:
    known = search.task.known
    return _unless(known and known.is_indirect, "the target's own sampler is a start")


def sums_latents(search: Search) -> str | None:
    known = search.task.known
    summed = isinstance(known, Integrating) and known.integrator.is_discrete
    return _unless(summed, "no discrete latent is integrated out")


def ignores_latents(search: Search) -> str | None:
    known, integrand = search.task.known, search.task.integrand
    assert isinstance(known, Integrating) and integrand is not None
    ignored = known.inner and not integrand.uses(known.integrator.groups.names)
    return _unless(ignored, "it uses them")


def is_annealed(search: Search) -> str | None:
    known = search.task.known
    return _unless(known and isinstance(known.start, Warm), "the target is not annealed")


def is_fitted(search: Search) -> str | None:
    return _unless(is_annealed(search), "the target is annealed")
