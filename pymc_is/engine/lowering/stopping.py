"""The results of a loop with a stop condition, whose length differs from point to point."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_is.engine.ir import nodes
from pymc_is.engine.ir.nodes import Node, apply
from pymc_is.engine.lowering import indexing, operations
from pymc_is.engine.lowering.pointwise import Deferred


@dataclass(frozen=True)
class Stopped(Deferred):
    """The first `steps + extra` of `rows`. Those after them repeat the last."""

    rows: Node
    steps: Node
    extra: int

    @property
    def length(self) -> Node:
        return self.steps + self.extra


def follow(step: Apply, values: list[Any], lower: Callable[..., list[Any]]) -> list[Any] | None:
    """The outputs of an Op that reads such results, or None. `lower` serves plain values."""
    deferred = [x for x in values if isinstance(x, Deferred)]
    x, op, name = deferred[0], step.op, type(step.op).__name__
    if not isinstance(x, Stopped) or not all(
        isinstance(y, Stopped) and y.steps is x.steps and y.extra == x.extra for y in deferred
    ):
        return None
    padded = [y.rows if isinstance(y, Stopped) else y for y in values]
    if isinstance(op, Elemwise):
        if any(y.shape[0] != 1 for y in values if not isinstance(y, Stopped)):
            return None
        return [replace(x, rows=rows) for rows in lower(step, padded)]
    if len(deferred) > 1 or values[0] is not x:
        return None
    if name in ("Shape", "Shape_i"):
        shape = nodes.concat([x.length, nodes.const(x.rows.shape[1:])])
        return [shape if name == "Shape" else nodes.take(shape, np.array(op.i))]
    if isinstance(op, CAReduce) and (kind := operations.reduction_kind(op)):
        if op.axis is not None and 0 not in op.axis:
            return [replace(x, rows=nodes.reduce(kind, x.rows, op.axis))]
        numbers = np.arange(x.rows.shape[0]).reshape(-1, *[1] * (len(x.rows.shape) - 1))
        kept = apply("where", apply("lt", numbers, x.length), x.rows, nodes.REDUCTIONS[kind][1])
        return [nodes.reduce(kind, kept, op.axis)]
    if name == "Subtensor":
        args = [y if isinstance(y, Node) else nodes.const(y) for y in values[1:]]
        return _indexed(x, *indexing.written_out(op.idx_list, args))
    return None


def _indexed(x: Stopped, first: Any, *others: Any) -> list[Any] | None:
    parts = [p for i in (first, *others) for p in indexing.parts_of(i)]
    if any(isinstance(part, Node) for part in parts[not isinstance(first, slice) :]):
        return None
    places = nodes.positions(x.rows)[(slice(None), *others)]
    if isinstance(first, slice):
        start = first.start or 0
        if first.stop is not None or first.step not in (None, 1) or not 0 <= start <= x.extra:
            return None
        return [replace(x, rows=nodes.take(x.rows, places[start:]), extra=x.extra - start)]
    if not isinstance(first, Node) and first == -1:
        return [nodes.take(x.rows, places[-1])]
    row = apply("where", apply("lt", first, 0), x.length + first, first)
    inside = apply("and", apply("ge", row, 0), apply("lt", row, x.length))
    start = apply("where", inside, row, 0.0) * (x.rows.size // len(places))
    return [apply("where", inside, indexing.pick(x.rows, start + places[0]), np.nan)]
