"""Forward-mode differentiation that keeps only the entries that can be nonzero.

The pattern is read from the graph, and the values are nodes. Applied to a gradient, it gives a
sparse Hessian at the cost of its entries, however many colours its columns would need.
"""

from dataclasses import dataclass

import numpy as np

from pymc_is.engine.autodiff.reverse_mode import NoGradient, elementwise_part, smooth_arguments
from pymc_is.engine.ir import linalg, nodes
from pymc_is.engine.ir.lookups import ScatterByPoint, take_by_point
from pymc_is.engine.ir.nodes import Node, apply, const
from pymc_is.runtime.fallbacks import OverBudget

_MOST_ENTRIES = 6e6  # of one node: with their tables and eight lanes, half a gigabyte
_FULL = 0.25  # the share of its rows from which a column is multiplied as a dense one


@dataclass(frozen=True, eq=False)
class Entries:
    """Of a matrix, in the order of their `rows`."""

    rows: np.ndarray
    columns: np.ndarray
    values: Node

    def __getitem__(self, chosen: np.ndarray) -> "Entries":
        places = np.flatnonzero(chosen)
        return Entries(self.rows[places], self.columns[places], nodes.take(self.values, places))

    @classmethod
    def summed(cls, parts: list["Entries"]) -> "Entries":
        """With each place once."""
        rows = np.concatenate([np.zeros(0, np.intp), *(x.rows for x in parts)])
        columns = np.concatenate([np.zeros(0, np.intp), *(x.columns for x in parts)])
        values, width = nodes.concat(x.values for x in parts), columns.max(initial=0) + 1
        keys, first, places = np.unique(rows * width + columns, True, True)
        if len(keys) == len(rows):
            return cls(rows[first], columns[first], nodes.take(values, first))
        return cls(rows[first], columns[first], nodes.scatter(values, places, len(keys)))


#: A sum of matrices, each with a factor for its rows. So a chain of elementwise functions costs
#: one product a row, and not one an entry.
_Jacobian = dict[Entries, Node]


def sparse_jacobian(output: Node, source: Node) -> Entries:
    """Of the flattened `output` by the flattened `source`."""
    own = np.arange(source.size)
    found = {source: {Entries(own, own, const(np.ones(source.size))): const(1.0)}}
    written: dict[Node, Entries] = {}
    spread: dict[tuple[Node, nodes.Shape], Entries] = {}

    def terms(x: Node) -> list[Entries]:
        return [_scaled(*pair, x.shape) for pair in found.get(x, {}).items()]

    def entries(x: Node) -> Entries:
        if x not in written:
            parts = terms(x)
            written[x] = parts[0] if len(parts) == 1 else Entries.summed(parts)
        return written[x]

    def elementwise(x: Node, shape: nodes.Shape) -> _Jacobian:
        if x.shape == shape:
            return found[x]
        if (x, shape) not in spread:
            reads = nodes.stretched(x, shape)
            spread[x, shape] = _gathered(entries(x), np.arange(len(reads)), reads, None)
        return {spread[x, shape]: const(1.0)}

    for node in nodes.in_order([output], [source]):
        wanted = [i for i in smooth_arguments(node) if node.args[i] in found]
        own_parts: _Jacobian = {}
        if node.op in ("map", "broadcast"):
            for i in wanted:
                for base, factor in elementwise(node.args[i], node.shape).items():
                    part = elementwise_part(node, i, factor) if node.op == "map" else factor
                    own_parts[base] = own_parts[base] + part if base in own_parts else part
        elif wanted and node.op in ("scatter", "reduce"):
            # Each term is summed as it is computed, so that the long rows are never stored.
            parts = [Entries.summed(_through(node, 0, x)) for x in terms(node.args[0])]
            own_parts = {Entries.summed(parts): const(1.0)}
        elif wanted:
            parts = [part for i in wanted for part in _through(node, i, entries(node.args[i]))]
            is_copy = node.op in ("take", "reshape")
            own_parts = {parts[0] if is_copy else Entries.summed(parts): const(1.0)}
        if own_parts := {base: factor for base, factor in own_parts.items() if len(base.rows)}:
            found[node] = own_parts
    return entries(output)


def _scaled(base: Entries, factor: Node, shape: nodes.Shape) -> Entries:
    factors = nodes.take(factor, nodes.stretched(factor, shape)[base.rows])
    return Entries(base.rows, base.columns, base.values * factors)


def _gathered(x: Entries, rows: np.ndarray, reads: np.ndarray, factors: Node | None) -> Entries:
    """The rows `reads` of `x`, times `factors`, as the rows `rows`."""
    starts = np.searchsorted(x.rows, np.arange(reads.max(initial=0) + 2))
    counts = np.diff(starts)[reads]
    if counts.sum() > _MOST_ENTRIES:
        raise OverBudget("the latents are linked too densely")
    links = np.repeat(np.arange(len(reads)), counts)
    places = np.arange(len(links)) + (starts[reads] - np.cumsum(counts) + counts)[links]
    values = nodes.take(x.values, places)
    values = values if factors is None else values * nodes.take(factors, links)
    return Entries(rows[links], x.columns[places], values)


def _through(node: Node, i: int, x: Entries) -> list[Entries]:
    """What the argument `i`, whose Jacobian is `x`, adds to that of `node`."""
    arg, rows, reads = node.args[i], nodes.positions(node), nodes.positions(node.args[i])
    if node.op == "reshape":
        return [x]
    if node.op == "linear":
        return _multiplied(node.param, x)
    if node.op == "matmul":
        return [_of_product(node.shape, node.args[0], node.args[1], i, x)]
    solves = getattr(getattr(node.param, "function", None), "func", None) is linalg.solve_triangular
    if solves and i == 1:
        identity = const(np.eye(arg.shape[-2]))
        inverse = nodes.call(node.param, [node.args[0], identity], node.args[0].shape)
        return [_of_product(node.shape, inverse, arg, 1, x)]
    factors = None
    if node.op == "take":
        reads = node.param
    elif node.op == "concat":
        rows = rows[node.param[i] : node.param[i + 1]]
    elif node.op == "scatter":
        rows = node.param
    elif node.op == "reduce":
        kept = nodes.keep_axes(node, arg.shape, node.param[1])
        rows = nodes.stretched(kept, arg.shape)
        if node.param[0] != "sum":
            factors = kept / arg if node.param[0] == "prod" else apply("eq", arg, kept) * 1.0
    elif node.op == "cumsum":
        if arg.size * arg.shape[node.param] > 2 * _MOST_ENTRIES:
            raise OverBudget("a running sum links its terms too densely")
        lines = np.moveaxis(rows, node.param, -1)
        rows, reads = (lines[..., index] for index in np.tril_indices(lines.shape[-1]))
    elif node.param is take_by_point or isinstance(node.param, ScatterByPoint):
        rows, reads, factors = _by_point(node)
    else:
        raise NoGradient(node.op)
    return [_gathered(x, rows.ravel(), reads.ravel(), factors)]


def _by_point(node: Node) -> tuple[np.ndarray, np.ndarray, Node]:
    """An index that varies may link any element of the table with any of its own."""
    (x, index), takes = node.args, node.param is take_by_point
    shape = node.shape if takes else np.broadcast_shapes(x.shape, index.shape)
    count, size = int(np.prod(shape)), x.size if takes else node.size
    if count * size > _MOST_ENTRIES:
        raise OverBudget("an index links its table too densely")
    own, cells = np.divmod(np.arange(count * size), size)
    hits = nodes.numeric(apply("eq", nodes.take(index, nodes.stretched(index, shape)[own]), cells))
    return (own, cells, hits) if takes else (cells, nodes.stretched(x, shape)[own], hits)


def _of_product(shape: nodes.Shape, left: Node, right: Node, i: int, x: Entries) -> Entries:
    if np.prod(shape, dtype=float) * left.shape[-1] > _MOST_ENTRIES:
        raise OverBudget("a product links its factors too densely")
    rows = np.arange(np.prod(shape)).reshape(*shape, 1)
    a, b = nodes.positions(left)[..., None, :], nodes.positions(right).swapaxes(-1, -2)
    rows, a, b = (y.ravel() for y in np.broadcast_arrays(rows, a, b[..., None, :, :]))
    return _gathered(x, rows, b if i else a, nodes.take(left, a) if i else nodes.take(right, b))


def _multiplied(matrix: np.ndarray, x: Entries) -> list[Entries]:
    """Full columns, such as those of fixed effects, would repeat a dense matrix once each."""
    (m, k), (rows, reads) = matrix.shape, np.nonzero(matrix)
    counts, parts = np.bincount(x.columns), []
    full = np.flatnonzero((counts > max(_FULL * k, 1)) & (len(rows) > _FULL * matrix.size))
    if len(full) and m * len(full) <= _MOST_ENTRIES:
        is_full = np.isin(x.columns, full)
        dense, x = x[is_full], x[~is_full]
        places = dense.rows * len(full) + np.searchsorted(full, dense.columns)
        block = nodes.reshape(nodes.scatter(dense.values, places, k * len(full)), (k, len(full)))
        product = nodes.flatten(nodes.matmul(const(matrix), block))
        parts.append(Entries(np.arange(m).repeat(len(full)), np.tile(full, m), product))
    return [*parts, _gathered(x, rows, reads, const(matrix[rows, reads]))]
