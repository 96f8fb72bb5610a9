"""Targets with several modes and exact values. None of the truths uses pymc_is."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from models.hard import Case

DIMENSIONS = (2, 3, 5, 8, 12, 20, 30, 50)
PRIOR_SD = 4.0


def _shape(kind, d, rng):
    """A log density of white noise in PyTensor, and its mean."""
    if kind == "normal":
        return lambda x: pm.logp(pm.Normal.dist(), x).sum(), np.zeros(d)
    if kind == "student":
        constant = special.gammaln((6 + d) / 2) - special.gammaln(3) - d / 2 * np.log(6 * np.pi)
        return lambda x: constant - (6 + d) / 2 * pt.log1p((x**2).sum() / 6), np.zeros(d)
    if kind == "skewed":  # the logarithm of a Gamma(4), doubled
        constant = d * (-special.gammaln(4) - np.log(2))
        mean = np.full(d, 2 * (special.digamma(4) - np.log(4)))
        return lambda x: constant + (4 * (x / 2 + np.log(4)) - 4 * pt.exp(x / 2)).sum(), mean
    bend = rng.uniform(0.2, 0.6)

    def banana(x):
        return pm.logp(pm.Normal.dist(), pt.inc_subtensor(x[1], -bend * x[0] ** 2)).sum()

    return banana, bend * (np.arange(d) == 1)


def _components(seed):
    """Each mode's share, centre, root of its scale, and `_shape`."""
    rng = np.random.default_rng([22, seed])
    count, d = rng.integers(2, 9), int(rng.choice(DIMENSIONS))
    for share in rng.dirichlet(np.full(count, 1.5)):
        centre, width = rng.normal(0, 0.7 * PRIOR_SD, d), np.exp(rng.uniform(-2, 0))
        root = (
            stats.ortho_group.rvs(d, random_state=rng) * width * np.exp(rng.uniform(-0.5, 0.5, d))
        )
        kind = rng.choice(["normal", "student", "skewed", "banana"])
        yield share, centre, root, *_shape(kind, d, rng)


def held(seed, x, weights=None):
    """For each mode of `generated`, the share of the points `x` that lie in its core."""
    gaps = (np.linalg.solve(root, (x - centre).T) for _, centre, root, *_ in _components(seed))
    return np.array([np.average((z**2).mean(axis=0) < 2, weights=weights) for z in gaps])


def size(seed):
    """The modes and the coordinates of `generated`."""
    centres = [centre for _, centre, *_ in _components(seed)]
    return len(centres), len(centres[0])


def generated(seed, hidden=False):
    """A mixture of 2 to 8 rotated shapes, as a prior times a likelihood. Its evidence is 1.

    If `hidden`, the graph does not show the sum over the modes.
    """
    terms, mean = [], np.zeros(size(seed)[1])
    with pm.Model() as model:
        x = pm.Normal("x", 0, PRIOR_SD, shape=len(mean))
        for share, centre, root, logp, offset in _components(seed):
            white = np.linalg.inv(root) @ (x - centre)
            terms.append(np.log(share) - np.linalg.slogdet(root)[1] + logp(white))
            mean += share * (centre + root @ offset)
        terms = pt.stack(terms)
        if hidden:
            top = pt.sort(terms)[-1]
            total = top + pt.log(pt.square(pt.exp((terms - top) / 2)).sum())
        else:
            total = pt.logsumexp(terms)
        pm.Potential("likelihood", total - pm.logp(pm.Normal.dist(0, PRIOR_SD), x).sum())
    return Case(model, {"x": mean}, 0.0)


def mixture(k, ordered=False, lean=0.0):
    """`k` clusters so far apart that each row's own is certain, which gives the evidence."""
    sizes = 12 + 3 * np.arange(k)
    owner = np.repeat(np.arange(k), sizes)
    y = np.random.default_rng(k).normal(10.0 * (owner - (k - 1) / 2), 0.5)
    centres, options = lean * np.arange(k), {}
    if ordered:
        options = {
            "transform": pm.distributions.transforms.ordered,
            "initval": np.arange(k) - k / 2,
        }
    with pm.Model() as model:
        mu = pm.Normal("mu", centres, 20, shape=k, **options)
        pm.NormalMixture("y", pm.Dirichlet("w", np.ones(k)), mu, 0.5, observed=y)
    labelled = special.gammaln(k) + special.gammaln(sizes + 1).sum() - special.gammaln(len(y) + k)
    each = np.zeros((k, k))
    for j, i in np.ndindex(k, k):
        cov = 400 + 0.25 * np.eye(sizes[j])
        each[j, i] = stats.multivariate_normal.logpdf(y[owner == j] - centres[i], cov=cov)
    orders = np.array([p for p in product(range(k), repeat=k) if len(set(p)) == k])
    logs = each[np.arange(k), orders].sum(axis=1)
    owned = np.argsort(orders, axis=1)  # each component's cluster
    means = (np.bincount(owner, y)[owned] / 0.25 + centres / 400) / (sizes[owned] / 0.25 + 1 / 400)
    if ordered:
        return Case(model, {"mu": means[0]}, labelled + special.logsumexp(logs))
    return Case(model, {"mu": special.softmax(logs) @ means}, labelled + special.logsumexp(logs))


def mirrored_loadings(lean=0.0, n=40):
    """One factor behind two columns. The scores' integral is Gaussian, and the rest a grid."""
    rng = np.random.default_rng(3)
    y = rng.normal(size=(n, 1)) * [1.2, -0.8] + rng.normal(0, 0.5, (n, 2))
    with pm.Model() as model:
        loading = pm.Normal("loading", lean, 1, shape=2)
        pm.Normal("y", pm.Normal("score", shape=(n, 1)) * loading, 0.5, observed=y)
    grid = np.stack(np.meshgrid(*[np.linspace(-3, 3, 401)] * 2), -1).reshape(-1, 2)
    total = 0.25 + (grid**2).sum(axis=1)
    squares = (y**2).sum() - ((grid @ y.T) ** 2).sum(axis=1) / total
    logs = -n * np.log(2 * np.pi) - n / 2 * np.log(0.25 * total) - 2 * squares
    logs += stats.norm.logpdf(grid, lean).sum(axis=1)
    w = special.softmax(logs)
    return Case(model, {"loading": w @ grid}, special.logsumexp(logs) + 2 * np.log(0.015))


def frequency():
    """A sinusoid's frequency from few irregular times: many summits, which no structure shows."""
    rng = np.random.default_rng(4)
    t = rng.uniform(0, 30, 7)
    y = rng.normal(np.sin(2.3 * t), 0.5)
    with pm.Model() as model:
        pm.Normal("y", pt.sin(pm.Uniform("omega", 0, 6) * t), 0.5, observed=y)
    grid = (np.arange(60_000) + 0.5) * 1e-4
    logs = stats.norm.logpdf(y, np.sin(grid[:, None] * t), 0.5).sum(axis=1) - np.log(6)
    return Case(
        model, {"omega": special.softmax(logs) @ grid}, special.logsumexp(logs) + np.log(1e-4)
    )
