"""`extend`, and `reweight` with no source, against closed forms."""

from functools import partial
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmis
from common import QUIET, assert_close, sample
from models import folds, groups, multimodal
from models.small import Y, normal_mean

MODEL, MEAN, SD, EVIDENCE = normal_mean()
extend = partial(pmis.extend, **QUIET)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "iid"}, {"strata": 4}, {"proposal": "annealed"}, {"proposal": "prior"}],
)
def test_the_old_draws_stay_and_the_error_falls(options):
    idata = sample(512, model=MODEL, idata_kwargs={"log_likelihood": False}, **options)
    longer = extend(extend(idata, model=MODEL), 3072, model=MODEL)
    old, new = (x["weighted_draws"]["mu"].values for x in (idata, longer))
    np.testing.assert_array_equal(new[:, :512], old)
    assert new.shape == longer["posterior"]["shift"].shape == (4, 4096)
    assert not np.isin(new[:, 512:], old).any()
    assert_close(pmis.expect("mu", longer), MEAN)
    assert_close(pmis.log_evidence(longer), EVIDENCE)
    assert pmis.expect("mu", longer).mcse < 0.6 * pmis.expect("mu", idata).mcse


@pytest.mark.parametrize("version", [1, 2, 3])
def test_each_saved_format(version):
    idata = az.from_netcdf(Path(__file__).parents[1] / "data" / f"format{version}_arviz0.nc")
    longer = extend(idata, 1024, model=MODEL)
    assert_close(pmis.expect("mu", longer), MEAN)
    assert_close(pmis.log_evidence(longer), EVIDENCE)


def test_target_ess():
    idata = sample(256, model=MODEL, method="iid", var_names=["shift"])
    assert pmis.expect("shift", extend(idata, target_ess=20_000, model=MODEL)).ess >= 20_000
    assert extend(idata, target_ess=100, model=MODEL)["posterior"].sizes["draw"] == 256
    with pytest.warns(pmis.ImportanceWarning, match="stopped at max_draws=600"):
        extend(idata, target_ess=20_000, max_draws=600, model=MODEL)


def test_groups_and_modes_carry_over():
    case = groups.skewed_rates()
    longer = extend(sample(2048, model=case.model), model=case.model)
    assert_close(found := pmis.expect("rate", longer), case.means["rate"])
    assert found.ess.min() > 100_000
    case = multimodal.mixture(2, lean=3.0)
    longer = extend(idata := sample(model=case.model), model=case.model)
    np.testing.assert_allclose(pmis.modes(longer).values, pmis.modes(idata).values, atol=0.01)


def test_a_changed_model_or_data_is_refused():
    idata = sample(256, model=MODEL)
    with pytest.raises(ValueError, match="data of 'y'"):
        extend(idata, model=normal_mean(y=Y + 1)[0])
    with pytest.raises(ValueError, match="not those of model"):
        extend(idata, model=normal_mean(prior_sd=0.3)[0])


def test_updates_in_a_row_end_at_one_fit_to_all_the_data():
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(120), rng.normal(size=120)]
    y, routes = x @ [1, -0.5] + rng.normal(size=120), set()
    with pm.Model():
        mean = pm.Data("x", x[:10]) @ pm.Normal("b", 0, 3, shape=2)
        pm.Normal("y", mean, 1, observed=pm.Data("seen", y[:10]))
        idata = sample()
        for stop in range(20, 121, 10):
            pm.set_data({"x": x[:stop], "seen": y[:stop]})
            idata = pmis.reweight(idata, random_seed=stop)
            routes.add(pmis.diagnose(idata).proposal.split()[0])
    assert routes == {"reweighted", "fitted"}
    assert_close(pmis.expect("b", idata), np.linalg.solve(x.T @ x + np.eye(2) / 9, x.T @ y))
    assert_close(
        pmis.log_evidence(idata), folds.evidence_of(y, [9 * x @ x.T + np.eye(120)])(y < np.inf)
    )


def test_new_rows_may_bring_new_latents():
    y = np.random.default_rng(1).normal(0.5, 1.5, 12)
    with pm.Model():
        seen = pm.Data("seen", y[:8])
        pm.Normal("y", pm.Normal("effect", pm.Normal("m"), 1, shape=seen.shape), 1, observed=seen)
        idata = sample()
        pm.set_data({"seen": y})
        idata = pmis.reweight(idata, random_seed=1)
    assert idata["posterior"]["effect"].shape[-1] == 12
    assert_close(
        pmis.log_evidence(idata), stats.multivariate_normal.logpdf(y, cov=1 + 2 * np.eye(12))
    )


def test_a_wider_support_or_a_variable_less_needs_no_source():
    with pm.Model():
        pm.Normal("y", pm.Uniform("mu", 0.7, 3), 1, observed=Y)
        bounded = sample()
    with pm.Model():
        pm.Normal("y", pm.Normal("mu", 0, 2) + pm.Normal("extra", 0, 0.01), 1, observed=Y)
        larger = sample()
    for idata in (bounded, larger):
        found = pmis.reweight(idata, model=MODEL, random_seed=1)
        assert_close(pmis.expect("mu", found), MEAN)
        assert_close(pmis.log_evidence(found), EVIDENCE)
