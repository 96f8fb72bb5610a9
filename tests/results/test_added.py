"""`summary` of variables that a library adds to `posterior`."""

import numpy as np
import pymc as pm
import pytest

import pymc_is as pmis
from common import sample
from models.small import normal_mean

MODEL, MEAN, SD, _ = normal_mean()


def with_square(**options):
    idata = sample(512, model=MODEL, var_names="mu", **options)
    idata["posterior"]["square"] = idata["posterior"]["mu"] ** 2
    return idata


@pytest.mark.parametrize("options", [{}, {"method": "iid"}, {"strata": 8}])
def test_the_error_includes_the_resampling(options):
    rows = [pmis.summary(with_square(random_seed=k, **options)).loc["square"] for k in range(12)]
    z = np.array([(row["mean"] - MEAN**2 - SD**2) / row["mcse_mean"] for row in rows])
    assert 0.3 < np.sqrt(np.mean(z**2)) < 1.7


def test_deterministics_that_are_computed_afterwards():
    idata = sample(512, model=MODEL, var_names="mu", proposal="annealed")
    computed = pm.compute_deterministics(idata["posterior"], model=MODEL, progressbar=False)
    idata["posterior"]["shift"] = computed["shift"]
    table = pmis.summary(idata)
    assert table.loc["shift", "mean"] == pytest.approx(float(computed["shift"].mean()))
    assert table.loc["shift", "sd"] == pytest.approx(float(computed["shift"].std()))
    assert list(pmis.summary(idata, "~mu").index) == ["shift"]


def test_a_slice_says_what_it_leaves_out(caplog):
    with caplog.at_level("WARNING", "pymc.pymc_is"):
        assert list(pmis.summary(with_square().sel(chain=[0, 1])).index) == ["mu"]
    assert "square" in caplog.text
