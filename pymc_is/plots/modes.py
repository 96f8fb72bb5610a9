"""The modes' probabilities, and where each one lies."""

from typing import Any

import numpy as np

from pymc_is._compat import InferenceData
from pymc_is._types import VarNames
from pymc_is.plots.panels import columns_of, panels, plain
from pymc_is.results.modes import modes
from pymc_is.results.record import read

_MOST_SHOWN, _MOST_ELEMENTS = 10, 5  # Matplotlib's colours, and a figure of two rows
_BINS = 80  # enough to show narrow modes far apart


def plot_modes(idata: InferenceData, var_names: VarNames = None, *, ax: Any = None) -> Any:
    """Plot each mode's probability with its 95% error bar, and its part of each histogram.

    Parameters
    ----------
    idata
        A result of `sample`.
    var_names
        The variables to show, as in `summary`.
    ax
        Matplotlib axes to draw on, one for each panel. By default a new figure.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pm.Normal("x", 0.5, 2) ** 2, 0.3, observed=4.0)
    ...     idata = pmis.sample(random_seed=1)
    >>> axes = pmis.plot_modes(idata)
    """
    table, result = modes(idata, var_names), read(idata)
    columns = columns_of(idata, var_names, None)[:_MOST_ELEMENTS]
    first, *axes = every = panels(1 + len(columns), ax)
    shown, weights = table.iloc[:_MOST_SHOWN], result.weights.relative / result.weights.n
    colours = [f"C{i}" for i in range(len(shown))]
    names = shown.index.astype(str)
    first.bar(names, shown["probability"], yerr=1.96 * shown["mcse"], color=colours)
    more = f"The likeliest {len(shown)} of {len(table)}; the rest are grey"
    first.set(xlabel="mode", ylabel="probability", title=more if len(table) > len(shown) else "")
    labels = result.stats.get("mode", np.zeros(len(weights))).ravel()
    parts = [labels == label for label in shown.index] + [~np.isin(labels, shown.index)]
    for panel, (name, column) in zip(axes, columns, strict=True):
        x = column.ravel().astype(float)
        edges = np.histogram_bin_edges(x[(weights > 1e-3 / len(x)) & np.isfinite(x)], _BINS)
        heights = [weights[part] / np.diff(edges)[0] for part in parts]
        values = [x[part] for part in parts]
        panel.hist(values, edges, weights=heights, stacked=True, color=[*colours, "0.8"])
        panel.set(xlabel=plain(name), yticks=[])
    return every
