"""Rewrites of a PyTensor graph that come before lowering it."""

import warnings
from collections.abc import Sequence
from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import Cast
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_is.engine.lowering.memo import Graph, remembered
from pymc_is.runtime.fallbacks import OverBudget, optional
from pymc_is.runtime.locks import FOREIGN_CODE

#: PyTensor's rewrites take about a millisecond a node, and more on long chains. Past this, as for a
#: long loop written in Python, the engine's own stable forms have to do.
_MOST_REWRITTEN = 4000
#: `operations` has faster forms than the first two. The last asserts that an axis is not broadcast
#: unless its length is the constant 1, and lengths are not folded to constants here.
_LEFT_OUT = ("local_log_sum_exp", "local_log_add_exp", "local_merge_alloc")


def stabilized(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Graph:
    """The inputs and outputs of a copy without named dims, and with PyTensor's numerically stable
    forms, such as softplus for log(sigmoid)."""
    # Asking for a tag reserves its name, and a later `import pymc.dims` would then fail.
    if any(hasattr(x.type, "dims") for x in ancestors(outputs)):
        inputs, outputs = _rewritten(inputs, outputs, "lower_xtensor")
    with optional("rewriting"):
        if not any(map(_is_single, inputs)) and any(map(_is_single, ancestors(outputs))):
            outputs = _in_double_precision(outputs)
        if (size := len(list(toposort(outputs)))) > _MOST_REWRITTEN:
            raise OverBudget(f"the graph has {size} operations")
        return remembered(_stable, inputs, outputs)
    return list(inputs), list(outputs)


def _stable(inputs: list[Variable], outputs: list[Variable]) -> Graph:
    return _rewritten(inputs, outputs, "canonicalize", "stabilize")


def _rewritten(inputs: Sequence[Variable], outputs: Sequence[Variable], *tags: str) -> Graph:
    generators = [x for x in graph_inputs(outputs, inputs) if isinstance(x, SharedVariable)]
    graph = FunctionGraph([*inputs, *generators], list(outputs), clone=True)
    with FOREIGN_CODE, pytensor.config.change_flags(cxx=""), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rewrite_graph(graph, include=tags, exclude=_LEFT_OUT)
    return graph.inputs[: len(inputs)], graph.outputs


def _is_single(variable: Variable) -> bool:
    return isinstance(variable.type, pt.TensorType) and variable.type.dtype == "float32"


def _in_double_precision(outputs: Sequence[Variable]) -> list[Variable]:
    """PyTensor may take log(100) in float32. That error is far larger than ours can be."""
    new: dict[Variable, Any] = {}

    def as_before(variable: Any) -> Any:
        now, kind = new.get(variable, variable), variable.type
        return now if now.type == kind else kind.filter_variable(now.astype(kind.dtype))

    for node in toposort(outputs):
        args = [new.get(arg, arg) for arg in node.inputs]
        op, result = node.op, node.outputs[0]
        if isinstance(op, Elemwise) and _is_single(result):
            args = [arg if arg.type.dtype == "bool" else arg.astype("float64") for arg in args]
            if isinstance(op.scalar_op, Cast):
                new[result] = args[0].astype("float64")
                continue
        elif not isinstance(op, Elemwise | DimShuffle | Alloc | CheckAndRaise):
            args = [as_before(arg) for arg in node.inputs]
        if any(arg is not old for arg, old in zip(args, node.inputs, strict=True)):
            same = all(arg.type == old.type for arg, old in zip(args, node.inputs, strict=True))
            clone = node.clone_with_new_inputs(args) if same else op.make_node(*args)
            new.update(zip(node.outputs, clone.outputs, strict=True))
    return [new.get(output, output) for output in outputs]
