"""Seconds from the first call in a fresh process to its result, against pm.sample with nutpie.

A run of all the everyday models also draws the README's picture. A wrong answer counts as infinite.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

import pymc as pm

import pymc_is as pmis
from benchmarks import geometric_mean, header, row, timed
from benchmarks.everyday import is_right
from models import everyday, posteriors

MODELS = everyday.MODELS | posteriors.MODELS
PICTURE = Path(__file__).parents[1] / "docs" / "first_answer.png"


def in_fresh_process(sampler, name, cache):
    caches = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
    command = [sys.executable, "-m", "benchmarks.first_answer", sampler, name]
    done = subprocess.run(command, env=os.environ | caches, capture_output=True, check=True)
    return float(done.stdout.split()[-1])


def main(names):
    caches = ["empty", "filled"]
    header("model", *(text for cache in caches for text in (f"{cache} cache", "nutpie", "ratio")))
    ratios, seconds = [], {}
    for name in names or everyday.MODELS:
        with tempfile.TemporaryDirectory() as mine, tempfile.TemporaryDirectory() as other:
            pairs = [
                (in_fresh_process("ours", name, mine), in_fresh_process("nuts", name, other))
                for _ in caches
            ]
        seconds[name] = pairs[0][0], pairs[0][1], pairs[1][1]
        ratios.append([a / b for a, b in pairs])
        row(name, *(figure for a, b in pairs for figure in (a, b, a / b)))
    for label, summary in {"geometric mean": geometric_mean, "median": median, "most": max}.items():
        figures = map(summary, zip(*ratios, strict=True))
        row(label, *(cell for figure in figures for cell in ("", "", figure)))
    if seconds.keys() == everyday.MODELS.keys():
        draw(seconds)


def draw(seconds):
    """`seconds` has ours for each model, and pm.sample's with empty and with filled caches."""
    from matplotlib.figure import Figure

    names = sorted(seconds, key=lambda name: -seconds[name][0])
    ours, theirs, again = zip(*(seconds[name] for name in names), strict=True)
    figure = Figure((7.5, 5.6), layout="constrained")
    ax = figure.subplots()
    ax.hlines(names, ours, theirs, color="0.85", zorder=1)
    ax.scatter(ours, names, color="C0", label="pmis.sample()")
    ax.scatter(theirs, names, color="C1", marker="s", label="pm.sample() with nutpie")
    ax.scatter(again, names, facecolor="white", edgecolor="C1", marker="s", label="its second run")
    ax.set(xscale="log", xlabel="seconds to a first answer: fresh process, 2 cores")
    ticks = [t for t in (0.3, 1, 3, 10, 30, 100) if min(ours) / 2 < t < 2 * max(theirs)]
    ax.set_xticks(ticks, [f"{t:g}" for t in ticks])
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=3, frameon=False)
    figure.savefig(PICTURE, dpi=110)


if __name__ == "__main__":
    sampler, name = sys.argv[1:]
    with MODELS[name]() as model:
        if sampler == "ours":
            seconds, idata = timed(pmis.sample, random_seed=0)
            right = is_right(everyday.reference(name), idata) if name in everyday.MODELS else True
            seconds = seconds if right and pmis.diagnose(idata).reliable else float("inf")
        else:  # nutpie takes no discrete variables
            options = {} if model.discrete_value_vars else {"nuts_sampler": "nutpie"}
            seconds, _ = timed(pm.sample, chains=4, cores=2, random_seed=0, **options)
    print("\n", seconds)
