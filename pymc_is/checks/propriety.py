"""Recognize a posterior whose integral is infinite, by following rays out of its bulk."""

import numpy as np

from pymc_is._types import BatchFunction
from pymc_is.doubts import Doubts, Kind
from pymc_is.targets.density import Target

_LEVEL = 0.1  # a change in log density so near the bulk, where a plateau has not quite set in


def among_draws(target: Target, logp: BatchFunction, best: np.ndarray, z: np.ndarray) -> Doubts:
    """`along_axes` from the point `best`, with the direction in which the draws `z` spread most."""
    sd = z.std(axis=1) + 1e-300
    white = (z - z.mean(axis=1, keepdims=True)) / sd[:, None]
    widest = white[:, -1]
    for _ in range(30):
        widest = white @ (widest @ white)
        widest /= np.linalg.norm(widest) + 1e-300
    return along_axes(target, logp, best, np.column_stack([np.diag(sd), sd * widest]))


def along_axes(
    target: Target,
    logp: BatchFunction,
    centre: np.ndarray,
    factor: np.ndarray,
    order: np.ndarray | None = None,
    near: np.ndarray | None = None,
) -> Doubts:
    """A problem if, along an axis or the last column of `factor`, the density falls no faster
    than 1 / distance. `order` gives the flat coordinate that each one of `logp` stands for.

    `near` are distances to use in place of the usual, far ones. The density must then be level.
    """
    space = target.space
    improper = space.mask([v for v in space.variables.values() if v.improper])
    if not (improper.any() or target.model.potentials):
        return ()
    order = np.arange(space.dim) if order is None else order
    logged = space.transformed[order]
    scales = np.linalg.norm(factor, axis=1)
    # On a logarithmic scale, rays must end before the variable itself overflows.
    axes = np.diag(np.where(logged, 30.0, 1e4 * np.maximum(scales, 1.0)))[:, scales > 0][:, :200]
    ridge = factor[:, -1] * min(1e3, 30 / max(np.abs(factor[logged, -1]).max(initial=0), 1e-300))
    rays = np.column_stack([axes, ridge, -axes, -ridge])
    lengths, gains = np.array([1.0, 3.0, 9.0]), np.log([1.0, 3.0, 9.0])
    if near is not None:
        rays, lengths, gains = (
            np.hstack([np.eye(len(centre)), -np.eye(len(centre))]),
            near,
            0 * near,
        )
    points = centre[:, None, None] + rays[:, :, None] * lengths
    values = logp(np.column_stack([centre, points.reshape(len(centre), -1)]))
    mass = values[1:].reshape(-1, len(lengths)) + gains
    with np.errstate(invalid="ignore"):
        flat = np.isfinite(mass).all(axis=1) & (np.diff(mass, axis=1) > -0.01).all(axis=1)
        if near is not None:  # a wide prior is level too
            flat = np.tile(improper[order], 2) & (np.abs(mass[:, -1] - mass[:, -2]) < _LEVEL)
    for ray, along in zip(rays.T[flat], mass[flat], strict=True):
        moved = order[np.abs(ray) > 0.05 * np.abs(ray).max()]
        # Far below the bulk only a plateau counts: a growing scale also makes the density rise.
        if along[-1] > values[0] - 12 or (improper[moved].any() and np.ptp(along) < 3):
            names = ", ".join(map(repr, dict.fromkeys(space.name_of(i) for i in moved)))
            doubt = Kind.IMPROPER.doubt(
                f"The target appears to be improper: its density does not fall off along {names}, "
                "so it has no mean and no evidence. Give these variables proper priors."
            )
            return (doubt,)
    return ()
