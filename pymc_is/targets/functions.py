"""A user's `f`: a name, a PyTensor expression, or a NumPy function of named variables."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_is import _arguments
from pymc_is.engine import Batched


@dataclass(frozen=True)
class Function:
    """`f` of the variables in `names`. Arrays in and out have the draws on their first axis."""

    names: tuple[str, ...]
    label: str
    _call: Callable[..., Any]

    def __call__(self, values: Mapping[str, np.ndarray], n: int) -> np.ndarray:
        arrays = [values[name].view() for name in self.names]
        for array in arrays:
            array.flags.writeable = False
        with np.errstate(all="ignore"):
            result = np.asarray(self._call(*arrays))
        if result.dtype.kind not in "biuf":
            raise TypeError(f"{self.label} must return real numbers, not {result.dtype}.")
        if result.ndim == 0 and self._is_constant(arrays, result):
            return np.full(n, result)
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
            return not arrays
        try:
            return bool(self._call(*(None for _ in arrays)) == result)
        except (TypeError, AttributeError, ValueError, IndexError):
            return False


def function_of(
    f: Any,
    examples: Mapping[str, np.ndarray],
    argument: str = "f",
    observed: Mapping[Variable, Variable] | None = None,
) -> Function:
    """Resolve `f` against the variables of which `examples` has one value each."""
    if isinstance(f, str):
        if f not in examples:
            cure = " A string is only a name: for an expression, write it as in model['x'] > 3."
            raise ValueError(
                f"{_arguments.unknown_name(f, examples, argument)}{cure * (not f.isidentifier())}"
            )
        return Function((f,), repr(f), lambda x: x)
    if isinstance(f, Variable):
        return _from_expression(f, examples, argument, observed or {})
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
    f: Variable,
    examples: Mapping[str, np.ndarray],
    argument: str,
    observed: Mapping[Variable, Variable],
) -> Function:
    named = [v for v in ancestors([f]) if v.name in examples]
    reached = list(ancestors([f], [*named, *observed]))
    inputs = [v for v in reached if v.name in examples]
    if any(isinstance(v.type, RandomType) for v in reached):
        missing = [v.name for v in reached if v.name and v.owner and v not in inputs]
        raise ValueError(
            f"{argument} depends on random variables that have no draws here: {missing}. It may "
            f"use {list(examples)[:20]}."
        )
    for v in inputs:
        if v.type.ndim != examples[v.name].ndim:
            raise ValueError(f"{v.name!r} in {argument} is not shaped like the draws of that name.")
    function = Batched(inputs, [f], [examples[v.name] for v in inputs], fixed=observed)

    def call(*arrays: np.ndarray) -> np.ndarray:
        if not arrays:
            return function(n=1)[0][..., 0]
        (result,) = function(*(np.moveaxis(array, 0, -1).astype(float) for array in arrays))
        return np.moveaxis(result, -1, 0)

    return Function(tuple(v.name for v in inputs), repr(f.name) if f.name else argument, call)


def elementwise(x: Variable, graph: Variable, example: float) -> Callable[[np.ndarray], np.ndarray]:
    """A graph of the scalar `x`, as a function of a vector of its values."""
    function = Batched([x], [graph], [np.asarray(example)])
    return lambda values: function(values)[0]
