"""What every way to integrate groups out offers: a marginal target, and draws of the latents."""

import copy
import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from pymc_is.engine import LANES, Batched, Node, Program
from pymc_is.integrating.tilting import Tilt
from pymc_is.runtime.fallbacks import final
from pymc_is.structure.groups import Groups
from pymc_is.targets.density import Target
from pymc_is.targets.space import Values

_CHUNK = 400_000  # candidates' coordinates at a time: a few such arrays stay in the cache
_TOLERANCE = 1e-7  # of the log density's size: the groups add its terms in another order


@dataclass(frozen=True)
class Picks:
    """Draws of the latents, as (coordinate, point, repeat), with their conditional log density.

    That is a candidate's term over its group's integral, so the log density less it is the log of
    an unbiased estimate of the marginal. `moments` has each latent's conditional mean and mean
    square, on its own scale, as (moment, coordinate, point).
    """

    latents: np.ndarray
    logq: np.ndarray
    moments: np.ndarray


@dataclass(frozen=True)
class Lifted:
    """Points of the whole space, and for each shared point the moments of `Picks`, by name."""

    z: np.ndarray
    logq: np.ndarray
    moments: Values


@dataclass(frozen=True)
class Recipe:
    """All that a worker needs to make an integrator for its own copy of the target."""

    kind: type["Integrator"]
    arguments: tuple
    tilt: Tilt | None = None

    def made_for(self, target: Target) -> "Integrator":
        key = pickle.dumps(self)
        return target.keep(key, lambda: self.kind(target, *self.arguments).tilted(self.tilt))


class Integrator:
    #: Whether the marginal is a graph like any model's, so that every method serves it.
    exact = False
    #: The variance that the integration adds to a log weight.
    noise = 0.0
    #: Whether some group's conditional has modes between which Markov chains may not pass.
    has_several_modes = False
    #: Whether `picks` heeds a `Tilt`.
    can_tilt = True
    #: Candidates of a group, and the method in words.
    size: int
    method: str

    def __init__(self, target: Target, names: tuple[str, ...], *more: Any) -> None:
        self.recipe, self.target = Recipe(type(self), (names, *more)), target
        self.groups = cast(Groups, Groups.of(target, names))

    @property
    def description(self) -> str:
        return f"{', '.join(self.groups.names)} {self.method}"

    @property
    def is_discrete(self) -> bool:
        return bool(self.target.space.discrete[self.groups.mask].any())

    @cached_property
    def marginal(self) -> "Marginal":
        raise NotImplementedError

    @property
    def work(self) -> int:
        """Array elements touched for one shared point."""
        return self.size * self.target.work

    def tilted(self, tilt: Tilt | None) -> "Integrator":
        twin = copy.copy(self)
        twin.recipe = replace(self.recipe, tilt=tilt)
        return twin

    def picks(self, shared: np.ndarray, repeats: int, rng: np.random.Generator) -> Picks:
        raise NotImplementedError

    def log_integrals(self, shared: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Each group's, as (group, point)."""
        raise NotImplementedError

    def spans(self, n: int) -> list[slice]:
        step = max(_CHUNK // (self.size * len(self.groups.owners)) // LANES, 1) * LANES
        return [slice(start, start + step) for start in range(0, n, step)]

    @final()
    def lift(self, shared: np.ndarray, repeats: int, rng: np.random.Generator) -> Lifted:
        """`repeats` adjacent points for each of the `shared` ones."""
        mask, n = self.groups.mask, shared.shape[-1]
        z, logq = np.empty((len(mask), n, repeats)), np.empty((n, repeats))
        z[~mask], moments = shared[..., None], np.empty((2, mask.sum(), n))
        for span in self.spans(n):
            with np.errstate(all="ignore"):
                found = self.picks(np.ascontiguousarray(shared[:, span]), repeats, rng)
            z[mask, span], logq[span], moments[..., span] = found.latents, found.logq, found.moments
        named, start = {}, 0
        for name in self.groups.names:
            variable = self.target.space.variables[name]
            own = moments[:, start : (start := start + len(variable.coordinates))]
            if self.has_moments(name) and not self.recipe.tilt:
                named[name] = own.reshape(2, *variable.shape, n)
        return Lifted(z.reshape(len(z), -1), logq.ravel(), named)

    def has_moments(self, name: str) -> bool:
        return True

    def verify(self, shared: np.ndarray) -> None:
        """Hold the structure against the model's own density: whichever latents are drawn for a
        shared point, its weight must be the same."""
        lifted = self.lift(shared, 2 * LANES, np.random.default_rng(0))
        logp = self.target.logp(lifted.z).reshape(shared.shape[-1], -1)
        with np.errstate(invalid="ignore"):
            weights = logp - lifted.logq.reshape(logp.shape)
            if self.exact and len(shared):
                weights = np.column_stack([weights, self.marginal.logp(shared)])
            agree = np.ptp(weights, axis=1) <= _TOLERANCE * (1 + np.abs(logp).max(axis=1))
        if not (agree | ~np.isfinite(weights).any(axis=1)).all():
            raise ArithmeticError("the groups' terms do not add up to the log density")

    def is_undefined_at(self, shared: np.ndarray, latents: np.ndarray) -> bool:
        """Whether the model is NaN at one of these points, which a sum would take for -inf."""
        z = self.groups.space.padded(shared)
        z[self.groups.mask] = latents
        return bool(np.isnan(self.target.logp(z)).any())


class Marginal(Target):
    """The shared variables' density, with the latents integrated out.

    `terms` are those of its terms that are nodes.
    """

    def __init__(self, integrator: Integrator, terms: Sequence[Node]) -> None:
        whole, groups = integrator.target, integrator.groups
        self.integrator, self.whole, self.shared = integrator, whole, ~groups.mask
        self.model, self.backend, self.fallbacks = whole.model, whole.backend, whole.fallbacks
        self.space, self._kept = groups.space, {}
        self.padded = groups.space.padded
        self.terms = cast(Batched, _Terms(groups.inputs, list(terms)))

    def culprit(self, z: np.ndarray, test: Callable[[np.ndarray], np.ndarray]) -> str:
        return self.whole.culprit(self.padded(z[:, None])[:, 0], test)


class GraphMarginal(Marginal):
    """One whose log density is just the sum of its `terms`."""

    def __init__(self, integrator: Integrator, terms: Sequence[Node]) -> None:
        super().__init__(integrator, terms)
        self.checkpoints = self.whole.checkpoints[self.shared]
        self._prepare()


@dataclass
class _Terms:
    """As much of `Batched` as a target needs. The whole target checks the indices, at the draws."""

    inputs: list[Node]
    outputs: list[Node]
    lookups: tuple = ()

    @cached_property
    def _program(self) -> Program:
        return Program(self.inputs, self.outputs)

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        return self._program(*arrays)


def normalized(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From log terms as (group, candidate, point): each one's share, and the log of their sum.

    Where all are -inf, the first has the whole share.
    """
    top = table.max(axis=1, keepdims=True)
    shares = np.exp(table - np.maximum(top, -1e300))
    shares[:, :1] += top == -np.inf
    sums = shares.sum(axis=1, keepdims=True)
    shares *= 1 / sums
    return shares, (top + np.log(sums))[:, 0]


def spread(shape: tuple[int, int], repeats: int, rng: np.random.Generator) -> np.ndarray:
    """Uniforms as (group, repeat, point): evenly spaced in a group, independent among groups."""
    u = rng.random((shape[0], 1, shape[1])) + np.arange(repeats)[:, None] / repeats
    u -= u >= 1
    return u


def picked(shares: np.ndarray, repeats: int, rng: np.random.Generator) -> np.ndarray:
    """Candidates by systematic resampling of their `shares`, as (group, point, repeat)."""
    u = spread(shares.shape[::2], repeats, rng) * (1 - 1e-13)  # the shares' sum is rounded
    index, reached = np.zeros(u.shape, np.uint8 if shares.shape[1] < 256 else np.uint16), 0.0
    for k in range(shares.shape[1] - 1):
        reached = reached + shares[:, k, None]
        index += reached <= u
    return np.ascontiguousarray(index.swapaxes(1, 2))


def at(array: np.ndarray, index: np.ndarray) -> np.ndarray:
    """From an array of (group, ..., candidate, point), the `picked` ones, with the repeats last."""
    count, n = array.shape[-2:]
    starts = np.arange(array.size // (count * n)).reshape(*array.shape[:-2], 1, 1) * (count * n)
    index = index.reshape(len(index), *[1] * (array.ndim - 3), *index.shape[1:])
    return array.take(index * np.intp(n) + (starts + np.arange(n)[:, None]))


def log_conditional(terms: np.ndarray, integrals: np.ndarray) -> np.ndarray:
    """`Picks.logq` from the picked terms. A point that is impossible anyway gets zero."""
    logq = terms.sum(axis=0) - integrals.sum(axis=0)[:, None]
    return np.where(np.isfinite(logq), logq, 0.0)
