"""Tables with a row for each element of each variable: `summary` and `compare`."""

import logging
import math
from collections.abc import Iterator, Mapping
from functools import cache
from itertools import product
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from pymc_is import _arguments, _compat
from pymc_is._types import VarNames
from pymc_is.checks import reliability
from pymc_is.estimators.means import sd_error
from pymc_is.estimators.quantiles import Quantiles
from pymc_is.results.added import Added
from pymc_is.results.conditional_means import means_of
from pymc_is.results.equal_weights import large_among
from pymc_is.results.record import is_ours, read, result_groups
from pymc_is.results.reports import with_plain_names

_log = logging.getLogger("pymc.pymc_is")

Z_LIMIT = 4.0  # errors: chance alone parts about one pair of means in 16,000 by more
_SURPRISING = 1.5  # times the draws: chance alone can take an ESS a little above them
_MOST_ROWS = 20_000  # unless variables are named: a row takes a millisecond or two


def elements(group: xr.Dataset, var_names: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Each element's label, as `az.summary` writes it, and its draws as (chain, draw)."""
    for name in _arguments.var_names(var_names, map(str, group.data_vars)):
        array = group[name]
        array = array.expand_dims([d for d in ("chain", "draw") if d not in array.dims])
        array = array.transpose(..., "chain", "draw")
        columns = array.values.reshape(-1, *array.shape[-2:])
        labels = product(*(array[dim].values for dim in array.dims[:-2]))
        for label, column in zip(labels, columns, strict=True):
            yield f"{name}[{', '.join(f'{part}' for part in label)}]" if label else name, column


def default_names(draws: Mapping[str, Any]) -> list[str]:
    """All variables but those that would make a table too long."""
    large = large_among({name: math.prod(x.shape[2:]) for name, x in draws.items()}, _MOST_ROWS)
    if large:
        _log.warning(
            f"The table leaves out {sorted(large)}, as it would have over {_MOST_ROWS:,} rows. "
            "Name them in var_names to include them, or use expect for their means alone."
        )
    return [name for name in draws if name not in large]


@_arguments.with_advice
def summary(
    idata: _compat.InferenceData, var_names: VarNames = None, *, ci_prob: float | None = None
) -> pd.DataFrame:
    """Summarize the posterior from the weighted draws, with honest Monte Carlo errors.

    Parameters
    ----------
    idata
        A result of `sample` or `reweight`.
    var_names
        The variables to show, or with a leading "~" to leave out. By default all, but for the
        largest where the table would have over 20,000 rows. One that a library has added to
        `posterior` is estimated from the resampled draws, and so has a larger error.
    ci_prob
        The probability of the credible interval. Its default and its kind are ArviZ's.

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
    """
    result = read(idata)
    checked = None if ci_prob is None else _arguments.probability(ci_prob, "ci_prob")
    prob, shortest, ends = _compat.interval_style(checked)
    groups, rows, doubts = result_groups(idata), {}, []
    added, quantiles = Added(groups, result), Quantiles(result.weights, result.design)
    known = {**result.values, **added.variables}
    names = default_names(known) if var_names is None else _arguments.var_names(var_names, known)
    for name in names:
        group, own, finder = groups["weighted_draws"], result, quantiles
        if name in added.variables:
            group, own = added.weighted(name)
            finder = Quantiles(own.weights, own.design)
        for (label, column), mean in zip(elements(group, name), means_of(own, name), strict=True):
            values = column.ravel()
            mcse_sd, variance = sd_error(values, mean, own.weights, own.design)
            if reliability.may_not_exist(variance):
                mcse_sd = np.inf
            bounds, errors = finder.interval(values, prob, shortest)
            of_mean = (mean.mcse, mean.ess, mean.pareto_k)
            rows[label] = (mean.value, mean.sd, *bounds, *of_mean, mcse_sd, *errors)
            doubts += own.problems_of(values, label)
            held = own.weights.relative > 0
            if values.dtype.kind == "f" or np.ptp(values[held].astype(float)) > 1:
                doubts += reliability.mean_problems(mean, label)  # but not for a label's rare value
    named, rest = doubts[: _arguments.MOST_WARNED], doubts[_arguments.MOST_WARNED :]
    more = [f"The same doubts hold for {len(rest)} more."] * bool(rest)
    _arguments.warn(result.common_problems or named + more)
    columns = ["mean", "sd", *ends, "mcse_mean", "ess_mean", "pareto_k"]
    columns += [f"mcse_{name}" for name in ("sd", *ends)]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
    if not result.problems and table["ess_mean"].max() > _SURPRISING * result.weights.n:
        _explain_ess()
    return with_plain_names(table)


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
