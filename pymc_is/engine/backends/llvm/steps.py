"""Nodes as flat steps: vectors with no shape, whose broadcasts and axes have become tables."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from pymc_is.engine.backends.llvm import functions
from pymc_is.engine.backends.llvm.ir import DOUBLE, SINGLE, TRUTH
from pymc_is.engine.ir import linalg, nodes
from pymc_is.engine.ir.lookups import ScatterByPoint, take_by_point
from pymc_is.engine.ir.nodes import Foreign, Node, stretched
from pymc_is.engine.ir.recurrences import Recurrence

#: A matrix with at most this many columns is applied row by row within a loop, and one with at
#: most this many rows is a loop's running sums. Any other gets loops of its own.
_NARROW = 16
_SPARSE = 5  # zeros for each entry of a matrix, from which looking the entries up is quicker
_MOST_BANDS = 4  # entries in a row or a column, up to which each gets a pass of its own
_HIGHEST_POWER = 8  # up to which multiplying is quicker than calling pow lane by lane

#: Steps that give element i in round i of a loop.
ROWS = ("map", "take", "rows", "pick")
#: Steps that use element i of their arguments in round i, and are complete after the loop.
SINKS = ("put", "fold", "columns", "scatter", "cumsum", "drop")


@dataclass(eq=False)
class Step:
    """`size` numbers of the type `kind` at each point.

    Besides `ROWS` and `SINKS`, `op` is "input", "const", "view", "concat" of puts, or one that
    has loops of its own: "product", "cholesky", "solve", "routine" and "recurrence".
    """

    op: str
    args: tuple[Step, ...]
    size: int
    kind: str
    param: Any = None

    @property
    def length(self) -> int:
        """The rounds of the loop that it is part of; 0 if none."""
        return self.size if self.op in ROWS else self.args[0].size if self.op in SINKS else 0

    def streams(self, number: int) -> bool:
        """Whether it reads the argument `number` one element a round, and not as a whole."""
        if self.op == "map" or self.op in SINKS:
            return self.args[number].size == self.length
        return self.op == "pick" and number == 1


@dataclass(frozen=True, eq=False)
class Subroutine:
    """The function of a `call` node that is compiled already: a `Routine`.

    If it has `carried` outputs, it runs as often as a last argument says, which must be the same
    at all points. In each further round, those outputs take the place of the first inputs.
    """

    routine: Any
    carried: int = 0

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        assert not self.carried
        return self.routine(*arrays)


def subroutine(routine: Any, *args: Node, carried: int = 0) -> Node:
    return nodes.call(Subroutine(routine, carried), args, (routine.n_out,))


def _function(node: Node) -> Any:
    return node.param.function if isinstance(node.param, Foreign) else node.param


def is_supported(node: Node) -> bool:
    if node.op == "map":
        return functions.is_known(_function(node), len(node.args))
    if node.op != "call":
        return True
    function = _function(node)
    if isinstance(function, Recurrence):
        return all(map(is_supported, function.body))
    plain = function.func if isinstance(function, partial) else function
    known = plain in (take_by_point, linalg.cholesky, linalg.solve_triangular)
    return known or isinstance(function, ScatterByPoint | Subroutine)


def flattened(inputs: Sequence[Node], outputs: Sequence[Node], single: set[Node]) -> Step:
    """The outputs end to end, from the inputs end to end. `single` are computed in float32."""
    starts = np.cumsum([0, *(x.size for x in inputs)])
    source = Step("input", (), int(starts[-1]), DOUBLE)
    done = {
        x: _as(_take(source, np.arange(x.size) + start), TRUTH if x.boolean else DOUBLE)
        for x, start in zip(inputs, starts, strict=False)
    }
    for node in nodes.in_order(outputs, inputs):
        kind = TRUTH if node.boolean else SINGLE if node in single else DOUBLE
        done[node] = _step(node, done, kind) if node.size else _const(np.zeros(0), kind)
    return _concat([done[output] for output in outputs], DOUBLE)


def _step(node: Node, done: Mapping[Node, Step], kind: str) -> Step:
    args = [done[arg] for arg in node.args]
    if node.constant:
        return _const(node.param, kind)
    x, param = args[0], node.param
    match node.op:
        case "reshape":
            return _as(x, kind)
        case "broadcast":
            return _as(_take(x, stretched(node.args[0], node.shape)), kind)
        case "take":
            return _as(_take(x, param), kind)
        case "concat":
            return _concat(args, kind)
        case "map":
            common = DOUBLE if node.boolean else kind
            args = [x if x.kind == TRUTH else _as(x, common) for x in args]
            wide = [
                x if x.size in (1, node.size) else _take(x, stretched(arg, node.shape))
                for arg, x in zip(node.args, args, strict=True)
            ]
            return _power(*wide) if param == "pow" else _map(_function(node), kind, *wide)
        case "scatter":
            return _scatter(_as(x, kind), param, node.size, "sum")
        case "reduce":
            kept = nodes.keep_axes(node, node.args[0].shape, param[1])
            return _scatter(_as(x, kind), stretched(kept, node.args[0].shape), node.size, param[0])
        case "total":
            return _total(param, [_as(arg, DOUBLE) for arg in args])
        case "linear":
            return _linear(param, _as(x, kind))
        case "matmul":
            return _matmul(node, *(_as(arg, kind) for arg in args))
        case "cumsum":
            before = np.roll(nodes.positions(node), 1, param)
            np.moveaxis(before, param, 0)[0] = node.size  # a spare zero
            return Step("cumsum", (_as(x, kind),), node.size, kind, before.ravel())
    return _call(node, [_as(arg, DOUBLE) for arg in args])


def _const(values: Any, kind: str) -> Step:
    values = np.ravel(values)
    return Step("const", (), len(values), kind, values)


def _map(function: Any, kind: str, *args: Step) -> Step:
    return Step("map", args, max(arg.size for arg in args), kind, function)


def _as(x: Step, kind: str) -> Step:
    if x.kind == kind:
        return x
    return _const(x.param, kind) if x.op == "const" else _map("float", kind, x)


def _take(x: Step, table: np.ndarray) -> Step:
    table = np.ravel(table)
    if x.op == "const":
        return _const(x.param[table], x.kind)
    if x.op in ("take", "view"):
        return _take(x.args[0], x.param[table] if x.op == "take" else x.param + table)
    if len(table) and (np.diff(table) == 1).all():
        whole = len(table) == x.size
        return x if whole else Step("view", (x,), len(table), x.kind, int(table[0]))
    return Step("take", (x,), len(table), x.kind, table)


def _concat(parts: Sequence[Step], kind: str) -> Step:
    starts = np.cumsum([0, *(part.size for part in parts)])
    pairs = zip(parts, starts, strict=False)
    puts = tuple(Step("put", (x,), 0, kind, int(start)) for x, start in pairs if x.size)
    return Step("concat", puts, int(starts[-1]), kind)


def _scatter(x: Step, table: np.ndarray, size: int, how: str) -> Step:
    if size == 1:
        return Step("fold", (x,), 1, x.kind, how)
    return Step("scatter", (x,), size, x.kind, (how, table))


def _power(x: Step, exponent: Step) -> Step:
    power = exponent.param[0] if exponent.op == "const" and exponent.size == 1 else 0
    if power not in range(-_HIGHEST_POWER, _HIGHEST_POWER + 1) or not power:
        return _map("pow", DOUBLE, x, exponent)
    result = x
    for _ in range(abs(int(power)) - 1):
        result = _map("mul", DOUBLE, result, x)
    return result if power > 0 else _map("div", DOUBLE, _const(1.0, DOUBLE), result)


def _total(how: str, args: list[Step]) -> Step:
    def of(function: str, *args: Step) -> Step:
        return _map(function, DOUBLE, *args)

    def fold(how: str, x: Step) -> Step:
        return Step("fold", (x,), 1, DOUBLE, how)

    x = args[0]
    if how in ("plain", "square"):
        return fold("sum", x if how == "plain" else of("square", x))
    other, gap = (_const(0.0, DOUBLE), x) if how == "softplus" else (args[1], of("sub", *args))
    # One logarithm serves all the factors.
    factors = of("one_plus_decay", gap)
    return of("add", fold("sum", of("maximum", other, x)), fold("log_prod", factors))


def _linear(matrix: np.ndarray, x: Step) -> Step:
    (m, k), kind, entries = matrix.shape, x.kind, matrix != 0
    if k > 2 and 0 < _SPARSE * entries.sum() <= matrix.size:
        return _sparse(matrix, entries, x)
    if k <= _NARROW and (k <= m or m > _NARROW):
        return Step("rows", (x,), m, kind, matrix)
    if m <= _NARROW:
        return Step("columns", (x,), m, kind, matrix.T)
    tables = (np.arange(m) * k, 1, np.zeros(m, int), 1, k)
    return Step("product", (_const(matrix, kind), x), m, kind, tables)


def _sparse(matrix: np.ndarray, entries: np.ndarray, x: Step) -> Step:
    """A few gathers or scatters that stay within the loop over the longer side, if they serve."""
    m, kind, tall = len(matrix), x.kind, matrix.shape[0] >= matrix.shape[1]

    def scaled(x: Step, factors: np.ndarray) -> Step:
        return x if (factors == 1).all() else _map("mul", kind, x, _const(factors, kind))

    matrix, entries = (matrix, entries) if tall else (matrix.T, entries.T)
    bands = int(entries.sum(axis=1).max())
    if bands > _MOST_BANDS:
        long, short = np.nonzero(entries)
        rows, columns = (long, short) if tall else (short, long)
        return _scatter(scaled(_take(x, columns), matrix[long, short]), rows, m, "sum")
    parts = []
    for table in np.argsort(~entries, axis=1, kind="stable").T[:bands]:
        factors = matrix[np.arange(len(matrix)), table]
        part = scaled(_take(x, table) if tall else x, factors)
        parts.append(part if tall else _scatter(part, table, m, "sum"))
    return reduce(partial(_map, "add", kind), parts)


def _matmul(node: Node, a: Step, b: Step) -> Step:
    left, right = (nodes.positions(arg) for arg in node.args)
    rows = np.broadcast_to(left[..., :1], node.shape).ravel()
    columns = np.broadcast_to(right[..., :1, :], node.shape).ravel()
    tables = (rows, 1, columns, node.shape[-1], left.shape[-1])
    return Step("product", (a, b), node.size, a.kind, tables)


def _call(node: Node, args: list[Step]) -> Step:
    function, size = _function(node), node.size
    if function is take_by_point:
        return Step("pick", tuple(args), size, DOUBLE)
    if isinstance(function, Recurrence):
        return Step("recurrence", tuple(args), size, DOUBLE, function)
    if isinstance(function, Subroutine):
        return Step("routine", (_concat(args, DOUBLE),), size, DOUBLE, function)
    if isinstance(function, ScatterByPoint):
        shape = np.broadcast_shapes(*(arg.shape for arg in node.args))
        wide = (_take(x, stretched(arg, shape)) for arg, x in zip(node.args, args, strict=True))
        return Step("drop", tuple(wide), size, DOUBLE)
    batch, n = node.shape[:-2], node.shape[-2]
    if function is linalg.cholesky:
        return Step("cholesky", tuple(args), size, DOUBLE, (math.prod(batch), n))
    a, b = (np.broadcast_to(nodes.positions(arg)[..., 0, 0], batch).ravel() for arg in node.args)
    lower = getattr(function, "keywords", {}).get("lower", True)
    return Step("solve", tuple(args), size, DOUBLE, (a, b, n, node.shape[-1], lower))
