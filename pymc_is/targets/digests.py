"""Digests of graphs, by which a stored variable is known again.

Two variables have one digest if the same operations make them from the same data. Names and the
identity of objects play no part, apart from the names of random variables, so a digest survives
`pm.do`, a model that is built again, and a saved file.
"""

import hashlib
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.pytensorf import extract_obs_data
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, walk
from pytensor.tensor.random.type import RandomType
from scipy import sparse

from pymc_is.engine import has_black_box as runs_users_code
from pymc_is.engine import nodes, variables_in

#: Other releases may write the same model with other operations.
WRITER = f"PyMC {pm.__version__}, PyTensor {pytensor.__version__}"
_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")
#: Ops that pass their first input on. PyMC names a Deterministic by the first.
_IDENTITIES = ("ViewOp", "SpecifyShape")
_SHAPES = ("Shape", "Shape_i")
#: Ops by which sizes are written. They count by their value, however they came about.
_SIZES = (*_SHAPES, "Subtensor", "MakeVector", "ScalarFromTensor", "Join")


class Digests:
    """`observed` has the data that each observed variable stands for, by name.

    Within a Deterministic, a random variable counts by its name alone. A random variable's own
    digest is that of its distribution and all its parents'. Sizes count by their value: a
    coefficient is the same one when the predictors get new rows.
    """

    def __init__(self, observed: Mapping[str, Any], of_distributions: bool = False) -> None:
        self._observed, self._deep = observed, of_distributions
        self._distributions = self if of_distributions else Digests(observed, True)
        self._known: dict[Variable, str] = {}
        self._values: dict[Variable, Any] = {}

    def of_variable(self, variable: Variable) -> str:
        return (self._distributions if is_drawn(variable) else self)(variable)

    def __call__(self, variable: Variable) -> str:
        if variable not in self._known:
            for x in nodes.in_order([variable], self._known, self._parts):
                self._known[x] = self._digest(x)
        return self._known[variable]

    def _parts(self, x: Variable) -> list[Variable]:
        is_end = not x.owner or x.name in self._observed
        return [] if is_end or (not self._deep and x.name and is_drawn(x)) else x.owner.inputs

    def _digest(self, x: Variable) -> str:
        if (value := self._value(x)) is not None:
            self._values[x] = value
            return _hashed(*_numbers(value))
        if x.owner is None:
            return _hashed(x.data if isinstance(x, Constant) else x.type)
        if not (parts := [self._known[part] for part in self._parts(x)]):
            data = self._observed.get(x.name)
            return _hashed(x.name) if data is None else _hashed(*_numbers(_data_of(data)))
        step = getattr(x.owner.op, "scalar_op", x.owner.op)
        is_widened = type(step).__name__ == "Cast" and x.type.dtype in ("float64", "int64")
        exact = is_widened and np.can_cast(x.owner.inputs[0].type.dtype, x.type.dtype)
        if exact or type(step).__name__ in _IDENTITIES:
            if x.owner.inputs[0] in self._values:
                self._values[x] = np.asarray(self._values[x.owner.inputs[0]], x.type.dtype)
            return parts[0]
        name = x.name if takes_generator(x) else ""
        return _hashed(name, _described(x.owner.op), x.index, *parts)

    def _value(self, x: Any) -> Any:
        """Of data, of a constant, or of a size that follows from those."""
        if x.owner is None or not hasattr(x.type, "dtype"):
            return array_in(x)
        given = [self._values.get(part) for part in self._parts(x)]
        if not given or any(y is None for y in given) or type(x.owner.op).__name__ not in _SIZES:
            return None
        found: list[list[Any]] = [[None]]
        with suppress(IndexError, ValueError):  # new data may not fit the rest of the model yet
            x.owner.op.perform(x.owner, given, found)
        return found[0][0]

    def of_density(self, model: pm.Model) -> str:
        """Of all that the log density is made from."""
        laws = Digests({}, True)
        parts = [laws(rv) for rv in model.basic_RVs]
        parts += [_hashed(x.name, self(x)) for x in (*model.observed_RVs, *model.potentials)]
        for rv in model.free_RVs:
            if transform := model.rvs_to_transforms[rv]:
                back = transform.backward(model.rvs_to_values[rv], *rv.owner.inputs)
                parts.append(_hashed(rv.name, laws(back)))
        return _hashed(*sorted(parts))


def observed_by_name(model: pm.Model | None) -> dict[str, Any]:
    return {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs} if model else {}


def array_in(source: Any) -> Any:
    """The array in a shared variable or constant, not copied; None if it holds something else."""
    if not isinstance(source, SharedVariable | Constant) or not hasattr(source.type, "dtype"):
        return None
    value = source.data if isinstance(source, Constant) else source.get_value(borrow=True)
    return value if sparse.issparse(value) else np.asarray(value)


def is_drawn(variable: Variable) -> bool:
    """Whether it has randomness of its own, beyond that of the named variables that it uses."""

    def own_parts(x: Any) -> Any:
        is_own = x.owner and (x is variable or not x.name)
        return x.owner.inputs if is_own and type(x.owner.op).__name__ not in _SHAPES else None

    return any(isinstance(x.type, RandomType) for x in walk([variable], own_parts))


def drawn_in(variables: Sequence[Variable]) -> list[Variable]:
    """The named random variables that they are functions of."""
    drawn = {x for x in ancestors(variables) if x.name and x.owner and is_drawn(x)}
    return [x for x in ancestors(variables, drawn) if x in drawn]


def has_black_box(variables: Sequence[Variable]) -> bool:
    """Whether they use a user's code or object, of which no digest shows the state."""
    ops = {id(x.owner.op): x.owner.op for x in variables_in(variables) if x.owner}.values()
    return runs_users_code(variables) or any(map(_holds_an_object, ops))


def _holds_an_object(op: Any) -> bool:
    settings = (getattr(op, key, None) for key in getattr(op, "__props__", ()))
    is_custom = any("CustomDist" in kind.__name__ for kind in type(op).__mro__)
    return is_custom or any(_ADDRESS.search(str(x)) for x in settings)


def takes_generator(x: Variable) -> bool:
    return bool(x.owner) and any(isinstance(given.type, RandomType) for given in x.owner.inputs)


def _data_of(observed: Any) -> Any:
    if not isinstance(observed, Variable):
        return observed
    try:
        return extract_obs_data(observed)
    except TypeError:  # a function of the data
        return np.frombuffer(Digests({})(observed).encode(), np.uint8)


def _numbers(value: Any) -> list[Any]:
    """In one type, since 2 and 2.0 make the same model."""
    if sparse.issparse(value):
        entries = value.tocoo()
        return [value.shape, entries.row, entries.col, entries.data]
    value = np.asarray(value)
    return [value.astype(float, copy=False) if value.dtype.kind in "iuf" else value]


def _described(thing: Any) -> str:
    """An Op, with its settings and its inner graph."""
    kind = type(thing).__name__
    if hasattr(thing, "inner_outputs"):
        inner = Digests({}, True)
        inner._known |= {x: str(i) for i, x in enumerate(thing.inner_inputs)}
        return _hashed(kind, getattr(thing, "info", ""), *map(inner, thing.inner_outputs))
    settings = [getattr(thing, key, None) for key in getattr(thing, "__props__", ())]
    inside = (_described(x) if isinstance(x, pytensor.graph.op.Op) else x for x in settings)
    return _hashed(kind, thing, *inside)


def _hashed(*parts: Any) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray) and part.dtype != object:
            digest.update(f"{part.dtype}{part.shape}".encode())
            digest.update(part.tobytes())
        else:
            digest.update(_ADDRESS.sub("", f"{part};").encode())
    return digest.hexdigest()[:16]
