"""Rewrite the sum of a node's elements so that little work remains for each data row.

Sums move inside additions and past factors that all rows share. What is linear in a few
numbers is summed beforehand, and its sum of squares shrinks to a triangular factor whose
size does not depend on the rows. These rules can turn an infinite sum into NaN (inf - inf),
so the caller evaluates any NaN again on the original nodes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from pymc_is.engine.ir import nodes
from pymc_is.engine.ir.nodes import Node, apply, const
from pymc_is.engine.ir.rewriting import rewritten
from pymc_is.engine.passes.repeats import counted_once
from pymc_is.engine.passes.stable_forms import stable_form
from pymc_is.runtime.fallbacks import OverBudget

_FEWEST_ROWS = 32  # shorter sums cost less than the nodes that the rules would add
_DEEPEST = 60  # a loop written in Python is a long chain, with nothing to gain
_MOST_SELECTIONS = 20_000  # of a node at some rows; shifts of shifts can double them at each step
_LARGEST_MATRIX = 1 << 24  # entries, or 128 MB, that a sum may hold to save work on its rows
_MOST_COMPONENTS = 12  # of a short axis that is written out, as each adds nodes of its own


@dataclass(frozen=True)
class _Affine:
    """The vector `sum(matrix @ feature) + offset`."""

    terms: tuple[tuple[np.ndarray, Node], ...]
    offset: np.ndarray

    @property
    def width(self) -> int:
        return sum(feature.size for _, feature in self.terms) + 1

    def times(self, factor: np.ndarray) -> "_Affine":
        terms = tuple((matrix * factor.reshape(-1, 1), x) for matrix, x in self.terms)
        return _Affine(terms, self.offset * factor)

    def plus(self, other: "_Affine") -> "_Affine":
        return _Affine(self.terms + other.terms, self.offset + other.offset)

    def combined(self, name: str, scalar: Node) -> "_Affine":
        terms = (*self.terms, (self.offset[:, None], const([1.0])))
        scaled = tuple((matrix, apply(name, x, scalar)) for matrix, x in terms if matrix.any())
        return _Affine(scaled, np.zeros_like(self.offset))

    def stacked(self) -> tuple[np.ndarray, Node]:
        matrix = np.column_stack([*(matrix for matrix, _ in self.terms), self.offset])
        return matrix, nodes.concat([*(x for _, x in self.terms), const([1.0])])


def total(x: Node) -> Node:
    """A scalar node equal to the sum of the elements of `x`."""
    return _Simplifier().total(nodes.numeric(x))


def grand_total(terms: Sequence[Node]) -> Node:
    """A scalar node equal to the sum of the elements of all the terms."""
    whole = sum(map(total, rewritten(terms, stable_form)), const(0.0))
    return rewritten([whole], counted_once)[0]


def row_total(kind: str, *vectors: Node) -> Node:
    """The sum over rows of x, x², softplus(x) or logaddexp(x, y): see `numpy_program`."""
    return Node("total", vectors, (), kind)


class _Simplifier:
    def __init__(self) -> None:
        self._rows: dict[tuple[Node, int], Node] = {}
        self._affine: dict[Node, _Affine | None] = {}

    def total(self, x: Node) -> Node:
        if x.size == 1:
            return self._scalar(x, 0)
        if x.op == "reshape" or (x.op == "reduce" and x.param[0] == "sum"):
            return self.total(x.args[0])
        if x.size < _FEWEST_ROWS:
            return nodes.reduce("sum", x)
        return self._sum(self.rows(x, np.arange(x.size), 0), x.size)

    def _scalar(self, x: Node, depth: int) -> Node:
        """The same scalar, with the sums inside it simplified."""
        if x.op == "reduce" and x.param[0] == "sum":
            return self.total(x.args[0])
        if x.op == "reshape":
            return self._scalar(x.args[0], depth)
        if x.op == "map" and depth < 8:
            return apply(x.param, *(self._scalar(arg, depth + 1) for arg in x.args))
        return nodes.reshape(x, ())

    def rows(self, x: Node, index: np.ndarray, depth: int) -> Node:
        """The flattened `x` at `index`, built of vectors of that length and of scalars."""
        if x.size == 1:
            return nodes.reshape(x, ())
        key = (x, hash(index.tobytes()))
        if key not in self._rows:
            if len(self._rows) > _MOST_SELECTIONS:
                raise OverBudget("a term has too many ways to its rows")
            self._rows[key] = self._select(x, index, depth + 1)
        return self._rows[key]

    def _select(self, x: Node, index: np.ndarray, depth: int) -> Node:
        if x.constant:
            values = x.param.reshape(-1)[index]
            return const(values[0] if (values == values[0]).all() else values)
        if (index == index[0]).all():
            return nodes.take(x, index[0])
        if depth > _DEEPEST:
            return nodes.take(x, index)
        if x.op == "reshape":
            return self.rows(x.args[0], index, depth)
        if x.op == "take":
            return self.rows(x.args[0], x.param.reshape(-1)[index], depth)
        if x.op == "broadcast":
            return self._broadcast_rows(x.args[0], x, index, depth)
        if 2 * x.size <= len(index):  # cheaper to compute once and repeat
            return nodes.take(x, index)
        if x.op == "map":
            return apply(x.param, *(self._broadcast_rows(a, x, index, depth) for a in x.args))
        if x.op == "linear":
            return nodes.linear(x.param[index], x.args[0])
        if x.op == "reduce" and x.args[0].size <= _MOST_COMPONENTS * x.size:
            return self._unrolled(x, index, depth)
        return nodes.take(x, index)

    def _broadcast_rows(self, arg: Node, x: Node, index: np.ndarray, depth: int) -> Node:
        if arg.size == 1:
            return nodes.reshape(arg, ())
        if arg.size != x.size:
            index = nodes.stretched(arg, x.shape)[index]
        return self.rows(arg, index, depth)

    def _unrolled(self, x: Node, index: np.ndarray, depth: int) -> Node:
        (kind, axes), (source,) = x.param, x.args
        places = np.moveaxis(nodes.positions(source), axes, range(len(axes))).reshape(-1, x.size)
        parts = [self.rows(source, place[index], depth) for place in places]
        return reduce(partial(apply, nodes.REDUCTIONS[kind][0]), parts)

    def _sum(self, x: Node, n: int) -> Node:
        x = nodes.numeric(x)
        if not x.shape:
            return x * float(n)
        if x.constant:
            return nodes.reduce("sum", x)
        if (form := self.affine(x)) is not None:
            matrix, features = form.stacked()
            return nodes.reshape(nodes.linear(matrix.sum(axis=0)[None], features), ())
        simpler = self._sum_of_function(x.param, x.args, n) if x.op == "map" else None
        return simpler or row_total("plain", x)

    def _sum_of_function(self, name: object, args: Sequence[Node], n: int) -> Node | None:
        a, b = args[0], args[-1]
        if name in ("add", "sub", "neg"):
            return apply(str(name), *(self._sum(arg, n) for arg in args))
        if name in ("mul", "div") and not b.shape:
            return apply(str(name), self._sum(a, n), b)
        if name == "mul" and not a.shape:
            return a * self._sum(b, n)
        if name == "where" and not a.shape:
            return apply("where", a, self._sum(args[1], n), self._sum(b, n))
        if name == "where" and a.constant:
            yes, no = np.flatnonzero(a.param), np.flatnonzero(~a.param)
            first = self._sum(self.rows(args[1], yes, 0), len(yes))
            return first + self._sum(self.rows(b, no, 0), len(no))
        if name == "square":
            return self._sum_of_squares(a)
        if name == "softplus":
            return row_total("softplus", a)
        if name == "logaddexp" and a.shape and b.shape:
            return row_total("logaddexp", a, b)
        return None

    def _sum_of_squares(self, x: Node) -> Node:
        if x.applies("div") and not x.args[1].shape:
            return self._sum_of_squares(x.args[0]) / apply("square", x.args[1])
        form = self.affine(x)
        if form is None or form.width >= x.size:
            return row_total("square", x)
        # |A f|² = |R f|² for A = QR. Unlike expanding the square, this cancels no digits.
        matrix, features = form.stacked()
        upper = np.asarray(np.linalg.qr(matrix, mode="r"))
        return row_total("square", nodes.linear(upper, features))

    def affine(self, x: Node) -> _Affine | None:
        if x not in self._affine:
            form = self._find_affine(x)
            if form is not None:
                arrays = [form.offset, *(matrix for matrix, _ in form.terms)]
                too_large = form.width * x.size > _LARGEST_MATRIX
                if too_large or not all(np.isfinite(array).all() for array in arrays):
                    form = None
            self._affine[x] = form
        return self._affine[x]

    def _find_affine(self, x: Node) -> _Affine | None:
        if x.boolean:
            return None
        if x.constant:
            return _Affine((), x.param)
        zero = np.zeros(x.size)
        if x.op == "linear":
            return _Affine(((x.param, x.args[0]),), zero)
        if x.op == "take" and x.args[0].size <= min(x.size // 4, 256, _LARGEST_MATRIX // x.size):
            indicators = x.param[:, None] == np.arange(x.args[0].size)
            return _Affine(((indicators.astype(float), nodes.flatten(x.args[0])),), zero)
        if x.op != "map" or x.param not in ("add", "sub", "neg", "mul", "div"):
            return None
        a, b = x.args[0], x.args[-1]
        if x.param == "mul" and (not a.shape or (a.constant and b.shape)):
            a, b = b, a
        if (first := self._operand(a, x.size)) is None:
            return None
        if x.param == "neg":
            return first.times(np.array(-1.0))
        if x.param in ("add", "sub"):
            if (second := self._operand(b, x.size)) is None:
                return None
            return first.plus(second if x.param == "add" else second.times(np.array(-1.0)))
        if b.constant:
            with np.errstate(all="ignore"):
                return first.times(b.param if x.param == "mul" else 1 / b.param)
        return None if b.shape else first.combined(x.param, b)

    def _operand(self, x: Node, n: int) -> _Affine | None:
        if x.shape:
            return self.affine(x)
        if x.constant:
            return _Affine((), np.full(n, x.param))
        return _Affine(((np.ones((n, 1)), nodes.flatten(x)),), np.zeros(n))
