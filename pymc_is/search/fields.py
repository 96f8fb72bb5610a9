"""The stage that finds a latent field, and fits a density to it and its scales."""

from contextlib import suppress

import numpy as np

from pymc_is.adaptation.interpolation import Interpolated, Unbounded
from pymc_is.adaptation.laplace import Mode
from pymc_is.adaptation.latent_field import Gaussian, LatentField
from pymc_is.checks.reliability import MOST_UNSEEN
from pymc_is.multimodal.finding import Landscape
from pymc_is.proposals.priors import Priors
from pymc_is.search import fits
from pymc_is.search.findings import GOOD, Findings
from pymc_is.search.stages import Search
from pymc_is.search.task import Task
from pymc_is.structure.roles import MOST_SCALES, Structure
from pymc_is.targets.density import Target

#: Fewer latents are fitted as well by a flow, and more are seldom Gaussian enough as a whole.
_FEWEST_LATENTS, _MOST_LATENTS = 5, 600
#: The nodes that one to four scales usually take, with those of the search.
_USUAL_NODES = (80, 400, 1000, 2500)
#: The work and the stored numbers of all nodes, beyond which annealing is the cheaper way.
_MOST_WORK, _MOST_NUMBERS = 1.2e10, 5e7
_WORK_A_CALL = 1e6  # as which Python's own time for a node counts
#: Draws of the latents alone, and the least efficiency: with the scales it can only be lower.
_PILOT, _PROMISING = 256, 0.3
_FARTHEST_START = 6.0  # from the first summit: a vague prior's draws would overflow
#: A second mode would show as a lack of concavity: towards so many draws of the prior, or so many
#: of the Gaussian made this many times wider.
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
    structure, rng = Structure.of(target), np.random.default_rng(0)
    mask = structure.mask(names := structure.field)
    if not (most_nodes := _most_nodes(target, int(mask.sum()))) or target.gradient is None:
        return None, []
    field = LatentField(counted(target.logp), counted(target.gradient_for_many_calls()), mask)
    start = field.at(starts[~mask, 0], field.rough(starts[:, 0]))
    if start.log_mass == -np.inf:
        return None, []
    first = field.summit(start)
    prior = Priors.of(target.whole).scattered(_LINES, rng)[target.shared]

    def is_gaussian(top: Gaussian) -> bool:
        wide = top.mean[:, None] + _WIDE * top.factor @ rng.standard_normal((mask.sum(), _DRAWS))
        ends = np.hstack([wide, -np.column_stack([top.mode, wide]), starts[mask], prior[mask]])
        return field.efficiency(top, _PILOT) >= _PROMISING and field.is_concave(top, ends)

    if not (serves := is_gaussian(first.top)) and structure.small_groups(structure.long_latents):
        return None, []  # the search on their marginal finds its summits
    # The searches set out from the prior's least and greatest draw of each scale.
    centre, drawn = first.top.scales[:, None], prior[~mask]
    away = drawn[:, np.union1d(drawn.argmin(axis=1), drawn.argmax(axis=1))] - centre
    away = centre + away.clip(-_FARTHEST_START, _FARTHEST_START)
    summits = field.summits(first, np.hstack([away, starts[~mask, 1:]]))
    modes = [field.mode_at(x) for x in summits]
    if all(serves if x is first else is_gaussian(x.top) for x in summits):
        with suppress(Unbounded):
            grid = Interpolated(field, summits, most_nodes, ", ".join(names))
            return grid if grid.lost_share(counted(target.logp)) < MOST_UNSEEN else None, modes
    return None, modes


def _most_nodes(target: Target, size: int) -> int:
    """Zero where a grid would not pay."""
    scales = target.space.dim - size
    if not (0 < scales <= MOST_SCALES and _FEWEST_LATENTS <= size <= _MOST_LATENTS):
        return 0
    each = 8 * size * target.work + size**3 // 4 + _WORK_A_CALL
    most = int(min(_MOST_WORK / each, _MOST_NUMBERS / size**2))
    return most if most > _USUAL_NODES[scales - 1] else 0
