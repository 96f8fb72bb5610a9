"""A model's gradient, force and rounding error, against differences and exact values."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.op import Op

import pymc_is as pmis
from common import assert_close, sample
from pymc_is.engine.autodiff.reverse_mode import NoGradient, gradient
from pymc_is.engine.lowering import pytensor_rewrites
from pymc_is.targets import cache, density
from pymc_is.targets.density import Target

DOSE = np.tile([0.0, 0.5, 1.0, 3.0], 15)


class Cube(Op):
    itypes = otypes = (pt.dvector,)

    def make_node(self, x):
        return pytensor.graph.Apply(self, [pt.as_tensor(x)], [pt.dvector()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0] ** 3.0


class CubeWithGradient(Cube):
    def grad(self, inputs, adjoints):
        return [3 * inputs[0] ** 2 * adjoints[0]]


def positive(name):
    return pm.LogNormal(name, 0, 0.5)


def circular():
    pm.VonMises("y", pm.Normal("m"), positive("k"), observed=[0.3, -1.0])
    pm.Rice("r", nu=positive("nu"), sigma=positive("s"), observed=[0.5, 2.0])


def truncated():
    a, b = positive("a"), positive("b")
    pm.Truncated("g", pm.Gamma.dist(a, b), lower=0.2, upper=4, observed=[0.5, 2.0])
    pm.Truncated("t", pm.StudentT.dist(2 + a, mu=b), lower=-0.3, observed=[0.5, 2.0])
    pm.Truncated("p", pm.Poisson.dist(a), lower=1, observed=[1, 3])


def zero_dose():
    h = positive("h")
    pm.Normal("y", DOSE**h + (DOSE / positive("half")) ** (h / 3), observed=DOSE)


def branch_not_taken():
    x = pm.Normal("x", shape=3)
    pm.Normal("y", pt.switch(x > 0, pt.sqrt(x), x), observed=[1.0, 0.0, 2.0])


def own_gradient():
    pm.Normal("y", CubeWithGradient()(pm.Normal("x", shape=2)), observed=[1.0, 0.5])


def discrete():
    label = pm.Categorical("label", [0.3, 0.7], shape=2)
    mean = pm.Normal("mean", shape=2)[label] + Cube()(label.astype("float64"))
    pm.Normal("y", mean, observed=[1.0, 0.5])


def covariance():
    chol, _, _ = pm.LKJCholeskyCov("c", n=3, eta=2, sd_dist=pm.Exponential.dist(1, shape=3))
    pm.MvNormal("y", pm.Normal("m", shape=3), chol=chol, observed=DOSE.reshape(-1, 3))


def changing_shape():
    x = pm.Normal("x", shape=3)
    pm.Normal("y", x[x > 0].sum() + pm.Bernoulli("b", 0.5), observed=1.0)


def repeated_counts():
    mean = pt.exp(pm.Normal("m", shape=3)[np.arange(60) % 3] + DOSE / 3)
    pm.ZeroInflatedNegativeBinomial(
        "y", pm.Beta("psi", 2, 2), mu=mean, alpha=positive("a"), observed=(2 * DOSE).astype(int)
    )


def bounded_component():
    parts = [pm.Exponential.dist(positive("rate")), pm.Normal.dist(pm.Normal("m"))]
    pm.Mixture("y", [0.4, 0.6], parts, observed=np.linspace(-1, 2, 60))


MODELS = [
    *(circular, truncated, zero_dose, branch_not_taken, own_gradient, discrete, covariance),
    *(changing_shape, repeated_counts, bounded_component),
]


@pytest.fixture(autouse=True)
def no_compiler():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def target_of(body):
    with pm.Model() as model:
        body()
    return Target(model)


def points_of(target, n=6):
    space = target.space
    noise = np.random.default_rng(0).normal(0, 0.3, (space.dim, n))
    return space.initial_point[:, None] + noise * ~space.discrete[:, None]


@pytest.mark.parametrize("body", MODELS)
def test_the_gradient_is_the_slope_of_the_log_density(body):
    target = target_of(body)
    z = points_of(target)
    steps = 1e-6 * np.eye(len(z))[..., None]
    slope = np.array([(target.logp(z + h) - target.logp(z - h)) / 2e-6 for h in steps])
    assert np.isfinite(slope).all()
    np.testing.assert_allclose(target.gradient(z), slope, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(
        target.approximate_gradient_near(z)[0](z), slope, rtol=1e-3, atol=1e-3
    )


def test_a_black_box_has_no_gradient():
    target = target_of(lambda: pm.Normal("y", Cube()(pm.Normal("x", shape=2)), observed=[1, 2]))
    assert target.gradient is None and target.approximate_gradient_near(np.zeros((1, 1)))[0] is None


def test_a_looped_op_is_kept_out_of_hessians():
    target = target_of(own_gradient)
    with pytest.raises(NoGradient):
        gradient(target.total, target.terms.inputs)


def test_counted_rows_give_pymcs_log_density():
    target = target_of(repeated_counts)
    z = points_of(target, 1)
    names = [v.name for v in target.model.value_vars]
    point = {name: x[..., 0] for name, x in zip(names, target.space.split(z), strict=True)}
    np.testing.assert_allclose(target.logp(z), target.model.compile_logp()(point), rtol=1e-6)


def test_threads_get_the_same_gradient_bit_for_bit():
    target = target_of(repeated_counts)
    batches = np.split(points_of(target, 64 * 24), 24, axis=1)
    with ThreadPoolExecutor(3) as pool:
        shared = list(pool.map(quick := target.approximate_gradient_near(batches[0])[0], batches))
    np.testing.assert_array_equal(shared, [quick(z) for z in batches])


def test_the_force_resolves_a_posterior_that_is_narrow_for_its_location():
    x = np.linspace(0, 1, 200)
    y = np.exp(x) + 1e-7 * np.random.default_rng(0).normal(size=200)
    target = target_of(lambda: pm.Normal("y", pt.exp(pm.Flat("b") * x), 1e-7, observed=y))
    b = 1 + 1e-8 * np.linspace(-1, 1, 8)[None]
    curve = np.exp(b.T * x)
    exact = ((y - curve) * curve * x).sum(axis=1) / 1e-14
    np.testing.assert_allclose(
        target.approximate_gradient_near(b)[0](b)[0], exact, atol=1e-3 * exact.std()
    )


SHARES = np.linspace(0.4, 0.6, 40)
VAST = {
    "beta": lambda s: pm.Beta("y", s, s, observed=[0.5, 0.5]),
    "gamma": lambda s: pm.Gamma("y", s, s, observed=1.0),
    "student": lambda s: pm.StudentT("y", s, observed=SHARES),
    "dirichlet": lambda s: pm.Dirichlet("y", s * np.ones(4), observed=np.full(4, 0.25)),
    "mixture": lambda s: pm.Mixture(
        "y", [0.5, 0.5], [pm.StudentT.dist(s * SHARES), pm.Normal.dist(shape=40)], observed=SHARES
    ),
}


@pytest.mark.parametrize("name", VAST)
def test_a_log_density_that_is_rounding_error_is_undefined(name):
    target = target_of(lambda: VAST[name](pt.exp(pm.Flat("log_size"))))
    z = np.array([[1.0, 10.0, 34.0, 36.0]])
    np.testing.assert_array_equal(np.isnan(target.logp(z)), [False, False, True, True])


def test_the_rounding_error_is_that_against_stirlings_series():
    target = target_of(lambda: VAST["gamma"](pt.exp(pm.Flat("log_size"))))
    z = np.linspace(20, 20.1, 50)[None]
    exact = (z[0] - np.log(2 * np.pi)) / 2 - np.exp(-z[0]) / 12
    assert 0.05 < np.std(target.logp(z) - exact) / target.rounding(z).mean() < 2


def test_a_refit_on_new_data_rewrites_nothing_and_is_right(monkeypatch):
    rng = np.random.default_rng(0)
    with pm.Model():
        x, seen = pm.Data("x", np.ones(20)), pm.Data("seen", np.zeros(20))
        pm.Normal("y", pm.Normal("slope") * x, 1, observed=seen)
        sample(256)
        monkeypatch.setattr(pytensor_rewrites, "rewrite_graph", None)
        monkeypatch.setattr(density, "exact_terms", None)
        for _ in range(2):
            new, y = rng.normal(size=(2, 20))
            pm.set_data({"x": new, "seen": y})
            assert_close(pmis.expect("slope", sample(256)), new @ y / (1 + new @ new))


def test_data_on_a_vast_scale_leave_the_density_batched():
    x = np.random.default_rng(0).normal(0, 1e5, 30)
    with pm.Model() as model:
        scale = pt.exp(7 + pm.Normal("b", 0, 2e-5) * x)
        lifetime = pm.Weibull.dist(pm.InverseGamma("s", 3, 3), scale)
        pm.Truncated("y", lifetime, upper=2e5, observed=np.linspace(1e4, 1.9e5, 30))
    assert not cache.target_of(model).terms.looped
