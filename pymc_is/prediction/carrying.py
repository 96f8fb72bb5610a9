"""Carry a fitted variable's draws over to new groups, or to a longer series."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.traversal import ancestors
from scipy import special

from pymc_is.prediction.graphs import Graph, parameters_of, support_ndim
from pymc_is.prediction.noise import Noise
from pymc_is.prediction.scenario import Scenario
from pymc_is.targets.space import Values

#: A variable's values in a block: from those before it, its own fitted draws, and its noise.
Step = Callable[[Values, Any, Noise], np.ndarray]

_SERIES = ("RandomWalkRV", "AutoRegressiveRV")
_MIXING = ("Cum", "Scan", "Dot", "Blockwise", "Einsum", "CAReduce", "Reduce", "Softmax", "Conv")
_SAME = 1e-9  # two log densities this close differ by rounding alone


class Refusal(ValueError):
    """A variable cannot be predicted soundly."""


def refusal(name: str, cause: str, cure: str = "") -> Refusal:
    choice = (
        f"Pass sample_vars={[name]} to draw it anew, or freeze_vars={[name]} to keep its draws."
    )
    return Refusal(f"The draws of {name!r} cannot be carried over: {cause}. {cure or choice}")


@dataclass(frozen=True)
class Carried:
    """`rv` has `shape` in the new scenario. Each pair is of the fit, and of the prediction."""

    rv: Any
    shape: tuple[int, ...]
    scenarios: tuple[Scenario, Scenario]
    graphs: tuple[Graph, Graph]

    @cached_property
    def _old(self) -> np.ndarray:
        return self.graphs[0].probes[self.rv.name]

    @cached_property
    def places(self) -> list[np.ndarray]:
        """Along each axis, where each new element was in the fit, or -1."""
        dims = self.scenarios[0].dims_of(self.rv.name)
        return [self._places(*x) for x in zip(dims, self._old.shape, self.shape, strict=False)]

    def _places(self, dim: Any, before: int, n: int) -> np.ndarray:
        old, new = (x.labels.get(dim) for x in self.scenarios)
        if old is None or new is None or old.equals(new):
            return np.where(np.arange(n) < before, np.arange(n), -1)
        if (len(old), len(new)) != (before, n):
            cause = f"it has {n} elements along {dim!r}, which has {len(new)} labels"
            raise refusal(self.rv.name, cause, "Let its shape follow its dims.")
        if not (old.is_unique and new.is_unique):
            raise refusal(self.rv.name, f"the labels of {dim!r} repeat", "Make them unique.")
        # A file may have changed the labels' type.
        texts = [pd.Index(list(map(str, x))) for x in (old, new)]
        return np.maximum(old.get_indexer(new), texts[0].get_indexer(texts[1]))

    @cached_property
    def moved(self) -> list[int]:
        """The axes whose elements are not just the old ones."""
        pairs = enumerate(zip(self.places, self._old.shape, strict=False))
        return [axis for axis, (x, n) in pairs if not np.array_equal(x, np.arange(n))]

    @property
    def grows(self) -> bool:
        return any((x < 0).any() for x in self.places)

    @property
    def is_series(self) -> bool:
        return bool(self.moved) and type(self.rv.owner.op).__name__ in _SERIES

    @property
    def _only_appends(self) -> bool:
        pairs = zip(self.places, self._old.shape, strict=False)
        return all(np.array_equal(x[:n], np.arange(n)) for x, n in pairs)

    def _kept(self, ndim: int | None = None) -> tuple[Any, Any]:
        """Indices of the elements that stay, among the old and among the new."""
        own = self.places[:ndim]
        return np.ix_(*(x[x >= 0] for x in own)), np.ix_(*(np.flatnonzero(x >= 0) for x in own))

    def check_rows(self, is_per_observation: bool) -> None:
        """An element stands for the unit that it was fitted to only while that unit's data do."""
        then, now = self.scenarios
        for name in now.data.keys() - now.observations.keys():
            old, new = then.data[name], now.data[name]
            for axis, own in self._shared_axes(name, is_per_observation):
                stay = np.flatnonzero((places := self.places[own]) >= 0)
                a, b = old.take(places[stay], axis), new.take(stay, axis)
                if a.shape == b.shape and not np.allclose(a, b, _SAME, 0, equal_nan=True):
                    raise refusal(
                        self.rv.name,
                        f"it has an element for each row of {name!r}, and rows in the old places "
                        "have other data, so they may be new units or the old ones",
                    )

    def _shared_axes(self, name: str, is_per_observation: bool) -> Iterator[tuple[int, int]]:
        (then, now), own_dims = self.scenarios, self.scenarios[0].dims_of(self.rv.name)
        lengths = zip(then.data[name].shape, now.data[name].shape, strict=True)
        for axis, (dim, pair) in enumerate(zip(now.dims_of(name), lengths, strict=True)):
            for own in range(len(self.shape)) if is_per_observation else self.moved:
                may_be_one = dim == own_dims[own] or None in (dim, own_dims[own])
                if may_be_one and pair == (self._old.shape[own], self.shape[own]):
                    yield axis, own

    def check_uses(self, uses: list[Any]) -> None:
        """`uses` are the steps that see the whole variable. One that mixes its elements, as a
        running sum or a Cholesky factor does, needs all the old ones in their places."""
        for x in uses if self.moved else ():
            if not any(k in kind.__name__ for kind in type(x.owner.op).__mro__ for k in _MIXING):
                continue
            if not self._only_appends:
                cure = "List all the fitted labels first, in their order, and then the new ones."
                raise refusal(self.rv.name, f"its elements are combined by {x.owner.op}", cure)

    def check_totals(self, uses: list[Any]) -> None:
        """New elements must not enter the old ones' effects, as they do in `z - z.mean()`."""
        for x in uses:
            if any("Reduce" in kind.__name__ for kind in type(x.owner.op).__mro__):
                parents = set(ancestors([x])) & set(self.scenarios[0].model.free_RVs)
                is_ready = all(y.name in graph.probes for y in parents for graph in self.graphs)
                if is_ready and len({graph.shape_of(graph.of(x)) for graph in self.graphs}) == 1:
                    cause = "it is summed over, so new elements would change the fitted ones"
                    raise refusal(self.rv.name, cause, "Add a variable for the new ones.")

    def has_same_law(self) -> bool:
        """Whether the elements that stay have the distribution that they were fitted under."""
        then, now = self.graphs
        if self.is_series:
            real = [x for x in parameters_of(self.rv) if x.type.dtype.startswith("float")]
            both = (graph.tried([graph.of(x) for x in real]) for graph in self.graphs)
            return all(map(np.array_equal, *both))
        factor, ndim = now.factor(now.law_of(self.rv), self.shape), len(self.shape)
        if any(axis >= ndim - support_ndim(self.rv) for axis in self.moved):
            cause = "its elements depend on each other, and are no longer the same ones"
            raise refusal(self.rv.name, cause, "Add a variable for the new ones, given the old.")
        values = self._merged(self._old, factor.centre(now.probes, self._old.shape[-1]))
        new = factor.log_terms(values, now.probes)
        old = then.factor(then.law_of(self.rv), self._old.shape[:-1]).log_terms(
            self._old, then.probes
        )
        before, after = self._kept(new.ndim - 1)
        return np.allclose(old[before], new[after], _SAME, _SAME)

    def _merged(self, old: np.ndarray, fresh: np.ndarray) -> np.ndarray:
        merged, (before, after) = np.array(fresh, float), self._kept()
        merged[after] = old[before]
        return merged

    def step(self) -> Step:
        now = self.graphs[1]
        if not self.grows:
            return lambda values, old, noise: old[self._kept()[0]]
        if self.is_series:
            return self._continued()
        factor = now.factor(now.law_of(self.rv), self.shape)
        return lambda values, old, noise: self._merged(old, noise.draw(factor, values))

    def check_series(self) -> None:
        time = len(self.shape) - support_ndim(self.rv)
        if self.is_series and (self.moved != [time] or not self._only_appends):
            cure = "Lengthen only its time axis, with the fitted times first and then the new ones."
            raise refusal(self.rv.name, "a series can only be continued from its end", cure)

    def _continued(self) -> Step:
        """Both kinds of series are Markov, so the rest follows from the last fitted values."""
        now, (time,), op = self.graphs[1], self.moved, self.rv.owner.op
        inputs, fitted = now.law_of(self.rv).owner.inputs, self._old.shape[time]
        if type(op).__name__ == "RandomWalkRV":
            steps = now.factor(inputs[1], now.shape_of(inputs[1]))  # time is their first axis

            def walk(values: Values, old: np.ndarray, noise: Noise) -> np.ndarray:
                added = np.moveaxis(noise.draw(steps, values)[fitted - 1 :].cumsum(0), 0, time)
                return np.concatenate([old, old.take([-1], time) + added], time)

            return walk
        parameters = now.function(inputs[:2])

        def autoregress(values: Values, old: np.ndarray, noise: Noise) -> np.ndarray:
            rho, sigma = parameters(values, noise.n)
            shocks = special.ndtri(noise.uniforms((self.shape[-1] - fitted, *self.shape[:-1])))
            rho, series = np.moveaxis(rho, -2, 0), list(np.moveaxis(old, -2, 0))
            level, lags = (rho[0], rho[1:]) if op.constant_term else (0.0, rho)
            for shock in shocks:
                past = sum(x * series[-k] for k, x in enumerate(lags, 1))
                series.append(level + past + sigma * shock)
            return np.stack(series, -2)

        return autoregress
