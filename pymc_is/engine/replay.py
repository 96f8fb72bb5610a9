"""Run nodes again and again on small batches of one size, in arrays that are set up once.

There the time goes to Python and to allocation. With every array in place beforehand, an
operation is one bare NumPy call, and a reshape or a slice is none.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pymc_is.engine import nodes
from pymc_is.engine.nodes import REDUCTIONS, Node
from pymc_is.engine.precision import typed
from pymc_is.engine.program import kernel_of, merge_duplicates, work_of

_CACHED_BYTES = 1 << 18  # in the largest array of a pass
_MOST_BYTES = 1 << 24
_FEWEST_POINTS = 64  # in a pass, for the inner loops to be long enough
_SPREAD_BYTES = 1 << 16  # up to here a constant is repeated for each point, to save a broadcast
_MOST_SIZES = 4

Call = Callable[[], Any]


class Replay:
    """`output` as a function of the vector `source`. Threads may share it.

    With `single`, the work on data rows is done in single precision.
    """

    def __init__(self, source: Node, output: Node, single: bool = False) -> None:
        self._source = source
        (output,) = merge_duplicates([output], [source])
        self._output, self._dtype = typed(source, output, single)
        self._order = nodes.in_order([self._output], [source])
        computed = [node for node in self._order if not node.constant and not _is_view(node)]
        #: Whether anything is in single precision.
        self.single = np.float32 in self._dtype.values()
        self.work = source.size + sum(map(work_of, computed))
        widest = max(x.size * np.dtype(self._dtype[x]).itemsize for x in [source, *computed])
        self._most_points = max(
            _CACHED_BYTES // widest, min(_FEWEST_POINTS, _MOST_BYTES // widest), 1
        )
        self._idle: dict[int, list[tuple[np.ndarray, list[Call], np.ndarray]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_idle": {}}  # a copy of a view is a view no longer

    def __call__(self, z: np.ndarray) -> np.ndarray:
        n = z.shape[-1]
        result = np.empty((*self._output.shape, n))
        if not n:
            return result
        width = math.ceil(n / math.ceil(n / self._most_points))
        if width not in self._idle and len(self._idle) >= _MOST_SIZES:
            self._idle = {}
        idle = self._idle.setdefault(width, [])
        try:
            source, calls, output = idle.pop()
        except IndexError:
            source, calls, output = self._set_up(width)
        with np.errstate(all="ignore"):
            for start in range(0, n, width):
                span = slice(min(start, n - width), start + width)
                source[...] = z[:, span]
                for call in calls:
                    call()
                result[..., span] = output
        idle.append((source, calls, output))
        return result

    def _set_up(self, n: int) -> tuple[np.ndarray, list[Call], np.ndarray]:
        owner = {self._source: self._source}
        for node in self._order:
            owner[node] = owner[node.args[0]] if _is_view(node) else node
        last_use = {owner[arg]: node for node in self._order for arg in node.args}
        last_use.pop(owner[self._output], None)
        arrays = {self._source: np.empty((self._source.size, n))}
        spare: dict[tuple[int, Any], list[np.ndarray]] = defaultdict(list)
        calls = []
        for node in self._order:
            dtype, args = self._dtype[node], [arrays[arg] for arg in node.args]
            if node.constant:
                with np.errstate(over="ignore"):
                    arrays[node] = node.param[..., None].astype(dtype)
                continue
            if _is_view(node):
                start = node.param.flat[0] if node.op == "take" else 0
                rows = args[0].reshape(-1, n)[start : start + node.size]
                arrays[node] = rows.reshape(*node.shape, n)
                continue
            owners = dict.fromkeys(owner[arg] for arg in node.args)
            spent = [x for x in owners if last_use.get(x) is node and not x.constant]
            # Only an elementwise function may write over what it reads.
            early = [x for x in spent if node.op == "map" and x.size == node.size]
            for x in early:
                spare[x.size, self._dtype[x]].append(arrays[x])
            free = spare[node.size, dtype]
            out = free.pop() if free else np.empty(node.size * n, dtype)
            arrays[node] = out.reshape(*node.shape, n)
            calls.append(_call(node, args, arrays[node]))
            for x in spent:
                if x not in early:
                    spare[x.size, self._dtype[x]].append(arrays[x])
        return arrays[self._source], calls, arrays[self._output]


def _is_view(node: Node) -> bool:
    if node.op not in ("reshape", "take") or node.args[0].constant:
        return False
    return node.op == "reshape" or bool((np.diff(node.param.reshape(-1)) == 1).all())


def _call(node: Node, args: list[np.ndarray], out: np.ndarray) -> Call:
    n, x = out.shape[-1], args[0]
    if node.op in ("convert", "broadcast"):
        return partial(np.copyto, out, x)
    if node.op == "concat":
        parts = [np.broadcast_to(part, (len(part), n)) for part in args]
        return partial(np.concatenate, parts, 0, out)
    if node.op == "take" and x.shape[-1] == n:
        return partial(x.reshape(-1, n).take, node.param, 0, out, "clip")
    if node.op == "linear":
        return partial(np.dot, np.ascontiguousarray(node.param, out.dtype), x, out)
    if node.op == "reduce":
        return partial(REDUCTIONS[node.param[0]], x, node.param[1], None, out)
    kernel = kernel_of(node, out.dtype)
    if not isinstance(kernel, np.ufunc):
        return lambda: np.copyto(out, kernel(*args))
    operands = [_aligned(arg, array, out) for arg, array in zip(node.args, args, strict=True)]
    if node.param in ("maximum", "minimum"):  # these take `out` by name only
        return partial(kernel, *operands, out=out)
    return partial(kernel, *operands, out)


def _aligned(node: Node, array: np.ndarray, out: np.ndarray) -> np.ndarray:
    """NumPy has a short path for operands that are scalars or have the shape of the result."""
    if node.constant and node.size == 1:
        return array.reshape(())
    if node.constant and out.nbytes <= _SPREAD_BYTES:
        return np.broadcast_to(array, out.shape).copy()
    return array.reshape(out.shape) if array.size == out.size else array
