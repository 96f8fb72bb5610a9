"""Hamiltonian Monte Carlo for a density that is a standard normal times exp(beta * excess).

The normal's part of the motion is a rotation, which is done exactly, so only the excess limits
the step (split HMC: Shahbaba, Lan, Johnson and Neal, 2014). The trajectory keeps volume and is
reversible under any deterministic force, so `pull` may be approximate.
"""

from collections.abc import Callable

import numpy as np

#: The energy error from which a trajectory counts as divergent, as in Stan and PyMC.
DIVERGENT = 1000.0


def trajectory(
    x: np.ndarray,
    force: np.ndarray,
    pull: Callable[[np.ndarray], np.ndarray],
    beta: float,
    step: np.ndarray,
    leaps: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The end, the force there, and the gain in all the energy but the excess's.

    `pull` is the gradient of the excess, `force` its value at `x`, and `step` each particle's own.
    """
    momentum = rng.standard_normal(x.shape)
    before = _energy(x, momentum)
    # With this in place of the step, a shifted normal is exact too, and so is a flat tail, where
    # the excess must cancel the rotation.
    cos, sin, kick = np.cos(step), np.sin(step), beta * 2 * np.tan(step / 2)
    momentum += 0.5 * kick * force
    for leap in range(1, leaps + 1):
        turned = cos * x
        turned += sin * momentum
        momentum *= cos
        momentum -= sin * x
        x, force = turned, pull(turned)
        momentum += (0.5 * kick if leap == leaps else kick) * force
    return x, force, _energy(x, momentum) - before


def _energy(x: np.ndarray, momentum: np.ndarray) -> np.ndarray:
    return 0.5 * (np.einsum("ib,ib->b", x, x) + np.einsum("ib,ib->b", momentum, momentum))
