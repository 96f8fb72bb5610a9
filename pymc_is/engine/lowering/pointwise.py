"""What has no batched form runs one point at a time: an Op alone, or the least graph around it."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.scalar import ScalarType
from pytensor.scan.op import Scan
from pytensor.tensor.basic import infer_static_shape
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type import DenseTensorType

from pymc_is.engine.backends.numpy_program import Program
from pymc_is.engine.backends.pytensor_function import POINT_WORK, Compiled
from pymc_is.engine.identity import core_of
from pymc_is.engine.ir import nodes
from pymc_is.engine.ir.nodes import Foreign, Node
from pymc_is.runtime.forks import Loop
from pymc_is.runtime.locks import FOREIGN_CODE


class Unsupported(Exception):
    """The graph has no form as nodes."""


@dataclass(frozen=True)
class Deferred:
    """A value that no node can hold, as it is sparse or complex, or its shape varies."""

    #: The names of the Ops where that began.
    causes: tuple[str, ...]


def name_of(op: Any) -> str:
    op = core_of(op)
    return str(op) if type(op).__name__ == "FromFunctionOp" else type(op).__name__


def names_in(outputs: Sequence[Node]) -> tuple[str, ...]:
    """The names of all that runs one point at a time on the way to `outputs`."""
    calls = [node.param for node in nodes.in_order(outputs) if node.op == "call"]
    functions = [x.function if isinstance(x, Foreign) else x for x in calls]
    return tuple(sorted({name for x in functions for name in getattr(x, "looped", ())}))


def is_real_array(variable: Variable) -> bool:
    kind = variable.type
    return isinstance(kind, DenseTensorType | ScalarType) and "complex" not in kind.dtype


def is_equation(op: Any) -> bool:
    """PyMC's own class: one that is derived from it may solve in another way."""
    return type(op).__name__ == "DifferentialEquation" and type(op).__module__.startswith("pymc.")


def alone(step: Apply, values: list[Any], name: str = "") -> list[Node]:
    """Call the Op's own code for each point: slow, but it serves any black box."""
    shapes = [np.shape(result) for result in perform(step, example_of(values))]
    size = sum(map(math.prod, shapes))
    varying = [i for i, value in enumerate(values) if varies(value)]
    looped = _Looped(step, values, varying, size)
    looped.looped = (name or name_of(step.op),)
    dtypes = tuple(step.inputs[i].type.dtype for i in varying)
    work = 1 + POINT_WORK // max(size, 1)
    foreign = Foreign(looped, looped.graph, dtypes, tuple(shapes), costly=True, work=work)
    return nodes.split(nodes.call(foreign, [values[i] for i in varying], (size,)), shapes)


class _Looped:
    """An Op's outputs, flattened and joined, for one point after another."""

    def __init__(self, step: Apply, values: list[Any], varying: list[int], size: int) -> None:
        self.step, self.varying, self.size = step, varying, size
        self.values = [None if i in varying else value for i, value in enumerate(values)]
        self.looped: tuple[str, ...] = ()

    def graph(self, *variables: Variable) -> list[Variable]:
        """The Op applied to `variables` in place of its varying inputs."""
        given = dict(zip(self.varying, variables, strict=True))
        inputs = [
            _like(old, given[i]) if i in given else _constant(old, self.values[i])
            for i, old in enumerate(self.step.inputs)
        ]
        return self.step.op.make_node(*inputs).outputs

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        return Loop(self._at, self.size)(*arrays)

    def _at(self, *point: np.ndarray) -> list[Any]:
        values = list(self.values)
        for i, value in zip(self.varying, point, strict=True):
            values[i] = value
        return perform(self.step, values)


def _like(old: Variable, tensor: Variable) -> Variable:
    return pt.scalar_from_tensor(tensor) if isinstance(old.type, ScalarType) else tensor


def _constant(old: Variable, value: Any) -> Variable:
    if isinstance(old.type, DenseTensorType):
        return pt.constant(plain(value, old.type.dtype), dtype=old.type.dtype)
    value = plain(value, old.type.dtype)[()] if isinstance(value, Node) else value
    return old.type.make_constant(value)


def enclosed(
    outputs: Sequence[Variable], values: Mapping[Variable, Any], last: bool = False
) -> dict[Variable, Any]:
    """Nodes for those of the deferred `outputs` that are arrays with one shape at all points.

    The graph between them and the nearest values that are known becomes one loop. If they are
    the `last` of their graph, the shape at the example is taken for theirs.
    """
    outputs = [x for x in outputs if is_real_array(x)]
    if not outputs:
        return {}
    known = {x for x, value in values.items() if not isinstance(value, Deferred)}
    region = list(ancestors(outputs, known))
    if any(isinstance(x.type, RandomType) for x in region):
        # Two loops over one random variable would each draw their own value of it.
        raise Unsupported("a random variable without a batched form")
    edge = [x for x in region if x in known]
    varying = [x for x in edge if varies(values[x])]
    inputs = {x: pt.tensor(dtype=x.type.dtype, shape=values[x].shape) for x in varying}
    swaps = {x: _like(x, inputs[x]) if x in inputs else _constant(x, values[x]) for x in edge}
    with FOREIGN_CODE:
        graph = [pt.as_tensor(x) for x in clone_replace(outputs, swaps)]
    pairs = zip(outputs, graph, strict=True)
    ready = {x: new for x, new in pairs if last or not inputs or _has_one_shape(new)}
    if not ready:
        return {}
    args = [values[x] for x in inputs]
    # A few steps run faster as they are than they compile. A loop of many does not.
    has_loop = any(x.owner and isinstance(x.owner.op, Scan) for x in region if x not in known)
    causes = tuple(name for x in ready for name in values[x].causes)
    mode = None if has_loop else "FAST_COMPILE"
    loop = Compiled([*inputs.values()], [*ready.values()], example_of(args), mode, causes)
    if not inputs:
        return dict(zip(ready, loop.example, strict=True))
    found = zip(ready, loop.outputs(args), strict=True)
    return {x: y if x.type.dtype.startswith("float") else nodes.apply("trunc", y) for x, y in found}


def _has_one_shape(x: Any) -> bool:
    if x.ndim == 0:
        return True
    if x.owner and isinstance(x.owner.op, Scan) and x.owner.op.info.as_while:
        return False
    if None not in x.type.shape:
        return True
    with FOREIGN_CODE, pytensor.config.change_flags(cxx=""), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return None not in infer_static_shape(tuple(x.shape))[1]


def example_of(values: Sequence[Any]) -> list[Any]:
    """The values at the point that the placeholders hold as their example."""
    varying = [value for value in values if varies(value)]
    inputs = [node for node in nodes.in_order(varying) if node.op == "input"]
    examples = [example_of([x.param])[0] if varies(x.param) else x.param for x in inputs]
    arrays = [(x.param if isinstance(x, Node) else x)[..., None] for x in examples]
    found = iter(Program(inputs, varying)(*arrays))
    return [next(found)[..., 0] if varies(value) else value for value in values]


def varies(value: Any) -> bool:
    return isinstance(value, Node) and not value.constant


def plain(value: Any, dtype: str) -> np.ndarray:
    return np.asarray(value.param if isinstance(value, Node) else value).astype(dtype, copy=False)


def perform(step: Apply, values: Sequence[Any]) -> list[Any]:
    """The results of the Op's own Python code."""
    inputs = []
    for value, variable in zip(values, step.inputs, strict=True):
        if isinstance(variable.type, DenseTensorType | ScalarType):
            value = plain(value, variable.type.dtype)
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
