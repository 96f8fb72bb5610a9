"""A model's graph in one scenario, cut at its random variables and tried at a few draws."""

from typing import Any

import numpy as np
from pymc.distributions.distribution import support_point
from pytensor.graph.traversal import ancestors, walk
from pytensor.tensor.random.op import RandomVariable

from pymc_is.engine import Batched
from pymc_is.targets.atoms import substituted
from pymc_is.targets.digests import takes_generator
from pymc_is.targets.distributions.factor import Factor
from pymc_is.targets.space import Values


class Graph:
    """`swaps` lead from the model's variables to this graph's. `probes` are their values."""

    def __init__(self, swaps: dict[Any, Any]) -> None:
        self.swaps, self.blanks = swaps, list[Any]()
        self.probes: Values = {}

    def of(self, x: Any) -> Any:
        return substituted([x], self.swaps)[0]

    def law_of(self, x: Any) -> Any:
        """A random variable's distribution, whether or not the graph is cut there."""
        node = x.owner.clone()
        node.inputs = substituted(node.inputs, self.swaps)
        node.outputs[x.index].name = None
        return node.outputs[x.index]

    def cut(self, x: Any, probes: np.ndarray, like: Any = None) -> None:
        self.swaps[x] = (x if like is None else like).type(x.name)
        self.blanks.append(self.swaps[x])
        self.probes[x.name] = probes

    def function(self, outputs: list[Any], may_compile: bool = True) -> Any:
        """Of the values by name, the number of draws, and a generator."""
        reached = set(ancestors(outputs))
        inputs = [x for x in self.blanks if x in reached]
        examples = [self.probes[x.name][..., 0] for x in inputs]
        batched = Batched(inputs, outputs, examples, may_compile=may_compile)
        return lambda values, n, rng=None: batched(*(values[x.name] for x in inputs), n=n, rng=rng)

    def tried(self, outputs: list[Any], may_compile: bool = True) -> list[np.ndarray]:
        first = {name: x[..., :1] for name, x in self.probes.items()}
        return list(self.function(outputs, may_compile)(first, 1, np.random.default_rng(0)))

    def shape_of(self, x: Any) -> tuple[int, ...]:
        try:
            return self.tried([x], may_compile=not is_law(x))[0].shape[:-1]
        except NotImplementedError as error:  # it cannot be drawn, or not without a compiler
            if isinstance(error.__context__, ValueError | IndexError):
                raise error.__context__ from None
            return self.tried([support_point(x)])[0].shape[:-1]

    def factor(self, law: Any, shape: tuple[int, ...]) -> Factor:
        examples = {name: x[..., 0] for name, x in self.probes.items()}
        return Factor(law, shape, self.blanks, examples, probes=self.probes)


def is_law(x: Any) -> bool:
    return takes_generator(x) or hasattr(x.owner and x.owner.op, "ndim_supp")


def support_ndim(law: Any) -> int:
    return int(getattr(getattr(law.owner.op, "core_op", law.owner.op), "ndim_supp", 0) or 0)


def parameters_of(rv: Any) -> list[Any]:
    """Those of a distribution and of the unnamed ones that it is made of, without their sizes."""

    def given(x: Any) -> list[Any]:
        if x is not rv and (x.name or not is_law(x)):
            return []
        op, inputs = x.owner.op, x.owner.inputs
        has_params = isinstance(op, RandomVariable) or getattr(op, "extended_signature", None)
        return [y for y in (op.dist_params(x.owner) if has_params else inputs) if is_array(y)]

    return [x for x in walk([rv], given) if not given(x) and x is not rv]


def is_array(x: Any) -> bool:
    return hasattr(x.type, "dtype")
