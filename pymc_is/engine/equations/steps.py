"""One attempt at a step with error control, as nodes: explicit, or implicit for a stiff system.

The solution is a matrix. Its first column holds the states, and any others their sensitivities,
which go along with the states' steps.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_is.engine.ir import nodes
from pymc_is.engine.ir.nodes import Node, apply, const

#: Dormand and Prince's (1980) pair of orders 5 and 4: the stages, and the weights of the error.
_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
#: Those of order 5 less those of order 4.
_ERROR = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
_ORDER = 5  # of both methods, so that one rule sets the next step
_SAFETY, _SHORTEST = 0.9, 0.2  # on the step that the error asks for, and the least factor
#: A step over this many times the fastest time scale is held back by stability, and not accuracy.
#: After so many of those, less a few for each other step, the system is stiff.
_HELD_BACK, STIFF, _FORGIVEN = 2.0, 20.0, 0.25
#: Attempts between two times, ten times as many as PyMC allows; and the least step, as a share of
#: the time. A solution that needs more is blowing up.
_MOST_ATTEMPTS, _LEAST_STEP = 5000, 1e-15
#: The absolute tolerance shrinks with the largest state, so that a small solution keeps its digits,
#: down to this share. A solution that starts from nothing has none to keep.
SMALLEST, FROM_NOTHING = 1e-50, 1e-3
#: The fewest substeps. With one, a forced stiff system keeps an error that extrapolation misses.
_FEWEST = 3

#: From the time and the solution.
Function = Callable[[Node, Node], Node]
#: From those and the step: the new solution, its error, and the step over the fastest time scale.
Method = Callable[[Node, Node, Node], tuple[Node, Node, Node]]


@dataclass(frozen=True)
class Care:
    """A step's tolerance, and the most times longer that the next may be."""

    tolerance: float
    growth: float


@dataclass(frozen=True)
class Progress:
    """What an attempt carries on. A point that has failed is NaN, at an infinite `time`."""

    time: Node
    step: Node
    stiffness: Node
    attempts: Node
    solution: Node

    @property
    def parts(self) -> list[Node]:
        return list(vars(self).values())


def explicit(slope: Function) -> Method:
    def method(t: Node, y: Node, h: Node) -> tuple[Node, Node, Node]:
        slopes, points = [slope(t, y)], [y]
        for weights in _STAGES:
            points.append(y + h * _combined(weights, slopes))
            slopes.append(slope(t + h * sum(weights), points[-1]))
        # The last two stages are at one time, so their difference shows the fastest rate.
        change, gap = (_largest(_states(x[-1] - x[-2])) for x in (slopes, points))
        return points[-1], h * _combined(_ERROR, slopes), h * change / (gap + 1e-300)

    return method


def implicit(slope: Function, jacobian: Function) -> Method:
    """Extrapolation of the linearly implicit Euler method (Hairer and Wanner, 1996). Its order
    holds with any matrix, so the states' Jacobian serves their sensitivities too."""

    def method(t: Node, y: Node, h: Node) -> tuple[Node, Node, Node]:
        first, whole, before = slope(t, y), jacobian(t, y), list[Node]()
        places = nodes.positions(whole)
        matrix = nodes.take(whole, places[:, :-1])
        drift = nodes.take(whole, places[:, -1:]) * (np.arange(y.shape[1]) == 0)
        drift = apply("where", apply("lt", apply("abs", drift), np.inf), drift, 0.0)
        for count in range(_FEWEST, _FEWEST + _ORDER):
            part = h / float(count)
            inverse = _inverse(const(np.eye(matrix.shape[0])) - part * matrix) * part
            move = nodes.matmul(inverse, first + part * drift)
            for done in range(1, count):
                later = slope(t + part * float(done), y + move)
                move += nodes.matmul(inverse, later + part * drift)
            row = [move]
            for k, earlier in enumerate(before, 1):  # by Aitken and Neville's rule
                row.append(row[-1] + (row[-1] - earlier) * ((count - k) / k))
            before = row
        return y + row[-1], row[-1] - row[-2], const(np.inf)

    return method


def attempt(method: Method, now: Progress, end: Node, care: Care, stiff: bool) -> Progress:
    """Towards `end`, for the points that have not reached it and whose method this is."""
    rest, y = end - now.time, now.solution
    is_last = apply("ge", now.step, rest)
    h = apply("where", is_last, rest, now.step)
    new, error, ratio = method(now.time, y, h)
    sizes = apply("maximum", apply("abs", _states(y)), apply("abs", _states(new)))
    least = apply("where", apply("gt", _largest(_states(y)), 0.0), SMALLEST, FROM_NOTHING)
    floor = apply("minimum", apply("maximum", _largest(sizes), least), 1.0)
    squares = nodes.reduce("sum", apply("square", _states(error) / (sizes + floor)))
    squares = squares / (sizes.size * care.tolerance**2)
    factor = _SAFETY * apply("exp", apply("log", squares + 1e-300) * (-0.5 / _ORDER))
    factor = apply("where", apply("gt", factor, _SHORTEST), factor, _SHORTEST)  # also for NaN
    step, passes = h * apply("minimum", factor, care.growth), apply("le", squares, 1.0)
    step = apply("where", apply("and", passes, is_last), apply("maximum", step, now.step), step)
    time = apply("where", passes, apply("where", is_last, end, now.time + h), now.time)
    held = apply("where", apply("gt", ratio, _HELD_BACK), 1.0, -_FORGIVEN)
    stiffness = apply("maximum", now.stiffness + apply("where", passes, held, 0.0), 0.0)
    goes_on = apply("gt", step, _LEAST_STEP * apply("abs", time) + 1e-100)
    goes_on = apply("and", goes_on, apply("lt", now.attempts, _MOST_ATTEMPTS))
    solution = apply("where", goes_on, apply("where", passes, new, y), np.nan)
    later = Progress(
        apply("where", goes_on, time, np.inf), step, stiffness, now.attempts + 1, solution
    )
    is_own = apply("ge" if stiff else "lt", now.stiffness, STIFF)
    active = apply("and", apply("gt", rest, 0.0), is_own)
    pairs = zip(later.parts, now.parts, strict=True)
    return Progress(*(apply("where", active, x, old) for x, old in pairs))


def _combined(weights: tuple[float, ...], slopes: list[Node]) -> Node:
    return sum((w * x for w, x in zip(weights, slopes, strict=True) if w), const(0.0))


def _states(solution: Node) -> Node:
    return nodes.take(solution, nodes.positions(solution)[:, 0])


def _largest(x: Node) -> Node:
    return nodes.reduce("max", apply("abs", x))


def _inverse(matrix: Node) -> Node:
    """By Gauss and Jordan, with no pivoting. If that fails, so does the step, and a shorter one
    brings the matrix nearer to the identity."""
    n, places = matrix.shape[0], nodes.positions(matrix)
    for k, unit in enumerate(np.eye(n)):
        row = apply("where", unit > 0, 1.0, nodes.take(matrix, places[k]))
        column = nodes.take(matrix, places[:, k, None]) - unit[:, None]
        cleared = apply("where", unit > 0, unit[:, None], matrix)
        matrix = cleared - column * (row / nodes.take(matrix, places[k, k]))
    return matrix
