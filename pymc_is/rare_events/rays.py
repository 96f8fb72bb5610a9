"""A proposal for many separate regions at once, at little more than the cost of one Gaussian."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_is.proposals.base import Draws, Proposal, log_sum

#: The share of draws that are wide along their ray and heavy-tailed across it, with these degrees
#: of freedom. They reach what a curved boundary lets in.
_WIDE_SHARE, _DF = 0.2, 5.0
_CHANCE_CORRELATION = 4.5  # standard errors; ten thousand pairs seldom exceed it


@dataclass(frozen=True)
class Whitening:
    """`centre + factor @ x` has about the moments of some draws, for standard normal `x`."""

    centre: np.ndarray
    factor: np.ndarray

    @classmethod
    def of(cls, z: np.ndarray, weights: np.ndarray) -> "Whitening":
        """By the symmetric root, which keeps each axis nearest to its own coordinate."""
        z, weights = z[:, weights > 0], weights[weights > 0] / weights.sum()
        centre = z @ weights
        spread = (z - centre[:, None]) * np.sqrt(weights)
        sd = np.linalg.norm(spread, axis=1) + 1e-12 * np.abs(centre) + 1e-100
        spread /= sd[:, None]
        correlation = spread @ spread.T
        np.fill_diagonal(correlation, 1.0)
        real = np.abs(correlation) > min(_CHANCE_CORRELATION * np.sqrt(weights @ weights), 0.9)
        sizes, axes = np.linalg.eigh(correlation * real)
        if sizes[0] < 0.3:  # next to a thin direction, small correlations matter
            sizes, axes = np.linalg.eigh(correlation)
        return cls(centre, sd[:, None] * (axes * np.sqrt(sizes.clip(min=1e-12))) @ axes.T)

    def points(self, x: np.ndarray) -> np.ndarray:
        return self.centre[:, None] + self.factor @ x


@dataclass(frozen=True)
class Regions:
    """Design points as whitened unit columns, with the objective's profile along each.

    `late` marks those from the last round of a search that ran out of effort.
    """

    whitening: Whitening
    directions: np.ndarray
    places: np.ndarray
    widths: np.ndarray
    log_masses: np.ndarray
    late: np.ndarray

    def __len__(self) -> int:
        return len(self.places)

    def rays(self, which: np.ndarray | slice = slice(None)) -> "Rays":
        return Rays(self, which)


class Rays(Proposal):
    """A mixture whose parts are standard normal across a region's ray, and Student-t(2) along."""

    def __init__(self, regions: Regions, which: np.ndarray | slice) -> None:
        self.whitening = whitening = regions.whitening
        self.directions, self.places = regions.directions[:, which], regions.places[which]
        self.widths = np.array([regions.widths, np.maximum(2 * regions.widths, 1.0)])[:, which]
        masses = np.exp(regions.log_masses[which] - regions.log_masses[which].max())
        shares = masses + 0.1 * masses.mean()  # a profile is only a rough guide to a mass
        self.shares = np.outer([1 - _WIDE_SHARE, _WIDE_SHARE], shares / shares.sum())
        self.n_uniform, self.work = len(self.directions) + 2, 20 * len(self.places)
        self._inverse = np.linalg.inv(whitening.factor)
        self._log_volume = np.linalg.slogdet(whitening.factor)[1]

    def draw(self, u: np.ndarray, rng: np.random.Generator) -> Draws:
        chosen = np.searchsorted(np.cumsum(self.shares)[:-1], u[0], side="right")
        wide, ray = np.divmod(chosen, len(self.places))
        t = (2 * u[1] - 1) / np.sqrt(2 * u[1] * (1 - u[1]))
        x = special.ndtri(u[2:]) * np.where(wide, np.sqrt(_DF / rng.chisquare(_DF, len(t))), 1.0)
        along = self.directions[:, ray]
        x += along * (self.places[ray] + self.widths[wide, ray] * t - (along * x).sum(axis=0))
        z = self.whitening.points(x)
        return Draws(z, self.logpdf(z))

    def logpdf(self, z: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            x = self._inverse @ (z - self.whitening.centre[:, None])
            along, rest = self.directions.T @ x, len(x) - 1
            across = (np.square(x).sum(axis=0) - along**2).clip(min=0)
            power = (_DF + rest) / 2
            heavy = special.gammaln(power) - special.gammaln(_DF / 2) - rest / 2 * np.log(_DF / 2)
            logs = [-across / 2, heavy - power * np.log1p(across / _DF)]
            for log, width, share in zip(logs, self.widths, self.shares, strict=True):
                t = (along - self.places[:, None]) / width[:, None]
                log += np.log(share / width)[:, None] - 1.5 * np.log(2 + t * t)
            return log_sum(np.vstack(logs)) - self._log_volume - rest / 2 * np.log(2 * np.pi)
