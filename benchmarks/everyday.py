"""The everyday models with default arguments, over three seeds."""

import warnings

import numpy as np

import pymc_is as pmis
from benchmarks import header, row, timed
from models import everyday

SEEDS = 3


def scores(name, idata):
    return scores_against(everyday.reference(name), idata)


def scores_against(reference, idata):
    """The worst z of a mean, the worst relative error of an sd, and the least ESS of a mean.

    A variable with an `index` is judged on those of its elements.
    """
    z, sd, ess = [], [], []
    for variable, known in reference.items():

        def judged(_variable=variable, _known=known, **draws):
            values = draws[_variable]
            if "index" in _known:
                values = values.reshape(len(values), -1)[:, _known["index"]]
            return np.log(values) if _known["log"] else values

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pmis.ImportanceWarning)
            found = pmis.expect(judged, idata)
        value, mcse, size = (np.ravel(x) for x in (found.value, found.mcse, found.ess))
        z += list(np.abs(value - known["mean"]) / np.hypot(mcse, known["mcse"]))
        sd += list(np.abs(mcse * np.sqrt(size) / known["sd"] - 1))
        ess += list(size)
    return float(np.max(z)), float(np.max(sd)), float(np.min(ess))


def is_right(reference, idata):
    """Reliable, with every mean within 5 errors, every sd within 15%, and every ESS over 1,000."""
    z, sd, ess = scores_against(reference, idata)
    return pmis.diagnose(idata).reliable and z <= 5 and sd <= 0.15 and ess >= 1000


def main(names):
    columns = ("right", "worst z", "worst sd", "least ESS", "evidence's mcse", "its z", "seconds")
    header("model", *columns, "route")
    for name in names or everyday.MODELS:
        model, runs, routes = everyday.MODELS[name](), [], set()
        for seed in range(SEEDS):
            seconds, idata = timed(pmis.sample, model=model, random_seed=seed, progressbar=False)
            found = idata.weighted_stats.attrs
            gap = abs(found["log_evidence"] - everyday.LOG_EVIDENCES.get(name, np.nan))
            error = found["log_evidence_mcse"]
            right = is_right(everyday.reference(name), idata)
            runs.append((right, *scores(name, idata), error, gap / error, seconds))
            routes.add(pmis.diagnose(idata).proposal.removeprefix("auto: "))
        right, z, sd, ess, error, off, seconds = np.array(runs).T
        exact = f"{off.max():.1f}" if name in everyday.LOG_EVIDENCES else ""
        figures = (f"{z.max():.1f}", f"{sd.max():.1%}", ess.min(), error.max(), exact)
        row(name, int(right.sum()), *figures, np.median(seconds), ", ".join(sorted(routes)))
