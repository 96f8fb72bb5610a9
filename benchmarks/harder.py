"""The harder models with default arguments, each seed in a new process."""

import multiprocessing
import resource
import time
import warnings

import pymc_is as pmis
from benchmarks import header, quiet, row
from benchmarks.everyday import is_right
from models import harder

SEEDS = range(1, 6)


def run(name, seed):
    """The verdict, the seconds from building the model to its result, and the peak GB."""
    quiet()
    warnings.simplefilter("ignore")
    began = time.perf_counter()
    idata = pmis.sample(model=harder.MODELS[name](), random_seed=seed, progressbar=False)
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if not (found := pmis.diagnose(idata)).reliable:
        verdict = "flagged"
    elif name in harder.UNKNOWN:
        verdict = "reliable"
    else:
        verdict = "right" if is_right(harder.reference(name), idata) else "WRONG"
    return verdict + " (looped)" * bool(found.looped), seconds, peak / 2**20


def main(names):
    header("model", "verdicts", "most seconds", "most GB")
    for name in names or harder.MODELS:
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            runs = pool.starmap(run, [(name, seed) for seed in SEEDS], chunksize=1)
        verdicts, seconds, peaks = zip(*runs, strict=True)
        counts = ", ".join(f"{verdicts.count(x)} {x}" for x in dict.fromkeys(verdicts))
        row(name, counts, max(seconds), max(peaks))
