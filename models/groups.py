"""Models with a latent for each group and one shared parameter, with exact values from grids.

Each function returns a `Case`. None of the truths uses pymc_is.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from models.hard import Case


def _exact(model, grid, log_prior, terms, cell=1.0, rows=slice(None), **latents):
    """`terms(theta)` has the axes (group, value). `latents` have each value's number by name.

    `rows` says which row of the terms each group has.
    """
    sums, means = [], {name: [] for name in latents}
    for theta in grid:
        with np.errstate(divide="ignore"):
            table = terms(theta)
        sums.append((special.logsumexp(table, axis=1) + np.log(cell))[rows].sum())
        for name, values in latents.items():
            means[name].append((special.softmax(table, axis=1) @ values)[rows])
    logs = np.array(sums) + log_prior(grid)
    w = special.softmax(logs)
    found = {"theta": w @ grid} | {name: np.tensordot(w, x, 1) for name, x in means.items()}
    return Case(model, found, special.logsumexp(logs) + np.log(grid[1] - grid[0]))


GRID = np.linspace(-4, 4, 401)


def outliers(n=60):
    y = np.random.default_rng(0).normal(0.5, np.where(np.arange(n) % 10, 1, 5))
    with pm.Model() as model:
        wild = pm.Bernoulli("wild", 0.1, shape=n)
        pm.Normal("y", pm.Normal("theta"), pt.switch(wild, 5, 1), observed=y)

    def terms(theta):
        return stats.norm.logpdf(y[:, None], theta, [1, 5]) + np.log([0.9, 0.1])

    return _exact(model, 0.5 + GRID * 3 / np.sqrt(n), stats.norm.logpdf, terms, wild=np.arange(2))


def two_labels():
    """Two labels of different sizes in each row, one of them counted from one."""
    y = np.random.default_rng(1).normal(2.5, 1.5, 30)
    with pm.Model() as model:
        step, bump = pm.DiscreteUniform("step", 1, 5, shape=30), pm.Bernoulli("bump", 0.3, shape=30)
        pm.Normal("y", pm.Normal("theta") + step - 0.7 * bump, 0.6, observed=y)
    step, bump = np.indices((5, 2)).reshape(2, -1) + [[1], [0]]

    def terms(theta):
        own = np.log(0.2) + stats.bernoulli.logpmf(bump, 0.3)
        return own + stats.norm.logpdf(y[:, None], theta + step - 0.7 * bump, 0.6)

    return _exact(model, GRID, stats.norm.logpdf, terms, step=step, bump=bump)


def counts(rate=6.0):
    rng = np.random.default_rng(2)
    y = rng.binomial(rng.poisson(rate, (25, 1)), 0.6, (25, 3))
    with pm.Model() as model:
        n = pm.Poisson("n", rate, initval=y.max(1) + 1, shape=25)
        pm.Binomial("y", n[:, None], pm.math.invlogit(pm.Normal("theta")), observed=y)
    n = np.arange(int(rate + 12 * np.sqrt(rate)))
    ways = stats.poisson.logpmf(n, rate) + (stats.binom.logpmf(y[..., None], n, 0.5)).sum(1)

    def terms(theta):
        return ways + 3 * n * np.log(2 * special.expit(-theta)) + theta * y.sum(1)[:, None]

    return _exact(model, np.linspace(-1, 2, 601), stats.norm.logpdf, terms, n=n)


def large_counts():
    return counts(400.0)


def count_for_each_row(n=40):
    y = np.random.default_rng(3).poisson(np.exp(np.random.default_rng(4).normal(1, 0.7, n)))
    with pm.Model() as model:
        effect = pm.Normal("effect", pm.Normal("theta"), 0.7, shape=n)
        pm.Poisson("y", pt.exp(effect), observed=y)
    x, (values, which) = np.linspace(-8, 8, 401), np.unique(y, return_inverse=True)
    data = stats.poisson.logpmf(values[:, None], np.exp(x))

    def terms(theta):
        return data + stats.norm.logpdf(x, theta, 0.7)

    centre, reach = np.log(y.mean()) - 0.245, 10 / np.sqrt(n)
    grid = np.linspace(centre - reach, centre + reach, 81)
    return _exact(model, grid, stats.norm.logpdf, terms, 0.04, which, effect=x)


def skewed_rates():
    """Most rates are bounded by zero and have a long tail in their logarithm."""
    y = np.random.default_rng(5).negative_binomial(0.4, 0.3, 30)
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 0.4, pt.exp(pm.Normal("theta")), shape=30), observed=y)
    beta = np.exp(GRID)[:, None]
    logs = stats.nbinom.logpmf(y, 0.4, beta / (1 + beta)).sum(1) + stats.norm.logpdf(GRID)
    w = special.softmax(logs)
    means = {"theta": w @ GRID, "rate": w @ ((0.4 + y) / (1 + beta))}
    return Case(model, means, special.logsumexp(logs) + np.log(0.02))


def gaussian_pairs():
    """The shared parameter is the log scale of the correlated effects."""
    t, cov = np.array([[1.0, -1], [1, 0], [1, 1]]), np.array([[0.5, 0.2], [0.2, 0.3]])
    y = np.random.default_rng(6).normal(0.4, 1.3, (12, 3))
    with pm.Model() as model:
        ab = pm.MvNormal("ab", np.zeros(2), cov * pt.exp(2 * pm.Normal("theta")), shape=(12, 2))
        pm.Normal("y", ab @ t.T, observed=y)
    grid = np.linspace(-7, 4, 551)
    crossed = np.exp(2 * grid)[:, None, None] * (cov @ t.T)
    logs = [stats.multivariate_normal.logpdf(y, cov=t @ x + np.eye(3)).sum() for x in crossed]
    w = special.softmax(logs := logs + stats.norm.logpdf(grid))
    means = np.tensordot(w, crossed @ np.linalg.solve(t @ crossed + np.eye(3), y.T[None]), 1).T
    return Case(model, {"theta": w @ grid, "ab": means}, special.logsumexp(logs) + np.log(0.02))


def poisson_pairs():
    """A correlated intercept and slope for each group."""
    t, cov = np.array([-1.0, 0.0, 1.0]), np.array([[0.5, 0.2], [0.2, 0.3]])
    y = np.random.default_rng(7).poisson(1.5, (12, 3))
    with pm.Model() as model:
        ab = pm.MvNormal("ab", pt.stack([pm.Normal("theta"), 0.0]), cov, shape=(12, 2))
        pm.Poisson("y", pt.exp(ab[:, :1] + ab[:, 1:] * t), observed=y)
    x = np.stack(np.meshgrid(*[np.linspace(-5, 5, 81)] * 2), -1).reshape(-1, 2)
    data = stats.poisson.logpmf(y[:, None], np.exp(x[:, :1] + x[:, 1:] * t)).sum(-1)

    def terms(theta):
        return data + stats.multivariate_normal.logpdf(x, [theta, 0], cov)

    return _exact(model, GRID[100:-100:2], stats.norm.logpdf, terms, 0.125**2, ab=x)


def imputed():
    """A covariate that is missing in half of the rows."""
    rng = np.random.default_rng(8)
    seen = np.where(np.arange(40) % 2, rng.normal(size=40), np.nan)
    y, missing = rng.binomial(1, 0.6, 40), np.isnan(seen)
    with pm.Model() as model:
        theta = pm.Normal("theta")
        pm.Bernoulli("y", logit_p=2 * pm.Normal("x", theta, observed=seen), observed=y)
    x = np.linspace(-10, 10, 401)

    def known(grid):
        own = stats.bernoulli.logpmf(y[~missing], special.expit(2 * seen[~missing])).sum()
        return own + stats.norm.logpdf(np.r_[0, seen[~missing]], grid[:, None]).sum(1)

    def terms(theta):
        return special.log_expit((4 * y[missing, None] - 2) * x) + stats.norm.logpdf(x, theta)

    return _exact(model, GRID, known, terms, 0.05, x_unobserved=x)


def two_modes_a_group(noise=0.5):
    y = np.random.default_rng(9).normal(1.5, 0.6, 12)
    with pm.Model() as model:
        effect = pm.Normal("effect", pm.Normal("theta", 0.3, 0.3), shape=12)
        pm.Normal("y", effect**2, noise, observed=y)
    x = np.linspace(-4, 4, 1601)

    def terms(theta):
        return stats.norm.logpdf(y[:, None], x**2, noise) + stats.norm.logpdf(x, theta)

    return _exact(model, GRID, stats.norm(0.3, 0.3).logpdf, terms, 0.005, effect=x)


def two_sharp_modes_a_group():
    return two_modes_a_group(0.08)


def hidden_markov(length=500, as_distribution=False):
    rng, moves = np.random.default_rng(10), np.array([[8, 1, 1], [2, 7, 1], [1, 3, 6]]) / 10
    states, levels = [0], np.array([-2.0, 0.0, 2.5])
    for _ in range(length - 1):
        states.append(rng.choice(3, p=moves[states[-1]]))
    y, log_moves = rng.normal(levels[states] + 0.3), pt.log(pt.as_tensor(moves))
    with pm.Model() as model:
        if as_distribution:
            z = pm.CustomDist(
                "z",
                np.zeros(length),
                logp=lambda z, _: log_moves[z[:-1], z[1:]].sum() - np.log(3),
                signature="(t)->(t)",
                dtype="int64",
                initval=np.zeros(length, int),
            )
        else:
            z = pm.Categorical("z", np.ones(3) / 3, shape=length)
            pm.Potential("moves", log_moves[z[:-1], z[1:]].sum() + (length - 1) * np.log(3))
        pm.Normal("y", pm.Normal("theta") + pt.as_tensor(levels)[z], observed=y)
    grid = np.linspace(-1.7, 2.3, 401)
    emitted = stats.norm.pdf(y[:, None, None], grid[:, None] + levels)
    ahead, logs, filtered = np.full((len(grid), 3), 1 / 3), stats.norm.logpdf(grid), []
    for row in emitted:
        logs = logs + np.log(total := (ahead * row).sum(1))
        filtered.append(ahead * row / total[:, None])
        ahead = filtered[-1] @ moves
    smoothed = [filtered[-1]]
    for now in filtered[-2::-1]:
        smoothed.append(now * (smoothed[-1] / (now @ moves) @ moves.T))
    w = special.softmax(logs)
    means = {"theta": w @ grid, "z": np.array(smoothed[::-1]) @ np.arange(3) @ w}
    return Case(model, means, special.logsumexp(logs) + np.log(0.01))


def markov_distribution():
    return hidden_markov(60, as_distribution=True)


#: Each with the latents that are to be integrated out.
MODELS = {
    outliers: ("wild",),
    two_labels: ("step", "bump"),
    counts: ("n",),
    large_counts: ("n",),
    count_for_each_row: ("effect",),
    skewed_rates: ("rate",),
    gaussian_pairs: ("ab",),
    poisson_pairs: ("ab",),
    imputed: ("x_unobserved",),
    two_modes_a_group: ("effect",),
    two_sharp_modes_a_group: ("effect",),
    hidden_markov: ("z",),
    markov_distribution: ("z",),
}
