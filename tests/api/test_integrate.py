import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import classics
import pymc_is as pmis
from common import assert_close, integrate, probability, sample
from models.small import normal_mean, prior, unnormalized
from pymc_is.parallel.runner import Runner

ROWS = {row.name: row for row in classics.rows()}


@pytest.mark.parametrize("name", [name for name in ROWS if not name.startswith("12")])
def test_classical_values_and_variances(name):
    row = ROWS[name]
    found = row.run()
    assert_close(found, row.exact)
    if row.variance is not None:
        variance = found.n_draws * found.mcse**2
        assert variance == pytest.approx(
            row.variance, rel=0.15, abs=1e-25 * row.exact**2 + 1e-26 * (row.variance == 0)
        )


@pytest.mark.parametrize("proposal", [pm.Normal.dist(), "auto"])
def test_an_integral_that_does_not_exist_is_flagged(proposal):
    row = ROWS["12 no integral"]
    with pytest.warns(pmis.ImportanceWarning):
        assert not integrate(row.f, proposal=proposal, model=row.model).reliable


def test_the_weights_of_the_half_normal_example():
    found = pmis.diagnose(sample(proposal=pm.Exponential.dist(2), model=prior(pm.HalfNormal)))
    assert found.efficiency == pytest.approx(2.4213, rel=0.01)
    assert classics.equal_weights(25).ess == pytest.approx(50)


def test_the_automatic_proposal_follows_f_through_its_signs():
    with prior(pm.Normal) as model:
        found = integrate(model["x"] ** 7 + model["x"] ** 6, method="iid")
        assert_close(found, 15.0)
        assert found.mcse < np.sqrt(135135 / found.n_draws) / 5
        assert_close(integrate(lambda x: np.stack([x**2, np.cos(x)], -1)), [1, np.exp(-0.5)])
        assert_close(
            integrate(lambda x: np.maximum(x - 6, 0)), stats.norm.pdf(6) - 6 * stats.norm.sf(6)
        )


@pytest.mark.parametrize(
    ("model", "event", "truth", "within"),
    [
        (prior(pm.Normal), lambda m: m["x"] >= 8, stats.norm.sf(8), 0.02),
        (prior(pm.Normal), lambda m: abs(m["x"]) >= 5, 2 * stats.norm.sf(5), 0.02),
        (prior(pm.Normal), lambda m: lambda x: np.abs(x) >= 5, 2 * stats.norm.sf(5), 0.02),
        (
            prior(pm.Normal),
            lambda m: (m["x"] > 5) | (100 * m["x"] < -520),
            stats.norm.sf([5, 5.2]).sum(),
            0.02,
        ),
        (prior(pm.Normal, shape=3), lambda m: m["x"].max() > 5, 1 - stats.norm.cdf(5) ** 3, 0.02),
        (prior(pm.Exponential, 1, shape=10), lambda m: m["x"].sum() > 40, 3.925932e-9, 0.02),
        (prior(pm.Normal), lambda m: abs(m["x"] - 3) < 1e-4, 2e-4 * stats.norm.pdf(3), 0.02),
        (prior(pm.Poisson, 3), lambda m: m["x"] >= 25, stats.poisson.sf(24, 3), 0.02),
        (prior(pm.Bernoulli, 0.999, shape=12), lambda m: classics.disconnected, 8.015e-9, 0.05),
    ],
)
def test_rare_events_within_200_000_evaluations(model, event, truth, within, monkeypatch):
    counts, logp = [], Runner.logp
    monkeypatch.setattr(Runner, "logp", lambda self, z: counts.append(z.shape[-1]) or logp(self, z))
    found = probability(event(model), model=model)
    assert_close(found, truth)
    assert found.value == pytest.approx(truth, rel=within, abs=0)
    assert sum(counts) <= 200_000


@pytest.mark.parametrize("proposal", ["auto", pm.Normal.dist(4, 0.4)])
def test_a_probability_under_a_posterior_is_normalized(proposal):
    model, mean, sd, _ = normal_mean()
    assert_close(
        probability(model["mu"] > 4, proposal=proposal, model=model), stats.norm.sf(4, mean, sd)
    )


@pytest.mark.parametrize(
    ("event", "proposal"), [(lambda x: x > 7, "prior"), (lambda x: x**2 < -1, "auto")]
)
def test_an_event_that_was_never_hit_is_a_warning(event, proposal):
    with pytest.warns(pmis.ImportanceWarning, match="never hit"):
        found = probability(event, 1024, proposal=proposal, model=prior(pm.Normal))
    assert not found.reliable
    assert found.mcse != 0


def test_the_support_check_tells_an_integrand_from_a_posterior():
    die = ROWS["10 loaded die"]
    for run in (lambda **o: sample(**o), lambda **o: probability(lambda x: x == 5, **o)):
        with pytest.raises(ValueError, match="'x' leaves out"):
            run(proposal=die.proposal, model=die.model)


def test_a_region_that_the_proposal_all_but_misses_is_reported():
    with (
        prior(pm.Normal) as model,
        pytest.warns(pmis.ImportanceWarning, match="almost never draws"),
    ):
        assert not probability(abs(model["x"]) > 5, proposal=pm.Normal.dist(5)).reliable


def test_target_ess_and_a_value_beyond_floats():
    found = integrate(
        "x", 256, method="iid", proposal="prior", target_ess=20_000, model=prior(pm.Uniform)
    )
    assert found.ess >= 20_000
    with pytest.warns(pmis.ImportanceWarning, match="range of a float"):
        integrate(lambda x: 1.0, model=unnormalized(lambda x: -pt.sqr(x) - 1e5))
