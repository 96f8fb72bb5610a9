"""What PyMC itself computes at one point: each Op's own Python code, with nothing compiled."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
from pymc.logprob.utils import CheckParameterValue
from pymc.pytensorf import find_rng_nodes
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_is.engine.equations.solvers import Equation, traced
from pymc_is.engine.ir import nodes
from pymc_is.engine.lowering import operations
from pymc_is.engine.lowering.graph import Lowering
from pymc_is.engine.lowering.pointwise import Unsupported, is_equation, perform
from pymc_is.runtime.locks import FOREIGN_CODE

#: Two solvers agree to this share of a state's range, and this much: their steps' errors add up.
_SOLVERS_GAP, _SOLVERS_FLOOR = 1e-4, 1e-7
_SPOT_CHECKS = 128  # elements of an Op that has only scalar code, at some microseconds each
_FOR_SPEED_ONLY = ("fusion", "inplace", "cxx_only", "BlasOpt", "scan", "numba", "jax")


@dataclass(frozen=True)
class Failure:
    """Stands for a value whose Op raised an error, which matters only if the value is used."""

    step: Apply
    values: list[Any]
    error: Exception


class Reference:
    """`outputs` as a function of `inputs`, step by step as they are written."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self.inputs, self.outputs = list(inputs), list(outputs)
        #: PyTensor takes functions of small constants in single precision, in which the constant
        #: of Beta(20, 20000) is off by 0.005. That must not pass for a fault of the engine.
        self._doubles = all(getattr(x.type, "dtype", "") != "float32" for x in inputs)
        self._loops: dict[Apply, Any] = {}
        self._lowering = Lowering(solver=Equation)

    def rewritten(self, chosen: Sequence[int]) -> "Reference":
        """The outputs numbered `chosen`, after the rewrites of PyMC's `compile`."""
        outputs = [self.outputs[i] for i in chosen]
        graph = FunctionGraph([*self.inputs, *find_rng_nodes(outputs)], outputs, clone=True)
        mode = Mode("py", "fast_run").including("local_check_parameter_to_ninf_switch")
        with FOREIGN_CODE, pytensor.config.change_flags(cxx=""), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            mode.excluding(*_FOR_SPEED_ONLY).optimizer.rewrite(graph)
        return Reference(graph.inputs[: len(self.inputs)], graph.outputs)

    def __call__(self, point: Sequence[np.ndarray]) -> list[Any]:
        """An array or a `Failure` for each output."""
        pairs = zip(self.inputs, point, strict=True)
        flags = pytensor.config.change_flags(cxx="", mode="FAST_COMPILE")
        with FOREIGN_CODE, flags, warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            given = {x: np.asarray(value).astype(x.type.dtype) for x, value in pairs}
            return self._graph(self.outputs, given)

    def _graph(self, outputs: Sequence[Variable], given: Mapping[Variable, Any]) -> list[Any]:
        known = dict(given)

        def value_of(x: Any) -> Any:
            if x in known:
                return known[x]
            return x.get_value() if isinstance(x, SharedVariable) else x.data

        for step in toposort(outputs, blockers=list(given)):
            values = [value_of(x) for x in step.inputs]
            try:
                results = self._step(step, values)
            except Exception as error:
                results = [Failure(step, values, error)] * len(step.outputs)
            known.update(zip(step.outputs, results, strict=True))
        return [value_of(x) for x in outputs]

    def _step(self, step: Apply, values: list[Any]) -> list[Any]:
        op, n = step.op, len(step.outputs)
        if type(op).__name__ == "IfElse" and not isinstance(values[0], Failure):
            return values[1 : 1 + n] if values[0] else values[1 + n :]
        for value in values:
            if isinstance(value, Failure):
                return [value] * n
        if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
            return [np.where(all(map(np.all, values[1:])), values[0], -np.inf)]
        if isinstance(op, OpFromGraph):
            return self._graph(op.inner_outputs, dict(zip(op.inner_inputs, values, strict=True)))
        if isinstance(op, Scan):
            return self._loop(step)(*values)
        if is_equation(op):
            with suppress(Unsupported):
                return self._solved(step, values)
        dtypes = [getattr(x.type, "dtype", "") for x in step.inputs + step.outputs]
        if "float32" in dtypes and self._doubles and isinstance(op, Elemwise | DimShuffle):
            step = op.make_node(*(x.type.clone(dtype="float64")() for x in step.inputs))
            values = [np.asarray(value, float) for value in values]
        if isinstance(op, Elemwise) and (result := _across_elements(step, values)) is not None:
            return [result]
        return perform(step, values)

    def _solved(self, step: Apply, values: list[Any]) -> list[Any]:
        """SciPy integrates our form of the function, which is checked where the solution ends.

        Our solution stands in where it agrees, since a sharp likelihood magnifies any gap.
        """
        equation, (inputs, slope) = self._lowering.equation(step.op), traced(step.op)
        states = equation.by_scipy(*values)
        point = states[-1], np.array(equation.times[-1]), np.hstack(values)
        (theirs,) = self._graph([slope], dict(zip(inputs, point, strict=True)))
        if not np.allclose(equation.slope_at(*point[:2], values[1]), theirs, equal_nan=True):
            return perform(step, values)
        ours = equation.solution(nodes.const(values[0]), nodes.const(values[1]), ()).param[..., 0]
        ranges = np.abs(states).max(axis=0)
        allowed = _SOLVERS_GAP * ranges + _SOLVERS_FLOOR * min(ranges.max(), 1.0)
        if (np.abs(ours - states) <= allowed).all():
            states = ours
        return [states, Failure(step, values, NotImplementedError("sensitivities"))]

    def _loop(self, step: Apply) -> Any:
        if step not in self._loops:
            inputs = [x.type() for x in step.inputs]
            outputs = step.clone_with_new_inputs(inputs).outputs
            self._loops[step] = pytensor.function(
                inputs, outputs, Mode("py", None), on_unused_input="ignore", accept_inplace=True
            )
        return self._loops[step]


def _across_elements(step: Apply, values: list[Any]) -> np.ndarray | None:
    """A long result that PyTensor would loop over: ours, if its scalar code agrees in places."""
    op, dtype = step.op.scalar_op, step.outputs[0].type.dtype
    shape = np.broadcast_shapes(*map(np.shape, values))
    has_array_code = (getattr(op, "nfunc_spec", None) or (0, 0))[1] == len(values)
    if has_array_code or np.prod(shape) <= _SPOT_CHECKS or len(step.outputs) > 1:
        return None
    dtypes = [x.type.dtype for x in step.inputs]
    ours = operations.scalar_operation(op, [nodes.const(x) for x in values], dtypes, dtype)
    if ours is None:
        return None
    result = np.broadcast_to(ours.param, shape).astype(dtype)
    places = np.random.default_rng(0).integers(result.size, size=_SPOT_CHECKS)
    columns = [np.broadcast_to(x, shape).flat[places] for x in values]
    theirs = [op.impl(*row) for row in zip(*columns, strict=True)]
    return result if np.allclose(result.flat[places], theirs, 1e-6, 0, equal_nan=True) else None
