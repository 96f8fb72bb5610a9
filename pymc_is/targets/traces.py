"""Read a model's free variables from a trace."""

import numpy as np

from pymc_is import _compat
from pymc_is.targets.atoms import latent_of
from pymc_is.targets.space import Space, Values


def free_values(space: Space, idata: _compat.InferenceData, group: str, argument: str) -> Values:
    """The draws of all chains, one chain after another."""
    groups = _compat.groups_of(idata)
    if group not in groups:
        raise ValueError(f"{argument} has no {group} group. Pass the result of pm.sample.")
    values = {}
    for name, variable in space.variables.items():
        if name not in groups[group] and (whole := latent_of(variable.rv)):
            raise ValueError(
                f"{whole!r} has a point mass, which MCMC and variational fits do not weigh "
                f"rightly, and {argument} has no draws of {name!r}, which is sampled in its place. "
                "Use a result of pmis.sample without var_names, or proposal='auto'."
            )
        if name not in groups[group]:
            raise ValueError(
                f"{argument} has no draws of the free variable {name!r}. It must come from a model "
                "with the same variables, sampled without var_names."
            )
        draws = groups[group][name].transpose(..., "chain", "draw").values
        if draws.shape[:-2] != variable.shape:
            raise ValueError(
                f"{name!r} has shape {draws.shape[:-2]} in {argument}, and {variable.shape} in the "
                "model. They must match."
            )
        values[name] = np.asarray(draws, float).reshape(*variable.shape, -1)
    return values
