"""The stage that finds a latent field, and fits a density to it and its scales."""

from contextlib import suppress

import numpy as np

from pymc_is.adaptation.interpolation import Interpolated, Unbounded
from pymc_is.adaptation.laplace import Mode
from pymc_is.adaptation.latent_field import Gaussian, LatentField
from pymc_is.multimodal.finding import Landscape
from pymc_is.proposals.priors import Priors
from pymc_is.search import fits
from pymc_is.search.findings import GOOD, Findings
from pymc_is.search.stages import Search
from pymc_is.search.task import Task
from pymc_is.structure.groups import LARGEST_GROUP, Groups
from pymc_is.targets.density import Target

_MOST_SCALES = 4
#: Fewer latents are fitted as well by a flow, and more are seldom Gaussian enough as a whole.
_FEWEST_LATENTS, _MOST_LATENTS = 5, 600
#: The nodes that one to four scales usually take, with those of the search.
_USUAL_NODES = (80, 400, 1000, 2500)
#: All nodes together may take this much work, and hold this many numbers.
_MOST_WORK, _MOST_NUMBERS = 1.2e10, 5e7
_WORK_A_CALL = 1e6  # as which Python's own time for a node counts
_PILOT, _PROMISING = 256, 0.3  # the efficiency of the latents alone
_FARTHEST_START = 6.0  # from the first summit, of a search for others
#: The density must be concave towards so many draws of the prior, and so many this many sds wide.
_LINES, _DRAWS, _WIDE = 32, 3, 3.0


def on_grid(search: Search) -> None:
    """The grid needs no seed, so a model is examined once for the same starts."""
    task = search.task
    task.show(description="Fitting latents")
    grid, modes = task.target.keep((Interpolated, task.starts.tobytes()), lambda: _examined(task))
    found = Findings(landscape=Landscape(modes) if modes[1:] else None)
    found += fits.fit_on_grid(task, search.objective, grid) if grid else Findings()
    # Any other fit has one summit alone.
    search.found = found if found.centres else search.found + found
    search.has_grid = found.efficiency >= GOOD or bool(found.centres)


def _examined(task: Task) -> tuple[Interpolated | None, list[Mode]]:
    """A grid if the latents have one mode whatever the scales, and the scales' summits."""
    target, starts, counted = task.target, task.starts, task.runner.counted
    space, rng = target.space, np.random.default_rng(0)
    latents = [
        v
        for v in space.variables.values()
        if v.transform is None
        or "ZeroSum" in type(v.transform).__name__
        or len(v.coordinates) > _MOST_SCALES
    ]
    mask, names = space.mask(latents), [v.name for v in latents]
    if not (most_nodes := _most_nodes(target, int(mask.sum()))) or target.gradient is None:
        return None, []
    field = LatentField(counted(target.logp), counted(target.gradient_for_many_calls()), mask)
    start = field.at(starts[~mask, 0], field.rough(starts[:, 0]))
    if start.log_mass == -np.inf:
        return None, []
    first, prior = (
        field.summit(start),
        Priors.of(target.whole).scattered(_LINES, rng)[target.shared],
    )

    def is_gaussian(top: Gaussian) -> bool:
        wide = top.mean[:, None] + _WIDE * top.factor @ rng.standard_normal((mask.sum(), _DRAWS))
        ends = np.hstack([wide, -np.column_stack([top.mode, wide]), starts[mask], prior[mask]])
        return field.efficiency(top, _PILOT) >= _PROMISING and field.is_concave(top, ends)

    if not (serves := is_gaussian(first.top)) and _are_small_groups(target, names):
        return None, []  # the search on their marginal finds its summits
    # The searches set out from the prior's least and greatest draw of each scale.
    centre, drawn = first.top.scales[:, None], prior[~mask]
    away = drawn[:, np.union1d(drawn.argmin(axis=1), drawn.argmax(axis=1))] - centre
    away = centre + away.clip(-_FARTHEST_START, _FARTHEST_START)
    summits = field.summits(first, np.hstack([away, starts[~mask, 1:]]))
    modes = [field.mode_at(x) for x in summits]
    if all(serves if x is first else is_gaussian(x.top) for x in summits):
        with suppress(Unbounded):
            return Interpolated(field, summits, most_nodes, ", ".join(names)), modes
    return None, modes


def _are_small_groups(target: Target, names: list[str]) -> bool:
    vectors = [x for x in names if len(target.space.variables[x].coordinates) > _MOST_SCALES]
    groups = Groups.of(target, vectors) if vectors else None
    return groups is not None and groups.width <= LARGEST_GROUP


def _most_nodes(target: Target, size: int) -> int:
    """Zero where a grid would not pay."""
    scales = target.space.dim - size
    if not (0 < scales <= _MOST_SCALES and _FEWEST_LATENTS <= size <= _MOST_LATENTS):
        return 0
    each = 8 * size * target.work + size**3 // 4 + _WORK_A_CALL
    most = int(min(_MOST_WORK / each, _MOST_NUMBERS / size**2))
    return most if most > _USUAL_NODES[scales - 1] else 0
