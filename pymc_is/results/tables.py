"""Tables with a row for each element of each variable: `summary` and `compare`."""

import logging
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from pymc_is import _arguments, _compat
from pymc_is._types import VarNames
from pymc_is.checks import reliability
from pymc_is.doubts import Doubt
from pymc_is.estimators.means import Mean, sd_error, self_normalized_mean
from pymc_is.estimators.quantiles import Quantiles
from pymc_is.parallel.remote import on_one_blas_thread
from pymc_is.results.conditional_means import means_of
from pymc_is.results.datasets import DataSets, has_sets, named_doubts
from pymc_is.results.quantities import (
    Quantity,
    default_names,
    elements,
    elements_of,
    quantities,
    quantities_by_set,
)
from pymc_is.results.record import WeightedDraws, is_ours, read
from pymc_is.results.reports import with_plain_names

_log = logging.getLogger("pymc.pymc_is")

Z_LIMIT = 4.0  # errors: chance alone parts about one pair of means in 16,000 by more
_SURPRISING = 1.5  # times the draws: chance alone can take an ESS a little above them


@_arguments.with_advice
@on_one_blas_thread
def summary(
    idata: _compat.InferenceData,
    var_names: VarNames | Mapping[str, Any] = None,
    *,
    ci_prob: float | None = None,
    ci_kind: str | None = None,
    circ_var_names: VarNames = None,
    model: Any = None,
) -> pd.DataFrame:
    """Summarize the posterior from the weighted draws, with honest Monte Carlo errors.

    Parameters
    ----------
    idata
        A result of `sample`, `reweight` or `predict`.
    var_names
        The variables to show, or with a leading "~" to leave out. By default all, but for the
        largest where the table would have over 20,000 rows. One that a library has added to
        `posterior` is estimated from the resampled draws, and so has a larger error.

        Or a dict from a name to a derived quantity: what `expect` takes as `f`, or a DataArray
        that was computed from `idata.weighted_draws` or, less precisely, from `idata.posterior`.
    ci_prob, ci_kind
        The credible interval's probability, and "eti" for equal tails or "hdi" for the shortest.
        The defaults are ArviZ's.
    circ_var_names
        The angles among them, in radians. They get a circular mean and sd, and an interval that
        may run through ±π, so that its first end is the greater.
    model
        As for `expect`.

    Returns
    -------
    DataFrame
        Unrounded `mean`, `sd`, the interval's ends, `mcse_mean`, `ess_mean` and `pareto_k`; then
        `mcse_sd`, and `mcse_` with each end's name. An error is infinite where the draws cannot
        bound it: for an sd that may not exist, or an end that lies among the last few draws.
        `ess_mean` can exceed the draws, since evenly spread points beat independent ones.
        `pareto_k` is a doubt only where a warning says so: few draws must also hold much weight.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.Binomial("heads", 10, pm.Beta("p", 1, 1), observed=7)
    ...     idata = pmis.sample(random_seed=1)
    >>> pmis.summary(idata)[["mean", "sd"]].round(2)
       mean    sd
    p  0.67  0.13
    >>> pmis.summary(idata, {"two heads": lambda p: p**2})[["mean"]].round(2)
               mean
    two heads  0.46
    """
    checked = None if ci_prob is None else _arguments.probability(ci_prob, "ci_prob")
    kind = None if ci_kind is None else _arguments.one_of(ci_kind, "ci_kind", ("eti", "hdi"))
    prob, shortest, ends = _compat.interval_style(checked, kind)
    columns = ["mean", "sd", *ends, "mcse_mean", "ess_mean", "pareto_k"]
    columns += [f"mcse_{name}" for name in ("sd", *ends)]
    rows_of = partial(_all_rows, prob=prob, shortest=shortest, angles=circ_var_names)
    if has_sets(idata):
        return with_plain_names(_by_set(DataSets(idata), var_names, rows_of, columns))
    result = read(idata)
    rows, doubts = rows_of(list(quantities(idata, result, var_names, model)), result)
    named, rest = doubts[: _arguments.MOST_WARNED], doubts[_arguments.MOST_WARNED :]
    more = [f"The same doubts hold for {len(rest)} more."] * bool(rest)
    _arguments.warn(result.common_problems or named + more)
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
    if not result.problems and table["ess_mean"].max() > _SURPRISING * result.weights.n:
        _explain_ess()
    return with_plain_names(table)


def _all_rows(
    asked: list[Quantity], result: WeightedDraws, prob: float, shortest: bool, angles: VarNames
) -> tuple[dict[str, tuple[float, ...]], list[Doubt]]:
    names, rows, doubts = [x.name for x in asked], {}, list[Doubt]()
    angular = _arguments.names(angles, names, "circ_var_names") if angles else ()
    shared = Quantiles(result.weights, result.design)
    for x in asked:
        finder = shared if x.result is result else Quantiles(x.result.weights, x.result.design)
        interval = partial(finder.interval, prob=prob, shortest=shortest)
        doubts += x.problems
        for label, row, own in (_angular_rows if x.name in angular else _rows)(x, interval):
            rows[label], doubts = row, doubts + own
    return rows, doubts


def _by_set(sets: DataSets, asked: Any, rows_of: Callable, columns: list[str]) -> pd.DataFrame:
    """Indexed by the set and the element. A set that was not fitted has NaN."""
    own, tables, doubts = quantities_by_set(sets, asked), dict[Any, Any](), {}
    for label, result in zip(sets.labels.tolist(), sets, strict=True):
        tables[label], found = rows_of(own(result), result) if result.weights.ess else ({}, [])
        doubts[label] = [*result.common_problems, *found]
    _arguments.warn(named_doubts(doubts, len(doubts)))
    names, missing = list(max(tables.values(), key=len)), [np.nan] * len(columns)
    index = pd.MultiIndex.from_product([sets.labels, names], names=[sets.labels.name, None])
    return pd.DataFrame([x.get(k, missing) for x in tables.values() for k in names], index, columns)


_Interval = Callable[[np.ndarray], tuple[list[float], list[float]]]
_Rows = Iterator[tuple[str, tuple[float, ...], list[Doubt]]]


def _rows(quantity: Quantity, interval: _Interval) -> _Rows:
    """Each element's label, figures and doubts."""
    result, variable = quantity.result, quantity.variable
    held = result.weights.relative > 0
    means = means_of(result, variable) if variable and variable in result.moments else None
    for label, column in elements_of(quantity.name, quantity.array):
        mean = next(means) if means else _mean(column.ravel(), result)
        mcse_sd, variance = sd_error(values := column.ravel(), mean, result.weights, result.design)
        mcse_sd = np.inf if reliability.may_not_exist(variance) else mcse_sd
        (bounds, errors), doubts = interval(values), result.problems_of(values, label)
        is_label = variable and values.dtype.kind != "f" and np.ptp(values[held].astype(float)) <= 1
        doubts += [] if is_label else reliability.mean_problems(mean, label)  # whose value is rare
        if not (variable or values.dtype.kind == "f" or values.any()):
            doubts.append(reliability.never_hit(label, len(values)))
        of_mean = (mean.mcse, mean.ess, mean.pareto_k)
        yield label, (mean.value, mean.sd, *bounds, *of_mean, mcse_sd, *errors), doubts


def _angular_rows(quantity: Quantity, interval: _Interval) -> _Rows:
    """By the direction and the length of the mean point on the circle, as in ArviZ."""
    result = quantity.result
    for label, column in elements_of(quantity.name, quantity.array):
        x = column.ravel()
        centre = np.arctan2(_mean(np.sin(x), result).value, _mean(np.cos(x), result).value)
        offsets = _wrapped(x - centre)
        across, short = _mean(np.sin(offsets), result), _mean(2 * np.sin(offsets / 2) ** 2, result)
        length, (bounds, errors) = 1 - short.value, interval(offsets)
        sd = np.sqrt(-2 * np.log1p(-short.value))
        doubts = result.problems_of(offsets, label) + reliability.mean_problems(across, label)
        # A mean point that may be the circle's centre has no direction.
        mcse = across.mcse / length if length > Z_LIMIT * short.mcse else np.inf
        of_mean, mcse_sd = (mcse, across.ess, across.pareto_k), short.mcse / (length * sd or 1)
        yield (
            label,
            (centre, sd, *_wrapped(centre + np.array(bounds)), *of_mean, mcse_sd, *errors),
            doubts,
        )


def _mean(values: np.ndarray, result: WeightedDraws) -> Mean:
    return self_normalized_mean(values, result.weights, result.design)


def _wrapped(angles: np.ndarray) -> np.ndarray:
    return (angles + np.pi) % (2 * np.pi) - np.pi


@cache
def _explain_ess() -> None:
    """Once in a process."""
    _log.info(
        "ess_mean is the number of independent draws that would give a mean as precise. It can "
        "exceed the draws taken, because these are spread more evenly than independent ones."
    )


def compare(
    idata: _compat.InferenceData, reference: _compat.InferenceData, var_names: VarNames = None
) -> pd.DataFrame:
    """Set importance sampling beside an MCMC trace of the same model.

    Returns
    -------
    DataFrame
        `mean_is`, `mcse_is`, `mean_mcmc`, `mcse_mcmc`, their difference `z` in combined standard
        errors, `sd_is`, and `sd_ratio`, which is that over the trace's sd.

    Warns
    -----
    ImportanceWarning
        Naming the elements whose means disagree by more than chance allows.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.Binomial("heads", 10, pm.Beta("p", 1, 1), observed=7)
    ...     idata = pmis.sample(random_seed=1)
    ...     other = pmis.sample(proposal="annealed", random_seed=2)  # or pm.sample()
    >>> pmis.compare(idata, other)[["mean_is", "mean_mcmc"]].round(1)
       mean_is  mean_mcmc
    p      0.7        0.7
    """
    if not _compat.is_inference_data(reference) or "posterior" not in _compat.groups_of(reference):
        raise TypeError("reference must be InferenceData with a posterior, as from pm.sample.")
    trace, known = _compat.groups_of(reference)["posterior"], read(idata).values
    shared = {name: x for name, x in known.items() if name in trace}
    if not shared:
        raise ValueError(f"reference has none of the variables {list(known)}. Fit the same model.")
    if var_names is None:
        var_names = default_names(shared) or list(shared)
    names = _arguments.var_names(var_names, shared)
    ours = summary(idata, names)
    theirs = summary(reference, names) if is_ours(reference) else _mcmc_summary(trace, names)
    if set(ours.index) != set(theirs.index):
        odd = sorted(set(ours.index) ^ set(theirs.index))
        raise ValueError(f"Only one of the results has {odd[:5]}. Use the same shapes and coords.")
    theirs = theirs.loc[ours.index]
    gap = ours["mean"] - theirs["mean"]
    error = np.hypot(ours["mcse_mean"], theirs["mcse_mean"])
    columns = {
        "mean_is": ours["mean"],
        "mcse_is": ours["mcse_mean"],
        "mean_mcmc": theirs["mean"],
        "mcse_mcmc": theirs["mcse_mean"],
        "z": (gap / error).where(gap.abs() > 1e-12 * ours["mean"].abs(), 0.0),
        "sd_is": ours["sd"],
        "sd_ratio": ours["sd"] / theirs["sd"],
    }
    table = pd.DataFrame(columns)
    apart = table["z"].abs().sort_values(ascending=False).loc[lambda z: z > Z_LIMIT]
    if len(apart):
        _arguments.warn(
            f"The means of {', '.join(apart.index[:10])} differ by up to {apart.iloc[0]:.1f} "
            "standard errors. Check that both fit the same model and data, that the chains "
            "converged, and that neither missed a mode."
        )
    return with_plain_names(table)


def _mcmc_summary(trace: xr.Dataset, names: list[str]) -> pd.DataFrame:
    rows = {}
    for label, column in elements(trace, names):
        column = column.astype(float)
        error = float(np.squeeze(az.mcse(column))) if np.ptp(column) > 0 else 0.0
        rows[label] = (column.mean(), column.std(ddof=1), error)
    return pd.DataFrame.from_dict(rows, orient="index", columns=["mean", "sd", "mcse_mean"])
