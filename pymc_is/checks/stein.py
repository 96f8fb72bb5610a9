"""Are these draws of the posterior? Under it, the gradient of the log density has mean zero, and
its covariance with the point is minus the identity (Stein, 1972)."""

import numpy as np

from pymc_is.doubts import Doubt, Kind
from pymc_is.targets.density import Target

_MOST_DRAWS, _MOST_COORDINATES = 4096, 40  # the terms take memory for draws × coordinates²
#: A moment must be off by this much, in sds, to matter; and by this many errors, since with
#: hundreds of moments a few would be chance.
_MATERIAL, _ERRORS = 0.25, 6.0


def stein_problems(
    target: Target, z: np.ndarray, batches: np.ndarray, argument: str
) -> list[Doubt]:
    """`batches` numbers runs of draws that are nearly independent of each other."""
    step, rng = -(-z.shape[-1] // _MOST_DRAWS), np.random.default_rng(0)
    z, batches = z[:, ::step], batches[::step]
    rows = np.flatnonzero(~target.space.discrete & (np.ptp(z, axis=1) > 0))[:_MOST_COORDINATES]
    if target.gradient is None or not len(rows) or not np.isfinite(z).all():
        return []
    x = z[rows] - z[rows].mean(axis=1, keepdims=True)
    # The identities fail at a boundary, which steps between the draws would cross.
    stepped = z.copy()
    stepped[rows] += x[:, rng.permutation(x.shape[-1])]
    if z.shape[-1] < 10 * len(rows) or not np.isfinite(target.logp(stepped)).all():
        return []
    slopes, sd = target.gradient(z)[rows], x.std(axis=1, keepdims=True)
    terms = np.concatenate([np.ones_like(x[:1]), x / sd])[:, None] * (slopes * sd)
    terms[1:] += np.eye(len(rows))[..., None]
    means = np.array([terms[..., batches == b].mean(axis=-1) for b in np.unique(batches)])
    gaps, errors = np.abs(means.mean(axis=0)), terms.std(axis=-1) / np.sqrt(terms.shape[-1])
    errors = np.maximum(errors, means.std(axis=0, ddof=1) / np.sqrt(len(means)))
    if not ((gaps > _MATERIAL) & (gaps > _ERRORS * errors)).any():
        return []
    return Kind.OTHER_MODEL.doubts(
        f"The draws of idata are not of the posterior of {argument}: its gradient does not average "
        "out over them. They may be a variational fit's, or another model's. Pass "
        "pmis.sample(proposal=idata) instead."
    )
