"""A Gaussian that serves as HMC's mass matrix, and its fit to draws and gradients.

The fit is the geometric mean of the draws' covariance and the inverse of the gradients', as in
nutpie. For a Gaussian target that is exact from any draws that span the space, so few are needed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_is._linalg import eigh

_LARGEST_DENSE = 320  # coordinates; beyond, the cubic cost calls for diagonal plus low rank
_RANK = 64  # directions from the draws, and from the gradients; each one slows every step
_WORTH_AN_AXIS = 1.25  # the least stretch that repays an axis of low rank, and is not its noise
#: From this many coordinates, a dense mass matrix gives way to a cheaper one of low rank if the
#: axes that are left out would add at most this variance to the log of the target over the start.
_FEWEST_LOW_RANK, _LEFT_OUT = 24, 0.3
_RIDGE = 1e-9  # of the mean variance, so that too few draws still give an invertible matrix


@dataclass(frozen=True, eq=False)
class MassMatrix:
    """Maps noise x to `centre + scales * (x, stretched by `sizes` along the columns of `axes`)`."""

    centre: np.ndarray
    scales: np.ndarray
    axes: np.ndarray
    sizes: np.ndarray

    @classmethod
    def diagonal(cls, centre: np.ndarray, scales: np.ndarray) -> "MassMatrix":
        return cls(centre, scales, np.zeros((len(centre), 0)), np.zeros(0))

    @cached_property
    def log_volume(self) -> float:
        return float(np.log(self.scales).sum() + np.log(self.sizes).sum())

    @cached_property
    def _dense(self) -> np.ndarray | None:
        if 2 * len(self.sizes) < len(self.centre):
            return None
        return self.scales[:, None] * self._stretched(np.eye(len(self.centre)), self.sizes)

    def _stretched(self, x: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return x + self.axes @ ((sizes - 1)[:, None] * (self.axes.T @ x)) if len(sizes) else x

    def colour(self, x: np.ndarray) -> np.ndarray:
        dense = self._dense
        w = self.scales[:, None] * self._stretched(x, self.sizes) if dense is None else dense @ x
        w += self.centre[:, None]
        return w

    def whiten(self, w: np.ndarray) -> np.ndarray:
        return self._stretched((w - self.centre[:, None]) / self.scales[:, None], 1 / self.sizes)

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient along the noise, from one along the coloured coordinates."""
        if self._dense is None:
            return self._stretched(self.scales[:, None] * gradient, self.sizes)
        return self._dense.T @ gradient


def fit_mass_matrix(
    centre: np.ndarray, spread: np.ndarray, slopes: np.ndarray | None
) -> MassMatrix:
    """From centred draws, and the centred gradients there if there are any."""
    d, n = spread.shape
    sd = np.sqrt(np.square(spread).mean(axis=1))
    sd = np.where(sd > 0, sd, 1e-6 * (1 + np.abs(centre)))
    if slopes is None:
        x = spread / sd[:, None]
        axes, sizes = _eigen(_covariance(x) + np.eye(d) * (d / n) ** 2)
        return MassMatrix(centre, sd, axes, np.sqrt(sizes))
    steepness = np.sqrt(np.square(slopes).mean(axis=1))
    scales = np.sqrt(sd / np.maximum(steepness, 1e-4 / sd))
    x, g = spread / scales[:, None], slopes * scales[:, None]
    basis = None if d <= _LARGEST_DENSE else np.linalg.qr(np.hstack([_leading(x), _leading(g)]))[0]
    if basis is not None:
        x, g = basis.T @ x, basis.T @ g
    axes, sizes = _eigen(_covariance(g))
    root, inverse = axes * np.sqrt(sizes), axes / np.sqrt(sizes)
    axes, sizes = _eigen(root.T @ _covariance(x) @ root)
    axes, sizes, _ = np.linalg.svd(inverse @ axes * sizes**0.25)
    if basis is not None:
        kept = np.abs(np.log(sizes)) > np.log(_WORTH_AN_AXIS)
        return MassMatrix(centre, scales, basis @ axes[:, kept], sizes[kept])
    usual = np.median(sizes) if d else 1.0
    logs = np.abs(np.log(sizes / usual))
    order = np.argsort(logs)
    kept = order[np.cumsum(2 * logs[order] ** 2) > _LEFT_OUT]
    if d < _FEWEST_LOW_RANK or 2 * len(kept) >= d:
        return MassMatrix(centre, scales, axes, sizes)
    return MassMatrix(centre, scales * usual, axes[:, kept], sizes[kept] / usual)


def no_wider_than(mass_matrix: MassMatrix, draws: np.ndarray) -> MassMatrix:
    """Gradients cannot see a hard boundary, so they overstate the width next to one."""
    d, n = draws.shape
    if not 0 < d <= min(_LARGEST_DENSE, n / 4):
        return mass_matrix
    axes, sizes = _eigen(np.atleast_2d(np.cov(mass_matrix.whiten(draws))))
    # Chance alone makes some directions narrow: Marchenko and Pastur's edge, for correlated draws.
    narrow = sizes < 0.5 * (1 - np.sqrt(3 * d / n)) ** 2
    if not narrow.any():
        return mass_matrix
    root = mass_matrix._stretched(axes, mass_matrix.sizes) * np.where(narrow, np.sqrt(sizes), 1.0)
    axes, sizes, _ = np.linalg.svd(root)
    return MassMatrix(mass_matrix.centre, mass_matrix.scales, axes, sizes)


def _covariance(x: np.ndarray) -> np.ndarray:
    covariance = x @ x.T / x.shape[-1]
    return covariance + np.eye(len(x)) * (_RIDGE * np.trace(covariance) / max(len(x), 1) + 1e-300)


def _eigen(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sizes, axes = eigh(matrix)
    return axes, sizes.clip(min=1e-18 * sizes.max(initial=0.0) + 1e-300)


def _leading(x: np.ndarray) -> np.ndarray:
    """A basis of the directions in which `x` varies most, by subspace iteration."""
    basis = x[:, :: max(x.shape[-1] // _RANK, 1)][:, :_RANK]
    for _ in range(3):
        basis = np.linalg.qr(x @ (x.T @ basis))[0]
    return basis
