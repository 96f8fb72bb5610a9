"""`lfo` against closed forms and a Kalman filter."""

from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_is as pmis
from common import QUIET, sample
from models import folds
from pymc_is import _compat

lfo = partial(pmis.lfo, **QUIET)
Y = np.array([0.3, 1.9, 1.2, 0.7, 2.4, 1.1, -0.2, 0.9])


def assert_right(result, truth):
    gaps = np.abs(result["elpd_i" if _compat.ARVIZ_1 else "loo_i"].values - truth)
    assert result.reliable_i.all() and gaps.max() < 0.1
    assert (gaps <= 5 * result.mcse_i.values + 1e-3).all()


@pytest.mark.parametrize("horizon", [1, 3])
@pytest.mark.parametrize(
    ("build", "n"), [(folds.trend, 60), (folds.latent_walk, 20), (folds.gaussian_process, 30)]
)
def test_each_step_is_exact(build, n, horizon):
    model, _, log_evidence = build(n)
    result = lfo(sample(256, model=model), start=5, horizon=horizon, model=model)
    assert_right(result, folds.exact_lfo(log_evidence, n, 5, horizon))
    assert list(result.method_i["time"]) == list(range(5, n - horizon + 1))
    assert (result.method_i == "carried").any()


def by_scan(drift, size):
    def step(before, drift):
        now = pm.Normal.dist(drift + 0.9 * before, 1)
        return now, pm.pytensorf.collect_default_updates([now])

    start = pt.zeros((), dtype="float64")
    return pytensor.scan(step, outputs_info=[start], non_sequences=[drift], n_steps=8)[0]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", ["scan", "AR"])
def test_an_autoregression_is_for_lfo_and_not_for_loo(kind):
    lags = np.tril(0.9 ** np.subtract.outer(np.arange(8.0), np.arange(8.0)))
    with pm.Model():
        drift = pm.Normal("drift", 0, 2)
        if kind == "scan":
            pm.CustomDist("y", drift, dist=by_scan, observed=lags @ Y)
        else:
            pm.AR(
                "y",
                [drift, 0.9],
                1,
                constant=True,
                init_dist=pm.Normal.dist(drift),
                observed=lags @ Y,
            )
        idata = sample(256)
        log_evidence = folds.evidence_of(lags @ Y, [lags @ (4 + np.eye(8)) @ lags.T])
        assert_right(lfo(idata, start=2, horizon=2), folds.exact_lfo(log_evidence, 8, 2, 2))
        with pytest.raises(ValueError, match="use pmis.lfo"):
            pmis.loo(idata)


def test_a_student_t_series():
    scale = 0.7 ** np.abs(np.subtract.outer(np.arange(8), np.arange(8)))
    with pm.Model():
        pm.MvStudentT("y", 4, mu=pm.Normal("m") * np.ones(8), scale=scale, observed=Y)
        idata = sample()
        forward, apart = lfo(idata, start=1), pmis.loo(idata, groups=np.arange(8) // 3, **QUIET)
    grid = np.linspace(-6, 6, 601)

    def log_evidence(kept):
        own = stats.multivariate_t.logpdf(Y[kept] - grid[:, None], shape=scale[kept][:, kept], df=4)
        return special.logsumexp(own + stats.norm.logpdf(grid))

    assert_right(forward, folds.exact_lfo(log_evidence, 8, 1, 1))
    assert_right(apart, folds.exact_loo(log_evidence, np.arange(8) // 3))


def test_dates_that_are_shared_and_out_of_order_and_a_comparison():
    days, results = (
        pd.to_datetime("2020-03-01") + pd.to_timedelta([3, 0, 1, 1, 2, 3, 0, 2], "D"),
        {},
    )
    for sd in (2, 0.1):
        with pm.Model():
            pm.Normal("y", pm.Normal("m", 0, sd), 1, observed=Y)
            results[str(sd)] = lfo(sample(256), start="2020-03-02", times=days)
        log_evidence = folds.evidence_of(Y, [sd**2 + np.eye(8)])
        assert_right(
            results[str(sd)], np.diff([log_evidence(days.day <= day) for day in (1, 2, 3, 4)])
        )
    assert list(results["2"].method_i["time"].dt.day) == [2, 3, 4]
    assert len(az.compare(results)) == 2


def test_bad_input():
    model = folds.trend(10)[0]
    idata = sample(256, model=model)
    for options, error, message in [
        ({"start": 10}, ValueError, "from step 0 to 9"),
        ({"start": -1}, ValueError, "start=-1 is negative"),
        ({"start": 8, "horizon": 3}, ValueError, "from step 0 to 7"),
        ({"start": 3, "horizon": 0}, ValueError, "horizon"),
        ({"start": "May"}, TypeError, "also pass times"),
        ({"start": 3, "times": np.arange(9)}, ValueError, "one label for each"),
    ]:
        with pytest.raises(error, match=message):
            lfo(idata, model=model, **options)
