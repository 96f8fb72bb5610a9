"""The branches of a model's small mixtures, each of which can be forced to stand alone.

A mixture is read from the graph, as a `logaddexp` or a maximum over few terms, which any
`logsumexp` has. So it makes no difference which distribution or Potential wrote it.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice

import numpy as np

from pymc_is.engine import Node, NoGradient, Program, apply, joined_gradient, nodes, rewritten
from pymc_is.targets.density import Target, per_target

#: A mixture with more elements is over rows of data, where one branch for all has no mass.
_MOST_ELEMENTS, _MOST_BRANCHES = 64, 64
_MOST_SINGLY = 8  # elements that are also forced one by one; more would use up the forcings
_PROBES, _ROUNDING = 16, 1e-9  # a true branch gains nothing anywhere, so a few points tell
_MOST_FORCINGS = 64  # each costs a search for a mode


class Forcing:
    """What the log density gains when `node` gives way to `forced`, which is never positive."""

    def __init__(self, target: Target, terms: Sequence[Node], node: Node, forced: Node) -> None:
        self._space, self._inputs = target.space, target.terms.inputs
        own = [term for term in terms if node in nodes.in_order([term])]
        pairs = zip(rewritten(own, replaced={node: forced}), own, strict=True)
        gains = (nodes.reduce("sum", after - before) for after, before in pairs)
        self._gain = sum(gains, nodes.const(0.0))
        self._value = Program(self._inputs, [self._gain])

    def gain(self, z: np.ndarray) -> np.ndarray:
        return self._value(*self._space.split(z))[0]

    def lowers(self, z: np.ndarray) -> bool:
        """Whether it leaves a part of the density, as forcing a softmax's normalizer does not."""
        gain = self.gain(z)
        return bool(np.isfinite(gain).any() and not (gain > _ROUNDING).any())

    @cached_property
    def _slope(self) -> Program | None:
        with suppress(NoGradient):
            return Program(self._inputs, [joined_gradient(self._gain, self._inputs, [], True)])
        return None

    @property
    def has_gradient(self) -> bool:
        return self._slope is not None

    def gradient(self, z: np.ndarray) -> np.ndarray:
        assert self._slope is not None
        return self._slope(*self._space.split(z))[0]


@per_target
def forcings(target: Target) -> list[Forcing]:
    terms = target.terms.outputs
    every = sorted(_choices(terms), key=lambda choice: choice[0])
    found = (Forcing(target, terms, node, forced) for _, node, forced in every)
    z = _probes(target)
    lowering = (one for one in islice(found, 2 * _MOST_FORCINGS) if one.lowers(z))
    return list(islice(lowering, _MOST_FORCINGS))


def _choices(
    terms: Sequence[Node], most: float = _MOST_ELEMENTS
) -> Iterator[tuple[bool, Node, Node]]:
    """Whether only one element is forced, the node, and what takes its place."""
    order = nodes.in_order(terms)
    inner = {arg for node in order if _joins(node) for arg in node.args}
    for node in order:
        if _joins(node) and node not in inner and node.size <= most:
            for chosen in _elements(node.shape):
                for leaf in _leaves(node)[:_MOST_BRANCHES]:
                    forced = apply("where", chosen, nodes.broadcast(leaf, node.shape), node)
                    yield not chosen.all(), node, forced
        elif node.op == "reduce" and node.param[0] == "max":
            top, x, axes = node, node.args[0], node.param[1]
            if top.size <= most and x.size <= _MOST_BRANCHES * top.size:
                branches = tuple(n if a in axes else 1 for a, n in enumerate(x.shape))
                for chosen in _elements(nodes.keep_axes(top, x.shape, axes).shape):
                    for own in np.eye(x.size // top.size, dtype=bool):
                        barred = chosen & ~own.reshape(branches)
                        yield not chosen.all(), x, apply("where", barred, -np.inf, x)


def _elements(shape: nodes.Shape) -> list[np.ndarray]:
    size = int(np.prod(shape))
    singly = np.eye(size if 1 < size <= _MOST_SINGLY else 0, dtype=bool)
    return [np.ones(shape, bool), *(row.reshape(shape) for row in singly)]


def _leaves(node: Node) -> list[Node]:
    return [x for arg in node.args for x in _leaves(arg)] if _joins(node) else [node]


def _joins(node: Node) -> bool:
    return node.applies("logaddexp") or (node.applies("maximum") and node.size == 1)


@per_target
def has_mixture_prior(target: Target) -> bool:
    """Whether the prior of some variable is a mixture, of however many elements."""
    priors = target.terms.outputs[: len(target.model.free_RVs)]
    choices = islice(_choices(priors, np.inf), _MOST_FORCINGS)
    return any(Forcing(target, priors, x, y).lowers(_probes(target)) for _, x, y in choices)


def _probes(target: Target) -> np.ndarray:
    noise = np.random.default_rng(0).normal(size=(target.space.dim, _PROBES))
    return target.space.initial_point[:, None] + noise
