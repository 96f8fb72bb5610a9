"""The table of a result's modes."""

import numpy as np
import pandas as pd

from pymc_is import _arguments, _compat
from pymc_is._types import VarNames
from pymc_is.estimators.means import self_normalized_mean
from pymc_is.results.quantities import default_names, elements
from pymc_is.results.record import read, result_groups
from pymc_is.results.reports import with_plain_names


def modes(idata: _compat.InferenceData, var_names: VarNames = None) -> pd.DataFrame:
    """List the posterior's separate modes, with each one's probability and means.

    Parameters
    ----------
    idata
        A result of `sample`.
    var_names
        The variables whose means to show, as in `summary`.

    Returns
    -------
    DataFrame
        A row for each mode, the likeliest first. Its index is what `weighted_stats.mode` has for
        the mode's draws. `probability` and `mcse` come first, and then the means within the mode.
        `copies` counts the symmetric copies that the row stands for: 1, unless they are too many
        to list. If some rows are copies of others, a last column, `solution`, has one number for
        each such set, so that `groupby("solution").probability.sum()` adds them up.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pm.Normal("x", 0.5, 2) ** 2, 0.3, observed=4.0)
    ...     idata = pmis.sample(random_seed=1)
    >>> pmis.modes(idata)[["probability", "x"]].round(2).values
    array([[ 0.62,  1.99],
           [ 0.38, -1.99]])
    """
    result = read(idata)
    if result.record.n_modes is None:
        raise ValueError(
            "This posterior's modes could not be counted, so they have no probabilities. Estimate "
            "what does not depend on the mode, such as a prediction, with expect."
        )
    known, weights = result.record.modes, result.weights.relative
    copies, listed = (np.array(known.get(key, [1]), float) for key in ("copies", "listed"))
    labels = result.stats.get("mode", np.zeros(len(weights))).ravel().astype(np.intp)
    region = np.repeat(np.arange(len(listed)), listed.astype(int))
    members = (region[labels] == k for k in range(len(listed)))
    shares = [self_normalized_mean(x, result.weights, result.design) for x in members]
    columns = {
        "probability": (np.array([x.value for x in shares]) / listed)[region],
        "mcse": (np.array([x.mcse for x in shares]) / listed * (len(listed) > 1))[region],
        "copies": (copies / listed).astype(int)[region],
    }
    totals, means = np.bincount(labels, weights, len(region)), {}
    names = default_names(result.values) if var_names is None else var_names
    with np.errstate(invalid="ignore"):
        for label, x in elements(result_groups(idata)["weighted_draws"], names):
            terms = weights * np.where(weights > 0, x.ravel(), 0.0)
            means[label] = np.bincount(labels, terms, len(region)) / totals
    _arguments.warn(result.problems)
    table = pd.concat([pd.DataFrame(columns), pd.DataFrame(means)], axis=1).rename_axis("mode")
    if len(listed) < len(region):
        table.insert(table.shape[1], "solution", region, allow_duplicates=True)
    return with_plain_names(table.sort_values("probability", ascending=False, kind="stable"))
