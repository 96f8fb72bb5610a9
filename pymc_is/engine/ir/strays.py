"""Indices that vary and leave their range, and the results that they spoil.

Such an index is `wrapped` into its range, because a point outside the support may have any. That
node keeps the index and the length of its axis, so the graph itself says where to look.
"""

from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from pymc_is.engine.ir import nodes
from pymc_is.engine.ir.lookups import take_by_point
from pymc_is.engine.ir.nodes import Node, apply
from pymc_is.engine.ir.rewriting import rebuilt

_NO = nodes.const(False)


def wrapped(index: Node, length: int) -> Node:
    if index.constant and _outside(index, length).param.any():
        raise IndexError(f"an index is out of bounds for an axis of length {length}")
    return apply("wrapped", index, length)


def marked(x: Node, stray: Node) -> Node:
    """The value of `x`, spoilt wherever the count `stray` is not zero."""
    return x + wrapped(nodes.numeric(stray), 1)


def indices_in(outputs: Sequence[Node]) -> list[Node]:
    return [x for x in nodes.in_order(outputs) if x.applies("wrapped")]


def out_of_range(indices: Sequence[Node]) -> Node:
    """Whether any is outside its axis, used or not: a cheap screen for `spoilt`."""
    return _either(*(nodes.reduce("any", _outside(*x.args)) for x in indices))


def spoilt(outputs: Sequence[Node], indices: Sequence[Node]) -> Node:
    """Whether what is read at one of `indices` out of range reaches `outputs`. It does not where
    a `switch` or an `ifelse` takes the other branch."""
    masks = {x: _outside(*x.args) for x in indices}
    for x in nodes.in_order(outputs):
        if any(arg in masks for arg in x.args):
            masks[x] = _either(masks.get(x, _NO), _handed_on(x, masks))
    return _either(*(nodes.reduce("any", masks[x]) for x in outputs if x in masks))


def unguarded(output: Node) -> list[tuple[Node, int]]:
    """The indices, with their axes' lengths, that must be in range for `output` to be finite."""
    needed = {output}
    for x in reversed(nodes.in_order([output])):
        if x in needed and x.applies("where"):
            condition, a, b = x.args
            needed |= {condition, *[a] * b.equals(-np.inf), *[b] * a.equals(-np.inf)}
        elif x in needed:
            needed.update(x.args)
    return [(x.args[0], int(x.args[1].param)) for x in indices_in([output]) if x in needed]


def _handed_on(x: Node, masks: dict[Node, Node]) -> Node:
    """The spoilt elements of `x`, from those of its arguments. It broadcasts to `x`."""
    given = [masks.get(arg, _NO) for arg in x.args]
    if x.applies("where"):
        condition = x.args[0]
        taken = apply("and", condition, given[1]), apply("and", apply("not", condition), given[2])
        return _either(given[0], *taken)
    if x.op in ("map", "broadcast"):
        return _either(*given)
    if x.param is take_by_point:
        return _either(nodes.reduce("any", given[0]), given[1])
    whole = [nodes.broadcast(mask, arg.shape) for mask, arg in zip(given, x.args, strict=True)]
    if x.op in ("reshape", "take", "concat"):
        return rebuilt(x, whole)
    if x.op == "reduce":
        return nodes.reduce("any", whole[0], x.param[1])
    return _either(*(nodes.reduce("any", mask) for mask in given))


def _outside(index: Node, length: Node | int) -> Node:
    return apply("or", apply("ge", index, length), apply("lt", index, -length))


def _either(*masks: Node) -> Node:
    return reduce(partial(apply, "or"), dict.fromkeys(masks), _NO)
