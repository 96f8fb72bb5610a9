"""Read a result of `sample_many`, one data set at a time."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_is import _compat
from pymc_is.doubts import Doubt, Doubts
from pymc_is.integrands import functions
from pymc_is.results.evaluation import Evaluated
from pymc_is.results.record import DATASET, Record, WeightedDraws, of_set
from pymc_is.results.reports import Estimate

_NAMED = 5  # doubtful sets, so that a warning stays short: `diagnose` has them all


def has_sets(idata: Any) -> bool:
    groups = _compat.groups_of(idata) if _compat.is_inference_data(idata) else {}
    return "weighted_stats" in groups and DATASET in groups["weighted_stats"].dims


def named_doubts(doubts: Mapping[Any, Sequence[Doubt]], count: int) -> Doubts:
    """The first doubt of a few sets, each with its label. A last one counts the rest."""
    firsts = [(label, own[0]) for label, own in doubts.items() if own]
    named = [x.kind.doubt(f"Data set {label!r}: {x}") for label, x in firsts[:_NAMED]]
    more = f"In all, {len(firsts)} of {count} sets are doubtful: see diagnose."
    return (*named, *(x.kind.doubt(more) for _, x in firsts[_NAMED : _NAMED + 1]))


@dataclass(frozen=True)
class DataSets:
    idata: _compat.InferenceData

    @cached_property
    def draws(self) -> xr.Dataset:
        return self._group("weighted_draws")

    @property
    def labels(self) -> pd.Index:
        return self.draws.indexes[DATASET]

    def _group(self, name: str) -> xr.Dataset:
        return _compat.groups_of(self.idata)[name].transpose(DATASET, "chain", "draw", ...)

    def __iter__(self) -> Iterator[WeightedDraws]:
        stats = self._group("weighted_stats")
        if not all(
            np.array_equal(stats[dim], self.draws[dim]) for dim in (DATASET, "chain", "draw")
        ):
            raise ValueError(
                "In idata, weighted_draws and weighted_stats no longer hold the same draws. Select "
                "from all its groups together, as idata.sel(dataset=labels) does."
            )
        values = {str(name): x.values for name, x in self.draws.data_vars.items()}
        arrays = {str(name): x.values for name, x in stats.data_vars.items() if x.ndim == 3}
        for i, text in enumerate(stats["record"].values):
            record = Record.from_attrs(stats.attrs | json.loads(str(text)))
            own = of_set({name: x[i] for name, x in arrays.items()}, record)
            result = WeightedDraws(
                {k: x[i] for k, x in values.items()}, own, own.pop(record.label_name), record
            )
            if result.labels.size != record.n_draws:
                raise ValueError("idata was sliced along chain or draw. Take one set out first.")
            yield result

    def function(self, f: Any, label: str = "f") -> Callable[[WeightedDraws], Evaluated]:
        """`f` at the draws of any set. It may use only what is stored, as the data differ."""
        fitted = next((x for x in self if x.weights.ess), None) or next(iter(self))
        examples = {
            k: np.asarray(fitted.draws_of(k)[fitted.weights.heaviest]) for k in fitted.values
        }
        if isinstance(f, Variable):
            inner = ancestors([f], [x for x in ancestors([f]) if x.name in examples])
            if data := [x.name for x in inner if isinstance(x, SharedVariable) and x.name]:
                raise ValueError(
                    f"{label} uses the data {data}, which may differ between the sets. Make it a "
                    "Deterministic of the model, and name that."
                )
        function = functions.function_of(f, examples, label, is_read=lambda _: True)

        def at(result: WeightedDraws) -> Evaluated:
            held = result.weights.relative > 0
            own = result if held.any() else fitted
            rows = np.where(held, np.arange(len(held)), own.weights.heaviest)
            values = function(
                {name: own.draws_of(name)[rows] for name in function.names}, len(held)
            )
            return Evaluated(values, function.label, function.problems)

        return at

    def estimate(self, of: Callable[[WeightedDraws], Estimate]) -> Estimate:
        """With the sets on the first axis. One that was not fitted has NaN."""
        results = ((of(x) if x.weights.ess else None, x.record.doubts) for x in self)
        found, doubts = zip(*results, strict=True)
        if (first := next(filter(None, found), None)) is None:
            raise ValueError(f"No data set in idata was fitted. The first: {doubts[0][0]}")

        def stacked(field: str) -> np.ndarray:
            each = (getattr(x, field) if x else np.nan for x in found)
            return np.array([np.broadcast_to(x, np.shape(first.value)) for x in each])

        problems = [x.problems if x else own for x, own in zip(found, doubts, strict=True)]
        named = named_doubts(dict(zip(self.labels.tolist(), problems, strict=True)), len(found))
        figures = map(stacked, ("value", "mcse", "ess", "pareto_k"))
        value, mcse, ess, k = figures
        return Estimate(value, mcse, ess, k, first.n_draws, stacked("dof"), named)
