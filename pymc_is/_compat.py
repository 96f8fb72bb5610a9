"""All that differs between PyMC 5 with ArviZ 0.x and PyMC 6 with ArviZ 1.x, and private names."""

import importlib
import sys
import warnings
from collections.abc import Callable, Mapping
from functools import cache, partial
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


#: Where PyMC keeps the private functions that dispatch on a distribution's Op.
_DISPATCHERS = {
    "_default_transform": "pymc.distributions.transforms",
    "_support_point": "pymc.distributions.distribution",
    "_logprob": "pymc.logprob.abstract",
    "_logcdf": "pymc.logprob.abstract",
    "_icdf": "pymc.logprob.abstract",
}


def warn_of_change(what: str) -> None:
    """Say that a library is not as this package knows it."""
    warnings.warn(
        f"{what}, so pymc_is takes a slower way where it has one. Upgrade pymc_is, or install "
        "versions of PyMC and PyTensor from the time of its release.",
        RuntimeWarning,
        stacklevel=2,
    )


@cache
def _dispatcher(name: str) -> Any:
    """One of `_DISPATCHERS`, from wherever in PyMC it now is; None if it is gone."""
    home = _DISPATCHERS[name]
    found = getattr(sys.modules.get(home), name, None)
    if found is not None:
        return found
    warn_of_change(f"PyMC {pm.__version__} no longer has {home}.{name}")
    modules = [module for key, module in list(sys.modules.items()) if key.startswith("pymc.")]
    candidates = (getattr(module, "__dict__", {}).get(name) for module in modules)
    return next((found for found in candidates if hasattr(found, "register")), None)


def register(method: str, op_class: type) -> Callable[[Any], Any]:
    """A decorator that gives PyMC the "logprob", "logcdf", "icdf", "support_point" or
    "default_transform" of an Op. If PyMC has no place for it, its own error says what is missing.
    """
    dispatcher = _dispatcher(f"_{method}")
    return (lambda function: function) if dispatcher is None else dispatcher.register(op_class)


def default_transform(rv: Any) -> Any:
    """The transform that PyMC gives the random variable `rv` if none is asked for, or None."""
    dispatcher = _dispatcher("_default_transform")
    if dispatcher is not None:
        return dispatcher(rv.owner.op, rv)
    twin = rv.owner.clone().outputs[rv.index]
    with pm.Model(model=None) as model:
        model.register_rv(twin, "twin")
    return model.rvs_to_transforms[twin]


def from_groups(groups: Mapping[str, xr.Dataset]) -> InferenceData:
    """What `pm.sample` returns on this installation."""
    return xr.DataTree.from_dict(dict(groups)) if ARVIZ_1 else az.InferenceData(**groups)


def is_inference_data(thing: object) -> bool:
    return isinstance(thing, xr.DataTree) or type(thing).__name__ == "InferenceData"


def groups_of(idata: InferenceData) -> dict[str, xr.Dataset]:
    if isinstance(idata, xr.DataTree):
        return {name: child.to_dataset() for name, child in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def interval_style(prob: float | None, kind: str | None) -> tuple[float, bool, tuple[str, str]]:
    """The probability of `az.summary`'s interval, whether it is the shortest, and its columns."""
    prob = float(az.rcParams["stats.ci_prob"]) if prob is None else prob
    kind = kind or (az.rcParams["stats.ci_kind"] if ARVIZ_1 else "hdi")
    if not ARVIZ_1:
        return prob, kind == "hdi", (f"{kind}_{50 * (1 - prob):g}%", f"{kind}_{50 * (1 + prob):g}%")
    return prob, kind == "hdi", (f"{kind}{100 * prob:g}_lb", f"{kind}{100 * prob:g}_ub")


def elpd_data(
    elpd_i: xr.DataArray,
    pareto_k: xr.DataArray,
    fitted: float,
    n_samples: int,
    good_k: float,
    warning: bool,
    own: Mapping[str, Any],
    **extras: Any,
) -> Any:
    """What `az.loo(pointwise=True)` returns, and `extras`. `fitted` is the score on seen data.

    `own` are fields that ArviZ 1 has for LOO alone, or else for leave-future-out.
    """
    elpd, n = float(elpd_i.values.sum()), elpd_i.size
    se, p = float((n * elpd_i.values.var()) ** 0.5), fitted - elpd
    shared = {"n_samples": n_samples, "n_data_points": n, "warning": warning}
    home: Any = importlib.import_module("arviz_stats.utils") if ARVIZ_1 else az
    if not ARVIZ_1:  # it is printed by position
        entries: dict[str, Any] = {"elpd_loo": elpd, "se": se, "p_loo": p, **shared}
        entries |= {"loo_i": elpd_i.rename("loo_i"), "pareto_k": pareto_k.rename("pareto_shape")}
        entries |= {"scale": "log", "good_k": good_k, **extras}
        return home.ELPDData(data=list(entries.values()), index=list(entries))
    # Earlier releases have one class for every kind.
    kind = getattr(home, "ELPDDataLFO" if "forecast_horizon" in own else "ELPDDataLOO", None)
    build = partial(kind, **own) if kind else partial(home.ELPDData, kind="loo")
    pointwise = {"elpd_i": elpd_i, "pareto_k": pareto_k}
    data = build(elpd=elpd, se=se, p=p, scale="log", good_k=good_k, **pointwise, **shared)
    vars(data).update(own, **extras)
    return data


def pytensor_mode(backend: str) -> Any:
    """The PyTensor mode for `pm.sample`'s `backend` argument, where it goes point by point."""
    from pytensor.compile.mode import Mode

    linkers = {"numba": "NUMBA", "jax": None, "c": Mode(linker="cvm", optimizer="fast_run")}
    if backend not in linkers:
        raise ValueError(f"backend must be None or one of {sorted(linkers)}, not {backend!r}.")
    return linkers[backend]


def jax_and_double_precision() -> tuple[Any, Callable[[], Any]]:
    """JAX, and a context in which it computes in double precision on the calling thread."""
    try:
        jax = importlib.import_module("jax")
    except ImportError as error:
        raise ImportError(
            "backend='jax' needs JAX. Run `pip install 'pymc_is[jax]'`, or leave out the backend "
            "argument."
        ) from error
    home = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
    return jax, lambda: home.enable_x64(True)
