"""Default arguments over five seeds: on regular posteriors, and on hard ones."""

import sys
from functools import partial

import numpy as np

import pymc_is as pmis
from benchmarks import doubts, header, row, timed
from models import hard, posteriors

REGULAR = {build.__name__: partial(hard.real, build.__name__) for build in posteriors.REGULAR}


def worst_z(case, idata):
    """The largest error of a mean or of the log evidence, in combined standard errors."""
    scores = []
    for name, truth in case.means.items():
        found = pmis.expect(name, idata)
        error = np.hypot(np.ravel(found.mcse), case.errors.get(name, 0.0))
        scores.append(np.abs((np.ravel(found.value) - truth) / error).max())
    if case.log_evidence is not None:
        found = pmis.log_evidence(idata)
        scores.append(abs(found.value - case.log_evidence) / found.mcse)
    return max(scores)


def sd_error(name, idata):
    """The largest relative error of an sd, where there are references."""
    if name not in posteriors.MODELS:
        return np.nan
    known = posteriors.reference(name).items()
    return max(np.abs(pmis.summary(idata, v)["sd"] / k["sd"] - 1).max() for v, k in known)


def main(names):
    header("model", "reliable", "worst z", "worst sd", "least ess_mean", "seconds", "route")
    for name, build in (REGULAR | hard.REAL | hard.SIMULATED).items():
        if names and name not in names:
            continue
        case, runs = build(), []
        for seed in range(5):
            with doubts() as found:
                seconds, idata = timed(
                    pmis.sample, model=case.model, random_seed=seed, progressbar=False
                )
                ess = pmis.summary(idata)["ess_mean"].min()
                figures = (worst_z(case, idata), sd_error(name, idata), ess, seconds)
            runs.append((not found, *figures))
            if found:
                print(f"  seed {seed}: {found[0]}", file=sys.stderr)
        calm, z, sd, ess, seconds = np.array(runs).T
        spread = "" if np.isnan(sd.max()) else f"{sd.max():.1%}"
        route = pmis.diagnose(idata).proposal.removeprefix("auto: ")
        row(
            name,
            f"{calm.sum():.0f}",
            f"{z.max():.1f}",
            spread,
            ess.min(),
            np.median(seconds),
            route,
        )
