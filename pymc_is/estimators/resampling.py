"""Equal-weight draws from weighted ones, as indices."""

import numpy as np


def systematic(
    weights: np.ndarray, count: int, rng: np.random.Generator, shuffle: bool = True
) -> np.ndarray:
    """Each draw is copied within one of its expected number of times.

    The draws are shuffled first, and copies stay adjacent. ArviZ then sees the copies as
    autocorrelation, and its effective sample size is that of the weighted draws. The states
    of a Markov chain must keep their order, or their own autocorrelation would be hidden.
    """
    order = rng.permutation(len(weights)) if shuffle else np.arange(len(weights))
    reached = np.cumsum(weights[order])
    taken = np.floor(reached * (count / reached[-1]) + rng.random()).astype(np.intp)
    taken[reached == reached[-1]] = count
    return np.repeat(order, np.diff(taken.clip(max=count), prepend=0))


def by_rejection(log_ratio: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The draws that are accepted, each with probability exp(`log_ratio`)."""
    return np.flatnonzero(-rng.standard_exponential(len(log_ratio)) < log_ratio)
