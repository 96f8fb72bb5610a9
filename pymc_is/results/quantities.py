"""What `summary` is asked about, each as labelled values at a result's weighted draws."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from pymc_is import _arguments, _compat
from pymc_is.doubts import Doubts
from pymc_is.results.added import Added
from pymc_is.results.datasets import DataSets
from pymc_is.results.equal_weights import large_among
from pymc_is.results.evaluation import evaluated
from pymc_is.results.record import DATASET, WeightedDraws, result_groups

_log = logging.getLogger("pymc.pymc_is")

_MOST_ROWS = 20_000  # unless variables are named: a row takes most of a millisecond


@dataclass(frozen=True)
class Quantity:
    """`result` has the weights of the `array`. It may have conditional means of the `variable`."""

    name: str
    array: xr.DataArray
    result: WeightedDraws
    variable: str | None = None
    problems: Doubts = ()


def elements_of(name: str, array: xr.DataArray) -> Iterator[tuple[str, np.ndarray]]:
    """Each element's label, as `az.summary` writes it, and its draws as (chain, draw)."""
    array = array.expand_dims([d for d in ("chain", "draw") if d not in array.dims])
    array = array.transpose(..., "chain", "draw")
    columns = array.values.reshape(-1, *array.shape[-2:])
    labels = product(*(array[dim].values for dim in array.dims[:-2]))
    for label, column in zip(labels, columns, strict=True):
        yield f"{name}[{', '.join(f'{part}' for part in label)}]" if label else name, column


def elements(group: xr.Dataset, var_names: Any) -> Iterator[tuple[str, np.ndarray]]:
    for name in _arguments.var_names(var_names, map(str, group.data_vars)):
        yield from elements_of(name, group[name])


def default_names(draws: Mapping[str, Any]) -> list[str]:
    """All variables but those that would make a table too long."""
    large = large_among({name: math.prod(x.shape[2:]) for name, x in draws.items()}, _MOST_ROWS)
    if large:
        _log.warning(
            f"The table leaves out {sorted(large)}, as it would have over {_MOST_ROWS:,} rows. "
            "Name them in var_names to include them, or use expect for their means alone."
        )
    return [name for name in draws if name not in large]


def quantities(
    idata: _compat.InferenceData, result: WeightedDraws, asked: Any, model: Any
) -> Iterator[Quantity]:
    """For names of variables, or for a mapping from names to what `expect` takes."""
    groups = result_groups(idata)
    added, stored = Added(groups, result), groups["weighted_draws"]
    known = {**result.values, **added.variables}
    if isinstance(asked, xr.DataArray):
        asked = {asked.name or "x": asked}
    if not isinstance(asked, Mapping):
        if callable(asked) and not hasattr(asked, "owner"):
            raise TypeError('A function needs a name for its rows: summary(idata, {"name": f}).')
        names = default_names(known) if asked is None else _arguments.var_names(asked, known)
        asked = {name: name if model else added.variables.get(name) for name in names}
    elif not asked:
        raise ValueError('The mapping of quantities is empty. Give one, as in {"name": f}.')
    for name, f in ((str(key), f) for key, f in asked.items()):
        f = added.variables.get(f, f) if isinstance(f, str) else f
        if f is None and name in stored:
            yield Quantity(name, stored[name], result, name)
        elif isinstance(f, xr.DataArray):
            yield Quantity(name, *added.weighted(name, f))
        else:
            found = evaluated(f, idata, result, model, name)
            values = found.values.reshape(*result.labels.shape, *found.values.shape[1:])
            array = _labelled(values, f, stored.get(found.variable), stored)
            yield Quantity(name, array, result, found.variable, found.problems)


def quantities_by_set(sets: DataSets, asked: Any) -> Callable[[WeightedDraws], list[Quantity]]:
    """The same for each set of a result of `sample_many`."""
    stored = sets.draws.isel({DATASET: 0}, drop=True)
    if not isinstance(asked, Mapping):
        asked = {name: name for name in _arguments.var_names(asked, map(str, stored.data_vars))}
    if arrays := [name for name, f in asked.items() if isinstance(f, xr.DataArray)]:
        raise TypeError(f"For many data sets, write {arrays[0]!r} as a function of the variables.")
    functions = {str(name): (f, sets.function(f, str(name))) for name, f in asked.items()}
    frames: dict[str, xr.DataArray] = {}

    def of(result: WeightedDraws) -> list[Quantity]:
        found = []
        for name, (f, at) in functions.items():
            values, variable = at(result).values, f if isinstance(f, str) else None
            values = values.reshape(*result.labels.shape, *values.shape[1:])
            if name not in frames:
                frames[name] = _labelled(values, f, stored.get(variable), stored)
            found.append(Quantity(name, frames[name].copy(False, values), result, variable))
        return found

    return of


def _labelled(values: np.ndarray, f: Any, variable: Any, stored: xr.Dataset) -> xr.DataArray:
    """By the dims of the stored `variable` that `f` is, or of an expression that has any."""
    dims = getattr(getattr(f, "type", None), "dims", None)
    if variable is not None:
        dims = [dim for dim in variable.dims if dim not in ("chain", "draw")]
    array = xr.DataArray(
        values, dims=["chain", "draw", *(dims or map(str, range(values.ndim - 2)))]
    )
    same = (dim for dim in dims or () if stored.sizes.get(dim) == array.sizes[dim])
    return array.assign_coords({dim: stored[dim].values for dim in same})
