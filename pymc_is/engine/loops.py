"""A loop as one node, which holds the graph of a single step. Its size does not grow with its
length, and its gradient is another such node that runs the other way."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_is.engine.backends.llvm.routine import alone
from pymc_is.engine.backends.numpy_program import Steps
from pymc_is.engine.ir import nodes
from pymc_is.engine.ir.nodes import Node
from pymc_is.engine.ir.recurrences import Recurrence
from pymc_is.engine.ir.rewriting import merge_duplicates, rewritten
from pymc_is.engine.lowering import matrices, pointwise

#: NumPy calls in one run of a loop. They take a millisecond, so a search repays the compiling.
_MOST_CALLS = 500


class State(NamedTuple):
    """The placeholder `now` stands for each row of `first` in turn, and then for the `next` of as
    many steps before."""

    now: Node
    first: Node
    next: Node


class _Runnable(Recurrence):
    """A recurrence that can be called: by NumPy, or as machine code if it is long."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        moved = sum(x.size for x in (*self.inputs[: self.fixed.start], *self.outputs))
        self.work = -(-self.n * (self._step.work + moved) // self.size)
        self.looped = pointwise.names_in(self.outputs)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in self.__dict__.items() if k not in ("_step", "_routine")}

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        points = max(x.shape[-1] for x in arrays)
        arrays = tuple(np.broadcast_to(x, (*x.shape[:-1], points)) for x in arrays)
        if self._routine is None:
            return self.stepwise(arrays, points)
        varying = (x for x, arg in zip(arrays, self._args, strict=True) if not arg.constant)
        return self._routine(*varying)

    def stepwise(self, arrays: Sequence[np.ndarray], points: int) -> np.ndarray:
        """The result by NumPy, with each step across all the points."""
        result = np.zeros((self.size, points))

        def rows(span: range, i: int) -> np.ndarray:
            return result[span.start : span.stop].reshape(-1, *self.outputs[i].shape, points)

        for i in self.states:
            rows(self.first(i), i)[:] = arrays[i]
        read = [*(rows(self.read(i), i) for i in self.states), *(arrays[i] for i in self.sequences)]
        written = [rows(self.written(i), i) for i in range(len(self.outputs))]
        fixed, run, n_rows = list(arrays[self.fixed.start :]), self._step.run, self.sums.start
        for t in reversed(range(self.n)) if self.reverse else range(self.n):
            for i, value in enumerate(run([x[t] for x in read] + fixed)):
                if i < n_rows:
                    written[i][t] = value
                else:
                    written[i] += value
        return result

    @cached_property
    def _step(self) -> Steps:
        return Steps(self.inputs, self.outputs, {})

    @cached_property
    def _routine(self) -> Callable[..., np.ndarray] | None:
        """The loop alone as machine code, for batches of any size: Python's cost is by the step."""
        if self.n * (len(self.body) + len(self.outputs)) <= _MOST_CALLS:
            return None
        return alone(nodes.call(self, self._args, (self.size,)))


def recurrence(
    n: int,
    states: Sequence[State],
    sequences: Mapping[Node, Node],
    stacks: Sequence[Node] = (),
    sums: Sequence[Node] = (),
    reverse: bool = False,
    anew: Collection[Node] = (),
) -> tuple[Node, list[Node]]:
    """The loop's node, and its parts: the histories of `states`, the `stacks` and the `sums`.

    `sequences` maps placeholders to the `n` rows that they stand for. A step may use any other
    node too. What is the same in all steps is computed once, except for the nodes in `anew`.
    """
    nexts = [nodes.broadcast(x.next, x.now.shape) for x in states]
    outputs = [nodes.numeric(x) for x in (*nexts, *stacks, *sums)]
    order = nodes.in_order(outputs)
    used = set(order)
    given = {x.now: x.first for x in states} | {x: y for x, y in sequences.items() if x in used}
    inside = nodes.dependents(outputs, [*given, *anew])
    needed = [*(arg for x in order if x in inside for arg in x.args), *outputs]
    fixed = {x: nodes.placeholder(x.shape) for x in needed if not (x in inside or x.constant)}
    inputs, args = [*given, *fixed.values()], [nodes.numeric(x) for x in (*given.values(), *fixed)]
    typed = {x: nodes.truth(y) if x.boolean else y for x, y in fixed.items()}
    outputs = merge_duplicates(rewritten(outputs, matrices.written_out, typed), inputs)
    counts = (len(states), len(given) - len(states), len(stacks))
    loop = _Runnable(n, inputs, outputs, args, counts, reverse)
    if all(x.constant for x in args):
        with np.errstate(all="ignore"):
            node = nodes.const(loop.stepwise([x.param[..., None] for x in args], 1)[:, 0])
    else:
        node = nodes.call(loop, args, (loop.size,))
    return node, nodes.split(node, loop.shapes)
