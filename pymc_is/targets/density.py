"""The model's log density and Deterministics, for batches of points."""

import copy
import itertools
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial, wraps
from typing import Any, TypeVar

import numpy as np
import pymc as pm

from pymc_is._types import BatchFunction
from pymc_is.engine import (
    INDEX_CURE,
    Accelerated,
    ApproximateGradient,
    ApproximateGradients,
    Batched,
    NoGradient,
    Program,
    Routine,
    grand_total,
    has_black_box,
    is_opaque,
    joined_gradient,
    nodes,
    rounding,
    solutions_in,
    solved_finely,
    strays,
    unsolved,
)
from pymc_is.runtime.fallbacks import final, optional, recording
from pymc_is.targets.atoms import without_atoms
from pymc_is.targets.placeholders import refuse_placeholders
from pymc_is.targets.space import Space, Values
from pymc_is.targets.terms import exact_terms

T = TypeVar("T")

_VAST = 20.0  # a transformed coordinate is a logarithm, and past this a black box may lose digits
_AMPLIFICATION = 1e5  # the most that a term's rounding error is taken to grow by shared rows
#: A log density is undefined if rounding could move a weight by 1%. Far below the mode that matters
#: less, so this share of the log density is allowed on top.
_LEAST_ALLOWED, _SHARE_ALLOWED = 0.01, 1e-3
_SUM_TOLERANCE = 1e-9  # of the terms' sizes: well above rounding, and below any error bar
#: About how often a default call takes the density and its gradient, to judge if compiling pays.
_USUAL_POINTS, _USUAL_GRADIENTS = 40_000, 8_000
#: Where this many points of a Markov move need extra care, the next moves' will too, and the
#: careful program is compiled.
_MANY_AWKWARD = 6
#: Data on a vast scale overflow at the usual checkpoints, which then move in by this factor a time.
_SHRINKING, _MOST_SHRINKINGS = 100.0, 4
_MANY_CALLS = 250  # of a gradient on a small batch, which take about as long as compiling it


class Target:
    """A model as it was when this was built. Threads may share it.

    `terms` are the `written_terms` of the same model with other data.
    """

    def __init__(
        self, model: pm.Model, backend: str | None = None, terms: list[Any] | None = None
    ) -> None:
        #: The short cuts that have failed for this model.
        self.fallbacks: list[str] = []
        self._kept: dict[Any, Any] = {}
        #: The target of which this one is a marginal, and the coordinates of that one that it has.
        self.whole: Target = self
        self.shared: np.ndarray | slice = slice(None)
        #: The target that this one has its priors from.
        self.priors_from: Target = self
        with recording(self.fallbacks):
            self.model, self.backend = without_atoms(model), backend
            terms = terms if terms and self.model is model else exact_terms(self.model)
            self.written_terms = terms if self.model is model else None
            #: Whether the model runs a user's code, whose results may change between calls.
            self.has_black_box = has_black_box([*terms, *model.named_vars.values()])
            self.space = space = Space(self.model)
            self.terms = space.flat_function([*terms, *space.circular_jacobians()], backend)
            refuse_placeholders(space, self.terms if backend is None else None)
            self.checkpoints = self._checkpoints()
            self.terms.verify(*space.split(self.checkpoints))
            self._prepare()

    def _checkpoints(self) -> np.ndarray:
        """Two points near the initial one. With data on a vast scale, the usual distance overflows,
        and PyMC's own values then mean nothing."""
        start = self.space.initial_point[:, None]
        offsets = np.random.default_rng(0).normal(0, 0.3, (len(start), 2))

        def totals(z: np.ndarray) -> np.ndarray:
            terms = self.terms(*self.space.split(z))
            return np.sum([x.reshape(-1, z.shape[-1]).sum(axis=0) for x in terms], axis=0)

        with np.errstate(all="ignore"):
            if np.isnan(totals(start + offsets)).any() and np.isfinite(height := totals(start)):
                for _ in range(_MOST_SHRINKINGS):
                    change = np.abs(totals(start + offsets / _SHRINKING) - height)
                    if (change < _SHRINKING * (1 + np.abs(height))).all():
                        break
                    offsets = offsets / _SHRINKING
        return start + offsets

    def _prepare(self) -> None:
        """Make the log density from `terms`."""
        self.total, self._fast = self._summed()
        self._opaque = any(map(is_opaque, nodes.in_order([self.total])))
        #: Whether the density rests on our solution of a differential equation.
        self.solves = bool(solutions_in([self.total]))
        pairs = zip(self.terms.inputs, self.space.variables.values(), strict=True)
        self._discrete = [x for x, variable in pairs if variable.discrete]
        self.work = self._fast.work + self.space.dim

    def with_terms(self, terms: dict[int, nodes.Node]) -> "Target":
        """A copy with `terms` in these places. It keeps what is known of the priors."""
        return self._with(self.space, self.terms.with_outputs(terms), self.checkpoints)

    def with_inputs(self, given: dict[Any, np.ndarray], terms: list[Any]) -> "Target":
        """A copy with PyTensor's `terms`, whose `given` inputs are further coordinates."""
        space, example = self.space.with_inputs(given), np.hstack([*map(np.ravel, given.values())])
        checkpoints = np.vstack([self.checkpoints, np.tile(example[:, None], 2)])
        function = space.flat_function(terms)
        function.verify(*space.split(checkpoints))
        return self._with(space, function, checkpoints)

    def _with(self, space: Space, terms: Batched, checkpoints: np.ndarray) -> "Target":
        other = copy.copy(self)
        for name in vars(self):
            if isinstance(getattr(Target, name, None), cached_property):
                del vars(other)[name]
        other.space, other.terms, other.checkpoints = space, terms, checkpoints
        other.whole, other.priors_from, other._kept = other, self, {}
        with recording(self.fallbacks):
            other._prepare()
        return other

    def _summed(self) -> tuple[nodes.Node, Accelerated]:
        """The sum of the terms, simplified if that keeps its value, and its program."""
        with optional("simplifying"):
            total = grand_total(self.terms.outputs)
            if self._is_sum_of_terms(program := self._program_of(total), self.checkpoints):
                return total, program
        total = sum((nodes.reduce("sum", x) for x in self.terms.outputs), nodes.const(0.0))
        return total, self._program_of(total)

    def _program_of(self, total: nodes.Node) -> Accelerated:
        """The total, the size of what may cancel in it, and whether an index is out of range."""
        outside = strays.out_of_range(strays.indices_in(self.terms.outputs))
        checked = nodes.apply("where", unsolved([total]), np.nan, total)
        outputs = [checked, rounding.magnitude(total), outside]
        probes = self.space.split(self.checkpoints)
        return Accelerated(self.terms.inputs, outputs, _USUAL_POINTS, probes)

    def _is_sum_of_terms(self, program: Accelerated, z: np.ndarray) -> bool:
        """Whether the simplified total is right at `z`. Its order of summing can lose digits."""
        arrays = self.space.split(z)
        terms = np.concatenate([x.reshape(-1, z.shape[-1]) for x in self.terms(*arrays)])
        total = program(*arrays)[0]
        with np.errstate(all="ignore"):
            exact, allowed = terms.sum(axis=0), _SUM_TOLERANCE * (1 + np.abs(terms).sum(axis=0))
            close = np.where(np.isfinite(exact), np.abs(total - exact) <= allowed, total == exact)
        return bool((close | ~(total < np.inf) | np.isnan(exact)).all())

    def keep(self, key: Any, build: Callable[[], T]) -> T:
        """Something derived from this model, built once."""
        if key not in self._kept:
            self._kept[key] = build()
        return self._kept[key]

    @final()
    def logp(self, z: np.ndarray, often: bool = False) -> np.ndarray:
        """The log density at each point: -inf outside the support, NaN where it is undefined.

        `often` is for Markov moves, whose many small batches repay compiling any model.
        """
        outside = ~np.isfinite(z).all(axis=0)
        if outside.any():
            logp = np.full(z.shape[-1], -np.inf)
            logp[~outside] = self.logp(z[:, ~outside], often) if not outside.all() else []
            return logp
        program = self._fast.compiled if often else self._fast
        logp, magnitude, astray = program(*self.space.split(z))
        if len(unclear := np.flatnonzero(~(logp < np.inf))):
            logp[unclear] = self._careful(*self.space.split(z[:, unclear]))[0]
        if len(points := np.flatnonzero(astray)):
            logp[points[self._excluded_by_index(z[:, points])]] = -np.inf
        # Where vast terms cancel, as the log gammas of a Beta(1e20, 1e20) do, what is left is
        # rounding error, and that can outshine every mode.
        allowed = _LEAST_ALLOWED + _SHARE_ALLOWED * np.abs(logp)
        suspect = _AMPLIFICATION * rounding.EPSILON * magnitude > allowed
        if self._opaque:
            vast = (np.abs(z[self.space.transformed]) > _VAST).any(axis=0)
            suspect |= vast & np.isfinite(logp)
        if len(points := np.flatnonzero(suspect)):
            logp[points[self.rounding(z[:, points], often) > allowed[points]]] = np.nan
        return logp

    def is_lanewise(self, often: bool) -> bool:
        return self._fast.is_lanewise(often)

    def _excluded_by_index(self, z: np.ndarray) -> np.ndarray:
        """Where a term is read at an index out of range. Raise unless that is off the support."""
        excluded, *spoilt = self._exclusions(*self.space.split(z))
        found = np.any(spoilt, axis=0)
        if len(points := np.flatnonzero(found & ~excluded)):
            names = (name for name, x in zip(self._names, spoilt, strict=False) if x[points[0]])
            raise _stray_index(f"the log density of {next(names, 'the model')!r}")
        return found

    @cached_property
    def _exclusions(self) -> Program:
        """Whether a term rules the point out, and for each whether an index spoils it."""
        excluded, spoilt = nodes.const(False), []
        values = iter(self.terms.inputs)
        for term, indices in zip(self.terms.outputs, self.terms.indices, strict=True):
            spoilt.append(strays.spoilt([term], indices))
            is_zero = nodes.reduce("any", nodes.apply("eq", term, -np.inf))
            is_zero = nodes.apply("and", is_zero, nodes.apply("not", spoilt[-1]))
            # A distribution that looks up its own value has no mass beyond its table.
            value = next(values, None)
            own = [index for index in indices if value in nodes.in_order([index])]
            is_zero = nodes.apply("or", is_zero, strays.spoilt([term], own))
            excluded = nodes.apply("or", excluded, is_zero)
        return Program(self.terms.inputs, [excluded, *spoilt])

    @property
    def _names(self) -> list[str]:
        model = self.model
        return [v.name for v in (*model.free_RVs, *model.observed_RVs, *model.potentials)]

    def rounding(self, z: np.ndarray, often: bool = False) -> np.ndarray:
        """The likely absolute rounding error of the log density, where that is finite.

        It includes the error of any differential equation's solver, against a finer tolerance.
        """
        error = self._with_care(self._rounding, z, often)
        if not self._opaque:
            return error
        # The inside of a black box shows only in how its value jitters about a straight line.
        nudged = [self._fast(*self.space.split(z * (1 + k * 1e-13)))[0] for k in range(-2, 3)]
        with np.errstate(invalid="ignore", over="ignore"):
            return np.fmax(error, np.abs(np.diff(nudged, 2, axis=0)).max(axis=0) / 2)

    def _with_care(self, program: Accelerated, z: np.ndarray, often: bool) -> np.ndarray:
        many = often and z.shape[-1] >= _MANY_AWKWARD
        return (program.compiled if many else program)(*self.space.split(z))[0]

    @cached_property
    def _rounding(self) -> Accelerated:
        error = rounding.error(self.total, self.terms.inputs)
        if self.solves:
            error += nodes.apply("abs", solved_finely(self.total) - self.total)
        return Accelerated(self.terms.inputs, [error], 0)

    @cached_property
    def _careful(self) -> Program:
        """The terms as PyMC wrote them. One that is -inf settles it, whatever the others are."""
        total, impossible = nodes.const(0.0), nodes.const(False)
        for written in self.terms.outputs:
            term = nodes.apply("where", unsolved([written]), np.nan, written)
            total = total + nodes.reduce("sum", term)
            is_zero = nodes.reduce("any", nodes.apply("eq", term, -np.inf))
            impossible = nodes.apply("or", impossible, is_zero)
        return Program(self.terms.inputs, [nodes.apply("where", impossible, -np.inf, total)])

    def natural_logp(self, values: Values) -> np.ndarray:
        """The log density on the variables' own scales."""
        z = self.space.flatten(values)
        return self.logp(z) - np.nan_to_num(self.space.log_jacobian(z))

    def culprit(self, z: np.ndarray, test: Callable[[np.ndarray], np.ndarray]) -> str:
        """The names of the terms for which `test` holds somewhere at the point `z`."""
        terms = self.terms(*self.space.split(np.nan_to_num(z)[:, None]))
        found = [repr(name) for name, x in zip(self._names, terms, strict=False) if test(x).any()]
        return ", ".join(found) or "the model"

    def infinite_density(self, z: np.ndarray) -> str:
        """The message for a point where the log density is +inf."""
        return (
            f"The log density of {self.culprit(z, np.isposinf)} is +inf at some points, which "
            "would take all the weight. Check it for a division by zero or an overflow, and bound "
            "its variables."
        )

    def _slope(self, guarded: bool = False) -> nodes.Node:
        return joined_gradient(self.total, self.terms.inputs, self._discrete, guarded)

    @cached_property
    def _gradient(self) -> Accelerated | None:
        with recording(self.fallbacks), optional("differentiating"), suppress(NoGradient):
            return Accelerated(self.terms.inputs, [self._slope()], _USUAL_GRADIENTS)
        return None

    @cached_property
    def _guarded_gradient(self) -> Accelerated:
        return Accelerated(self.terms.inputs, [self._slope(guarded=True)], 0)

    @property
    def gradient(self) -> BatchFunction | None:
        """The gradient of `logp`, with zeros for discrete coordinates. None for a black box."""
        return None if self._gradient is None else self._gradient_at

    def gradient_for_many_calls(self) -> BatchFunction:
        """`gradient`, which is compiled once it has been called often enough to repay that."""
        calls = itertools.count()
        return lambda z: self._gradient_at(z, often=next(calls) > _MANY_CALLS)

    @final()
    def _gradient_at(self, z: np.ndarray, often: bool = False) -> np.ndarray:
        assert self._gradient is not None
        slope = self._with_care(self._gradient, z, often)
        if len(failed := _failures(z, slope)):
            value = (self._fast.compiled if often else self._fast)(*self.space.split(z[:, failed]))
            if len(failed := failed[np.isfinite(value[0])]):
                slope[:, failed] = self._with_care(self._guarded_gradient, z[:, failed], often)
        return slope

    def approximate_gradient_near(
        self, z: np.ndarray
    ) -> tuple[BatchFunction | None, Routine | None]:
        """A fast, repeatable approximation of `gradient`, as precise as the points `z` need.

        Also its bare routine if it is compiled as a whole, which gives NaN where a short cut fails.
        """
        if self._gradient is None:
            return None, None
        best = self._approximations.best_at(z, self._gradient_at) if self._approximations else None
        return partial(self._approximate_at, best), best if isinstance(best, Routine) else None

    @property
    def gradient_work(self) -> int:
        """Array elements that the approximate gradient touches for each point, or else `work`."""
        if self._gradient is None:
            return self.work
        return max((self._approximations or self._gradient).work, 1)

    @cached_property
    def _approximations(self) -> ApproximateGradients | None:
        with recording(self.fallbacks), optional("approximating the gradient"):
            return ApproximateGradients(self.terms.outputs, self.terms.inputs, self._discrete)
        return None

    def _approximate_at(self, program: ApproximateGradient | None, z: np.ndarray) -> np.ndarray:
        if program is None:
            return self._gradient_at(z)
        slope = program(z)
        if len(failed := _failures(z, slope)):
            slope[:, failed] = self._gradient_at(z[:, failed], often=True)
        return slope

    @cached_property
    def examples(self) -> Values:
        """One value of each free variable and Deterministic."""
        names = (*self.space.variables, *(v.name for v in self.model.deterministics))
        point = {name: x[..., None] for name, x in self.space.examples.items()}
        values = self.derived(point, names, np.random.default_rng(0))
        return {name: x[..., 0] for name, x in values.items()}

    @final()
    def derived(self, values: Values, names: tuple[str, ...], rng: np.random.Generator) -> Values:
        """The free variables and Deterministics called `names`."""
        if wanted := tuple(name for name in names if name not in values):
            function = self.keep(wanted, partial(self._deterministics, wanted))
            arrays = [values[name] for name in self.space.variables]
            if any(function.indices) and (astray := function.strays(*arrays)).any():
                there = {name: values[name][..., astray] for name in self.space.variables}
                if (self.natural_logp(there) > -np.inf).any():
                    name = next(n for n, x in zip(wanted, function.indices, strict=True) if x)
                    raise _stray_index(f"a Deterministic such as {name!r}")
            results = function(*arrays, rng=rng)
            values = values | dict(zip(wanted, results, strict=True))
        return {name: values[name] for name in names}

    def _deterministics(self, names: tuple[str, ...]) -> Batched:
        function = self.space.natural_function([self.model[name] for name in names])
        function.verify(*self.space.natural(self.checkpoints).values())
        return function


def per_target(build: Callable[[Target], T]) -> Callable[[Target], T]:
    """A function that is computed once for each target."""
    return wraps(build)(lambda target: target.keep(build, partial(build, target)))


def _stray_index(place: str) -> ValueError:
    return ValueError(
        f"An index in {place} is out of range for values that the priors allow. "
        f"{INDEX_CURE} Or bound the variable that gives the index."
    )


def _failures(z: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """The finite points whose slope is not finite."""
    failed = np.flatnonzero(~np.isfinite(slope).all(axis=0))
    return failed[np.isfinite(z[:, failed]).all(axis=0)] if len(failed) else failed
