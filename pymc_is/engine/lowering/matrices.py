"""Node forms of dense linear algebra, with their adjoints. Leading axes are a stack."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_is.engine.ir import linalg, nodes
from pymc_is.engine.ir.nodes import Foreign, Node, Shape, apply, matmul, transpose

_LARGEST_CHEAP_ORDER = 12  # work grows as its cube, too fast to repeat for a Hessian's columns
_LARGEST_WRITTEN_OUT = 6  # the nodes, and so the time to compile, grow as the order squared
_EQUAL_EIGENVALUES = 1e-13  # of the largest: a smaller gap is rounding error
_CALL_WORK = 8  # LAPACK's overhead on a small matrix, in passes over its elements


@dataclass(frozen=True)
class WithAdjoint:
    """The function of a `call` node whose derivative is known as nodes."""

    function: Callable[..., np.ndarray]
    #: The adjoints of all arguments, from the node and its own adjoint.
    pull_back: Callable[[Node, Node], list[Node]] = field(compare=False)
    options: tuple[Any, ...] = ()
    costly: bool = False
    work: int = 1

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        return self.function(*arrays, *self.options)


def _call(function: Any, pull_back: Any, args: list[Node], shape: Shape, *options: Any) -> Node:
    n, args = args[0].shape[-1], [nodes.numeric(x) for x in args]
    work = (_CALL_WORK + n) * max(args[0].size // max(int(np.prod(shape)), 1), 1)
    routine = WithAdjoint(function, pull_back, options, n > _LARGEST_CHEAP_ORDER, work)
    if all(x.constant for x in args):
        return nodes.const(routine(*(x.param[..., None] for x in args))[..., 0])
    return nodes.call(routine, args, shape)


def _part(x: Node, *index: Any) -> Node:
    """`x[..., *index]`."""
    return nodes.take(x, nodes.positions(x)[(..., *index)])


def _only(a: Node, kept: np.ndarray) -> Node:
    return apply("where", kept, a, 0.0)


def _below(a: Node) -> np.ndarray:
    return np.tri(a.shape[-1], k=-1, dtype=bool)


def _unit(a: Node, lower: bool) -> Node:
    return apply("where", _below(a) if lower else _below(a).T, a, np.eye(a.shape[-1]))


def _mirrored(a: Node, lower: bool) -> Node:
    """The symmetric matrix that one triangle of `a` stands for."""
    places = nodes.positions(a)
    return nodes.take(a, np.where(_below(a) == lower, places, places.swapaxes(-1, -2)))


def cholesky(a: Node, lower: bool = True) -> Node:
    if not lower:
        return transpose(cholesky(transpose(a)))
    costly = a.shape[-1] > _LARGEST_CHEAP_ORDER
    factor = Foreign(linalg.cholesky, lambda a: [pt.linalg.cholesky(a, lower=True)], costly=costly)
    return nodes.call(factor, [a], a.shape)


def _is_positive_definite(op: Any, a: Node) -> Node:
    diagonal = np.arange(a.shape[-1])
    return nodes.reduce("all", apply("gt", _part(cholesky(a), diagonal, diagonal), 0.0), (-1,))


def solve_triangular(a: Node, b: Node, lower: bool, b_ndim: int = 2) -> Node:
    column = b if b_ndim == 2 else nodes.reshape(b, (*b.shape, 1))
    shape = (*np.broadcast_shapes(a.shape[:-2], column.shape[:-2]), *column.shape[-2:])
    if a.constant:
        identity = np.eye(a.shape[-1])[..., None]
        inverse = nodes.const(linalg.solve_triangular(a.param[..., None], identity, lower)[..., 0])
        x = matmul(inverse, column)
    else:
        solve = Foreign(
            partial(linalg.solve_triangular, lower=lower),
            lambda a, b: [pt.linalg.solve_triangular(a, b, lower=lower, b_ndim=2)],
            costly=a.shape[-1] > _LARGEST_CHEAP_ORDER,
        )
        x = nodes.call(solve, [a, column], shape)
    return x if b_ndim == 2 else nodes.reshape(x, shape[:-1])


def _triangular(op: Any, a: Node, b: Node) -> Node | None:
    if getattr(op, "trans", 0):
        return None
    return solve_triangular(_unit(a, op.lower) if op.unit_diagonal else a, b, op.lower, op.b_ndim)


def _solve_factored(factor: Node, b: Node, b_ndim: int, is_lower: bool = True) -> Node:
    lower = factor if is_lower else transpose(factor)
    half = solve_triangular(lower, b, True, b_ndim)
    return solve_triangular(transpose(lower), half, False, b_ndim)


def solve(a: Node, b: Node) -> Node:
    if a.constant and not b.constant:
        return matmul(inverse(a), b)
    shape = (*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), *b.shape[-2:])
    return _call(linalg.solve, _solve_adjoint, [a, b], shape)


def _solve_adjoint(x: Node, g: Node) -> list[Node]:
    of_b = solve(transpose(x.args[0]), g)
    return [-matmul(of_b, transpose(x)), of_b]


def inverse(a: Node) -> Node:
    return solve(a, nodes.const(np.eye(a.shape[-1])))


def _solve(op: Any, a: Node, b: Node) -> Node | None:
    if op.assume_a in ("pos", "sym", "her"):
        a = _mirrored(a, bool(op.lower))
        if op.assume_a == "pos" and not a.constant:
            return _solve_factored(cholesky(a), b, op.b_ndim)
    elif op.assume_a == "tridiagonal":
        a = _only(a, np.abs(np.subtract(*np.indices(a.shape[-2:]))) <= 1)
    elif op.assume_a not in ("gen", "banded"):
        return None
    return solve(a, b) if op.b_ndim == 2 else _part(solve(a, _part(b, None)), 0)


def _pinv(op: Any, a: Node) -> Node | None:
    shape = (*a.shape[:-2], a.shape[-1], a.shape[-2])
    return None if op.hermitian else _call(linalg.pinv, _pinv_adjoint, [a], shape)


def _pinv_adjoint(z: Node, g: Node) -> list[Node]:
    """Golub and Pereyra's formula, which holds where the rank does not change."""
    a, zt, gt = z.args[0], transpose(z), transpose(g)
    left, right = matmul(matmul(gt, z), zt), matmul(matmul(zt, z), gt)
    beyond = left - matmul(matmul(a, z), left) + right - matmul(right, matmul(z, a))
    return [beyond - matmul(matmul(zt, g), zt)]


def _slogdet(a: Node) -> list[Node]:
    both = _call(linalg.slogdet, _slogdet_adjoint, [a], (*a.shape[:-2], 2))
    return [apply("sign", _part(both, 0)), _part(both, 1)]


def _slogdet_adjoint(both: Node, g: Node) -> list[Node]:
    return [_part(g, 1, None, None) * transpose(inverse(both.args[0]))]


def written_out(node: Node) -> Node | None:
    """A small `solve` or `slogdet` by Gauss-Jordan elimination, in nodes that compile."""
    function = getattr(node.param, "function", None)
    if function not in (linalg.solve, linalg.slogdet) or any(len(x.shape) > 2 for x in node.args):
        return None
    if (n := node.args[0].shape[0]) > _LARGEST_WRITTEN_OUT:
        return None
    solving, sign, log_size = function is linalg.solve, nodes.const(1.0), nodes.const(0.0)
    rows = [nodes.concat(_part(x, i, slice(None)) for x in node.args) for i in range(n)]
    for k in range(n):
        # Each row has lost its first k columns by now.
        for i in range(k + 1, n):
            best, other = rows[k], rows[i]
            swap = apply("gt", apply("abs", _part(other, 0)), apply("abs", _part(best, 0)))
            rows[k], rows[i] = apply("where", swap, other, best), apply("where", swap, best, other)
            sign = apply("where", swap, -sign, sign)
        pivot = _part(rows[k], 0)
        sign, log_size = sign * apply("sign", pivot), log_size + apply("log", apply("abs", pivot))
        if solving or k < n - 1:
            divisor = apply("where", pivot, pivot, np.nan if solving else 1.0)
            unit = _part(rows[k], slice(1, None)) / divisor
            rows = [_part(x, slice(1, None)) - _part(x, 0) * unit for x in rows]
            rows[k] = unit
    return nodes.reshape(nodes.concat(rows if solving else [sign, log_size]), node.shape)


def _determinant(op: Any, a: Node) -> Node:
    sign, log_size = _slogdet(a)
    return sign * apply("exp", log_size)


def of_determinant(name: str, x: Node) -> Node | None:
    """The `log`, `abs` or `sign` of a determinant, which itself overflows with ease."""
    shape, x = x.shape, x.args[0] if x.op == "reshape" else x
    if name not in ("log", "abs", "sign") or not x.applies("mul"):
        return None
    sign, size = x.args
    if not (sign.applies("sign") and size.applies("exp")):
        return None
    sources = size.args[0].args
    if not sources or getattr(sources[0].param, "function", None) is not linalg.slogdet:
        return None
    forms = {"log": size.args[0] + apply("log", sign), "abs": size, "sign": sign}
    return nodes.reshape(forms[name], shape)


def expm(a: Node) -> Node:
    return _call(linalg.expm, _expm_adjoint, [a], a.shape)


def _expm_adjoint(y: Node, g: Node) -> list[Node]:
    """The corner of the exponential of [[a', g], [0, a']], which needs no eigenvectors."""
    a, n = y.args[0], y.shape[-1]
    # The corner is linear in g, and a vast g would cost squarings and with them digits.
    size = _part(nodes.reduce("max", apply("abs", g), (-2, -1)), None, None)
    size = apply("pivot", apply("where", size, size, 1.0))
    places = nodes.positions(a)
    diagonal = 1 + places.swapaxes(-1, -2)
    index = np.block([[diagonal, 1 + a.size + places], [0 * places, diagonal]])
    block = nodes.take(nodes.concat([nodes.const(0.0), a, g / size]), index)
    return [size * _part(expm(block), slice(n), slice(n, None))]


def _with_last_row(a: Node) -> Shape:
    return (*a.shape[:-2], a.shape[-1] + 1, a.shape[-1])


def _last_row_and_rest(both: Node) -> list[Node]:
    return [_part(both, -1, slice(None)), _part(both, slice(-1), slice(None))]


def _eigh(op: Any, a: Node, *metric: Node) -> list[Node] | None:
    if metric:
        return None
    lower = op.UPLO == "L" if hasattr(op, "UPLO") else bool(op.lower)
    options = (lower, getattr(op, "driver", "evd"))
    both = _call(linalg.eigh, _eigh_adjoint, [_mirrored(a, lower)], _with_last_row(a), *options)
    return _last_row_and_rest(both)[: 2 if type(op).__name__ == "Eigh" else 1]


def _eigh_adjoint(both: Node, g: Node) -> list[Node]:
    (values, vectors), (of_values, of_vectors) = map(_last_row_and_rest, (both, g))
    gaps = _part(values, None, slice(None)) - _part(values, None)
    largest = _part(nodes.reduce("max", apply("abs", values), (-1,)), None, None)
    apart = apply("gt", apply("abs", gaps), _EQUAL_EIGENVALUES * largest)
    turn = matmul(transpose(vectors), of_vectors) / apply("where", apart, gaps, 1.0)
    stretch = _only(_part(of_values, None), np.eye(gaps.shape[-1], dtype=bool))
    return [matmul(matmul(vectors, apply("where", apart, turn, stretch)), transpose(vectors))]


def _lu_factor(op: Any, a: Node) -> list[Node] | None:
    if a.shape[-1] != a.shape[-2]:
        return None
    pivots, factors = _last_row_and_rest(_call(linalg.lu, _lu_adjoint, [a], _with_last_row(a)))
    return [factors, apply("trunc", pivots)]


def _permutation(pivots: Node) -> Node:
    """The matrix P of A = P L U."""
    order = nodes.call(linalg.row_order, [apply("trunc", pivots)], pivots.shape)
    rows = np.arange(pivots.shape[-1])[:, None]
    return nodes.numeric(apply("eq", _part(order, None, slice(None)), rows))


def _lu_adjoint(both: Node, g: Node) -> list[Node]:
    (pivots, factors), (_, g) = map(_last_row_and_rest, (both, g))
    below = _below(g)
    lower, upper = transpose(_unit(factors, True)), _only(factors, ~below)
    of_lower = matmul(lower, _only(g, below))
    inner = apply("where", below, of_lower, matmul(_only(g, ~below), transpose(upper)))
    half = transpose(solve_triangular(lower, inner, False))
    return [matmul(_permutation(pivots), transpose(solve_triangular(upper, half, False)))]


def _row_numbers(permutation: Node, axis: int) -> Node:
    numbers = np.arange(permutation.shape[-1])
    return nodes.reduce("sum", permutation * (numbers if axis == -1 else numbers[:, None]), (axis,))


def _lu(op: Any, a: Node) -> list[Node] | None:
    if (found := _lu_factor(op, a)) is None:
        return None
    moves, lower, upper = _permutation(found[1]), _unit(found[0], True), _only(found[0], ~_below(a))
    if op.permute_l:
        return [matmul(moves, lower), upper]
    return [_row_numbers(moves, -1) if op.p_indices else moves, lower, upper]


def _block_diagonal(op: Any, *blocks: Node) -> Node:
    batch = np.broadcast_shapes(*(x.shape[:-2] for x in blocks))
    index = np.zeros((*batch, *np.sum([x.shape[-2:] for x in blocks], axis=0)), int)
    start, row, column = 1, 0, 0
    for x in blocks:
        height, width = x.shape[-2:]
        index[..., row : row + height, column : column + width] = start + nodes.positions(x)
        start, row, column = start + x.size, row + height, column + width
    return nodes.take(nodes.concat([nodes.const(0.0), *blocks]), index)


RULES: dict[str, Callable[..., Node | list[Node] | None]] = {
    "BlockDiagonal": _block_diagonal,
    "Cholesky": lambda op, a: cholesky(a, op.lower),
    "CholeskySolve": lambda op, a, b: _solve_factored(a, b, op.b_ndim, op.lower),
    "Det": _determinant,
    "Eigh": _eigh,
    "Eigvalsh": _eigh,
    "Expm": lambda op, a: expm(a),
    "LU": _lu,
    "LUFactor": _lu_factor,
    "MatrixInverse": lambda op, a: inverse(a),
    "MatrixPinv": _pinv,
    "PivotToPermutations": lambda op, x: _row_numbers(_permutation(x), -2 if op.inverse else -1),
    "PosDefMatrix": _is_positive_definite,
    "SLogDet": lambda op, a: _slogdet(a),
    "Solve": _solve,
    "SolveTriangular": _triangular,
}
