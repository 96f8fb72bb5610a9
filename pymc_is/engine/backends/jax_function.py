"""A whole graph as one node, which JAX compiles and evaluates for many points at once."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.mode import get_mode
from pytensor.graph.fg import FunctionGraph
from pytensor.raise_op import CheckAndRaise

from pymc_is import _compat
from pymc_is.engine.backends.pytensor_function import Compiled
from pymc_is.engine.ir import nodes
from pymc_is.engine.ir.nodes import Node
from pymc_is.runtime.locks import FOREIGN_CODE, fork_safe_lock

_MOST_POINTS = 2048  # in one call: with more, the cost of calling is already lost in the rest
_MOST_ELEMENTS = 1 << 18  # in one call's result, as in the widest array of a `Program`
_WIDTH_RATIOS = (256, 16, 1)  # each width costs a compilation, so there are few and far apart
_MOST_CALLS = 4  # of one width, before one call of the next is cheaper despite its padding


class Jaxed(Compiled):
    """`function` of one point's arrays, which gives a list of arrays, for batches of points."""

    def __init__(self, function: Callable[..., Any], examples: Sequence[np.ndarray]) -> None:
        self._jax, self._double = jax, double = _compat.jax_and_double_precision()
        self._examples = [np.asarray(x, float) for x in examples]
        self.random, self.looped = False, ()

        def joined(*point: Any) -> Any:
            parts = [jax.numpy.ravel(x).astype(float) for x in function(*point)]
            return jax.numpy.concatenate(parts)

        with FOREIGN_CODE, double():
            traced = jax.make_jaxpr(function)(*self._examples)
        self._joined, self._shapes = joined, [x.shape for x in traced.out_avals]
        self._size = sum(map(math.prod, self._shapes))
        touched = sum(math.prod(x.aval.shape) for step in traced.eqns for x in step.outvars)
        self.work = 1 + touched // max(self._size, 1)
        most = min(_MOST_POINTS, _MOST_ELEMENTS // max(self._size, 1))
        self._widths = sorted({max(most // ratio, 1) for ratio in _WIDTH_RATIOS})
        self._programs: dict[tuple[int, ...], Any] = {}
        self._lock = fork_safe_lock()

    @classmethod
    def of(cls, inputs: list[Any], graph: list[Any], examples: list[np.ndarray]) -> "Jaxed":
        _, double = _compat.jax_and_double_precision()
        try:
            from pytensor.link.jax.dispatch import jax_funcify

            with FOREIGN_CODE, double(), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                function = jax_funcify(_for_jax(inputs, graph))

            def typed(*point: Any) -> Any:
                pairs = zip(point, inputs, strict=True)
                return function(*(value.astype(x.type.dtype) for value, x in pairs))

            return cls(typed, examples)
        except (NotImplementedError, TypeError, IndexError) as error:
            raise ValueError(
                f"JAX cannot run this model: {str(error).partition(chr(10))[0]} "
                "Leave out the backend argument."
            ) from error

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        n = max(x.shape[-1] for x in arrays)
        width = next((w for w in self._widths if n <= _MOST_CALLS * w), self._widths[-1])
        results = np.empty((self._size, n))
        with self._double():
            for start in range(0, n, width):
                # The padding repeats the last point, which is as valid as any.
                chosen = np.minimum(np.arange(start, start + width), n - 1)
                batch = [x.take(chosen, -1, mode="clip").astype(float, copy=False) for x in arrays]
                values = np.asarray(self._program(batch)(*batch))
                results[:, start : start + width] = values[:, : n - start]
        return results

    def _program(self, batch: list[np.ndarray]) -> Any:
        key = batch[0].shape
        with self._lock:
            if key not in self._programs:
                batched = self._jax.jit(self._jax.vmap(self._joined, -1, -1))
                self._programs[key] = batched.lower(*batch).compile()
            return self._programs[key]

    def pull_back(self, args: Sequence[Node], g: Node) -> dict[int, Node]:
        return dict(enumerate(self._gradient.outputs([*args, nodes.numeric(g)])))

    @cached_property
    def _gradient(self) -> "Jaxed":
        def slopes(*point: Any) -> Any:
            return self._jax.vjp(self._joined, *point[:-1])[1](point[-1])

        return Jaxed(slopes, [*self._examples, np.ones(self._size)])


def _for_jax(inputs: list[Any], outputs: list[Any]) -> FunctionGraph:
    """A copy in the forms that JAX has. It would skip checks, so they give -inf or NaN instead."""
    graph = FunctionGraph(inputs, outputs, clone=True)
    get_mode("JAX").including("local_check_parameter_to_ninf_switch").optimizer.rewrite(graph)
    for step in graph.toposort():
        value, *conditions = step.inputs or [None]
        if isinstance(step.op, CheckAndRaise) and value.type.dtype.startswith("float"):
            holds = pt.all([pt.as_tensor(condition) for condition in conditions])
            checked = pt.switch(holds, value, np.array(np.nan, value.type.dtype))
            if isinstance(value.type, pt.TensorType):
                graph.replace(step.outputs[0], checked, import_missing=True)
    return graph
