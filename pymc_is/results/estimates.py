"""Expectations, evidences and diagnostics of a result."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_is import _arguments, _compat
from pymc_is.checks import reliability
from pymc_is.doubts import Scope, distinct, within
from pymc_is.estimators.means import plain_mean, self_normalized_mean
from pymc_is.parallel.remote import on_one_blas_thread
from pymc_is.results.conditional_means import means_of
from pymc_is.results.datasets import DataSets, has_sets
from pymc_is.results.evaluation import Evaluated, evaluated
from pymc_is.results.record import WeightedDraws, read
from pymc_is.results.reports import Diagnostics, Estimate, estimate_of
from pymc_is.results.sources import same_observations


@on_one_blas_thread
def expect(
    f: Any, idata: _compat.InferenceData, *, self_normalized: bool = True, model: Any = None
) -> Estimate:
    """Estimate the expectation of `f` from the weighted draws.

    Parameters
    ----------
    f
        A variable's name, a PyTensor expression of the model's variables, or a NumPy function
        whose parameters are named after variables and get arrays with one leading draw axis.
    idata
        A result of `sample` or `reweight`.
    self_normalized
        If False, the plain mean of f·w, which estimates the integral of `f` times the target's
        density as written, normalized or not.
    model
        The model whose variables `f` names. After `pm.set_data`, or for a model from `pm.do`, a
        Deterministic is computed again from the draws of the free variables. Otherwise it is
        needed only for observed variables, which stand for their data, and for a Deterministic
        that was not stored.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.Binomial("heads", 10, pm.Beta("p", 1, 1), observed=7)
    ...     idata = pmis.sample(random_seed=1)
    >>> round(pmis.expect(lambda p: p**2, idata).value, 2)  # two more heads
    0.46
    """
    if has_sets(idata):
        at = (sets := DataSets(idata)).function(f)
        estimate = sets.estimate(lambda one: _expectation(at(one), one, self_normalized))
    else:
        result = read(idata)
        estimate = _expectation(evaluated(f, idata, result, model), result, self_normalized)
    _arguments.warn(estimate.problems[: _arguments.MOST_WARNED])
    return estimate


def _expectation(found: Evaluated, result: WeightedDraws, self_normalized: bool) -> Estimate:
    values, label = found.values, found.label
    columns, weights = values.reshape(len(values), -1).T, result.weights
    if self_normalized:
        if found.variable and found.variable in result.moments:
            means = list(means_of(result, found.variable))
        else:
            means = [self_normalized_mean(x, weights, result.design) for x in columns]
        problems = [*result.common_problems]
        problems += [p for x in columns for p in result.problems_of(x, label)][:1]
        problems += [p for mean in means for p in reliability.mean_problems(mean, label)]
        if not (values.any() or any(mean.value for mean in means)):
            problems.append(reliability.never_hit(label, weights.n))
    else:
        means = [plain_mean(x, weights, result.design) for x in columns]
        problems = [*within(result.record.doubts, Scope.ALL, Scope.EVIDENCE)]
        problems += [reliability.UNCOUNTED] * (result.record.n_modes is None)
        if not all(reliability.avoids_heavy_draws(x, weights) for x in columns):
            problems += within(result.record.doubts, Scope.REACH)
        problems += reliability.nan_problems(weights.n_nan, weights.n)
        problems += [p for mean in means for p in reliability.plain_problems(mean, label)]
    problems = [*found.problems, *problems]
    return estimate_of(means, values.shape[1:], problems, result.record.strata)


def log_evidence(idata: _compat.InferenceData) -> Estimate:
    """Estimate the log of the target's integral: with proper priors, the marginal likelihood.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.Binomial("heads", 10, pm.Beta("p", 1, 1), observed=7)
    ...     idata = pmis.sample(random_seed=1)
    >>> round(pmis.log_evidence(idata).value, 2)  # the log of 1/11
    -2.4
    """
    if has_sets(idata):
        estimate = DataSets(idata).estimate(_log_evidence)
    else:
        estimate = _log_evidence(read(idata, for_weights=True))
    _arguments.warn(estimate.problems)
    return estimate


def _log_evidence(result: WeightedDraws) -> Estimate:
    mean = replace(plain_mean(1.0, result.weights, result.design), log_unit=0.0)
    mean = replace(mean, mcse=np.inf) if result.record.n_modes is None else mean
    estimate = estimate_of([mean], (), result.evidence_problems, result.record.strata)
    return replace(estimate, value=result.weights.log_mean)


def comparable_evidences(given: Mapping[str, _compat.InferenceData]) -> list[Estimate]:
    """The log evidences of results, by the names that errors give them, if their ratios hold."""
    results = {name: read(idata, name) for name, idata in given.items()}
    first = next(iter(results))
    for name, result in results.items():
        if result.record.given:
            raise ValueError(
                f"{name} was drawn given an event, so its evidence is that of the model and the "
                "event together. Sample without given; diagnose has the event's probability."
            )
        if result.record.improper_priors:
            raise ValueError(
                f"The priors of {list(result.record.improper_priors)} in {name} are improper, so "
                "its evidence holds an arbitrary constant. Give them proper priors."
            )
    for name, result in results.items():
        same = result.record.data_digest == results[first].record.data_digest
        if not (same and same_observations(given[name], given[first])):
            raise ValueError(
                f"{first} and {name} were fitted to different data, so their evidences cannot be "
                "compared. Fit both models to the same observed values, on the same scale."
            )
    return [_log_evidence(result) for result in results.values()]


def log_bayes_factor(a: _compat.InferenceData, b: _compat.InferenceData) -> Estimate:
    """Estimate the log evidence of `a` less that of `b`, with both errors.

    The two runs must be independent, have proper priors, and be fitted to the same data.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.Binomial("heads", 10, pm.Beta("p", 1, 1), observed=7)
    ...     idata = pmis.sample(random_seed=1)
    >>> with pm.Model():
    ...     _ = pm.Binomial("heads", 10, 0.5, observed=7)
    ...     fair = pmis.sample()
    >>> round(pmis.log_bayes_factor(idata, fair).value, 2)
    -0.25
    """
    first, second = comparable_evidences({"a": a, "b": b})
    estimate = combined(first.value - second.value, first, second)
    _arguments.warn(estimate.problems)
    return estimate


def combined(value: float, first: Estimate, second: Estimate) -> Estimate:
    """`value`, with the error of a sum of two independent estimates."""
    variances = np.array([first.mcse, second.mcse]) ** 2
    with np.errstate(all="ignore"):
        shares = variances / variances.sum()
        dof = np.fmin(1 / (shares**2 / [first.dof, second.dof]).sum(), np.inf)
    mcse, n_draws = float(np.sqrt(variances.sum())), first.n_draws + second.n_draws
    ess, k = min(first.ess, second.ess), max(first.pareto_k, second.pareto_k)
    problems = distinct(first.problems, second.problems)
    return Estimate(float(value), mcse, ess, k, n_draws, float(dof), problems)


def diagnose(idata: _compat.InferenceData) -> Any:
    """Describe a result's weights, and say whether it can be trusted.

    Returns
    -------
    Diagnostics
        Or for a result of `sample_many`, a DataFrame with a row for each data set: `reliable`,
        `ess`, `cv`, `pareto_k`, `n_draws`, `n_particles`, `proposal` and `problems`.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.Binomial("heads", 10, pm.Beta("p", 1, 1), observed=7)
    ...     idata = pmis.sample(random_seed=1)
    >>> pmis.diagnose(idata).reliable
    True
    """
    if not has_sets(idata):
        return _diagnostics(read(idata, for_weights=True))
    columns = "reliable ess cv pareto_k n_draws n_particles proposal problems".split()  # noqa: SIM905
    rows = [[getattr(x, name) for name in columns] for x in map(_diagnostics, DataSets(idata))]
    return pd.DataFrame(rows, DataSets(idata).labels, columns)


def _diagnostics(result: WeightedDraws) -> Diagnostics:
    weights = result.units
    return Diagnostics(
        ess=weights.ess,
        cv=weights.cv,
        efficiency=1 / weights.variance if weights.variance > 0 else np.inf,
        pareto_k=weights.tail.k,
        max_weight=weights.max_share,
        n_zero=int(np.isneginf(result.stats["log_weight"]).sum()),
        n_nan=int(np.isnan(result.stats["log_target"]).sum()),
        n_draws=result.weights.n,
        method=result.record.method,
        proposal=result.record.proposal,
        problems=result.problems,
        n_particles=None if result.design.particles is None else weights.n,
        n_divergent=result.record.annealing.get("divergences"),
        _k_in_words=reliability.k_in_words(weights),
        looped=result.record.looped,
        fallbacks=result.record.fallbacks,
        integrated=result.record.integrated,
        n_modes=result.record.n_modes,
        unseen_mass=result.record.modes.get("unseen", 0.0 if result.record.n_modes else np.nan),
        exchangeable=tuple(result.record.modes.get("exchangeable", ())),
        _stages=result.record.stages,
        event_probability=_event_probability(result),
    )


def _event_probability(result: WeightedDraws) -> Estimate | None:
    if not (given := result.record.given):
        return None
    value, weights = float(np.exp(given["log_probability"])), result.units
    mcse = value * given["relative_error"]
    problems = result.evidence_problems
    return Estimate(value, mcse, weights.ess, weights.tail.k, result.weights.n, problems=problems)
