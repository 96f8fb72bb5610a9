"""Tell a model that overflows where it has no mass from one that is undefined where it has."""

from collections.abc import Callable

import numpy as np

#: How far the log density must have fallen below the bulk's: a factor of 1e-11.
_DIED_OUT = 25.0
#: Few enough not to creep up on a boundary at which a sound density merely vanishes.
_HALVINGS = 5


def died_out_before(
    logp: Callable[[np.ndarray], np.ndarray], z: np.ndarray, bulk: np.ndarray, level: float
) -> np.ndarray:
    """For points `z` where `logp` is NaN or +inf: whether, on the way there from the point `bulk`,
    it is negligible beside `level` at the last place where it is defined."""
    low, high = np.zeros(z.shape[-1]), np.ones(z.shape[-1])
    last = np.full(z.shape[-1], np.inf)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        value = logp(bulk[:, None] + middle * (z - bulk[:, None]))
        defined = value < np.inf
        low, high = np.where(defined, middle, low), np.where(defined, high, middle)
        last = np.where(defined, value, last)
    # A draw can be so far out that even its first fraction overflows: then start again from that.
    again = (last == np.inf) & (np.abs(z - bulk[:, None]).max(axis=0) > 1 + np.abs(bulk).max())
    dead = last < level - _DIED_OUT
    if again.any():
        nearer = bulk[:, None] + high[again] * (z[:, again] - bulk[:, None])
        dead[again] = died_out_before(logp, nearer, bulk, level)
    return dead
