"""A branch that is not taken may hold anything, and division rounds as NumPy's does."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.ifelse import ifelse
from scipy import special, stats

import pymc_is as pmis
from common import assert_close, sample
from pymc_is.engine import Accelerated, Batched
from pymc_is.targets.density import Target

TABLE, COUNTS = np.array([0.0, 1.0, 2.0]), np.arange(30)
LAST = pt.as_tensor(np.float64(3))


def looked_up(c):
    return pt.as_tensor(TABLE)[c]


def in_a_loop(c):
    def step(total, c):
        return total + ifelse(c < 3, looked_up(c), LAST) / 2

    start = [np.float64(0)]
    return pytensor.scan(step, None, start, [c], n_steps=2, return_updates=False)[-1]


#: Each is min(c, 3).
GUARDED = {
    "ifelse": lambda c: ifelse(c < 3, looked_up(c), LAST),
    "the other branch": lambda c: ifelse(c >= 3, LAST, pt.log(pt.exp(looked_up(c)))),
    "nested": lambda c: ifelse(c < 9, ifelse(c < 3, looked_up(c), LAST), LAST),
    "switch": lambda c: pt.switch(c < 3, looked_up(c), LAST),
    "elementwise": lambda c: pt.switch(c + COUNTS < 3, looked_up(c + COUNTS), LAST)[0],
    "a write": lambda c: ifelse(c < 3, pt.zeros(3)[c].set(c).sum(), LAST),
    "a loop": in_a_loop,
    "by the data": lambda c: ifelse(
        (i := pm.Data("i", np.array(7))) < 3, looked_up(i) + c, pt.minimum(c, LAST)
    ),
}


@pytest.mark.parametrize("name", GUARDED)
def test_a_guarded_index_may_leave_its_range(name):
    with pm.Model() as model:
        level = pm.Deterministic("level", GUARDED[name](pm.Poisson("c", 1.0)))
        pm.Normal("y", level, 1, observed=2.5)
    levels, target = np.minimum(COUNTS, 3), Target(model)
    exact = stats.poisson.logpmf(COUNTS, 1) + stats.norm.logpdf(2.5, levels)
    for often in (False, True):
        np.testing.assert_allclose(target.logp(COUNTS[None] * 1.0, often), exact)
    np.testing.assert_allclose(
        target.derived({"c": COUNTS * 1.0}, ("level",), None)["level"], levels
    )
    if name == "ifelse":
        assert_close(pmis.expect("c", sample(model=model)), special.softmax(exact) @ COUNTS)


def test_a_guard_that_is_too_wide_is_refused():
    with pm.Model() as model:
        c = pm.Poisson("c", 1.0)
        pm.Normal("y", ifelse(c < 4, looked_up(c), LAST), 1, observed=2.5)
    with pytest.raises(ValueError, match="'y' is out of range"):
        Target(model).logp(COUNTS[None] * 1.0)


@pytest.mark.parametrize("kind", ["float64", "int64"])
def test_compiled_division_is_numpys(kind):
    values = [1, -1, 0, 6, -7, 3, 2**52 + 1]
    values += [0.1, -0.1, 0.3, 1e-20, 1e300, np.inf, -np.inf, np.nan] * (kind == "float64")
    a, b = (x.ravel().astype(kind) for x in np.meshgrid(values, values))
    x, y = pt.scalar(dtype=kind), pt.scalar(dtype=kind)
    function = Batched([x, y], [x // y, x % y], [1, 1])
    program = Accelerated(function.inputs, function.outputs, 0)
    with np.errstate(all="ignore"):
        for run in (program, program.compiled):
            np.testing.assert_array_equal(run(a * 1.0, b * 1.0), [a // b, a % b])
