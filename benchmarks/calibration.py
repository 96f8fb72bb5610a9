"""Coverage of the 95% intervals, and what is flagged, over 200 seeds."""

import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

import pymc_is as pmis
from benchmarks import header, quiet, row
from models import hard, posteriors
from models.small import half_normal, normal_mean, prior, unnormalized

SEEDS = 200
METHODS = {"iid": {"method": "iid"}, "stratified": {"strata": 8}, "qmc": {"method": "qmc"}}


@dataclass
class Setup:
    """`run(**options)` gives estimates, whose exact values are `truths`."""

    run: Callable
    truths: list


def posterior(model, means, log_evidence=None, **fixed):
    def run(**options):
        idata = pmis.sample(model=model, **(fixed | options))
        found = [pmis.expect(name, idata) for name in means]
        return found + [pmis.log_evidence(idata)] * (log_evidence is not None)

    return Setup(run, [*means.values(), *[log_evidence] * (log_evidence is not None)])


def of_case(case):
    return posterior(case.model, case.means, case.log_evidence)


def single(function, f, model, truth, **fixed):
    return Setup(lambda **options: [function(f, 4096, model=model, **(fixed | options))], [truth])


def conjugate(**fixed):
    model, mean, _, evidence = normal_mean()
    return posterior(model, {"mu": mean}, evidence, **fixed)


def coin():
    with pm.Model() as model:
        pm.Binomial("y", 12, pm.Beta("p", 0.5, 0.5), observed=1)
    evidence = np.log(12) + special.betaln(1.5, 11.5) - special.betaln(0.5, 0.5)
    return posterior(model, {"p": 1.5 / 13}, evidence)


def normal_tail(level, **fixed):
    model = prior(pm.Normal)
    return single(pmis.probability, model["x"] > level, model, stats.norm.sf(level), **fixed)


def posterior_tail():
    model, mean, sd, _ = normal_mean()
    return single(pmis.probability, model["mu"] < -1, model, stats.norm.cdf(-1, mean, sd))


def gaussian(proposal, size=()):
    model = unnormalized(lambda x: -((x**2).sum()) / 2, shape=size)
    squares = Setup(
        lambda **options: [
            pmis.expect(
                lambda x: x**2, idata := pmis.sample(model=model, proposal=proposal, **options)
            ),
            pmis.log_evidence(idata),
        ],
        [1.0, np.prod(size) * np.log(2 * np.pi) / 2],
    )
    return squares


def sharp():
    y = np.random.default_rng(0).normal(1, 1, (400, 3))
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 3, shape=3), observed=y)
    return posterior(model, {"mu": y.sum(0) / (400 + 1 / 9)}, proposal="prior")


def damped(rate):
    model = unnormalized(lambda x: -x - pt.log1p(x), pm.HalfFlat)
    return posterior(
        model, {"x": 0.676875028}, np.log(0.596347362), proposal=pm.Exponential.dist(rate)
    )


def two_tails():
    model = prior(pm.Normal)
    truth = 2 * stats.norm.sf(4)
    return single(pmis.probability, abs(model["x"]) > 4, model, truth, proposal=pm.Normal.dist(4))


GOOD = {
    "conjugate normal": conjugate,
    "conjugate normal, the prior": lambda: conjugate(proposal="prior"),
    "half-normal, Exponential(2)": lambda: posterior(
        half_normal(),
        {"x": np.sqrt(2 / np.pi)},
        np.log(np.pi / 2) / 2,
        proposal=pm.Exponential.dist(2),
    ),
    "beta-binomial": coin,
    "two modes": lambda: of_case(hard.two_modes()),
    "unknown count": lambda: of_case(hard.unknown_count()),
    "integral of exp(x²)": lambda: single(
        pmis.integrate, lambda x: np.exp(x**2), prior(pm.Uniform), 1.462651745907182
    ),
    "P(X > 5), Normal(5, 1)": lambda: normal_tail(5, proposal=pm.Normal.dist(5)),
    "P(X > 6)": lambda: normal_tail(6),
    "a posterior's tail": posterior_tail,
}
REAL = {
    name: lambda name=name: of_case(hard.real(name))
    for name in ("kidiq", "mesquite", "ar5", "gp_regr", "eight_schools")
}
BAD = {
    "too narrow: sd 0.3": lambda: gaussian(pm.Normal.dist(0, 0.3)),
    "too narrow: sd 0.55": lambda: gaussian(pm.Normal.dist(0, 0.55)),
    "too narrow in 10 dimensions": lambda: gaussian(pm.Normal.dist(0, 0.7), (10,)),
    "3 sd off": lambda: gaussian(pm.Normal.dist(3, 1)),
    "8 sd off": lambda: gaussian(pm.Normal.dist(8, 1)),
    "too wide in 20 dimensions": lambda: gaussian(pm.Normal.dist(0, 2), (20,)),
    "infinite variance: rate 3": lambda: damped(3.0),
    "infinite variance: rate 6": lambda: damped(6.0),
    "Normal for Student-t": lambda: posterior(
        prior(pm.StudentT, 3), {"x": 0.0}, 0.0, proposal=pm.Normal.dist(0, 1.5)
    ),
    "a mean that does not exist": lambda: posterior(prior(pm.HalfCauchy, 1), {"x": np.inf}),
    "the prior for a sharp posterior": sharp,
    "a rare event from the prior": lambda: normal_tail(4, proposal="prior"),
    "one tail of two": two_tails,
}


@cache
def _setup(name):
    return (GOOD | REAL | BAD)[name]()


def study(name, method, seeds):
    """Each quantity's coverage, the share of runs that warn, and that are silently wrong."""
    quiet()
    setup, covered, warned, wrong = _setup(name), [], [], []
    for seed in seeds:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pmis.ImportanceWarning)
            found = setup.run(random_seed=seed, progressbar=False, cores=1, **METHODS[method])
        pairs = list(zip(found, setup.truths, strict=True))
        covered.append(
            np.concatenate([np.ravel((e.ci()[0] <= t) & (t <= e.ci()[1])) for e, t in pairs])
        )
        warned.append(not all(e.reliable for e in found))
        wrong.append(any(e.reliable and np.any(np.abs(e.value - t) > 5 * e.mcse) for e, t in pairs))
    return np.mean(covered, axis=0), np.mean(warned), np.mean(wrong)


def main(names):
    good = GOOD | (REAL if posteriors.POSTERIORDB else {})
    tables = {"covered (least, most); warned": good, "flagged; silently wrong": BAD}
    with ProcessPoolExecutor() as pool:
        for title, setups in tables.items():
            header(title, *METHODS)
            chosen = [name for name in setups if not names or name in names]
            jobs = {n: [pool.submit(study, n, m, range(SEEDS)) for m in METHODS] for n in chosen}
            for name, futures in jobs.items():
                cells = [
                    f"{100 * c.mean():.1f} ({100 * c.min():g}, {100 * c.max():g}); {100 * warned:g}"
                    if setups is good
                    else f"{100 * warned:g}; {100 * wrong:g}"
                    for c, warned, wrong in (future.result() for future in futures)
                ]
                row(name, *cells)
