"""Large models from a cold start: seconds against pm.sample with nutpie, and errors against NUTS.

`reach irt hsgp` runs some of the models, and `reach ours` leaves pm.sample out. `reach remake`
writes their references anew, and `reach remake 600` spends 600 seconds of one core on each.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from importlib import import_module
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr
from pymc.logprob.transforms import LogTransform

import pymc_is as pmis
from benchmarks import header, row, timed
from benchmarks.everyday import scores_against
from models import reach

#: A reference chain's draws and target_accept. Funnels need short steps.
CHAINS = {
    "horseshoe": (1000, 0.99),
    "volatility": (4000, 0.9),
    "irt": (1000, 0.8),
    "crossed": (3000, 0.8),
    "network": (4000, 0.95),
    "hsgp": (1500, 0.99),
}
#: From the prior's scale of 36 for a log sd, most chains diverge at every step.
STARTS = {"hsgp": {"g_scale": 1.0}}
TUNE, FEWEST_CHAINS, SECONDS, SEEDS = 500, 4, 75, 3
QUALITY = ("reliable runs", "worst z", "worst sd", "least ESS")


def rounded(values, digits=5):
    return [float(f"{x:.{digits}g}") for x in np.ravel(values)]


def nuts_reference(model, names, seconds, draws, accept, start=None, index=None):
    """From one chain after another, until they have had `seconds` of the processor.

    `index` has, by name, the elements to keep of long vectors.
    """
    import nutpie

    compiled, index = nutpie.compile_pymc_model(model, initial_points=start), index or {}
    options = {"draws": draws, "tune": TUNE, "target_accept": accept}
    chains, divergences, end = [], [], time.process_time() + seconds
    while len(chains) < FEWEST_CHAINS or time.process_time() < end:
        trace = nutpie.sample(
            compiled, chains=1, cores=1, seed=len(chains) + 1, progress_bar=False, **options
        )
        chains.append(
            xr.Dataset({k: trace.posterior[k][..., index.get(k, slice(None))] for k in names})
        )
        divergences.append(int(trace.sample_stats["diverging"].sum()))
        print(f"chain {len(chains)}: {divergences[-1]} divergences", flush=True)
    found = xr.concat(chains, "chain").assign_coords(chain=range(len(chains)))
    logged = [k for k in names if isinstance(model.rvs_to_transforms.get(model[k]), LogTransform)]
    found = found.assign({k: np.log(found[k]) for k in logged})
    over = ("chain", "draw")
    figures = {"mean": found.mean(over), "sd": found.std(over), "mcse": az.mcse(found)}
    r_hat = az.rhat(found)
    return options | {
        "chains": len(chains),
        "divergences": sum(divergences),
        "r_hat": round(max(float(r_hat[k].max()) for k in names), 4),
        "least_ess": int(min(((figures["sd"][k] / figures["mcse"][k]) ** 2).min() for k in names)),
        "variables": {
            k: {"log": k in logged}
            | ({"index": index[k]} if k in index else {})
            | {key: rounded(of[k]) for key, of in figures.items()}
            for k in names
        },
    }


def store(models, name, made):
    """Put a reference into the file of the module `models`."""
    known = json.loads(models.REFERENCES.read_text()) if models.REFERENCES.exists() else {}
    known[name] = made
    lines = [f'"{k}": {json.dumps(known[k])}' for k in models.MODELS if k in known]
    models.REFERENCES.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    print(name, {key: value for key, value in made.items() if key != "variables"}, flush=True)


def remake(name, seconds):
    model = reach.MODELS[name]()
    made = nuts_reference(model, reach.judged(model), seconds, *CHAINS[name], STARTS.get(name))
    store(reach, name, made)


def in_fresh_process(sampler, models, name, seed=0, size=None, cache=None):
    """`measure` in a new process, whose compilers' caches are empty or in the folder `cache`."""
    with tempfile.TemporaryDirectory() as empty:
        cache = cache or empty
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        task = json.dumps([sampler, models.__name__, name, seed, size])
        command = [sys.executable, "-m", "benchmarks.reach", task]
        done = subprocess.run(command, env=os.environ | caches, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{sampler} failed on {name}:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def peak_gigabytes():
    """Of this process alone: on Linux, `ru_maxrss` starts from the parent's peak."""
    if sys.platform == "linux":
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


def measure(sampler, module, name, seed, size):
    """The figures of one run. Only the default size has a reference, and so scores."""
    models = import_module(module)
    with models.MODELS[name](size) if size else models.MODELS[name]():
        if sampler == "nuts":
            seconds, idata = timed(
                pm.sample, chains=4, cores=2, random_seed=0, nuts_sampler="nutpie"
            )
            return {"seconds": seconds, "divergences": int(idata.sample_stats["diverging"].sum())}
        built = peak_gigabytes()
        seconds, idata = timed(pmis.sample, random_seed=seed)
        found = {"seconds": seconds, "built": built, "peak": peak_gigabytes()}
        found["reliable"] = bool(pmis.diagnose(idata).reliable)
        for key in ("log_evidence", "log_evidence_mcse"):
            found[key] = float(idata.weighted_stats.attrs.get(key, np.nan))
        if not size:
            found["z"], found["sd"], found["ess"] = scores_against(models.reference(name), idata)
        return found


def our_runs(models, name, seeds):
    """Each of `measure`'s figures, as an array over the seeds."""
    runs = [in_fresh_process("ours", models, name, seed) for seed in range(seeds)]
    return {key: np.array([run[key] for run in runs]) for key in runs[0]}


def quality(runs):
    """The cells under `QUALITY`."""
    worst = f"{runs['z'].max():.1f}", f"{runs['sd'].max():.1%}"
    return [int(runs["reliable"].sum()), *worst, runs["ess"].min()]


def number_in(words, default):
    return next((int(word) for word in words if word.isdigit()), default)


def main(names):
    chosen = [name for name in names if name in reach.MODELS] or list(reach.MODELS)
    if "remake" in names:
        for name in chosen:
            remake(name, number_in(names, SECONDS))
        return
    theirs = () if "ours" in names else ("nutpie", "its divergences", "ratio")
    header("model", *QUALITY, "seconds", *theirs)
    for name in chosen:
        runs = our_runs(reach, name, SEEDS)
        seconds = np.median(runs["seconds"])
        cells = [*quality(runs), seconds]
        if theirs:
            other = in_fresh_process("nuts", reach, name)
            cells += [other["seconds"], other["divergences"], seconds / other["seconds"]]
        row(name, *cells)


if __name__ == "__main__":
    print("\n" + json.dumps(measure(*json.loads(sys.argv[1]))))
