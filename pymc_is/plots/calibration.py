"""The ranks of simulation-based calibration, as ECDF differences."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pymc_is import _arguments, _compat
from pymc_is._types import VarNames
from pymc_is.estimators.ranks import counts_below
from pymc_is.plots.panels import MOST_PANELS, one_or_all, panels, plain

_TRIALS = 2000  # by which ArviZ finds a band: its level is then right to half a percent


def plot_calibration(
    table: pd.DataFrame, var_names: VarNames = None, *, ci_prob: float = 0.95, ax: Any = None
) -> Any:
    """Plot each row's ECDF of ranks less the uniform one, in a simultaneous band.

    A hump means posteriors that lie too high, and a dip too low. A hump and then a dip means
    posteriors that are too narrow, and the reverse too wide.

    Parameters
    ----------
    table
        A result of `calibrate`, or some of its rows.
    var_names
        The variables to show. If their rows do not all fit, those of least p-value are shown.
    ci_prob
        The chance that a calibrated row's whole curve stays in the band.
    ax
        Matplotlib axes to draw on, one for each panel. By default a new figure.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.Binomial("heads", 10, pm.Beta("p", 1, 1), observed=7)
    ...     table = pmis.calibrate(100, random_seed=1)
    >>> axes = pmis.plot_calibration(table)
    """
    if not isinstance(table, pd.DataFrame) or "simulations" not in table.attrs:
        raise TypeError("table must come from pmis.calibrate, with the ranks in its attrs.")
    found, prob = table.attrs["simulations"], _arguments.probability(ci_prob, "ci_prob")
    rows = found.table().loc[table.index]  # the caller may have dropped columns
    if var_names is not None:
        stems = rows.index.str.partition("[").get_level_values(0)
        rows = rows[stems.isin(_arguments.var_names(var_names, stems.unique()))]
    most = MOST_PANELS if ax is None else np.size(ax) if var_names is None else len(rows)
    shown = rows[rows.p_value.rank(method="first", na_option="top") <= most]
    axes, grid = panels(len(shown), ax), np.arange(found.cells + 1) / found.cells
    for (label, row), panel in zip(shown.iterrows(), axes, strict=True):
        if len(ranks := found.ranks[label].dropna()):
            band, ecdf = _band(len(ranks), found.cells, prob), counts_below(ranks, found.cells)
            low, high, own = (np.pad(x - grid[1:-1], 1) for x in (*band, ecdf / len(ranks)))
            panel.fill_between(grid, low, high, alpha=0.3, lw=0, label=f"{100 * prob:g}% band")
            panel.plot(grid, own, color="C3" if row.p_value < 1 - prob else "C0")
        title = f"{plain(label)}, p = {row.p_value:.2g}"
        panel.set(xlabel="rank of the true value", ylabel="ECDF difference", title=title)
    axes[0].legend(fontsize="small")
    note = (
        f"{len(found.ranks)} simulations: {rows.flagged.max()} flagged, {rows.failed.max()} failed"
    )
    cut = f"; the {len(shown)} rows of least p, of {len(rows)}" * (len(shown) < len(rows))
    axes[0].figure.suptitle(note + cut)
    return one_or_all(axes)


@cache
def _band(n: int, cells: int, prob: float) -> Any:
    """ArviZ's, at the grid's inner points."""
    grid, rng = np.arange(1, cells) / cells, np.random.default_rng(0)
    if _compat.ARVIZ_1:
        from arviz_stats import ecdf_utils as own

        pointwise = own.simulate_confidence_bands(n, 1, grid, prob, _TRIALS, rng)
        return own.get_pointwise_confidence_band(pointwise, n, grid)
    from arviz.stats.ecdf_utils import ecdf_confidence_band

    options = {"rvs": lambda n, random_state: rng.random(n), "num_trials": _TRIALS}
    return ecdf_confidence_band(n, grid, grid, prob, "simulated", random_state=rng, **options)
