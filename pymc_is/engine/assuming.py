"""Take out of a log density the tests that hardly ever fail. Only a force may do that."""

from collections.abc import Sequence

import numpy as np

from pymc_is.engine import nodes
from pymc_is.engine.nodes import Node, apply
from pymc_is.engine.program import Program
from pymc_is.engine.rewriting import rebuilt, rewritten, unshaped

_FEWEST_ROWS = 32  # a shorter branch costs less than testing the assumption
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


def usual_branches(
    terms: Sequence[Node], inputs: Sequence[Node], probes: Sequence[np.ndarray], free: list[Node]
) -> tuple[list[Node], Node]:
    """The terms without the branches that no probe takes, and whether that holds at a point.

    Only a test that all rows share is assumed, and none that depends on the inputs in `free`.
    """
    open_ended = nodes.dependents(terms, free)
    tests = [
        node.args[0]
        for node in nodes.in_order(terms)
        if node.applies("where") and node.size >= _FEWEST_ROWS and node.args[0].size == 1
    ]
    tests = [test for test in dict.fromkeys(tests) if test not in open_ended]
    assumed, holds = {}, nodes.const(True)
    for test, found in zip(tests, Program(inputs, tests)(*probes), strict=True):
        if found.all() or not found.any():
            assumed[test] = nodes.const(found[..., 0])
            scalar = nodes.reshape(test, ())
            holds = apply("and", holds, scalar if found.all() else apply("not", scalar))
    return rewritten(terms, replaced=assumed), holds
