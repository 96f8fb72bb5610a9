"""Solve with many sparse triangular matrices of one pattern, each for several points.

LAPACK takes one point at a time, which for a narrow band is ten times slower.
"""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from pymc_is.engine.backends.llvm import jit
from pymc_is.engine.backends.llvm.ir import DOUBLE, INDEX, LANES, Array, Code, Value

_POINTERS = ("starts", "stops", "rows", "values", "x", "y", "scratch")
_NUMBERS = ("n", "width", "each", "stride")
_SUMS = 4  # partial sums of a long column, so that no addition waits for the one before


@dataclass(frozen=True)
class Triangle:
    """The pattern of a lower triangular matrix. Column j has the places from `starts[j]`, which is
    its diagonal, to `stops[j]`, and `rows` has the row of every place."""

    starts: np.ndarray
    stops: np.ndarray
    rows: np.ndarray

    def solve(self, values: np.ndarray, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        """`values` is (matrix, place). `x` is (row, point), with each matrix's points adjacent."""
        (n, width), count = x.shape, len(values)
        if not jit.is_wanted():
            pairs = zip(values, np.split(x, count, axis=1), strict=True)
            return np.hstack([self._by_scipy(*pair, transposed) for pair in pairs])
        if (each := width // count) % LANES:
            padded = np.zeros((n, count, -(-each // LANES) * LANES))
            padded[..., :each] = x.reshape(n, count, each)
            found = self.solve(values, padded.reshape(n, -1), transposed)
            return found.reshape(padded.shape)[..., :each].reshape(x.shape)
        values, x = np.ascontiguousarray(values, float), np.ascontiguousarray(x, float)
        y, scratch = np.empty(x.shape), np.empty((n + 1) * LANES)
        scratch = scratch[-scratch.ctypes.data // 8 % LANES :]  # so that no vector spans two lines
        arrays = self.starts, self.stops, self.rows, values, x, y, scratch
        _kernel(transposed)[0](*(a.ctypes.data for a in arrays), n, width, each, values.shape[1])
        return y

    def _by_scipy(self, values: np.ndarray, x: np.ndarray, transposed: bool) -> np.ndarray:
        counts = self.stops - self.starts
        ends = np.append(0, np.cumsum(counts))
        places = np.arange(ends[-1]) + (self.starts - ends[:-1]).repeat(counts)
        parts = values[places], self.rows[places].astype(np.int32), ends.astype(np.int32)
        matrix = sparse.csc_array(parts, (len(x), len(x)))
        return spsolve_triangular(matrix.T if transposed else matrix, x, lower=not transposed)


@cache
def _kernel(transposed: bool) -> tuple[Callable[..., None], Any]:
    code = Code()
    n, width, each, stride = (Value(code, f"%{name}", INDEX, False) for name in _NUMBERS)
    starts, stops, rows = (Array(code, f"%{name}", 0, INDEX, False) for name in _POINTERS[:3])
    held = Array(code, "%scratch", 0, DOUBLE)

    def lanes(base: str, row: Value) -> Array:
        numbers = Array(code, base, 0, DOUBLE, wide=False)
        return Array(code, numbers.at(row * width + points.index).base, 0, DOUBLE)

    def less(total: Value, place: Value) -> Value:
        return (-own[place].spread()).times_plus(held[rows[place]], total)

    with code.loop(width, by=LANES) as points:
        own = Array(code, "%values", 0, DOUBLE, False).at(points.index.op("sdiv", each) * stride)
        with code.loop(n) as row:
            held[row.index] = lanes("%x", row.index)[0]
        with code.loop(n) as turn:
            j = n - 1 - turn.index if transposed else turn.index
            first, stop = starts[j] + 1, stops[j]
            inverse = (1.0 / own[starts[j]]).spread()
            if transposed:
                even = stop - ((stop - first) & (_SUMS - 1))
                zeros = [code.literal(0.0, DOUBLE)] * (_SUMS - 1)
                with code.loop(even, [held[j], *zeros], first, _SUMS) as sums:
                    sums.carried = [less(x, sums.index + k) for k, x in enumerate(sums.carried)]
                with code.loop(stop, [sum(sums.carried[1:], sums.carried[0])], even) as rest:
                    rest.carried = [less(rest.carried[0], rest.index)]
                held[j] = solved = rest.carried[0] * inverse
            else:
                solved = held[j] * inverse
                with code.loop(stop, start=first) as place:
                    below, entry = rows[place.index], own[place.index].spread()
                    held[below] = (-entry).times_plus(solved, held[below])
            lanes("%y", j)[0] = solved
    code.lines.append("ret void")
    names = [*(f"ptr %{x}" for x in _POINTERS), *(f"i64 %{x}" for x in _NUMBERS)]
    loaded = jit.loaded(code.definition(f"void @run({', '.join(names)})"))
    types = [ctypes.c_void_p] * len(_POINTERS) + [ctypes.c_int64] * len(_NUMBERS)
    return ctypes.CFUNCTYPE(None, *types)(loaded.address), loaded
