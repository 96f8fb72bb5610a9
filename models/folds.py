"""Models whose cross-validation is exact, as their data are a mixture of centred Gaussians.

Each function returns the model, the `groups` for `loo`, and a function that gives the log evidence
of the observations that a mask keeps. None of the truths uses pymc_is.
"""

import numpy as np
import pymc as pm
from scipy import special, stats

from models.hard import EFFECTS, ERRORS


def evidence_of(y, covs, log_weights=0.0):
    covs = np.array(covs)

    def log_evidence(kept):
        if not kept.any():
            return special.logsumexp(log_weights)
        roots = np.linalg.cholesky(covs[:, kept][:, :, kept])
        white = np.linalg.solve(roots, np.broadcast_to(y[kept, None], (len(covs), kept.sum(), 1)))
        logs = stats.norm.logpdf(white).sum(axis=(1, 2)) - np.log(np.einsum("kii->ki", roots)).sum(
            1
        )
        return special.logsumexp(logs + log_weights)

    return log_evidence


def exact_loo(log_evidence, groups):
    whole = log_evidence(np.ones(len(groups), bool))
    return np.array([whole - log_evidence(groups != group) for group in np.unique(groups)])


def exact_lfo(log_evidence, n, start, horizon):
    before = {t: log_evidence(np.arange(n) < t) for t in range(start, n + 1)}
    return np.array([before[t + horizon] - before[t] for t in range(start, n - horizon + 1)])


def scales(prior, low=1e-5, high=1e4, count=400):
    """A grid of scales, and their log weights up to a constant."""
    grid = np.geomspace(low, high, count)
    return grid, prior.logpdf(grid) + np.log(grid)


def centred_schools():
    with pm.Model() as model:
        effect = pm.Normal("effect", pm.Normal("m", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
        pm.Normal("y", effect, ERRORS, observed=EFFECTS)
    taus, weights = scales(stats.halfcauchy(scale=5))
    return (
        model,
        np.arange(8),
        evidence_of(EFFECTS, [25 + np.diag(ERRORS**2 + t**2) for t in taus], weights),
    )


def three_groups():
    g = np.repeat(np.arange(3), 6)
    y = np.array([0, 0.05, 6])[g] + np.random.default_rng(0).normal(0, 0.5, 18)
    with pm.Model() as model:
        effect = pm.Normal("m", 0, 5) + pm.HalfCauchy("tau", 2) * pm.Normal("t", shape=3)
        pm.Normal("y", effect[g], 0.5, observed=y)
    taus, weights = scales(stats.halfcauchy(scale=2))
    return (
        model,
        g,
        evidence_of(y, [25 + t**2 * (g[:, None] == g) + np.eye(18) / 4 for t in taus], weights),
    )


def unequal_groups(by_row=False):
    """Centred. Without the fourth group the scale may be near zero, where no draw is."""
    rng, g = (
        np.random.default_rng(1),
        np.repeat(np.arange(6), [1, 2, 4, 8, 8, 8] if by_row else [1, 2, 4, 8, 20, 40]),
    )
    y = rng.normal(size=6)[g] + rng.normal(size=len(g))
    with pm.Model() as model:
        a = pm.Normal("a", pm.Normal("mu", 0, 2), pm.HalfNormal("tau", 1), shape=6)
        pm.Normal("y", a[g], 1, observed=y)
    taus, weights = scales(stats.halfnorm(), high=8, count=200)
    covs = [4 + t**2 * (g[:, None] == g) + np.eye(len(g)) for t in taus]
    return model, np.arange(len(g)) if by_row else g, evidence_of(y, covs, weights)


def rows_of_groups():
    return unequal_groups(by_row=True)


def outlier_and_leverage():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(20), np.r_[rng.normal(size=19), 15.0]])
    y = x @ [1.0, 0.5] + rng.normal(size=20) + np.r_[25.0, np.zeros(18), 6.0]
    with pm.Model(coords={"row": [f"r{i}" for i in range(20)]}) as model:
        pm.Normal("y", x @ pm.Normal("b", 0, 5, shape=2), 1, observed=y, dims="row")
    return model, np.arange(20), evidence_of(y, [25 * x @ x.T + np.eye(20)])


def many_coefficients():
    """Nearly every row has high leverage."""
    rng = np.random.default_rng(2)
    x = rng.normal(size=(30, 12))
    y = x @ rng.normal(size=12) + rng.normal(size=30)
    with pm.Model() as model:
        pm.Normal("y", x @ pm.Normal("b", shape=12), 1, observed=y)
    return model, np.arange(30), evidence_of(y, [x @ x.T + np.eye(30)])


def gaussian_process(n=30):
    rng = np.random.default_rng(3)
    t = np.sort(rng.uniform(0, 10, n))
    y = np.sin(t) + rng.normal(0, 0.3, n)
    with pm.Model() as model:
        gp = pm.gp.Marginal(cov_func=pm.gp.cov.ExpQuad(1, 1.5))
        gp.marginal_likelihood("y", t[:, None], y, sigma=pm.HalfNormal("sigma", 1), jitter=0.0)
    sds, weights = scales(stats.halfnorm(), 1e-4, 6, 300 if n < 100 else 120)
    kernel = np.exp(-0.5 * ((t[:, None] - t) / 1.5) ** 2)
    return model, np.arange(n), evidence_of(y, [kernel + s**2 * np.eye(n) for s in sds], weights)


def trend(n=60):
    t = np.arange(n) / n
    y = 1 + 2 * t + np.random.default_rng(4).normal(0, 0.5, n)
    with pm.Model() as model:
        pm.Normal(
            "y", pm.Normal("a", 0, 3) + pm.Normal("b", 0, 3) * t, pm.HalfNormal("sd"), observed=y
        )
    sds, weights = scales(stats.halfnorm(), 0.02, 6, 150)
    return (
        model,
        None,
        evidence_of(y, [9 + 9 * np.outer(t, t) + s**2 * np.eye(n) for s in sds], weights),
    )


def latent_walk(n=40):
    """A local level. Its evidence is that of a Kalman filter."""
    rng = np.random.default_rng(5)
    y = rng.normal(0, 0.4, n).cumsum() + rng.normal(0, 0.6, n)
    with pm.Model() as model:
        start = pm.Normal.dist(0, 2)
        pm.Normal(
            "y",
            pm.GaussianRandomWalk("level", 0, 0.4, init_dist=start, steps=n - 1),
            0.6,
            observed=y,
        )
    mean, variance, logs = 0.0, 4.0, []
    for value in y:
        logs.append(stats.norm.logpdf(value, mean, np.sqrt(variance + 0.36)))
        gain = variance / (variance + 0.36)
        mean, variance = mean + gain * (value - mean), (1 - gain) * variance + 0.16
    return model, None, lambda kept: np.array(logs)[kept].sum()


EXACT = (centred_schools, three_groups, unequal_groups, rows_of_groups, outlier_and_leverage)
EXACT += (many_coefficients, gaussian_process)
