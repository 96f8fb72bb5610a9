"""Find the data rows at which an elementwise expression is bound to be equal."""

import numpy as np

from pymc_is.engine.ir import nodes
from pymc_is.engine.ir.nodes import Node, apply
from pymc_is.engine.ir.rewriting import unshaped

_FEWEST_ELEMENTS = 128  # a smaller node costs less to compute than its table does to look up
_FEWEST_REPEATS = 4  # of the average element, before a table pays for its lookups


def counted_once(node: Node) -> Node | None:
    """A rule for `rewritten`: compute only a node's distinct elements, and look the others up.

    It works upwards from the data, so it also reaches tables of probabilities and their checks.
    """
    x = node.args[0] if node.args else node
    if max(node.size, x.size) < _FEWEST_ELEMENTS:
        return None
    is_plain_total = node.op == "total" and node.param == "plain"
    if node.size == 1 and (node.op == "reduce" or is_plain_total) and _is_lookup(x):
        source, table = _source(x)
        places, counts = np.unique(table, return_counts=True)
        kind, few = node.param[0] if node.op == "reduce" else "sum", nodes.take(source, places)
        if kind == "prod":
            return None
        total = nodes.reduce(kind, few * nodes.const(counts) if kind == "sum" else few)
        return nodes.reshape(total, node.shape)
    if node.op == "concat" and any(map(_is_lookup, node.args)):
        sources, tables = zip(*map(_source, node.args), strict=True)
        starts = np.cumsum([0, *(source.size for source in sources)])
        table = np.concatenate([t.ravel() + s for t, s in zip(tables, starts, strict=False)])
        return nodes.take(nodes.concat(sources), table)
    if node.op == "linear" and (found := _kinds(list(node.param.T))):
        return nodes.take(nodes.linear(node.param[found[0]], x), found[1])
    if node.op == "reduce" and _is_lookup(x):
        (kind, axes), (source, table) = node.param, _source(x)
        table = np.moveaxis(table, axes, range(len(axes))).reshape(-1, node.size)
        if found := _kinds(list(table)):
            few = nodes.reduce(kind, nodes.take(source, table[:, found[0]]), [0])
            return nodes.take(few, found[1].reshape(node.shape))
    repeating = (y.constant or y.size < node.size or _is_lookup(y) for y in node.args)
    if node.op == "map" and all(repeating):
        keys = [y.param if y.constant else _source(y)[1] for y in node.args]
        if found := _kinds([np.broadcast_to(key, node.shape).ravel() for key in keys]):
            rows = (nodes.take(y, nodes.stretched(y, node.shape)[found[0]]) for y in node.args)
            few = apply(node.param, *rows)
            return nodes.take(few, found[1].reshape(node.shape))
    return None


def _is_lookup(x: Node) -> bool:
    return not x.constant and _FEWEST_REPEATS * _source(x)[0].size <= x.size


def _source(x: Node) -> tuple[Node, np.ndarray]:
    """A node and the table by which `x` is taken from it."""
    if x.constant:
        values, table = np.unique(x.param, return_inverse=True)
        return nodes.const(values), table.reshape(x.shape)
    if (inner := unshaped(x)).op == "take":
        return inner.args[0], inner.param.reshape(x.shape)
    return x, nodes.positions(x)


def _kinds(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray] | None:
    """One row of each kind and the kind of each row, if the rows repeat enough."""
    if (size := len(columns[0])) < _FEWEST_ELEMENTS:
        return None
    first, kinds = np.zeros(1, int), np.zeros(size, int)
    for column in columns:
        if (column == column[first][kinds]).all():
            continue
        values, labels = np.unique(column, return_inverse=True, equal_nan=False)
        _, first, kinds = np.unique(kinds * len(values) + labels, True, True)
        if _FEWEST_REPEATS * len(first) > size:
            return None
    return first, kinds
