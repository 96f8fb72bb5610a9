"""Remember rewritten graphs, so that a model refitted to new data is not rewritten again."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs, toposort

from pymc_is.engine.identity import core_of, has_black_box, structure
from pymc_is.runtime.locks import FOREIGN_CODE

Graph = tuple[list[Variable], list[Variable]]  # its inputs and outputs

_MOST_GRAPHS = 64  # a model has about ten
_MOST_BYTES = 1 << 18  # of a graph's constants: the memo keeps them, so large data stay out
_GRAPHS: OrderedDict[Hashable, Graph] = OrderedDict()


def remembered(
    rewrite: Callable[[list[Variable], list[Variable]], Graph],
    inputs: Sequence[Variable],
    outputs: Sequence[Variable],
) -> Graph:
    """What `rewrite` gives for this graph, or gave for an equal one."""
    leaves = [x for x in graph_inputs(outputs, inputs) if x not in inputs]
    arrays = [x for x in leaves if isinstance(x, Constant) and type(x.data) is np.ndarray]
    is_large = sum(x.data.nbytes for x in arrays) > _MOST_BYTES
    # The rewrites fold a black box's results into constants.
    if is_large or not all(map(_is_known, leaves)) or has_black_box(outputs):
        return rewrite(list(inputs), list(outputs))
    # The constants inside an Op cannot be copied, so its graph serves that Op alone.
    ops = [step.op for step in toposort(outputs, blockers=list(inputs))]
    key = structure(inputs, outputs), tuple((id(op), op) for op in ops if not _is_plain(op))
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
    """Whether `structure` tells it from any other. The lowering never reads a shared generator."""
    if isinstance(leaf, SharedVariable):
        return isinstance(leaf.get_value(borrow=True), np.random.Generator)
    plain = (np.ndarray, np.generic, int, float, type(None))
    return isinstance(leaf, Constant) and isinstance(leaf.data, plain)


def _is_plain(op: Any) -> bool:
    """A user's Op may equal another that draws something else."""
    core = core_of(op)
    is_known = type(core).__module__.partition(".")[0] in ("pytensor", "pymc")
    return is_known and not hasattr(core, "fgraph")
