"""Models of a line or two."""

import numpy as np
import pymc as pm
from scipy import stats

Y = np.array([0.3, 1.9, 1.2, 0.7, 2.4, 1.1])


def normal_mean(prior_mean=0.0, prior_sd=2.0, y=Y):
    """A conjugate model, with its posterior mean, posterior sd and log evidence."""
    with pm.Model(coords={"row": np.arange(len(y))}) as model:
        mu = pm.Normal("mu", prior_mean, prior_sd)
        pm.Deterministic("shift", mu - prior_mean)
        pm.Normal("y", mu, 1.0, observed=pm.Data("data", y, dims="row"), dims="row")
    precision = len(y) + prior_sd**-2
    marginal = stats.multivariate_normal(np.full(len(y), prior_mean), np.eye(len(y)) + prior_sd**2)
    mean = (y.sum() + prior_mean / prior_sd**2) / precision
    return model, mean, precision**-0.5, marginal.logpdf(y)


def unnormalized(logp, family=pm.Flat, **options):
    with pm.Model() as model:
        pm.Potential("density", logp(family("x", **options)))
    return model


def half_normal():
    return unnormalized(lambda x: -(x**2) / 2, pm.HalfFlat)


def prior(family, *args, **options):
    with pm.Model() as model:
        family("x", *args, **options)
    return model
