"""Read a model's free variables from a trace."""

import numpy as np

from pymc_is import _compat
from pymc_is.libraries.formulas import INTERFACE, effect_of, formula_of
from pymc_is.targets.atoms import latent_of
from pymc_is.targets.space import Space, Values


def is_on_bambis_scales(idata: _compat.InferenceData) -> bool:
    """Whether it is our result for a Bambi model."""
    stats = _compat.groups_of(idata).get("weighted_stats")
    return stats is not None and stats.attrs.get(INTERFACE) == "bambi"


def free_values(space: Space, idata: _compat.InferenceData, group: str, argument: str) -> Values:
    """The draws of all chains, one chain after another."""
    groups = _compat.groups_of(idata)
    if group not in groups:
        raise ValueError(f"{argument} has no {group} group. Pass the result of pm.sample.")
    formula = formula_of(space.model) if groups[group].attrs.get(INTERFACE) == "bambi" else None
    if not formula and is_on_bambis_scales(idata):
        raise ValueError(
            f"{argument} is on Bambi's scales. Pass the Bambi model itself, and not the PyMC "
            "model inside it."
        )
    values, offsets = {}, []
    for name, variable in space.variables.items():
        if formula and name not in groups[group] and effect_of(name) in groups[group]:
            offsets.append(name)
        if name not in groups[group] and (whole := latent_of(variable.rv)):
            raise ValueError(
                f"{whole!r} has a point mass, which MCMC and variational fits do not weigh "
                f"rightly, and {argument} has no draws of {name!r}, which is sampled in its place. "
                "Use a result of pmis.sample without var_names, or proposal='auto'."
            )
        if (stored := effect_of(name) if name in offsets else name) not in groups[group]:
            raise ValueError(
                f"{argument} has no draws of the free variable {name!r}. It must come from a model "
                "with the same variables, sampled without var_names."
            )
        order = [d for d in space.model.named_vars_to_dims.get(stored, ()) if formula and d]
        draws = groups[group][stored].transpose(*order, ..., "chain", "draw").values
        if draws.shape[:-2] != variable.shape:
            raise ValueError(
                f"{name!r} has shape {draws.shape[:-2]} in {argument}, and {variable.shape} in the "
                "model. They must match."
            )
        values[name] = np.asarray(draws, float).reshape(*variable.shape, -1)
    if offsets:  # each holds its effect so far, which is the offset times a scale
        ones = (np.ones_like(x) if name in offsets else x for name, x in values.items())
        scales = space.natural_function([space.model[effect_of(name)] for name in offsets])(*ones)
        with np.errstate(all="ignore"):
            values |= {name: values[name] / x for name, x in zip(offsets, scales, strict=True)}
    return formula.shifted(values, +1) if formula else values
