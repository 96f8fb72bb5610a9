"""A fast approximation of a log density's gradient. Leapfrog is valid with any such."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from pymc_is.engine.autodiff.reverse_mode import joined_gradient
from pymc_is.engine.backends.llvm.routine import compiled
from pymc_is.engine.backends.numpy_program import Program, work_of
from pymc_is.engine.ir import nodes
from pymc_is.engine.ir.nodes import Node, apply
from pymc_is.engine.ir.rewriting import merge_duplicates, rewritten
from pymc_is.engine.passes import assumptions, sums
from pymc_is.engine.passes.factoring import factored
from pymc_is.engine.passes.precision import in_single_precision
from pymc_is.runtime.fallbacks import optional

ApproximateGradient = Callable[[np.ndarray], np.ndarray]

_TOLERANCE = 0.01  # of the gradient one sd from a Gaussian's centre: too little to spoil a move
_MOST = 0.75  # of the points must be close, since a few may lie where a short cut fails
_NUDGE = 1e-4  # measures curvature: far above rounding, and within most posteriors' width


class ApproximateGradients:
    """The gradient of the sum of `terms`, in two precisions. It is NaN where a short cut fails.

    Points hold the flattened `inputs` end to end. The `discrete` and `fixed` ones get zeros.
    """

    def __init__(
        self,
        terms: Sequence[Node],
        inputs: list[Node],
        discrete: list[Node],
        fixed: Sequence[Node] = (),
    ) -> None:
        self._optional = optional("approximating the gradient")
        self._source = nodes.placeholder((sum(x.size for x in inputs),))
        parts = zip(inputs, nodes.split(self._source, [x.shape for x in inputs]), strict=True)
        self._parts = {x: apply(np.rint, part) if x in discrete else part for x, part in parts}
        (total,) = merge_duplicates([sums.grand_total(assumptions.unchecked(terms))], inputs)
        slope = joined_gradient(total, inputs, [*discrete, *fixed])
        (slope,) = rewritten([slope], replaced=self._parts)
        slope = factored(merge_duplicates([slope], [self._source])[0])
        (self._slope,) = merge_duplicates([slope], [self._source])
        order = nodes.in_order([self._slope], [self._source])
        #: Array elements touched for each point.
        self.work = sum(work_of(x) for x in order if not x.constant and x.op != "reshape")

    @cached_property
    def _single(self) -> ApproximateGradient:
        single = in_single_precision(self._source, self._slope)
        return (compiled(self._source, self._slope, single) if single else None) or self._double

    @cached_property
    def _double(self) -> ApproximateGradient:
        program = Program([self._source], [self._slope])
        return compiled(self._source, self._slope) or (lambda z: program(z)[0])

    def best_at(
        self, z: np.ndarray, exact: Callable[[np.ndarray], np.ndarray]
    ) -> ApproximateGradient | None:
        """The fastest program that is close to the `exact` gradient at most of the points `z`.

        Close is judged against the root of the curvature, which is the size of the gradient in a
        Gaussian's bulk, wherever that lies and however narrow it is.
        """
        nudges = _NUDGE * np.random.default_rng(0).choice([-1.0, 1.0], z.shape)
        slope, nudged = np.split(exact(np.hstack([z, z + nudges])), 2, axis=1)
        usable = np.isfinite(slope + nudged).all(axis=0)
        if not usable.any():
            return None
        z, slope, nudged = z[:, usable], slope[:, usable], nudged[:, usable]
        curvature = np.median(np.abs(nudged - slope), axis=1, keepdims=True) / _NUDGE
        # A slope without curvature, as in a Laplace prior, is its own scale.
        allowed = _TOLERANCE * np.sqrt(curvature + np.minimum(slope**2, 1.0)) + 1e-6

        def is_close(program: ApproximateGradient, relative: float) -> bool:
            close = np.abs(program(z) - slope) <= allowed + relative * np.abs(slope)
            return bool(close.all(axis=0).mean() >= _MOST)

        with self._optional:
            if is_close(self._single, 0.0):
                return self._single
            if is_close(self._double, 1e-9):
                return self._double
        return None
