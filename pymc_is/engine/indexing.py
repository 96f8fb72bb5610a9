"""Node forms of the Ops that only move elements about.

The Op itself tells where each element goes: it is run once on arrays that hold positions. So
every kind of index, reshape and join comes out right without a rule of its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_is.engine import nodes
from pymc_is.engine.nodes import Node, apply

#: Runs the Op with some inputs replaced, by their number.
Perform = Callable[[dict[int, np.ndarray]], list[Any]]

_READS = {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"}
_WRITES = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}
_MOVES_FIRST_INPUT = _READS | {
    *("DimShuffle", "Reshape", "Alloc", "ExtractDiag", "Split", "Repeat", "JoinDims", "SplitDims")
}

INDEX_CURE = (
    "Indices count from 0: subtract 1 from labels that count from 1, or make the array as long as "
    "the largest index needs."
)

#: For each array read at indices that vary, those indices with the lengths of their axes.
Lookups = dict[Node, list[tuple[Node, int]]]


class DynamicShape(Exception):
    """The shape of a result differs from point to point."""


def rearrangement(
    op: Any, args: Sequence[Node | None], perform: Perform, lookups: Lookups
) -> list[Node] | None:
    """The outputs of `op`, or None if it does more than move elements.

    `args` has None for an input that is no array. An index that varies is wrapped into its range,
    because a point outside the support may have any, and is noted in `lookups`.
    """
    name = type(op).__name__
    if name in _MOVES_FIRST_INPUT:
        data = [0]
    elif name in _WRITES or name == "FillDiagonal":
        data = [0, 1]
    elif name in ("MakeVector", "Join"):
        data = list(range(name == "Join" and not hasattr(op, "axis"), len(args)))
    else:
        return None
    arrays = {i: arg for i, arg in enumerate(args) if arg is not None}
    varying = {i: arg for i, arg in arrays.items() if i not in data and not arg.constant}
    if varying:
        if name in _READS and not any(index.boolean for index in varying.values()):
            return [_gather(arrays[0], varying, perform, lookups)]
        if name in _WRITES:
            return None
        raise DynamicShape(name)
    if name in _WRITES and not op.set_instead_of_inc:
        return _increment(arrays[0], arrays[1], perform)
    starts = np.cumsum([0, *(arrays[i].size for i in data)])
    places = {i: nodes.positions(arrays[i]) + start for i, start in zip(data, starts, strict=False)}
    source = nodes.concat(arrays[i] for i in data)
    return [nodes.take(source, index) for index in perform(places)]


def _increment(x: Node, y: Node, perform: Perform) -> list[Node] | None:
    if perform({0: np.zeros(x.shape), 1: np.ones(y.shape)})[0].max(initial=0) > 1:
        return None
    index = perform({0: np.zeros(x.shape), 1: nodes.positions(y) + 1})[0]
    return [x + nodes.take(nodes.concat([nodes.const(0.0), y]), index)]


def _gather(x: Node, indices: dict[int, Node], perform: Perform, lookups: Lookups) -> Node:
    """`x` at integer indices that differ from point to point, such as `mean[label]`."""
    zeros = {i: np.zeros(index.shape, int) for i, index in indices.items()}
    base = perform({0: nodes.positions(x), **zeros})[0]

    def shift(i: int, index: np.ndarray) -> np.ndarray:
        moved = perform({0: nodes.positions(x), **zeros, i: index})[0]
        if np.shape(moved) != np.shape(base):
            raise DynamicShape("a slice")
        return np.asarray(moved - base, int)

    place, ranges = nodes.const(base), []
    for i, index in indices.items():
        span = shift(i, zeros[i] - 1).max()
        if span == 0:
            ranges.append((index, 1))
            continue
        stride = shift(i, zeros[i] + 1).max()
        ranges.append((index, span // stride + 1))
        # Which element of the index serves which element of the result, found bit by bit.
        owner = np.zeros(np.shape(base), int)
        for bit in range((index.size - 1).bit_length()):
            owner += (shift(i, (nodes.positions(index) >> bit) & 1) // stride) << bit
        place = place + float(stride) * nodes.take(apply("mod", index, span // stride + 1), owner)
    result = nodes.call(take_by_point, [nodes.flatten(nodes.numeric(x)), place], place.shape)
    lookups[result] = ranges
    return result


def out_of_range(ranges: Sequence[tuple[Node, int]]) -> Node:
    """Whether any of the indices is outside an axis of its length."""
    found = nodes.const(False)
    for index, length in ranges:
        outside = apply("or", apply("ge", index, length), apply("lt", index, -length))
        found = apply("or", found, nodes.reduce("any", outside))
    return found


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
