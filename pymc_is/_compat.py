"""All that differs between PyMC 5 with ArviZ 0.x and PyMC 6 with ArviZ 1.x."""

from collections.abc import Mapping
from typing import Any

import arviz as az
import pymc as pm
import xarray as xr

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6
ARVIZ_1 = int(az.__version__.split(".")[0]) >= 1

#: The class of all models, frozen ones included.
Model: Any = getattr(pm.model.core, "BaseModel", pm.Model)

#: `az.InferenceData` on ArviZ 0.x, `xr.DataTree` on 1.x.
InferenceData = Any


def from_groups(groups: Mapping[str, xr.Dataset]) -> InferenceData:
    """What `pm.sample` returns on this installation."""
    return xr.DataTree.from_dict(dict(groups)) if ARVIZ_1 else az.InferenceData(**groups)


def is_inference_data(thing: object) -> bool:
    return isinstance(thing, xr.DataTree) or type(thing).__name__ == "InferenceData"


def groups_of(idata: InferenceData) -> dict[str, xr.Dataset]:
    if isinstance(idata, xr.DataTree):
        return {name: child.to_dataset() for name, child in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def interval_style(prob: float | None) -> tuple[float, bool, tuple[str, str]]:
    """The probability of `az.summary`'s interval, whether it is the shortest, and its columns."""
    prob = float(az.rcParams["stats.ci_prob"]) if prob is None else prob
    if not ARVIZ_1:
        return prob, True, (f"hdi_{50 * (1 - prob):g}%", f"hdi_{50 * (1 + prob):g}%")
    kind = az.rcParams["stats.ci_kind"]
    return prob, kind == "hdi", (f"{kind}{100 * prob:g}_lb", f"{kind}{100 * prob:g}_ub")


def pytensor_mode(backend: str) -> Any:
    """The PyTensor mode for `pm.sample`'s `backend` argument."""
    from pytensor.compile.mode import Mode

    linkers = {"numba": "NUMBA", "jax": "JAX", "c": Mode(linker="cvm", optimizer="fast_run")}
    if backend not in linkers:
        raise ValueError(f"backend must be None or one of {sorted(linkers)}, not {backend!r}.")
    return linkers[backend]
