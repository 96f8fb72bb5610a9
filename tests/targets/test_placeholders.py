"""A variable whose prior is in a step method, and not in the log density, is refused by name."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.step_methods.arraystep import BlockedStep
from pymc.step_methods.compound import Competence

import pymc_is as pmis
from common import assert_close, sample
from models.small import Y
from pymc_is.targets.cache import target_of


def flat(value):
    return pt.zeros_like(value)


class OwnStep(BlockedStep):
    def __init__(self, vars):
        self.vars = vars

    def step(self, point):
        return point, []

    @staticmethod
    def competence(var, has_grad):
        return Competence.IDEAL if var.name == "trees" else Competence.INCOMPATIBLE


def test_bart():
    bart = pytest.importorskip("pymc_bart")
    with pm.Model(), pytest.raises(ValueError, match="'f' needs its own step method, PGBART"):
        pm.Normal("y", bart.BART("f", np.arange(6.0)[:, None], Y, m=3), 1, observed=Y)
        sample()


@pytest.mark.parametrize("transform", [None, pm.distributions.transforms.log])
def test_a_flat_density_with_draws_is_a_placeholder(transform):
    with pm.Model(), pytest.raises(ValueError, match="'f' is a placeholder"):
        options = {"transform": transform, "initval": 1.0}
        f = pm.CustomDist("f", logp=flat, random=lambda rng, size: rng.gamma(2, 1, size), **options)
        pm.Normal("y", f, 1, observed=Y)
        sample()


def test_a_flat_density_without_draws_is_a_flat_prior():
    with pm.Model():
        pm.Normal("y", pm.CustomDist("f", logp=flat), 1, observed=Y)
        assert target_of(None).space.dim == 1


def test_a_step_that_is_given():
    with pm.Model() as model:
        x = pm.Normal("x")
        assert_close(pmis.expect("x", sample(256, step=pm.Metropolis())), 0)
        with pytest.raises(ValueError, match="'x' needs its own step method.*leave out step"):
            sample(step=[OwnStep([model.rvs_to_values[x]])])


def test_a_step_that_claims_a_variable(monkeypatch):
    monkeypatch.setattr(pm.step_methods, "STEP_METHODS", [*pm.step_methods.STEP_METHODS, OwnStep])
    with pm.Model():
        pm.Normal("x")
        target_of(None)
        pm.Normal("trees")
        with pytest.raises(ValueError, match="'trees' needs its own step method, OwnStep"):
            sample()
