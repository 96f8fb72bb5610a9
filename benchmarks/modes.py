"""Generated targets with several modes: `modes FIRST COUNT`.

`modes hidden` hides their branches from the graph. `modes rivals` adds `pm.sample_smc` and
nautilus, each with its defaults, and stops either after `LIMIT` seconds.
"""

import multiprocessing
import warnings
from collections import Counter

import numpy as np
import pymc as pm
from scipy import stats

import pymc_is as pmis
from benchmarks import header, quiet, row, timed
from models import multimodal

LIMIT = 60
#: A rival has no error bars, and is right within so many sds of each mean and this of log Z.
SDS, LOG_EVIDENCE = 0.1, 0.2


def ours(case, seed):
    """Right is reliable, with every mean and the evidence within 5 errors."""
    seconds, idata = timed(pmis.sample, model=case.model, random_seed=seed, progressbar=False)
    pairs = (pmis.expect("x", idata), case.means["x"]), (pmis.log_evidence(idata), 0.0)
    close = all(np.all(np.abs(found.value - truth) <= 5 * found.mcse) for found, truth in pairs)
    reliable = all(found.reliable for found, _ in pairs)
    return "flagged" if not reliable else "right" if close else "wrong", seconds


def smc(case, seed):
    idata = pm.sample_smc(model=case.model, chains=2, cores=1, random_seed=seed, progressbar=False)
    x = idata["posterior"]["x"].values
    logs = [
        np.ravel(np.array(one, float))
        for one in idata["sample_stats"]["log_marginal_likelihood"].values.ravel()
    ]
    return x.reshape(-1, x.shape[-1]), None, np.nanmean(np.concatenate(logs))


def nautilus(case, seed):
    from nautilus import Sampler

    model, d = case.model, len(case.means["x"])
    logp = model.compile_logp(model.potentials)
    prior = stats.norm(0, multimodal.PRIOR_SD).ppf
    sampler = Sampler(prior, lambda x: float(logp({"x": x})), d, seed=seed)
    sampler.run(discard_exploration=True)
    x, log_weight, _ = sampler.posterior()
    return x, np.exp(log_weight), sampler.log_z


def rival(method, seed, hidden):
    quiet()
    warnings.simplefilter("ignore")
    case = multimodal.generated(seed, hidden)
    seconds, (x, weights, log_evidence) = timed(method, case, seed)
    mean = np.average(x, 0, weights)
    sd = np.sqrt(np.average((x - mean) ** 2, 0, weights))
    close = np.all(np.abs(mean - case.means["x"]) < SDS * sd) and abs(log_evidence) < LOG_EVIDENCE
    return "right" if close else "wrong", seconds


def limited(method, seed, hidden):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(rival, (method, seed, hidden)).get(LIMIT)
        except multiprocessing.TimeoutError:
            return "stopped", LIMIT


def main(names):
    warnings.simplefilter("ignore")
    first, count = [int(name) for name in names if name.isdigit()] or (0, 200)
    hidden, runs = "hidden" in names, {}
    for seed in range(first, first + count):
        found = {"pymc_is": ours(case := multimodal.generated(seed, hidden), seed)}
        if "rivals" in names:
            found |= {x.__name__: limited(x, seed, hidden) for x in (smc, nautilus)}
        if "rivals" in names or found["pymc_is"][0] != "right":
            print(f"seed {seed}, {len(case.means['x'])} coordinates: {found}", flush=True)
        for name, run in found.items():
            runs.setdefault(name, []).append(run)
    header("method", "verdicts", "median seconds", "most seconds")
    for name, own in runs.items():
        verdicts, seconds = zip(*own, strict=True)
        counts = ", ".join(f"{n} {verdict}" for verdict, n in Counter(verdicts).most_common())
        row(name, counts, np.median(seconds), max(seconds))
