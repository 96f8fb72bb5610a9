"""Models of differential equations by PyMC's own class, on seeded simulated data.

`MODELS` maps a name to a function returning a `pm.Model`.
"""

import zlib

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.integrate import odeint

MODELS = {}
HOURS = np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 18, 24])


def registered(body):
    def build():
        with pm.Model() as model:
            body(np.random.default_rng(zlib.crc32(body.__name__.encode())))
        return model

    MODELS[body.__name__] = build
    return body


def equation(slope, times, n_states, n_theta):
    return pm.ode.DifferentialEquation(slope, times, n_states=n_states, n_theta=n_theta, t0=0)


def solved(slope, start, times, theta):
    return odeint(slope, start, np.r_[0, times], args=(theta,), rtol=1e-9, atol=1e-12)[1:]


def absorption(y, t, p):
    return [-p[0] * y[0], p[0] * y[0] - p[1] * y[1]]


@registered
def oral_dose(rng):
    y = rng.lognormal(np.log(solved(absorption, [100, 0], HOURS, [1.2, 0.15])[:, 1] / 20), 0.15)
    rates = [pm.LogNormal("ka", 0, 0.5), pm.LogNormal("ke", -2, 0.5)]
    level = equation(absorption, HOURS, 2, 2)(y0=[100, 0], theta=rates)[:, 1] / pm.LogNormal(
        "v", 3, 0.5
    )
    pm.LogNormal("y", pt.log(level), pm.HalfNormal("noise", 0.3), observed=y)


@registered
def epidemic(rng):
    def slope(y, t, p):
        return [-p[0] * y[0] * y[1], p[0] * y[0] * y[1] - p[1] * y[1]]

    days = np.arange(1.0, 41)
    y = rng.negative_binomial(
        20, 20 / (20 + 5000 * solved(slope, [0.998, 0.002], days, [0.6, 0.25])[:, 1])
    )
    seed = pm.Beta("seed", 2, 500)
    rates = [pm.LogNormal("beta", -0.7, 0.5), pm.LogNormal("gamma", -1.5, 0.5)]
    ill = equation(slope, days, 2, 2)(y0=[1 - seed, seed], theta=rates)[:, 1]
    pm.NegativeBinomial("y", mu=5000 * ill, alpha=pm.Gamma("alpha", 2, 0.1), observed=y)


@registered
def stiff_reaction(rng):
    def slope(y, t, p):
        slow, back, fast = p[0] * y[0], p[1] * y[1] * y[2], 3e7 * y[1] ** 2
        return [back - slow, slow - back - fast, fast]

    times = np.geomspace(0.1, 1000, 15)
    y = rng.normal(solved(slope, [1, 0, 0], times, [0.04, 1e4])[:, 0], 0.01)
    rates = [pm.LogNormal("slow", -3, 0.5), pm.LogNormal("back", 9, 0.5)]
    left = equation(slope, times, 3, 2)(y0=[1, 0, 0], theta=rates)[:, 0]
    pm.Normal("y", left, pm.HalfNormal("noise", 0.05), observed=y)


@registered
def twelve_patients(rng, n=12):
    def slope(y, t, p):
        return [-p[0] * y[0], p[0] * y[0] - p[1] * y[1] / (30 + y[1])]

    true = np.array([1.2, 10]) * rng.lognormal(0, 0.25, (n, 2))
    y = rng.lognormal(np.log([solved(slope, [100, 0], HOURS, p)[:, 1] for p in true]), 0.1)
    typical, spread = pm.Normal("typical", [0, 2.3], 0.5), pm.HalfNormal("spread", 0.5, shape=2)
    own, course = (
        pt.exp(pm.Normal("own", typical, spread, shape=(n, 2))),
        equation(slope, HOURS, 2, 2),
    )
    level = pt.stack([course(y0=[100, 0], theta=[own[i, 0], own[i, 1]])[:, 1] for i in range(n)])
    pm.LogNormal("y", pt.log(level), pm.HalfNormal("noise", 0.3), observed=y)


@registered
def predators(rng):
    """Lotka and Volterra's cycles, whose likelihood has false modes in the period."""

    def slope(y, t, p):
        return [(p[0] - p[1] * y[1]) * y[0], (p[3] * y[0] - p[2]) * y[1]]

    years = np.arange(1.0, 21)
    y = rng.lognormal(np.log(solved(slope, [33, 6], years, [0.55, 0.028, 0.8, 0.024])), 0.2)
    rates = pm.LogNormal("rates", np.log([1, 0.05, 1, 0.05]), 0.6)
    counts = equation(slope, years, 2, 4)(y0=pm.LogNormal("start", 2.3, 1, shape=2), theta=rates)
    pm.LogNormal("y", pt.log(counts), pm.LogNormal("noise", -1, 1), observed=y)


@registered
def forced_spring(rng):
    """A damped oscillator under a periodic force, with a vague prior on its own frequency."""

    def slope(y, t, p):
        return [y[1], np.cos(1.3 * t) - p[0] ** 2 * y[0] - p[1] * y[1]]

    times = np.linspace(0.4, 24, 60)
    y = rng.normal(solved(slope, [1, 0], times, [3.7, 0.1])[:, 0], 0.15)
    rates = [pm.LogNormal("frequency", 0.5, 0.7), pm.LogNormal("damping", -2, 0.7)]
    place = equation(slope, times, 2, 2)(y0=[1, 0], theta=rates)[:, 0]
    pm.Normal("y", place, pm.HalfNormal("noise", 0.5), observed=y)
