"""Take out of a log density the tests that hardly ever fail, for an approximate gradient."""

from collections.abc import Sequence

import numpy as np

from pymc_is.engine.ir import nodes
from pymc_is.engine.ir.nodes import Node
from pymc_is.engine.ir.rewriting import rebuilt, rewritten, unshaped

_OPEN_RANGES = {"exp": (0.0,), "sigmoid": (0.0, 1.0)}


def unchecked(terms: Sequence[Node]) -> list[Node]:
    """The terms where their sum is finite and nothing overflows.

    A check is dropped only if its -inf reaches the sum: inside a mixture it has a finite effect.
    """
    terms = rewritten(terms, _never_at_a_limit)
    order, summed = nodes.in_order(terms), set(terms)
    for node in reversed(order):
        if node in summed:
            summed.update(node.args[i] for i in _summands(node))
    new: dict[Node, Node] = {}
    for node in filter(summed.__contains__, order):
        places = _summands(node)
        args = [new[arg] if i in places else arg for i, arg in enumerate(node.args)]
        new[node] = rebuilt(node, args)
        if node.applies("where"):
            for kept, other in (args[1:], args[:0:-1]):
                if other.constant and not np.isfinite(other.param).any():
                    new[node] = nodes.broadcast(kept, node.shape)
    return [new[term] for term in terms]


def _summands(node: Node) -> Sequence[int]:
    if node.applies("where"):
        return (1, 2)
    if node.applies("add") or node.op == "concat":
        return range(len(node.args))
    adds = node.op == "reduce" and node.param[0] == "sum"
    return (0,) if adds or node.applies("sub") or node.op in ("reshape", "broadcast") else ()


def _never_at_a_limit(node: Node) -> Node | None:
    if not node.applies("eq") or not node.args[1].constant:
        return None
    x, limit = unshaped(node.args[0]), node.args[1]
    limits = (-np.inf, np.inf, *_OPEN_RANGES.get(x.param if x.op == "map" else "", ()))
    return nodes.const(np.zeros(node.shape, bool)) if any(map(limit.equals, limits)) else None
