"""Effective draws a second for what a modeller reports, against a compiled nutpie and az.summary.

Both sides have their default arguments, and ours gets a model that it has not met. Each counts its
worst 89% interval end, sd and HDI end among the continuous free variables, by their spread over
seeds. `intervals robust 20` takes one model, and 20 seeds.
"""

import arviz as az
import numpy as np
import nutpie
import pymc as pm

import pymc_is as pmis
from benchmarks import geometric_mean, header, row, timed
from benchmarks.reach import number_in
from models import everyday

SEEDS, PROB, TAILS = 8, 0.89, np.array([0.055, 0.945])
#: Half the span of probabilities over which the density at an end is measured.
SPAN = 0.01


def columns(draws, names):
    """As (draw, element)."""
    return np.hstack([draws[k].values.reshape(-1, draws[k][0, 0].size) for k in names])


def ours(build, names, seeds):
    """The mean seconds of `sample` and of `summary`, each seed's figures, and the last result."""
    times, found = [], []
    for seed in range(seeds):
        seconds, idata = timed(pmis.sample, model=build(), random_seed=seed, progressbar=False)
        times.append([seconds, timed(pmis.summary, idata)[0]])
        eti, hdi = (pmis.summary(idata, names, ci_prob=PROB, ci_kind=k) for k in ("eti", "hdi"))
        found.append([*eti.to_numpy().T[1:4], *hdi.to_numpy().T[2:4]])
    return np.mean(times, axis=0), np.array(found), idata


def theirs(model, names, seeds):
    """nutpie takes no discrete variable, so there PyMC's own steps run, less their set-up."""
    compiled = None if model.discrete_value_vars else nutpie.compile_pymc_model(model)
    times, found, options = [], [], {"chains": 4, "cores": 2}
    for seed in range(seeds):
        if compiled:
            seconds, trace = timed(
                nutpie.sample, compiled, seed=seed, progress_bar=False, **options
            )
        else:
            trace = pm.sample(model=model, random_seed=seed, progressbar=False, **options)
            seconds = trace["posterior"].attrs["sampling_time"]
        stored = [x.name for x in (*model.free_RVs, *model.deterministics)]
        times.append(seconds + timed(az.summary, trace, var_names=stored)[0])
        x = np.sort(columns(trace["posterior"], names), axis=0)
        span = int(PROB * len(x))
        start, own = (x[span:] - x[:-span]).argmin(axis=0), np.arange(x.shape[1])
        found.append([x.std(0), *np.quantile(x, TAILS, 0), x[start, own], x[start + span, own]])
    return np.median(times), np.array(found)


def least_ess(found, draws):
    """Of the ends, the sds and the HDI ends. The last two are counted as a normal's would be."""
    variances, sds = found.var(axis=0, ddof=1), draws.std(axis=0)
    slopes = np.diff(np.quantile(draws, TAILS[:, None] + [-SPAN, SPAN], 0), axis=1)[:, 0] / 2 / SPAN
    ends = TAILS.prod() * slopes**2 / variances[1:3]
    return np.array([ends.min(), (sds**2 / 2 / variances[0]).min(), (sds**2 / variances[3:]).min()])


def main(words):
    seeds, ratios = number_in(words, SEEDS), []
    titles = ("ends' ESS", "nutpie's seconds", "its ends' ESS", "ratio: ends", "sds", "HDI ends")
    header("model", "annealed", "sample", "summary", *titles)
    for name in [name for name in words if name in everyday.MODELS] or everyday.MODELS:
        model = everyday.MODELS[name]()
        names = [x.name for x in model.free_RVs if x.dtype.startswith("float")]
        times, found, idata = ours(everyday.MODELS[name], names, seeds)
        seconds, other = theirs(model, names, seeds)
        mine, nuts = (least_ess(x, columns(idata["posterior"], names)) for x in (found, other))
        ratios.append(mine / times.sum() / (nuts / seconds))
        annealed = "yes" * ("annealed" in pmis.diagnose(idata).proposal)
        row(name, annealed, *times, mine[0], seconds, nuts[0], *ratios[-1])
    for label, summary in {"geometric mean": geometric_mean, "least": min}.items():
        row(label, *[""] * 6, *map(summary, np.transpose(ratios)))
