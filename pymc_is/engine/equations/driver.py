"""Repeat a solver's attempts until each point has reached each time, compiled or by NumPy."""

from collections.abc import Sequence

import numpy as np

from pymc_is.engine.backends.llvm import jit
from pymc_is.engine.backends.llvm.ir import DOUBLE, INDEX, LANES, Array, Code, Value
from pymc_is.engine.backends.llvm.routine import Routine
from pymc_is.engine.backends.numpy_program import Program
from pymc_is.engine.equations.steps import STIFF

#: An attempt's rows: the time, the step, the stiffness and the attempts; then the solution, the
#: parameters, and last the time to reach.
_TIME, _STEP, _STIFFNESS, _ATTEMPTS, _SOLUTION = range(5)
_FIRST_STEP = 1e-4  # of the whole span: a few attempts mend it either way


class CompiledDriver(Routine):
    """From the first solution and the parameters, to the solution at each of the `times` after the
    first. Eight points go together, so one that blows up delays only those."""

    def __init__(self, attempts: Sequence[Routine], times: np.ndarray) -> None:
        rows, size = attempts[0].n_in, attempts[0].n_out - _SOLUTION
        self.n_in, self.n_out = rows - _SOLUTION - 1, size * (len(times) - 1)
        self.n_bytes = 16 * LANES * rows + max(x.n_bytes for x in attempts)
        table = np.array([address for x in attempts for address in x.addresses], np.int64)
        start = [_FIRST_STEP * (times[-1] - times[0]), *times]
        constants = np.concatenate([table, np.array(start, float).view(np.int64)])
        loaded = jit.loaded(_text(rows, size, len(times) - 1))
        self._held, self._idle = (loaded, constants, attempts), []
        self.addresses = loaded.address, constants.ctypes.data


def _text(rows: int, size: int, count: int) -> str:
    code = Code()
    given, found = (Array(code, name, 0, DOUBLE) for name in ("%in", "%out"))
    now, later, spare = (Array(code, "%scratch", 8 * LANES * rows * k, DOUBLE) for k in range(3))
    addresses, numbers = (
        Array(code, "%constants", 0, "ptr", False),
        Array(code, "%constants", 32, DOUBLE, False),
    )

    def copy(source: Array, into: Array, n: int) -> None:
        with code.loop(n) as row:
            into[row.index] = source[row.index]

    def anywhere(condition: Value) -> Value:
        return code.emit(f"bitcast {condition} to i{LANES}", f"i{LANES}", False).test("ne", 0)

    zero = code.literal(0.0, DOUBLE)
    copy(given, now.at(_SOLUTION), rows - _SOLUTION - 1)
    now[_STEP], now[_TIME], now[_STIFFNESS] = numbers[0].spread(), numbers[1].spread(), zero
    with code.loop(count) as interval:
        now[rows - 1], now[_ATTEMPTS] = numbers[interval.index + 2].spread(), zero
        with code.while_(lambda: anywhere(now[_TIME] < now[rows - 1])):
            for method, test in enumerate(("olt", "oge")):
                waiting = (now[_TIME] < now[rows - 1]) & now[_STIFFNESS].test(test, STIFF)
                with code.loop(anywhere(waiting).cast("zext", INDEX)):
                    arrays = [x.at(0).base for x in (now, later, spare)]
                    pointers = ", ptr ".join([*arrays, addresses[2 * method + 1].name])
                    code.lines.append(f"call void {addresses[2 * method].name}(ptr {pointers})")
                    copy(later, now, _SOLUTION + size)
        copy(now.at(_SOLUTION), found.at(interval.index * size), size)
    code.lines.append("ret void")
    return code.definition("void @run(ptr %in, ptr %out, ptr %scratch, ptr %constants)")


class PlainDriver:
    """The same by NumPy, with each attempt across all the points that still need it."""

    def __init__(self, attempts: Sequence[Program], times: np.ndarray, size: int) -> None:
        self._attempts, self._times, self._size = attempts, times, size

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        times, given = self._times, np.vstack([x.reshape(-1, x.shape[-1]) for x in arrays])
        now, found = np.pad(given, ((_SOLUTION, 1), (0, 0))), []
        now[_TIME], now[_STEP] = times[0], _FIRST_STEP * (times[-1] - times[0])
        for end in times[1:]:
            now[-1], now[_ATTEMPTS] = end, 0.0
            while (waiting := now[_TIME] < end).any():
                for stiff, attempt in enumerate(self._attempts):
                    if (own := waiting & ((now[_STIFFNESS] >= STIFF) == stiff)).any():
                        now[: _SOLUTION + self._size, own] = attempt(now[:, own])[0]
            found.append(now[_SOLUTION : _SOLUTION + self._size].copy())
        return np.vstack(found)
