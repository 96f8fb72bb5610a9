"""Running means with their errors."""

from typing import Any

import numpy as np
from scipy import special

from pymc_is._compat import InferenceData
from pymc_is._types import VarNames
from pymc_is.estimators.means import self_normalized_mean
from pymc_is.estimators.variance import Design
from pymc_is.estimators.weights import Weights
from pymc_is.plots.panels import element_panels, one_or_all, plain
from pymc_is.results.record import WeightedDraws, read


def plot_convergence(idata: InferenceData, var_names: VarNames = None, *, ax: Any = None) -> Any:
    """Plot each element's running mean, with its 95% band.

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
    ...     _ = pm.Binomial("heads", 10, pm.Beta("p", 1, 1), observed=7)
    ...     idata = pmis.sample(random_seed=1)
    >>> axes = pmis.plot_convergence(idata)
    """
    result = read(idata)
    columns, axes = element_panels(idata, var_names, ax)
    parts = _parts(result)
    for (label, column), panel in zip(columns, axes, strict=True):
        x = column.ravel()
        means = [self_normalized_mean(x[index], w, design) for index, w, design in parts]
        n, value = np.array([(mean.n_draws, mean.value) for mean in means]).T
        half = np.array([special.stdtrit(min(m.dof, 1e9), 0.975) * m.mcse for m in means])
        panel.fill_between(n, value - half, value + half, alpha=0.3, lw=0, label="95% band")
        panel.plot(n, value, marker="o" if len(n) == 1 else None, label="estimate")
        panel.ticklabel_format(axis="y", useOffset=False)
        scale = "log" if n[-1] > 20 * n[0] else "linear"
        panel.set(xlabel="draws", title=plain(label), xscale=scale)
    axes[0].legend(fontsize="small")
    return one_or_all(axes)


def _parts(result: WeightedDraws) -> list[tuple[np.ndarray, Weights, Design]]:
    """Growing sets of draws that are valid samples by themselves: whole particles or replicates,
    full strata."""
    design, log_weight = result.design, result.stats["log_weight"].ravel()
    n, totals = len(log_weight), np.bincount(design.labels)
    if design.replicated or design.particles is not None:
        groups = design.labels if design.particles is None else design.particles
        sizes = np.bincount(groups)
        order, ends = np.argsort(groups, kind="stable"), np.cumsum(sizes[sizes > 0])
        counts = np.unique(np.geomspace(min(4, len(ends)), len(ends), 12).round().astype(int))
        ends = ends[counts - 1]
    else:
        order, fewest = np.arange(n), max(n // 200, min(n, 50))
        ends = np.unique(np.geomspace(fewest, n, 24).round())
    parts = []
    for end in ends:
        index = order[: int(end)]
        labels, logs = design.labels[index], log_weight[index]
        if not design.replicated:
            counts = np.bincount(labels, minlength=len(totals))
            if counts.min() < 2:
                continue
            logs = logs + np.log(totals / counts)[labels]
        if (weights := Weights.from_log(logs)).ess > 0:
            particles = None if design.particles is None else design.particles[index]
            parts.append((index, weights, Design(labels, design.replicated, particles)))
    return parts
