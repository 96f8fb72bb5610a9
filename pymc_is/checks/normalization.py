"""Constants that MCMC never notices and that decide the evidence."""

import hashlib
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.arviz import find_observations
from pytensor.compile.mode import Mode

from pymc_is import _compat
from pymc_is.doubts import Doubts, Kind
from pymc_is.proposals.priors import Priors
from pymc_is.targets.density import Target
from pymc_is.targets.distributions.constants import Constant, added_transforms, constant_of
from pymc_is.targets.space import FreeVariable
from pymc_is.targets.terms import rescaled


@dataclass(frozen=True)
class Normalization:
    """`log_constant` is added to the log density so that each prior integrates to one.

    `problems` name the priors that still do not. `is_prior` says that the model is a product of
    proper priors alone, so that its integral is known to be one, and that they draw rightly.
    """

    log_constant: float
    problems: Doubts
    improper: tuple[str, ...]
    is_prior: bool
    data_digest: str


def normalization_of(target: Target) -> Normalization:
    return target.priors_from.keep(Normalization, lambda: _inspect(target.priors_from))


def _inspect(target: Target) -> Normalization:
    model, variables = target.model, target.space.variables.values()
    log_constant, problems = 0.0, []
    bare = not (model.observed_RVs or model.potentials)
    for variable in variables:
        if variable.improper:
            bare = False
            continue
        constant = constant_of(target, variable)
        # A user's own density may be unnormalized on purpose, so its integral stays as written.
        own = "CustomDistRV" in [kind.__name__ for kind in type(variable.rv.owner.op).__mro__]
        is_normalized = constant.measured and constant.log_mass == 0
        if own and not added_transforms(variable) and not is_normalized:
            bare = False
            problems += [_as_written(variable, constant)] * bool(model.observed_RVs)
        elif problem := _problem(variable, constant):
            problems.append(problem)
        else:
            log_constant -= constant.log_mass or 0.0
        bare &= not problems and constant.log_mass == 0
    problems += [
        f"The total_size of {name!r} is not the size of its data, so the evidence is the integral "
        "of a power of the likelihood, and no marginal likelihood. Leave total_size out."
        for name in rescaled(model)
    ]
    improper = tuple(variable.name for variable in variables if variable.improper)
    is_prior = bare and Priors.of(target).faithful
    doubts = tuple(map(Kind.UNNORMALIZED.doubt, problems))
    return Normalization(log_constant, doubts, improper, is_prior, data_digest(model))


def _as_written(variable: FreeVariable, constant: Constant) -> str:
    doubt = "does not integrate" if constant.measured else "could not be shown to integrate"
    return (
        f"The prior of {variable.name!r} {doubt} to 1, so the evidence is the integral of the "
        "model as written, and no marginal likelihood. Normalize its logp."
    )


def _problem(variable: FreeVariable, constant: Constant) -> str | None:
    """Why the evidence cannot be put right for this prior."""
    name, kind = variable.name, type(variable.rv.owner.op).__name__
    added = [type(t).__name__.removesuffix("Transform").lower() for t in added_transforms(variable)]
    if added == ["ordered"]:
        cuts = constant.log_mass is None
    else:
        cuts = bool(added) and not (constant.measured and constant.log_mass == 0)
    if cuts:
        return (
            f"The {' and '.join(added)} transform of {name!r} cuts off part of its prior, which "
            "PyMC does not renormalize, so the evidence is off by an unknown constant. Use a prior "
            "with that support, or identical priors if it is ordered."
        )
    # These two have no exact integral, and sampling shows only a gross fault in a small matrix.
    if "LKJ" in kind and not _lkj_is_normalized(variable):
        return (
            f"This version of PyMC does not normalize the LKJ prior of {name!r}, so the "
            "evidence is off by a constant. Use PyMC 6.4 and positive priors for the scales."
        )
    if "Wishart" in kind and variable.transform is None:
        return (
            f"The Wishart prior of {name!r} has no transform onto symmetric matrices, so the "
            "evidence means nothing. Use pm.LKJCholeskyCov."
        )
    if constant.log_mass is None:
        how = "an amount that depends on its parents" if constant.varies else "an unknown constant"
        return (
            f"The prior of {name!r} does not integrate to 1, so the evidence is off by {how}. "
            "Normalize its logp, or use another distribution."
        )
    if not constant.measured and kind.startswith(("CustomDistRV", "CAR")):
        return (
            f"The prior of {name!r} may not integrate to 1, and its integral could not be "
            "measured, so the evidence may be off by a constant. Build it from distributions "
            "that PyMC normalizes, such as pm.MvNormal."
        )
    return None


def _lkj_is_normalized(variable: FreeVariable) -> bool:
    scales: Any = variable.rv.owner.inputs[-1]
    has_scales = "Cov" in type(variable.rv.owner.op).__name__ and scales.owner is not None
    if has_scales and _compat.default_transform(scales) is None:
        return False  # the scales' prior has mass below zero, which is cut off
    return _compat.PYMC_6 and _lkj_is_exact(has_scales)


@cache
def _lkj_is_exact(has_scales: bool) -> bool:
    """Whether this PyMC's LKJ(2) density of order 3 is the closed form, at one Cholesky factor."""
    factor = np.array([[1, 0, 0], [0.6, 0.8, 0], [0, 0.8, 0.6]])
    # The determinant integrates to 3π²/16, and 0.8 is the Jacobian from the factor.
    exact = np.log(np.linalg.det(factor) ** 2 * 0.8 / (3 * np.pi**2 / 16))
    if has_scales:
        options = {"sd_dist": pm.Uniform.dist(0.5, 1.5), "compute_corr": False}
        found = pm.logp(pm.LKJCholeskyCov.dist(2, 3, **options), factor[np.tril_indices(3)])
        exact += np.log(0.8 * 0.6)  # the Jacobian of each row's length and direction
    else:
        found = pm.logp(pm.LKJCorr.dist(n=3, eta=2), factor)
    return bool(np.isclose(found.eval(mode=Mode("py", None)), exact))


def data_digest(model: pm.Model) -> str:
    """The same for the same observed numbers, whatever their names, shapes, order and types."""
    arrays = [np.ravel(np.asarray(x, float)) for x in find_observations(model).values()]
    numbers = np.sort(np.concatenate([np.zeros(0), *arrays])) + 0.0
    return hashlib.sha256(numbers.astype("<f4").tobytes()).hexdigest()[:16]
