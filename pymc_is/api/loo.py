"""`loo`: cross-validation that mends its own bad folds."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_is import _arguments, _compat
from pymc_is.cross_validation.folds import DataLayout, Folds, layouts_of, observed_named
from pymc_is.cross_validation.leaving_out import LeavingOut
from pymc_is.cross_validation.log_weights import log_weights
from pymc_is.cross_validation.multivariate import JointNormal
from pymc_is.cross_validation.observations import Observations, Observed, is_joint_normal
from pymc_is.cross_validation.scores import Score, collected, reported
from pymc_is.parallel.runner import Runner
from pymc_is.results.sources import checked_source
from pymc_is.runtime.progress import progress
from pymc_is.targets.cache import model_from, stand_in, target_of
from pymc_is.targets.density import Target
from pymc_is.targets.terms import evaluated


def loo(
    idata: _compat.InferenceData,
    *,
    groups: Any = None,
    var_name: str | Sequence[str] | None = None,
    model: pm.Model | None = None,
    cores: int | None = None,
    executor: Any = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Any:
    """Leave-one-out or leave-group-out cross-validation, with no refit to write.

    A fold takes importance weights where they serve, with its own latents integrated out if it has
    any. Otherwise it takes moment matching, or a refit.

    Parameters
    ----------
    idata
        An MCMC trace, or a result of `sample`. It needs no `log_likelihood` group.
    groups
        A label for each observation. Those with the same label are left out, and scored, jointly.
        A DataArray is lined up by its dims. For several variables, give the labels end to end, or
        a dict by name, or one array that fits each.
    var_name
        The observed variable to score, or a list of them. The others always stay in.
    model
        The model that `idata` was drawn from; by default that of the `with` block.
    cores, executor
        As in `sample`. An executor takes whole refits.
    random_seed, progressbar
        As in `pm.sample`.

    Returns
    -------
    ELPDData
        ArviZ's, pointwise. It also has each fold's `method_i`, `mcse_i` and `reliable_i`, and
        `influence_pareto_k`, the k of its plain weights. `pareto_k` is that of the method used.
        `mcse` is the Monte Carlo error of the total. On ArviZ 1, `log_weights` are for the draws in
        `idata.posterior`, and NaN for a fold that those cannot stand for.
        After Ctrl-C it is `partial`: the folds in `finished_i` have their scores, and the others
        and the totals are NaN.

    Warns
    -----
    ImportanceWarning
        If `idata` is doubtful, or a fold stays so, or the call was interrupted.

    Examples
    --------
    >>> y = [0.1, 0.4, 1.3, 1.2, 2.1, 2.4]
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pm.Normal("slope") * np.arange(6), observed=y)
    ...     idata = pmis.sample(random_seed=1)
    ...     folds = pmis.loo(idata, random_seed=1)
    >>> folds.reliable_i.values
    array([ True,  True,  True,  True,  True,  True])
    """
    seed, root = _arguments.seed_sequence(random_seed), stand_in(model_from(model).root)
    rvs = observed_named(root, var_name)
    if not root.free_RVs:
        return _of_point_null(root, rvs, groups)
    target, observe = target_of(model), partial(_observations, names=tuple(rv.name for rv in rvs))
    folds = Folds.of(layouts_of(list(observe(target).parts)), groups)
    source = checked_source(target, idata)
    runner = Runner(target, cores, executor)
    with runner, progress(progressbar, "Cross-validating") as show:
        show(description="Cross-validating", total=folds.array.size)
        run = LeavingOut(runner, source, observe, folds, seed)
        scores = collected(run.scores(), folds.array.size, show)
    problems, n_draws = (*source.problems, *source.weight_problems), source.labels.size
    weights, fitted = log_weights(observe(target), folds, run.sound, idata), float(run.fitted.sum())
    result = reported(
        folds, scores, list(run.influences), fitted, n_draws, problems, log_weights=weights
    )
    runner.raise_if_lost(result)
    return result


def _observations(target: Target, names: tuple[str, ...]) -> Observations:
    def build() -> Observations:
        rvs = [target.model[name] for name in names]
        if len(rvs) == 1 and is_joint_normal(rvs[0]):
            return JointNormal(target, rvs[0]).checked_apart()
        return Observations([Observed(target, rv) for rv in rvs]).checked_apart()

    return target.keep((Observations, names), build)


def _of_point_null(model: pm.Model, rvs: list[Any], groups: Any) -> Any:
    """With nothing to learn, an observation's score is its likelihood."""
    terms = [x[..., 0] for x in evaluated(model, model.logp(rvs, sum=False))]
    pairs = zip(rvs, terms, strict=True)
    layouts = [DataLayout.of(model, rv.name, np.ones(x.shape, bool)) for rv, x in pairs]
    folds = Folds.of(layouts, groups)
    elpds = folds.members @ np.concatenate([x.ravel() for x in terms])
    scores = [Score(elpd, 0.0, -1.0, "exact") for elpd in elpds]
    return reported(folds, scores, [-1.0] * len(scores), float(elpds.sum()), 1, ())
