"""A fast approximation of a log density's gradient. Leapfrog is valid with any such force."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from pymc_is.engine import assuming, nodes, simplify
from pymc_is.engine.factoring import factored
from pymc_is.engine.gradient import joined_gradient
from pymc_is.engine.native.routine import Mixed, Routine, compiled
from pymc_is.engine.nodes import Node, apply
from pymc_is.engine.precision import typed
from pymc_is.engine.program import merge_duplicates, work_of
from pymc_is.engine.replay import Replay
from pymc_is.engine.rewriting import rewritten
from pymc_is.fallbacks import optional

Force = Routine | Mixed | Replay

_TOLERANCE = 0.01  # of the force at one standard deviation from the centre of a Gaussian
_NUDGE = 1e-4


class Forces:
    """The gradient of the sum of `terms`, in two precisions. It is NaN where a short cut fails.

    Points hold the flattened `inputs` end to end. `probes` are a few ordinary ones.
    """

    def __init__(
        self, terms: Sequence[Node], inputs: list[Node], discrete: list[Node], probes: np.ndarray
    ) -> None:
        self._optional = optional("approximating the gradient")
        self._source = nodes.placeholder(probes.shape[:1])
        parts = zip(inputs, nodes.split(self._source, [x.shape for x in inputs]), strict=True)
        self._parts = {x: apply(np.rint, part) if x in discrete else part for x, part in parts}
        starts = np.cumsum([math.prod(x.shape) for x in inputs])[:-1]
        arrays = zip(inputs, np.split(probes, starts), strict=True)
        examples = [array.reshape(*x.shape, probes.shape[-1]) for x, array in arrays]

        terms, holds = assuming.usual_branches(
            assuming.unchecked(terms), inputs, examples, discrete
        )
        (total,) = merge_duplicates([simplify.grand_total(terms)], inputs)
        slope = joined_gradient(total, inputs, discrete) + apply("where", holds, 0.0, np.nan)
        (slope,) = rewritten([slope], replaced=self._parts)
        slope = factored(merge_duplicates([slope], [self._source])[0])
        (self._slope,) = merge_duplicates([slope], [self._source])
        order = nodes.in_order([self._slope], [self._source])
        #: Array elements touched for each point.
        self.work = sum(work_of(x) for x in order if not x.constant and x.op != "reshape")

    @cached_property
    def _single(self) -> Force:
        output, dtypes = typed(self._source, self._slope, single=True)
        if not (single := [node for node, dtype in dtypes.items() if dtype is np.float32]):
            return self._double
        return compiled(self._source, output, single) or Replay(self._source, self._slope, True)

    @cached_property
    def _double(self) -> Force:
        return compiled(self._source, self._slope) or Replay(self._source, self._slope)

    def best_at(self, z: np.ndarray, exact: Callable[[np.ndarray], np.ndarray]) -> Force | None:
        """The fastest program that is close to the `exact` gradient at most of the points `z`.

        Close is judged against the root of the curvature, which is the size of the force in a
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

        def is_close(program: Force, relative: float) -> bool:
            close = np.abs(program(z) - slope) <= allowed + relative * np.abs(slope)
            return bool(close.all(axis=0).mean() >= 0.75)

        with self._optional:
            if is_close(self._single, 0.0):
                return self._single
            if is_close(self._double, 1e-9):
                return self._double
        return None
