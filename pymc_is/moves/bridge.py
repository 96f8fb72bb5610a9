"""The geometric path from a start to a target, and one whole move at any point of it.

At beta the density is start^(1 - beta) * target^beta. The start is standard normal in the noise
of a `Frame`, with a `Lattice` for the discrete coordinates.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from pymc_is.engine.native.routine import Routine
from pymc_is.fallbacks import optional
from pymc_is.moves import compiling, discrete, hamiltonian, metropolis
from pymc_is.moves.discrete import Lattice
from pymc_is.moves.noncentring import Frame

Field = Callable[[np.ndarray], np.ndarray]

#: Most steps are within this factor of the tuned one. Varying them varies a trajectory's length.
_JITTER = 0.35
#: The others are up to this much shorter, to enter and leave places that are far more curved.
#: Their share comes first. On a stiff target, a particle would stay in such places too long.
_SHORT, _SHORT_IF_STIFF = (0.15, 16.0), (0.3, 40.0)


@dataclass(frozen=True)
class Group:
    """Discrete coordinates that are independent given the others.

    `local` gives each one's part of the log density at points of the flat space. It is None for
    a single coordinate, whose part is the whole.
    """

    coordinates: np.ndarray
    local: Field | None = None

    def singly(self) -> tuple["Group", ...]:
        return tuple(Group(row) for row in self.coordinates[:, None])


@dataclass(frozen=True)
class Density:
    """A log density on the flat space, a close and quick gradient if it has one, and the groups
    of its discrete coordinates.

    `routine` is the force in compiled form. `quick` is `logp` in that form, and is NaN
    where it is not enough. `launch` runs a routine of some leaps on arrays.
    """

    logp: Field
    force: Field | None = None
    groups: tuple[Group, ...] = ()
    routine: Routine | None = None
    launch: Callable[..., np.ndarray] = lambda routine, leaps, *arrays: routine(*arrays)
    quick: Routine | None = None


@dataclass(frozen=True)
class Particles:
    """Points `z` with their noise `x`. `excess` is the log of the target over the start, and
    `force` its gradient along `x`."""

    z: np.ndarray
    x: np.ndarray
    logp: np.ndarray
    excess: np.ndarray
    force: np.ndarray

    def __getitem__(self, index: np.ndarray | slice) -> "Particles":
        return Particles(*(getattr(self, one.name)[..., index] for one in fields(self)))

    def unless(self, taken: np.ndarray, other: "Particles") -> "Particles":
        """`other` where it is `taken`. Its arrays are overwritten."""
        if len(kept := np.flatnonzero(~taken)):
            for one in fields(self):
                getattr(other, one.name)[..., kept] = getattr(self, one.name)[..., kept]
        return other


@dataclass(frozen=True)
class Outcome:
    """For each particle: its chance of acceptance, whether its trajectory diverged or ended
    where the target is zero, whether it met NaN or +inf within the start's bulk, and how many
    times shorter than the tuned one its step was."""

    chance: np.ndarray
    diverged: np.ndarray
    walled: np.ndarray
    undefined: np.ndarray
    hamiltonian: bool
    shorter: np.ndarray | float = 1.0


@dataclass(frozen=True, eq=False)
class Bridge:
    """One that is `brief` will make too few moves to repay compiling its frame."""

    density: Density
    discrete: np.ndarray
    frame: Frame
    lattice: Lattice
    brief: bool = False

    @cached_property
    def _mixed(self) -> bool:
        return bool(self.discrete.any())

    def at(self, z: np.ndarray) -> Particles:
        with np.errstate(all="ignore"):
            return self.from_noise(self.frame.backward(z[~self.discrete]), z[self.discrete])

    def from_noise(
        self, x: np.ndarray, k: np.ndarray, force: np.ndarray | None = None
    ) -> Particles:
        """`k` holds the discrete coordinates."""
        with np.errstate(all="ignore"):
            continuous, log_jacobian, _ = self.frame.forward(x)
            force = self._pull(x, k) if force is None else force
            return self._weighed(x, k, force, continuous, log_jacobian)

    def _weighed(
        self,
        x: np.ndarray,
        k: np.ndarray,
        force: np.ndarray,
        continuous: np.ndarray,
        log_jacobian: np.ndarray,
    ) -> Particles:
        z = self._joined(continuous, k)
        logp = self.density.logp(z)
        log_start = -0.5 * (np.einsum("ib,ib->b", x, x) + len(x) * np.log(2 * np.pi))
        if self._mixed:
            log_start += self.lattice.log_terms(k).sum(axis=0)
        return Particles(z, x, logp, logp + log_jacobian - log_start, force)

    def _joined(self, continuous: np.ndarray, k: np.ndarray) -> np.ndarray:
        if not self._mixed:
            return continuous
        z = np.empty((len(self.discrete), k.shape[-1]))
        z[~self.discrete], z[self.discrete] = continuous, k
        return z

    def _pull(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        if self.density.force is None or not len(x):
            return np.zeros((0, x.shape[-1]))
        continuous, _, pull_back = self.frame.forward(x)
        gradient = self.density.force(self._joined(continuous, k))
        force = pull_back(gradient[~self.discrete] if self._mixed else gradient)
        force += x
        return force

    def move(
        self,
        now: Particles,
        beta: float,
        step: float | np.ndarray,
        leaps: int,
        rng: np.random.Generator,
        stiff: bool = False,
    ) -> tuple[Particles, Outcome]:
        """One transition that leaves the density at `beta` invariant."""
        n, (share, most) = len(now.logp), _SHORT_IF_STIFF if stiff else _SHORT
        shorter = np.where(rng.random(n) < share, most ** rng.random(n), 1.0)
        steps = step * (1 + _JITTER * rng.uniform(-1, 1, n)) / shorter
        with np.errstate(all="ignore"):
            if self._mixed:
                now = self._sweep(now, beta, rng)
            move = self._hamiltonian if len(now.force) else self._blind
            now, outcome = move(now, beta, steps, leaps, rng)
        return now, replace(outcome, shorter=step / steps)

    def _hamiltonian(
        self, now: Particles, beta: float, steps: np.ndarray, leaps: int, rng: np.random.Generator
    ) -> tuple[Particles, Outcome]:
        momentum, turn = rng.standard_normal(now.x.shape), hamiltonian.turn(beta, steps)
        least = -rng.standard_exponential(len(steps))
        if self._compiled_move is None:
            then, log_ratio, flags = self._stepwise(now, beta, momentum, turn, leaps, least)
        else:
            then, log_ratio, flags = self._at_once(now, beta, momentum, turn, leaps, least)
        return then, Outcome(_chance(log_ratio), flags[0], flags[1], flags[2], True)

    def _stepwise(
        self,
        now: Particles,
        beta: float,
        momentum: np.ndarray,
        turn: np.ndarray,
        leaps: int,
        least: np.ndarray,
    ) -> tuple[Particles, np.ndarray, np.ndarray]:
        """The particles afterwards, the log ratios that had to exceed `least`, and whether each
        trajectory diverged, ended beyond a wall, and met an undefined density."""
        reached, after = self._trajectory(now, momentum, turn, leaps)
        spent = hamiltonian.energy(reached.x, after) - hamiltonian.energy(now.x, momentum)
        log_ratio = _gain(now, reached, beta) - spent
        # Stepping over a wall, or off the edge of the model's domain, is only a refusal.
        walled = ~np.isfinite(reached.logp) & ~(np.abs(spent) > hamiltonian.DIVERGENT)
        diverged = ~(log_ratio > -hamiltonian.DIVERGENT) & ~walled & np.isfinite(now.logp)
        flags = np.array([diverged, walled, _undefined(reached)])
        return now.unless(log_ratio > least, reached), log_ratio, flags

    def _at_once(
        self,
        now: Particles,
        beta: float,
        momentum: np.ndarray,
        turn: np.ndarray,
        leaps: int,
        least: np.ndarray,
    ) -> tuple[Particles, np.ndarray, np.ndarray]:
        """`_stepwise` in one compiled call, which leaves it only the awkward particles."""
        k, zeros, d, size = now.z[self.discrete], np.zeros(len(least)), len(now.x), len(now.z)
        log_lattice = self.lattice.log_terms(k).sum(axis=0) if self._mixed else zeros
        start = (now.x, momentum, now.force, k, turn, zeros + leaps, now.z, now.logp, now.excess)
        end = self.density.launch(
            self._compiled_move, leaps, *start, log_lattice, zeros + beta, least
        )
        z, x, (logp, excess) = end[:size], end[size : size + d], end[size + d : size + d + 2]
        then, log_ratio, flags = (
            Particles(z, x, logp, excess, end[-4 - d : -4]),
            end[-4],
            end[-3:] > 0,
        )
        if len(i := np.flatnonzero(flags[2])):
            again, log_ratio[i], flags[:, i] = self._stepwise(
                now[i], beta, momentum[:, i], turn[:, i], leaps, least[i]
            )
            for one in fields(then):
                getattr(then, one.name)[..., i] = getattr(again, one.name)
        return then, log_ratio, flags

    @cached_property
    def _compiled_move(self) -> Routine | None:
        force, logp = None if self.brief else self.density.routine, self.density.quick
        with optional("compiling"):
            return force and logp and compiling.move(self.frame, self.discrete, force, logp)
        return None

    @cached_property
    def _compiled_trajectory(self) -> Routine | None:
        force = None if self.brief else self.density.routine
        with optional("compiling"):
            return force and compiling.trajectory(self.frame, self.discrete, force)
        return None

    def _trajectory(
        self, now: Particles, momentum: np.ndarray, turn: np.ndarray, leaps: int
    ) -> tuple[Particles, np.ndarray]:
        """The end and the momentum there. Where a short cut of the compiled force fails, the
        careful one is used."""
        k, d = now.z[self.discrete], len(now.x)

        def stepwise(some: np.ndarray | slice) -> tuple[np.ndarray, ...]:
            x, p, force, own = (y[:, some] for y in (now.x, momentum, now.force, turn))
            x, p, force = hamiltonian.trajectory(
                x, p, force, own, lambda x: self._pull(x, k[:, some]), leaps
            )
            return x, p, force, *self.frame.forward(x)[:2]

        if self._compiled_trajectory is None:
            ends = stepwise(slice(None))
        else:
            start = (now.x, momentum, now.force, k, turn, np.full(turn.shape[-1], leaps))
            end = self.density.launch(self._compiled_trajectory, leaps, *start)
            ends = (end[:d], end[d : 2 * d], end[2 * d : 3 * d], end[3 * d + 1 : -1], end[-1])
            if len(failed := np.flatnonzero((end[3 * d] > 0) & np.isfinite(now.logp))):
                for whole, part in zip(ends, stepwise(failed), strict=True):
                    whole[..., failed] = part
        return self._weighed(ends[0], k, *ends[2:]), ends[1]

    def _blind(
        self, now: Particles, beta: float, steps: np.ndarray, leaps: int, rng: np.random.Generator
    ) -> tuple[Particles, Outcome]:
        """`leaps` steps with no gradient. One in three is a random walk."""
        k, chances, never = now.z[self.discrete], [], np.zeros(len(steps), bool)
        undefined = never
        for leap in range(leaps if len(now.x) else 0):
            if leap % 3 == 1:
                x = metropolis.random_walk(now.x, steps.clip(max=2.4 / len(now.x) ** 0.5), rng)
                spent = 0.5 * (np.square(x) - np.square(now.x)).sum(axis=0)
            else:
                x, spent = metropolis.crank_nicolson(now.x, steps, rng), np.zeros(len(steps))
            reached = self.from_noise(x, k, now.force)
            log_ratio, undefined = (
                _gain(now, reached, beta) - spent,
                undefined | _undefined(reached),
            )
            now = now.unless(metropolis.accepted(log_ratio, rng), reached)
            chances += [_chance(log_ratio)] * (leap % 3 != 1)
        chance = np.mean(chances or [~never], axis=0)
        return now, Outcome(chance, never, never, undefined, False)

    @cached_property
    def _starts(self) -> list[Lattice]:
        place = np.cumsum(self.discrete) - 1
        return [self.lattice.part(place[group.coordinates]) for group in self.density.groups]

    def _sweep(self, now: Particles, beta: float, rng: np.random.Generator) -> Particles:
        z, logp = now.z.copy(), now.logp
        for group, start in zip(self.density.groups, self._starts, strict=True):
            logp = self._update(z, logp, group, start, beta, rng)
        before, after = (self.lattice.log_terms(y[self.discrete]).sum(axis=0) for y in (now.z, z))
        excess = now.excess + (logp - now.logp) - (after - before)
        moved = Particles(z, now.x, logp, excess, self._pull(now.x, z[self.discrete]))
        return now.unless(np.isfinite(now.logp), moved)

    def _update(
        self,
        z: np.ndarray,
        logp: np.ndarray,
        group: Group,
        start: Lattice,
        beta: float,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Move one group within `z`, and return the new log density."""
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
    gain = beta * (reached.excess - now.excess)
    return np.where(np.isfinite(gain), gain, np.nan)


def _undefined(reached: Particles) -> np.ndarray:
    """A trajectory that has blown up may overflow any model, which says nothing against it."""
    undefined = ~(reached.logp < np.inf)
    if undefined.any():
        undefined &= np.abs(reached.x).max(axis=0, initial=0.0) < hamiltonian.BULK
    return undefined


def _chance(log_ratio: np.ndarray) -> np.ndarray:
    return np.exp(np.fmax(np.minimum(log_ratio, 0.0), -np.inf))
