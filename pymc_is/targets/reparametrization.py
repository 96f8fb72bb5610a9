"""A change of variables that turns some coordinates into nearly standard normal noise."""

from typing import Self

import numpy as np


class Reparametrization:
    """A point of the reparametrization holds the other coordinates first, and then the noise for
    `mask`.

    The change is exact whatever the approximation behind it is worth.
    """

    #: Whether the noise is exactly standard normal under the target.
    exact: bool
    #: Array elements touched to move one point.
    work: int
    description: str

    def __init__(self, mask: np.ndarray) -> None:
        self.mask, self.size, self.n_others = mask, int(mask.sum()), int((~mask).sum())
        #: The coordinate of the flat space that each coordinate of the reparametrization stands
        #: for.
        self.order = np.argsort(mask, kind="stable")

    def to_flat(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points of the flat space, and what a log density on the reparametrization gains there."""
        raise NotImplementedError

    def from_flat(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `to_flat`, with the same gain."""
        raise NotImplementedError

    def started_at(self, others: np.ndarray) -> Self:
        """The reparametrization, prepared for these typical values of the other coordinates."""
        return self


def log_normal(noise: np.ndarray) -> np.ndarray:
    return -0.5 * (noise**2 + np.log(2 * np.pi)).sum(axis=0)
