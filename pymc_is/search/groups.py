"""The steps that find groups of latents, and prepare to integrate them out."""

from dataclasses import dataclass

import numpy as np

from pymc_is.adaptation import laplace
from pymc_is.adaptation.candidates import Candidate
from pymc_is.proposals.priors import Priors
from pymc_is.search.task import Task
from pymc_is.targets.groups import labels, tuning
from pymc_is.targets.groups.integrator import Integrator
from pymc_is.targets.groups.structure import LARGEST_GROUP, Groups
from pymc_is.targets.supports import small_supports

_FEWEST_GROUPS = 5  # of effects; a flow fits fewer along with the rest
_MOST_TRIED = 4  # of the largest variables, as the first of a group
#: The marginal of effects or counts is fitted and never annealed, which bounds its coordinates.
_MOST_SHARED = 60
#: With more than so many shared coordinates, the effects must be this many times as many. Else the
#: rest is a hierarchy too, on which integrating gains less than it costs.
_FEW, _DOMINANT = 12, 3
#: Of a first look at the marginal: Newton steps, draws, and the efficiency that ends the attempt.
_ITERATIONS, _PILOT, _HOPELESS = 40, 128, 0.1
_TYPICAL = 6  # shared points at which a rule is tuned
_WIDER = 1.3  # than Laplace's Gaussian, so that those points include its tails


@dataclass(frozen=True)
class Found:
    """An integrator that has been checked, and shared points to search from, if any are known."""

    integrator: Integrator
    starts: np.ndarray


def discrete(task: Task) -> Found | None:
    """Labels, or else counts. No seed is involved, so a model is examined once."""
    target, space = task.target, task.target.space

    def find() -> Found | None:
        sizes = small_supports(target)[1]
        names = [name for name, v in space.variables.items() if v.discrete]
        tabled = [name for name in names if sizes[space.variables[name].span].all()]
        for groups in _candidates(task, tabled):
            if (found := _summed(groups)) is not None:
                return found
        counts = _candidates(task, [name for name in names if name not in tabled])
        return _by_quadrature(task, next((x for x in counts if x.width == 1), None))

    return target.keep(discrete, find) if space.discrete.any() else None


def _candidates(task: Task, names: list[str]) -> list[Groups]:
    """All of the variables together, or else one of the largest alone."""
    alone = [[name] for name in _largest_first(task, names)[:_MOST_TRIED]]
    options = [names, *alone] if len(names) > 1 else alone
    return [groups for own in options if (groups := Groups.of(task.target, own))]


def _largest_first(task: Task, names: list[str]) -> list[str]:
    return sorted(names, key=lambda name: -len(task.target.space.variables[name].coordinates))


def _summed(groups: Groups) -> Found | None:
    if (integrator := labels.summing(groups)) is None:
        return None
    points = tuning.arbitrary_points(groups)
    if isinstance(integrator, labels.Enumeration) and integrator.hides_nan(points):
        return None
    integrator.verify(points)
    return Found(integrator, points[:, :0])


def effects(task: Task) -> Found | None:
    """The largest continuous factor, with every other variable that has the same groups."""
    target, variables = task.target, task.target.space.variables

    def find() -> Found | None:
        large = [k for k, v in variables.items() if len(v.coordinates) >= _FEWEST_GROUPS]
        best = None
        for name in _largest_first(task, [k for k in large if not variables[k].discrete]):
            groups = Groups.of(target, [*best.names, name] if best else [name])
            fewest = best.count if best else _FEWEST_GROUPS
            if groups and groups.width <= LARGEST_GROUP and groups.count >= fewest:
                best = groups if groups.space.dim else best
        if best is None or (
            best.space.dim > _FEW and len(best.owners) < _DOMINANT * best.space.dim
        ):
            return None
        return _by_quadrature(task, best)

    return target.keep(effects, find)


def _by_quadrature(task: Task, groups: Groups | None) -> Found | None:
    """A rough rule leads to the shared variables' bulk, and there a better one is chosen."""
    if groups is None or not 0 < groups.space.dim <= _MOST_SHARED or groups.space.discrete.any():
        return None
    task.show(description="Finding groups")
    rough, rng = tuning.rough(groups), np.random.default_rng(0)
    objective = task.on(rough.marginal).objective()
    start = tuning.arbitrary_points(groups)[:, :1]
    if not (modes := laplace.find_modes(objective, start, _ITERATIONS)):
        return None
    # Where the shared variables have a funnel of their own, nothing more is spent.
    if Candidate.tried(objective, laplace.at_modes(modes), _PILOT, rng).efficiency < _HOPELESS:
        return None
    noise = _WIDER * rng.standard_normal((groups.space.dim, _TYPICAL))
    noise[:, 0] = 0.0
    typical = modes[0].centre[:, None] + modes[0].factor @ noise
    typical = typical[:, np.isfinite(objective.logp(typical))]
    prior = Priors.of(task.target).scattered(typical.shape[-1], rng)[groups.mask]
    if (integrator := tuning.tuned(rough, typical, prior)) is None:
        return None
    integrator.verify(typical[:, :2])
    return Found(integrator, typical[:, :1])
