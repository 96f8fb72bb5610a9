"""PyTensor's Scan as a `recurrence`, or step by step where the steps differ in their shapes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.scan.op import Scan

from pymc_is.engine.backends.numpy_program import Program
from pymc_is.engine.ir import nodes, strays
from pymc_is.engine.ir.lookups import take_by_point
from pymc_is.engine.ir.nodes import Node, apply, as_node
from pymc_is.engine.ir.rewriting import rewritten
from pymc_is.engine.loops import State, recurrence
from pymc_is.engine.lowering import operations
from pymc_is.engine.lowering.pointwise import Unsupported, is_real_array, plain, varies
from pymc_is.engine.lowering.stopping import Stopped

_LONGEST_STOPPING_LOOP = 2_000  # every point pays for all steps, though most loops stop early
_LONGEST_UNROLLED_LOOP = 20_000  # each step has its own nodes, so memory and time grow with it


class AppliedScan:
    """A Scan applied to `values`. `lower` gives the inner graph's outputs from its inputs."""

    def __init__(self, op: Scan, values: list[Any], lower: Callable[..., list[Any]]) -> None:
        self._op, self._lower, info = op, lower, op.info
        if info.n_mit_mot or varies(values[0]):
            raise Unsupported("a loop of unknown length")
        self._n = n = int(plain(values[0], "int64"))
        if n < 1 or (info.as_while and n > _LONGEST_STOPPING_LOOP):
            raise Unsupported("an empty loop, or a very long one that stops")
        self._sequences = [_rows(as_node(x), np.arange(n)) for x in op.outer_seqs(values)]
        self._taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
        self._buffers = [as_node(x) for x in (*op.outer_mitsot(values), *op.outer_sitsot(values))]
        self._depths = [-min(taps) for taps in self._taps] + [0] * info.n_nit_sot
        self._lengths = [x.shape[0] for x in self._buffers]
        self._lengths += [int(plain(x, "int64")) for x in op.outer_nitsot(values)]
        self._carried = list(op.outer_untraced_sit_sot(values))
        self._fixed = list(op.outer_non_seqs(values))
        if info.as_while and (self._carried or self._lengths != [n + k for k in self._depths]):
            raise Unsupported("a loop that stops, and does not keep all its steps")

    def _step(self, now: Sequence[Node], carried: Sequence[Any]) -> list[Any]:
        given = dict(zip(self._op.inner_inputs, [*now, *carried, *self._fixed], strict=True))
        return self._lower(self._op.inner_outputs, operations.typed(given))

    def rolled(self, generator: Node) -> list[Any]:
        """The outputs, from one step that stands for all."""
        sequences = {_row_of(x): x for x in self._sequences}
        tapped = [
            (i, _rows(self._buffers[i], self._depths[i] + np.arange(tap, 0)))
            for i, taps in enumerate(self._taps)
            for tap in taps
        ]
        pasts = [_row_of(first) for _, first in tapped]
        now, n_traced = [*sequences, *pasts], len(self._depths)
        # The others are generators of random numbers, which all draws share.
        kinds = self._op.inner_inputs[len(now) :]
        arrays = {i: as_node(x) for i, x in enumerate(self._carried) if is_real_array(kinds[i])}
        arrays = {i: nodes.reshape(x, (1, *x.shape)) for i, x in arrays.items()}
        carried = [_row_of(arrays[i]) if i in arrays else x for i, x in enumerate(self._carried)]
        if self._op.info.as_while:
            results, others = self._step_until(now)
        else:
            results = self._step(now, carried)
            nexts = results[n_traced:]
            others = [State(carried[i], x, as_node(nexts[i])) for i, x in arrays.items()]
        pairs = zip(pasts, tapped, strict=True)
        states = [State(past, first, as_node(results[i])) for past, (i, first) in pairs] + others
        stacks = [as_node(x) for x in results[len(self._taps) : n_traced]]
        if any(x.now.shape != x.next.shape for x in states):
            raise Unsupported("a state that changes its shape")
        outputs = [*(x.next for x in states), *stacks]
        if not all(x.size for x in (*outputs, *now)):
            raise Unsupported("an empty array in a loop")

        own = [*sequences, *(x.now for x in states)]
        inside = nodes.dependents(outputs, [*own, generator])
        stray = strays.spoilt(outputs, [x for x in strays.indices_in(outputs) if x in inside])
        *outputs, stray = _with_data_worked_out([*outputs, stray], sequences, inside)
        states = [x._replace(next=y) for x, y in zip(states, outputs, strict=False)]
        stacks, sums = outputs[len(states) :], [] if stray.equals(False) else [stray]
        outside = [x for x in self._fixed if isinstance(x, Node)]
        draws = [x for x in nodes.in_order(outputs, nodes.in_order(outside)) if generator in x.args]
        _, parts = recurrence(self._n, states, sequences, stacks, sums, anew=draws)
        if sums:
            parts = [strays.marked(x, parts[-1]) for x in parts]

        histories = [
            parts[sum(map(len, self._taps[:i])) + taps.index(min(taps))]
            for i, taps in enumerate(self._taps)
        ] + parts[len(states) : len(states) + len(stacks)]
        lasts = [_rows(x, np.array(-1)) for x in parts[len(pasts) : len(states)]]
        if self._op.info.as_while:
            traced = zip(histories, self._depths, strict=True)
            if lasts[0].constant:
                return [_rows(x, np.arange(int(lasts[0].param) + depth)) for x, depth in traced]
            return [Stopped(("Scan",), x, lasts[0], depth) for x, depth in traced]
        finals = dict(zip(arrays, lasts, strict=True))
        return [*self._kept(histories), *(finals.get(i, x) for i, x in enumerate(carried))]

    def _step_until(self, now: list[Node]) -> tuple[list[Any], list[State]]:
        """A step's results, and the states that stopping takes, of which the first counts steps.

        A point that has met the condition takes its last step again and again, so that it meets no
        value or index that the loop itself would not.
        """
        zero = nodes.const([0.0])
        steps, stopped, held = _row_of(zero), _row_of(zero), [_like(x) for x in now]
        now = [apply("where", stopped, *pair) for pair in zip(held, now, strict=True)]
        results = self._step(now, [])
        stops = apply("or", stopped, nodes.reshape(as_node(results[-1]), ()))
        states = [State(steps, zero, steps + (1.0 - stopped)), State(stopped, zero, stops)]
        for x, y in zip(held, now, strict=True):
            states.append(State(x, nodes.const(np.zeros((1, *x.shape))), y))
        return results, states

    def unrolled(self) -> list[Any]:
        """The outputs, from nodes of its own for each step, to which its data are constants."""
        if self._op.info.as_while or self._n > _LONGEST_UNROLLED_LOOP:
            raise Unsupported("a loop without a batched step")
        pairs = zip(self._buffers, self._depths, strict=False)
        histories = [[nodes.take(x, row) for row in nodes.positions(x)[:k]] for x, k in pairs]
        histories += [[] for _ in range(self._op.info.n_nit_sot)]
        carried, places = self._carried, [nodes.positions(x) for x in self._sequences]
        for t in range(self._n):
            now = [nodes.take(x, rows[t]) for x, rows in zip(self._sequences, places, strict=True)]
            now += [x[tap] for x, taps in zip(histories, self._taps, strict=False) for tap in taps]
            results = self._step(now, carried)
            for history, result in zip(histories, results, strict=False):
                history.append(as_node(result))
            carried = results[len(histories) :]
        stacked = [nodes.reshape(nodes.concat(x), (len(x), *x[-1].shape)) for x in histories]
        return [*self._kept(stacked), *carried]

    def _kept(self, histories: list[Node]) -> list[Node]:
        """The last rows, as many as each buffer holds. A longer one repeats the very last."""
        return [
            _rows(x, np.minimum(np.arange(k) + max(x.shape[0] - k, 0), x.shape[0] - 1))
            for x, k in zip(histories, self._lengths, strict=True)
        ]


def _rows(x: Node, numbers: np.ndarray) -> Node:
    return nodes.take(x, nodes.positions(x)[numbers])


def _like(x: Node) -> Node:
    return nodes.placeholder(x.shape, x)


def _row_of(x: Node) -> Node:
    return _like(nodes.numeric(_rows(x, np.array(0))))


def _with_data_worked_out(
    outputs: list[Node], sequences: dict[Node, Node], inside: set[Node]
) -> list[Node]:
    """What follows from data alone, or is looked up by them, becomes one more of `sequences`.

    `inside` are the nodes that may differ from step to step.
    """
    given = {x: rows for x, rows in sequences.items() if rows.constant}
    order, data = nodes.in_order(outputs), set(given)
    for x in order:
        if any(y in data for y in x.args) and all(y in data or y.constant for y in x.args):
            data.add(x)
    used = [*outputs, *(y for x in order if x not in data for y in x.args)]
    edge = [x for x in dict.fromkeys(used) if x in data]
    if not edge:
        return outputs
    steps_last = (np.moveaxis(nodes.numeric(x).param, 0, -1) for x in given.values())
    found = Program(list(given), edge)(*steps_last)
    rows = {x: nodes.const(np.moveaxis(y, -1, 0)) for x, y in zip(edge, found, strict=True)}
    for x in order:
        if x.param is take_by_point and x.args[0] not in inside and x.args[1] in rows:
            rows[x] = nodes.take(x.args[0], np.nan_to_num(rows[x.args[1]].param))
    replaced = {}
    for x, values in rows.items():
        if values.constant and (values.param == values.param[0]).all():
            replaced[x] = nodes.const(values.param[0])
        else:
            sequences[row := nodes.placeholder(x.shape)] = values
            replaced[x] = nodes.truth(row) if x.boolean else row
    return rewritten(outputs, replaced=replaced)
