"""Reverse-mode differentiation of nodes. The result is nodes, so it can be applied twice."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from pymc_is.engine.autodiff import borrowed
from pymc_is.engine.backends.pytensor_function import Compiled
from pymc_is.engine.ir import nodes
from pymc_is.engine.ir.lookups import ScatterByPoint, take_by_point
from pymc_is.engine.ir.nodes import Foreign, Node, apply
from pymc_is.engine.ir.recurrences import Recurrence, rows_at
from pymc_is.engine.ir.rewriting import rewritten
from pymc_is.engine.loops import State, recurrence


class NoGradient(Exception):
    """An operation on the way has no known derivative."""


_TWO_OVER_ROOT_PI = 2 / np.sqrt(np.pi)  # the slope of erf at zero
_STEPS = ("sign", "floor", "ceil", "trunc", "floordiv", "wrapped", "float", "pivot")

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


def gradient(output: Node, inputs: Sequence[Node], *, costly: bool = False) -> list[Node]:
    """The derivatives of the scalar `output` with respect to each of `inputs`."""
    adjoint = adjoints(output, inputs, costly=costly, guarded=False)
    return [adjoint.get(x, _zeros(x)) for x in inputs]


def joined_gradient(
    output: Node, inputs: Sequence[Node], discrete: Sequence[Node], guarded: bool = False
) -> Node:
    """The whole gradient as one vector, at any cost, with zeros for the `discrete` inputs."""
    continuous = [x for x in inputs if x not in discrete]
    adjoint = adjoints(output, continuous, costly=True, guarded=guarded)
    return nodes.concat(adjoint.get(x, _zeros(x)) for x in inputs)


def adjoints(
    output: Node, inputs: Sequence[Node], *, costly: bool, guarded: bool, partial: bool = False
) -> dict[Node, Node]:
    """The derivative of `output` by each node. If `partial`, one without a rule ends its path.

    `costly` also goes through Ops that run point by point, and through large matrix factors. That
    is worth it for one gradient, and not for every column of a Hessian. `guarded` drops each term
    of the chain rule that is not finite. Where `output` is finite, such a term is zero times
    infinity: it belongs to a branch not taken, or to the root of a fixed zero.
    """
    order = nodes.in_order([output], inputs)
    active, adjoint = _active(order, inputs), {output: nodes.const(1.0)}
    for node in reversed(order):
        if node not in adjoint:
            continue
        wanted = [i for i in smooth_arguments(node) if node.args[i] in active]
        try:
            if wanted and isinstance(node.param, Recurrence):
                options = {"costly": costly, "guarded": guarded, "partial": partial}
                parts = backwards(node, wanted, adjoint[node], options)[0]
            else:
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


def _active(order: Sequence[Node], inputs: Iterable[Node]) -> set[Node]:
    active = set(inputs)
    for node in order:
        if any(node.args[i] in active for i in smooth_arguments(node)):
            active.add(node)
    return active


def backwards(
    node: Node,
    wanted: Sequence[int],
    g: Node,
    options: Mapping[str, bool],
    tally: Callable[[dict[Node, Node]], Node] | None = None,
) -> tuple[dict[int, Node], Node]:
    """The adjoints of a loop's arguments, by a loop in the other direction that redoes each step.

    Also the sum over the steps of `tally`, a function of a step's `adjoints` with `options`.
    """
    loop = node.param
    inputs, outputs = loop.inputs, loop.outputs
    seeds = {i: _adjoint_of(g, loop.written(i), x.shape) for i, x in enumerate(outputs)}
    seeds = {i: seed for i, seed in seeds.items() if not seed.equals(0)}
    # A state matters if it follows a wanted argument and leads to a seed, through any others.
    sources, sinks = set(wanted), set(seeds)
    for _ in loop.states:
        active = _active(loop.body, (inputs[i] for i in sources))
        needed = set(nodes.in_order(outputs[i] for i in sinks))
        count = len(sources) + len(sinks)
        sources.update(i for i in loop.states if outputs[i] in active)
        sinks.update(i for i in loop.states if inputs[i] in needed)
        if count == len(sources) + len(sinks):
            break
    later = {i: nodes.placeholder(inputs[i].shape) for i in loop.states if i in sources & sinks}

    sequences = {inputs[i]: rows_at(node, loop.read(i), inputs[i].shape) for i in loop.states}
    sequences |= {inputs[i]: node.args[i] for i in loop.sequences}
    weights = dict(later)
    for i, seed in seeds.items():
        if i in loop.sums:
            row = nodes.reshape(seed, outputs[i].shape)
        else:
            sequences[row := nodes.placeholder(outputs[i].shape)] = seed
        weights[i] = weights[i] + row if i in weights else row
    # The weights are held fixed, though they may come from this loop's own result.
    held = {i: nodes.placeholder(x.shape) for i, x in weights.items()}
    total = sum((nodes.reduce("sum", x * outputs[i]) for i, x in held.items()), nodes.const(0.0))
    found = adjoints(total, [inputs[i] for i in sorted(sources)], **options)
    stacked = [i for i in loop.sequences if i in sources and inputs[i] in found]
    summed = [i for i in loop.fixed if i in sources and inputs[i] in found]
    slopes = [found.get(inputs[i], _zeros(inputs[i])) for i in (*later, *stacked, *summed)]
    slopes += [tally({x: found[x] for x in loop.body if x in found})] if tally else []
    replaced = {held[i]: weights[i] for i in held} | {inputs[i]: node.args[i] for i in loop.fixed}
    slopes = rewritten(slopes, replaced=replaced)
    parts = {i: _adjoint_of(g, loop.first(i), inputs[i].shape) for i in loop.states if i in wanted}
    if not slopes:
        return parts, nodes.const(0.0)

    states = [State(later[i], _zeros(node.args[i]), x) for i, x in zip(later, slopes, strict=False)]
    a, b = len(states), len(states) + len(stacked)
    results = recurrence(loop.n, states, sequences, slopes[a:b], slopes[b:], not loop.reverse)[1]
    for i, x in zip((*later, *stacked, *summed), results, strict=False):
        if i in parts:
            lag, rows = node.args[i].shape[0], nodes.positions(x)
            parts[i] = parts[i] + nodes.take(x, rows[-lag:] if loop.reverse else rows[:lag])
        elif i in wanted:
            parts[i] = x
    return parts, results[-1]


def _zeros(like: Node) -> Node:
    return nodes.const(np.zeros(like.shape))


def _adjoint_of(g: Node, span: range, shape: nodes.Shape) -> Node:
    """`rows_at` of an adjoint, from only those of its terms that reach `span`."""
    total, terms = nodes.const(np.zeros(len(span))), [(g, False)]
    while terms:
        x, guarded = terms.pop()
        if x.applies("finite") or (x.applies("add") and x.args[0].shape == x.args[1].shape):
            terms += [(arg, guarded or x.applies("finite")) for arg in x.args]
            continue
        if x.op != "scatter":
            term = rows_at(x, span, ())
        elif not len(chosen := np.flatnonzero((x.param >= span.start) & (x.param < span.stop))):
            continue
        else:
            term, places = nodes.take(x.args[0], chosen), x.param[chosen] - span.start
            if not np.array_equal(places, np.arange(len(span))):
                term = nodes.scatter(term, places, len(span))
        total = total + (apply("finite", term) if guarded else term)
    return nodes.reshape(total, (len(span) // math.prod(shape), *shape))


def smooth_arguments(node: Node) -> Sequence[int]:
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
        return {i: elementwise_part(node, i, g) for i in wanted}
    if node.op != "call":
        return {i: _pull_back(node, i, g) for i in wanted}
    function, x = node.param, node.args[0]
    if function is take_by_point:
        return {0: nodes.call(ScatterByPoint(x.size), [g, node.args[1]], x.shape)}
    if isinstance(function, ScatterByPoint):
        return {0: nodes.call(take_by_point, [g, node.args[1]], x.shape)}
    has_rule = hasattr(function, "pull_back") and not isinstance(function, Compiled)
    if has_rule and (costly or not getattr(function, "costly", False)):
        parts = function.pull_back(node, g)
        return {i: _sum_to(parts[i], node.args[i].shape) for i in wanted}
    try:
        if isinstance(function, Foreign) and (costly or not function.costly):
            return borrowed.of_call(node, wanted, g)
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
            flipped = np.flip(nodes.positions(x), param)
            return nodes.take(nodes.cumsum(nodes.take(g, flipped), param), flipped)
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


def elementwise_part(y: Node, i: int, g: Node) -> Node:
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
    return g * borrowed.of_map(y, i)


def _sum_to(g: Node, shape: nodes.Shape) -> Node:
    """Undo broadcasting."""
    padded = (1,) * (len(g.shape) - len(shape)) + shape
    axes = [axis for axis, n in enumerate(padded) if n != g.shape[axis]]
    return nodes.reshape(nodes.reduce("sum", g, axes), shape)
