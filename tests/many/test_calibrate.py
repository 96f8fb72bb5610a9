"""Simulation-based calibration passes right models, catches faults, and refuses to guess."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pymc.distributions import transforms

import pymc_is as pmis
from pymc_is.estimators import ranks
from pymc_is.plots.calibration import _band
from pymc_is.prediction.simulating import Simulator
from pymc_is.targets.cache import target_of

OPTIONS = {"random_seed": 0, "progressbar": False, "draws": 64}
RARE = 1e-3  # a right model's adjusted p-value falls below this once in a thousand seeds


def normal(noise=1.0, shift=0.0, slope=1.0, data=np.asarray):
    with pm.Model() as model:
        mu = pm.Normal("mu")
        pm.Deterministic("positive", mu > 0)
        pm.Normal("y", slope * mu + shift, noise, observed=data(np.zeros(5)))
    return model


@pytest.fixture(scope="module")
def table():
    with pm.Model(coords={"side": ["left", "right"]}) as model:
        cuts = pm.Normal("cuts", dims="side", transform=transforms.ordered, initval=[-1, 1])
        pm.Deterministic("positive", cuts[0] > 0)
        first = pm.Normal("y", cuts, observed=np.zeros((3, 2)))
        pm.Poisson("k", pm.math.exp(first[0, 0] / 3 + cuts[1] / 2), observed=pm.Data("seen", 4.0))
    before = dict(model.named_vars), dict(model.rvs_to_values), list(model.data_vars)
    found = pmis.calibrate(200, model=model, var_names=["cuts", "positive"], **OPTIONS)
    assert before == (model.named_vars, model.rvs_to_values, model.data_vars)
    assert model["seen"].get_value() == 4
    return found


def test_a_right_model_passes_with_ordered_discrete_and_chained_variables(table):
    assert list(table.index) == ["cuts[left]", "cuts[right]", "positive", "log_likelihood"]
    assert table.p_adjusted.min() > RARE and (table.n == 200).all()
    assert (abs(table.coverage_50 - 0.5) < 4 * np.sqrt(0.25 / 200)).all()
    assert (abs(table.coverage_95 - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 200)).all()
    assert len(pd.concat([table, table.round(2)])) == 8


def test_the_p_value_is_the_chance_of_so_extreme_a_count():
    """By listing all the ways in which 5 ranks fall into 4 cells."""
    ways = (np.indices([4] * 5).reshape(5, -1).T + 0.5) / 4
    distinct, counts = np.unique(np.sort(ways), axis=0, return_counts=True)
    p = np.array([ranks.uniformity_p_value(x, 4) for x in distinct])
    assert np.allclose(p, [counts[p <= x * (1 + 1e-9)].sum() / len(ways) for x in p])


@pytest.mark.parametrize("draws", [16, 256])
def test_noisy_weighted_ranks_with_ties_are_rejected_at_most_at_the_nominal_rate(draws):
    rng, repeats, n = np.random.default_rng(0), 400, 50
    x = rng.normal(0, 1.5, (repeats * n, draws))
    w = np.exp(x**2 / 4.5 - x**2 / 2)
    ess, truths = w.sum(1) ** 2 / (w**2).sum(1), rng.normal(size=len(x))
    each = zip(np.rint(4 * truths), np.rint(4 * x), w, ess, strict=True)
    found = np.reshape([ranks.weighted_ranks(*own, rng) for own in each], (repeats, n))
    p = np.array([ranks.uniformity_p_value(u, ranks.cells_for(n, ess)) for u in found])
    assert np.mean(p < 0.05) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / repeats)


def test_arviz_band_is_left_where_the_p_value_is_small():
    rng, (low, high) = np.random.default_rng(0), _band(100, 20, 0.95)
    for u in rng.random((100, 100)) ** 1.2:
        p, ecdf = ranks.uniformity_p_value(u, 20), ranks.counts_below(u, 20) / 100
        assert 0.025 < p < 0.1 or ((ecdf < low) | (ecdf > high)).any() == (p < 0.05)


@pytest.mark.parametrize(
    ("fault", "row", "shows"),
    [
        ({"noise": 0.4}, "mu", lambda x: x.coverage_95 < 0.8),
        ({"shift": -0.4}, "mu", lambda x: x.mean_rank < 0.4),
        ({"slope": 0.0}, "log_likelihood", lambda x: x.mean_rank > 0.7),
    ],
    ids=["narrow", "shifted", "ignores the data"],
)
def test_a_faulty_posterior_is_caught(fault, row, shows):
    found = pmis.calibrate(150, model=normal(**fault), simulate_from=normal(), **OPTIONS)
    assert found.p_adjusted[row] < RARE and shows(found.loc[row])


@pytest.mark.parametrize(
    ("slope", "noise", "row"), [(1, 1, None), (1, 0.4, "mu"), (0, 1, "distance(y)")]
)
def test_a_custom_logp_is_held_to_its_random(slope, noise, row):
    with pm.Model():
        pm.CustomDist(
            "y",
            pm.Normal("mu", 0, 2),
            logp=lambda y, mu: pm.logp(pm.Normal.dist(slope * mu, noise), y),
            random=lambda mu, rng, size: rng.normal(mu, 1, size),
            observed=np.zeros(5),
        )
        found = pmis.calibrate(100, **OPTIONS)
    assert found.p_adjusted[row] < RARE if row else found.p_adjusted.min() > RARE


def test_a_discrete_parameter_has_its_ties_broken():
    with pm.Model():
        pm.Normal("y", pm.Bernoulli("z", 0.3), observed=0.0)
        assert pmis.calibrate(25, **OPTIONS).p_adjusted.min() > RARE


def test_failed_and_flagged_simulations_are_counted_and_shown():
    with pm.Model(), pytest.warns(pmis.ImportanceWarning, match="Of 30 simulations") as caught:
        mu = pm.Normal("mu")
        pm.Normal("y", pm.math.switch(mu < 1, mu, np.nan), observed=0.0)
        found = pmis.calibrate(30, **OPTIONS)
    own = found.attrs["simulations"]
    failed = (own.values["mu"] >= 1).sum()
    assert len(caught) == 1 and failed > 0 and (found.failed == failed).all()
    assert (found.n == 30 - failed).all() and (found.flagged == len(own.problems) - failed).all()
    title = pmis.plot_calibration(found)[0].figure.get_suptitle()
    assert f"{found.flagged.max()} flagged, {failed} failed" in title and found.flagged.all()
    plt.close("all")


def _potential():
    pm.Potential("tilt", -abs(x := pm.Normal("x")))
    return x


def _ordered(mu):
    return pm.Normal("x", mu, shape=2, transform=transforms.ordered, initval=[-1, 1])


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda: pm.Flat("x"), "'x' .* improper"),
        (_potential, "'tilt' .* Potential"),
        (lambda: _ordered([0, 1]), "'x' .* cuts off"),
        (lambda: pm.Normal("x", transform=transforms.log, initval=1), "'x' .* cuts off"),
        (lambda: pm.Uniform("x", -3, 3, default_transform=transforms.Interval(-1, 1)), "cuts off"),
        (lambda: pm.CustomDist("x", logp=lambda x: -abs(x) - np.log(2)), "'x' .* random or dist"),
    ],
)
def test_a_prior_that_cannot_be_simulated_is_refused(prior, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        pm.Normal("y", prior(), observed=np.zeros(2))
        pmis.calibrate(20, **OPTIONS)


def test_simulating_needs_no_compiler(monkeypatch):
    with pm.Model() as model:
        rate = pm.Gamma("rate", 2, 1) * pm.TruncatedNormal("scale", 1, lower=0.5)
        pm.ZeroInflatedPoisson("y", pm.Beta("psi", 2, 2), rate, observed=[0, 1])
    simulator = Simulator(target_of(model))
    monkeypatch.setattr("pytensor.link.vm.VMLinker.make_all", None)
    monkeypatch.setattr("pytensor.link.basic.JITLinker.make_all", None)
    assert simulator.prior(10, [], np.random.default_rng(0))["y"].shape == (2, 10)


def test_bad_arguments_are_refused():
    with pm.Model() as bare:
        pm.Normal("mu")
    with pm.Model() as longer:
        pm.Normal("y", pm.Normal("mu"), observed=np.zeros(6))
    with pm.Model() as renamed:
        pm.Normal("y", pm.Normal("level"), observed=np.zeros(5))
    for options, message in [
        ({"model": bare}, "no observed variable"),
        ({"simulate_from": longer}, "must match"),
        ({"simulate_from": renamed}, r"lacks the model's \['mu'\]"),
        ({"var_names": ["nu"]}, "Did you mean 'mu'"),
        ({"n": 0}, "at least 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            pmis.calibrate(**{"model": normal()} | options)
    with pytest.raises(TypeError, match="must come from"):
        pmis.plot_calibration(pd.DataFrame())


def test_the_plot_has_a_panel_for_each_row_that_fits(table):
    assert len(pmis.plot_calibration(table[["n"]], "cuts")) == 2
    panel = pmis.plot_calibration(table, ax=plt.subplots()[1])
    assert panel.get_title().startswith(table.p_value.idxmin())
    plt.close("all")
