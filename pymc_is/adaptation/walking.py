"""Metropolis moves for a population of particles.

The particles only shape and check proposals, so their own bias never reaches an estimate.
"""

import numpy as np

from pymc_is.adaptation.goal import Goal

_LEAPS = 16


def differential_move(
    goal: Goal, z: np.ndarray, stride: float, rng: np.random.Generator
) -> np.ndarray:
    """Symmetric moves along differences of particles, in all coordinates or in a few.

    A whole difference can jump between modes (ter Braak, 2006).
    """
    d, n = z.shape
    moving = rng.random((d, n)) < rng.choice([1.0, 0.3, 1 / d, 0.0], n)
    moving[rng.integers(d, size=n), np.arange(n)] = True
    length = stride * 1.7 / np.sqrt(moving.sum(axis=0)) * np.exp(0.7 * rng.standard_normal(n))
    length[rng.random(n) < 0.1] = 1.0
    step = (z[:, rng.permutation(n)] - z[:, rng.permutation(n)]) * length
    blur = np.where(goal.discrete, 0.5, 1e-3 * z.std(axis=1) + 1e-9)[:, None]
    return z + moving * (step + blur * rng.standard_normal((d, n)))


def tuned(stride: float, taken: np.ndarray, aim: float) -> float:
    return float(np.clip(stride * np.exp(taken.mean() - aim), 1e-4, 2.0))


def wander(goal: Goal, z: np.ndarray, evaluations: float, rng: np.random.Generator) -> np.ndarray:
    """Let the particles follow the goal, by Hamiltonian moves where it has a gradient."""
    z, logp, n = z.copy(), goal.logp(z), z.shape[-1]
    hamiltonian = goal.gradient is not None
    stride = 0.3
    for _ in range(max(int(evaluations / n / (_LEAPS if hamiltonian else 1)), 4)):
        with np.errstate(all="ignore"):
            if hamiltonian:
                moved, spent = _leaps(goal, z, stride, rng)
            else:
                moved, spent = differential_move(goal, z, stride, rng), np.zeros(n)
            reached = goal.logp(moved)
            taken = reached - logp - spent > -rng.standard_exponential(n)
        z[:, taken], logp[taken] = moved[:, taken], reached[taken]
        stride = tuned(stride, taken, 0.65 if hamiltonian else 0.3)
    return z


def _leaps(
    goal: Goal, z: np.ndarray, stride: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The end of a trajectory and its gain in kinetic energy. Step sizes vary widely, since the
    places worth finding, such as a funnel's neck, need much smaller ones than the bulk."""
    assert goal.gradient is not None
    covariance = np.atleast_2d(np.cov(z))
    root = np.linalg.cholesky(covariance + np.diag(1e-9 * np.diag(covariance) + 1e-300))
    size = stride * np.exp(0.5 - 1.3 * rng.standard_exponential(z.shape[-1]))
    first = rng.standard_normal(z.shape)
    momentum = first + size / 2 * (root.T @ goal.gradient(z))
    for leap in range(1, _LEAPS + 1):
        z = z + size * (root @ momentum)
        momentum += size / (1 + (leap == _LEAPS)) * (root.T @ goal.gradient(z))
    goal.budget.left -= _LEAPS * z.shape[-1]
    return z, 0.5 * (momentum**2 - first**2).sum(axis=0)
