"""Libraries' own fits inside `patch_pymc`, against their defaults, each in a fresh process.

It needs the extra `libraries`. The times include building the model and a prediction.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import arviz as az
import numpy as np

import pymc_is as pmis
from benchmarks import header, quiet, row, timed
from models.libraries import LIBRARIES, MODELS


def measure(name, ours):
    """Seconds, whether it is reliable, and the means with their errors, as ArviZ sees them."""
    if ours:
        with pmis.patch_pymc():
            seconds, (idata, names) = timed(MODELS[name])
    else:
        seconds, (idata, names) = timed(MODELS[name])
    draws = [idata["posterior"][name] for name in names]
    means = np.concatenate([x.mean(("chain", "draw")).values.ravel() for x in draws])
    errors = az.mcse(idata, var_names=names)
    return {
        "seconds": seconds,
        "reliable": ours and pmis.diagnose(idata).reliable,
        "mean": means,
        "mcse": np.concatenate([errors[name].values.ravel() for name in names]),
    }


def in_fresh_process(name, side):
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "figures.npz")
        command = [sys.executable, "-m", "benchmarks.libraries", name, side, file]
        subprocess.run(command, capture_output=True, check=True)
        return dict(np.load(file))


def main(names):
    header("model", "reliable", "worst z", "seconds", "its default fit", "ratio")
    for name in names or MODELS:
        ours, theirs = (in_fresh_process(name, side) for side in ("ours", "theirs"))
        z = np.abs(ours["mean"] - theirs["mean"]) / np.hypot(ours["mcse"], theirs["mcse"])
        times = float(ours["seconds"]), float(theirs["seconds"])
        row(name, str(ours["reliable"]), z.max(), *times, times[0] / times[1])


if __name__ == "__main__":
    quiet()
    name, side, file = sys.argv[1:]
    __import__(LIBRARIES[name])  # which takes seconds, and is no part of a fit
    np.savez(file, **measure(name, side == "ours"))
