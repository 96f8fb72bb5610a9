"""Large models from a cold start: seconds against pm.sample with nutpie, and errors against NUTS.

`reach irt hsgp` runs some of the models, and `reach ours` leaves pm.sample out. `reach remake`
writes their references anew, and `reach remake 600` spends 600 seconds of one core on each.
"""

import json
import os
import subprocess
import sys
import tempfile
import time

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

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


def scores(name, idata):
    return scores_against(reach.reference(name), idata)


def nuts_reference(name, seconds):
    """From one chain after another, until they have had `seconds` of the processor."""
    import nutpie

    model, (draws, accept) = reach.MODELS[name](), CHAINS[name]
    compiled = nutpie.compile_pymc_model(model, initial_points=STARTS.get(name))
    names = reach.judged(model)
    options = {"draws": draws, "tune": TUNE, "target_accept": accept}
    chains, divergences, end = [], [], time.process_time() + seconds
    while len(chains) < FEWEST_CHAINS or time.process_time() < end:
        trace = nutpie.sample(
            compiled, chains=1, cores=1, seed=len(chains) + 1, progress_bar=False, **options
        )
        chains.append(xr.Dataset({k: trace.posterior[k] for k in names}))
        divergences.append(int(trace.sample_stats["diverging"].sum()))
        print(f"{name}, chain {len(chains)}: {divergences[-1]} divergences", flush=True)
    found = xr.concat(chains, "chain").assign_coords(chain=range(len(chains)))
    logged = [k for k in names if model.rvs_to_transforms.get(model[k]) is not None]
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
            | {key: [float(f"{x:.5g}") for x in np.ravel(of[k])] for key, of in figures.items()}
            for k in names
        },
    }


def remake(name, seconds):
    made = nuts_reference(name, seconds)
    known = json.loads(reach.REFERENCES.read_text()) if reach.REFERENCES.exists() else {}
    known[name] = made
    lines = [f'"{k}": {json.dumps(known[k])}' for k in reach.MODELS if k in known]
    reach.REFERENCES.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    print(name, {key: value for key, value in made.items() if key != "variables"}, flush=True)


def in_fresh_process(sampler, name, seed=0):
    with tempfile.TemporaryDirectory() as cache:
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        command = [sys.executable, "-m", "benchmarks.reach", sampler, name, str(seed)]
        done = subprocess.run(command, env=os.environ | caches, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{sampler} failed on {name}:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def measure(sampler, name, seed):
    with reach.MODELS[name]():
        if sampler == "ours":
            seconds, idata = timed(pmis.sample, random_seed=int(seed))
            return seconds, bool(pmis.diagnose(idata).reliable), *scores(name, idata)
        seconds, idata = timed(pm.sample, chains=4, cores=2, random_seed=0, nuts_sampler="nutpie")
        return seconds, int(idata.sample_stats["diverging"].sum())


def main(names):
    chosen = [name for name in names if name in reach.MODELS] or list(reach.MODELS)
    if "remake" in names:
        for name in chosen:
            remake(name, next((int(word) for word in names if word.isdigit()), SECONDS))
        return
    theirs = () if "ours" in names else ("nutpie", "its divergences", "ratio")
    header("model", "reliable runs", "worst z", "worst sd", "least ESS", "seconds", *theirs)
    for name in chosen:
        runs = [in_fresh_process("ours", name, seed) for seed in range(SEEDS)]
        times, reliable, z, sd, ess = np.transpose(runs)
        seconds = np.median(times)
        cells = [int(reliable.sum()), f"{z.max():.1f}", f"{sd.max():.1%}", ess.min(), seconds]
        if theirs:
            other, divergences = in_fresh_process("nuts", name)
            cells += [other, divergences, seconds / other]
        row(name, *cells)


if __name__ == "__main__":
    print("\n" + json.dumps(measure(*sys.argv[1:])))
