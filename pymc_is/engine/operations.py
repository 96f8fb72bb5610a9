"""Node forms of PyTensor's arithmetic, reductions and linear algebra, by the Op's class name."""

import importlib
from collections.abc import Callable
from functools import partial
from functools import reduce as fold
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.elemwise import Elemwise
from scipy import special

from pymc_is.engine import linalg, nodes, stabilizing
from pymc_is.engine.elementwise import FUNCTIONS
from pymc_is.engine.nodes import Foreign, Node, apply
from pymc_is.engine.stabilizing import log_sum_exp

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
_REDUCES = {"add": "sum", "mul": "prod", "maximum": "max", "minimum": "min"}
_REDUCES |= {"and": "all", "or": "any"}
_LARGEST_CHEAP_ORDER = 12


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
        return cast(stabilizing.product(args), result)
    if name == "div":
        return stabilizing.quotient(*args)
    if name in ("add", "maximum", "minimum"):
        return cast(fold(partial(apply, name), args), result)
    if (stable := stabilizing.composed(name, args[0])) is not None:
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


def reduction(op: Any, x: Node) -> Node | None:
    kind = _REDUCES.get(_name(op.scalar_op))
    return None if kind is None else nodes.reduce(kind, x, op.axis)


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


def _cholesky(op: Any, a: Node) -> Node:
    factor = Foreign(
        linalg.cholesky,
        lambda a: [pt.linalg.cholesky(a, lower=True)],
        costly=a.shape[-1] > _LARGEST_CHEAP_ORDER,
    )
    if op.lower:
        return nodes.call(factor, [a], a.shape)
    return nodes.transpose(nodes.call(factor, [nodes.transpose(a)], a.shape))


def _solve_triangular(a: Node, b: Node, lower: bool, b_ndim: int) -> Node:
    column = b if b_ndim == 2 else nodes.reshape(b, (*b.shape, 1))
    shape = (*np.broadcast_shapes(a.shape[:-2], column.shape[:-2]), *column.shape[-2:])
    if a.constant:
        identity = np.eye(a.shape[-1])[..., None]
        inverse = nodes.const(linalg.solve_triangular(a.param[..., None], identity, lower)[..., 0])
        x = nodes.matmul(inverse, column)
    else:
        solve = Foreign(
            partial(linalg.solve_triangular, lower=lower),
            lambda a, b: [pt.linalg.solve_triangular(a, b, lower=lower, b_ndim=2)],
            costly=a.shape[-1] > _LARGEST_CHEAP_ORDER,
        )
        x = nodes.call(solve, [a, column], shape)
    return x if b_ndim == 2 else nodes.reshape(x, shape[:-1])


def _triangular(op: Any, a: Node, b: Node) -> Node | None:
    if op.unit_diagonal or getattr(op, "trans", 0):
        return None
    return _solve_triangular(a, b, op.lower, op.b_ndim)


def _cholesky_solve(op: Any, factor: Node, b: Node) -> Node:
    lower = factor if op.lower else nodes.transpose(factor)
    half = _solve_triangular(lower, b, True, op.b_ndim)
    return _solve_triangular(nodes.transpose(lower), half, False, op.b_ndim)


def _diagonal_matrix(op: Any, x: Node) -> Node | None:
    if op.inner_inputs[0].ndim != 1 or op.axis1 > op.axis2:
        return None
    index = np.apply_along_axis(np.diag, -1, nodes.positions(x) + 1, op.offset)
    return nodes.take(nodes.concat([nodes.const(0.0), x]), index)


#: Rules that also hold with leading batch axes, as under `Blockwise`.
MATRIX_RULES: dict[str, Callable[..., Node | None]] = {
    "AllocDiag": _diagonal_matrix,
    "Dot": _dot,
    "Cholesky": _cholesky,
    "SolveTriangular": _triangular,
    "CholeskySolve": _cholesky_solve,
}

RULES: dict[str, Callable[..., Node | None]] = {
    **MATRIX_RULES,
    "CumOp": _cumulative,
    "LogSumExp": _log_sum_exp,
    "LogAddExp": lambda op, *terms: fold(partial(apply, "logaddexp"), terms),
    "LogSoftmax": lambda op, x: x - log_sum_exp(x, _axes(op, x)),
    "Softmax": lambda op, x: apply("exp", x - log_sum_exp(x, _axes(op, x))),
}
