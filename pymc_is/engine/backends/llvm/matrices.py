"""Loops for matrix products, Cholesky factors and triangular systems.

Several sums run side by side, since one alone would wait for each of its own additions.
"""

from collections.abc import Sequence

from pymc_is.engine.backends.llvm.ir import DOUBLE, Array, Value

#: The sums that run side by side: few enough to stay in registers with their operands.
BLOCK = 4
_UNROLLED = 8  # terms, for which a loop would cost more than its work
_Pair = tuple[Array, Array]


def read(array: Array, index: Value | int) -> Value:
    """A constant is one number for all the lanes."""
    return array[index] if array.wide else array[index].spread()


def dots(
    pairs: Sequence[_Pair], strides: tuple[int, int], stop: Value | int, start: Value | int = 0
) -> list[Value]:
    """For each pair, the sum of products of its elements from `start` to `stop`."""
    code, kind = pairs[0][0].code, pairs[0][0].kind
    by = stop if isinstance(stop, int) and start == 0 and 0 < stop <= _UNROLLED else 1
    with code.loop(stop, [code.literal(0.0, kind)] * len(pairs), start, by) as loop:
        for offset in range(by):
            at = [(loop.index + offset) * stride for stride in strides]
            known: dict[tuple[int, str, int], Value] = {}
            for pair in pairs:
                for side, array in enumerate(pair):
                    if (key := (side, array.base, array.offset)) not in known:
                        known[key] = read(array, at[side])
            loop.carried = [
                known[0, a.base, a.offset].times_plus(known[1, b.base, b.offset], total)
                for (a, b), total in zip(pairs, loop.carried, strict=True)
            ]
    return loop.carried


def _block(first: Value, stop: int) -> list[Value]:
    """Indices from `first`, with the last one repeated where they would pass `stop`."""
    indices = [first + offset for offset in range(min(BLOCK, stop))]
    return [index.only_if(index < stop, stop - 1) for index in indices]


def cholesky(a: Array, factor: Array, n: int) -> None:
    """Crout's order. A pivot that is not positive gives NaN."""
    code = a.code
    with code.loop(n * n) as loop:
        factor[loop.index] = code.literal(0.0, DOUBLE)
    with code.loop(n) as column:
        j = column.index
        own = factor.at(j * n)
        (known,) = dots([(own, own)], (1, 1), j)
        own[j] = pivot = (read(a, j * (n + 1)) - known).intrinsic("sqrt")
        inverse = 1.0 / pivot
        with code.loop(n, start=j + 1, by=BLOCK) as loop:
            rows = [i * n for i in _block(loop.index, n)]
            sums = dots([(factor.at(row), own) for row in rows], (1, 1), j)
            for row, known in zip(rows, sums, strict=True):
                factor[row + j] = (read(a, row + j) - known) * inverse


def solve(a: Array, b: Array, x: Array, n: int, m: int, lower: bool) -> None:
    """`a @ x = b` for a triangular `a` of order `n`, and `m` columns."""
    code = a.code
    with code.loop(m, by=BLOCK) as outer:
        columns = _block(outer.index, m)
        with code.loop(n) as loop:
            i = loop.index if lower else (n - 1) - loop.index
            row, span = a.at(i * n), (i, 0) if lower else (n, i + 1)
            sums = dots([(row, x.at(j)) for j in columns], (1, m), *span)
            inverse = 1.0 / read(row, i)
            for j, known in zip(columns, sums, strict=True):
                x[i * m + j] = (read(b, i * m + j) - known) * inverse
