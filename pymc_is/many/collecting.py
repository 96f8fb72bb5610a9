"""Gather the sets' results into one, with a leading `dataset` axis."""

import json
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata

from pymc_is import _compat
from pymc_is._version import __version__
from pymc_is.doubts import Doubt
from pymc_is.many.sets import Sets
from pymc_is.options import Settings
from pymc_is.results.building import model_data
from pymc_is.results.equal_weights import SOURCE, picked, resampled
from pymc_is.results.record import DATASET, Record, WeightedDraws

_STATS = ("log_weight", "log_target", "log_proposal")
#: What is only of the one model that a record was made from, and would be false or long here.
_BLANK: dict[str, Any] = {"digests": {}, "stages": (), "data_digest": ""}
BYTES_A_DRAW = 36  # of those statistics, the labels and the resampled index

Layout = Mapping[str, tuple[tuple[int, ...], str]]


class Collection:
    """A set stays NaN, with no weight, until it is stored."""

    def __init__(self, sets: Sets, layout: Layout, settings: Settings, record: Record) -> None:
        self._sets, shape = sets, (len(sets.labels), settings.chains, settings.draws)
        self._record = replace(record, n_draws=settings.chains * settings.draws, **_BLANK)
        self._shared, self._shape = self._record.to_attrs(), shape
        self._weighted, self._equal = (
            {name: np.empty(shape + own, kind) for name, (own, kind) in layout.items()}
            for _ in range(2)
        )
        self._stats = {name: np.empty(shape) for name in _STATS}
        self._stats |= {"replicate": np.zeros(shape, np.int32)}
        self._source, self._records = np.zeros(shape, np.int32), [""] * shape[0]
        #: The doubts of each set that is finished.
        self.doubts: dict[int, tuple[Doubt, ...]] = {}

    def store(self, number: int, result: WeightedDraws, rng: np.random.Generator) -> None:
        self._source[number] = index = resampled(result, self._shape[2], rng)
        with np.errstate(invalid="ignore"):  # a draw of no weight may hold NaN, even for an integer
            for name, array in self._weighted.items():
                array[number] = result.values[name]
                self._equal[name][number] = picked(array[number], index)
        if "particle" in result.stats and "particle" not in self._stats:
            self._stats["particle"] = np.full(self._shape, -1, np.int32)
        for name, x in (dict(result.stats) | {"replicate": result.labels}).items():
            if name in self._stats:
                self._stats[name][number] = x
        self._describe(number, replace(result.record, **_BLANK), result.problems)

    def fail(self, number: int, doubt: Doubt) -> None:
        for array in (*self._weighted.values(), *self._equal.values()):
            array[number] = np.nan if array.dtype.kind == "f" else 0
        for name in _STATS:
            self._stats[name][number] = -np.inf
        self._describe(number, replace(self._record, proposal="none", doubts=(doubt,)), (doubt,))

    def _describe(self, number: int, record: Record, doubts: tuple[Doubt, ...]) -> None:
        own = {key: x for key, x in record.to_attrs().items() if x != self._shared[key]}
        self._records[number], self.doubts[number] = json.dumps(own), doubts

    def result(self, model: pm.Model, seconds: float) -> _compat.InferenceData:
        """Of the sets that are finished."""
        done = np.array(sorted(self.doubts))
        own: Any = slice(len(done)) if done[-1] == len(done) - 1 else done
        coords, dims = coords_and_dims_for_inferencedata(model)
        attrs = {
            "created_at": datetime.now(UTC).isoformat(),
            "inference_library": "pymc_is",
            "inference_library_version": __version__,
            "pymc_version": pm.__version__,
            "sampling_time": seconds,
        }

        def group(arrays: Mapping[str, np.ndarray], *leading: str) -> xr.Dataset:
            found = {}
            for name, x in arrays.items():
                given = [*dims.get(name, ()), *[None] * x.ndim][: x.ndim - len(leading) - 1]
                axes = [dim or f"{name}_dim_{i}" for i, dim in enumerate(given)]
                found[name] = (DATASET, *leading, *axes), x[own]
            whole = xr.Dataset(found, attrs=attrs)
            labels = {str(dim): coords.get(dim) for dim in whole.dims}
            labels[DATASET] = self._sets.labels[own].to_numpy()
            fit = {k: x for k, x in labels.items() if x is not None and len(x) == whole.sizes[k]}
            return whole.assign_coords({dim: np.arange(n) for dim, n in whole.sizes.items()} | fit)

        stats = group(self._stats, "chain", "draw").assign_attrs(self._shared)
        stats["record"] = DATASET, np.array(self._records, object)[own]
        stats["reliable"] = DATASET, np.array([not self.doubts[i] for i in done])
        groups = {
            "posterior": group(self._equal, "chain", "draw"),
            "sample_stats": group({SOURCE: self._source}, "chain", "draw"),
            "weighted_draws": group(self._weighted, "chain", "draw"),
            "weighted_stats": stats,
        }
        values = {
            rv.name: getattr(model.rvs_to_values[rv], "name", None) for rv in model.observed_RVs
        }
        for title, shared in zip(
            ("observed_data", "constant_data"), model_data(model), strict=True
        ):
            given = {
                k: _padded(self._sets.arrays[v])
                for k in shared
                if (v := values.get(k, k)) in self._sets.arrays
            }
            groups |= {title: group(given)} if given else {}
        return _compat.from_groups(groups)


def _padded(arrays: Any) -> np.ndarray:
    """Along a new first axis, with NaN where a set is shorter."""
    if len(shapes := {x.shape for x in arrays}) == 1:
        return np.array(arrays)
    found = np.full((len(arrays), *np.max(list(shapes), axis=0)), np.nan)
    for own, x in zip(found, arrays, strict=True):
        own[tuple(map(slice, x.shape))] = x
    return found
