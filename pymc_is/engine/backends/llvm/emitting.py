"""Write a plan as one function of (input, output, scratch, constants), for one set of lanes."""

import hashlib
import math
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np

from pymc_is.engine.backends.llvm import functions, matrices
from pymc_is.engine.backends.llvm.fusing import SPARE, item_bytes, planned
from pymc_is.engine.backends.llvm.ir import DOUBLE, INDEX, LANES, SINGLE, TRUTH, Array, Code, Value
from pymc_is.engine.backends.llvm.matrices import read
from pymc_is.engine.backends.llvm.steps import ROWS, SINKS, Step, Subroutine, flattened
from pymc_is.engine.ir.nodes import REDUCTIONS
from pymc_is.engine.ir.recurrences import Recurrence

_HOT = 64  # rounds of a loop, from which exp and log repay being written in place of a call
_DTYPES = {DOUBLE: np.float64, SINGLE: np.float32, "i32": np.int32, INDEX: np.int64}
_ARGUMENTS = "(ptr noalias %in, ptr noalias %out, ptr noalias %scratch, ptr %constants)"
_SHORT_COPY = 16  # elements, up to which a loop would cost more than its work
_VAST = 500  # a running product is cut back by 2**500, well before it could overflow


@dataclass(frozen=True)
class Emitted:
    """The module's text, the constants that it reads, and the scratch memory that it needs."""

    text: str
    constants: np.ndarray
    n_bytes: int


def emitted(result: Step) -> Emitted:
    """The text holds sizes but no constant, so new values in an old shape need no compiling."""
    module: dict[str, str] = {}
    found = _function(result, module, "void @run")
    return replace(found, text="\n".join([*module.values(), found.text]))


def _function(result: Step, module: dict[str, str], head: str) -> Emitted:
    """One definition. Those that it calls are added to `module`."""
    emitter = _Emitter(result, Code(module))
    for group in emitter.plan.groups:
        (emitter.loop if group[0].length else emitter.alone)(group)
    emitter.code.lines.append("ret void")
    constants = np.concatenate([np.zeros(0, np.uint8), *emitter.constants])
    text = emitter.code.definition(head + _ARGUMENTS)
    return Emitted(text, constants, emitter.plan.n_bytes + emitter.nested_bytes)


def _copy(source: Array, into: Array, size: int, add: bool = False) -> None:
    by = size if size <= _SHORT_COPY else 1
    with into.code.loop(size, by=by) as loop:
        for i in range(by) if by == size else [loop.index]:
            into[i] = into[i] + read(source, i) if add else read(source, i)


def _stored(kind: str) -> str:
    return SINGLE if kind == TRUTH else kind


class _Emitter:
    def __init__(self, result: Step, code: Code) -> None:
        self.result, self.plan, self.code = result, planned(result), code
        self.constants: list[np.ndarray] = []
        self.nested_bytes = 0
        self._offsets: dict[Step, Array] = {}
        self._end = 0
        self._known: dict[Step, Value] = {}
        self._index = self.code.index(0)

    def _table(self, values: Any, kind: str) -> Array:
        with np.errstate(over="ignore"):
            raw = np.ascontiguousarray(values, _DTYPES[kind]).reshape(-1).view(np.uint8)
        start, padding = self._end, np.zeros(-len(raw) % 8, np.uint8)
        self.constants += [raw, padding]
        self._end += len(raw) + len(padding)
        return Array(self.code, "%constants", start, kind, wide=False)

    def _entry(self, table: np.ndarray, index: Value) -> Value:
        return self._table(table, "i32")[index].cast("sext", INDEX)

    def _array(self, step: Step) -> Array:
        if step.op == "view":
            whole = self._array(step.args[0])
            return replace(whole, offset=whole.offset + step.param * item_bytes(step))
        if step.op == "const":
            if step not in self._offsets:
                self._offsets[step] = self._table(step.param, _stored(step.kind))
            return self._offsets[step]
        if step.op == "input" or step is self.result:
            return Array(self.code, "%in" if step.op == "input" else "%out", 0, DOUBLE)
        return Array(self.code, "%scratch", self.plan.places[step], _stored(step.kind))

    def _value(self, step: Step) -> Value:
        """The element of this round."""
        if step not in self._known:
            if step.op == "take" and step not in self.plan.places:
                found = self._row(step)
            else:
                found = read(self._array(step), self._index if step.size > 1 else 0)
            self._known[step] = found.to(step.kind)
        return self._known[step]

    def loop(self, group: list[Step]) -> None:
        starts = {step: self._begin(step) for step in group if step.op in SINKS}
        with self.code.loop(group[0].length, [x for own in starts.values() for x in own]) as loop:
            self._known, self._index, carried = {}, loop.index, iter(loop.carried)
            for step in group:
                if step.op in ROWS:
                    self._known[step] = value = self._row(step).to(step.kind)
                    if step in self.plan.places:
                        self._array(step)[loop.index] = value.to(_stored(step.kind))
                else:
                    starts[step] = self._sink(step, [next(carried) for _ in starts[step]])
            loop.carried = [x for own in starts.values() for x in own]
        carried = iter(loop.carried)
        for step, own in starts.items():
            totals = [next(carried) for _ in own]
            if step.op == "fold" and step.param == "log_prod":
                logs = functions.applied("log", totals[:1])
                totals = [totals[1].times_plus(_VAST * math.log(2), logs)]
            for i, total in enumerate(totals):
                self._array(step)[i] = total.to(_stored(step.kind))

    def _row(self, step: Step) -> Value:
        if step.op == "map":
            args = [self._value(arg) for arg in step.args]
            return functions.applied(step.param, args, in_place=step.size >= _HOT)
        source = self._array(step.args[0])
        if step.op == "take":
            return read(source, self._entry(step.param, self._index))
        if step.op == "pick":
            value = self.code.literal(0.0, DOUBLE)
            for lane, place in enumerate(self._lanes(step, step.args[0].size, source)):
                value = value.with_lane(lane, replace(source, wide=False)[place])
            return value
        k = step.param.shape[1]
        row = self._table(step.param, step.kind).at(self._index * k)
        sums = [read(row, j) * read(source, j) for j in range(min(k, 2))]
        for j in range(2, k):
            sums[j % 2] = read(row, j).times_plus(read(source, j), sums[j % 2])
        return sums[0] + sums[1] if k > 1 else sums[0]

    def _lanes(self, step: Step, size: int, array: Array) -> list[Value]:
        """Each lane's own place in `array`, from the second argument, and never outside it."""
        place = self._value(step.args[1])
        whole = place.only_if((place > 0.0) & (place < size), 0.0).cast("fptosi", "i32")
        places = [whole.lane(lane).cast("sext", INDEX) for lane in range(LANES)]
        return [x * LANES + lane for lane, x in enumerate(places)] if array.wide else places

    def _begin(self, step: Step) -> list[Value]:
        """Clear a sink's memory, or give the first values of its running totals."""
        literal = self.code.literal
        if step.op == "fold":
            if step.param == "log_prod":
                return [literal(1.0, DOUBLE), literal(0.0, DOUBLE)]
            return [literal(REDUCTIONS[step.param][1], step.kind)]
        if step.op == "columns":
            return [literal(0.0, step.kind)] * step.size
        if step.op == "cumsum":
            self._array(step)[step.size] = literal(0.0, step.kind)
        elif step.op != "put":
            neutral = REDUCTIONS[step.param[0]][1] if step.op == "scatter" else 0.0
            with self.code.loop(step.size) as loop:
                self._array(step)[loop.index] = literal(neutral, _stored(step.kind))
        return []

    def _sink(self, step: Step, totals: list[Value]) -> list[Value]:
        x, index = self._value(step.args[0]).to(step.kind), self._index
        if step.op == "fold" and step.param == "log_prod":
            product, cuts = totals
            vast = product > 2.0**_VAST
            return [product * x.unless(vast, x * 2.0**-_VAST), cuts + vast.to(DOUBLE)]
        if step.op == "fold":
            return [functions.applied(REDUCTIONS[step.param][0], [totals[0], x])]
        if step.op == "columns":
            row = self._table(step.param, step.kind).at(index * step.size)
            return [read(row, j).times_plus(x, total) for j, total in enumerate(totals)]
        into = self._array(self.plan.homes.get(step, step))
        if step.op == "put":
            into[index + step.param] = x.to(into.kind)
        elif step.op == "cumsum":
            into[index] = into[self._entry(step.param, index)] + x
        elif step.op == "scatter":
            cell, how = into.at(self._entry(step.param[1], index)), REDUCTIONS[step.param[0]][0]
            cell[0] = functions.applied(how, [cell[0].to(step.kind), x]).to(into.kind)
        else:
            cells = replace(into, wide=False)
            for lane, place in enumerate(self._lanes(step, step.size, into)):
                cells[place] = cells[place] + x.lane(lane)
        return []

    def alone(self, group: list[Step]) -> None:
        (step,), code = group, self.code
        args, into = [self._array(arg) for arg in step.args], self._array(step)
        if step.op == "product":
            self._product(step, *args)
        elif step.op == "cholesky":
            count, n = step.param
            with code.loop(count) as loop:
                matrices.cholesky(args[0].at(loop.index * n * n), into.at(loop.index * n * n), n)
        elif step.op == "solve":
            *starts, n, m, lower = step.param
            with code.loop(len(starts[0])) as loop:
                a, b = (x.at(self._entry(t, loop.index)) for x, t in zip(args, starts, strict=True))
                matrices.solve(a, b, into.at(loop.index * n * m), n, m, lower)
        elif step.op == "recurrence":
            self._recurrence(step.param, args, into)
        else:
            self._routine(step.param, args[0], into)

    def _recurrence(self, loop: Recurrence, args: list[Array], into: Array) -> None:
        """The step is a function of its own, which loops with equal steps share."""
        code, inputs, outputs = self.code, loop.inputs, loop.outputs
        step = _function(flattened(inputs, outputs, set()), code.module, "internal void @step")
        name = "@step." + hashlib.sha256(step.text.encode()).hexdigest()
        code.module[name] = step.text.replace("@step", name, 1)
        constants = self._table(step.constants.view(np.int64), INDEX).at(0)
        # The step's own memory holds its inputs, its outputs and its scratch, in that order.
        starts = list(accumulate((x.size for x in (*inputs, *outputs)), initial=0))
        memory = Array(code, "%scratch", self.plan.n_bytes, DOUBLE)
        own = [replace(memory, offset=memory.offset + 8 * LANES * start) for start in starts]
        self.nested_bytes = max(self.nested_bytes, 8 * LANES * starts[-1] + step.n_bytes)
        for i in loop.states:
            _copy(args[i], into.at(loop.first(i).start), len(loop.first(i)))
        for i in loop.fixed:
            _copy(args[i], own[i], inputs[i].size)
        for i in loop.sums:
            with code.loop(loop.written(i).stop, start=loop.written(i).start) as cell:
                into[cell.index] = code.literal(0.0, DOUBLE)
        with code.loop(loop.n) as turn:
            t = (loop.n - 1) - turn.index if loop.reverse else turn.index
            for i in (*loop.states, *loop.sequences):
                rows = into.at(loop.read(i).start) if i in loop.states else args[i]
                _copy(rows.at(t * inputs[i].size), own[i], inputs[i].size)
            pointers = [x.at(0).base for x in (own[0], own[len(inputs)], own[-1], constants)]
            code.lines.append(f"call void {name}(ptr {', ptr '.join(pointers)})")
            for i, x in enumerate(outputs):
                rows = into.at(loop.written(i).start)
                row = rows if i in loop.sums else rows.at(t * x.size)
                _copy(own[len(inputs) + i], row, x.size, add=i in loop.sums)

    def _routine(self, call: Subroutine, given: Array, into: Array) -> None:
        code, routine = self.code, call.routine
        addresses = replace(self._table(routine.addresses, INDEX), kind="ptr")
        scratch = Array(code, "%scratch", self.plan.n_bytes, DOUBLE)
        rounds = given[routine.n_in].lane(0).cast("fptosi", INDEX) if call.carried else 1
        with code.loop(rounds) as turn:
            if call.carried:
                with code.loop(code.index(call.carried).only_if(turn.index > 0, 0)) as row:
                    given[row.index] = into[row.index]
            pointers = [*(x.at(0).base for x in (given, into, scratch)), addresses[1].name]
            code.lines.append(f"call void {addresses[0].name}(ptr {', ptr '.join(pointers)})")
        self.nested_bytes = max(self.nested_bytes, routine.n_bytes)

    def _product(self, step: Step, a: Array, b: Array) -> None:
        rows, down, columns, across, count = step.param
        block, into = SPARE if step.kind == SINGLE else matrices.BLOCK, self._array(step)
        tables = [self._table(np.pad(t, (0, block), "edge"), INDEX) for t in (rows, columns)]
        with self.code.loop(step.size, by=block) as loop:
            places = [loop.index + offset for offset in range(block)]
            pairs = [
                (a.at(tables[0][i]), b.at(tables[1][i]) if columns.any() else b) for i in places
            ]
            for i, total in zip(places, matrices.dots(pairs, (down, across), count), strict=True):
                into[i] = total
