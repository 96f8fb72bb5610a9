"""A model's data and coords as they were fitted, and as a prediction wants them.

Both are swaps in copies of the graph, so the model itself is never touched.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.compile import SharedVariable

from pymc_is import _arguments
from pymc_is.targets.digests import array_in


@dataclass(frozen=True)
class Scenario:
    """`data` are by name. `lengths` are by dim, and so are `labels`, where a dim has any."""

    model: pm.Model
    data: dict[str, np.ndarray]
    lengths: dict[str, int]
    labels: dict[str, pd.Index]

    @classmethod
    def present(cls, model: pm.Model) -> "Scenario":
        data = {x.name: array_in(x) for x in model.data_vars}
        lengths = {
            k: int(n) for k, x in model.dim_lengths.items() if (n := array_in(x)) is not None
        }
        labels = {k: pd.Index(list(x)) for k, x in model.coords.items() if x is not None}
        return cls(model, {k: x for k, x in data.items() if type(x) is np.ndarray}, lengths, labels)

    def as_fitted(self, groups: Mapping[str, xr.Dataset]) -> "Scenario":
        """As a result recorded it, since `pm.set_data` may have been called after the fit."""
        own = [
            groups[k] for k in ("weighted_draws", "constant_data", "observed_data") if k in groups
        ]
        stored = {k: x.values for group in own[1:] for k, x in group.data_vars.items()}
        stored |= {k: stored[rv] for k, rv in self.observations.items() if rv in stored}
        data = {k: stored.get(k, x) for k, x in self.data.items()}
        data = {k: x if x.ndim == self.data[k].ndim else self.data[k] for k, x in data.items()}
        known = {dim: index for group in own for dim, index in group.indexes.items()}
        lengths = {k: len(known[k]) if k in known else n for k, n in self.lengths.items()}
        return Scenario(
            self.model, data, lengths, {k: known.get(k, x) for k, x in self.labels.items()}
        )

    def with_new(self, data: Mapping[str, Any], coords: Mapping[str, Any]) -> "Scenario":
        for dim in coords.keys() - self.model.coords.keys():
            raise _arguments.unknown_name(dim, self.model.coords, "coords")
        for dim in (k for k, x in coords.items() if isinstance(x, str) or not np.iterable(x)):
            raise TypeError(f"coords for {dim!r} must be a list of labels.")
        labels = {dim: pd.Index(list(x)) for dim, x in coords.items()}
        lengths, arrays = {dim: len(x) for dim, x in labels.items()}, {}
        for name, value in data.items():
            if name not in self.data:
                unknown = _arguments.unknown_name(name, self.data, "data")
                raise ValueError(f"{unknown} Only a pm.Data takes data; to fix a variable, use do.")
            arrays[name] = array = numbers_for(self.model[name], value, "data")
            if array.ndim != self.data[name].ndim or not array.size:
                raise ValueError(
                    f"data for {name!r} have shape {array.shape}. They need {self.data[name].ndim} "
                    f"axes, none of them empty, as in its present shape {self.data[name].shape}."
                )
            for dim, n in zip(self.dims_of(name), array.shape, strict=True):
                if dim and lengths.setdefault(dim, n) != n:
                    raise ValueError(
                        f"data for {name!r} have {n} elements along {dim!r}, and its coords or "
                        f"other data have {lengths[dim]}. They must match."
                    )
        old = {k: x for k, x in self.labels.items() if lengths.get(k, len(x)) == len(x)}
        return Scenario(self.model, self.data | arrays, self.lengths | lengths, old | labels)

    @property
    def observations(self) -> dict[str, str]:
        """The data that hold observed values, each with its variable."""
        values = {rv.name: self.model.rvs_to_values.get(rv) for rv in self.model.observed_RVs}
        held = {k: x.owner.inputs[0] if x.owner else x for k, x in values.items() if x is not None}
        return {x.name: rv for rv, x in held.items() if x.name in self.data}

    def dims_of(self, name: str) -> tuple[Any, ...]:
        dims, ndim = self.model.named_vars_to_dims.get(name, ()), self.model[name].type.ndim
        return (*dims, *[None] * ndim)[:ndim]

    def swaps(self) -> dict[Any, Any]:
        """Not constants: PyTensor would rewrite an index as a slice, even one out of range."""
        pairs: list[Any] = [(self.model[name], x) for name, x in self.data.items()]
        pairs += [(self.model.dim_lengths[dim], n) for dim, n in self.lengths.items()]
        return {
            x: type(x)(type=x.type, value=np.asarray(value, x.type.dtype), strict=False)
            for x, value in pairs
            if isinstance(x, SharedVariable)
        }


def numbers_for(variable: Any, value: Any, argument: str) -> np.ndarray:
    """`value` in the variable's type, which must be able to hold it."""
    where = f"{argument} for {variable.name!r}"
    try:
        array = np.asarray(np.ma.filled(value, np.nan) if np.ma.isMA(value) else value, float)
    except (TypeError, ValueError):
        raise TypeError(f"{where} must be numbers, not {type(value).__name__}.") from None
    with np.errstate(invalid="ignore"):
        typed = array.astype(variable.type.dtype)
    if typed.dtype.kind != "f" and not np.array_equal(typed, array):
        raise ValueError(f"{where} must be whole numbers, as its type is {typed.dtype}.")
    return typed
