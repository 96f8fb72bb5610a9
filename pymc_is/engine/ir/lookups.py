"""Reads and writes at places that differ from point to point."""

from dataclasses import dataclass

import numpy as np


def take_by_point(x: np.ndarray, place: np.ndarray) -> np.ndarray:
    index = np.nan_to_num(place).astype(np.intp)
    return x[index, np.arange(x.shape[-1])]


@dataclass(frozen=True)
class ScatterByPoint:
    """The transpose of `take_by_point` from a vector of `size` elements."""

    size: int

    def __call__(self, x: np.ndarray, place: np.ndarray) -> np.ndarray:
        x, place = np.broadcast_arrays(x, place)
        n = x.shape[-1]
        cells = np.nan_to_num(place).astype(np.intp) * n + np.arange(n)
        return np.bincount(cells.ravel(), x.ravel(), self.size * n).reshape(self.size, n)
