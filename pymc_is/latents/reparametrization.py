"""A change of variables that turns some coordinates into nearly standard normal noise."""

from typing import Self

import numpy as np


class Reparametrization:
    """Its points hold the other coordinates first, and then the noise for `mask`.

    The change is exact whatever the approximation behind it is worth.
    """

    #: Whether the noise is exactly standard normal under the target.
    exact: bool
    #: Array elements touched to move one point.
    work: int
    description: str

    def __init__(self, mask: np.ndarray) -> None:
        self.mask, self.size, self.n_others = mask, int(mask.sum()), int((~mask).sum())
        #: The coordinate of the flat space that each of its own stands for.
        self.order = np.argsort(mask, kind="stable")
        #: The noise at which the other coordinates' marginal is measured, as columns.
        self.probes = np.zeros((self.size, 1))

    def to_flat(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points of the flat space, and what a log density on the reparametrization gains there."""
        raise NotImplementedError

    def from_flat(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `to_flat`, with the same gain."""
        raise NotImplementedError

    def is_quick_at(self, others: np.ndarray) -> bool:
        """Whether `work` holds, roughly, at these values of the other coordinates."""
        return True

    def started_at(self, others: np.ndarray) -> Self:
        """The reparametrization, prepared for these typical values of the other coordinates."""
        return self


class Chained(Reparametrization):
    """`outer`, with its other coordinates first mapped by `inner`, which has no noise."""

    def __init__(self, inner: Reparametrization, outer: Reparametrization) -> None:
        super().__init__(outer.mask)
        self._inner, self._outer, self.probes = inner, outer, outer.probes
        self.exact, self.description = outer.exact, outer.description
        self.work = inner.work + outer.work

    def to_flat(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        others, first = self._inner.to_flat(points[: self.n_others])
        z, second = self._outer.to_flat(np.vstack([others, points[self.n_others :]]))
        return z, first + second

    def from_flat(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, second = self._outer.from_flat(z)
        points[: self.n_others], first = self._inner.from_flat(points[: self.n_others])
        return points, first + second


def log_normal(noise: np.ndarray) -> np.ndarray:
    return -0.5 * (noise**2 + np.log(2 * np.pi)).sum(axis=0)
