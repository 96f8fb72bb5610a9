"""Swaps of components and flips of signs that may lead from one mode to another.

The variables' shapes only suggest them. Probes of the density pick those that look like
symmetries, which is no proof: whatever deals draws among copies must weigh or check each one.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations, islice, product
from typing import Self

import numpy as np
from pymc.logprob.transforms import LogTransform
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_is._types import BatchFunction
from pymc_is.targets.density import Target
from pymc_is.targets.space import FreeVariable, Space

_MOST_COMPONENTS = 12  # along an axis; a longer one is taken for data, as its pairs are too many
_LARGEST_SPACE = 4000  # coordinates: a move's matrix is found by applying it to the identity
#: Each move costs an evaluation, so they number this work over that one's, within these bounds.
_WORK, _MOVES = 1e8, (64, 4096)
#: Beyond so many combinations of variables, only the likeliest are tried: nearly none or all.
_MOST_COMBINATIONS, _NEARLY = 128, 2
#: An image lies beside its mode's top, so may be this much lower. Without a valley this deep
#: between, it is the same mode.
_LOWER, _VALLEY = 40.0, 0.3
_SAME = 1e-9  # of the log density's size: its rounding, with the terms in another order
#: In log density: a difference that no error bar could show, and the rounding at a typical point.
_HARMLESS, _ROUNDING = 1e-6, 1e-12
_MOST_ELEMENTS = 5040  # of a group, as for seven components: each costs a product for every draw


@dataclass(frozen=True, eq=False)
class Part:
    """A linear map of the coordinates `rows`, which belong to the variables `names`."""

    names: tuple[str, ...]
    rows: np.ndarray
    function: Callable[[np.ndarray], np.ndarray]


Move = tuple[Part, ...]
Pair = tuple[int, int]


def moved(move: Move, z: np.ndarray) -> np.ndarray:
    image = z.copy()
    for part in move:
        image[part.rows] = part.function(z[part.rows])
    return image


def _moves(target: Target) -> list[Move]:
    space = target.space
    if space.dim > _LARGEST_SPACE:
        return []
    variables = [v for v in space.variables.values() if not v.discrete]
    families = [_combined(options) for options in _options(variables)]
    limit = int(np.clip(_WORK / target.work, *_MOVES))
    # Each family's likeliest moves come before any family's others.
    ranked = sorted((i, f) for f, moves in enumerate(families) for i in range(len(moves)))
    return [families[f][i] for i, f in ranked[:limit]]


def _options(variables: list[FreeVariable]) -> Iterator[list[list[Part]]]:
    """For each swap of two components, and each flip of one: the ways in which each variable, or
    each set of like variables, might take part."""
    alike = defaultdict(list)
    for v in variables:
        alike[type(v.rv.owner.op), type(v.transform), v.shape].append(v)
    signed = [v for v in variables if not isinstance(v.transform, LogTransform)]
    full = [v for v in signed if v.shape == v.flat_shape]
    scalars = [[_flip(v)] for v in signed if not v.shape]
    yield [[_flip(v)] for v in signed]
    counts = {n for v in variables for n in v.shape} | set(map(len, alike.values()))
    for count in sorted(n for n in counts if 1 < n <= _MOST_COMPONENTS):
        axes = {v.name: [a for a, n in enumerate(v.shape) if n == count] for v in variables}
        for pair in combinations(range(count), 2):
            ways = [_swaps(v, axes[v.name], pair) for v in variables]
            ways += [[_exchange(own, pair)] for own in alike.values() if len(own) == count]
            # The share of one of two components is the other's after a flip of its logit.
            yield ways + [[_flip(v)] for v in signed if count == 2 and v.transform and not v.shape]
        for i in range(count):
            ways = [[_flip(v, a, i) for a in axes[v.name]] for v in full]
            if any(ways):
                yield ways + scalars


def _combined(options: list[list[Part]]) -> list[Move]:
    """The moves of several variables at once, those of the most variables first."""
    options = [ways for ways in options if ways]
    n, sizes = len(options), range(len(options), 0, -1)
    if math.prod(len(ways) + 1 for ways in options) > _MOST_COMBINATIONS:
        sizes = [k for k in sizes if min(k, n - k) <= _NEARLY]  # type: ignore[assignment]
    moves = (m for k in sizes for some in combinations(options, k) for m in product(*some))
    likeliest = islice(moves, 2 * _MOST_COMBINATIONS)
    rows = ((move, np.concatenate([part.rows for part in move])) for move in likeliest)
    return [move for move, used in rows if len(set(used.tolist())) == len(used)]


def _flip(variable: FreeVariable, axis: int | None = None, index: int = 0) -> Part:
    rows = variable.coordinates.reshape(variable.flat_shape)
    rows = rows if axis is None else rows.take(index, axis)
    return Part((variable.name,), np.ravel(rows), np.negative)


def _swaps(variable: FreeVariable, axes: list[int], pair: Pair) -> list[Part]:
    """Along each axis, and along all of them, as for a matrix of transitions."""
    shape, flat = variable.shape, variable.flat_shape
    if not axes or flat not in (shape, (*shape[:-1], shape[-1] - 1)):
        return []
    ways = [[a] for a in axes] + [axes] * (len(axes) > 1)
    swaps = (partial(_swapped, shape, flat, own, pair) for own in ways)
    return [Part((variable.name,), variable.coordinates, swap) for swap in swaps]


def _swapped(shape: tuple, flat: tuple, axes: list[int], pair: Pair, z: np.ndarray) -> np.ndarray:
    x = z.reshape(*flat, -1)
    if shape != flat:  # a simplex's coordinates are centred logarithms, less the last
        x = np.concatenate([x, -x.sum(axis=-2, keepdims=True)], axis=-2)
    order = np.arange(shape[axes[0]])
    order[list(pair)] = pair[::-1]
    for axis in axes:
        x = x.take(order, axis)
    return x[..., : flat[-1], :].reshape(z.shape)


def _exchange(variables: list[FreeVariable], pair: Pair) -> Part:
    a, b = (variables[i] for i in pair)
    rows = np.r_[a.coordinates, b.coordinates]
    return Part((a.name, b.name), rows, partial(np.roll, shift=len(rows) // 2, axis=0))


def images(
    target: Target, logp: BatchFunction, z: np.ndarray
) -> tuple[list[Move], np.ndarray, np.ndarray]:
    """The moves that take the point `z` across a valley to somewhere about as high; the points that
    they lead to, the highest first; and whether each is exactly as high."""
    moves = target.keep(_moves, lambda: _moves(target))
    points, known = z[:, None].repeat(len(moves) + 1, 1), {}
    for column, move in enumerate(moves):
        for part in move:
            if part not in known:
                known[part] = part.function(z[part.rows, None])[:, 0]
            points[part.rows, column] = known[part]
    *_, own = heights = logp(points)
    near = np.flatnonzero(heights[:-1] > own - _LOWER)
    if len(near):
        halfway = logp((points[:, near] + z[:, None]) / 2)
        near = near[~(halfway > np.minimum(heights[near], own) - _VALLEY)]
        near = near[np.argsort(-heights[near], kind="stable")]
    return [moves[i] for i in near], points[:, near], _equal(heights[near], own)


def _equal(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return (np.abs(a - b) <= _SAME * (1 + np.abs(b))) | ~(np.isfinite(a) | np.isfinite(b))


def differ(logp: np.ndarray, copied: np.ndarray) -> np.ndarray:
    """Whether typical points' log densities are not those of their copies."""
    own, copied = np.fmax(logp, -np.inf), np.fmax(copied, -np.inf)
    return ~np.isclose(own, copied, _ROUNDING, _HARMLESS)


@dataclass(frozen=True, eq=False)
class SymmetryGroup:
    """All the products of some symmetries, as matrices for the coordinates `rows`. The identity is
    first."""

    rows: np.ndarray
    elements: list[sparse.csr_array]

    def applied(self, index: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Each point under the element that `index` has for it."""
        image = z.copy()
        for i in np.unique(index[index > 0]):
            cells = np.ix_(self.rows, np.flatnonzero(index == i))
            image[cells] = self.elements[i] @ z[cells]
        return image


@dataclass(frozen=True)
class Symmetry:
    """Groups that act on different coordinates, and the moves that they are made from."""

    groups: tuple[SymmetryGroup, ...] = ()
    moves: tuple[Move, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.groups)

    @classmethod
    def among(cls, space: Space, moves: Sequence[Move], logp: BatchFunction, z: np.ndarray) -> Self:
        """From the `moves` that leave the density as it is at all the points `z`. Empty if they
        make a group too large to list."""
        own = logp(z)
        exact = [move for move in moves if _equal(logp(moved(move, z)), own).all()]
        if not exact or not np.isfinite(own).any():
            return cls()
        identity = np.eye(space.dim)
        matrices = [sparse.csr_array(moved(move, identity)) for move in exact]
        touched = np.array([abs(x - sparse.eye_array(space.dim)).sum(axis=0) > 0 for x in matrices])
        count, owners = connected_components(touched.astype(float) @ touched.T, directed=False)
        groups = []
        for members in (np.flatnonzero(owners == i) for i in range(count)):
            rows = np.unique([r for i in members for part in exact[i] for r in part.rows])
            rows = rows[touched[members][:, rows].any(axis=0)]
            if (elements := _closure([matrices[i][rows][:, rows] for i in members])) is None:
                return cls()
            groups.append(SymmetryGroup(rows, elements))
        return cls(tuple(groups), tuple(exact))

    @property
    def names(self) -> tuple[str, ...]:
        """Of the variables that it moves."""
        return tuple(dict.fromkeys(k for move in self.moves for part in move for k in part.names))

    def lacks(self, moves: Sequence[Move]) -> np.ndarray:
        """Whether each move is none of its own. Its image is then no copy, even if as high."""
        own = set(self.moves)
        return np.array([move not in own for move in moves], bool)

    @property
    def order(self) -> int:
        return math.prod(len(group.elements) for group in self.groups)


def _closure(generators: list[sparse.csr_array]) -> list[sparse.csr_array] | None:
    """Elements are told apart by what they do to one vector of large whole numbers."""
    size = generators[0].shape[0]
    probe = np.random.default_rng(0).integers(1 << 30, size=size).astype(float)
    elements, seen = [sparse.eye_array(size, format="csr")], {probe.tobytes()}
    used: list[sparse.csr_array] = []
    for generator in generators:
        if (generator @ probe + 0.0).tobytes() in seen:
            continue
        used.append(generator)
        for element in elements:  # which grows meanwhile
            vector = element @ probe
            for step in used:
                if (key := (step @ vector + 0.0).tobytes()) not in seen:
                    seen.add(key)
                    elements.append(step @ element)
            if len(elements) > _MOST_ELEMENTS:
                return None
    return elements
