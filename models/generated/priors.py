"""Priors, each written for PyMC and for SciPy."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import special, stats

from models.generated.case import pick


@dataclass(frozen=True)
class Prior:
    """A scalar. `near` is a plausible value, and `unit` a plausible change. Flat has no `law`."""

    name: str
    family: str
    arguments: dict
    law: object
    near: float
    unit: float = 1.0

    def __str__(self):
        return f"{self.name}~{self.family}"

    @property
    def normalized(self):
        return self.law is not None

    @property
    def bounds(self):
        return self.law.support() if self.law else (-np.inf, np.inf)

    @property
    def log(self):
        return self.bounds == (0, np.inf)

    @property
    def start(self):
        low, high = self.bounds
        if np.isfinite(high):
            return [special.logit((self.near - low) / (high - low))]
        return [np.log(self.near) if self.log else self.near]

    @property
    def spread(self):
        return [0.3 if np.isfinite(self.bounds[0]) else 0.3 * self.unit]

    def at(self, x):
        """The values at a column of real numbers, and those numbers' log density."""
        low, high = self.bounds
        value, jacobian = (np.exp(x), x) if self.log else (x, 0 * x)
        if np.isfinite(high):
            value = low + (high - low) * special.expit(x)
            jacobian = np.log(high - low) + special.log_expit(x) + special.log_expit(-x)
        return value, (jacobian + (self.law.logpdf(value) if self.law else 0))[:, 0]

    def declare(self, library=pm):
        family = getattr(library, self.family, None) or getattr(pm, self.family)
        return family(self.name, **{k: np.float64(v) for k, v in self.arguments.items()})


class Cutpoints:
    """Two ordered normals. PyMC leaves their density unnormalized."""

    name, log, normalized, start, spread = "cutpoints", False, False, (-1, 0.5), (0.3, 0.3)

    def at(self, x):
        value = np.c_[x[:, 0], x[:, 0] + np.exp(x[:, 1])]
        return value, stats.norm.logpdf(value, [-1, 1], 2).sum(1) + x[:, 1]

    def declare(self):
        return pm.Normal(self.name, [-1, 1], 2, transform=pm.distributions.transforms.ordered)


class Dirichlet:
    name, log, normalized = "weights", False, True

    def __init__(self, a):
        self.a, self.start, self.spread = a, np.zeros(len(a) - 1), np.full(len(a) - 1, 0.5)

    def at(self, x):
        logs = special.log_softmax(np.c_[x, np.zeros(len(x))], axis=1)
        return np.exp(logs), logs @ self.a + special.gammaln(self.a.sum()) - sum(
            special.gammaln(self.a)
        )

    def declare(self):
        return pm.Dirichlet(self.name, self.a)


def location(rng, name, near, unit, vague=True, flat=False):
    s, wide = abs(near) + 2 * unit, 100 * max(abs(near) + unit, 1)
    options = [
        *[("Normal", {"mu": 0, "sigma": s}, stats.norm(0, s))] * 2,
        ("StudentT", {"nu": 4, "mu": 0, "sigma": s}, stats.t(4, 0, s)),
        ("Laplace", {"mu": 0, "b": s}, stats.laplace(0, s)),
        ("Uniform", {"lower": -2 * s, "upper": 3 * s}, stats.uniform(-2 * s, 5 * s)),
        *[("Normal", {"mu": 0, "sigma": wide}, stats.norm(0, wide))] * vague,
        *[("Flat", {}, None)] * flat,
    ]
    return Prior(name, *pick(rng, *options), near, unit)


def positive(rng, name, near, vague=True):
    s, wide = 2 * near, 5 * max(near, 1)
    options = [
        ("HalfNormal", {"sigma": s}, stats.halfnorm(0, s)),
        ("Exponential", {"lam": 1 / s}, stats.expon(0, s)),
        ("Gamma", {"alpha": 2, "beta": 2 / s}, stats.gamma(2, 0, s / 2)),
        ("LogNormal", {"mu": np.log(s), "sigma": 0.7}, stats.lognorm(0.7, 0, s)),
        ("InverseGamma", {"alpha": 3, "beta": s}, stats.invgamma(3, 0, s)),
        *[("HalfCauchy", {"beta": s}, stats.halfcauchy(0, s))] * vague,
        *[("HalfCauchy", {"beta": wide}, stats.halfcauchy(0, wide))] * vague,
        *[("Uniform", {"lower": 0, "upper": 10 * s}, stats.uniform(0, 10 * s))] * vague,
    ]
    return Prior(name, *pick(rng, *options), near)


def fraction(rng, name, near):
    a, b = pick(rng, (1, 1), (2, 2), (3, 1.5))
    return Prior(name, "Beta", {"alpha": a, "beta": b}, stats.beta(a, b), near)


def correlation(name, near):
    return Prior(name, "Uniform", {"lower": -1, "upper": 1}, stats.uniform(-1, 2), near)
