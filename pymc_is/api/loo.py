"""`loo`: cross-validation that mends its own bad folds."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_is import _arguments, _compat
from pymc_is.cross_validation.scoring import Score, Scorer
from pymc_is.estimators.weights import Weights
from pymc_is.parallel.runner import Runner
from pymc_is.results.record import is_ours
from pymc_is.results.sources import mismatch_of, source_of
from pymc_is.runtime.progress import progress
from pymc_is.targets.cache import model_from, target_of
from pymc_is.targets.density import Target
from pymc_is.targets.folds import likelihood_of

_NAMED = 5  # doubtful folds, in a warning


def loo(
    idata: _compat.InferenceData,
    *,
    groups: Any = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Any:
    """Leave-one-out or leave-group-out cross-validation, with no refit to write.

    A fold takes Pareto-smoothed weights where they serve, then moment matching, then annealing.

    Parameters
    ----------
    idata
        An MCMC trace, or a result of `sample`. It needs no `log_likelihood` group.
    groups
        A label for each observation. Those with the same label are left out, and scored, jointly.
    var_name
        The observed variable to score, if there are several. The others always stay in.
    model
        The model that `idata` was drawn from; by default that of the `with` block.
    random_seed, progressbar
        As in `pm.sample`.

    Returns
    -------
    ELPDData
        ArviZ's, pointwise. It also has each fold's `method_i`, `mcse_i` and `reliable_i`, and
        `influence_pareto_k`, the k of its plain weights. `pareto_k` is that of the method used.

    Warns
    -----
    ImportanceWarning
        If `idata` is doubtful, or a fold stays so.
    """
    seed = _arguments.seed_sequence(random_seed)
    if not _compat.is_inference_data(idata):
        raise TypeError(
            f"idata must be the result of pmis.sample or pm.sample, not {type(idata).__name__}."
        )
    name = _observed_name(model_from(model).root, var_name)
    target = target_of(model)
    labels, layout = _folds(target, name, groups)
    source = source_of(target, idata, "model")
    # Another sampler may record its densities in another way, so for a trace this is only a doubt.
    if is_ours(idata) and mismatch_of("model") in source.record.problems:
        raise ValueError(mismatch_of("model"))
    with Runner(target) as runner, progress(progressbar, "Cross-validating") as show:
        scorer = Scorer(runner, source, name, labels, seed)
        show(description="Cross-validating", total=layout.size)
        scores, influences, fitted = [], [], 0.0
        for fold, log_likelihood in enumerate(scorer.folds.log_likelihoods(scorer.z)):
            score, influence = scorer.score(fold, log_likelihood)
            scores.append(score)
            influences.append(influence)
            fitted += Weights.from_log(scorer.log_weight + log_likelihood).log_mean
            show(advance=1)

    def pointwise(values: list[Any], name: str) -> xr.DataArray:
        return layout.copy(data=np.reshape(values, layout.shape)).rename(name)

    problems = [*source.record.problems, *source.weight_problems, *_doubts(scores, layout)]
    _arguments.warn(problems)
    return _compat.elpd_data(
        pointwise([score.elpd for score in scores], "elpd_i"),
        pointwise([score.pareto_k for score in scores], "pareto_k"),
        fitted,
        source.labels.size,
        scorer.good_k,
        bool(problems),
        method_i=pointwise([score.method for score in scores], "method_i"),
        mcse_i=pointwise([score.mcse for score in scores], "mcse_i"),
        reliable_i=pointwise([not score.problems for score in scores], "reliable_i"),
        influence_pareto_k=pointwise(influences, "influence_pareto_k"),
    )


def _observed_name(model: pm.Model, var_name: Any) -> str:
    names = [rv.name for rv in model.observed_RVs]
    potentials = [term.name for term in model.potentials]
    var_name = getattr(var_name, "name", var_name)
    if potentials and (not names or var_name in potentials):
        raise ValueError(
            f"A Potential, as in {potentials}, has no observations to leave out. Write the "
            "likelihood as an observed variable, such as pm.CustomDist(..., logp=..., observed=y)."
        )
    if not names:
        raise ValueError("The model has no observed variable to score. Give one observed= data.")
    if var_name is None and len(names) > 1:
        raise ValueError(
            f"The model has several observed variables, {names}. Choose one with var_name."
        )
    if var_name is not None and var_name not in names:
        raise _arguments.unknown_name(var_name, names, "var_name")
    return var_name or names[0]


def _folds(target: Target, name: str, groups: Any) -> tuple[np.ndarray, xr.DataArray]:
    """The number of each observation's fold, and an array with the folds' dims and coords."""
    shape, model = likelihood_of(target, name).shape, target.model
    if (size := int(np.prod(shape))) < 2:
        raise ValueError(
            f"{name!r} has one joint log density, so no part of it can be left out. Write it as "
            "observations that are independent given the free variables, and do not sum its logp."
        )
    if groups is None:
        named = [*model.named_vars_to_dims.get(name, ()), *[None] * len(shape)]
        dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(named[: len(shape)])]
        coords = {}
        for dim, length in zip(dims, shape, strict=True):
            known = model.coords.get(dim)
            fits = known is not None and len(known) == length
            coords[dim] = pd.Index(list(known), tupleize_cols=False) if fits else np.arange(length)
        return np.arange(size), xr.DataArray(np.zeros(shape), coords, dims)
    given = np.asarray(groups)
    if given.shape not in (shape, (size,)):
        raise ValueError(
            f"groups has shape {given.shape}, and {name!r} has observations of shape {shape}. Give "
            "one label for each. A multivariate observation counts as one."
        )
    labels, names = pd.factorize(given.ravel(), sort=True)
    if (labels < 0).any():
        raise ValueError("groups has missing labels. Give every observation one.")
    if len(names) < 2:
        raise ValueError("groups has only one label, which would leave no data. Give two or more.")
    return labels, xr.DataArray(np.zeros(len(names)), {"group": names}, ["group"])


def _doubts(scores: list[Score], layout: xr.DataArray) -> list[str]:
    if not (doubtful := [fold for fold, score in enumerate(scores) if score.problems]):
        return []
    places = zip(layout.dims, np.unravel_index(doubtful[:_NAMED], layout.shape), strict=True)
    labels = zip(*(layout[dim].values[index] for dim, index in places), strict=True)
    names = "; ".join(", ".join(map(str, label)) for label in labels)
    return [
        f"The elpd of {len(doubtful)} of {len(scores)} folds stays doubtful ({names}"
        f"{'; ...' * (len(doubtful) > _NAMED)}): see reliable_i. Without the first of them:",
        *dict.fromkeys(scores[doubtful[0]].problems),
    ]
