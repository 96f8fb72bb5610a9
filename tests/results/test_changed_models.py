"""A result outlives changes to its model: what is asked of it is right, or is doubted."""

import logging

import arviz as az
import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.model.transform.optimization import freeze_dims_and_data
from pytensor.graph import Op
from scipy import special, stats

import pymc_is as pmis
from common import QUIET, assert_close, probability, sample
from models.small import Y

SLOPE, SLOPE_SD = Y.sum() / 6.25, 0.4


def line(**options):
    with pm.Model() as model:
        x = pm.Data("x", np.ones(6))
        mu = pm.Deterministic("mu", pm.Normal("b", 0, 2) * x)
        pm.Deterministic("total", mu.sum())
        pm.Normal("y", mu, 1, observed=Y, shape=x.shape)
    return model, sample(512, model=model, **options)


def without_digests(idata):
    idata["weighted_stats"].attrs["digests"] = "{}"
    return idata


def doubted(match, call, *args, **options):
    with pytest.warns(pmis.ImportanceWarning, match=match):
        found = call(*args, **options)
    assert not found.reliable
    return found


@pytest.mark.parametrize("saved", [lambda idata: idata, without_digests])
def test_a_deterministic_follows_new_data(saved):
    model, idata = line()
    idata = saved(idata)
    pm.set_data({"x": [10.0, 20.0]}, model=model)
    exact = SLOPE * np.array([10, 20])
    assert_close(pmis.expect(model["total"] / 2, idata), exact.mean())
    assert_close(pmis.expect("mu", idata, model=model), exact)
    assert_close(pmis.expect(lambda mu, b: mu[:, 1] - b, idata, model=model), 19 * SLOPE)
    assert_close(pmis.quantile(model["mu"], 0.5, idata), exact)
    with model:
        assert_close(pmis.expect("total", idata), exact.sum())
    assert_close(pmis.expect("total", idata), 6 * SLOPE)  # with no model, a name is the stored one


@pytest.mark.parametrize("saved", [lambda idata: idata, without_digests])
def test_a_contrast_of_interventions_is_the_treatment_effect(saved):
    model, idata = line()
    idata = saved(idata)
    treated, same = (pm.do(model, {"x": np.full(6, x)}) for x in (3.0, 1.0))
    for control in (model, same):
        for asked in (None, model, treated):
            effect = treated["total"] - control["total"]
            assert_close(pmis.expect(effect, idata, model=asked), 12 * SLOPE)
    doubted("model\\['total'\\]", pmis.expect, model["total"], idata, model=treated)


def test_an_intervention_may_replace_a_variable_or_be_symbolic():
    model, idata = line()
    fixed = pm.do(model, {"b": 2.0})
    assert pmis.expect(fixed["total"], idata).value == pytest.approx(12)
    assert pmis.expect("b", idata, model=fixed).value == pytest.approx(2)
    assert pmis.expect("mu", idata, model=fixed).value == pytest.approx(np.full(6, 2))
    doubled = pm.do(model, {"mu": 2 * model["b"] * np.ones(6)})
    assert_close(pmis.expect("total", idata, model=doubled), 12 * SLOPE)


def test_a_latent_below_an_intervention_is_doubted():
    with pm.Model() as model:
        mediator = pm.Normal("mediator", pm.Data("dose", 1.0))
        pm.Normal("y", pm.Deterministic("outcome", 2 * mediator), 1, observed=Y)
    idata, treated = sample(512, model=model), pm.do(model, {"dose": 5.0})
    doubted("'mediator' has changed", pmis.expect, treated["outcome"], idata)
    doubted("'mediator' has changed", pmis.expect, "outcome", idata, model=treated)
    doubted("another model", probability, treated["outcome"] > 2, 512, model=model)
    with pm.do(model, {"mediator": pm.Normal.dist(5, 1)}):
        doubted("'mediator' has changed|with block", pmis.expect, "outcome", idata)


def test_latents_of_other_rows_groups_or_observations_are_doubted():
    with pm.Model(coords={"group": ["a", "b"]}) as model:
        x = pm.Data("x", np.ones((6, 2)))
        b = pm.Normal("b", shape=x.shape[1])
        pm.Normal("noise", shape=x.shape[0])
        pm.Normal("effect", dims="group")
        y = pm.Normal("y", x @ b, observed=pm.Data("seen", Y), shape=x.shape[0])
        pm.Normal("next", y[-1])
        residual = pm.Deterministic("residual", (y - x @ b).mean())
    idata = sample(512, model=model)
    pm.set_data({"x": np.ones((1, 2)), "seen": [10.0]}, model=model)
    model.set_dim("group", 2, ["b", "a"])
    for name in ("noise", "effect", "next"):
        doubted(f"'{name}' has changed", pmis.expect, model[name], idata)
    assert_close(pmis.expect(residual, idata), 10 - Y.sum() / 6.5)


def test_a_variable_is_the_same_however_it_is_written():
    model, idata = line()
    for declare in (pm.Flat, lambda name: pm.Normal(name, 0.0, 2.0)):
        with pm.Model():
            assert_close(pmis.expect(10 * declare("b"), idata), 10 * SLOPE)
    frozen = sample(512, model=freeze_dims_and_data(model))
    assert_close(pmis.expect(model["total"], frozen), 6 * SLOPE)


def test_a_name_in_the_block_of_another_fit_is_the_stored_one_and_doubted():
    idata = line()[1]
    with pm.Model():
        pm.Normal("y", pm.Deterministic("total", pm.Normal("b") + 1), observed=Y)
        found = doubted("with block", pmis.expect, "total", idata)
        assert found.value == pytest.approx(6 * SLOPE, abs=4 * found.mcse)
        assert_close(pmis.expect("b", idata), SLOPE)


def test_what_cannot_be_computed_again_is_read_only_while_it_holds(tmp_path):
    idata = line(var_names=["mu"])[1]
    idata.to_netcdf(tmp_path / "result.nc")
    model, idata = line()[0], az.from_netcdf(tmp_path / "result.nc")
    assert_close(pmis.expect(model["mu"][0], idata), SLOPE)
    pm.set_data({"x": np.full(6, 2.0)}, model=model)
    for saved in (lambda idata: idata, without_digests):
        with pytest.raises(ValueError, match="idata lacks the free variables"):
            pmis.expect(model["mu"][0], saved(idata))


def test_changes_inside_a_scan_a_black_box_and_named_dims_are_seen():
    class Scale(Op):
        itypes, otypes, by = [pt.dscalar], [pt.dscalar], 1.0

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.asarray(inputs[0] * self.by)

    def build(step):
        with pm.Model(coords={"row": range(2)}) as model:
            pm.Normal("y", b := pm.Normal("b", 0, 2), 1, observed=Y)
            path = pytensor.scan(lambda x: step * x, None, b, n_steps=2, return_updates=False)
            pm.Deterministic("last", path[-1])
            pm.Deterministic("boxed", op(b))
            pmd.Deterministic("named", pmd.Data("x", np.ones(2), dims="row") * b)
        return model

    op = Scale()
    idata, other = sample(512, model=build(1.0)), build(2.0)
    op.by = 3.0
    pm.set_data({"x": [1.0, 5.0]}, model=other)
    for name, factor in {"last": 4, "boxed": 3, "named": np.array([1, 5])}.items():
        assert_close(pmis.expect(name, idata, model=other), factor * SLOPE)
    assert_close(pmis.expect("boxed", pmis.extend(idata, model=build(1.0), **QUIET)), 3 * SLOPE)


def test_an_event_of_another_model_is_computed_as_written():
    model = line()[0]
    treated = pm.do(model, {"x": np.full(6, 3.0)})
    found = doubted("another model", probability, treated["mu"][0] > 3, 2048, model=model)
    assert found.value == pytest.approx(stats.norm.sf(1, SLOPE, SLOPE_SD), abs=4 * found.mcse)


def test_a_question_that_the_data_settle_is_doubted(caplog):
    with pm.Model():
        y = pm.Normal("y", mu := pm.Normal("mu", 0, 2), 1, observed=Y)
        pm.Deterministic("large", y[4] > 2)
        idata = sample(512)
        for event in (y[4] > 2, "large", (y.max() > 2) & (mu > 1)):
            doubted("'y' is observed", probability, event, 512)
        doubted("'y' is observed", pmis.expect, y.mean(), idata)
        doubted("'y' is observed", pmis.expect, "large", idata)
        doubted("'y' is observed", pmis.quantile, y, 0.9, idata)
        doubted("'y' is observed", pmis.integrate, y[0], 512, **QUIET)
        with pytest.warns(pmis.ImportanceWarning, match="'y' is observed"):
            sample(512, given=y[4] > 2)
        with caplog.at_level(logging.INFO, "pymc.pymc_is"):
            assert_close(pmis.expect(y - mu, idata), Y - SLOPE)
        assert "stands for its data" in caplog.text


def test_a_random_deterministic_has_fresh_noise_in_every_block():
    with pm.Model():
        pm.Deterministic("new", pm.Normal("mu", 0, 0.01) + pm.Normal.dist())
        z = [
            (found.value - 0.5) / found.mcse
            for found in (probability(lambda new: new > 0, 1024, random_seed=s) for s in range(20))
        ]
    assert abs(np.mean(z)) < 4 / np.sqrt(20) and np.std(z) < 1.7


@pytest.fixture(scope="module")
def rare_labels():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), 1, observed=Y)
        pm.Normal("ya", 4 * pm.Bernoulli("a", 1e-3), 1, observed=0.0)
        pm.Normal("yb", 6 * pm.Bernoulli("b", 1e-3), 1, observed=0.0)
    return model, sample(model=model)


def test_variables_that_were_never_hit_are_told_apart(rare_labels):
    model, idata = rare_labels
    exact = special.expit(special.logit(1e-3) - np.array([8.0, 18.0]))
    for functions in ("ab", (model["a"], model["b"]), (lambda a: a, lambda a, b: b)):
        assert [pmis.expect(f, idata).value for f in functions] == pytest.approx(exact, rel=1e-6)
    for f in (model["mu"] > 50, lambda a: 2 * a):
        assert doubted("never hit", pmis.expect, f, idata).value == 0


def test_conditional_means_give_way_to_draws_that_were_changed():
    with pm.Model():
        z = pm.Bernoulli("z", 0.5, shape=6)
        pm.Normal("y", pm.Normal("mu") + 2 * z, 1, observed=Y)
        idata = sample()
    for group in ("posterior", "weighted_draws"):
        idata[group]["z"].values[..., 3] = 1
    assert pmis.expect("z", idata).value[3] == pytest.approx(1)


@pytest.mark.parametrize(("dim", "name"), [("replicate", "moment"), ("moment", "replicate")])
def test_a_model_may_use_the_names_of_the_results_own_dims(tmp_path, dim, name):
    with pm.Model(coords={dim: list("abcdef")}):
        z = pm.Bernoulli(name, 0.5, dims=dim)
        pm.Normal("y", pm.Normal("mode") + 2 * z, 1, observed=Y, dims=dim)
        pmis.extend(sample(1024), **QUIET).to_netcdf(tmp_path / "result.nc")
    labels = np.indices([2] * 6).reshape(6, -1).T
    w = special.softmax(stats.multivariate_normal.logpdf(Y - 2 * labels, None, np.eye(6) + 1))
    found = pmis.expect(name, az.from_netcdf(tmp_path / "result.nc"))
    assert_close(found, w @ labels)
    assert found.ess.min() > 8 * 8192  # more than the draws themselves could give


def prior_on_data(law):
    with pm.Model() as model:
        mu = law(pm.Data("setting", 10.0))
        pm.Deterministic("scaled", mu * pm.Data("factor", 1.0))
        pm.Normal("y", mu, 1, observed=Y)
    return model


def with_a_tail_penalty(setting):
    mu = pm.Normal("mu", 0, 10)
    pm.Potential("penalty", pt.switch(mu > 2, -setting / 10, 0))
    return mu


@pytest.mark.parametrize("var_names", [None, ["scaled"]])
@pytest.mark.parametrize(
    "law",
    [lambda x: pm.Normal("mu", 0, x), lambda x: pm.Uniform("mu", 0, x / 7), with_a_tail_penalty],
)
def test_extend_refuses_a_density_that_is_only_nearly_the_same(law, var_names):
    with prior_on_data(law):
        idata = sample(512, var_names=var_names)
    with prior_on_data(law):
        assert pmis.extend(idata, **QUIET).posterior.sizes["draw"] == 1024
        pm.set_data({"setting": 10.1})
        with pytest.raises(ValueError, match="not those of model"):
            pmis.extend(idata, **QUIET)


def test_extend_computes_old_deterministics_again_for_new_data():
    with prior_on_data(lambda _: pm.Normal("mu", 0, 2)):
        idata = sample(512)
        pm.set_data({"factor": 3.0})
        assert_close(pmis.expect("scaled", pmis.extend(idata, **QUIET)), 3 * SLOPE)


def test_data_are_compared_in_their_own_units():
    def fit(y):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("mu", y.mean(), y.std()), y.std(), observed=y)
        return model, sample(256, model=model)

    (_, small), (other, _) = fit(Y * 1e-10), fit(Y * 2e-10)
    with pytest.raises(ValueError, match="not those that idata was fitted to"):
        pmis.extend(small, model=other, **QUIET)
    with pytest.raises(ValueError, match="different data"):
        pmis.log_bayes_factor(fit(Y + 1e9)[1], fit(2 * Y + 1e9)[1])
    raw = np.random.default_rng(0).normal(170, 10, 200)
    scaled = (raw - raw.mean()) / raw.std(), raw / raw.std() - raw.mean() / raw.std()
    assert_close(pmis.log_bayes_factor(*(fit(y)[1] for y in scaled)), 0)


def test_a_trace_of_a_nearly_equal_model_is_doubted():
    draws = np.random.default_rng(0).normal(Y.sum() / 6.01, 6.01**-0.5, (4, 1000))
    lp = stats.norm.logpdf(draws, 0, 10) + stats.norm.logpdf(Y, draws[..., None]).sum(-1)
    groups = {"posterior": {"mu": draws}, "sample_stats": {"lp": lp, "energy": lp}}
    trace = az.from_dict(groups) if az.__version__[0] != "0" else az.from_dict(**groups)
    model = prior_on_data(lambda x: pm.Normal("mu", 0, x))
    assert pmis.diagnose(pmis.reweight(trace, source=model, model=model, random_seed=1)).reliable
    pm.set_data({"setting": 20.0}, model=model)
    with pytest.warns(pmis.ImportanceWarning, match="not those of source"):
        pmis.reweight(trace, source=model, model=model, random_seed=1)
