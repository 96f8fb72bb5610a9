"""From the arguments of `loo` and `lfo` to the observations, and the fold of each."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import sparse

from pymc_is import _arguments
from pymc_is.cross_validation.observations import Observed


def observed_named(model: pm.Model, var_name: Any) -> list[Any]:
    """A variable with missing data goes by its own name, or by that of its observed part."""
    known = {rv.name: rv for rv in model.observed_RVs}
    potentials = [term.name for term in model.potentials]
    asked = var_name if isinstance(var_name, list | tuple) else [var_name] * (var_name is not None)
    names = [getattr(name, "name", name) for name in asked]
    if potentials and (not known or set(names) & set(potentials)):
        raise ValueError(
            f"A Potential, as in {potentials}, has no observations to leave out. Write the "
            "likelihood as an observed variable, such as pm.CustomDist(..., logp=..., observed=y)."
        )
    if not known:
        raise ValueError("The model has no observed variable to score. Give one observed= data.")
    if not names and len(known) > 1:
        raise ValueError(
            f"The model has several observed variables, {list(known)}. Choose one, or a list of "
            "them, with var_name."
        )
    own = {name.removesuffix("_observed"): name for name in known} | {name: name for name in known}
    names = [own.get(name, name) for name in names]
    for name in names:
        if name not in known:
            raise _arguments.unknown_name(name, known, "var_name")
    if len(set(names)) < len(names):
        raise ValueError(f"var_name has {names}, so some would be scored twice. Name each once.")
    return [known[name] for name in names or known]


@dataclass(frozen=True)
class DataLayout:
    """One variable's observations in the shape of its data, of which those `present` are scored."""

    array: xr.DataArray
    present: np.ndarray

    @classmethod
    def of(cls, model: pm.Model, name: str, present: np.ndarray, dims: Any = None) -> "DataLayout":
        named = [*(dims or model.named_vars_to_dims.get(name, ())), *[None] * present.ndim]
        dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(named[: present.ndim])]
        coords = {}
        for dim, length in zip(dims, present.shape, strict=True):
            known = model.coords.get(dim)
            fits = known is not None and len(known) == length
            coords[dim] = pd.Index(list(known), tupleize_cols=False) if fits else np.arange(length)
        return cls(xr.DataArray(np.zeros(present.shape), coords, dims, name), present)

    @property
    def names(self) -> list[str]:
        """As `az.summary` would write them."""
        array, places = self.array, np.argwhere(self.present)
        axes = [array[dim].values for dim in array.dims]
        labels = ([axis[i] for axis, i in zip(axes, place, strict=True)] for place in places)
        return [f"{array.name}[{', '.join(map(str, x))}]" if x else str(array.name) for x in labels]

    def lined_up(self, given: Any, argument: str) -> np.ndarray:
        """A label for each observation that is scored, from one for each in the data."""
        array, shape = self.array, self.present.shape
        if isinstance(given, xr.DataArray) and set(given.dims) & set(array.dims):
            given = _aligned(given, array, argument)
        given = np.asarray(given)
        if given.shape in (shape, (self.present.size,)):
            return given.ravel()[self.present.ravel()]
        if given.shape == (self.present.sum(),):
            return given
        raise ValueError(
            f"{argument} has shape {given.shape}, and {array.name!r} has observations of shape "
            f"{shape}. Give one label for each. A multivariate observation counts as one."
        )


def _aligned(given: xr.DataArray, array: xr.DataArray, argument: str) -> xr.DataArray:
    """By the names of the dims, and by their coords where both have the same."""
    if not set(given.dims) <= set(array.dims):
        raise ValueError(
            f"{argument} has the dims {given.dims}, and {array.name!r} has {array.dims}."
        )
    for dim in given.dims:
        theirs, ours = given.indexes.get(dim), array.indexes[dim]
        if given.sizes[dim] != len(ours):
            return given  # which is refused for its shape
        if theirs is not None and not theirs.equals(ours):
            if not (theirs.is_unique and set(theirs) == set(ours)):
                raise ValueError(
                    f"The coords of {dim!r} in {argument} are not the model's. Use the same "
                    "ones, or pass a plain array in the data's order."
                )
            given = given.sel({dim: ours})
    missing = {dim: array.sizes[dim] for dim in array.dims if dim not in given.dims}
    return given.expand_dims(missing).transpose(*array.dims)


def layouts_of(parts: list[Observed]) -> list[DataLayout]:
    return [DataLayout.of(part.target.model, part.name, part.present, part.dims) for part in parts]


def labels_for(layouts: list[DataLayout], given: Any, argument: str) -> np.ndarray:
    """For several variables: labels end to end, or in a dict by name, or the same for each."""
    if isinstance(given, dict):
        if missing := [x.array.name for x in layouts if x.array.name not in given]:
            raise ValueError(
                f"{argument} has no labels for {missing}. Give some for each variable."
            )
        return np.concatenate([x.lined_up(given[x.array.name], argument) for x in layouts])
    ends = np.cumsum([x.present.size for x in layouts])
    if len(layouts) > 1 and not isinstance(given, xr.DataArray) and np.shape(given) == (ends[-1],):
        pairs = zip(layouts, np.split(np.asarray(given), ends[:-1]), strict=True)
        return np.concatenate([x.lined_up(own, argument) for x, own in pairs])
    return np.concatenate([x.lined_up(given, argument) for x in layouts])


@dataclass(frozen=True)
class Folds:
    """`labels` numbers each observation's fold from zero, and `array` has the folds' coords."""

    labels: np.ndarray
    array: xr.DataArray

    @classmethod
    def of(cls, layouts: list[DataLayout], groups: Any) -> "Folds":
        if groups is not None:
            labels, names = pd.factorize(labels_for(layouts, groups, "groups"), sort=True)
            if (labels < 0).any():
                raise ValueError("groups has missing labels. Give every observation one.")
            if len(names) < 2:
                raise ValueError(
                    "groups has only one label, which would leave no data. Give two or more."
                )
            return cls(labels, xr.DataArray(np.zeros(len(names)), {"group": names}, ["group"]))
        array, present = layouts[0].array, layouts[0].present
        if len(layouts) == 1 and (present.ndim == 1 or present.all()):
            return cls(np.arange(present.sum()), array if present.all() else array[present])
        coords = {"observation": [name for layout in layouts for name in layout.names]}
        array = xr.DataArray(np.zeros(len(coords["observation"])), coords, ["observation"])
        return cls(np.arange(array.size), array)

    @cached_property
    def members(self) -> sparse.csr_array:
        """As (fold, observation). One that is numbered -1 is in no fold."""
        held = np.flatnonzero(self.labels >= 0)
        entries = np.ones(len(held)), (self.labels[held], held)
        return sparse.csr_array(entries, (self.array.size, len(self.labels)))

    def pointwise(self, values: list[Any], name: str) -> xr.DataArray:
        return self.array.copy(data=np.reshape(values, self.array.shape)).rename(name)
