"""Long series, a map and crossed effects: latent fields of thousands of coordinates.

`MODELS` maps a name to a function returning a `pm.Model`, whose one argument is its size. The data
are simulated, with a seed that comes from the name.

fields.json has the mean, sd and the mean's error of each variable at the default size: exact for
drifting_regression, and from a NUTS run for the rest. Of a long variable it keeps the elements at
`index`. Where `log` is true, the figures are those of the variable's logarithm.
`python -m benchmarks fields remake` writes it.
"""

import json
import zlib
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

REFERENCES = Path(__file__).with_suffix(".json")


def reference(name):
    return json.loads(REFERENCES.read_text())[name]["variables"]


def log_evidence(name):
    """The exact value at the default size, or None where there is none."""
    return json.loads(REFERENCES.read_text())[name].get("log_evidence")


def _rng(name):
    return np.random.default_rng(zlib.crc32(name.encode()))


def walk(name, step, start_sd, n):
    return pm.GaussianRandomWalk(name, sigma=step, init_dist=pm.Normal.dist(0, start_sd), shape=n)


def autoregression(rng, n, rho, sd):
    x = np.zeros(n)
    for t in range(1, n):
        x[t] = rho * x[t - 1] + sd * rng.normal()
    return x


def lattice(side):
    """The adjacency of a square map, and a smooth surface on it."""
    area = np.arange(side**2)
    row, column = np.divmod(area, side)
    touch = np.zeros((side**2, side**2), dtype=int)
    for first, gap in [(area[column < side - 1], 1), (area[row < side - 1], side)]:
        touch[first, first + gap] = touch[first + gap, first] = 1
    return touch, 0.4 * np.sin(row / 5) * np.cos(column / 7)


def drifting_data(n=1100):
    """The covariate and the response of `drifting_regression`."""
    rng = _rng("drifting_regression")
    x = rng.normal(size=n)
    y = np.cumsum(0.03 * rng.normal(size=n)) + (0.5 + np.cumsum(0.02 * rng.normal(size=n))) * x
    return x, rng.normal(y, 0.1)


def drifting_regression(n=1100):
    """A regression whose level and slope are random walks."""
    x, y = drifting_data(n)
    with pm.Model() as model:
        level = walk("level", pm.Exponential("level_step", 20), 10, n)
        slope = walk("slope", pm.Exponential("slope_step", 20), 10, n)
        pm.Normal("y", level + slope * x, pm.HalfNormal("noise", 0.5), observed=y)
    return model


def long_volatility(n=2900):
    """Returns with heavy tails, whose log scale is a random walk."""
    rng = _rng("long_volatility")
    y = np.exp(autoregression(rng, n, 0.985, 0.09) - 4.9) * rng.standard_t(9, n)
    with pm.Model() as model:
        path = walk("path", pm.Exponential("step", 10), 100, n)
        pm.StudentT("y", nu=pm.Exponential("tails", 0.1), sigma=pt.exp(path), observed=y)
    return model


def daily_counts(n=2000):
    """Counts with a weekly pattern, and a trend written as a non-centred `cumsum`."""
    rng, day = _rng("daily_counts"), np.arange(n) % 7
    y = rng.poisson(np.exp(2.5 + np.cumsum(0.02 * rng.normal(size=n)) + rng.normal(0, 0.2, 7)[day]))
    with pm.Model() as model:
        trend = pt.cumsum(pm.HalfNormal("step", 0.1) * pm.Normal("z", shape=n))
        week = pm.ZeroSumNormal("week", 0.5, shape=7)
        pm.Poisson("y", pt.exp(pm.Normal("level", 2, 2) + trend + week[day]), observed=y)
    return model


def disease_map(side=45):
    """Besag, York and Mollié's model on a square map: two latents for each area."""
    rng = _rng("disease_map")
    (touch, surface), x = lattice(side), rng.normal(size=side**2)
    expected = rng.gamma(8, 3, side**2)
    y = rng.poisson(expected * np.exp(surface + 0.2 * x + rng.normal(0, 0.1, side**2)))
    with pm.Model() as model:
        spatial = pm.HalfNormal("spatial_sd") * pm.ICAR("spatial", W=touch)
        local = pm.HalfNormal("local_sd") * pm.Normal("local", shape=side**2)
        risk = pt.exp(pm.Normal("a") + pm.Normal("b") * x + spatial + local)
        pm.Poisson("y", expected * risk, observed=y)
    return model


def crossed_answers(n=30_000):
    """Right and wrong answers, with crossed effects of 2,000 pupils, 300 items and 40 raters.

    The numbers of levels are in proportion to the number of answers.
    """
    rng, sds = _rng("crossed_answers"), {"pupil": 0.8, "item": 0.6, "rater": 0.3}
    sizes = {k: max(n // each, 3) for k, each in {"pupil": 15, "item": 100, "rater": 750}.items()}
    levels = {k: rng.integers(size, size=n) for k, size in sizes.items()}
    logit = sum(rng.normal(0, sds[k], size)[levels[k]] for k, size in sizes.items())
    with pm.Model() as model:
        effects = {k: pm.Normal(k, 0, pm.HalfNormal(f"{k}_sd"), shape=sizes[k]) for k in sizes}
        predictor = pm.Normal("a", 0, 2) + sum(effects[k][levels[k]] for k in sizes)
        pm.Bernoulli("y", logit_p=predictor, observed=rng.binomial(1, expit(logit)))
    return model


MODELS = {
    build.__name__: build
    for build in (drifting_regression, long_volatility, daily_counts, disease_map, crossed_answers)
}
