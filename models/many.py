"""Small models whose data are `pm.Data`, each with a simulator of its data sets.

`MODELS` maps a name to a function that returns the model, and `simulate(rng, count)` for `data`.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats


def logistic(rows=100):
    with pm.Model() as model:
        x, beta = pm.Data("x", np.zeros((rows, 3))), pm.Normal("beta", 0, 1.5, shape=3)
        pm.Bernoulli("obs", logit_p=x @ beta, observed=pm.Data("y", np.zeros(rows, int)))

    def simulate(rng, count):
        x = rng.normal(size=(count, rows, 3))
        chance = special.expit(x @ rng.normal(size=(count, 3, 1)))[..., 0]
        return {"x": x, "y": rng.binomial(1, chance)}

    return model, simulate


def robust(rows=60):
    with pm.Model() as model:
        line = pm.Normal("a", 0, 3) + pm.Normal("b", 0, 3) * pm.Data("x", np.zeros(rows))
        tails, noise = pm.Gamma("tails", 2, 0.1), pm.HalfNormal("noise", 2)
        pm.StudentT("obs", tails, mu=line, sigma=noise, observed=pm.Data("y", np.zeros(rows)))

    def simulate(rng, count):
        x, (a, b) = rng.normal(size=(count, rows)), rng.normal(size=(2, count, 1))
        return {"x": x, "y": a + b * x + rng.standard_t(5, (count, rows))}

    return model, simulate


def rates(rows=20):
    """Two conjugate Poisson rates, one for the even rows and one for the odd."""
    with pm.Model() as model:
        rate, y = pm.Gamma("rate", 2, 1, shape=2), pm.Data("y", np.zeros(rows, int))
        pm.Poisson("obs", rate[pt.arange(y.shape[0]) % 2], observed=y)

    def simulate(rng, count):
        return {"y": rng.poisson(rng.gamma(2, 1, (count, 2))[:, np.arange(rows) % 2])}

    return model, simulate


def exact_rates(y):
    """The posterior means of one set of `rates`, and its log evidence."""
    shapes, sizes = np.array([[2 + y[k::2].sum(), 1 + len(y[k::2])] for k in (0, 1)]).T
    evidence = (special.gammaln(shapes) - shapes * np.log(sizes)).sum()
    return shapes / sizes, evidence - special.gammaln(y + 1).sum()


ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def schools(centred=False):
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 10)
        theta = (
            pm.Normal("theta", mu, tau, shape=8) if centred else mu + tau * pm.Normal("z", shape=8)
        )
        pm.Normal("obs", theta, ERRORS, observed=pm.Data("y", np.zeros(8)))

    def simulate(rng, count):
        mu, tau = rng.normal(0, 5, (count, 1)), abs(rng.normal(0, 10, (count, 1)))
        return {"y": rng.normal(mu, np.hypot(tau, ERRORS))}

    return model, simulate


def exact_schools(y):
    """The posterior mean of tau, and the log evidence, by the midpoint rule."""
    tau = (np.arange(2000) + 0.5) / 25
    variances = tau[:, None] ** 2 + ERRORS**2
    precision, pull = 1 / 25 + (1 / variances).sum(1), (y / variances).sum(1)
    logs = stats.norm.logpdf(y, 0, variances**0.5).sum(1) + stats.halfnorm.logpdf(tau, 0, 10)
    logs += (pull**2 / precision - np.log(25 * precision)) / 2
    return special.softmax(logs) @ tau, special.logsumexp(logs) - np.log(25)


def counts(groups=10, rows=50):
    """A centred Poisson hierarchy, whose rows fall into other groups in each set."""
    with pm.Model() as model:
        own = pm.Normal("own", pm.Normal("mu", 1, 1), pm.HalfNormal("tau"), shape=groups)
        rate = pm.math.exp(own[pm.Data("group", np.zeros(rows, int))])
        pm.Poisson("obs", rate, observed=pm.Data("y", np.zeros(rows, int)))

    def simulate(rng, count):
        group, own = rng.integers(groups, size=(count, rows)), rng.normal(1, 0.5, (count, groups))
        return {"group": group, "y": rng.poisson(np.exp(np.take_along_axis(own, group, 1)))}

    return model, simulate


MODELS = {build.__name__: build for build in (logistic, robust, rates, schools, counts)}
MODELS["centred_schools"] = lambda: schools(True)
