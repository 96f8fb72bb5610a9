"""Latents whose conditionals are not what a few probes would suggest."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from models.generated import priors, writing
from models.generated.case import Case, pick, unit_of
from models.generated.quadrature import posterior


def abundances(rng):
    """A zero-inflated count at each site, of which few are seen. Zero is a mode of its own."""
    sites, visits, mean = pick(rng, 8, 20), pick(rng, 1, 3), pick(rng, 5, 40, 400)
    spread, thinned = rng.random() < 0.3, rng.random() < 0.6
    share, p, background = rng.uniform(0.4, 0.9), pick(rng, 0.5, 2.0) / mean, 0.1
    law = stats.nbinom(40, 40 / (40 + mean)) if spread else stats.poisson(mean)
    count = law.rvs(sites, random_state=rng) * (rng.random(sites) < share)
    shape = (visits, sites)
    y = rng.binomial(count, p, shape) if thinned else rng.poisson(p * count + background, shape)
    b = 4 * (1 - p) / p
    unknown = [priors.fraction(rng, "share", share)]
    unknown.append(priors.Prior("p", "Beta", {"alpha": 4, "beta": b}, stats.beta(4, b), p))
    with pm.Model() as model:
        psi, rate = (prior.declare() for prior in unknown)
        if spread:
            n = pm.ZeroInflatedNegativeBinomial(
                "n", psi, np.float64(mean), np.float64(40), shape=sites
            )
        else:
            n = pm.ZeroInflatedPoisson("n", psi, mean, shape=sites)
        if thinned:
            pm.Binomial("y", n, rate, observed=y)
        else:
            pm.Poisson("y", rate * n + background, observed=y)

    k = np.unique(np.r_[0, np.arange(law.ppf(1e-14), law.isf(1e-14))])

    def reference(without=None):
        used = (np.arange(y.size) != without).reshape(shape)
        seen, looks = (y * used).sum(0)[:, None], used.sum(0)[:, None]
        ways = special.comb(k, y[..., None]) if thinned else 1 / special.factorial(y[..., None])

        def log_likelihood(v, _):
            rate, psi = v["p"][..., None], v["share"][..., None]
            terms = np.log(ways ** used[..., None]).sum(0)
            terms = terms + np.log(psi * law.pmf(k) + (1 - psi) * (k == 0))
            if thinned:
                terms = terms + seen * np.log(rate) + (looks * k - seen) * np.log1p(-rate)
            else:
                terms = terms + seen * np.log(rate * k + background)
                terms -= looks * (rate * k + background)
            w = special.softmax(terms, axis=-1)
            return special.logsumexp(terms, -1).sum(1), {"n": (w @ k, w @ k**2 - (w @ k) ** 2)}

        return posterior(unknown, log_likelihood)

    words = [f"zero-inflated {'NegativeBinomial' if spread else 'Poisson'}({mean})"]
    words += ["Binomial" if thinned else "Poisson", f"{sites} sites", f"{visits} visits"]
    return Case(model, words, reference, leaving_out=reference)


def bounded_effects(rng):
    """Normal effects, of which one or two have a lower bound."""
    k, unit, way = pick(rng, 8, 40, 300), unit_of(rng), pick(rng, "switch", "log", "truncated")
    centred = way == "truncated" or rng.random() < 0.6
    y = unit * rng.normal(3, 1.6, k)
    bound, chosen = np.full(k, -np.inf), rng.choice(k, pick(rng, 1, 2), replace=False)
    # Below where a run starts, and from near the conditional mean to two sds under it.
    y[chosen] = unit * rng.normal(0.5, 0.3, len(chosen))
    bound[chosen] = -unit * pick(rng, 0.01, 0.3)
    unknown = [priors.location(rng, "mu", 3 * unit, unit), priors.positive(rng, "tau", unit)]
    with pm.Model(coords={"group": range(k)}) as model:
        mu, tau = (prior.declare() for prior in unknown)
        if way == "truncated":
            u = pm.TruncatedNormal("u", mu, tau, lower=bound, default_transform=None, dims="group")
        else:
            u = writing.effects(pm, "u", mu, tau, centred)
            inside = pt.all(u[chosen] > bound[chosen])
            pm.Potential("bound", pt.log(inside) if way == "log" else pt.switch(inside, 0, -np.inf))
        pm.Normal("y", u, np.float64(unit), observed=y)

    def log_likelihood(v, _):
        mu, tau = v["mu"], v["tau"]
        shrunk = 1 / (1 + (unit / tau) ** 2)
        mean, sd = mu + shrunk * (y - mu), np.sqrt(shrunk) * unit
        a = np.maximum((bound - mean) / sd, -1e3)
        terms = stats.norm.logpdf(y, mu, np.hypot(tau, unit)) + special.log_ndtr(-a)
        if way == "truncated":
            terms -= special.log_ndtr((mu - bound) / tau)
        hazard = np.sqrt(2 / np.pi) / special.erfcx(a / np.sqrt(2))
        var = sd**2 * np.clip(1 + a * hazard - hazard**2, 0, 1)
        return terms.sum(1), {"u": (mean + sd * hazard, var)}

    words = [f"bounded effects ({way})", "centred" if centred else "non-centred", f"{k} latents"]
    words += [f"unit {unit:g}", *map(str, unknown)]
    return Case(model, words, lambda: posterior(unknown, log_likelihood))
