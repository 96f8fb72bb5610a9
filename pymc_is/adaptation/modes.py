"""Find the modes from many starts at once, and Laplace's Gaussian at each."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_is.adaptation.goal import Goal

_STEP_LENGTHS = np.array([1.0, 3.0, 0.4, 0.1, 0.02, 1e-3, 1e-5])
_REACHES = (0.5, 0.05)
_LONGEST_LOG_STEP = 6.0
_MOST_ITERATIONS = 120
_PATIENCE = 30  # iterations that the others get once the best start has converged
_NEGLIGIBLE = 12.0  # in log mass


@dataclass(frozen=True)
class Mode:
    """`factor @ factor.T` is the covariance; its last column is the least curved direction."""

    centre: np.ndarray
    factor: np.ndarray
    logp: float
    converged: bool
    hits: int

    @property
    def log_mass(self) -> float:
        return self.logp + float(np.linalg.slogdet(self.factor)[1])


def iteration_cost(goal: Goal) -> int:
    """What one Newton step from one start costs, in evaluations."""
    d = goal.dim
    return len(_STEP_LENGTHS) + len(_REACHES) + (3 * (d + 1) if goal.gradient else d * (d + 1) + 1)


def find_modes(goal: Goal, starts: np.ndarray, iterations: int = _MOST_ITERATIONS) -> list[Mode]:
    """The distinct modes that hold mass, the heaviest first."""
    values = goal.logp(starts)
    z, values = starts[:, np.isfinite(values)].T.copy(), values[np.isfinite(values)]
    count, d = z.shape
    scales, roots = np.ones((count, d)), np.zeros((count, d, d))
    hits, converged = np.ones(count, int), np.zeros(count, bool)
    floor, waited = goal.budget.left / 2, 0
    for iteration in range(iterations):
        active = np.flatnonzero((hits > 0) & ~converged)
        if not len(active) or waited > _PATIENCE or (iteration and goal.budget.left < floor):
            break
        with np.errstate(all="ignore"):
            step, scales[active], roots[active], sound = _newton(goal, z[active], scales[active])
            # A coordinate with almost no curvature would spoil the step of all the others.
            reach = 1 + np.abs(z[active])
            moves = [step * t for t in _STEP_LENGTHS] + [
                step.clip(-reach * t, reach * t) for t in _REACHES
            ]
            trials = z[active, None] + _bounded(np.stack(moves, axis=1), goal.logs)
            reached = goal.logp(trials.reshape(-1, d).T).reshape(len(active), -1)
            best = np.arange(len(active)), reached.argmax(axis=1)
            gain = reached[best] - values[active]
            z[active[gain > 0]] = trials[best][gain > 0]
            values[active] += np.maximum(gain, 0)
            converged[active] = (gain < 1e-3) & (sound | (iteration > 6))
            _merge(z, values, roots, hits)
        waited += converged[np.where(hits > 0, values, -np.inf).argmax()]
    kept = np.flatnonzero(hits > 0)
    if converged[kept].any():
        kept = kept[converged[kept] | (values[kept] == values[kept].max())]
    modes = [
        Mode(
            z[i], _checked_factor(goal, z[i], values[i], roots[i]), values[i], converged[i], hits[i]
        )
        for i in kept
        if values[i] >= values[kept].max() - _NEGLIGIBLE - 10 * d
    ]
    return distinct(goal, modes)


def _bounded(moves: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """A leap in a logarithm can land where rounding errors make a higher peak than any true one."""
    longest = np.abs(moves[..., logs]).max(axis=-1, keepdims=True, initial=0.0)
    return moves / np.maximum(longest / _LONGEST_LOG_STEP, 1.0)


def distinct(goal: Goal, modes: list[Mode]) -> list[Mode]:
    """Without repeats and without modes of negligible mass."""
    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda mode: -mode.log_mass):
        for i, other in enumerate(kept):
            if _is_same(goal, other, mode):
                kept[i] = replace(other, hits=other.hits + mode.hits)
                break
        else:
            if not kept or mode.log_mass > kept[0].log_mass - _NEGLIGIBLE:
                kept.append(mode)
    return kept


def _is_same(goal: Goal, heavier: Mode, mode: Mode) -> bool:
    gap = mode.centre - heavier.centre
    distance = np.linalg.norm(np.linalg.solve(heavier.factor, gap))
    if not 1.5 < distance < 4 * np.sqrt(goal.dim):
        return bool(distance <= 1.5)
    # Newton's method also stops at kinks, which no valley parts from each other.
    between = goal.logp(heavier.centre[:, None] + np.outer(gap, np.linspace(0.1, 0.9, 5)))
    return bool(between.min() >= min(mode.logp, heavier.logp))


def _newton(
    goal: Goal, z: np.ndarray, scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Uphill steps, new scales, roots of the precisions, and whether the derivatives were sound."""
    slope, hessian = _derivatives(goal, z, scales)
    curvature = np.abs(np.einsum("sii->si", hessian))
    finite = np.isfinite(curvature)
    found = np.where(curvature > 0, curvature**-0.5, scales).clip(1e-100, 1e3 * scales)
    found = np.where(finite, found, scales / 30)
    sound = (finite & (found > scales / 30)).all(axis=1)
    scaled = -hessian * found[:, :, None] * found[:, None, :]
    sizes, axes = np.linalg.eigh(np.nan_to_num(scaled, posinf=0, neginf=0).clip(-1e12, 1e12))
    # Taking sizes without their signs turns a saddle into a way up.
    sizes = np.maximum(np.abs(sizes), 1e-11)
    pull = np.einsum("sij,si->sj", axes, np.nan_to_num(slope * found, posinf=0, neginf=0))
    sizes = np.maximum(sizes, np.where(sizes < 1e-10, np.abs(pull) / 100, 0))
    step = found * np.einsum("sij,sj->si", axes, pull / sizes)
    roots = (axes * np.sqrt(sizes)[:, None, :] / found[:, :, None]).swapaxes(1, 2)
    return step, found.clip(max=1e8), roots, sound


def _derivatives(goal: Goal, z: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count, d = z.shape
    if goal.gradient is not None:
        h = np.maximum(1e-5 * scales, 1e-13 * np.abs(z))
        points = z[:, None] + np.vstack([np.zeros(d), np.eye(d)]) * h[:, None]
        goal.budget.left -= 3 * count * (d + 1)
        slopes = goal.gradient(np.ascontiguousarray(points.reshape(-1, d).T)).T.reshape(
            points.shape
        )
        if np.isfinite(slopes).all(axis=(1, 2)).any() or d > 20:
            hessian = (slopes[:, 1:] - slopes[:, :1]) / h[:, :, None]
            return slopes[:, 0], (hessian + hessian.swapaxes(1, 2)) / 2
    h, (i, j) = 0.02 * scales, np.triu_indices(d, 1)
    moves = np.vstack([np.eye(d), np.eye(d)[i] + np.eye(d)[j]])
    points = z[:, None] + np.vstack([np.zeros(d), moves, -moves]) * h[:, None]
    values = goal.logp(points.reshape(-1, d).T).reshape(count, -1)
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


def _checked_factor(goal: Goal, centre: np.ndarray, value: float, root: np.ndarray) -> np.ndarray:
    """Curvature says nothing at a kink, a wall or a flat top: there, measure the width itself."""
    sizes = np.linalg.norm(root, axis=0)
    factor = (np.linalg.pinv(root / sizes, rcond=1e-14) / sizes[:, None])[:, ::-1].copy()

    def drops(axes: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        moves = axes[:, :, None, None] * np.outer(lengths, [1, -1])
        reached = goal.logp(centre[:, None] + moves.reshape(len(centre), -1))
        return value - reached.reshape(moves.shape[1:]).max(axis=-1)

    drop = drops(factor, np.array([np.sqrt(2)]))[:, 0]
    wrong = np.flatnonzero(~((drop > 0.3) & (drop < 3)))
    if len(wrong):
        lengths = 2.0 ** np.arange(-36, 21)
        beyond = drops(factor[:, wrong], lengths) > 1
        factor[:, wrong] *= np.where(beyond.any(axis=1), lengths[beyond.argmax(axis=1)] / 2, 1.0)
    return factor
