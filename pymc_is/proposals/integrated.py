"""A proposal for the shared variables, with the latents drawn given each of its points."""

from collections.abc import Callable

import numpy as np

from pymc_is.integrating.integrator import Integrator, Lifted
from pymc_is.proposals.base import Draws, Proposal

_WORK = 2e9  # array elements for a run's integrals; beyond, draws reuse a point's integral
#: The most draws from one point of the shared variables, and the fewest such points: quantiles and
#: the checks need many that differ.
_MOST_REPEATS, _FEWEST_SHARED = 16, 1024
#: Under a close fit, this many points already know the shared variables better than the latents.
#: Further draws are better spent on the latents, by repeats.
_AMPLE_SHARED = 4096

Lift = Callable[[np.ndarray, int, np.random.Generator], Lifted]


class Integrated(Proposal):
    """It has no `logpdf`: only a draw's own density is known, and may be an estimate.

    `outer` is None where no variable is shared. `lift` is the integrator's, on some worker.
    `close` says that `outer` fits so well that few of its points are needed.
    """

    def __init__(
        self, outer: Proposal | None, integrator: Integrator, lift: Lift, close: bool = False
    ) -> None:
        self.outer, self._lift, self.work = outer, lift, integrator.work
        self.n_uniform = outer.n_uniform if outer else 1
        self.mirror_from = outer.mirror_from if outer else None
        ample = _AMPLE_SHARED if close and not integrator.exact else np.inf
        self._most_shared = min(_WORK / integrator.work, ample)

    def repeats_for(self, chains: int, draws: int) -> int:
        repeats = 1
        while chains * draws > repeats * max(self._most_shared, 2 * _FEWEST_SHARED - 1):
            if repeats == _MOST_REPEATS or draws % (2 * repeats):
                break
            repeats *= 2
        return repeats

    def draw(self, u: np.ndarray, rng: np.random.Generator) -> Draws:
        return self.draw_repeated(u, 1, rng)

    def draw_repeated(self, u: np.ndarray, repeats: int, rng: np.random.Generator) -> Draws:
        n = u.shape[-1]
        shared = self.outer.draw(u, rng) if self.outer else Draws(np.zeros((0, n)), np.zeros(n))
        lifted = self._lift(shared.z, repeats, rng.spawn(1)[0])
        return Draws(lifted.z, shared.logq.repeat(repeats) + lifted.logq, moments=lifted.moments)
