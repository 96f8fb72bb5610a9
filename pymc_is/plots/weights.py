"""How even the weights are."""

from typing import Any

import numpy as np

from pymc_is._compat import InferenceData
from pymc_is._types import VarNames
from pymc_is.checks.reliability import K_NO_VARIANCE, has_heavy_tail
from pymc_is.plots.panels import MOST_PANELS, columns_of, panels, plain
from pymc_is.results.record import read

_MOST_MARKS = 400  # points of a curve, or heaviest draws: more would overlap


def plot_weights(idata: InferenceData, var_names: VarNames = None, *, ax: Any = None) -> Any:
    """Plot the weights' spread, the Pareto fit to their tail, and their share of the mass.

    An annealed result has a fourth panel, with their spread along the schedule, unless `ax` has no
    room for it. With `var_names`, a further panel for each element shows where the large weights
    are.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.Binomial("heads", 10, pm.Beta("p", 1, 1), observed=7)
    ...     idata = pmis.sample(random_seed=1)
    >>> axes = pmis.plot_weights(idata)
    """
    result = read(idata)
    weights = result.units
    columns = [] if var_names is None else columns_of(idata, var_names, None)[:MOST_PANELS]
    schedule = result.record.annealing
    unit = "particles" if schedule else "draws"
    own = 3 + bool(schedule.get("marks") and (ax is None or np.size(ax) > 3 + len(columns)))
    axes = panels(own + len(columns), ax, height=3.2)
    if own > 3:
        _along_schedule(axes[3], schedule)
    spread, tail, mass = axes[:3]
    ordered = np.sort(weights.relative)[::-1]
    logs = np.log10(ordered[ordered > 0]).clip(min=-6)
    spread.hist(logs, np.linspace(min(logs.min(), -0.1), max(logs.max(), 0.1), 61), log=True)
    spread.set(xlabel="log10 of weight / mean", ylabel=unit, title=f"Spread: CV {weights.cv:.2g}")

    fit = weights.tail
    if len(fit.excess):
        beyond = 1 - (np.arange(len(fit.excess)) + 0.5) / len(fit.excess)
        share = beyond * len(fit.excess) / weights.n
        tail.plot(fit.threshold + fit.excess, share, ".", label="largest weights")
        tail.plot(fit.quantile(1 - beyond), share, color="C1", label="Pareto fit")
        tail.set(yscale="log", xscale="log" if fit.excess[-1] > 30 * fit.threshold else "linear")
        tail.legend(fontsize="small")
        if tail.get_xscale() == "linear":  # nearly equal weights need many digits
            tail.locator_params(axis="x", nbins=4)
            tail.ticklabel_format(axis="x", useOffset=False)
        else:
            tail.tick_params(axis="x", which="minor", labelbottom=False)
    title = f"Tail: k = {fit.k:.2f}" if len(fit.excess) else "Tail: none, weights bounded"
    if fit.k > K_NO_VARIANCE and not has_heavy_tail(weights):
        title += ", harmless"
    tail.set(xlabel="weight / mean", ylabel=f"share of {unit} above", title=title)

    counts = np.unique(np.geomspace(1, weights.n, _MOST_MARKS).astype(int))
    mass.plot(counts / weights.n, np.cumsum(ordered)[counts - 1] / weights.n, label="these weights")
    mass.plot(counts / weights.n, counts / weights.n, "--", color="C1", label="equal weights")
    mass.set(xscale="log", xlabel=f"heaviest share of {unit}", ylabel="share of mass")
    mass.set_title(f"ESS {weights.ess:,.0f} of {weights.n:,}")
    mass.legend(fontsize="small")

    weights = result.weights
    heaviest = np.argsort(weights.relative)[-_MOST_MARKS:]
    some = np.union1d(heaviest, np.linspace(0, weights.n - 1, 2000).astype(int))
    for (label, column), panel in zip(columns, axes[own:], strict=True):
        held = some[weights.relative[some] > 1e-6]
        panel.semilogy(column.ravel()[held], weights.relative[held], ".", alpha=0.4)
        panel.set(xlabel=plain(label), ylabel="weight / mean")
    return axes


def _along_schedule(panel: Any, schedule: dict[str, Any]) -> None:
    """Steps that each add the same variance give a straight line. A jump shows a hard stretch."""
    marks, variances = [0, *schedule["marks"]], np.square([0, *schedule["log_weight_sd"]])
    panel.plot(marks, variances, ".-", label="these weights")
    panel.plot([0, marks[-1]], [0, variances[-1]], "--", color="C1", label="even growth")
    panel.set(xlabel="temperature", ylabel="variance of the log weights")
    panel.set_title("Along the schedule")
    panel.legend(fontsize="small")
