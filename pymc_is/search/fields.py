"""The step that finds a latent field, and fits a density to it and its scales."""

import numpy as np

from pymc_is.adaptation.interpolation import Interpolated, Unbounded
from pymc_is.adaptation.latent_field import LatentField
from pymc_is.adaptation.objective import Objective
from pymc_is.proposals.priors import Priors
from pymc_is.search import fitting
from pymc_is.search.task import Task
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
_STARTS, _FARTHEST_START = 3, 6.0  # of the scales' prior, and how far from the summit
#: The density must be concave towards so many draws of the prior, and draws this many sds wide.
_LINES, _WIDE = 32, 3.0


def fit(task: Task, objective: Objective) -> fitting.Findings:
    """The grid needs no seed, so a model is examined once for the same starts."""
    task.show(description="Fitting latents")
    key = Interpolated, task.starts.tobytes()
    if (grid := task.target.keep(key, lambda: _grid(task.target, task.starts))) is None:
        return fitting.Findings()
    return fitting.fit_on_grid(task, objective, grid)


def _grid(target: Target, starts: np.ndarray) -> Interpolated | None:
    """None unless the latents have one mode whatever the scales, and the scales have one too."""
    space, rng = target.space, np.random.default_rng(0)
    latents = [
        v
        for v in space.variables.values()
        if v.transform is None
        or "ZeroSum" in type(v.transform).__name__
        or len(v.coordinates) > _MOST_SCALES
    ]
    mask = space.mask(latents)
    if not (most_nodes := _most_nodes(target, int(mask.sum()))) or target.gradient is None:
        return None
    field = LatentField(target.logp, target.gradient_for_many_calls(), mask)
    first = field.at(starts[~mask, 0], field.rough(starts[:, 0]))
    if first.log_mass == -np.inf:
        return None
    top, steps = field.summit(first)
    if field.efficiency(top, _PILOT) < _PROMISING:
        return None
    prior = Priors.of(target.whole).scattered(_LINES, rng)[target.shared]
    wide = top.mean[:, None] + _WIDE * top.factor @ rng.standard_normal((mask.sum(), _STARTS))
    mirrored = -np.column_stack([top.mode, wide])
    if not field.is_concave(top, np.hstack([wide, mirrored, starts[mask], prior[mask]])):
        return None
    away = (prior[~mask, :_STARTS] - top.scales[:, None]).clip(-_FARTHEST_START, _FARTHEST_START)
    if field.has_other_summit(top, np.hstack([top.scales[:, None] + away, starts[~mask, 1:]])):
        return None
    try:
        return Interpolated(field, top, steps, most_nodes, ", ".join(v.name for v in latents))
    except Unbounded:
        return None


def _most_nodes(target: Target, size: int) -> int:
    """Zero where a grid would not pay."""
    scales = target.space.dim - size
    if not (0 < scales <= _MOST_SCALES and _FEWEST_LATENTS <= size <= _MOST_LATENTS):
        return 0
    each = 8 * size * target.work + size**3 // 4 + _WORK_A_CALL
    most = int(min(_MOST_WORK / each, _MOST_NUMBERS / size**2))
    return most if most > _USUAL_NODES[scales - 1] else 0
