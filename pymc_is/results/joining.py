"""Two independent runs for one target, as one result with longer chains.

Each run's mean weight estimates the same integral, so their draws can simply be pooled, whatever
proposals they came from. Only the errors must know which draws depend on each other.
"""

from dataclasses import replace

import numpy as np

from pymc_is.doubts import Doubt, Kind, distinct, without
from pymc_is.estimators.means import plain_mean
from pymc_is.results.record import WeightedDraws

_ERRORS = 6.0  # by which two runs' evidences may differ: many, as each error is itself estimated


def joined(old: WeightedDraws, new: WeightedDraws) -> WeightedDraws:
    runs, method = (old, new), new.record.method
    if None in (old.record.n_modes, new.record.n_modes):  # such weights have no common scale
        old = shifted(old, new.weights.log_mean - old.weights.log_mean)
        new = replace(new, record=replace(new.record, modes=new.record.modes | {"copies": None}))
    if old.record.method == method != "stratified":
        labels = [run.labels for run in runs]
        particles = [run.stats.get("particle") for run in runs]
    else:
        # Any design is some strata of independent units.
        method = "stratified"
        labels = [run.labels * (not run.design.replicated) for run in runs]
        particles = [x.labels if x.design.replicated else x.stats.get("particle") for x in runs]
    names = old.stats.keys() & new.stats.keys() - {"particle"}
    stats = {k: np.hstack([old.stats[k], new.stats[k]]) for k in new.stats if k in names}
    if any(x is not None for x in particles):
        own = (np.arange(run.labels.size).reshape(run.labels.shape) for run in runs)
        numbers = (y if x is None else x for x, y in zip(particles, own, strict=True))
        stats["particle"] = _apart(*numbers)
    values = {k: np.concatenate([old.values[k], x], axis=1) for k, x in new.values.items()}
    shared = [k for k in new.moments if k in old.moments]
    moments = {k: np.concatenate([old.moments[k], new.moments[k]]) for k in shared}
    merged = np.hstack(labels) if method == "iid" else _apart(*labels)
    lasting = without(old.record.doubts, Kind.STOPPED_SHORT)
    record = replace(
        new.record,
        method=method,
        proposal=new.record.proposal.removesuffix(", extended") + ", extended",
        doubts=distinct(lasting, new.record.doubts, _disagreement(old, new)),
        strata={},
        n_draws=merged.size,
        rounding=max(old.record.rounding, new.record.rounding),
    )
    return WeightedDraws(values, stats, merged, record, moments if method == "qmc" else {})


def shifted(result: WeightedDraws, by: float) -> WeightedDraws:
    """For a target that is exp(`by`) times as high."""
    moved = {name: result.stats[name] + by for name in ("log_weight", "log_target")}
    return replace(result, stats={**result.stats, **moved})


def _apart(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Both runs' numbers side by side, with none in common."""
    return np.hstack([first, second + first.max() + 1]).astype(np.int32)


def _disagreement(old: WeightedDraws, new: WeightedDraws) -> list[Doubt]:
    means = [plain_mean(1.0, run.weights, run.design) for run in (old, new)]
    gap = new.weights.log_mean - old.weights.log_mean
    error = float(np.linalg.norm([x.mcse / x.value for x in means]))
    if not abs(gap) > _ERRORS * error:
        return []
    return Kind.MISSED_MASS.doubts(
        f"The new draws' log evidence differs from the old ones' by {gap:.3g}, far beyond their "
        "errors, so one of the runs missed some mass. Sample anew, with more draws."
    )
