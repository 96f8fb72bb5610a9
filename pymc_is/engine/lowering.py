"""Turn a PyTensor graph into nodes."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import Composite, ScalarOp, ScalarType
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.type import DenseTensorType

from pymc_is.engine import nodes, operations
from pymc_is.engine.indexing import DynamicShape, Lookups, rearrangement
from pymc_is.engine.nodes import Foreign, Node, apply
from pymc_is.engine.preparing import FOREIGN_CODE
from pymc_is.engine.program import Program

_PASS_FIRST_INPUT = {
    *("SpecifyShape", "SpecifyAssumptions", "ViewOp", "DeepCopyOp", "ScalarFromTensor"),
    *("TensorFromScalar", "DisconnectedGrad", "ZeroGrad", "GradClip", "GradScale", "CpuContiguous"),
}
_SHAPE_FOLLOWS_VALUES = {"Nonzero", "Unique", "ARange", "Eye", "AllocEmpty", "MakeSlice"}
_LONGEST_LOOP = 20_000


class Unsupported(Exception):
    """The graph has no form as nodes."""


class Lowering:
    """Lowers graphs of nodes whose placeholders have examples.

    A value is a `Node` where it varies from point to point, and else whatever the Op gave.
    """

    def __init__(self) -> None:
        #: An extra input for graphs with random variables: the generator, once for each point.
        self.generator = nodes.placeholder((), np.array(np.random.default_rng(0)))
        self.lookups: Lookups = {}

    def lower(self, outputs: Sequence[Variable], given: Mapping[Variable, Node]) -> list[Node]:
        try:
            with np.errstate(all="ignore"):
                return [_node(value) for value in self._graph(outputs, given)]
        except (DynamicShape, NotImplementedError) as error:
            raise Unsupported(str(error)) from error

    def _graph(self, outputs: Sequence[Variable], given: Mapping[Variable, Any]) -> list[Any]:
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

        for step in toposort(outputs, blockers=list(given)):
            results = self._apply(step, [value_of(variable) for variable in step.inputs])
            for variable, result in zip(step.outputs, results, strict=True):
                if isinstance(result, Node):
                    result = operations.cast(result, variable.type.dtype)
                values.setdefault(variable, result)
        return [value_of(variable) for variable in outputs]

    def _apply(self, step: Apply, values: list[Any]) -> list[Any]:
        op, name = step.op, type(step.op).__name__
        if name in _PASS_FIRST_INPUT:
            return values[:1]
        if name in ("Shape", "Shape_i"):
            shape = np.array(getattr(values[0], "shape", ()), dtype=np.int64)
            return [shape if name == "Shape" else np.asarray(shape[op.i])]
        if name == "AllocEmpty" and not any(map(_varies, values)):
            return [np.zeros([int(_plain(n, "int64")) for n in values], op.dtype)]
        if isinstance(op, Scan):
            return self._unroll(op, step, values)
        if isinstance(op, RandomVariable):
            return [values[0], self._draw(step, values)]
        args = [
            _node(value) if isinstance(variable.type, DenseTensorType | ScalarType) else None
            for value, variable in zip(values, step.inputs, strict=True)
        ]
        arrays = [arg for arg in args if arg is not None]
        if isinstance(op, CheckAndRaise):
            return [_checked(op, values[0], arrays)]
        varies = any(map(_varies, values))
        if isinstance(op, Elemwise | ScalarOp):
            results = self._elementwise(getattr(op, "scalar_op", op), step, arrays)
            if results is not None:
                return results
        elif varies and (result := _by_rule(op, arrays)) is not None:
            return [result]
        if isinstance(op, OpFromGraph):
            return self._graph(op.inner_outputs, dict(zip(op.inner_inputs, values, strict=True)))
        if not varies:
            return perform(step, values)

        def rearrange(replaced: dict[int, np.ndarray]) -> list[Any]:
            return _perform_on_positions(step, values, replaced)

        if name in _SHAPE_FOLLOWS_VALUES:
            raise Unsupported(name)
        if name in ("IfElse", "LazyIfElse"):
            pairs = list(zip(arrays[1 : 1 + op.n_outs], arrays[1 + op.n_outs :], strict=True))
            if not _varies(values[0]):
                return [pair[0 if arrays[0].param else 1] for pair in pairs]
            if any(a.shape != b.shape for a, b in pairs):
                raise Unsupported(name)
            return [apply("where", arrays[0], a, b) for a, b in pairs]
        moved = rearrangement(op, args, rearrange, self.lookups)
        return moved or self._point_by_point(step, values)

    def _elementwise(self, op: ScalarOp, step: Apply, args: list[Node]) -> list[Node] | None:
        if isinstance(op, Composite):
            shape = np.broadcast_shapes(*(arg.shape for arg in args))
            results = self._graph(op.outputs, dict(zip(op.inputs, args, strict=True)))
            return [nodes.broadcast(_node(result), shape) for result in results]
        dtypes = [variable.type.dtype for variable in step.inputs]
        if any("complex" in v.type.dtype for v in (*step.inputs, *step.outputs)):
            raise Unsupported("complex numbers")
        result = operations.scalar_operation(op, args, dtypes, step.outputs[0].type.dtype)
        return None if result is None else [result]

    def _point_by_point(self, step: Apply, values: list[Any]) -> list[Node]:
        """Call the Op's own code for each point: slow, but it serves any black box."""
        if not all(isinstance(v.type, DenseTensorType | ScalarType) for v in step.outputs):
            raise Unsupported(f"{step.op} returns no dense array")
        shapes = [np.shape(result) for result in perform(step, example_of(values))]
        size = sum(map(math.prod, shapes))
        varying = [i for i, value in enumerate(values) if _varies(value)]
        looped = _Looped(step, values, varying, size)
        dtypes = tuple(step.inputs[i].type.dtype for i in varying)
        work = 1 + 20_000 // max(size, 1)
        foreign = Foreign(looped, looped.graph, dtypes, tuple(shapes), costly=True, work=work)
        return nodes.split(nodes.call(foreign, [values[i] for i in varying], (size,)), shapes)

    def _draw(self, step: Apply, values: list[Any]) -> Node:
        op, params = step.op, [_node(value) for value in values[2:]]
        if _varies(values[1]):
            raise Unsupported("a random size")
        example = example_of(values)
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

    def _unroll(self, op: Scan, step: Apply, values: list[Any]) -> list[Any]:
        """A loop of fixed length, step by step. Each step then runs across all the points."""
        info = op.info
        if info.as_while or info.n_mit_mot or _varies(values[0]):
            raise Unsupported("a loop of unknown length")
        n_steps = int(_plain(values[0], "int64"))
        if not 0 < n_steps <= _LONGEST_LOOP:
            raise Unsupported("a very long loop")
        sequences = [_rows(_node(x), n_steps) for x in op.outer_seqs(values)]
        taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
        buffers = [_node(x) for x in (*op.outer_mitsot(values), *op.outer_sitsot(values))]
        histories = [_rows(x, -min(tap)) for x, tap in zip(buffers, taps, strict=True)]
        lengths = [x.shape[0] for x in buffers]
        lengths += [int(_plain(n, "int64")) for n in op.outer_nitsot(values)]
        histories += [[] for _ in range(info.n_nit_sot)]
        carried = list(op.outer_untraced_sit_sot(values))
        for t in range(n_steps):
            inner = [sequence[t] for sequence in sequences]
            inner += [past[lag] for past, tap in zip(histories, taps, strict=False) for lag in tap]
            inner += [*carried, *op.outer_non_seqs(values)]
            results = self._graph(op.inner_outputs, dict(zip(op.inner_inputs, inner, strict=True)))
            for history, result in zip(histories, results, strict=False):
                history.append(_node(result))
            carried = results[len(histories) :]
        stacked = []
        for history, length in zip(histories, lengths, strict=True):
            kept = history[-length:] + history[-1:] * (length - len(history))
            stacked.append(nodes.reshape(nodes.concat(kept), (length, *history[-1].shape)))
        return [*stacked, *carried]


class _Looped:
    """An Op's outputs, flattened and joined, for one point after another."""

    def __init__(self, step: Apply, values: list[Any], varying: list[int], size: int) -> None:
        self.step, self.varying, self.size = step, varying, size
        self.values = [None if i in varying else value for i, value in enumerate(values)]

    def graph(self, *variables: Variable) -> list[Variable]:
        """The Op applied to `variables` in place of its varying inputs."""
        given, inputs = dict(zip(self.varying, variables, strict=True)), []
        for i, (old, value) in enumerate(zip(self.step.inputs, self.values, strict=True)):
            if i in given:
                is_scalar = isinstance(old.type, ScalarType)
                inputs.append(pt.scalar_from_tensor(given[i]) if is_scalar else given[i])
            elif isinstance(old.type, DenseTensorType):
                inputs.append(pt.constant(_plain(value, old.type.dtype), dtype=old.type.dtype))
            else:
                value = _plain(value, old.type.dtype)[()] if isinstance(value, Node) else value
                inputs.append(old.type.make_constant(value))
        return self.step.op.make_node(*inputs).outputs

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        results = np.full((self.size, arrays[0].shape[-1]), np.nan)
        values = list(self.values)
        for point in range(results.shape[-1]):
            for i, array in zip(self.varying, arrays, strict=True):
                values[i] = array[..., point].copy()
            try:
                outputs = perform(self.step, values)
            except (ArithmeticError, ValueError, IndexError):
                continue  # an extreme point; its NaN is counted and reported
            results[:, point] = np.concatenate([np.ravel(output) for output in outputs])
        return results


def example_of(values: Sequence[Any]) -> list[Any]:
    """The values at the point that the placeholders hold as their example."""
    varying = [value for value in values if _varies(value)]
    inputs = [node for node in nodes.in_order(varying) if node.op == "input"]
    found = iter(Program(inputs, varying)(*(node.param[..., None] for node in inputs)))
    return [next(found)[..., 0] if _varies(value) else value for value in values]


def _varies(value: Any) -> bool:
    return isinstance(value, Node) and not value.constant


def _node(value: Any) -> Node:
    return value if isinstance(value, Node) else nodes.const(value)


def _plain(value: Any, dtype: str) -> np.ndarray:
    return np.asarray(value.param if isinstance(value, Node) else value).astype(dtype, copy=False)


def _rows(x: Node, count: int) -> list[Node]:
    return [nodes.take(x, place) for place in nodes.positions(x)[:count]]


def _by_rule(op: Any, args: list[Node]) -> Node | None:
    if hasattr(op, "elementwise"):  # this package's own Ops
        return apply(op.elementwise, *args)
    if isinstance(op, CAReduce):
        return operations.reduction(op, args[0])
    rules = operations.RULES
    if isinstance(op, Blockwise):
        op, rules = op.core_op, operations.MATRIX_RULES
    rule = rules.get(type(op).__name__) if type(op).__module__.startswith("pytensor") else None
    return None if rule is None else rule(op, *args)


def _checked(op: CheckAndRaise, value: Any, args: list[Node]) -> Any:
    """PyMC's parameter checks give a log density of -inf; any other failed check gives NaN."""
    is_parameter_check = isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf
    for condition in args[1:]:
        if condition.constant and condition.param.all():
            continue
        if condition.constant and not is_parameter_check:
            raise op.exc_type(op.msg)
        value = apply("where", condition, _node(value), -np.inf if is_parameter_check else np.nan)
    return value


def perform(step: Apply, values: Sequence[Any]) -> list[Any]:
    """The results of the Op's own Python code."""
    inputs = []
    for value, variable in zip(values, step.inputs, strict=True):
        if isinstance(variable.type, DenseTensorType | ScalarType):
            value = _plain(value, variable.type.dtype)
            value = value[()] if isinstance(variable.type, ScalarType) else value
        inputs.append(value)
    storage: list[list[Any]] = [[None] for _ in step.outputs]
    with FOREIGN_CODE:
        if isinstance(step.op, Blockwise | Elemwise) and not hasattr(step.tag, "prepared"):
            with pytensor.config.change_flags(cxx=""):
                step.op.prepare_node(step, None, None, "py")
                step.op.perform(step, inputs, storage)
            step.tag.prepared = True
        else:
            step.op.perform(step, inputs, storage)
    return [cell[0] for cell in storage]


def _perform_on_positions(
    step: Apply, values: list[Any], replaced: dict[int, np.ndarray]
) -> list[Any]:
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
