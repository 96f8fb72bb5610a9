"""Rebuild nodes: by a rule, on other arguments, or without their duplicates."""

from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np

from pymc_is.engine.ir import nodes
from pymc_is.engine.ir.nodes import Node, apply

_LARGEST_COMPARED = 4096  # elements; copying a larger array for a key costs more than it saves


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


def merge_duplicates(outputs: Sequence[Node], inputs: Sequence[Node]) -> list[Node]:
    """The same outputs, with equal subexpressions computed once."""
    merged = {node: node for node in inputs}
    first: dict[Hashable, Node] = {}
    for node in nodes.in_order(outputs, inputs):
        args = tuple(merged[arg] for arg in node.args)
        param = node.param
        if isinstance(param, np.ndarray):
            is_small = param.size <= _LARGEST_COMPARED
            param = (param.dtype.char, param.tobytes()) if is_small else id(param)
        key = (node.op, args, node.shape, param)
        if key not in first:
            first[key] = Node(node.op, args, node.shape, node.param, node.boolean)
        merged[node] = first[key]
    return [merged[node] for node in outputs]
