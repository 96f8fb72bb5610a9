"""Derivatives that the engine has no rule for: PyTensor's own, lowered to nodes."""

import warnings
from collections.abc import Sequence
from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.scalar.loop import ScalarLoop

from pymc_is.engine.backends.pytensor_function import Compiled
from pymc_is.engine.ir import nodes
from pymc_is.engine.ir.nodes import Foreign, Node, apply
from pymc_is.engine.lowering.graph import Lowering
from pymc_is.engine.lowering.pointwise import Unsupported, example_of
from pymc_is.runtime.locks import FOREIGN_CODE

_STEP = 6e-6  # the cube root of the precision balances rounding against curvature


def of_call(node: Node, wanted: Sequence[int], g: Node) -> dict[int, Node]:
    """The adjoints of the arguments numbered `wanted`, from the adjoint `g` of a foreign call."""
    foreign = node.param
    inputs = _variables(foreign, [arg.shape for arg in node.args])
    shapes = foreign.shapes or [node.shape]
    given, known = dict(zip(inputs, node.args, strict=True)), {}
    with FOREIGN_CODE:
        outputs = foreign.graph(*inputs)
        values, adjoints = nodes.split(node, shapes), nodes.split(g, shapes)
        for output, value, adjoint in zip(outputs, values, adjoints, strict=True):
            given[output] = value
            if output.type.dtype.startswith("float"):
                known[output] = output.type()
                given[known[output]] = adjoint
        if not known:
            return {}
        graph = _grad(known, [inputs[i] for i in wanted])
    try:
        slopes = Lowering().lower(graph, given)
    except Unsupported:
        inputs += known.values()
        args = [given[variable] for variable in inputs]
        examples = [x.param if isinstance(x, Node) else x for x in example_of(args)]
        slopes = Compiled(inputs, graph, examples, None).outputs(args)
    return dict(zip(wanted, slopes, strict=True))


def of_map(y: Node, i: int) -> Node:
    """The derivative of any elementwise function with respect to its argument `i`."""
    if isinstance(y.param, Foreign):
        # A graph of scalars is elementwise throughout, so it serves arguments of any shape.
        inputs = _variables(y.param, [()] * len(y.args))
        try:
            with FOREIGN_CODE:
                (output,) = y.param.graph(*inputs)
                slopes = _grad({output: pt.constant(1.0, dtype="float64")}, [inputs[i]])
            # The series for the incomplete gamma and beta functions go element by element.
            if not any(map(_is_series, ancestors(slopes))):
                given = dict(zip([*inputs, output], [*y.args, y], strict=True))
                return Lowering().lower(slopes, given)[0]
        except (NotImplementedError, TypeError, Unsupported):
            pass
    x = y.args[i]
    step = apply("pivot", _STEP * apply("where", x, apply("abs", x), 1.0))
    up, down = (apply(y.param, *y.args[:i], x + h, *y.args[i + 1 :]) for h in (step, -step))
    return (up - down) / (2.0 * step)


def _variables(foreign: Foreign, shapes: Sequence[nodes.Shape]) -> list[Any]:
    dtypes = foreign.dtypes or ["float64"] * len(shapes)
    return [pt.tensor(dtype=d, shape=shape) for d, shape in zip(dtypes, shapes, strict=True)]


def _grad(known: dict[Any, Any], wrt: list[Any]) -> list[Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pytensor.grad(None, wrt, known_grads=known, disconnected_inputs="ignore")


def _is_series(variable: Any) -> bool:
    op = getattr(variable.owner, "op", None)
    return isinstance(getattr(op, "scalar_op", op), ScalarLoop)
