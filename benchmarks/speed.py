"""Effective draws a second, for the worst mean, against nutpie.

`speed everyday` and `speed posteriors` run one table.
"""

import arviz as az
import numpy as np
import nutpie
import pymc as pm

import pymc_is as pmis
from benchmarks import geometric_mean, header, row, timed
from models import everyday, posteriors

#: Each table's models, our draws a chain, and our seeds.
TABLES = {"posteriors": (posteriors, 16384, 16), "everyday": (everyday, 16384, 12)}
NUTS_DRAWS = 4000
#: For a model whose every gradient goes through this many rows, NUTS takes its default draws.
TALL, TALL_DRAWS = 50_000, 1000


def means_of(idata, known):
    """On the log scale where the reference is."""
    weights = np.exp((logs := idata["weighted_stats"]["log_weight"].values) - logs.max())
    draws = [
        (np.log if known[v].get("log") else np.asarray)(
            idata["weighted_draws"][v].values[weights > 0]
        )
        for v in known
    ]
    return np.concatenate([np.average(x, 0, weights[weights > 0]).ravel() for x in draws])


def ours(build, known, draws, seeds):
    """The mean time of a call, and the least ESS that the errors across seeds show.

    Each call gets a model that is built anew, so nothing that an earlier one found is at hand.
    """
    times, means = [], []
    for seed in range(seeds):
        options = {"model": build(), "cores": 2, "progressbar": False}
        seconds, idata = timed(pmis.sample, draws, random_seed=seed, **options)
        times.append(seconds)
        means.append(means_of(idata, known))
    mean, sd, mcse = (
        np.concatenate([np.ravel(known[v][key]) for v in known]) for key in ("mean", "sd", "mcse")
    )
    squared_error = np.where(
        mcse > 0, np.var(means, axis=0, ddof=1), np.mean((means - mean) ** 2, axis=0)
    )
    return np.mean(times), np.min(sd**2 / squared_error)


def theirs(model, known):
    """The effective draws a second of the better adaptation."""

    def rate(seconds, trace):
        ess = az.ess(trace, var_names=list(known), method="mean")
        return min(float(ess[v].min()) for v in known) / seconds

    tall = sum(np.size(model.rvs_to_values[rv].eval()) for rv in model.observed_RVs) >= TALL
    options = {"draws": TALL_DRAWS if tall else NUTS_DRAWS, "chains": 4, "cores": 2}
    if model.discrete_value_vars:  # nutpie takes none, so PyMC's own steps run, less their set-up
        trace = pm.sample(model=model, random_seed=0, progressbar=False, **options)
        return rate(trace["posterior"].attrs["sampling_time"], trace)
    compiled, options = nutpie.compile_pymc_model(model), options | {"progress_bar": False}
    return max(
        rate(*timed(nutpie.sample, compiled, adaptation=adaptation, seed=0, **options))
        for adaptation in ("diag", "low_rank")
    )


def main(names):
    chosen = [name for name in names if name not in TABLES]
    for title in [name for name in names if name in TABLES] or TABLES:
        source, draws, seeds = TABLES[title]
        header("model", "seconds", "ESS", "ESS/s", "nutpie's ESS/s", "ratio")
        ratios = []
        for name in [name for name in source.MODELS if name in chosen or not chosen]:
            build, known = source.MODELS[name], source.reference(name)
            (seconds, ess), rate = ours(build, known, draws, seeds), theirs(build(), known)
            ratios.append(ess / seconds / rate)
            row(name, seconds, ess, ess / seconds, rate, ratios[-1])
        summaries = {"geometric mean": geometric_mean, "median": np.median, "least": min}
        for label, summary in summaries.items() if ratios else ():
            row(label, "", "", "", "", float(summary(ratios)))
