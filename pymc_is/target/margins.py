"""Read from an event's graph how near each point is to it."""

from collections.abc import Callable
from functools import partial, reduce
from itertools import product
from typing import Any

import numpy as np

from pymc_is.engine import nodes
from pymc_is.engine.nodes import Node, apply
from pymc_is.engine.program import Program
from pymc_is.target.density import Target

_MOST_BRANCHES = 12


def margins_of(target: Target, event: Any) -> Callable[[np.ndarray], np.ndarray] | None:
    """A function with one row for each separate way to the event, positive where it holds.

    None for an event that is no expression built from comparisons.
    """
    if callable(event):
        return None
    space = target.space
    try:
        function = space.natural_function(
            [target.model[event] if isinstance(event, str) else event]
        )
        branches = _branches(function.outputs[0], True)
        if not branches or function.outputs[0].size != 1:
            return None
        program = Program(function.inputs, [nodes.concat(branches)])
    except ValueError:  # it uses another model's variables of the same names
        return None
    return lambda z: program(*space.natural(z).values())[0]


def _branches(event: Node, holds: bool) -> list[Node] | None:
    """Margins of which one is positive where `event` is `holds`."""
    if event.op == "reshape" or event.applies("float"):
        inner = _branches(event.args[0], holds)
        return inner and [nodes.reshape(margin, event.shape) for margin in inner]
    if event.op == "reduce" and event.param[0] in ("any", "all"):
        inner = _branches(event.args[0], holds)
        if inner is None:
            return None
        if (event.param[0] == "any") != holds:
            return [nodes.reduce("min", reduce(partial(apply, "maximum"), inner), event.param[1])]
        if event.size == 1 and len(inner) * inner[0].size <= _MOST_BRANCHES:
            return [nodes.take(m, np.full(event.shape, i)) for m in inner for i in range(m.size)]
        return [nodes.reduce("max", margin, event.param[1]) for margin in inner]
    if event.op != "map" or not event.boolean:
        return None
    name, a, b = event.param, event.args[0], event.args[-1]
    if name == "not":
        return _branches(a, not holds)
    if name in ("and", "or"):
        first, second = _branches(a, holds), _branches(b, holds)
        if first is None or second is None:
            return None
        either = (name == "or") == holds
        found = first + second if either else [apply("minimum", *m) for m in product(first, second)]
        found = [nodes.broadcast(margin, event.shape) for margin in found]
        return found if len(found) <= _MOST_BRANCHES else [reduce(partial(apply, "maximum"), found)]
    if name in ("gt", "ge", "lt", "le"):
        high, low = (a, b) if (name in ("gt", "ge")) == holds else (b, a)
        if high.size > 1:
            return [side - low for side in _alternatives(high, 1.0)]
        highs, lows = _alternatives(high, 1.0), _alternatives(low, -1.0)
        few = len(highs) * len(lows) <= _MOST_BRANCHES
        return [x - y for x, y in product(highs, lows)] if few else [high - low]
    if name in ("eq", "neq") and (name == "eq") == holds:
        return [-apply("abs", a - b)]
    return None


def _alternatives(x: Node, sign: float) -> list[Node]:
    """Expressions of which `x` is the largest, or for a negative `sign` the least."""
    extreme = "max" if sign > 0 else "min"
    if x.op == "reshape":
        parts = _alternatives(x.args[0], sign)
    elif x.applies("abs") and sign > 0:
        parts = [x.args[0], -x.args[0]]
    elif x.applies(f"{extreme}imum"):
        parts = [nodes.broadcast(p, x.shape) for arg in x.args for p in _alternatives(arg, sign)]
    elif (
        x.op == "reduce"
        and x.param[0] == extreme
        and x.size == 1
        and x.args[0].size <= _MOST_BRANCHES
    ):
        parts = [
            nodes.take(p, np.array(i))
            for p in _alternatives(x.args[0], sign)
            for i in range(p.size)
        ]
    else:
        parts = [x]
    return [nodes.reshape(part, x.shape) for part in parts] if len(parts) <= _MOST_BRANCHES else [x]
