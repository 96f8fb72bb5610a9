"""Refuse a point mass that `targets.atoms` could not rewrite, where a density is needed."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_is.engine import Batched, as_tensor
from pymc_is.targets.atoms import is_custom, may_have_atoms

#: Builds a graph as a function of the free variables' own values.
Builder = Callable[[Sequence[Any]], Batched]

_DRAWS = 256  # an atom of a few percent repeats; a rarer one shows in the log density
_BESIDE = 1e-9  # the relative step from a point to its neighbours, far below any density's scale
_JUMP = 1e-3  # in a log density over that step, which is then not continuous
_COMPARISONS = ("EQ", "NEQ", "LT", "LE", "GT", "GE")
_UNAVAILABLE = (NotImplementedError, TypeError, ValueError, RuntimeError)


def refuse_point_masses(rvs: Sequence[Any], examples: Sequence[np.ndarray], build: Builder) -> None:
    for i, rv in enumerate(rvs):
        if not rv.type.dtype.startswith("float"):
            continue
        if is_custom(rv):
            found = _has_spike(rv, i, examples, build) or _has_ties(rv, i, examples, build)
        else:
            found = may_have_atoms(rv)
        if found:
            raise ValueError(
                f"{rv.name!r} has a point mass, so its log density is a probability at some values "
                "and a density at others, which importance weights cannot mix. Write it without a "
                "transform as a pm.Censored, a hurdle, a pm.Mixture with a pm.DiracDelta or a "
                "pm.CustomDist with dist=, or as a Deterministic of an indicator and a continuous "
                "variable. If it stands for missing data, leave out those rows. A proposal cannot "
                "have a point mass."
            )


def _repeated(examples: Sequence[np.ndarray], n: int) -> list[np.ndarray]:
    return [np.repeat(x[..., None], n, -1) for x in examples]


def parameters_of(rv: Any, examples: Sequence[np.ndarray], build: Builder) -> list[np.ndarray]:
    """A RandomVariable's arguments, given the examples of its parents."""
    given = rv.owner.op.dist_params(rv.owner)
    values = build(given)(*_repeated(examples, 1)) if given else []
    return [x[..., 0].astype(p.type.dtype) for x, p in zip(values, given, strict=True)]


def _draws(rv: Any, shape: tuple[int, ...], examples: Sequence[np.ndarray], build: Builder) -> Any:
    """Draws of `rv` given the examples of its parents, or None where they could show nothing."""
    op, rng = rv.owner.op, np.random.default_rng(0)
    if isinstance(op, RandomVariable):  # called directly, as its graph would have to be compiled
        parameters = parameters_of(rv, examples, build)
        size = (_DRAWS, *shape[: len(shape) - op.ndim_supp])
        return np.moveaxis(np.reshape(op.rng_fn(rng, *parameters, size), (_DRAWS, *shape)), 0, -1)
    if not may_have_atoms(rv):
        return None
    return build([rv.owner.clone().outputs[rv.index]])(*_repeated(examples, _DRAWS), rng=rng)[0]


def _has_ties(rv: Any, place: int, examples: Sequence[np.ndarray], build: Builder) -> bool:
    """Whether draws repeat a value, other than by underflow onto the end of their range."""
    try:
        draws = _draws(rv, examples[place].shape, examples, build)
    except Exception:  # the user's own code, which sampling itself need never call
        return False
    if draws is None:
        return False
    for row in draws.reshape(-1, _DRAWS):
        values, counts = np.unique(row[np.isfinite(row)], return_counts=True)
        # A row of one value is a fixed element, such as the diagonal of a correlation matrix.
        if len(values) > 1 and counts.max() > 2:
            tie = values[counts.argmax()]
            if np.abs(values[values != tie] - tie).min() > _BESIDE * np.ptp(values):
                return True
    return False


def _has_spike(rv: Any, place: int, examples: Sequence[np.ndarray], build: Builder) -> bool:
    """Whether the log density, at a value that it compares with, is unlike that on both sides."""
    try:
        logp = as_tensor(pm.logp(rv, value := rv.type(), warn_rvs=False))
    except _UNAVAILABLE:
        return False
    marks = [
        other
        for x in ancestors([logp])
        if x.owner and type(getattr(x.owner.op, "scalar_op", None)).__name__ in _COMPARISONS
        for own, other in (x.owner.inputs, x.owner.inputs[::-1])
        if own is value and value not in ancestors([other])
    ]
    if not marks:
        return False
    density = build([pm.logp(rv, rv, warn_rvs=False)])
    for mark in build(marks)(*_repeated(examples, 1)):
        points = _repeated(examples, 3)
        with np.errstate(invalid="ignore"):
            points[place] = np.zeros(points[place].shape) + mark
            points[place] += _BESIDE * np.maximum(np.abs(mark), _BESIDE) * np.array([-1, 0, 1])
            below, at, above = np.moveaxis(density(*points)[0], -1, 0)
            like = (np.abs(at - below) < _JUMP) | (np.abs(at - above) < _JUMP)
        if (np.isfinite(at) & ~like).any():
            return True
    return False
