"""Fit a two-parameter item response model of 142 coordinates, which `sample` anneals."""

import numpy as np
import pymc as pm
from scipy.special import expit

import pymc_is as pmis

rng = np.random.default_rng(0)
odds = rng.lognormal(0, 0.3, 20) * (rng.normal(size=(100, 1)) - rng.normal(size=20))
answers = rng.binomial(1, expit(odds))  # 100 people, 20 questions

with pm.Model():
    ability = pm.Normal("ability", shape=(100, 1))
    hard = pm.Normal("hard", pm.Normal("mu_hard", 0, 2), pm.HalfNormal("sd_hard", 2), shape=20)
    slope = pm.LogNormal("slope", 0, 0.5, shape=20)
    pm.Bernoulli("y", logit_p=slope * (ability - hard), observed=answers)
    idata = pmis.sample(random_seed=1)

print(pmis.summary(idata, "~ability").round(3).to_string())
print("log evidence:", pmis.log_evidence(idata))
print(pmis.diagnose(idata))
