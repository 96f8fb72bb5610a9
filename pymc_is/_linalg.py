"""Decompositions that do not give up on a finite matrix."""

import numpy as np
from scipy import linalg


def eigh(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.linalg.eigh`. Its divide and conquer can fail where many eigenvalues nearly coincide,
    as a hierarchy's do, and the slower QR iteration does not."""
    try:
        return np.linalg.eigh(matrices)
    except np.linalg.LinAlgError:
        if not np.isfinite(matrices).all():
            raise
    stack = matrices.reshape(-1, *matrices.shape[-2:])
    sizes, axes = zip(*(linalg.eigh(matrix, driver="ev") for matrix in stack), strict=True)
    return np.reshape(sizes, matrices.shape[:-1]), np.reshape(axes, matrices.shape)
