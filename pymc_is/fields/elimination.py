"""An order of the latents in which their Cholesky factor stays sparse.

First come leaves, such as a pupil's or an area's own effect, whose elimination links nothing new.
Then comes a band, as of a walk or a map, which is first thinned out if it is wide. Last is a dense
border of the latents that many rows share.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

#: A round of leaves must take this share of what is left, or a chain would go from its two ends.
_WORTH_A_ROUND, _MOST_ROUNDS = 0.05, 8
_MOST_NEIGHBOURS = 12  # of a leaf outside the border, as each pair of them must be looked up
_CROWDED = (
    10.0  # times the root of the count: the links from which a latent is always in the border
)
_WIDEST_BORDER = 2000  # beyond, its factor alone is too dear
_WIDE = 16  # a band from which halving its length repays the new links
_SCATTERED = 8  # dense multiplications that cost as much as one at a place that is looked up


@dataclass(frozen=True)
class Elimination:
    """`order` has the `rounds` of leaves, so many in each, then the `band`, then the `border`.

    `width` is the band's, below its diagonal. `work` counts a factorization's multiplications.
    """

    order: np.ndarray
    rounds: list[int]
    band: int
    width: int
    border: int
    work: float

    @classmethod
    def cheapest(cls, rows: np.ndarray, columns: np.ndarray, owners: np.ndarray) -> "Elimination":
        """For a lower triangle's places. The border takes the variables with the most links, which
        `owners` numbers, as far as that pays."""
        n, off = len(owners), rows != columns
        links = sparse.csr_array((np.ones(off.sum()), (rows[off], columns[off])), (n, n))
        links = (links + links.T).tocsr()
        degrees = np.diff(links.indptr)
        usual = (np.bincount(owners, degrees) / np.maximum(np.bincount(owners), 1))[owners]
        crowded = degrees > _CROWDED * np.sqrt(n)
        borders = [crowded | (usual > least) for least in np.unique(usual)[::-1]]
        borders = [borders[0], *(x for x in borders[1:] if x.sum() <= _WIDEST_BORDER)]
        distinct = {int(x.sum()): x for x in borders}.values()
        return min((cls._around(links, x) for x in distinct), key=lambda x: x.work)

    @classmethod
    def _around(cls, links: sparse.csr_array, border: np.ndarray) -> "Elimination":
        left, own = np.flatnonzero(~border), np.flatnonzero(border)
        rest = _Rest(left, links[left][:, left], links[left][:, own], [], len(own) ** 3 / 3)
        while len(rest.left) and len(rest.rounds) < _MOST_ROUNDS:
            if (leaves := _leaves(rest.inner)).mean() < _WORTH_A_ROUND:
                break
            rest = rest.without(leaves)
        plain = cls._banded(rest, own)
        if plain.width < _WIDE:
            return plain
        return min(plain, cls._banded(rest.without(_apart(rest.inner)), own), key=lambda x: x.work)

    @classmethod
    def _banded(cls, rest: "_Rest", border: np.ndarray) -> "Elimination":
        left, inner, width, k = rest.left, rest.inner, 0, len(border)
        if len(left):
            orders = np.arange(len(left)), reverse_cuthill_mckee(inner, symmetric_mode=True)
            widths = [np.abs(np.subtract(*inner[x][:, x].nonzero())).max(initial=0) for x in orders]
            left, width = left[orders[np.argmin(widths)]], int(min(widths))
        order = np.concatenate([*rest.rounds, left, border])
        work = rest.work + len(left) * (width + k + _SCATTERED) ** 2
        return cls(order, list(map(len, rest.rounds)), len(left), width, k, work)


@dataclass(frozen=True)
class _Rest:
    """The latents that are `left`, with their links among themselves and to the border."""

    left: np.ndarray
    inner: sparse.csr_array
    shared: sparse.csr_array
    rounds: list[np.ndarray]
    work: float

    def without(self, gone: np.ndarray) -> "_Rest":
        """Whatever shared a neighbour that has gone is then linked."""
        sizes = (np.diff(self.inner.indptr) + np.diff(self.shared.indptr))[gone]
        across = self.inner[~gone][:, gone]
        above = sparse.triu(self.inner[~gone][:, ~gone] + across @ across.T, 1)
        inner = sparse.csr_array(above + above.T).sign()
        shared = self.shared[~gone] + across @ self.shared[gone]
        work = self.work + _SCATTERED * np.square(sizes + 1.0).sum() / 2
        return _Rest(self.left[~gone], inner, shared, [*self.rounds, self.left[gone]], work)


def _apart(links: sparse.csr_array) -> np.ndarray:
    """Marks latents of few links, no two of them linked, such as a chessboard's black squares."""
    free = np.diff(links.indptr) <= _MOST_NEIGHBOURS
    for i, neighbours in enumerate(np.split(links.indices, links.indptr[1:-1])):
        if free[i]:
            free[neighbours] = False
    return free


def _leaves(links: sparse.csr_array) -> np.ndarray:
    """Marks latents, no two of them linked, whose neighbours are all linked with each other."""
    degrees = np.diff(links.indptr)
    few = np.flatnonzero(degrees <= _MOST_NEIGHBOURS)
    leaves, rows = np.zeros(len(degrees), bool), links[few]
    if (rows @ degrees).sum() > _MOST_NEIGHBOURS**2 * links.nnz:  # beside hubs, take only the plain
        leaves[degrees <= 1] = True
    else:
        leaves[few] = (rows @ links).multiply(rows).sum(axis=1) == (degrees * (degrees - 1))[few]
    return leaves & ~(sparse.tril(links) @ leaves > 0)
