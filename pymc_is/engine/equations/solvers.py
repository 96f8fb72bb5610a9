"""`pm.ode.DifferentialEquation` as one node, with its gradient from the sensitivities."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from scipy.integrate import odeint

from pymc_is.engine.autodiff.reverse_mode import NoGradient
from pymc_is.engine.autodiff.sparse import sparse_jacobian
from pymc_is.engine.backends.llvm import jit
from pymc_is.engine.backends.llvm.routine import Routine
from pymc_is.engine.backends.llvm.steps import Subroutine, is_supported, subroutine
from pymc_is.engine.backends.numpy_program import Program
from pymc_is.engine.equations import steps
from pymc_is.engine.equations.driver import CompiledDriver, PlainDriver
from pymc_is.engine.identity import variables_in
from pymc_is.engine.ir import nodes
from pymc_is.engine.ir.nodes import Node, const
from pymc_is.engine.ir.rewriting import merge_duplicates, rewritten
from pymc_is.engine.lowering.pointwise import Unsupported, is_equation

#: Relative and absolute: that of `odeint`, which PyMC calls with its defaults.
TOLERANCE = 1.49012e-8
#: Against the finer solution the usual one's error shows. Its steps differ even where both pass.
_USUAL, _FINER = steps.Care(TOLERANCE, 6.0), steps.Care(TOLERANCE / 1000, 1.5)
_USUAL_STEPS, _WORK_A_STEP = 100, 60  # of a solution, and array elements for each of its numbers

#: Lowers outputs, given nodes for their inputs.
Lower = Callable[[Sequence[Variable], dict[Variable, Node]], list[Node]]


def traced(op: Any) -> tuple[list[Variable], Variable]:
    """The states, the time, and the start with the parameters; and the user's function of them.

    It is PyMC's own trace, since a Python variable that the function reads may have changed since.
    """
    maker = op._augmented_func.maker
    return [x.variable for x in maker.inputs[:3]], maker.outputs[0].variable


def refuse_closed_over(outputs: Sequence[Variable], names: Collection[str]) -> None:
    """Data that an equation's function reads by itself are not in the graph, so a copy of the
    model cannot change them."""
    ops = {x.owner.op for x in variables_in(outputs) if x.owner and is_equation(x.owner.op)}
    read = {x.name for x in variables_in([traced(op)[1] for op in ops]) if hasattr(x, "get_value")}
    if hidden := [name for name in names if name in read]:
        raise ValueError(
            f"A differential equation's function reads {hidden} directly, so new values would not "
            "reach it. Pass them in through theta or y0."
        )


class Equation:
    def __init__(self, op: Any, lower: Lower) -> None:
        self.n, self.m, self.times = op.n_states, op.n_theta, np.array([op.t0, *op.times], float)
        if not (np.diff(self.times) >= 0).all() or self.times[-1] == self.times[0]:
            raise Unsupported("its times do not rise from t0")
        variables, slope = traced(op)
        self._source = nodes.placeholder((self.n + 1 + self.m,), np.ones(self.n + 1 + self.m))
        given = nodes.split(self._source, [(self.n,), (), (self.m,)])
        given[2] = nodes.concat([const(np.zeros(self.n)), given[2]])
        self._slope = nodes.flatten(
            nodes.numeric(*lower([slope], dict(zip(variables, given, strict=True))))
        )
        try:
            found = sparse_jacobian(self._slope, self._source)
        except NoGradient as error:
            raise Unsupported(f"its function has a {error} with no batched derivative") from error
        shape = self.n, self._source.size
        places = np.ravel_multi_index((found.rows, found.columns), shape)
        self._jacobian = nodes.reshape(
            nodes.scatter(found.values, places, int(np.prod(shape))), shape
        )
        self.solver = cache(partial(Solver, self))

    def results(self, start: Node, parameters: Node) -> list[Node]:
        """The Op's two outputs: the states and all their sensitivities."""
        states = self.solution(start, parameters, ())
        whole = self.solution(start, parameters, tuple(range(self.n + self.m)))
        pairs = (states, nodes.positions(states)[..., 0]), (whole, nodes.positions(whole)[..., 1:])
        return [nodes.take(*pair) for pair in pairs]

    def solution(self, start: Node, parameters: Node, by: tuple[int, ...]) -> Node:
        """As (time, state, column). After the states come their derivatives `by` some of the start
        and the parameters, which are numbered end to end."""
        solver, shape = self.solver(by, _USUAL), (len(self.times) - 1, self.n, 1 + len(by))
        both = nodes.concat([start, const(np.eye(self.n, self.n + self.m)[:, by])])
        places = np.c_[np.arange(self.n), self.n + np.arange(self.n * len(by)).reshape(self.n, -1)]
        args = [nodes.take(both, places.ravel()), nodes.numeric(parameters)]
        if all(x.constant for x in args):
            return const(solver.function(*(x.param[:, None] for x in args)).reshape(shape))
        return nodes.reshape(nodes.call(solver.function, args, (int(np.prod(shape)),)), shape)

    def derivatives(self, by: tuple[int, ...]) -> tuple[list[Node], Node, Node]:
        """Inputs for the time, the solution and the parameters; their slope; and its Jacobian in
        the states and the time."""
        inputs = [nodes.placeholder(shape) for shape in ((), (self.n, 1 + len(by)), (self.m,))]
        places = nodes.positions(inputs[1])
        given = {
            self._source: nodes.concat([nodes.take(inputs[1], places[:, 0]), inputs[0], inputs[2]])
        }
        slope, whole = rewritten([self._slope, self._jacobian], replaced=given)
        cells = nodes.positions(whole)
        jacobian = nodes.take(whole, cells[:, : self.n])
        with_time = nodes.take(whole, cells[:, : self.n + 1])
        if by:
            direct = nodes.take(whole, cells[:, np.add(by, 1)]) * (np.array(by) >= self.n)
            moved = nodes.matmul(jacobian, nodes.take(inputs[1], places[:, 1:])) + direct
            order = np.c_[np.arange(self.n), self.n + nodes.positions(moved)]
            slope = nodes.take(nodes.concat([slope, moved]), order)
        return inputs, nodes.reshape(slope, places.shape), with_time

    @cached_property
    def slope_at(self) -> Callable[[np.ndarray, float, np.ndarray], np.ndarray]:
        program = Program([self._source], [self._slope])
        return lambda y, t, p: program(np.concatenate([y, [t], p])[:, None])[0][:, 0]

    def by_scipy(self, start: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """The states at one point, by PyMC's own integrator, which is made to stop at each time."""
        found = [np.asarray(start, float)]
        options = {"args": (parameters,), "full_output": True, "mxstep": 20_000}
        for span in pairwise(self.times):
            size, tight = min(np.abs(found[-1]).max() or steps.FROM_NOTHING, 1.0), TOLERANCE / 100
            options |= {"rtol": tight, "atol": tight * max(size, steps.SMALLEST), "tcrit": span[1:]}
            path, report = odeint(self.slope_at, found[-1], span, **options)
            solved = span[0] == span[1] or report["message"] == "Integration successful."
            found.append(path[1] if solved else path[1] * np.nan)
        return np.array(found[1:])


class Solver:
    """Of an equation's states, and their derivatives `by` some inputs. It compiles at first use."""

    def __init__(self, equation: Equation, by: tuple[int, ...], care: steps.Care) -> None:
        self.equation, self._by, self._care = equation, by, care
        self._inputs, *self._functions = equation.derivatives(by)
        order, size = nodes.in_order(self._functions), self._inputs[1].size
        self._compiles = jit.is_wanted() and all(map(is_supported, order))
        self.n_in, self.n_out = size + equation.m, size * (len(equation.times) - 1)
        self.work = (_USUAL_STEPS + len(equation.times)) * _WORK_A_STEP * size
        #: That of a `call` node.
        self.function = (_Compiled if self._compiles else _Plain)(self)

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        count = max(x.shape[-1] for x in arrays)
        return self._driver(*(np.broadcast_to(x, (*x.shape[:-1], count)) for x in arrays))

    @property
    def addresses(self) -> tuple[int, int]:
        return self._driver.addresses

    @property
    def n_bytes(self) -> int:
        return self._driver.n_bytes

    @cached_property
    def _driver(self) -> Any:
        shapes = [*[()] * 4, self._inputs[1].shape, self._inputs[2].shape, ()]
        source = nodes.placeholder((self.n_in + 5,))
        *parts, parameters, end = nodes.split(source, shapes)
        slope, jacobian = (self._applied(x, parameters) for x in self._functions)
        attempts = []
        for stiff, method in enumerate([steps.explicit(slope), steps.implicit(slope, jacobian)]):
            later = steps.attempt(method, steps.Progress(*parts), end, self._care, bool(stiff))
            attempts.append(merge_duplicates([nodes.concat(later.parts)], [source]))
        times = self.equation.times
        if self._compiles:
            return CompiledDriver([Routine([source], x) for x in attempts], times)
        return PlainDriver([Program([source], x) for x in attempts], times, self._inputs[1].size)

    def _applied(self, output: Node, parameters: Node) -> steps.Function:
        """Compiled once for all the stages that call it."""
        if self._compiles:
            routine = Routine(self._inputs, merge_duplicates([output], self._inputs))
            return lambda *x: nodes.reshape(subroutine(routine, *x, parameters), output.shape)

        def written_out(*x: Node) -> Node:
            return rewritten(
                [output], replaced=dict(zip(self._inputs, (*x, parameters), strict=True))
            )[0]

        return written_out

    def pull_back(self, node: Node, g: Node) -> list[Node]:
        if self._by:
            raise NoGradient("an equation's sensitivities")
        n, varies = self.equation.n, [not x.constant for x in node.args]
        by = np.flatnonzero(np.repeat(varies, [n, self.equation.m]))
        whole = self.equation.solution(node.args[0], node.args[1], tuple(by.tolist()))
        slopes = nodes.take(whole, nodes.positions(whole)[..., 1:].reshape(-1, len(by)))
        sums = nodes.reduce("sum", slopes * nodes.reshape(g, (g.size, 1)), [0])
        return nodes.split(
            nodes.scatter(sums, by, n + self.equation.m), [x.shape for x in node.args]
        )

    def finer(self, node: Node) -> Node:
        own = self.equation.solver(self._by, _FINER)
        return nodes.call(own.function, node.args, node.shape)


@dataclass(frozen=True, eq=False)
class _Plain:
    """The function of a solver's node."""

    routine: Solver

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        return self.routine(*arrays)

    @property
    def work(self) -> int:
        return self.routine.work // self.routine.n_out

    def pull_back(self, node: Node, g: Node) -> list[Node]:
        return self.routine.pull_back(node, g)


@dataclass(frozen=True, eq=False)
class _Compiled(_Plain, Subroutine):
    """The same, which compiled code can call."""


def solutions_in(outputs: Sequence[Node]) -> list[Node]:
    return [x for x in nodes.in_order(outputs) if isinstance(x.param, _Plain)]


def unsolved(outputs: Sequence[Node]) -> Node:
    """Whether a solver gave up. A check that follows it may turn its NaN into -inf."""
    ends = (nodes.take(x, np.array([x.size - 1])) for x in solutions_in(outputs))
    return nodes.reduce("any", nodes.apply("isnan", nodes.concat(ends)))


def solved_finely(output: Node) -> Node:
    def rule(x: Node) -> Node | None:
        return x.param.routine.finer(x) if isinstance(x.param, _Plain) else None

    return rewritten([output], rule)[0]
