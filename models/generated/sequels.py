"""What a modeller does after the fit: new data, an intervention, and cross-validation."""

import numpy as np
import pymc as pm

import pymc_is as pmis
from models.generated.quadrature import USABLE_ERROR

ERRORS = 5


def change_faults(case, idata, reference):
    """Where `eta` is off under `pm.do`, and then after `pm.set_data`. The data are put back."""
    data, weights = case.change
    exact = sum(w @ reference.moments[name][0] for name, w in weights.items())
    slack = reference.error * sum(abs(w) @ reference.moments[k][1] for k, w in weights.items())
    model = case.model
    before = {name: model[name].get_value() for name in data}
    treated = pm.do(model, {k: _like(model[k], x) for k, x in data.items()})
    estimates = {"do": pmis.expect(treated["eta"], idata, model=treated)}
    try:
        pm.set_data(data, model=model)
        estimates["set_data"] = pmis.expect("eta", idata, model=model)
    finally:
        pm.set_data(before, model=model)
    return [
        f"eta after {way} off by {z:.1f} errors"
        for way, found in estimates.items()
        if found.reliable
        and not (z := np.max(abs(found.value - exact) / np.hypot(found.mcse, slack))) <= ERRORS
    ]


def _like(variable, values):
    dims, values = getattr(variable, "dims", None), values.astype(variable.type.dtype)
    return pm.dims.as_xtensor(values, dims=dims) if dims else values


def loo_verdict(case, idata):
    """A verdict and its reasons. The fold with the largest k is set against quadrature."""
    try:
        folds = pmis.loo(idata, model=case.model, random_seed=0, progressbar=False, cores=1)
    except ValueError as error:
        if not any(
            repr(rv.name) in str(error) for rv in (*case.model.observed_RVs, *case.model.potentials)
        ):
            raise
        return "refused", [str(error)]
    if folds.warning:
        return "flagged", []
    each = np.ravel(folds.elpd_i if hasattr(folds, "elpd_i") else folds.loo_i)
    if not np.isfinite(each).all():
        return "WRONG", ["a fold's elpd is not finite"]
    row = int(np.nan_to_num(np.ravel(folds.pareto_k)).argmax())
    if not case.leaving_out or not (rest := case.leaving_out(row)).error <= USABLE_ERROR:
        return "unchecked", []
    gap = each[row] - (case.exact.log_integral - rest.log_integral)
    error = np.hypot(np.ravel(folds.mcse_i)[row], case.exact.error + rest.error)
    if not abs(gap) <= ERRORS * error:
        return "WRONG", [f"fold {row} off by {gap:.3g}, {abs(gap) / error:.1f} errors"]
    return "right", []
