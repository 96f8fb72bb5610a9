"""Time series as recursions, which PyMC runs as a Scan and the reference as a loop.

Each gives its priors, its first state, and `step(math, last, state, parameters)`. That takes the
last observation, and returns the next one's mean and sd and the new state.
"""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import stats

from models.generated import priors
from models.generated.case import Case, pick, unit_of
from models.generated.quadrature import posterior


def autoregression(rng, unit):
    def step(m, last, state, v):
        mean = v["c"] + v["rho"] * last
        return mean, v["sigma"], [mean]

    level = priors.location(rng, "c", unit, unit)
    return [level, priors.correlation("rho", 0.6), priors.positive(rng, "sigma", unit)], [0.0], step


def arma(rng, unit):
    def step(m, last, state, v):
        mean = v["rho"] * last + v["theta"] * (last - state[0])
        return mean, v["sigma"], [mean]

    weights = [priors.correlation("rho", 0.6), priors.correlation("theta", 0.3)]
    return [*weights, priors.positive(rng, "sigma", unit)], [0.0], step


def smoothing(rng, unit):
    def step(m, last, state, v):
        level = v["alpha"] * last + (1 - v["alpha"]) * state[0]
        return level, v["sigma"], [level]

    return [priors.fraction(rng, "alpha", 0.4), priors.positive(rng, "sigma", unit)], [unit], step


def kalman_filter(rng, unit):
    def step(m, last, state, v):
        gain = state[1] / (state[1] + v["sigma"] ** 2)
        level, var = state[0] + gain * (last - state[0]), gain * v["sigma"] ** 2 + v["tau"] ** 2
        return level, m.sqrt(var + v["sigma"] ** 2), [level, var]

    scales = [priors.positive(rng, "sigma", unit), priors.positive(rng, "tau", unit / 2)]
    return scales, [0.0, 4 * unit**2], step


def garch(rng, unit):
    def step(m, last, state, v):
        var = v["omega"] + v["alpha"] * last**2 + 0.5 * (1 - v["alpha"]) * state[0]
        return 0 * var, m.sqrt(var), [var]

    floor = priors.positive(rng, "omega", unit**2 / 3, vague=False)
    return [floor, priors.fraction(rng, "alpha", 0.3)], [unit**2], step


def euler_growth(rng, unit):
    def step(m, last, state, v):
        size = state[0] + v["rate"] * state[0] * (1 - state[0] / (20 * unit))
        return size, v["sigma"], [size]

    return [priors.fraction(rng, "rate", 0.3), priors.positive(rng, "sigma", unit)], [unit], step


def series(rng):
    kind = pick(rng, autoregression, arma, smoothing, kalman_filter, garch, euler_growth, None)
    unit, n = unit_of(rng), pick(rng, 20, 40, 100)
    if kind is None:
        return hidden_markov(rng, unit, n)
    unknown, first, step = kind(rng, unit)
    names, y, state = [p.name for p in unknown], np.zeros(n + 1), first
    for t in range(n):
        mean, sd, state = step(np, y[t], state, {p.name: p.near for p in unknown})
        y[t + 1] = rng.normal(mean, sd)

    def scanned(last, *rest):
        values = dict(zip(names, rest[len(first) :], strict=True))
        mean, sd, state = step(pt, last, rest[: len(first)], values)
        return [mean, sd, *state]

    with pm.Model() as model:
        mean, sd, *_ = pytensor.scan(
            scanned,
            sequences=[pt.as_tensor(y[:-1])],
            outputs_info=[None, None, *(pt.as_tensor(np.float64(x)) for x in first)],
            non_sequences=[p.declare() for p in unknown],
            return_updates=False,
        )
        if stored := rng.random() < 0.4:
            mean = pm.Deterministic("forecast", mean)
        pm.Normal("y", mean, sd, observed=y[1:])

    def log_likelihood(v, _):
        total, state = 0, first
        for t in range(n):
            mean, sd, state = step(np, y[t], state, v)
            total = total - ((y[t + 1] - mean) / sd) ** 2 / 2 - np.log(np.sqrt(2 * np.pi) * sd)
        return total[:, 0], {}

    words = [f"Scan {kind.__name__}", f"{n} steps", f"unit {unit:g}", *map(str, unknown)]
    words.append("Deterministic" * stored)
    return Case(model, words, lambda: posterior(unknown, log_likelihood))


def hidden_markov(rng, unit, n):
    """Two states, which the forward algorithm sums out: in logs for PyMC, and rescaled here."""
    y = rng.normal(3 * (np.cumsum(rng.random(n) < 0.2) % 2), 1) * unit
    signs, means = np.array([[1, -1], [-1, 1]]), np.array([0, 3 * unit])
    unknown = [priors.fraction(rng, "stay", 0.8), priors.positive(rng, "sigma", unit)]
    with pm.Model() as model:
        stay, sigma = (p.declare() for p in unknown)
        forward = pytensor.scan(
            lambda emitted, last, moves: emitted + pt.logsumexp(last[:, None] + moves, axis=0),
            sequences=[pm.logp(pm.Normal.dist(means, sigma), y[:, None])],
            outputs_info=[pt.as_tensor(np.log([0.5, 0.5]))],
            non_sequences=[pt.log(0.5 + (stay - 0.5) * signs)],
            return_updates=False,
        )
        pm.Potential("y", pt.logsumexp(forward[-1]))

    def log_likelihood(v, _):
        total, p = 0, np.full((1, 2), 0.5)
        for emitted in stats.norm.pdf(y[:, None, None], means, v["sigma"]):
            p = (v["stay"] * p + (1 - v["stay"]) * p[:, ::-1]) * emitted
            total, p = total + np.log(p.sum(1)), p / p.sum(1, keepdims=True)
        return total, {}

    words = ["Scan hidden_markov", f"{n} steps", f"unit {unit:g}", *map(str, unknown)]
    return Case(model, words, lambda: posterior(unknown, log_likelihood))
