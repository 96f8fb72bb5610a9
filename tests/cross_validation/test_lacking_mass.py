"""Draws that are carried on to a target with mass where they are not, against sums on a grid."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_is as pmis
from common import QUIET, assert_close, sample
from pymc_is import _compat

normal = stats.norm.logpdf
MU = np.linspace(-1, 2, 6001)
SPIKES = np.logaddexp(normal(MU, 0, 0.03), normal(MU, 1, 0.03))


def spikes():
    return pm.NormalMixture("mu", w=[0.5, 0.5], mu=[0, 1], sigma=0.03)


def assert_right(result, truth):
    gaps = result["elpd_i" if _compat.ARVIZ_1 else "loo_i"].values - truth
    assert result.reliable_i.all() and abs(gaps.sum()) < 5 * result.mcse
    assert (np.abs(gaps) < 5 * result.mcse_i.values + 1e-4).all()


def ahead(rows, log_prior, start, horizon=1):
    evidence = special.logsumexp(rows.cumsum(0) + log_prior, 1)[start - 1 :]
    return evidence[horizon:] - evidence[:-horizon]


@pytest.mark.slow
@pytest.mark.parametrize(("back", "horizon"), [(0, 2), (50, 1)])
def test_lfo_when_a_mode_returns_and_may_leave_again(back, horizon):
    y = np.repeat([0.0, 1.0, 0.0], [40, 50, back])
    with pm.Model():
        pm.Normal("y", spikes(), 1, observed=y)
        result = pmis.lfo(sample(256), start=40, horizon=horizon, **QUIET)
    assert_right(result, ahead(normal(y[:, None], MU), SPIKES, 40, horizon))


def test_lfo_of_an_outlier_with_a_rare_label():
    y, p = np.random.default_rng(0).normal(size=40), 1e-5
    y[35], mu = 7, np.linspace(-3, 3, 4001)
    with pm.Model():
        sd = pt.switch(pm.Bernoulli("z", p, shape=40), 10, 1)
        pm.Normal("y", pm.Normal("mu"), sd, observed=y)
        result = pmis.lfo(sample(256), start=30, **QUIET)
    wide, narrow = normal(y[:, None], mu, 10), normal(y[:, None], mu)
    assert_right(
        result, ahead(np.logaddexp(np.log(p) + wide, np.log1p(-p) + narrow), normal(mu), 30)
    )


def test_loo_of_the_one_observation_that_rules_out_a_mirror_image():
    """All but the last see only the square of `m`."""
    m, y = np.linspace(-3, 3, 12001), np.append(np.random.default_rng(0).normal(1, 1, 200), 10)
    with pm.Model():
        x = pm.Normal("m")
        pm.Normal("y", pt.switch(np.arange(201) < 200, x**2, 10 * pt.tanh(9 * x)), observed=y)
        result = pmis.loo(sample(), **QUIET)
    rows = np.vstack([normal(y[:-1, None], m**2), normal(10, 10 * np.tanh(9 * m))])
    joint = rows.sum(0) + normal(m)
    assert_right(result, special.logsumexp(joint) - special.logsumexp(joint - rows, 1))


def test_an_update_lifts_a_mode_to_a_share_of_two_in_ten_thousand():
    y = np.repeat([0.0, 1.0], [40, 23])
    with pm.Model():
        data = pm.Data("data", y[:40])
        pm.Normal("y", spikes(), 1, observed=data, shape=data.shape)
        idata = sample()
        pm.set_data({"data": y})
        found = pmis.expect("mu", pmis.reweight(idata, random_seed=1))
    assert_close(found, special.softmax(normal(y[:, None], MU).sum(0) + SPIKES) @ MU)


def walled(at, size=1):
    with pm.Model() as model:
        x = pm.Normal("x", shape=size)
        pm.Potential("wall", pt.switch(x.sum() / size**0.5 > at, 0, -np.inf))
    return model


def test_an_update_widens_a_priors_support():
    def model(prior):
        with pm.Model() as built:
            pm.Normal("y", prior("mu", sigma=10), 1, observed=np.full(4, 1.4))
        return built

    found = pmis.reweight(sample(model=model(pm.HalfNormal)), model=model(pm.Normal), random_seed=1)
    assert_close(pmis.expect("mu", found), 5.6 / 4.01)


def test_an_update_moves_an_oblique_wall():
    found = pmis.reweight(sample(model=walled(-2.2, 6)), model=walled(-9, 6), random_seed=1)
    assert_close(pmis.expect("x", found), 0.0)


def test_an_update_lets_a_count_go_higher():
    def model(top):
        with pm.Model() as built:
            k = pm.DiscreteUniform("k", 0, top)
            pm.Normal("y", pm.Normal("m") + k, 1, observed=2.0)
        return built

    found, k = pmis.reweight(sample(model=model(5)), model=model(9), random_seed=1), np.arange(10)
    assert_close(pmis.expect("k", found), special.softmax(normal(2, k, 2**0.5)) @ k)


@pytest.mark.parametrize("size", [1, 15])
def test_sound_draws_are_not_said_to_lack_mass(size):
    with walled(-1.5, size):
        for seed in range(10):
            idata = sample(256, random_seed=seed)
            again = pmis.reweight(idata, moment_match=False, random_seed=seed)
            assert not any("no draws" in x for x in pmis.diagnose(again).problems)


def test_an_update_that_needs_two_labels_to_change_together():
    x, y = 3 * np.c_[np.ones(33), np.r_[np.ones(20), [1.5] * 13]], np.r_[[9.0] * 26, [13.5] * 7]
    with pm.Model():
        mean = pm.Data("x", x[:26]) @ (3.0 * pm.Bernoulli("z", 0.5, shape=2))
        pm.Normal("y", mean, 2, observed=pm.Data("seen", y[:26]), shape=mean.shape)
        idata = sample(1024)
        pm.set_data({"x": x, "seen": y})
        found = pmis.expect("z", pmis.reweight(idata, random_seed=1))
    labels = np.indices((2, 2)).reshape(2, -1).T
    assert_close(found, special.softmax(normal(y, 3 * labels @ x.T, 2).sum(1)) @ labels)


RATES = np.linspace(0, 6, 60_001)


def test_an_update_that_lifts_an_alias_among_many_coordinates():
    t = np.r_[np.arange(1.0, 31), [5.4] * 3]
    y = np.r_[np.cos(1.1 * t[:31]), np.cos((2 * np.pi - 1.1) * t[31:])]
    with pm.Model():
        pm.Normal("other", pm.Normal("m", shape=14), observed=np.zeros(14))
        mean = pt.cos(pm.Uniform("rate", 0, 6) * pm.Data("t", t[:31]))
        pm.Normal("y", mean, 0.2, observed=pm.Data("seen", y[:31]), shape=mean.shape)
        idata = sample(1024, initvals={"rate": 1.1})
        pm.set_data({"t": t, "seen": y})
        found = pmis.expect("rate", pmis.reweight(idata, random_seed=1))
    exact = special.softmax(normal(y[:, None], np.cos(RATES * t[:, None]), 0.2).sum(0)) @ RATES
    assert_close(found, exact)


@pytest.mark.parametrize("seed", range(4))
def test_loo_of_the_one_row_that_rules_out_an_alias(seed):
    t = np.r_[np.arange(1.0, 31), 5.4]
    y = np.cos(1.1 * t) + np.random.default_rng(0).normal(0, 0.2, 31)
    with pm.Model():
        pm.Normal("y", pt.cos(pm.Uniform("rate", 0, 6) * t), 0.2, observed=y)
        result = pmis.loo(sample(1024, random_seed=seed), random_seed=seed, progressbar=False)
    rows = normal(y[:, None], np.cos(RATES * t[:, None]), 0.2)
    assert_right(result, special.logsumexp(rows.sum(0)) - special.logsumexp(rows.sum(0) - rows, 1))
