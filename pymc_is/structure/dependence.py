"""Split the log density into pieces, and read from the graph which coordinates each one uses.

Trial points could miss a link. The graph can only show one too many.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_is.engine import Node, apply, linalg, nodes, rewritten, take_by_point
from pymc_is.targets.density import Target

_MOST_LINKS = 2e7  # of one node: half a gigabyte as a sparse matrix
_LINEAR = "add sub neg reshape broadcast take scatter concat linear cumsum".split()  # noqa: SIM905


class Entangled(Exception):
    """Some element uses more of the coordinates than was allowed."""


@dataclass(frozen=True)
class Dependence:
    """The elements of `pieces` and of `rest` add up to the log density.

    `uses` has a matrix for each piece, with a row for each element and a column for each of the
    chosen coordinates. `rest` uses none of them.
    """

    pieces: list[Node]
    uses: list[sparse.csr_array]
    rest: list[Node]

    @classmethod
    def of(cls, target: Target, names: Collection[str], widest: float = np.inf) -> "Dependence":
        """On the variables `names`, of whose coordinates an element may use the `widest`."""
        return cls.among(target.terms.outputs, inputs_of(target, names), widest)

    @classmethod
    def among(cls, terms: Sequence[Node], inputs: list[Node], widest: float) -> "Dependence":
        pieces = pieces_of(terms, inputs)
        links = _links(pieces, inputs, widest)
        varying = [piece for piece in pieces if piece in links]
        return cls(varying, [links[x] for x in varying], [x for x in pieces if x not in links])

    @staticmethod
    def of_element(target: Target, names: Collection[str], term: Node) -> sparse.csr_array:
        """The coordinates that each element of `term` uses, apart from its parameter checks."""
        return used_by(term, inputs_of(target, names))

    @property
    def neighbours(self) -> sparse.csr_array:
        """Which coordinates meet in some element, each with itself too."""
        uses = sparse.vstack(self.uses)
        return (uses.T @ uses).tocsr()


def used_by(term: Node, inputs: list[Node]) -> sparse.csr_array:
    """As (element of `term`, element of `inputs`)."""
    (term,) = rewritten([term], replaced=_passed([term], inputs))
    none = sparse.csr_array((term.size, sum(x.size for x in inputs)))
    return _links([term], inputs, np.inf).get(term, none)


def fixed_parts(outputs: list[Node], latents: list[Node]) -> list[Node]:
    """The nodes that are worth computing once, where only the `latents` change."""
    varying = nodes.dependents(outputs, latents)
    uses = [arg for node in nodes.in_order(outputs) if node in varying for arg in node.args]
    return [x for x in dict.fromkeys(uses + outputs) if x not in varying and not x.constant]


def degrees(target: Target, sets: np.ndarray) -> np.ndarray:
    """Bounds on the log density's degree as a polynomial in each of the `sets`, which mark their
    coordinates as (coordinate, set). Any other operation, such as a comparison, makes it infinite.
    """
    pairs = zip(target.terms.inputs, target.space.variables.values(), strict=True)
    marks = {x: sets[variable.span] for x, variable in pairs}
    found = {x: own.any(axis=0) * 1.0 for x, own in marks.items()}
    for node in nodes.in_order(target.terms.outputs, list(marks)):
        args = [found[x] for x in node.args]
        top = np.max([np.zeros(sets.shape[1]), *args], axis=0)
        name = node.param if node.op == "map" else node.op
        if name in ("take", "reshape") and node.args[0] in marks:  # a part of a variable
            marks[node] = marks[node.args[0]][np.ravel(node.param) if name == "take" else ...]
            found[node] = marks[node].any(axis=0) * 1.0
        elif name in ("mul", "matmul", "square"):
            found[node] = args[0] + args[-1]
        elif name in _LINEAR or _reduces(node, "sum"):
            found[node] = top
        elif name == "where" or _function_of(node) is linalg.solve_triangular:
            found[node] = np.where(args[0], np.inf, top)
        else:
            is_linear_in_first = name == "div" or node.param is take_by_point
            found[node] = np.where(args[1] if is_linear_in_first else top, np.inf, top)
    return np.max([found[x] for x in target.terms.outputs], axis=0)


def _function_of(node: Node) -> object:
    return getattr(getattr(node.param, "function", None), "func", None)


def inputs_of(target: Target, names: Collection[str]) -> list[Node]:
    pairs = zip(target.space.variables, target.terms.inputs, strict=True)
    return [node for name, node in pairs if name in names]


def _links(outputs: list[Node], inputs: list[Node], widest: float) -> dict[Node, sparse.csr_array]:
    ends = np.cumsum([0, *(node.size for node in inputs)])
    whole = sparse.eye_array(ends[-1], format="csr")
    links = {node: whole[a:b] for node, a, b in zip(inputs, ends, ends[1:], strict=False)}
    for node in nodes.in_order(outputs, inputs):
        parts = [_read(node, i, links[x], widest) for i, x in enumerate(node.args) if x in links]
        if parts := list({id(part): part for part in parts}.values()):
            links[node] = sum(parts[1:], parts[0]).sign() if parts[1:] else parts[0]
            if np.diff(links[node].indptr).max(initial=0) > widest:
                raise Entangled
    return links


def _passed(terms: Sequence[Node], inputs: Sequence[Node]) -> dict[Node, Node]:
    """The parameter checks that vary with `inputs`, each with what stands for its passing."""
    varying = nodes.dependents(terms, inputs)
    return {
        node: nodes.const(np.ones(node.shape, bool))
        for node in nodes.in_order(terms)
        if node in varying and _reduces(node, "all") and node.size == 1
        if _only_forbids(node, terms)
    }


def pieces_of(terms: Sequence[Node], inputs: Sequence[Node]) -> list[Node]:
    """The terms with their sums undone, and each parameter check as pieces of 0 or -inf."""
    passed = _passed(terms, inputs)
    conditions = rewritten([check.args[0] for check in passed], replaced=passed)
    terms = rewritten(terms, replaced=passed)
    terms += [apply("where", x, 0.0, -np.inf) for x in conditions]
    varying = nodes.dependents(terms, inputs)
    pooled = nodes.dependents(terms, [x for x in varying if _reduces(x, "sum")])

    def undone(x: Node, factor: Node) -> Iterator[Node]:
        parts = [(arg, factor * (x.size / arg.size)) for arg in x.args if arg.size]
        if x not in pooled:
            yield x * factor
        elif x.op in ("reshape", "concat") or _reduces(x, "sum"):
            yield from (piece for arg in x.args for piece in undone(arg, factor))
        elif x.op == "broadcast" or x.applies("add") or x.applies("sub") or x.applies("neg"):
            if x.applies("sub") or x.applies("neg"):
                parts[-1] = parts[-1][0], -parts[-1][1]
            yield from (piece for part in parts for piece in undone(*part))
        elif x.applies("where") and x.args[2].equals(-np.inf):
            yield apply("where", x.args[0], 0.0, -np.inf) * factor
            yield from undone(*parts[1])
        elif x.applies("mul") and (by := [y for y in x.args if y.size == 1 and y not in varying]):
            yield from undone(x.args[x.args[0] is by[0]], factor * nodes.reshape(by[0], ()))
        elif x.applies("div") and x.args[1].size == 1 and x.args[1] not in varying:
            yield from undone(x.args[0], factor / nodes.reshape(x.args[1], ()))
        else:
            yield x * factor

    return [piece for term in terms for piece in undone(term, nodes.const(1.0))]


def _reduces(node: Node, kind: str) -> bool:
    return node.op == "reduce" and node.param[0] == kind


def _only_forbids(condition: Node, outputs: Sequence[Node]) -> bool:
    """Whether all that `condition` can do is to make whole terms -inf, as a parameter check does.

    Each of its elements then passes or fails by itself.
    """
    conditions, guarded = {condition}, set[Node]()
    for node in nodes.in_order(outputs):
        passes = node.applies("and") or node.op in ("reshape", "concat", "broadcast")
        forbids = node.applies("where") and node.args[2].equals(-np.inf)
        if conditions.isdisjoint(node.args):
            if not guarded.isdisjoint(node.args):
                adds = node.applies("add") or _reduces(node, "sum")
                keeps = node.op in ("reshape", "concat") or adds
                keeps |= node.applies("where") and node.args[0].constant  # a fold that is left out
                if not (keeps or forbids):
                    return False
                guarded.add(node)
        elif passes or _reduces(node, "all"):
            conditions.add(node)
        elif forbids:
            guarded.add(node)
        else:
            return False
    return True


def _read(node: Node, i: int, links: sparse.csr_array, widest: float) -> sparse.csr_array:
    """The coordinates that each element of `node` uses through the `links` of its argument `i`."""
    arg, function = node.args[i], _function_of(node)
    elementwise = node.op in ("map", "broadcast") or (node.param is take_by_point and i == 1)
    if node.op == "reshape" or (elementwise and arg.size == node.size):
        return links
    rows, columns = nodes.positions(node), nodes.positions(arg)
    if node.op == "take":
        columns = node.param
    elif node.op == "concat":
        rows = rows[node.param[i] : node.param[i + 1]]
    elif node.op == "scatter":
        rows = node.param
    elif node.op == "reduce":
        rows = rows.reshape([1 if a in node.param[1] else n for a, n in enumerate(arg.shape)])
    elif node.op == "linear":
        if np.count_nonzero(node.param[:1] * np.diff(links.indptr)) > widest**2:
            raise Entangled  # as in any regression, and seen at no cost
        rows, columns = np.nonzero(node.param)
    elif node.op == "matmul" and i == 0:
        rows, columns = rows[..., None], columns[..., None, :]
    elif node.op == "matmul" or (function is linalg.solve_triangular and i == 1):
        rows, columns = rows[..., None], columns.swapaxes(-1, -2)[..., None, :, :]
    elif node.op == "cumsum":
        rows = rows[..., None]
        columns = np.expand_dims(np.moveaxis(columns, node.param, -1), node.param)
    elif not elementwise:
        rows, columns = rows.reshape(-1, 1), columns.reshape(1, -1)
    count = np.prod(np.broadcast_shapes(rows.shape, columns.shape), dtype=float)
    if count * max(links.nnz / arg.size, 1) > _MOST_LINKS:
        raise Entangled
    places = tuple(x.ravel() for x in np.broadcast_arrays(rows, columns))
    return (sparse.csr_array((np.ones(int(count)), places), (node.size, arg.size)) @ links).sign()
