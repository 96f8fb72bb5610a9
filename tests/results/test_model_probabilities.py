import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_is as pmis
from common import sample

Y = 1.5


def effect(sd, y=Y):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, sd), observed=y)
    return model


def null(mu):
    with pm.Model() as model:
        pm.Normal("y", mu, observed=Y)
    return sample(model=model)


@pytest.fixture(scope="module")
def results():
    options = {"proposal": "prior", "method": "iid"}
    fits = {f"sd {sd}": sample(model=effect(sd), random_seed=sd, **options) for sd in (1, 3)}
    return {"null": null(0), **fits}


@pytest.mark.parametrize(
    "prior",
    [
        [0.5, 0.125, 0.375],
        (4, 1, 3),
        {"sd 3": 0.375, "null": 0.5, "sd 1": 0.125},
        pd.Series({"sd 3": 3, "null": 4, "sd 1": 1}),
    ],
)
def test_the_closed_form(results, prior):
    table = pmis.model_probabilities(results, prior=prior)
    exact = stats.norm.logpdf(Y, 0, np.sqrt([1, 2, 10]))
    assert list(table.index) == list(results)
    assert list(table) == ["log_evidence", "mcse", "probability", "probability_mcse", "reliable"]
    assert table["reliable"].all()
    assert table.loc["null", "log_evidence"] == pytest.approx(exact[0], abs=1e-12)
    assert table.loc["null", "mcse"] < 1e-12
    gap = table["probability"] - special.softmax(exact + np.log([4, 1, 3]))
    assert (gap.abs() < 4 * table["probability_mcse"]).all()


def test_errors_are_carried_from_the_evidences(results):
    table = pmis.model_probabilities(results)
    logs = np.random.default_rng(1).normal(table["log_evidence"], table["mcse"], (50_000, 3))
    spread = special.softmax(logs, axis=1).std(axis=0)
    assert table["probability_mcse"].to_numpy() == pytest.approx(spread, rel=0.02)


def test_evidences_hundreds_of_nats_apart(results):
    table = pmis.model_probabilities({"a": results["sd 1"], "b": null(30), "c": null(90)})
    odds = np.exp(table.loc["b", "log_evidence"] - table.loc["a", "log_evidence"])
    assert list(table["probability"]) == pytest.approx([1, odds, 0], rel=1e-9, abs=0)
    error = odds * table.loc["a", "mcse"]
    assert list(table["probability_mcse"]) == pytest.approx([error, error, 0], rel=1e-6, abs=0)


def test_a_doubt_reaches_every_probability_that_rests_on_it(results):
    with pytest.warns(pmis.ImportanceWarning):
        more = {**results, "poor": sample(proposal=pm.Normal.dist(5, 0.5), model=effect(2))}
    with pytest.warns(pmis.ImportanceWarning, match="evidence of 'poor' is in doubt"):
        assert not pmis.model_probabilities(more)["reliable"].any()
    with pytest.warns(pmis.ImportanceWarning, match="'poor'"):
        table = pmis.model_probabilities(more, prior=[1, 1, 1, 0])
    assert list(table["reliable"]) == [True, True, True, False]
    assert table.loc["poor", "probability"] == 0


def test_evidences_that_cannot_be_compared(results):
    with pm.Model() as flat:
        pm.Normal("y", pm.Flat("mu"), observed=Y)
    with pytest.raises(ValueError, match=r"results\['flat'\] are improper"):
        pmis.model_probabilities({**results, "flat": sample(proposal="laplace", model=flat)})
    other = sample(proposal="prior", model=effect(1, y=0.5))
    with pytest.raises(ValueError, match=r"'other'\] were fitted to different data"):
        pmis.model_probabilities({**results, "other": other})


@pytest.mark.parametrize(
    ("prior", "error", "text"),
    [
        ([0.5, 0.5], ValueError, "one number for each"),
        (0.5, ValueError, "one number for each"),
        ({"null": 1, "sd 1": 1}, ValueError, "lacks .'sd 3'"),
        ({"nul": 1, "sd 1": 1, "sd 3": 1}, ValueError, "Did you mean 'null'"),
        ([1, -1, 1], ValueError, "not negative"),
        ([0, 0, 0], ValueError, "not all zero"),
        ([1, np.nan, 1], ValueError, "finite"),
        ("equal", TypeError, "sequence of numbers"),
    ],
)
def test_bad_priors(results, prior, error, text):
    with pytest.raises(error, match=text):
        pmis.model_probabilities(results, prior=prior)


def test_bad_results(results):
    for given in (list(results.values()), results["null"]):
        with pytest.raises(TypeError, match="must be a dict"):
            pmis.model_probabilities(given)
    with pytest.raises(ValueError, match="at least two"):
        pmis.model_probabilities({"null": results["null"]})
    with pytest.raises(TypeError, match=r"results\['b'\] must be the result"):
        pmis.model_probabilities({"a": results["null"], "b": effect(1)})
