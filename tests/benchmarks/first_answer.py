"""Seconds from the first call in a fresh process to its result, against pm.sample with nutpie."""

import os
import subprocess
import sys
import tempfile

import pymc as pm

import posteriors
import pymc_is as pmis
from benchmarks import geometric_mean, header, row, timed


def in_fresh_process(sampler, name, cache):
    caches = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
    command = [sys.executable, "-m", "benchmarks.first_answer", sampler, name]
    done = subprocess.run(command, env=os.environ | caches, capture_output=True, check=True)
    return float(done.stdout.split()[-1])


def main(names):
    header("model", "empty cache", "nutpie", "ratio", "filled cache", "nutpie", "ratio")
    ratios = []
    for name in names or [build.__name__ for build in posteriors.REGULAR]:
        with tempfile.TemporaryDirectory() as mine, tempfile.TemporaryDirectory() as other:
            pairs = [
                (in_fresh_process("ours", name, mine), in_fresh_process("nuts", name, other))
                for _ in ("empty", "filled")
            ]
        ratios.append([a / b for a, b in pairs])
        row(name, *pairs[0], ratios[-1][0], *pairs[1], ratios[-1][1])
    empty, filled = map(geometric_mean, zip(*ratios, strict=True))
    row("geometric mean", "", "", empty, "", "", filled)


if __name__ == "__main__":
    with posteriors.MODELS[sys.argv[2]]():
        if sys.argv[1] == "ours":
            seconds, idata = timed(pmis.sample)
            assert pmis.diagnose(idata).reliable
        else:
            seconds, _ = timed(pm.sample, chains=4, cores=2, nuts_sampler="nutpie")
    print("\n", seconds)
