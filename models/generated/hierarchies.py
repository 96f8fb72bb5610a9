"""Models with many latent variables, which are integrated out where that can be done."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from models.generated import priors, writing
from models.generated.case import Case, pick, unit_of
from models.generated.likelihoods import LIKELIHOODS, log_density
from models.generated.quadrature import grid, posterior


def _form(centred):
    return "centred" if centred else "non-centred"


def _gaussian(design, y, root, sigma):
    """For y ~ N(design u, sigma) and u = root z: the log likelihood, and u's mean and variance."""
    scaled = root / sigma[:, :, None]
    turned = scaled.swapaxes(1, 2)
    precision = turned @ (design.T @ design) @ scaled
    # Far out on the grid the identity would be lost to rounding.
    precision += np.eye(root.shape[1]) * (1 + 1e-12 * precision)
    cov = np.linalg.inv(precision)
    z = cov @ (turned @ (design.T @ y) / sigma)[..., None]
    mean = (root @ z)[..., 0]
    logp = stats.norm.logpdf(y, mean @ design.T, sigma).sum(1)
    logp -= ((z**2).sum((1, 2)) + np.linalg.slogdet(precision)[1]) / 2
    return logp, mean, (root @ cov * root).sum(2)


def linear_gaussian(rng):
    """Normal data and normal latents `u` about a mean `mu`, with a grid over the scales."""
    kind = pick(rng, "intercepts", "intercepts", "slopes", "crossed", "ridge", "walk", "AR state")
    library = writing.library_of(rng) if kind in ("intercepts", "slopes", "crossed") else pm
    unit, centred, ratio = unit_of(rng), rng.random() < 0.5, pick(rng, 0.2, 1.0, 3.0)
    two = kind in ("slopes", "crossed")
    k = pick(rng, 5, 8) if two else pick(rng, 6, 12, 25)
    n = k * pick(rng, 2, 4, 10)
    group, other, x = rng.permutation(np.arange(n) % k), rng.integers(k, size=n), rng.normal(size=n)
    design, shape, rho = np.eye(k)[group], np.eye(k), 0.7
    lags = np.subtract.outer(np.arange(k), np.arange(k))
    if kind == "ridge":
        design = rng.normal(size=(n, k)) + pick(rng, 0, 1) * x[:, None]
    elif kind in ("walk", "AR state"):
        shape = np.tril((1.0 if kind == "walk" else rho) ** lags)
    second = design * x[:, None] if kind == "slopes" else np.eye(k)[other]
    y = 3 + design @ shape @ rng.normal(0, ratio, k) + rng.normal(size=n)
    y = unit * (y + two * second @ rng.normal(0, 0.7, k))
    unknown = [priors.positive(rng, "sigma", unit), priors.positive(rng, "tau", ratio * unit)]
    unknown += [priors.positive(rng, "omega", 0.7 * unit)] * two
    wide = np.float64(unit * pick(rng, 5, 100))

    with pm.Model(coords={"row": range(n), "group": range(k)}) as model:
        sigma, tau, *omega = (p.declare(library) for p in unknown)
        mu, index = library.Normal("mu", 0, wide), library.Data("index", group, dims="row")
        if kind in ("walk", "AR state") and centred:
            options = {"sigma": tau, "init_dist": pm.Normal.dist(0, tau), "dims": "group"}
            u = (
                pm.GaussianRandomWalk("u", **options)
                if kind == "walk"
                else pm.AR("u", rho, **options)
            )
        elif kind in ("walk", "AR state"):
            steps = tau * pm.Normal("steps", dims="group")
            u = pm.Deterministic("u", steps.cumsum() if kind == "walk" else pt.dot(shape, steps))
        else:
            u = writing.effects(library, "u", 0, tau, centred)
        eta = mu + (pt.dot(design, u) if kind == "ridge" else u[index])
        if two:
            w = writing.effects(library, "w", 0, omega[0], centred)
            if kind == "slopes":
                eta = eta + w[index] * library.Data("x", x, dims="row")
            else:
                eta = eta + w[library.Data("other", other, dims="row")]
        change = None
        if kind != "ridge" and not two and rng.random() < 0.6:
            eta, new = library.Deterministic("eta", eta), rng.permutation(group)
            change = {"index": new}, {"mu": np.ones((n, 1)), "u": np.eye(k)[new]}
        writing.observe(library, LIKELIHOODS[0], eta, sigma, y)

    columns = np.hstack([np.ones((n, 1)), design, *[second] * two])
    places = {"mu": slice(1), "u": slice(1, k + 1)} | ({"w": slice(k + 1, None)} if two else {})

    def log_likelihood(v, rows):
        root = np.zeros((len(v["tau"]), *[columns.shape[1]] * 2))
        root[:, 0, 0] = wide
        root[:, places["u"], places["u"]] = v["tau"][..., None] * shape
        if two:
            root[:, places["w"], places["w"]] = v["omega"][..., None] * np.eye(k)
        logp, mean, var = _gaussian(columns[rows], y[rows], root, v["sigma"])
        return logp, {name: (mean[:, at], var[:, at]) for name, at in places.items()}

    def reference(without=None):
        return posterior(unknown, lambda v, _: log_likelihood(v, np.arange(n) != without))

    words = [f"normal {kind}", _form(centred), f"{k} latents", f"{n} rows", f"unit {unit:g}"]
    words += [*map(str, unknown), writing.label(library)]
    return Case(model, words, reference, leaving_out=reference, change=change)


def group_effects(rng):
    """An effect for each group under any likelihood, each integrated on a line of its own."""
    likelihood, library = pick(rng, *LIKELIHOODS), writing.library_of(rng)
    unit = unit_of(rng) if likelihood.units else 1.0
    level, change = likelihood.scales(unit)
    centred, k = rng.random() < 0.5, pick(rng, 6, 10, 20)
    each = 12 if likelihood.family == "Bernoulli" else pick(rng, 1, 3, 6)
    tau, extra = pick(rng, 0.15, 0.6) * change, likelihood.extra and likelihood.extra * change
    u = rng.normal(level, tau, (k, 1))
    y = likelihood.law(u, extra).rvs((k, each), random_state=rng)
    unknown = [priors.location(rng, "mu", level, change), priors.positive(rng, "tau", tau)]
    with pm.Model(coords={"row": range(k * each), "group": range(k)}) as model:
        effect = writing.effects(library, "u", *(p.declare(library) for p in unknown), centred)
        index = library.Data("index", np.repeat(np.arange(k), each), dims="row")
        writing.observe(library, likelihood, effect[index], extra and np.float64(extra), y.ravel())

    def reference(without=None):
        values, counts = y[:, None], (np.arange(y.size) != without).reshape(k, 1, each)
        if likelihood.family == "Bernoulli":
            values = np.arange(2)
            counts = ((y[:, None, :, None] == values) * counts[..., None]).sum(2)

        def of_groups(effects):
            law = likelihood.law(effects[..., None], extra)
            return np.where(counts, counts * log_density(law, values), 0).sum(-1)

        # A normal in place of each group's likelihood tells where to put its nodes.
        line = level + change * np.linspace(-5, 5, 501)
        w = special.softmax(of_groups(line[None]), axis=1)
        peak = w @ line
        width = (w * (line - peak[:, None]) ** 2).sum(1)

        def log_likelihood(v, step):
            t, volume, _ = grid(1, step)
            var = 1 / (1 / width + v["tau"] ** -2)
            middle = var * (peak / width + v["mu"] / v["tau"] ** 2)
            offsets = np.sqrt(var)[..., None] * t[:, 0]
            terms = of_groups(middle[..., None] + offsets) + volume + np.log(var)[..., None] / 2
            gaps = (var / width * (peak - v["mu"]))[..., None] + offsets
            terms += stats.norm.logpdf(gaps, 0, v["tau"][..., None])
            terms[~np.isfinite(terms)] = -np.inf
            w = special.softmax(terms, axis=-1)
            shift = (w * offsets).sum(-1)
            moments = middle + shift, (w * offsets**2).sum(-1) - shift**2
            return special.logsumexp(terms, axis=-1).sum(1), {"u": moments}

        return posterior(unknown, log_likelihood)

    words = [f"groups {likelihood}", _form(centred), f"{k} of {each} rows", f"unit {unit:g}"]
    words += [*map(str, unknown), writing.label(library)]
    return Case(model, words, reference, leaving_out=reference)


def multilevel(rng):
    """Predictors, and correlated intercepts and slopes. The truth is a draw from the prior."""
    # A beta's draws can round to 0 or 1.
    likelihood = pick(rng, *(x for x in LIKELIHOODS if x.family != "Beta"))
    unit = unit_of(rng) if likelihood.units else 1.0
    level, change = map(np.float64, likelihood.scales(unit))
    k, p, centred = pick(rng, 5, 10), pick(rng, 1, 3, 6), rng.random() < 0.4
    n, lkj = k * pick(rng, 6, 12), rng.random() < 0.6
    group, x, small = np.arange(n) % k, rng.normal(size=(n, p)), 0.25 * change
    sds = np.abs(rng.normal(0, 2 * small, 2))
    r = 2 * rng.beta(2, 2) - 1 if lkj else 0  # LKJ(2) in two dimensions
    truth = {"a": rng.normal(level, 2 * small), "b": rng.laplace(0, small / 2, p)}
    truth["u"] = rng.normal(size=(k, 2)) @ np.array([[1, r], [0, np.sqrt(1 - r**2)]]) * sds
    truth["cov_stds" if lkj else "sds"] = sds
    if likelihood.extra:
        truth["s"] = likelihood.extra * change * rng.lognormal(0, 0.3)

    def predictor(a, b, u):
        return a + (b * x).sum(1) + u[group, 0] + u[group, 1] * x[:, 0]

    law = likelihood.law(predictor(truth["a"], truth["b"], truth["u"]), truth.get("s"))
    with pm.Model(coords={"row": range(n)}) as model:
        a, b = pm.Normal("a", level, 2 * small), pm.Laplace("b", 0, small / 2, shape=p)
        if lkj:
            sd_dist = pm.HalfNormal.dist(2 * small, shape=2)
            root, _, _ = pm.LKJCholeskyCov("cov", n=2, eta=2.0, sd_dist=sd_dist)
        else:
            scales = pm.HalfNormal("sds", 2 * small, shape=2)
        if centred and lkj:
            u = pm.MvNormal("u", np.zeros(2), chol=root, shape=(k, 2))
        elif centred:
            u = pm.Normal("u", 0, scales, shape=(k, 2))
        else:
            z = pm.Normal("z", shape=(k, 2))
            u = pm.Deterministic("u", z @ root.T if lkj else z * scales)
        s = likelihood.extra and pm.LogNormal("s", np.log(likelihood.extra * change), 0.3)
        writing.observe(pm, likelihood, predictor(a, b, u), s, law.rvs(random_state=rng))
    words = [f"multilevel {likelihood}", _form(centred), "LKJ" * lkj, f"{k} groups", f"{n} rows"]
    return Case(model, [*words, f"{p} predictors", f"unit {unit:g}"], truth=truth)
