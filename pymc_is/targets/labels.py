"""Group the discrete coordinates that are independent given the rest, such as mixture labels.

A whole group then moves for the price of one evaluation. Independence is read from the graph:
trial points could miss a link, and the moves would then be wrong.
"""

from functools import partial

import numpy as np
from scipy import sparse

from pymc_is.engine import Node, Program, nodes, take_by_point
from pymc_is.mcmc.path import Group
from pymc_is.targets.density import Target

_FEWEST_GROUPED = 4  # a group's move takes three evaluations, and a single coordinate's one
_MOST_LINKS = 5e6


def discrete_groups(target: Target) -> tuple[Group, ...]:
    return target.keep(discrete_groups, lambda: _groups(target))


def _groups(target: Target) -> tuple[Group, ...]:
    coordinates = np.flatnonzero(target.space.discrete)
    if len(coordinates) < _FEWEST_GROUPED:
        return Group(coordinates).singly()
    try:
        terms, uses, checks = _uses(target, coordinates)
    except _Entangled:
        return Group(coordinates).singly()
    program, links = Program(target.terms.inputs, [terms]), sparse.vstack([uses, *checks]).tocsr()

    def local(own: sparse.csr_array, z: np.ndarray) -> np.ndarray:
        return own @ program(*target.space.split(z))[0]

    colours, groups = _coloured((links.T @ links).tocsr()), list[Group]()
    for colour in range(colours.max() + 1):
        members = np.flatnonzero(colours == colour)
        own = (uses[:, members].T > 0).astype(float).tocsr()
        group = Group(coordinates[members], partial(local, own))
        groups += [group] if len(members) >= _FEWEST_GROUPED else group.singly()
    return tuple(groups)


class _Entangled(Exception):
    """Nearly everything depends on every coordinate."""


def _uses(target: Target, coordinates: np.ndarray) -> tuple[Node, sparse.csr_array, list]:
    """The terms that vary with `coordinates`; which of those each element uses; and the same for
    each element of the terms' parameter checks."""
    space, links, checks = target.space, {}, []
    whole = sparse.eye_array(space.dim, format="csr")[:, coordinates]
    for node, variable in zip(target.terms.inputs, space.variables.values(), strict=True):
        if variable.discrete:
            links[node] = whole[variable.span]
    outputs = [_unsummed(term) for term in target.terms.outputs]
    for node in nodes.in_order(outputs, list(links)):
        if not any(arg in links for arg in node.args):
            continue
        if node.op == "reduce" and node.param[0] == "all" and _only_forbids(node, outputs):
            checks.append(links[node.args[0]])
            continue
        parts = [_reads(node, i) @ links[arg] for i, arg in enumerate(node.args) if arg in links]
        links[node] = sum(parts[1:], parts[0]).sign()
        if links[node].nnz > _MOST_LINKS:
            raise _Entangled
    varying = [term for term in outputs if term in links]
    return nodes.concat(varying), sparse.vstack([links[term] for term in varying]).tocsr(), checks


def _unsummed(term: Node) -> Node:
    while term.op == "reshape" or (term.op == "reduce" and term.param[0] == "sum"):
        term = term.args[0]
    return term


def _only_forbids(condition: Node, outputs: list[Node]) -> bool:
    """Whether all that `condition` can do is to make whole terms -inf, as a parameter check does.

    Each coordinate then passes or fails by itself, and a failure refuses the group's whole move.
    """
    conditions, guarded = {condition}, set[Node]()
    for node in nodes.in_order(outputs):
        passes = node.applies("and") or node.op in ("reshape", "concat", "broadcast")
        passes |= node.op == "reduce" and node.param[0] == "all"
        if conditions.isdisjoint(node.args):
            keeps = node.op == "reshape" or node.applies("add") or node.applies("where")
            if not guarded.isdisjoint(node.args):
                if not keeps or (node.applies("where") and not node.args[2].equals(-np.inf)):
                    return False
                guarded.add(node)
        elif passes:
            conditions.add(node)
        elif node.applies("where") and node.args[2].equals(-np.inf):
            guarded.add(node)
        else:
            return False
    return True


def _reads(node: Node, i: int) -> sparse.csr_array:
    """Which elements of its argument `i` each element of `node` may read."""
    arg, own = node.args[i], np.arange(node.size)
    rows, columns = own, nodes.positions(arg)
    if node.op in ("map", "broadcast") or (node.param is take_by_point and i == 1):
        columns = np.broadcast_to(columns, node.shape)
    elif node.op == "take":
        columns = node.param
    elif node.op == "concat":
        rows = own[node.param[i] : node.param[i + 1]]
    elif node.op == "scatter":
        rows = node.param
    elif node.op == "reduce":
        kept = [1 if axis in node.param[1] else n for axis, n in enumerate(arg.shape)]
        rows = np.broadcast_to(own.reshape(kept), arg.shape)
    elif node.op == "linear":
        rows, columns = np.nonzero(node.param)
    elif node.op != "reshape":
        if node.size * arg.size > _MOST_LINKS:
            raise _Entangled
        rows, columns = np.indices((node.size, arg.size))
    entries = np.ones(rows.size), (rows.ravel(), columns.ravel())
    return sparse.csr_array(entries, (node.size, arg.size))


def _coloured(linked: sparse.csr_array) -> np.ndarray:
    """Greedily, a colour for each coordinate that none of its neighbours has."""
    colours = np.full(linked.shape[0], -1)
    for i in range(len(colours)):
        used = set(colours[linked.indices[linked.indptr[i] : linked.indptr[i + 1]]])
        colours[i] = next(colour for colour in range(len(colours)) if colour not in used)
    return colours
