"""Look for all the modes of each group's conditional, and for the atoms of a count.

A single coordinate is scanned from end to end. A wider group is climbed from many starts.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_is.engine import nodes
from pymc_is.integrating.locating import Location, Terms
from pymc_is.integrating.quadrature import Quadrature
from pymc_is.structure.groups import Groups

#: A scan has the prior's draws, and points so many widths from the known mode. For a count it also
#: has these, as a rare component of the prior shows in no draw.
_OFFSETS, _COUNTS = np.geomspace(1, 1000, 18), np.r_[0, 2.0 ** np.arange(18)]
_MOST_CLIMBED = 8  # of the highest peaks or draws at each point, since each costs a search
_FAR_STARTS = (4.0, 15.0, 60.0)  # widths; a wider group cannot be scanned, so is climbed from these
APART = 4.0  # widths, within which one rule reaches both of two modes
_BETWEEN = np.c_[[0.1, 0.25, 0.5, 0.75, 0.9]]  # of the way between modes; a valley may hug either
#: A mode matters once it moves a mean by so many widths, which is below any error bar.
LEAST_PULL = 1e-6
_MOST_ATOMS = 16  # values of a constant that a count is compared with: one with more is data
_SPIKE = 0.1  # in log density, above the next two counts' line, which a concave mass stays below


@dataclass(frozen=True)
class Gap:
    """From one mode to another, as (group, point): the distance in the narrower one's widths, the
    log ratio of the masses, and the depth of the valley below the other mode."""

    distance: np.ndarray
    log_ratio: np.ndarray
    depth: np.ndarray

    @classmethod
    def between(cls, first: Quadrature, terms: Terms, one: Location, other: Location) -> "Gap":
        a, b = one.centre[:, :, None], other.centre[:, :, None]
        way = np.concatenate([a, b, a + (b - a) * _BETWEEN], axis=2)
        values = np.fmax(terms(np.rint(way) if first.is_discrete else way, slice(None)), -np.inf)
        return cls(
            np.fmax(np.abs(one.whitened(b)), np.abs(other.whitened(a))).max(axis=(1, 2)),
            values[:, 1] + other.log_volume - values[:, 0] - one.log_volume,
            values[:, 1] - values[:, 2:].min(axis=1),
        )

    @property
    def pull(self) -> np.ndarray:
        """How far the other mode moves the mean. A search that ends on a slope has no valley."""
        pull = np.exp(self.log_ratio.clip(max=0)) * self.distance
        return np.where((self.distance > APART) & (self.depth > 0) & (pull > 0), pull, 0.0)


def compared_values(groups: Groups) -> np.ndarray:
    """Zero, and the constants that the graph tests the latents for being equal to."""
    pieces, found = groups.dependence.pieces, [np.zeros(1)]
    varying = nodes.dependents(pieces, groups.latents)
    for node in nodes.in_order(pieces):
        if node in varying and (node.applies("eq") or node.applies("neq")):
            constants = (np.unique(x.param) for x in node.args if x.constant)
            found += [x[np.isfinite(x)] for x in constants if len(x) <= _MOST_ATOMS]
    return np.unique(np.concatenate(found))


def atoms(groups: Groups, terms: Terms, n: int) -> tuple[float, ...]:
    """The counts that stand out from those after them, in some group at one of the `n` points."""
    counts = np.unique(np.rint(compared_values(groups)))
    x = (counts + np.arange(3)[:, None]).reshape(-1, 1) + np.zeros((groups.count, 1, 1, n))
    own, second, third = np.split(terms(x, slice(None)), 3, axis=1)
    stands_out = np.isfinite(own) & ~(own <= 2 * second - third + _SPIKE)
    return tuple(counts[stands_out.any(axis=(0, 2))])


def others(first: Quadrature, terms: Terms, about: Location, prior: np.ndarray) -> list[Location]:
    """Where searches end that set out away from `about`; none if all come back or find no mass.

    `prior` has the same number of draws of the latents for each point, side by side.
    """
    draws = first.groups.by_group(prior, 0.0)
    draws = draws.reshape(*about.centre.shape, -1).swapaxes(2, 3)
    starts = (_scanned if first.groups.width == 1 else _scattered)(first, terms, about, draws)
    found = [first.located(terms, start) for start in starts]
    pulls = (Gap.between(first, terms, about, x).pull for x in found)
    return found if any((pull > LEAST_PULL).any() for pull in pulls) else []


def _scanned(first: Quadrature, terms: Terms, about: Location, draws: np.ndarray) -> list[Location]:
    """The peaks of a scan, other than `about`, which stands in where a group has no more."""
    centre, width = about.centre[:, :, None], about.factor
    fixed = np.r_[compared_values(first.groups), _COUNTS if first.is_discrete else []]
    near = about.placed(np.r_[0, _OFFSETS, -_OFFSETS].reshape(1, 1, -1, 1))
    x = np.concatenate([near, -centre, draws, fixed[:, None] + 0 * centre], axis=2)
    x = np.sort(np.rint(x) if first.is_discrete else x, axis=2)
    # Equal points move apart, or they would look like a summit.
    ramp = np.arange(x.shape[2])[:, None] * (1.0 if first.is_discrete else width / _OFFSETS[-1])
    x = np.maximum(x, np.maximum.accumulate(x - ramp, axis=2) + ramp)
    values = np.concatenate([terms(x[..., [i]], np.r_[i]) for i in range(x.shape[-1])], axis=-1)
    values = np.where(values < np.inf, values, -np.inf)[:, None]
    padded = np.pad(values, [(0, 0), (0, 0), (1, 1), (0, 0)], constant_values=-np.inf)
    is_peak = (values > padded[:, :, :-2]) & (values >= padded[:, :, 2:])
    is_peak &= (is_peak.sum(axis=2, keepdims=True) > 1) | ~(np.abs(x - centre) < APART * width)
    count = min(int(is_peak.sum(axis=2).max()), _MOST_CLIMBED)
    best = np.argsort(np.where(is_peak, -values, np.inf), axis=2)[:, :, :count]
    spacing = np.minimum(np.diff(x, axis=2, prepend=-np.inf), np.diff(x, axis=2, append=np.inf))
    held, x, spacing = (np.take_along_axis(y, best, 2) for y in (is_peak, x, spacing))
    x, spacing = np.where(held, x, centre), np.where(held, np.minimum(spacing, width), width)
    return [Location(x[:, :, k], spacing[:, :, [k]]) for k in range(count)]


def _scattered(_: Quadrature, terms: Terms, about: Location, draws: np.ndarray) -> list[Location]:
    """Starts far away, at the prior's highest draws, and at the mirror images."""
    d, n = about.centre.shape[1:]
    # Each point sets out in another of the directions.
    ways = np.hstack([np.eye(d), -np.eye(d)])[None, :, None, np.arange(n) % (2 * d)]
    starts = [about.placed(far * ways)[:, :, 0] for far in _FAR_STARTS]
    starts += [about.centre * signs[:, None] for signs in (-np.ones(d), *(1 - 2 * np.eye(d)))]
    best = np.argsort(-terms(draws, slice(None)), axis=1)[:, None, : _MOST_CLIMBED // 2]
    starts += list(np.moveaxis(np.take_along_axis(draws, best, 2), 2, 0))
    return [replace(about, centre=centre) for centre in starts]


def starts_for(
    first: Quadrature, terms: Terms, found: list[Location], most: int
) -> tuple[list[Location], bool]:
    """The fewest further starts from which, at every point, searches reach all the modes `found`
    that matter; and whether `most` were enough. A group with fewer modes repeats its first."""
    n, groups = found[0].centre.shape[-1], np.arange(first.groups.count)
    centres = np.concatenate([x.centre for x in found], axis=-1)
    factors = np.concatenate([x.factor for x in found], axis=-1)
    starts, start, pulls = list[Location](), first.start, np.full(centres.shape[::2], np.inf)
    while True:
        reached = first.located(terms, start.repeated(n))
        gaps = [Gap.between(first, terms, reached, x) for x in found]
        pulls = np.minimum(pulls, np.hstack([gap.pull for gap in gaps]))
        left, best = pulls.max(axis=1) > LEAST_PULL, pulls.argmax(axis=1)
        if not left.any() or len(starts) == most:
            return starts, not left.any()
        centre, factor = centres[groups, :, best, None], factors[groups, :, :, best, None]
        start = Location(
            np.where(left[:, None, None], centre, first.start.centre),
            np.where(left[:, None, None, None], factor, first.start.factor),
        )
        starts.append(start)
