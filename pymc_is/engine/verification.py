"""The engine's self-check: its values against PyMC's own, from the graph as it was given."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_is.engine.lowering.indexing import INDEX_CURE
from pymc_is.engine.reference import Failure, Reference

# PyTensor takes functions of small constants in single precision, and the engine in double.
_TOLERANCE = 1e-5
_SINGLE_TOLERANCE = 1e-3  # a float32 model keeps seven digits, and long sums lose several
_LOG_EPSILON = float(np.log(np.finfo(float).eps))


def agrees(reference: Reference, arrays: Sequence[np.ndarray], ours: Sequence[np.ndarray]) -> bool:
    """Whether `ours` are PyMC's values for `arrays`, which have the points on their last axis.

    The graph as written settles nearly every case at little cost. Where it differs or a value is
    not finite, PyMC's rewrites may matter, and the graph that they give decides.
    """
    single = any(x.type.dtype == "float32" for x in reference.inputs)
    tolerance = _SINGLE_TOLERANCE if single else _TOLERANCE
    points = [[x[..., k] for x in arrays] for k in range(ours[0].shape[-1])]
    unsettled: dict[tuple[int, int], np.ndarray] = {}
    for k, point in enumerate(points):
        results = reference(point)
        refuse_bad_index(reference, results)
        for i, theirs in enumerate(results):
            mine = ours[i][..., k]
            settled = _close(mine, theirs, tolerance) & np.isfinite(mine)
            if not settled.all():
                unsettled[k, i] = ~settled
    if not unsettled:
        return True
    chosen = sorted({i for _, i in unsettled})
    compiled = reference.rewritten(chosen)
    for k in {k for k, _ in unsettled}:
        for i, theirs in zip(chosen, compiled(points[k]), strict=True):
            if (k, i) in unsettled and not isinstance(theirs, Failure):
                mine = ours[i][..., k]
                passes = _close(mine, theirs, tolerance) | _lost_by_pymc(mine, theirs)
                if not passes[unsettled[k, i]].all():
                    return False
    return True


def refuse_bad_index(reference: Reference, results: Sequence[Any]) -> None:
    """Raise for a fixed index that is out of range. Compiled code may read any memory there."""
    for failure in results:
        if not isinstance(failure, Failure) or not isinstance(failure.error, IndexError):
            continue
        step = failure.step
        if "Subtensor" not in type(step.op).__name__:
            continue
        indices = step.inputs[1 + ("Inc" in type(step.op).__name__) :]
        shapes = [x for x in ancestors(indices) if x.owner and "Shape" in type(x.owner.op).__name__]
        if set(reference.inputs).isdisjoint(ancestors(indices, shapes)):
            names = [x.name for x in ancestors(step.inputs[:1]) if x.name]
            array = f"an array made from {names[0]!r}" if names else "an array"
            raise ValueError(
                f"An index into {array}, of shape {np.shape(failure.values[0])}, is out of range: "
                f"{failure.error}. {INDEX_CURE}"
            ) from None


def _close(mine: np.ndarray, theirs: Any, tolerance: float) -> np.ndarray:
    if isinstance(theirs, Failure) or mine.shape != np.shape(theirs):
        return np.zeros(mine.shape, bool)
    with np.errstate(all="ignore"):
        return np.isclose(mine, theirs, tolerance, tolerance)


def _lost_by_pymc(mine: np.ndarray, theirs: Any) -> np.ndarray:
    """Where PyMC has no value, or has the logarithm of a number that rounding has worn away."""
    if mine.shape != np.shape(theirs):
        return np.zeros(mine.shape, bool)
    mine, theirs = mine.astype(float), np.asarray(theirs, float)
    with np.errstate(all="ignore"):
        error = np.exp(_LOG_EPSILON - mine)
        worn = np.abs(mine - theirs) <= np.minimum(error, np.log(2))
    return ~(theirs < np.inf) | worn | ((theirs == -np.inf) & ~(error < 1))
