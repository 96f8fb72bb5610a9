"""Likelihoods with their links, as functions of a linear predictor and one more parameter."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import expit, ndtr

TRIALS = 20


@dataclass(frozen=True)
class Likelihood:
    """`arguments(math, eta, a)` is for PyMC and `law(eta, a)` for SciPy. `a` is near `extra`.

    The data's unit multiplies both parameters if `units` is "linear", and shifts `eta` if "log".
    """

    family: str
    link: str
    arguments: Callable
    law: Callable
    extra: float | None = None
    units: str | None = None
    level: float = 0.0

    def __str__(self):
        return f"{self.family}({self.link})"

    def scales(self, unit):
        """A plausible linear predictor, and a plausible change in it."""
        if self.units == "linear":
            return self.level * unit, unit
        return self.level + (np.log(unit) if self.units else 0), 1.0


def log_density(law, y):
    return law.logpmf(y) if hasattr(law.dist, "pmf") else law.logpdf(y)


def _located(family, scale, law, **fixed):
    def arguments(_, eta, a):
        return {"mu": eta, scale: a, **fixed}

    return Likelihood(family, "identity", arguments, law, 0.7, "linear", 3.0)


NORMAL = _located("Normal", "sigma", stats.norm)
LOGNORMAL = Likelihood(
    "LogNormal",
    "log",
    lambda m, eta, a: {"mu": eta, "sigma": a},
    lambda eta, a: stats.lognorm(a, 0, np.exp(eta)),
    0.6,
    "log",
)
WEIBULL = Likelihood(
    "Weibull",
    "log",
    lambda m, eta, a: {"alpha": a, "beta": m.exp(eta)},
    lambda eta, a: stats.weibull_min(a, 0, np.exp(eta)),
    1.5,
    "log",
)
EXPONENTIAL = Likelihood(
    "Exponential",
    "log",
    lambda m, eta, a: {"lam": m.exp(-eta)},
    lambda eta, a: stats.expon(0, np.exp(eta)),
    units="log",
)
LOGISTIC = _located("Logistic", "s", stats.logistic)
#: Those that are also censored and truncated.
WITH_CDF = (NORMAL, LOGNORMAL, WEIBULL, EXPONENTIAL, LOGISTIC)
LIKELIHOODS = (
    NORMAL,
    *WITH_CDF,
    _located("StudentT", "sigma", lambda eta, a: stats.t(4, eta, a), nu=4.0),
    Likelihood(
        "Gamma",
        "log",
        lambda m, eta, a: {"alpha": a, "beta": a / m.exp(eta)},
        lambda eta, a: stats.gamma(a, 0, np.exp(eta) / a),
        3.0,
        "log",
    ),
    Likelihood(
        "Beta",
        "logit",
        lambda m, eta, a: {"alpha": a * m.sigmoid(eta), "beta": a * m.sigmoid(-eta)},
        lambda eta, a: stats.beta(a * expit(eta), a * expit(-eta)),
        20.0,
    ),
    Likelihood(
        "Bernoulli",
        "logit",
        lambda m, eta, a: {"logit_p": eta},
        lambda eta, a: stats.bernoulli(expit(eta)),
    ),
    Likelihood(
        "Bernoulli",
        "probit",
        lambda m, eta, a: {"p": 0.5 * m.erfc(-eta / np.sqrt(2))},
        lambda eta, a: stats.bernoulli(ndtr(eta)),
    ),
    Likelihood(
        "Binomial",
        "logit",
        lambda m, eta, a: {"n": TRIALS, "p": m.sigmoid(eta)},
        lambda eta, a: stats.binom(TRIALS, expit(eta)),
        level=-1.0,
    ),
    Likelihood(
        "Binomial",
        "cloglog",
        lambda m, eta, a: {"n": TRIALS, "p": 1 - m.exp(-m.exp(eta))},
        lambda eta, a: stats.binom(TRIALS, -np.expm1(-np.exp(eta))),
        level=-1.5,
    ),
    *[
        Likelihood(
            "Poisson",
            "log",
            lambda m, eta, a: {"mu": m.exp(eta)},
            lambda eta, a: stats.poisson(np.exp(eta)),
            level=level,
        )
        for level in (0.5, 4.0)
    ],
    Likelihood(
        "NegativeBinomial",
        "log",
        lambda m, eta, a: {"mu": m.exp(eta), "alpha": a},
        lambda eta, a: stats.nbinom(a, a / (a + np.exp(eta))),
        3.0,
        level=2.0,
    ),
)
