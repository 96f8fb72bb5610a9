"""Large or awkward models, written as a user would write them, on seeded simulated data.

`MODELS` maps a name to a function returning a `pm.Model`.

reach.json has each judged variable's mean, sd and the mean's error from a NUTS run, with that run's
settings, divergences and worst r_hat. Where `log` is true, the figures are those of the variable's
logarithm. `python -m benchmarks reach remake` writes it.
"""

import json
from pathlib import Path

import numpy as np
import pymc as pm
from scipy.special import expit

from models.hard import horseshoe, volatility

REFERENCES = Path(__file__).with_suffix(".json")


def reference(name):
    return json.loads(REFERENCES.read_text())[name]["variables"]


def judged(model):
    """The names to compare. A network's weights can swap and change sign, its prediction cannot."""
    return ["prediction"] if "prediction" in model else [rv.name for rv in model.free_RVs]


def irt(people=1897, items=50, answers=20):
    """Two-parameter item response, in long format: 2,000 coordinates."""
    rng = np.random.default_rng(8)
    person = np.repeat(np.arange(people), answers)
    item = np.concatenate([rng.choice(items, answers, replace=False) for _ in range(people)])
    gap = rng.normal(size=people)[person] - rng.normal(0.2, 1, items)[item]
    y = rng.binomial(1, expit(rng.lognormal(0, 0.3, items)[item] * gap))
    with pm.Model() as model:
        ability = pm.Normal("ability", shape=people)
        slope = pm.LogNormal("slope", 0, pm.HalfNormal("slope_sd", 0.5), shape=items)
        centre, spread = pm.Normal("difficulty_mean", 0, 2), pm.HalfNormal("difficulty_sd", 2)
        difficulty = pm.Normal("difficulty", centre, spread, shape=items)
        pm.Bernoulli("y", logit_p=slope[item] * (ability[person] - difficulty[item]), observed=y)
    return model


def crossed(customers=800, shops=300, rows=6000):
    """Counts with two crossed, non-centred random effects: 1,100 levels."""
    rng = np.random.default_rng(9)
    customer, shop = rng.integers(customers, size=rows), rng.integers(shops, size=rows)
    x = rng.normal(size=(rows, 2))
    effects = rng.normal(0, 0.5, customers)[customer] + rng.normal(0, 0.3, shops)[shop]
    y = rng.poisson(np.exp(0.5 + x @ [0.3, -0.2] + effects))
    with pm.Model() as model:
        by_customer = pm.HalfNormal("customer_sd", 1) * pm.Normal("customer_z", shape=customers)
        by_shop = pm.HalfNormal("shop_sd", 1) * pm.Normal("shop_z", shape=shops)
        fixed = pm.Normal("intercept", 0, 2) + x @ pm.Normal("beta", 0, 1, shape=2)
        pm.Poisson("y", pm.math.exp(fixed + by_customer[customer] + by_shop[shop]), observed=y)
    return model


def network(rows=200, held_out=20, hidden=5):
    """A classifier of two half moons, with two hidden layers of tanh units."""
    rng = np.random.default_rng(10)
    n = rows + held_out
    y, angle = rng.integers(2, size=n), rng.uniform(0, np.pi, n)
    x = np.c_[y + (1 - 2 * y) * np.cos(angle), y / 2 + (1 - 2 * y) * np.sin(angle)]
    x += rng.normal(0, 0.2, x.shape)
    x = (x - x.mean(0)) / x.std(0)
    with pm.Model() as model:
        first = pm.Normal("w_in", shape=(2, hidden))
        second = pm.Normal("w_hidden", shape=(hidden, hidden))
        last = pm.Normal("w_out", shape=hidden)

        def chance(inputs):
            return pm.math.sigmoid(pm.math.tanh(pm.math.tanh(inputs @ first) @ second) @ last)

        pm.Deterministic("prediction", chance(x[rows:]))
        pm.Bernoulli("y", chance(x[:rows]), observed=y[:rows])
    return model


def hsgp(rows=133):
    """A crash's accelerations, whose mean and log sd are Hilbert-space Gaussian processes.

    The priors are those that brms chooses for the motorcycle data, with time scaled to a span of 1.
    """
    rng = np.random.default_rng(11)
    time = np.sort(2.4 + 55.2 * rng.beta(1.3, 1.8, rows))
    mean = -120 * np.exp(-(((time - 21) / 4.5) ** 2)) + 40 * np.exp(-(((time - 31) / 4.5) ** 2))
    sd = 1.5 + expit(time - 15) * (8 + 22 * np.exp(-(((time - 28) / 12) ** 2)))
    x = (time[:, None] - time.mean()) / np.ptp(time)

    def process(name, size):
        scale = pm.HalfStudentT(f"{name}_scale", nu=3, sigma=36)
        length = pm.InverseGamma(f"{name}_length", 1.125, 0.0177)
        cov = scale**2 * pm.gp.cov.ExpQuad(1, length)
        return pm.gp.HSGP(m=[size], L=[1.5], cov_func=cov).prior(name, X=x)

    with pm.Model() as model:
        mu = pm.StudentT("intercept", nu=3, mu=-13, sigma=36) + process("f", 40)
        log_sd = pm.StudentT("log_sd_intercept", nu=3, mu=0, sigma=10) + process("g", 20)
        pm.Normal("y", mu, pm.math.exp(log_sd), observed=rng.normal(mean, sd))
    return model


MODELS = {build.__name__: build for build in (horseshoe, volatility, irt, crossed, network, hsgp)}
