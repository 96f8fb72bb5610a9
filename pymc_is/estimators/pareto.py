"""The shape k of the upper tail. Moments of order 1/k and above are infinite."""

from dataclasses import dataclass

import numpy as np

#: Reported where there is no tail to fit: equal, bounded or too few values.
NO_TAIL = -1.0

_FEWEST = 5  # values in a tail, as PSIS also asks: two parameters cannot be fitted to fewer
_SLACK = 0.35  # by which k may exceed what the values' range suggests, as that is noisy too


@dataclass(frozen=True)
class Tail:
    """A generalized Pareto fit to the sorted `excess` of the largest values over `threshold`."""

    k: float
    scale: float
    threshold: float
    excess: np.ndarray

    def quantile(self, p: np.ndarray) -> np.ndarray:
        return self.threshold + self.scale * np.expm1(-self.k * np.log1p(-p)) / self.k


def tail_length(n: int) -> int:
    """The rule of Vehtari, Simpson, Gelman, Yao and Gabry (2024)."""
    return int(min(n / 5, 3 * np.sqrt(n)))


def largest(values: np.ndarray, count: int) -> np.ndarray:
    return values if count >= len(values) else np.partition(values, -count)[-count:]


def fit_tail(values: np.ndarray, n: int | None = None) -> Tail:
    """Fit non-negative `values`, which may be just the largest of `n` non-zero ones."""
    length = tail_length(int(np.count_nonzero(values)) if n is None else n)
    top = np.sort(largest(values, length + 1))
    none = Tail(NO_TAIL, 0.0, float(top[-1]) if len(top) else 0.0, np.zeros(0))
    # A maximum that several draws reach is a bound, whatever the values below it suggest.
    if len(top) <= _FEWEST or top[-_FEWEST] >= top[-1] * (1 - 1e-9):
        return none
    excess = top[1:] - top[0]
    excess = excess[excess > 1e-9 * top[0]]
    if len(excess) < _FEWEST:
        return none
    k, scale = _zhang_stephens(np.maximum(excess / excess[-1], 1e-300))
    scale *= excess[-1]
    # The fit sees only differences, so a ripple on equal values can get any k. A real tail also
    # puts the largest of m values about m**k times above the least.
    if top[0] > 0 and k > (most := _SLACK + np.log(top[-1] / top[0]) / np.log(len(top))):
        k, scale = float(most), float(np.median(excess) * most / (2**most - 1))
    return Tail(k, scale, float(top[0]), excess)


def _zhang_stephens(x: np.ndarray) -> tuple[float, float]:
    """The posterior-mean estimator of Zhang and Stephens (2009), for sorted `x`."""
    n = len(x)
    m = 20 + int(np.sqrt(n))
    rates = 1 / x[-1] + (1 - np.sqrt(m / (np.arange(m) + 0.5))) / (3 * x[int(n / 4 + 0.5) - 1])
    rates = rates[rates != 0]
    shapes = np.log1p(-rates[:, None] * x).mean(axis=1)
    profile = n * (np.log(-rates / shapes) - shapes - 1)
    belief = np.exp(profile - profile.max())
    rate = belief @ rates / belief.sum()
    k = float(np.log1p(-rate * x).mean())
    return k, -k / rate
