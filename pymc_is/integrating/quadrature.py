"""Integrate out continuous effects and unbounded counts, about each group's conditional mode.

Each integral is an unbiased estimate, so the weights stay exact (importance sampling squared: Tran,
Scharth, Pitt and Kohn, 2013). The search sees the same estimate with its shifts held fixed.
"""

from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import special

from pymc_is._types import BatchFunction
from pymc_is.engine import (
    Accelerated,
    Node,
    NoGradient,
    Program,
    grand_total,
    joined_gradient,
    nodes,
    rewritten,
)
from pymc_is.integrating import locating
from pymc_is.integrating.integrator import (
    Integrator,
    Marginal,
    Picks,
    Recipe,
    at,
    log_conditional,
    normalized,
    picked,
    spread,
)
from pymc_is.integrating.locating import Location
from pymc_is.integrating.rules import Beside, Lattice, Window
from pymc_is.runtime.fallbacks import final
from pymc_is.structure.dependence import fixed_parts
from pymc_is.structure.groups import Groups
from pymc_is.targets.density import Target

_POINTS = 1e6  # evaluations of the terms in a run, which always repay compiling
#: What the shared variables alone decide is computed once for all candidates, if that takes this
#: many times the work of handing it over.
_WORTH_HOISTING = 8
_WORK_A_CANDIDATE = 20  # NumPy's passes over each coordinate of a candidate
_STEPS = 2  # that a search for the modes usually takes
_NO_SHARE = 1e-12  # a candidate with less adds nothing to a gradient or a mean, but may overflow
_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)  # a standard normal's constant


class Kernel:
    """The groups' terms as programs of the shared variables and of candidates."""

    def __init__(self, groups: Groups) -> None:
        self._groups, self._x = groups, nodes.placeholder((groups.count, groups.width))
        latents = nodes.take(self._x, groups.slots)
        (local,) = groups.given([groups.local(groups.owners, groups.count)], latents)
        # A group with fewer members is filled up with standard normals.
        spare = groups.by_group(np.zeros(len(groups.slots)), 1.0)
        if spare.any():
            normals = (0.5 * self._x * self._x + _LOG_ROOT_TWO_PI) * spare
            local = local - nodes.reduce("sum", normals, [1])
        self._local, fixed = local, fixed_parts([local], [self._x])
        if Program(groups.inputs, fixed).work < _WORTH_HOISTING * sum(x.size for x in fixed):
            fixed = groups.inputs
        self._rest = grand_total(groups.rest)
        self._fixed = Accelerated(groups.inputs, [self._rest, *fixed], _POINTS / 100)
        self._terms = Accelerated([self._x, *fixed], [local], _POINTS)
        self.work = self._terms.work + _WORK_A_CANDIDATE * self._x.size

    def at(self, shared: np.ndarray) -> tuple[np.ndarray, locating.Terms]:
        """The log density that uses no latent, and the groups' terms."""
        rest, *fixed = self._fixed(*self._groups.space.split(shared), n=shared.shape[-1])

        def terms(x: np.ndarray, points: np.ndarray | slice) -> np.ndarray:
            given = [np.tile(array[..., points], x.shape[2]) for array in fixed]
            return self._terms(_folded(x), *given)[0].reshape(len(x), *x.shape[2:])

        return rest, terms

    @cached_property
    def slope(self) -> Accelerated | None:
        """The gradient along the shared variables of a weighted sum of the terms and the rest."""
        groups = self._groups
        shares, of_rest = nodes.placeholder((groups.count,)), nodes.placeholder(())
        total = nodes.reduce("sum", shares * self._local) + of_rest * self._rest
        with suppress(NoGradient):
            slope = joined_gradient(total, groups.inputs, [], guarded=True)
            return Accelerated([self._x, shares, of_rest, *groups.inputs], [slope], _POINTS / 100)
        return None

    @cached_property
    def natural(self) -> Accelerated:
        """Candidates on their variables' own scales, where those have the same shapes."""
        groups, space = self._groups, self._groups.target.space
        inputs, outputs = space.natural_nodes
        pairs = list(zip(space.variables, inputs, outputs, strict=True))
        own: list[Node] = [y if y.shape == x.shape else x for k, x, y in pairs if k in groups.names]
        latents = nodes.split(nodes.take(self._x, groups.slots), [x.shape for x in own])
        swaps = dict(zip((x for k, x, _ in pairs if k in groups.names), latents, strict=True))
        shared = [x for k, x, _ in pairs if k not in groups.names]
        values = nodes.concat(rewritten(own, replaced=swaps))
        return Accelerated([self._x, *shared], [values], _POINTS)


def _folded(x: np.ndarray) -> np.ndarray:
    """With the candidates as further points."""
    return x.reshape(*x.shape[:-2], -1)


class Quadrature(Integrator):
    """The search for each point's modes sets out from `start`, and from those `beside` it."""

    def __init__(
        self,
        target: Target,
        names: tuple[str, ...],
        start: Location,
        rule: Lattice | Window,
        beside: Beside | None = None,
        noise: float = 0.0,
    ) -> None:
        super().__init__(target, names, start, rule, beside, noise)
        self.start, self.rule, self.beside, self.noise = start, rule, beside or Beside(), noise
        self.size = self.beside.size(rule)
        self.has_several_modes = self.size > rule.size or isinstance(self, Covering)
        self.kernel = target.keep((Kernel, names), lambda: Kernel(self.groups))
        self.method = f"integrated out at {self.size} points a group"

    @property
    def work(self) -> int:
        searches = 1 + len(self.beside.starts)
        searching = searches * _STEPS * locating.stencil(self.groups.width).shape[2]
        return (self.size + searching) * self.kernel.work + self.target.work

    @cached_property
    def marginal(self) -> Marginal:
        return _Estimated(self)

    def located(self, terms: locating.Terms, start: Location) -> Location:
        search = locating.pattern_search if isinstance(self.rule, Window) else locating.newton
        return search(self.beside.without_atoms(terms), start)

    def modes(self, shared: np.ndarray) -> tuple[locating.Terms, Location]:
        """The groups' terms at these points, and where the search from `start` ends."""
        terms = self.kernel.at(shared)[1]
        return terms, self.located(terms, self.start.repeated(shared.shape[-1]))

    def table(
        self, terms: locating.Terms, about: Location, shift: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The candidates, their terms, and those with the rule's log weights."""
        n = about.centre.shape[-1]
        others = [self.located(terms, x.repeated(n)) for x in self.beside.starts]
        x, logs = self.beside.candidates(self.rule, [about, *others], shift)
        values = terms(x, slice(None))
        return x, values, np.fmax(values + logs, -np.inf)

    def picks(self, shared: np.ndarray, repeats: int, rng: np.random.Generator) -> Picks:
        terms, about = self.modes(shared)
        x, values, table = self.table(terms, about, rng.random(about.centre.shape))
        if tilt := self.recipe.tilt:
            gains = tilt.gains(self.groups, x, table)
            values, table = values + gains, table + gains
        shares, integrals = normalized(table)
        index, groups = picked(shares, repeats, rng), self.groups
        latents, logq = at(x, index), log_conditional(at(values, index), integrals)
        logq = logq - self._spare(latents)
        return Picks(groups.flat(latents), logq, self._moments(shared, x, shares))

    def log_integrals(self, shared: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        terms, about = self.modes(shared)
        return normalized(self.table(terms, about, rng.random(about.centre.shape))[2])[1]

    def _spare(self, latents: np.ndarray) -> np.ndarray:
        """The log density of the members that only fill groups up."""
        spare = np.delete(latents.reshape(-1, *latents.shape[2:]), self.groups.slots, axis=0)
        return -(0.5 * np.square(spare) + _LOG_ROOT_TWO_PI).sum(axis=0)

    def _moments(self, shared: np.ndarray, x: np.ndarray, shares: np.ndarray) -> np.ndarray:
        groups = self.groups
        if self.target.space.transformed[groups.mask].any():
            given = groups.space.split(np.tile(shared, x.shape[2]))
            values = self.kernel.natural(_folded(x), *given)[0].reshape(-1, *x.shape[2:])
        else:
            values = groups.flat(x)
        if not np.array_equal(groups.owners, np.arange(len(shares))):
            shares = shares[groups.owners]
        if not np.isfinite(values.sum()):
            values = np.where(shares > 0, values, 0.0)
        weighted = shares * values
        return np.array([weighted.sum(axis=1), np.einsum("ikn,ikn->in", weighted, values)])

    def has_moments(self, name: str) -> bool:
        variable = self.target.space.variables[name]
        return variable.shape == variable.flat_shape and not variable.circular

    def fixed(self, shared: np.ndarray) -> tuple[np.ndarray, Location, np.ndarray, np.ndarray]:
        """The marginal, modes, candidates and their shares, with the same shifts at all points."""
        rest, terms = self.kernel.at(shared)
        about = self.located(terms, self.start.repeated(shared.shape[-1]))
        x, _, table = self.table(terms, about, self._shift)
        shares, integrals = normalized(table)
        return rest + integrals.sum(axis=0), about, x, shares

    @cached_property
    def _shift(self) -> np.ndarray:
        return np.random.default_rng(0).random(self.start.centre.shape)


class Covering(Quadrature):
    """For groups with many modes: the rule stays about `start`, which spans them all."""

    def located(self, terms: locating.Terms, start: Location) -> Location:
        return start


class Gaussians(Quadrature):
    """For groups that are exactly Gaussian. Their draws come in mirrored pairs."""

    def __init__(self, target: Target, names: tuple[str, ...], start: Location) -> None:
        super().__init__(target, names, start, Lattice(2 * start.centre.shape[1], 1.0, False))
        self.recipe, self.method = Recipe(Gaussians, (names, start)), "integrated out as Gaussians"

    def located(self, terms: locating.Terms, start: Location) -> Location:
        return locating.newton(terms, start, gaussian=True)

    def picks(self, shared: np.ndarray, repeats: int, rng: np.random.Generator) -> Picks:
        n, flat = shared.shape[-1], self.groups.flat
        about = self.modes(shared)[1]
        # Each pair has its own stratum of the distance from the mode, along every axis.
        shape, pairs = about.centre.shape[:2], -(-repeats // 2)
        u = spread((shape[0] * shape[1], n), pairs, rng).reshape(*shape, pairs, n)
        half = special.ndtri(0.5 - u / 2) * rng.choice([-1.0, 1.0], u.shape)
        noise = np.stack([half, -half], axis=3).reshape(*shape, -1, n)[:, :, :repeats]
        logq = -(0.5 * np.square(noise) + _LOG_ROOT_TWO_PI).sum(axis=(0, 1))
        logq = np.nan_to_num(logq - about.log_volume.sum(axis=0), posinf=0, neginf=0).T
        latents, variance = about.placed(noise).swapaxes(2, 3), np.square(about.factor).sum(axis=2)
        moments = np.array([flat(about.centre), flat(about.centre**2 + variance)])
        return Picks(flat(latents), logq - self._spare(latents), moments)

    def log_integrals(self, shared: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return _gaussian_integrals(*self.modes(shared))

    def has_moments(self, name: str) -> bool:
        return self.target.space.variables[name].transform is None

    def fixed(self, shared: np.ndarray) -> tuple[np.ndarray, Location, np.ndarray, np.ndarray]:
        """The candidates are sigma points, which give any quadratic's mean exactly."""
        (rest, terms), d = self.kernel.at(shared), self.groups.width
        about = self.located(terms, self.start.repeated(shared.shape[-1]))
        x = about.placed(np.sqrt(d) * np.hstack([np.eye(d), -np.eye(d)])[None, :, :, None])
        logp = rest + _gaussian_integrals(terms, about).sum(axis=0)
        return logp, about, x, np.full((len(x), *x.shape[2:]), 1 / (2 * d))


def _gaussian_integrals(terms: locating.Terms, about: Location) -> np.ndarray:
    height = terms(about.centre[:, :, None], slice(None))[:, 0]
    return height + about.log_volume + about.centre.shape[1] * _LOG_ROOT_TWO_PI


class _Estimated(Marginal):
    """It has a gradient for Newton's method, but is too dear and too rough for annealing."""

    def __init__(self, integrator: Quadrature) -> None:
        super().__init__(integrator, integrator.groups.rest)
        self._quadrature, self.work = integrator, integrator.work

    def is_lanewise(self, often: bool) -> bool:
        return False

    def _in_spans(self, function: BatchFunction, z: np.ndarray) -> np.ndarray:
        with final(), np.errstate(all="ignore"):
            spans = self.integrator.spans(z.shape[-1])
            return np.concatenate([function(z[:, span]) for span in spans] or [z[0]], axis=-1)

    def logp(self, z: np.ndarray, often: bool = False) -> np.ndarray:
        return self._in_spans(self._logp, z)

    def _logp(self, shared: np.ndarray) -> np.ndarray:
        logp, about, *_ = self._quadrature.fixed(shared)
        # The whole target knows where vast terms leave only rounding errors.
        z = self.padded(shared)
        z[self.integrator.groups.mask] = self.integrator.groups.flat(about.centre)
        return np.where(np.isnan(self.whole.logp(z)), np.nan, logp)

    @property
    def gradient(self) -> BatchFunction | None:
        has_one = not self.space.discrete.any() and self._quadrature.kernel.slope is not None
        return (lambda z: self._in_spans(self._gradient_of, z)) if has_one else None

    def _gradient_of(self, shared: np.ndarray) -> np.ndarray:
        """The conditional mean of the joint density's gradient (Fisher's identity)."""
        _, _, x, shares = self._quadrature.fixed(shared)
        heaviest = np.take_along_axis(x, shares.argmax(axis=1)[:, None, None], axis=2)
        x = np.where(shares[:, None] > _NO_SHARE, x, heaviest)
        size, slope = x.shape[2], self._quadrature.kernel.slope
        assert slope is not None
        given = self.space.split(np.tile(shared, size))
        (each,) = slope(_folded(x), _folded(shares), np.full(x[0, 0].size, 1 / size), *given)
        return each.reshape(len(shared), size, -1).sum(axis=1)
