"""Share out the space among modes, and among the copies that a symmetry makes of them.

The shares add up to one everywhere, so the parts' integrals add up to the whole, however rough the
regions are. One copy is sampled, and its draws are dealt among all.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_is.proposals.base import Draws, Proposal, log_sum
from pymc_is.structure.symmetry import Symmetry, SymmetryGroup

#: Of the Student-t that stands for a region. Heavier tails would claim a broad base for its peak,
#: and a Gaussian would give a narrow mode's own tails to a broad neighbour.
_DF = 30.0
_LARGEST_DENSE = 100  # coordinates; beyond, a region's few draws cannot give its correlations
_SCORES_AT_A_TIME = 1_000_000  # bounds the memory where a symmetry has many elements
MOST_LISTED = 720  # the orders of six components; a longer table of copies tells nobody anything
_SAME_COPY = 0.5  # half the squared distance, in sds, within which a copy is the mode itself


@dataclass(frozen=True, eq=False)
class Region:
    """Roughly where a mode is. `factor` is a root of its covariance, or just the sds."""

    centre: np.ndarray
    factor: np.ndarray

    @classmethod
    def of(cls, z: np.ndarray) -> "Region":
        centre = z.mean(axis=1)
        sd = z.std(axis=1) + 1e-12 * np.abs(centre) + 1e-100
        if len(z) > _LARGEST_DENSE:
            return cls(centre, sd)
        x, shrink = (z - centre[:, None]) / sd[:, None], len(z) / (len(z) + z.shape[-1])
        correlation = (1 - shrink) * x @ x.T / z.shape[-1] + shrink * np.eye(len(z))
        return cls(centre, sd[:, None] * np.linalg.cholesky(correlation))

    @property
    def sd(self) -> np.ndarray:
        return self.factor if self.factor.ndim == 1 else np.linalg.norm(self.factor, axis=1)

    @cached_property
    def _whitening(self) -> tuple[np.ndarray | sparse.dia_array, float]:
        if self.factor.ndim == 1:
            return sparse.diags_array(1 / self.factor), float(np.log(self.factor).sum())
        scaled = self.factor / self.sd[:, None]
        return np.linalg.pinv(scaled) / self.sd, float(np.linalg.slogdet(self.factor)[1])

    def log_kernel(self, z: np.ndarray) -> np.ndarray:
        inverse, log_volume = self._whitening
        squares = np.square(inverse @ (z - self.centre[:, None])).sum(axis=0)
        return -(_DF + len(z)) / 2 * np.log1p(squares / _DF) - log_volume

    def distance(self, other: "Region") -> float:
        """Bhattacharyya's, between Gaussians. It is 1 at 2.8 sds apart, or 14 times as wide."""
        unit = np.hypot(self.sd, other.sd)
        gap = (self.centre - other.centre) / unit
        if min(self.factor.ndim, other.factor.ndim) == 1:
            return float(gap @ gap / 4 - np.log(2 * self.sd * other.sd / unit**2).sum() / 2)
        roots = [region.factor / unit[:, None] for region in (self, other)]
        pooled = sum(root @ root.T for root in roots) / 2 + 1e-14 * np.eye(len(gap))
        volumes = np.linalg.slogdet(pooled)[1] - sum(np.linalg.slogdet(x)[1] for x in roots)
        return float(gap @ np.linalg.solve(pooled, gap) / 8 + volumes / 2)


@dataclass(frozen=True, eq=False)
class Modes:
    """Regions of which none is another's copy. `unseen` estimates the share of the mass in modes
    that were not found."""

    regions: tuple[Region, ...]
    symmetry: Symmetry = Symmetry()
    unseen: float = 0.0

    def log_shares(self, z: np.ndarray) -> np.ndarray:
        """Each region's share of the points, as (region, point)."""
        with np.errstate(all="ignore"):
            kernels = np.array([region.log_kernel(z) for region in self.regions])
            return np.nan_to_num(kernels - log_sum(kernels), nan=-np.log(len(kernels)))

    def log_fold(self, z: np.ndarray) -> np.ndarray:
        """The number of copies, times the share that falls to the first."""
        total = np.zeros(z.shape[-1])
        for nearness in self._nearness:
            for span in nearness.spans(z):
                scores = nearness.scores(z[:, span])
                total[span] += log_sum(scores[0]) - log_sum(scores.reshape(-1, scores.shape[-1]))
        return np.fmax(total + np.log(float(self.symmetry.order)), -np.inf)

    @cached_property
    def _nearness(self) -> list["_Nearness"]:
        return [_Nearness(group, self.regions) for group in self.symmetry.groups]

    def nearest(self, z: np.ndarray) -> list[np.ndarray]:
        """In each group, the element that takes each point to the first copy."""
        return [
            np.concatenate([one.scores(z[:, s]).max(axis=1).argmax(axis=0) for s in one.spans(z)])
            for one in self._nearness
        ]

    def applied(self, elements: list[np.ndarray], z: np.ndarray) -> np.ndarray:
        for group, index in zip(self.symmetry.groups, elements, strict=True):
            z = group.applied(index, z)
        return z

    def in_first(self, z: np.ndarray) -> np.ndarray:
        return self.applied(self.nearest(z), z)

    def dealt(self, z: np.ndarray, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Each point in the copy that its uniform number picks."""
        sizes = [len(group.elements) for group in self.symmetry.groups]
        others = [rng.integers(size, size=len(u)) for size in sizes[1:]]
        return self.applied([(u * size).astype(int) for size in sizes[:1]] + others, z)

    @cached_property
    def copies(self) -> list[int]:
        """Of each region. There are fewer of one in which two components coincide."""
        counts = [1] * len(self.regions)
        for nearness in self._nearness:
            for k, region in enumerate(self.regions):
                scores = nearness.scores(region.centre[:, None])[:, k, 0]
                counts[k] *= max(round(len(scores) / (scores > scores[0] - _SAME_COPY).sum()), 1)
        return counts

    @property
    def listed(self) -> list[int]:
        """The copies of each region that have labels of their own: all of them, or one for all."""
        order = self.symmetry.order
        return [order if count == order <= MOST_LISTED else 1 for count in self.copies]

    def labels(self, z: np.ndarray) -> np.ndarray:
        """Each point's mode, counting through the `listed` copies of each region in turn."""
        z = np.nan_to_num(z)
        elements = self.nearest(z)
        region = self.log_shares(self.applied(elements, z)).argmax(axis=0)
        listed, copy = np.array(self.listed), np.zeros_like(region)
        if elements and listed.max() > 1:
            copy = np.ravel_multi_index(elements, [len(x.elements) for x in self.symmetry.groups])
        return (np.cumsum(listed) - listed)[region] + copy % listed[region]


class _Nearness:
    """How near each element of a group takes a point to each region, in a metric that the group
    leaves unchanged. The part that is quadratic in the point is then the same for all."""

    def __init__(self, group: SymmetryGroup, regions: tuple[Region, ...]) -> None:
        self._rows, elements = group.rows, group.elements
        centres = np.array([region.centre[group.rows] for region in regions]).T
        variance = np.mean([np.square(region.sd[group.rows]) for region in regions], axis=0)
        variance = np.mean([x.power(2) @ variance for x in elements], axis=0)
        stacked = sparse.vstack(elements).tocsr()
        precisions = sparse.diags_array(np.tile(1 / variance, len(elements)) / len(elements))
        self._origin = (stacked @ centres[:, 0]).reshape(len(elements), -1).mean(axis=0)[:, None]
        pulls = stacked.T @ (precisions @ (stacked @ (centres - self._origin)))
        self._slopes = np.array([(x.T @ pulls).T for x in elements])
        self._offsets = -0.5 * (pulls * (centres - self._origin)).sum(axis=0)[:, None]

    def spans(self, z: np.ndarray) -> list[slice]:
        step = max(_SCORES_AT_A_TIME // self._slopes[..., 0].size, 1)
        return [slice(start, start + step) for start in range(0, z.shape[-1], step)]

    def scores(self, z: np.ndarray) -> np.ndarray:
        """As (element, region, point)."""
        with np.errstate(all="ignore"):
            flat = self._slopes.reshape(-1, len(self._rows)) @ (z[self._rows] - self._origin)
            return flat.reshape(*self._slopes.shape[:2], -1) + self._offsets


class Dealt(Proposal):
    """From a proposal for the first copy. A draw's density is that which makes its weight right,
    and there is no `logpdf`."""

    def __init__(self, inner: Proposal, modes: Modes) -> None:
        self.inner, self.modes, self.n_uniform = inner, modes, inner.n_uniform + 1
        self.mirror_from = None if inner.mirror_from is None else inner.mirror_from + 1
        self.work = inner.work + 4 * sum(len(x.elements) for x in modes.symmetry.groups)

    def draw(self, u: np.ndarray, rng: np.random.Generator) -> Draws:
        drawn = self.inner.draw(u[1:], rng)
        logq = drawn.logq - np.maximum(self.modes.log_fold(drawn.z), -1e4)
        return Draws(self.modes.dealt(drawn.z, u[0], rng), logq)
