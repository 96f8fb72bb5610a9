"""PyTensor graphs as batched functions: nodes where they serve, else one point at a time."""

import copy
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, graph_inputs

from pymc_is import _compat
from pymc_is.engine import verification
from pymc_is.engine.backends.jax_function import Jaxed
from pymc_is.engine.backends.numpy_program import Program
from pymc_is.engine.backends.pytensor_function import Compiled
from pymc_is.engine.equations.solvers import Equation
from pymc_is.engine.ir import nodes, strays
from pymc_is.engine.ir.nodes import Node
from pymc_is.engine.lowering import pointwise
from pymc_is.engine.lowering.graph import Lowering
from pymc_is.engine.lowering.pytensor_rewrites import stabilized
from pymc_is.engine.reference import Reference
from pymc_is.runtime.fallbacks import optional


def as_tensor(variable: Variable) -> Any:
    """A plain tensor, also for a variable of `pymc.dims`."""
    return variable.values if hasattr(variable.type, "dims") else pt.as_tensor(variable)


def _copies(originals: Sequence[Variable], outputs: Sequence[Variable]) -> dict[Variable, Variable]:
    """The copies of named variables in a graph, each with its original.

    To derive a density, as of a LogitNormal, PyMC clones the parents, which would then be drawn
    anew. A copy that is itself an output is meant to be drawn.
    """
    named = {(x.name, type(x.owner.op), x.type): x for x in originals if x.name and x.owner}
    steps = [x for x in ancestors(outputs, originals) if x.name and x.owner] if named else []
    found = {x: named.get((x.name, type(x.owner.op), x.type), x) for x in steps}
    return {x: original for x, original in found.items() if x is not original and x not in outputs}


def data_of(outputs: Sequence[Variable]) -> list[Any]:
    """The shared variables that hold data, such as `pm.Data` and the lengths of dims."""
    shared = (x for x in graph_inputs(outputs) if isinstance(x, SharedVariable))
    return [x for x in shared if hasattr(x.type, "dtype")]


def _is_array(data: Any) -> bool:
    is_dense = isinstance(data.data, np.ndarray) and not hasattr(data.type, "dims")
    return is_dense and data.data.size > 1 and data.type.dtype != "float32"


class Batched:
    """`outputs` as a function of `inputs`, for arrays with the points on the last axis.

    Parameters
    ----------
    inputs, outputs
        The graph, which is cut at `inputs` and never changed. Shared variables are read now.
    examples
        One valid value of each input.
    backend
        Compile with this backend in place of using nodes. All but JAX go point by point.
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
        self._variables = [variable.type(variable.name) for variable in inputs]
        swaps = dict(zip(inputs, self._variables, strict=True))
        swaps |= {old: old.type.filter_variable(new) for old, new in (fixed or {}).items()}
        swaps |= {copy: swaps[x] for copy, x in _copies(list(swaps), outputs).items()}
        graph = clone_replace([as_tensor(output) for output in outputs], swaps)
        #: What the program was made from, apart from `inputs`: shared variables and constants.
        self.sources = [x for x in graph_inputs(graph) if x not in self._variables]
        frozen = {x: x.type.constant_type(x.type, x.get_value()) for x in data_of(graph)}
        self._graph = clone_replace(graph, frozen) if frozen else graph
        self._examples = [np.asarray(example) for example in examples]
        self._mode = None if backend is None else _compat.pytensor_mode(backend)
        self.inputs = [nodes.placeholder(x.shape, x.astype(float)) for x in self._examples]
        lowering = Lowering(may_compile, Equation)
        self._generator = lowering.generator
        self._lowered = False
        self.outputs: list[Node] = []
        fault = None
        if backend is None:
            try:
                # Arrays of data stay inputs until now, so the rewriting serves other data too.
                arrays = {x: c for x, c in frozen.items() if _is_array(c)}
                slots = {x: c.type() for x, c in arrays.items()}
                graph = clone_replace(graph, frozen | slots) if slots else self._graph
                variables, graph = stabilized([*self._variables, *slots.values()], graph)
                values = [*self.inputs, *(c.data for c in arrays.values())]
                given = dict(zip(variables, values, strict=True))
                self.outputs, self._lowered = lowering.lower(graph, given), True
                return
            except Exception as error:
                if not may_compile:
                    raise NotImplementedError(str(error)) from None
                if isinstance(error, AttributeError | ImportError):
                    _compat.warn_of_change(f"PyTensor is not as expected ({error})")
                fault = None if isinstance(error, pointwise.Unsupported) else error
        # Whatever went wrong, PyTensor's own evaluation is right or says why not.
        reference = Reference(self._variables, self._graph)
        verification.refuse_bad_index(reference, reference(self._examples))
        if backend == "jax":
            jaxed = Jaxed.of(self._variables, self._graph, self._examples)
            self.outputs, self._lowered = self._with_strays(jaxed.outputs(self.inputs)), True
        else:
            self.outputs = self._one_point_nodes()
        if fault is not None:  # PyTensor got through, so the fault was not the model's
            with optional("batching"):
                raise fault

    def _with_strays(self, outputs: list[Node]) -> list[Node]:
        """JAX reads the nearest element for an index out of range, so nodes have to watch those."""
        with suppress(pointwise.Unsupported):
            variables, graph = stabilized(self._variables, self._graph)
            own = Lowering(solver=Equation).lower(
                graph, dict(zip(variables, self.inputs, strict=True))
            )
            found = (strays.spoilt([x], strays.indices_in([x])) for x in own)
            return [strays.marked(*pair) for pair in zip(outputs, found, strict=True)]
        return outputs

    def with_outputs(self, outputs: Mapping[int, Node]) -> "Batched":
        """With other nodes of the same inputs in these places."""
        other = copy.copy(self)
        other.outputs = [outputs.get(i, node) for i, node in enumerate(self.outputs)]
        other._forget()
        return other

    def _forget(self) -> None:
        for stale in ("_program", "indices", "lookups", "_strays"):
            self.__dict__.pop(stale, None)

    @property
    def looped(self) -> tuple[str, ...]:
        """The names of the operations that run one point at a time."""
        return pointwise.names_in(self.outputs)

    @cached_property
    def indices(self) -> list[list[Node]]:
        """For each output, the indices in it that vary."""
        if not strays.indices_in(self.outputs):
            return [[] for _ in self.outputs]
        return [strays.indices_in([x]) for x in self.outputs]

    @cached_property
    def lookups(self) -> list[list[tuple[Node, int]]]:
        """Those of `indices` that no branch guards, with the lengths of their axes."""
        pairs = zip(self.outputs, self.indices, strict=True)
        return [strays.unguarded(x) if indices else [] for x, indices in pairs]

    @cached_property
    def _program(self) -> Program:
        """A real output is NaN where it is read at an index out of range."""
        outputs = []
        for x, variable, indices in zip(self.outputs, self._graph, self.indices, strict=True):
            if indices and variable.type.dtype.startswith("float"):
                x = nodes.apply("where", strays.spoilt([x], indices), np.nan, x)
            outputs.append(x)
        return Program([*self.inputs, self._generator], outputs)

    @cached_property
    def _strays(self) -> Program:
        found = strays.spoilt(self.outputs, strays.indices_in(self.outputs))
        return Program([*self.inputs, self._generator], [found])

    def strays(self, *arrays: np.ndarray) -> np.ndarray:
        """Whether an output is read at an index out of range, at each point."""
        generator = np.array(np.random.default_rng(0), dtype=object)
        return self._strays(*arrays, np.broadcast_to(generator, arrays[0].shape[-1:]))[0]

    def __call__(
        self, *arrays: np.ndarray, n: int | None = None, rng: np.random.Generator | None = None
    ) -> list[np.ndarray]:
        """Evaluate at `n` points. `rng` feeds the graph's random variables, if it has any."""
        n = arrays[0].shape[-1] if n is None else n
        return self._program(*arrays, np.broadcast_to(np.array(rng, dtype=object), (n,)))

    def verify(self, *arrays: np.ndarray) -> None:
        """Compare with PyMC's own evaluation at a few points; use that if they differ."""
        if not self._lowered or self._generator in nodes.in_order(self.outputs):
            return
        reference = Reference(self._variables, self._graph)
        if not verification.agrees(reference, arrays, self(*arrays)):
            self.outputs = self._one_point_nodes()
            with optional("batching"):
                raise ArithmeticError("the batched values differ from PyMC's")

    def _one_point_nodes(self) -> list[Node]:
        self._lowered = False
        self._forget()
        compiled = Compiled(self._variables, self._graph, self._examples, self._mode)
        needs_generator = compiled.random or not self.inputs
        return compiled.outputs([*self.inputs, self._generator] if needs_generator else self.inputs)


def is_opaque(node: nodes.Node) -> bool:
    """Whether the engine does not see the steps inside `node`."""
    is_looped = isinstance(node.param, nodes.Foreign) and node.param.shapes is not None
    return is_looped or isinstance(node.param, Compiled)
