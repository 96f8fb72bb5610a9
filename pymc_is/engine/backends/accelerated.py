"""A `Program` as machine code, where that repays the compiling."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pymc_is.engine.backends.llvm.routine import Mixed, Routine, machine_code
from pymc_is.engine.backends.numpy_program import Program
from pymc_is.engine.ir import nodes
from pymc_is.engine.ir.nodes import Node
from pymc_is.engine.ir.rewriting import merge_duplicates, rewritten
from pymc_is.runtime.fallbacks import optional

#: What compiling costs, in array elements that NumPy would get through meanwhile: once, and for
#: each node. No clock is asked, so that a seed gives one answer.
_SET_UP, _A_NODE = 2e7, 1.5e5
_TOLERANCE = 1e-9  # of the largest output at a point: another order of summing stays within it


class Accelerated:
    """Called as `Program(inputs, outputs)` is. It is compiled at first use if it is expected to
    meet enough `points`, and if it then agrees with NumPy on the arrays `probes`."""

    def __init__(
        self,
        inputs: Sequence[Node],
        outputs: Sequence[Node],
        points: float,
        probes: Sequence[np.ndarray] = (),
    ) -> None:
        self._inputs, self._outputs, self._probes = list(inputs), list(outputs), probes
        self._program, self._optional = Program(inputs, outputs), optional("compiling")
        self.work = self._program.work
        count = len(nodes.in_order(outputs, inputs))
        self._pays = bool(inputs and outputs) and points * self.work > _SET_UP + _A_NODE * count
        ends = np.cumsum([0, *(x.size for x in outputs)]).tolist()
        self._spans = [slice(*pair) for pair in zip(ends, ends[1:], strict=False)]

    def __call__(self, *arrays: np.ndarray, n: int = 1) -> list[np.ndarray]:
        return self.compiled(*arrays) if self._pays else self._program(*arrays, n=n)

    def plainly(self, *arrays: np.ndarray) -> list[np.ndarray]:
        """For a call or two, which would not repay compiling."""
        return self._program(*arrays)

    def is_lanewise(self, often: bool) -> bool:
        """Whether a point's last digits do not depend on its batch. `often` is for `compiled`."""
        return (often or self._pays) and isinstance(self._routine, Routine)

    def compiled(self, *arrays: np.ndarray) -> list[np.ndarray]:
        """For a caller with so many small batches that compiling always pays."""
        if self._routine is None or not arrays[0].shape[-1]:
            return self._program(*arrays)
        return self._run(self._routine, arrays)

    def _run(self, routine: Routine | Mixed, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        n = arrays[0].shape[-1]
        found = routine(*arrays)
        return [
            found[span].reshape(*x.shape, n).astype(bool if x.boolean else float, copy=False)
            for x, span in zip(self._outputs, self._spans, strict=True)
        ]

    @cached_property
    def _routine(self) -> Routine | Mixed | None:
        with self._optional:
            return self._checked_routine()
        return None

    def _checked_routine(self) -> Routine | Mixed | None:
        source = nodes.placeholder((sum(x.size for x in self._inputs),))
        parts = zip(self._inputs, nodes.split(source, [x.shape for x in self._inputs]), strict=True)
        given = {x: nodes.truth(part) if x.boolean else part for x, part in parts}
        output = nodes.concat(map(nodes.numeric, rewritten(self._outputs, replaced=given)))
        routine = machine_code(source, merge_duplicates([output], [source])[0], set())
        if routine is None or not len(self._probes):
            return routine
        found, known = (
            np.vstack([x.reshape(-1, x.shape[-1]) for x in arrays]).astype(float)
            for arrays in (self._run(routine, self._probes), self._program(*self._probes))
        )
        size = 1 + np.abs(np.nan_to_num(known, posinf=0, neginf=0)).max(axis=0)
        if np.allclose(found / size, known / size, 0, _TOLERANCE, equal_nan=True):
            return routine
        raise ArithmeticError("the compiled values differ from NumPy's")
