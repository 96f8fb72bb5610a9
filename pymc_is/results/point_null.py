"""The result for a model with no free variable, whose evidence is just its likelihood."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_is import _arguments
from pymc_is.checks.normalization import data_digest
from pymc_is.results.record import Record, WeightedDraws
from pymc_is.targets.space import Values
from pymc_is.targets.terms import evaluated, exact_terms


def point_null(
    model: pm.Model, var_names: Any, chains: int, draws: int
) -> tuple[WeightedDraws, Values]:
    """Equal weights with the Deterministics at their one value, and the log likelihood."""
    if not (model.observed_RVs or model.potentials):
        raise ValueError(
            "The model has no free variable and no data, so there is nothing to estimate. Add a "
            "variable, such as pm.Flat."
        )
    terms = evaluated(model, exact_terms(model))
    logp = float(sum(term.sum() for term in terms))
    if not np.isfinite(logp):
        pairs = zip((*model.observed_RVs, *model.potentials), terms, strict=True)
        names = [variable.name for variable, term in pairs if not np.isfinite(term).all()]
        raise ValueError(
            f"The log density of {names} is {logp}, and the model has no free variable that could "
            "change that. Check its parameters and data with model.debug()."
        )
    names = _arguments.var_names(var_names, (x.name for x in model.deterministics))
    fixed = evaluated(model, [model[name] for name in names]) if names else []
    shape = (chains, draws)

    def repeated(variables: list[Any], arrays: list[np.ndarray]) -> Values:
        pairs = zip(variables, arrays, strict=False)
        return {v.name: np.broadcast_to(x[..., 0], shape + x.shape[:-1]) for v, x in pairs}

    typed = [x.astype(model[name].type.dtype) for name, x in zip(names, fixed, strict=True)]
    values = repeated([model[name] for name in names], typed)
    stats = {name: np.full(shape, logp) for name in ("log_weight", "log_target", "lp")}
    stats["log_proposal"] = np.zeros(shape)
    words = "none, as the model has no free variable"
    record = Record("iid", words, data_digest=data_digest(model), n_draws=chains * draws)
    result = WeightedDraws(values, stats, np.zeros(shape, np.int32), record)
    return result, repeated(model.observed_RVs, terms)
