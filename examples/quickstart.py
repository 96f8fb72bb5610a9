"""Fit the eight schools of Rubin (1981), and print the summary and the diagnostics."""

import pymc as pm

import pymc_is as pmis

effect = [28, 8, -3, 7, -1, 1, 18, 12]
error = [15, 10, 16, 11, 9, 11, 10, 18]

with pm.Model(coords={"school": list("ABCDEFGH")}):
    mu = pm.Normal("mu", 0, 5)
    tau = pm.HalfCauchy("tau", 5)
    theta = pm.Normal("theta", mu, tau, dims="school")
    pm.Normal("y", theta, error, observed=effect, dims="school")
    idata = pmis.sample(random_seed=1)

print(pmis.summary(idata).round(3).to_string())
print(pmis.diagnose(idata))
print("log evidence:", pmis.log_evidence(idata))
