"""Coverage of the 95% intervals of quantiles, sds and the ends of `summary`'s interval.

Arguments choose among the kinds of draws.
"""

from functools import cache

import numpy as np
import pymc as pm
from scipy import optimize, stats

import pymc_is as pmis
from benchmarks import doubts, header, row

LEVELS = (0.025, 0.5, 0.975)
PROB = 0.94
#: The options of `sample`, and the number of seeds. The proposal is the prior unless named.
KINDS = {
    "iid": ({"method": "iid", "draws": 2048}, 200),
    "sobol": ({"method": "qmc", "draws": 2048}, 200),
    "stratified": ({"strata": {"gamma": 25}, "draws": 2048}, 200),
    "fitted": ({"proposal": "auto"}, 100),
    "annealed": ({"proposal": "annealed"}, 100),
}
EXACT = {
    "normal": stats.norm(0.5, 0.5**0.5),
    "gamma": stats.gamma(3, scale=0.5),
    "beta": stats.beta(2, 9),
    "exponential": stats.expon(scale=0.5),
}


@cache
def target():
    """Four independent conjugate posteriors. The last has its mode at the bound."""
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("normal"), observed=1.0)
        pm.Poisson("count", pm.Gamma("gamma", 2, 1), observed=1)
        pm.Binomial("hits", 9, pm.Beta("beta", 1, 1), observed=1)
        pm.Poisson("none", pm.Exponential("exponential", 1), observed=0)
    return model


@cache
def exact_ends(name, shortest):
    law, below = EXACT[name], (1 - PROB) / 2
    if shortest:
        below = optimize.minimize_scalar(
            lambda p: law.ppf(p + PROB) - law.ppf(p),
            bounds=(0, 1 - PROB),
            method="bounded",
            options={"xatol": 1e-12},
        ).x
    return law.ppf([below, below + PROB])


def scores(idata):
    """For each quantity, the targets' errors over the half-widths of their 95% intervals."""

    def stacked(normal, gamma, beta, exponential):
        return np.stack([normal, gamma, beta, exponential], axis=-1)

    found = pmis.quantile(stacked, LEVELS, idata)
    truth = np.transpose([law.ppf(LEVELS) for law in EXACT.values()])
    ratios = (found.value - truth) / (found.ci()[1] - found.value)
    result = dict(zip((f"q {q}" for q in LEVELS), ratios, strict=True))
    for kind in ("eti", "hdi"):
        table = pmis.summary(idata, list(EXACT), ci_prob=PROB, ci_kind=kind)
        ends = np.transpose([exact_ends(name, kind == "hdi") for name in EXACT])
        truths = [[law.std() for law in EXACT.values()], *ends]
        names = ("sd", f"{kind} low", f"{kind} high")
        for name, column, exact in zip(names, table.columns[1:4], truths, strict=True):
            result[name] = ((table[column] - exact) / (1.96 * table[f"mcse_{column}"])).to_numpy()
    return result


def study(kind, seeds, **options):
    """For each quantity, its scores as (seed, target)."""
    options = {"proposal": "prior", "model": target(), **KINDS[kind][0], **options}
    runs = [
        scores(pmis.sample(random_seed=seed, progressbar=False, cores=1, **options))
        for seed in range(seeds)
    ]
    return {name: np.array([run[name] for run in runs]) for name in runs[0]}


def main(cases):
    for i, kind in enumerate(cases or KINDS):
        with doubts() as messages:
            found = study(kind, KINDS[kind][1])
        if i == 0:
            header("draws", *found, "warnings")
        covered = [100 * (np.abs(ratios) <= 1).mean(axis=0) for ratios in found.values()]
        row(kind, *(f"{c.mean():.1f} ({c.min():g}-{c.max():g})" for c in covered), len(messages))
