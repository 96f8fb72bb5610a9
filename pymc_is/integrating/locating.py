"""Find each group's conditional mode and width, for all groups and points at once.

Differences are taken across the current width, so a kink or a flat top does no harm. A poor result
only makes the integral noisier.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from pymc_is.engine import linalg
from pymc_is.latents.newton import Step
from pymc_is.latents.newton import newton as solve

#: From candidates, and the points that they are for, to the terms as (group, candidate, point).
Terms = Callable[[np.ndarray, np.ndarray | slice], np.ndarray]

_MOST_STEPS = 30  # a few usually do, and a search that is cut short only adds noise
#: A rule forgives a rough location, so a step has settled once it is below this many widths, and
#: changes them by less than this factor.
_SHORT, _ALIKE = 1.5, 2.5
_MOST_NARROWING = 1e3  # of the precision in one step: more shows an exponential wall
_MOST_WIDENING = 16.0  # of the variance in one step, or a flat stretch would throw it far off
_SOUND_PRECISIONS = (1e-3, 1e7)  # within which one step is exact for a Gaussian, rounding and all


@dataclass(frozen=True)
class Location:
    """`centre` is (group, member, point). `factor` is the upper triangular root of the covariance,
    as (group, member, member, point)."""

    centre: np.ndarray
    factor: np.ndarray

    def repeated(self, n: int) -> "Location":
        return Location(self.centre.repeat(n, -1), self.factor.repeat(n, -1))

    def __getitem__(self, points: np.ndarray | slice) -> "Location":
        return Location(self.centre[..., points], self.factor[..., points])

    def placed(self, noise: np.ndarray) -> np.ndarray:
        """Candidates from their whitened offsets, which broadcast against them."""
        x = self.factor[:, :, -1, None] * noise[:, -1:]
        for j in range(noise.shape[1] - 1):
            x[:, : j + 1] += self.factor[:, : j + 1, j, None] * noise[:, j, None]
        x += self.centre[:, :, None]
        return x

    def whitened(self, x: np.ndarray) -> np.ndarray:
        """Undo `placed`."""
        offsets = x - self.centre[:, :, None]
        if offsets.shape[1] == 1:
            return offsets / self.factor
        return linalg.solve_triangular(self.factor, offsets, lower=False)

    @property
    def log_volume(self) -> np.ndarray:
        return np.log(np.einsum("giin->gin", self.factor)).sum(axis=1)


@cache
def stencil(d: int) -> np.ndarray:
    i, j = np.triu_indices(d, 1)
    moves = np.hstack([np.eye(d), (np.eye(d)[:, i] + np.eye(d)[:, j]) / np.sqrt(2)])
    return np.hstack([np.zeros((d, 1)), moves, -moves])[None, :, :, None]


def newton(terms: Terms, start: Location, gaussian: bool = False) -> Location:
    factors = start.factor.copy()

    def expand(x: np.ndarray, points: np.ndarray) -> Step:
        now = Location(x, factors.take(points, -1))
        return _newton_step(now, terms(now.placed(stencil(x.shape[1])), points), gaussian)

    return Location(solve(expand, None, start.centre, _MOST_STEPS, factors)[0], factors)


def _newton_step(now: Location, values: np.ndarray, gaussian: bool) -> Step:
    d = now.centre.shape[1]
    (i, j), identity = np.triu_indices(d, 1), np.eye(d)[..., None]
    up, down = np.split(values[:, 1:] - values[:, :1], 2, axis=1)
    bend, slope = -(up + down), (up - down)[:, :d] / 2
    precision = bend[:, :d, None] * identity
    precision[:, i, j] = precision[:, j, i] = bend[:, d:] - (bend[:, i] + bend[:, j]) / 2
    root = np.sqrt(precision) if d == 1 else linalg.cholesky(precision)
    sizes = np.square(np.einsum("giin->gin", root))
    low, high = _SOUND_PRECISIONS if gaussian else (1 / _MOST_WIDENING, _MOST_NARROWING)
    sound = ((sizes > low) & (sizes < high)).all(axis=1)
    if not sound.all():
        # Each axis for itself, by a bounded change of width, and uphill by at most that width.
        own = np.nan_to_num(np.abs(bend[:, :d]), nan=np.inf)
        own = own.clip(1 / _MOST_WIDENING, _MOST_NARROWING)
        uphill = np.nan_to_num(slope / own).clip(-_MOST_WIDENING / 4, _MOST_WIDENING / 4)
        uphill = np.where(own < _MOST_NARROWING, uphill, np.sign(uphill) / 2)
        root = np.where(sound[:, None, None], root, np.sqrt(own)[:, None] * identity)
        slope = np.where(sound[:, None], slope, uphill * own)
    inverse = 1 / root if d == 1 else linalg.solve_triangular(root, identity)
    factor = np.einsum("gikn,gjkn->gijn", now.factor, inverse)
    step = np.einsum("gijn,gjn->gin", inverse, slope)
    if not gaussian:
        sound &= ((np.abs(step) < _SHORT) & (sizes < _ALIKE**2) & (sizes > _ALIKE**-2)).all(axis=1)
    return Step(values[:, 0], np.einsum("gijn,gjn->gin", factor, step), sound, factor)


def pattern_search(terms: Terms, start: Location) -> Location:
    """The same for a count, next to whose mode the terms may be -inf."""
    centre, width = np.rint(start.centre), start.factor[:, 0].copy()
    reach, active = np.ceil(width), np.arange(centre.shape[-1])
    for _ in range(_MOST_STEPS):
        x, h = centre[..., active], reach[..., active]
        values = terms(x[:, :, None] + h[:, :, None] * stencil(1), active)
        here, up, down = np.split(values, 3, axis=1)
        drop, inside = here - np.maximum(up, down), np.isfinite(here + up + down)
        bend = np.where(inside, 2 * here - up - down, np.where(drop > 0, 2 * drop, 1.0))
        # To the top of the parabola, or from an end of the support one step into it.
        stride = np.where(inside, np.abs(up - down) / 2 / bend.clip(_ALIKE**-2), drop < 0)
        stride = np.rint(h * stride.clip(max=2 * _SHORT))
        centre[..., active] = x + np.where(up > down, stride, -stride)
        width[..., active] = found = h / np.sqrt(bend.clip(1 / _MOST_WIDENING, _MOST_WIDENING))
        lost = np.isnan(drop)  # none of the three is possible
        reach[..., active] = later = np.where(lost, 2 * h, np.ceil(found))
        going = (stride > inside * _SHORT * later) | (later > _ALIKE * h) | (h > _ALIKE * later)
        if not len(active := active[(going | lost).any(axis=(0, 1))]):
            break
    return Location(centre, width[:, None])
