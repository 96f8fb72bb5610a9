"""Pick starts for new modes among many points, by how little the known modes explain them.

Beside a mode with heavy tails nearly every start leads there, and an evaluation is far cheaper than
a climb.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from pymc_is.adaptation.laplace import Mode
from pymc_is.proposals.base import log_sum

_DF = 3.0  # tails so heavy that a density above them has another source
#: Times the prior's spread. Data often point to its middle, and a mean feels a mode far out.
_STRETCHES = (1.0, 0.6, 2.0, 2.0)
_NEAREST = 3.0  # sds from a mode, within which there is no other


def stretched(z: np.ndarray) -> np.ndarray:
    """Draws of the prior, some of them drawn in and some pushed out."""
    middle = np.median(z[:, :256], axis=1, keepdims=True)
    return middle + (z - middle) * np.resize(_STRETCHES, z.shape[-1])


def around(modes: Sequence[Mode], z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draws of the prior, each drawn in towards a mode: every scale between the two, as tempering
    would pass through."""
    own = rng.integers(len(modes), size=z.shape[-1])
    centres = np.column_stack([mode.centre for mode in modes])[:, own]
    sds = np.column_stack([np.linalg.norm(mode.factor, axis=1) for mode in modes])[:, own]
    least = np.fmin(_NEAREST / np.sqrt(np.square((z - centres) / sds).mean(axis=0)), 1.0)
    return centres + (z - centres) * least ** rng.random(z.shape[-1])


class Screen:
    """Points `z` with their log densities, beside a Student-t at each mode with its mass."""

    def __init__(self, modes: Sequence[Mode], z: np.ndarray, logp: np.ndarray, df: float = _DF):
        d, heights = len(z), np.array([[mode.logp] for mode in modes])
        gaps = (np.linalg.inv(mode.factor) @ (z - mode.centre[:, None]) for mode in modes)
        squares = np.array([np.einsum("ib,ib->b", x, x) for x in gaps])
        peak = special.gammaln((df + d) / 2) - special.gammaln(df / 2) - d / 2 * np.log(df / 2)
        self._tails = heights + peak - (df + d) / 2 * np.log1p(squares / df)
        self._within = np.minimum(heights - squares / 2, logp)
        self._explained = log_sum(self._tails)
        #: The log density, less that of all the Student-ts.
        self.excess = np.fmax(logp - self._explained, -np.inf)

    def above(self, count: int) -> np.ndarray:
        """The points that lie highest above the tails."""
        best = np.argsort(-self.excess)[:count]
        return best[self.excess[best] > 0]

    def outstanding(self, count: int) -> np.ndarray:
        """The highest point at each of `count` distances from the modes, whatever their tails."""
        rings = np.array_split(np.argsort(self._explained), min(count, len(self.excess)))
        return np.array([ring[self.excess[ring].argmax()] for ring in rings])

    def hits(self) -> np.ndarray:
        """For each mode, the points that would have shown it if only the others were known."""
        second = np.partition(self._tails, -2, axis=0)[-2]
        shown = (self._within > second) & (self._tails > second)
        return shown.sum(axis=1)
