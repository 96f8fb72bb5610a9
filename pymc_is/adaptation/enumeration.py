"""Sum out discrete coordinates that are independent given the others, such as mixture labels
(Rao-Blackwellization: Casella and Robert, 1996)."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from pymc_is.adaptation.objective import Objective
from pymc_is.targets.reparametrization import Reparametrization, log_normal

_MOST_WORK = 1_000_000
_FLOOR = 1e-7  # on each probability, so that no value is ruled out by rounding


class Enumeration(Reparametrization):
    """Noise picks each tabled coordinate's value from its exact conditional distribution.

    That comes from trying every value, with the other tabled coordinates held at `reference`.
    """

    exact = True

    def __init__(self, objective: Objective, reference: np.ndarray, names: list[str]) -> None:
        assert objective.support is not None
        super().__init__(objective.tabled)
        self.description = f"{', '.join(names)} by enumeration given the rest"
        self._density, self._reference = objective.density, np.rint(reference)
        self._lowest, self._allowed = objective.support.lowest[:, None], objective.support.table > 0
        self.work = int(self._allowed.sum()) * objective.work

    def log_table(self, others: np.ndarray) -> np.ndarray:
        """The log density with one coordinate changed, as (coordinate, value, point)."""
        rows, values = np.nonzero(self._allowed)
        z = np.empty((len(self.mask), len(rows), others.shape[-1]))
        z[~self.mask], z[self.mask] = others[:, None], self._reference[self.mask, None, None]
        z[np.flatnonzero(self.mask)[rows], np.arange(len(rows))] = (
            self._lowest[rows] + values[:, None]
        )
        logs = np.full((*self._allowed.shape, others.shape[-1]), -np.inf)
        logs[self._allowed] = self._density(z.reshape(len(z), -1)).reshape(z.shape[1:])
        return np.where(logs < np.inf, logs, -np.inf)

    def _tables(self, others: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        step = max(1, (1 << 20) // (self._allowed.size * len(self.mask)))
        for start in range(0, others.shape[-1], step):
            logs = self.log_table(others[:, start : start + step])
            table = np.exp(logs - np.maximum(logs.max(axis=1, keepdims=True), -1e300))
            table += _FLOOR * self._allowed[..., None]
            yield slice(start, start + step), table / table.sum(axis=1, keepdims=True)

    def to_flat(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z, noise = np.empty(points.shape), points[self.n_others :]
        z[~self.mask], gain = points[: self.n_others], -log_normal(noise)
        for span, table in self._tables(points[: self.n_others]):
            u = special.ndtr(noise[:, span])
            last = self._allowed.sum(axis=1, keepdims=True) - 1
            cell = np.minimum((np.cumsum(table, axis=1) < u[:, None]).sum(axis=1), last)
            below, chance = _at(table, cell)
            z[self.mask, span] = (
                self._lowest + cell + ((u - below) / chance - 0.5).clip(-0.4999, 0.4999)
            )
            gain[span] += np.log(chance).sum(axis=0)
        return z, gain

    def from_flat(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, gain = z[self.order], np.zeros(z.shape[-1])
        for span, table in self._tables(z[~self.mask]):
            place = np.nan_to_num(z[self.mask, span] - self._lowest, nan=-1.0)
            cell = np.rint(place).clip(0, table.shape[1] - 1).astype(int)
            below, chance = _at(table, cell)
            u = below + chance * (place - cell + 0.5).clip(0, 1)
            points[self.n_others :, span] = special.ndtri(u.clip(1e-16, 1 - 1e-16))
            with np.errstate(divide="ignore"):
                gain[span] = np.log(chance * (np.rint(place) == cell)).sum(axis=0)
        return points, gain - log_normal(points[self.n_others :])


def _at(table: np.ndarray, cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The probability below each cell, and its own."""
    reached, own = (np.take_along_axis(x, cell[:, None], 1)[:, 0] for x in (table.cumsum(1), table))
    return reached - own, own


def enumeration_of(
    objective: Objective, points: np.ndarray, names: list[str], rng: np.random.Generator
) -> Enumeration | None:
    """None unless the tabled coordinates are few enough, and independent around `points`."""
    if (
        objective.support is None
        or (objective.support.table > 0).sum() * objective.work > _MOST_WORK
    ):
        return None
    logp = objective.logp(points)
    if logp.max() == -np.inf:
        return None
    reference = np.where(
        objective.tabled, np.rint(points[:, logp.argmax()]), points[:, logp.argmax()]
    )
    reparam = Enumeration(objective, reference, names)
    # Independent coordinates change the log density by the sum of their separate changes.
    logs = reparam.log_table(reference[~objective.tabled, None])[..., 0] - logp.max()
    cells = np.argmax(np.isfinite(logs)[..., None] * rng.random((*logs.shape, 64)), axis=1)
    z = reference[:, None].repeat(64, 1)
    z[objective.tabled] = objective.support.lowest[:, None] + cells
    expected = np.take_along_axis(logs, cells, 1).sum(axis=0)
    if not np.allclose(objective.logp(z) - logp.max(), expected, 1e-9, 1e-6):
        return None
    # A value that is ruled out here must stay so when the other coordinates change.
    rows, values = np.nonzero(np.isneginf(logs) & (objective.support.table > 0))
    z = z[:, rng.integers(64, size=(8, len(rows)))]
    z[np.flatnonzero(objective.tabled)[rows], :, np.arange(len(rows))] = (
        objective.support.lowest[rows] + values
    )[:, None]
    return (
        None if len(rows) and np.isfinite(objective.logp(z.reshape(len(z), -1))).any() else reparam
    )
