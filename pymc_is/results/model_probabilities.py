"""Posterior probabilities of models, from their evidences."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_is import _arguments, _compat
from pymc_is.results.estimates import comparable_evidences
from pymc_is.results.reports import with_plain_names


def model_probabilities(
    results: Mapping[str, _compat.InferenceData],
    *,
    prior: Mapping[str, float] | Sequence[float] | None = None,
) -> pd.DataFrame:
    """Estimate the posterior probabilities of several models of the same data.

    Parameters
    ----------
    results
        For each model's name, its result from `sample`. The runs must be independent and have
        proper priors. A point null is a model with no free variable.
    prior
        The models' prior probabilities or odds, by name or in their order. By default equal.

    Returns
    -------
    DataFrame
        By name: `log_evidence` and its `mcse`, `probability` and its `probability_mcse`, and
        `reliable`. Each probability rests on all the evidences, so a doubt about one makes every
        row unreliable, unless that model's prior is zero. The warning names the model.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.Binomial("heads", 10, pm.Beta("p", 1, 1), observed=7)
    ...     idata = pmis.sample(random_seed=1)
    >>> with pm.Model():
    ...     _ = pm.Binomial("heads", 10, 0.5, observed=7)
    ...     fair = pmis.sample()
    >>> table = pmis.model_probabilities({"any": idata, "fair": fair})
    >>> table["probability"].round(2).tolist()
    [0.44, 0.56]
    """
    if not isinstance(results, Mapping) or _compat.is_inference_data(results):
        raise TypeError(
            "results must be a dict from each model's name to its result, such as "
            f'{{"null": a, "effect": b}}, not {type(results).__name__}.'
        )
    names = list(results)
    if len(names) < 2:
        raise ValueError(
            f"results holds only {names}. Give at least two models, or use log_evidence for one."
        )
    odds = _prior_odds(prior, names)
    evidences = comparable_evidences({f"results[{name!r}]": results[name] for name in names})
    values, errors = np.array([(one.value, one.mcse) for one in evidences]).T
    with np.errstate(divide="ignore"):
        probability = special.softmax(values - values[odds > 0].max() + np.log(odds))
    # d log pᵢ / d log Zⱼ is δᵢⱼ - pⱼ. Summing the others keeps the digits of 1 - pᵢ near one.
    slopes = (np.eye(len(names)) - 1) * probability
    np.fill_diagonal(slopes, -slopes.sum(axis=1))
    parts = slopes * np.where(odds > 0, errors, 0.0)
    sound = np.array([one.reliable for one in evidences])
    _arguments.warn(
        f"The evidence of {name!r} is in doubt. {' '.join(one.problems)}"
        for name, one in zip(names, evidences, strict=True)
        if not one.reliable
    )
    columns = {
        "log_evidence": values,
        "mcse": errors,
        "probability": probability,
        "probability_mcse": probability * np.hypot.reduce(parts, axis=1),
        "reliable": sound & sound[odds > 0].all(),
    }
    return with_plain_names(pd.DataFrame(columns, index=names))


def _prior_odds(prior: Any, names: list[str]) -> np.ndarray:
    if prior is None:
        return np.ones(len(names))
    if isinstance(prior, pd.Series):
        prior = prior.to_dict()
    if isinstance(prior, Mapping):
        for name in prior:
            if name not in names:
                raise _arguments.unknown_name(name, map(str, names), "prior")
        if missing := [name for name in names if name not in prior]:
            raise ValueError(f"prior lacks {missing}. Give every model a prior probability.")
        prior = [prior[name] for name in names]
    try:
        odds = np.asarray(prior, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            f"prior must be a dict or a sequence of numbers, one for each model, not {prior!r}."
        ) from None
    if odds.shape != (len(names),):
        raise ValueError(f"prior must have one number for each of {names}, not {prior!r}.")
    if not (np.isfinite(odds).all() and odds.min() >= 0 and odds.max() > 0):
        raise ValueError(
            f"prior must be finite, not negative and not all zero, but is {prior!r}. Give "
            "probabilities or odds, not their logarithms."
        )
    return odds
