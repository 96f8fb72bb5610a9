"""Predictions against exact values: `coverage` of their error bars, `precision`, and `memory`."""

import subprocess
import sys
from collections import defaultdict

import numpy as np

import pymc_is as pmis
from benchmarks import doubts, header, row
from models.predictions import CASES, NOISE, regression

SEEDS = 100
ENDS = np.array([0.055, 0.945])
LARGE = """
import resource, time, numpy as np, pymc_is as pmis
from models.predictions import regression
model = regression().model
fit, began = pmis.sample(model=model, progressbar=False, quiet=True), time.perf_counter()
new = pmis.predict(fit, data={"x": np.linspace(-2, 2, 10_000)}, model=model)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
print(time.perf_counter() - began, peak / 1e9, new["weighted_draws"].sizes["draw"])
"""


def covers(estimate, truth):
    low, high = estimate.ci()
    return np.ravel((low <= truth) & (truth <= high))


def hits(case, seed):
    fit = pmis.sample(model=case.model, random_seed=seed, progressbar=False)
    new, other = (
        pmis.predict(fit, model=case.model, random_seed=seed, var_names="y", do=do, **case.new)
        for do in (None, case.do)
    )
    gap = pmis.summary(new, {"gap": other["weighted_draws"]["y"] - new["weighted_draws"]["y"]})
    yield "mean", covers(pmis.expect("y", new), case.law.mean())
    yield "exceedance", covers(pmis.expect(lambda y: y > case.limit, new), case.law.sf(case.limit))
    yield "contrast", abs(gap["mean"] - case.effect) <= 2 * gap["mcse_mean"]  # t for 64 replicates
    if not case.discrete:  # a count's quantile is nearly always exact
        yield "interval ends", covers(pmis.quantile("y", ENDS, new), case.law.ppf(ENDS[:, None]))


def coverage(names):
    kinds = ("mean", "exceedance", "contrast", "interval ends")
    header("model", *kinds, "warnings")
    for name in names:
        case, found = CASES[name](), defaultdict(list)
        with doubts() as messages:
            for seed in range(SEEDS):
                for kind, own in hits(case, seed):
                    found[kind] += list(own)
        row(name, *(float(np.mean(found[k])) if found[k] else "" for k in kinds), len(messages))


def precision():
    """The worst of the three new rows, over the noise's sd; and the spread over 20 seeds."""
    header("rows fitted", "noise", "95% quantile: mcse", "rmse", "exceedance: mcse", "rmse")
    for n, shared in ((20, False), (50, False), (200, False), (50, True)):
        case, found = regression(n), []
        for seed in range(20):
            fit = pmis.sample(model=case.model, random_seed=seed, progressbar=False)
            new = pmis.predict(
                fit, model=case.model, random_seed=seed, shared_noise=shared, **case.new
            )
            end, median = pmis.quantile("y", 0.95, new), case.law.median()
            chance = pmis.expect(lambda y, median=median: y > median, new)
            off = (end.value - case.law.ppf(0.95)) / NOISE
            found.append([end.mcse / NOISE, off, chance.mcse, chance.value - 0.5])
        worst = np.sqrt(np.square(found).mean(axis=0)).max(axis=1)
        row(n, "shared" if shared else "ranked", *map(float, worst))


def memory():
    header("new rows", "seconds", "peak of the process, GB", "draws a chain")
    printed = subprocess.run([sys.executable, "-c", LARGE], capture_output=True, check=True).stdout
    row(10_000, *map(float, printed.split()[-3:]))


def main(names):
    for part in (memory, precision):  # memory first, as a child inherits its parent's peak
        if not names or part.__name__ in names:
            part()
    if models := [name for name in CASES if not names or {name, "coverage"} & set(names)]:
        coverage(models)
