"""The ranks of true values among weighted draws, and a test of their uniformity."""

from functools import lru_cache

import numpy as np
from scipy import stats

_TIED = 1e-12  # two values this close, as a share of their size, differ by rounding alone
_MOST_CELLS = 50  # a finer grid adds no power, and its ends would feel the ranks' own noise
_TOLERATED = 0.25  # of the ECDF's sd: what that noise may move it by at the grid's first point


def weighted_ranks(
    truth: np.ndarray, draws: np.ndarray, weights: np.ndarray, ess: float, rng: np.random.Generator
) -> np.ndarray:
    """In (0, 1), or NaN where a value is. `draws` have one more axis than `truth`, the last.

    The truth counts as one more draw, and takes a random place among its ties. So for independent
    draws of equal weight the rank is exactly uniform, however few they are.
    """
    truth, weights = truth[..., None], weights / weights.sum()
    tied = np.isclose(draws, truth, _TIED, 0)
    below, ties = ((draws < truth) & ~tied) @ weights, tied @ weights
    ranks = (ess * below + rng.random(below.shape) * (ess * ties + 1)) / (ess + 1)
    return np.where((np.isnan(draws) | np.isnan(truth)).any(axis=-1), np.nan, ranks)


def cells_for(n: int, ess: np.ndarray) -> int:
    """The cells of the grid on which `n` ranks are tested, from fits of these ESSs.

    Other draws than those bend the ranks' CDF by up to 1 / (2 ESS). That matters most at the first
    point, where the ECDF's own sd is about 1 / sqrt(n cells).
    """
    return int(np.clip((_TOLERATED / np.mean(0.5 / ess)) ** 2 / n, 2, _MOST_CELLS))


def counts_below(ranks: np.ndarray, cells: int) -> np.ndarray:
    """At each inner point of the grid."""
    return np.searchsorted(np.sort(ranks), np.arange(1, cells) / cells)


@lru_cache(maxsize=1)
def _tails(n: int, cells: int) -> np.ndarray:
    """The smaller binomial tail of each count, at each inner point."""
    counts, law = np.arange(n + 1), stats.binom(n, np.arange(1, cells)[:, None] / cells)
    return np.minimum(law.cdf(counts), law.sf(counts - 1))


def uniformity_p_value(ranks: np.ndarray, cells: int) -> float:
    """The chance that uniform ranks leave the narrowest simultaneous band that these touch.

    The bands are those of Säilynoja, Bürkner and Vehtari (2022). The chance is exact: the counts
    are a Poisson process given its total, whose paths are summed as they first leave.
    """
    if not (n := len(ranks)):
        return np.nan
    tails, counts = _tails(n, cells), np.arange(n + 1)
    least = tails[np.arange(cells - 1), counts_below(ranks, cells)].min() * (1 + 1e-9)
    step = np.trim_zeros(stats.poisson.pmf(counts, n / cells), "b")
    rests = stats.poisson.pmf(n - counts, n * np.arange(cells - 1, 0, -1)[:, None] / cells)
    inside, left = np.eye(1, n + 1)[0], 0.0
    for outside, rest in zip(tails <= least, rests, strict=True):
        inside = np.convolve(inside, step)[: n + 1]
        left += inside[outside] @ rest[outside]
        inside[outside] = 0
    return float(min(left / stats.poisson.pmf(n, n), 1.0))


def holm(p_values: np.ndarray) -> np.ndarray:
    """Adjusted for their number, whatever their dependence."""
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1.0)
