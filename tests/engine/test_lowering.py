"""The batched engine against PyTensor's own evaluation of the same graphs."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.initial_point import make_initial_point_expression
from pytensor.compile.mode import Mode

from pymc_is.engine.autodiff.reverse_mode import gradient
from pymc_is.engine.backends.numpy_program import Program
from pymc_is.engine.function import Batched
from pymc_is.engine.ir import nodes
from pymc_is.engine.passes import sums

RNG = np.random.default_rng(0)
X, COLUMN, GROUP = RNG.normal(size=(300, 6)), RNG.normal(size=300), RNG.integers(6, size=300)
PLAIN = Mode(linker="py", optimizer=None)


def square(x):
    return pt.outer(x, x) + np.eye(6)


def recurrence(x):
    return pytensor.scan(
        lambda c, older, old, a: c + a * old - 0.1 * older,
        sequences=[x],
        outputs_info=[{"initial": x[:2], "taps": [-2, -1]}],
        non_sequences=[x[0]],
        return_updates=False,
    )


SMOOTH = {
    "regression": lambda x: pm.logp(pm.Normal.dist(X @ x + x[1], pt.exp(x[0])), COLUMN),
    "weighted": lambda x: pm.logp(pm.Normal.dist(x[0] * x[GROUP], 1 + COLUMN**2), COLUMN),
    "logistic": lambda x: pm.logp(pm.Bernoulli.dist(logit_p=X @ x), COLUMN > 0),
    "poisson": lambda x: pm.logp(pm.Poisson.dist(pt.exp(x[GROUP] + x[0] * COLUMN)), GROUP),
    "student": lambda x: pm.logp(pm.StudentT.dist(3 + x[0] ** 2, mu=X @ x), COLUMN),
    "two parts": lambda x: pm.logp(
        pm.NormalMixture.dist([0.3, 0.7], x[:2], pt.exp(x[2:4])), COLUMN
    ),
    "three parts": lambda x: pm.logp(
        pm.NormalMixture.dist(pt.special.softmax(x[3:], axis=0), x[:3], 1), COLUMN
    ),
    "categorical": lambda x: pm.logp(pm.Categorical.dist(logit_p=X * x), GROUP),
    "slices": lambda x: pt.concatenate([x[::-2], x.reshape((2, 3)).T.ravel() ** 2, pt.cumsum(x)]),
    "set and add": lambda x: pt.inc_subtensor(pt.set_subtensor(x[1:3], x[0] ** 2)[[0, 4]], x[5]),
    "reductions": lambda x: pt.stack(
        [x.max(), x.prod(), square(x).min(axis=0).sum(), pt.logsumexp(x)]
    ),
    "product": lambda x: square(x) @ square(x[::-1]),
    "switch": lambda x: pt.switch(x[0] < COLUMN, x[1] * COLUMN, pt.tanh(x[2])),
    "scan": recurrence,
}
OTHERS = {
    "cholesky": lambda x: pm.logp(pm.MvNormal.dist(x, square(x)), X[:4]),
    "solve": lambda x: pt.linalg.solve(square(x), x) + pt.linalg.det(square(x)),
    "stacked factors": lambda x: pt.linalg.solve_triangular(
        pt.linalg.cholesky(pt.stack([square(x), square(x**2)])), x, lower=True, b_ndim=1
    ),
    "large factor": lambda x: pm.logp(
        pm.MvNormal.dist(0, pt.outer(X[:45] @ x, X[:45] @ x) + np.eye(45)), COLUMN[:45]
    ),
    "exponential": lambda x: pt.linalg.expm(pt.outer(x, x[::-1] ** 2)) * pt.cumprod(x),
    "special": lambda x: pt.i0(x) + pt.arctan2(x, x[0]) + pt.betainc(x**2 + 1, 2, pt.sigmoid(x)),
    "gather": lambda x: pt.as_tensor(X)[(x > 0).astype(int) - 1, (x[::-1] > 0) * 3] + x[x.argmax()],
    "sort": lambda x: pt.sort(x) + pt.gammainc(2.0, abs(x)),
    "repeated index": lambda x: pt.inc_subtensor(x[[0, 0, 1]], x[:3]),
    "integers": lambda x: (10 * x).astype(int) // 3 % 4 + pt.round(x) + pt.clip(x, 0, 0.2),
    "changing shape": lambda x: x[x > 0].sum(),
}


def both(build):
    x = pt.vector(shape=(6,))
    points = np.random.default_rng(1).normal(0, 0.5, (6, 5))
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        reference = pytensor.function([x], build(x), mode=PLAIN)
        function = Batched([x], [build(x)], [points[:, 0]])
    return function, points, np.stack([reference(point) for point in points.T], axis=-1)


@pytest.mark.parametrize("name", SMOOTH | OTHERS)
def test_values_and_their_simplified_sum_are_pytensors(name):
    function, points, expected = both((SMOOTH | OTHERS)[name])
    np.testing.assert_allclose(function(points)[0], expected, rtol=1e-6, atol=1e-10)
    (total,) = Program(function.inputs, [sums.total(function.outputs[0])])(points)
    np.testing.assert_allclose(total, expected.reshape(-1, 5).sum(axis=0), rtol=1e-6)


@pytest.mark.parametrize("name", SMOOTH | OTHERS)
def test_gradients_are_finite_differences(name):
    function, points, _ = both((SMOOTH | OTHERS)[name])
    total = sums.total(function.outputs[0])
    value = Program(function.inputs, [total])
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        slopes = gradient(total, function.inputs, costly=True)
    (slope,) = Program(function.inputs, slopes)(points)
    steps = 1e-6 * np.eye(6)[..., None]
    differences = [(value(points + h)[0] - value(points - h)[0]) / 2e-6 for h in steps]
    np.testing.assert_allclose(slope, differences, rtol=1e-5, atol=1e-5)


def test_a_regression_costs_the_same_for_any_number_of_rows():
    function, _, _ = both(SMOOTH["regression"])
    assert Program(function.inputs, [sums.total(function.outputs[0])]).work < len(COLUMN)


def test_a_wrong_lowering_is_caught_and_replaced(monkeypatch):
    monkeypatch.delenv("PYMC_IS_STRICT")
    function, points, expected = both(SMOOTH["slices"])
    function.outputs = [function.outputs[0] + nodes.const(1.0)]
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        function.verify(points[:, :2])
    np.testing.assert_allclose(function(points)[0], expected)


def test_a_row_that_is_filled_and_then_repeated_is_batched():
    with pm.Model() as model:
        pm.Normal("effects", 1, pm.HalfNormal("sds", shape=2), shape=(5, 2))
    start = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
    )
    _, effects = Batched([], start, [])(n=1)
    np.testing.assert_array_equal(effects, np.ones((5, 2, 1)))
