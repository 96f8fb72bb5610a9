"""Equal-weight draws from weighted ones: copies of small variables, and views of large ones."""

import math
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from itertools import accumulate
from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from pymc_is.estimators.resampling import systematic
from pymc_is.results.record import WeightedDraws

#: In `sample_stats`: the flat index of the weighted draw that each draw of `posterior` copies.
SOURCE = "weighted_draw"
#: Elements a draw that may be held twice. In a default run, each copy of them is a quarter of a GB.
_MOST_COPIED = 2000
_UNEQUAL_CHAINS = 0.2  # a range of their mean weights, beyond which equal shares would bias means
#: Of the variance that copies cause stays in ArviZ's sight. Sobol points save more than the rest.
_SEEN = 0.8
_PICKED_PER_THREAD = 250_000  # elements: fewer take no longer than starting a thread


def large_among(sizes: Mapping[str, int], most: int = _MOST_COPIED) -> set[str]:
    """The largest variables, so that the rest together have at `most` so many elements."""
    names = sorted(sizes, key=sizes.__getitem__)
    totals = accumulate(sizes[name] for name in names)
    return {name for name, total in zip(names, totals, strict=True) if total > most}


def resampled(result: WeightedDraws, draws: int, rng: np.random.Generator) -> np.ndarray:
    """For each chain, `draws` indices into the flattened weighted draws."""
    weights = result.weights.relative.reshape(result.labels.shape)
    chains, length = result.labels.shape
    shuffle = not result.record.annealing
    # Chains stay independent, unless that would misweigh strata or a chain with little weight.
    if result.record.method == "stratified" or np.ptp(weights.mean(axis=1)) > _UNEQUAL_CHAINS:
        index = systematic(weights.ravel(), chains * draws, rng, shuffle).reshape(chains, draws)
    else:
        rows = [c * length + systematic(w, draws, rng, shuffle) for c, w in enumerate(weights)]
        index = np.array(rows)
    if result.record.method != "qmc" or result.record.annealing:
        return index
    return _dealt(index, result.stats.get("particle"), rng)


def _dealt(index: np.ndarray, particles: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
    """The same draws, with those that tie dealt round the chains.

    A rank test takes a few tied values at the far end of one chain for proof that the chains
    differ. But ArviZ's ESS sees copies only where they are adjacent, so they move in runs.
    """
    (chains, draws), flat = index.shape, index.ravel()
    copy, length = _places_among_equals(flat), 1
    # A run of n copies adds n² to the variance of a sum, and its places add up to n (n - 1) / 2.
    while (2 * (copy % length) + 1).mean() < _SEEN * (2 * copy + 1).mean():
        length += 1 + length // 4
    (home, place), turn = np.divmod(np.arange(flat.size) - copy % length, draws), copy // length
    if particles is not None:  # in twos, as the latents at a shared point offset each other
        turn += _places_among_equals(particles.ravel())[flat] // 2
    elif length == 1:  # a replicate's error has longer tails than a random share's
        home = rng.integers(chains, size=flat.size)[np.arange(flat.size) - copy]
    return flat[np.argsort((home + turn) % chains * draws + place, kind="stable")].reshape(
        -1, draws
    )


def _places_among_equals(x: np.ndarray) -> np.ndarray:
    """Counts from zero along each stretch of equal values."""
    places = np.arange(len(x))
    return places - np.maximum.accumulate(places * np.append(True, x[1:] != x[:-1]))


def picked(array: np.ndarray, index: np.ndarray, cores: int = 1) -> np.ndarray:
    """The draws at `index` of an array that begins with the axes (chain, draw)."""
    last = np.moveaxis(array, (0, 1), (-2, -1))
    rows = last.reshape(math.prod(array.shape[2:]), math.prod(array.shape[:2]))
    chosen = np.empty((len(rows), *index.shape), array.dtype)

    def pick(some: np.ndarray, into: np.ndarray) -> None:
        some.take(index, axis=1, out=into, mode="clip")  # the default mode writes to a buffer first

    if (parts := min(cores, chosen.size // _PICKED_PER_THREAD)) < 2:
        pick(rows, chosen)
    else:
        with ThreadPoolExecutor(parts, "pymc_is") as pool:
            list(pool.map(pick, np.array_split(rows, parts), np.array_split(chosen, parts)))
    return np.moveaxis(chosen.reshape(*array.shape[2:], *index.shape), (-2, -1), (0, 1))


def equally_weighted(result: WeightedDraws, index: np.ndarray, cores: int = 1) -> dict[str, Any]:
    """The data of `posterior`: copies of the draws at `index`, and views for large variables."""
    large = large_among({name: math.prod(x.shape[2:]) for name, x in result.values.items()})
    return {
        name: lazily(_Resampled(x, index)) if name in large else picked(x, index, cores)
        for name, x in result.values.items()
    }


def lazily(array: BackendArray) -> Any:
    """As xarray data that take no memory of their own until they are read.

    As for a variable in a file, a part is read on demand, and the whole is kept once it is read.
    """
    lazy: Any = indexing.LazilyIndexedArray(array)
    return indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))


class _Resampled(BackendArray):
    """`picked`, a part at a time."""

    def __init__(self, array: np.ndarray, index: np.ndarray) -> None:
        self._array, self._index = array, index
        self.shape, self.dtype = index.shape + array.shape[2:], array.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER_1VECTOR
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        index, part = self._index, self._array
        for axis in reversed(range(len(key))):  # one at a time, as NumPy would pair them up
            along = (*[slice(None)] * axis, key[axis])
            index, part = (index[along], part) if axis < 2 else (index, part[along])
        return picked(part, np.reshape(index, (1, -1))).reshape(np.shape(index) + part.shape[2:])
