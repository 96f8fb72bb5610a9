"""Node forms of PyTensor's arithmetic, reductions and linear algebra, by the Op's class name."""

import importlib
from collections.abc import Callable, Mapping
from functools import partial
from functools import reduce as fold
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.elemwise import Elemwise
from scipy import special

from pymc_is.engine.ir import nodes, strays
from pymc_is.engine.ir.elementwise import FUNCTIONS
from pymc_is.engine.ir.nodes import Foreign, Node, apply
from pymc_is.engine.lowering import indexing, matrices, ordering
from pymc_is.engine.passes import stable_forms
from pymc_is.engine.passes.stable_forms import log_sum_exp

_RENAMED = {
    "truediv": "div",
    "intdiv": "floordiv",
    "sqr": "square",
    "switch": "where",
    "invert": "not",
    "psi": "digamma",
    "scalarmaximum": "maximum",
    "scalarminimum": "minimum",
}
_BITWISE: dict[str, Callable[..., Any]] = {
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
}
_REDUCES = {name: kind for kind, (name, _) in nodes.REDUCTIONS.items()}
_DENSE_SHARE = 0.1  # of a matrix's cells in use, from which a dense product is the faster


def _name(scalar_op: Any) -> str:
    name = type(scalar_op).__name__.lower()
    return _RENAMED.get(name, name)


def scalar_operation(op: Any, args: list[Node], dtypes: list[str], result: str) -> Node | None:
    """An elementwise Op on arguments of `dtypes`, or None where NumPy has no form of it."""
    name = _name(op)
    if name in _BITWISE and result != "bool":
        bits = apply(lambda *x: _BITWISE[name](*(v.astype(int) for v in x)).astype(float), *args)
        return apply("trunc", bits)  # marks it as a step function
    if name == "mul":
        return cast(stable_forms.product(args), result)
    if name == "div":
        return stable_forms.quotient(*args)
    if name in ("floordiv", "mod") and "int" in result:  # NumPy gives 0 for a zero divisor
        return apply("where", apply("eq", args[1], 0), 0.0, apply(name, *args))
    if name in ("add", "maximum", "minimum"):
        return cast(fold(partial(apply, name), args), result)
    if (stable := matrices.of_determinant(name, args[0])) is not None:
        return stable
    if (stable := stable_forms.composed(name, args[0])) is not None:
        return stable
    if name in FUNCTIONS:
        return cast(apply(name, *args), result)
    match name:
        case "cast" | "identity":
            truncates = dtypes[0].startswith("float") and "int" in result
            return cast(apply("trunc", args[0]) if truncates else args[0], result)
        case "second":
            return nodes.broadcast(args[1], np.broadcast_shapes(args[0].shape, args[1].shape))
        case "clip":
            return _clip(*args)
        case "reciprocal":
            return 1.0 / args[0]
        case "polygamma":
            return apply(_foreign(special.polygamma, op, ("int64", "float64")), *args)
        case "roundhalfawayfromzero":
            return apply("trunc", args[0] + 0.5 * apply("sign", args[0]))
    if getattr(op, "nfunc_spec", None) is None or op.nfunc_spec[1] != len(args):
        return None
    module, _, attribute = op.nfunc_spec[0].rpartition(".")
    function = getattr(importlib.import_module(module or "numpy"), attribute)
    return cast(apply(_foreign(function, op), *args), result)


def _clip(x: Node, low: Node, high: Node) -> Node:
    """Where the bounds cross, PyTensor tests the lower one first, and NumPy the upper one."""
    if apply("le", low, high).equals(True):
        return apply("minimum", apply("maximum", x, low), high)
    return apply("where", apply("lt", x, low), low, apply("where", apply("gt", x, high), high, x))


def _foreign(function: Any, op: Any, dtypes: tuple[str, ...] | None = None) -> Foreign:
    return Foreign(function, lambda *x: [Elemwise(op)(*x)], dtypes)


def cast(x: Node, dtype: str) -> Node:
    return nodes.truth(x) if dtype == "bool" else nodes.numeric(x)


def typed(values: Mapping[Any, Any]) -> dict[Any, Any]:
    """With each node cast to the type of its variable."""
    return {x: cast(y, x.type.dtype) if isinstance(y, Node) else y for x, y in values.items()}


def reduction_kind(op: Any) -> str | None:
    return _REDUCES.get(_name(op.scalar_op))


def _axes(op: Any, x: Node) -> tuple[int, ...]:
    axes = range(len(x.shape)) if op.axis is None else np.atleast_1d(op.axis)
    return tuple(int(axis) % len(x.shape) for axis in axes)


def _log_sum_exp(op: Any, x: Node) -> Node:
    axes = _axes(op, x)
    shape = tuple(n for axis, n in enumerate(x.shape) if axis not in axes)
    return nodes.reshape(log_sum_exp(x, axes), shape)


def _dot(op: Any, a: Node, b: Node) -> Node:
    left = a if len(a.shape) > 1 else nodes.reshape(a, (1, a.size))
    right = b if len(b.shape) > 1 else nodes.reshape(b, (b.size, 1))
    product = nodes.matmul(left, right)
    if min(len(a.shape), len(b.shape)) > 1:
        return product
    return nodes.reshape(product, a.shape[:-1] + b.shape[1:])


def _cumulative(op: Any, x: Node) -> Node:
    x, axis = (nodes.flatten(x), 0) if op.axis is None else (x, op.axis % len(x.shape))
    if op.mode == "add":
        return nodes.cumsum(x, axis)
    product = Foreign(partial(np.cumprod, axis=axis), lambda x: [pt.cumprod(x, axis)])
    return nodes.call(product, [x], x.shape)


def sparse_dot(a: Any, b: Any) -> Node:
    """The product of a node and a fixed SciPy sparse matrix, in either order."""
    if isinstance(a, Node):
        if len(a.shape) == 1:
            return sparse_dot(b.T, a)
        return nodes.transpose(sparse_dot(b.T, nodes.transpose(a)))
    if a.shape[1] != b.shape[0]:
        raise ValueError(f"Shapes {a.shape} and {b.shape} do not fit in a product.")
    if a.nnz >= _DENSE_SHARE * a.shape[0] * a.shape[1]:
        return _dot(None, nodes.const(a.toarray()), b)
    cells, width = a.tocoo(), b.size // b.shape[0]
    terms = nodes.take(b, nodes.positions(b).reshape(-1, width)[cells.col]) * cells.data[:, None]
    targets = cells.row.astype(np.intp)[:, None] * width + np.arange(width)
    product = nodes.scatter(terms, targets, a.shape[0] * width)
    return nodes.reshape(product, (a.shape[0], *b.shape[1:]))


def _the_number(x: Node) -> int | None:
    """An argument that is an option, if it is the same for all points and all of a stack."""
    return int(x.param.flat[0]) if x.constant and x.equals(x.param.flat[0]) else None


def _convolve(op: Any, a: Node, b: Node, full: Node) -> Node | None:
    if (is_full := _the_number(full)) is None:
        return None
    long, short = (a, b) if a.shape[-1] >= b.shape[-1] else (b, a)
    n, k = long.shape[-1], short.shape[-1]
    lags = (np.arange(n + k - 1) if is_full else np.arange(k - 1, n))[:, None] - np.arange(k)
    index = np.where((lags >= 0) & (lags < n), 1 + nodes.positions(long)[..., lags % n], 0)
    windows = nodes.take(nodes.concat([nodes.const(0.0), long]), index)
    product = nodes.matmul(windows, nodes.reshape(short, (*short.shape, 1)))
    return nodes.reshape(product, product.shape[:-1])


def _sort(op: Any, cores: list[int], x: Node, *given: Node) -> Node | None:
    if (axis := _the_number(given[0]) if given else op.axis) is None:
        return None
    form = ordering.sort if type(op).__name__ == "SortOp" else ordering.argsort
    return form(nodes.numeric(x), len(x.shape) - cores[0] + axis % cores[0], op.kind)


def _searchsorted(op: Any, cores: list[int], table: Node, x: Node, *sorter: Node) -> Node:
    if sorter:
        order = strays.wrapped(sorter[0], table.shape[-1])
        table = indexing.pick(table, order + nodes.positions(table)[..., :1])
    table = nodes.reshape(table, (*table.shape[:-1], *[1] * cores[1], table.shape[-1]))
    return ordering.searchsorted(table, x, op.side)


def _argmax(op: Any, cores: list[int], x: Node) -> Node:
    axes = range(cores[0]) if op.axis is None else op.axis
    return ordering.argmax(x, tuple(len(x.shape) - cores[0] + axis % cores[0] for axis in axes))


def _diagonal_matrix(op: Any, x: Node) -> Node | None:
    if op.inner_inputs[0].ndim != 1 or op.axis1 > op.axis2:
        return None
    index = np.apply_along_axis(np.diag, -1, nodes.positions(x) + 1, op.offset)
    return nodes.take(nodes.concat([nodes.const(0.0), x]), index)


Rules = dict[str, Callable[..., Node | list[Node] | None]]

#: Rules that also hold with leading batch axes, as under `Blockwise`.
MATRIX_RULES: Rules = {
    **matrices.RULES,
    "AllocDiag": _diagonal_matrix,
    "Convolve1d": _convolve,
    "Dot": _dot,
}

#: The same, for rules that are told how many axes of each argument are not batch axes.
CORE_RULES: Rules = {
    "Argmax": _argmax,
    "ArgSortOp": _sort,
    "SearchsortedOp": _searchsorted,
    "SortOp": _sort,
}

RULES: Rules = {
    **MATRIX_RULES,
    "SplineWrapper": lambda op, x: ordering.spline(op.spline, x),
    "CumOp": _cumulative,
    "LogSumExp": _log_sum_exp,
    "LogAddExp": lambda op, *terms: fold(partial(apply, "logaddexp"), terms),
    "LogSoftmax": lambda op, x: x - log_sum_exp(x, _axes(op, x)),
    "Softmax": lambda op, x: apply("exp", x - log_sum_exp(x, _axes(op, x))),
}
