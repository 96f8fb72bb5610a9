"""Latents whose conditional has a second mode or is nearly Gaussian, against sums on a grid."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_is as pmis
from common import assert_close, sample
from pymc_is.integrating import tuning
from pymc_is.integrating.locating import Location
from pymc_is.integrating.rules import Beside, Lattice, Window
from pymc_is.structure.groups import Groups
from pymc_is.targets.cache import target_of

SHARES = np.arange(0.0005, 1, 0.001)
normal = stats.norm.logpdf


def share_of(first, second):
    """The mean under Beta(2, 2) of the first component's share, from each row's likelihoods."""
    rows = np.outer(first, SHARES) + np.outer(second, 1 - SHARES)
    return special.softmax(np.log(rows).sum(axis=0) + np.log(SHARES * (1 - SHARES))) @ SHARES


def test_an_atom_far_below_a_counts_bulk():
    y = np.array([0] * 20 + [1, 2, 1, 3, 2, 1, 1, 4, 2, 1])
    with pm.Model():
        count = pm.ZeroInflatedPoisson("count", pm.Beta("share", 2, 2), 300, shape=30)
        pm.Binomial("seen", count, 0.005, observed=y)
        assert_close(pmis.expect("share", sample()), share_of(stats.poisson.pmf(y, 1.5), y == 0))


def test_an_atom_that_the_prior_seldom_draws():
    y, p, k = np.array([0, 1, 0, 2, 1, 0]), np.linspace(1e-4, 3e-3, 300), np.r_[0, 750:1250]
    with pm.Model():
        n = pm.ZeroInflatedPoisson("n", 0.999, 1000, shape=6)
        pm.Poisson("y", pm.Beta("p", 20, 20000) * n + 0.1, observed=y)
        found = pmis.expect("n", sample())
    prior = 0.999 * stats.poisson.pmf(k, 1000) + 0.001 * (k == 0)
    joint = stats.poisson.pmf(y[:, None, None], p[:, None] * k + 0.1) * prior
    w = special.softmax(np.log(joint.sum(2)).sum(0) + stats.beta.logpdf(p, 20, 20000))
    assert_close(found, (joint @ k / joint.sum(2)) @ w)


def test_counts_from_two_far_components():
    y = np.array([0, 0, 1, 0, 3, 2, 0, 5, 1, 0, 4, 2])
    with pm.Model():
        share = pm.Beta("share", 2, 2)
        parts = pm.Poisson.dist([40.0, 600.0])
        count = pm.Mixture("count", pt.stack([share, 1 - share]), parts, shape=12)
        pm.Binomial("seen", count, 0.005, observed=y)
        found = pmis.expect("share", sample())
    assert_close(found, share_of(stats.poisson.pmf(y, 0.2), stats.poisson.pmf(y, 3.0)))


@pytest.mark.slow
def test_effects_from_two_far_components():
    y = np.random.default_rng(0).normal(3, 8, 25)
    with pm.Model():
        share = pm.Beta("share", 2, 2)
        x = pm.NormalMixture("x", pt.stack([share, 1 - share]), [0, 10], [0.3, 0.1], shape=25)
        pm.Normal("y", x, 6, observed=y)
        found = pmis.expect("share", sample())
    each = (stats.norm.pdf(y, mu, np.hypot(6, sd)) for mu, sd in ((0, 0.3), (10, 0.1)))
    assert_close(found, share_of(*each))


def test_effects_seen_through_a_sine():
    y = np.sin(np.random.default_rng(0).normal(0, 0.6, 20))
    with pm.Model():
        theta = pm.Normal("theta", 0, pm.HalfNormal("tau", 2), shape=20)
        pm.Normal("y", pt.sin(theta), 0.05, observed=y)
        found = pmis.expect("tau", sample(1024))
    x, t = np.linspace(-40, 40, 8001), np.linspace(0.1, 9, 400)
    each = np.exp(normal(y[:, None], np.sin(x), 0.05)) @ np.exp(normal(x[:, None], 0, t))
    assert_close(found, special.softmax(np.log(each).sum(0) + normal(t, 0, 2)) @ t)


@pytest.mark.parametrize("proposal", ["auto", "annealed"])
def test_modes_that_are_not_integrated_out_become_a_doubt(proposal, monkeypatch):
    monkeypatch.setattr(tuning, "_MOST_NOISE", 0.0)  # no rule is precise enough
    with pm.Model(), pytest.warns(pmis.ImportanceWarning):
        x = pm.Normal("x", pm.Normal("mu", 1, 0.1), 1, shape=20)
        pm.Normal("y", x**2, 0.05, observed=np.linspace(1, 2, 20))
        problems = pmis.diagnose(sample(128, proposal=proposal)).problems
    assert any("'x' have several modes" in problem for problem in problems)


@pytest.mark.parametrize("rule", [Lattice(8, 1.0, False), Window(6, 2.0)])
def test_rules_that_overlap_count_each_value_once(rule):
    n, is_count = 40_000, isinstance(rule, Window)
    a, b, broad = (
        Location(np.full((1, 1, 1), centre), np.full((1, 1, 1, 1), width))
        for centre, width in ((2.0, 1.5), (5.0, 1.0), (3.0, 6.0))
    )
    beside, shift = Beside((b,), broad, (0.0, 3.0) * is_count), np.random.default_rng(0).random(n)
    x, logs = beside.candidates(rule, [a.repeated(n), b.repeated(n)], shift[None, None])
    own = stats.poisson.logpmf(x, 4) if is_count else stats.gamma.logpdf(x, 2)
    sums = np.exp(own.sum(axis=1) + logs).sum(axis=1)[0]
    assert abs(sums.mean() - 1) < 4 * stats.sem(sums)


@pytest.mark.parametrize(
    ("term", "is_gaussian"),
    [
        (lambda x, tau: -((x[7] - tau) ** 2) / tau, True),
        (lambda x, tau: pt.switch(tau > 1, x[7], -x[7]), True),
        (lambda x, tau: pt.switch(x[7] > -50, 0, -np.inf), False),
        (lambda x, tau: pt.clip(x[7], -50, 50), False),
        (lambda x, tau: -pt.abs(x[7] - 50), False),
        (lambda x, tau: pt.maximum(x[7], -50), False),
        (lambda x, tau: -1e-12 * x[7] ** 4, False),
    ],
)
def test_only_the_graph_shows_that_effects_are_gaussian(term, is_gaussian):
    with pm.Model() as model:
        x = pm.Normal("x", 0, tau := pm.HalfNormal("tau"), shape=10)
        pm.Normal("y", x, observed=np.arange(10.0))
        pm.Potential("term", term(x, tau))
    assert Groups.of(target_of(model), ["x"]).are_quadratic == is_gaussian


def test_a_bound_on_one_of_many_effects():
    y, t = np.random.default_rng(0).normal(0, 2**0.5, 650), np.linspace(0.5, 1.6, 4001)
    y[7], sd = 0, t / np.hypot(1, t)
    with pm.Model():
        theta = pm.Normal("theta", 0, pm.HalfNormal("tau", 2), shape=650)
        pm.Normal("y", theta, 1, observed=y)
        pm.Potential("bound", pt.switch(theta[7] > -1.6, 0, -np.inf))
        found = pmis.expect("theta", sample(512))
    inside = stats.norm.cdf(1.6 / sd)
    logs = normal(y, 0, np.hypot(1, t)[:, None]).sum(1) + normal(t, 0, 2) + np.log(inside)
    exact = special.softmax(logs) @ (sd * stats.norm.pdf(1.6 / sd) / inside)
    assert found.reliable and abs(found.value[7] - exact) < 4 * found.mcse[7]
