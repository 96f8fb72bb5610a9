"""The variance of a mean under each way of choosing points.

Each rule needs only a count, a mean and a sum of squares for each group of draws, so it serves
stored draws and running sums alike.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

#: Runs of equal labels that are this long are summed faster as slices than draw by draw.
_LONG_RUN = 16


@dataclass(frozen=True)
class GroupSums:
    """For each group: how many terms, their mean, and their squared distances from it."""

    counts: np.ndarray
    means: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, terms: np.ndarray, labels: np.ndarray, n_groups: int) -> "GroupSums":
        if n_groups == 1:
            mean = terms.mean()
            return cls(*(np.array([x]) for x in (len(terms), mean, ((terms - mean) ** 2).sum())))
        counts = np.bincount(labels, minlength=n_groups)
        means = np.bincount(labels, terms, n_groups) / np.maximum(counts, 1)
        return cls(counts, means, np.bincount(labels, (terms - means[labels]) ** 2, n_groups))

    def merged(self, other: "GroupSums") -> "GroupSums":
        counts = self.counts + other.counts
        share, gap = other.counts / np.maximum(counts, 1), other.means - self.means
        squares = self.squares + other.squares + gap**2 * self.counts * share
        return GroupSums(counts, self.means + gap * share, squares)

    def scaled(self, factor: float | np.ndarray) -> "GroupSums":
        return GroupSums(self.counts, self.means * factor, self.squares * np.square(factor))

    @property
    def n(self) -> int:
        return int(self.counts.sum())

    @property
    def mean(self) -> float:
        return float(self.counts @ self.means / self.n)

    @property
    def term_variance(self) -> float:
        between = self.counts @ (self.means - self.mean) ** 2
        return float((self.squares.sum() + between) / max(self.n - 1, 1))

    def within(self) -> np.ndarray:
        """Each stratum's part of the variance of the mean."""
        return self.counts * self.squares / np.maximum(self.counts - 1, 1) / self.n**2

    def error(self, replicated: bool) -> tuple[float, float]:
        """The standard error of the mean, and its degrees of freedom.

        Groups are independent replicates if `replicated`, and else strata of independent draws.
        """
        if not replicated:
            parts = self.within()
            if self.n < 2:
                return np.inf, 1.0
            if not parts.sum() > 0:
                return float(parts.sum()), np.inf
            shares = parts / parts.sum()
            dof = 1 / (shares**2 / np.maximum(self.counts - 1, 1)).sum()  # Satterthwaite
            return float(np.sqrt(parts.sum())), float(dof)
        shares = self.counts / self.n
        concentration = shares @ shares
        if np.count_nonzero(shares) < 2:
            return np.inf, 1.0
        gaps = shares * (self.means - self.mean)
        error = np.sqrt((gaps**2 / (1 - shares)).sum())
        # Replicates of a step function can agree exactly and all miss a sliver of the cube.
        one_draw = np.sqrt(self.term_variance) / self.n
        return float(error if error > 1e-6 * one_draw else one_draw), float(1 / concentration - 1)


@dataclass(frozen=True)
class Design:
    """How draws depend on each other: `labels` number their replicates, or else their strata.

    Where draws are the states of annealed particles, `particles` numbers those from zero. A
    particle is then the unit that is independent, within its stratum.
    """

    labels: np.ndarray
    replicated: bool
    particles: np.ndarray | None = None

    @classmethod
    def independent(cls, n: int) -> "Design":
        return cls(np.zeros(n, dtype=np.intp), replicated=False)

    @cached_property
    def _n_groups(self) -> int:
        return int(self.labels.max()) + 1

    def pooled(self, terms: np.ndarray) -> np.ndarray:
        """One term for each particle, with the same mean."""
        assert self.particles is not None
        sums = np.bincount(self.particles, terms)
        return sums * (len(sums) / len(terms))

    @cached_property
    def of_particles(self) -> "Design":
        assert self.particles is not None
        return Design(self.labels[np.unique(self.particles, return_index=True)[1]], self.replicated)

    @cached_property
    def _runs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The start, the length and the label of each run of equal labels."""
        starts = np.flatnonzero(np.append(True, self.labels[1:] != self.labels[:-1]))
        return starts, np.diff(starts, append=len(self.labels)), self.labels[starts]

    def sums(self, terms: np.ndarray) -> GroupSums:
        n_groups, (starts, lengths, labels) = self._n_groups, self._runs
        if n_groups == 1 or len(starts) * _LONG_RUN > len(terms):
            return GroupSums.of(terms, self.labels, n_groups)
        counts = np.bincount(labels, lengths, n_groups).astype(np.intp)
        totals = np.bincount(labels, np.add.reduceat(terms, starts, dtype=float), n_groups)
        means = totals / np.maximum(counts, 1)
        squares = np.add.reduceat((terms - np.repeat(means[labels], lengths)) ** 2, starts)
        return GroupSums(counts, means, np.bincount(labels, squares, n_groups))

    def paired(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Pair off the independent units, within their strata.

        Gives each draw's pair, its side as ±1 (0 in a unit that is left over), and the share of
        the units that are in pairs.
        """
        if self.replicated:
            units = np.unique(self.labels, return_inverse=True)[1]
            strata = np.zeros(units.max() + 1, np.intp)
        elif self.particles is not None:
            units, strata = self.particles, self.of_particles.labels
        else:
            units, strata = np.arange(len(self.labels)), self.labels
        order = np.argsort(strata, kind="stable")
        counts = np.bincount(strata)
        order = np.delete(order, np.cumsum(counts)[counts % 2 == 1] - 1)
        pairs, signs = np.zeros(len(strata), np.intp), np.zeros(len(strata))
        pairs[order], sides = np.divmod(np.arange(len(order)), 2)
        signs[order] = 1 - 2 * sides
        return pairs[units], signs[units], len(order) / len(strata)


def lasting_share(values: np.ndarray, design: Design) -> tuple[float, float]:
    """The share of the variance that stays with a particle from the first half of its states to the
    second, and its error. Ranks are used, so that no outlier hides it."""
    assert design.particles is not None
    x, particles = stats.rankdata(values), design.particles
    order, counts = np.argsort(particles, kind="stable"), np.bincount(particles)
    late = np.empty(len(x), bool)
    late[order] = np.arange(len(x)) >= np.repeat(np.cumsum(counts) - counts / 2, counts)
    with np.errstate(invalid="ignore", divide="ignore"):
        x = (x - x.mean()) / x.std()
        means = [np.bincount(particles, x * k) / np.bincount(particles, k) for k in (~late, late)]
    products = means[0] * means[1]
    if counts.min() < 2:
        return 1.0, 0.0  # nothing can be told
    return float(products.mean()), float(products.std() / np.sqrt(len(products)))
