"""Means of latents that were integrated out, from their conditional means and not their draws.

Each replicate's weighted average of those, and of the conditional mean squares, is all that the
estimate and its error need.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from pymc_is.estimators.means import Mean, self_normalized_mean
from pymc_is.results.record import WeightedDraws
from pymc_is.targets.space import Values

_ROUNDING = 1e-12  # of a conditional mean, which is a ratio of sums of exponentials
#: Errors by which the draws' mean may differ from the conditional one. Chance must never do it,
#: among thousands of elements: the test is only for draws that were overwritten.
_ERRORS = 7.0


def by_replicate(moments: Values, log_weight: np.ndarray, labels: np.ndarray) -> dict[int, Values]:
    """The averages within a block, whose draws may share their points of `moments` in runs."""
    found: dict[int, Values] = {}
    for name, x in moments.items():
        logs, own = (y.reshape(x.shape[-1], -1) for y in (log_weight, labels))
        for label, start, count in zip(*np.unique(own[:, 0], True, False, True), strict=True):
            span = slice(start, start + count)
            weights = np.exp(logs[span] - max(logs[span].max(), -1e300)).sum(axis=1)
            held = np.where(weights > 0, x[..., span], 0.0)
            found.setdefault(int(label), {})[name] = held @ weights / max(weights.sum(), 1e-300)
    return found


def stacked(averages: Mapping[int, Values], labels: np.ndarray) -> Values:
    rows = [averages[label] for label in np.unique(labels).tolist()] if averages else [{}]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def means_of(result: WeightedDraws, name: str) -> Iterator[Mean]:
    """Of each element of a variable."""
    columns = result.draws_of(name).reshape(result.labels.size, -1).T
    means = (self_normalized_mean(x, result.weights, result.design) for x in columns)
    if name not in result.moments or not _agree(result, name, columns):
        yield from means
        return
    shares, first, values, sds = _pooled(result, name)
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = np.sqrt((shares**2 / (1 - shares)) @ np.square(first - values))
    for mean, value, error, sd in zip(means, values, errors, sds, strict=True):
        error = float(np.hypot(error, _ROUNDING * abs(value) + result.weights.rounding * sd))
        if columns.dtype.kind != "f":  # a value too rare to be drawn is no doubt here
            mean = replace(mean, sd=sd, n_terms=0.0, pareto_k=result.units.tail.k, peak=0.0)
        yield replace(mean, value=float(value), mcse=error)


def _pooled(result: WeightedDraws, name: str) -> tuple[np.ndarray, ...]:
    """The replicates' shares of the weight and their means; and each element's mean and sd."""
    replicates = np.unique(result.labels.ravel(), return_inverse=True)[1]
    shares = np.bincount(replicates, result.weights.relative) / result.weights.n
    first, second = result.moments[name].reshape(len(shares), 2, -1).swapaxes(0, 1)
    means = shares @ first
    return shares, first, means, np.sqrt(np.maximum(shares @ second - means**2, 0.0))


def _agree(result: WeightedDraws, name: str, columns: np.ndarray) -> bool:
    """Whether the draws bear out every conditional mean. A user may have changed them in place."""
    weights, (_, _, means, sds) = result.weights, _pooled(result, name)
    held = weights.relative > 0
    for column, mean, sd in zip(columns, means, sds, strict=True):
        gaps = (np.where(held, column, mean) - mean) * weights.relative / weights.n
        # The largest term allows for one draw of a value that is too rare to be expected.
        allowed = _ERRORS * sd / np.sqrt(weights.ess) + _ROUNDING * abs(mean)
        if not abs(gaps.sum()) <= allowed + _ERRORS * np.abs(gaps).max():
            return False
    return True
