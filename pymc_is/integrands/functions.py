"""A user's `f`: a name, a PyTensor expression, or a NumPy function of named variables."""

import inspect
import logging
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, walk
from pytensor.tensor.random.type import RandomType

from pymc_is import _arguments
from pymc_is.doubts import Doubts, Kind
from pymc_is.engine import Batched
from pymc_is.targets.digests import Digests, is_drawn

_log = logging.getLogger("pymc.pymc_is")

Arrays = Mapping[str, np.ndarray]
Test = Callable[[Variable], bool]


@dataclass(frozen=True)
class Function:
    """`f` of the variables in `names`. Arrays in and out have the draws on their first axis.

    `inputs` are those variables if `f` is an expression, and `problems` the doubts about it.
    """

    names: tuple[str, ...]
    label: str
    _call: Callable[..., Any]
    inputs: tuple[Variable, ...] = ()
    problems: Doubts = ()

    def __call__(self, values: Arrays, n: int) -> np.ndarray:
        arrays = [values[name].view() for name in self.names]
        for array in arrays:
            array.flags.writeable = False
        with np.errstate(all="ignore"):
            result = np.asarray(self._call(*arrays))
        if result.dtype.kind not in "biuf":
            raise TypeError(f"{self.label} must return real numbers, not {result.dtype}.")
        if not arrays or (result.ndim == 0 and self._is_constant(arrays, result)):
            return np.broadcast_to(result, (n, *result.shape))
        if result.shape[:1] != (n,):
            raise ValueError(
                f"{self.label} returned shape {result.shape} for {n} draws. Its arguments have "
                "the draws on their first axis, and so must its result: write x[:, 0] for x[0], "
                "and x.sum(axis=-1) for x.sum()."
            )
        return result

    def _is_constant(self, arrays: list[np.ndarray], result: np.ndarray) -> bool:
        """Tell `lambda x: 1.0` from a reduction over the draws, which looks at its argument."""
        if result.dtype == bool:
            return False
        try:
            return bool(self._call(*(None for _ in arrays)) == result)
        except (TypeError, AttributeError, ValueError, IndexError):
            return False


def function_of(
    f: Any,
    examples: Arrays,
    argument: str = "f",
    observed: Mapping[str, Variable] | None = None,
    is_read: Test = is_drawn,
) -> Function:
    """Resolve `f` against the variables of which `examples` has one value each.

    In an expression, a variable with such a name is an input if it `is_read`, and is else computed
    from its own graph. One that is `observed` stands for its data.
    """
    if isinstance(f, str):
        if f not in examples:
            cure = " A string is only a name: for an expression, write it as in model['x'] > 3."
            unknown = _arguments.unknown_name(f, examples, argument)
            raise ValueError(f"{unknown}{cure * (not f.isidentifier())}")
        return Function((f,), repr(f), lambda x: x)
    if isinstance(f, Variable):
        return _from_expression(f, examples, argument, observed or {}, is_read)
    if not callable(f):
        raise TypeError(
            f"{argument} must be a variable's name, a PyTensor expression or a function, not "
            f"{f!r}. PyTensor's == compares objects: write pt.eq(x, 1) for x == 1."
        )
    try:
        parameters = inspect.signature(f).parameters.values()
    except ValueError:
        parameters = None
    if parameters is None or isinstance(f, np.ufunc):
        raise TypeError(f"{argument} must name its parameters after variables: lambda x: f(x).")
    names = []
    for parameter in parameters:
        if parameter.kind is parameter.VAR_KEYWORD:
            names += [name for name in examples if name not in names]
        elif parameter.name in examples:
            names.append(parameter.name)
        elif parameter.default is parameter.empty:
            raise _arguments.unknown_name(parameter.name, examples, f"A parameter of {argument}")
    return Function(tuple(names), argument, lambda *x: f(**dict(zip(names, x, strict=True))))


def _from_expression(
    f: Variable, examples: Arrays, argument: str, observed: Mapping[str, Variable], is_read: Test
) -> Function:
    inputs, data, rest = _cut(f, lambda x: x.name in examples and is_read(x), observed)
    if any(isinstance(v.type, RandomType) for v in rest):
        missing = [v.name for v in rest if v.name and v.owner]
        raise ValueError(
            f"{argument} depends on random variables that have no draws here: {missing}. It may "
            f"use {list(examples)[:20]}."
        )
    for v in inputs:
        if v.type.ndim != examples[v.name].ndim:
            raise ValueError(f"{v.name!r} in {argument} is not shaped like the draws of that name.")
    names, label = tuple(v.name for v in inputs), repr(f.name) if f.name else argument
    problems = about_data(settled_by(f, examples, observed), label)
    if inputs == [f]:
        return Function(names, label, lambda x: x, (f,), problems)
    if data and not problems:
        _log.info(f"In {argument}, {data[0].name!r} stands for its data, and for no prediction.")
    # Blank inputs, since the graph may hold another variable of the same name.
    blanks = {v: v.type() for v in inputs}
    swaps = blanks | {v: v.type.filter_variable(observed[v.name]) for v in data}
    (graph,) = clone_replace([f], swaps)
    function = Batched(list(blanks.values()), [graph], [examples[name] for name in names])

    def call(*arrays: np.ndarray) -> np.ndarray:
        if not arrays:
            return function(n=1)[0][..., 0]
        (result,) = function(*(np.moveaxis(array, 0, -1).astype(float) for array in arrays))
        return np.moveaxis(result, -1, 0)

    return Function(names, label, call, tuple(inputs), problems)


def _cut(f: Variable, is_input: Test, observed: Container[str]) -> tuple[list, list, list]:
    """The graph of `f`: its inputs, its observed variables, and all else on the way to them."""
    inputs, data, rest = [], [], []

    def parents(x: Any) -> Any:
        if x.owner and x.name in observed:
            return data.append(x)
        if is_input(x):
            return inputs.append(x)
        rest.append(x)
        return x.owner and x.owner.inputs

    list(walk([f], parents))
    return inputs, data, rest


def is_computable(x: Variable, stored: Container[str], observed: Container[str]) -> bool:
    """Whether `x` is a function of data and of random variables that are `stored`."""
    rest = _cut(x, lambda y: y is not x and y.name in stored and is_drawn(y), observed)[2]
    return not any(isinstance(y.type, RandomType) for y in rest)


def settled_by(f: Variable, stored: Container[str], observed: Container[str]) -> str | None:
    """An observed variable whose data alone settle `f`, or one clause of it if it is an event."""
    for clause in walk([f], _clauses):
        inputs, data, _ = _cut(clause, lambda x: x.name in stored and is_drawn(x), observed)
        if data and not inputs:
            return data[0].name
    return None


def about_data(observed: str | None, label: str) -> Doubts:
    doubt = Kind.AMBIGUOUS.doubt(
        f"{observed!r} is observed, so in {label} it stands for its data, and the answer says "
        "nothing of new ones. For a prediction, add an unobserved variable with the same "
        "distribution, or use pmis.predict."
    )
    return (doubt,) if observed else ()


def _clauses(x: Any) -> list[Variable]:
    step = type(getattr(x.owner and x.owner.op, "scalar_op", None)).__name__
    return x.owner.inputs if step in ("AND", "OR", "Invert") and not x.type.ndim else []


def of_other_model(f: Variable, model: pm.Model, digests: Digests) -> list[Variable]:
    """The Deterministics in `f` unlike the model's, unless `f` has both, as a contrast does."""
    own = {x.name: x for x in model.deterministics}
    named = [x for x in ancestors([f]) if x.name in own and not is_drawn(x)]
    same = {x.name for x in named if digests(x) == digests(own[x.name])}
    twice = {x.name for x in named for y in named if x.name == y.name and digests(x) != digests(y)}
    return [x for x in named if x.name not in same | twice]


def elementwise(x: Variable, graph: Variable, example: float) -> Callable[[np.ndarray], np.ndarray]:
    """A graph of the scalar `x`, as a function of a vector of its values."""
    function = Batched([x], [graph], [np.asarray(example)])
    return lambda values: function(values)[0]
