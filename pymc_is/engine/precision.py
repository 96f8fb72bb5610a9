"""Which nodes of a force may be computed in single precision: the work on data rows."""

from typing import Any

import numpy as np

from pymc_is.engine import nodes
from pymc_is.engine.nodes import Node

_FEWEST_SINGLE = 48  # elements of a node before single precision pays for its conversions
_VECTORIZED = ("exp", "log", "tanh", "sin", "cos")
_ARITHMETIC = (
    *("add", "sub", "mul", "div", "neg", "square", "sqrt", "abs", "maximum", "minimum", "where"),
)


def typed(source: Node, output: Node, single: bool) -> tuple[Node, dict[Node, Any]]:
    """The same graph with a precision for each node, and conversions between them."""
    dtype: dict[Node, Any] = {source: np.float64}
    new = {source: source}
    converted: dict[tuple[Node, Any], Node] = {}

    def as_type(x: Node, wanted: Any) -> Node:
        if x.boolean or dtype[x] is wanted:
            return x
        if (x, wanted) not in converted:
            op, args = ("const", ()) if x.constant else ("convert", (x,))
            converted[x, wanted] = Node(op, args, x.shape, x.param if x.constant else None)
            dtype[converted[x, wanted]] = wanted
        return converted[x, wanted]

    for node in nodes.in_order([output], [source]):
        args = [new[arg] for arg in node.args]
        narrow = single and _suits_single(node, any(dtype[x] is np.float32 for x in args))
        precision = np.float32 if narrow else np.float64
        args = [as_type(arg, precision) for arg in args]
        new[node] = Node(node.op, args, node.shape, node.param, node.boolean)
        dtype[new[node]] = np.bool_ if node.boolean else precision
        if node.op == "linear" and single and _expands(node):
            new[node] = as_type(new[node], np.float32)
        elif narrow and node.size < _FEWEST_SINGLE:
            new[node] = as_type(new[node], np.float64)
    return new[output], dtype


def _expands(node: Node) -> bool:
    """Whether `node` makes data rows of fewer numbers."""
    sizes = [arg.size for arg in node.args if not arg.constant]
    return node.size >= max(_FEWEST_SINGLE, 2 * max(sizes, default=node.size))


def _suits_single(node: Node, has_single_argument: bool) -> bool:
    """Coordinates and their differences stay double, as do products that form residuals."""
    if node.op == "map":
        if node.size < _FEWEST_SINGLE or node.param not in (*_VECTORIZED, *_ARITHMETIC):
            return False
        return has_single_argument or node.param in _VECTORIZED or _expands(node)
    if node.op in ("take", "broadcast") and _expands(node):
        return True
    return has_single_argument and node.op not in ("call", "total", "cumsum")
