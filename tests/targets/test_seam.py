"""The seam of a circular variable lies opposite its mass."""

import numpy as np
import pytest

import pymc_is as pmis
from common import assert_close, sample
from models import hard
from pymc_is.targets.cache import target_of


@pytest.mark.parametrize("proposal", ["auto", "annealed", "prior"])
def test_an_angle_near_pi(proposal):
    case = hard.angle()
    idata = sample(model=case.model, proposal=proposal)
    assert_close(pmis.expect("cosine", idata), case.means["cosine"])
    assert_close(pmis.log_evidence(idata), case.log_evidence)
    assert np.abs(idata.posterior["theta"]).max() <= np.pi


def test_angles_keep_their_values_on_the_flat_space():
    space = target_of(hard.angle().model).space
    angles = np.linspace(-3.1, 3.1, 9)
    again = space.natural(space.flatten({"theta": angles}))["theta"]
    np.testing.assert_allclose(again, angles, atol=1e-9)
