"""Write LLVM's textual IR, with Python's operators for the arithmetic."""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

#: The points that are computed at once: eight doubles fill the widest vector registers.
LANES = 8
DOUBLE, SINGLE, TRUTH, INDEX = "double", "float", "i1", "i64"
_SUFFIXES = {DOUBLE: "f64", SINGLE: "f32"}


@dataclass(frozen=True, eq=False)
class Value:
    """One number, or one for each lane if it is `wide`."""

    code: Code
    name: str
    kind: str
    wide: bool = True

    @property
    def type(self) -> str:
        return f"<{LANES} x {self.kind}>" if self.wide else self.kind

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def like(self, x: Value | float) -> Value:
        return x if isinstance(x, Value) else self.code.literal(x, self.kind, self.wide)

    def op(self, name: str, other: Value | float) -> Value:
        return self.code.emit(f"{name} {self}, {self.like(other).name}", self.kind, self.wide)

    def _arithmetic(self, name: str, other: Value | float) -> Value:
        return self.op("f" + name if self.kind in _SUFFIXES else name, other)

    def __add__(self, other: Value | float) -> Value:
        return self if other == 0 and self.kind == INDEX else self._arithmetic("add", other)

    def __sub__(self, other: Value | float) -> Value:
        return self._arithmetic("sub", other)

    def __mul__(self, other: Value | float) -> Value:
        return self if other == 1 else self._arithmetic("mul", other)

    def __truediv__(self, other: Value | float) -> Value:
        return self.op("fdiv", other)

    def __rsub__(self, other: float) -> Value:
        return self.like(other) - self

    def __rtruediv__(self, other: float) -> Value:
        return self.like(other) / self

    def __neg__(self) -> Value:
        return self.code.emit(f"fneg {self}", self.kind)

    def __and__(self, other: Value | int) -> Value:
        return self.op("and", other)

    def __or__(self, other: Value | int) -> Value:
        return self.op("or", other)

    def test(self, predicate: str, other: Value | float) -> Value:
        word = "fcmp" if self.kind in _SUFFIXES else "icmp"
        text = f"{word} {predicate} {self}, {self.like(other).name}"
        return self.code.emit(text, TRUTH, self.wide)

    def __lt__(self, other: Value | float) -> Value:
        return self.test("olt" if self.kind in _SUFFIXES else "slt", other)

    def __gt__(self, other: Value | float) -> Value:
        return self.test("ogt" if self.kind in _SUFFIXES else "sgt", other)

    def only_if(self, condition: Value, otherwise: Value | float) -> Value:
        text = f"select {condition}, {self}, {self.like(otherwise)}"
        return self.code.emit(text, self.kind, self.wide)

    def unless(self, condition: Value, instead: Value | float) -> Value:
        return self.like(instead).only_if(condition, self)

    def clipped(self, low: float, high: float) -> Value:
        """NaN stays NaN."""
        raised = self.unless(self < low, low)
        return raised.unless(raised > high, high)

    def cast(self, how: str, kind: str) -> Value:
        result = Value(self.code, "", kind, self.wide)
        return self.code.emit(f"{how} {self} to {result.type}", kind, self.wide)

    def to(self, kind: str) -> Value:
        """Between the two precisions and truth values."""
        if kind == self.kind:
            return self
        if kind == TRUTH:
            return self.test("une", 0.0)
        if self.kind == TRUTH:
            return self.code.literal(1.0, kind).only_if(self, 0.0)
        return self.cast("fpext" if kind == DOUBLE else "fptrunc", kind)

    def intrinsic(self, name: str, *others: Value | float) -> Value:
        name = f"@llvm.{name}.v{LANES}{_SUFFIXES[self.kind]}"
        types = ", ".join([self.type] * (1 + len(others)))
        self.code.module[name] = f"declare {self.type} {name}({types})"
        return self.code.call(name, self.kind, [self, *map(self.like, others)])

    def times_plus(self, factor: Value | float, term: Value | float) -> Value:
        return self.intrinsic("fmuladd", factor, term)

    def lane(self, number: Value | int) -> Value:
        text = f"extractelement {self}, {self.code.index(number)}"
        return self.code.emit(text, self.kind, wide=False)

    def with_lane(self, number: Value | int, x: Value) -> Value:
        return self.code.emit(f"insertelement {self}, {x}, {self.code.index(number)}", self.kind)

    def spread(self) -> Value:
        """The same number in every lane."""
        first = Value(self.code, "undef", self.kind).with_lane(0, self)
        text = f"shufflevector {first}, {first.type} undef, <{LANES} x i32> zeroinitializer"
        return self.code.emit(text, self.kind)


@dataclass(frozen=True)
class Array:
    """Numbers, or vectors of them if `wide`, from `offset` bytes after the pointer `base`."""

    code: Code
    base: str
    offset: int
    kind: str
    wide: bool = True

    def _pointer(self, index: Value | int) -> tuple[Value, str]:
        item, base = Value(self.code, "", self.kind, self.wide), self.base
        if self.offset:
            base = self.code.emit(f"getelementptr i8, ptr {base}, i64 {self.offset}", "ptr").name
        if isinstance(index, Value) or index:
            text = f"getelementptr {item.type}, ptr {base}, {self.code.index(index)}"
            base = self.code.emit(text, "ptr").name
        return item, base

    def at(self, index: Value | int) -> Array:
        """The part from `index` on."""
        return Array(self.code, self._pointer(index)[1], 0, self.kind, self.wide)

    def __getitem__(self, index: Value | int) -> Value:
        item, pointer = self._pointer(index)
        return self.code.emit(f"load {item.type}, ptr {pointer}, align 4", self.kind, self.wide)

    def __setitem__(self, index: Value | int, x: Value) -> None:
        self.code.lines.append(f"store {x}, ptr {self._pointer(index)[1]}, align 4")


@dataclass
class Round:
    """A loop's counter, and the values that it carries: set `carried` to the next round's."""

    index: Value
    carried: list[Value]


@dataclass
class Code:
    """The body of one function. `module` holds the other definitions, by name."""

    module: dict[str, str] = field(default_factory=dict)
    lines: list[str] = field(default_factory=lambda: ["entry:"])
    block: str = "entry"

    def emit(self, text: str, kind: str, wide: bool = True) -> Value:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {text}")
        return Value(self, name, kind, wide)

    def literal(self, number: float, kind: str, wide: bool = True) -> Value:
        if kind in _SUFFIXES:
            exact = float(np.float32(number) if kind == SINGLE else number)
            text = "0x" + struct.pack(">d", exact).hex()
        else:
            text = str(int(number))
        name = f"<{', '.join([f'{kind} {text}'] * LANES)}>" if wide else text
        return Value(self, name, kind, wide)

    def index(self, number: Value | int) -> Value:
        return number if isinstance(number, Value) else self.literal(number, INDEX, wide=False)

    def call(self, name: str, kind: str, args: Sequence[object], wide: bool = True) -> Value:
        result = Value(self, "", kind, wide)
        return self.emit(f"call {result.type} {name}({', '.join(map(str, args))})", kind, wide)

    def shared(self, name: str, body: Callable[..., Value], *args: Value) -> Value:
        """`body(*args)`, written once for all its uses."""
        name = f"@{name}.{args[0].kind}"
        if name not in self.module:
            inner = Code(self.module)
            own = [Value(inner, f"%a{i}", arg.kind) for i, arg in enumerate(args)]
            inner.lines.append(f"ret {body(*own)}")
            head = f"internal {args[0].type} {name}({', '.join(map(str, own))})"
            self.module[name] = inner.definition(head)
        return self.call(name, args[0].kind, args)

    def definition(self, head: str) -> str:
        return "\n".join([f"define {head} nounwind {{", *self.lines, "}"])

    def _enter(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self.block = block

    @contextmanager
    def while_(self, condition: Callable[[], Value]) -> Iterator[None]:
        """For a loop whose state is in memory."""
        tag = f"while{len(self.lines)}"
        self.lines.append(f"br label %{tag}")
        self._enter(tag)
        self.lines.append(f"br {condition()}, label %{tag}.body, label %{tag}.end")
        self._enter(f"{tag}.body")
        yield
        self.lines.append(f"br label %{tag}")
        self._enter(f"{tag}.end")

    @contextmanager
    def loop(
        self, stop: Value | int, carried: Sequence[Value] = (), start: Value | int = 0, by: int = 1
    ) -> Iterator[Round]:
        """Afterwards, the loop's `carried` holds the last values."""
        if isinstance(start, int) and isinstance(stop, int) and 0 < stop - start <= by:
            yield Round(self.index(start), list(carried))
            return
        tag, before, first = f"loop{len(self.lines)}", self.block, [self.index(start), *carried]
        self.lines.append(f"br label %{tag}")
        self._enter(tag)
        top = len(self.lines)
        now = [self.emit("", x.kind, x.wide) for x in first]
        self.lines.append(f"br {now[0] < stop}, label %{tag}.body, label %{tag}.end")
        self._enter(f"{tag}.body")
        yield (loop := Round(now[0], now[1:]))
        for i, (x, a, b) in enumerate(zip(now, first, [now[0] + by, *loop.carried], strict=True)):
            self.lines[top + i] += f"phi {x.type} [{a.name}, %{before}], [{b.name}, %{self.block}]"
        self.lines.append(f"br label %{tag}")
        self._enter(f"{tag}.end")
        loop.carried = now[1:]
