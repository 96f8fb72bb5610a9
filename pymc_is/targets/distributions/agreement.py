"""Whether a distribution's CDF, quantiles and draws are those of its density."""

from collections.abc import Callable

import numpy as np
from scipy import special

#: Where a CDF or a quantile function is tried: in the bulk and in both tails, and at no round
#: number, where a mixture's CDF may be flat.
PROBABILITIES = np.array([1.1e-4, 0.021, 0.23, 0.47, 0.79, 0.979, 1 - 1.1e-4])

_SLACK = 1e-4  # relative; a sound difference quotient is a hundred times closer
_NOISE = 1e-12  # rounding in a computed CDF, which must not pass for a fault
_STEP = 1e-4  # of the nearer tail's mass: so short that the density is monotone over it
_SIGMAS = 6.0  # sound draws fail once in 1e7 tests

#: The log CDF and the log density at x.
Curve = Callable[[np.ndarray], list[np.ndarray]]


def cdf_agrees(curve: Curve, x: np.ndarray, u: np.ndarray, discrete: bool) -> np.ndarray:
    """Whether the CDF rises as the density says, about each of its own `u` quantiles `x`."""
    found, x = np.isfinite(x), np.nan_to_num(x, posinf=0, neginf=0)
    if discrete:
        cdf, pmf = np.exp(np.stack([curve(x + k) for k in (-2, -1, 0, 1)], axis=1))
        gap = np.abs(np.diff(cdf, axis=0) - pmf[1:])
        return found & ~(gap > _SLACK * pmf[1:] + 1e3 * _NOISE).any(axis=0)
    step = _STEP * np.minimum(u, 1 - u) / np.exp(curve(x)[1])
    step = np.where(np.isfinite(step), step, 0.0)
    cdf, pdf = np.exp(np.stack([curve(x + k * step) for k in (-1, 0, 1)], axis=1))
    return found & _rises_by(cdf[2] - cdf[0], (x + step) - (x - step), pdf)


def quantiles_agree(
    quantile: Callable[[np.ndarray], np.ndarray],
    logpdf: Callable[[np.ndarray], np.ndarray],
    u: np.ndarray,
) -> np.ndarray:
    """Whether the density between close quantiles is the gap between their probabilities."""
    step = _STEP * np.minimum(u, 1 - u)
    x = [quantile(u + k * step) for k in (-1, 0, 1)]
    pdf = np.exp([logpdf(at) for at in x])
    return np.isfinite(pdf[1]) & _rises_by(2 * step, x[2] - x[0], pdf)


def _rises_by(rise: np.ndarray, width: np.ndarray, pdf: np.ndarray) -> np.ndarray:
    low, high = pdf.min(axis=0) * width, pdf.max(axis=0) * width
    return ~((rise < low * (1 - _SLACK) - _NOISE) | (rise > high * (1 + _SLACK) + _NOISE))


def draws_agree(
    logpdf: Callable[[np.ndarray], np.ndarray], z: np.ndarray, spread: np.ndarray, discrete: bool
) -> bool:
    """Whether moves from the draws `z` are in detailed balance under the density.

    `spread` is symmetric noise, independent of `z`. Weighed by Barker's acceptance, any function
    that changes sign when a move is reversed then has mean zero. This needs no constant.
    """
    n = z.shape[-1]
    step = spread * np.resize([0.5, 1.0, 1.0, 1.5, 2.0], n) / np.sqrt(len(z))
    moved = z + np.nan_to_num(np.rint(step) if discrete else step, posinf=0, neginf=0)
    here = logpdf(z)
    rise, inside = logpdf(moved) - here, np.isfinite(here) & np.isfinite(z).all(axis=0)
    if inside.sum() < 100:
        return True
    z, moved, rise = z[:, inside], moved[:, inside], np.fmax(rise[inside], -np.inf)
    centre = np.median(z, axis=1, keepdims=True)
    odd = np.vstack(
        [np.tanh(rise / 2), np.sign(moved - z), np.sign(abs(moved - centre) - abs(z - centre))]
    )
    terms = odd * special.expit(rise)
    return not (np.abs(terms.sum(axis=1)) > _SIGMAS * np.sqrt((terms**2).sum(axis=1)) + 1).any()
