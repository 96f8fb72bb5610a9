"""Integrating out: the coverage of 95% intervals, and time and memory against the groups.

`groups coverage` and `groups scaling` run one table.
"""

import multiprocessing
import resource
import warnings

import numpy as np

import pymc_is as pmis
from benchmarks import header, quiet, row, timed
from models import groups

SEEDS = 100
COVERED = (groups.outliers, groups.counts, groups.count_for_each_row, groups.skewed_rates)
COVERED += (groups.gaussian_pairs, groups.poisson_pairs, groups.markov_distribution)


def covers(estimate, truth):
    """The share of the elements, among those that are not certain."""
    low, high = estimate.ci(0.95)
    return np.mean(
        np.atleast_1d((low <= truth) & (truth <= high))[np.atleast_1d(estimate.mcse) > 1e-11]
    )


def coverage():
    header("model", "shared", "latents", "evidence")
    for build in COVERED:
        case, found = build(), []
        for seed in range(SEEDS):
            idata = pmis.sample(model=case.model, random_seed=seed, progressbar=False)
            means = [covers(pmis.expect(name, idata), x) for name, x in case.means.items()]
            found.append([*means[:2], covers(pmis.log_evidence(idata), case.log_evidence)])
        row(build.__name__, *(f"{x:.0%}" for x in np.mean(found, axis=0)))


def run(name, n):
    quiet()
    case = getattr(groups, name)(n)
    seconds, idata = timed(pmis.sample, model=case.model, random_seed=1, progressbar=False)
    found, peak = pmis.log_evidence(idata), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    draws = idata["weighted_stats"]["log_weight"].size
    return draws, seconds, peak / 2**20, (found.value - case.log_evidence) / found.mcse


def scaling():
    header("model", "groups", "draws", "seconds", "GB", "z of the evidence")
    for name in ("outliers", "count_for_each_row"):
        for n in (1000, 10_000, 100_000):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                row(name, f"{n:,}", *pool.apply(run, (name, n)))


def main(names):
    warnings.simplefilter("ignore")
    for table in (coverage, scaling):
        if table.__name__ in names or not names:
            table()
