"""A Scan as one node, against PyTensor's own loop, differences and exact posteriors."""

import pickle
from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from pytensor.scan.utils import until
from scipy import linalg, stats

import pymc_is as pmis
from common import assert_close, sample
from pymc_is.engine.autodiff import rounding
from pymc_is.engine.autodiff.reverse_mode import gradient
from pymc_is.engine.backends.llvm import jit
from pymc_is.engine.backends.llvm.routine import Routine
from pymc_is.engine.backends.numpy_program import Program
from pymc_is.engine.function import Batched
from pymc_is.engine.ir import nodes
from pymc_is.engine.ir.recurrences import Recurrence
from pymc_is.engine.lowering import matrices
from pymc_is.targets.cache import target_of

RNG = np.random.default_rng(0)
Y, LABELS = RNG.normal(size=(9, 2)), RNG.integers(-4, 4, size=9)
POINTS = RNG.normal(0, 0.5, (4, 5))
L = pt.linalg


def scan(step, sequences=(), first=None, fixed=(), **options):
    found = pytensor.scan(
        step, list(sequences), first, list(fixed), return_updates=False, **options
    )
    return pt.concatenate([x.ravel() for x in found]) if isinstance(found, list) else found


def hidden_markov(x):
    def step(emitted, alpha):
        return emitted + pt.logsumexp(alpha[:, None] + x.reshape((2, 2)), axis=0)

    return scan(step, [-((Y - x[:2]) ** 2)], [x[2:]])[-1]


def kalman(x, solve):
    move, noise = x.reshape((2, 2)), pt.diag(pt.exp(x[:2]))

    def step(y, mean, cov):
        mean, cov = move @ mean, move @ cov @ move.T + np.eye(2)
        gain, log_det = solve(cov + noise, cov)
        return mean + gain.T @ (y - mean), cov - cov @ gain, log_det

    return scan(step, [Y], [pt.zeros(2), pt.eye(2), None])


def by_cholesky(a, b):
    factor = L.cholesky(a)
    return L.cho_solve((factor, True), b), pt.log(pt.diag(factor)).sum()


def with_pivots(a, b):
    a, b = a[::-1], b[::-1]
    return L.solve(a, b), L.det(a)


def nested(x):
    def day(y, level):
        return scan(lambda z: z + 0.1 * pt.sin(x[:2] * z + y), first=[level], n_steps=3)[-1]

    return scan(day, [Y], [x[2:]])


def stopping(x):
    def step(y, older, old):
        return x[0] * older + pt.sin(old) + y, until(old > 0.5)

    return scan(step, [Y[:, 0] * x[1]], [{"initial": x[2:], "taps": [-2, -1]}]).sum()


LOOPS = {
    "hidden Markov": hidden_markov,
    "Kalman by Cholesky": lambda x: kalman(x, by_cholesky),
    "Kalman with pivots": lambda x: kalman(x, with_pivots),
    "taps with a gap": lambda x: scan(
        lambda before, y, far, near: pt.tanh(far * near + x[0] * before) + y,
        [{"input": pt.as_tensor(Y[:, 0]), "taps": [-1, 0]}],
        [{"initial": x, "taps": [-4, -2]}],
    ),
    "fewer steps than taps": lambda x: scan(
        lambda a, b: a * b, first=[{"initial": x, "taps": [-1, -4]}], n_steps=2
    ),
    "no state": lambda x: scan(lambda y, z: [y * z, x**2], [pt.as_tensor(Y), x], go_backwards=True),
    "states that swap": lambda x: scan(
        lambda a, b, c: [b, c, pt.sin(a) * x[1]], first=[x[0], pt.ones(()), pt.ones(())], n_steps=7
    ),
    "looked up by data": lambda x: scan(lambda i, z: z * x[i] + z[i], [LABELS], [x]),
    "truth values": lambda x: scan(
        lambda y, up, z: [up ^ (y > 0), pt.switch(up & (x[1] > 0), z * x[2], z + y)],
        [Y[:, 0]],
        [x[0] > 0, x[3]],
    ),
    "nested": nested,
    "stopping": stopping,
}


@pytest.fixture(autouse=True)
def nothing_compiled_by_pytensor():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def batched(build):
    x = pt.vector(shape=(4,))
    return Batched([x], [build(x)], [POINTS[:, 0]], may_compile=False)


def by_pytensor(build):
    x = pt.vector(shape=(4,))
    function = pytensor.function([x], build(x), mode=Mode("py", None))
    return np.stack([function(point) for point in POINTS.T], axis=-1)


def has_loop(node):
    return any(isinstance(x.param, Recurrence) for x in nodes.in_order([node]))


@cache
def with_derivatives(name):
    """The inputs, the value, and two uneven sums, each followed by its gradient."""
    function = batched(LOOPS[name])
    found = function.outputs[:]
    for _ in range(2):
        weights = np.random.default_rng(1).normal(size=found[-1].shape)
        total = nodes.reduce("sum", nodes.apply("sin", found[-1]) * weights)
        found += [total, *gradient(total, function.inputs)]
    return function.inputs, found


@pytest.mark.parametrize("name", LOOPS)
def test_values_are_pytensors_and_two_derivatives_are_differences(name):
    inputs, outputs = with_derivatives(name)
    assert has_loop(outputs[0])
    program = Program(inputs, outputs)
    found = program(POINTS)
    np.testing.assert_allclose(found[0], by_pytensor(LOOPS[name]), rtol=1e-9, atol=1e-12)
    moved = [(program(POINTS + h), program(POINTS - h)) for h in 1e-6 * np.eye(4)[..., None]]
    for i in (1, 3):
        differences = [(up[i] - down[i]) / 2e-6 for up, down in moved]
        np.testing.assert_allclose(found[i + 1], differences, rtol=1e-5, atol=1e-5)


@pytest.mark.skipif(not jit.is_wanted(), reason="no compiler")
@pytest.mark.parametrize("name", LOOPS)
def test_machine_code_gives_numpys_values(name, monkeypatch):
    inputs, outputs = with_derivatives(name)
    monkeypatch.setattr("pymc_is.engine.loops.alone", lambda node: None)
    expected = np.vstack([x.reshape(-1, 5) for x in Program(inputs, outputs)(POINTS)])
    np.testing.assert_allclose(Routine(inputs, outputs)(POINTS), expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("n", [1, 3, 6])
def test_elimination_gives_lapacks_values(n):
    a, b = nodes.placeholder((n, n)), nodes.placeholder((n, 2))
    calls = [matrices.solve(a, b), matrices.RULES["SLogDet"](None, a)[1].args[0]]
    rng = np.random.default_rng(n)
    arrays = rng.normal(size=(n, n, 20)), rng.normal(size=(n, 2, 20))
    arrays[0][0, 0, :5] = arrays[0][:, 0, 5] = 0  # in need of a pivot, and singular
    found = Program([a, b], [matrices.written_out(x) for x in calls])(*arrays)
    for ours, lapacks in zip(found, Program([a, b], calls)(*arrays), strict=True):
        np.testing.assert_allclose(ours, lapacks, rtol=1e-9)


def test_steps_of_different_shapes_are_batched_too():
    def build(x):
        return scan(lambda t, z: z * x[:t].sum(), [np.arange(1, 5)], [x[0]])

    np.testing.assert_allclose(batched(build)(POINTS)[0], by_pytensor(build))


def test_an_index_out_of_range_in_any_step_is_noticed():
    def build(x):
        return scan(lambda t, z: z + x[t + (x[0] > 0)], [np.array([0, 3, 1])], [x[0]])

    np.testing.assert_array_equal(batched(build).strays(POINTS), POINTS[0] > 0)


def test_each_step_draws_anew_and_a_draw_from_outside_stays():
    def walk(x):
        def step(z, rng, drift):
            rng, noise = pm.Normal.dist(rng=rng).owner.outputs
            return z + drift + noise, rng

        rng = pytensor.shared(np.random.default_rng(0))
        first, drift = [x[0], rng], [pm.Normal.dist(0, 0.2)]
        return pytensor.scan(step, None, first, drift, n_steps=25, return_updates=False)[0][-1]

    function = batched(walk)
    (ends,) = function(np.zeros((4, 4000)), rng=np.random.default_rng(0))
    assert has_loop(function.outputs[0])
    assert ends.var() == pytest.approx(25 + 25**2 * 0.2**2, rel=4 * np.sqrt(2 / 4000))


def test_rounding_within_the_steps_is_counted():
    function = batched(lambda x: scan(lambda z: (z + x[0]) - x[1], first=[x[2]], n_steps=100)[-1])
    error = Program(function.inputs, [rounding.error(function.outputs[0], function.inputs)])
    assert error(np.array([[1e12], [1e12], [1.0], [0.0]]))[0] >= 10 * 1e12 * rounding.EPSILON


def test_a_loop_that_has_run_can_be_pickled():
    function = batched(lambda x: scan(lambda z: pt.cos(z * x), first=[x], n_steps=400))
    expected = function(POINTS)[0]
    inputs, outputs = pickle.loads(pickle.dumps((function.inputs, function.outputs)))
    np.testing.assert_array_equal(Program(inputs, outputs)(POINTS)[0], expected)


def local_level(y):
    """A random walk with a drift, seen through noise, by Kalman's filter."""

    def step(y, mean, variance, drift):
        mean, variance = mean + drift, variance + 0.25
        gain = variance / (variance + 1)
        term = pm.logp(pm.Normal.dist(mean, pt.sqrt(variance + 1)), y)
        return mean + gain * (y - mean), (1 - gain) * variance, term

    with pm.Model() as model:
        start, drift = pm.Normal("start"), pm.Normal("drift")
        first = [start, pt.zeros(()), None]
        terms = pytensor.scan(step, [y], first, [drift], return_updates=False)[2]
        pm.Potential("y", terms.sum())
    return model


@pytest.mark.slow
def test_a_filter_of_5000_steps_has_the_exact_posterior_and_the_nodes_of_a_short_one():
    rng, n = np.random.default_rng(2), 5000
    y = 0.5 + np.cumsum(rng.normal(0.1, 0.5, n)) + rng.normal(size=n)
    # The differences are a regression on the start and the drift, with a tridiagonal covariance.
    changes, design = np.diff(y, prepend=0), np.column_stack([np.arange(n) == 0, np.ones(n)])
    bands = np.array([np.full(n, -1.0), np.r_[1.25, np.full(n - 1, 2.25)]])
    factor = linalg.cholesky_banded(bands)
    solved = linalg.cho_solve_banded((factor, False), np.column_stack([design, changes]))
    cov = np.linalg.inv(np.eye(2) + design.T @ solved[:, :2])
    mean = cov @ design.T @ solved[:, 2]
    at_zero = -0.5 * (changes @ solved[:, 2] + n * np.log(2 * np.pi)) - np.log(factor[1]).sum()
    posterior = stats.multivariate_normal(mean, cov)
    log_evidence = at_zero - np.log(2 * np.pi) - posterior.logpdf([0, 0])

    model = local_level(y)
    result = sample(1024, model=model)
    assert_close(pmis.log_evidence(result), log_evidence)
    for name, exact in zip(("start", "drift"), mean, strict=True):
        assert_close(pmis.expect(name, result), exact)
    long, short = target_of(model), target_of(local_level(y[:100]))
    assert len(nodes.in_order([long.total])) == len(nodes.in_order([short.total]))
    assert 40 < long.work / short.work < 60
