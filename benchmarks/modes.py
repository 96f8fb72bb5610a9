"""Generated targets with several modes: `modes FIRST COUNT`.

`modes hidden` hides their branches from the graph. `modes longer` adds a longer search. `modes
rivals` also adds `pm.sample_smc` and nautilus, each with its defaults, and stops nautilus after
`LIMIT` seconds of CPU time.
"""

import time
import warnings
from collections import Counter
from functools import partial

import numpy as np
import pymc as pm
from scipy import special

import pymc_is as pmis
from benchmarks import header, row
from models import multimodal

LIMIT, EFFORT = 60, 100
#: A rival has no error bars, and is right within so many sds of each mean and this of log Z.
SDS, LOG_EVIDENCE = 0.1, 0.2
FOUND = 1e-3  # of the mass, in a mode's core


def ours(case, seed, **options):
    """Right is reliable, with every mean and the evidence within 5 errors."""
    idata = pmis.sample(model=case.model, random_seed=seed, progressbar=False, cores=1, **options)
    pairs = (pmis.expect("x", idata), case.means["x"]), (pmis.log_evidence(idata), 0.0)
    close = all(np.all(np.abs(found.value - truth) <= 5 * found.mcse) for found, truth in pairs)
    reliable = all(found.reliable for found, _ in pairs)
    x = idata["posterior"]["x"].values
    return "flagged" if not reliable else "right" if close else "wrong", _held(seed, x)


def smc(case, seed):
    idata = pm.sample_smc(model=case.model, chains=2, cores=1, random_seed=seed, progressbar=False)
    x = idata["posterior"]["x"].values
    logs = [
        np.ravel(np.array(one, float))
        for one in idata["sample_stats"]["log_marginal_likelihood"].values.ravel()
    ]
    x = x.reshape(-1, x.shape[-1])
    return _verdict(case, x, None, np.nanmean(np.concatenate(logs))), _held(seed, x)


def nautilus(case, seed):
    """If it is stopped, its modes are all in whose cores it has any point."""
    from nautilus import Sampler

    model, d = case.model, len(case.means["x"])
    logp = model.compile_logp(model.potentials)
    sampler = Sampler(
        lambda u: multimodal.PRIOR_SD * special.ndtri(u),
        lambda x: float(logp({"x": x})),
        d,
        seed=seed,
    )
    finished, end = False, time.process_time() + LIMIT
    while not finished and time.process_time() < end:
        finished = sampler.run(discard_exploration=True, timeout=1)
    x, log_weight, _ = sampler.posterior()
    if not finished:
        return "stopped", _held(seed, x, least=0.0)
    weights = np.exp(log_weight)
    return _verdict(case, x, weights, sampler.log_z), _held(seed, x, weights)


def _verdict(case, x, weights, log_evidence):
    mean = np.average(x, 0, weights)
    sd = np.sqrt(np.average((x - mean) ** 2, 0, weights))
    close = np.all(np.abs(mean - case.means["x"]) < SDS * sd) and abs(log_evidence) < LOG_EVIDENCE
    return "right" if close else "wrong"


def _held(seed, x, weights=None, least=FOUND):
    return np.flatnonzero(
        multimodal.held(seed, x.reshape(-1, x.shape[-1]), weights) > least
    ).tolist()


def main(names):
    warnings.simplefilter("ignore")
    first, count = [int(name) for name in names if name.isdigit()] or (0, 200)
    methods, runs = {"pymc_is": ours}, {}
    if "longer" in names or "rivals" in names:
        methods[f"search_effort={EFFORT}"] = partial(ours, search_effort=EFFORT)
    if "rivals" in names:
        methods |= {"pm.sample_smc": smc, "nautilus": nautilus}
    for seed in range(first, first + count):
        case = multimodal.generated(seed, "hidden" in names)
        n_modes, d = multimodal.size(seed)
        for name, method in methods.items():
            began = time.process_time()
            verdict, held = method(case, seed)
            runs.setdefault(name, []).append((verdict, len(held), time.process_time() - began))
            if len(methods) > 1 or verdict != "right":
                print(f"seed {seed}, {n_modes} modes in {d}: {name} {verdict}, {held}", flush=True)
    header("method", "verdicts", "modes found", "median CPU seconds", "most")
    for name, own in runs.items():
        verdicts, found, seconds = zip(*own, strict=True)
        counts = ", ".join(f"{n} {verdict}" for verdict, n in Counter(verdicts).most_common())
        row(name, counts, sum(found), np.median(seconds), max(seconds))
