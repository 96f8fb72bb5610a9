"""From the `data` of `sample_many` to labelled sets, and a model that holds one of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.compile import SharedVariable

from pymc_is import _arguments
from pymc_is.targets.space import Values

_FORM = 'Give each pm.Data its sets, as in {"y": [y1, y2]}, or an array with a row for each.'


@dataclass(frozen=True)
class Sets:
    """`arrays` has each name's array in each set. `faults` say why some are unusable."""

    labels: pd.Index
    arrays: dict[str, Sequence[np.ndarray]]
    faults: dict[int, str]

    @classmethod
    def read(cls, data: Any, model: pm.Model) -> "Sets":
        known = {k: x for k, x in model.named_vars.items() if isinstance(x, SharedVariable)}
        if not known:
            raise ValueError("The model has no pm.Data. Wrap what differs between the sets in one.")
        columns = {str(k): _labelled(str(k), x) for k, x in _by_name(data, known).items()}
        _arguments.names(list(columns), list(known), "data")
        labels = _common_labels(columns)
        arrays, faults = dict[str, Sequence[np.ndarray]](), dict[int, str]()
        for name, (own, sets) in columns.items():
            order = range(len(labels)) if own is None else own.get_indexer(labels)
            arrays[name] = found = []
            for number, place in enumerate(order):
                array, fault = _checked(sets[place], known[name].get_value(borrow=True))
                found.append(array)
                faults |= {number: f"its {name!r} {fault}"} if fault else {}
        if len(faults) == len(labels):
            raise ValueError(f"No data set can be used. In the first, {faults[0]}. {_FORM}")
        return cls(labels, arrays, faults)

    def __getitem__(self, number: int) -> Values:
        return {name: sets[number] for name, sets in self.arrays.items()}

    @property
    def usable(self) -> list[int]:
        return [number for number in range(len(self.labels)) if number not in self.faults]


def _by_name(data: Any, known: Mapping[str, Any]) -> Mapping[Any, Any]:
    """Sets may also be given one by one, each as `pm.set_data` takes it."""
    if isinstance(data, list | tuple) and data and all(isinstance(x, Mapping) for x in data):
        data = dict(enumerate(data))
    if not isinstance(data, Mapping) or not data:
        raise TypeError(f"data must be a dict from the names of pm.Data to their sets. {_FORM}")
    if known.keys() & data.keys() or not all(isinstance(x, Mapping) for x in data.values()):
        return data
    if not known.keys() & (names := dict.fromkeys(k for x in data.values() for k in x)).keys():
        return data
    return {name: {label: x.get(name) for label, x in data.items()} for name in names}


def _labelled(name: str, sets: Any) -> tuple[pd.Index | None, Any]:
    if isinstance(sets, Mapping):
        return pd.Index(list(sets), tupleize_cols=False), list(sets.values())
    if isinstance(sets, pd.DataFrame | pd.Series):
        return sets.index, sets.to_numpy()
    if isinstance(sets, xr.DataArray) and sets.ndim:
        sets = sets.transpose("dataset", ...) if "dataset" in sets.dims else sets
        return sets.indexes.get(sets.dims[0]), sets.values
    if not (isinstance(sets, list | tuple) or np.ndim(sets)) or not len(sets):
        raise ValueError(f"data[{name!r}] holds no sets. {_FORM}")
    return None, sets


def _common_labels(columns: Mapping[str, tuple[pd.Index | None, Any]]) -> pd.Index:
    counts = {name: len(sets) for name, (_, sets) in columns.items()}
    if len(set(counts.values())) > 1:
        raise ValueError(
            f"data has unequal numbers of sets, {counts}. Give each as many, and leave out a "
            "pm.Data that all the sets share."
        )
    given = [own for own, _ in columns.values() if own is not None]
    if any(not own.is_unique or set(own) != set(given[0]) for own in given):
        raise ValueError("The sets' labels must be distinct, and the same for each name in data.")
    return given[0] if given else pd.RangeIndex(max(counts.values()))


def _checked(given: Any, example: np.ndarray) -> tuple[np.ndarray, str]:
    """In the type of the model's own data, and any fault."""
    try:
        array = np.ma.filled(np.ma.asarray(given, float), np.nan) if np.ma.isMA(given) else given
        array = np.asarray(array, float)
    except (TypeError, ValueError):
        return example, "is no array of numbers"
    if array.ndim != example.ndim:
        return example, f"has {array.ndim} axes, and the model's has {example.ndim}"
    if not array.size or np.isnan(array).any():
        return example, "is empty, or has missing values"
    with np.errstate(invalid="ignore"):
        cast = array.astype(example.dtype, copy=False)
    if example.dtype.kind != "f" and (cast != array).any():
        return example, f"does not fit the model's type, {example.dtype}"
    return cast, ""


def copied(model: pm.Model) -> pm.Model:
    """With data of its own, so that the user's model is never changed."""
    return cloudpickle.loads(cloudpickle.dumps(model))


def holding(model: pm.Model, data: Values) -> pm.Model:
    """Set the data of a `copied` model. A dim whose length changes is numbered anew."""
    for name, array in data.items():
        pairs = zip(model.named_vars_to_dims.get(name, ()), array.shape, strict=False)
        changed = ((dim, n) for dim, n in pairs if model.coords.get(dim) is not None)
        coords = {dim: range(n) for dim, n in changed if len(model.coords[dim]) != n}
        model.set_data(name, array, coords=coords)
    return model
