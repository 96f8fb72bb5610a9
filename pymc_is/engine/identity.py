"""When two PyTensor graphs are sure to compute the same, inner graphs included."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.op import RandomVariable

_LIBRARIES = ("pytensor", "pymc", "pymc_is")
#: The libraries' own Ops that call a function of the user's.
_WRAPPERS = ("FromFunctionOp", "JAXOp", "DifferentialEquation")


def variables_in(outputs: Sequence[Variable]) -> Iterator[Variable]:
    """With those inside each Scan and OpFromGraph."""
    for x in ancestors(outputs):
        yield x
        if x.owner and x is x.owner.outputs[0] and (inner := _inner_graph(x.owner.op)):
            yield from variables_in(inner.outputs)


def has_black_box(outputs: Sequence[Variable]) -> bool:
    """Whether an Op runs a user's code, which can read anything: an attribute, a global, a file."""
    return any(x.owner and _is_black_box(x.owner.op) for x in variables_in(outputs))


def _is_black_box(op: Any) -> bool:
    core = core_of(op)
    if isinstance(core, RandomVariable) or _inner_graph(op):
        return False
    names = {kind.__name__ for kind in type(core).__mro__}
    is_users = type(core).__module__.partition(".")[0] not in _LIBRARIES
    return is_users or not names.isdisjoint(_WRAPPERS)


def structure(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Hashable:
    """Equal only for the same steps on equal constants. Other leaves count by their type alone."""
    numbers = {x: i for i, x in enumerate(inputs)}
    parts: list[Any] = [x.type for x in inputs]

    def number(x: Variable) -> int:
        if x not in numbers:
            numbers[x] = len(numbers)
            parts.append((x.type, _content(x.data) if isinstance(x, Constant) else None))
        return numbers[x]

    for step in toposort(outputs, blockers=list(inputs)):
        op, inner = step.op, _inner_graph(step.op)
        if inner:  # such Ops may be equal whatever their constants, or only to themselves
            op = type(op), type(core_of(op)), getattr(core_of(op), "info", None)
            op += (structure(inner.inputs, inner.outputs),)
        parts.append((op, *map(number, step.inputs)))
        parts.append(tuple(map(number, step.outputs)))
    ends = tuple(map(number, outputs))
    return tuple(parts), ends


def _content(data: Any) -> Hashable:
    if isinstance(data, np.ndarray | np.generic | int | float):
        return np.shape(data), np.asarray(data).tobytes()
    return repr(data) if data is None or isinstance(data, slice) else object()  # equal to no other


def core_of(op: Any) -> Any:
    """The Op that a Blockwise or an Elemwise repeats."""
    while (core := getattr(op, "core_op", getattr(op, "scalar_op", None))) is not None:
        op = core
    return op


def _inner_graph(op: Any) -> Any:
    return getattr(core_of(op), "fgraph", None)
