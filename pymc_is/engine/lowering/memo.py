"""Remember rewritten graphs, so that a model refitted to new data is not rewritten again."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs, toposort

from pymc_is.runtime.locks import FOREIGN_CODE

Graph = tuple[list[Variable], list[Variable]]  # its inputs and outputs

_MOST_GRAPHS = 64  # a model has about ten
_MOST_BYTES = 1 << 18  # of a graph's constants, which are kept with it
_GRAPHS: OrderedDict[Hashable, Graph] = OrderedDict()


def remembered(
    rewrite: Callable[[list[Variable], list[Variable]], Graph],
    inputs: Sequence[Variable],
    outputs: Sequence[Variable],
) -> Graph:
    """What `rewrite` gives for this graph, or gave for an equal one."""
    leaves = [x for x in graph_inputs(outputs, inputs) if x not in inputs]
    arrays = [x for x in leaves if isinstance(x, Constant) and type(x.data) is np.ndarray]
    if sum(x.data.nbytes for x in arrays) > _MOST_BYTES or not all(map(_is_known, leaves)):
        return rewrite(list(inputs), list(outputs))
    key = _structure(inputs, leaves, outputs)
    with FOREIGN_CODE:
        if key not in _GRAPHS:
            # A constant may be a view of a user's array, which can change.
            views = {x: type(x)(x.type, x.data.copy(), x.name) for x in arrays if x.data.ndim}
            _GRAPHS[key] = rewrite(list(inputs), clone_replace(list(outputs), views))
            if len(_GRAPHS) > _MOST_GRAPHS:
                _GRAPHS.popitem(last=False)
        _GRAPHS.move_to_end(key)
        return _GRAPHS[key]


def _is_known(leaf: Variable) -> bool:
    """Whether `_value` tells it from any other. The lowering never reads a shared generator."""
    if isinstance(leaf, SharedVariable):
        return isinstance(leaf.get_value(borrow=True), np.random.Generator)
    plain = (np.ndarray, np.generic, int, float, type(None))
    return isinstance(leaf, Constant) and isinstance(leaf.data, plain)


def _value(leaf: Any) -> Hashable:
    if isinstance(leaf, SharedVariable) or leaf.data is None:
        return None
    return np.shape(leaf.data), np.asarray(leaf.data).tobytes()


def _structure(
    inputs: Sequence[Variable], leaves: list[Variable], outputs: Sequence[Variable]
) -> Hashable:
    """Equal only for graphs with the same steps on the same constants."""
    numbers = {x: i for i, x in enumerate([*inputs, *leaves])}
    parts: list[Any] = [x.type for x in inputs] + [(x.type, _value(x)) for x in leaves]
    for step in toposort(outputs, blockers=list(inputs)):
        parts.append((_identity(step.op), *(numbers[x] for x in step.inputs)))
        for x in step.outputs:
            numbers[x] = len(numbers)
            parts.append(x.type)
    return tuple(parts), tuple(numbers[x] for x in outputs)


def _identity(op: Any) -> Hashable:
    """A user's Op, or one with a graph inside, may equal another that computes something else."""
    core = getattr(op, "core_op", getattr(op, "scalar_op", op))
    is_plain = type(core).__module__.partition(".")[0] in ("pytensor", "pymc")
    return op if is_plain and not hasattr(core, "fgraph") else (id(op), op)
