"""Run nodes on a batch of points, in pieces that fit the processor's cache."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from pymc_is.engine.ir import linalg
from pymc_is.engine.ir.elementwise import FUNCTIONS
from pymc_is.engine.ir.nodes import REDUCTIONS, Node, function_of, in_order
from pymc_is.engine.ir.recurrences import Recurrence
from pymc_is.engine.ir.rewriting import merge_duplicates

# Elements in a tile of a sum over data rows. With fewer, threads queue for Python's lock.
_TILE = 1 << 17
_WIDEST = 1 << 18  # elements in any other array of a pass, so that it stays in the cache
_MOST_POINTS = 8192  # in one pass: with more, the cost of Python is already lost in the rest
# A loop's cost is by the step and by the set of eight points, so it takes many if memory allows.
_FEWEST_IN_LOOP, _WIDEST_IN_LOOP = 256, 1 << 22
_FEWEST_TILED_ROWS = 48  # fewer fit the cache as a whole, so tiles would only add calls
_LONGEST_PRODUCT = 1000  # factors of at most 2 that cannot overflow

Kernel = Callable[..., np.ndarray]
_Sums = dict[Node, "_TiledSum"]


class Program:
    """A function from arrays for `inputs` to arrays for `outputs`, points on the last axis.

    It keeps no state between calls, so threads may share it.
    """

    def __init__(self, inputs: Sequence[Node], outputs: Sequence[Node]) -> None:
        self.outputs = list(outputs)
        outputs = merge_duplicates(outputs, inputs)
        order = in_order(outputs, inputs)
        tiled = [x for x in order if x.op == "total" and x.args[0].size >= _FEWEST_TILED_ROWS]
        sums = {x: _TiledSum(x, set(inputs)) for x in tiled}
        self._steps = Steps(inputs, outputs, sums)
        self.points_per_pass = int(np.clip(_WIDEST // self._steps.widest, 1, _MOST_POINTS))
        if sums:
            self.points_per_pass = min(self.points_per_pass, 2048)
        if any(isinstance(node.param, Recurrence) for node in order):
            fewest = min(_FEWEST_IN_LOOP, _WIDEST_IN_LOOP // self._steps.widest)
            self.points_per_pass = max(self.points_per_pass, fewest, 8) // 8 * 8
        #: Array elements touched per point: a measure of cost that needs no clock.
        self.work = self._steps.work + sum(x.steps.work for x in sums.values())

    def __call__(self, *arrays: np.ndarray, n: int = 1) -> list[np.ndarray]:
        """`n` is the number of points where there is no input to tell it."""
        n = arrays[0].shape[-1] if arrays else n
        results = [np.empty((*o.shape, n), bool if o.boolean else float) for o in self.outputs]
        with np.errstate(all="ignore"):
            for start in range(0, n, self.points_per_pass):
                span = slice(start, start + self.points_per_pass)
                values = self._steps.run([array[..., span] for array in arrays])
                for result, value in zip(results, values, strict=True):
                    result[..., span] = value
        return results


class Steps:
    """Nodes as a list of calls. An array is freed, or overwritten, at its last use."""

    def __init__(self, inputs: Sequence[Node], outputs: Sequence[Node], sums: _Sums) -> None:
        def needs(node: Node) -> Sequence[Node]:
            return sums[node].sources if node in sums else node.args

        order = in_order(outputs, inputs)
        wanted = set(outputs)
        for node in reversed(order):
            if node in wanted:
                wanted.update(needs(node))
        order = [node for node in order if node in wanted]
        slot = {node: i for i, node in enumerate([*inputs, *order])}
        last_use = {arg: node for node in order for arg in needs(node)}
        last_use = {arg: node for arg, node in last_use.items() if arg not in set(outputs)}
        viewed = {a for node in order if node.op != "map" for a in node.args} | set(inputs)

        self._start = [node.param[..., None] if node.constant else None for node in order]
        self._results = [slot[node] for node in outputs]
        self._calls: list[tuple[Kernel, list[int], int, int | None, list[int]]] = []
        computed = [node for node in order if not node.constant]
        for node in computed:
            kernel = sums[node] if node in sums else kernel_of(node)
            spent = [arg for arg in needs(node) if last_use.get(arg) is node]
            owned = [x for x in spent if x.op in ("map", "linear") and x not in viewed]
            fitting = [x for x in owned if (x.shape, x.boolean) == (node.shape, node.boolean)]
            reuse = slot[fitting[0]] if fitting and isinstance(kernel, np.ufunc) else None
            arguments = [slot[arg] for arg in needs(node)]
            self._calls.append((kernel, arguments, slot[node], reuse, [slot[a] for a in spent]))
        self.widest = max([1, *(node.size for node in computed)])
        self.work = sum(work_of(node) for node in computed)

    def run(self, arrays: list[np.ndarray]) -> list[np.ndarray]:
        values: list[Any] = arrays + self._start
        for kernel, arguments, result, reuse, spent in self._calls:
            if reuse is None:
                values[result] = kernel(*[values[i] for i in arguments])
            else:
                values[result] = kernel(*[values[i] for i in arguments], out=values[reuse])
            for i in spent:
                values[i] = None
        return [values[i] for i in self._results]


def work_of(node: Node) -> int:
    if node.op in ("linear", "matmul"):
        return node.size * (1 + node.args[0].shape[-1] // 8)
    return node.size * getattr(node.param, "work", 1)


class _TiledSum:
    """The sum of an elementwise expression over data rows, a few rows at a time.

    No array of rows times points is ever formed, so memory does not grow with the data.
    """

    def __init__(self, node: Node, given: set[Node]) -> None:
        self.rows = node.args[0].size
        self.reducer = _TOTALS[node.param]
        leaves, stack, seen = [], list(dict.fromkeys(node.args)), set(node.args)
        while stack:
            part = stack.pop()
            if part.op == "map" and part.size == self.rows and part not in given:
                stack.extend(arg for arg in dict.fromkeys(part.args) if arg not in seen)
                seen.update(part.args)
            else:
                leaves.append(part)
        loads = [self._load(leaf, leaf in given) for leaf in leaves]
        self.sources, self.loaders = [x for x, _ in loads], [load for _, load in loads]
        self.steps = Steps(leaves, node.args, {})
        self.steps.work += sum(work_of(leaf) for leaf in leaves)

    def _load(self, leaf: Node, given: bool) -> tuple[Node, Kernel]:
        """The source of `leaf`, and how to get some of its rows from that."""
        if leaf.size < self.rows:
            return leaf, lambda x, rows: x
        if leaf.op == "linear" and not given:
            return leaf.args[0], lambda x, rows: leaf.param[rows] @ x
        if leaf.op == "take" and not given:
            return leaf.args[0], lambda x, rows: _take(leaf.param[rows], x)
        return leaf, lambda x, rows: x[rows]

    def __call__(self, *sources: np.ndarray) -> np.ndarray:
        n = max(source.shape[-1] for source in sources)
        step = max(1, _TILE // n) if n < 16 else min(_TILE // n, _LONGEST_PRODUCT)
        total = np.zeros(n)
        for start in range(0, self.rows, step):
            rows = slice(start, start + step)
            tile = [load(x, rows) for load, x in zip(self.loaders, sources, strict=True)]
            total += self.reducer(*self.steps.run(tile))
        return total


def _total_log1p_exp(x: np.ndarray) -> np.ndarray:
    """Sum log(1 + exp(x)) for x <= 0, with one logarithm for many factors. Overwrites `x`."""
    np.exp(x, x)
    if len(x) > _LONGEST_PRODUCT:
        return np.log1p(x, x).sum(axis=0)
    x += 1.0
    return np.log(np.multiply.reduce(x, axis=0))


def _total_softplus(x: np.ndarray) -> np.ndarray:
    work = np.maximum(x, 0.0)
    total = work.sum(axis=0)
    return total + _total_log1p_exp(np.negative(np.abs(x, work), work))


def _total_logaddexp(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    work = np.maximum(a, b)
    total = work.sum(axis=0)
    np.abs(np.subtract(a, b, work), work)
    return total + _total_log1p_exp(np.negative(work, work))


_TOTALS: dict[str, Kernel] = {
    "plain": partial(np.add.reduce, axis=0),
    "square": lambda x: np.einsum("ib,ib->b", x, x),
    "softplus": _total_softplus,
    "logaddexp": _total_logaddexp,
}


def _take(index: np.ndarray, x: np.ndarray) -> np.ndarray:
    return x.reshape(-1, x.shape[-1]).take(index, axis=0)


def _concat(*parts: np.ndarray) -> np.ndarray:
    n = max(part.shape[-1] for part in parts)
    return np.concatenate([p if p.shape[-1] == n else p.repeat(n, axis=-1) for p in parts])


def kernel_of(node: Node) -> Kernel:
    shape, param = node.shape, node.param
    match node.op:
        case "map":
            return function_of(param)
        case "reshape":
            return lambda x: x.reshape(*shape, x.shape[-1])
        case "broadcast":
            return lambda x: np.broadcast_to(x, (*shape, x.shape[-1]))
        case "take":
            if node.size == 1:
                row = slice(param.item(), param.item() + 1)
                return lambda x: x.reshape(-1, x.shape[-1])[row].reshape(*shape, -1)
            return partial(_take, param)
        case "scatter":
            ones, columns = np.ones(len(param)), np.arange(len(param))
            return sparse.csr_array((ones, (param, columns)), (node.size, len(param))).__matmul__
        case "concat":
            return _concat
        case "reduce":
            return partial(FUNCTIONS[REDUCTIONS[param[0]][0]].reduce, axis=param[1])
        case "total":
            return _TOTALS[param]
        case "linear":
            return param.__matmul__
        case "matmul":
            return linalg.matmul
        case "cumsum":
            return partial(np.cumsum, axis=param)
        case "call":
            return param
    raise ValueError(f"A node of kind {node.op!r} has no value: an input was left out.")
