"""Annealing over 100 seeds: coverage of the 95% intervals, and what a rushed run lets through."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache
from unittest import mock

import numpy as np
import pymc as pm
from scipy import special

import pymc_is as pmis
from benchmarks import header, quiet, row
from models import hard

SEEDS = 100


def skewed():
    """Thirty rates, each with a few counts."""
    y = np.arange(30) % 4
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 1, 1, shape=30), observed=y)
    return hard.Case(model, {"rate": (1 + y) / 2}, -(1 + y).sum() * np.log(2))


def shares():
    y, alpha = np.arange(12) % 5, np.full(12, 0.8)
    with pm.Model() as model:
        pm.Multinomial("y", y.sum(), pm.Dirichlet("p", alpha), observed=y)
    logs = [special.gammaln(a).sum() - special.gammaln(a.sum()) for a in (alpha + y, alpha)]
    orders = special.gammaln(y.sum() + 1) - special.gammaln(y + 1).sum()
    return hard.Case(model, {"p": (alpha + y) / (alpha + y).sum()}, logs[0] - logs[1] + orders)


TARGETS = {
    "funnel": hard.funnel,
    "centred schools": hard.centred_schools,
    "poisson intercepts": hard.random_intercepts,
    "skewed rates": skewed,
    "dirichlet": shares,
    "unknown count": hard.unknown_count,
}
RUSHED = ("funnel", "poisson intercepts")
_NO_RETRY = {"annealing.effort._EVEN": 0, "annealing.effort._BUDGET_RANGE": (0, 0)}
FAULTS = {
    "one temperature": _NO_RETRY
    | {
        "annealing.schedule._FEWEST_TEMPERATURES": 1,
        "annealing.schedule._MOST_TEMPERATURES": 1,
    },
    "five moves of warm-up": _NO_RETRY
    | {
        f"annealing.warmup.{name}": value
        for name, value in {
            "_MOST_DESCENTS": 1,
            "_DESCENT_MOVES": 3,
            "_MOST_WINDOWS": 1,
            "_MOST_CLIMBS": 0,
            "_WINDOW": 2,
            "_SEARCHES": (),
        }.items()
    }
    | {"annealing.schedule._MOST_TEMPERATURES": 16},
}


@cache
def _case(name):
    return TARGETS[name]()


def study(name, seeds, fault=None):
    """Each quantity's coverage, the share of runs that warn, and that are silently wrong."""
    quiet()
    case, covered, warned, wrong = _case(name), [], [], []
    truths = [*case.means.values(), case.log_evidence]
    for seed in seeds:
        with warnings.catch_warnings(), ExitStack() as patches:
            warnings.simplefilter("ignore", pmis.ImportanceWarning)
            for setting, value in FAULTS.get(fault, {}).items():
                patches.enter_context(mock.patch(f"pymc_is.{setting}", value))
            options = {"random_seed": seed, "progressbar": False, "cores": 1}
            idata = pmis.sample(model=case.model, proposal="annealed", **options)
            found = [*(pmis.expect(v, idata) for v in case.means), pmis.log_evidence(idata)]
        pairs = list(zip(found, truths, strict=True))
        covered.append(np.hstack([(e.ci()[0] <= t) & (t <= e.ci()[1]) for e, t in pairs]))
        warned.append(not pmis.diagnose(idata).reliable)
        wrong.append(any(e.reliable and np.any(np.abs(e.value - t) > 5 * e.mcse) for e, t in pairs))
    return np.mean(covered, axis=0), np.mean(warned), np.mean(wrong)


def main(names):
    rushed = [f"{fault}: flagged; silently wrong" for fault in FAULTS]
    header("target", "means covered (least, most)", "evidence covered", "flagged", *rushed)
    with ProcessPoolExecutor() as pool:
        jobs = {
            name: [
                pool.submit(study, name, range(SEEDS), fault)
                for fault in (None, *FAULTS)[: 3 if name in RUSHED else 1]
            ]
            for name in names or TARGETS
        }
        for name, futures in jobs.items():
            (covered, warned, _), *others = (future.result() for future in futures)
            means = 100 * covered[:-1]
            cells = [f"{100 * flagged:g}; {100 * wrong:g}" for _, flagged, wrong in others]
            spread = f"{means.mean():.1f} ({means.min():g}, {means.max():g})"
            row(name, spread, 100 * covered[-1], 100 * warned, *(cells or [""] * len(FAULTS)))
