"""The criterion of `tune` against each parameter."""

from typing import Any

import numpy as np

from pymc_is import _arguments
from pymc_is._types import VarNames
from pymc_is.plots.panels import one_or_all, panels, plain
from pymc_is.results.reports import Tuning


def plot_tuning(tuning: Tuning, var_names: VarNames = None, *, ax: Any = None) -> Any:
    """Plot the criterion against each parameter, at the best values of the others.

    Parameters
    ----------
    tuning
        A result of `tune`.
    var_names
        The parameters to show.
    ax
        Matplotlib axes to draw on, one for each panel. By default a new figure.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.HalfNormal("x")
    ...     best = pmis.tune(lambda rate: pm.Exponential.dist(rate), grid=[0.5, 1.2, 2])
    >>> axes = pmis.plot_tuning(best)
    """
    if not isinstance(tuning, Tuning):
        raise TypeError(f"tuning must be the result of pmis.tune, not {type(tuning).__name__}.")
    names = _arguments.var_names(var_names, tuning.params)
    axes = panels(len(names), ax, height=3.2)
    for name, panel in zip(names, axes, strict=True):
        curve = tuning.table.groupby(name)[tuning.criterion].min()
        finite = curve[np.isfinite(curve)]
        panel.plot(finite.index, finite, ".-")
        panel.axvline(best := tuning.params[name], color="C1", ls="--", label=f"best: {best:.3g}")
        if len(lost := curve.index[~np.isfinite(curve)]):
            top, heights = panel.get_xaxis_transform(), np.full(len(lost), 0.97)
            panel.plot(lost, heights, "^", color="C3", ms=4, transform=top, label="infinite")
        scale = "log" if (finite > 0).any() else "linear"
        panel.set(xlabel=plain(name), ylabel=tuning.criterion, yscale=scale)
        panel.legend(fontsize="small")
    return one_or_all(axes)
