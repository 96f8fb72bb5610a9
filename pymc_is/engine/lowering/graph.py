"""Turn a PyTensor graph into nodes."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import Composite, ScalarOp, ScalarType
from pytensor.scan.op import Scan
from pytensor.tensor import subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.type import DenseTensorType
from scipy import sparse

from pymc_is.engine.ir import nodes
from pymc_is.engine.ir.nodes import Node, apply, as_node
from pymc_is.engine.lowering import indexing, operations, pointwise, scans, stopping
from pymc_is.engine.lowering.indexing import DynamicShape, rearrangement
from pymc_is.engine.lowering.pointwise import Deferred, Unsupported, perform, plain, varies
from pymc_is.runtime.locks import FOREIGN_CODE

_PASS_FIRST_INPUT = {
    *("SpecifyShape", "SpecifyAssumptions", "ViewOp", "DeepCopyOp", "ScalarFromTensor"),
    *("TensorFromScalar", "DisconnectedGrad", "ZeroGrad", "GradClip", "GradScale", "CpuContiguous"),
    *("TensorFromXTensor", "XTensorFromTensor", "XRNGToRNG", "RNGToXRNG"),
    "MinibatchRandomVariable",
}
_SHAPE_FOLLOWS_VALUES = {"Nonzero", "Unique", "ARange", "Eye", "AllocEmpty", "MakeSlice"}
_LARGEST_STACK = 512  # arrays that are lowered one by one, each adding nodes of its own
_NO_FORM = (DynamicShape, NotImplementedError, Unsupported)
_BAD_VALUES = (ArithmeticError, AssertionError, IndexError, ValueError)


class Lowering:
    """Lowers graphs of nodes whose placeholders have examples.

    A value is a `Node` where it varies from point to point, `Deferred` where no node can hold it,
    and else whatever the Op gave. A graph with deferred values needs `may_compile`. A
    differential equation is a black box, unless the class of its `solver` is given.
    """

    def __init__(self, may_compile: bool = False, solver: Callable | None = None) -> None:
        #: An extra input for graphs with random variables: the generator, once for each point.
        self.generator = nodes.placeholder((), np.array(np.random.default_rng(0)))
        self._may_compile, self._may_loop = may_compile, True
        self._solver, self._equations = solver, dict[Any, Any]()

    def lower(self, outputs: Sequence[Variable], given: Mapping[Variable, Node]) -> list[Node]:
        with np.errstate(all="ignore"):
            return [as_node(value) for value in self._graph(outputs, given, last=True)]

    def _repeated(self, may_loop: bool) -> "Lowering":
        """For a graph that is lowered many times, where one loop around all beats one in each."""
        inner = copy.copy(self)
        inner._may_compile, inner._may_loop = False, may_loop and self._may_loop
        return inner

    def _graph(
        self, outputs: Sequence[Variable], given: Mapping[Variable, Any], last: bool = False
    ) -> list[Any]:
        values = dict(given)

        def value_of(variable: Variable) -> Any:
            if variable not in values:
                if isinstance(variable, SharedVariable):
                    values[variable] = variable.get_value()
                elif isinstance(variable, Constant):
                    values[variable] = variable.data
                else:
                    raise Unsupported(f"{variable} has no value")
            return values[variable]

        steps = list(toposort(outputs, blockers=list(given)))
        lazy = _in_branches(steps, outputs)
        for step in steps:
            arguments = [value_of(variable) for variable in step.inputs]
            results = self._apply_or_defer(step, arguments, step in lazy)
            pairs = zip(step.outputs, results, strict=True)
            values.update(operations.typed({x: y for x, y in pairs if x not in given}))
            waiting = [x for x in step.outputs if type(values[x]) is Deferred]
            if waiting and step not in lazy:
                if not self._may_compile:
                    raise Unsupported(", ".join(values[waiting[0]].causes))
                values.update(operations.typed(pointwise.enclosed(waiting, values)))
        if last and self._may_compile:
            waiting = [x for x in outputs if isinstance(value_of(x), Deferred)]
            values.update(operations.typed(pointwise.enclosed(waiting, values, last=True)))
        if any(isinstance(value_of(x), Deferred) for x in outputs):
            raise Unsupported("a result that is no real array of one shape")
        return [value_of(variable) for variable in outputs]

    def _apply_or_defer(self, step: Apply, values: list[Any], lazy: bool) -> list[Any]:
        """A `lazy` step may fail, as its `ifelse` may be there to keep it from running."""
        if _is_ifelse(step) and not (isinstance(values[0], Deferred) or varies(values[0])):
            n = len(step.outputs)
            return values[1 : 1 + n] if plain(values[0], "bool") else values[1 + n :]
        deferred = [value for value in values if isinstance(value, Deferred)]
        try:
            if not deferred or type(step.op).__name__ in _PASS_FIRST_INPUT:
                return self._apply(step, values)
            if results := stopping.follow(step, values, self._apply):
                return results
        except _NO_FORM:
            pass
        except _BAD_VALUES:
            if not lazy:
                raise
        causes = [name for value in deferred for name in value.causes]
        if not causes or isinstance(step.op, Scan):
            causes = ["complex numbers" if _is_complex(step) else pointwise.name_of(step.op)]
        return [Deferred(tuple(dict.fromkeys(causes)))] * len(step.outputs)

    def _apply(self, step: Apply, values: list[Any]) -> list[Any]:
        op, name = step.op, type(step.op).__name__
        if name in _PASS_FIRST_INPUT:
            return values[:1]
        if name in ("Shape", "Shape_i"):
            shape = np.array(getattr(values[0], "shape", ()), dtype=np.int64)
            return [shape if name == "Shape" else np.asarray(shape[op.i])]
        if name == "AllocEmpty" and not any(map(varies, values)):
            return [np.zeros([int(plain(n, "int64")) for n in values], op.dtype)]
        if isinstance(op, Scan):
            return self._scan(op, values)
        if isinstance(op, RandomVariable):
            return [values[0], self._draw(step, values)]
        if _is_complex(step):
            if any(map(varies, values)):
                raise Unsupported("complex numbers")
            return perform(step, values)
        args = [
            as_node(value) if isinstance(variable.type, DenseTensorType | ScalarType) else None
            for value, variable in zip(values, step.inputs, strict=True)
        ]
        arrays = [arg for arg in args if arg is not None]
        if isinstance(op, CheckAndRaise):
            return [_checked(op, values[0], arrays)]
        if self._solver and pointwise.is_equation(op):
            return self._solved(step, values, arrays)
        varying = any(map(varies, values))
        if isinstance(op, Elemwise | ScalarOp):
            results = self._elementwise(getattr(op, "scalar_op", op), step, arrays)
            if results is not None:
                return results
        elif varying and (result := _by_rule(step, values, args)) is not None:
            return result if isinstance(result, list) else [result]
        if isinstance(op, OpFromGraph):
            return self._graph(op.inner_outputs, dict(zip(op.inner_inputs, values, strict=True)))
        if not varying:
            return perform(step, values)
        if name in _SHAPE_FOLLOWS_VALUES:
            raise Unsupported(name)
        if _is_ifelse(step):
            pairs = list(zip(arrays[1 : 1 + op.n_outs], arrays[1 + op.n_outs :], strict=True))
            if any(a.shape != b.shape for a, b in pairs):
                raise Unsupported(name)
            return [apply("where", arrays[0], a, b) for a, b in pairs]
        moved = rearrangement(op, args, partial(_perform_on_positions, step, values))
        if not moved and name in indexing.WRITES:
            moved = self._write(step, values, args)
        if not moved and isinstance(op, Blockwise) and len(arrays) == len(args):
            moved = self._stack(step, arrays)
        if not moved and not (self._may_loop and all(map(pointwise.is_real_array, step.outputs))):
            raise Unsupported(name)
        return moved or pointwise.alone(step, values)

    def equation(self, op: Any) -> Any:
        """One for all the subjects that share it. Raises `Unsupported` with the reason."""
        if self._solver and op not in self._equations:
            self._equations[op] = self._solver(op, self._repeated(may_loop=False).lower)
        return self._equations[op]

    def _solved(self, step: Apply, values: list[Any], args: list[Node]) -> list[Any]:
        try:
            return self.equation(step.op).results(*args)
        except _NO_FORM as error:
            if not any(map(varies, values)):
                return perform(step, values)
            return pointwise.alone(step, values, f"DifferentialEquation ({error})")

    def _write(self, step: Apply, values: list[Any], args: list[Node | None]) -> list[Node]:
        op = step.op
        reader = getattr(subtensor, type(op).__name__.replace("Inc", ""))
        reader = reader(op.idx_list) if "idx_list" in reader.__props__ else reader()
        inputs = [step.inputs[0], *step.inputs[2:]]
        with FOREIGN_CODE:
            (output,) = reader.make_node(*inputs).outputs
        lookup = Apply(reader, inputs, [output.type()])
        read = partial(_perform_on_positions, lookup, [values[0], *values[2:]])
        result = indexing.write(op, args, read)
        return [] if result is None else [result]

    def _stack(self, step: Apply, args: list[Node]) -> list[Node]:
        """A `Blockwise` without a rule for stacks, one array at a time. Empty if it has no form."""
        op, ndim = step.op, step.op.batch_ndim(step)
        if type(op.core_op).__name__ == "Subtensor":
            read = indexing.read_stack(op.core_op, ndim, args)
            if read is not None:
                return [read]
        batch = np.broadcast_shapes(*(x.shape[:ndim] for x in args))
        if not 0 < math.prod(batch) <= _LARGEST_STACK:
            return []
        inputs = [x.type.clone(shape=x.type.shape[ndim:])() for x in step.inputs]
        with FOREIGN_CODE:
            outputs = op.core_op.make_node(*inputs).outputs
        places = [np.broadcast_to(nodes.positions(x), batch + x.shape[ndim:]) for x in args]
        inner, results = self._repeated(may_loop=False), []
        for index in np.ndindex(batch):
            parts = [nodes.take(x, place[index]) for x, place in zip(args, places, strict=True)]
            try:
                results.append(inner.lower(outputs, dict(zip(inputs, parts, strict=True))))
            except Unsupported:
                return []
        columns = zip(*results, strict=True)
        return [nodes.reshape(nodes.concat(parts), batch + parts[0].shape) for parts in columns]

    def _elementwise(self, op: ScalarOp, step: Apply, args: list[Node]) -> list[Node] | None:
        if isinstance(op, Composite):
            shape = np.broadcast_shapes(*(arg.shape for arg in args))
            results = self._graph(op.outputs, dict(zip(op.inputs, args, strict=True)))
            return [nodes.broadcast(as_node(result), shape) for result in results]
        dtypes = [variable.type.dtype for variable in step.inputs]
        result = operations.scalar_operation(op, args, dtypes, step.outputs[0].type.dtype)
        return None if result is None else [result]

    def _draw(self, step: Apply, values: list[Any]) -> Node:
        op, params = step.op, [as_node(value) for value in values[2:]]
        if varies(values[1]):
            raise Unsupported("a random size")
        example = pointwise.example_of(values)
        shape = np.shape(perform(step, [np.random.default_rng(0), *example[1:]])[1])
        batch = shape[: len(shape) - op.ndim_supp]
        dtypes = [variable.type.dtype for variable in step.inputs[2:]]

        def draw(generators: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
            aligned = []
            for array, core, dtype in zip(arrays, op.ndims_params, dtypes, strict=True):
                padded = array[(None,) * (len(batch) + core + 1 - array.ndim)]
                aligned.append(np.moveaxis(padded, -1, 0).astype(dtype))
            drawn = op.rng_fn(generators[0], *aligned, (len(generators), *batch))
            return np.moveaxis(np.asarray(drawn, float).reshape(-1, *shape), 0, -1)

        return nodes.call(draw, [self.generator, *params], shape)

    def _scan(self, op: Scan, values: list[Any]) -> list[Any]:
        loop = scans.AppliedScan(op, values, self._repeated(may_loop=True)._graph)
        try:
            return loop.rolled(self.generator)
        except _NO_FORM:
            return loop.unrolled()


def _is_ifelse(step: Apply) -> bool:
    return type(step.op).__name__ == "IfElse"


def _in_branches(steps: list[Apply], outputs: Sequence[Variable]) -> set[Apply]:
    """The steps that PyTensor runs only if an `ifelse` takes their branch."""
    needed = {x.owner for x in outputs}
    for step in reversed(steps):
        if step in needed:
            needed.update(x.owner for x in step.inputs[: 1 if _is_ifelse(step) else None])
    return set(steps) - needed


def _is_complex(step: Apply) -> bool:
    return any("complex" in getattr(x.type, "dtype", "") for x in (*step.inputs, *step.outputs))


def _by_rule(step: Apply, values: list[Any], args: list[Any]) -> Node | list[Node] | None:
    op, core_ndims = step.op, [len(x.shape) for x in args if x is not None]
    if any(map(sparse.issparse, values)):
        if type(op).__name__ not in ("Dot", "StructuredDot"):
            return None
        return operations.sparse_dot(*(x or value for x, value in zip(args, values, strict=True)))
    args = [x for x in args if x is not None]
    if hasattr(op, "elementwise"):  # this package's own Ops
        return apply(op.elementwise, *args)
    if isinstance(op, CAReduce):
        kind = operations.reduction_kind(op)
        return None if kind is None else nodes.reduce(kind, args[0], op.axis)
    rules = operations.RULES
    if isinstance(op, Blockwise):
        op, rules, core_ndims = op.core_op, operations.MATRIX_RULES, [*map(len, op.inputs_sig)]
    name = type(op).__name__
    if type(op).__module__.partition(".")[0] not in ("pytensor", "pymc"):
        return None
    if name in operations.CORE_RULES:
        return operations.CORE_RULES[name](op, core_ndims, *args)
    return rules[name](op, *args) if name in rules else None


def _checked(op: CheckAndRaise, value: Any, args: list[Node]) -> Any:
    """PyMC's parameter checks give a log density of -inf; any other failed check gives NaN."""
    is_parameter_check = isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf
    for condition in args[1:]:
        if condition.constant and condition.param.all():
            continue
        if condition.constant and not is_parameter_check:
            raise op.exc_type(op.msg)
        value = apply("where", condition, as_node(value), -np.inf if is_parameter_check else np.nan)
    return value


def _perform_on_positions(step: Apply, values: list[Any], replaced: indexing.Replaced) -> list[Any]:
    """Run a rearranging Op with float64 data, which holds positions exactly."""
    if type(step.op).__name__ == "MakeVector":
        return [np.array([replaced[i] for i in range(len(values))])]
    values = [replaced.get(i, value) for i, value in enumerate(values)]
    data = [i for i in replaced if np.issubdtype(replaced[i].dtype, np.number)]
    is_read = "Inc" not in type(step.op).__name__ and "Subtensor" in type(step.op).__name__
    variables = [
        variable.type.clone(dtype="float64")() if i in (data[:1] if is_read else data) else variable
        for i, variable in enumerate(step.inputs)
    ]
    outputs = [variable.type.clone(dtype="float64")() for variable in step.outputs]
    return perform(Apply(step.op, variables, outputs), values)
