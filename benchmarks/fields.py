"""Latent fields from a cold start: seconds against pm.sample with nutpie, and errors.

`fields disease_map` runs some of the models, and `fields ours` leaves pm.sample out.
`fields growth` has time and memory at 2,000 and 20,000 latents. `fields coverage` has the share of
95% intervals that hold the exact value on the small fields, and `fields coverage 20` takes 20
seeds. `fields remake` writes the references anew, and `fields remake 600` spends 600 seconds of one
core on each.
"""

import tempfile
import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import pymc_is as pmis
from benchmarks import header, row
from benchmarks.groups import covers
from benchmarks.reach import (
    QUALITY,
    in_fresh_process,
    number_in,
    nuts_reference,
    our_runs,
    quality,
    rounded,
    store,
)
from models import fields, reach, small_fields

SEEDS, COVERAGE_SEEDS, SECONDS = 5, 100, 100
#: The module that holds each model.
TIMED = dict.fromkeys(fields.MODELS, fields) | dict.fromkeys(("volatility", "crossed"), reach)
#: The sizes that give about 2,000 and 20,000 latents.
SIZES = {
    "long_volatility": (2000, 20_000),
    "daily_counts": (2000, 20_000),
    "disease_map": (32, 100),
}
#: A reference has at most this many elements of a variable.
KEPT = 100
#: A reference chain's draws and target_accept.
CHAIN = (1500, 0.8)


def observed(model):
    return model.rvs_to_values[model["y"]].data


def bridged_walk(start, step, n, gap):
    """A random walk: centred at every `gap`th step, and non-centred bridges in between.

    The data fix the first and say little about the second, so NUTS meets no funnel in either.
    """
    at = np.r_[0 : n - 1 : gap, n - 1]
    knots = pm.Flat("knots", shape=len(at))
    moves = pm.logp(pm.Normal.dist(0, step * np.sqrt(np.diff(at))), pt.diff(knots))
    pm.Potential("walk", pm.logp(start, knots[0]) + moves.sum())
    free = step * pt.cumsum(pm.Normal("bridges", shape=n))
    place = np.interp(np.arange(n), at, np.arange(len(at)))
    left, miss = np.minimum(place.astype(int), len(at) - 2), knots - free[at]
    return free + (left + 1 - place) * miss[left] + (place - left) * miss[left + 1]


def bridged_volatility(written):
    y = observed(written)
    with pm.Model() as model:
        path = bridged_walk(pm.Normal.dist(0, 100), pm.Exponential("step", 10), len(y), 20)
        pm.Deterministic("path", path)
        pm.StudentT("y", nu=pm.Exponential("tails", 0.1), sigma=pt.exp(path), observed=y)
    return model


def bridged_counts(written):
    y = observed(written)
    with pm.Model() as model:
        step, week = pm.HalfNormal("step", 0.1), pm.ZeroSumNormal("week", 0.5, shape=7)
        path = bridged_walk(pm.Normal.dist(2, 2), step, len(y) + 1, 25)
        pm.Deterministic("level", path[0])
        pm.Deterministic("z", pt.diff(path) / step)
        pm.Poisson("y", pt.exp(path[1:] + week[np.arange(len(y)) % 7]), observed=y)
    return model


#: The same posteriors, in coordinates in which NUTS mixes better.
REWRITTEN = {"long_volatility": bridged_volatility, "daily_counts": bridged_counts}


def kalman(x, y, scales):
    """The log likelihood of `drifting_regression`, and its states' smoothed means and variances."""
    moves, mean, cov = np.diag(scales[:2] ** 2), np.zeros(2), 100 * np.eye(2)
    total, filtered = 0.0, []
    for loading, value in zip(np.c_[np.ones_like(x), x], y, strict=True):
        shared, error = cov @ loading, value - loading @ mean
        spread = loading @ shared + scales[2] ** 2
        total -= (np.log(2 * np.pi * spread) + error**2 / spread) / 2
        mean, cov = mean + shared * error / spread, cov - np.outer(shared, shared) / spread
        filtered.append((mean, cov))
        cov = cov + moves
    means, covs = map(np.array, zip(*filtered, strict=True))
    ahead = covs + moves
    gains = covs @ np.linalg.inv(ahead)
    for t in range(len(y) - 2, -1, -1):
        means[t] += gains[t] @ (means[t + 1] - means[t])
        covs[t] += gains[t] @ (covs[t + 1] - ahead[t]) @ gains[t].T
    return total, means.T, np.einsum("tii->it", covs)


def exact_reference(index):
    """Of `drifting_regression`: a Kalman smoother at each node of a quadrature over the scales."""
    x, y = fields.drifting_data()
    step = stats.expon(scale=1 / 20)
    priors = {"level_step": step, "slope_step": step, "noise": stats.halfnorm(scale=0.5)}

    def given(**scales):
        values = np.array(list(scales.values()))
        total, means, variances = kalman(x, y, values)
        moments = {k: np.array([[v], [v**2]]) for k, v in zip(scales, np.log(values), strict=True)}
        for k, mean, variance in zip(("level", "slope"), means, variances, strict=True):
            moments[k] = np.array([mean, mean**2 + variance])[:, index[k]]
        return total, moments

    moments, log_evidence = small_fields.quadrature(given, priors, spacing=1.0)
    variables = {
        k: {"log": k in priors}
        | ({"index": index[k]} if k in index else {})
        | {"mean": rounded(mean, 7), "sd": rounded(np.sqrt(square - mean**2)), "mcse": 0.0}
        for k, (mean, square) in moments.items()
    }
    return {"log_evidence": round(log_evidence, 5), "variables": variables}


def remake(name, seconds):
    model = fields.MODELS[name]()
    shapes = model.eval_rv_shapes()
    sizes = {rv.name: np.prod(shapes[rv.name]) for rv in model.free_RVs}
    index = {
        k: np.linspace(0, n - 1, KEPT, dtype=int).tolist() for k, n in sizes.items() if n > KEPT
    }
    if name == "drifting_regression":
        made = exact_reference(index)
    else:
        model = REWRITTEN[name](model) if name in REWRITTEN else model
        made = nuts_reference(model, list(sizes), seconds, *CHAIN, index=index)
    store(fields, name, made)


def against_nutpie(chosen, ours_only):
    theirs = () if ours_only else ("nutpie, cold", "ratio", "nutpie, cached", "ratio")
    header("model", *QUALITY, "evidence's z", "slowest seconds", "GB", *theirs)
    for name in chosen:
        runs = our_runs(TIMED[name], name, SEEDS)
        exact, off = fields.log_evidence(name) if name in fields.MODELS else None, ""
        if exact is not None:
            off = f"{np.max(abs(runs['log_evidence'] - exact) / runs['log_evidence_mcse']):.1f}"
        seconds = runs["seconds"].max()
        cells = [*quality(runs), off, seconds, runs["peak"].max()]
        if theirs:
            with tempfile.TemporaryDirectory() as cache:
                for _ in ("cold", "cached"):
                    other = in_fresh_process("nuts", TIMED[name], name, cache=cache)["seconds"]
                    cells += [other, seconds / other]
        row(name, *cells)


def growth(chosen):
    """The peak before sampling is PyMC's: its ICAR holds and checks a dense adjacency."""
    columns = ("reliable", "seconds", "GB before sampling", "GB", "times the time", "times the GB")
    header("model", "size", *columns)
    for name in chosen:
        first = None
        for size in SIZES[name]:
            run = in_fresh_process("ours", fields, name, size=size)
            first = first or run
            cells = [run[key] for key in ("reliable", "seconds", "built", "peak")]
            row(name, f"{size:,}", *cells, *(run[key] / first[key] for key in ("seconds", "peak")))


def coverage(chosen, seeds):
    header("model", "reliable runs", "scalars", "fields", "evidence")
    for name in chosen:
        case, reliable = small_fields.MODELS[name](), 0
        held = {"scalars": [], "fields": [], "evidence": []}
        for seed in range(seeds):
            idata = pmis.sample(model=case.model, random_seed=seed, progressbar=False)
            reliable += pmis.diagnose(idata).reliable
            for k, exact in case.means.items():
                kind = "fields" if np.ndim(exact) else "scalars"
                held[kind].append(covers(pmis.expect(k, idata), exact))
            if case.log_evidence is not None:
                held["evidence"].append(covers(pmis.log_evidence(idata), case.log_evidence))
        row(name, reliable, *(f"{np.mean(x):.1%}" if x else "" for x in held.values()))


def main(names):
    def among(models):
        return [name for name in names if name in models] or list(models)

    if "remake" in names:
        for name in among(fields.MODELS):
            remake(name, number_in(names, SECONDS))
    elif "growth" in names:
        growth(among(SIZES))
    elif "coverage" in names:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pmis.ImportanceWarning)
            coverage(among(small_fields.MODELS), number_in(names, COVERAGE_SEEDS))
    else:
        against_nutpie(among(TIMED), "ours" in names)
