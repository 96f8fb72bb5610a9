import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_is as pmis
from common import assert_close, sample
from models.small import prior, unnormalized

DAMPED = unnormalized(lambda x: -x - pt.log1p(x), pm.HalfFlat)


def exponential(rate):
    return pm.Exponential.dist(rate)


def test_a_grid_finds_the_least_cv_and_sees_the_infinite_ones():
    calls = []
    grid = np.arange(0.05, 10.01, 0.05)
    found = pmis.tune(
        lambda rate: calls.append(rate) or exponential(rate), grid=grid, model=DAMPED, random_seed=1
    )
    assert found.params["rate"] == pytest.approx(1.46, abs=0.05)
    table = found.table.set_index(found.table["rate"].round(2))
    np.testing.assert_allclose(table.loc[[1.0, 1.45], "cv"], [0.3675, 0.093], atol=0.003)
    assert not table.loc[2.1:, "reliable"].any()
    assert len(calls) == 2
    assert_close(pmis.expect("x", sample(proposal=found.proposal, model=DAMPED)), 0.676875028)


@pytest.mark.parametrize("start", [0.1, 8.0])
def test_optimization_finds_it_from_either_side(start):
    found = pmis.tune(exponential, start={"rate": start}, model=DAMPED, random_seed=1)
    assert found.params["rate"] == pytest.approx(1.4606, abs=0.02)


def test_the_variance_of_f_is_the_known_one():
    ratio = pmis.tune(exponential, grid=[1.4606], f="x", model=DAMPED, random_seed=1)
    assert ratio.table["variance"][0] == pytest.approx(0.706618, rel=0.03)
    with prior(pm.Normal) as model:
        tail = pmis.tune(
            lambda mu: pm.Normal.dist(mu), grid=[0, 2, 3, 4], f=model["x"] >= 3, random_seed=1
        )
    assert tail.params == {"mu": 3.0}
    np.testing.assert_allclose(
        tail.table["variance"][[0, 2]] / 1.349898e-3**2, [740, 3.387], rtol=0.02
    )


def test_two_parameters_recover_a_gaussian():
    model = unnormalized(lambda x: -((x - 3) ** 2) / 8)
    found = pmis.tune(
        lambda m, s: {"x": pm.Normal.dist(m, s)}, start={"m": 0, "s": 5}, model=model, random_seed=1
    )
    assert found.params == pytest.approx({"m": 3, "s": 2}, abs=0.02)


def test_a_search_with_no_good_candidate_warns():
    with pytest.warns(pmis.ImportanceWarning, match="Even the best"):
        pmis.tune(exponential, grid=[4, 8], model=DAMPED, random_seed=1)
