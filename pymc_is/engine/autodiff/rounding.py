"""How much of a scalar node's value is rounding error."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from pymc_is.engine.autodiff.reverse_mode import adjoints, backwards
from pymc_is.engine.ir import nodes
from pymc_is.engine.ir.nodes import Node, apply
from pymc_is.engine.ir.recurrences import Recurrence, rows_at
from pymc_is.engine.ir.rewriting import merge_duplicates
from pymc_is.engine.passes import sums

EPSILON = float(np.finfo(float).eps)

_MOVES = ("input", "const", "reshape", "broadcast", "take", "concat")
_EXACT = ("where", "neg", "abs", "maximum", "minimum")
_OPTIONS = {"costly": False, "guarded": True, "partial": True}
_SMALL = 32  # elements of a node that costs next to nothing to watch
_HARMLESS = 1e8  # a constant below this cancels nothing that is large enough to matter


def error(output: Node, inputs: Sequence[Node]) -> Node:
    """Linnainmaa's estimate: each operation errs by a part in 2**52, weighted by its adjoint.

    What comes before an Op that runs point by point is left out, and so is its inside.
    """
    (output,) = merge_duplicates([output], inputs)
    # In units of the output, so that the squares do not overflow where it is vast.
    unit = apply("abs", output) + 1.0
    return EPSILON * unit * apply("sqrt", _squares(unit, adjoints(output, inputs, **_OPTIONS)))


def _squares(unit: Node, found: Mapping[Node, Node]) -> Node:
    shares = [nodes.const(0.0)]
    for node, g in found.items():
        if node.op in _MOVES or (node.op == "map" and node.param in _EXACT):
            continue
        if isinstance(node.param, Recurrence):
            wanted = [i for i, arg in enumerate(node.args) if not arg.constant]
            shares.append(backwards(node, wanted, g, _OPTIONS, partial(_squares, unit))[1])
            continue
        size = node
        if node.op == "linear":
            size = nodes.linear(np.abs(node.param), apply("abs", node.args[0]))
        share = apply("finite", g * (size / unit))
        shares.append(nodes.reduce("sum", apply("square", share)))
    return nodes.reduce("sum", nodes.concat(shares))


def magnitude(output: Node) -> Node:
    """The size of the largest numbers that may cancel in `output`, at almost no cost.

    Terms cancel only if both are large, so it is enough to watch the shorter one of each sum.
    """
    watched: list[Node] = []
    for node in nodes.in_order([output]):
        if node.applies("add") or node.applies("sub"):
            terms = [_source(arg) for arg in node.args]
            if not any(map(_is_harmless, terms)):
                watched.append(min(reversed(terms), key=lambda x: (x.constant, x.size)))
        elif node.op == "linear":
            watched.append(_source(node.args[0]))
        elif isinstance(loop := node.param, Recurrence):
            # What is vast within a loop mostly comes in so, or goes out so.
            watched += map(_source, node.args)
            watched += [rows_at(node, loop.last(i), ()) for i in loop.states]
        elif node.applies("gammaln") and node.size >= _SMALL:
            # Rows can cancel among themselves too. Beside this function, one more pass is cheap.
            watched.append(apply("sqrt", sums.row_total("square", nodes.flatten(node.args[0]))))
    small = [x for x in dict.fromkeys(watched) if x.size < _SMALL and not _is_harmless(x)]
    sizes = apply("abs", nodes.concat([nodes.const(0.0), *small]))
    return nodes.reduce("max", apply("where", apply("isnan", sizes), 0.0, sizes))


def _source(x: Node) -> Node:
    """The node whose elements `x` repeats, negates or checks."""
    while True:
        repeats = x.op == "take" and x.args[0].size < x.size
        if repeats or x.op in ("reshape", "broadcast") or x.applies("neg"):
            x = x.args[0]
        elif x.applies("where") and x.args[2].equals(-np.inf):
            x = x.args[1]
        else:
            return x


def _is_harmless(x: Node) -> bool:
    if x.constant:
        return not (np.isfinite(x.param) & (np.abs(x.param) > _HARMLESS)).any()
    return x.op == "input"
