"""Blocks of annealed particles, and the arrays in which they all keep their states."""

import threading
from dataclasses import dataclass, field

import numpy as np

from pymc_is.moves.bridge import Particles
from pymc_is.moves.tally import Tally
from pymc_is.points.plan import Block
from pymc_is.targets.space import Values


@dataclass
class Fleet:
    """A block of particles. `log_weights` has a row for some of the levels, and the last."""

    block: Block
    labels: np.ndarray
    log_weights: np.ndarray
    particles: Particles
    n_states: int = 0
    tally: Tally = field(default_factory=Tally)


class Store:
    """Arrays that end in (state, particle). Threads write their own blocks.

    `points` has the first `n_checked` particles' coordinates, with the log density as a last row.
    """

    def __init__(self, n_states: int, n_particles: int, dim: int, n_checked: int) -> None:
        self.kept: Values = {}
        self.points = np.empty((dim + 1, n_states, n_checked))
        self._shape, self._lock = (n_states, n_particles), threading.Lock()

    def write(self, fleet: Fleet, z: np.ndarray, logp: np.ndarray, kept: Values) -> None:
        """A fleet's next states. Those of `kept` are flattened, with a particle's adjacent."""
        block, states = fleet.block, slice(fleet.n_states, fleet.n_states + len(logp))
        for name, x in kept.items():
            part = self._array(name, x.shape[:-1], x.dtype)[..., states, block.start : block.stop]
            np.copyto(part, x.reshape(*x.shape[:-1], block.size, len(logp)).swapaxes(-1, -2))
        part = self.points[:, states, block.start : block.stop]
        part[:-1], part[-1] = z[..., : part.shape[-1]], logp[:, : part.shape[-1]]

    def _array(self, name: str, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        with self._lock:
            if name not in self.kept:
                # A particle's states are adjacent, as in a result, which then needs no copy.
                self.kept[name] = np.empty(shape + self._shape[::-1], dtype).swapaxes(-1, -2)
            return self.kept[name]

    def thinned(self, factor: int) -> "Store":
        """A store of the same size, which begins with every `factor`th state."""
        other = Store(*self._shape, len(self.points) - 1, self.points.shape[-1])
        count = self._shape[0] // factor
        other.points[:, :count] = self.points[:, factor - 1 :: factor]
        for name, x in self.kept.items():
            other._array(name, x.shape[:-2], x.dtype)[..., :count, :] = x[
                ..., factor - 1 :: factor, :
            ]
        return other

    def cut_to(self, fleets: list[Fleet]) -> list[Fleet]:
        """Of an interrupted run, keep the most states that particles have in equal numbers."""
        lengths = np.minimum.accumulate([fleet.n_states for fleet in fleets])
        last = int(np.argmax(lengths * [fleet.block.stop for fleet in fleets]))
        if not lengths[last]:
            raise KeyboardInterrupt
        part = (..., slice(lengths[last]), slice(fleets[last].block.stop))
        self.kept, self.points = {k: x[part] for k, x in self.kept.items()}, self.points[part]
        return fleets[: last + 1]
