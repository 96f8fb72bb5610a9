"""Independent proposals for two sets of coordinates, and the one for small discrete supports."""

from dataclasses import dataclass

import numpy as np

from pymc_is.proposals.base import Draws, Proposal, spread_over_cells


class Joined(Proposal):
    """`first` for the coordinates in `mask`, and `second` for the others."""

    def __init__(self, first: Proposal, second: Proposal, mask: np.ndarray) -> None:
        self.first, self.second, self.mask = first, second, mask
        self.n_uniform = first.n_uniform + second.n_uniform
        if first.mirror_from is not None and second.mirror_from == 0:
            self.mirror_from = first.mirror_from

    def uniform_for(self, coordinate: int) -> int | None:
        place = int((self.mask[:coordinate] == self.mask[coordinate]).sum())
        if self.mask[coordinate]:
            return self.first.uniform_for(place)
        own = self.second.uniform_for(place)
        return None if own is None else own + self.first.n_uniform

    def draw(self, u: np.ndarray, rng: np.random.Generator) -> Draws:
        split = self.first.n_uniform
        first, second = self.first.draw(u[:split], rng), self.second.draw(u[split:], rng)
        z = np.empty((len(self.mask), u.shape[-1]))
        z[self.mask], z[~self.mask] = first.z, second.z
        return Draws(z, first.logq + second.logq)

    def logpdf(self, z: np.ndarray) -> np.ndarray:
        return self.first.logpdf(z[self.mask]) + self.second.logpdf(z[~self.mask])


@dataclass(frozen=True, eq=False)
class Categorical(Proposal):
    """Coordinate i is in the cell of `lowest[i] + k` with probability `table[i, k]`."""

    lowest: np.ndarray
    table: np.ndarray

    @property
    def n_uniform(self) -> int:  # type: ignore[override]
        return len(self.lowest)

    def uniform_for(self, coordinate: int) -> int | None:
        return coordinate

    def draw(self, u: np.ndarray, rng: np.random.Generator) -> Draws:
        reached = np.cumsum(self.table, axis=1)
        cells = [np.searchsorted(row, x * row[-1]) for row, x in zip(reached, u, strict=True)]
        z = spread_over_cells(self.lowest[:, None] + cells, rng)
        return Draws(z, self.logpdf(z))

    def _cells(self, z: np.ndarray) -> np.ndarray:
        """Each coordinate's column, or the one past the table."""
        cells, size = np.rint(z) - self.lowest[:, None], self.table.shape[1]
        return np.where((cells >= 0) & (cells < size), cells, size).astype(np.intp)

    def logpdf(self, z: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            logs = np.log(np.pad(self.table, ((0, 0), (0, 1))))
        return np.take_along_axis(logs, self._cells(z), axis=1).sum(axis=0)

    def fitted(self, z: np.ndarray, weights: np.ndarray, smoothing: float) -> "Categorical":
        """The weighted frequencies, with `smoothing` of the mass spread over this one's support."""
        size = self.table.shape[1]
        counts = np.array([np.bincount(row, weights, size + 1)[:size] for row in self._cells(z)])
        counts = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-300)
        table = (1 - smoothing) * counts + smoothing * self.flattened(0.0).table
        return Categorical(self.lowest, table / table.sum(axis=1, keepdims=True))

    def flattened(self, power: float) -> "Categorical":
        table = np.where(self.table > 0, self.table**power, 0.0)
        return Categorical(self.lowest, table / table.sum(axis=1, keepdims=True))
