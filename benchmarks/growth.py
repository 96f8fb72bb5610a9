"""Time and peak memory as the draws, groups and rows grow. Each case has its own process."""

import resource
import subprocess
import sys

import numpy as np
import pymc as pm
from scipy import special

import pymc_is as pmis
from benchmarks import header, quiet, row, timed
from models import everyday

QUIET = {"random_seed": 0, "progressbar": False}


def data(rows, columns):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, columns))
    return x, x.sum(axis=1) / 3 + rng.logistic(size=rows)


def is_right(idata, rows):
    """With this many rows, the logistic posterior is Laplace's Gaussian to 1% of an sd."""
    (x, y), beta = data(rows, 5), np.zeros(5)
    for _ in range(8):
        p = special.expit(x @ beta)
        covariance = np.linalg.inv((x.T * p * (1 - p)) @ x + np.eye(5))
        beta += covariance @ (x.T @ ((y > 0) - p) - beta)
    found, sd = pmis.summary(idata), np.sqrt(np.diag(covariance))
    return bool((np.abs([found["mean"] - beta, found["sd"] - sd]) < 0.01 * sd).all())


def regression(rows, logistic):
    x, y = data(rows, 5 if logistic else 4)
    with pm.Model() as model:
        line = x @ pm.Normal("beta", shape=x.shape[1])
        if logistic:
            pm.Bernoulli("y", logit_p=line, observed=y > 0)
        else:
            pm.Normal("y", line, pm.HalfNormal("sigma", 3), observed=y)
    return model


def random_intercepts(groups):
    """A logistic regression of 20 rows a group."""
    rng = np.random.default_rng(0)
    group, x = rng.integers(groups, size=20 * groups), rng.normal(size=20 * groups)
    y = rng.normal(0.3, 0.8, groups)[group] + 0.5 * x + rng.logistic(size=len(x)) > 0
    with pm.Model() as model:
        offsets = pm.HalfNormal("tau") * pm.Normal("z", shape=groups)
        line = pm.Normal("mu", 0, 2) + offsets[group] + pm.Normal("beta") * x
        pm.Bernoulli("y", logit_p=line, observed=y)
    return model


def annealed(draws):
    return pmis.sample(draws // 4, proposal="annealed", model=everyday.MODELS["irt_2pl"](), **QUIET)


def tail(function, draws):
    with pm.Model():
        return function(pm.Normal("x") > 5, draws // 4, max_draws=draws, **QUIET)


CASES = {
    "draws": (10**7, lambda n: pmis.sample(n // 4, model=regression(100, False), **QUIET)),
    "annealed draws": (4 * 40_960, annealed),
    "groups of 20 rows": (1000, lambda n: pmis.sample(model=random_intercepts(n), **QUIET)),
    "rows, logistic": (10**6, lambda n: pmis.sample(model=regression(n, True), **QUIET)),
    "rows, linear": (10**6, lambda n: pmis.sample(model=regression(n, False), **QUIET)),
    "draws of integrate": (10**8, lambda n: tail(pmis.integrate, n)),
    "draws of probability": (10**8, lambda n: tail(pmis.probability, n)),
}


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def measure(name):
    (size, run), imports = CASES[name], peak_megabytes()
    run(max(size // 1000, 10))
    tenth = timed(run, size // 10)[0]
    seconds, result = timed(run, size)
    peak = peak_megabytes() - imports
    stored = 0.0 if isinstance(result, pmis.Estimate) else result.nbytes / 1e6
    if name == "rows, logistic" and not is_right(result, size):
        raise SystemExit("The logistic regression is wrong.")
    row(f"{size:,} {name}", seconds, seconds / tenth, stored, peak)


def main(names):
    header("case", "seconds", "times a tenth's", "result, MB", "peak over the imports, MB")
    for name in names or CASES:
        subprocess.run([sys.executable, "-m", "benchmarks.growth", name], check=True)


if __name__ == "__main__":
    quiet()
    measure(sys.argv[1])
