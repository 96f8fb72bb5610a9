from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import signal, special, stats

import pymc_is as pmis
from common import as_trace, assert_close, sample
from models.small import Y, normal_mean, prior

SOURCE, MEAN, SD, _ = normal_mean()


def chains(seed=0, rho=0.0, shape=()):
    """Stationary standard normal AR(1) chains."""
    noise = np.random.default_rng(seed).standard_normal((4, 2200, *shape))
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, axis=1)[:, 200:]


@pytest.mark.parametrize(
    "change", [{"prior_mean": 2, "prior_sd": 0.7}, {"y": np.append(Y, [2.0, 2.5])}]
)
@pytest.mark.parametrize("kind", ["trace", "qmc", "strata"])
def test_a_changed_prior_and_added_data(change, kind):
    model, mean, _, evidence = normal_mean(**change)
    idata = as_trace(mu=MEAN + SD * chains())
    if kind != "trace":
        idata = sample(model=SOURCE, strata=5 if kind == "strata" else None)
    result = pmis.reweight(idata, source=SOURCE, model=model, random_seed=1)
    assert_close(pmis.expect("mu", result), mean)
    assert_close(pmis.expect("shift", result), mean - change.get("prior_mean", 0))
    assert result.observed_data["y"].size == len(change.get("y", Y))
    if kind != "trace":
        assert_close(pmis.log_evidence(result), evidence)
    else:
        with pytest.warns(pmis.ImportanceWarning, match="no evidence of its own"):
            pmis.log_evidence(result)


def test_errors_allow_for_autocorrelation():
    results = (
        pmis.reweight(
            as_trace(mu=MEAN + SD * chains(s, 0.9)), source=SOURCE, model=SOURCE, random_seed=1
        )
        for s in range(20)
    )
    errors = [pmis.expect("mu", result).mcse for result in results]
    assert np.mean(errors) == pytest.approx(SD * np.sqrt(19 / 8000), rel=0.15)


@pytest.mark.parametrize("shift", [3 / np.sqrt(5), 3.0])
@pytest.mark.parametrize("kind", ["trace", "result"])
def test_moment_matching_saves_a_shift_that_plain_weights_fail(shift, kind):
    source, model = prior(pm.Normal, shape=5), prior(pm.Normal, shift, shape=5)
    idata = as_trace(x=chains(shape=(5,))) if kind == "trace" else sample(model=source)
    with pytest.warns(pmis.ImportanceWarning):
        pmis.reweight(idata, source=source, model=model, moment_match=False, random_seed=1)
    result = pmis.reweight(idata, source=source, model=model, random_seed=1)
    assert_close(pmis.expect("x", result), shift)
    assert "moment matched" in pmis.diagnose(result).proposal


def conjugate(y):
    """The model, and its posterior mean and log evidence."""
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", shape=20), 1, observed=y)
    return model, y / 2, stats.norm.logpdf(y, 0, np.sqrt(2)).sum()


def log_ratio(result):
    with pytest.warns(pmis.ImportanceWarning, match="no evidence of its own"):
        return pmis.log_evidence(result)


@pytest.mark.parametrize("shift", [2.0, 20.0])
@pytest.mark.parametrize("kind", ["trace", "result"])
def test_annealing_reaches_data_that_are_far_away(kind, shift, tmp_path):
    source, _, before = conjugate(np.zeros(20))
    model, mean, after = conjugate(shift * np.linspace(0.5, 1.5, 20))
    trace = as_trace(x=chains(rho=0.5, shape=(20,)) / np.sqrt(2))
    idata = trace if kind == "trace" else sample(model=source)
    result = pmis.reweight(idata, source=source, model=model, random_seed=1)
    result.to_netcdf(tmp_path / "result.nc")
    result = az.from_netcdf(tmp_path / "result.nc")
    assert_close(pmis.expect("x", result), mean)
    assert np.allclose(pmis.summary(result)["sd"], np.sqrt(0.5), rtol=0.1)
    if kind == "trace":
        ratio = log_ratio(result)
        assert abs(ratio.value - (after - before)) < 4 * ratio.mcse < 0.2
    else:
        assert_close(pmis.log_evidence(result), after)
    assert shift < 20 or pmis.diagnose(result).proposal.endswith("annealed")


def test_the_change_in_evidence_from_a_trace_with_a_wall():
    def walled(mean):
        with pm.Model() as model:
            x = pm.Normal("x", mean, shape=2)
            pm.Potential("wall", pm.math.switch((x > 0).all(), 0, -np.inf))
        return model

    trace = as_trace(x=np.abs(chains(shape=(2,))))
    result = pmis.reweight(trace, source=walled(0), model=walled(40), random_seed=1)
    assert_close(pmis.expect("x", result), 40)
    ratio = log_ratio(result)
    assert abs(ratio.value - np.log(4)) < 4 * ratio.mcse < 0.2
    again = log_ratio(pmis.reweight(result, source=walled(40), model=walled(90), random_seed=1))
    assert abs(again.value - np.log(4)) < 4 * again.mcse < 0.3


def test_a_narrower_support_with_another_transform():
    result = pmis.reweight(
        as_trace(x=chains()), source=prior(pm.Normal), model=prior(pm.HalfNormal), random_seed=1
    )
    assert_close(pmis.expect("x", result), np.sqrt(2 / np.pi))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (prior(pm.Normal, 10), "wider support than source for 'x'"),
        (SOURCE, r"\['mu', 'x'\]"),
        (prior(pm.HalfNormal, shape=2), "'x' differs"),
    ],
)
def test_what_cannot_be_reweighted_is_refused_by_name(model, message):
    source = prior(pm.Gamma, 100, 10)
    with pytest.raises(ValueError, match=message):
        pmis.reweight(sample(model=source), source=source, model=model, random_seed=1)


def test_a_wrong_source_is_noticed():
    idata = sample(model=SOURCE)
    with pytest.raises(ValueError, match="data of 'y'"):
        pmis.reweight(idata, source=normal_mean(y=Y + 1)[0], model=SOURCE, random_seed=1)
    with pytest.warns(pmis.ImportanceWarning, match="not those of source"):
        pmis.reweight(idata, source=normal_mean(0, 0.5)[0], model=SOURCE, random_seed=1)


def all_heads(a, b):
    """Much of the posterior lies within 1e-16 of p = 1."""
    with pm.Model() as model:
        pm.Binomial("y", 10, pm.Beta("p", a, b), observed=[10, 10, 10])
    return model, special.betaln(a + 30, b) - special.betaln(a, b)


@pytest.mark.parametrize(("old", "new"), [((0.5, 0.05), (0.5, 0.05)), ((0.5, 0.01), (1, 0.1))])
def test_draws_that_were_rounded_onto_a_bound_are_not_just_dropped(old, new):
    (source, _), (model, exact) = all_heads(*old), all_heads(*new)
    reweight = partial(pmis.reweight, sample(model=source), source=source, model=model)
    assert_close(pmis.log_evidence(reweight(random_seed=1)), exact)
    with pytest.warns(pmis.ImportanceWarning, match="rounded when stored"):
        reweight(moment_match=False)


def test_cross_validation_doubts_rounded_draws():
    model, _ = all_heads(0.5, 0.05)
    with pytest.warns(pmis.ImportanceWarning, match="rounded when stored"):
        pmis.loo(sample(model=model), model=model, progressbar=False, random_seed=1)
