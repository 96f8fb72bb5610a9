"""ArviZ's own functions read what `loo` and `lfo` return."""

import pickle

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_is as pmis
from common import QUIET, sample
from pymc_is import _compat

pytestmark = pytest.mark.skipif(not _compat.ARVIZ_1, reason="ArviZ 0 has none of these fields")
Y = np.array([0.3, 1.9, 1.2, 0.7, 2.4, 1.1, -0.2, 0.9])


def test_log_weights_give_each_folds_posterior_mean():
    with pm.Model(coords={"row": list("abcdefgh")}):
        pm.Normal("y", pm.Normal("m"), 1, observed=Y, dims="row")
        idata = sample(1024, idata_kwargs={"log_likelihood": True})
        result = pmis.loo(idata, **QUIET)
    assert len(az.compare({"a": result, "b": result})) == 2
    given = {"log_weights": result.log_weights, "pareto_k": result.pareto_k}
    means = az.loo_expectations(idata, var_name="m", group="posterior", **given)[0]
    np.testing.assert_allclose(means, (Y.sum() - Y) / 8, atol=0.02)
    assert az.loo(idata, **given).elpd == pytest.approx(result.elpd, abs=0.05)
    theirs = az.loo(idata, pointwise=True).log_weights
    assert np.abs(result.log_weights - theirs).mean() < 0.01
    assert pickle.loads(pickle.dumps(result)).log_weights.equals(result.log_weights)


def test_a_fold_that_the_draws_cannot_stand_for_has_no_weights():
    with pm.Model():
        pm.Uniform("y", -1, pm.Exponential("top", 0.2), observed=Y)
        result = pmis.loo(sample(256), **QUIET)
    assert list(result.log_weights.isnull().all(["chain", "draw"])) == list(Y.max() == Y)


def test_lfo_has_the_class_for_leaving_the_future_out():
    if not hasattr(pytest.importorskip("arviz_stats.utils"), "ELPDDataLFO"):
        pytest.skip("this ArviZ has no such class")
    with pm.Model():
        pm.Normal("y", pm.Normal("m"), 1, observed=Y)
        idata = sample(256)
        one, two = (pmis.lfo(idata, start=3, horizon=k, **QUIET) for k in (1, 2))
    assert one.kind == "lfo_cv" and "elpd_lfo" in str(one) and "2-step-ahead" in str(two)
    assert one.min_observations == 3 and one.n_refits == (one.method_i == "refit").sum() - 1
    assert float(one.p_lfo_i.sum()) == pytest.approx(one.p)
    with pytest.raises(ValueError, match="forecast_horizon"):
        az.compare({"one": one, "two": two})
