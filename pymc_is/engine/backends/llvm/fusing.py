"""Gather steps into few loops, and give a place in memory to those that outlive their loop."""

from collections import defaultdict
from dataclasses import dataclass

from pymc_is.engine.backends.llvm.ir import DOUBLE, LANES
from pymc_is.engine.backends.llvm.steps import ROWS, SINKS, Step
from pymc_is.engine.ir.nodes import in_order

_FREE = ("input", "const", "view", "concat")  # these only name memory
#: Spare elements after an array: for a last block of a product, and a cumulative sum's zero.
SPARE = 8


@dataclass(frozen=True)
class Plan:
    """`groups` run in turn, each as one loop. `places` are byte offsets in the scratch memory.

    `homes` names the concat that each put writes to.
    """

    groups: list[list[Step]]
    places: dict[Step, int]
    homes: dict[Step, Step]
    n_bytes: int


def item_bytes(step: Step) -> int:
    return LANES * (8 if step.kind == DOUBLE else 4)


def _wait(step: Step, number: int) -> int:
    """1 if the argument `number` must be complete before `step` begins, and else 0."""
    arg = step.args[number]
    return int(arg.op not in _FREE and not (arg.op in ROWS and step.streams(number)))


def _phases(order: list[Step]) -> dict[Step, int]:
    """Rows are computed as late as can be, so in the loop that uses them. A sink waits only to
    join others of its length, which probably share its rows."""
    earliest: dict[Step, int] = {}
    meetings = defaultdict(set)
    for step in order:
        waits = (earliest[arg] + _wait(step, i) for i, arg in enumerate(step.args))
        earliest[step] = max(waits, default=0)
        if step.op in SINKS:
            meetings[step.length].add(earliest[step])
    phases = dict.fromkeys(order, earliest[order[-1]])
    for step in reversed(order):
        if step.op in SINKS:
            phases[step] = max(phase for phase in meetings[step.length] if phase <= phases[step])
        for i, arg in enumerate(step.args):
            phases[arg] = min(phases[arg], phases[step] - _wait(step, i))
    return phases


def planned(result: Step) -> Plan:
    order = in_order([result])
    # Looking an element up again is cheaper than storing it.
    again = {step for step in order if step.op == "take"}
    again -= {arg for x in order for i, arg in enumerate(x.args) if not x.streams(i)}
    phases, loops = _phases(order), defaultdict(list)
    for number, step in enumerate(order):
        if step.op not in _FREE and step not in again:
            loops[phases[step], step.length or -number].append(step)
    groups = [loops[key] for key in sorted(loops)]
    turn = {step: number for number, group in enumerate(groups) for step in group}
    homes = {put: step for step in order if step.op == "concat" for put in step.args}

    first: dict[Step, int] = {}
    last: dict[Step, int] = {}
    for step, number in turn.items():
        if step.op not in ROWS:
            first.setdefault(homes.get(step, step), number)
        for arg in step.args:
            while arg in again or arg.op == "view":
                arg = arg.args[0]
            if arg.op not in ("input", "const") and turn.get(arg) != number:
                first.setdefault(arg, turn.get(arg, number))
                last[arg] = number
    first.pop(result, None)
    places, n_bytes = _placed(first, last)
    return Plan(groups, places, homes, n_bytes)


def _placed(first: dict[Step, int], last: dict[Step, int]) -> tuple[dict[Step, int], int]:
    """An array takes over the place of a spent one of its size, so that more stays in the cache."""
    places, end = {}, 0
    held: dict[int, list[Step]] = defaultdict(list)
    for step in sorted(first, key=first.__getitem__):
        spare = SPARE * (step.op in ("product", "cumsum"))
        size = -(-(step.size + spare) * item_bytes(step) // 64) * 64
        spent = next((x for x in held[size] if last[x] < first[step]), None)
        if spent is None:
            places[step], end = end, end + size
        else:
            places[step] = places[spent]
            held[size].remove(spent)
        held[size].append(step)
    return places, end
