"""Everyday PyMC models, of the kinds in galleries and textbooks, on seeded simulated data.

`MODELS` maps a name to a function returning a `pm.Model`. Each is written as a user would write it
for `pm.sample`, at its usual size, with no concession to importance sampling.

everyday.json has each free variable's mean, sd and the mean's error, from NUTS runs of 4 chains of
6,000 draws (1,600 for logistic_100k) with no divergence. Where `log` is true, the figures are those
of the variable's logarithm. Those runs missed a funnel's neck in local_level, and gave log sigma an
sd of 0.199 in place of 0.257. So the figures for its two scales are by quadrature.
"""

import json
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.interpolate import BSpline
from scipy.special import expit

MODELS: dict[str, Callable[[], pm.Model]] = {}

#: By quadrature over the two hyperparameters.
LOG_EVIDENCES = {"baseball": -56.4210, "rat_tumours": -165.2015, "local_level": -115.6088}


def reference(name):
    return json.loads(Path(__file__).with_suffix(".json").read_text())[name]["variables"]


def _rng(name):
    return np.random.default_rng(zlib.crc32(name.encode()))


def everyday(body):
    """Register `body(rng)`, which runs inside a fresh model."""

    def build():
        with pm.Model() as model:
            body(_rng(body.__name__))
        return model

    MODELS[body.__name__] = build
    return body


def formula(body):
    """Register `body(rng)`, which returns a Bambi formula, its data and its family."""

    def build():
        import bambi as bmb

        text, data, family = body(_rng(body.__name__))
        model = bmb.Model(text, pd.DataFrame(data), family=family)
        model.build()
        return model.backend.model

    MODELS[body.__name__] = build
    return body


def _noncentred(name, scale, size):
    return scale * pm.Normal(f"{name}_z", shape=size)


# Regressions


@everyday
def robust(rng):
    x = rng.uniform(0, 1, 100)
    y = 1 + 2 * x + rng.normal(0, 0.5, 100)
    y[:3] += [6, 5, 7]
    mu = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * x
    nu, sigma = pm.Gamma("nu", 2, 0.1), pm.HalfCauchy("sigma", 5)
    pm.StudentT("y", nu=nu, mu=mu, sigma=sigma, observed=y)


@everyday
def ordered_logistic(rng):
    x = rng.binomial(1, 0.4, (1000, 3))
    y = np.digitize(
        x @ [-0.7, -0.7, -1] + rng.logistic(size=1000), [-2.6, -2, -1.3, -0.3, 0.4, 1.3]
    )
    ordered = pm.distributions.transforms.ordered
    cuts = pm.Normal("cuts", 0, 1.5, shape=6, transform=ordered, initval=np.linspace(-2, 2, 6))
    pm.OrderedLogistic("y", x @ pm.Normal("b", 0, 0.5, shape=3), cuts, compute_p=False, observed=y)


@everyday
def zi_negbin(rng):
    x = np.c_[np.ones(250), rng.normal(size=(250, 2))]
    mean = np.exp(x @ [1.2, 0.5, -0.4])
    y = rng.negative_binomial(1.5, 1.5 / (1.5 + mean)) * rng.binomial(1, expit(x @ [0.8, 0.7, 0]))
    psi = pm.math.invlogit(x @ pm.Normal("g", 0, 2, shape=3))
    mu = pt.exp(x @ pm.Normal("b", 0, 2, shape=3))
    pm.ZeroInflatedNegativeBinomial("y", psi, mu=mu, alpha=pm.Gamma("alpha", 2, 0.5), observed=y)


@everyday
def softmax_regression(rng):
    y = np.repeat(np.arange(3), 50)
    centres = np.array([[-1, 0.8, -1.3, -1.3], [0.1, -0.7, 0.3, 0.2], [0.9, -0.2, 1, 1.1]])
    x = centres[y] + rng.normal(size=(150, 4)) * [0.6, 0.8, 0.25, 0.27]
    eta = pm.Normal("a", 0, 5, shape=3) + x @ pm.Normal("b", 0, 5, shape=(4, 3))
    pm.Categorical("y", p=pm.math.softmax(eta, axis=-1), observed=y)


@everyday
def spline(rng):
    x = np.sort(rng.uniform(0, 1, 827))
    knots = np.r_[[0] * 3, np.linspace(0, 1, 18), [1] * 3]
    basis = BSpline.design_matrix(x, knots, 3).toarray()
    y = 104 + 3 * np.sin(9 * x) + rng.normal(0, 6, 827)
    mu = pm.Deterministic("mu", pm.Normal("a", 100, 5) + basis @ pm.Normal("w", 0, 3, shape=20))
    pm.Normal("y", mu, pm.Exponential("sigma", 1), observed=y)


@everyday
def horseshoe(rng):
    n, d = 100, 30
    x = rng.normal(size=(n, d))
    y = x[:, :4] @ [2, -1.5, 1, 0.5] + rng.normal(size=n)
    sigma = pm.HalfNormal("sigma", 2.5)
    tau = pm.HalfStudentT("tau", nu=2, sigma=4 / (d - 4) * sigma / np.sqrt(n))
    lam, c2 = pm.HalfStudentT("lam", nu=5, sigma=1, shape=d), pm.InverseGamma("c2", 1, 1)
    scale = tau * lam * pt.sqrt(c2 / (c2 + (tau * lam) ** 2))
    b = pm.Deterministic("b", _noncentred("b", scale, d))
    pm.Normal("y", pm.Normal("a", 0, 5) + x @ b, sigma, observed=y)


@everyday
def logistic_100k(rng):
    x = rng.normal(size=(100_000, 10))
    y = rng.binomial(1, expit(x @ rng.normal(0, 0.5, 10) - 1))
    eta = pm.Normal("a", 0, 2) + pm.Data("x", x) @ pm.Normal("b", 0, 1, shape=10)
    pm.Bernoulli("y", logit_p=eta, observed=y)


# Hierarchies


@everyday
def cafes(rng):
    cafe, late = np.repeat(np.arange(20), 10), np.tile([0, 1], 100)
    true = rng.multivariate_normal([3.5, -1], [[1, -0.35], [-0.35, 0.25]], 20)
    y = rng.normal(true[cafe, 0] + true[cafe, 1] * late, 0.5)
    chol, _, _ = pm.LKJCholeskyCov("cov", n=2, eta=2, sd_dist=pm.Exponential.dist(1, shape=2))
    ab = pm.MvNormal("ab", pm.Normal("mu", [5, -1], [2, 0.5]), chol=chol, shape=(20, 2))
    pm.Normal("y", ab[cafe, 0] + ab[cafe, 1] * late, pm.Exponential("sigma", 1), observed=y)


@everyday
def chimpanzees(rng):
    actor, block = np.repeat(np.arange(7), 72), np.tile(np.repeat(np.arange(6), 12), 7)
    treat = np.tile(np.arange(4), 126)
    hand = np.array([-0.4, 4.7, -0.7, -0.7, -0.4, 0.6, 2.1])
    y = rng.binomial(1, expit(hand[actor] + np.array([-0.1, 0.4, -0.5, 0.3])[treat]))
    a = pm.Normal("a_bar", 0, 1.5) + _noncentred("a", pm.Exponential("sd_a", 1), 7)
    g, b = _noncentred("g", pm.Exponential("sd_g", 1), 6), pm.Normal("b", 0, 0.5, shape=4)
    pm.Bernoulli("y", logit_p=a[actor] + g[block] + b[treat], observed=y)


@everyday
def rat_tumours(rng):
    n = rng.choice([14, 19, 20, 20, 20, 20, 24, 48, 50], 71)
    ab = pm.HalfNormal("ab", 10, shape=2)
    pm.Potential("hyper", -2.5 * pt.log(ab.sum()))
    theta = pm.Beta("theta", ab[0], ab[1], shape=71)
    pm.Binomial("y", n, theta, observed=rng.binomial(n, rng.beta(2.4, 14, 71)))


@everyday
def baseball(rng):
    phi = pm.Uniform("phi", 0, 1)
    kappa = pm.Deterministic("kappa", pt.exp(pm.Exponential("log_kappa", 1.5)))
    theta = pm.Beta("theta", phi * kappa, (1 - phi) * kappa, shape=18)
    pm.Binomial("y", 45, theta, observed=rng.binomial(45, rng.beta(40, 110, 18)))


@everyday
def irt_2pl(rng):
    eta = rng.lognormal(0, 0.3, 20) * (rng.normal(size=(100, 1)) - rng.normal(size=20))
    ability = pm.Normal("ability", shape=(100, 1))
    hard = pm.Normal("hard", pm.Normal("mu_hard", 0, 2), pm.HalfNormal("sd_hard", 2), shape=20)
    slope = pm.LogNormal("slope", 0, 0.5, shape=20)
    pm.Bernoulli("y", logit_p=slope * (ability - hard), observed=rng.binomial(1, expit(eta)))


@everyday
def pharmacokinetics(rng):
    t = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])

    def curve(log_p):
        ka, ke, volume = (np.exp(log_p[:, i : i + 1]) for i in range(3))
        return 4.5 * ka / (volume * (ka - ke)) * (np.exp(-ke * t) - np.exp(-ka * t))

    true = np.log([1.5, 0.085, 0.46]) + rng.normal(size=(12, 3)) * [0.6, 0.15, 0.15]
    mu = pm.Normal("mu", np.log([1, 0.1, 0.5]), 0.5)
    each = mu + _noncentred("subject", pm.HalfNormal("omega", 0.5, shape=3), (12, 3))
    pm.Normal("y", curve(each), pm.HalfNormal("sigma", 1), observed=rng.normal(curve(true), 0.7))


@everyday
def bym(rng):
    row, col = np.divmod(np.arange(49), 7)
    w = (abs(row - row[:, None]) + abs(col - col[:, None]) == 1).astype(int)
    variances = np.diag(np.linalg.pinv(np.diag(w.sum(1)) - w, rcond=1e-10))
    scaling = np.exp(np.log(variances).mean())
    x, expected = rng.normal(size=49), rng.gamma(3, 4, 49)
    risk = 0.3 * x + 0.5 * np.sin(row / 2) * np.cos(col / 2) + rng.normal(0, 0.15, 49)
    rho, phi, theta = pm.Beta("rho", 0.5, 0.5), pm.ICAR("phi", W=w), pm.Normal("theta", shape=49)
    field = pm.HalfNormal("sigma", 1) * (pt.sqrt(1 - rho) * theta + pt.sqrt(rho / scaling) * phi)
    mu = expected * pt.exp(pm.Normal("a", 0, 1) + pm.Normal("b", 0, 1) * x + field)
    pm.Poisson("y", mu, observed=rng.poisson(expected * np.exp(risk)))


# Mixtures, noisy and missing data


@everyday
def mixture(rng):
    k = rng.choice(3, 500, p=[0.35, 0.4, 0.25])
    y = rng.normal(np.array([-4, 0, 4])[k], np.array([1, 1.5, 0.75])[k])
    ordered = pm.distributions.transforms.ordered
    mu = pm.Normal("mu", 0, 5, shape=3, transform=ordered, initval=[-3, 0, 3])
    sigma = pm.HalfNormal("sigma", 2, shape=3)
    pm.NormalMixture("y", pm.Dirichlet("w", np.ones(3)), mu, sigma=sigma, observed=y)


@everyday
def coal_mining(rng):
    years = np.arange(1851, 1962)
    y = rng.poisson(np.where(years <= 1890, 3.1, 0.9)).astype(float)
    y[[39, 83]] = np.nan
    switch = pm.DiscreteUniform("switch", 1851, 1961)
    rate = pm.math.switch(switch >= years, pm.Exponential("early", 1), pm.Exponential("late", 1))
    pm.Poisson("y", rate, observed=y)


# Gaussian processes and time series


def _wiggle(rng, n):
    x = np.sort(rng.uniform(0, 10, n))
    cov = pm.HalfNormal("eta", 2) ** 2 * pm.gp.cov.Matern52(1, pm.InverseGamma("ell", 4, 5))
    return x[:, None], np.sin(1.5 * x) + 0.6 * np.cos(0.6 * x) + rng.normal(0, 0.4, n), cov


@everyday
def gp_marginal(rng):
    x, y, cov = _wiggle(rng, 100)
    pm.gp.Marginal(cov_func=cov).marginal_likelihood("y", x, y, sigma=pm.HalfNormal("sigma", 1))


@everyday
def local_level(rng):
    y = rng.normal(0, 0.3, 100).cumsum() + rng.normal(0, 0.6, 100)
    step, start = pm.HalfNormal("step", 1), pm.Normal.dist(0, 5)
    level = pm.GaussianRandomWalk("level", sigma=step, init_dist=start, shape=100)
    pm.Normal("y", level, pm.HalfNormal("sigma", 1), observed=y)


@everyday
def media_mix(rng):
    weeks, lags = np.arange(156), np.arange(8)
    spend = rng.uniform(0, 1, (156, 3)) * rng.binomial(1, [0.9, 0.3, 0.5], (156, 3))
    lagged = np.stack([np.pad(spend, ((lag, 0), (0, 0)))[:156] for lag in lags])
    angle = 2 * np.pi * weeks / 52
    controls = np.c_[np.ones(156), weeks / 156, np.sin(angle), np.cos(angle)]

    def response(decay, lam):
        weights = decay ** lags[:, None, None]
        fade = np.exp(-lam * (weights * lagged).sum(0) / weights.sum(0))
        return (1 - fade) / (1 + fade)

    y = response(np.array([0.4, 0.2, 0.6]), np.array([4, 3, 2])) @ [0.3, 0.2, 0.1]
    y += controls @ [0.3, 0.1, 0.04, 0.03] + rng.normal(0, 0.03, 156)
    effect = response(pm.Beta("decay", 1, 3, shape=3), pm.Gamma("lam", 3, 1, shape=3))
    mu = effect @ pm.HalfNormal("beta", 1, shape=3) + controls @ pm.Normal("g", 0, 1, shape=4)
    pm.Normal("y", mu, pm.HalfNormal("sigma", 1), observed=y)


# Bambi


@formula
def bambi_logistic(rng):
    g, party, age = rng.integers(30, size=800), rng.integers(3, size=800), rng.uniform(18, 85, 800)
    y = rng.binomial(1, expit(rng.normal(0, 0.6, 30)[g] + (party - 1) * age / 40))
    data = {"y": y, "age": age, "party": party.astype(str), "g": g.astype(str)}
    return "y ~ age * party + (1|g)", data, "bernoulli"
