import json

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmis
from common import assert_close, integrate, sample
from models.small import half_normal, prior

TWO = pm.Exponential.dist(2)


def test_cut_points_are_the_proposals_quantiles():
    idata = sample(1000, proposal=TWO, strata=5, model=half_normal())
    x, labels = idata.weighted_draws["x"].values, idata.weighted_stats["stratum"].values
    assert ((stats.expon.cdf(x, scale=0.5) * 5).astype(int) == labels).all()
    assert (np.bincount(labels.ravel()) == 800).all()


@pytest.mark.parametrize("allocation", ["proportional", "neyman"])
def test_uneven_edges_leave_every_estimate_and_the_posterior_right(allocation):
    idata = sample(
        proposal=TWO, strata={"x": [0.01, 1, 3]}, allocation=allocation, model=half_normal()
    )
    found = pmis.expect("x", idata)
    assert_close(found, np.sqrt(2 / np.pi))
    assert_close(pmis.log_evidence(idata), np.log(np.pi / 2) / 2)
    assert abs(idata.posterior["x"].mean() - found.value) < 4 * 0.6 / np.sqrt(16384)
    edges = np.array([0, 0.01, 1, 3, np.inf])
    np.testing.assert_allclose(found.strata["probability"], -np.diff(np.exp(-2 * edges)))
    np.testing.assert_allclose(
        found.strata["estimate_share"], -np.diff(np.exp(-(edges**2) / 2)), atol=0.01
    )
    assert found.strata["variance_share"].sum() == pytest.approx(1)


def test_crossed_strata_by_value_remove_the_discrete_variance():
    with pm.Model():
        k, x = pm.Categorical("k", [0.7, 0.2, 0.1]), pm.Uniform("x")
        found = integrate(100 * k + x, strata={"k": "values", "x": 4})
    assert_close(found, 40.5)
    assert len(found.strata) == 12
    assert found.n_draws * found.mcse**2 == pytest.approx(1 / 12 / 16, rel=0.05)


def test_a_bare_count_finds_the_leading_direction():
    direction = np.array([0.6, 0.0, 0.8])
    with prior(pm.Normal, shape=3) as model:
        found = integrate(model["x"] @ direction, proposal="prior", strata=50)
        pm.Normal("y", model["x"] @ direction, observed=2.0)
        idata = sample(proposal="prior", strata=10)
    assert_close(found, 0.0)
    assert found.ess > 50 * found.n_draws
    assert_close(pmis.expect("x", idata), direction)
    assert np.dot(json.loads(idata.weighted_stats.attrs["strata"])["direction"], direction) > 0.98


@pytest.mark.parametrize("allocation", ["proportional", "neyman"])
@pytest.mark.slow
def test_stratified_intervals_cover_95_percent(allocation):
    model, unit, covered = half_normal(), prior(pm.Uniform), []
    for seed in range(200):
        options = {"strata": 5, "allocation": allocation, "random_seed": seed, "cores": 1}
        ratio = pmis.expect(
            "x", sample(250, proposal=pm.Exponential.dist(1), model=model, **options)
        )
        plain = integrate(lambda x: np.exp(x**2), 250, proposal="prior", model=unit, **options)
        pairs = ((ratio, np.sqrt(2 / np.pi)), (plain, 1.462651746))
        covered.append([found.ci()[0] <= truth <= found.ci()[1] for found, truth in pairs])
    assert np.all(np.abs(np.mean(covered, axis=0) - 0.95) <= 0.04 + 1e-9)
