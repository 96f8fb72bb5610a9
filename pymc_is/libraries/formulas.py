"""A Bambi model, whose results differ from those of the PyMC model inside it.

Bambi centres the predictors, and moves each intercept back after sampling. It also leaves out the
likelihood's parameters and the group effects' standardized offsets.
"""

import sys
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

#: The attribute by which Bambi marks its results.
INTERFACE = "modeling_interface"
_OFFSET, _GROUP_DIM = "_offset", "__factor_dim"


@dataclass(frozen=True)
class Formula:
    """`centres` has, for each intercept, the mean columns of the terms that go with it.

    `parameters` are the likelihood's, and `dims` the model's in order.
    """

    centres: dict[str, dict[str, np.ndarray]]
    parameters: tuple[str, ...]
    dims: tuple[str, ...]
    version: str

    @classmethod
    def of(cls, model: Any) -> "Formula":
        """From a built Bambi model."""
        import bambi
        from bambi.utils import get_aliased_name

        inner, centres = pymc_model(model), {}
        free = {v.name for v in inner.free_RVs}
        newer = hasattr(model, "conditional_parameters")
        parts = model.conditional_parameters if newer else model.distributional_components
        for part in parts.values():
            # An intercept that is no free variable has been moved back by the model itself.
            name = part.intercept_term and get_aliased_name(part.intercept_term)
            if model.center_predictors and part.common_terms and name in free:
                centres[name] = {
                    get_aliased_name(term): np.atleast_1d(np.mean(term.data, axis=0))
                    for term in part.common_terms.values()
                }
        of_likelihood = model.family.likelihood.params
        parameters = [v.name for v in inner.deterministics if v.name in of_likelihood]
        return cls(centres, tuple(parameters), tuple(inner.coords), bambi.__version__)

    def needed_for(self, names: Iterable[str]) -> list[str]:
        """`names`, and the terms that their intercepts depend on."""
        names = list(names)
        return list(dict.fromkeys([*names, *(t for k in names for t in self.centres.get(k, ()))]))

    def shifted(self, values: dict[str, np.ndarray], sign: int) -> dict[str, np.ndarray]:
        """To Bambi's scale with -1, and back with +1. The draws are on the last axis."""
        moved = dict(values)
        for name in self.centres.keys() & values.keys():
            for term, means in self.centres[name].items():
                rows = values[term].reshape(len(means), -1)
                moved[name] = moved[name] + sign * (means @ rows).reshape(values[name].shape)
        return moved

    def shown(self, draws: xr.Dataset) -> xr.Dataset:
        """Draws of the PyMC model, as `fit` would return them."""
        used = [str(k) for k in draws.data_vars if k in self.needed_for(self.centres)]
        last = {k: draws[k].transpose(..., "chain", "draw") for k in used}
        moved = self.shifted({k: x.values for k, x in last.items()}, -1)
        draws = draws.assign({k: x.copy(data=moved[k]) for k, x in last.items()})
        draws = draws.drop_vars([k for k in draws.data_vars if str(k).endswith(_OFFSET)])
        dims = [d for d in self.dims if d in draws.dims]
        dims.sort(key=lambda d: d.endswith(_GROUP_DIM))
        return draws.transpose("chain", "draw", *dims, ...)

    def with_shown(self, groups: dict[str, xr.Dataset], *names: str) -> dict[str, xr.Dataset]:
        """The groups of a result, with `names` as `fit` would return them, and Bambi's marks."""
        groups = groups | {name: self.shown(groups[name]) for name in names}
        if (key := "conditional_moments") in groups:  # an intercept's are on the inner scale
            groups[key] = groups[key].drop_vars(list(self.centres), errors="ignore")
        attrs = {INTERFACE: "bambi", f"{INTERFACE}_version": self.version}
        return {name: group.assign_attrs(attrs) for name, group in groups.items()}


def pymc_model(model: Any) -> Any:
    """The PyMC model inside a Bambi one, which is all that we read of its back end."""
    if not model.built:
        model.build()
    return model.backend.model


def effect_of(offset: str) -> str:
    """The group effect that is this offset times its scale."""
    return offset.removesuffix(_OFFSET)


def is_bambi(model: Any) -> bool:
    return isinstance(model, getattr(sys.modules.get("bambi"), "Model", ()))


def formula_of(model: Any) -> Formula | None:
    """Of a PyMC model that `cache.model_from` made of a Bambi one."""
    return vars(model).get("pymc_is_formula")
