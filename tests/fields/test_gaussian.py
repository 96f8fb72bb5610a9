"""The sparse Gaussian has the true curvature, and its draws have the density that they claim."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from models.fields import lattice, walk
from pymc_is.engine import Triangle
from pymc_is.search.sparse import field_of
from pymc_is.targets.cache import target_of

N = 40
RNG = np.random.default_rng(0)
COUNTS, X, GROUP = RNG.poisson(3, N), RNG.normal(size=(N, 3)), RNG.integers(14, size=N)


def sd(name="sd"):
    return pm.Gamma(name, 4, 8)


def steps(name="z", shape=N):
    return pm.Normal(name, shape=shape)


def slopes():
    chol = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Gamma.dist(4, 8))[0]
    own = pm.MvNormal("own", np.zeros(2), chol=chol, shape=(14, 2))
    return own[GROUP, 0] + own[GROUP, 1] * X[:, 0] + sd() * steps(shape=13)[np.arange(N) % 13]


def on_map(build):
    return build(lattice(7)[0])[:N]


PREDICTORS = {
    "a walk": lambda: walk("x", sd(), 2, N),
    "cumsum with a drift": lambda: pt.cumsum(pm.Normal("drift") + sd() * steps()),
    "cumsum from zero": lambda: pt.concatenate([[0.0], sd() * steps(shape=N - 1)]).cumsum(),
    "cumsum from a scale": lambda: pt.concatenate([sd("a")[None], steps(shape=N - 1)]).cumsum(),
    "cumsum with empty steps": lambda: pt.cumsum(sd() * (np.arange(N) % 3) * steps()),
    "cumsum twice": lambda: pt.cumsum(pt.cumsum(0.1 * sd() * steps())),
    "a local trend": lambda: pt.cumsum(pt.cumsum(sd("a") * steps("u")) / 9 + sd() * steps()),
    "a panel of walks": lambda: (sd() * steps(shape=(20, 2))).cumsum(axis=0).ravel(),
    "a centred cumsum": lambda: (x := pt.cumsum(sd() * steps())) - x.mean(),
    "an AR(2)": lambda: pm.AR(
        "x", pm.Normal("rho", 0.3, 0.1, shape=2), sd(), init_dist=pm.Normal.dist(), shape=N
    ),
    "a zero sum": lambda: pm.ZeroSumNormal("x", sd(), shape=N) + X @ steps("beta", 3),
    "an ICAR": lambda: pm.Flat("a") + on_map(lambda w: sd() * pm.ICAR("x", w)) + sd("b") * steps(),
    "a CAR": lambda: on_map(lambda w: pm.CAR("x", np.zeros(49), w, pm.Beta("alpha", 2, 2), sd())),
    "correlated slopes": slopes,
    "a softmax": lambda: pt.log(100 * pt.special.softmax(sd() * steps())),
    "a log scale": lambda: pt.exp(pm.Normal("log_sd", -1, 0.3)) * pt.cumsum(steps()),
}


@pytest.mark.parametrize("name", PREDICTORS)
def test_the_factor_inverts_the_curvature_at_the_mode(name):
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(PREDICTORS[name]()), observed=COUNTS)
    target = target_of(model)
    field, z = field_of(target), target.checkpoints[:, :1]
    scales, n = z[~field.mask], field.size
    np.testing.assert_allclose(field.to_flat(scales, field.latents_of(z))[0], z, atol=1e-9)
    assert field.plan.width + field.plan.border < 20

    found = field.at(target.logp, scales, np.zeros((n, 1)), 1e-14)
    root = found.factors.times(np.eye(n))
    np.testing.assert_allclose(found.factors.transposed_times(np.eye(n)), root.T, atol=1e-9)
    np.testing.assert_allclose(np.linalg.slogdet(root)[1], found.factors.log_determinant[0])
    # Along any unit direction of the noise, the model's own density falls as a standard normal's.
    moves = 1e-3 * np.linalg.qr(np.random.default_rng(1).normal(size=(n, n)))[0]
    x = found.placed(np.hstack([np.zeros((n, 1)), moves, -moves]))
    heights = field.height(target.logp, scales.repeat(2 * n + 1, 1), x)
    np.testing.assert_allclose(heights[1:] - heights[0], -0.5e-6, rtol=0.01)

    # The density gains the determinant of the map from the paths.
    flat, gain = field.to_flat(scales.repeat(n + 1, 1), np.eye(n, n + 1))
    jacobian = (flat[:, :n] - flat[:, n:])[field.mask]
    np.testing.assert_allclose(np.linalg.slogdet(jacobian)[1], gain[0], atol=1e-8)


@pytest.mark.parametrize("compiles", ["0", "1"])
@pytest.mark.parametrize("each", [1, 8, 11])
def test_triangular_solves_agree_with_dense_ones(each, compiles, monkeypatch):
    monkeypatch.setenv("PYMC_IS_COMPILE", compiles)
    rng, n = np.random.default_rng(0), 30
    pattern = np.tril(rng.random((n, n)) < 0.4) | np.eye(n, dtype=bool)
    matrices = (rng.normal(size=(3, n, n)) + 5 * np.eye(n)) * pattern
    columns, rows = np.nonzero(pattern.T)
    stops = np.cumsum(pattern.sum(axis=0))
    triangle = Triangle(stops - pattern.sum(axis=0), stops, rows.copy())
    x = rng.normal(size=(3, n, each))
    for transposed in (False, True):
        found = triangle.solve(matrices[:, rows, columns], np.hstack(x), transposed)
        exact = np.linalg.solve(matrices.mT if transposed else matrices, x)
        np.testing.assert_allclose(found, np.hstack(exact), atol=1e-10)


def test_a_dense_field_is_left_to_the_other_stages():
    x = np.linspace(0, 1, 1500)[:, None]
    with pm.Model() as model:
        basis = np.exp(-np.square(x - x.T) / 0.1)
        pm.Poisson("y", pt.exp(basis @ (sd() * steps(shape=1500)) / 50), observed=np.ones(1500))
    assert field_of(target_of(model)) is None
