"""Seek a second mode of the latents, such as a walk that follows an outlier.

A Gaussian's draws would never go there, so their weights could not show it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_is._types import BatchFunction
from pymc_is.fields.gaussian import Field, Gaussians
from pymc_is.fields.summits import ARRIVED, NEGLIGIBLE, Summit

_WIDER = np.array([4.0, 16.0])  # times the Gaussian: just beyond its draws, and far beyond
_DRAWS = 32  # that give each latent's sd roughly
_MOVED = 0.5  # sds, from which a latent is at another mode
_MOST_PATCHES = 128  # from one start: were there more with mass, some would be among these
_BETWEEN = np.linspace(0, 1, 17)[1:-1]  # where a valley is sought
_SCAN = 2 * np.sinh(np.linspace(-6, 6, 161))  # in sds: a precise reading leaves its twin far away
_MOST_SCANNED, _MOST_BUMPS = 24, 8  # lines, and peaks on them that are climbed: each costs a factor


@dataclass(frozen=True)
class Rival:
    """Another `mode` at the scales of a `summit`. The latent `apart` differs most between them."""

    summit: Summit
    mode: np.ndarray
    apart: int

    def is_nearer(self, latents: np.ndarray) -> np.ndarray:
        own, other = self.mode[self.apart], self.summit.mode[self.apart]
        return np.abs(latents[self.apart] - own) < np.abs(latents[self.apart] - other)


def rival(
    field: Field, logp: BatchFunction, summit: Summit, starts: np.ndarray, rng: np.random.Generator
) -> Rival | None:
    """One that has mass, if Newton's method finds one from `starts` or from far around."""
    scales, mode = summit.scales[:, None], summit.mode[:, None]

    def height(latents: np.ndarray) -> np.ndarray:
        return field.height(logp, scales.repeat(latents.shape[-1], 1), latents)

    top = field.at(logp, scales, mode, ARRIVED)
    offsets = top.factors.times(rng.standard_normal((field.size, _DRAWS)))
    wide, level = offsets[:, : len(_WIDER)] * _WIDER, height(mode)[0]
    starts = np.hstack([mode + wide, mode - wide, -mode, starts, _bumps(field, top, height)])
    ends, sds = (
        field.at(logp, scales.repeat(starts.shape[-1], 1), starts, ARRIVED).modes,
        offsets.std(1),
    )
    for end in ends.T:
        if (moved := np.abs(end - summit.mode) > _MOVED * sds).any():
            # Most of a far mode's patches may be poor, so each is also tried alone.
            trials = np.where(np.column_stack([*_patches(field, moved)]), end[:, None], mode)
            for trial, own in zip(trials.T, height(trials), strict=True):
                way = mode + np.outer(trial - summit.mode, _BETWEEN)
                if own > level - NEGLIGIBLE and height(way).min() < min(own, level):
                    return Rival(summit, trial, int(np.argmax(np.abs(trial - summit.mode) / sds)))
    return None


def _bumps(field: Field, top: Gaussians, height: BatchFunction) -> np.ndarray:
    """The highest other peaks on the lines that move one singled-out latent, and the others as they
    follow it. Random starts would seldom cross the valley of just that one."""
    found = [(-np.inf, top.modes[:, 0])]
    for own in field.singled_out[-_MOST_SCANNED:]:
        row = top.factors.transposed_times(np.eye(field.size, 1, -own))
        line = top.modes + top.factors.times(row / np.linalg.norm(row)) * _SCAN
        heights = np.pad(height(line), 1, constant_values=-np.inf)
        peaks = (heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:]) & (_SCAN != 0)
        found += zip(heights[1:-1][peaks], line.T[peaks], strict=True)
    return np.column_stack([x for _, x in sorted(found, key=lambda x: -x[0])[:_MOST_BUMPS]])


def _patches(field: Field, moved: np.ndarray) -> Iterator[np.ndarray]:
    """Masks of all the latents, and of the linked sets that `moved`, apart from the border."""
    yield np.ones(field.size, bool)
    within = moved[field.links].all(axis=0) & (field.links[1] < field.size - field.plan.border)
    graph = sparse.coo_array((np.ones(within.sum()), field.links[:, within]), (field.size,) * 2)
    labels = connected_components(graph, directed=False)[1]
    yield from (labels == label for label in np.unique(labels[moved])[:_MOST_PATCHES])
