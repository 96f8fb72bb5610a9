"""How far weights can be tempered before too few draws carry them."""

from collections.abc import Callable

import numpy as np


def power_for(log_weight: np.ndarray, ess: float, most: float = 1.0, share: float = 0.7) -> float:
    """The weights' largest power up to `most` that leaves `ess`, or a `share` of nonzero ones."""
    finite = log_weight[np.isfinite(log_weight)]
    finite = finite - finite.max()
    ess = min(ess, share * len(finite))

    def enough(power: float) -> bool:
        w = np.exp(power * finite)
        return bool(w.sum() ** 2 >= ess * (w @ w))

    return largest_where(enough, most)


def largest_where(enough: Callable[[float], bool], most: float) -> float:
    """The largest positive number, up to `most`, that is small `enough`."""
    if enough(most):
        return most
    low, high = np.log(most) - 200, np.log(most)
    for _ in range(16):
        middle = (low + high) / 2
        low, high = (middle, high) if enough(np.exp(middle)) else (low, middle)
    return float(np.exp(low))
