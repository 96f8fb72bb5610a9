"""Carrying on from a finished run: `extend`, updates by `reweight`, and refits on new data."""

import numpy as np
import pymc as pm

import pymc_is as pmis
from benchmarks import header, row, timed
from models.small import normal_mean

QUIET = {"progressbar": False}


def extended(seeds=100):
    """A run of 512 draws a chain that is extended, beside one run of the final size."""
    model, mean, _, evidence = normal_mean()
    header("run", "error over one run's", "coverage of the mean", "of the evidence")
    for title, options in {
        "fitted": {},
        "independent draws": {"method": "iid"},
        "annealed": {"proposal": "annealed"},
    }.items():
        found = []
        for seed in range(seeds):
            common = {"model": model, "random_seed": seed, **QUIET}
            first = pmis.sample(512, **options, **common)
            goal = round(8 * float(pmis.expect("mu", first).ess))
            runs = pmis.extend(first, 3584, **common), pmis.extend(first, target_ess=goal, **common)
            runs += (pmis.sample(4096, **options, **common),)
            found.append([(pmis.expect("mu", x), pmis.log_evidence(x)) for x in runs])
        errors = np.sqrt(np.mean([[(x[0].value - mean) ** 2 for x in y] for y in found], axis=0))
        for i, how in enumerate(("to 8 times the draws", "to 8 times the ESS")):
            pairs = [zip(runs[i], (mean, evidence), strict=True) for runs in found]
            hits = np.mean([[e.ci()[0] <= x <= e.ci()[1] for e, x in p] for p in pairs], axis=0)
            row(f"{title}, {how}", "" if i else errors[0] / errors[2], *(f"{h:.0%}" for h in hits))


def _regression(n, rng):
    x = rng.normal(size=(n, 3))
    return {"x": x, "seen": 1 + x @ [0.5, -1, 0] + rng.normal(size=n)}


def _model(data):
    with pm.Model() as model:
        shared = {name: pm.Data(name, value) for name, value in data.items()}
        mean = pm.Normal("a", 0, 5) + shared["x"] @ pm.Normal("b", 0, 2, shape=3)
        if "group" in data:
            effects = pm.Normal("z", shape=8) * pm.HalfNormal("spread")
            mean += effects[shared["group"]]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=shared["seen"])
    return model


def updates():
    """Twelve updates of 20 rows each, against one fit to all of the rows."""
    header("model", "worst z of a mean", "z of the evidence", "seconds an update")
    rng = np.random.default_rng(0)
    plain, group = _regression(260, rng), rng.integers(0, 8, 260)
    grouped = plain | {"group": group, "seen": plain["seen"] + rng.normal(0, 0.7, 8)[group]}
    for title, data in {"regression": plain, "hierarchy": grouped}.items():
        with _model({name: x[:20] for name, x in data.items()}):
            idata, times = pmis.sample(random_seed=0, **QUIET), []
            for stop in range(40, 261, 20):
                pm.set_data({name: x[:stop] for name, x in data.items()})
                seconds, idata = timed(pmis.reweight, idata, random_seed=stop)
                times.append(seconds)
            whole = pmis.sample(random_seed=1, **QUIET)
        a, b = pmis.log_evidence(idata), pmis.log_evidence(whole)
        z = (a.value - b.value) / np.hypot(a.mcse, b.mcse)
        row(title, pmis.compare(idata, whole)["z"].abs().max(), z, np.mean(times))


def refits(count=100):
    import nutpie

    rng = np.random.default_rng(0)
    datasets = [_regression(200, rng) for _ in range(count)]
    compiled = nutpie.compile_pymc_model(model := _model(datasets[0]))

    def ours(draws):
        for data in datasets:
            pm.set_data(data, model=model)
            pmis.sample(draws, model=model, **QUIET)

    def theirs():
        for data in datasets:
            nutpie.sample(compiled.with_data(**data), chains=4, cores=2, progress_bar=False)

    header("draws a chain", f"seconds for {count} refits", "compiled nutpie", "ratio")
    nuts, _ = timed(theirs)
    for draws in (4096, 256):
        seconds, _ = timed(ours, draws)
        row(draws, seconds, nuts, seconds / nuts)


def main(names):
    for study in (extended, updates, refits):
        if not names or study.__name__ in names:
            study()
