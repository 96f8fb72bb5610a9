"""Digests of graphs, by which a stored variable is known again.

Two variables have one digest if the same operations make them from the same data. Names and the
identity of objects play no part, apart from the names of random variables, so a digest survives
`pm.do`, a model that is built again, and a saved file.
"""

import hashlib
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, walk
from pytensor.tensor.random.type import RandomType
from scipy import sparse

#: Other releases may write the same model with other operations.
WRITER = f"PyMC {pm.__version__}, PyTensor {pytensor.__version__}"
_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")


class Digests:
    """`observed` has the data that each observed variable stands for, by name.

    Within a Deterministic, a random variable counts by its name alone. A random variable's own
    digest is that of its distribution and all its parents'. That leaves out the shapes of other
    variables: a coefficient is the same one when the predictors get new rows.
    """

    def __init__(self, observed: Mapping[str, Any], of_distributions: bool = False) -> None:
        self._observed, self._deep = observed, of_distributions
        self._distributions = self if of_distributions else Digests({}, True)
        self._known: dict[Variable, str] = {}

    def of_variable(self, variable: Variable) -> str:
        return (self._distributions if is_drawn(variable) else self)(variable)

    def __call__(self, variable: Variable) -> str:
        stack = [variable]
        while stack:  # and no recursion, as a graph may be thousands of steps deep
            if (top := stack[-1]) in self._known:
                stack.pop()
            elif waiting := [x for x in self._parts(top) if x not in self._known]:
                stack += waiting
            else:
                self._known[top] = self._digest(top)
        return self._known[variable]

    def _parts(self, x: Variable) -> list[Variable]:
        if x.owner is None or (_is_shape(x) if self._deep else self._is_named_draw(x)):
            return []
        return list(x.owner.inputs)

    def _is_named_draw(self, x: Variable) -> bool:
        return bool(x.name and x.owner and (x.name in self._observed or is_drawn(x)))

    def _digest(self, x: Variable) -> str:
        parts = [self._known[part] for part in self._parts(x)]
        if not self._deep and self._is_named_draw(x):
            return self(self._observed[x.name]) if x.name in self._observed else _hashed(x.name)
        if x.owner is None:
            return _hashed(*_contents(x))
        if type(x.owner.op).__name__ == "ViewOp":  # how PyMC names a Deterministic
            return parts[0]
        name = x.name if _takes_generator(x) else ""
        return _hashed(name, _described(x.owner.op), x.index, *parts)

    def of_density(self, model: pm.Model) -> str:
        """Of all that the log density is made from."""
        laws = [self._distributions(rv) for rv in model.basic_RVs]
        transforms = [_described(model.rvs_to_transforms.get(rv)) for rv in model.basic_RVs]
        data = [self(x) for x in (*model.observed_RVs, *model.potentials)]
        sizes = [np.shape(x.get_value(borrow=True)) for x in data_in(model.basic_RVs)]
        return _hashed(*sorted(map(str, zip(laws, transforms, strict=True))), *sorted(data), *sizes)


def observed_by_name(model: pm.Model | None) -> dict[str, Any]:
    return {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs} if model else {}


def data_in(variables: Iterable[Variable]) -> list[Any]:
    """The `pm.Data` that they are made from, also through the distributions of their parents."""
    found = (x for x in ancestors(variables) if isinstance(x, SharedVariable) and x.name)
    return [x for x in found if hasattr(x.type, "dtype")]


def is_drawn(variable: Variable) -> bool:
    """Whether it has randomness of its own, beyond that of the named variables that it uses."""

    def own_parts(x: Any) -> Any:
        is_own = x.owner and (x is variable or not x.name) and not _is_shape(x)
        return x.owner.inputs if is_own else None

    return any(isinstance(x.type, RandomType) for x in walk([variable], own_parts))


def has_black_box(variables: Iterable[Variable]) -> bool:
    """Whether they use an Op from elsewhere, which may read state that no digest shows."""
    return any(
        kind.__module__.partition(".")[0] not in ("pymc", "pytensor", "abc")
        or any(word in kind.__name__ for word in ("FromFunction", "CustomDist", "Differential"))
        for kind in map(type, _ops_in(variables))
    )


def _ops_in(variables: Iterable[Variable]) -> Iterator[Any]:
    for op in {id(x.owner.op): x.owner.op for x in ancestors(variables) if x.owner}.values():
        yield (op := getattr(op, "core_op", op))
        yield from _ops_in(getattr(op, "inner_outputs", ()))


def _takes_generator(x: Variable) -> bool:
    return bool(x.owner) and any(isinstance(given.type, RandomType) for given in x.owner.inputs)


def _is_shape(x: Variable) -> bool:
    return type(x.owner.op).__name__ in ("Shape", "Shape_i")


def _contents(x: Any) -> list[Any]:
    if isinstance(x.type, RandomType) or not isinstance(x, SharedVariable | Constant):
        return [x.type]
    value = x.get_value(borrow=True) if isinstance(x, SharedVariable) else x.data
    if sparse.issparse(value):
        entries = value.tocoo()
        return [value.shape, entries.row, entries.col, entries.data]
    return [np.asarray(value)] if hasattr(x.type, "dtype") else [value]


def _described(thing: Any) -> str:
    """An Op or a transform, with its settings and its inner graph."""
    kind = type(thing).__name__
    if hasattr(thing, "inner_outputs"):
        inner = Digests({}, True)
        inner._known |= {x: str(i) for i, x in enumerate(thing.inner_inputs)}
        return _hashed(kind, getattr(thing, "info", ""), *map(inner, thing.inner_outputs))
    if isinstance(thing, pytensor.graph.op.Op):
        settings = [getattr(thing, key, None) for key in getattr(thing, "__props__", ())]
        inside = (_described(x) if isinstance(x, pytensor.graph.op.Op) else x for x in settings)
        return _hashed(kind, thing, *inside)
    return _hashed(kind, *map(_described, getattr(thing, "transform_list", ())))


def _hashed(*parts: Any) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray) and part.dtype != object:
            digest.update(f"{part.dtype}{part.shape}".encode())
            digest.update(part.tobytes())
        else:
            digest.update(_ADDRESS.sub("", f"{part};").encode())
    return digest.hexdigest()[:16]
