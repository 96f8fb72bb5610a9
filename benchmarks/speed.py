"""Effective draws a second, for the worst mean, against nutpie."""

import arviz as az
import numpy as np
import nutpie

import pymc_is as pmis
from benchmarks import geometric_mean, header, row, timed
from models import posteriors

SEEDS = 16


def ours(name, model):
    """The mean time of a warm call, and the least ESS that the errors across seeds show."""
    known, times, means = posteriors.reference(name), [], []
    options = {"model": model, "cores": 2, "progressbar": False}
    pmis.sample(random_seed=SEEDS, **options)
    for seed in range(SEEDS):
        seconds, idata = timed(pmis.sample, 16384, random_seed=seed, **options)
        times.append(seconds)
        means.append(np.concatenate([np.ravel(pmis.expect(v, idata).value) for v in known]))
    mean, sd, mcse = (
        np.concatenate([np.ravel(known[v][key]) for v in known]) for key in ("mean", "sd", "mcse")
    )
    squared_error = np.where(
        mcse > 0, np.var(means, axis=0, ddof=1), np.mean((means - mean) ** 2, axis=0)
    )
    return np.mean(times), np.min(sd**2 / squared_error)


def theirs(name, model):
    """The effective draws a second of the better adaptation, and the trace that gave them."""
    compiled, runs = nutpie.compile_pymc_model(model), []
    variables = list(posteriors.reference(name))
    options = {"draws": 4000, "chains": 4, "cores": 2, "seed": 0, "progress_bar": False}
    for adaptation in ("diag", "low_rank"):
        seconds, trace = timed(nutpie.sample, compiled, adaptation=adaptation, **options)
        ess = az.ess(trace, var_names=variables, method="mean")
        runs.append((min(float(ess[v].min()) for v in variables) / seconds, trace))
    return max(runs, key=lambda run: run[0])


def main(names):
    header("model", "seconds", "ESS", "ESS/s", "nutpie's ESS/s", "ratio", "largest z against it")
    ratios = []
    for name in names or posteriors.MODELS:
        model = posteriors.MODELS[name]()
        (seconds, ess), (rate, trace) = ours(name, model), theirs(name, model)
        idata = pmis.sample(model=model, random_seed=0, progressbar=False)
        z = pmis.compare(idata, trace)["z"].abs().max()
        ratios.append(ess / seconds / rate)
        row(name, seconds, ess, ess / seconds, rate, ratios[-1], z)
    row("geometric mean", "", "", "", "", geometric_mean(ratios), "")
