"""Ctrl-C keeps the finished folds, and no total."""

from contextlib import suppress

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmis
from common import QUIET, sample
from pymc_is import _compat
from pymc_is.cross_validation import forward, leaving_out

Y = np.array([0.3, 1.9, 1.2, 0.7, 2.4, 1.1, -0.2, 0.9, 14.0, -12.0, 0.5, 1.0])
POINTWISE, TOTAL = ("elpd_i", "elpd") if _compat.ARVIZ_1 else ("loo_i", "elpd_loo")


@pytest.fixture(scope="module")
def fit():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("m"), 1, observed=Y)
        return {"idata": sample(1024), "model": model, **QUIET}


def predictive(y, seen):
    return stats.norm.logpdf(y, seen.sum() / (len(seen) + 1), np.sqrt(1 + 1 / (len(seen) + 1)))


def interrupt(monkeypatch, owner, name, after):
    function, calls = getattr(owner, name), iter(range(after))

    def interrupted(*args):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return function(*args)

    monkeypatch.setattr(owner, name, interrupted)


def assert_partial(result, truth):
    done, elpd = result.finished_i.values, result[POINTWISE].values
    assert result.partial and result.warning and 0 < done.sum() < len(done)
    assert (np.abs(elpd - truth) < 5 * result.mcse_i.values + 1e-4)[done].all()
    assert np.isnan([*elpd[~done], result[TOTAL], result.se, result.mcse]).all()
    assert (done == result.reliable_i).all() and (done == (result.method_i != "unfinished")).all()
    assert "nan" in str(result)


def test_loo_keeps_the_folds_that_need_no_more_work(fit, monkeypatch):
    import matplotlib.pyplot as plt

    whole = pmis.loo(**fit)
    assert not whole.partial and whole.finished_i.all()
    interrupt(monkeypatch, leaving_out, "_evidence_without", after=1)
    with pytest.warns(pmis.ImportanceWarning, match="interrupted with 11 of 12 folds"):
        result = pmis.loo(**fit)
    assert_partial(result, [predictive(y, np.delete(Y, i)) for i, y in enumerate(Y)])
    assert list(result.method_i.values[8:10]) == ["refit", "unfinished"]
    pmis.plot_folds(result)
    plt.close("all")
    with suppress(ValueError):  # by which ArviZ may refuse it
        table = az.compare({"part": result, "whole": whole})
        assert table.index[0] == "whole" and np.isnan(table.loc["part", TOTAL])


def test_lfo_keeps_the_first_steps(fit, monkeypatch):
    interrupt(monkeypatch, forward, "refit", after=2)
    with pytest.warns(pmis.ImportanceWarning, match="interrupted with . of 8 folds"):
        result = pmis.lfo(**fit, start=4)
    assert_partial(result, [predictive(Y[t], Y[:t]) for t in range(4, 12)])
    assert (np.diff(result.finished_i.values * 1) <= 0).all()


def test_with_no_fold_finished_there_is_no_result(fit, monkeypatch):
    interrupt(monkeypatch, leaving_out.LeavingOut, "_weighed", after=0)
    with pytest.raises(KeyboardInterrupt):
        pmis.loo(**fit)
