"""Newton's method for latents given the other variables, at many values of those at once.

How the curvature is found, and how it is factored, is the caller's affair.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_SHORTER, _MOST_CUTS = 0.3, 12  # of a step that goes downhill; by then it is a millionth
#: With no line search: a fall in log density that shows an overshoot, and the share that is kept.
_SETBACK, _KEPT = 1.0, 0.25


@dataclass(frozen=True)
class Step:
    """The log density at some points, Newton's move from each, and whether that is the last."""

    height: np.ndarray
    move: np.ndarray
    settled: np.ndarray
    factor: np.ndarray | None = None


#: Each takes the latents of some points, and the numbers of those points.
Expansion = Callable[[np.ndarray, np.ndarray], Step]
Height = Callable[[np.ndarray, np.ndarray], np.ndarray]


def newton(
    expand: Expansion,
    height: Height | None,
    start: np.ndarray,
    most: int,
    factors: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The modes, and the steps that each point took, which are at `most` so many.

    Each point stops on its own, so its result does not depend on its neighbours in the batch.
    `factors` is filled with the `Step.factor` of each point's last step that was not taken back.

    Without `height`, the next expansion shows an overshoot. A point may then hold independent
    groups, along the first axis of every array, and each steps back on its own.
    """
    modes, active = start.copy(), np.arange(start.shape[-1])
    x, last, top, steps = start, start, np.array(-np.inf), np.zeros(len(active), int)
    for _ in range(most):
        step = expand(x, active)
        move, factor = np.where(np.isfinite(step.move), step.move, 0.0), step.factor
        if height is not None:
            going, tried = ~step.settled, np.flatnonzero(~step.settled)
            for _ in range(_MOST_CUTS):
                if not len(tried):
                    break
                reached = height(x[..., tried] + move[..., tried], active[tried])
                tried = tried[~(reached >= step.height[tried])]
                move[..., tried] *= _SHORTER
            x, going[tried] = x + move, False  # no step goes up
        elif (fell := step.height < top - _SETBACK).any():
            back = fell[..., None, :]
            x, last = np.where(back, last + _KEPT * (x - last), x + move), np.where(back, last, x)
            top, going = np.where(fell, top, step.height), fell | ~step.settled
            if factors is not None and factor is not None:
                factor = np.where(back[..., None, :], factors[..., active], factor)
        else:
            x, last, top, going = x + move, x, step.height, ~step.settled
        own = active if len(active) < len(steps) else slice(None)  # which is quicker
        modes[..., own] = x
        steps[own] += 1
        if factors is not None:
            factors[..., own] = factor
        if height is None:
            going = (going & np.isfinite(top)).any(axis=tuple(range(going.ndim - 1)))
        if not len(active := active[going]):
            break
        x = x.compress(going, -1)
        if height is None:
            last, top = last.compress(going, -1), top.compress(going, -1)
    return modes, steps
