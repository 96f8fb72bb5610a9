"""Look for mass that a target has, and that weighted draws made for another one lack.

Their weights cannot show it: they are even wherever the draws are.
"""

import numpy as np
from scipy import stats

from pymc_is.adaptation import laplace
from pymc_is.adaptation.candidates import Candidate
from pymc_is.adaptation.objective import Pilot
from pymc_is.checks.balance import is_cut_short
from pymc_is.estimators.means import self_normalized_mean, unit_weights
from pymc_is.estimators.resampling import systematic
from pymc_is.estimators.variance import Design
from pymc_is.estimators.weights import Weights
from pymc_is.multimodal.finding import Landscape
from pymc_is.proposals.modes import Region
from pymc_is.search import fits, groups
from pymc_is.search.findings import FEW
from pymc_is.search.scouts import Scouts
from pymc_is.search.task import Task
from pymc_is.structure.branches import forcings
from pymc_is.structure.supports import small_supports
from pymc_is.structure.symmetry import images

_DRAWS = 2048  # of a pilot: enough to tell a mode's share to a few percent of itself
_STARTS, _PRIOR_DRAWS = 8, 32  # few, since the check must cost far less than a new fit
_TRIALS = 8192  # evaluations, half a default run's, for discrete values that no draw has
_GAUGED = 3  # coordinates whose error bars stand for all, as they share their weights
_FALSE_ALARMS = 0.001  # the chance that a test refits sound draws: too seldom to cost time
#: A mode is lacking if the draws give it under this share of its mass, and the gap is so many
#: errors. A smaller gap shows in the weights.
_SHORT, _ERRORS = 0.5, 3.0
_CLOSE = 500  # a pilot's effective draws, from which its moments are no mere noise
_ELSEWHERE = 1.0  # Bhattacharyya's distance: 2.8 sds, where few draws reach
_SPARE = 3.0  # times Good and Turing's estimate of the undrawn values' mass, which is rough


def lacks_mass(task: Task, draws: Pilot, design: Design, same_support: bool) -> bool:
    """Enough to show beside the draws' error bars. `same_support` is for one that is known to be no
    wider than that which they were made for."""
    weights, target = draws.weights, task.target
    z = np.where(weights.relative > 0, draws.z, draws.z[:, weights.relative.argmax(), None])
    if not same_support and is_cut_short(
        target, task.logp, z, draws.logp, weights, design, _FALSE_ALARMS
    ):
        return True
    typical = task.rng.permutation(systematic(weights.relative, _DRAWS, task.rng))
    if target.space.discrete.any():
        if _lacks_a_value(task, z, typical, weights, design):
            return True
        found = groups.discrete(task)
        if found and found.integrator.exact and _labels_differ(task, found, z[:, typical], weights):
            return True
        if found is None or not found.integrator.groups.space.dim:
            return False
        task, z = task.on(found.integrator.marginal), z[found.integrator.marginal.shared]
    return _lacks_a_mode(task, z, z[:, typical], weights, design)


def _labels_differ(task: Task, found: groups.Found, z: np.ndarray, weights: Weights) -> bool:
    """From exact draws given the rest, which also reach values that need several to change."""
    mask = found.integrator.groups.mask
    own, due = z[mask], found.integrator.lift(z[~mask], 1, task.rng).z[mask]
    variance = (own.var(axis=1) + due.var(axis=1)) / min(weights.ess, z.shape[-1])
    most = stats.norm.isf(_FALSE_ALARMS / 2 / len(own)) * np.sqrt(variance)
    return bool((np.abs((own - due).mean(axis=1)) > most).any())


def _lacks_a_value(
    task: Task, z: np.ndarray, typical: np.ndarray, weights: Weights, design: Design
) -> bool:
    """Whether values of discrete coordinates that no draw has should have had many.

    A value's mass is the mean of its odds against a draw's own value, times the mass of that one.
    """
    (lowest, sizes), prior = small_supports(task.target), task.scattered(_PRIOR_DRAWS)
    unseen, masses, seen_once = [], np.zeros((len(z), len(typical))), 0
    for row in np.flatnonzero(task.target.space.discrete):
        seen, which, counts = np.unique(z[row], return_inverse=True, return_counts=True)
        tried = np.r_[seen - 1, seen + 1, 0, prior[row].round()]
        tried = lowest[row] + np.arange(sizes[row]) if sizes[row] else tried
        unseen += [(row, value) for value in np.setdiff1d(tried, seen)]
        masses[row] = np.bincount(which, weights.relative / weights.n)[which[typical]]
        seen_once += (counts == 1).sum()
    if not unseen:
        return False
    rows, values = map(np.array, zip(*unseen, strict=True))
    count, due = int(np.clip(_TRIALS // len(rows), 1, len(typical))), np.zeros(len(rows))
    own, pairs = task.logp(z[:, typical[:count]]), np.indices((len(rows), count)).reshape(2, -1)
    for value, origin in np.array_split(pairs, -(-pairs.shape[1] // _DRAWS), axis=1):
        points = z[:, typical[origin]]
        points[rows[value], np.arange(len(value))] = values[value]
        odds = np.exp(np.fmax(task.logp(points) - own[origin], -np.inf).clip(max=0.0))
        due += np.bincount(value, masses[rows[value], origin] * odds, len(due))
    due *= unit_weights(weights, design).ess / count
    most = stats.poisson.isf(_FALSE_ALARMS, _SPARE * (seen_once + 1))
    return bool(due.max() > np.log(len(due) / _FALSE_ALARMS) or due.sum() > most)


def _lacks_a_mode(
    task: Task, z: np.ndarray, typical: np.ndarray, weights: Weights, design: Design
) -> bool:
    objective, target, starts = task.objective(), task.target, [typical[:, 0]]
    if not fits.can_seek_modes(objective):
        return False
    logp = objective.logp
    if objective.dim > FEW and not (forcings(target) or images(target, logp, starts[0])[0]):
        starts += list(Scouts.sent(task, typical).beyond_valleys(0.0).T[:_STARTS])
        if len(starts) == 1:
            return False
    if (landscape := fits.modes_of(task.also_from(starts), objective).landscape) is None:
        return False
    return _is_short_of(task, landscape, z, Region.of(typical), weights, design)


def _is_short_of(
    task: Task, landscape: Landscape, z: np.ndarray, bulk: Region, weights: Weights, design: Design
) -> bool:
    objective, modes = task.objective(), landscape.modes
    if modes[1:]:  # which may all lie in a funnel's neck, so the pilot covers the draws' bulk too
        factor = np.diag(bulk.factor) if bulk.factor.ndim == 1 else bulk.factor
        height = modes[0].log_mass - np.linalg.slogdet(factor)[1]
        modes = [*modes, laplace.Mode(bulk.centre, factor, height, True, 0)]
    pilot = Candidate.tried(objective, laplace.at_modes(modes), _DRAWS, task.rng).pilot
    own = pilot.weights
    if len(landscape.modes) == 1:
        if not own.ess > _CLOSE:
            return False
        drawn = pilot.z[:, systematic(own.relative, _DRAWS, task.rng)]
        return bulk.distance(Region.of(drawn)) > _ELSEWHERE
    # The least error of a mean, in sds.
    error = min(self_normalized_mean(x, weights, design).ess ** -0.5 for x in z[:_GAUGED])
    shares = (np.exp(landscape.partition.log_shares(x)) for x in (pilot.z, z))
    for mode, theirs, ours in zip(landscape.partition.regions, *shares, strict=True):
        due = self_normalized_mean(theirs, own, Design.independent(own.n))
        given = self_normalized_mean(ours, weights, design)
        reach = np.max((np.abs(mode.centre - bulk.centre) + mode.sd) / bulk.sd)
        least = max(_ERRORS * np.hypot(due.mcse, given.mcse), error / max(reach, 1.0))
        if given.value < _SHORT * due.value and due.value - given.value > least:
            return True
    return False
