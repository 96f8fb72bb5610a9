"""Refuse a variable whose prior is not in its log density, but in a step method of its own."""

import inspect
from collections import Counter
from typing import Any

import numpy as np
import pymc as pm
from pymc.logprob.transforms import LogTransform
from pymc.step_methods.compound import BlockedStep
from pytensor.tensor.random.op import RandomVariable

from pymc_is.engine import Batched, nodes
from pymc_is.targets.point_masses import parameters_of
from pymc_is.targets.space import FreeVariable, Space


def refuse_own_steps(model: pm.Model, given: Any = None) -> None:
    """A variable that `pm.sample` would leave to such a step, chosen by itself or `given`."""
    for step in given if isinstance(given, list | tuple) else [given]:
        if hasattr(step, "methods"):
            refuse_own_steps(model, list(step.methods))
        elif getattr(step, "vars", None) and not _follows_the_density(type(step)):
            name = model.values_to_rvs.get(step.vars[0], step.vars[0]).name
            raise _own_step(name, type(step), " If the density is all of it, leave out step.")
    homes = (pm, pm.step_methods, pm.sampling.mcmc)  # libraries have added theirs in each
    methods = dict.fromkeys(x for home in homes for x in vars(home).get("STEP_METHODS", ()))
    for method in [x for x in methods if not _follows_the_density(x)]:
        # A sampler for any density is as fit for a plain distribution.
        plain = max(_competence(method, x) for x in (pm.Normal.dist(), pm.Poisson.dist(1)))
        for rv in model.free_RVs:
            claim = _competence(method, rv)
            if claim > plain and all(claim >= _competence(x, rv) for x in methods):
                raise _own_step(rv.name, method)


def _follows_the_density(method: type) -> bool:
    """Whether it is, or refines, one of PyMC's samplers."""
    return any(
        kind.__module__.startswith("pymc.") and not inspect.isabstract(kind)
        for kind in method.__mro__
        if issubclass(kind, BlockedStep)
    )


def _competence(method: Any, rv: Any) -> int:
    return int(method._competence(rv, rv.type.dtype.startswith("float"))[0])


def _own_step(name: str, method: type, other_cure: str = "") -> ValueError:
    return ValueError(
        f"{name!r} needs its own step method, {method.__name__}, which may draw from a prior that "
        "is not in the model's log density. Importance weights know only that density: use "
        f"pm.sample for this model.{other_cure}"
    )


def refuse_placeholders(space: Space, terms: Batched | None) -> None:
    """A variable that can be drawn has a proper prior, which cannot be flat on an endless range.

    `terms` are those of the log density, if each has nodes of its own.
    """
    owners = Counter(rv.owner for rv in space.model.basic_RVs)
    for variable in space.variables.values():
        op = type(variable.rv.owner.op)
        if (
            ("Custom" in op.__name__ or not op.__module__.startswith(("pymc.", "pytensor.")))
            and isinstance(variable.transform, LogTransform | None)
            and owners[variable.rv.owner] == 1  # else one term may hold the density of them all
            and _is_flat(space, variable, terms)
            and _can_be_drawn(space, variable)
        ):
            raise ValueError(
                f"The log density of {variable.name!r} is a placeholder: it is the same for all "
                "values, unlike the variable's draws. Importance weights need the true one. Write "
                "it, use pm.Flat if a flat prior is meant, or use pm.sample with its step method."
            )


def _is_flat(space: Space, variable: FreeVariable, terms: Batched | None) -> bool:
    place = list(space.variables).index(variable.name)
    if terms is not None and variable.transform is None:
        own, density = terms.inputs[place], terms.outputs[place]
    else:
        try:
            bare = space.flat_function(space.model.logp([variable.rv], jacobian=False, sum=False))
        except (NotImplementedError, TypeError, ValueError, RuntimeError):
            return False  # it has a density only together with other variables
        own, density = bare.inputs[place], bare.outputs[0]
    return bool(own.size) and own not in nodes.in_order([density])


def _can_be_drawn(space: Space, variable: FreeVariable) -> bool:
    step = variable.rv.owner
    if not isinstance(step.op, RandomVariable):
        return not variable.improper
    parameters = parameters_of(variable.rv, list(space.examples.values()), space.natural_function)
    try:
        step.op.rng_fn(np.random.default_rng(0), *parameters, None)
    except Exception:  # as pm.Flat's does
        return False
    return True
