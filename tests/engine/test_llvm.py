"""Compiled code gives what NumPy, SciPy and the stepwise moves give."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

import pymc_is as pmis
from common import assert_close, sample
from models import everyday, hard
from pymc_is.engine.backends.llvm import jit
from pymc_is.engine.backends.llvm.routine import Mixed, Routine, compiled
from pymc_is.engine.backends.numpy_program import Program
from pymc_is.engine.ir import linalg, nodes
from pymc_is.engine.ir.elementwise import FUNCTIONS
from pymc_is.engine.ir.nodes import Foreign, apply, const
from pymc_is.engine.passes import sums
from pymc_is.mcmc.discrete import DiscreteStart
from pymc_is.mcmc.mass_matrix import MassMatrix
from pymc_is.mcmc.path import Density, GeometricPath
from pymc_is.mcmc.preconditioner import MarginalTransform, NonCentring, Preconditioner, TwoScales
from pymc_is.parallel.runner import Runner
from pymc_is.runtime.fallbacks import recording
from pymc_is.search.chains import warmed_up
from pymc_is.search.task import Task
from pymc_is.targets.cache import target_of
from pymc_is.targets.density import Target

pytestmark = pytest.mark.skipif(not jit.is_wanted(), reason="no compiler on this platform")

SIZES = np.r_[np.geomspace(1e-300, 1e300, 61), np.geomspace(1e-3, 800, 400), 5e-324, 1, 2, np.inf]
NUMBERS = np.r_[SIZES, -SIZES, 0.0, np.nan]
UNARY = """exp expm1 log log1p tanh softplus sigmoid log1mexp gammaln digamma erf erfc erfcx sin cos
arctan sqrt sign floor ceil trunc finite pivot isnan isinf""".split()  # noqa: SIM905
RNG = np.random.default_rng(0)


@pytest.mark.parametrize("name", UNARY)
def test_a_function_over_the_whole_range_of_doubles(name):
    x = nodes.placeholder(())
    found = Routine([x], [apply(name, x)])(NUMBERS[None])[0]
    with np.errstate(all="ignore"):
        known = FUNCTIONS[name](NUMBERS).astype(float)
    # Stirling's series is exact to rounding in absolute terms, which shows beside a zero.
    usable = NUMBERS != 5e-324 if "gamma" in name else slice(None)
    atol = 2e-14 if "gamma" in name else 1e-307
    np.testing.assert_allclose(found[usable], known[usable], 2e-15, atol)


@pytest.mark.parametrize("name", ["maximum", "minimum", "logaddexp", "pow", "le", "neq"])
def test_a_function_of_two_at_infinities_and_nan(name):
    some = [-np.inf, -800, -2, -0.3, 0, 1, 2.5, 800, np.inf, np.nan]
    pairs, (a, b) = np.reshape(np.meshgrid(some, some), (2, -1)), map(nodes.placeholder, [(), ()])
    with np.errstate(all="ignore"):
        known = FUNCTIONS[name](*pairs)
    np.testing.assert_allclose(Routine([a, b], [apply(name, a, b)])(pairs)[0], known, 2e-15)


def _square(x):
    return nodes.reshape(x, (2, 5, 5))


def _factor(x):
    spread = nodes.matmul(_square(x), nodes.transpose(_square(x))) + const(np.eye(5))
    return nodes.call(Foreign(linalg.cholesky, list), [spread], spread.shape)


def _matrix(rows, columns, filled=1.0):
    return RNG.normal(size=(rows, columns)) * (RNG.random((rows, columns)) < filled)


GRAPHS = {
    "dense": lambda x: nodes.linear(_matrix(37, 50), x),
    "wide then tall": lambda x: nodes.linear(_matrix(90, 3), nodes.linear(_matrix(3, 50), x)),
    "banded": lambda x: nodes.linear(np.eye(30, 70), nodes.linear(np.eye(70, 50, -1) * 2, x)),
    "sparse": lambda x: nodes.linear(_matrix(20, 50, 0.12), x),
    "groups": lambda x: nodes.scatter(nodes.take(x, np.arange(99) % 7), np.arange(99) // 9, 12),
    "axes": lambda x: (
        nodes.reduce("max", _square(x), [0, 2]) * nodes.reduce("prod", _square(x), [1])
    ),
    "truth": lambda x: apply("where", nodes.reduce("any", apply("gt", _square(x), 1), [0]), 2, 3),
    "running sums": lambda x: nodes.cumsum(nodes.cumsum(_square(x), 1), 2),
    "cholesky": _factor,
    "solve": lambda x: nodes.call(linalg.solve_triangular, [_factor(x), _square(x)], (2, 5, 5)),
    "long softplus": lambda x: sums.total(
        apply("softplus", nodes.linear(_matrix(5000, 50) / 20, x))
    ),
    "scipy": lambda x: apply(Foreign(special.i0e, list), x),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_a_graph_gives_numpys_values_whatever_the_batch(name):
    x, z = nodes.placeholder((50,)), np.random.default_rng(1).normal(size=(50, 21))
    output = GRAPHS[name](x)
    routine = compiled(x, output)
    assert isinstance(routine, Routine)
    known = Program([x], [output])(z)[0].reshape(-1, 21)
    np.testing.assert_allclose(routine(z), known, 1e-11, 1e-12)
    np.testing.assert_array_equal(routine(z[:, 5:8]), routine(z)[:, 5:8])


def test_numpy_does_what_has_no_compiled_form():
    x, z = nodes.placeholder((50,)), np.random.default_rng(1).normal(size=(50, 21))
    ordered = nodes.call(Foreign(lambda y: np.sort(y, axis=0), list), [x * x], (50,))
    routine = compiled(x, apply("exp", ordered) * x + 1.0)
    assert isinstance(routine, Mixed)
    np.testing.assert_allclose(routine(z), np.exp(np.sort(z * z, axis=0)) * z + 1)


def test_a_graph_too_large_to_compile_is_a_fallback_even_in_strict_mode(monkeypatch):
    monkeypatch.setattr("pymc_is.engine.backends.llvm.routine._MOST_NODES", 1)
    x = nodes.placeholder((3,))
    with recording(taken := []):
        assert compiled(x, apply("exp", x) + x) is None
    assert len(taken) == 1 and taken[0].startswith("compiling (OverBudget")


def test_a_refusal_of_the_compiler_is_a_fallback_unless_in_strict_mode(monkeypatch):
    def refuse(text):
        raise RuntimeError("no code")

    monkeypatch.setattr("pymc_is.engine.backends.llvm.routine.emitted", refuse)
    x = nodes.placeholder((3,))
    with pytest.raises(RuntimeError, match="no code"):
        compiled(x, x + x)
    monkeypatch.delenv("PYMC_IS_STRICT")
    with recording(taken := []):
        assert compiled(x, x + x) is None
    assert taken == ["compiling (RuntimeError: no code)"]


@pytest.mark.parametrize("name", ["local_level", "pharmacokinetics", "coal_mining"])
def test_a_compiled_trajectory_is_the_stepwise_one(name):
    target, rng = target_of(everyday.MODELS[name]()), np.random.default_rng(0)
    with Runner(target, 1) as runner:
        warm = warmed_up(Task(runner, target.space.starts(None), rng))
        fast, density = warm.path, warm.path.density
        assert density.compiler is not None
        kinds = {
            "local_level": {TwoScales, MarginalTransform},
            "pharmacokinetics": {NonCentring, MarginalTransform},
        }
        assert {type(x) for x in fast.preconditioner.transforms} >= kinds.get(name, set())
        plain = Density(density.logp, target.gradient, density.groups)
        slow = GeometricPath(plain, fast.discrete, fast.preconditioner, fast.discrete_start)
        start = 2.0 * warm.chains.x, warm.chains.z[fast.discrete]  # some lie beyond the knots
        ends = [
            b.move(b.from_noise(*start), 0.7, 0.1, 3, np.random.default_rng(1))[0]
            for b in (fast, slow)
        ]
        assert (ends[0].x != start[0]).mean() > 0.5
        np.testing.assert_allclose(ends[0].x, ends[1].x, atol=1e-3)
        exact = slow.from_noise(ends[0].x, ends[0].z[fast.discrete])
        np.testing.assert_allclose(ends[0].log_ratio, exact.log_ratio, atol=1e-3)


def test_a_compiled_move_decides_as_the_stepwise_one_at_boundaries_and_where_undefined():
    with pm.Model() as model:
        x = pm.Normal("x", shape=3)
        pm.Potential("wall", pt.switch(x[0] > -0.5, 0, -np.inf))
        pm.Potential("root", pt.sqrt(x[1] + 1))
        pm.Potential("steep", -pt.exp(6 * x[2]))
    start = np.abs(np.random.default_rng(0).normal(size=(3, 501))) * [[1], [1], [-1]]
    frame, none = Preconditioner(MassMatrix.diagonal(np.zeros(3), np.ones(3))), np.zeros(3, bool)
    with Runner(target_of(model), 1) as runner:
        fast = GeometricPath(
            runner.density(start[:, :8]), none, frame, DiscreteStart.fitted(start[:0])
        )
        assert fast._compiled_trajectory is not None
        (one, found), (other, known) = (
            b.move(b.at(start), 0.9, 0.6, 3, np.random.default_rng(1))
            for b in (fast, replace(fast, brief=True))
        )
    for name in ("outside", "undefined", "diverged"):
        assert getattr(known, name).any()
        np.testing.assert_array_equal(getattr(found, name), getattr(known, name))
    np.testing.assert_allclose(found.chance, known.chance, atol=1e-9)
    for name in ("z", "x", "logp", "log_ratio", "gradient"):
        np.testing.assert_allclose(getattr(one, name), getattr(other, name), atol=1e-9)


def test_repeated_rows_cost_nothing_and_change_nothing():
    model = everyday.MODELS["ordered_logistic"]()
    target = Target(model)
    assert target.work < 1000  # fewer than its rows, each of which has seven probabilities
    z = target.space.initial_point[:, None] + np.random.default_rng(0).normal(size=(9, 5))
    terms = target.terms(*target.space.split(z))
    np.testing.assert_allclose(target.logp(z), sum(x.reshape(-1, 5).sum(0) for x in terms), 1e-12)


def test_annealing_is_right_without_the_compiler(monkeypatch):
    monkeypatch.setenv("PYMC_IS_COMPILE", "0")
    case = hard.centred_schools()
    assert_close(
        pmis.log_evidence(sample(proposal="annealed", model=case.model)), case.log_evidence
    )
    assert target_of(case.model).approximate_gradient_near(np.zeros((10, 1)))[1] is None


def test_warm_up_recovers_from_starts_where_no_chain_can_move():
    """With a jitter of 1, the log sd starts at around plus or minus 60."""
    y = np.random.default_rng(0).normal(size=(50, 3))
    with pm.Model():
        log_sd = pm.Deterministic("log_sd", 60 * pm.Normal("raw", shape=3))
        pm.Normal("y", 0, pm.math.exp(log_sd), observed=y)
        found = pmis.expect("log_sd", sample(proposal="annealed"))
    grid = np.linspace(-2, 2, 4001)[:, None]
    logs = -50 * grid - 0.5 * (y**2).sum(0) * np.exp(-2 * grid) - 0.5 * (grid / 60) ** 2
    assert_close(found, (special.softmax(logs, axis=0) * grid).sum(0))
