"""Draws given an event, against closed forms."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmis
from common import assert_close, sample
from models.small import normal_mean, prior

ROUTES = ["auto", "annealed"]


def assert_probability(idata, truth):
    found = idata["weighted_stats"].attrs
    assert abs(found["event_probability"] - truth) <= 4 * found["event_probability_mcse"]
    assert found["event_probability_mcse"] < 0.15 * truth


@pytest.mark.parametrize("proposal", ROUTES)
def test_a_half_space_at_five_sigma(proposal):
    with prior(pm.Normal, shape=4) as model:
        idata = sample(given=model["x"].sum() > 10, proposal=proposal)
    assert (idata["posterior"]["x"].sum("x_dim_0") > 10).all()
    assert_close(pmis.expect("x", idata), stats.truncnorm(5, np.inf).mean() / 2)
    assert_close(pmis.expect(lambda x: (x[:, 0] - x[:, 1]) ** 2, idata), 2.0)
    assert_probability(idata, stats.norm.sf(5))


@pytest.mark.parametrize(("proposal", "numpy"), [("auto", 0), ("auto", 1), ("annealed", 0)])
def test_two_far_regions_have_their_right_shares(proposal, numpy):
    with prior(pm.Normal, shape=3) as model:
        x = model["x"]
        event = (
            (lambda x: (x[:, 0] > 5) | (x[:, 1] < -5.3)) if numpy else (x[0] > 5) | (x[1] < -5.3)
        )
        idata = sample(given=event, proposal=proposal)
    first, second = stats.norm.sf([5, 5.3])
    assert_close(pmis.expect(lambda x: x[:, 0] > 5, idata), first / (first + second))
    assert_probability(idata, first + second)


@pytest.mark.parametrize("proposal", ROUTES)
@pytest.mark.parametrize("sds", [-0.5, 6])
def test_an_event_of_a_posterior(proposal, sds):
    model, mean, sd, evidence = normal_mean()
    idata = sample(given=model["mu"] > mean + sds * sd, proposal=proposal, model=model)
    assert_close(pmis.expect("mu", idata), stats.truncnorm(sds, np.inf, mean, sd).mean())
    assert_close(pmis.log_evidence(idata), evidence + stats.norm.logsf(sds))
    assert_probability(idata, stats.norm.sf(sds))


def test_a_discrete_event_keeps_its_probability_in_a_file(tmp_path):
    with prior(pm.Poisson, 3) as model:
        sample(given=model["x"] >= 20).to_netcdf(tmp_path / "given.nc")
    idata, values = az.from_netcdf(tmp_path / "given.nc"), np.arange(20, 60)
    assert_close(pmis.expect("x", idata), np.average(values, weights=stats.poisson.pmf(values, 3)))
    assert_probability(idata, stats.poisson.sf(19, 3))
    assert "given" in repr(pmis.diagnose(idata))


@pytest.mark.parametrize("proposal", ROUTES)
def test_an_impossible_event_is_refused(proposal):
    with prior(pm.HalfNormal) as model, pytest.raises(ValueError, match="impossible.*supports"):
        sample(256, given=model["x"] < -1, proposal=proposal)


def test_conditional_draws_are_not_taken_for_the_whole_posterior():
    model = normal_mean()[0]
    idata = sample(256, given=model["mu"] > 2, model=model)
    with pytest.raises(ValueError, match="given an event"):
        pmis.reweight(idata, source=model, model=model, random_seed=1)
    with pytest.raises(ValueError, match="given an event"):
        pmis.loo(idata, model=model)
    with pytest.raises(ValueError, match="given an event"):
        pmis.model_probabilities({"whole": sample(256, model=model), "part": idata})
