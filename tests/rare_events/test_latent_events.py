"""Rare events of many discrete latents, against exact sums."""

from functools import reduce

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_is as pmis
from common import assert_close, probability, sample
from pymc_is.search import chains

Y = np.random.default_rng(0).normal(0.5, 1.2, 60)


@pytest.fixture(autouse=True)
def no_annealing(monkeypatch):
    monkeypatch.setattr(chains, "warmed_up", lambda task: pytest.fail("the labels were annealed"))


def test_the_tail_of_a_population_size():
    y = np.random.default_rng(0).binomial(1, 0.3 * (np.arange(200) < 90), (3, 200))
    with pm.Model():
        real = pm.Bernoulli("real", pm.Uniform("share", 0, 1), shape=200)
        pm.Bernoulli("caught", real * pm.Uniform("p", 0, 1), observed=y)
        tail, named = (probability(x, 2048) for x in (real.sum() >= 160, real.sum() ** 2 >= 160**2))
        given = sample(1024, given=real.sum() >= 160)
    n, k = np.arange(seen := y.any(0).sum(), 201), y.sum()
    ways = special.gammaln(n + 1) - special.gammaln(n - seen + 1)
    w = special.softmax(ways + special.betaln(k + 1, 3 * n - k + 1)) * (n >= 160)
    assert_close(tail, w.sum())
    assert_close(named, w.sum())
    assert_close(pmis.expect("share", given), w @ (n + 1) / 202 / w.sum())


@pytest.mark.parametrize("is_shared", [False, True])
def test_a_count_of_classes_that_only_the_labels_can_reach(is_shared):
    centres, shifts = np.array([-1.0, 0.0, 1.5]), np.linspace(-0.3, 0.3, 61) * is_shared
    with pm.Model():
        z = pm.Categorical("z", np.ones(3) / 3, shape=60)
        shift = pm.Normal("shift", 0, 0.03) if is_shared else 0.0
        pm.Normal("y", pm.math.constant(centres)[z] + shift, observed=Y)
        found = probability(pm.math.eq(z, 1).sum() > 45, 2048)
    each = stats.norm.pdf(Y[:, None] - shifts[:, None, None], centres)
    sums = np.array(
        [reduce(np.convolve, zip(x[:, 0] + x[:, 2], x[:, 1], strict=True)) for x in each]
    )
    masses = stats.norm.pdf(shifts, 0, 0.03) @ sums
    assert_close(found, masses[46:].sum() / masses.sum())
    assert found.mcse < 0.05 * found.value


def test_a_total_of_unbounded_counts():
    y, rate = np.random.default_rng(0).poisson(4, 30), np.linspace(4, 16, 1201)
    with pm.Model():
        count = pm.Poisson("count", pm.Gamma("rate", 400, 50), shape=30)
        pm.Binomial("seen", count, 0.5, observed=y)
        found = probability(count.sum() >= y.sum() + 190, 2048)
    w = special.softmax(stats.gamma.logpdf(rate, 400 + y.sum(), scale=1 / 65))
    assert_close(found, w @ stats.poisson.sf(189, 15 * rate))
