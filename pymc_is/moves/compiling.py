"""The leap of `hamiltonian.trajectory`, through a `Frame`, as one compiled routine.

A set of lanes then makes its whole trajectory within the processor's cache, and without Python.
The frame is written as nodes, whose derivative the engine takes.
"""

import weakref

import numpy as np

from pymc_is.engine import nodes
from pymc_is.engine.gradient import gradient
from pymc_is.engine.indexing import take_by_point
from pymc_is.engine.native.routine import Routine
from pymc_is.engine.native.steps import Subroutine
from pymc_is.engine.nodes import Node, apply, const
from pymc_is.engine.rewriting import rewritten
from pymc_is.moves.metric import Metric
from pymc_is.moves.noncentring import Frame, Layer, Layers, Warp

#: A metric's products are in single precision from this many coordinates, if its longest axis
#: is within this factor of its shortest. A point then errs by under 1e-4 of an sd.
_FEWEST_SINGLE, _MILD = 24, 1e3
_TAME = 12.0  # in the start's sds: further out, a trajectory has blown up

_LAYERED: "weakref.WeakKeyDictionary[Layer | Warp, dict]" = weakref.WeakKeyDictionary()


def leap(frame: Frame, discrete: np.ndarray, force: Routine) -> Routine:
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
        found = _call(_layered(frame.layers, discrete, force), w, k)
        slope, z, log_jacobian = nodes.split(found, [(d,), (d,), ()])
    else:
        slope, z, log_jacobian = _force(force, discrete, w, k), w, const(0.0)
    reached = _stretched(metric, const(metric.scales) * slope, single) + turned
    broken = apply("isnan", 0.0 * nodes.reduce("sum", reached))
    tame = apply("lt", nodes.reduce("max", apply("abs", turned)), _TAME)
    outputs = [
        turned,
        cos * kicked - sin * x + kick * reached,
        reached,
        apply("where", apply("and", broken, tame), 1.0, failed),
        z,
        log_jacobian,
    ]
    return Routine([x, momentum, pull, failed, k, cos, sin, kick], outputs, single, carried=4)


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


def _call(routine: Routine, *args: Node) -> Node:
    return nodes.call(Subroutine(routine), args, (routine.n_out,))


def _force(force: Routine, discrete: np.ndarray, z: Node, k: Node) -> Node:
    """Along the continuous coordinates `z`."""
    order = np.argsort(np.argsort(discrete, kind="stable"))
    slope = _call(force, nodes.take(nodes.concat([z, k]), order))
    return nodes.take(slope, np.flatnonzero(~discrete))


def _layered(layers: Layers, discrete: np.ndarray, force: Routine) -> Routine:
    """The force beneath the layers, their image and their log Jacobian. They change less often
    than the metric, so this is kept."""
    known, key = _LAYERED.setdefault(layers[-1], {}), (force, *layers[:-1])
    if key not in known:
        w, slope = (nodes.placeholder(((~discrete).sum(),)) for _ in range(2))
        k = nodes.placeholder((discrete.sum(),))
        z, log_jacobian, smooth = w, const(0.0), const(0.0)
        for layer in reversed(layers):
            z, *gains = _layer(layer, z) if isinstance(layer, Layer) else _warp(layer, z)
            log_jacobian, smooth = log_jacobian + gains[0], smooth + gains[-1]
        pulled = gradient(nodes.reduce("sum", slope * z) + smooth, [w])
        pulled = rewritten(pulled, replaced={slope: _force(force, discrete, z, k)})
        known[key] = Routine([w, k], [*pulled, z, log_jacobian])
    return known[key]


def _replaced(w: Node, places: np.ndarray, new: Node) -> Node:
    table = np.arange(w.size)
    table[places] = w.size + np.arange(new.size)
    return nodes.take(nodes.concat([w, new]), table)


def _layer(layer: Layer, w: Node) -> tuple[Node, Node]:
    """Each interval of the spline adds its cubic's rise up to the scale, so none is looked up."""
    knots, h, widths = layer.knots, nodes.take(w, np.array(layer.scale)), np.diff(layer.knots)
    t = apply("minimum", apply("maximum", h - const(knots[:-1]), 0.0), const(widths))
    powers = nodes.concat([t * t * t, t * t, t])
    shares = nodes.linear(np.hstack(list(layer.cubics[:3])), powers) + const(layer.cubics[3, :, 0])
    log_sd, mean, *factors = (nodes.linear(table, shares) for table in layer.tables)
    # Beyond the knots, the log sd goes on in a straight line.
    a, b, c = layer.cubics[:3, :, -1]
    rates = np.column_stack([layer.cubics[2, :, 0], (3 * a * widths[-1] + 2 * b) * widths[-1] + c])
    beyond = [apply("minimum", h - knots[0], 0.0), apply("maximum", h - knots[-1], 0.0)]
    log_sd = log_sd + nodes.linear(layer.tables[0] @ rates, nodes.concat(beyond))
    y = mean + apply("exp", log_sd) * nodes.take(w, layer.children)
    for factor, coupling in zip(factors, layer.couplings, strict=True):
        if len(used := np.flatnonzero(coupling.any(axis=0))):
            others = nodes.take(w, used) - const(layer.centre[used])
            y = y + factor * nodes.linear(coupling[:, used], others)
    y = y if layer.axes is None else nodes.linear(layer.axes, y)
    return _replaced(w, layer.children, y), nodes.reduce("sum", log_sd) + layer.log_volume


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
