"""Randomly shifted rules, whose weighted sums are unbiased for any integrand.

A rule gives candidates about a `Location`, and the log weight of each.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from pymc_is.integrating.locating import Location, Terms

_EDGE = 1e-15  # keeps a uniform off 0 and 1, whose quantiles are infinite
_VAST = 5.0  # one over a vast lattice's degrees of freedom, so that it reaches a broad base
#: Where rules overlap, each takes a share in proportion to this power of its density of candidates
#: (Veach and Guibas, 1995). The densest then has nearly all, and yet the shares are smooth.
_POWER = 3.0
_HANDICAP = 3.0  # of the broad rule's log density: it takes only what the others seldom reach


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

    def log_density(self, about: Location, x: np.ndarray) -> np.ndarray:
        """Of candidates at `x`, less a constant."""
        noise = np.abs(about.whitened(x)) / self.stretch
        logs = 1.5 * np.log1p(noise**2) if self.heavy else noise + 2 * np.log1p(np.exp(-noise))
        return -logs.sum(axis=1) - about.log_volume[:, None]


@dataclass(frozen=True)
class Window:
    """Evenly spaced counts out to `stretch` widths or more, and one drawn from each tail beyond."""

    size: int
    stretch: float

    def __call__(self, about: Location, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inner, u = self.size - 2, np.maximum(shift[:, :, None], _EDGE)
        first, stride, scale = self._layout(about)
        window = first + np.floor(u * stride) + stride * np.arange(inner)[:, None]
        # The j-th count beyond has the chance s / (s + j - 1) - s / (s + j).
        j = np.floor(scale / u - scale) + 1
        counts = np.concatenate([window, first - j, first + stride * inner - 1 + j], axis=2)
        tail = np.log((scale + j - 1) * (scale + j) / scale)
        return counts, np.concatenate([np.log(stride).repeat(inner, 2), tail, tail], axis=2)[:, 0]

    def _layout(self, about: Location) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        inner = self.size - 2
        stride = np.ceil(2 * self.stretch * about.factor / inner)
        return about.centre[:, :, None] - stride * inner // 2, stride, np.ceil(about.factor)

    def log_density(self, about: Location, x: np.ndarray) -> np.ndarray:
        """The chance that `x` is a candidate."""
        first, stride, scale = self._layout(about)
        j = np.maximum(first - x, x - (first + stride * (self.size - 2) - 1))
        return -np.log(np.where(j > 0, (scale + j - 1) * (scale + j) / scale, stride))[:, 0]


@dataclass(frozen=True)
class Beside:
    """What a conditional has beside its first mode: `starts` that lead to its other modes, a
    `broad` location that spans its prior, and the `atoms` of a count."""

    starts: tuple[Location, ...] = ()
    broad: Location | None = None
    atoms: tuple[float, ...] = ()

    def size(self, rule: Lattice | Window) -> int:
        return rule.size * (1 + len(self.starts) + bool(self.broad)) + len(self.atoms)

    def candidates(
        self, rule: Lattice | Window, modes: list[Location], shift: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rule about each mode and about the prior, and the atoms, with their log weights.

        The rules' shares add up to one at every value, so the sum is unbiased wherever they lie.
        """
        parts = [*modes, *([self.broad.repeated(modes[0].centre.shape[-1])] if self.broad else [])]
        if len(parts) == 1:
            x, logs = rule(parts[0], shift)
        else:
            points, weights = zip(*(rule(part, shift) for part in parts), strict=True)
            x, logs = np.concatenate(points, axis=2), np.concatenate(weights, axis=1)
            claims = np.fmax([rule.log_density(part, x) for part in parts], -np.inf)
            claims[len(modes) :] -= _HANDICAP
            claims = _POWER * (claims - claims.max(axis=0))
            own = [np.split(claim, len(parts), axis=1)[k] for k, claim in enumerate(claims)]
            logs += np.concatenate(own, axis=1) - np.log(np.exp(claims).sum(axis=0))
        if not self.atoms:
            return x, logs
        atoms = np.c_[list(self.atoms)] + np.zeros_like(x[:, :, :1])
        logs = np.where(self.is_atom(x[:, 0]), -np.inf, logs)
        return np.concatenate([x, atoms], axis=2), np.concatenate([logs, 0 * atoms[:, 0]], axis=1)

    def is_atom(self, x: np.ndarray) -> np.ndarray:
        return np.any([x == atom for atom in self.atoms], axis=0)

    def without_atoms(self, terms: Terms) -> Terms:
        """With the next count's terms at each atom, which would else hold a search for modes."""
        return (lambda x, points: terms(x + self.is_atom(x), points)) if self.atoms else terms


@cache
def korobov(size: int, d: int) -> np.ndarray:
    """The points j (1, a, a², ...) / size, as (coordinate, j), for the `a` with the least
    worst-case error on smooth periodic functions."""
    powers = np.arange(1, size // 2 + 1)[:, None] ** np.arange(d)
    u = powers[..., None] * np.arange(size) % size / size
    return u[(1 + 2 * np.pi**2 * (u * u - u + 1 / 6)).prod(axis=1).sum(axis=1).argmin()]
