"""Blocks of annealed particles, and the arrays in which they all keep their states."""

import threading
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pymc_is.annealing.diagnostics import Moments
from pymc_is.estimators.weights import Weights
from pymc_is.mcmc.counts import TransitionCounts
from pymc_is.mcmc.path import Particles
from pymc_is.points.plan import Block, Points
from pymc_is.points.strata import Strata
from pymc_is.targets.space import Values


@dataclass
class ParticleBlock:
    """A block of particles. `log_weights` has a row for some of the temperatures, and the last."""

    block: Block
    labels: np.ndarray
    log_weights: np.ndarray
    particles: Particles
    n_states: int = 0
    counts: TransitionCounts = field(default_factory=TransitionCounts)


class DrawBuffer:
    """Arrays that end in (state, particle). Threads write their own blocks.

    `points` has the first `n_checked` particles' coordinates, with the log density as a last row.
    """

    def __init__(self, n_states: int, n_particles: int, dim: int, n_checked: int) -> None:
        self.kept: Values = {}
        self.points = np.empty((dim + 1, n_states, n_checked))
        self._shape, self._lock = (n_states, n_particles), threading.Lock()

    def write(self, part: ParticleBlock, z: np.ndarray, logp: np.ndarray, kept: Values) -> None:
        """A block's next states. Those of `kept` are flattened, with a particle's adjacent."""
        block, states = part.block, slice(part.n_states, part.n_states + len(logp))
        for name, x in kept.items():
            view = self._array(name, x.shape[:-1], x.dtype)[..., states, block.start : block.stop]
            np.copyto(view, x.reshape(*x.shape[:-1], block.size, len(logp)).swapaxes(-1, -2))
        view = self.points[:, states, block.start : block.stop]
        view[:-1], view[-1] = z[..., : view.shape[-1]], logp[:, : view.shape[-1]]

    def _array(self, name: str, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        with self._lock:
            if name not in self.kept:
                # A particle's states are adjacent, as in a result, which then needs no copy.
                self.kept[name] = np.empty(shape + self._shape[::-1], dtype).swapaxes(-1, -2)
            return self.kept[name]

    def thinned(self, factor: int) -> "DrawBuffer":
        """A buffer of the same size, which begins with every `factor`th state."""
        other = DrawBuffer(*self._shape, len(self.points) - 1, self.points.shape[-1])
        count = self._shape[0] // factor
        other.points[:, :count] = self.points[:, factor - 1 :: factor]
        for name, x in self.kept.items():
            thinned = x[..., factor - 1 :: factor, :]
            other._array(name, x.shape[:-2], x.dtype)[..., :count, :] = thinned
        return other

    def cut_to(self, parts: list[ParticleBlock]) -> list[ParticleBlock]:
        """Of an interrupted run, keep the most states that particles have in equal numbers."""
        lengths = np.minimum.accumulate([part.n_states for part in parts])
        last = int(np.argmax(lengths * [part.block.stop for part in parts]))
        if not lengths[last]:
            raise KeyboardInterrupt
        view = (..., slice(lengths[last]), slice(parts[last].block.stop))
        self.kept, self.points = {k: x[view] for k, x in self.kept.items()}, self.points[view]
        return parts[: last + 1]


@dataclass(frozen=True)
class Population:
    """All the particles of a run, whose kept states are `every` moves apart."""

    parts: list[ParticleBlock]
    buffer: DrawBuffer
    points: Points
    every: int = 1

    @cached_property
    def log_weight(self) -> np.ndarray:
        log_weight = np.concatenate([part.log_weights[-1] for part in self.parts])
        if isinstance(self.points, Strata):
            log_weight = log_weight + self.points.log_corrections(self.labels)
        return log_weight

    @property
    def labels(self) -> np.ndarray:
        return np.concatenate([part.labels for part in self.parts])

    @cached_property
    def counts(self) -> TransitionCounts:
        return sum((part.counts for part in self.parts), TransitionCounts())

    @cached_property
    def weights(self) -> np.ndarray:
        """Of the particles that are checked."""
        n = self.buffer.points.shape[-1]
        return Weights.from_log(self.log_weight[:n]).relative / n

    @cached_property
    def moments(self) -> Moments:
        return Moments.of(self.buffer.points, self.weights)
