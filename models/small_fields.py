"""Latent fields of a few hundred coordinates, with exact means and evidence.

`MODELS` maps a name to a function that takes a size and returns a `Case`. Given its one or two
scales, a field is integrated by linear algebra, or by sums over a fine grid of its state. The
scales are integrated by quadrature. None of the truths uses pymc_is.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg, optimize, special, stats

from models.fields import autoregression, lattice, walk
from models.hard import Case

#: The quadrature stops where the log density is this far below its peak.
DEPTH = 17
#: The distance between its nodes, in standard deviations at the mode.
SPACING = 0.7


def quadrature(given, priors, spacing=SPACING):
    """The posterior means of what `given` returns, and the log evidence.

    `given(**scales)` returns the log likelihood and a dict of conditional means. `priors` has a
    SciPy distribution for each scale, positive or on an interval. This is the trapezoid rule in
    their logarithms or logits, on a lattice that grows from the mode.
    """
    ends = [prior.support() for prior in priors.values()]

    def at(point):
        scales, total = {}, 0.0
        for (name, prior), (low, high), u in zip(priors.items(), ends, point, strict=True):
            if high == np.inf:
                scales[name], jacobian = np.exp(u), u
            else:
                scales[name] = low + (high - low) * special.expit(u)
                jacobian = np.log(high - low) + special.log_expit([u, -u]).sum()
            total += prior.logpdf(scales[name]) + jacobian
        likelihood, means = given(**scales)
        return total + likelihood, scales | means

    def loss(point):
        return -at(point)[0]

    medians = [prior.median() for prior in priors.values()]
    start = np.where(np.isinf(ends)[:, 1], np.log(np.abs(medians) + 1e-3), 0.0)
    axes = np.eye(len(priors))
    options = {
        "initial_simplex": np.vstack([start, start + axes / 2]),
        "xatol": 0.02,
        "fatol": 0.05,
    }
    peak = optimize.minimize(loss, start, method="Nelder-Mead", options=options)
    hessian = optimize.approx_fprime(peak.x, lambda u: optimize.approx_fprime(u, loss, 0.01), 0.01)
    basis = spacing * np.linalg.cholesky(np.linalg.inv(np.atleast_2d(hessian)))
    nodes, waiting = {}, [(0.0,) * len(priors)]
    while waiting:
        if (node := waiting.pop()) not in nodes:
            nodes[node] = at(peak.x + basis @ node)
            if nodes[node][0] > -peak.fun - DEPTH:
                waiting += map(tuple, node + np.vstack([axes, -axes]))
    logs, found = zip(*nodes.values(), strict=True)
    w = special.softmax(logs)
    means = {name: np.tensordot(w, [x[name] for x in found], 1)[()] for name in found[0]}
    return means, float(special.logsumexp(logs) + np.log(np.diag(basis)).sum())


def _banded(precision, y, noise):
    """The log likelihood and the field's mean, where `y` is a field of mean zero plus noise.

    `precision` has the prior's diagonal and then its subdiagonals, as rows.
    """
    prior = linalg.cholesky_banded(precision, lower=True)
    posterior = linalg.cholesky_banded(
        np.vstack([precision[0] + noise**-2, precision[1:]]), lower=True
    )
    mean = linalg.cho_solve_banded((posterior, True), y / noise**2)
    volume = np.log(prior[0] / posterior[0] / noise / np.sqrt(2 * np.pi)).sum()
    return volume - y @ (y - mean) / noise**2 / 2, mean


def _chain(sds, rho=1.0):
    """The banded precision of x[t] = rho x[t - 1] + sds[t] e[t], from x[-1] = 0."""
    later = np.r_[sds[1:] ** -2.0, 0]
    return np.array([sds**-2.0 + rho**2 * later, -rho * later])


def _forward_backward(likelihood, n, start_sd, step, reach=7.0):
    """The log likelihood and mean of a random walk that stays within `reach` of zero.

    `likelihood(states)` has the axes (time, state). A Gaussian's sum over a grid that is finer
    than its sd is its integral, to nine digits.
    """
    cell = min(step / 1.2, 0.06)
    states = np.arange(-reach, reach, cell)
    kernel = cell * stats.norm.pdf(cell * np.arange(-(m := int(8 * step / cell)), m + 1), 0, step)
    emitted, filtered, totals = likelihood(states), np.empty((n, len(states))), np.empty(n)
    ahead = cell * stats.norm.pdf(states, 0, start_sd)
    for t in range(n):
        totals[t] = ahead @ emitted[t]
        filtered[t] = ahead * emitted[t] / totals[t]
        ahead = np.convolve(filtered[t], kernel)[m:-m]
    behind, mean = np.ones(len(states)), np.empty(n)
    for t in reversed(range(n)):
        mean[t] = (filtered[t] * behind) @ states
        behind = np.convolve(behind * emitted[t], kernel)[m:-m] / totals[t]
    return np.log(totals).sum(), mean


def local_level(n=300):
    """A centred walk seen with noise."""
    rng = np.random.default_rng(0)
    y = rng.normal(np.cumsum(rng.normal(0, 0.2, n)), 0.5)
    with pm.Model() as model:
        level = walk("level", pm.Gamma("step", 2, 5), 3, n)
        pm.Normal("y", level, pm.Gamma("noise", 2, 2), observed=y)

    def given(step, noise):
        total, mean = _banded(_chain(np.r_[3, np.full(n - 1, step)]), y, noise)
        return total, {"level": mean}

    priors = {"step": stats.gamma(2, scale=1 / 5), "noise": stats.gamma(2, scale=1 / 2)}
    return Case(model, *quadrature(given, priors))


def irregular_steps(n=300):
    """An intercept and a non-centred `cumsum`, at uneven times. `trend` is a Deterministic."""
    rng = np.random.default_rng(1)
    roots = np.sqrt(rng.gamma(2, 0.5, n))
    y = rng.normal(1 + np.cumsum(rng.normal(0, 0.15 * roots)), 0.4)
    with pm.Model() as model:
        moves = pm.Gamma("step", 2, 5) * roots * pm.Normal("z", shape=n)
        trend = pm.Deterministic("trend", pt.cumsum(moves))
        pm.Normal("y", pm.Normal("intercept", 0, 2) + trend, pm.Gamma("noise", 2, 2), observed=y)

    def given(step, noise):
        sds = np.r_[np.hypot(2, step * roots[0]), step * roots[1:]]
        total, mean = _banded(_chain(sds), y, noise)
        intercept = mean[0] * (2 / sds[0]) ** 2
        z = np.diff(mean, prepend=intercept) / (step * roots)
        return total, {"intercept": intercept, "z": z, "trend": mean - intercept}

    priors = {"step": stats.gamma(2, scale=1 / 5), "noise": stats.gamma(2, scale=1 / 2)}
    return Case(model, *quadrature(given, priors))


def latent_autoregression(n=300):
    """An AR(1) with unknown coefficient and sd, seen with a known noise."""
    rng = np.random.default_rng(2)
    y = rng.normal(autoregression(rng, n, 0.8, 0.5), 0.5)
    with pm.Model() as model:
        rho, sd = pm.Uniform("rho", -1, 1), pm.Gamma("sd", 2, 2)
        state = pm.AR("state", rho[None], sd, init_dist=pm.Normal.dist(), ar_order=1, shape=n)
        pm.Normal("y", state, 0.5, observed=y)

    def given(rho, sd):
        total, mean = _banded(_chain(np.r_[1, np.full(n - 1, sd)], rho), y, 0.5)
        return total, {"state": mean}

    priors = {"rho": stats.uniform(-1, 2), "sd": stats.gamma(2, scale=1 / 2)}
    return Case(model, *quadrature(given, priors))


def proper_map(side=16):
    """A CAR with unknown dependence and precision, seen with a known noise.

    The evidence includes the constant that PyMC leaves out of a CAR's density.
    """
    rng, touch, n = np.random.default_rng(3), lattice(side)[0], side**2
    neighbours = touch.sum(1)
    factor = np.linalg.cholesky(np.diag(neighbours) - 0.9 * touch)
    y = rng.normal(np.linalg.solve(factor.T, rng.normal(size=n)), 0.3)
    with pm.Model() as model:
        alpha, tau = pm.Beta("alpha", 2, 2), pm.Gamma("tau", 2, 1)
        pm.Normal("y", pm.CAR("area", np.zeros(n), touch, alpha, tau), 0.3, observed=y)
    bands = np.array([np.pad(np.diag(touch, -k), (0, k)) for k in range(1, side + 1)])

    def given(alpha, tau):
        total, mean = _banded(tau * np.vstack([neighbours, -alpha * bands]), y, 0.3)
        return total, {"area": mean}

    return Case(model, *quadrature(given, {"alpha": stats.beta(2, 2), "tau": stats.gamma(2)}))


def crossed_scores(n=250, items=15):
    """Unbalanced scores with a known noise, of `n` pupils whose effects sum to zero."""
    rng = np.random.default_rng(4)
    who, what = rng.integers(n, size=5 * n), rng.integers(items, size=5 * n)
    y = rng.normal(0.5 + rng.normal(0, 0.8, n)[who] + rng.normal(0, 0.5, items)[what])
    with pm.Model() as model:
        pupil = pm.ZeroSumNormal("pupil", pm.HalfNormal("pupil_sd"), shape=n)
        item = pm.Normal("item", 0, pm.HalfNormal("item_sd"), shape=items)
        pm.Normal("y", pm.Normal("intercept", 0, 2) + pupil[who] + item[what], observed=y)
    # In this basis of the sums of zero, the pupils are independent given the rest.
    basis = linalg.null_space(np.ones((1, n)))
    counts, turn = np.linalg.eigh(basis[who].T @ basis[who])
    basis = basis @ turn
    rest = np.c_[np.ones(len(y)), np.eye(items)[what]]
    cross, gram, pull = basis[who].T @ rest, rest.T @ rest, basis[who].T @ y

    def given(pupil_sd, item_sd):
        sds, own = np.r_[2, np.full(items, item_sd)], 1 / (counts + pupil_sd**-2)
        precision = gram + np.diag(sds**-2) - cross.T * own @ cross
        others = np.linalg.solve(precision, y @ rest - (own * pull) @ cross)
        pupils = basis @ (own * (pull - cross @ others))
        volume = np.log1p(counts * pupil_sd**2).sum() + np.linalg.slogdet(precision * sds**2)[1]
        total = -(volume + len(y) * np.log(2 * np.pi) + y @ (y - pupils[who] - rest @ others)) / 2
        return total, {"intercept": others[0], "item": others[1:], "pupil": pupils}

    priors = {"pupil_sd": stats.halfnorm(), "item_sd": stats.halfnorm()}
    return Case(model, *quadrature(given, priors))


def _hidden_walk(model, likelihood, n):
    def given(step):
        total, mean = _forward_backward(likelihood, n, 1.0, step)
        return total, {"path": mean}

    return Case(model, *quadrature(given, {"step": stats.lognorm(0.5, scale=np.exp(-2))}))


def poisson_walk(n=250):
    """Small counts, whose log rate is a walk."""
    rng = np.random.default_rng(5)
    y = rng.poisson(np.exp(1 + autoregression(rng, n, 0.99, 0.15)))
    with pm.Model() as model:
        path = walk("path", pm.LogNormal("step", -2, 0.5), 1, n)
        pm.Poisson("y", pt.exp(1 + path), observed=y)
    values, which = np.unique(y, return_inverse=True)
    return _hidden_walk(
        model, lambda x: stats.poisson.pmf(values[:, None], np.exp(1 + x))[which], n
    )


def volatility_walk(n=250):
    """Gaussian returns, whose log sd is a walk."""
    rng = np.random.default_rng(6)
    y = rng.normal(0, np.exp(autoregression(rng, n, 0.99, 0.15)))
    with pm.Model() as model:
        path = walk("path", pm.LogNormal("step", -2, 0.5), 1, n)
        pm.Normal("y", 0, pt.exp(path), observed=y)

    def likelihood(x):
        return np.exp(-np.outer(y**2 / 2, np.exp(-2 * x)) - x) / np.sqrt(2 * np.pi)

    return _hidden_walk(model, likelihood, n)


def intrinsic_map(side=16):
    """A scaled ICAR and an intercept, with noise. An ICAR is not normalized, so no evidence."""
    rng, touch, n = np.random.default_rng(7), lattice(side)[0], side**2
    stiffness, basis = np.linalg.eigh(np.diag(touch.sum(1)) - touch)
    # The first direction is the constant one, and PyMC gives the sum an sd of n / 1000.
    variances = np.r_[n * 1e-6, 1 / stiffness[1:]]
    y = rng.normal(1 + 0.7 * basis @ rng.normal(0, np.sqrt(variances)), 0.5)
    with pm.Model() as model:
        spatial = pm.HalfNormal("sd") * pm.ICAR("area", W=touch)
        pm.Normal("y", pm.Normal("intercept", 0, 2) + spatial, pm.Gamma("noise", 4, 8), observed=y)
    turned, ones = y @ basis, basis.sum(0)

    def given(sd, noise):
        spread = sd**2 * variances + noise**2 + 4 * ones**2
        total, pull = -(np.log(spread) + turned**2 / spread).sum() / 2, turned / spread
        return total, {"intercept": 4 * ones @ pull, "area": basis @ (sd * variances * pull)}

    priors = {"sd": stats.halfnorm(), "noise": stats.gamma(4, scale=1 / 8)}
    return Case(model, quadrature(given, priors)[0])


MODELS = {
    build.__name__: build
    for build in (
        *(local_level, irregular_steps, latent_autoregression, proper_map),
        *(crossed_scores, poisson_walk, volatility_walk, intrinsic_map),
    )
}
