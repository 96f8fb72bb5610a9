"""Plots of results. They take their colours and fonts from the active Matplotlib style."""

import math
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
from scipy import special

from pymc_is import _checks, _compat
from pymc_is.estimators.means import interval, self_normalized_mean
from pymc_is.estimators.variance import Design
from pymc_is.estimators.weights import Weights
from pymc_is.results.record import WeightedDraws, read
from pymc_is.results.tables import Z_LIMIT, compare, elements
from pymc_is.tuning import Tuning

VarNames = Sequence[str] | str | None

_MOST_PANELS = 24
_MOST_MARKS = 400


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError(
            "Plots need Matplotlib: pip install matplotlib, or the extra pymc_is[plot]."
        ) from None
    return plt


def _panels(count: int, ax: Any, height: float = 2.9) -> np.ndarray:
    """`count` axes: the caller's, or those of a new figure."""
    if ax is not None:
        axes = np.ravel(np.asarray(ax, dtype=object))
        if len(axes) < count:
            raise ValueError(f"This plot has {count} panels, and ax has {len(axes)}. Give {count}.")
        return axes[:count]
    columns = 2 if count == 4 else min(count, 3 if count <= 9 else 4)
    rows = math.ceil(count / columns)
    size = (max(4.2 * columns, 6.0), height * rows + 0.6)
    axes = _pyplot().subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")[1]
    for spare in axes.ravel()[count:]:
        spare.remove()
    return axes.ravel()[:count]


def _columns(idata: _compat.InferenceData, var_names: VarNames, ax: Any) -> list[tuple[str, Any]]:
    """The elements that fit: a note in the figure says when there are more."""
    every = elements(_compat.groups_of(idata)["weighted_draws"], var_names)
    if ax is not None and var_names is not None:
        return list(every)
    return list(islice(every, (_MOST_PANELS if ax is None else np.size(ax) - 1) + 1))


def _element_panels(
    idata: _compat.InferenceData, var_names: VarNames, ax: Any
) -> tuple[list[tuple[str, np.ndarray]], np.ndarray]:
    columns = _columns(idata, var_names, ax)
    shown = columns if ax is not None else columns[:_MOST_PANELS]
    axes = _panels(len(shown), ax)
    if len(shown) < len(columns):
        axes[0].figure.suptitle(f"The first {len(shown)} elements; choose others with var_names")
    return shown, axes


def _one_or_all(axes: np.ndarray) -> Any:
    return axes[0] if len(axes) == 1 else axes


def plot_weights(
    idata: _compat.InferenceData, var_names: VarNames = None, *, ax: Any = None
) -> Any:
    """Plot the weights' spread, the Pareto fit to their tail, and their share of the mass.

    With `var_names`, a further panel for each element shows where the large weights are.
    """
    result = read(idata)
    weights = result.units
    columns = [] if var_names is None else _columns(idata, var_names, None)[:_MOST_PANELS]
    axes = _panels(3 + len(columns), ax, height=3.2)
    spread, tail, mass = axes[:3]
    ordered = np.sort(weights.relative)[::-1]
    logs = np.log10(ordered[ordered > 0]).clip(min=-6)
    spread.hist(logs, np.linspace(min(logs.min(), -0.1), max(logs.max(), 0.1), 61), log=True)
    spread.set(
        xlabel="log10 of weight / mean", ylabel="draws", title=f"Spread: CV {weights.cv:.2g}"
    )

    fit = weights.tail
    if len(fit.excess):
        beyond = 1 - (np.arange(len(fit.excess)) + 0.5) / len(fit.excess)
        share = beyond * len(fit.excess) / weights.n
        tail.plot(fit.threshold + fit.excess, share, ".", label="largest weights")
        tail.plot(fit.quantile(1 - beyond), share, color="C1", label="Pareto fit")
        tail.set(yscale="log", xscale="log" if fit.excess[-1] > 30 * fit.threshold else "linear")
        tail.legend(fontsize="small")
    title = f"Tail: k = {fit.k:.2f}" if len(fit.excess) else "Tail: none, weights bounded"
    tail.set(xlabel="weight / mean", ylabel="share of draws above", title=title)

    counts = np.unique(np.geomspace(1, weights.n, _MOST_MARKS).astype(int))
    mass.plot(counts / weights.n, np.cumsum(ordered)[counts - 1] / weights.n, label="these weights")
    mass.plot(counts / weights.n, counts / weights.n, "--", color="C1", label="equal weights")
    mass.set(xscale="log", xlabel="heaviest share of draws", ylabel="share of mass")
    mass.set_title(f"ESS {weights.ess:,.0f} of {weights.n:,}")
    mass.legend(fontsize="small")

    weights = result.weights
    heaviest = np.argsort(weights.relative)[-_MOST_MARKS:]
    some = np.union1d(heaviest, np.linspace(0, weights.n - 1, 2000).astype(int))
    for (label, column), panel in zip(columns, axes[3:], strict=True):
        held = some[weights.relative[some] > 1e-6]
        panel.semilogy(column.ravel()[held], weights.relative[held], ".", alpha=0.4)
        panel.set(xlabel=label, ylabel="weight / mean")
    return axes


def plot_proposal(
    idata: _compat.InferenceData, var_names: VarNames = None, *, ax: Any = None
) -> Any:
    """Plot each element's proposal against its target, with the edges of any strata."""
    result = read(idata)
    columns, axes = _element_panels(idata, var_names, ax)
    even = np.ones(result.labels.size)
    if result.record.strata:
        labels = result.labels.ravel()
        even = (result.record.strata["probabilities"] / np.bincount(labels))[labels]
    proposal = Weights.from_log(np.log(even))
    for (label, column), panel in zip(columns, axes, strict=True):
        x = column.ravel().astype(float)
        bins = _bins(x, proposal, result.weights, whole=column.dtype.kind != "f")
        for name, weights, style in (
            ("target", result.weights, {"fill": True, "alpha": 0.5, "color": "C0"}),
            ("proposal", proposal, {"color": "C1", "linewidth": 1.5}),
        ):
            counts = np.histogram(x, len(bins) - 1, (bins[0], bins[-1]), weights=weights.relative)[
                0
            ]
            panel.stairs(counts / weights.n / np.diff(bins), bins, label=name, **style)
        edges = _edges(result, label, x)
        edges = edges[(edges > bins[0]) & (edges < bins[-1])] + 0.5 * (column.dtype.kind != "f")
        for i, edge in enumerate(edges[:: max(len(edges) // 50, 1)]):
            panel.axvline(edge, color="C2", ls=":", lw=1.2, label=None if i else "strata")
        panel.set(xlabel=label, yticks=[])
    axes[0].legend(fontsize="small")
    return _one_or_all(axes)


def _bins(x: np.ndarray, proposal: Weights, target: Weights, whole: bool) -> np.ndarray:
    step = max(len(x) // 50_000, 1) | 1
    thinned = (
        Weights(w.relative[::step] * np.isfinite(x[::step]), 0.0, 0) for w in (proposal, target)
    )
    ends = [interval(x[::step], w, p, False) for w, p in zip(thinned, (0.96, 0.998), strict=True)]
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
            return np.array(
                [np.nanquantile(x, (cells < k).mean()) for k in range(1, min(shape[i], 50))]
            )
    return np.zeros(0)


def plot_convergence(
    idata: _compat.InferenceData, var_names: VarNames = None, *, ax: Any = None
) -> Any:
    """Plot each element's running mean, with its 95% band."""
    result = read(idata)
    columns, axes = _element_panels(idata, var_names, ax)
    stages = _stages(result)
    for (label, column), panel in zip(columns, axes, strict=True):
        x = column.ravel()
        means = [
            self_normalized_mean(x[index], weights, design) for index, weights, design in stages
        ]
        n, value = np.array([(mean.n_draws, mean.value) for mean in means]).T
        half = np.array([special.stdtrit(min(m.dof, 1e9), 0.975) * m.mcse for m in means])
        panel.fill_between(n, value - half, value + half, alpha=0.3, lw=0, label="95% band")
        panel.plot(n, value, marker="o" if len(n) == 1 else None, label="estimate")
        panel.ticklabel_format(axis="y", useOffset=False)
        panel.set(xlabel="draws", title=label, xscale="log" if n[-1] > 20 * n[0] else "linear")
    axes[0].legend(fontsize="small")
    return _one_or_all(axes)


def _stages(result: WeightedDraws) -> list[tuple[np.ndarray, Weights, Design]]:
    """Growing sets of draws that are valid samples by themselves: whole particles or replicates,
    full strata."""
    design, log_weight = result.design, result.stats["log_weight"].ravel()
    n, totals = len(log_weight), np.bincount(design.labels)
    if design.replicated or design.particles is not None:
        groups = design.labels if design.particles is None else design.particles
        sizes = np.bincount(groups)
        order, ends = np.argsort(groups, kind="stable"), np.cumsum(sizes[sizes > 0])
        ends = ends[
            np.unique(np.geomspace(min(4, len(ends)), len(ends), 12).round().astype(int)) - 1
        ]
    else:
        order, ends = (
            np.arange(n),
            np.unique(np.geomspace(max(n // 200, min(n, 50)), n, 24).round()),
        )
    stages = []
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
            stages.append((index, weights, Design(labels, design.replicated, particles)))
    return stages


def plot_comparison(
    idata: _compat.InferenceData,
    reference: _compat.InferenceData,
    var_names: VarNames = None,
    *,
    ax: Any = None,
) -> Any:
    """Plot both methods' means with 95% error bars, in posterior sds from the weighted mean."""
    table = compare(idata, reference, var_names)
    (panel,) = _panels(1, ax, height=min(1.6 + 0.28 * len(table), 18.0))
    rows, unit = np.arange(len(table)), table["sd_is"].where(table["sd_is"] > 0)
    for offset, key, name in ((-0.15, "is", "importance sampling"), (0.15, "mcmc", "MCMC")):
        x, error = (table[f"mean_{key}"] - table["mean_is"]) / unit, table[f"mcse_{key}"] / unit
        panel.errorbar(x, rows + offset, xerr=1.96 * error, fmt="o", markersize=4, label=name)
    apart = table["z"].abs().to_numpy() > Z_LIMIT
    if apart.any():
        panel.plot(x[apart], rows[apart] + 0.15, "x", color="C3", ms=11, label=f"|z| > {Z_LIMIT:g}")
    step = math.ceil(len(rows) / 100)
    panel.set_yticks(rows[::step], table.index[::step], fontsize=8 if len(rows) > 40 else None)
    panel.set(xlabel="mean - weighted mean, in posterior sd", ylim=(len(rows) - 0.4, -0.6))
    panel.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=3, fontsize="small", frameon=False
    )
    return panel


def plot_tuning(tuning: Tuning, var_names: VarNames = None, *, ax: Any = None) -> Any:
    """Plot the criterion against each parameter, at the best values of the others."""
    if not isinstance(tuning, Tuning):
        raise TypeError(f"tuning must be the result of pmis.tune, not a {type(tuning).__name__}.")
    known = list(tuning.params)
    names = known if var_names is None else _checks.names(var_names, known, "var_names")
    axes = _panels(len(names), ax, height=3.2)
    for name, panel in zip(names, axes, strict=True):
        curve = tuning.table.groupby(name)[tuning.criterion].min()
        finite = curve[np.isfinite(curve)]
        panel.plot(finite.index, finite, ".-")
        panel.axvline(
            tuning.params[name], color="C1", ls="--", label=f"best: {tuning.params[name]:.3g}"
        )
        if len(lost := curve.index[~np.isfinite(curve)]):
            top = panel.get_xaxis_transform()
            panel.plot(
                lost,
                np.full(len(lost), 0.97),
                "^",
                color="C3",
                ms=4,
                transform=top,
                label="infinite",
            )
        panel.set(
            xlabel=name, ylabel=tuning.criterion, yscale="log" if (finite > 0).any() else "linear"
        )
        panel.legend(fontsize="small")
    return _one_or_all(axes)
