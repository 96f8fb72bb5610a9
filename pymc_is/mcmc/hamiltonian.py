"""Hamiltonian Monte Carlo for a density that is a standard normal times exp(beta * log_ratio).

The normal's part of the motion is a rotation, which is done exactly, so only the log ratio limits
the step (split HMC: Shahbaba, Lan, Johnson and Neal, 2014). The trajectory keeps volume and is
reversible under any deterministic kick, so `gradient` may be approximate.
"""

from collections.abc import Callable

import numpy as np

DIVERGENT = 1000.0  # the energy error from which a trajectory has diverged, as in Stan and PyMC
BULK = 6.0  # the start's sds; a trajectory that ends further out may overflow any model


def turn(beta: float, step: np.ndarray) -> np.ndarray:
    """The cosine, the sine and the half kick of a step, for each particle's own `step`."""
    # With this kick in place of the step, a shifted normal is exact too, and so is a flat tail,
    # where the log ratio must cancel the rotation.
    return np.array([np.cos(step), np.sin(step), beta * np.tan(step / 2)])


def trajectory(
    x: np.ndarray,
    momentum: np.ndarray,
    grad: np.ndarray,
    turn: np.ndarray,
    gradient: Callable[[np.ndarray], np.ndarray],
    n_steps: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first three arguments at the end. `gradient` is the gradient of the log ratio, and `grad`
    its value at `x`."""
    cos, sin, kick = turn
    momentum = momentum + kick * grad
    for one_step in range(1, n_steps + 1):
        turned = cos * x
        turned += sin * momentum
        momentum *= cos
        momentum -= sin * x
        x, grad = turned, gradient(turned)
        momentum += (kick if one_step == n_steps else 2 * kick) * grad
    return x, momentum, grad


def energy(x: np.ndarray, momentum: np.ndarray) -> np.ndarray:
    """All but the log ratio's."""
    return 0.5 * (np.einsum("ib,ib->b", x, x) + np.einsum("ib,ib->b", momentum, momentum))
