"""Tell whether Markov chains keep to different modes. States are (coordinate, move, chain)."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from pymc_is.mcmc.ascent import bulk_of, climbs_to_bulk
from pymc_is.mcmc.path import Density

#: Two chains are apart if their means differ by this many sds in one coordinate, or by clearly more
#: than one in all: chains in one mode seldom do.
_APART = 4.0
_VALLEY = 5.0  # a fall in log density between two clusters that chains would seldom cross
_MOST_CLIMBS = 4  # each is slow, and with more clusters than this that stay apart, all are kept
_BETWEEN = 0.7  # of a variance, between the chains' means: far more than mixing chains leave


def clusters_of(density: Density, states: np.ndarray, continuous: np.ndarray) -> list[np.ndarray]:
    """The chains of each cluster, the largest first."""
    means, variances = states.mean(axis=1), states[continuous].var(axis=1)
    variances = np.maximum(variances, np.median(variances, axis=1, keepdims=True)) + 1e-300
    own = means[continuous]
    near = []
    for mean, variance in zip(own.T, variances.T, strict=True):
        squares = 2 * np.square(own - mean[:, None]) / (variances + variance[:, None])
        largest = squares.max(axis=0, initial=0.0)
        near.append((largest < _APART**2) & (squares.sum(axis=0) < _APART**2 + len(own)))
    count, labels = connected_components(np.array(near), directed=False)
    members = sorted((np.flatnonzero(labels == i) for i in range(count)), key=len, reverse=True)
    clusters, climbs = members[:1], 0
    for chains in members[1:]:
        # Slow chains also drift apart along a ridge or a tail, which no valley parts from the bulk.
        here = np.where(continuous, means[:, chains].mean(axis=1), states[:, -1, chains[0]])
        centres = (means[:, x].mean(axis=1) for x in clusters[:_MOST_CLIMBS])
        if not all(_parted(density, here, there, continuous) for there in centres):
            continue
        if len(clusters) <= _MOST_CLIMBS and (climbs := climbs + 1) <= 2 * _MOST_CLIMBS:
            bulk = bulk_of(states[..., clusters[0]].reshape(len(states), -1), continuous)
            if climbs_to_bulk(density, states[:, -1, chains[0]], *bulk):
                continue
        clusters.append(chains)
    return clusters


def _parted(density: Density, a: np.ndarray, b: np.ndarray, continuous: np.ndarray) -> bool:
    way = a[:, None] + np.outer((b - a) * continuous, np.linspace(0, 1, 11))
    heights = np.fmax(density.logp(way), -np.inf)
    return bool(heights.min() < min(heights[0], heights[-1]) - _VALLEY)


def disagree(states: np.ndarray) -> bool:
    between, whole = states.mean(axis=1).var(axis=1), states.var(axis=(1, 2))
    return bool((between > _BETWEEN * whole).any())
