"""Cholesky factors of the latents' precision, for many values of the scales at once.

The leaves are eliminated by nodes, along with the precision itself. LAPACK factors the band and
the border. The part of low rank then corrects the noise that the factor is applied to.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from pymc_is.engine import Entries, Node, Triangle, apply, nodes
from pymc_is.fields.elimination import Elimination


@dataclass(frozen=True)
class Factors:
    """For each of some points, a root F of the covariance. `values` are those of the `triangle`.

    F is its inverse transpose times `I + axes @ stretch @ axes.T`. The noise that F is applied to
    is (latent, draw), with each point's draws adjacent.
    """

    triangle: Triangle
    values: np.ndarray
    axes: np.ndarray
    stretch: np.ndarray
    log_determinant: np.ndarray

    @classmethod
    def units(cls, triangle: Triangle, count: int, rank: int) -> "Factors":
        values = np.zeros((count, len(triangle.rows)))
        values[:, triangle.starts] = 1.0
        axes, stretch = np.zeros((count, len(triangle.starts), rank)), np.zeros((count, rank, rank))
        return cls(triangle, values, axes, stretch, np.zeros(count))

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.values, self.axes, self.stretch, self.log_determinant

    def __getitem__(self, points: np.ndarray | slice) -> "Factors":
        return Factors(self.triangle, *(x[points] for x in self._arrays))

    def __setitem__(self, points: np.ndarray, other: "Factors") -> None:
        for own, theirs in zip(self._arrays, other._arrays, strict=True):
            own[points] = theirs

    def times(self, noise: np.ndarray) -> np.ndarray:
        return self.triangle.solve(self.values, self._stretched(noise, self.stretch), True)

    def transposed_times(self, slope: np.ndarray) -> np.ndarray:
        return self._stretched(self.triangle.solve(self.values, slope), self.stretch.mT)

    def _stretched(self, x: np.ndarray, stretch: np.ndarray) -> np.ndarray:
        if not stretch.size:
            return x
        own, result = x.reshape(len(x), len(stretch), -1).swapaxes(0, 1), np.empty(x.shape)
        into = result.reshape(len(x), len(stretch), -1).swapaxes(0, 1)
        np.matmul(self.axes, stretch @ (self.axes.mT @ own), out=into)
        return np.add(result, x, out=result)


class Cholesky:
    """`entries` is a node of all that `factors` needs of the `lower` triangle, whose latents are in
    the order of the `plan`. The scalar `damping` raises its diagonal by that share."""

    def __init__(self, lower: Entries, plan: Elimination, damping: Node) -> None:
        self._plan, n, k = plan, len(plan.order), plan.border
        raised = apply("abs", lower.values) * (1.0 + damping) + damping
        values = apply(
            "where", apply("and", lower.rows == lower.columns, damping), raised, lower.values
        )
        # Here the roles are exchanged, so that entries come in the order of the factor's columns.
        left, done, first = Entries.summed([Entries(lower.columns, lower.rows, values)]), [], 0
        for count in plan.rounds:
            columns, left = _eliminated(left, first := first + count)
            done.append(columns)
        ends = np.cumsum([0, *(len(x.rows) for x in done)])
        self._leaves, each, edge = int(ends[-1]), 1 + plan.width + k, n - k
        self._dense = self._leaves + plan.band * each
        # A place of the band that lies beyond its end holds zero, in its own column's row.
        band = np.arange(first, edge)[:, None] + np.arange(each)
        band = np.where(band < edge, band, band[:, :1])
        band[:, each - k :] = np.arange(edge, n)
        rows = [*(x.columns for x in done), band.ravel(), np.tile(np.arange(edge, n), k)]
        counts = np.bincount(np.concatenate([np.zeros(0, int), *(x.rows for x in done)]))
        counts = np.concatenate([counts, np.full(plan.band, each), np.full(k, k)])
        stops = np.cumsum(counts, dtype=np.int64)
        starts = stops - counts + np.maximum(np.arange(n) - edge, 0)
        self.triangle = Triangle(starts, stops, np.concatenate(rows, dtype=np.int64))
        own = starts[first:edge]
        self._band = Triangle(own, own + 1 + plan.width, self.triangle.rows - first)
        j, i = left.rows, left.columns
        self._places = np.where(i < edge, starts[j] + i - j, stops[j] - n + i)
        self.entries = nodes.concat([*(x.values for x in done), left.values])

    def factors(
        self, entries: np.ndarray, ties: np.ndarray, core: np.ndarray
    ) -> tuple[Factors, np.ndarray]:
        """From the values of the nodes, and whether each precision is positive definite. One that
        is not gets the identity."""
        values = np.zeros((entries.shape[-1], len(self.triangle.rows)))
        values[:, : self._leaves] = entries[: self._leaves].T
        for own, rest in zip(values, entries[self._leaves :].T, strict=True):
            own[self._places] = rest
        definite = self._factor(values)
        log_determinant = -np.log(values[:, self.triangle.starts]).sum(axis=1)
        definite &= np.isfinite(log_determinant)
        ties, core = np.moveaxis(ties, -1, 1), np.moveaxis(core, -1, 0)
        axes, stretch = ties.swapaxes(0, 1), np.zeros(core.shape)
        if core.size:
            values[~definite] = Factors.units(self.triangle, 1, 0).values
            white = self.triangle.solve(values, ties.reshape(len(ties), -1)).reshape(ties.shape)
            axes, spans = np.linalg.qr(np.nan_to_num(white).swapaxes(0, 1))
            roots = np.array([_root_within(*pair) for pair in zip(spans, core, strict=True)])
            stretch = roots - np.eye(roots.shape[-1])
            log_determinant += np.log(np.einsum("pii->pi", roots)).sum(axis=1)
            definite &= np.isfinite(log_determinant)
        found = Factors(self.triangle, values, axes, stretch, log_determinant)
        if not definite.all():
            found[~definite] = Factors.units(self.triangle, 1, np.size(stretch, -1))
        return found, definite

    def _factor(self, values: np.ndarray) -> np.ndarray:
        """The band and the border of each point, in place. False where that fails."""
        plan, count, k = self._plan, len(values), self._plan.border
        corners, definite = values[:, self._dense :].reshape(count, k, k), np.ones(count, bool)
        if plan.band:
            rows = values[:, self._leaves : self._dense].reshape(count, plan.band, -1)
            bands, shared = np.split(rows, [1 + plan.width], axis=2)
            for point, band in enumerate(bands):
                root, failed = lapack.dpbtrf(band.T, lower=1)
                band[:], definite[point] = (
                    np.eye(1, 1 + plan.width) if failed else root.T,
                    not failed,
                )
            if k:
                white = self._band.solve(values, shared.swapaxes(0, 1).reshape(plan.band, -1))
                shared[:] = white.reshape(plan.band, count, k).swapaxes(0, 1)
                corners -= shared.mT @ shared
        for point in np.flatnonzero(definite).tolist() if k else ():
            definite[point] = not lapack.dpotrf(corners[point].T, 1, 0, overwrite_a=1)[1]
        return definite


def _root_within(spans: np.ndarray, core: np.ndarray) -> np.ndarray:
    """Of the whitened covariance along the axes of low rank; NaN if there is none."""
    with suppress(np.linalg.LinAlgError):
        precision = np.eye(len(core)) - spans @ np.linalg.solve(core, spans.T)
        return np.linalg.inv(np.linalg.cholesky(precision)).T
    return np.full(core.shape, np.nan)


def _eliminated(upper: Entries, stop: int) -> tuple[Entries, Entries]:
    """The factor's columns before `stop`, no two of which are linked, and the Schur complement."""
    own, rest = upper[upper.rows < stop], upper[upper.rows >= stop]
    is_pivot = own.rows == own.columns
    roots = apply("sqrt", own[is_pivot].values)
    values = own.values / nodes.take(roots, np.cumsum(is_pivot) - 1)
    # Each entry off the diagonal meets itself, and those after it in its column.
    counts = (np.searchsorted(own.rows, own.rows, "right") - np.arange(len(is_pivot))) * ~is_pivot
    a = np.repeat(np.arange(len(counts)), counts)
    b = a + np.arange(len(a)) - np.repeat(np.cumsum(counts) - counts, counts)
    products = nodes.take(-values, a) * nodes.take(values, b)
    update = Entries.summed([Entries(own.columns[a], own.columns[b], products)])
    return Entries(own.rows, own.columns, values), Entries.summed([rest, update])
