"""What a loop's node holds, and where each row lies in its result. `engine.loops` runs it."""

import math

import numpy as np

from pymc_is.engine.ir import nodes
from pymc_is.engine.ir.nodes import Node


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
        stacked = [(n + lag, *x.shape) for lag, x in zip(self._lags, outputs, strict=True)]
        self.shapes = [x.shape if i in self.sums else stacked[i] for i, x in enumerate(outputs)]
        *self._starts, self.size = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        self._args = [x if x.constant else nodes.placeholder(x.shape) for x in args]
        #: The nodes of a step.
        self.body = [x for x in nodes.in_order(outputs, inputs) if not x.constant]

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


def rows_at(x: Node, span: range, shape: nodes.Shape) -> Node:
    """The elements `span` of the vector `x`, as rows of `shape`."""
    return nodes.take(x, np.arange(span.start, span.stop).reshape(-1, *shape))
