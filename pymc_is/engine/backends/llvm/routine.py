"""Run compiled nodes on arrays. NumPy does, in between, the nodes that have no compiled form."""

import ctypes
import math
import struct
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np

from pymc_is.engine.backends.llvm import jit
from pymc_is.engine.backends.llvm.emitting import emitted
from pymc_is.engine.backends.llvm.ir import DOUBLE, INDEX, LANES, Array, Code, Value
from pymc_is.engine.backends.llvm.steps import Subroutine, flattened, is_supported
from pymc_is.engine.backends.numpy_program import kernel_of, work_of
from pymc_is.engine.ir import nodes
from pymc_is.engine.ir.nodes import Node
from pymc_is.engine.ir.recurrences import Recurrence
from pymc_is.runtime.fallbacks import OverBudget, optional

_ITEM = 8 * LANES  # bytes of one element in all lanes, to which memory is aligned
#: More parts, or more nodes, would take longer to compile than any ordinary run.
_MOST_PARTS, _MOST_NODES = 24, 12_000
_WIDEST = 1 << 20  # elements of an array that passes between parts, to bound the memory
_POINTERS = ("run", "constants", "scratch", "parts", "y", "in", "out")
_NUMBERS = ("n_parts", "n_out", "width", "start", "stop")


@cache
def _driver() -> tuple[Callable[..., None], Any]:
    """Copies each set of lanes in, runs it, and copies it out. `parts` has each input array's
    address and rows. ctypes releases Python's lock for the call."""
    code = Code()
    n_parts, n_out, width, start, stop = (Value(code, f"%{x}", INDEX, False) for x in _NUMBERS)
    addresses, counts = (Array(code, "%parts", *x, wide=False) for x in ((0, "ptr"), (8, INDEX)))
    given, found = (Array(code, name, 0, DOUBLE) for name in ("%in", "%out"))

    def lanes(base: str, row: Value) -> Array:
        whole = Array(code, base, 0, DOUBLE, wide=False)
        return Array(code, whole.at(row * width + points.index).base, 0, DOUBLE)

    with code.loop(stop, start=start, by=LANES) as points:
        with code.loop(n_parts, [code.index(0)]) as part:
            (first,), x, count = part.carried, addresses[part.index * 2], counts[part.index * 2]
            with code.loop(count) as row:
                given[first + row.index] = lanes(x.name, row.index)[0]
            part.carried = [first + count]
        code.lines.append("call void %run(ptr %in, ptr %out, ptr %scratch, ptr %constants)")
        with code.loop(n_out) as row:
            lanes("%y", row.index)[0] = found[row.index]
    code.lines.append("ret void")
    names = [*(f"ptr %{x}" for x in _POINTERS), *(f"i64 %{x}" for x in _NUMBERS)]
    loaded = jit.loaded(code.definition(f"void @run({', '.join(names)})"))
    types = [ctypes.c_void_p] * len(_POINTERS) + [ctypes.c_int64] * len(_NUMBERS)
    return ctypes.CFUNCTYPE(None, *types)(loaded.address), loaded


class Routine:
    """From the inputs end to end to the outputs end to end, as (element, point).

    Every node must be supported. Threads may share it.
    """

    def __init__(
        self, inputs: Sequence[Node], outputs: Sequence[Node], single: Iterable[Node] = ()
    ) -> None:
        result = flattened(inputs, outputs, set(single))
        found, order = emitted(result), nodes.in_order(outputs, inputs)
        self.n_in, self.n_out = int(sum(x.size for x in inputs)), int(result.size)
        self.n_bytes = int(found.n_bytes)
        calls = [x.param for x in order if x.op == "call"]
        #: What the addresses point to, which must outlive them.
        self._kept = jit.loaded(found.text), found.constants, calls
        self.addresses = (self._kept[0].address, found.constants.ctypes.data)
        self.work = sum(x.routine.work for x in calls if isinstance(x, Subroutine))
        own = [x for x in order if not x.constant and not isinstance(x.param, Subroutine)]
        self.work += sum(map(work_of, own))
        self._idle: list[tuple[np.ndarray, int]] = []

    def __call__(self, *arrays: np.ndarray, spread: Any = None) -> np.ndarray:
        """The `arrays` hold the inputs' rows between them, with the points on the last axis.

        `spread(function, n)` may share out the sets of lanes: it calls `function(start, stop)`.
        """
        n = arrays[0].shape[-1]
        width, rows = -(-n // LANES) * LANES, [math.prod(x.shape[:-1]) for x in arrays]
        if sum(rows) != self.n_in or any(x.shape[-1] != n for x in arrays):
            shapes = [x.shape for x in arrays]
            raise ValueError(f"The routine takes {self.n_in} rows, and was given {shapes}.")
        if width != n:
            joined = np.concatenate([x.reshape(k, n) for x, k in zip(arrays, rows, strict=True)])
            arrays, rows = (joined.take(np.arange(width) % n, 1),), [self.n_in]
        parts = [np.ascontiguousarray(x, float) for x in arrays]
        y = np.empty((self.n_out, width))
        drive = _driver()[0]

        def run(start: int, stop: int) -> None:
            # Naming the arrays here keeps them alive for a thread that outlasts its caller.
            pairs = [(x.ctypes.data, k) for x, k in zip(parts, rows, strict=True)]
            table = struct.pack(f"{2 * len(rows)}Q", *(i for pair in pairs for i in pair))
            try:
                memory, scratch = self._idle.pop()
            except IndexError:
                memory = np.empty(self.n_bytes + (self.n_in + self.n_out + 1) * _ITEM, np.uint8)
                scratch = -(-memory.ctypes.data // _ITEM) * _ITEM
            given = scratch + self.n_bytes
            places = (scratch, table, y.ctypes.data, given, given + self.n_in * _ITEM)
            sizes = (len(rows), self.n_out, width, start * LANES, stop * LANES)
            drive(*self.addresses, *places, *sizes)
            self._idle.append((memory, scratch))

        if spread is None:
            run(0, width // LANES)
        else:
            spread(run, width // LANES)
        return y if width == n else y[:, :n].copy()


class Mixed:
    """Like a `Routine` of one input, with NumPy's kernels between its compiled parts."""

    def __init__(
        self, source: Node, output: Node, parts: list[list[Node]], single: set[Node]
    ) -> None:
        self._source, self._output = source, output
        self._calls: list[tuple[Callable[..., np.ndarray], list[Node], list[Node]]] = []
        for number, part in enumerate(parts):
            if not is_supported(part[0]):
                self._calls += [(kernel_of(node), list(node.args), [node]) for node in part]
                continue
            later = {output, *(x for other in parts[number + 1 :] for y in other for x in y.args)}
            own, used = set(part), dict.fromkeys(arg for node in part for arg in node.args)
            inputs = [x for x in used if x not in own and not x.constant]
            outputs = [x for x in part if x in later]
            self._calls.append((Routine(inputs, outputs, single), inputs, outputs))
        widest = max(sum(x.size for x in outputs) for *_, outputs in self._calls)
        self._step = max(_WIDEST // widest // LANES, 1) * LANES

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        z = np.concatenate([x.reshape(math.prod(x.shape[:-1]), -1) for x in arrays])
        result = np.empty((self._output.size, z.shape[-1]))
        with np.errstate(all="ignore"):
            for start in range(0, z.shape[-1], self._step):
                result[:, start : start + self._step] = self._pass(z[:, start : start + self._step])
        return result

    def _pass(self, z: np.ndarray) -> np.ndarray:
        n, known = z.shape[-1], {self._source: z}
        for function, inputs, outputs in self._calls:
            args = [x.param[..., None] if x.constant else known[x] for x in inputs]
            if isinstance(function, Routine):
                arrays = np.split(function(*args), np.cumsum([x.size for x in outputs])[:-1])
            else:
                arrays = [np.broadcast_to(function(*args), (*outputs[0].shape, n))]
            for node, array in zip(outputs, arrays, strict=True):
                kind = bool if node.boolean else float
                known[node] = array.reshape(*node.shape, n).astype(kind, copy=False)
        return known[self._output].reshape(-1, n)


def alone(node: Node) -> Routine | None:
    """One node, as a function of those of its arguments that are not constant, if it compiles."""
    if jit.is_wanted() and is_supported(node):
        with optional("compiling"):
            _check_size([node])
            return Routine([x for x in node.args if not x.constant], [node])
    return None


def compiled(source: Node, output: Node, single: Iterable[Node] = ()) -> Routine | Mixed | None:
    """`machine_code`, as an optional stage."""
    with optional("compiling"):
        return machine_code(source, output, set(single))
    return None


def _check_size(order: Sequence[Node]) -> None:
    if (count := len(order)) > _MOST_NODES:
        raise OverBudget(f"the graph has {count} nodes")
    for node in order:
        if isinstance(node.param, Recurrence):
            _check_size(node.param.body)


def machine_code(source: Node, output: Node, single: set[Node]) -> Routine | Mixed | None:
    """None where there is no compiler, or NumPy would be left with most of the work."""
    if not jit.is_wanted():
        return None
    order = [node for node in nodes.in_order([output], [source]) if not node.constant]
    _check_size(order)
    foreign = {node for node in order if not is_supported(node)}
    if not foreign:
        return Routine([source], [output], single)
    if 2 * sum(map(work_of, foreign)) > sum(map(work_of, order)):
        return None
    # Counted from the end, so that all that can wait joins the last part, and few arrays pass.
    depths: dict[Node, int] = defaultdict(int)
    parts: dict[int, list[Node]] = defaultdict(list)
    for node in reversed(order):
        depths[node] += depths[node] % 2 != (node in foreign)
        parts[depths[node]].insert(0, node)
        for arg in node.args:
            depths[arg] = max(depths[arg], depths[node])
    if len(parts) > _MOST_PARTS:
        raise OverBudget(f"the graph has {len(parts)} parts")
    return Mixed(source, output, [parts[key] for key in sorted(parts)[::-1]], single)
