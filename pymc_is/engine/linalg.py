"""Dense linear algebra on matrices of shape (..., n, n, points)."""

import numpy as np
from scipy.linalg import lapack

# Above this order, one LAPACK call a matrix beats loops that run across the points.
_LARGEST_ACROSS_POINTS = 40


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
