"""Node forms of the Ops that compare elements: sorting, searching, and so also splines."""

import math
from functools import partial
from typing import Any

import numpy as np

from pymc_is.engine.ir import nodes
from pymc_is.engine.ir.nodes import Node, apply
from pymc_is.engine.lowering.indexing import pick

_LONGEST_ALL_PAIRS = 12  # up to here comparing every pair costs less than a sort or a bisection


def argmax(x: Node, axes: tuple[int, ...]) -> Node:
    """The first place of the largest element, or of a NaN, as in NumPy."""
    lengths = [n if axis in axes else 1 for axis, n in enumerate(x.shape)]
    places = np.arange(math.prod(lengths)).reshape(lengths)
    top = nodes.keep_axes(nodes.reduce("max", x, axes), x.shape, axes)
    found = apply("or", apply("eq", x, top), apply("isnan", x))
    return nodes.reduce("min", apply("where", found, places, places.size), axes)


def _with_axis(x: Node, axis: int) -> Node:
    return nodes.take(x, np.expand_dims(nodes.positions(x), axis))


def _argsort(x: np.ndarray, axis: int, kind: Any) -> np.ndarray:
    return np.argsort(x, axis, kind).astype(float)


def argsort(x: Node, axis: int, kind: str) -> Node:
    n = x.shape[axis]
    if n > _LONGEST_ALL_PAIRS:
        order = nodes.call(partial(_argsort, axis=axis, kind=kind), [x], x.shape)
        return apply("trunc", order)  # marks it as a step function
    key = apply("where", apply("isnan", x), np.inf, x)
    own, other = _with_axis(key, axis + 1), _with_axis(key, axis)
    column = np.arange(n).reshape(n, *[1] * (len(x.shape) - axis - 1))
    row = column[:, None]
    before = apply("where", column < row, apply("le", other, own), apply("lt", other, own))
    rank = _with_axis(nodes.reduce("sum", before, (axis + 1,)), axis + 1)
    return nodes.reduce("sum", apply("where", apply("eq", rank, column), row, 0.0), (axis,))


def sort(x: Node, axis: int, kind: str) -> Node:
    first = np.take(nodes.positions(x), [0], axis)
    return pick(x, argsort(x, axis, kind) * math.prod(x.shape[axis + 1 :]) + first)


def searchsorted(table: Node, x: Node, side: str) -> Node:
    """Where `x` goes along the last axis of `table`, whose other axes broadcast with `x`."""
    n, places = table.shape[-1], nodes.positions(table)

    def is_passed(entry: Node, x: Node) -> Node:
        # By negation, so that a NaN goes to the end.
        return apply("not", apply("ge" if side == "left" else "gt", entry, x))

    if n <= _LONGEST_ALL_PAIRS:
        return nodes.reduce("sum", is_passed(table, _with_axis(x, -1)), (-1,))
    count = nodes.const(np.zeros(np.broadcast_shapes(table.shape[:-1], x.shape)))
    for bit in reversed(range(n.bit_length())):
        trial = apply("minimum", count + 2**bit, n)
        entry = pick(table, trial + (places[..., 0] - 1))
        count = apply("where", is_passed(entry, x), trial, count)
    return count


def spline(curve: Any, x: Node) -> Node | None:
    """A SciPy `UnivariateSpline`, as polynomials about the nearest knot, where it is exact."""
    if not hasattr(curve, "get_knots"):
        return None
    knots = curve.get_knots()
    degree = len(curve.get_coeffs()) - len(knots) + 1
    if degree < 1:
        return None
    middles = np.repeat((knots[:-1] + knots[1:]) / 2, 2)
    typical = np.repeat(knots, 2)[1:-1]
    slopes = [curve(middles, order) for order in range(degree + 1)]
    coefficients = [curve(typical)]
    for k in range(1, degree + 1):
        terms = (s * (typical - middles) ** j / math.factorial(j) for j, s in enumerate(slopes[k:]))
        coefficients.append(sum(terms) / math.factorial(k))
    if curve.ext == 3:
        x = apply("minimum", apply("maximum", x, knots[0]), knots[-1])
    breaks = np.sort(np.r_[knots[1:-1], middles[::2]])
    piece = searchsorted(nodes.const(breaks), x, "right")
    offset = x - pick(nodes.const(typical), piece)
    y = pick(nodes.const(coefficients.pop()), piece)
    for coefficient in reversed(coefficients):
        y = y * offset + pick(nodes.const(coefficient), piece)
    if curve.ext in (0, 3):
        return y
    outside = apply("or", apply("lt", x, knots[0]), apply("gt", x, knots[-1]))
    return apply("where", outside, 0.0 if curve.ext == 1 else np.nan, y)
