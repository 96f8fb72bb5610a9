"""A Hamiltonian move through a `Frame`, or its trajectory alone, as one compiled routine.

A set of lanes then makes its whole move within the processor's cache, and without Python.
The frame is written as nodes, whose derivative the engine takes.
"""

import weakref
from functools import partial, reduce

import numpy as np

from pymc_is.engine import nodes
from pymc_is.engine.gradient import gradient
from pymc_is.engine.indexing import take_by_point
from pymc_is.engine.native.routine import Routine
from pymc_is.engine.native.steps import subroutine
from pymc_is.engine.nodes import Node, apply, const
from pymc_is.engine.rewriting import rewritten
from pymc_is.moves.hamiltonian import BULK, DIVERGENT
from pymc_is.moves.metric import Metric
from pymc_is.moves.noncentring import LEAST_PRECISION, Frame, Layer, Layers, Pair, Warp

#: A metric's products are in single precision from this many coordinates, if its longest axis
#: is within this factor of its shortest. A point then errs by under 1e-4 of an sd.
_FEWEST_SINGLE, _MILD = 24, 1e3
_TAME = 12.0  # in the start's sds: further out, a trajectory has blown up

_LAYERED: "weakref.WeakKeyDictionary[Layer | Pair | Warp, dict]" = weakref.WeakKeyDictionary()


def trajectory(frame: Frame, discrete: np.ndarray, force: Routine) -> Routine:
    """From (x, momentum, pull, discrete part, the rows of `hamiltonian.turn`, leaps) to the first
    three, whether the force failed, the continuous coordinates, and the log Jacobian."""
    return Routine(*_trajectory(frame, discrete, force))


def move(frame: Frame, discrete: np.ndarray, force: Routine, logp: Routine) -> Routine:
    """`Bridge._stepwise`. After `trajectory`'s inputs come z, the log density, the excess, the
    log probability of the discrete part at the start, beta, and the least log ratio to accept.

    The outputs are the fields of `Particles`, the log ratio, and whether the move diverged, ended
    beyond a wall, or has to be made again with more care.
    """
    inputs, (end, after, pulled, failed, image, log_jacobian) = _trajectory(frame, discrete, force)
    x, before, pull, k = inputs[:4]
    z = nodes.placeholder(discrete.shape)
    height, excess, log_lattice, beta, least = (nodes.placeholder(()) for _ in range(5))
    point = _joined(discrete, image, k)
    reached = nodes.reshape(subroutine(logp, point), ())
    reached = apply("where", apply("isnan", 0.0 * nodes.reduce("sum", point)), -np.inf, reached)
    above = reached + log_jacobian + _energy(end) + x.size / 2 * np.log(2 * np.pi) - log_lattice
    spent, gain = _energy(end, after) - _energy(x, before), beta * (above - excess)
    log_ratio = gain + 0.0 * gain - spent  # NaN unless the gain is finite
    blown = apply("gt", apply("abs", spent), DIVERGENT)
    walled = _all(_not(_is_finite(reached)), _not(blown))
    diverged = _all(_not(apply("gt", log_ratio, -DIVERGENT)), _not(walled), _is_finite(height))
    # The end of a trajectory that has blown up is refused, whatever the density there.
    unclear = _all(apply("isnan", reached), apply("or", _not(blown), _is_within(end, BULK)))
    again = apply("or", unclear, _all(failed, _is_finite(height)))
    taken = apply("gt", log_ratio, least)
    pairs = zip((point, end, reached, above, pulled), (z, x, height, excess, pull), strict=True)
    outputs = [
        *(apply("where", taken, *pair) for pair in pairs),
        log_ratio,
        diverged,
        walled,
        again,
    ]
    inputs += [z, height, excess, log_lattice, beta, least]
    return Routine(inputs, [nodes.numeric(y) for y in outputs])


def _energy(*vectors: Node) -> Node:
    return 0.5 * sum((nodes.reduce("sum", apply("square", x)) for x in vectors), const(0.0))


def _all(*conditions: Node) -> Node:
    return reduce(partial(apply, "and"), conditions)


def _not(condition: Node) -> Node:
    return apply("not", condition)


def _is_finite(x: Node) -> Node:
    return apply("lt", apply("abs", x), np.inf)


def _is_within(x: Node, bound: float) -> Node:
    return apply("lt", nodes.reduce("max", apply("abs", x)), bound)


def _trajectory(
    frame: Frame, discrete: np.ndarray, force: Routine
) -> tuple[list[Node], list[Node]]:
    d = int((~discrete).sum())
    sizes = (d, d, d, len(discrete) - d, 3)
    inputs = [*(nodes.placeholder((size,)) for size in sizes), nodes.placeholder(())]
    leap = _leap(frame, discrete, force)
    found = subroutine(leap, *inputs[:3], const(0.0), *inputs[3:], carried=3 * d + 1)
    *outputs, log_jacobian = nodes.split(found, [(d,), (d,), (d,), (), (d,), ()])
    return inputs, [*outputs, log_jacobian + frame.metric.log_volume]


def _leap(frame: Frame, discrete: np.ndarray, force: Routine) -> Routine:
    """From (x, momentum, pull, failed, discrete part, cos, sin, half kick) to the first four,
    the continuous coordinates, and the layers' log Jacobian.

    `failed` turns 1 once the force is not finite at a point that is not far out.
    """
    d = int((~discrete).sum())
    x, momentum, pull = (nodes.placeholder((d,)) for _ in range(3))
    failed, cos, sin, kick = (nodes.placeholder(()) for _ in range(4))
    k = nodes.placeholder((len(discrete) - d,))
    kicked = momentum + kick * pull
    turned = cos * x + sin * kicked
    single: list[Node] = []
    metric = frame.metric
    w = const(metric.scales) * _stretched(metric, turned, single) + const(metric.centre)
    if frame.layers:
        found = subroutine(_layered(frame.layers, discrete, force), w, k)
        slope, z, log_jacobian = nodes.split(found, [(d,), (d,), ()])
    else:
        slope, z, log_jacobian = _force(force, discrete, w, k), w, const(0.0)
    reached = _stretched(metric, const(metric.scales) * slope, single) + turned
    broken = apply("isnan", 0.0 * nodes.reduce("sum", reached))
    outputs = [
        turned,
        cos * kicked - sin * x + kick * reached,
        reached,
        apply("where", _all(broken, _is_within(turned, _TAME)), 1.0, failed),
        z,
        log_jacobian,
    ]
    return Routine([x, momentum, pull, failed, k, cos, sin, kick], outputs, single)


def _stretched(metric: Metric, x: Node, single: list[Node]) -> Node:
    """The symmetric part of the metric. Its products join `single` if they may."""
    axes, sizes = metric.axes, metric.sizes
    if not len(sizes):
        return x
    if dense := 2 * len(sizes) >= len(axes):
        products = [nodes.linear(np.eye(len(axes)) + (axes * (sizes - 1)) @ axes.T, x)]
    else:
        products = [along := nodes.linear(axes.T, x), nodes.linear(axes * (sizes - 1), along)]
    if len(axes) >= _FEWEST_SINGLE and max(sizes.max(), 1) < _MILD * min(sizes.min(), 1):
        single += products
    return products[-1] if dense else x + products[-1]


def _joined(discrete: np.ndarray, z: Node, k: Node) -> Node:
    return nodes.take(nodes.concat([z, k]), np.argsort(np.argsort(discrete, kind="stable")))


def _force(force: Routine, discrete: np.ndarray, z: Node, k: Node) -> Node:
    """Along the continuous coordinates `z`."""
    return nodes.take(subroutine(force, _joined(discrete, z, k)), np.flatnonzero(~discrete))


def _layered(layers: Layers, discrete: np.ndarray, force: Routine) -> Routine:
    """The force beneath the layers, their image and their log Jacobian. They change less often
    than the metric, so this is kept."""
    known, key = _LAYERED.setdefault(layers[-1], {}), (force, *layers[:-1])
    if key not in known:
        w, slope = (nodes.placeholder(((~discrete).sum(),)) for _ in range(2))
        k = nodes.placeholder((discrete.sum(),))
        z, log_jacobian, smooth = w, const(0.0), const(0.0)
        for layer in reversed(layers):
            z, *gains = _warp(layer, z) if isinstance(layer, Warp) else _layer(layer, z)
            log_jacobian, smooth = log_jacobian + gains[0], smooth + gains[-1]
        pulled = gradient(nodes.reduce("sum", slope * z) + smooth, [w])
        pulled = rewritten(pulled, replaced={slope: _force(force, discrete, z, k)})
        known[key] = Routine([w, k], [*pulled, z, log_jacobian])
    return known[key]


def _replaced(w: Node, places: np.ndarray, new: Node) -> Node:
    table = np.arange(w.size)
    table[places] = w.size + np.arange(new.size)
    return nodes.take(nodes.concat([w, new]), table)


def _layer(layer: Layer | Pair, w: Node) -> tuple[Node, Node]:
    log_sd, mean = _paired(layer, w) if isinstance(layer, Pair) else _moments(layer, w)
    y = mean + apply("exp", log_sd) * nodes.take(w, layer.children)
    y = y if layer.axes is None else nodes.linear(layer.axes, y)
    return _replaced(w, layer.children, y), nodes.reduce("sum", log_sd) + layer.log_volume


def _paired(pair: Pair, w: Node) -> tuple[Node, Node]:
    log_sd, mean = _moments(pair.first, w, held=True)
    parts = [_moments(layer, w) for layer in (pair.first, pair.second)]
    a, b = (apply("exp", 2.0 * (log_sd - part[0])) for part in parts)
    total = apply("maximum", a + b - 1.0, LEAST_PRECISION * a * b / (a + b))
    shift = (a * (parts[0][1] - mean) + b * (parts[1][1] - mean)) / total
    return log_sd - 0.5 * apply("log", total), mean + shift


def _moments(layer: Layer, w: Node, held: bool = False) -> tuple[Node, Node]:
    """Each interval of the spline adds its cubic's rise up to the scale, so none is looked up."""
    h = nodes.take(const(layer.centre) if held else w, np.array(layer.scale))
    knots, widths = layer.knots, np.diff(layer.knots)
    t = apply("minimum", apply("maximum", h - const(knots[:-1]), 0.0), const(widths))
    powers = nodes.concat([t * t * t, t * t, t])
    shares = nodes.linear(np.hstack(list(layer.cubics[:3])), powers) + const(layer.cubics[3, :, 0])
    log_sd, mean, *factors = (nodes.linear(table, shares) for table in layer.tables)
    # Beyond the knots, the log sd goes on in a straight line.
    a, b, c = layer.cubics[:3, :, -1]
    rates = np.column_stack([layer.cubics[2, :, 0], (3 * a * widths[-1] + 2 * b) * widths[-1] + c])
    beyond = [apply("minimum", h - knots[0], 0.0), apply("maximum", h - knots[-1], 0.0)]
    log_sd = log_sd + nodes.linear(layer.tables[0] @ rates, nodes.concat(beyond))
    for factor, coupling in zip(factors, layer.couplings, strict=True):
        if len(used := np.flatnonzero(coupling.any(axis=0))):
            others = nodes.take(w, used) - const(layer.centre[used])
            mean = mean + factor * nodes.linear(coupling[:, used], others)
    return log_sd, mean


def _warp(warp: Warp, w: Node) -> tuple[Node, Node, Node]:
    """The log Jacobian goes in steps, so a third node has the slope of a smooth one."""
    h, scores = nodes.take(w, np.array(warp.scale)), warp.scores
    piece = apply("floor", (h - scores[0]) / (scores[1] - scores[0]))
    piece = apply("minimum", apply("maximum", piece, 0.0), len(scores) - 2.0)
    score, value, slope, bend = (
        nodes.call(take_by_point, [const(row), piece], ()) for row in warp.pieces
    )
    return (
        _replaced(w, np.array([warp.scale]), value + slope * (h - score)),
        apply("log", slope),
        bend * h,
    )
