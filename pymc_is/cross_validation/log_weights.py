"""Each fold's weights on the draws of `posterior`, as ArviZ's own functions read them.

They can be far larger than the rest of a result, so they are computed when they are first read.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from pymc_is import _compat
from pymc_is.cross_validation.folds import Folds
from pymc_is.cross_validation.observations import Observations
from pymc_is.estimators.smoothing import smoothed
from pymc_is.estimators.weights import Weights
from pymc_is.results.equal_weights import lazily
from pymc_is.targets.traces import free_values


def log_weights(
    observations: Observations, folds: Folds, sound: np.ndarray, idata: _compat.InferenceData
) -> xr.DataArray | None:
    """Smoothed and normalized. A fold that is not `sound` has NaN, as after ArviZ's `reloo`."""
    if (posterior := _compat.groups_of(idata).get("posterior")) is None:
        return None
    space, shape = observations.target.space, (posterior.sizes["chain"], posterior.sizes["draw"])

    def compute() -> np.ndarray:
        trace = _compat.from_groups({"posterior": posterior})
        z = space.flatten(free_values(space, trace, "posterior", "idata"))
        found, chosen = np.full((len(sound), z.shape[-1]), np.nan), np.flatnonzero(sound)
        owns = observations.log_likelihoods(folds.members[chosen], z) if len(chosen) else ()
        for fold, own in zip(chosen, owns, strict=True):
            with np.errstate(divide="ignore"):
                found[fold] = np.log(smoothed(Weights.from_log(-own)).relative / len(own))
        return found.reshape(*folds.array.shape, *shape)

    data = lazily(_Deferred(compute, (*folds.array.shape, *shape)))
    held = xr.Variable((*folds.array.dims, "chain", "draw"), data)
    coords = {**folds.array.coords, "chain": posterior["chain"], "draw": posterior["draw"]}
    return xr.DataArray(held, coords, name="log_weights")


class _Deferred(BackendArray):
    """Copies share it, and a pickle holds its values."""

    def __init__(self, compute: Callable[[], np.ndarray], shape: tuple[int, ...]) -> None:
        self._values, self.shape, self.dtype = cache(compute), shape, np.dtype(float)

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, lambda k: self._values()[k].copy()
        )

    def __deepcopy__(self, memo: Any) -> "_Deferred":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return indexing.NumpyIndexingAdapter, (self._values(),)
