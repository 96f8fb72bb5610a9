"""The proposal against the target."""

from typing import Any

import numpy as np

from pymc_is._compat import InferenceData
from pymc_is._types import VarNames
from pymc_is.estimators.means import interval
from pymc_is.estimators.weights import Weights
from pymc_is.plots.panels import element_panels, one_or_all, plain
from pymc_is.results.record import WeightedDraws, read


def plot_proposal(idata: InferenceData, var_names: VarNames = None, *, ax: Any = None) -> Any:
    """Plot each element's proposal against its target, with the edges of any strata.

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
    >>> axes = pmis.plot_proposal(idata)
    """
    result = read(idata)
    columns, axes = element_panels(idata, var_names, ax)
    even = np.ones(result.labels.size)
    if result.record.strata:
        labels = result.labels.ravel()
        even = (result.record.strata["probabilities"] / np.bincount(labels))[labels]
    proposal = Weights.from_log(np.log(even))
    unweighted = "unweighted states" if result.record.annealing else "proposal"
    for (label, column), panel in zip(columns, axes, strict=True):
        x = column.ravel().astype(float)
        bins = _bins(x, proposal, result.weights, whole=column.dtype.kind != "f")
        for name, weights, style in (
            ("target", result.weights, {"fill": True, "alpha": 0.5, "color": "C0"}),
            (unweighted, proposal, {"color": "C1", "linewidth": 1.5}),
        ):
            span = bins[0], bins[-1]
            counts = np.histogram(x, len(bins) - 1, span, weights=weights.relative)[0]
            panel.stairs(counts / weights.n / np.diff(bins), bins, label=name, **style)
        edges = _edges(result, label, x)
        edges = edges[(edges > bins[0]) & (edges < bins[-1])] + 0.5 * (column.dtype.kind != "f")
        for i, edge in enumerate(edges[:: max(len(edges) // 50, 1)]):
            panel.axvline(edge, color="C2", ls=":", lw=1.2, label=None if i else "strata")
        panel.set(xlabel=plain(label), yticks=[])
    axes[0].legend(fontsize="small")
    return one_or_all(axes)


def _bins(x: np.ndarray, proposal: Weights, target: Weights, whole: bool) -> np.ndarray:
    step = max(len(x) // 50_000, 1) | 1
    finite = np.isfinite(x[::step])
    thinned = (Weights(w.relative[::step] * finite, 0.0, 0) for w in (proposal, target))
    ends = [interval(x[::step], w, p) for w, p in zip(thinned, (0.96, 0.998), strict=True)]
    low, high = np.min(ends), np.max(ends)
    if whole:
        return np.arange(low, high + 1 + (width := (high - low) // 60 + 1), width) - 0.5
    return np.linspace(low, high, 61) if high > low else low + np.linspace(-0.5, 0.5, 4)


def _edges(result: WeightedDraws, label: str, x: np.ndarray) -> np.ndarray:
    """The strata's edges on this element's scale: as recorded, or as the draws show them."""
    cuts = result.record.strata.get("cuts", [])
    shape = [len(cut["levels"]) - 1 for cut in cuts]
    for i, cut in enumerate(cuts):
        if cut["label"] == label:
            if "edges" in cut:
                return np.array(cut["edges"])
            cells = np.unravel_index(result.labels.ravel(), shape)[i]
            shares = [(cells < k).mean() for k in range(1, min(shape[i], 50))]
            return np.array([np.nanquantile(x, share) for share in shares])
    return np.zeros(0)
