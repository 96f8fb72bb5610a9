"""Seek a second mode of the latents, such as a walk that follows an outlier.

A Gaussian's draws would never go there, so their weights could not show it.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_is._types import BatchFunction
from pymc_is.fields.gaussian import Field
from pymc_is.fields.summits import ARRIVED, NEGLIGIBLE, Summit

_WIDER = np.array([4.0, 16.0])  # times the Gaussian: just beyond its draws, and far beyond
_DRAWS = 32  # that give each latent's sd roughly
_MOVED = 0.5  # sds, from which a latent is at another mode
_MOST_PATCHES = 128  # from one start: were there more with mass, some would be among these
_BETWEEN = np.linspace(0, 1, 9)[1:-1]  # where a valley is sought


def rival(
    field: Field, logp: BatchFunction, summit: Summit, starts: np.ndarray, rng: np.random.Generator
) -> np.ndarray | None:
    """One that has mass, if Newton's method finds one from `starts` or from far around."""
    scales, mode = summit.scales[:, None], summit.mode[:, None]

    def height(latents: np.ndarray) -> np.ndarray:
        return field.height(logp, scales.repeat(latents.shape[-1], 1), latents)

    top = field.at(logp, scales, mode, ARRIVED)
    offsets = top.factors.times(rng.standard_normal((field.size, _DRAWS)))
    wide, level = offsets[:, : len(_WIDER)] * _WIDER, height(mode)[0]
    starts = np.hstack([mode + wide, mode - wide, -mode, starts])
    ends = field.at(logp, scales.repeat(starts.shape[-1], 1), starts, ARRIVED).modes
    for end in ends.T:
        if (moved := np.abs(end - summit.mode) > _MOVED * offsets.std(axis=1)).any():
            # Most of a far mode's patches may be poor, so each is also tried alone.
            trials = np.where(np.column_stack([*_patches(field, moved)]), end[:, None], mode)
            for trial, own in zip(trials.T, height(trials), strict=True):
                way = mode + np.outer(trial - summit.mode, _BETWEEN)
                if own > level - NEGLIGIBLE and height(way).min() < min(own, level):
                    return trial
    return None


def _patches(field: Field, moved: np.ndarray) -> Iterator[np.ndarray]:
    """Masks of all the latents, and of the linked sets that `moved`, apart from the border."""
    yield np.ones(field.size, bool)
    within = moved[field.links].all(axis=0) & (field.links[1] < field.size - field.plan.border)
    graph = sparse.coo_array((np.ones(within.sum()), field.links[:, within]), (field.size,) * 2)
    labels = connected_components(graph, directed=False)[1]
    yield from (labels == label for label in np.unique(labels[moved])[:_MOST_PATCHES])
