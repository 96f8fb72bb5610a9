"""Ways in which a batched program can differ from the model, against exact values."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions.dist_math import check_parameters
from scipy import integrate, special, stats

import pymc_is as pmis
from common import assert_close, sample
from models.distributions import no_compiler
from pymc_is import _compat
from pymc_is.engine import function
from pymc_is.engine.ir import nodes
from pymc_is.engine.lowering import operations
from pymc_is.engine.passes import sums
from pymc_is.targets.cache import target_of
from pymc_is.targets.density import Target

ROW = np.linspace(-1, 2, 40)


@pytest.fixture(autouse=True)
def _no_compiler():
    with no_compiler():
        yield


def potential(term, **options):
    """The log density that is just `term` of a flat variable."""
    with pm.Model() as model:
        pm.Potential("term", term(pm.Flat("x", **options)))
    return Target(model)


def mean(name):
    return pmis.expect(name, sample())


def test_a_truncation_far_in_the_tail():
    with pm.Model():
        rate = pm.Gamma("rate", 2, 1)
        pm.Truncated("y", pm.Exponential.dist(rate), lower=1000, observed=[1000.5, 1002.0, 1001.5])
        assert_close(mean("rate"), 1.0)


def checked(value, x):
    return check_parameters(value, x > -1e9)


STABLE = {
    "behind a check": (lambda x: pt.log(checked(pt.sigmoid(-x), x)), -900.0),
    "behind a switch": (lambda x: pt.log1p(-pt.switch(x > 0, pt.sigmoid(x), 0.5)), -900.0),
    "behind an index": (lambda x: pt.log(pt.exp(-x * np.arange(3))[(x > 0) + 1]), -1800.0),
    "erfc": (lambda x: pt.log(checked(pt.erfc(x), x) / 2), special.log_ndtr(-900 * 2**0.5)),
    "product": (lambda x: pt.exp(x) * pt.exp(1 - x), np.e),
    "quotient": (lambda x: 3 * pt.exp(x + 1) / pt.exp(x), 3 * np.e),
    "mixture": (lambda x: pt.log(0.25 * pt.exp(-x) + 0.75 * pt.exp(-2 * x)), np.log(0.25) - 900),
}


@pytest.mark.parametrize("name", STABLE)
def test_a_composition_does_not_overflow(name):
    term, exact = STABLE[name]
    np.testing.assert_allclose(potential(term).logp(np.array([[900.0]])), exact, rtol=1e-12)


@pytest.mark.parametrize("offset", [-1e20, -1e12, -np.inf])
def test_a_sum_of_softplus_beside_a_vast_offset(offset):
    offsets = np.where(np.arange(40) % 5 == 0, offset, 0)
    target = potential(lambda x: -pt.softplus(x * ROW + offsets))
    exact = -np.logaddexp(0, 0.7 * ROW + offsets).sum()
    np.testing.assert_allclose(target.logp(np.array([[0.7]])), exact, rtol=1e-12)


def test_clip_with_crossed_bounds():
    target = potential(lambda x: pt.clip(x[0], x[1], x[2]), shape=3)
    z = np.array([[0.0, 1.5, 3.0], [2, 2, 2], [1, 1, 1]])
    np.testing.assert_array_equal(target.logp(z), [2, 2, 1])


MASKS = {
    "zero": (lambda x: pt.switch(ROW > 0, 0, x * x * ROW), 4 * ROW[ROW <= 0].sum()),
    "scalars": (lambda x: pt.switch(ROW > 0, x, x**2), np.where(ROW > 0, 2, 4).sum()),
    "one row": (lambda x: pt.switch(ROW == 2, pt.exp(x * ROW), x), np.exp(4) + 78),
    "columns": (
        lambda x: pt.switch(ROW[:, None] > 0, x * np.ones(3), 1),
        3 * (40 + (ROW > 0).sum()),
    ),
}


@pytest.mark.parametrize("name", MASKS)
def test_a_constant_mask(name):
    term, exact = MASKS[name]
    np.testing.assert_allclose(potential(term).logp(np.array([[2.0]])), exact, rtol=1e-12)


def test_hurdle_counts():
    y = np.tile([0, 0, 1, 2, 3], 8)

    def moment(k):
        def joint(m):
            return m ** (k + 1 + y.sum()) * np.exp(-25 * m) / (-np.expm1(-m)) ** 24

        return integrate.quad(joint, 0.05, 9, epsabs=0)[0]

    with pm.Model():
        pm.HurdlePoisson("y", psi=0.6, mu=pm.Gamma("mu", 2, 1), observed=y)
        assert_close(mean("mu"), moment(1) / moment(0))


def test_a_derived_density_is_conditional_on_its_parents():
    with pm.Model():
        x = pm.LogitNormal("x", pm.Normal("m"), 1)
        assert_close(mean(pt.log(x / (1 - x)) ** 2), 2.0)


def label():
    return pm.DiscreteUniform("label", 1, 3)


BAD_INDICES = {
    "from one": lambda a: pm.Normal("y", a[np.array([3, 1, 2])], observed=np.zeros(3)),
    "negative data": lambda a: pm.Normal("y", a[pm.Data("i", [0, -4])], observed=np.zeros(2)),
    "in a prior": lambda a: pm.Normal("b", a[np.array([0, 3])]),
    "written": lambda a: pm.Potential("p", -(pt.inc_subtensor(a[np.array([5])], 1) ** 2)),
    "deterministic": lambda a: pm.Deterministic("d", a[np.array([1, 3])]),
    "label": lambda a: pm.Normal("y", a[label()], observed=0.0),
    "label of a scale": lambda a: pm.Normal("y", 0, pt.exp(a)[label()], observed=0.0),
    "label in a deterministic": lambda a: pm.Deterministic("d", a[label()]),
}


@pytest.mark.parametrize("name", BAD_INDICES)
def test_an_index_out_of_range_is_refused(name):
    with pm.Model(), pytest.raises(ValueError, match="out of range.*count from 0"):
        BAD_INDICES[name](pm.Normal("a", shape=3))
        sample()


def test_an_index_may_be_out_of_range_outside_the_support():
    with pm.Model() as model:
        pm.Normal("y", pt.as_tensor([0.0, 1.0])[pm.Bernoulli("k", 0.5)], observed=1.0)
    logp = Target(model).logp(np.array([[1.0, 2.0, -3.0]]))
    np.testing.assert_allclose(logp, [np.log(0.5) + stats.norm.logpdf(0), -np.inf, -np.inf])


def _in_a_closure(read):
    m = pm.Flat("m")
    pm.CustomDist("y", m, logp=lambda v, m: -((v - m - read()) ** 2).sum(), observed=0.0)


def shared_in_a_closure():
    shift = pytensor.shared(0.0)
    _in_a_closure(lambda: shift)
    return lambda: shift.set_value(1.0)


def number_in_a_closure():
    settings = {"shift": 0.0}
    _in_a_closure(lambda: settings["shift"])
    return lambda: settings.update(shift=1.0)


def array_in_a_closure():
    shift = np.zeros(1)
    _in_a_closure(lambda: shift)
    return lambda: shift.fill(1)


def borrowed_array():
    shift = np.zeros(1)
    pm.Potential("p", -((pm.Flat("m") + pytensor.shared(shift, borrow=True)) ** 2))
    return lambda: shift.fill(1)


@pytest.mark.parametrize(
    "build", [shared_in_a_closure, number_in_a_closure, array_in_a_closure, borrowed_array]
)
def test_a_changed_value_is_seen(build):
    with pm.Model() as model:
        change = build()
    before = target_of(model)
    assert target_of(model) is before
    change()
    z = np.ones((1, 1))
    assert (before.logp(z), target_of(model).logp(z)) == (-1, -4)


def test_a_wrong_rewrite_is_caught(monkeypatch):
    monkeypatch.delenv("PYMC_IS_STRICT")
    rewrite = function.stabilized
    monkeypatch.setattr(function, "stabilized", lambda x, y: rewrite(x, [1.5 * v for v in y]))
    x = pt.dscalar()
    batched = function.Batched([x], [pt.sin(x)], [0.0])
    batched.verify(ROW[:2])
    np.testing.assert_allclose(batched(ROW)[0], np.sin(ROW))


def test_a_wrong_total_is_caught(monkeypatch):
    total = sums.grand_total
    monkeypatch.setattr(sums, "grand_total", lambda terms: total(terms) + 1e-4)
    np.testing.assert_allclose(potential(pt.sin).logp(ROW[None]), np.sin(ROW))


def test_a_wrong_deterministic_is_caught(monkeypatch):
    monkeypatch.delenv("PYMC_IS_STRICT")
    monkeypatch.setitem(operations.RULES, "CumOp", lambda op, x: x + nodes.const(1.0))
    with pm.Model() as model:
        pm.Deterministic("path", pt.cumsum(pm.Normal("x", shape=40)))
    values = Target(model).derived({"x": ROW[:, None]}, ("path",), np.random.default_rng(0))
    np.testing.assert_allclose(values["path"][:, 0], ROW.cumsum())


def test_a_private_name_that_is_gone_costs_only_a_warning(monkeypatch):
    rvs = [pm.Gamma.dist(2, 1), pm.Normal.dist(), pm.Dirichlet.dist(np.ones(3))]
    expected = [_compat.default_transform(rv) for rv in rvs]
    monkeypatch.setitem(_compat._DISPATCHERS, "_default_transform", "pymc.moved")
    _compat._dispatcher.cache_clear()
    with pytest.warns(RuntimeWarning, match="no longer has"):
        assert [_compat.default_transform(rv) for rv in rvs] == expected
    _compat._dispatcher.cache_clear()
    monkeypatch.setattr(_compat, "_dispatcher", lambda name: None)
    assert [_compat.default_transform(rv) for rv in rvs] == expected
