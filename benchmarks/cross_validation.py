"""`loo` against brute force: radon by county, and rat_tumours by observation.

The folds with the highest k are refitted. `pmis.sample` gives their elpd as a difference of log
evidences, and `pm.sample` gives the time of a refit, which is scaled by the folds with k over 0.7.
`cross_validation exact` is the calibration on models with exact folds, and `forward` times `lfo`.
`arviz` times `loo` against `az.loo` with its log likelihood, on the same draws.
"""

from collections import Counter

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_is as pmis
from benchmarks import doubts, header, row, timed
from models import everyday, folds, posteriors, small_fields

REFITS, TIMED, SEEDS = 8, 2, 20


def without(model, kept):
    """The model with only the `kept` observations in its likelihood."""
    twin = model.copy()
    (y,) = twin.observed_RVs
    with twin:
        pm.Potential("left_out", -pm.logp(y, twin.rvs_to_values[y])[np.flatnonzero(~kept)])
    return twin


def log_evidence(model, seed):
    return pmis.log_evidence(pmis.sample(model=model, random_seed=seed, progressbar=False))


def cases():
    yield "radon", posteriors.radon, lambda: posteriors.data("radon_mn")["county_idx"] - 1
    yield "rat_tumours", everyday.MODELS["rat_tumours"], lambda: np.arange(71)


def pointwise(result):
    return (result.elpd_i if hasattr(result, "elpd_i") else result.loo_i).values.ravel()


def methods_of(result):
    return ", ".join(f"{n} {how}" for how, n in Counter(result.method_i.values).items())


def exact():
    header("model", "rms z", "mean z", "largest gap", "rms z of the total", "doubtful", "seconds")
    for build in folds.EXACT:
        model, groups, log_evidence = build()
        truth, runs = folds.exact_loo(log_evidence, groups), []
        for seed in range(SEEDS):
            quiet = {"model": model, "random_seed": seed, "progressbar": False}
            with doubts():
                seconds, result = timed(pmis.loo, pmis.sample(**quiet), groups=groups, **quiet)
            gaps = pointwise(result) - truth
            runs.append(
                (gaps, result.mcse_i.values, result.mcse, (~result.reliable_i).sum(), seconds)
            )
        gaps, errors, total, doubtful, seconds = map(np.array, zip(*runs, strict=True))
        z, of_total = gaps / errors, gaps.sum(axis=1) / total
        rms = [np.sqrt(np.mean(x**2)) for x in (z, of_total)]
        row(
            build.__name__,
            rms[0],
            z.mean(),
            np.abs(gaps).max(),
            rms[1],
            int(doubtful.sum()),
            seconds.mean(),
        )


def forward(n=200, start=10):
    header(
        "model", "horizon", "refits", "largest gap", "seconds", "share of pm.sample at each step"
    )
    for build in (folds.trend, folds.latent_walk):
        model, _, log_evidence = build(n)
        quiet = {"model": model, "random_seed": 0, "progressbar": False}
        idata = pmis.sample(**quiet)
        nuts = min(
            timed(pm.sample, compute_convergence_checks=False, **quiet)[0] for _ in range(TIMED)
        )
        for horizon in (1, 3):
            seconds, result = timed(pmis.lfo, idata, start=start, horizon=horizon, **quiet)
            gap = np.abs(pointwise(result) - folds.exact_lfo(log_evidence, n, start, horizon)).max()
            refits = int((result.method_i == "refit").sum())
            row(build.__name__, horizon, refits, gap, seconds, seconds / nuts / (n - start))


def timed_models(n=1500):
    """Each with its name, the PyMC model inside, and any groups."""
    import bambi

    rng = np.random.default_rng(0)
    centre, x = rng.choice(25, n, p=rng.dirichlet(np.full(25, 5))), rng.normal(size=(n, 2))
    y = x @ [0.3, 0.5] + rng.normal(0, 0.6, 25)[centre] + rng.normal(size=n)
    data = pd.DataFrame({"y": y, "a": x[:, 0], "b": x[:, 1], "centre": centre})
    for name, formula in (("regression", "y ~ a + b"), ("centres", "y ~ a + b + (1|centre)")):
        (model := bambi.Model(formula, data)).build()
        yield name, model.backend.model, None
    yield "centres, by centre", model.backend.model, centre
    yield "local_level", small_fields.local_level().model, None


def arviz():
    header("model", "methods", "seconds", "log likelihood", "az.loo", "ratio", "gap of the totals")
    for name, model, groups in timed_models():
        quiet = {"model": model, "progressbar": False}
        idata = pmis.sample(random_seed=0, **quiet)
        seconds, ours = timed(pmis.loo, idata, groups=groups, random_seed=0, **quiet)
        if groups is not None:
            row(name, methods_of(ours), seconds, *[""] * 4)
            continue
        terms = timed(pm.compute_log_likelihood, idata, **quiet)[0]
        with doubts():
            scoring, theirs = timed(az.loo, idata, pointwise=True)
        gap = pointwise(ours).sum() - pointwise(theirs).sum()
        row(name, methods_of(ours), seconds, terms, scoring, seconds / (terms + scoring), gap)


def main(names):
    for table in (exact, forward, arviz):
        if table.__name__ in names or not names:
            table()
    header(
        *("model", "folds", "k over 0.7", "methods", "doubtful", "largest mcse", "seconds"),
        *("a pm.sample refit", "share of refits' time", "largest gap", "rms z", "largest z"),
    )
    for name, build, labels_of in cases():
        if names and name not in names:
            continue
        model, labels = build(), labels_of()
        quiet = {"random_seed": 0, "progressbar": False}
        idata = pmis.sample(model=model, **quiet)
        with doubts():
            seconds, result = timed(pmis.loo, idata, groups=labels, model=model, **quiet)
        elpd = pointwise(result)
        k, mcse = result.influence_pareto_k.values, result.mcse_i.values
        worst = np.argsort(-k)[:REFITS]
        refits = [without(model, labels != fold) for fold in worst]
        gaps, errors = [], []
        for fold, refit in zip(worst, refits, strict=True):
            # A fit of the whole for each fold keeps the folds' errors independent.
            whole, rest = log_evidence(model, 1 + fold), log_evidence(refit, 1000 + fold)
            gaps.append(elpd[fold] - (whole.value - rest.value))
            errors.append(np.linalg.norm([mcse[fold], whole.mcse, rest.mcse]))
        z, bad = np.divide(gaps, errors), int((k > 0.7).sum())
        nuts = min(
            timed(pm.sample, model=refit, compute_convergence_checks=False, **quiet)[0]
            for refit in refits[:TIMED]
        )
        methods = methods_of(result)
        row(
            *(name, len(k), bad, methods, int((~result.reliable_i).sum()), mcse.max(), seconds),
            *(nuts, seconds / (nuts * bad), np.abs(gaps).max(), np.sqrt(np.mean(z**2))),
            np.abs(z).max(),
        )
