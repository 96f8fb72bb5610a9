"""The flat space of a model's free variables, and the maps to and from their own scales.

Points `z` have shape (coordinates, points). A discrete variable is its coordinate rounded, so
its probabilities are a density that is constant on unit cells.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.transforms import CircularTransform
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from scipy import special

from pymc_is import _arguments
from pymc_is.engine import Batched, Node, as_tensor
from pymc_is.targets import atoms
from pymc_is.targets.point_masses import refuse_point_masses

#: Arrays by variable name, on the variables' own scales, with the points on the last axis.
Values = dict[str, np.ndarray]

_SCAN = 16  # angles tried around a turn; the seam need only be roughly opposite the mass
_MOST_SCANNED = 256  # circular coordinates, each of which costs one evaluation of `_SCAN` points
_FAINT_PULL = 0.05  # a mean cosine within this of zero favours no side of the circle
_BESIDE_SEAM = 8.0  # the coordinate of an angle 0.002 from its seam


@dataclass(frozen=True)
class FreeVariable:
    rv: Any
    transform: Any
    shape: tuple[int, ...]
    flat_shape: tuple[int, ...]
    span: slice

    @property
    def name(self) -> str:
        return self.rv.name

    @property
    def discrete(self) -> bool:
        return not self.rv.type.dtype.startswith("float")

    @property
    def circular(self) -> bool:
        links = getattr(self.transform, "transform_list", [self.transform])
        return isinstance(links[-1], CircularTransform)

    @property
    def improper(self) -> bool:
        return is_improper(self.rv)

    @property
    def coordinates(self) -> np.ndarray:
        return np.arange(self.span.start, self.span.stop)


def is_improper(rv: Variable) -> bool:
    """Whether `rv` is flat, or is built on a flat distribution such as a random walk's start."""
    inside = ancestors(rv.owner.inputs, [v for v in ancestors(rv.owner.inputs) if v.name])
    ops = [rv.owner.op, *(v.owner.op for v in inside if v.owner and not v.name)]
    flat = ("FlatRV", "HalfFlatRV", "ICARRV")
    return any(type(getattr(op, "core_op", op)).__name__ in flat for op in ops)


def _initval(variable: FreeVariable, transformed: bool, value: Any) -> Any:
    if value is None or isinstance(value, str):
        return value
    if not isinstance(value, Variable):
        shape = variable.flat_shape if transformed else variable.shape
        try:
            value = np.broadcast_to(np.asarray(value, float), shape).copy()
        except (TypeError, ValueError):
            raise ValueError(f"initvals for {variable.name!r} must have shape {shape}.") from None
    if not transformed:
        return value
    value = as_tensor(value) if isinstance(value, Variable) else value
    flat = pt.broadcast_to(value, variable.flat_shape)
    return variable.transform.backward(flat, *variable.rv.owner.inputs)


class Space:
    def __init__(self, model: pm.Model) -> None:
        self.model = model  # a copy: see `targets.cache`
        self.observed = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        self._stand_ins = atoms.stand_ins(model)
        for theirs, ours in self._stand_ins.items():
            if ours in self.observed:
                self.observed[theirs] = self.observed[ours]
        self._flat_examples = start = self._initial_values({})
        self._inputs = [model.rvs_to_values[rv] for rv in model.free_RVs]
        self._to_natural = Batched(self._inputs, model.replace_rvs_by_values(model.free_RVs), start)
        self.examples: Values = {}
        self.variables: dict[str, FreeVariable] = {}
        self.dim = 0
        drawn = self._to_natural(*(x[..., None] for x in start))
        for rv, flat, value in zip(model.free_RVs, start, drawn, strict=True):
            span = slice(self.dim, self.dim + flat.size)
            transform, shape = model.rvs_to_transforms.get(rv), value.shape[:-1]
            self.variables[rv.name] = FreeVariable(rv, transform, shape, flat.shape, span)
            self.examples[rv.name] = value[..., 0]
            self.dim += flat.size
        self.discrete = self.mask([v for v in self.variables.values() if v.discrete])
        self.transformed = self.mask([v for v in self.variables.values() if v.transform])
        self._circular = self.mask([v for v in self.variables.values() if v.circular])
        #: The angle opposite the seam, for each circular coordinate; zero for the others.
        self._centres = np.zeros(self.dim)
        if self._circular.any() and (model.observed_RVs or model.potentials):
            self._centres = self._likely_angles()
        self.initial_point = np.where(self._centres != 0, 0.0, self._point(start)[:, 0])
        refuse_point_masses(model.free_RVs, list(self.examples.values()), self.natural_function)

    def with_inputs(self, given: Mapping[Any, np.ndarray]) -> "Space":
        """With further coordinates for these named inputs of the graph, of which each has an
        example. It serves `flat_function` and `log_jacobian`."""
        other = copy.copy(self)
        for cached in ("owners", "_jacobians"):
            vars(other).pop(cached, None)
        other.variables, other._inputs = dict(self.variables), [*self._inputs, *given]
        other._flat_examples = [*self._flat_examples, *given.values()]
        for x, value in given.items():
            span = slice(other.dim, other.dim + value.size)
            other.variables[x.name] = FreeVariable(x, None, value.shape, value.shape, span)
            other.dim = span.stop
        for name in ("discrete", "transformed", "_circular", "_centres"):
            setattr(other, name, np.pad(getattr(self, name), (0, other.dim - self.dim)))
        return other

    def _likely_angles(self) -> np.ndarray:
        """Where the density is along each angle, if that is nearer to PyMC's seam than to zero.

        Mass on both sides of the seam would be two modes. Any centre gives the same answers.
        """
        centres, angles = np.zeros(self.dim), np.flatnonzero(self._circular)
        if len(angles) > _MOST_SCANNED:
            return centres
        density = Batched(self._inputs, [self.model.logp()], self._flat_examples)
        point = np.concatenate([x.ravel() for x in self._flat_examples])
        turn = np.pi * ((2 * np.arange(_SCAN) + 1) / _SCAN - 1)
        for i in angles:
            points = np.repeat(point[:, None], _SCAN, 1)
            points[i] = turn
            logp = np.nan_to_num(density(*self.split(points))[0], nan=-1e300, neginf=-1e300)
            pull = special.softmax(logp) @ np.exp(1j * turn)
            point[i] = np.angle(pull)
            centres[i] = point[i] if pull.real < -_FAINT_PULL else 0.0
        return centres

    def _centre(self, variable: FreeVariable) -> np.ndarray:
        return self._centres[variable.span].reshape(variable.flat_shape)

    def _point(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """A point to start from, which must not lie on a seam."""
        z = self._join([x[..., None] for x in arrays])
        z[self._circular] = z[self._circular].clip(-_BESIDE_SEAM, _BESIDE_SEAM)
        return z

    @cached_property
    def owners(self) -> np.ndarray:
        """For each coordinate, the number of its variable."""
        stops = [v.span.stop for v in self.variables.values()]
        return np.searchsorted(stops, range(self.dim), "right")

    def mask(self, variables: Sequence[FreeVariable]) -> np.ndarray:
        chosen = np.zeros(self.dim, bool)
        for variable in variables:
            chosen[variable.span] = True
        return chosen

    def name_of(self, coordinate: int) -> str:
        return next(name for name, v in self.variables.items() if coordinate < v.span.stop)

    def _initial_values(self, overrides: Mapping[Variable, Any]) -> list[np.ndarray]:
        model = self.model
        graph = make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies={**model.rvs_to_initial_values, **overrides},
            return_transformed=True,
        )
        values = Batched([], graph, [])(n=1, rng=np.random.default_rng(0))
        return [np.nan_to_num(x[..., 0].astype(float), posinf=0, neginf=0) for x in values]

    def starts(self, initvals: Any) -> np.ndarray:
        """The points that `pm.sample`'s `initvals` stand for; by default the initial point."""
        if initvals is None:
            return self.initial_point[:, None]
        points = []
        for given in [initvals] if isinstance(initvals, Mapping) else initvals:
            if not isinstance(given, Mapping | None):
                raise TypeError("initvals must be a dict of variable name to value, or a list.")
            overrides: dict[str, Any] = {}
            for key, value in (given or {}).items():
                overrides |= self._overrides(getattr(key, "name", key), value)
            points.append(self._start(overrides))
        return np.hstack(points)

    def _overrides(self, name: Any, value: Any) -> dict[str, Any]:
        """What one entry of `initvals` says about the free variables, on their own scales."""
        for variable, flat in zip(self.variables.values(), self._inputs, strict=True):
            if name in (variable.name, flat.name):
                return {variable.name: _initval(variable, name != variable.name, value)}
        if name not in self.model.named_vars:
            raise _arguments.unknown_name(name, self.variables, "initvals")
        # A Deterministic, as `pm.find_MAP` gives, says nothing, unless it is a variable with atoms.
        return {
            v.name: _initval(v, False, value)
            for v in self.variables.values()
            if atoms.latent_of(v.rv) == name
            and not v.discrete
            and len(v.shape) == self.model[name].type.ndim
        }

    def _start(self, overrides: Mapping[str, Any]) -> np.ndarray:
        """Expressions are evaluated at the start itself, over again until that has settled."""
        symbolic = {k: x for k, x in overrides.items() if isinstance(x, Variable)}
        known = {self.variables[k].rv: x for k, x in overrides.items() if k not in symbolic}
        z = self._point(self._initial_values(known))
        if not symbolic:
            return z
        function = self.natural_function(list(symbolic.values()))
        for _ in symbolic:
            values = function(*self.natural(z).values(), rng=np.random.default_rng(0))
            for name, value in zip(symbolic, values, strict=True):
                variable = self.variables[name]
                known[variable.rv] = _initval(variable, False, value[..., 0])
            z, before = self._point(self._initial_values(known)), z
            if np.array_equal(z, before):
                break
        return z

    def _join(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        z = np.concatenate([array.reshape(-1, array.shape[-1]) for array in arrays], dtype=float)
        with np.errstate(all="ignore"):
            if len(moved := np.flatnonzero(self._centres)):
                turned = (z[moved] - self._centres[moved, None] + np.pi) % (2 * np.pi) - np.pi
                z[moved] = np.where(np.abs(z[moved]) <= np.pi, turned, np.nan)
            z[self._circular] = 2 * np.arctanh(z[self._circular] / np.pi)
        return z

    def split(self, z: np.ndarray) -> list[np.ndarray]:
        """One array for each input of a function from `flat_function`."""
        parts = [z[v.span].reshape(*v.flat_shape, z.shape[-1]) for v in self.variables.values()]
        pairs = zip(parts, self.variables.values(), strict=True)
        return [np.rint(part) if variable.discrete else part for part, variable in pairs]

    def flat_function(self, outputs: Sequence[Variable], backend: str | None = None) -> Batched:
        """A graph of the model's value variables, as a function of `split(z)`.

        PyMC lets an angle range over the whole line, where its density repeats for ever. Here
        the line is mapped onto one turn.
        """
        inputs, turns = list(self._inputs), {}
        for i, variable in enumerate(self.variables.values()):
            if variable.circular:
                inputs[i] = inputs[i].type()
                angle = np.pi * pt.tanh(inputs[i] / 2) + self._centre(variable)
                turns[self._inputs[i]] = angle.astype(inputs[i].dtype)
        outputs = [as_tensor(output) for output in outputs]
        if turns:
            outputs = list(graph_replace(outputs, turns, strict=False))
        return Batched(inputs, outputs, self._flat_examples, backend)

    def circular_jacobians(self) -> list[Variable]:
        pairs = zip(self._inputs, self.variables.values(), strict=True)
        offsets = [x - self._centre(v) for x, v in pairs if v.circular]
        return [pt.log((np.pi**2 - x**2) / (2 * np.pi)) for x in offsets]

    def turn_jacobian(self, variable: FreeVariable, angle: Any) -> Any:
        """The term of `circular_jacobians` for `variable`, from its own value."""
        offset = (angle - self._centre(variable) + np.pi) % (2 * np.pi) - np.pi
        return pt.log((np.pi**2 - offset**2) / (2 * np.pi))

    def natural_function(self, outputs: Sequence[Variable]) -> Batched:
        """A graph of the model's variables, as a function of the free ones' own values."""
        rvs = [variable.rv for variable in self.variables.values()]
        if self._stand_ins:
            outputs = atoms.substituted(outputs, dict(self._stand_ins))
        return Batched(rvs, outputs, list(self.examples.values()), fixed=self.observed)

    def natural(self, z: np.ndarray) -> Values:
        parts = self.split(z)
        for i, variable in enumerate(self.variables.values()):
            if variable.circular:
                parts[i] = np.pi * np.tanh(parts[i] / 2) + self._centre(variable)[..., None]
        return dict(zip(self.variables, self._to_natural(*parts), strict=True))

    @property
    def natural_nodes(self) -> tuple[list[Node], list[Node]]:
        """The inputs and the outputs of `natural`, apart from the turn of an angle."""
        return self._to_natural.inputs, self._to_natural.outputs

    @cached_property
    def _forward(self) -> Batched:
        flat = [
            v.rv if v.transform is None else v.transform.forward(v.rv, *v.rv.owner.inputs)
            for v in self.variables.values()
        ]
        return self.natural_function(flat)

    def flatten(self, values: Values) -> np.ndarray:
        """The points for `values`. A variable outside its support gets NaN coordinates."""
        z = self._join(self._forward(*(values[name] for name in self.variables)))
        z[np.isinf(z)] = np.nan
        # Simplex and zero-sum transforms also accept what is off their surface, and project it.
        if surfaces := {name: v for name, v in self.variables.items() if v.shape != v.flat_shape}:
            again = self.natural(z)
            for name, v in surfaces.items():
                gap = np.abs(again[name] - values[name]).reshape(-1, z.shape[-1]).max(axis=0)
                size = np.abs(values[name]).reshape(-1, z.shape[-1]).max(axis=0)
                z[v.span, gap > 1e-5 * size] = np.nan
        return z

    @cached_property
    def _jacobians(self) -> Batched:
        terms = [
            v.transform.log_jac_det(x, *v.rv.owner.inputs)
            for x, v in zip(self._inputs, self.variables.values(), strict=True)
            if v.transform is not None
        ]
        terms = self.model.replace_rvs_by_values([as_tensor(term) for term in terms])
        total = sum((term.sum() for term in terms + self.circular_jacobians()), pt.zeros(()))
        return self.flat_function([total])

    def log_jacobian(self, z: np.ndarray) -> np.ndarray:
        """What a log density on the variables' own scales gains on the flat space."""
        return self._jacobians(*self.split(z))[0]


class Subspace(Space):
    """Some variables of a space: those whose coordinates are `kept`."""

    def __init__(self, whole: Space, kept: np.ndarray) -> None:
        self._whole, self._kept, self.model = whole, kept, whole.model
        self.variables, self.dim = {}, 0
        for name, variable in whole.variables.items():
            if kept[variable.span].all():
                span = slice(self.dim, self.dim + len(variable.coordinates))
                self.variables[name], self.dim = replace(variable, span=span), span.stop
        self.discrete, self.transformed = whole.discrete[kept], whole.transformed[kept]
        self.initial_point = whole.initial_point[kept]

    def padded(self, z: np.ndarray) -> np.ndarray:
        """Points of the whole space, with the other variables at their initial values."""
        points = self._whole.initial_point[:, None].repeat(z.shape[-1], 1)
        points[self._kept] = z
        return points

    def natural(self, z: np.ndarray) -> Values:
        values = self._whole.natural(self.padded(z))
        return {name: values[name] for name in self.variables}
