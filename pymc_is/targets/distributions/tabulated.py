"""The CDF and quantiles of a one-dimensional unnormalized density, by adaptive quadrature."""

from collections.abc import Callable

import numpy as np

from pymc_is.targets.distributions.inversion import HIGHEST, invert

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)  # exact to degree 19, so few panels split
_FARTHEST = 1e120  # where an endless range is cut: its square still does not overflow
#: Edges of panels about a peak or a bound: at every scale, and closest together at the usual ones.
_OFFSETS = np.concatenate(
    [np.logspace(-300, -9, 700), np.logspace(-8.97, 8, 800), np.logspace(8.2, 120, 600)]
)
_MOST_PANELS = 400_000  # to split at once, which bounds the work on a density that is all noise


class Tabulated:
    """The density exp(`logp`) on (lower, upper), in panels that each hold a known mass.

    `hints` are places where it may have a peak too narrow and remote for a scan to find.
    """

    def __init__(
        self,
        logp: Callable[[np.ndarray], np.ndarray],
        lower: float,
        upper: float,
        hints: np.ndarray | None = None,
    ) -> None:
        self._logp, self.lower, self.upper = logp, lower, upper
        edges = self._first_edges(np.zeros(0) if hints is None else hints)
        inner = (edges[:-1] + edges[1:]) / 2
        heights = self._raw(inner) + np.log(np.diff(edges))
        if not np.isfinite(heights.max()):
            raise ValueError(
                f"logp is {'+inf somewhere' if heights.max() > 0 else '-inf or NaN everywhere'} on "
                f"({lower}, {upper}). Check the function and its bounds."
            )
        self.log_norm = float(heights.max())
        left, masses = self._refined(edges[:-1], edges[1:])
        total = masses.sum()
        remote = np.abs(left) > _FARTHEST * 1e-10
        for bound in (lower, upper):
            remote |= (np.abs(left - bound) < 1e-280) & (left != bound)
        if not masses[remote].sum() < 1e-9 * total < np.inf:
            raise ValueError(
                f"exp(logp) has no finite integral on ({lower}, {upper}), so it is no density. "
                "Give finite bounds, or a function that falls off."
            )
        self.log_norm += np.log(total)
        self._edges = np.append(left, edges[-1])
        self._below = np.concatenate([[0.0], np.cumsum(masses) / total])

    def _raw(self, x: np.ndarray) -> np.ndarray:
        inside = (x >= self.lower) & (x <= self.upper)
        return np.where(inside, np.fmax(self._logp(x.ravel()).reshape(x.shape), -np.inf), -np.inf)

    def _first_edges(self, hints: np.ndarray) -> np.ndarray:
        """Panels that shrink towards the bounds, zero and each peak, so no scale is missed."""
        low, high = max(self.lower, -_FARTHEST), min(self.upper, _FARTHEST)

        def around(typical: np.ndarray) -> np.ndarray:
            points = typical[:, None] + np.concatenate([-_OFFSETS, [0], _OFFSETS])
            return np.unique(np.append(points, [low, high]).clip(low, high))

        edges = np.union1d(
            around(np.array([low, 0.0, high])), hints[(hints > low) & (hints < high)]
        )
        scan = np.union1d(
            edges, np.linspace(max(low, min(high, 0) - 1e3), min(high, max(low, 0) + 1e3), 40_001)
        )
        values = self._raw(scan)
        peaks = 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
        peaks = peaks[np.argsort(-values[peaks])[:64]]
        left, right = scan[peaks - 1], scan[peaks + 1]
        for _ in range(16):
            grid = np.linspace(left, right, 17)
            best = self._raw(grid).argmax(axis=0).clip(1, 15)
            left, right = (grid[best + side, np.arange(len(peaks))] for side in (-1, 1))
        return np.union1d(np.union1d(edges, scan[::10]), around((left + right) / 2))

    def _mass(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        half = (right - left) / 2
        with np.errstate(all="ignore"):
            logs = self._raw(left + half * (1 + _NODES[:, None])) + np.log(half) - self.log_norm
            return _WEIGHTS @ np.exp(np.where(logs < np.inf, logs, -np.inf))

    def _refined(self, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Halve each panel until its halves agree with it, also at its very ends."""
        starts, masses = [], []
        for depth in range(60):
            middle = left + (right - left) / 2
            whole = self._mass(left, right)
            gap = np.abs(self._mass(left, middle) + self._mass(middle, right) - whole)
            near = left + (right - left) / 200
            gap += np.abs(self._mass(left, near) + self._mass(near, right) - whole)
            near = right - (right - left) / 200
            gap += np.abs(self._mass(left, near) + self._mass(near, right) - whole)
            split = (gap > 1e-15 + 1e-12 * whole) & (middle > left) & (middle < right)
            split &= depth < 59 and 2 * split.sum() < _MOST_PANELS
            starts.append(left[~split])
            masses.append(whole[~split])
            if not split.any():
                break
            left, right = (
                np.append(left[split], middle[split]),
                np.append(middle[split], right[split]),
            )
        order = np.argsort(np.concatenate(starts))
        return np.concatenate(starts)[order], np.concatenate(masses)[order]

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        return self._raw(np.asarray(x, float)) - self.log_norm

    def log_height(self, x: np.ndarray) -> np.ndarray:
        """`logp` as the table has it: the log of the mean height in the panel of each point."""
        panel = np.searchsorted(self._edges, x).clip(1, len(self._edges) - 1)
        left, right = self._edges[panel - 1], self._edges[panel]
        with np.errstate(divide="ignore"):
            return self.log_norm + np.log(self._mass(left, right) / (right - left))

    def logcdf(self, x: np.ndarray) -> np.ndarray:
        flat = np.ravel(x).clip(self._edges[0], self._edges[-1])
        panel = (np.searchsorted(self._edges, flat, side="right") - 1).clip(
            max=len(self._edges) - 1
        )
        below = self._below[panel] + self._mass(self._edges[panel], flat)
        with np.errstate(divide="ignore"):
            return np.log(np.minimum(below, 1.0)).reshape(np.shape(x))

    def quantile(self, u: np.ndarray) -> np.ndarray:
        flat = np.ravel(u).astype(float)
        inner = flat.clip(1e-300, HIGHEST)
        panel = np.searchsorted(self._below, inner).clip(1, len(self._edges) - 1)
        low, high = self._edges[panel - 1], self._edges[panel]
        x = invert(lambda x, _: (self.logcdf(x), self.logpdf(x)), inner, low, high)
        x = np.select(
            [flat == 0, flat == 1, (flat > 0) & (flat < 1)], [self.lower, self.upper, x], np.nan
        )
        return x.reshape(np.shape(u))
