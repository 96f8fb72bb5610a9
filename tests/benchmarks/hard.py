"""Default arguments on hard posteriors, over five seeds: python -m benchmarks.hard [names]."""

import logging
import sys
import time
import warnings

import hard_models
import numpy as np

import pymc_is as pmis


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


def main(names):
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print(
        "| model | reliable | worst z | least ess_mean | seconds | route |\n" + "| --- " * 6 + "|"
    )
    for name, build in (hard_models.REAL | hard_models.SIMULATED).items():
        if names and name not in names:
            continue
        case, rows = build(), []
        for seed in range(5):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", pmis.ImportanceWarning)
                began = time.perf_counter()
                idata = pmis.sample(model=case.model, random_seed=seed, progressbar=False)
                seconds = time.perf_counter() - began
                ess, z = pmis.summary(idata)["ess_mean"].min(), worst_z(case, idata)
            doubts = [w for w in caught if w.category is pmis.ImportanceWarning]
            rows.append((not doubts, z, ess, seconds))
            if doubts:
                print(f"  seed {seed}: {doubts[0].message}", file=sys.stderr)
        quiet, z, ess, seconds = np.array(rows).T
        print(
            f"| {name} | {quiet.sum():.0f} of 5 | {z.max():.1f} | {ess.min():,.0f} "
            f"| {np.median(seconds):.1f} | {pmis.diagnose(idata).proposal} |",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
