"""Shorten a gradient by carrying signs, factors and broadcasts along until they are cheap.

The result differs in rounding, and may be NaN where the original is infinite.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_is.engine.ir import nodes
from pymc_is.engine.ir.nodes import Node, apply, const
from pymc_is.engine.ir.rewriting import rebuilt

_FEWEST_ROWS = 32  # on fewer, the nodes that a rule adds cost more than it saves
_DENSE_ENTRIES = 1 << 13  # up to here a dense product takes less than calling a sparse one
_DENSE_ROWS = 16  # and so it does, at any width, for a matrix of so few rows
_VAST = 1e30  # a factor that is carried along must stay within single precision
_ONE = const(1.0)  # one object, so that `is` tells a product without a factor


class _Product(NamedTuple):
    """`number * shared * core`. `shared` is a scalar, and `core` is still to be broadcast."""

    number: float
    shared: Node
    core: Node


def factored(output: Node) -> Node:
    factoring = _Factoring()
    for node in nodes.in_order([output]):
        factoring.products[node] = factoring.visit(node)
    return factoring.whole(output)


def _plain(x: Node) -> _Product:
    return _Product(1.0, _ONE, x)


def _value(p: _Product) -> Node:
    if p.number == -1 and p.shared is _ONE:
        return -p.core
    return p.core * (p.shared * p.number)


class _Factoring:
    def __init__(self) -> None:
        self.products: dict[Node, _Product] = {}

    def whole(self, node: Node) -> Node:
        return nodes.broadcast(_value(self.products[node]), node.shape)

    def visit(self, node: Node) -> _Product:
        if node.constant:
            return _constant(node)
        args = [self.products[arg] for arg in node.args]
        if node.op == "map":
            return _map(node.param, args)
        if node.op == "broadcast":
            return args[0]
        is_sum = node.op == "reduce" and node.param[0] == "sum"
        if node.boolean or not (is_sum or node.op in ("reshape", "take", "linear", "scatter")):
            return _plain(rebuilt(node, [self.whole(arg) for arg in node.args]))
        number, shared, core = args[0]
        if node.op in ("reshape", "take") and core.size == 1:
            return _Product(number, shared, nodes.reshape(core, ()))
        if node.op == "linear":
            return _Product(1.0, shared, _linear(number * node.param, core))
        if node.op == "scatter" and (
            node.size <= _DENSE_ROWS or node.size * len(node.param) <= _DENSE_ENTRIES
        ):
            matrix = number * (node.param == np.arange(node.size)[:, None])
            return _Product(1.0, shared, _linear(matrix, core))
        core = nodes.broadcast(core, node.args[0].shape)
        if node.op == "reduce" and node.size == 1:
            total = _linear(np.full((1, core.size), number), core)
            return _Product(1.0, shared, nodes.reshape(total, node.shape))
        if node.op == "take" and core.size < node.size:
            return _plain(rebuilt(node, [self.whole(node.args[0])]))
        return _Product(number, shared, rebuilt(node, [core]))


def _constant(x: Node) -> _Product:
    if x.boolean or not x.size or not x.equals(first := float(x.param.flat[0])):
        return _plain(x)
    return _Product(first, _ONE, _ONE) if 1 / _VAST < abs(first) < _VAST else _plain(const(first))


def _linear(matrix: np.ndarray, x: Node) -> Node:
    if x.op == "broadcast" and x.args[0].size == 1:
        x = x.args[0]
    if x.size == 1:
        return const(matrix.sum(axis=1)) * nodes.reshape(x, ())
    if x.applies("mul"):
        for data, other in (x.args, x.args[::-1]):
            if data.constant and other.size == x.size:
                return _linear(matrix * np.broadcast_to(data.param, x.shape).ravel(), other)
    return nodes.linear(matrix, x)


def _map(name: object, args: list[_Product]) -> _Product:
    a, b = args[0], args[-1]
    match name:
        case "pivot":
            return a
        case "neg":
            return a._replace(number=-a.number)
        case "add" | "sub":
            return _sum(a, b if name == "add" else b._replace(number=-b.number))
        case "mul" | "div":
            return _product(str(name), a, b)
        case "square" if 1 / _VAST < abs(a.number) < _VAST:
            return _Product(a.number**2, _ONE, apply("square", a.core * a.shared))
        case "sigmoid":
            return _plain(1.0 / (apply("exp", _value(a._replace(number=-a.number))) + 1.0))
        case "log1p" if a.core.size >= _FEWEST_ROWS:
            return _plain(_log1p(_value(a)))
        case "softplus" if a.core.size >= _FEWEST_ROWS:
            # The size is the same for x and -x, so the two share all the dear steps.
            x = a.core * (a.shared * abs(a.number))
            tail = _log1p(apply("exp", -(size := apply("abs", x))))
            return _plain(tail + 0.5 * (size + x if a.number > 0 else size - x))
    return _plain(apply(name, *map(_value, args)))  # type: ignore[arg-type]


def _log1p(x: Node) -> Node:
    """NumPy's own has no vector code. The second term gives back what rounding 1 + x takes."""
    rounded = x + 1.0
    return apply("log", rounded) + (x - (rounded - 1.0)) / rounded


def _product(name: str, a: _Product, b: _Product) -> _Product:
    number = a.number * b.number if name == "mul" else a.number / b.number
    if not 1 / _VAST < abs(number) < _VAST:
        return _plain(apply(name, _value(a), _value(b)))
    if max(a.core.size, b.core.size) < _FEWEST_ROWS:
        return _Product(number, _ONE, apply(name, a.core * a.shared, b.core * b.shared))
    a, b = (
        _Product(1.0, p.shared * nodes.reshape(p.core, ()), _ONE) if p.core.size == 1 else p
        for p in (a, b)
    )
    shared = apply(name, a.shared, b.shared)
    return _Product(number, _ONE if shared.equals(1) else shared, apply(name, a.core, b.core))


def _sum(a: _Product, b: _Product) -> _Product:
    def is_dearer_to_scale(p: _Product) -> tuple[bool, bool, int, bool]:
        return not p.core.constant, p.shared is _ONE, p.core.size, abs(p.number) == 1

    if is_dearer_to_scale(b) > is_dearer_to_scale(a):
        a, b = b, a
    shared = a.shared if a.shared is b.shared else _ONE
    if shared is not a.shared:
        a = _plain(_value(a))
    ratio = b.number / a.number
    other = _value(_Product(abs(ratio), _ONE if shared is b.shared else b.shared, b.core))
    name = "add" if math.copysign(1, ratio) > 0 else "sub"
    return _Product(a.number, shared, apply(name, a.core, other))
