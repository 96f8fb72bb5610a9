"""A Hamiltonian trajectory through a `Preconditioner`, as one compiled routine.

A set of lanes then takes all its steps within the processor's cache, and without Python. The
preconditioner is written as nodes, whose derivative the engine takes.
"""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_is.engine import Node, Routine, apply, const, nodes, rewritten, subroutine, take_by_point
from pymc_is.engine import gradient as differentiate
from pymc_is.mcmc.mass_matrix import MassMatrix
from pymc_is.mcmc.preconditioner import (
    LEAST_PRECISION,
    MarginalTransform,
    NonCentring,
    Preconditioner,
    Transforms,
    TwoScales,
)

#: A mass matrix's products are in single precision from this many coordinates, if its longest axis
#: is within this factor of its shortest. A point then errs by under 1e-4 of an sd.
_FEWEST_SINGLE, _MILD = 24, 1e3
_PRECONDITIONER_WORK = 200  # about the array elements that NumPy touches for a coordinate
_TAME = 12.0  # in the start's sds: further out, a trajectory has blown up

_TRANSFORMED: weakref.WeakKeyDictionary[Any, dict] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class TrajectoryCompiler:
    """`run` evaluates a routine on arrays, given how many gradients that takes at each point."""

    gradient: Routine
    run: Callable[..., np.ndarray]

    @property
    def work(self) -> int:
        """Array elements that NumPy would touch in one leapfrog step."""
        return self.gradient.work + _PRECONDITIONER_WORK * self.gradient.n_in

    def trajectory(
        self, preconditioner: Preconditioner, discrete: np.ndarray
    ) -> Callable[..., np.ndarray]:
        """From (steps, x, momentum, gradient, discrete part, the rows of `hamiltonian.turn`) to
        the next three, whether the gradient failed, the continuous part, and the log Jacobian."""
        d = int((~discrete).sum())
        inputs = [nodes.placeholder((size,)) for size in (d, d, d, len(discrete) - d, 3, 1)]
        step = _leapfrog_step(preconditioner, discrete, self.gradient)
        found = subroutine(step, *inputs[:3], const(0.0), *inputs[3:], carried=3 * d + 1)
        end, log_jacobian = nodes.split(found, [(4 * d + 1,), ()])
        routine = Routine(inputs, [end, log_jacobian + preconditioner.mass_matrix.log_volume])
        return lambda n, *arrays: self.run(routine, n, *arrays, np.full(arrays[0].shape[-1], n))


def _leapfrog_step(
    preconditioner: Preconditioner, discrete: np.ndarray, gradient: Routine
) -> Routine:
    """From (x, momentum, pull, failed, discrete part, cos, sin, half kick) to the first four,
    the continuous coordinates, and the transforms' log Jacobian.

    `failed` turns 1 once the gradient is not finite at a point that is not far out.
    """
    d = int((~discrete).sum())
    x, momentum, grad = (nodes.placeholder((d,)) for _ in range(3))
    failed, cos, sin, kick = (nodes.placeholder(()) for _ in range(4))
    k = nodes.placeholder((len(discrete) - d,))
    kicked = momentum + kick * grad
    turned = cos * x + sin * kicked
    single: list[Node] = []
    mass_matrix = preconditioner.mass_matrix
    w = const(mass_matrix.scales) * _stretched(mass_matrix, turned, single)
    w = w + const(mass_matrix.centre)
    if preconditioner.transforms:
        found = subroutine(_through_transforms(preconditioner.transforms, discrete, gradient), w, k)
        slope, z, log_jacobian = nodes.split(found, [(d,), (d,), ()])
    else:
        slope, z, log_jacobian = _gradient_of(gradient, discrete, w, k), w, const(0.0)
    reached = _stretched(mass_matrix, const(mass_matrix.scales) * slope, single) + turned
    broken = apply("isnan", 0.0 * nodes.reduce("sum", reached))
    is_tame = apply("lt", nodes.reduce("max", apply("abs", turned)), _TAME)
    new_momentum = cos * kicked - sin * x + kick * reached
    has_failed = apply("where", apply("and", broken, is_tame), 1.0, failed)
    outputs = [turned, new_momentum, reached, has_failed, z, log_jacobian]
    return Routine([x, momentum, grad, failed, k, cos, sin, kick], outputs, single)


def _stretched(mass_matrix: MassMatrix, x: Node, single: list[Node]) -> Node:
    """The symmetric part of the mass matrix. Its products join `single` if they may."""
    axes, sizes = mass_matrix.axes, mass_matrix.sizes
    if not len(sizes):
        return x
    if dense := 2 * len(sizes) >= len(axes):
        products = [nodes.linear(np.eye(len(axes)) + (axes * (sizes - 1)) @ axes.T, x)]
    else:
        products = [along := nodes.linear(axes.T, x), nodes.linear(axes * (sizes - 1), along)]
    if len(axes) >= _FEWEST_SINGLE and max(sizes.max(), 1) < _MILD * min(sizes.min(), 1):
        single += products
    return products[-1] if dense else x + products[-1]


def _gradient_of(gradient: Routine, discrete: np.ndarray, z: Node, k: Node) -> Node:
    """Along the continuous coordinates `z`."""
    point = nodes.take(nodes.concat([z, k]), np.argsort(np.argsort(discrete, kind="stable")))
    return nodes.take(subroutine(gradient, point), np.flatnonzero(~discrete))


def _through_transforms(transforms: Transforms, discrete: np.ndarray, gradient: Routine) -> Routine:
    """The gradient beneath the transforms, their image and their log Jacobian. They change less
    often than the mass matrix, so this is kept."""
    known, key = _TRANSFORMED.setdefault(transforms[-1], {}), (gradient, *transforms[:-1])
    if key not in known:
        w, slope = (nodes.placeholder(((~discrete).sum(),)) for _ in range(2))
        k = nodes.placeholder((discrete.sum(),))
        z, log_jacobian, smooth = w, const(0.0), const(0.0)
        for transform in reversed(transforms):
            if isinstance(transform, MarginalTransform):
                z, *gains = _marginal(transform, z)
            else:
                z, *gains = _rescaled(transform, z)
            log_jacobian, smooth = log_jacobian + gains[0], smooth + gains[-1]
        new_grad = differentiate(nodes.reduce("sum", slope * z) + smooth, [w])
        new_grad = rewritten(new_grad, replaced={slope: _gradient_of(gradient, discrete, z, k)})
        known[key] = Routine([w, k], [*new_grad, z, log_jacobian])
    return known[key]


def _replaced(w: Node, places: np.ndarray, new: Node) -> Node:
    table = np.arange(w.size)
    table[places] = w.size + np.arange(new.size)
    return nodes.take(nodes.concat([w, new]), table)


def _rescaled(transform: NonCentring | TwoScales, w: Node) -> tuple[Node, Node]:
    log_sd, mean = (
        _paired(transform, w) if isinstance(transform, TwoScales) else _moments(transform, w)
    )
    y = mean + apply("exp", log_sd) * nodes.take(w, transform.children)
    y = y if transform.axes is None else nodes.linear(transform.axes, y)
    return _replaced(w, transform.children, y), nodes.reduce("sum", log_sd) + transform.log_volume


def _paired(pair: TwoScales, w: Node) -> tuple[Node, Node]:
    log_sd, mean = _moments(pair.first, w, held=True)
    parts = [_moments(transform, w) for transform in (pair.first, pair.second)]
    a, b = (apply("exp", 2.0 * (log_sd - part[0])) for part in parts)
    total = apply("maximum", a + b - 1.0, LEAST_PRECISION * a * b / (a + b))
    shift = (a * (parts[0][1] - mean) + b * (parts[1][1] - mean)) / total
    return log_sd - 0.5 * apply("log", total), mean + shift


def _moments(transform: NonCentring, w: Node, held: bool = False) -> tuple[Node, Node]:
    """Each interval of the spline adds its cubic's rise up to the scale, so none is looked up."""
    h = nodes.take(const(transform.centre) if held else w, np.array(transform.scale))
    knots, widths = transform.knots, np.diff(transform.knots)
    t = apply("minimum", apply("maximum", h - const(knots[:-1]), 0.0), const(widths))
    powers = nodes.concat([t * t * t, t * t, t])
    shares = nodes.linear(np.hstack(list(transform.cubics[:3])), powers)
    shares = shares + const(transform.cubics[3, :, 0])
    log_sd, mean, *factors = (nodes.linear(table, shares) for table in transform.tables)
    # Beyond the knots, the log sd goes on in a straight line.
    a, b, c = transform.cubics[:3, :, -1]
    last = (3 * a * widths[-1] + 2 * b) * widths[-1] + c
    rates = np.column_stack([transform.cubics[2, :, 0], last])
    beyond = [apply("minimum", h - knots[0], 0.0), apply("maximum", h - knots[-1], 0.0)]
    log_sd = log_sd + nodes.linear(transform.tables[0] @ rates, nodes.concat(beyond))
    for factor, coupling in zip(factors, transform.couplings, strict=True):
        if len(used := np.flatnonzero(coupling.any(axis=0))):
            others = nodes.take(w, used) - const(transform.centre[used])
            mean = mean + factor * nodes.linear(coupling[:, used], others)
    return log_sd, mean


def _marginal(marginal: MarginalTransform, w: Node) -> tuple[Node, Node, Node]:
    """The log Jacobian goes in steps, so a third node has the slope of a smooth one."""
    h, scores = nodes.take(w, np.array(marginal.scale)), marginal.scores
    piece = apply("floor", (h - scores[0]) / (scores[1] - scores[0]))
    piece = apply("minimum", apply("maximum", piece, 0.0), len(scores) - 2.0)
    taken = [nodes.call(take_by_point, [const(row), piece], ()) for row in marginal.pieces]
    score, value, slope, bend = taken
    image = _replaced(w, np.array([marginal.scale]), value + slope * (h - score))
    return image, apply("log", slope), bend * h
