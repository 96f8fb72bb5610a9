"""Tell a point in a tail from one in another mode: uphill, the first leads to the bulk."""

from itertools import pairwise

import numpy as np
from scipy import optimize

from pymc_is.mcmc.path import Density

#: Of L-BFGS, which needs many steps and a long memory to follow a curved ridge.
_MOST_STEPS, _MEMORY = 1000, 30
_BULK = 3.0  # sds from the centre in every coordinate, where draws are common
_DIP = 1.0  # in log density: a step across a deeper valley has left its mode
_ALONG_A_STEP = np.linspace(0.1, 0.9, 5)  # where a valley is sought, as a long step may cross one


def climbs_to_bulk(density: Density, point: np.ndarray, centre: np.ndarray, sd: np.ndarray) -> bool:
    """Coordinates whose `sd` is zero stay put. False if the density has no gradient."""
    if (gradient := density.gradient) is None:
        return False
    free, path = sd > 0, [point]

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        z = (point + sd * x)[:, None]
        return -float(np.fmax(density.logp(z)[0], -1e300)), -np.nan_to_num(gradient(z)[:, 0]) * sd

    def has_arrived() -> bool:
        return bool((np.abs(path[-1] - centre)[free] < _BULK * sd[free]).all())

    def visit(x: np.ndarray) -> None:
        path.append(point + sd * x)
        if has_arrived():
            raise StopIteration

    options = {"maxfun": _MOST_STEPS, "maxcor": _MEMORY}
    optimize.minimize(loss, 0 * point, jac=True, method="L-BFGS-B", callback=visit, options=options)
    if not has_arrived():
        return False
    steps = [a[:, None] + np.outer(b - a, [0, *_ALONG_A_STEP]) for a, b in pairwise(path)]
    heights = density.logp(np.hstack(steps)).reshape(len(steps), -1) if steps else np.zeros((1, 1))
    return bool((heights >= heights[:, :1] - _DIP).all())


def bulk_of(z: np.ndarray, continuous: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the sd of the points `z`, as no outlier moves them."""
    low, centre, high = np.quantile(z, [0.16, 0.5, 0.84], axis=1)
    return centre, (high - low) / 2 * continuous
