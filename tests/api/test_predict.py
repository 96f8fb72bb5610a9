"""Predictions against closed forms, and what is refused."""

from functools import cache, partial

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmis
from models import predictions as known
from pymc_is.prediction import layout
from pymc_is.prediction.noise import net
from tests.common import assert_close, sample

predict = partial(pmis.predict, random_seed=2)


@cache
def fitted(name):
    case = known.CASES[name]()
    return case, sample(model=case.model)


def drawn(result, name):
    return result["weighted_draws"][name].values


def quick(model):
    return sample(256, model=model)


@pytest.mark.parametrize("name", known.CASES)
def test_predictions_have_their_exact_means_and_quantiles(name):
    case, fit = fitted(name)
    new = predict(fit, model=case.model, **case.new)
    assert_close(pmis.expect("y", new), case.law.mean())
    assert_close(pmis.expect(lambda y: y > case.limit, new), case.law.sf(case.limit))
    if not case.discrete:
        assert_close(pmis.quantile("y", 0.95, new), case.law.ppf(0.95))
    other = predict(fit, model=case.model, **case.new, do=case.do)
    gap = drawn(other, "y") - drawn(new, "y")
    assert_close(pmis.expect(lambda y: gap.reshape(y.shape), new), case.effect)


def test_a_regressions_tail_is_precise():
    case, fit = fitted("regression")
    new = predict(fit, model=case.model, **case.new)
    assert pmis.quantile("y", 0.95, new).mcse.max() < 0.005 * known.NOISE
    assert pmis.expect(lambda y: y > case.law.median(), new).mcse.max() < 0.002


@pytest.mark.parametrize("n", [1, 6, 64])
def test_each_draws_uniform_is_uniform_and_independent_of_other_rows(n):
    keys = [np.tile(np.arange(n, dtype=float), (4000, 1))] * 3
    u = net(4000, n, keys, np.random.default_rng(0))
    assert min(stats.kstest(u[:, i], "uniform").pvalue for i in (0, n - 1)) > 1e-3
    products = (12 * (u[::2] - 0.5) * (u[1::2] - 0.5)).mean(axis=1)
    assert n * products.var() < 3  # one for independent draws, and about n for a shared sequence


def test_one_seed_shares_the_noise():
    case, fit = fitted("regression")
    run, slope = partial(predict, fit, model=case.model, draws=512), drawn(fit, "b")[:, :512, None]
    base, moved = run(), run(do={"x": case.model["x"] + 1}, var_names="y")
    assert np.allclose(drawn(moved, "y") - drawn(base, "y"), slope)
    low, high = (run(data={"x": [x]}, shared_noise=True) for x in (-3.0, 2.0))
    assert np.allclose(drawn(high, "y") - drawn(low, "y"), 5 * slope)


def test_old_groups_keep_their_draws_by_label():
    case, fit = fitted("hierarchy")
    new = predict(fit, model=case.model, **case.new)["weighted_draws"]["theta"]
    assert np.array_equal(new.sel(group="c"), fit["weighted_draws"]["theta"].sel(group="c"))


@pytest.mark.parametrize("kind", ["AR", "cumsum"])
def test_a_forecast_continues_from_the_fitted_end(kind):
    with pm.Model(coords={"t": range(4)}) as model:
        if kind == "AR":
            start = pm.Normal.dist(shape=2)
            z = pm.AR("z", [0.3, 0.5, -0.2], 0.7, constant=True, init_dist=start, dims="t")
        else:
            z = pm.Deterministic("z", pm.Normal("e", 0, 0.7, dims="t").cumsum(), dims="t")
        pm.Normal("y", z, 1, observed=[0.0, 1, 3, 2], dims="t")
    new = predict(fit := quick(model), model=model, coords={"t": range(6)})
    assert np.allclose(drawn(new, "z")[..., :4], drawn(fit, "z"))

    def shocks(z):
        mean = 0.3 + 0.5 * z[:, 3:5] - 0.2 * z[:, 2:4] if kind == "AR" else z[:, 3:5]
        return np.stack([z[:, 4:] - mean, (z[:, 4:] - mean) ** 2], 1)

    assert_close(pmis.expect(shocks, new), np.array([[0], [0.49]]))
    with pytest.raises(ValueError, match="cannot be carried over.*first"):
        predict(fit, model=model, coords={"t": [4, 5]})


@pytest.mark.slow
def test_latents_of_rows_that_were_integrated_out():
    x = np.linspace(-1, 1, 200)
    with pm.Model() as model:
        data = pm.Data("x", x)
        z = pm.Normal("z", 0, s := pm.HalfNormal("s"), shape=data.shape)
        counts = np.random.default_rng(0).poisson(np.exp(x - 1 + 2 * np.sin(40 * x)))
        pm.Poisson("y", pm.math.exp(pm.Normal("b") * data + z), observed=counts)
    fit = sample(512, model=model)
    assert pmis.diagnose(fit).integrated == ("z",)
    assert np.array_equal(
        pmis.expect("z", predict(fit, model=model)).value, pmis.expect("z", fit).value
    )
    with pytest.raises(ValueError, match="'z' cannot be carried over.*sample_vars"):
        predict(fit, model=model, data={"x": [0.0, 0.5]})
    new = predict(fit, model=model, data={"x": [0.0, 0.5]}, sample_vars="z")
    assert_close(pmis.expect(lambda z, s: (z / s[:, None]) ** 2, new), 1.0)
    new = predict(fit, model=model, do={s: 0.1})
    assert_close(pmis.expect(lambda z: z[:, 0] ** 2, new), 0.01)


def test_an_intervention_reaches_through_an_observed_mediator():
    with pm.Model() as model:
        m = pm.Normal("m", pm.Normal("a") * pm.Data("x", [0.0, 1, 2]), observed=[0.1, 1.2, 1.7])
        pm.Normal("y", pm.Normal("b") * m, observed=[0.4, 2.1, 3.9])
    fit = quick(model)
    new = predict(fit, model=model, data={"x": [2.0, 3.0]})
    assert_close(pmis.expect(lambda y, a, b: y - np.outer(a * b, [2, 3]), new), 0.0)
    new = predict(fit, model=model, do={"m": 5})
    assert (drawn(new, "m") == 5).all()
    assert_close(pmis.expect(lambda y, b: y - 5 * b[:, None], new), 0.0)


LIKELIHOODS = {
    "bernoulli": (lambda m: (pm.Bernoulli, {"logit_p": m}), lambda m: 1 / (1 + np.exp(-m))),
    "inflated": (lambda m: (pm.ZeroInflatedPoisson, {"psi": 0.5, "mu": m**2}), lambda m: m**2 / 2),
    "censored": (
        lambda m: (pm.Censored, {"dist": pm.Normal.dist(m), "lower": 0, "upper": None}),
        lambda m: m * stats.norm.cdf(m) + stats.norm.pdf(m),
    ),
    "truncated": (
        lambda m: (pm.Truncated, {"dist": pm.Logistic.dist(m), "lower": m - 9, "upper": m + 9}),
        lambda m: m,
    ),
    "mixture": (
        lambda m: (
            pm.Mixture,
            {"w": [0.5, 0.5], "comp_dists": [pm.Normal.dist(k * m) for k in (1, 3)]},
        ),
        lambda m: 2 * m,
    ),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_observations_of_the_old_length_do_not_set_the_size(name):
    written, mean = LIKELIHOODS[name]
    with pm.Model() as model:
        m = pm.Deterministic("m", pm.Normal("b", 1, 0.2) * pm.Data("x", [0.5, 1, 2, 1]))
        family, parameters = written(m)
        family("y", **parameters, observed=[0, 1, 1, 1])
    new = predict(quick(model), model=model, data={"x": [1.2, 1.5]})
    assert_close(pmis.expect(lambda y, m: y - mean(m), new), 0.0)


def test_what_cannot_be_carried_over_is_refused_by_name():
    with pm.Model(coords={"g": ["a", "b"]}) as model:
        x, index = pm.Data("x", [0.0, 1, 2]), pm.Data("index", [0, 1, 1])
        raw, tied = pm.Normal("raw", dims="g"), pm.ZeroSumNormal("tied", dims="g")
        pm.Flat("flat", dims="g")
        pm.Potential("held", -(model["flat"] ** 2).sum())
        pm.Normal(
            "y",
            pm.Normal("b", 0, 1 / x.std()) * x + (raw - raw.mean() + tied)[index],
            observed=[0, 1, 2],
        )
    run = partial(predict, quick(model), model=model)
    for name in ("raw", "tied", "flat"):
        with pytest.raises(ValueError, match=f"'{name}' cannot be (carried over|drawn)"):
            run(coords={"g": ["a", "b", "c"]}, var_names=name)
    for argument in ("data", "do"):
        with pytest.raises(ValueError, match="'b' cannot be carried over"):
            run(**{argument: {"x": [0.0, 5, 9]}})
    assert drawn(run(data={"x": [0.0, 5, 9]}, freeze_vars="b"), "y").shape[2:] == (3,)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"data": {"indx": [0]}}, "Did you mean 'index'"),
        ({"data": {"index": [[0]]}}, "need 1 axes"),
        ({"data": {"index": [0.5]}}, "whole numbers"),
        ({"data": {"index": [0, 9]}}, "'y' cannot be predicted"),
        ({"coords": {"grup": ["a"]}}, "Did you mean 'group'"),
        ({"do": {"thet": 0}}, "Did you mean 'theta'"),
        ({"do": {"theta": [0, 1]}}, "do gives 'theta' a value of shape"),
        ({"do": {"mu": np.nan}}, "not finite"),
        ({"var_names": "z"}, "var_names names 'z'"),
        ({"draws": 10**6}, "has only 4096 draws"),
    ],
)
def test_bad_input_is_named_and_leaves_the_model_as_it_was(options, words):
    case, fit = fitted("hierarchy")
    before = case.model["index"].get_value(), dict(case.model.coords)
    with pytest.raises(ValueError, match=words):
        predict(fit, model=case.model, **options)
    assert np.array_equal(case.model["index"].get_value(), before[0])
    assert case.model.coords == before[1]


@pytest.mark.parametrize("options", [{"do": {"sigma": -1}}, {"data": {"x": [np.nan]}}])
def test_invalid_parameters_are_no_prediction(options):
    case, fit = fitted("regression")
    with pytest.raises(ValueError, match="'y'"):
        predict(fit, model=case.model, **options)


def test_the_model_may_have_new_data_but_no_other_prior():
    (case, fit), twin = fitted("hierarchy"), known.hierarchy().model
    pm.set_data(case.new["data"], model=twin)
    twin.set_dim("group", 3, case.new["coords"]["group"])
    new = predict(fit, model=case.model, **case.new)
    assert np.array_equal(drawn(predict(fit, model=twin), "y"), drawn(new, "y"))
    with pytest.raises(ValueError, match="'theta' has another distribution"):
        predict(fit, model=pm.do(case.model, {"mu": 0.0}))


def test_a_prediction_is_read_as_stored_and_is_no_posterior(tmp_path):
    case, fit = fitted("regression")
    new = predict(fit, model=case.model, **case.new)
    new.to_netcdf(tmp_path / "new.nc")
    table = pmis.summary(az.from_netcdf(tmp_path / "new.nc"))
    with case.model as model:
        assert np.allclose(pmis.expect("mu", new).value, table["mean"].filter(like="mu"))
        assert_close(pmis.expect(2 * model["mu"], new), 2 * case.law.mean())
        with pytest.raises(ValueError, match="NumPy function"):
            pmis.expect(model["b"] * model["x"], new)
        for call in (pmis.extend, pmis.reweight, pmis.loo, pmis.predict):
            with pytest.raises(ValueError, match="is a prediction"):
                call(new)
    assert "observed_data" not in new


def test_arviz_plots_a_predictive_check():
    case, fit = fitted("regression")
    check = predict(fit, model=case.model, draws=256)
    assert check["posterior_predictive"]["y"].dims[2:] == check["observed_data"]["y"].dims
    (az.plot_ppc_dist if hasattr(az, "plot_ppc_dist") else partial(az.plot_ppc, num_pp_samples=5))(
        check
    )


@pytest.mark.parametrize(
    "options", [{"method": "iid"}, {"strata": {"rate": 8}}, {"proposal": "annealed"}]
)
def test_other_kinds_of_draws(options):
    case = known.counts()
    new = predict(sample(512, model=case.model, **options), model=case.model, **case.new)
    assert_close(pmis.expect("y", new), case.law.mean())


def test_a_large_prediction_takes_fewer_draws(monkeypatch):
    monkeypatch.setattr(layout, "_ROOMY", 1e5)
    case, fit = fitted("regression")
    new = predict(fit, model=case.model, **case.new)
    assert drawn(new, "y").shape[:2] == (4, 512)
    assert_close(pmis.expect("y", new), case.law.mean())


def test_pymc_dims():
    pmd = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"row": range(3), "g": ["a", "b"]}) as model:
        x = pmd.Data("x", np.array([0.0, 1, 2]), dims=("row",))
        pmd.Normal("u", pmd.Normal("b"), 1, dims=("g",))
        pmd.Normal(
            "y",
            model["b"] * x,
            1,
            observed=pmd.as_xtensor([0.0, 1, 2], dims=("row",)),
            dims=("row",),
        )
    new = predict(
        quick(model), model=model, data={"x": [3.0, 4]}, coords={"g": ["b", "c"]}, do={"b": 2}
    )
    assert_close(pmis.expect("y", new), np.array([6, 8]))
    new = predict(quick(model), model=model, coords={"g": ["b", "c"]})
    assert_close(pmis.expect(lambda u, b: (u[:, 1] - b) ** 2, new), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ scale(x) + k + (1 + x | g)", "gaussian"),
        ("p(hits, n) ~ x", "binomial"),
        ("k ~ x", "categorical"),
    ],
)
def test_a_dataframe_for_bambi(formula, family):
    bmb, rng = pytest.importorskip("bambi"), np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(2, 1, 60), "g": list("abcde") * 12, "k": list("uvw") * 20})
    rows = rows.assign(y=rows["x"] + rng.normal(size=60), n=9, hits=rng.binomial(9, 0.3, 60))
    model = bmb.Model(formula, rows, family=family)
    fit, some = sample(256, model=model), rows.iloc[[7, 3]].assign(x=[0.0, 5.0], n=[1, 50])
    new, parent = predict(fit, model=model, data=some), model.family.likelihood.parent
    plain = pmis.resample(new, 1, random_seed=1)
    ours = plain["posterior"][parent].values
    theirs = model.predict(plain, data=some, inplace=False)["posterior"][parent].values
    assert np.allclose(ours, theirs)
    if family == "binomial":
        assert_close(pmis.expect(lambda **v: v["p(hits, n)"] - v["p"] * [1, 50], new), 0.0)
    if family == "gaussian":
        new = predict(fit, model=model, data=some.assign(g=["new", "other"]))
        effects = pmis.expect(lambda **v: (v["1|g"][:, 5:] / v["1|g_sigma"][:, None]) ** 2, new)
        assert_close(effects, np.ones(2))
        assert drawn(predict(fit, model=model, data=some[:1]), "y").shape[2:] == (1,)
        assert "observed_data" in predict(fit, model=model)
        with pytest.raises(ValueError, match="lacks a column"):
            predict(fit, model=model, data=some.drop(columns="x"))
