"""The terms of a model's log density, as PyMC writes them."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.variational.minibatch_rv import get_scaling
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_is.engine import Batched

_SCALED = "MinibatchRandomVariable"  # PyMC's Op for `total_size`, with or without minibatches


def exact_terms(model: pm.Model) -> list[Any]:
    """The terms of the log density, or an error where one is random."""
    for rv in model.basic_RVs:
        kinds = {kind.__name__ for kind in type(rv.owner.op).__mro__}
        if "SimulatorRV" in kinds:
            raise ValueError(
                f"{rv.name!r} is a pm.Simulator, whose log density is random. Importance weights "
                "need an exact one: use pm.sample_smc for this model."
            )
        data = [model.rvs_to_values[rv], *rv.owner.inputs]
        steps = {type(v.owner.op).__name__ for v in ancestors(data) if v.owner} - {_SCALED}
        if any("Minibatch" in name for name in steps):
            raise ValueError(
                f"{rv.name!r} uses pm.Minibatch, which makes the log density random. Importance "
                "weights need an exact one: give the model all its data."
            )
    try:
        terms = model.logp(sum=False)
    except (ValueError, NotImplementedError, RuntimeError) as error:
        raise ValueError(
            f"PyMC cannot give this model an exact log density: {error} Every random quantity "
            "must be a named variable of the model, with a logp."
        ) from None
    for term in terms:
        shapes = [v for v in ancestors([term]) if v.owner and "Shape" in type(v.owner.op).__name__]
        if any(isinstance(v.type, RandomType) for v in ancestors([term], shapes)):
            raise ValueError(
                f"The log density term {term.name!r} is random: it uses a .dist() or another "
                "random draw. Make that a named variable of the model."
            )
    return terms


def rescaled(model: pm.Model) -> list[str]:
    """The observed variables whose `total_size` is not that of their data. Their terms are powers
    of densities."""
    names = []
    for rv in [x for x in model.observed_RVs if type(x.owner.op).__name__ == _SCALED]:
        power = get_scaling(rv.owner.inputs[1:], model.rvs_to_values[rv].shape)
        names += [rv.name] * (not np.isclose(evaluated(model, [power])[0].item(), 1, 1e-12, 0))
    return names


def evaluated(model: pm.Model, outputs: list[Any]) -> list[np.ndarray]:
    """Outputs that depend on the data alone, each with a last axis of one draw."""
    observed = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    return Batched([], outputs, [], fixed=observed)(n=1)
