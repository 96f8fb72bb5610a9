"""Read from the graph of an event, or of a model's constraints, how near each point is to it.

As in structural reliability, a limit state is a function that is positive where the event holds.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from itertools import product
from typing import Any

import numpy as np

from pymc_is._types import BatchFunction
from pymc_is.engine import Node, Program, apply, nodes, rebuilt
from pymc_is.targets.density import Target

_MOST_BRANCHES = 256  # each is a few NumPy calls at every evaluation
_DEEPEST = 40  # operations below a comparison; a long recursion is no list of failure modes


def limit_states_of(target: Target, event: Any, holds: bool = True) -> BatchFunction | None:
    """A function with one row for each separate way to `event` being `holds`, positive there.

    None for an event that is no expression built from comparisons.
    """
    if callable(event):
        return None
    space = target.space
    try:
        graph = target.model[event] if isinstance(event, str) else event
        function = space.natural_function([graph])
        branches = _branches(function.outputs[0], holds)
        if not branches or function.outputs[0].size != 1:
            return None
        return _distinct(target, function.inputs, branches, lambda z: space.natural(z).values())
    except ValueError:  # it uses another model's variables of the same names
        return None


def constraint_limit_states(target: Target) -> BatchFunction | None:
    """The limit states of the event that no Potential is -inf, as far as their graphs show it."""
    first = len(target.model.basic_RVs)
    potentials = target.terms.outputs[first : first + len(target.model.potentials)]
    conditions = [nodes.reduce("all", c) for term in potentials for c in _conditions(term)]
    readable = [condition for condition in conditions if _branches(condition, True)]
    branches = _branches(reduce(partial(apply, "and"), readable), True) if readable else None
    if not branches:
        return None
    return _distinct(target, target.terms.inputs, branches, target.space.split)


def _conditions(term: Node) -> list[Node]:
    """Truth values that must hold for `term` to be above -inf."""
    found = []
    for node in nodes.in_order([term]):
        if node.applies("where") and node.args[2].equals(-np.inf):
            found.append(node.args[0])
        elif node.applies("where") and node.args[1].equals(-np.inf):
            found.append(apply("not", node.args[0]))
        elif node.applies("log") and node.args[0].applies("float"):
            found.append(node.args[0].args[0])
    return found


def _distinct(target: Target, inputs: Any, branches: list[Node], arrays: Callable) -> BatchFunction:
    """The branches as a function, without those that only repeat another."""
    space = target.space
    noise = np.random.default_rng(0).normal(size=(space.dim, 64)) * np.geomspace(0.1, 10, 64)
    probes = arrays(space.initial_point[:, None] + noise)
    program = Program(inputs, [nodes.concat(branches)])
    kept = np.sort(np.unique(np.nan_to_num(program(*probes)[0]), axis=0, return_index=True)[1])
    if len(kept) < len(branches):
        program = Program(inputs, [nodes.concat([branches[i] for i in kept])])
    return lambda z: program(*arrays(z))[0]


def _branches(event: Node, holds: bool) -> list[Node] | None:
    """Limit states of which one is positive where `event` is `holds`."""
    if event.op in ("reshape", "take", "broadcast") or event.applies("float"):
        inner = _branches(event.args[0], holds)
        return inner and [rebuilt(event, [limit_state]) for limit_state in inner]
    if event.op == "concat":
        parts = [_branches(part, holds) for part in event.args]
        best = [reduce(partial(apply, "maximum"), part) for part in parts if part]
        return [nodes.concat(best)] if len(best) == len(parts) else None
    if event.op == "reduce" and event.param[0] in ("any", "all"):
        inner = _branches(event.args[0], holds)
        if inner is None:
            return None
        if (event.param[0] == "any") != holds:
            return [nodes.reduce("min", reduce(partial(apply, "maximum"), inner), event.param[1])]
        if len(inner) * event.args[0].size <= _MOST_BRANCHES * event.size:
            return [one for limit_state in inner for one in _slices(limit_state, event.param[1])]
        return [nodes.reduce("max", limit_state, event.param[1]) for limit_state in inner]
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
        found = [nodes.broadcast(limit_state, event.shape) for limit_state in found]
        return found if len(found) <= _MOST_BRANCHES else [reduce(partial(apply, "maximum"), found)]
    if name in ("gt", "ge", "lt", "le"):
        whole = a - b if (name in ("gt", "ge")) == holds else b - a
        pieces = [p for p in _pieces(whole, {}) if not (p.constant and (p.param < 0).all())]
        # Where one piece suffices it is the lesser of the two, and where all are needed the whole
        # is. So nothing has to be known about the functions in between.
        return [apply("minimum", piece, whole) for piece in pieces] if len(pieces) > 1 else [whole]
    if name in ("eq", "neq") and (name == "eq") == holds:
        return [-apply("abs", a - b)]
    return None


def _pieces(x: Node, known: dict[Node, list[Node]], depth: int = 0) -> list[Node]:
    """Expressions without a maximum, minimum or absolute value, one of which `x` always equals."""
    if x in known or x.boolean or not x.args or depth > _DEEPEST:
        return known.get(x, [x])
    inner = [_pieces(arg, known, depth + 1) for arg in x.args]
    count, found = math.prod(map(len, inner)), [x]
    if x.applies("maximum") or x.applies("minimum"):
        found = [nodes.broadcast(piece, x.shape) for piece in inner[0] + inner[1]]
    elif x.applies("abs"):
        found = inner[0] + [-piece for piece in inner[0]]
    elif x.op == "reduce" and x.param[0] in ("max", "min"):
        if count * x.args[0].size <= _MOST_BRANCHES * x.size:
            found = [one for piece in inner[0] for one in _slices(piece, x.param[1])]
    elif x.op in ("reshape", "take", "broadcast") and count > 1:
        found = [rebuilt(x, [piece]) for piece in inner[0]]
    elif x.op == "map" and 1 < count <= _MOST_BRANCHES:
        found = [apply(x.param, *args) for args in product(*inner)]
    known[x] = found if len(found) <= _MOST_BRANCHES else [x]
    return known[x]


def _slices(x: Node, axes: tuple[int, ...]) -> list[Node]:
    """What a reduction of `x` over `axes` chooses among."""
    places = np.moveaxis(nodes.positions(x), axes, range(len(axes)))
    return [nodes.take(x, index) for index in places.reshape(-1, *places.shape[len(axes) :])]
