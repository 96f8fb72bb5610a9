"""Events and constraints with many regions, however they are written, and doubts that travel."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_is as pmis
from common import assert_close, integrate, probability, sample
from models.small import normal_mean, prior
from pymc_is.doubts import Kind
from pymc_is.integrands.limit_states import limit_states_of
from pymc_is.search import findings, settling
from pymc_is.targets.cache import target_of

TWO_MODES = 1 - special.ndtr(4.8) * special.ndtr(5)


def load(x):
    return pt.maximum(x[0] / 4.8, pt.exp(x[1] - 5))


def any_of(count, each):
    return -np.expm1(count * np.log1p(-each))


@pytest.mark.parametrize(
    ("event", "count"),
    [
        (lambda x: 1 - load(x) < 0, 2),
        (lambda x: -3 * pt.log(load(x)) < 0, 2),
        (lambda x: pt.arcsinh(1 / load(x)) < 0.88, 2),
        (lambda x: pt.abs(x).max() / 5 > 1, 20),
        (lambda x: pt.exp(x.max()) < 0.1, 1),
    ],
)
def test_branches_are_read_through_any_function(event, count):
    model, z = prior(pm.Normal, shape=10), np.zeros((10, 1))
    limit_states = limit_states_of(target_of(model, None), event(model["x"]))(z)
    assert len(limit_states) == count


EVENTS = {
    "rearranged": (pm.Normal, 10, lambda x: 1 - load(x) < 0, TWO_MODES),
    "numpy": (pm.Normal, 5, lambda _: lambda x: (x[:, 0] > 4.8) | (x[:, 1] > 5), TWO_MODES),
    "maximum": (pm.Normal, 30, lambda x: x.max() > 5, any_of(30, special.ndtr(-5))),
    "count": (pm.Exponential, 16, lambda x: (x > 20).sum() >= 1, any_of(16, np.exp(-20))),
    "heavy tails": (
        partial(pm.StudentT, nu=4),
        20,
        lambda x: x.max() > 100,
        any_of(20, stats.t.sf(100, 4)),
    ),
    "pairs": (
        pm.Normal,
        32,
        lambda _: lambda x: (x[:, ::2] - x[:, 1::2]).max(axis=1) > 7,
        any_of(16, special.ndtr(-7 / np.sqrt(2))),
    ),
}


@pytest.mark.parametrize("name", EVENTS)
def test_no_failure_mode_is_lost(name):
    family, size, event, truth = EVENTS[name]
    with prior(family, shape=size) as model:
        found = probability(event(model["x"]), 8192)
    assert_close(found, truth)
    assert found.mcse < 0.03 * truth


def test_annealing_keeps_both_failure_modes():
    with prior(pm.Normal, shape=3) as model:
        assert_close(probability(1 - load(model["x"]) < 0, 8192, proposal="annealed"), TWO_MODES)


@pytest.mark.parametrize(
    ("size", "term", "truth"),
    [
        (1, lambda x: pt.switch(x > 4, 0, -np.inf), special.ndtr(-4)),
        (1, lambda x: pt.log(abs(x) > 6), 2 * special.ndtr(-6)),
        (4, lambda x: pt.switch(load(x) < 1, -np.inf, 0), TWO_MODES),
        (2, lambda x: pt.switch(x > 3, 0, -np.inf), special.ndtr(-3) ** 2),
    ],
)
def test_a_constraint_far_out_is_found(size, term, truth):
    with prior(pm.Normal, shape=size) as model:
        pm.Potential("allowed", term(model["x"]))
        assert_close(pmis.log_evidence(sample()), np.log(truth))


def test_a_constraint_far_out_with_data():
    with prior(pm.Normal) as model:
        pm.Potential("allowed", pt.switch(abs(model["x"]) > 5, 0, -np.inf))
        pm.Normal("y", model["x"], 1, observed=0.2)
        idata, sd = sample(), np.sqrt(0.5)
        above, below = stats.norm.sf(5, 0.1, sd), stats.norm.cdf(-5, 0.1, sd)
        assert_close(probability(model["x"] > 0, 4096), above / (above + below))
    shift = sd**2 * (stats.norm.pdf(5, 0.1, sd) - stats.norm.pdf(-5, 0.1, sd))
    assert_close(pmis.expect("x", idata), 0.1 + shift / (above + below))
    evidence = stats.norm.logpdf(0.2, 0, np.sqrt(2)) + np.log(above + below)
    assert_close(pmis.log_evidence(idata), evidence)


@pytest.mark.parametrize("proposal", ["auto", "annealed"])
def test_certain_and_nearly_certain_events(proposal):
    model, mean, sd, _ = normal_mean()
    options = {"draws": 4096, "proposal": proposal, "model": model}
    certain = probability(model["mu"] ** 2 > -1, **options)
    assert certain.value == 1
    assert certain.reliable
    nearly = probability(model["mu"] < mean + 5 * sd, **options)
    assert_close(nearly, special.ndtr(5))
    assert nearly.mcse < 0.2 * special.ndtr(-5)


def test_a_doubt_about_a_tiny_complement_only_widens_the_error(monkeypatch):
    def doubts(_, label):
        return Kind.FEW_TERMS.doubts("A doubt.") * ("complement" in label)

    monkeypatch.setattr("pymc_is.checks.reliability.plain_problems", doubts)
    model, mean, sd, _ = normal_mean()
    found = probability(model["mu"] < mean + 3 * sd, model=model)
    assert_close(found, special.ndtr(3))
    assert found.mcse < 1e-3


def test_plain_draws_that_all_hit_do_not_claim_certainty():
    found = probability(lambda x: x < 5, 1024, proposal="prior", model=prior(pm.Normal))
    assert_close(found, special.ndtr(5))


@pytest.mark.parametrize("route", ["fit", "declined", "list", "event", "nothing", "integral"])
def test_no_route_drops_a_doubt(route, monkeypatch):
    monkeypatch.setattr(findings.Findings, "doubts", (Kind.MISSED_MASS.doubt("A doubt."),))
    if route == "declined":
        monkeypatch.setattr(settling, "_reason_to_anneal", lambda *_: "a test says so")
    with normal_mean()[0], pytest.warns(pmis.ImportanceWarning, match="A doubt"):
        found = {
            "list": lambda: pmis.diagnose(sample(proposal=["laplace", "prior"])),
            "fit": lambda: pmis.diagnose(sample()),
            "nothing": lambda: integrate(lambda mu: mu**2 < -1, 256),
            "integral": lambda: integrate(lambda mu: mu > 3, 256),
        }.get(route, lambda: probability(lambda mu: mu > 1, 1024))()
    assert "A doubt." in found.problems
