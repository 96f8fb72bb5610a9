"""What a field's weights could not show is right, or flagged."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg, special, stats

import pymc_is as pmis
from common import assert_close, sample
from models.fields import walk
from models.small_fields import _banded, _chain, quadrature
from pymc_is.fields.rivals import rival
from pymc_is.fields.summits import Marginal
from pymc_is.search.sparse import field_of
from pymc_is.structure.roles import Structure
from pymc_is.targets.cache import target_of

N, AT = 300, 150
TIMES, GRID = np.arange(N), np.linspace(-3, 3, 30_001) + 1e-4


def series(step=0.2, noise=0.5):
    rng = np.random.default_rng(0)
    return rng.normal(np.cumsum(rng.normal(0, step, N)), noise)


#: A term on one latent: for PyMC, and its log density for NumPy.
READINGS = {
    "its square": (
        lambda u: pm.Normal("o", (u - 0.05) ** 2, 0.005, observed=0.09),
        lambda u: stats.norm.logpdf(0.09, (u - 0.05) ** 2, 0.005),
    ),
    "an alarm far above": (
        lambda u: pm.Bernoulli("o", pt.switch(u > 1.1, 0.9, 0.01), observed=[1, 1, 1]),
        lambda u: 3 * np.log(np.where(u > 1.1, 0.9, 0.01)),
    ),
}


def with_reading(name):
    """A local level with that term, and the exact mean of its latent."""
    (term, logs), y = READINGS[name], series()
    precision = _chain(np.r_[3, np.full(N - 1, 0.2)])
    centre = _banded(precision, y, 0.5)[1][AT]
    precision[0] += 0.5**-2
    sd = linalg.solveh_banded(precision, np.eye(N)[AT], lower=True)[AT] ** 0.5
    with pm.Model() as model:
        x = walk("x", 0.2, 3, N)
        pm.Normal("y", x, 0.5, observed=y)
        term(pm.Deterministic("u", x[AT] - centre))
    return model, special.softmax(stats.norm.logpdf(GRID, 0, sd) + logs(GRID)) @ GRID


@pytest.mark.parametrize("name", READINGS)
@pytest.mark.parametrize("seed", range(3))
def test_a_second_mode_of_one_latent_is_found(name, seed):
    target = target_of(with_reading(name)[0])
    field, start = field_of(target), np.zeros((N, 1))
    (top,) = Marginal(field, target.logp, np.zeros(0, bool)).summits(start[:0], start[:, 0], [])
    found = rival(field, target.logp, top, start, np.random.default_rng(seed))
    assert field.plan.order[found.apart] == AT


@pytest.mark.filterwarnings("ignore::pymc_is.ImportanceWarning")
def test_the_stage_that_takes_over_weighs_that_mode_or_warns():
    model, exact = with_reading("its square")
    found = pmis.expect("u", sample(512, model=model))
    assert not found.reliable or abs(found.value - exact) < 4 * found.mcse


@pytest.mark.parametrize(
    ("feature", "is_rugged"),
    [
        (lambda p: pt.sin(TIMES / p), True),
        (lambda p: pm.math.sigmoid(TIMES - p), True),
        (lambda p: pt.exp(-((TIMES - p) ** 2) / 18), True),
        (lambda p: pt.switch(p < TIMES, 2, 0), True),
        (lambda p: pt.tanh(TIMES / p), False),
        (lambda p: p * np.sin(TIMES) + TIMES / N, False),
    ],
)
def test_the_graph_shows_a_variable_that_may_fit_in_many_places(feature, is_rugged):
    with pm.Model() as model:
        mean = walk("x", pm.HalfNormal("step"), 3, N) + feature(pm.Uniform("p", 1, N))
        pm.NegativeBinomial("y", pt.exp(mean), pm.Gamma("alpha", 2, 0.1), observed=TIMES % 5)
    assert Structure.of(target_of(model)).rugged == ["p"] * is_rugged


def test_two_summits_of_the_scales_are_both_weighed():
    """Two walks explain the series equally, but for their priors."""
    y, priors = series(), {"a": stats.lognorm(1, scale=0.1), "b": stats.lognorm(1, scale=0.15)}

    def size(a, b):
        return 0.2 + (a - 0.15) ** 2 * (a - 0.6) ** 2 * 400 + b / 100

    with pm.Model() as model:
        a, b = (pm.LogNormal(k, np.log(x.median()), 1) for k, x in priors.items())
        pm.Normal("y", walk("x", size(a, b), 3, N), 0.5, observed=y)
    grids = np.meshgrid(np.geomspace(0.02, 1, 600), np.geomspace(1e-3, 30, 60))
    steps = np.geomspace(0.2, 400, 600)
    logs = [_banded(_chain(np.r_[3, np.full(N - 1, s)]), y, 0.5)[0] for s in steps]
    logs = np.interp(size(*grids), steps, logs)
    logs += sum(p.logpdf(g) + np.log(g) for p, g in zip(priors.values(), grids, strict=True))
    idata = sample(model=model)
    assert_close(pmis.expect("a", idata), (special.softmax(logs) * grids[0]).sum())


def test_a_noise_that_may_vanish_leaves_no_draw_to_rounding():
    y, priors = series(0.5, 0), dict.fromkeys(["step", "noise"], stats.halfnorm())
    with pm.Model() as model:
        x = walk("x", pm.HalfNormal("step"), 3, N)
        pm.Normal("y", x, pm.HalfNormal("noise"), observed=y)

    def given(step, noise):
        sd = np.full(N, step)
        sd[0] = 3
        moves = np.eye(N) - np.eye(N, k=-1)
        bands = np.array([sd**2 + noise**2 * (moves**2).sum(1), np.full(N, -(noise**2))])
        factor, gaps = linalg.cholesky_banded(bands, lower=True), moves @ y
        squares = gaps @ linalg.cho_solve_banded((factor, True), gaps)
        return -np.log(factor[0]).sum() - squares / 2, {}

    exact = quadrature(given, priors)[0]["noise"]
    for seed in (1, 2):
        assert_close(pmis.expect("noise", sample(model=model, random_seed=seed)), exact)


@pytest.mark.parametrize("step", [0.012, 0.03])
def test_a_flat_prior_on_a_log_scale_is_improper(step):
    with pm.Model() as model:
        pm.Normal("y", walk("x", pt.exp(pm.Flat("log_step")), 3, N), 0.5, observed=series(step))
    with pytest.warns(pmis.ImportanceWarning, match="improper"):
        sample(512, model=model)
