"""A loop as one node, which holds the graph of a single step. Its size does not grow with its
length, and its gradient is another such node that runs the other way."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_is.engine.backends.numpy_program import Steps
from pymc_is.engine.ir import nodes
from pymc_is.engine.ir.nodes import Node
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


class Recurrence:
    """The function of a `call` node: `n` steps from the placeholders `inputs` to `outputs`.

    The inputs, like the node's arguments, are states, rows of sequences, and fixed values. The
    outputs are the next states, rows to stack, and terms to add up. The result holds, end to end,
    each state's history with its first rows, each stack, and each sum. With `reverse`, the steps
    go through all those rows from last to first.
    """

    def __init__(
        self,
        n: int,
        inputs: list[Node],
        outputs: list[Node],
        args: list[Node],
        counts: tuple[int, int, int],
        reverse: bool,
    ) -> None:
        self.n, self.inputs, self.outputs, self.reverse = n, inputs, outputs, reverse
        n_states, n_sequences, n_stacks = counts
        self.states = range(n_states)
        self.sequences = range(n_states, n_states + n_sequences)
        self.fixed = range(self.sequences.stop, len(inputs))
        self.stacks = range(n_states, n_states + n_stacks)
        self.sums = range(self.stacks.stop, len(outputs))
        self._lags = [args[i].shape[0] if i in self.states else 0 for i in range(len(outputs))]
        self.shapes = [
            x.shape if i in self.sums else (n + self._lags[i], *x.shape)
            for i, x in enumerate(outputs)
        ]
        *self._starts, self.size = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        self._args = [x if x.constant else nodes.placeholder(x.shape) for x in args]
        #: The nodes of a step.
        self.body = [x for x in nodes.in_order(outputs, inputs) if not x.constant]
        moved = sum(x.size for x in (*inputs[: self.fixed.start], *outputs))
        self.work = -(-n * (self._step.work + moved) // self.size)
        self.looped = pointwise.names_in(outputs)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in self.__dict__.items() if k not in ("_step", "_routine")}

    def _span(self, i: int, row: int, rows: int) -> range:
        start, size = self._starts[i], self.outputs[i].size
        return range(start + row * size, start + (row + rows) * size)

    def first(self, i: int) -> range:
        """The places in the result of the rows that the state `i` starts from."""
        return self._span(i, self.n * self.reverse, self._lags[i])

    def last(self, i: int) -> range:
        """The places of its rows that no step reads."""
        return self._span(i, self.n * (not self.reverse), self._lags[i])

    def read(self, i: int) -> range:
        """The places of its rows that the steps read."""
        return self._span(i, self._lags[i] * self.reverse, self.n)

    def written(self, i: int) -> range:
        """The places that the steps write the output `i` to."""
        return self._span(i, self._lags[i] * (not self.reverse), 1 if i in self.sums else self.n)

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        points = max(x.shape[-1] for x in arrays)
        arrays = tuple(np.broadcast_to(x, (*x.shape[:-1], points)) for x in arrays)
        if self._routine is None:
            return self.stepwise(arrays, points)
        return self._routine(
            *(x for x, y in zip(arrays, self._args, strict=True) if y.op != "const")
        )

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
        from pymc_is.engine.backends.llvm.routine import alone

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
    loop = Recurrence(n, inputs, outputs, args, counts, reverse)
    if all(x.constant for x in args):
        with np.errstate(all="ignore"):
            node = nodes.const(loop.stepwise([x.param[..., None] for x in args], 1)[:, 0])
    else:
        node = nodes.call(loop, args, (loop.size,))
    return node, nodes.split(node, loop.shapes)


def rows_at(x: Node, span: range, shape: nodes.Shape) -> Node:
    """The elements `span` of the vector `x`, as rows of `shape`."""
    return nodes.take(x, np.arange(span.start, span.stop).reshape(-1, *shape))
