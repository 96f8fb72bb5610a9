"""Sum out labels: by enumeration within each group, or along chains by the forward algorithm."""

from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_is.engine import Accelerated, Node, State, apply, nodes, recurrence
from pymc_is.integrating.integrator import (
    GraphMarginal,
    Integrator,
    Marginal,
    Picks,
    at,
    log_conditional,
    normalized,
    picked,
    spread,
)
from pymc_is.structure.groups import LARGEST_GROUP, Groups
from pymc_is.structure.supports import small_supports
from pymc_is.targets.density import Target

#: Up to so many candidates each get their own nodes, in which the labels are constants and much
#: folds away. More go round a loop, which compiles in a fixed time.
_MOST_UNROLLED = 9
_MOST_CANDIDATES = 512  # of a group: each costs an evaluation, so more are left to Gibbs steps
_POINTS = 16_000  # of a default run, from which the engine judges whether to compile
_MOST_SUSPECTS = 16  # impossible candidates that are checked for NaN, at an evaluation each


class Labels(Integrator):
    exact = True

    def __init__(self, target: Target, names: tuple[str, ...]) -> None:
        super().__init__(target, names)
        self._lowest, self._sizes = (x[self.groups.mask] for x in small_supports(target))

    @cached_property
    def marginal(self) -> Marginal:
        return GraphMarginal(self, [*self.groups.rest, self._log_sum()])

    def _log_sum(self) -> Node:
        raise NotImplementedError

    def _table(self, local: Node, owners: np.ndarray, digits: np.ndarray) -> Node:
        """`local` as (owner, candidate). `digits` count from each label's lowest value, as
        (candidate, label); one beyond a label's last rules the candidate out for its owner."""
        values = self._lowest + np.minimum(digits, self._sizes - 1)
        beyond = np.zeros((len(digits), local.size))
        np.add.at(beyond.T, owners, (digits >= self._sizes).T)
        if len(values) <= _MOST_UNROLLED:
            rows = nodes.concat(self.groups.given([local], nodes.const(x))[0] for x in values)
        else:
            now = nodes.placeholder(values.shape[1:])
            step = self.groups.given([local], now)
            rows = recurrence(len(values), [], {now: nodes.const(values)}, step)[1][0]
        table = nodes.reshape(rows, beyond.shape) + np.where(beyond, -np.inf, 0.0)
        return nodes.transpose(table)


class Enumeration(Labels):
    """Every combination of each group's values (Rao-Blackwellization: Casella and Robert, 1996)."""

    method = "summed out"

    @cached_property
    def _radices(self) -> np.ndarray:
        return self.groups.by_group(self._sizes, 1)

    @property
    def size(self) -> int:  # type: ignore[override]
        return int(self._radices.prod(axis=1).max())

    @cached_property
    def _digits(self) -> np.ndarray:
        """As (group, member, candidate). In a group with fewer candidates, the first runs over."""
        steps = np.cumprod(self._radices[:, ::-1], axis=1)[:, ::-1] // self._radices
        digits = np.arange(self.size) // steps[..., None]
        digits[:, 1:] %= self._radices[:, 1:, None]
        return digits

    @cached_property
    def _terms(self) -> Node:
        groups = self.groups
        local = groups.local(groups.owners, groups.count)
        return self._table(local, groups.owners, groups.flat(self._digits).T)

    def _log_sum(self) -> Node:
        return _log_sum_exp(self._terms, 1)

    @cached_property
    def _program(self) -> Accelerated:
        return Accelerated(self.groups.inputs, [self._terms], _POINTS)

    def _evaluated(self, shared: np.ndarray) -> np.ndarray:
        return self._program(*self.groups.space.split(shared), n=shared.shape[-1])[0]

    @cached_property
    def _values(self) -> np.ndarray:
        digits = np.minimum(self._digits, self._radices[..., None] - 1)
        return self.groups.by_group(self._lowest, 0.0)[..., None] + digits

    def picks(self, shared: np.ndarray, repeats: int, rng: np.random.Generator) -> Picks:
        table, flat, values = self._evaluated(shared), self.groups.flat, self._values
        if tilt := self.recipe.tilt:
            table = table + tilt.gains(self.groups, values[..., None], table)
        shares, integrals = normalized(table)
        index = picked(shares, repeats, rng)
        latents = np.take_along_axis(values, index.reshape(len(index), 1, -1), axis=2)
        logq = log_conditional(at(table, index), integrals)
        moments = np.array([flat(values**power @ shares) for power in (1, 2)])
        return Picks(flat(latents).reshape(-1, *index.shape[1:]), logq, moments)

    def log_integrals(self, shared: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return normalized(self._evaluated(shared))[1]

    def hides_nan(self, shared: np.ndarray) -> bool:
        """Whether a candidate that counts as impossible at the first point is really undefined."""
        table = self._evaluated(shared[:, :1])[..., 0]
        group, candidate = np.nonzero(np.isneginf(table))
        some = np.linspace(0, len(group) - 1, min(len(group), _MOST_SUSPECTS)).astype(int)
        index = table.argmax(axis=1)[:, None].repeat(len(some), 1)
        index[group[some], np.arange(len(some))] = candidate[some]
        latents = self.groups.flat(np.take_along_axis(self._values, index[:, None], axis=2))
        return bool(len(some)) and self.is_undefined_at(shared[:, :1].repeat(len(some), 1), latents)


class Chain(Labels):
    """Labels that each meet only the next, as in a hidden Markov model: forward filtering and
    backward sampling (Chib, 1996). Several chains are laid end to end."""

    method, can_tilt = "summed out by the forward algorithm", False

    def __init__(self, target: Target, names: tuple[str, ...]) -> None:
        super().__init__(target, names)
        self._places, self._n_values = _along_paths(self.groups), int(self._sizes.max())
        self.size = self._n_values**2

    @cached_property
    def _steps(self) -> Node:
        """The terms of each place, as (place, value there, value before)."""
        places, k, n = self._places, self._n_values, len(self._places)

        def has_pairs(uses: sparse.csr_array) -> bool:
            return bool(np.diff(uses.indptr).max() > 1)

        own = self.groups.local(places, n, lambda uses: not has_pairs(uses))
        single = self._table(own, places, np.arange(k)[:, None].repeat(n, 1))
        # The labels at even places take one value, and those at odd places another.
        both = np.indices((k, k)).reshape(2, -1).T[:, places % 2]
        paired = self._table(self.groups.local(places, n, has_pairs), places, both)
        cells = nodes.positions(paired).reshape(n, k, k)
        cells[1::2] = cells[1::2].swapaxes(1, 2).copy()
        return nodes.take(paired, cells) + nodes.reshape(single, (n, k, 1))

    @cached_property
    def _filtered(self) -> Node:
        """The log sums over the labels before each place, as (place + 1, value there)."""
        k = self._n_values
        before, step = nodes.placeholder((k,)), nodes.placeholder((k, k))
        first = nodes.const(np.where(np.arange(k)[None], -np.inf, 0.0))
        state = State(before, first, _log_sum_exp(step + before, 1))
        return recurrence(len(self._places), [state], {step: self._steps})[1][0]

    def _log_sum(self) -> Node:
        return _log_sum_exp(nodes.take(self._filtered, nodes.positions(self._filtered)[-1]), 0)

    @cached_property
    def _program(self) -> Accelerated:
        return Accelerated(self.groups.inputs, [self._steps, self._filtered], _POINTS)

    def spans(self, n: int) -> list[slice]:
        """Longer than others', since each takes a few NumPy calls for every place."""
        spans = super().spans(n)
        return [slice(x.start, x.start + 8 * spans[0].stop) for x in spans[::8]]

    def picks(self, shared: np.ndarray, repeats: int, rng: np.random.Generator) -> Picks:
        k, n, length = self._n_values, shared.shape[-1], len(self._places)
        steps, filtered = self._program(*self.groups.space.split(shared), n=n)
        # The chances of the value before each place, given the value there.
        backward = normalized((steps + filtered[:-1, None]).reshape(-1, k, n))[0]
        backward = backward.reshape(length, k, k, n)
        (chances,), total = normalized(filtered[None, -1])
        u, points = spread((length, n), repeats, rng) * (1 - 1e-13), np.arange(n)
        drawn, smoothed = np.empty((length, repeats, n), int), np.empty((length, k, n))
        given = chances[:, None]
        for t in reversed(range(length)):
            drawn[t], smoothed[t] = (given.cumsum(axis=0)[:-1] <= u[t]).sum(axis=0), chances
            given = backward[t].swapaxes(0, 1)[:, drawn[t], points]
            chances = np.einsum("kn,kjn->jn", chances, backward[t])
        earlier = np.vstack([np.zeros_like(drawn[:1]), drawn[:-1]])
        terms = steps[np.arange(length)[:, None, None], drawn, earlier, points].swapaxes(1, 2)
        values = (self._lowest[:, None] + np.arange(k))[:, None]
        latents = self._lowest[:, None, None] + drawn[self._places].swapaxes(1, 2)
        moments = np.array([(values**power @ smoothed[self._places])[:, 0] for power in (1, 2)])
        return Picks(latents, log_conditional(terms, total), moments)


def _along_paths(groups: Groups) -> np.ndarray:
    """Each coordinate's place, when every group is walked from one end to the other."""
    starts, others = groups.neighbours.indptr, groups.neighbours.indices.tolist()
    places, count = [-1] * len(groups.owners), 0
    for here in np.flatnonzero(np.diff(starts) <= 2).tolist():
        while here >= 0 and places[here] < 0:
            places[here], count = count, count + 1
            here = next((i for i in others[starts[here] : starts[here + 1]] if places[i] < 0), -1)
    return np.array(places)


def _log_sum_exp(x: Node, axis: int) -> Node:
    top = apply("pivot", nodes.reduce("max", x, [axis]))
    shifted = apply("exp", x - nodes.keep_axes(top, x.shape, [axis]))
    return top + apply("log", nodes.reduce("sum", shifted, [axis]))


def summing(groups: Groups) -> Labels | None:
    """The way to sum these labels out, if there is one."""
    target, degrees = groups.target, np.diff(groups.neighbours.indptr) - 1
    are_paths = degrees.max() <= 2 and degrees.sum() == 2 * (len(degrees) - groups.count)
    for kind, fits in ((Enumeration, groups.width <= LARGEST_GROUP), (Chain, are_paths)):
        if fits and (labels := kind(target, groups.names)).size <= _MOST_CANDIDATES:
            return labels
    return None
