"""Tell a model that overflows where it has no mass from one that is undefined where it has."""

from collections.abc import Callable

import numpy as np

#: How far the log density must have fallen below the bulk's: a factor of 1e-11.
_DIED_OUT = 25.0
#: Of the distance: too coarse to creep up on a boundary at which a sound density merely vanishes.
_PRECISION = 1 / 32
_MOST_HALVINGS = 60  # about the bits of a double, after which the interval cannot shrink


def died_out_before(
    logp: Callable[[np.ndarray], np.ndarray], z: np.ndarray, bulk: np.ndarray, typical: float
) -> np.ndarray:
    """For points `z` where `logp` is NaN or +inf: whether, on the way there from the point `bulk`,
    it is negligible beside `typical` at the last place where it is defined."""
    low, high = np.zeros(z.shape[-1]), np.ones(z.shape[-1])
    last = np.full(z.shape[-1], np.inf)
    for _ in range(_MOST_HALVINGS):
        if not len(open_ := np.flatnonzero(high - low > _PRECISION * high)):
            break
        middle = (low + high)[open_] / 2
        value = logp(bulk[:, None] + middle * (z[:, open_] - bulk[:, None]))
        defined = value < np.inf
        low[open_[defined]], last[open_[defined]] = middle[defined], value[defined]
        high[open_[~defined]] = middle[~defined]
    return last < typical - _DIED_OUT
