"""Draw discrete latents towards an event that adds up over them, as the size of a population does.

At each shared point their conditional is tilted exponentially, until the sum's mean is at the
event's edge (Siegmund, 1976). The weights are exact for any tilt.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_is._types import BatchFunction
from pymc_is.structure.groups import Groups
from pymc_is.structure.supports import small_supports

_AT_A_TIME = 256  # points that each differ in one latent, to bound the memory
#: Newton's steps: the most, and the longest in log odds, as the mean saturates and they overshoot.
_MOST_STEPS, _LONGEST = 20, 2.0
_NEAR = 0.5  # sds of the sum from the edge: so near, a good share of the draws is in the event
_ROUNDING = 1e-9  # of a limit state's range: a larger misfit shows that it is no sum


@dataclass(frozen=True)
class Tilt:
    """The event's limit state is `offset` plus a score for each latent. `scores` are those of the
    values from `lowest` on, as (latent, value), and a count's go on in a straight line."""

    lowest: np.ndarray
    scores: np.ndarray
    offset: float

    @classmethod
    def towards(cls, limit_states: BatchFunction, groups: Groups, z: np.ndarray) -> "Tilt | None":
        """None unless the event has one limit state, which is such a sum at the whole points `z`
        and from end to end of the latents' values."""
        rows, base = np.flatnonzero(groups.mask), z[:, :1].copy()
        lowest, sizes = (x[rows] for x in small_supports(groups.target))
        base[rows, 0] = lowest = np.where(sizes, lowest, 0.0)
        if len(offset := limit_states(base)) > 1:
            return None
        last = np.where(sizes, sizes - 1, 1)
        scores = np.zeros((len(rows), max(last.max(), 1) + 1))
        latent, value = np.nonzero((scores + np.arange(scores.shape[1])) > 0)
        for start in range(0, len(latent), _AT_A_TIME):
            i, k = latent[start : start + _AT_A_TIME], value[start : start + _AT_A_TIME]
            moved = base.repeat(len(i), 1)
            moved[rows[i], np.arange(len(i))] += np.minimum(k, last[i])
            scores[i, k] = limit_states(moved)[0] - offset[0]
        tilt, ends = cls(lowest, scores, offset.item()), z.copy()
        top = np.where(sizes, last, 2 * z[rows].max(axis=1))
        ends[rows] = lowest[:, None] + np.rint(top[:, None] * np.linspace(0, 1, z.shape[-1]))
        both = np.hstack([z, ends])
        misfit = limit_states(both)[0] - tilt.offset - tilt._scored(both[rows]).sum(axis=0)
        return tilt if np.abs(misfit).max() < _ROUNDING * np.abs(scores).sum() < np.inf else None

    def _scored(self, x: np.ndarray) -> np.ndarray:
        steps = x.reshape(len(x), -1) - self.lowest[:, None]
        within = steps.clip(0, self.scores.shape[1] - 1).astype(np.intp)
        beyond = (steps - within) * self.scores[:, 1:2]
        return (np.take_along_axis(self.scores, within, 1) + beyond).reshape(x.shape)

    def gains(self, groups: Groups, x: np.ndarray, table: np.ndarray) -> np.ndarray:
        """What to add to the log terms `table` of the candidates `x`."""
        scores = groups.by_group(self._scored(groups.flat(x)), 0.0).sum(axis=1)
        scores = np.broadcast_to(scores, table.shape)
        longest = _LONGEST / float(np.abs(np.diff(self.scores)).max())
        slopes, active = np.zeros(table.shape[-1]), np.arange(table.shape[-1])
        for _ in range(_MOST_STEPS):
            own, slope = scores[..., active], slopes[active]
            shares = special.softmax(table[..., active] + slope * own, axis=1)
            means = np.einsum("gkn,gkn->gn", shares, own)
            variance = np.einsum("gkn,gkn,gkn->n", shares, own, own) - np.square(means).sum(axis=0)
            gap, variance = -self.offset - means.sum(axis=0), variance.clip(min=1e-300)
            going = np.where(slope > 0, np.abs(gap), gap) > _NEAR * np.sqrt(variance)
            if not len(active := active[going]):
                break
            slopes[active] = (slope + (gap / variance).clip(-longest, longest))[going].clip(min=0)
        return slopes * scores
