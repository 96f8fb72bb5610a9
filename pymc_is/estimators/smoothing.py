"""Pareto smoothing (Vehtari, Simpson, Gelman, Yao and Gabry, 2024), where weights may be zero."""

import numpy as np

from pymc_is.estimators.weights import Weights


def smoothed(weights: Weights) -> Weights:
    """With the largest replaced by their fitted tail's quantiles, none above the largest."""
    tail, w = weights.tail, weights.relative.copy()
    if not (count := len(tail.excess)) or not np.isfinite(tail.k) or tail.k == 0:
        return weights
    top = np.argpartition(w, -count)[-count:]
    with np.errstate(over="ignore"):
        fitted = tail.quantile((np.arange(count) + 0.5) / count)
    w[top[np.argsort(w[top])]] = np.minimum(fitted, w.max())
    mean = w.mean()
    return Weights(w / mean, weights.log_mean + float(np.log(mean)), weights.n_nan)
