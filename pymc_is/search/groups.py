"""The stages that find groups of latents, and integrate them out."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_is.adaptation import laplace
from pymc_is.adaptation.candidates import Candidate
from pymc_is.annealing.warmup import Warm
from pymc_is.doubts import Doubts, Kind
from pymc_is.estimators.resampling import systematic
from pymc_is.integrating import labels, tuning
from pymc_is.integrating.integrator import Integrator, Marginal
from pymc_is.integrating.quadrature import Quadrature
from pymc_is.proposals.priors import Priors
from pymc_is.runtime.fallbacks import optional
from pymc_is.samplers.base import Sampler
from pymc_is.samplers.wrappers import Integrating
from pymc_is.search.stages import Search, Table, first_of
from pymc_is.search.task import Task
from pymc_is.structure.groups import Groups
from pymc_is.structure.roles import Structure

_MOST_TRIED = 4  # of the largest variables, each alone: a small one's sum gains little
#: The marginal of effects or counts is fitted and never annealed, which bounds its coordinates.
_MOST_SHARED = 60
#: With more than so many shared coordinates, the effects must be this many times as many. Else the
#: rest is a hierarchy too, on which integrating gains less than it costs.
_FEW, _DOMINANT = 12, 3
#: A cheap look at the marginal: Newton steps, draws, and the efficiency that no fit would mend.
_ITERATIONS, _PILOT, _HOPELESS = 40, 128, 0.1
_TYPICAL = 6  # shared points at which a rule is tuned; each costs every rule that is tried
_WIDER = 1.3  # than Laplace's Gaussian, so that those points include its tails
_PRIOR_DRAWS = 32  # of the latents at each such point, which show where other modes may be
_FARTHEST = 3.0  # from the initial point, for a start: a vague prior's draws would overflow
_DIVIDED = (
    "Given the other variables, elements of {} have several modes with deep valleys between, "
    "and their weights may be wrong. Sum or integrate it out by hand, as with pm.Mixture, "
    "or bound it to one mode."
)


@dataclass(frozen=True)
class Found:
    """An integrator that has been checked, and shared points to search from, if any are known."""

    integrator: Integrator
    starts: np.ndarray


def integrating(
    search: Search, find: Callable[[Task], Found | None], exact: Table, estimated: Table
) -> Sampler | None:
    """Search on the marginal, by the table for an `exact` or an `estimated` one."""
    if (found := find(task := search.from_modes)) is None:
        return None
    integrator, inner = found.integrator, None
    if integrator.groups.space.dim:
        own = task.on(integrator.marginal)
        own = replace(own, starts=np.hstack([found.starts, own.starts]))
        if (inner := first_of(exact if integrator.exact else estimated, Search(own))) is None:
            return None
    walls = search.walled.problems if search.walled else ()
    return Integrating.of(inner, integrator).doubted((*search.found.improper, *walls))


def discrete(task: Task) -> Found | None:
    """Labels, or else counts. No seed is involved, so a model is examined once."""
    target = task.target

    def find() -> Found | None:
        structure = Structure.of(target)
        if found := next(filter(None, map(_summed, _candidates(task, structure.labels))), None):
            return found
        singles = (x for x in _candidates(task, structure.counts) if x.width == 1)
        return _by_quadrature(task, next(singles, None))

    return target.keep(discrete, find) if target.space.discrete.any() else None


def _candidates(task: Task, names: list[str]) -> list[Groups]:
    """All of the variables together, or else one of the largest alone."""
    alone = [[name] for name in Structure.of(task.target).largest_first(names)[:_MOST_TRIED]]
    options = [names, *alone] if len(names) > 1 else alone
    return [groups for own in options if (groups := Groups.of(task.target, own))]


def _summed(groups: Groups) -> Found | None:
    if (integrator := labels.summing(groups)) is None:
        return None
    points = tuning.arbitrary_points(groups)
    if isinstance(integrator, labels.Enumeration) and integrator.hides_nan(points):
        return None
    integrator.verify(points)
    return Found(integrator, points[:, :0])


def effects(task: Task) -> Found | None:
    def find() -> Found | None:
        best = Structure.of(task.target).effects
        if best and best.space.dim > _FEW and len(best.owners) < _DOMINANT * best.space.dim:
            return None
        return _by_quadrature(task, best)

    return task.target.keep(effects, find)


def _by_quadrature(task: Task, groups: Groups | None) -> Found | None:
    """A rough rule leads to the shared variables' bulk, and there a better one is chosen."""
    if groups is None or groups.space.dim > _MOST_SHARED or groups.space.discrete.any():
        return None
    if not groups.space.dim and groups.width > 1:
        return None  # a bent ridge would pass for many modes, and chains follow it sooner
    task.show(description="Finding groups")
    _tried(task)[groups.names] = groups
    rough, near = tuning.rough(groups), tuning.arbitrary_points(groups)
    rng = np.random.default_rng(0)
    away = Priors.of(task.target).scattered(_TYPICAL - 2, rng)[~groups.mask] - near[:, :1]
    starts = np.hstack([near, near[:, :1] + away.clip(-_FARTHEST, _FARTHEST)])
    if not groups.are_quadratic:
        rough = tuning.widened(rough, starts, prior_draws(task, groups, starts))
    if (typical := _typical(task, rough, starts)) is None:
        return None
    if (integrator := tuning.tuned(rough, typical, prior_draws(task, groups, typical))) is None:
        return None
    integrator.verify(typical[:, :2])
    return Found(integrator, typical[:, ::_TYPICAL])


def _typical(task: Task, rough: Quadrature, starts: np.ndarray) -> np.ndarray | None:
    """Shared points at and about each mode of the marginal."""
    if not rough.groups.space.dim:  # with one mode, and nothing shared, a plain fit does better
        return starts if rough.has_several_modes else None
    starts = starts if rough.has_several_modes else starts[:, :1]
    objective, rng = task.on(rough.marginal).objective(), np.random.default_rng(0)
    if not (modes := laplace.find_modes(objective, starts, _ITERATIONS)):
        return None
    # Where the shared variables have a funnel of their own, nothing more is spent.
    look = Candidate.tried(objective, laplace.at_modes(modes), _PILOT, rng)
    if look.efficiency < _HOPELESS and not rough.has_several_modes:
        return None
    noise = _WIDER * rng.standard_normal((len(starts), _TYPICAL))
    noise[:, 0] = 0.0
    typical = np.hstack([mode.centre[:, None] + mode.factor @ noise for mode in modes])
    return typical[:, np.isfinite(objective.logp(typical))]


def prior_draws(task: Task, groups: Groups, shared: np.ndarray) -> np.ndarray:
    """Of the latents given each of the `shared` points, side by side."""
    if groups.are_quadratic:
        return np.zeros((len(groups.owners), shared.shape[-1]))  # they have one mode
    target, z = task.target, groups.space.padded(shared.repeat(_PRIOR_DRAWS, 1))
    priors = Priors.of(target.whole)
    names = [name for name in priors.factors if name not in groups.space.variables]
    z = target.padded(z) if isinstance(target, Marginal) else z
    return priors.redrawn(z, names, np.random.default_rng(0))[target.shared][groups.mask]


def _tried(task: Task) -> dict[tuple[str, ...], Groups]:
    """The groups on which quadrature was tried."""
    return task.target.keep(_tried, dict)


def unweighed(task: Task, sampler: Sampler, warm: Warm | None = None) -> Doubts:
    """The doubt about latents that were not integrated out, where deep valleys part more modes
    than `sampler` has. It was made from the chains `warm`, or else by fitting."""
    with optional("weighing modes"):
        for groups in (x for x in _suspects(task, warm) if x and not x.are_quadratic):
            z = warm.chains.z if warm else _resampled(task, sampler)
            z = z[:, :: -(-z.shape[-1] // _TYPICAL)]
            divided = tuning.n_divided(groups, z, prior_draws(task, groups, z[~groups.mask]))
            if 2**divided > (len(sampler.modes.regions) if sampler.modes else 1):
                names = ", ".join(map(repr, groups.names))
                return (Kind.UNWEIGHED_MODES.doubt(_DIVIDED.format(names)),)
    return ()


def _suspects(task: Task, warm: Warm | None) -> list[Groups | None]:
    if warm is None:
        return [*_tried(task).values()]
    structure = Structure.of(task.target)
    return [*(structure.small_groups([name], 1) for name in structure.counts), structure.effects]


def _resampled(task: Task, sampler: Sampler) -> np.ndarray:
    pilot = sampler.pilot(task.runner, _PILOT, rng := np.random.default_rng(0))
    return pilot.z[:, systematic(pilot.weights.relative, _TYPICAL, rng)]
