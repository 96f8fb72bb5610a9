"""The geometric path from a start to a target, and one whole move at any point of it.

At beta the density is start^(1 - beta) * target^beta. The start is standard normal in the noise
of a `Preconditioner`, with a `DiscreteStart` for the discrete coordinates.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from pymc_is._types import BatchFunction
from pymc_is.mcmc import discrete, hamiltonian, metropolis
from pymc_is.mcmc.compiled_hmc import TrajectoryCompiler
from pymc_is.mcmc.discrete import DiscreteStart
from pymc_is.mcmc.mass_matrix import fit_mass_matrix
from pymc_is.mcmc.preconditioner import Preconditioner
from pymc_is.runtime.fallbacks import optional

_JITTER = 0.35  # steps vary by this share, so that no trajectory keeps returning to its start
#: A share of the steps, and how many times shorter they may be, to enter and leave places that are
#: far more curved. A stiff target needs more of both, or particles stay there too long.
_SHORT, _SHORT_IF_STIFF = (0.15, 16.0), (0.3, 40.0)


@dataclass(frozen=True)
class GibbsGroup:
    """Discrete coordinates that are independent given the others.

    `local` gives each one's part of the log density at points of the flat space. It is None for
    a single coordinate, whose part is the whole.
    """

    coordinates: np.ndarray
    local: BatchFunction | None = None

    def singly(self) -> tuple["GibbsGroup", ...]:
        return tuple(GibbsGroup(row) for row in self.coordinates[:, None])


@dataclass(frozen=True)
class Density:
    """A log density on the flat space, a quick approximation of its gradient if it has one, and
    the groups of its discrete coordinates."""

    logp: BatchFunction
    gradient: BatchFunction | None = None
    groups: tuple[GibbsGroup, ...] = ()
    compiler: TrajectoryCompiler | None = None

    def with_logp(self, logp: BatchFunction) -> "Density":
        """Another density, for which this one's gradient will do, but not its groups."""
        return replace(self, logp=logp, groups=sum((g.singly() for g in self.groups), ()))


@dataclass(frozen=True)
class Particles:
    """Points `z` with their noise `x`. `log_ratio` is the log of the target over the start, and
    `gradient` its gradient along `x`."""

    z: np.ndarray
    x: np.ndarray
    logp: np.ndarray
    log_ratio: np.ndarray
    gradient: np.ndarray

    def __getitem__(self, index: np.ndarray | slice) -> "Particles":
        return Particles(*(getattr(self, one.name)[..., index] for one in fields(self)))

    def unless(self, taken: np.ndarray, other: "Particles") -> "Particles":
        """`other` where it is `taken`. Its arrays are overwritten."""
        if len(kept := np.flatnonzero(~taken)):
            for one in fields(self):
                getattr(other, one.name)[..., kept] = getattr(self, one.name)[..., kept]
        return other


@dataclass(frozen=True)
class TransitionInfo:
    """For each particle: its chance of acceptance, whether its trajectory diverged or ended
    where the target is zero, whether it met NaN or +inf within the start's bulk, and how many
    times shorter than the tuned one its step was."""

    chance: np.ndarray
    diverged: np.ndarray
    outside: np.ndarray
    undefined: np.ndarray
    hamiltonian: bool
    shorter: np.ndarray | float = 1.0


@dataclass(frozen=True, eq=False)
class GeometricPath:
    """One that is `brief` will make too few moves to repay compiling its preconditioner."""

    density: Density
    discrete: np.ndarray
    preconditioner: Preconditioner
    discrete_start: DiscreteStart
    brief: bool = False

    @classmethod
    def among(cls, density: Density, z: np.ndarray, discrete: np.ndarray) -> "GeometricPath":
        """From a start with the moments of the draws `z`."""
        x = z[~discrete]
        gaussian = fit_mass_matrix(x.mean(axis=1), x - x.mean(axis=1, keepdims=True), None)
        return cls(density, discrete, Preconditioner(gaussian), DiscreteStart.fitted(z[discrete]))

    @cached_property
    def _mixed(self) -> bool:
        return bool(self.discrete.any())

    def at(self, z: np.ndarray) -> Particles:
        with np.errstate(all="ignore"):
            x = self.preconditioner.backward(z[~self.discrete])
        return self.from_noise(x, z[self.discrete])

    def from_noise(
        self, x: np.ndarray, k: np.ndarray, gradient: np.ndarray | None = None
    ) -> Particles:
        """`k` holds the discrete coordinates."""
        with np.errstate(all="ignore"):
            continuous, log_jacobian, _ = self.preconditioner.forward(x)
            gradient = self._grad(x, k) if gradient is None else gradient
            return self._weighed(x, k, gradient, continuous, log_jacobian)

    def _weighed(
        self,
        x: np.ndarray,
        k: np.ndarray,
        gradient: np.ndarray,
        continuous: np.ndarray,
        log_jacobian: np.ndarray,
    ) -> Particles:
        z = self._joined(continuous, k)
        logp = self.density.logp(z)
        log_start = -0.5 * (np.einsum("ib,ib->b", x, x) + len(x) * np.log(2 * np.pi))
        if self._mixed:
            log_start += self._log_discrete(k)
        return Particles(z, x, logp, logp + log_jacobian - log_start, gradient)

    def _log_discrete(self, k: np.ndarray) -> np.ndarray:
        return self.discrete_start.log_terms(k).sum(axis=0)

    def _joined(self, continuous: np.ndarray, k: np.ndarray) -> np.ndarray:
        if not self._mixed:
            return continuous
        z = np.empty((len(self.discrete), k.shape[-1]))
        z[~self.discrete], z[self.discrete] = continuous, k
        return z

    def _grad(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        if self.density.gradient is None or not len(x):
            return np.zeros((0, x.shape[-1]))
        continuous, _, pull_back = self.preconditioner.forward(x)
        slope = self.density.gradient(self._joined(continuous, k))
        gradient = pull_back(slope[~self.discrete] if self._mixed else slope)
        gradient += x
        return gradient

    def move(
        self,
        now: Particles,
        beta: float,
        step: float | np.ndarray,
        n_steps: int,
        rng: np.random.Generator,
        stiff: bool = False,
    ) -> tuple[Particles, TransitionInfo]:
        """One transition that leaves the density at `beta` invariant."""
        n, (share, most) = len(now.logp), _SHORT_IF_STIFF if stiff else _SHORT
        shorter = np.where(rng.random(n) < share, most ** rng.random(n), 1.0)
        steps = step * (1 + _JITTER * rng.uniform(-1, 1, n)) / shorter
        with np.errstate(all="ignore"):
            if self._mixed:
                now = self._sweep(now, beta, rng)
            move = self._hamiltonian if len(now.gradient) else self._without_gradient
            now, info = move(now, beta, steps, n_steps, rng)
        return now, replace(info, shorter=step / steps)

    def _hamiltonian(
        self, now: Particles, beta: float, steps: np.ndarray, n_steps: int, rng: np.random.Generator
    ) -> tuple[Particles, TransitionInfo]:
        momentum, turn = rng.standard_normal(now.x.shape), hamiltonian.turn(beta, steps)
        reached, after = self._trajectory(now, momentum, turn, n_steps)
        spent = hamiltonian.energy(reached.x, after) - hamiltonian.energy(now.x, momentum)
        log_accept = _gain(now, reached, beta) - spent
        # Stepping out of the support, or off the edge of the model's domain, is only a refusal.
        outside = ~np.isfinite(reached.logp) & ~(np.abs(spent) > hamiltonian.DIVERGENT)
        diverged = ~(log_accept > -hamiltonian.DIVERGENT) & ~outside & np.isfinite(now.logp)
        info = TransitionInfo(_chance(log_accept), diverged, outside, _undefined(reached), True)
        return now.unless(metropolis.accepted(log_accept, rng), reached), info

    @cached_property
    def _compiled_trajectory(self) -> Callable[..., np.ndarray] | None:
        if self.density.compiler and not self.brief:
            with optional("compiling"):
                return self.density.compiler.trajectory(self.preconditioner, self.discrete)
        return None

    def _trajectory(
        self, now: Particles, momentum: np.ndarray, turn: np.ndarray, n_steps: int
    ) -> tuple[Particles, np.ndarray]:
        """The end and the momentum there. Where a short cut of the compiled gradient fails, the
        careful one is used."""
        k, d = now.z[self.discrete], len(now.x)

        def stepwise(some: np.ndarray | slice) -> tuple[np.ndarray, ...]:
            x, p, gradient, own = (y[:, some] for y in (now.x, momentum, now.gradient, turn))
            x, p, gradient = hamiltonian.trajectory(
                x, p, gradient, own, lambda x: self._grad(x, k[:, some]), n_steps
            )
            return x, p, gradient, *self.preconditioner.forward(x)[:2]

        if self._compiled_trajectory is None:
            ends = stepwise(slice(None))
        else:
            end = self._compiled_trajectory(n_steps, now.x, momentum, now.gradient, k, turn)
            ends = (end[:d], end[d : 2 * d], end[2 * d : 3 * d], end[3 * d + 1 : -1], end[-1])
            if len(failed := np.flatnonzero((end[3 * d] > 0) & np.isfinite(now.logp))):
                for whole, part in zip(ends, stepwise(failed), strict=True):
                    whole[..., failed] = part
        return self._weighed(ends[0], k, *ends[2:]), ends[1]

    def _without_gradient(
        self, now: Particles, beta: float, steps: np.ndarray, n_steps: int, rng: np.random.Generator
    ) -> tuple[Particles, TransitionInfo]:
        """Crank-Nicolson steps, but one in three is a random walk."""
        k, chances, never = now.z[self.discrete], [], np.zeros(len(steps), bool)
        undefined = never
        for count in range(n_steps if len(now.x) else 0):
            if count % 3 == 1:
                x = metropolis.random_walk(now.x, steps.clip(max=2.4 / len(now.x) ** 0.5), rng)
                spent = 0.5 * (np.square(x) - np.square(now.x)).sum(axis=0)
            else:
                x, spent = metropolis.crank_nicolson(now.x, steps, rng), np.zeros(len(steps))
            reached = self.from_noise(x, k, now.gradient)
            log_accept = _gain(now, reached, beta) - spent
            undefined = undefined | _undefined(reached)
            now = now.unless(metropolis.accepted(log_accept, rng), reached)
            chances += [_chance(log_accept)] * (count % 3 != 1)
        chance = np.mean(chances or [~never], axis=0)
        return now, TransitionInfo(chance, never, never, undefined, False)

    @cached_property
    def _starts(self) -> list[DiscreteStart]:
        place = np.cumsum(self.discrete) - 1
        return [self.discrete_start.part(place[group.coordinates]) for group in self.density.groups]

    def _sweep(self, now: Particles, beta: float, rng: np.random.Generator) -> Particles:
        z, logp = now.z.copy(), now.logp
        for index in range(len(self.density.groups)):
            logp = self._update(z, logp, index, beta, rng)
        before, after = (self._log_discrete(y[self.discrete]) for y in (now.z, z))
        log_ratio = now.log_ratio + (logp - now.logp) - (after - before)
        moved = Particles(z, now.x, logp, log_ratio, self._grad(now.x, z[self.discrete]))
        return now.unless(np.isfinite(now.logp), moved)

    def _update(
        self, z: np.ndarray, logp: np.ndarray, index: int, beta: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Move the group of this `index` within `z`, and return the new log density."""
        group, start = self.density.groups[index], self._starts[index]
        rows, whole = group.coordinates, self.density.logp
        old, part = z[rows], group.local or (lambda z: whole(z)[None])

        def having(k: np.ndarray) -> np.ndarray:
            point = z.copy()
            point[rows] = k
            return point

        now = logp[None] if group.local is None else part(z)
        new, reached, taken = discrete.update(old, lambda k: part(having(k)), now, start, beta, rng)
        z[rows] = np.where(taken, new, old)
        return whole(z) if group.local else np.where(taken[0], reached[0], logp)


def _gain(now: Particles, reached: Particles, beta: float) -> np.ndarray:
    """NaN, which is never accepted, from or to a point where the target is zero or undefined."""
    gain = beta * (reached.log_ratio - now.log_ratio)
    return np.where(np.isfinite(gain), gain, np.nan)


def _undefined(reached: Particles) -> np.ndarray:
    """A trajectory that has blown up may overflow any model, which says nothing against it."""
    undefined = ~(reached.logp < np.inf)
    if undefined.any():
        undefined &= np.abs(reached.x).max(axis=0, initial=0.0) < hamiltonian.BULK
    return undefined


def _chance(log_accept: np.ndarray) -> np.ndarray:
    return np.exp(np.fmax(np.minimum(log_accept, 0.0), -np.inf))
