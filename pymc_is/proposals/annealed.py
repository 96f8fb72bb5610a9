"""Annealed importance sampling (Neal, 2001), frozen: a start, and Markov moves to the target.

A particle's weight is exact for the state in which it arrives. Further moves leave the target
invariant, so the same weight serves every later state.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from pymc_is.moves.bridge import Bridge, Density, Particles
from pymc_is.moves.stride import Stride, Survey
from pymc_is.moves.tally import Tally
from pymc_is.progress import Show, silent


@dataclass(frozen=True)
class Arrival:
    """Particles at the target, and their log weights after each level."""

    particles: Particles
    log_weights: np.ndarray


@dataclass(frozen=True)
class States:
    """Kept states as (coordinate, state, particle), and the particles where they then stood."""

    z: np.ndarray
    logp: np.ndarray
    particles: Particles
    tally: Tally


@dataclass(frozen=True, eq=False)
class Annealed:
    """`n_levels` steps along `survey`'s path, then moves of `stride`.

    `anchors` are typical points. It is `aimed` if it keeps a density of its own, such as the
    target's times the size of an integrand.
    """

    bridge: Bridge
    survey: Survey
    n_levels: int
    stride: Stride
    anchors: np.ndarray
    aimed: bool = False
    #: Where warm-up ended, with the log density as a last row.
    chains: np.ndarray | None = None

    @property
    def n_uniform(self) -> int:
        return len(self.bridge.discrete)

    def uniform_for(self, coordinate: int) -> int | None:
        return coordinate

    @cached_property
    def levels(self) -> list[tuple[float, Stride]]:
        return self.survey.levels(self.n_levels)

    @property
    def n_leaps(self) -> int:
        """What the way to the target costs a particle, in evaluations."""
        return sum(stride.leaps for _, stride in self.levels)

    def on(self, density: Density) -> "Annealed":
        """With another handle on the same density, as a worker has."""
        return replace(self, bridge=replace(self.bridge, density=density))

    def arrive(
        self, u: np.ndarray, rng: np.random.Generator, show: Show = silent, share: float = 1.0
    ) -> Arrival:
        """`show` is told of the levels, in the `share` that these particles have in the run."""
        bridge = self.bridge
        start = special.ndtri(u[~bridge.discrete]), bridge.lattice.quantile(u[bridge.discrete])
        now, reached, rises = bridge.from_noise(*start), 0.0, []
        each = share * self.n_levels / self.n_leaps  # so that progress is even in time
        for beta, stride in self.levels:
            rises.append(max(beta - reached, 1e-300) * now.excess)
            now = bridge.move(now, beta, stride.step, stride.leaps, rng, self.stride.stiff)[0]
            reached = beta
            show(advance=each * stride.leaps)
        return Arrival(now, np.cumsum(rises, axis=0))

    def roam(self, now: Particles, count: int, every: int, rng: np.random.Generator) -> States:
        """Keep `count` states, `every` moves apart."""
        z = np.empty((len(now.z), count, len(now.logp)))
        logp, tally, stride = np.empty(z.shape[1:]), Tally(), self.stride
        for kept in range(count):
            for _ in range(every):
                now, outcome = self.bridge.move(
                    now, 1.0, stride.step, stride.leaps, rng, stride.stiff
                )
                tally += Tally.of(outcome)
            z[:, kept], logp[kept] = now.z, now.logp
        return States(z, logp, now, tally)
