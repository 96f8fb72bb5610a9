"""Quantiles from a CDF: Newton's steps inside a bracket, and bisection where those fail."""

from collections.abc import Callable

import numpy as np

#: The log CDF and log density at x, for the points with these indices.
Curve = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

HIGHEST = 1 - 2.0**-48  # a computed CDF may never get closer to one than this
_MOST_STEPS = 400  # ample, as 64 halvings of the floats in a bracket leave only one


def bracket(curve: Curve, u: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ends with F(low) < u <= F(high), by growing steps from `start`."""
    goal = np.log(np.minimum(u, HIGHEST))
    low, high = np.full(u.shape, -np.inf), np.full(u.shape, np.inf)
    x, active, step = np.array(np.broadcast_to(start, u.shape)), np.arange(u.shape[-1]), 1.0
    while len(active) and step < 1e300:
        above = ~(curve(x, active)[0] < goal[..., active])
        lo = low[..., active] = np.where(above, low[..., active], x)
        hi = high[..., active] = np.where(above, x, high[..., active])
        x = np.where(np.isinf(lo), hi - step, np.where(np.isinf(hi), lo + step, hi))
        unsettled = _anywhere(np.isinf(lo) | np.isinf(hi))
        x, active = x[..., unsettled], active[unsettled]
        step *= 2 if step < 1e6 else 1e3
    return low, high


def invert(
    curve: Curve, u: np.ndarray, low: np.ndarray, high: np.ndarray, discrete: bool = False
) -> np.ndarray:
    """The least x in (low, high] with F(x) >= u, or NaN where there is no bracket."""
    u = np.minimum(u, HIGHEST)
    found = np.isfinite(low) & np.isfinite(high)
    low, high = np.where(found, low, 0.0), np.where(found, high, 0.0)
    result, active = high.copy(), np.arange(u.shape[-1])
    x = np.ceil(low / 2 + high / 2) if discrete else low / 2 + high / 2
    last_step = high - low
    with np.errstate(all="ignore"):
        for count in range(_MOST_STEPS):
            log_cdf, log_pdf = curve(x, active)
            gap = log_cdf - np.log(u)
            low, high = np.where(gap < 0, x, low), np.where(gap < 0, high, x)
            if discrete:
                following = np.ceil(low / 2 + high / 2)
                done, best = following >= high, high
            else:
                # On the log CDF, Newton's method stays quick far into the lower tail.
                newton = x - gap * np.exp(log_cdf - log_pdf)
                safe = (newton > low) & (newton < high) & (np.abs(newton - x) < last_step)
                middle = _middle_float(low, high) if count % 3 == 2 else low / 2 + high / 2
                following = np.where(safe, newton, middle)
                last_step = np.where(safe, 0.7 * np.abs(newton - x), high - low)
                close = (np.abs(gap) <= 1e-12 * (1 - u) + 1e-15) & (log_pdf > -np.inf)
                done = close | (np.nextafter(low, np.inf) >= high)
                best = np.where(close, x, high)
            result[..., active] = best
            going = _anywhere(~done)
            if not going.any():
                break
            x, active = np.where(done, best, following)[..., going], active[going]
            u, low, high, last_step = (a[..., going] for a in (u, low, high, last_step))
    return np.where(found, result, np.nan)


def _anywhere(mask: np.ndarray) -> np.ndarray:
    return np.asarray(mask.reshape(-1, mask.shape[-1]).any(axis=0))


def _middle_float(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Halve the number of floats in the bracket, which reaches 1e-300 in a few steps."""
    ranks = [np.sign(x).astype(np.int64) * np.abs(x).view(np.int64) for x in (low, high)]
    middle = (ranks[0] >> 1) + (ranks[1] >> 1) + (ranks[0] & ranks[1] & 1)
    return np.sign(middle) * np.abs(middle).view(np.float64)
