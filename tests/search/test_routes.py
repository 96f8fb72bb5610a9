"""The quick models keep their pinned routes, and a search says what it did."""

import arviz as az
import numpy as np
import pytest

import pymc_is as pmis
from common import assert_close, sample
from models import routes
from models.small import normal_mean
from pymc_is.search import policy
from pymc_is.search.stages import Stage

QUICK = """everyday/robust everyday/spline everyday/softmax_regression everyday/local_level
everyday/baseball everyday/mixture everyday/coal_mining harder/measurement_error harder/occupancy
hard/banana hard/funnel hard/ring hard/labels groups/count_for_each_row""".split()  # noqa: SIM905
MODEL, MEAN, *_ = normal_mean()


def test_every_benchmark_model_is_pinned():
    assert routes.pinned().keys() == routes.MODELS.keys()


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning", "ignore:invalid value")
@pytest.mark.parametrize("name", QUICK)
def test_a_model_takes_its_route_for_no_more_work(name):
    now, then = routes.taken(name), routes.pinned()[name]
    assert routes.holds(now, then), (now, then)


def test_the_stages_account_for_the_work_also_in_a_file(tmp_path):
    pmis.extend(sample(256, model=MODEL), model=MODEL).to_netcdf(tmp_path / "result.nc")
    idata = az.from_netcdf(tmp_path / "result.nc")
    stages = pmis.diagnose(idata).stages
    assert stages["evaluations"].sum() == idata["weighted_stats"].attrs["n_evaluations"]
    assert list(stages.index[stages["ran"]]) == ["Laplace", "propriety", "best fit", "drawing"] * 2
    assert stages.loc["grid", "why"].str.contains("% efficient").all()


def test_a_stage_that_spends_its_budget_gives_way_to_the_next(monkeypatch):
    def endless(search):
        while True:
            search.task.logp(np.zeros((1, 1000)))

    monkeypatch.setattr(
        policy, "POSTERIOR", (Stage("endless", endless, budget=0.01), *policy.POSTERIOR)
    )
    found = pmis.diagnose(idata := sample(256, model=MODEL))
    assert_close(pmis.expect("mu", idata), MEAN)
    assert found.fallbacks[0].startswith("endless (OverBudget")
    assert found.stages.loc["endless", "evaluations"] == 61_000
