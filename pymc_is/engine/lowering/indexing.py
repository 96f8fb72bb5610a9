"""Node forms of the Ops that only move elements about.

The Op itself tells where each element goes: it is run once on arrays that hold positions. So
every kind of index, reshape and join comes out right without a rule of its own.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from pymc_is.engine.ir import nodes
from pymc_is.engine.ir.lookups import ScatterByPoint, take_by_point
from pymc_is.engine.ir.nodes import Node, apply
from pymc_is.engine.ir.strays import wrapped

Replaced = dict[int, np.ndarray]
#: Runs the Op with some inputs replaced, by their number.
Perform = Callable[[Replaced], list[Any]]

_READS = {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"}
WRITES = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}
_MOVES_FIRST_INPUT = _READS | {
    *("DimShuffle", "Reshape", "Alloc", "ExtractDiag", "Split", "Repeat", "JoinDims", "SplitDims")
}
_MOST_PAIRS = 1024  # of an index and a cell, up to which comparing all beats a call

INDEX_CURE = (
    "Indices count from 0: subtract 1 from labels that count from 1, or make the array as long as "
    "the largest index needs."
)


class DynamicShape(Exception):
    """The shape of a result differs from point to point."""


def rearrangement(op: Any, args: Sequence[Node | None], perform: Perform) -> list[Node] | None:
    """The outputs of `op`, or None if it does more than move elements.

    `args` has None for an input that is no array.
    """
    name = type(op).__name__
    if name in _MOVES_FIRST_INPUT:
        data = [0]
    elif name in WRITES or name == "FillDiagonal":
        data = [0, 1]
    elif name in ("MakeVector", "Join"):
        data = list(range(name == "Join" and not hasattr(op, "axis"), len(args)))
    else:
        return None
    arrays = {i: arg for i, arg in enumerate(args) if arg is not None}
    varying = {i: arg for i, arg in arrays.items() if i not in data and not arg.constant}
    if varying:
        if name in _READS and _keeps_shape(op, args[1:]):
            return [pick(arrays[0], _places(arrays[0], varying, perform))]
        if name in WRITES:
            return None
        raise DynamicShape(name)
    if name in WRITES and not op.set_instead_of_inc:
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


def _keeps_shape(op: Any, indices: Sequence[Node | None]) -> bool:
    """Whether no index that varies is a mask or a part of a slice."""
    arrays = [x for x in indices if x is not None]
    slices = [x for x in written_out(getattr(op, "idx_list", ()), arrays) if isinstance(x, slice)]
    if any(isinstance(part, Node) for x in slices for part in parts_of(x)):
        return False
    return not any(x.boolean and not x.constant for x in arrays)


def write(op: Any, args: Sequence[Node | None], read: Perform) -> Node | None:
    """A write at indices that repeat or vary. `read` looks the first input up at the same ones."""
    arrays = {i: arg for i, arg in enumerate(args) if arg is not None}
    x, y = nodes.numeric(arrays.pop(0)), nodes.numeric(arrays.pop(1))
    varying = {i - 1: arg for i, arg in arrays.items() if not arg.constant}
    if not _keeps_shape(op, args[2:]):
        return None
    place = _places(x, varying, read)
    y = nodes.reshape(y, y.shape[max(len(y.shape) - len(place.shape), 0) :])
    y, place = nodes.flatten(nodes.broadcast(y, place.shape)), nodes.flatten(place)
    if op.set_instead_of_inc or getattr(op, "ignore_duplicates", False):
        y = y if op.set_instead_of_inc else y + pick(x, place)
        result = pick(nodes.concat([x, y]), _last_written(place, x.size))
    elif place.constant:
        result = nodes.flatten(x) + nodes.scatter(y, place.param.astype(np.intp), x.size)
    else:
        result = nodes.call(ScatterByPoint(x.size), [y, place], (x.size,))
        return x + nodes.reshape(result, x.shape)
    return nodes.reshape(result, x.shape)


def _last_written(place: Node, size: int) -> Node:
    """For each cell its own number, or `size` plus that of the last index that names it."""
    if place.constant:
        return nodes.const(_last_by_point(place.param[:, None], size)[:, 0])
    if place.size > 1 and place.size * size > _MOST_PAIRS:
        return apply("trunc", nodes.call(partial(_last_by_point, size=size), [place], (size,)))
    cells, numbers = np.arange(size), size + np.arange(place.size)[:, None]
    hits = apply("eq", nodes.reshape(place, (place.size, 1)), cells)
    return nodes.reduce("max", apply("where", hits, numbers, cells), (0,))


def _last_by_point(place: np.ndarray, size: int) -> np.ndarray:
    count, n = place.shape
    last = np.repeat(np.arange(size, dtype=float)[:, None], n, axis=1)
    cells = (np.nan_to_num(place).astype(np.intp), np.arange(n))
    np.maximum.at(last, cells, size + np.arange(count, dtype=float)[:, None])
    return last


def written_out(idx_list: Sequence[Any], args: Sequence[Node]) -> list[Any]:
    """A `Subtensor`'s index as Python has it, with integers for the scalars that are constant."""
    rest = (int(x.param) if x.constant and not x.shape else x for x in args)

    def filled(entry: Any) -> Any:
        if isinstance(entry, slice):
            return slice(*map(filled, parts_of(entry)))
        return None if entry is None else next(rest)

    return [filled(entry) for entry in idx_list]


def parts_of(entry: Any) -> tuple[Any, ...]:
    return (entry.start, entry.stop, entry.step) if isinstance(entry, slice) else (entry,)


def read_stack(op: Any, batch: int, args: Sequence[Node]) -> Node | None:
    """A `Subtensor` with other integers for each array of a stack, which has `batch` axes."""
    x, entries = args[0], written_out(op.idx_list, args[1:])
    if any(isinstance(entry, slice) and entry != slice(None) for entry in entries):
        return None
    chosen = (entry if isinstance(entry, slice) else 0 for entry in entries)
    base = nodes.positions(x)[(*[slice(None)] * batch, *chosen)]
    place = nodes.const(base)
    for axis, index in enumerate(entries, batch):
        if isinstance(index, slice):
            continue
        index = wrapped(nodes.as_node(index), x.shape[axis])
        index = nodes.reshape(index, (*index.shape, *[1] * (base.ndim - batch)))
        place = place + index * np.prod(x.shape[axis + 1 :])
    return pick(x, place)


def pick(x: Node, place: Node) -> Node:
    """The elements of the flattened `x` at places that may differ from point to point."""
    if place.constant:
        return nodes.take(x, place.param)
    return nodes.call(take_by_point, [nodes.flatten(nodes.numeric(x)), place], place.shape)


def _places(x: Node, indices: dict[int, Node], perform: Perform) -> Node:
    """The places in `x` of integer `indices` that vary, as in `mean[label]`."""
    zeros = {i: np.zeros(index.shape, int) for i, index in indices.items()}
    base = perform({0: nodes.positions(x), **zeros})[0]

    def shift(i: int, index: np.ndarray) -> np.ndarray:
        return np.asarray(perform({0: nodes.positions(x), **zeros, i: index})[0] - base, int)

    place = nodes.const(base)
    for i, index in indices.items():
        span = shift(i, zeros[i] - 1).max()
        if span == 0:  # an axis of one, whose index can still be out of range
            zeros_here = wrapped(index, 1)
            fits = index.shape == place.shape
            place = place + (zeros_here if fits else nodes.reduce("sum", zeros_here))
            continue
        stride = shift(i, zeros[i] + 1).max()
        # Which element of the index serves which element of the result, found bit by bit.
        owner = np.zeros(np.shape(base), int)
        for bit in range((index.size - 1).bit_length()):
            owner += (shift(i, (nodes.positions(index) >> bit) & 1) // stride) << bit
        place = place + float(stride) * nodes.take(wrapped(index, span // stride + 1), owner)
    return place
