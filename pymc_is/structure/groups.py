"""Which latents form groups, and each group's part of the log density."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_is.engine import Node, apply, nodes, rewritten, take_by_point
from pymc_is.structure.dependence import Dependence, Entangled, degrees, inputs_of
from pymc_is.targets.density import Target
from pymc_is.targets.space import Subspace

#: Coordinates of a group. A lattice for more would need thousands of points.
LARGEST_GROUP = 4
#: Chooses a piece by the coordinates that its elements use.
Filter = Callable[[sparse.csr_array], bool]


class Groups:
    """The latents `names`, whose coordinates are numbered from zero among themselves.

    `owners` has each one's group. `space` is that of the other variables, and `inputs` are those.
    """

    def __init__(self, target: Target, names: tuple[str, ...]) -> None:
        self.target, self.names = target, names
        self.dependence = Dependence.of(target, names, LARGEST_GROUP)
        self.neighbours = self.dependence.neighbours
        self.count, self.owners = connected_components(self.neighbours, directed=False)
        self.width = int(np.bincount(self.owners).max())
        self.mask = target.space.mask([target.space.variables[name] for name in names])
        self.space = Subspace(target.space, ~self.mask)
        self.inputs = inputs_of(target, self.space.variables)
        self.latents = inputs_of(target, names)

    @classmethod
    def of(cls, target: Target, names: Iterable[str]) -> "Groups | None":
        """None if some term ties many of the latents together."""
        ordered = tuple(sorted(names, key=list(target.space.variables).index))

        def build() -> Groups | None:
            try:
                return cls(target, ordered)
            except Entangled:
                return None

        return target.keep((cls, ordered), build)

    @cached_property
    def are_quadratic(self) -> bool:
        """Whether the graph shows that the latents are Gaussian given the other variables."""
        is_real = not self.target.space.discrete[self.mask].any()
        return is_real and bool(degrees(self.target, self.mask[:, None])[0] <= 2)

    @cached_property
    def slots(self) -> np.ndarray:
        """Each coordinate's place in an array of shape (group, member), flattened."""
        order = np.argsort(self.owners, kind="stable")
        rank = np.arange(len(order)) - np.searchsorted(self.owners[order], self.owners[order])
        return self.owners * self.width + rank[np.argsort(order)]

    def by_group(self, values: np.ndarray, padding: float) -> np.ndarray:
        """An array that begins with the coordinates, with the axes (group, member) instead."""
        padded = np.full((self.count * self.width, *values.shape[1:]), padding, values.dtype)
        padded[self.slots] = values
        return padded.reshape(self.count, self.width, *values.shape[1:])

    def flat(self, grouped: np.ndarray) -> np.ndarray:
        """Undo `by_group`."""
        rows = grouped.reshape(self.count * self.width, *grouped.shape[2:])
        return rows if np.array_equal(self.slots, np.arange(len(rows))) else rows[self.slots]

    def local(self, owners: np.ndarray, count: int, chosen: Filter = lambda uses: True) -> Node:
        """The sums of the `chosen` pieces' elements, each under the last of its latents' `owners`.

        Where a failed parameter check leaves a term undefined, the sum is -inf.
        """
        total = nodes.const(np.zeros(count))
        for piece, uses in zip(self.dependence.pieces, self.dependence.uses, strict=True):
            if chosen(uses) and len(linked := np.flatnonzero(np.diff(uses.indptr))):
                own = np.maximum.reduceat(owners[uses.indices], uses.indptr[linked])
                part, one_each = nodes.take(piece, linked), np.array_equal(own, np.arange(count))
                total = total + (part if one_each else nodes.scatter(part, own, count))
        return apply("where", apply("isnan", total), -np.inf, total)

    def given(self, outputs: Sequence[Node], latents: Node) -> list[Node]:
        """The `outputs`, with the vector `latents` in place of their inputs."""
        parts = nodes.split(latents, [node.shape for node in self.latents])
        return rewritten(outputs, _folded, dict(zip(self.latents, parts, strict=True)))

    @cached_property
    def rest(self) -> list[Node]:
        """The terms that use no latent."""
        found = self.dependence
        pairs = zip(found.pieces, found.uses, strict=True)
        free = [nodes.take(x, np.flatnonzero(np.diff(uses.indptr) == 0)) for x, uses in pairs]
        start = nodes.const(self.target.space.initial_point[self.mask])
        parts = self.given([*found.rest, *free], start)
        return [nodes.const(0.0), *(x for x in parts if x.size)]


def _folded(node: Node) -> Node | None:
    """What becomes simpler once labels are constants."""
    if node.param is take_by_point and node.args[1].constant:
        return nodes.take(node.args[0], node.args[1].param)
    if node.applies("mul") and any(x.equals(0) for x in node.args):
        return nodes.const(np.zeros(node.shape))
    return None
