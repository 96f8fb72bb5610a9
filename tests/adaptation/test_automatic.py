"""Default arguments on real and on hard posteriors."""

import hard_models
import numpy as np
import posteriors
import pytest
from benchmarks.hard import worst_z
from common import sample

import pymc_is as pmis


@pytest.mark.posteriordb
@pytest.mark.parametrize("name", posteriors.MODELS)
def test_real_posteriors(name):
    case = hard_models.real(name)
    idata = sample(model=case.model)
    assert worst_z(case, idata) < 4
    assert pmis.summary(idata)["ess_mean"].min() >= 2000
    assert pmis.log_evidence(idata).mcse < 0.02
    for variable, known in posteriors.reference(name).items():
        np.testing.assert_allclose(pmis.summary(idata, variable)["sd"], known["sd"], rtol=0.05)


@pytest.mark.parametrize("name", hard_models.SIMULATED)
def test_hard_posteriors(name):
    case = hard_models.SIMULATED[name]()
    idata = sample(model=case.model)
    assert worst_z(case, idata) < 4
    assert pmis.summary(idata)["ess_mean"].min() >= 2000


def test_a_model_beyond_the_method_ends_flagged_with_advice():
    with pytest.warns(pmis.ImportanceWarning, match="budget.*pm.sample"):
        assert not pmis.diagnose(sample(1024, model=hard_models.horseshoe(40))).reliable
