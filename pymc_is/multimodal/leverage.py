"""How much a mode matters beyond its mass.

A millionth of the mass, a thousand sds away, moves a mean by many times its error and doubles the
variance. So modes are kept, sought and doubted by their pull: their share times their leverage.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from pymc_is.adaptation.laplace import Mode
from pymc_is.targets.density import Target

_ORDINARY = 10.0  # sds between modes, for which the limits on a share of the mass are meant
#: A few points give a mode's rough width on the natural scale, as their median absolute deviation
#: over a Gaussian's.
_POINTS, _MAD = 15, 0.6745


def with_leverage(modes: Sequence[Mode], target: Target | None) -> list[Mode]:
    """One plus each mode's squared distance from the mean, in units of `_ORDINARY` sds of the whole
    target, in the variable where that is largest. Without a `target`, in the coordinate."""
    if len(modes) < 2:
        return [replace(mode, leverage=1.0) for mode in modes]
    noise = np.random.default_rng(0).standard_normal((len(modes[0].centre), _POINTS))
    shares = special.softmax(np.nan_to_num([mode.log_mass for mode in modes], neginf=-1e300))
    with np.errstate(all="ignore"):
        z = np.hstack([mode.centre[:, None] + mode.factor @ noise for mode in modes])
        values = target.space.natural(z).values() if target else [z]
        x = np.vstack([one.reshape(-1, len(modes), _POINTS) for one in values])
        centres = np.median(x, axis=-1)
        widths = np.median(np.abs(x - centres[..., None]), axis=-1) / _MAD
        squares = np.square(centres - (centres @ shares)[:, None])
        squares /= ((squares + widths**2) @ shares)[:, None]
    leverage = 1 + np.nan_to_num(squares, posinf=0).max(axis=0) / _ORDINARY**2
    return [replace(mode, leverage=one) for mode, one in zip(modes, leverage, strict=True)]
