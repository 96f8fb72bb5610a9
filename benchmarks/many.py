"""Many data sets: `sample_many` against nutpie, compiled once and refitted by `with_data`.

nutpie and the plain loop of `pmis.sample` are timed on a few sets, and scaled. `many growth` has
the time and the peak memory for 10,000 and 100,000 sets.
"""

import resource

import numpy as np
import nutpie
import pymc as pm

import pymc_is as pmis
from benchmarks import doubts, header, row, timed
from models import many

COUNTS = {"logistic": 1000, "robust": 1000, "rates": 1000}
COUNTS |= {"schools": 300, "centred_schools": 300, "counts": 300}
#: A variable, and a function that gives its exact mean and the log evidence.
EXACT = dict.fromkeys(["schools", "centred_schools"], ("tau", many.exact_schools))
EXACT["rates"] = ("rate", many.exact_rates)
REFITS = 12
QUIET = {"random_seed": 1, "progressbar": False}


def a_refit(model, data):
    """The median seconds of nutpie, and of `pmis.sample`."""
    sets = [{name: x[i] for name, x in data.items()} for i in range(REFITS)]
    compiled = nutpie.compile_pymc_model(model)

    def theirs(one):
        nutpie.sample(compiled.with_data(**one), chains=4, cores=2, progress_bar=False)

    def ours(one):
        pm.set_data(one, model=model)
        pmis.sample(model=model, **QUIET)

    return [np.median([timed(fit, one)[0] for one in sets]) for fit in (theirs, ours)]


def coverage(name, idata, data):
    """Of the means and of the evidences, in percent; and the largest z of a mean."""
    if name not in EXACT:
        return "", "", ""
    variable, exact = EXACT[name]
    found, truths = (pmis.expect(variable, idata), pmis.log_evidence(idata)), map(exact, data["y"])
    pairs = list(zip(found, map(np.array, zip(*truths, strict=True)), strict=True))
    held = [100 * np.mean((x.ci()[0] < truth) & (truth < x.ci()[1])) for x, truth in pairs]
    return *held, np.max(np.abs(found[0].value - pairs[0][1]) / found[0].mcse)


def growth():
    header("sets", "draws a set", "seconds", "peak GB")
    model, simulate = many.rates()
    for count in (10_000, 100_000):
        data = simulate(np.random.default_rng(0), count)
        seconds, idata = timed(pmis.sample_many, data, model=model, **QUIET)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        row(count, idata["weighted_stats"]["log_weight"][0].size, seconds, peak)
        del idata


def main(names):
    if "growth" in names:
        return growth()
    checks = ("reliable", "least ESS", "means covered", "evidences covered", "worst z")
    header("model", "sets", "seconds", "nutpie's", "ratio", "a plain loop's ratio", *checks)
    for name in names or COUNTS:
        (model, simulate), count = many.MODELS[name](), COUNTS[name]
        data = simulate(np.random.default_rng(0), count)
        with doubts():
            seconds, idata = timed(pmis.sample_many, data, model=model, **QUIET)
            least = min(pmis.expect(x.name, idata).ess.min() for x in model.free_RVs)
            quality = int(pmis.diagnose(idata)["reliable"].sum()), least
            quality += coverage(name, idata, data)
            theirs, loop = a_refit(model, data)
        row(name, count, seconds, count * theirs, seconds / count / theirs, loop / theirs, *quality)
