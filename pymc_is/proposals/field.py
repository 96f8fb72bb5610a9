"""A proposal for a field's scales, with its latents drawn given each of its points."""

import numpy as np

from pymc_is.fields.drawing import Conditional, mirrored
from pymc_is.proposals.base import Draws, Proposal

#: Draws share a point of the scales, and so a factorization, but quantiles and the checks need many
#: points that differ. A default run has the most that this work pays for, within this range.
_WORK, _POINTS, _USUAL_DRAWS = 1.5e9, (512, 2048), 16_384


class OnField(Proposal):
    """It has no `logpdf`, as only a draw's own density is known. `outer` is None with no scales."""

    def __init__(self, outer: Proposal | None, conditional: Conditional) -> None:
        self.outer, self._conditional, self.work = outer, conditional, conditional.field.work
        self.n_uniform = outer.n_uniform if outer else 1
        self.mirror_from = outer.mirror_from if outer else None

    def repeats_for(self, chains: int, draws: int) -> int:
        repeats, most = 1, _USUAL_DRAWS / np.clip(_WORK / self.work, *_POINTS)
        while repeats < min(most, chains * draws / _POINTS[0]) and not draws % (2 * repeats):
            repeats *= 2
        return repeats

    def draw(self, u: np.ndarray, rng: np.random.Generator) -> Draws:
        return self.draw_repeated(u, 1, rng)

    def draw_repeated(self, u: np.ndarray, repeats: int, rng: np.random.Generator) -> Draws:
        n = u.shape[-1]
        scales = self.outer.draw(u, rng) if self.outer else Draws(np.zeros((0, n)), np.zeros(n))
        noise = mirrored(self._conditional.field.size, repeats, rng)
        z, logq = self._conditional.drawn(scales.z, repeats, noise)
        return Draws(z, logq + scales.logq.repeat(repeats))
