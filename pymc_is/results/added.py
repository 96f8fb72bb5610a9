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

#: Pairs of copies that are compared, and how many pairs beside them must differ to rule out chance.
_MOST_PAIRS, _TELLING = 2000, 12
_EVEN = 1e-9  # a CV of the weights at which the two groups hold the same draws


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

    def _is_traced(self, posterior: xr.Dataset | xr.DataArray) -> bool:
        source, labels = self._source, self._result.labels
        if source is None or (source.dims, source.shape) != (("chain", "draw"), labels.shape):
            return False
        is_whole = labels.size == self._result.record.n_draws
        return is_whole and all(source[dim].equals(posterior[dim]) for dim in source.dims)

    def weighted(self, name: str, array: xr.DataArray) -> tuple[xr.DataArray, WeightedDraws]:
        """An array that was computed from `weighted_draws` or from `posterior`, in the order of the
        weighted draws, with the weights that it needs."""
        result = self._result
        fits = tuple(array.sizes.get(dim) for dim in ("chain", "draw")) == result.labels.shape
        if not (fits and array.dtype.kind in "biuf" and self._is_traced(array)):
            raise ValueError(
                f"The array {name!r} must hold real numbers for all the chains and draws of the "
                "whole result. Compute it from idata.weighted_draws, or write it as a function."
            )
        assert self._source is not None
        array, index = array.transpose("chain", "draw", ...), self._source.values.ravel()
        if not self._is_resampled(name, array, index):
            return array, result
        copy = np.zeros(index.size, np.intp)  # any will do for a draw of no weight
        copy[index] = np.arange(index.size)
        values = picked(array.values, copy.reshape(result.labels.shape))
        with np.errstate(divide="ignore"):
            counts = np.bincount(index, minlength=index.size).reshape(result.labels.shape)
            stats = {**result.stats, "log_weight": np.log(counts)}
        return array.copy(data=values), replace(result, values={}, stats=stats, moments={})

    def _is_resampled(self, name: str, array: xr.DataArray, index: np.ndarray) -> bool:
        """Copies of one draw have one value in `posterior`, and their neighbours do not."""
        order, values = np.argsort(index, kind="stable"), array.values.reshape(len(index), -1)
        pairs = np.array([order[:-1], order[1:]])[:, np.diff(index[order]) == 0][:, :_MOST_PAIRS]

        def differing(first: np.ndarray, second: np.ndarray) -> int:
            equal = np.isclose(values[first], values[second], 1e-12, 0, equal_nan=True)
            return int((~equal).any(axis=1).sum())

        if differing(*pairs):
            return False
        is_plain = self._result.weights.cv < _EVEN or (values == values[0]).all()
        if name in self.variables or is_plain or differing(*(pairs - 1)) >= _TELLING:
            return True
        raise ValueError(
            f"The array {name!r} varies too seldom to tell whether it was computed from posterior "
            "or from weighted_draws. Write it as a function of the variables."
        )
