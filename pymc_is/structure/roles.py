"""What each variable of a model is: a scale, a latent, an effect in small groups, a label, a count.

All is read from the graph, and only when it is first asked for. Whether a method pays on such a
variable is for that method to judge.
"""

from functools import cached_property

import numpy as np
from pytensor.graph.traversal import ancestors
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_is.engine import Node, nodes, rewritten, unchecked
from pymc_is.structure.dependence import Dependence, Entangled, degrees, inputs_of
from pymc_is.structure.groups import LARGEST_GROUP, Groups
from pymc_is.structure.supports import small_supports
from pymc_is.targets.density import Target

MOST_SCALES = 4  # coordinates: a grid on more would need too many nodes
MOST_HYPERPARAMETERS = 12  # coordinates beside a sparse field: a flow is quick to fit to so many
#: Functions that repeat or jump, and those that keep a shifted argument from making a bump.
_WAVES = ("sin", "cos", "mod", "floor", "ceil", "trunc", "floordiv")
_TAME = ("add", "sub", "neg", "mul", "div", "where", "log", "log1p", "gammaln")
_FEWEST_GROUPS = 5  # of effects; a flow fits fewer along with the rest


class Structure:
    """Variables go by their names, in the model's order."""

    def __init__(self, target: Target) -> None:
        self._target, self._variables = target, target.space.variables
        self.sizes = {name: len(v.coordinates) for name, v in self._variables.items()}
        self.continuous = [name for name, v in self._variables.items() if not v.discrete]

    @classmethod
    def of(cls, target: Target) -> "Structure":
        return target.keep(cls, lambda: cls(target))

    def mask(self, names: list[str]) -> np.ndarray:
        return self._target.space.mask([self._variables[name] for name in names])

    def largest_first(self, names: list[str]) -> list[str]:
        return sorted(names, key=lambda name: -self.sizes[name])

    @cached_property
    def parents(self) -> dict[str, list[str]]:
        """The variables that govern each one's prior, such as the scale of centred effects."""
        names = {v.rv: name for name, v in self._variables.items()}
        above = {name: ancestors(rv.owner.inputs) for rv, name in names.items()}
        return {name: [names[x] for x in own if x in names] for name, own in above.items()}

    def _is_unbounded(self, name: str) -> bool:
        transform = self._variables[name].transform
        return transform is None or "ZeroSum" in type(transform).__name__

    @cached_property
    def field(self) -> list[str]:
        """The continuous variables but for the scales, which are those both bounded and short."""
        return [k for k in self.continuous if self._is_unbounded(k) or self.sizes[k] > MOST_SCALES]

    @property
    def long_latents(self) -> list[str]:
        """Those of the field that are too long to be fitted as scales."""
        return [name for name in self.field if self.sizes[name] > MOST_SCALES]

    @cached_property
    def hyperparameters(self) -> list[str]:
        """The short variables that are bounded, or that multiply longer ones, as a log scale or an
        autoregression's coefficient does. The others only shift the latents, and go with them."""
        chosen, room = [], MOST_HYPERPARAMETERS
        for name in sorted(self.continuous, key=lambda k: (k in self.field, self.sizes[k])):
            longer = [k for k in self.field if self.sizes[k] > self.sizes[name]]
            fits = self.sizes[name] <= room
            if fits and (name not in self.field or self._multiplies(name, longer)):
                chosen.append(name)
                room -= self.sizes[name]
        return chosen

    @cached_property
    def is_bilinear(self) -> bool:
        """Whether long latents multiply each other, as abilities and an item's slopes do."""
        long = [k for k in self.long_latents if k not in self.hyperparameters]
        return any(self._multiplies(name, [k for k in long if k != name]) for name in long)

    @cached_property
    def rugged(self) -> list[str]:
        """The short variables that place a feature along the latents' rows, as a period, a change
        point or a bump's position does. Each place that fits is a summit of its own."""
        terms, found = self._products[0], []
        latent = nodes.dependents(terms, inputs_of(self._target, self.long_latents))
        order = nodes.in_order(x for x in terms if x in latent)
        for name in (k for k in self.continuous if k not in self.long_latents):
            own = nodes.dependents(terms, inputs_of(self._target, [name])) - latent
            maps = [x for x in order if x in own and x.op == "map" and x.size > MOST_SCALES]
            offsets = [x for x in maps if x.param in ("add", "sub") and _has_data(x)]
            shifted = nodes.dependents(terms, offsets)
            if any(
                x.param in _WAVES or x.boolean or x in shifted and x.param not in _TAME
                for x in maps
            ):
                found.append(name)
        return found

    @cached_property
    def _products(self) -> tuple[list[Node], list[Node]]:
        """The terms without their checks, and where they join values otherwise than by adding."""
        terms = unchecked(self._target.terms.outputs)
        joins = [
            x for x in nodes.in_order(terms) if x.op in ("map", "matmul", "call") and x.args[1:]
        ]
        return terms, [x for x in joins if not (x.applies("add") or x.applies("sub"))]

    def _multiplies(self, name: str, others: list[str]) -> bool:
        terms, products = self._products
        theirs = nodes.dependents(terms, inputs_of(self._target, others))
        own = nodes.dependents(terms, inputs_of(self._target, [name])) - theirs
        return any(x in theirs and not own.isdisjoint(x.args) for x in products)

    @cached_property
    def vectors(self) -> list[str]:
        """The latent vectors: those that are unbounded, or that other variables govern."""
        long = [name for name in self.continuous if self.sizes[name] > 1]
        return [name for name in long if self._is_unbounded(name) or self.parents[name]]

    @cached_property
    def gaussian(self) -> np.ndarray:
        """Marks each coordinate that is Gaussian given all the others, in whichever variable."""
        space = self._target.space
        return (degrees(self._target, np.eye(space.dim, dtype=bool)) == 2) & ~space.discrete

    def are_gaussian(self, mask: np.ndarray) -> bool:
        """Whether these continuous coordinates are so jointly."""
        return bool(degrees(self._target, mask[:, None])[0] <= 2)

    @cached_property
    def labels(self) -> list[str]:
        """The discrete variables whose values are few and fixed."""
        whole = self._target.whole
        sizes, variables = small_supports(whole)[1], whole.space.variables
        return [name for name in self._variables if sizes[variables[name].span].all()]

    @cached_property
    def counts(self) -> list[str]:
        """The other discrete variables."""
        return [k for k, v in self._variables.items() if v.discrete and k not in self.labels]

    def small_groups(self, names: list[str], widest: int = LARGEST_GROUP) -> Groups | None:
        """These variables, if given the rest they fall into independent groups no wider."""
        groups = Groups.of(self._target, names) if names else None
        return groups if groups and groups.width <= widest else None

    @cached_property
    def effects(self) -> Groups | None:
        """The largest continuous factor, with every other variable that has the same groups."""
        best, long = None, [k for k in self.continuous if self.sizes[k] >= _FEWEST_GROUPS]
        for name in self.largest_first(long):
            groups = self.small_groups([*best.names, name] if best else [name])
            if groups and groups.count >= (best.count if best else _FEWEST_GROUPS):
                best = groups if groups.space.dim or not best else best
        return best

    def links(self, mask: np.ndarray, widest: float = np.inf) -> sparse.csr_array:
        """Where the Hessian of the coordinates `mask` can be nonzero. Raises `Entangled` if a term
        uses more of them than the `widest`."""
        names = [name for name, v in self._variables.items() if mask[v.span].any()]
        inputs, terms = inputs_of(self._target, names), self._target.terms.outputs
        marks = {x: mask[self._variables[name].span] for x, name in zip(inputs, names, strict=True)}
        # A variable may hold a scale beside its latents. Where that is read, it links nothing.
        reads = (x for x in nodes.in_order(terms) if x.op == "take" and x.args[0] in marks)
        held = {x: nodes.placeholder(x.shape) for x in reads if not marks[x.args[0]][x.param].any()}
        found = Dependence.among(rewritten(terms, replaced=held), inputs, widest)
        own = np.flatnonzero(mask[self.mask(names)])
        return found.neighbours[own][:, own] if found.uses else sparse.csr_array((len(own),) * 2)

    def blocks(self, mask: np.ndarray, widest: int) -> np.ndarray | None:
        """The coordinates `mask` that are linked, as rows of their ranks, padded with their count.
        None if a row would be wider."""
        try:
            owners = connected_components(self.links(mask, widest), directed=False)[1]
        except Entangled:
            return None
        if (counts := np.bincount(owners)).max() > widest:
            return None
        blocks = np.full((len(counts), counts.max()), len(owners))
        blocks[np.arange(counts.max()) < counts[:, None]] = np.argsort(owners, kind="stable")
        return blocks


def _has_data(node: Node) -> bool:
    return any(x.constant and np.ptp(x.param) > 0 for x in node.args)
