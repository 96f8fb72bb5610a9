"""The log evidence against pm.sample_smc: root mean square errors, and warm times."""

import numpy as np
import pymc as pm

import pymc_is as pmis
from benchmarks import header, row, timed
from models import posteriors


def ours(model, seed):
    return pmis.log_evidence(pmis.sample(model=model, random_seed=seed, progressbar=False)).value


def smc(model, seed):
    trace = pm.sample_smc(
        chains=4,
        cores=2,
        model=model,
        random_seed=seed,
        progressbar=False,
        compute_convergence_checks=False,
    )
    stages = trace.sample_stats["log_marginal_likelihood"].values
    chains = [np.asarray(chain, float).ravel() for chain in stages.reshape(4, -1).tolist()]
    return np.mean([chain[np.isfinite(chain)][-1] for chain in chains])


def measured(method, model, exact, seeds):
    method(model, seeds)
    times, values = np.array([timed(method, model, seed) for seed in range(seeds)]).T
    return np.sqrt(np.mean((values - exact) ** 2)), np.median(times)


def main(names):
    header("model", "error", "seconds", "SMC's error", "SMC's seconds", "error from a NUTS trace")
    for name in names or ("ar5", "wells", "eight_schools"):
        model, exact = posteriors.MODELS[name](), posteriors.log_evidence(name)
        trace = pm.sample(model=model, random_seed=0, progressbar=False)
        idata = pmis.sample(proposal=trace, model=model, random_seed=0, progressbar=False)
        error = abs(pmis.log_evidence(idata).value - exact)
        row(name, *measured(ours, model, exact, 12), *measured(smc, model, exact, 4), error)
