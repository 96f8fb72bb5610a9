"""The folds of cross-validation: which were mended, and how well."""

from typing import Any

import numpy as np

from pymc_is.plots.panels import panels


def plot_folds(result: Any, *, ax: Any = None) -> Any:
    """Plot each fold's plain Pareto k and its final error, marked by the method that scored it.

    Parameters
    ----------
    result
        A result of `loo` or `lfo`.
    ax
        Matplotlib axes to draw on, one for each panel. By default a new figure.

    Examples
    --------
    >>> y = [0.1, 0.4, 1.3, 1.2, 2.1, 2.4]
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pm.Normal("slope") * np.arange(6), observed=y)
    ...     idata = pmis.sample(random_seed=1)
    ...     folds = pmis.loo(idata, random_seed=1)
    >>> axes = pmis.plot_folds(folds)
    """
    if not hasattr(result, "method_i"):
        kind = type(result).__name__
        raise TypeError(f"result must come from pmis.loo or pmis.lfo, not be a {kind}.")
    methods, reliable = result.method_i.values.ravel(), result.reliable_i.values.ravel()
    columns = (result.influence_pareto_k, result.mcse_i)
    axes, folds = panels(2, ax), np.arange(len(methods))
    labels = "k of the plain weights", "error of the elpd"
    for panel, column, label in zip(axes, columns, labels, strict=True):
        values = np.where(np.isfinite(column.values), column.values, np.nan).ravel()
        for method, marker in zip(dict.fromkeys(methods), "osD^v", strict=False):
            own = methods == method
            panel.plot(folds[own], values[own], marker, ms=4, label=f"{method} ({own.sum()})")
        if not reliable.all():
            shown = np.nan_to_num(values, nan=np.nanmax(values))[~reliable]
            panel.plot(folds[~reliable], shown, "x", color="C3", ms=10, label="doubtful")
        panel.set(xlabel="fold, from 0", ylabel=label)
    axes[0].axhline(result.good_k, color="0.5", ls="--", label="ArviZ warns above")
    axes[1].set_yscale("log")
    axes[0].legend(fontsize="small")
    return axes
