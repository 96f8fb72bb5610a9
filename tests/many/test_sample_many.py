"""One model on many data sets, against exact values."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pymc_is as pmis
from common import QUIET, assert_close, assert_same
from models import many
from pymc_is.many.collecting import Collection

sample_many = partial(pmis.sample_many, **QUIET)


def simulated(name, count):
    model, simulate = many.MODELS[name]()
    return model, simulate(np.random.default_rng(0), count)


def assert_covers(estimate, truth):
    scores = np.abs(estimate.value - np.array(truth)) / estimate.mcse
    assert scores.max() < 5 and np.mean(scores < 2) > 0.85


def were_together(idata):
    return pmis.diagnose(idata)["proposal"].str.startswith("together").to_numpy()


@pytest.fixture(scope="module")
def stores():
    """Labelled, and of many lengths."""
    model, rng = many.rates()[0], np.random.default_rng(0)
    sets = {f"store {n}": rng.poisson(3, n) for n in range(6, 46)}
    return model, sets, sample_many({"y": sets}, model=model)


def test_sets_of_unequal_lengths_have_their_exact_means_and_evidences(stores):
    model, sets, idata = stores
    means, evidences = zip(*map(many.exact_rates, sets.values()), strict=True)
    assert were_together(idata).all() and list(idata["posterior"]["dataset"]) == list(sets)
    assert idata["posterior"]["rate"].dims[:3] == ("dataset", "chain", "draw")
    assert_covers(pmis.expect("rate", idata), means)
    assert_covers(pmis.expect(model["rate"].sum(), idata), np.sum(means, axis=1))
    assert_covers(pmis.log_evidence(idata), evidences)
    assert not model["y"].get_value().any()


def test_quantiles_and_the_table_lead_with_the_set(stores):
    _, sets, idata = stores
    laws = [stats.gamma(2 + y[::2].sum(), scale=1 / (1 + len(y[::2]))) for y in sets.values()]
    found = pmis.quantile(lambda rate: rate[:, 0], [0.1, 0.9], idata)
    assert_covers(found, [law.ppf([0.1, 0.9]) for law in laws])
    table = pmis.summary(idata)
    assert table.index[1] == ("store 6", "rate[1]") and table["ess_mean"].min() > 400
    np.testing.assert_allclose(table["mean"], pmis.expect("rate", idata).value.ravel())


def test_one_set_is_an_ordinary_result_also_after_saving(stores, tmp_path):
    _, sets, idata = stores
    idata.to_netcdf(tmp_path / "stores.nc")
    one = az.from_netcdf(tmp_path / "stores.nc").sel(dataset="store 9")
    means, evidence = many.exact_rates(sets["store 9"])
    assert_close(pmis.expect("rate", one), means)
    assert_close(pmis.log_evidence(one), evidence)
    assert pmis.diagnose(one).reliable
    np.testing.assert_allclose(az.summary(one)["mean"].astype(float), means, atol=0.1)
    with pytest.raises(ValueError, match="many data sets"):
        pmis.resample(idata, 100)


@pytest.mark.parametrize("name", ["schools", "centred_schools"])
def test_a_hierarchy_is_fitted_given_its_scale(name):
    model, data = simulated(name, 40)
    idata = sample_many(data, model=model)
    means, evidences = zip(*map(many.exact_schools, data["y"]), strict=True)
    assert were_together(idata).all()
    assert_covers(pmis.expect("tau", idata), means)
    assert_covers(pmis.log_evidence(idata), evidences)


@pytest.mark.filterwarnings("ignore:Data set:pymc_is.ImportanceWarning")
@pytest.mark.parametrize("name", ["logistic", "counts"])
def test_a_set_agrees_with_its_single_fit(name):
    model, data = simulated(name, 4)
    idata, variable = sample_many(data, model=model), model.free_RVs[-1].name
    pm.set_data({k: x[2] for k, x in data.items()}, model=model)
    single = pmis.sample(model=model, **QUIET)
    assert were_together(idata).all()
    for read in (partial(pmis.expect, variable), pmis.log_evidence):
        ours, theirs = read(idata), read(single)
        assert np.all(
            np.abs(ours.value[2] - theirs.value) < 4 * np.hypot(ours.mcse[2], theirs.mcse)
        )


def test_a_set_with_two_modes_gets_the_whole_search():
    y, grid = np.random.default_rng(0).normal(0, 0.2, (100, 4)), np.linspace(-30, 30, 12_001)
    y[7] = [-6, -5.9, 5, 5.3]
    with pm.Model() as model:
        pm.StudentT("obs", 3, mu=pm.Normal("mu", 0, 5), sigma=0.3, observed=pm.Data("y", y[0]))
    idata = sample_many({"y": y}, model=model)
    logs = stats.t.logpdf(y[..., None], 3, grid, 0.3).sum(axis=1) + stats.norm.logpdf(grid, 0, 5)
    assert list(np.flatnonzero(~were_together(idata))) == [7]
    assert_covers(pmis.expect("mu", idata), special.softmax(logs, axis=1) @ grid)


@pytest.mark.parametrize(
    "centre", [lambda x: x.mean(), lambda x: 1 / x.shape[0], lambda x: x[::-1]]
)
def test_rows_are_not_padded_where_that_would_change_the_model(centre):
    rng, model = np.random.default_rng(0), pm.Model()
    xs = [rng.normal(size=n) for n in (5, 5, 8, 8)]
    with model:
        x = pm.Data("x", xs[0])
        pm.Normal("obs", pm.Normal("b") * (x - centre(x)), observed=pm.Data("y", xs[0]))
    idata = sample_many({"x": xs, "y": xs}, model=model)
    exact = [(x - centre(x)) @ x / (1 + np.square(x - centre(x)).sum()) for x in xs]
    assert_close(pmis.expect("b", idata), exact)


def test_a_bad_set_is_named_and_costs_no_other_its_answer():
    model, good = many.rates()[0], [1, 2, 3, 4]
    sets = {"a": good, "gap": [1, np.nan], "half": [0.5, 1], "negative": [-1, 2, 3, 4], "b": good}
    with pytest.warns(pmis.ImportanceWarning, match="'gap'.*missing.*'half'.*'negative'"):
        idata = sample_many({"y": sets}, model=model)
    assert list(pmis.diagnose(idata)["reliable"]) == [True, False, False, False, True]
    with pytest.warns(pmis.ImportanceWarning, match="'gap'"):
        found, table = pmis.expect("rate", idata), pmis.summary(idata)
    assert np.isnan(found.value[1:4]).all() and table.loc["gap"].isna().all().all()
    assert np.all(np.abs(found.value[4] - many.exact_rates(np.array(good))[0]) < 4 * found.mcse[4])


def test_discrete_variables_and_deterministics():
    with pm.Model(coords={"row": [0, 1]}) as model:
        y, side = pm.Data("y", [0.0, 0.0], dims="row"), pm.Bernoulli("side", 0.5)
        pm.Deterministic("gap", y - side, dims="row")
        pm.Normal("obs", side, observed=y, dims="row")
    y = xr.DataArray([[0.0, 1.0], [2.0, 1.5]], {"dataset": ["p", "q"]}, ["dataset", "row"])
    idata = sample_many({"y": y}, model=model)
    chance = special.expit(y.values.sum(axis=1) - 1)
    assert_close(pmis.expect("gap", idata), y.values - chance[:, None])
    with pytest.raises(ValueError, match="may differ between the sets"):
        pmis.expect(model["y"] * side, idata)


def test_the_answer_is_the_same_on_any_cores_or_executor():
    model, data = simulated("rates", 70)
    first = sample_many(data, 32, model=model, cores=1)
    assert_same(first, sample_many([{"y": y} for y in data["y"]], 32, model=model, cores=2))
    with ThreadPoolExecutor(2) as pool:
        assert_same(first, sample_many(data, 32, model=model, executor=pool))


def test_ctrl_c_returns_the_finished_sets(monkeypatch):
    (model, data), store = simulated("rates", 10), Collection.store

    def interrupted(self, number, *args):
        if number == 3:
            raise KeyboardInterrupt
        store(self, number, *args)

    monkeypatch.setattr(Collection, "store", interrupted)
    with pytest.warns(pmis.ImportanceWarning, match="3 of 10 sets"):
        idata = sample_many(data, model=model)
    assert_close(pmis.expect("rate", idata), [many.exact_rates(y)[0] for y in data["y"][:3]])


@pytest.mark.parametrize(
    ("data", "error", "text"),
    [
        (np.zeros((2, 100)), TypeError, "must be a dict"),
        ({"yy": np.zeros((2, 100))}, ValueError, "Did you mean 'y'"),
        ({"y": np.zeros(100)}, ValueError, "has 0 axes"),
        ({"y": []}, ValueError, "holds no sets"),
        ({"y": np.zeros((2, 100)), "x": np.zeros((3, 100, 3))}, ValueError, "unequal numbers"),
        ({"y": {"a": [0]}, "x": {"b": [[0, 0, 0]]}}, ValueError, "labels must be"),
        ({"y": np.zeros((2, 7))}, ValueError, "does not take"),
    ],
)
def test_bad_arguments(data, error, text):
    with pytest.raises(error, match=text):
        sample_many(data, model=many.logistic()[0])
