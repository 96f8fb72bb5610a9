"""Moves that need no gradient, for a density that is a standard normal times exp(beta * excess)."""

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
