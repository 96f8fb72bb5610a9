"""Write the log density in coordinates in which its Hessian is sparse.

A walk that is written by `cumsum` links all its steps, but only neighbours on its path.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_is.engine import (
    Node,
    Program,
    apply,
    const,
    merge_duplicates,
    nodes,
    rewritten,
    sparse_jacobian,
    stable_form,
    unchecked,
)
from pymc_is.targets.density import Target

_SHORT = 16  # steps of a running sum that may as well all be linked


@dataclass(frozen=True)
class Paths:
    """`terms` add up to the log density of `scales` and `latents`, without its checks.

    `flat` gives the model's own coordinates for the latents, and `log_jacobian` what a density on
    those gains here. `inverse` undoes `flat`. The map is one to one whatever the model is.
    """

    scales: Node
    latents: Node
    terms: list[Node]
    flat: Node
    log_jacobian: Node
    inverse: Node

    @classmethod
    def of(cls, target: Target, mask: np.ndarray) -> "Paths":
        """`mask` marks the latents, and takes each variable whole."""
        scales, latents = (nodes.placeholder((int(x.sum()),)) for x in (~mask, mask))
        ranks, given = np.where(mask, np.cumsum(mask), np.cumsum(~mask)) - 1, {}
        for x, variable in zip(target.terms.inputs, target.space.variables.values(), strict=True):
            source = latents if mask[variable.span].all() else scales
            given[x] = nodes.take(source, ranks[variable.span].reshape(x.shape))
        terms = rewritten(unchecked(rewritten(target.terms.outputs, stable_form)), replaced=given)
        terms = merge_duplicates(terms, [scales, latents])
        sums = [x for x in nodes.in_order(terms) if x.op == "cumsum" and x.shape[x.param] > _SHORT]
        flat, gain, inverse, taken = latents, const(0.0), latents, np.zeros(latents.size, bool)

        def is_idle(node: Node) -> np.ndarray:
            """Marks what is zero at a point in general position, such as a step of no length."""
            z = target.checkpoints[:, :1]
            found = Program([scales, latents], [node])(z[~mask], z[mask])[0]
            return found.reshape(node.size) == 0

        while sums:
            if change := _along_path(walk := sums.pop(0), latents, taken, is_idle):
                steps, path, forward, own_gain = change
                parts = [flat, gain, *sums, *terms]
                flat, gain, *rest = rewritten(parts, replaced={latents: steps, walk: path})
                sums, terms, gain = rest[: len(sums)], rest[len(sums) :], gain + own_gain
                (inverse,) = rewritten([forward], replaced={latents: inverse})
        return cls(scales, latents, [*terms, gain], flat, gain, inverse)

    @cached_property
    def singled_out(self) -> np.ndarray:
        """The latents that some short term bends otherwise than a Gaussian's does."""
        varying = nodes.dependents(self.terms, [self.latents])
        maps = [x for x in nodes.in_order(self.terms) if x.op == "map" and x in varying]
        curved = [x for x in maps if x.param not in ("add", "sub", "neg", "mul", "div")]
        bent = nodes.dependents(self.terms, curved)
        short = [
            x for x in curved if x.size <= _SHORT and (x.param != "square" or x.args[0] in bent)
        ]
        used = nodes.concat(nodes.numeric(arg) for x in short for arg in x.args if arg in varying)
        return np.unique(sparse_jacobian(used, self.latents).columns)


def _along_path(
    walk: Node, x: Node, taken: np.ndarray, is_idle: Callable[[Node], np.ndarray]
) -> tuple[Node, Node, Node, Node] | None:
    """Let each step's own coordinate hold the path there, and mark it as `taken`.

    Gives the old coordinates and the walk from the new ones, the new from the old, and the log
    Jacobian. None if no step has a coordinate of its own.
    """
    steps = walk.args[0]
    links = sparse_jacobian(steps, x)
    links = links[~is_idle(links.values)]
    alone = np.flatnonzero(np.bincount(links.columns, minlength=x.size)[links.columns] == 1)
    alone = alone[np.argsort(taken[links.columns[alone]], kind="stable")]
    owners, first = np.unique(links.rows[alone], return_index=True)
    if not len(owners):
        return None
    own = links.columns[alone[first]]
    taken[own] = True

    def with_own(values: Node) -> Node:
        places = np.arange(x.size)
        places[own] = x.size + np.arange(len(own))
        return nodes.take(nodes.concat([x, values]), places)

    # For each step, the rank among the owners of the last one up to it. Before any, a spare zero.
    ranks = np.full(walk.size, -1)
    ranks[owners] = range(len(owners))
    owned = ranks.reshape(walk.shape) >= 0
    latest = np.maximum.accumulate(ranks.reshape(walk.shape), walk.param)
    before = np.roll(latest, 1, walk.param)
    np.moveaxis(before, walk.param, 0)[0] = -1
    padded = nodes.concat([const([0.0]), nodes.take(x, own)])
    moves = nodes.take(x, own) - nodes.take(padded, before.ravel()[owners] + 1)
    parts = [nodes.take(steps, owners), nodes.take(links.values, alone[first])]
    offsets, slopes = rewritten(parts, replaced={x: with_own(const(np.zeros(len(own))))})
    path = nodes.take(padded, latest + 1) + _sum_of_others(
        walk, ~owned & ~is_idle(steps).reshape(walk.shape)
    )
    forward = nodes.take(nodes.cumsum(apply("where", owned, steps, 0.0), walk.param), owners)
    gain = -nodes.reduce("sum", apply("log", apply("abs", slopes)))
    return with_own((moves - offsets) / slopes), path, with_own(forward), gain


def _sum_of_others(walk: Node, others: np.ndarray) -> Node:
    """The running sum of the steps `others`, such as a fixed start, which are few."""
    times = np.moveaxis(others, walk.param, 0).reshape(walk.shape[walk.param], -1).any(axis=1)
    if not times.any():
        return const(0.0)
    places = np.where(others, nodes.positions(walk), walk.size).compress(times, walk.param)
    places = np.insert(places, 0, walk.size, walk.param)
    sums = nodes.cumsum(nodes.take(nodes.concat([walk.args[0], const([0.0])]), places), walk.param)
    return nodes.take(sums, nodes.positions(sums).take(np.cumsum(times), walk.param))
