"""The node language: expressions whose shape is the same at every point.

Values are float64 or boolean; integers are held as floats, which is exact below 2**53.
The constructors fold constants and drop operations that do nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np

from pymc_is.engine.ir.elementwise import COMPARISONS, FUNCTIONS, LOGICAL, RANGES

Shape = tuple[int, ...]
N = TypeVar("N")

#: Each reduction's elementwise function, and the value that it starts from.
REDUCTIONS: dict[str, tuple[str, float]] = {
    "sum": ("add", 0.0),
    "prod": ("mul", 1.0),
    "max": ("maximum", -np.inf),
    "min": ("minimum", np.inf),
    "all": ("and", True),
    "any": ("or", False),
}


class Node:
    """One operation. `shape` is that of a single point; `param` depends on `op`."""

    __slots__ = ("args", "boolean", "op", "param", "shape", "size")
    __array_ufunc__ = None

    def __init__(
        self, op: str, args: Sequence[Node], shape: Shape, param: Any = None, boolean: bool = False
    ) -> None:
        self.op = op
        self.args = tuple(args)
        self.shape = tuple(shape)
        self.size = math.prod(shape)
        self.param = param
        self.boolean = boolean

    @property
    def constant(self) -> bool:
        return self.op == "const"

    def equals(self, number: float) -> bool:
        """Whether this is a constant with `number` everywhere."""
        return self.constant and bool((self.param == number).all())

    def applies(self, name: str) -> bool:
        """Whether this is the elementwise function `name`."""
        return self.op == "map" and self.param == name

    def __add__(self, other: Any) -> Node:
        return apply("add", self, other)

    def __sub__(self, other: Any) -> Node:
        return apply("sub", self, other)

    def __rsub__(self, other: Any) -> Node:
        return apply("sub", other, self)

    def __mul__(self, other: Any) -> Node:
        return apply("mul", self, other)

    def __truediv__(self, other: Any) -> Node:
        return apply("div", self, other)

    def __rtruediv__(self, other: Any) -> Node:
        return apply("div", other, self)

    def __neg__(self) -> Node:
        return apply("neg", self)

    __radd__ = __add__
    __rmul__ = __mul__


@dataclass(frozen=True)
class Foreign:
    """The function of a `map` or `call` node, with what it stands for in PyTensor.

    `graph` maps variables of `dtypes` to a list of outputs. A call holds those flattened, end to
    end; `shapes` are theirs if it has several.
    """

    function: Callable[..., np.ndarray]
    graph: Callable[..., list[Any]] = field(compare=False)
    dtypes: tuple[str, ...] | None = None
    shapes: tuple[Shape, ...] | None = None
    #: Too slow to differentiate once for each column of a Hessian.
    costly: bool = False
    work: int = 1

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        return self.function(*arrays)


def placeholder(shape: Shape, example: Any = None) -> Node:
    """An input. `example` is a valid value at one point, or a node that has one, to learn the
    shapes of results from."""
    return Node("input", (), shape, example)


def const(value: Any) -> Node:
    array = np.asarray(value)
    if array.dtype != bool:
        array = array.astype(np.float64, copy=False)
    return Node("const", (), array.shape, array, array.dtype == bool)


def as_node(value: Any) -> Node:
    return value if isinstance(value, Node) else const(value)


def numeric(x: Node) -> Node:
    if not x.boolean:
        return x
    return const(x.param.astype(float)) if x.constant else Node("map", (x,), x.shape, "float")


def truth(x: Node) -> Node:
    return x if x.boolean else apply("neq", x, 0.0)


def function_of(name: str | Callable[..., Any]) -> Callable[..., Any]:
    return FUNCTIONS[name] if isinstance(name, str) else name


def apply(name: str | Callable[..., Any], *operands: Any) -> Node:
    """An elementwise function, named in `FUNCTIONS` or given itself, with broadcasting."""
    args = [as_node(x) for x in operands]
    if name == "float":
        return numeric(args[0])
    if name == "where":
        boolean = args[1].boolean and args[2].boolean
        args = [truth(args[0]), *(x if boolean else numeric(x) for x in args[1:])]
    else:
        boolean = name in LOGICAL or name in COMPARISONS
        args = [truth(x) if name in LOGICAL else numeric(x) for x in args]
    shapes = {x.shape for x in args}
    shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    if all(x.constant for x in args):
        with np.errstate(all="ignore"):
            return const(function_of(name)(*(x.param for x in args)))
    shorter = _shortcut(name, args)
    if shorter is not None:
        return broadcast(shorter, shape)
    return Node("map", args, shape, name, boolean)


def _shortcut(name: Any, args: list[Node]) -> Node | None:
    a, b = args[0], args[-1]
    if name == "where" and a.constant:
        return args[1] if a.param.all() else None if a.param.any() else b
    if name in ("and", "or"):
        for fixed, other in ((a, b), (b, a)):
            if fixed.equals(name == "and"):
                return other
            if fixed.equals(name == "or"):
                return fixed
    if (name in ("add", "sub") and b.equals(0)) or (name in ("mul", "div", "pow") and b.equals(1)):
        return a
    if (name == "add" and a.equals(0)) or (name == "mul" and a.equals(1)):
        return b
    if name == "pow" and b.equals(2):
        return apply("square", a)
    if name == "neg" and a.applies("neg"):
        return a.args[0]
    if name in ("le", "ge", "lt", "gt"):
        low, high = (a, b) if name in ("le", "gt") else (b, a)
        if _range(low)[1] <= _range(high)[0]:
            return const(name in ("le", "ge"))
    return None


def _range(x: Node, depth: int = 3) -> tuple[float, float]:
    while x.op in ("reshape", "take", "broadcast"):
        x = x.args[0]
    if x.constant and x.size:
        return x.param.min(), x.param.max()
    if depth and (x.applies("where") or x.op == "concat"):
        ends = np.array([_range(y, depth - 1) for y in x.args[x.op == "map" :]], float)
        return ends.min(), ends.max()
    if depth and x.applies("sub") and x.args[0].constant:
        (a, b), (c, d) = (_range(y, depth - 1) for y in x.args)
        return float(a) - float(d), float(b) - float(c)
    return RANGES.get(x.param if x.op == "map" else "", (-np.inf, np.inf))


def reshape(x: Node, shape: Shape) -> Node:
    if x.shape == tuple(shape):
        return x
    if x.constant:
        return const(x.param.reshape(shape))
    if x.op == "reshape":
        return reshape(x.args[0], shape)
    return Node("reshape", (x,), shape, None, x.boolean)


def flatten(x: Node) -> Node:
    return reshape(x, (x.size,))


def broadcast(x: Node, shape: Shape) -> Node:
    if x.size == math.prod(shape):
        return reshape(x, shape)
    if x.constant:
        return const(np.broadcast_to(x.param, shape))
    return Node("broadcast", (x,), shape, None, x.boolean)


def positions(x: Node) -> np.ndarray:
    """Each element's place in the flattened node."""
    return np.arange(x.size).reshape(x.shape)


def stretched(x: Node, shape: Shape) -> np.ndarray:
    """The place in `x` of each element of its broadcast to `shape`, flattened."""
    return np.broadcast_to(positions(x), shape).ravel()


def take(x: Node, index: np.ndarray) -> Node:
    """The elements of the flattened `x` at fixed places, in the shape of `index`."""
    index = np.asarray(index, dtype=np.intp)
    if x.constant:
        return const(x.param.reshape(-1)[index])
    if index.size == 0:
        return const(np.zeros(index.shape, dtype=bool if x.boolean else float))
    if x.size == 1:
        return broadcast(reshape(x, ()), index.shape)
    if x.op == "reshape":
        return take(x.args[0], index)
    if x.op == "take":
        return take(x.args[0], x.param.reshape(-1)[index])
    if x.op == "concat":
        first, last = np.searchsorted(x.param, [index.min(), index.max()], side="right") - 1
        if first == last:
            return take(x.args[first], index - x.param[first])
    if index.size == x.size and (index.reshape(-1) == np.arange(x.size)).all():
        return reshape(x, index.shape)
    return Node("take", (x,), index.shape, index, x.boolean)


def scatter(x: Node, index: np.ndarray, size: int) -> Node:
    """A vector of `size` zeros to which the elements of `x` are added at `index`."""
    if x.constant:
        return const(np.bincount(index.reshape(-1), x.param.reshape(-1), size))
    return Node("scatter", (flatten(x),), (size,), index.reshape(-1))


def concat(parts: Iterable[Node]) -> Node:
    """The flattened parts, end to end."""
    args = [flatten(x) for x in parts if x.size]
    if len(args) < 2:
        return args[0] if args else const(np.zeros(0))
    boolean = all(x.boolean for x in args)
    args = args if boolean else [numeric(x) for x in args]
    if all(x.constant for x in args):
        return const(np.concatenate([x.param for x in args]))
    starts = np.cumsum([0, *(x.size for x in args)])
    return Node("concat", args, (int(starts[-1]),), starts, boolean)


def reduce(kind: str, x: Node, axes: Iterable[int] | None = None) -> Node:
    """A reduction named in `REDUCTIONS`, over all axes by default."""
    ndim = len(x.shape)
    axes = tuple(range(ndim)) if axes is None else tuple(sorted(a % ndim for a in axes))
    x = truth(x) if kind in ("all", "any") else numeric(x)
    shape = tuple(n for a, n in enumerate(x.shape) if a not in axes)
    if x.constant:
        return const(FUNCTIONS[REDUCTIONS[kind][0]].reduce(x.param, axis=axes))
    if math.prod(shape) == x.size:
        return reshape(x, shape)
    return Node("reduce", (x,), shape, (kind, axes), x.boolean)


def keep_axes(reduced: Node, original: Shape, axes: Sequence[int]) -> Node:
    """`reduced` with length-one axes where `axes` of `original` were."""
    return reshape(reduced, tuple(1 if a in axes else n for a, n in enumerate(original)))


def linear(matrix: np.ndarray, x: Node) -> Node:
    """A constant matrix times the flattened `x`."""
    x = flatten(numeric(x))
    return const(matrix @ x.param) if x.constant else Node("linear", (x,), matrix.shape[:1], matrix)


def transpose(x: Node) -> Node:
    """Swap the last two axes."""
    return take(x, positions(x).swapaxes(-1, -2))


def matmul(a: Node, b: Node) -> Node:
    """The matrix product over the last two axes."""
    a, b = numeric(a), numeric(b)
    shape = (*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), a.shape[-2], b.shape[-1])
    if a.constant and b.constant:
        return const(a.param @ b.param)
    if a.shape[-1] == 1:
        return a * b
    if a.constant and b.size == a.shape[-1]:
        return reshape(linear(a.param.reshape(-1, b.size), b), shape)
    if b.constant and a.size == b.shape[-2]:
        return reshape(linear(b.param.swapaxes(-1, -2).reshape(-1, a.size), a), shape)
    return Node("matmul", (a, b), shape)


def cumsum(x: Node, axis: int) -> Node:
    x = numeric(x)
    if x.constant:
        return const(x.param.cumsum(axis))
    return Node("cumsum", (x,), x.shape, axis % len(x.shape))


def call(function: Callable[..., np.ndarray], args: Sequence[Node], shape: Shape) -> Node:
    """Any function of batched arrays. A constant argument has a last axis of length one."""
    return Node("call", args, shape, function)


def split(joined: Node, shapes: Iterable[Shape]) -> list[Node]:
    """Undo `concat`."""
    parts, start = [], 0
    for shape in shapes:
        stop = start + math.prod(shape)
        parts.append(take(joined, np.arange(start, stop).reshape(shape)))
        start = stop
    return parts


def in_order(
    outputs: Iterable[N],
    known: Iterable[N] = (),
    args: Callable[[N], Iterable[N]] = attrgetter("args"),
) -> list[N]:
    """The nodes that `outputs` need besides `known`, each after its `args`. No recursion,
    as a graph may be thousands of steps deep."""
    order: list[N] = []
    seen = set(known)
    stack = [(node, False) for node in outputs]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack.extend((arg, False) for arg in args(node))
    return order


def dependents(outputs: Iterable[Node], sources: Iterable[Node]) -> set[Node]:
    """`sources`, and the nodes on the way to `outputs` that vary with them."""
    found = set(sources)
    for node in in_order(outputs):
        if any(arg in found for arg in node.args):
            found.add(node)
    return found
