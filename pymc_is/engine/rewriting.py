"""Local rewrites of nodes: forms that are equal, and cheaper or more stable."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from pymc_is.engine import nodes, stabilizing
from pymc_is.engine.nodes import Node, apply

_LARGEST_MATRIX = 1 << 20
_MOST_ZEROS = 16  # for each useful entry of a matrix, before its product stops paying


def rewritten(
    outputs: Sequence[Node],
    rule: Callable[[Node], Node | None] = lambda node: None,
    replaced: Mapping[Node, Node] | None = None,
) -> list[Node]:
    """The outputs after `rule`, which sees each node with its arguments already rewritten."""
    new = dict(replaced or {})
    for node in nodes.in_order(outputs, new):
        same = rebuilt(node, [new[arg] for arg in node.args])
        new[node] = rule(same) or same
    return [new[node] for node in outputs]


def rebuilt(node: Node, args: Sequence[Node]) -> Node:
    """`node` on other arguments of the same shapes."""
    if tuple(args) == node.args:
        return node
    match node.op:
        case "map":
            return apply(node.param, *args)
        case "reshape":
            return nodes.reshape(args[0], node.shape)
        case "broadcast":
            return nodes.broadcast(args[0], node.shape)
        case "take":
            return nodes.take(args[0], node.param)
        case "concat":
            return nodes.concat(args)
        case "reduce":
            return nodes.reduce(node.param[0], args[0], node.param[1])
        case "total" if node.param == "plain" and args[0].constant:
            return nodes.reduce("sum", args[0])
        case "linear":
            return nodes.linear(node.param, args[0])
    return Node(node.op, args, node.shape, node.param, node.boolean)


def unshaped(x: Node) -> Node:
    return x.args[0] if x.op == "reshape" else x


def better_form(node: Node) -> Node | None:
    """A rule for what PyTensor's own rewrites miss behind checks, shapes and constants."""
    found = None
    if node.op == "map" and isinstance(node.param, str):
        found = stabilizing.composed(node.param, node.args[0])
    elif node.op == "reduce" and node.param[0] == "sum" and node.args[0].applies("mul"):
        found = _contraction(node)
    return found and nodes.reshape(found, node.shape)


def _contraction(node: Node) -> Node | None:
    """A sum of data times a few numbers, as a matrix product."""
    product = node.args[0]
    data, x = sorted(product.args, key=lambda arg: not arg.constant)
    entries = node.size * x.size
    if not data.constant or min(node.size, product.size // x.size) < 8:
        return None
    if entries > min(_LARGEST_MATRIX, _MOST_ZEROS * product.size):
        return None
    rows = nodes.positions(nodes.keep_axes(node, product.shape, node.param[1]))
    cells, weights = np.broadcast_arrays(rows * x.size + nodes.positions(x), data.param)
    matrix = np.bincount(cells.ravel(), weights.ravel(), entries).reshape(node.size, x.size)
    return nodes.linear(matrix, x) if np.isfinite(matrix).all() else None
