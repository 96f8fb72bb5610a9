"""Metropolis's test, and proposals for it that need no gradient."""

import numpy as np


def accepted(log_ratio: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Metropolis's test. NaN fails it."""
    return log_ratio > -rng.standard_exponential(log_ratio.shape)


def crank_nicolson(x: np.ndarray, angle: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A proposal that leaves the normal invariant (Cotter, Roberts, Stuart and White, 2013).

    At a right angle it is an independent draw.
    """
    return np.cos(angle) * x + np.sin(angle) * rng.standard_normal(x.shape)


def random_walk(x: np.ndarray, step: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A symmetric proposal, which does not stick in tails that are heavier than the normal's."""
    return x + step * rng.standard_normal(x.shape)


def differential_evolution(
    z: np.ndarray, discrete: np.ndarray, stride: float, rng: np.random.Generator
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
    blur = np.where(discrete, 0.5, 1e-3 * z.std(axis=1) + 1e-9)[:, None]
    return z + moving * (step + blur * rng.standard_normal((d, n)))
