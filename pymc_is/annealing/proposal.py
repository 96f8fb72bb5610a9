"""Annealed importance sampling (Neal, 2001), frozen: a start, and Markov moves to the target.

A particle's weight is exact for the state in which it arrives. Further moves leave the target
invariant, so the same weight serves every later state.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from pymc_is.mcmc.counts import TransitionCounts
from pymc_is.mcmc.path import Density, GeometricPath, Particles
from pymc_is.mcmc.step_size import HMCParameters, PilotRun
from pymc_is.runtime.progress import Show, silent

_FURTHER_MOVES = 24  # after which copies of a chain are independent in all that mixes well


@dataclass(frozen=True)
class States:
    """Kept states as (coordinate, state, particle), and the particles where they then stood.

    `diverged` says of each state whether the last move to it did.
    """

    z: np.ndarray
    logp: np.ndarray
    diverged: np.ndarray
    particles: Particles
    counts: TransitionCounts


@dataclass(frozen=True, eq=False)
class Annealed:
    """`n_temperatures` steps along `pilot_run`'s path, then moves of `hmc`.

    `typical` are typical points. It is `aimed` if it keeps a density of its own, such as the
    target's times the size of an integrand.
    """

    path: GeometricPath
    pilot_run: PilotRun
    n_temperatures: int
    hmc: HMCParameters
    typical: np.ndarray
    aimed: bool = False
    #: Where warm-up ended, with the log density as a last row.
    chains: np.ndarray | None = None

    @property
    def n_uniform(self) -> int:
        return len(self.path.discrete)

    def uniform_for(self, coordinate: int) -> int | None:
        return coordinate

    @cached_property
    def schedule(self) -> list[tuple[float, HMCParameters]]:
        return self.pilot_run.schedule(self.n_temperatures)

    @property
    def n_evaluations(self) -> int:
        """What the way to the target costs a particle, in evaluations."""
        return sum(hmc.n_steps for _, hmc in self.schedule)

    def on(self, density: Density) -> "Annealed":
        """With another handle on the same density, as a worker has."""
        return replace(self, path=replace(self.path, density=density))

    def anneal(
        self, u: np.ndarray, rng: np.random.Generator, show: Show = silent, share: float = 1.0
    ) -> tuple[Particles, np.ndarray]:
        """Particles at the target, and their log weights after each temperature.

        `show` is told of the progress, in the `share` that these particles have in the run.
        """
        path = self.path
        start = special.ndtri(u[~path.discrete]), path.discrete_start.quantile(u[path.discrete])
        now, reached, rises = path.from_noise(*start), 0.0, []
        each = share * self.n_temperatures / self.n_evaluations  # so that progress is even in time
        for beta, hmc in self.schedule:
            rises.append(max(beta - reached, 1e-300) * now.log_ratio)
            now = path.move(now, beta, hmc.step_size, hmc.n_steps, rng, self.hmc.stiff)[0]
            reached = beta
            show(advance=each * hmc.n_steps)
        return now, np.cumsum(rises, axis=0)

    def sample(
        self, now: Particles, count: int, every: int, rng: np.random.Generator, fine: bool = False
    ) -> States:
        """Keep `count` states, `every` moves apart.

        If `fine`, each pair of moves gives way to one with twice the steps, half as long.
        """
        splits = [2] * (every // 2) + [1] * (every % 2) if fine else [1] * every
        z = np.empty((len(now.z), count, len(now.logp)))
        logp, counts, hmc = np.empty(z.shape[1:]), TransitionCounts(), self.hmc
        diverged = np.zeros(logp.shape, bool)
        for kept in range(count):
            for split in splits:
                steps = hmc.step_size / split, hmc.n_steps * split
                now, info = self.path.move(now, 1.0, *steps, rng, hmc.stiff)
                counts += TransitionCounts.of(info)
                diverged[kept] = info.diverged
            z[:, kept], logp[kept] = now.z, now.logp
        return States(z, logp, diverged, now, counts)


class Continued(Annealed):
    """Warm-up's chains, each moved on as several particles, all with the pilot's rough weight.

    That serves where modes cannot be weighed, for whatever is the same in all of them.
    """

    @classmethod
    def after(cls, annealed: Annealed) -> "Continued":
        parts = annealed.path, annealed.pilot_run, _FURTHER_MOVES, annealed.hmc, annealed.typical
        return cls(*parts, chains=annealed.chains)

    @cached_property
    def schedule(self) -> list[tuple[float, HMCParameters]]:
        return [(1.0, self.hmc)] * self.n_temperatures

    def anneal(
        self, u: np.ndarray, rng: np.random.Generator, show: Show = silent, share: float = 1.0
    ) -> tuple[Particles, np.ndarray]:
        assert self.chains is not None
        now = self.path.at(self.chains[:-1, (u[0] * self.chains.shape[-1]).astype(int)])
        now = self.sample(now, 1, self.n_temperatures, rng).particles
        show(advance=share * self.n_temperatures)
        return now, np.full((self.n_temperatures, u.shape[-1]), self.pilot_run.log_mass)
