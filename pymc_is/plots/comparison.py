"""Importance sampling beside MCMC."""

import math
from typing import Any

import numpy as np

from pymc_is._compat import InferenceData
from pymc_is._types import VarNames
from pymc_is.plots.panels import panels, plain
from pymc_is.results.tables import Z_LIMIT, compare


def plot_comparison(
    idata: InferenceData, reference: InferenceData, var_names: VarNames = None, *, ax: Any = None
) -> Any:
    """Plot both methods' means with 95% error bars, in posterior sds from the weighted mean.

    Parameters
    ----------
    idata, reference, var_names
        As in `compare`.
    ax
        Matplotlib axes to draw on, one for each panel. By default a new figure.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.Binomial("heads", 10, pm.Beta("p", 1, 1), observed=7)
    ...     idata = pmis.sample(random_seed=1)
    ...     other = pmis.sample(proposal="annealed", random_seed=2)  # or pm.sample()
    >>> axes = pmis.plot_comparison(idata, other)
    """
    table = compare(idata, reference, var_names)
    (panel,) = panels(1, ax, height=min(1.6 + 0.28 * len(table), 18.0))
    rows, unit = np.arange(len(table)), table["sd_is"].where(table["sd_is"] > 0)
    for offset, key, name in ((-0.15, "is", "importance sampling"), (0.15, "mcmc", "MCMC")):
        x, error = (table[f"mean_{key}"] - table["mean_is"]) / unit, table[f"mcse_{key}"] / unit
        panel.errorbar(x, rows + offset, xerr=1.96 * error, fmt="o", markersize=4, label=name)
    apart = table["z"].abs().to_numpy() > Z_LIMIT
    if apart.any():
        panel.plot(x[apart], rows[apart] + 0.15, "x", color="C3", ms=11, label=f"|z| > {Z_LIMIT:g}")
    step = math.ceil(len(rows) / 100)
    labels = [plain(label) for label in table.index[::step]]
    panel.set_yticks(rows[::step], labels, fontsize=8 if len(rows) > 40 else None)
    panel.set(xlabel="mean - weighted mean, in posterior sd", ylim=(len(rows) - 0.4, -0.6))
    above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.0)}
    panel.legend(**above, ncols=3, fontsize="small", frameon=False)
    return panel
