"""Models with so few parameters that one grid covers them all."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from models.generated import priors, writing
from models.generated.case import Case, pick, unit_of
from models.generated.likelihoods import LIKELIHOODS, WITH_CDF, log_density
from models.generated.quadrature import posterior


def regression(rng):
    flaw = pick(rng, "", "", "", "", "censored", "censored", "truncated", "missing")
    likelihood = pick(rng, *(WITH_CDF if flaw in ("censored", "truncated") else LIKELIHOODS))
    library = pm if flaw else writing.library_of(rng)
    unit = unit_of(rng) if likelihood.units else 1.0
    level, change = likelihood.scales(unit)
    linear = likelihood.units == "linear"
    slopes = pick(rng, 0, 1, 1, 1, 1, 2)
    n = pick(rng, 30, 60, 200) if slopes < 2 else 30
    n *= 2 if likelihood.family == "Bernoulli" or flaw == "truncated" else 1  # they say less
    x_units = np.array([unit_of(rng) for _ in range(slopes)])
    x = (rng.normal(size=(n, slopes)) + pick(rng, 0, 0, 3)) * x_units
    b = rng.normal(0, 0.4, slopes) * change / x_units
    intercept = level - x.mean(0) @ b
    extra = likelihood.extra and likelihood.extra * change
    unknown = [priors.location(rng, "a", intercept, change, flat=linear and not flaw)]
    unknown += [priors.location(rng, f"b{j}", b[j], change / x_units[j]) for j in range(slopes)]
    if extra:
        unknown.append(priors.positive(rng, "s", extra, vague=linear and flaw != "truncated"))

    law = likelihood.law(intercept + x @ b, extra)
    y = law.rvs(n, random_state=rng)
    side, seen = pick(rng, "lower", "upper"), np.ones(n, bool)
    # Deep truncation leaves a long curved ridge, which a grid does not resolve.
    cut = 0.05 if flaw == "truncated" else pick(rng, 0.1, 0.4)
    limit = np.quantile(y, cut if side == "lower" else 1 - cut)
    if flaw == "censored":
        y = np.maximum(y, limit) if side == "lower" else np.minimum(y, limit)
    elif flaw == "truncated":
        u = rng.random(n)
        y = law.isf(u * law.sf(limit)) if side == "lower" else law.ppf(u * law.cdf(limit))
    elif flaw == "missing":
        seen[rng.choice(n, rng.integers(1, 5), replace=False)] = False

    stored = rng.random() < 0.4
    with pm.Model(coords={"row": range(n)}) as model:
        v = {p.name: p.declare(library) for p in unknown}
        eta = v["a"]
        for j in range(slopes):
            eta = eta + v[f"b{j}"] * library.Data(f"x{j}", x[:, j], dims="row")
        if stored:
            eta = pm.Deterministic("eta", eta)
        if flaw in ("censored", "truncated"):
            dist = getattr(pm, likelihood.family).dist(**likelihood.arguments(pt, eta, v.get("s")))
            bounds = {"lower": None, "upper": None, side: limit}
            getattr(pm, flaw.title())("y", dist, **bounds, observed=y)
        else:
            data = np.ma.masked_array(y, ~seen) if flaw else y
            writing.observe(library, likelihood, eta, v.get("s"), data)

    def log_likelihood(v, without):
        eta = v["a"] + sum(v[f"b{j}"] * x[:, j] for j in range(slopes))
        law = likelihood.law(eta, v.get("s"))
        terms = log_density(law, y)
        if flaw == "censored":
            terms = np.where(
                y == limit, (law.logcdf if side == "lower" else law.logsf)(limit), terms
            )
        elif flaw == "truncated":
            terms = terms - (law.logsf if side == "lower" else law.logcdf)(limit)
        imputed = {}
        if flaw == "missing" and likelihood.units != "log":  # whose variance can be infinite
            law = likelihood.law(np.broadcast_to(eta, terms.shape)[:, ~seen], v.get("s"))
            imputed["y_unobserved"] = law.mean(), law.var()
        return terms[:, seen][:, np.arange(seen.sum()) != without].sum(1), imputed

    def reference(without=None):
        return posterior(unknown, lambda v, _: log_likelihood(v, without))

    new = x + rng.normal(1, 1, x.shape) * x_units
    weights = {"a": np.ones((n, 1))} | {f"b{j}": new[:, [j]] for j in range(slopes)}
    change = ({f"x{j}": new[:, j] for j in range(slopes)}, weights) if stored and slopes else None

    words = [f"regression {likelihood}", flaw, f"{n} rows", f"unit {unit:g}", *map(str, unknown)]
    words += [f"x unit {u:g}" for u in x_units if u != 1]
    words += [writing.label(library), "Deterministic" * stored]
    return Case(model, words, reference, leaving_out=reference, change=change)


def ordinal(rng):
    family, cdf = pick(rng, ("OrderedLogistic", special.expit), ("OrderedProbit", special.ndtr))
    n, unit = pick(rng, 40, 150), unit_of(rng)
    x, b = rng.normal(size=n) * unit, rng.normal(0, 0.7) / unit
    y = (rng.random((n, 1)) > cdf(np.array([-0.7, 0.6]) - b * x[:, None])).sum(1)
    unknown = [priors.location(rng, "b", b, 1 / unit), priors.Cutpoints()]
    with pm.Model() as model:
        slope, cutpoints = (p.declare() for p in unknown)
        getattr(pm, family)("y", eta=slope * x, cutpoints=cutpoints, observed=y)

    def log_likelihood(v, _):
        edges = np.pad(v["cutpoints"], ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        return np.log(cdf(edges[:, y + 1] - v["b"] * x) - cdf(edges[:, y] - v["b"] * x)).sum(1), {}

    words = [family, f"{n} rows", f"x unit {unit:g}", str(unknown[0])]
    return Case(model, words, lambda: posterior(unknown, log_likelihood))


def shares(rng):
    """Dirichlet weights, of categories or of a mixture's known components."""
    family = pick(rng, "Multinomial", "Categorical", "NormalMixture")
    k, n, unit = pick(rng, 3, 4), pick(rng, 20, 150), unit_of(rng)
    prior = priors.Dirichlet(np.full(k, pick(rng, 0.5, 1.0, 4.0)))
    labels = rng.choice(k, n, p=rng.dirichlet(np.full(k, 2.0)))
    counts, means = np.bincount(labels, minlength=k), 2.5 * unit * np.arange(k)
    y = rng.normal(means[labels], unit)
    with pm.Model() as model:
        w = prior.declare()
        if family == "Multinomial":  # PyMC takes the factorial of a small integer in float32
            pm.Multinomial("y", np.int64(n), w, observed=counts)
        elif family == "Categorical":
            pm.Categorical("y", w, observed=labels)
        else:
            pm.NormalMixture("y", w, means, np.float64(unit), observed=y)

    def log_likelihood(v, _):
        if family == "NormalMixture":
            return np.log(v["weights"] @ stats.norm.pdf(y, means[:, None], unit)).sum(1), {}
        orders = special.gammaln(n + 1) - special.gammaln(counts + 1).sum()
        return np.log(v["weights"]) @ counts + orders * (family == "Multinomial"), {}

    words = [family, f"Dirichlet({prior.a[0]:g}) of {k}", f"{n} rows"]
    words += [f"unit {unit:g}" * (family == "NormalMixture")]
    return Case(model, words, lambda: posterior([prior], log_likelihood))
