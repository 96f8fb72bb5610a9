"""Which nodes of an approximate gradient may be in single precision: the work on data rows."""

from pymc_is.engine.ir import nodes
from pymc_is.engine.ir.nodes import Node

_FEWEST_SINGLE = 48  # elements of a node before single precision pays for its conversions
_VECTORIZED = ("exp", "log", "tanh", "sin", "cos")
_PLAIN = ("add", "sub", "mul", "div", "neg", "square", "sqrt", "abs", "maximum", "minimum", "where")


def in_single_precision(source: Node, output: Node) -> set[Node]:
    single: set[Node] = set()
    # A short result, such as a sum over the rows, is double again for the nodes that use it.
    rows: set[Node] = set()
    for node in nodes.in_order([output], [source]):
        if node.boolean or node.constant:
            continue
        if _suits_single(node, not rows.isdisjoint(node.args)):
            single.add(node)
        is_long = node.size >= _FEWEST_SINGLE
        if is_long and (node in single or (node.op == "linear" and _expands(node))):
            rows.add(node)
    return single


def _expands(node: Node) -> bool:
    """Whether `node` makes data rows of fewer numbers."""
    sizes = [arg.size for arg in node.args if not arg.constant]
    return node.size >= max(_FEWEST_SINGLE, 2 * max(sizes, default=node.size))


def _suits_single(node: Node, has_single_argument: bool) -> bool:
    """Coordinates and their differences stay double, as do products that form residuals."""
    if node.op == "map":
        if node.size < _FEWEST_SINGLE or node.param not in (*_VECTORIZED, *_PLAIN):
            return False
        return has_single_argument or node.param in _VECTORIZED or _expands(node)
    if node.op in ("take", "broadcast") and _expands(node):
        return True
    return has_single_argument and node.op not in ("call", "total", "cumsum")
