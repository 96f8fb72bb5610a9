"""Each mistake gets an error that names it."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmis
from common import as_trace, integrate, probability, sample
from models.small import Y, normal_mean, prior, unnormalized

MODEL = normal_mean()[0]
TRACE = as_trace(mu=np.zeros((2, 10)))


def minibatch():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x"), observed=pm.Minibatch(Y, batch_size=2), total_size=6)
    return model


def simulator():
    with pm.Model() as model:
        pm.Simulator("y", lambda rng, x, size: rng.normal(x, size=size), pm.Normal("x"), observed=Y)
    return model


def infinite():
    return unnormalized(lambda x: pm.math.switch(x > 1, np.inf, 0.0), pm.Normal)


def impossible():
    with pm.Model() as model:
        pm.Exponential("y", pm.HalfNormal("x"), observed=-1.0)
    return model


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": None}, "No model"),
        ({"model": "model"}, "must be a pm.Model"),
        ({"model": pm.Model}, "no free variable"),
        ({"proposal": {"mue": pm.Normal.dist()}}, "Did you mean 'mu'"),
        ({"proposal": {"y": pm.Normal.dist()}}, "'y', which is observed"),
        ({"proposal": {"mu": pm.Normal.dist(shape=3)}}, r"shape \(3,\)"),
        ({"proposal": pm.Poisson.dist(3)}, "'mu' is continuous"),
        ({"proposal": pm.Normal.dist(), "model": lambda: prior(pm.Poisson, 3)}, "'x' is discrete"),
        ({"proposal": {"mu": stats.norm()}}, "SciPy"),
        ({"proposal": {"mu": MODEL["mu"]}}, r"model variable 'mu'.*\.dist"),
        ({"proposal": {"mu": pm.Normal}}, "no distribution"),
        ({"proposal": pm.Flat.dist()}, "improper"),
        ({"proposal": pm.Normal.dist(0, -1)}, "parameters"),
        ({"proposal": "prior", "model": lambda: prior(pm.Flat)}, "prior of 'x' is improper"),
        ({"proposal": "lapalce"}, "'laplace'"),
        ({"proposal": []}, "empty"),
        ({"proposal": as_trace(other=np.zeros((2, 10)))}, "no draws of the free variable 'mu'"),
        ({"proposal": pm.Exponential.dist(1)}, "'mu' leaves out"),
        (
            {"proposal": pm.Uniform.dist(0, 1), "model": lambda: prior(pm.HalfNormal)},
            "'x' leaves out",
        ),
        ({"model": impossible}, "All weights are zero.*'y'"),
        ({"model": impossible, "proposal": "prior"}, "All weights are zero"),
        ({"model": infinite}, r"'density' is \+inf"),
        ({"model": infinite, "proposal": "prior"}, r"'density' is \+inf"),
        ({"model": minibatch}, "Minibatch"),
        ({"model": simulator}, "Simulator"),
        ({"model": lambda: unnormalized(lambda x: x * pm.Normal.dist(), pm.Normal)}, "random"),
        ({"draws": 0}, "draws must be a whole number"),
        ({"draws": 10.5}, "draws must be a whole number"),
        ({"draws": "many"}, "draws must be a whole number"),
        ({"chains": -1}, "chains must be"),
        ({"cores": 0}, "cores must be"),
        ({"strata": 2.5}, "strata must be"),
        ({"draws": 10, "strata": 50}, "more than 40 draws can fill"),
        ({"strata": {"mu": [1, 0]}, "proposal": "prior"}, "increasing"),
        ({"strata": {"nu": 3}}, "Did you mean 'mu'"),
        ({"strata": 3, "method": "qmc"}, "cannot go with"),
        ({"allocation": "neyman"}, "needs strata"),
        ({"draws": 1e13}, "GB of memory"),
        ({"var_names": ["shif"]}, "Did you mean 'shift'"),
        ({"initvals": {"nu": 1}}, "Did you mean 'mu'"),
        ({"idata_kwargs": {"log_likelihod": True}}, "Did you mean"),
        ({"random_seed": -1}, "random_seed"),
        ({"executor": 4}, "executor must be"),
        ({"backend": "gpu"}, "backend must be"),
    ],
)
def test_sample(options, message):
    model = options.get("model", MODEL)
    built = model() if callable(model) and not isinstance(model, pm.Model) else model
    with pytest.raises((ValueError, TypeError), match=message):
        sample(**(options | {"model": built}))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pmis.diagnose(TRACE), "plain MCMC trace"),
        (lambda: pmis.summary({}), "result of pmis.sample"),
        (lambda: pmis.expect("nu", sample(model=MODEL)), "Did you mean 'mu'"),
        (lambda: pmis.expect(lambda nu: nu, sample(model=MODEL)), "Did you mean 'mu'"),
        (lambda: pmis.expect(lambda mu: mu.sum(), sample(model=MODEL)), "first axis"),
        (lambda: pmis.expect("mu", sample(model=MODEL)).ci(95), "between 0 and 1"),
        (lambda: integrate(lambda x: x[0], model=prior(pm.Normal, shape=3)), "first axis"),
        (lambda: probability(MODEL["mu"] + 0.5, model=MODEL), "true or false"),
        (lambda: probability(MODEL["mu"] == 1, model=MODEL), "pt.eq"),
        (lambda: pmis.tune(lambda a: pm.Normal.dist(a), model=MODEL), "either grid"),
    ],
)
def test_the_other_calls(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_habits_from_pymc_and_arviz_get_advice():
    idata = sample(256, model=MODEL)
    with pytest.raises(TypeError, match="no target_acept. Did you mean target_accept"):
        sample(tune=500, target_acept=0.9, model=MODEL)
    with pytest.raises(TypeError, match="Use ci_prob"):
        pmis.summary(idata, hdi_prob=0.9)
    with pytest.raises(TypeError, match="takes no result"):
        probability(MODEL["mu"] > 3, idata, model=MODEL)
    with pytest.raises(ValueError, match="A string is only a name"):
        probability("mu > 3", model=MODEL)
    with pm.Model() as other:
        pm.Normal("y", pm.Normal("mu", 5, 0.1), observed=Y)
    with pytest.raises(ValueError, match="not those of model"):
        pmis.loo(idata, model=other)
