"""Constants that MCMC never notices and that decide the evidence."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.arviz import find_observations
from pymc.distributions.transforms import _default_transform
from scipy import special

from pymc_is import _compat
from pymc_is.target.density import Target
from pymc_is.target.space import FreeVariable


@dataclass(frozen=True)
class Normalization:
    """`log_constant` is added to the log density so that each prior integrates to one.

    `problems` name the priors that still do not. `is_prior` says that the model is a product of
    proper priors alone, so that its integral is known to be one.
    """

    log_constant: float
    problems: tuple[str, ...]
    improper: tuple[str, ...]
    is_prior: bool
    data_digest: str


def normalization_of(target: Target) -> Normalization:
    return target.keep(Normalization, lambda: _inspect(target))


def _inspect(target: Target) -> Normalization:
    model, variables = target.model, target.space.variables.values()
    constant, problems, restricted = 0.0, [], False
    for variable in variables:
        name, kind = variable.name, type(variable.rv.owner.op).__name__
        if variable.improper:
            continue
        extra = _added_transforms(variable)
        restricted |= bool(extra)
        if extra == ["Ordered"] and _exchangeable(target, variable):
            constant += np.prod(variable.shape[:-1]) * special.gammaln(variable.shape[-1] + 1)
        elif extra:
            problems.append(
                f"The {' and '.join(extra).lower()} transform of {name!r} cuts off part of its "
                "prior, which PyMC does not renormalize, so the evidence is off by an unknown "
                "constant. Use a prior with that support, or identical priors if it is ordered."
            )
        if "LKJ" in kind and not _lkj_is_normalized(variable):
            problems.append(
                f"This version of PyMC does not normalize the LKJ prior of {name!r}, so the "
                "evidence is off by a constant. Use PyMC 6 and positive priors for the scales."
            )
        if "Wishart" in kind and variable.transform is None:
            problems.append(
                f"The Wishart prior of {name!r} has no transform onto symmetric matrices, so the "
                "evidence means nothing. Use pm.LKJCholeskyCov."
            )
    improper = tuple(variable.name for variable in variables if variable.improper)
    bare = not (model.observed_RVs or model.potentials or improper or problems or restricted)
    custom = any("CustomDist" in type(v.rv.owner.op).__name__ for v in variables)
    return Normalization(
        float(constant), tuple(problems), improper, bare and not custom, _digest(model)
    )


def _added_transforms(variable: FreeVariable) -> list[str]:
    """The transforms that narrow a variable's support beyond its distribution's own."""
    if variable.transform is None:
        return []
    op = variable.rv.owner.op
    default = _default_transform(op, variable.rv)
    if hasattr(variable.rv.type, "dims") or "CustomDist" in type(op).__name__:
        default = variable.transform  # their default is not on record
    chain = getattr(variable.transform, "transform_list", [variable.transform])
    names = [type(part).__name__.removesuffix("Transform") for part in chain]
    if default is None:
        return names
    same = {"LogExpM1": "Log"}
    own = type(default).__name__.removesuffix("Transform")
    if own == "Chained" or default is variable.transform:
        return [name for name in names if name == "Ordered"]
    return [name for name in names if same.get(name, name) != own]


def _exchangeable(target: Target, variable: FreeVariable) -> bool:
    """Whether the prior is the same in any order, so that each order has mass 1/n!."""
    space = target.space
    if getattr(variable.transform, "positive", False) or not variable.shape:
        return False
    density = space.natural_function([pm.logp(variable.rv, variable.rv, warn_rvs=False).sum()])
    offsets = np.random.default_rng(0).normal(0, 0.5, (space.dim, 4))
    values = space.natural(space.initial_point[:, None] + offsets * ~space.discrete[:, None])
    x = values[variable.name]
    orders = (x, np.flip(x, -2), np.roll(x, 1, -2))
    first, *others = (density(*(values | {variable.name: y}).values())[0] for y in orders)
    return bool(np.isfinite(first).all() and np.allclose(first, others, rtol=1e-9, atol=1e-9))


def _lkj_is_normalized(variable: FreeVariable) -> bool:
    scales: Any = variable.rv.owner.inputs[-1]
    has_scales = "Cov" in type(variable.rv.owner.op).__name__ and scales.owner is not None
    if has_scales and _default_transform(scales.owner.op, scales) is None:
        return False  # the scales' prior has mass below zero, which is cut off
    return _compat.PYMC_6


def _digest(model: pm.Model) -> str:
    """The same for the same observed numbers, whatever their names, shapes, order and types."""
    arrays = [np.ravel(np.asarray(x, float)) for x in find_observations(model).values()]
    numbers = np.sort(np.concatenate([np.zeros(0), *arrays])) + 0.0
    return hashlib.sha256(numbers.astype("<f4").tobytes()).hexdigest()[:16]
