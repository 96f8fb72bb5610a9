"""Missing data that PyMC cannot split from the observed ones."""

import numpy as np
import pymc as pm
import pytest

from common import sample
from pymc_is.proposals.priors import Priors
from pymc_is.targets.cache import target_of


@pytest.mark.filterwarnings("ignore:Data in y contains missing values")
def test_missing_data_without_a_density_of_their_own_are_not_drawn_from_the_prior():
    with pm.Model() as model:
        law = pm.Logistic.dist(pm.Normal("m"), 1)
        pm.Truncated("y", law, lower=0, observed=np.array([0.5, np.nan, 2.0]))
    assert not Priors.of(target_of(model)).faithful
    with pytest.raises(ValueError, match="'y_unobserved' stands for missing data"):
        sample(model=model, proposal="prior")
