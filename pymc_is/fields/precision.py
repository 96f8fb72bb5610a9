"""The latents' precision, as a sparse matrix less one of low rank.

A sum over many latents, as in a constraint to sum to zero, would link them all. So it becomes a
variable of its own, tied to them by a Lagrange multiplier. Eliminating those two gives back the
true curvature, as a Schur complement.
"""

from dataclasses import dataclass

import numpy as np

from pymc_is.engine import Entries, Node, const, gradient, nodes, rewritten, sparse_jacobian
from pymc_is.fields.paths import Paths

#: A sum of this many terms is kept apart, if its node has no more elements than the second figure.
_WIDE, _MOST_SUMS = 32, 48


@dataclass(frozen=True)
class Precision:
    """The lower triangle `sparse`, less `ties @ inv(core) @ ties.T`. `slope` is the gradient."""

    slope: Node
    sparse: Entries
    ties: Node
    core: Node

    @classmethod
    def of(cls, paths: Paths) -> "Precision":
        x, n = paths.latents, paths.latents.size
        total = sum((nodes.reduce("sum", term) for term in paths.terms), const(0.0))
        (slope,) = gradient(total, [x])
        sums = _wide_sums(total, slope, x)
        # The latents, the sums and their multipliers, end to end.
        joint = nodes.placeholder((n + 2 * (count := sum(s.size for s in sums)),))
        own, *extra = nodes.split(joint, [x.shape, *(s.shape for s in sums * 2)])
        free = {x: own} | dict(zip(sums, extra, strict=False))
        (lagrangian,) = rewritten([total], replaced=free)
        for s, multiplier in zip(sums, extra[len(sums) :], strict=True):
            (value,) = rewritten([s], replaced={k: v for k, v in free.items() if k is not s})
            lagrangian += nodes.reduce("sum", multiplier * (value - free[s]))
        found = sparse_jacobian(gradient(lagrangian, [joint])[0], joint)
        at = nodes.concat([x, *sums, *(_pull_on(s, total) for s in sums)])
        found = Entries(
            found.rows, found.columns, -rewritten([found.values], replaced={joint: at})[0]
        )
        diagonal = Entries(np.arange(n), np.arange(n), const(np.zeros(n)))
        sparse = Entries.summed([found[(found.rows < n) & (found.columns <= found.rows)], diagonal])
        return cls._anchored(slope, sparse, found[found.rows >= n], count)

    @classmethod
    def _anchored(cls, slope: Node, sparse: Entries, rest: Entries, count: int) -> "Precision":
        """Without a sum, the sparse part may be singular. So one term of each has its curvature
        doubled there, and the low rank takes that back."""
        n, terms = slope.size, rest[(rest.rows >= slope.size + count) & (rest.columns < slope.size)]
        anchors = np.unique(terms.columns[np.unique(terms.rows, return_index=True)[1]])
        places = np.flatnonzero(sparse.rows == sparse.columns)[anchors]
        added, rank = nodes.take(sparse.values, places), 2 * count + len(anchors)
        own = np.arange(2 * count, rank)
        rows = np.concatenate([rest.rows - n, own, own])
        columns = np.concatenate([rest.columns, anchors, n + own])
        values = nodes.concat([rest.values, added, added])
        both = nodes.scatter(values, columns * rank + rows, (n + rank) * rank)
        ties, core = nodes.split(both, [(n, rank), (rank, rank)])
        doubled = sparse.values * (1.0 + np.isin(np.arange(len(sparse.rows)), places))
        return cls(slope, Entries(sparse.rows, sparse.columns, doubled), ties, core)


def _wide_sums(total: Node, slope: Node, x: Node) -> list[Node]:
    """Those whose values the gradient needs, so not the sums of the log density's own terms."""
    needed = nodes.dependents([slope], [x])
    sums = [s for s in nodes.in_order([total]) if s.op in ("reduce", "linear", "matmul")]
    sums = [s for s in sums if s in needed and not s.boolean and s.size <= _MOST_SUMS]
    sums = [s for s in sums if max(arg.size for arg in s.args) >= _WIDE]
    return [s for s in sums if len(sparse_jacobian(s, x).rows) >= _WIDE * s.size]


def _pull_on(node: Node, total: Node) -> Node:
    """The derivative of `total` by an inner node."""
    stand_in = nodes.placeholder(node.shape)
    slope = gradient(rewritten([total], replaced={node: stand_in})[0], [stand_in])
    return rewritten(slope, replaced={stand_in: node})[0]
