"""Do weighted draws stop at a bound that the target does not have?

Under the target, as much mass accepts a move as accepts its inverse, by Barker's rule, whatever
walls or jumps the density has. Draws that are cut short break this balance by about as much as
their means are off, so the test is as sharp as their error bars.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special, stats

from pymc_is._types import BatchFunction
from pymc_is.estimators.means import self_normalized_mean
from pymc_is.estimators.variance import Design
from pymc_is.estimators.weights import Weights
from pymc_is.targets.density import Target

_SUSPECTS = 4  # coordinates that are tested, as each test evaluates the density twice at all draws
_SUSPICIOUS = 3.0  # errors of Stein's identity: few, as they only select for the exact test
_STRETCH = 1.4  # which moves a point 2.5 sds out as far as the shift does
_MOST_FOLLOWED = 100  # coordinates; beyond, their covariance is too dear, and each moves alone


def is_cut_short(
    target: Target,
    density: BatchFunction,
    z: np.ndarray,
    logp: np.ndarray,
    weights: Weights,
    design: Design,
    false_alarms: float,
) -> bool:
    """`logp` is the `density` at the draws `z`."""
    w, rows = weights.relative / weights.n, np.flatnonzero(~target.space.discrete)
    x = z[rows] - (z[rows] @ w)[:, None]
    x /= (sd := np.sqrt(x**2 @ w) + 1e-100)[:, None]
    # Each column moves one coordinate by an sd, and the others by their regression on it.
    moves = sd[:, None] * (x * w @ x.T) if len(rows) <= _MOST_FOLLOWED else None
    slopes = None
    if len(rows) and target.gradient is not None:
        slopes = np.nan_to_num(target.gradient(z)[rows], posinf=0.0, neginf=0.0)
        slopes = sd[:, None] * slopes if moves is None else moves.T @ slopes

    def accepted(j: int, stretches: bool, sign: float) -> np.ndarray:
        step = (_STRETCH**sign - 1) * x[j] if stretches else sign
        log_volume = sign * np.log(_STRETCH) if stretches else 0.0
        moved, move = z.copy(), sd * (rows == rows[j]) if moves is None else moves[:, j]
        moved[rows] += move[:, None] * step
        with np.errstate(invalid="ignore"):
            return special.expit(np.fmax(density(moved), -np.inf) + log_volume - logp)

    for j, stretches in _suspects(x, slopes, weights, design):
        there, back = accepted(j, stretches, 1.0), accepted(j, stretches, -1.0)
        gap = self_normalized_mean(there - back, weights, design)
        if abs(gap.value) > stats.t.isf(false_alarms / 4 / len(rows), gap.dof) * gap.mcse:
            return True
    return False


def _suspects(
    x: np.ndarray, slopes: np.ndarray | None, weights: Weights, design: Design
) -> Iterator[tuple[int, bool]]:
    """The coordinates in which Stein's identities fail, as they also do at the target's own walls.
    With no gradient, those with the most weight near their extremes."""
    w = weights.relative
    if slopes is None:
        edges = (x > x.max(axis=1)[:, None] - 1) | (x < x.min(axis=1)[:, None] + 1)
        yield from ((j, k) for j in np.argsort(-(edges @ w))[:_SUSPECTS] for k in (False, True))
        return
    for stretches, terms in ((False, slopes), (True, x * slopes + 1)):
        for j in np.argsort(-np.abs(terms @ w))[:_SUSPECTS]:
            gap = self_normalized_mean(terms[j], weights, design)
            if not abs(gap.value) < _SUSPICIOUS * gap.mcse:
                yield j, stretches
