"""Reverse-mode differentiation of nodes. The result is nodes, so it can be applied twice."""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_is.engine import borrowing, nodes
from pymc_is.engine.compiled import Compiled
from pymc_is.engine.indexing import ScatterByPoint, take_by_point
from pymc_is.engine.matrices import Routine
from pymc_is.engine.nodes import Foreign, Node, apply


class NoGradient(Exception):
    """An operation on the way has no known derivative."""


_TWO_OVER_ROOT_PI = 2 / np.sqrt(np.pi)
_STEPS = ("sign", "floor", "ceil", "trunc", "floordiv", "float", "pivot")

# The derivative of y = f(x), from x and y.
_UNARY: dict[str, Callable[[Node, Node], Node]] = {
    "square": lambda x, y: 2.0 * x,
    "sqrt": lambda x, y: apply("finite", 0.5 / y),  # a root of zero has mostly underflowed
    "abs": lambda x, y: apply("sign", x),
    "exp": lambda x, y: y,
    "expm1": lambda x, y: y + 1.0,
    "log": lambda x, y: 1.0 / x,
    "log1p": lambda x, y: 1.0 / (x + 1.0),
    "sin": lambda x, y: apply("cos", x),
    "cos": lambda x, y: -apply("sin", x),
    "tanh": lambda x, y: 1.0 - y * y,
    "arctan": lambda x, y: 1.0 / (x * x + 1.0),
    "softplus": lambda x, y: apply("sigmoid", x),
    "sigmoid": lambda x, y: y * (1.0 - y),
    "log1mexp": lambda x, y: -1.0 / apply("expm1", -x),
    "gammaln": lambda x, y: apply("digamma", x),
    "digamma": lambda x, y: apply("trigamma", x),
    "erf": lambda x, y: _TWO_OVER_ROOT_PI * apply("exp", -(x * x)),
    "erfc": lambda x, y: -_TWO_OVER_ROOT_PI * apply("exp", -(x * x)),
    "erfcx": lambda x, y: 2.0 * x * y - _TWO_OVER_ROOT_PI,
}


def gradient(
    output: Node, inputs: Sequence[Node], *, costly: bool = False, guarded: bool = False
) -> list[Node]:
    """The derivatives of the scalar `output` with respect to each of `inputs`.

    Parameters
    ----------
    costly
        Also go through Ops that run point by point, and through large matrix factors. That is
        worth it for one gradient, and not for every column of a Hessian.
    guarded
        Drop each term of the chain rule that is not finite. Where `output` is finite, such a term
        is zero times infinity: it belongs to a branch not taken, or to the root of a fixed zero.
    """
    adjoint = adjoints(output, inputs, costly=costly, guarded=guarded)
    return [adjoint.get(x, nodes.const(np.zeros(x.shape))) for x in inputs]


def joined_gradient(
    output: Node, inputs: Sequence[Node], discrete: Sequence[Node], guarded: bool = False
) -> Node:
    """The whole gradient as one vector, at any cost, with zeros for the `discrete` inputs."""
    continuous = [x for x in inputs if x not in discrete]
    adjoint = adjoints(output, continuous, costly=True, guarded=guarded)
    return nodes.concat(adjoint.get(x, nodes.const(np.zeros(x.shape))) for x in inputs)


def adjoints(
    output: Node, inputs: Sequence[Node], *, costly: bool, guarded: bool, partial: bool = False
) -> dict[Node, Node]:
    """The derivative of `output` by each node. If `partial`, one without a rule ends its path."""
    order = nodes.in_order([output], inputs)
    active = set(inputs)
    for node in order:
        if any(node.args[i] in active for i in _smooth_arguments(node)):
            active.add(node)
    adjoint = {output: nodes.const(1.0)}
    for node in reversed(order):
        if node not in adjoint:
            continue
        wanted = [i for i in _smooth_arguments(node) if node.args[i] in active]
        try:
            parts = _parts(node, wanted, adjoint[node], costly) if wanted else {}
        except NoGradient:
            if not partial:
                raise
            continue
        for i, part in parts.items():
            arg = node.args[i]
            if guarded and part is not adjoint[node]:
                part = apply("finite", part)
            if node.op == "map":
                part = _sum_to(nodes.broadcast(part, node.shape), arg.shape)
            adjoint[arg] = adjoint[arg] + part if arg in adjoint else part
    return adjoint


def _smooth_arguments(node: Node) -> Sequence[int]:
    """The arguments that `node` follows otherwise than in steps."""
    if node.boolean or (node.op == "map" and node.param in _STEPS):
        return ()
    if isinstance(node.param, Foreign) and node.param.dtypes:
        return [i for i, dtype in enumerate(node.param.dtypes) if dtype.startswith("float")]
    if node.param is take_by_point or isinstance(node.param, ScatterByPoint):
        return (0,)
    return range(len(node.args))


def _parts(node: Node, wanted: list[int], g: Node, costly: bool) -> dict[int, Node]:
    if node.op == "map":
        return {i: _elementwise(node, i, g) for i in wanted}
    if node.op != "call":
        return {i: _pull_back(node, i, g) for i in wanted}
    function, x = node.param, node.args[0]
    if function is take_by_point:
        return {0: nodes.call(ScatterByPoint(x.size), [g, node.args[1]], x.shape)}
    if isinstance(function, ScatterByPoint):
        return {0: nodes.call(take_by_point, [g, node.args[1]], x.shape)}
    if isinstance(function, Routine) and (costly or not function.costly):
        parts = function.pull_back(node, g)
        return {i: _sum_to(parts[i], node.args[i].shape) for i in wanted}
    try:
        if isinstance(function, Foreign) and (costly or not function.costly):
            return borrowing.of_call(node, wanted, g)
        if isinstance(function, Compiled) and costly:
            return {i: part for i, part in function.pull_back(node.args, g).items() if i in wanted}
    except Exception as error:
        # An Op says in many ways that it has no derivative, and its value is of use without one.
        raise NoGradient(repr(error)) from error
    raise NoGradient(repr(function))


def _pull_back(node: Node, i: int, g: Node) -> Node:
    x, param = node.args[i], node.param
    match node.op:
        case "broadcast":
            return _sum_to(g, x.shape)
        case "reshape":
            return nodes.reshape(g, x.shape)
        case "take":
            return nodes.reshape(nodes.scatter(g, param, x.size), x.shape)
        case "scatter":
            return nodes.take(g, param)
        case "concat":
            return nodes.take(g, np.arange(param[i], param[i + 1]))
        case "linear":
            return nodes.linear(param.T, g)
        case "matmul":
            other = nodes.transpose(node.args[1 - i])
            return _sum_to(nodes.matmul(other, g) if i else nodes.matmul(g, other), x.shape)
        case "cumsum":
            backwards = np.flip(nodes.positions(x), param)
            return nodes.take(nodes.cumsum(nodes.take(g, backwards), param), backwards)
        case "total" if param == "plain":
            return nodes.broadcast(g, x.shape)
        case "total" if param == "logaddexp":
            return g * apply("sigmoid", x - node.args[1 - i])
        case "total":
            return (2.0 * g) * x if param == "square" else g * apply("sigmoid", x)
        case "reduce":
            g, y = (nodes.keep_axes(part, x.shape, param[1]) for part in (g, node))
            if param[0] == "sum":
                return nodes.broadcast(g, x.shape)
            return g * y / x if param[0] == "prod" else g * apply("eq", x, y)
    raise NoGradient(node.op)


def _elementwise(y: Node, i: int, g: Node) -> Node:
    x, a, b = y.args[i], y.args[0], y.args[-1]
    match y.param:
        case "add":
            return g
        case "sub":
            return -g if i else g
        case "neg":
            return -g
        case "mul":
            return g * (a if i else b)
        case "div":
            return -(g * y) / b if i else g / b
        case "pow" if i:
            return g * y * apply("log", apply("where", a, a, 1.0))
        case "pow":
            return g * b * apply("pow", a, b - 1.0)
        case "mod":
            return -g * apply("floordiv", a, b) if i else g
        case "where":
            return apply("where", a, g, 0.0) if i == 1 else apply("where", a, 0.0, g)
        case "maximum" | "minimum":
            return apply("where", apply("neq" if i else "eq", a, y), g, 0.0)
        case "logaddexp":
            return g * apply("exp", x - y)
        case name if name in _UNARY:
            return g * _UNARY[name](x, y)
    return g * borrowing.of_map(y, i)


def _sum_to(g: Node, shape: nodes.Shape) -> Node:
    """Undo broadcasting."""
    padded = (1,) * (len(g.shape) - len(shape)) + shape
    axes = [axis for axis, n in enumerate(padded) if n != g.shape[axis]]
    return nodes.reshape(nodes.reduce("sum", g, axes), shape)
