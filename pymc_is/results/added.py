"""Variables that a library has added to `posterior` alone, such as Deterministics.

They are known only at the weighted draws that were resampled. Weighing each of those by its number
of copies keeps the run's replicates, so an error then includes the noise of the resampling.
"""

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_is.results.equal_weights import SOURCE, picked
from pymc_is.results.record import WeightedDraws

_log = logging.getLogger("pymc.pymc_is")


class Added:
    """`groups` are those that `result` was read from."""

    def __init__(self, groups: Mapping[str, xr.Dataset], result: WeightedDraws) -> None:
        posterior, self._result = groups.get("posterior", xr.Dataset()), result
        self.variables = {
            str(name): x.transpose("chain", "draw", ...)
            for name, x in posterior.data_vars.items()
            if name not in result.values and {"chain", "draw"} <= set(x.dims)
            if x.dtype.kind in "biuf"
        }
        self._source = groups.get("sample_stats", xr.Dataset()).get(SOURCE)
        if self.variables and not self._is_traced(posterior):
            _log.warning(
                f"The table leaves out {list(self.variables)}, which are only in posterior, as its "
                "draws cannot be traced to the weighted ones. Use the whole result, or ArviZ."
            )
            self.variables = {}

    def _is_traced(self, posterior: xr.Dataset) -> bool:
        source, labels = self._source, self._result.labels
        if source is None or (source.dims, source.shape) != (("chain", "draw"), labels.shape):
            return False
        is_whole = labels.size == self._result.record.n_draws
        return is_whole and all(source[dim].equals(posterior[dim]) for dim in source.dims)

    def weighted(self, name: str) -> tuple[xr.Dataset, WeightedDraws]:
        """One variable in the order of the weighted draws, as a group and as a result."""
        assert self._source is not None
        index, shape = self._source.values.ravel(), self._source.shape
        copy = np.zeros(index.size, np.intp)  # any will do for a draw of no weight
        copy[index] = np.arange(index.size)
        values = picked(self.variables[name].values, copy.reshape(shape))
        with np.errstate(divide="ignore"):
            log_weight = np.log(np.bincount(index, minlength=index.size)).reshape(shape)
        stats = {**self._result.stats, "log_weight": log_weight}
        result = replace(self._result, values={name: values}, stats=stats, moments={})
        return self.variables[name].copy(data=values).to_dataset(), result
