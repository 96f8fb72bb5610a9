"""A whole graph as one node, which PyTensor compiles and evaluates one point at a time."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_pymc
from pymc.pytensorf import find_rng_nodes, replace_rng_nodes, reseed_rngs, rewrite_pregrad
from pytensor.graph.basic import Variable

from pymc_is.engine.ir import nodes
from pymc_is.engine.ir.nodes import Node
from pymc_is.runtime.forks import Loop
from pymc_is.runtime.locks import FOREIGN_CODE

#: The cost of one trip through Python for one point, in array elements.
POINT_WORK = 20_000
EVERYTHING = "the whole model"


def typed(values: Sequence[np.ndarray], variables: Sequence[Variable]) -> list[np.ndarray]:
    pairs = zip(values, variables, strict=True)
    return [np.asarray(value).astype(variable.type.dtype) for value, variable in pairs]


class Compiled:
    """The outputs, flattened and joined. If they are `random`, a generator follows the inputs.

    `looped` names the operations that this is a loop for.
    """

    def __init__(
        self,
        inputs: list[Any],
        graph: list[Any],
        examples: list[np.ndarray],
        mode: Any,
        looped: tuple[str, ...] = (EVERYTHING,),
    ) -> None:
        self._inputs, self._examples, self._mode, self.looped = inputs, examples, mode, looped
        self._graph = replace_rng_nodes(graph)
        self._rngs = find_rng_nodes(self._graph)
        self.random = bool(self._rngs)
        with FOREIGN_CODE:
            self._function = compile_pymc(inputs, self._graph, mode=mode, on_unused_input="ignore")
            self.example = self._function(*typed(examples, inputs))
        self._shapes = [np.shape(x) for x in self.example]
        self._size = sum(map(math.prod, self._shapes))
        self.work = 1 + POINT_WORK // max(self._size, 1)

    def outputs(self, args: Sequence[Node]) -> list[Node]:
        return nodes.split(nodes.call(self, args, (self._size,)), self._shapes)

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        n = max(array.shape[-1] for array in arrays)
        given = [np.broadcast_to(x, (*x.shape[:-1], n)) for x in arrays[: len(self._inputs)]]
        given = typed(given, self._inputs)
        if not self.random:
            return Loop(self._at, self._size)(*given, np.empty((0, n)))
        with FOREIGN_CODE:  # each point goes on with the generators of the last
            reseed_rngs(self._rngs, int(arrays[-1][0].integers(1 << 62)))
            return Loop(self._at, self._size).here([*given, np.empty((0, n))])

    def _at(self, *point: np.ndarray) -> list[np.ndarray]:
        """The last array is empty. It counts the points of a graph that has no input."""
        return self._function(*point[:-1])

    def pull_back(self, args: Sequence[Node], g: Node) -> dict[int, Node]:
        """The adjoints of the continuous inputs, by their number."""
        slopes = self._gradient.outputs([*args[: len(self._inputs)], g])
        return dict(zip(self._continuous, slopes, strict=True))

    @property
    def _continuous(self) -> list[int]:
        return [i for i, x in enumerate(self._inputs) if x.type.dtype.startswith("float")]

    @cached_property
    def _gradient(self) -> "Compiled":
        g = pt.tensor(dtype="float64", shape=(self._size,))
        with FOREIGN_CODE:
            cost = rewrite_pregrad((g * pt.concatenate([x.ravel() for x in self._graph])).sum())
            wrt = [self._inputs[i] for i in self._continuous]
            slopes = pytensor.grad(cost, wrt, disconnected_inputs="ignore")
        examples = [*self._examples, np.ones(self._size)]
        return Compiled([*self._inputs, g], slopes, examples, self._mode, self.looped)
