"""Randomly shifted rules, whose weighted sums are unbiased for any integrand.

A rule gives candidates about a `Location`, and the log weight of each.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from pymc_is.targets.groups.locating import Location

_EDGE = 1e-15
_VAST = 5.0


@dataclass(frozen=True)
class Lattice:
    """A rank-1 lattice in the unit cube (Cranley and Patterson, 1976), mapped by the quantiles of
    a logistic distribution, or if `heavy` of a Student-t with two degrees of freedom. One
    that is `vast` has tails as of a fifth of a degree, for a narrow peak on a very broad base.

    The integrand then vanishes smoothly at the cube's faces, so the error falls fast with `size`.
    """

    size: int
    stretch: float
    heavy: bool
    vast: bool = False

    def __call__(self, about: Location, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        d = about.centre.shape[1]
        u = shift[:, :, None] + korobov(self.size, d)[..., None]
        u -= u >= 1
        u = u.clip(_EDGE, 1 - _EDGE, out=u)
        variance = u * (1 - u)
        if self.vast:
            logit = _VAST * np.log(u * u / variance)
            noise, power, constant = np.sinh(logit) / _VAST, 1.0, np.log(self.stretch)
            variance /= np.cosh(logit)
        elif self.heavy:
            noise, power, constant = (u - 0.5) / np.sqrt(variance), 1.5, np.log(self.stretch / 4)
        else:
            noise, power, constant = np.log(u * u / variance), 1.0, np.log(self.stretch)
        logs = np.log(variance[:, 0] if d == 1 else variance.prod(axis=1))
        logs *= -power
        logs = logs + (about.log_volume[:, None] + (d * constant - np.log(self.size)))
        return Location(about.centre, about.factor * self.stretch).placed(noise), logs


@dataclass(frozen=True)
class Window:
    """Evenly spaced counts out to `stretch` widths or more, and one drawn from each tail beyond."""

    size: int
    stretch: float

    def __call__(self, about: Location, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inner, u = self.size - 2, np.maximum(shift[:, :, None], _EDGE)
        stride = np.ceil(2 * self.stretch * about.factor / inner)
        first = about.centre[:, :, None] - stride * inner // 2
        window = first + np.floor(u * stride) + stride * np.arange(inner)[:, None]
        # The j-th count beyond has the chance s / (s + j - 1) - s / (s + j).
        scale = np.ceil(about.factor)
        j = np.floor(scale / u - scale) + 1
        counts = np.concatenate([window, first - j, first + stride * inner - 1 + j], axis=2)
        tail = np.log((scale + j - 1) * (scale + j) / scale)
        return counts, np.concatenate([np.log(stride).repeat(inner, 2), tail, tail], axis=2)[:, 0]


@cache
def korobov(size: int, d: int) -> np.ndarray:
    """The points j (1, a, a², ...) / size, as (coordinate, j), for the `a` with the least
    worst-case error on smooth periodic functions."""
    powers = np.arange(1, size // 2 + 1)[:, None] ** np.arange(d)
    u = powers[..., None] * np.arange(size) % size / size
    return u[(1 + 2 * np.pi**2 * (u * u - u + 1 / 6)).prod(axis=1).sum(axis=1).argmin()]
