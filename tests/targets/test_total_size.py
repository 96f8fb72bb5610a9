"""`total_size` without minibatches leaves the log density exact."""

import numpy as np
import pymc as pm
import pytest

import pymc_is as pmis
from common import assert_close, sample
from models.small import Y, normal_mean


@pytest.mark.parametrize(
    ("data", "total_size", "power"), [(Y, 6, 1), (Y.reshape(2, 3), [..., 3], 1), (Y, 18, 3)]
)
def test_the_likelihood_is_raised_to_a_power(data, total_size, power):
    with pm.Model():
        pm.Normal("y", pm.Normal("mu", 0, 2), 1, observed=data, total_size=total_size)
        idata = sample()
    assert_close(pmis.expect("mu", idata), power * Y.sum() / (6 * power + 0.25))
    if power == 1:
        assert_close(pmis.log_evidence(idata), normal_mean()[3])
    else:
        with pytest.warns(pmis.ImportanceWarning, match="total_size of 'y'"):
            assert not pmis.log_evidence(idata).reliable


def test_a_minibatch_of_predictors_is_still_refused():
    with pm.Model(), pytest.raises(ValueError, match="Minibatch"):
        x = pm.Minibatch(np.arange(6.0), batch_size=6)
        pm.Normal("y", pm.Normal("b") * x, 1, observed=Y, total_size=6)
        sample()
