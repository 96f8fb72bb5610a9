"""Laplace's method (Tierney and Kadane, 1986): Newton's method from many starts at once, and a
Gaussian at each mode."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_is._linalg import eigh
from pymc_is.adaptation.mixtures import Component, FlowMixture
from pymc_is.adaptation.objective import Objective
from pymc_is.proposals.flow import Flow

_STEP_LENGTHS = np.array([1.0, 3.0, 0.4, 0.1, 0.02, 1e-3, 1e-5])  # Newton's step can be far off
_REACHES = (0.5, 0.05)  # steps cut to these shares of the point's size are tried too; see `climb`
_LONGEST_LOG_STEP = 6.0  # a factor of 400; see `_bounded`
#: Where a step promises this gain and makes none, as on a straight slope beside a steep wall,
#: these lengths along the gradient are tried, in units of the point's size.
_PROMISED, _STEEPEST = 100.0, np.array([0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4])
_MOST_ITERATIONS = 120  # Newton's method needs far fewer, unless there is no summit
_PATIENCE = 30  # iterations for the other starts once the best has converged, so none drags on
NEGLIGIBLE = 12.0  # in log mass: six millionths, which no run's error would show
_LARGEST_MULTISTART = 200  # coordinates; beyond, more starts are no help
#: The array elements and evaluations that one Newton step from all the starts may cost.
_STEP_WORK, _STEP_EVALUATIONS = 3e7, 5e3
_LEAST_SHARE = 0.1  # of the heaviest mode's, since a light mode's mass may be underestimated
_CONVERGED = 1e-3  # a gain in log density that leaves the centre within 0.05 sds
_SAME = 1.5  # sds within which two modes are one: such Gaussians have no valley between them
#: Starts guard against a poor local mode, and each costs a climb: the fewest, the usual number if
#: the budget allows each of them the usual steps, and the most.
_FEWEST_STARTS, _USUAL_STARTS, _USUAL_STEPS, _MOST_STARTS = 3, 16, 100, 32
_BETWEEN = np.array([0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97])  # where a valley is sought
_MOST_KEPT = 100  # more than can be weighed, and each is compared with all the others
_DISTRUST = 6  # iterations that a start gets to find the scales for its finite differences
#: A Gaussian falls by 1 over root two sds. Outside this range, curvature is no guide to the width.
_GAUSSIAN_DROP = (0.3, 3.0)


@dataclass(frozen=True)
class Mode:
    """`factor @ factor.T` is the covariance; its last column is the least curved direction.

    `leverage` is how many times more it matters than its mass, as it lies far out.
    """

    centre: np.ndarray
    factor: np.ndarray
    logp: float
    converged: bool
    hits: int
    leverage: float = 1.0

    @property
    def log_mass(self) -> float:
        return self.logp + float(np.linalg.slogdet(self.factor)[1])


def start_count(objective: Objective) -> int:
    cost, dim = iteration_cost(objective), objective.dim
    affordable = min(_STEP_WORK / (objective.work + 4 * dim**2), _STEP_EVALUATIONS) / cost
    count = int(np.clip(affordable, _FEWEST_STARTS, _MOST_STARTS))
    if not takes_many_starts(objective):
        return count
    return max(count, min(_USUAL_STARTS, int(objective.budget.left / (_USUAL_STEPS * cost))))


def takes_many_starts(objective: Objective) -> bool:
    return objective.dim <= _LARGEST_MULTISTART


def at_modes(modes: list[Mode]) -> FlowMixture:
    masses = np.array([mode.log_mass for mode in modes])
    shares = np.maximum(np.exp(masses - masses.max()), _LEAST_SHARE)
    parts = (Component(Flow.gaussian(mode.centre, mode.factor)) for mode in modes)
    return FlowMixture(tuple(parts), shares / shares.sum())


def iteration_cost(objective: Objective) -> int:
    """What one Newton step from one start costs, in evaluations."""
    d = objective.dim
    derivatives = 3 * (d + 1) if objective.gradient else d * (d + 1) + 1
    return len(_STEP_LENGTHS) + len(_REACHES) + derivatives


def find_modes(
    objective: Objective, starts: np.ndarray, iterations: int = _MOST_ITERATIONS
) -> list[Mode]:
    """The distinct modes that hold mass, the heaviest first."""
    return climb(objective, starts, iterations)[0]


def climb(
    objective: Objective,
    starts: np.ndarray,
    iterations: int = _MOST_ITERATIONS,
    depth: float = NEGLIGIBLE,
) -> tuple[list[Mode], int]:
    """`find_modes` to this `depth` in log mass, and the number of summits that were left out."""
    values = objective.logp(starts)
    z, values = starts[:, np.isfinite(values)].T.copy(), values[np.isfinite(values)]
    count, d = z.shape
    scales, roots = np.ones((count, d)), np.zeros((count, d, d))
    hits, converged = np.ones(count, int), np.zeros(count, bool)
    floor, waited = objective.budget.left / 2, 0
    for iteration in range(iterations):
        active = np.flatnonzero((hits > 0) & ~converged)
        if not len(active) or waited > _PATIENCE or (iteration and objective.budget.left < floor):
            break
        with np.errstate(all="ignore"):
            newton = _newton(objective, z[active], scales[active])
            step, slope, scales[active], roots[active], sound = newton
            # A coordinate with almost no curvature would spoil the step of all the others.
            reach = 1 + np.abs(z[active])
            moves = [step * t for t in _STEP_LENGTHS]
            moves += [step.clip(-reach * t, reach * t) for t in _REACHES]
            gain = _take_best(objective, z, values, active, np.stack(moves, axis=1))
            if (stalled := (gain < _CONVERGED) & ((slope * step).sum(axis=1) > _PROMISED)).any():
                unit = slope * (reach.max(axis=1) / np.abs(slope).max(axis=1))[:, None]
                ladder = unit[stalled, None] * _STEEPEST[:, None]
                gain[stalled] = _take_best(objective, z, values, active[stalled], ladder)
            converged[active] = (gain < _CONVERGED) & (sound | (iteration > _DISTRUST))
            _merge(z, values, roots, hits)
        waited += converged[np.where(hits > 0, values, -np.inf).argmax()]
    kept = np.flatnonzero(hits > 0)
    if converged[kept].any():
        kept = kept[converged[kept] | (values[kept] == values[kept].max())]
    modes = []
    for i in kept:
        if values[i] >= values[kept].max() - max(NEGLIGIBLE + 10 * d, depth + d):
            factor = _checked_factor(objective, z[i], values[i], roots[i])
            modes.append(Mode(z[i], factor, values[i], converged[i], hits[i]))
    modes, summits = distinct(objective, modes, depth), int(converged[kept].sum())
    held = sum(mode.hits for mode in modes)
    return modes, max(summits - len(modes), 0) if hits[kept].sum() > held else 0


def _take_best(
    objective: Objective, z: np.ndarray, values: np.ndarray, rows: np.ndarray, moves: np.ndarray
) -> np.ndarray:
    """Move these rows of `z` and `values` by each one's best move if that goes up; the gains."""
    trials = z[rows, None] + _bounded(moves, objective.logs)
    reached = objective.logp(trials.reshape(-1, z.shape[1]).T).reshape(len(rows), -1)
    best = np.arange(len(rows)), reached.argmax(axis=1)
    gain = reached[best] - values[rows]
    z[rows[gain > 0]] = trials[best][gain > 0]
    values[rows] = np.maximum(values[rows], reached[best])
    return gain


def _bounded(moves: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """A leap in a logarithm can land where rounding errors make a higher peak than any true one."""
    longest = np.abs(moves[..., logs]).max(axis=-1, keepdims=True, initial=0.0)
    return moves / np.maximum(longest / _LONGEST_LOG_STEP, 1.0)


def distinct(objective: Objective, modes: list[Mode], depth: float) -> list[Mode]:
    """Without repeats, and without modes below this `depth` in log mass even with heavy tails."""
    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda mode: -mode.log_mass):
        for i, other in enumerate(kept):
            if _is_same(objective, other, mode):
                kept[i] = replace(other, hits=other.hits + mode.hits)
                break
        else:
            if len(kept) == _MOST_KEPT:
                break
            if not kept or mode.log_mass > kept[0].log_mass - depth - objective.dim / 2:
                kept.append(mode)
    return kept


def _is_same(objective: Objective, heavier: Mode, mode: Mode) -> bool:
    gap = mode.centre - heavier.centre
    near, far = sorted(np.linalg.norm(np.linalg.solve(x.factor, gap)) for x in (heavier, mode))
    if far <= _SAME or near >= 4 * np.sqrt(objective.dim):
        return bool(far <= _SAME)
    # Newton's method also stops at kinks, which no valley parts from each other.
    between = objective.logp(heavier.centre[:, None] + np.outer(gap, _BETWEEN))
    return bool(between.min() >= min(mode.logp, heavier.logp) - _CONVERGED)


def _newton(objective: Objective, z: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, ...]:
    """Uphill steps, gradients, new scales, roots of the precisions, and whether they are sound."""
    slope, hessian = _derivatives(objective, z, scales)
    curvature = np.abs(np.einsum("sii->si", hessian))
    finite = np.isfinite(curvature)
    found = np.where(curvature > 0, curvature**-0.5, scales).clip(1e-100, 1e3 * scales)
    found = np.where(finite, found, scales / 30)
    sound = (finite & (found > scales / 30)).all(axis=1)
    scaled = -hessian * found[:, :, None] * found[:, None, :]
    sizes, axes = eigh(np.nan_to_num(scaled, posinf=0, neginf=0).clip(-1e12, 1e12))
    # Taking sizes without their signs turns a saddle into a way up.
    sizes = np.maximum(np.abs(sizes), 1e-11)
    pull = np.einsum("sij,si->sj", axes, np.nan_to_num(slope * found, posinf=0, neginf=0))
    sizes = np.maximum(sizes, np.where(sizes < 1e-10, np.abs(pull) / 100, 0))
    step = found * np.einsum("sij,sj->si", axes, pull / sizes)
    roots = (axes * np.sqrt(sizes)[:, None, :] / found[:, :, None]).swapaxes(1, 2)
    return step, np.nan_to_num(slope, posinf=0, neginf=0), found.clip(max=1e8), roots, sound


def _derivatives(
    objective: Objective, z: np.ndarray, scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    count, d = z.shape
    if objective.gradient is not None:
        h = np.maximum(1e-5 * scales, 1e-13 * np.abs(z))
        points = z[:, None] + np.vstack([np.zeros(d), np.eye(d)]) * h[:, None]
        objective.budget.left -= 3 * count * (d + 1)
        slopes = objective.gradient(np.ascontiguousarray(points.reshape(-1, d).T))
        slopes = slopes.T.reshape(points.shape)
        if np.isfinite(slopes).all(axis=(1, 2)).any() or d > 20:
            hessian = (slopes[:, 1:] - slopes[:, :1]) / h[:, :, None]
            return slopes[:, 0], (hessian + hessian.swapaxes(1, 2)) / 2
    h, (i, j) = 0.02 * scales, np.triu_indices(d, 1)
    moves = np.vstack([np.eye(d), np.eye(d)[i] + np.eye(d)[j]])
    points = z[:, None] + np.vstack([np.zeros(d), moves, -moves]) * h[:, None]
    values = objective.logp(points.reshape(-1, d).T).reshape(count, -1)
    up, down = np.split(values[:, 1:] - values[:, :1], 2, axis=1)
    bend = up + down
    hessian = bend[:, :d, None] * np.eye(d)
    hessian[:, i, j] = hessian[:, j, i] = (bend[:, d:] - bend[:, i] - bend[:, j]) / 2
    return (up - down)[:, :d] / (2 * h), hessian / (h[:, :, None] * h[:, None, :])


def _merge(z: np.ndarray, values: np.ndarray, roots: np.ndarray, hits: np.ndarray) -> None:
    """Drop each start that has come within a standard deviation of a higher one."""
    alive = np.flatnonzero(hits > 0)
    alive = alive[np.argsort(-values[alive], kind="stable")]
    gaps = z[alive][None] - z[alive][:, None]
    distance = np.square(gaps @ roots[alive].swapaxes(1, 2)).sum(axis=-1)
    near = np.triu(np.maximum(distance, distance.T) < 1, 1)
    for lower in np.flatnonzero(near.any(axis=0))[::-1]:
        hits[alive[near[:, lower].argmax()]] += hits[alive[lower]]
        hits[alive[lower]] = 0


def _checked_factor(
    objective: Objective, centre: np.ndarray, value: float, root: np.ndarray
) -> np.ndarray:
    """Curvature says nothing at a kink, a boundary or a flat top: there, measure the width."""
    sizes = np.linalg.norm(root, axis=0)
    factor = (np.linalg.pinv(root / sizes, rcond=1e-14) / sizes[:, None])[:, ::-1].copy()

    def drops(axes: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        moves = axes[:, :, None, None] * np.outer(lengths, [1, -1])
        reached = objective.logp(centre[:, None] + moves.reshape(len(centre), -1))
        return value - reached.reshape(moves.shape[1:]).max(axis=-1)

    drop = drops(factor, np.array([np.sqrt(2)]))[:, 0]
    wrong = np.flatnonzero(~((drop > _GAUSSIAN_DROP[0]) & (drop < _GAUSSIAN_DROP[1])))
    if len(wrong):
        lengths = 2.0 ** np.arange(-36, 21)
        beyond = drops(factor[:, wrong], lengths) > 1
        factor[:, wrong] *= np.where(beyond.any(axis=1), lengths[beyond.argmax(axis=1)] / 2, 1.0)
    return factor
