"""What each prior integrates to on the flat space, given its parents."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions import transforms
from scipy import special

from pymc_is import _compat
from pymc_is.engine import NoGradient, Program, joined_gradient, nodes
from pymc_is.targets.density import Target
from pymc_is.targets.distributions import integrals
from pymc_is.targets.distributions.factor import Factor
from pymc_is.targets.distributions.integrals import NEGLIGIBLE, Density, Mass
from pymc_is.targets.space import FreeVariable, Space

#: What a model's own code may raise at a point that its author never meant.
FAILURES = (ValueError, ArithmeticError, IndexError, NotImplementedError, TypeError, AssertionError)

_HEIGHTS_WORK = 2e7  # array elements, or tens of milliseconds; past that, use the gradient
_SLOPES_WORK = 1e9  # about a second, which a model with such a prior takes many times over
_LARGEST_GAUSSIAN = 2000  # coordinates, beyond which a dense precision is too slow to factor
_EXACT = 1e-5  # an error in a constant that is below that of any run


@dataclass(frozen=True)
class Constant:
    """The verdict on a density's mass at several values of its parents.

    `log_mass` is None where the mass is not as expected, and no one number puts it right.
    """

    log_mass: float | None = 0.0
    measured: bool = False
    varies: bool = False
    gaussian: bool = False

    @classmethod
    def of(cls, masses: Sequence[Mass], expected: float = 0.0) -> "Constant":
        known = [mass for mass in masses if mass.error < np.inf]
        if not any(mass.differs_from(expected) for mass in known):
            return cls(expected, bool(known))
        best = min(known, key=lambda mass: mass.error)
        varies = any(abs(m.log - best.log) > m.error + best.error + NEGLIGIBLE for m in known)
        exact = not varies and np.isfinite(best.log) and all(m.error < _EXACT for m in masses)
        return cls(best.log if exact else None, True, varies, all(m.gaussian for m in known))


def probes(space: Space) -> np.ndarray:
    """Points near the initial one. That itself is too special: a scale of 1 hides many faults."""
    offsets = np.random.default_rng(0).normal(0, 0.5, (space.dim, 3))
    offsets[:, 1] = -offsets[:, 0]
    offsets[space.discrete] = [0, 1, -1]
    return space.initial_point[:, None] + offsets


def added_transforms(variable: FreeVariable) -> list[Any]:
    """The transforms of a variable beyond its distribution's own."""
    chain = _links(variable.transform)
    if hasattr(variable.rv.type, "dims") or "Custom" in type(variable.rv.owner.op).__name__:
        # Their default is not on record.
        return [link for link in chain if isinstance(link, transforms.Ordered)]
    for own in _links(_compat.default_transform(variable.rv)):
        if chain and type(chain[0]) is type(own):
            chain = chain[1:]
    return chain


def _links(transform: Any) -> list[Any]:
    if hasattr(transform, "transform_list"):
        return [link for part in transform.transform_list for link in _links(part)]
    return [] if transform is None else [transform]


def constant_of(target: Target, variable: FreeVariable) -> Constant:
    return target.keep((Constant, variable.name), lambda: _measure(target, variable))


def _measure(target: Target, variable: FreeVariable) -> Constant:
    if variable.improper or not len(variable.coordinates):
        return Constant()
    base = getattr(variable.rv.owner.op, "base_rv_op", None)
    if "int" in str(getattr(base, "dtype", "")) and not variable.discrete:
        raise ValueError(
            f"{variable.name!r} truncates a discrete distribution, and PyMC spreads it over values "
            "that are no integers. Give that distribution narrower bounds, or use pm.Categorical."
        )
    space, term, expected = target.space, _Term(target, variable), 0.0
    if term.is_empty:
        return Constant()
    added, points = added_transforms(variable), probes(space)
    if len(added) == 1 and isinstance(added[0], transforms.Ordered):
        if getattr(added[0], "positive", False) or not _exchangeable(space, variable, points):
            return Constant(None, varies=term.has_parents)
        *rows, length = variable.flat_shape
        expected = -float(np.prod(rows) * special.gammaln(length + 1))
    masses = []
    for z in points.T if term.has_parents else points.T[:1]:
        density, draw = partial(term.density, z), partial(term.draw, z)
        mass = mass_of(density, space, variable, draw, expected, partial(term.as_gaussian, z))
        # A discrete parent's neighbour may be no valid value, and then there is nothing to measure.
        if mass is not None:
            masses.append(mass)
    return Constant.of(masses, expected)


def mass_of(
    density: Density,
    space: Space,
    variable: FreeVariable,
    draw: integrals.Draw,
    expected: float = 0.0,
    as_gaussian: Callable[[np.ndarray], Mass] | None = None,
) -> Mass | None:
    """The mass of a density of one variable's flat coordinates. None if its parents are invalid."""
    centre = space.initial_point[variable.span]
    try:
        with np.errstate(all="ignore"):
            if len(centre) == 1 or integrals.is_separable(density, centre):
                if variable.discrete:
                    mass = integrals.by_summing(density, np.rint(centre))
                else:
                    mass = integrals.by_quadrature(density, centre, bool(variable.transform), draw)
            elif variable.discrete:
                mass = Mass()
            elif not integrals.is_quadratic(density, centre):
                mass = integrals.by_sampling(density, centre, expected, draw)
            elif as_gaussian is not None:
                mass = as_gaussian(centre)
            else:
                small = len(centre) ** 3 < _HEIGHTS_WORK
                mass = integrals.as_gaussian(density, centre, None) if small else Mass()
            mass = integrals.confirmed(mass, expected, draw, len(centre))
            valid = mass.error < np.inf or np.isfinite(density(centre[:, None])).all()
    except FAILURES:
        return Mass()
    return mass if valid else None


class _Term:
    """One prior's term of the log density, with the other variables held at a point."""

    def __init__(self, target: Target, variable: FreeVariable) -> None:
        self.space, self.variable = target.space, variable
        index = list(self.space.variables).index(variable.name)
        self._node, self._own = target.terms.outputs[index], target.terms.inputs[index]
        used = {*nodes.in_order([self._node]), self._own}
        pairs = zip(target.terms.inputs, self.space.variables.values(), strict=True)
        self._inputs, self._variables = zip(*((x, v) for x, v in pairs if x in used), strict=True)
        self._program = Program(list(self._inputs), [self._node])
        self.has_parents = len(self._inputs) > 1
        #: The missing entries of a multivariate observation have their density in its term.
        self.is_empty = 0 in self._node.shape

    def _arrays(self, point: np.ndarray, z: np.ndarray) -> list[np.ndarray]:
        arrays, n = [], z.shape[-1]
        for v in self._variables:
            x = z if v is self.variable else point[v.span, None]
            x = (np.rint(x) if v.discrete else x).reshape(*v.flat_shape, -1)
            arrays.append(np.broadcast_to(x, (*v.flat_shape, n)))
        return arrays

    def density(self, point: np.ndarray, z: np.ndarray) -> np.ndarray:
        terms = self._program(*self._arrays(point, z))[0].reshape(-1, z.shape[-1])
        if self.variable.circular:
            turn = np.log(2 * np.pi) - np.abs(z) - 2 * np.log1p(np.exp(-np.abs(z)))
            terms = terms + turn if terms.shape == z.shape else np.vstack([terms, turn])
        return terms.sum(axis=0, keepdims=True) if len(z) == 1 else terms

    @cached_property
    def _slopes(self) -> Program | None:
        others = [x for x in self._inputs if x is not self._own]
        try:
            slope = joined_gradient(nodes.reduce("sum", self._node), [self._own], others, False)
        except NoGradient:
            return None
        return Program(list(self._inputs), [slope])

    def as_gaussian(self, point: np.ndarray, centre: np.ndarray) -> Mass:
        d, density = len(centre), partial(self.density, point)
        work = self._program.work + d
        if d * d / 2 * work < _HEIGHTS_WORK:
            return integrals.as_gaussian(density, centre, None)
        if d > _LARGEST_GAUSSIAN or d * work > _SLOPES_WORK or (slopes := self._slopes) is None:
            return Mass()
        return integrals.as_gaussian(density, centre, lambda z: slopes(*self._arrays(point, z))[0])

    def draw(self, point: np.ndarray, n: int) -> np.ndarray | None:
        """Places where the prior has mass, by its own account. None if it gives none."""
        space, v = self.space, self.variable
        rvs = [other.rv for other in space.variables.values()]
        factor = Factor(v.rv, v.shape, rvs, space.examples, space.observed)
        values = space.natural(np.repeat(point[:, None], n, axis=1))
        try:
            if type(v.rv.owner.op).__name__.startswith("CustomDistRV") and not factor.draws_quickly:
                return None  # most have a density alone, and compiling to learn that is slow
            drawn = factor.random(values, n, np.random.default_rng(0))
        except FAILURES:
            return None
        return space.flatten(values | {v.name: drawn})[v.span]


def _exchangeable(space: Space, variable: FreeVariable, points: np.ndarray) -> bool:
    """Whether the prior is the same in any order of the sorted entries, in each row by itself.

    On a simplex or a zero sum, the last entry follows from the others, and is not sorted.
    """
    if not variable.flat_shape:
        return False
    density = space.natural_function([pm.logp(variable.rv, variable.rv, warn_rvs=False).sum()])
    values = space.natural(points)
    x, length = values[variable.name], variable.flat_shape[-1]
    rows = x.reshape(-1, *x.shape[-2:])
    orders, rng = [x], np.random.default_rng(0)
    for step in range(4):
        moved = rows.copy()
        for i, row in enumerate(moved):
            if step == 3:
                row[:length] = row[rng.permutation(length)]
            elif step < 2 or i == 0:
                row[:length] = np.roll(row[:length], 1, 0) if step else row[:length][::-1]
        orders.append(moved.reshape(x.shape))
    first, *others = (density(*(values | {variable.name: y}).values())[0] for y in orders)
    return bool(np.isfinite(first).any() and np.allclose(first, others, 1e-9, 1e-9, equal_nan=True))
