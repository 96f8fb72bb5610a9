"""Dense linear algebra on matrices of shape (..., n, n, points)."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from pymc_is.engine.ir.nodes import Shape

# Above this order, one LAPACK call a matrix beats loops that run across the points.
_LARGEST_ACROSS_POINTS = 40
# The Padé approximant of order 13 to the exponential, exact to rounding up to a norm of 5.37.
_PADE = [math.comb(13, k) / math.perm(26, k) for k in range(14)]
_PADE_REACH = 5.37  # so a matrix with a larger norm is halved first


def cholesky(a: np.ndarray) -> np.ndarray:
    """Lower factors. A matrix that is not positive definite gives NaN, not an error."""
    n = a.shape[-2]
    factor = np.zeros(a.shape)
    if n > _LARGEST_ACROSS_POINTS or a.shape[-1] < n:
        source, into = np.moveaxis(a, -1, 0), np.moveaxis(factor, -1, 0)
        for index in np.ndindex(source.shape[:-2]):
            lower, failed = lapack.dpotrf(source[index], lower=True)
            into[index] = np.nan if failed else lower
        return factor
    for j in range(n):
        known = np.einsum("...ikb,...kb->...ib", factor[..., j:, :j, :], factor[..., j, :j, :])
        column = a[..., j:, j, :] - known
        factor[..., j:, j, :] = column / np.sqrt(column[..., :1, :])
    return factor


def solve_triangular(a: np.ndarray, b: np.ndarray, lower: bool = True) -> np.ndarray:
    """Solve `a @ x = b`, for `b` of shape (..., n, m, points)."""
    n = a.shape[-2]
    shape: tuple[int, ...] = np.broadcast_shapes(a[..., :1, :].shape, b.shape)
    x = np.empty(shape)
    if n > _LARGEST_ACROSS_POINTS and b.shape[-2] > 8:
        a = np.moveaxis(np.broadcast_to(a, (*shape[:-2], n, shape[-1])), -1, 0)
        b, into = np.moveaxis(np.broadcast_to(b, x.shape), -1, 0), np.moveaxis(x, -1, 0)
        for index in np.ndindex(a.shape[:-2]):
            solved, failed = lapack.dtrtrs(a[index], b[index], lower=lower)
            into[index] = np.nan if failed else solved
        return x
    for i in range(n) if lower else reversed(range(n)):
        done = slice(0, i) if lower else slice(i + 1, n)
        known = np.einsum("...kb,...kmb->...mb", a[..., i, done, :], x[..., done, :, :])
        x[..., i, :, :] = (b[..., i, :, :] - known) / a[..., i, i, None, :]
    return x


def matmul(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if a.shape[-1] == 1 and a.ndim == b.ndim == 3:
        return (a[..., 0] @ b.reshape(len(b), -1)).reshape(len(a), *b.shape[1:])
    if min(a.shape[-3], a.shape[-2], b.shape[-2]) > 8:
        ndim = max(a.ndim, b.ndim)
        a, b = (np.moveaxis(x[(None,) * (ndim - x.ndim)], -1, 0).copy() for x in (a, b))
        return np.moveaxis(a @ b, 0, -1)
    return np.einsum("...ikb,...kjb->...ijb", a, b)


def _stacked(function: Callable[..., np.ndarray], core: Shape, *arrays: np.ndarray) -> np.ndarray:
    """`function` of stacks of matrices, giving `core` for each, and NaN for each that fails."""
    ndim = max(x.ndim for x in arrays)
    moved = [np.moveaxis(x[(None,) * (ndim - x.ndim)], -1, 0) for x in arrays]
    batch = np.broadcast_shapes(*(x.shape[:-2] for x in moved))
    stacks = [np.broadcast_to(x, batch + x.shape[-2:]).reshape(-1, *x.shape[-2:]) for x in moved]
    result = np.full((len(stacks[0]), *core), np.nan)
    pending = [np.flatnonzero(np.isfinite(stacks[0]).all(axis=(1, 2)))]
    while pending:
        chosen = pending.pop()
        try:
            if len(chosen):
                result[chosen] = function(*(stack[chosen] for stack in stacks))
        except np.linalg.LinAlgError:
            # NumPy gives up on the whole stack, and does not say which matrix was at fault.
            pending += np.array_split(chosen, 2) if len(chosen) > 1 else []
    return np.ascontiguousarray(np.moveaxis(result.reshape(*batch, *core), 0, -1))


def solve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Solve `a @ x = b`, for `b` of shape (..., n, m, points). A singular `a` gives NaN."""
    return _stacked(np.linalg.solve, b.shape[-3:-1], a, b)


def pinv(a: np.ndarray) -> np.ndarray:
    return _stacked(np.linalg.pinv, (a.shape[-2], a.shape[-3]), a)


def slogdet(a: np.ndarray) -> np.ndarray:
    """The sign and the log of the size of the determinant, of shape (..., 2, points)."""
    return _stacked(lambda stack: np.stack(np.linalg.slogdet(stack), axis=-1), (2,), a)


def eigh(a: np.ndarray, lower: bool, driver: str) -> np.ndarray:
    """Eigenvectors in columns, over a last row of eigenvalues. Their signs follow the `driver`."""
    n = a.shape[-2]

    def decompose(stack: np.ndarray) -> np.ndarray:
        if driver == "evd":
            values, vectors = np.linalg.eigh(stack, "L" if lower else "U")
            return np.concatenate([vectors, values[:, None]], axis=1)
        result = np.full((len(stack), n + 1, n), np.nan)
        routine = getattr(lapack, "dsy" + driver)
        for matrix, into in zip(stack, result, strict=True):
            values, vectors, *_, failed = routine(matrix, lower=lower)
            if not failed:
                into[:n], into[n] = vectors, values
        return result

    return _stacked(decompose, (n + 1, n), a)


def expm(a: np.ndarray) -> np.ndarray:
    return _stacked(_scale_and_square, a.shape[-3:-1], a)


def _scale_and_square(a: np.ndarray) -> np.ndarray:
    """Higham's method, with as many squarings for each matrix as its own norm needs."""
    halvings = np.maximum(np.frexp(np.abs(a).sum(axis=1).max(axis=1) / _PADE_REACH)[1], 0)
    a = np.ldexp(a, -halvings[:, None, None])
    square, identity = a @ a, np.eye(a.shape[-1])
    even, odd, power = _PADE[0] * identity, _PADE[1] * identity, identity
    for k in range(2, len(_PADE), 2):
        power = power @ square
        even, odd = even + _PADE[k] * power, odd + _PADE[k + 1] * power
    odd = a @ odd
    result = np.linalg.solve(even - odd, even + odd)
    for done in range(halvings.max()):
        left = halvings > done
        result[left] = result[left] @ result[left]
    return result


def lu(a: np.ndarray) -> np.ndarray:
    """Both factors in one matrix, over a last row of LAPACK's pivots."""
    n = a.shape[-2]

    def eliminate(stack: np.ndarray) -> np.ndarray:
        each, pivots = np.arange(len(stack)), np.empty((len(stack), 1, n))
        for j in range(n):
            pivots[:, 0, j] = row = j + np.abs(stack[:, j:, j]).argmax(axis=1)
            stack[each, row], stack[each, j] = stack[each, j], stack[each, row]
            stack[:, j + 1 :, j] /= np.where(stack[:, j, j] == 0, 1.0, stack[:, j, j])[:, None]
            stack[:, j + 1 :, j + 1 :] -= stack[:, j + 1 :, j, None] * stack[:, None, j, j + 1 :]
        return np.concatenate([stack, pivots], axis=1)

    return _stacked(eliminate, (n + 1, n), a)


def row_order(pivots: np.ndarray) -> np.ndarray:
    """The order of rows that the swaps `pivots`, of shape (..., n, points), leave."""
    swaps = np.moveaxis(np.nan_to_num(pivots).astype(np.intp), -2, 0)
    order = np.indices(swaps.shape, float)[0]
    for j in range(len(swaps)):
        other = np.take_along_axis(order, swaps[j : j + 1], 0)
        np.put_along_axis(order, swaps[j : j + 1], order[j : j + 1].copy(), 0)
        order[j] = other[0]
    return np.moveaxis(order, 0, -2)
