"""How much of the log density is rounding error where the mass is.

Such an error is the same at the same point in every run, so no spread of replicates shows it. An
error of r in the log density can move a log evidence by r, and a mean by r sds.
"""

import numpy as np

from pymc_is._types import BatchFunction
from pymc_is.doubts import Doubt, Kind

_STEP = 1e-3  # in sds: over this a smooth density's fourth differences are about 1e-12
_NEGLIGIBLE = 1e-9  # far below any error bar
#: From this error on, a first-order allowance for it in the error bars is not enough.
_LIMIT = 0.05


def rounding_error(
    logp: BatchFunction, bound: BatchFunction, z: np.ndarray, sd: np.ndarray, solves: bool
) -> float:
    """At typical points `z`, from how `logp` jitters along a short line (Moré and Wild, 2011).

    `bound` gives the error from the graph. It is dearer, and is asked only where there is jitter,
    where the density moves in steps too wide for the line to show, or where the model `solves` a
    differential equation, whose error is smooth.
    """
    direction = _STEP * sd[:, None] * np.random.default_rng(0).standard_normal(z.shape)
    line = z[:, None] + direction[:, None] / np.sqrt(len(z)) * np.arange(8)[:, None]
    values = logp(line.reshape(len(z), -1)).reshape(8, -1)
    inside = np.isfinite(values).all(axis=0)
    if not inside.any():
        return 0.0
    values = values[:, inside]
    # The median, since a line may cross a kink or a step of the model itself.
    jitter = float(np.median(np.sqrt(np.square(np.diff(values, 4, axis=0)).mean(axis=0) / 70)))
    if jitter < _NEGLIGIBLE and np.diff(values, axis=0).all() and not solves:
        return jitter
    return float(np.fmax(jitter, np.median(bound(z[:, inside]))))


def rounding_problems(error: float) -> list[Doubt]:
    if error < _LIMIT:
        return []
    return Kind.ROUNDING.doubts(
        f"The log density has rounding errors of about {error:.2g} where its mass is, so every "
        "estimate may be off. Centre and scale the data, and drop huge constants from the model. "
        "In a differential equation, scale the states to about 1; a chaotic one needs a short span."
    )
