"""Hard targets, each with posterior means from a closed form or from quadrature.

Each function returns a `Case`. None of the truths uses pymc_is.
"""

from dataclasses import dataclass, field

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import special, stats

from models import posteriors

EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


@dataclass
class Case:
    model: pm.Model
    means: dict
    log_evidence: float | None = None
    errors: dict = field(default_factory=dict)


def real(name):
    known = posteriors.reference(name)
    means, errors = ({k: v[key] for k, v in known.items()} for key in ("mean", "mcse"))
    return Case(posteriors.MODELS[name](), means, posteriors.log_evidence(name), errors)


def centred_schools():
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        pm.Normal("y", pm.Normal("theta", mu, tau, shape=8), ERRORS, observed=EFFECTS)
    known = posteriors.reference("eight_schools")
    means = {name: known[name]["mean"] for name in ("mu", "tau", "theta") if name in known}
    return Case(model, means, posteriors.log_evidence("eight_schools"))


def centred_radon():
    d = posteriors.data("radon_mn")
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 10), pm.HalfNormal("tau", 1)
        level = pm.Normal("level", mu, tau, shape=int(d["J"]))
        pm.Deterministic("z", (level - mu) / tau)
        mean = level[d["county_idx"] - 1] + pm.Normal("slope", 0, 10) * d["floor_measure"]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=d["log_radon"])
    known = real("radon")
    return Case(model, known.means, known.log_evidence)


def random_intercepts(family="poisson", centred=True, rows=5):
    rng = np.random.default_rng(1)
    group = np.repeat(np.arange(50), rows)
    eta = rng.normal(0.3, 0.9, 50)[group]
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, special.expit(eta))
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 2), pm.HalfNormal("tau", 1)
        if centred:
            a = pm.Normal("a", mu, tau, shape=50)
        else:
            a = pm.Deterministic("a", mu + tau * pm.Normal("z", shape=50))
        if family == "poisson":
            pm.Poisson("y", pt.exp(a[group]), observed=y)
        else:
            pm.Bernoulli("y", logit_p=a[group], observed=y)
    mus, taus = np.meshgrid(np.linspace(-1.5, 2, 90), (np.arange(120) + 0.5) * 0.025)
    mus, taus = mus.ravel(), taus.ravel()
    noise = np.linspace(-7, 7, 141)
    totals, which = np.unique(np.bincount(group, y), return_inverse=True)
    at = mus[:, None] + taus[:, None] * noise
    base = -rows * (np.exp(at) if family == "poisson" else np.logaddexp(0, at))
    terms = np.exp(totals[:, None, None] * at + base) * stats.norm.pdf(noise) * 0.1
    marginal = terms.sum(-1) + 1e-300
    log_joint = (
        np.log(marginal)[which].sum(0) + stats.norm.logpdf(mus, 0, 2) + stats.halfnorm.logpdf(taus)
    )
    w = special.softmax(log_joint)
    means = {"mu": w @ mus, "tau": w @ taus, "a": ((terms * at).sum(-1) / marginal @ w)[which]}
    constant = np.log(3.5 / 89 * 0.025) - special.gammaln(y + 1).sum()
    return Case(model, means, special.logsumexp(log_joint) + constant)


def banana():
    """Haario's twisted Gaussian."""
    with pm.Model() as model:
        x = pm.Flat("x", shape=10)
        bent = x[1] + 0.1 * (x[0] ** 2 - 100)
        pm.Potential("density", -(x[0] ** 2) / 200 - bent**2 / 2 - (x[2:] ** 2).sum() / 2)
    return Case(model, {"x": np.zeros(10)}, 5 * np.log(2 * np.pi) + np.log(10))


def five_bananas():
    with pm.Model() as model:
        x = pm.Flat("x", shape=10)
        pm.Potential(
            "density", -(x[1::2] ** 2).sum() / 2 - 2 * ((x[::2] - x[1::2] ** 2) ** 2).sum()
        )
    return Case(model, {"x": np.tile([1.0, 0.0], 5)}, 5 * np.log(np.pi))


def funnel():
    with pm.Model() as model:
        pm.Normal("x", 0, pt.exp(pm.Normal("v", 0, 3) / 2), shape=9)
    return Case(model, {"v": 0.0, "x": np.zeros(9)}, 0.0)


def funnel_as_potential():
    with pm.Model() as model:
        x = pm.Flat("x", shape=10)
        pm.Potential("v", pm.logp(pm.Normal.dist(0, 3), x[0]))
        pm.Potential("rest", pm.logp(pm.Normal.dist(0, pt.exp(x[0] / 2)), x[1:]))
    return Case(model, {"x": np.zeros(10)}, 0.0)


def two_modes():
    centres = np.outer([-1, 1], np.full(5, 6 / np.sqrt(5)))
    with pm.Model() as model:
        x = pm.Normal("x", 0, 10, shape=5)
        parts = [pm.logp(pm.Normal.dist(centre), x).sum() for centre in centres]
        pm.Potential("modes", pt.logaddexp(np.log(0.8) + parts[0], np.log(0.2) + parts[1]))
        pm.Deterministic("second", x.sum() > 0)
    evidence = stats.norm.logpdf(centres[0], 0, np.sqrt(101)).sum()
    return Case(model, {"x": [0.8, 0.2] @ centres * 100 / 101, "second": 0.2}, evidence)


def change_point():
    years = np.arange(110)
    y = np.random.default_rng(2).poisson(np.where(years < 40, 3.0, 1.0))
    with pm.Model() as model:
        switch = pm.DiscreteUniform("switch", 0, 109)
        early, late = pm.Exponential("early", 1), pm.Exponential("late", 1)
        pm.Poisson("y", pt.switch(years < switch, early, late), observed=y)
    before = np.cumsum(y) - y
    shapes, rates = np.array([before, y.sum() - before]) + 1, np.array([years, 110 - years]) + 1
    logs = (special.gammaln(shapes) - shapes * np.log(rates)).sum(0)
    w = special.softmax(logs)
    means = dict(zip(("early", "late"), shapes / rates @ w, strict=True), switch=w @ years)
    return Case(model, means, special.logsumexp(logs) - np.log(110) - special.gammaln(y + 1).sum())


class BlackBox(Op):
    """A log likelihood in NumPy, with no gradient."""

    def __init__(self, function):
        self.function = function

    def make_node(self, theta):
        return Apply(self, [pt.as_tensor(theta)], [pt.dscalar()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(self.function(inputs[0]), dtype=float)


def black_box():
    t = np.linspace(0, 4, 40)
    y = 2 * np.exp(-0.8 * t) + 0.5 + np.random.default_rng(3).normal(0, 0.15, 40)

    def log_likelihood(theta):
        a, log_rate, b, log_sd = theta[..., None]
        gaps = (y - a * np.exp(-np.exp(log_rate) * t) - b) / np.exp(log_sd)
        return (-0.5 * gaps**2 - log_sd).sum(-1)

    with pm.Model() as model:
        pm.Potential("likelihood", BlackBox(log_likelihood)(pm.Normal("theta", 0, 2, shape=4)))
    # Given the rate and the sd the model is linear and Gaussian.
    rates, sds = (
        g.ravel() for g in np.meshgrid(np.linspace(-3, 1.5, 300), np.linspace(-3, 0, 150))
    )
    design = np.stack([np.exp(-np.outer(np.exp(rates), t)), np.ones((len(rates), 40))], -1)
    noise = np.exp(-2 * sds)
    precision = design.mT @ design * noise[:, None, None] + np.eye(2) / 4
    pull = y @ design * noise[:, None]
    linear = np.linalg.solve(precision, pull[..., None])[..., 0]
    logs = 0.5 * ((pull * linear).sum(1) - y @ y * noise - np.linalg.slogdet(precision)[1])
    w = special.softmax(logs - 40 * sds - (rates**2 + sds**2) / 8)
    return Case(model, {"theta": w @ np.column_stack([linear[:, 0], rates, linear[:, 1], sds])})


def wide_logistic(n_truth=40_000):
    rng = np.random.default_rng(4)
    x = rng.standard_normal((5000, 100))
    y = rng.binomial(1, special.expit(x @ rng.normal(0, 0.25, 100)))
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=x @ pm.Normal("beta", shape=100), observed=y)
    centre = np.zeros(100)
    for _ in range(12):
        p = special.expit(x @ centre)
        precision = x.T * (p * (1 - p)) @ x + np.eye(100)
        centre += np.linalg.solve(precision, x.T @ (y - p) - centre)
    # Textbook importance sampling, recentred once.
    for n in (4000, n_truth):
        noise = rng.standard_normal((n, 100))
        draws = centre + 1.01 * noise @ np.linalg.cholesky(np.linalg.inv(precision)).T
        fits = [b @ (y @ x) - np.log1p(np.exp(b @ x.T)).sum(1) for b in np.split(draws, n // 200)]
        w = special.softmax(np.concatenate(fits) + 0.5 * (noise**2 - draws**2).sum(1))
        centre = w @ draws
    return Case(model, {"beta": centre}, None, {"beta": np.sqrt(w**2 @ (draws - centre) ** 2)})


def labels():
    """A Gaussian mixture's labels, left in the model."""
    y = np.random.default_rng(5).normal(np.repeat([-1.0, 2.0], 10))
    with pm.Model() as model:
        shift = pm.Normal("shift")
        label = pm.Bernoulli("label", 0.4, shape=20)
        pm.Deterministic("count", label.sum())
        pm.Normal("y", shift + pt.as_tensor([-1.0, 2.0])[label], observed=y)
    grid = np.linspace(-6, 6, 2401)
    parts = stats.norm.pdf(y[:, None, None], grid + np.array([[-1], [2]])) * [[0.6], [0.4]]
    logs = np.log(parts.sum(1)).sum(0) + stats.norm.logpdf(grid)
    w = special.softmax(logs)
    means = {"shift": w @ grid, "count": (parts[:, 1] / parts.sum(1) @ w).sum()}
    return Case(model, means, special.logsumexp(logs) + np.log(0.005))


def unknown_count():
    y = np.array([16, 18, 22, 25, 27])
    with pm.Model() as model:
        pm.Binomial("y", pm.Poisson("n", 60), pm.Beta("p", 2, 2), observed=y)
    n = np.arange(27, 200)
    a, b = 2 + y.sum(), 2 + 5 * n - y.sum()
    logs = stats.poisson.logpmf(n, 60) + np.log(special.comb(n[:, None], y)).sum(1)
    logs += special.betaln(a, b) - special.betaln(2, 2)
    w = special.softmax(logs)
    return Case(model, {"n": w @ n, "p": w @ (a / (a + b))}, special.logsumexp(logs))


def ring():
    with pm.Model() as model:
        x = pm.Flat("x", shape=2)
        pm.Potential("ring", -0.5 * ((pt.sqrt((x**2).sum()) - 3) / 0.2) ** 2)
    return Case(model, {"x": np.zeros(2)}, np.log(6 * np.pi * 0.2 * np.sqrt(2 * np.pi)))


def angle():
    """A direction whose posterior straddles the seam at π."""
    y = np.array([3.0, -3.0, 2.8, -2.9, 3.1])
    with pm.Model() as model:
        theta = pm.VonMises("theta", 0, 0.5)
        pm.Deterministic("cosine", pt.cos(theta))
        pm.VonMises("y", theta, 4, observed=y)
    pull = 0.5 + 4 * np.exp(1j * y).sum()
    size = abs(pull)
    evidence = np.log(special.i0(size) / special.i0(0.5)) - 5 * np.log(2 * np.pi * special.i0(4))
    return Case(model, {"cosine": pull.real / size * special.i1(size) / special.i0(size)}, evidence)


def horseshoe(size=250):
    rng = np.random.default_rng(6)
    x = rng.standard_normal((100, size))
    with pm.Model() as model:
        scales = pm.HalfCauchy("local", 1, shape=size) * pm.HalfCauchy("overall", 0.1)
        mean = x @ (scales * pm.Normal("z", shape=size))
        pm.Normal(
            "y", mean, pm.HalfNormal("sigma"), observed=x[:, :5].sum(1) + rng.normal(size=100)
        )
    return model


def volatility(size=500):
    rng = np.random.default_rng(7)
    y = rng.normal(0, np.exp(np.cumsum(rng.normal(0, 0.1, size))))
    with pm.Model() as model:
        start = pm.Normal.dist(0, 2)
        level = pm.GaussianRandomWalk(
            "level", 0, pm.Exponential("step", 10), init_dist=start, shape=size
        )
        pm.StudentT("y", nu=pm.Exponential("nu", 0.1), sigma=pt.exp(level), observed=y)
    return model


SIMULATED = {
    "poisson intercepts": random_intercepts,
    "logistic intercepts": lambda: random_intercepts("logistic", centred=False, rows=10),
    **{
        build.__name__.replace("_", " "): build
        for build in (
            *(centred_schools, banana, five_bananas, funnel, funnel_as_potential, two_modes),
            *(change_point, black_box, wide_logistic, labels, unknown_count, ring, angle),
        )
    },
}
REAL = {
    "gp_pois": lambda: real("gp_pois"),
    "radon": lambda: real("radon"),
    "centred radon": centred_radon,
}
