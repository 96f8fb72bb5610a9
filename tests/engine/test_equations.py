"""Differential equations, against closed forms and SciPy's solvers."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from scipy.integrate import solve_ivp

import pymc_is as pmis
from common import QUIET, assert_close
from models import equations
from models.equations import equation
from pymc_is.engine import Batched
from pymc_is.engine.backends.llvm import jit
from pymc_is.targets.cache import target_of

TIMES = np.array([0.3, 1.0, 1.0, 2.5, 6.0])
SEEN = np.array([2.7, 1.7, 1.9, 0.8, 0.2])
RATES = np.linspace(-3, 1.5, 4001)


def random_system(seed, stiff):
    """Stable, forced and not linear. A stiff one has rates up to a million."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 5))
    axes = np.linalg.qr(rng.normal(size=(n, n)))[0]
    turn = rng.normal(size=(n, n))
    matrix = turn - turn.T - axes * np.geomspace(0.2, 1e6 if stiff else 2, n) @ axes.T
    force = rng.normal(size=n)

    def slope(y, t, p):
        linear = [sum(matrix[i, j] * y[j] for j in range(n)) for i in range(n)]
        return [linear[i] - p[0] * y[i] ** 3 + force[i] * np.sin(p[1] * t) for i in range(n)]

    return slope, rng.normal(size=(n, 3)), rng.uniform(0.5, 2, (2, 3))


def check_solutions(seed, stiff):
    slope, starts, thetas = random_system(seed, stiff)
    times, inputs = np.unique(TIMES), [pt.vector(shape=(len(starts),)), pt.vector(shape=(2,))]
    states = equation(slope, times, len(starts), 2)(*inputs)
    function = Batched(inputs, [states], [starts[:, 0], thetas[:, 0]])
    (found,) = function(starts, thetas)
    assert not function.looped
    for k, (start, theta) in enumerate(zip(starts.T, thetas.T, strict=True)):
        options = {"t_eval": times, "args": (theta,), "rtol": 1e-11, "atol": 1e-12}
        exact = solve_ivp(lambda t, y, p: slope(y, t, p), (0, 6), start, "LSODA", **options)
        # A step's tolerance is 1.5e-8, and the errors of some dozens of steps add up.
        np.testing.assert_allclose(found[..., k], exact.y.T, atol=5e-7)


@pytest.mark.parametrize("stiff", [False, True])
@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(k, marks=pytest.mark.slow) for k in range(2, 10))]
)
def test_solutions_of_random_systems(seed, stiff):
    check_solutions(seed, stiff)


@pytest.mark.parametrize("stiff", [False, True])
def test_solutions_without_a_compiler(stiff, monkeypatch):
    monkeypatch.setattr(jit, "is_wanted", lambda: False)
    check_solutions(10, stiff)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["epidemic", "stiff_reaction"])
def test_the_gradient_is_the_slope_of_the_density(name):
    target = target_of(equations.MODELS[name]())
    z, steps = target.checkpoints[:, :1], 1e-4 * np.eye(target.space.dim)
    slopes = (target.logp(z + steps) - target.logp(z - steps)) / 2e-4
    np.testing.assert_allclose(target.gradient(z)[:, 0], slopes, rtol=1e-4)


def solution(states, rate, value):
    function = Batched([rate], [states], [np.array(value)])
    function.verify(np.array([value]))
    assert not function.looped
    return function(np.array([value]))[0][..., 0]


def test_a_python_variable_has_the_value_that_pymc_saw():
    rate, courses = pt.scalar(), []
    for dose in (1.0, 2.0):
        inflow = equation(lambda y, t, p: dose - p[0] * y[0], TIMES, 1, 1)  # noqa: B023
        courses.append(inflow([0.0], [rate])[:, 0])
    exact = np.outer([1, 2], (1 - np.exp(-0.5 * TIMES)) / 0.5)
    np.testing.assert_allclose(solution(pt.stack(courses), rate, 0.5), exact, rtol=1e-6)


@pytest.mark.parametrize("start, value", [(1e-20, 1.0), (1.0, 12.0), (1e-20, -5.0)])
def test_a_tiny_solution_keeps_its_digits(start, value):
    rate = pt.scalar()
    states = equation(lambda y, t, p: -p[0] * y[0], TIMES, 1, 1)([start], [rate])[:, 0]
    exact = start * np.exp(-value * TIMES)
    np.testing.assert_allclose(solution(states, rate, value), exact, rtol=1e-5)


@pytest.mark.parametrize("value", [1e3, 1e4, 1e7])
def test_a_stiff_state_follows_its_forcing(value):
    rate = pt.scalar()
    states = equation(lambda y, t, p: p[0] * (np.cos(t) - y[0]), TIMES, 1, 1)([0.0], [rate])[:, 0]
    exact = value * (value * np.cos(TIMES) + np.sin(TIMES)) / (value**2 + 1)
    np.testing.assert_allclose(solution(states, rate, value), exact, atol=1e-7)


def test_a_pulse_among_the_times_is_seen():
    def slope(y, t, p):
        return pt.switch((t > 3) & (t < 3.01), 100.0, 0.0) - p[0] * y[0]

    rate = pt.scalar()
    last = equation(slope, [3, 3.005, 3.01, 4], 1, 1)([0.0], [rate])[-1, 0]
    exact = 100 * (1 - np.exp(-0.003)) / 0.3 * np.exp(-0.3 * 0.99)
    np.testing.assert_allclose(solution(last, rate, 0.3), exact, rtol=1e-4)


def test_data_that_the_function_reads_cannot_be_changed_in_silence():
    with pm.Model():
        dose = pm.Data("dose", 1.0)
        inflow = equation(lambda y, t, p: dose - p[0] * y[0], TIMES, 1, 1)
        pm.Normal("y", inflow([0.0], [pm.Gamma("rate", 4, 4)])[:, 0], observed=SEEN)
        with pytest.raises(ValueError, match="through theta"):
            pmis.sample_many({"dose": [1.0, 2.0]}, **QUIET)
        with pytest.raises(ValueError, match="through theta"):
            pmis.predict(pmis.sample(256, **QUIET), data={"dose": 2.0})


def decay(slope=lambda y, t, p: -p[0] * y[0]):
    with pm.Model() as model:
        rate = pt.exp(pm.Normal("log_rate", -0.5, 0.5))
        left = equation(slope, TIMES, 1, 1)(y0=[pm.Data("dose", 3.0)], theta=[rate])[:, 0]
        pm.Normal("y", pm.Deterministic("left", left), 0.2, observed=pm.Data("seen", SEEN))
    return model


def on_grid(seen=SEEN):
    """The decay's curves, each row's log likelihood, and the log of each cell's joint mass."""
    curves = 3 * np.exp(-np.exp(RATES)[:, None] * TIMES)
    rows = stats.norm.logpdf(seen, curves, 0.2)
    prior = stats.norm.logpdf(RATES, -0.5, 0.5) + np.log(RATES[1] - RATES[0])
    return curves, rows, prior + rows.sum(axis=1)


def test_a_whole_analysis_of_a_decay():
    curves, rows, joint = on_grid()
    evidence, weights = special.logsumexp(joint), special.softmax(joint)
    with decay():
        fit = pmis.sample(**QUIET)
        assert not pmis.diagnose(fit).looped
        assert_close(pmis.expect("log_rate", fit), weights @ RATES)
        assert_close(pmis.log_evidence(fit), evidence)
        doubled = pmis.predict(fit, data={"dose": 6.0}, random_seed=0)
        assert_close(pmis.expect("left", doubled), 2 * weights @ curves)
        folds = evidence - special.logsumexp(joint[:, None] - rows, axis=0)
        np.testing.assert_allclose(elpd_of(pmis.loo(fit, random_seed=0)), folds, atol=0.01)
        sets = [SEEN, SEEN * 0.8, SEEN + 0.2]
        each = pmis.sample_many({"seen": sets}, **QUIET)
        exact = [special.softmax(on_grid(x)[2]) @ RATES for x in sets]
        assert_close(pmis.expect("log_rate", each), exact)


def elpd_of(folds):
    return np.ravel(folds.elpd_i if hasattr(folds, "elpd_i") else folds.loo_i)


@pytest.mark.slow
def test_the_solvers_error_is_measured():
    """Errors of 1e-8 in the solution are as large as this noise."""
    times = np.linspace(1, 30, 30)
    with pm.Model():
        spring = equation(lambda y, t, p: [y[1], -p[0] * y[0]], times, 2, 1)
        stiffness = 1 + 1e-8 * pm.Normal("offset")
        pm.Normal("y", spring([1, 0], [stiffness])[:, 0], 5e-8, observed=np.cos(times))
        with pytest.warns(pmis.ImportanceWarning, match="rounding errors"):
            pmis.sample(**QUIET)


@pytest.mark.slow
def test_draws_that_blow_up_are_counted():
    """The solution 1 / (1 - rate t) ends before the last time for a rate over 1."""
    with pm.Model():
        rate = pm.Uniform("rate", 0, 1.25)
        size = equation(lambda y, t, p: p[0] * y[0] ** 2, [0.5, 1.0], 1, 1)([1.0], [rate])[:, 0]
        pm.Normal("y", 1 / size, 1.0, observed=[0.5, 0.2])
        with pytest.warns(pmis.ImportanceWarning, match="equation blows up"):
            assert pmis.diagnose(pmis.sample(**QUIET)).n_nan > 0


def test_a_function_that_cannot_be_batched_is_left_to_pymc_with_the_reason():
    with pm.Model() as model:
        back = equation(lambda y, t, p: -p[0] * y[0], [-0.5, -1.0], 1, 1)
        pm.Normal("y", back([1.0], [pm.Normal("rate")])[:, 0], observed=[1.0, 2.0])
    target = target_of(model)
    assert "times do not rise" in target.terms.looped[0]
    exact = stats.norm.logpdf([0.4, 1 - np.exp(0.2), 2 - np.exp(0.4)]).sum()
    np.testing.assert_allclose(target.logp(np.array([[0.4]])), exact, rtol=1e-6)


@pytest.mark.slow
def test_the_search_passes_false_periods():
    fit = pmis.sample(model=equations.MODELS["forced_spring"](), **QUIET)
    frequency = pmis.expect("frequency", fit)
    assert frequency.reliable and abs(frequency.value - 3.7) < 0.02  # three posterior sds
