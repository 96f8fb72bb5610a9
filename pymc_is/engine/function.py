"""PyTensor graphs as batched functions: nodes where they serve, else one point at a time."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs

from pymc_is import _compat
from pymc_is.engine import nodes
from pymc_is.engine.compiled import Compiled, typed
from pymc_is.engine.lowering import Lowering
from pymc_is.engine.nodes import Node
from pymc_is.engine.preparing import FOREIGN_CODE, stabilized
from pymc_is.engine.program import Program

_log = logging.getLogger("pymc_is")


def as_tensor(variable: Variable) -> Any:
    """A plain tensor, also for a variable of `pymc.dims`."""
    return variable.values if hasattr(variable.type, "dims") else pt.as_tensor(variable)


def data_of(outputs: Sequence[Variable]) -> list[Any]:
    """The shared variables that hold data, such as `pm.Data` and the lengths of dims."""
    return [
        variable
        for variable in graph_inputs(outputs)
        if isinstance(variable, SharedVariable) and hasattr(variable.type, "dtype")
    ]


class Batched:
    """`outputs` as a function of `inputs`, for arrays with the points on the last axis.

    Parameters
    ----------
    inputs, outputs
        The graph, which is cut at `inputs` and never changed. Shared variables are read now.
    examples
        One valid value of each input.
    backend
        Compile with this PyTensor backend and go point by point, in place of using nodes.
    fixed
        Variables to replace first, such as observed ones by their data.
    may_compile
        If False, a graph that would have to be compiled raises NotImplementedError.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        examples: Sequence[np.ndarray],
        backend: str | None = None,
        fixed: Mapping[Variable, Variable] | None = None,
        may_compile: bool = True,
    ) -> None:
        self._variables = [variable.type() for variable in inputs]
        swaps = dict(zip(inputs, self._variables, strict=True))
        swaps |= {old: old.type.filter_variable(new) for old, new in (fixed or {}).items()}
        graph = clone_replace([as_tensor(output) for output in outputs], swaps)
        frozen = {
            data: data.type.constant_type(data.type, data.get_value()) for data in data_of(graph)
        }
        self._graph = clone_replace(graph, frozen) if frozen else graph
        self._examples = [np.asarray(example) for example in examples]
        self._mode = None if backend is None else _compat.pytensor_mode(backend)
        self.inputs = [nodes.placeholder(x.shape, x.astype(float)) for x in self._examples]
        lowering = Lowering()
        self._generator = lowering.generator
        self.outputs: list[Node] = []
        if backend is None:
            try:
                self._stable = stabilized(self._variables, self._graph)
                given = dict(zip(self._stable.inputs, self.inputs, strict=False))
                self.outputs = lowering.lower(self._stable.outputs, given)
                return
            except Exception as error:
                # Whatever went wrong, PyTensor's own evaluation is right or says why not.
                _log.debug("Evaluating point by point: %r", error)
                if not may_compile:
                    raise NotImplementedError(str(error)) from None
        self.outputs = self._one_point_nodes()

    @cached_property
    def program(self) -> Program:
        return Program([*self.inputs, self._generator], self.outputs)

    def __call__(
        self, *arrays: np.ndarray, n: int | None = None, rng: np.random.Generator | None = None
    ) -> list[np.ndarray]:
        """Evaluate at `n` points. `rng` feeds the graph's random variables, if it has any."""
        n = arrays[0].shape[-1] if n is None else n
        return self.program(*arrays, np.broadcast_to(np.array(rng, dtype=object), (n,)))

    def verify(self, *arrays: np.ndarray) -> None:
        """Compare with PyTensor's own evaluation at a few points; use that if they differ."""
        if not hasattr(self, "_stable"):
            return
        try:
            with FOREIGN_CODE, pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
                interpreted = pytensor.function(
                    self._stable.inputs,
                    self._stable.outputs,
                    mode=Mode(linker="py", optimizer=None),
                    on_unused_input="ignore",
                    accept_inplace=True,
                )
        except NotImplementedError:
            return
        single = any(v.type.dtype == "float32" for v in self._variables)
        tolerance = 1e-3 if single else 1e-5
        ours = self(*arrays)
        for point in range(arrays[0].shape[-1]):
            try:
                with FOREIGN_CODE, warnings.catch_warnings(), np.errstate(all="ignore"):
                    warnings.simplefilter("ignore")
                    theirs = interpreted(*typed([x[..., point] for x in arrays], self._variables))
            except (ValueError, ArithmeticError, IndexError, NotImplementedError):
                continue
            for mine, other in zip(ours, theirs, strict=True):
                close = mine[..., point].shape == np.shape(other) and np.all(
                    np.isclose(mine[..., point], other, tolerance, tolerance) | np.isnan(other)
                )
                if not close:
                    _log.debug("Evaluating point by point: the batched values differ.")
                    self.outputs = self._one_point_nodes()
                    self.__dict__.pop("program", None)
                    return

    def _one_point_nodes(self) -> list[Node]:
        self.__dict__.pop("_stable", None)
        compiled = Compiled(self._variables, self._graph, self._examples, self._mode)
        needs_generator = compiled.random or not self.inputs
        return compiled.outputs([*self.inputs, self._generator] if needs_generator else self.inputs)
