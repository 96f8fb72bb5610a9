"""Quantiles of a result, with their errors."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_is import _arguments, _compat
from pymc_is.checks import reliability
from pymc_is.estimators.means import self_normalized_mean
from pymc_is.estimators.quantiles import Quantiles, Ranked
from pymc_is.parallel.remote import on_one_blas_thread
from pymc_is.results.datasets import DataSets, has_sets
from pymc_is.results.evaluation import Evaluated, evaluated
from pymc_is.results.record import WeightedDraws, read
from pymc_is.results.reports import Estimate, estimate_of, shaped


@on_one_blas_thread
def quantile(f: Any, q: Any, idata: _compat.InferenceData, *, model: Any = None) -> Estimate:
    """Estimate quantiles of `f` from the weighted draws.

    Parameters
    ----------
    f, model
        As for `expect`.
    q
        A probability strictly between 0 and 1, or several.
    idata
        A result of `sample`, `reweight` or `predict`.

    Returns
    -------
    Estimate
        The least value with at least `q` of the weight at or below it, smoothed where that is
        sharper. The axes of `q` come before those of `f`, as in NumPy. `ess`, `pareto_k` and
        `strata` describe that share of weight.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.Binomial("heads", 10, pm.Beta("p", 1, 1), observed=7)
    ...     idata = pmis.sample(random_seed=1)
    >>> pmis.quantile("p", [0.1, 0.9], idata).value.round(1)
    array([0.5, 0.8])
    """
    probabilities = _probabilities(q)
    if has_sets(idata):
        at = (sets := DataSets(idata)).function(f)
        estimate = sets.estimate(lambda one: _quantiles(at(one), probabilities, one))
    else:
        result = read(idata)
        estimate = _quantiles(evaluated(f, idata, result, model), probabilities, result)
    _arguments.warn(estimate.problems[: _arguments.MOST_WARNED])
    return estimate


def _quantiles(given: Evaluated, probabilities: np.ndarray, result: WeightedDraws) -> Estimate:
    values, label = given.values, given.label
    quantiles, found, shares = Quantiles(result.weights, result.design), {}, {}
    problems = [*given.problems, *result.common_problems]
    for j, column in enumerate(values.reshape(len(values), -1).T):
        ranked = Ranked.of(column, result.weights)
        problems += result.problems_of(column, label)
        for i, probability in enumerate(probabilities.ravel().tolist()):
            found[i, j] = one = quantiles.at(ranked, probability)
            shares[i, j] = self_normalized_mean(column <= one.value, result.weights, result.design)
            problems += reliability.quantile_problems(one, probability, label)
    places, shape = sorted(found), probabilities.shape + values.shape[1:]
    return replace(
        estimate_of([shares[place] for place in places], shape, problems, result.record.strata),
        value=shaped((found[place].value for place in places), shape),
        mcse=shaped((found[place].mcse for place in places), shape),
        dof=shaped((found[place].dof for place in places), shape),
    )


def _probabilities(q: Any) -> np.ndarray:
    try:
        if _compat.is_inference_data(q) or np.asarray(q).dtype.kind not in "iuf":
            raise TypeError
    except (TypeError, ValueError):
        raise TypeError(
            f"q must be a probability or a list of them, not this {type(q).__name__}. "
            "Call quantile(f, [0.025, 0.975], idata)."
        ) from None
    probabilities = np.asarray(q, dtype=float)
    if not (probabilities.size and ((probabilities >= 0) & (probabilities <= 1)).all()):
        raise ValueError(
            f"q must lie between 0 and 1, not {q!r}. Write the 97.5th percentile as 0.975."
        )
    if np.isin(probabilities, (0, 1)).any():
        raise ValueError(
            "q must lie strictly between 0 and 1: those two are the ends of the support, which "
            "draws cannot estimate. Ask for a probability such as 0.001 or 0.999."
        )
    return probabilities
