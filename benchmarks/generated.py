"""Generated models with default arguments: `generated FIRST COUNT`.

"quick" skips the comparison of densities and gradients with PyMC's, and "loo" adds
cross-validation of each model that was right.
"""

import signal
import time
import traceback
import warnings
from collections import Counter, defaultdict
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from scipy import stats

import pymc_is as pmis
from benchmarks import header, row
from models.generated import generate
from models.generated.checks import judged
from models.generated.sequels import loo_verdict
from pymc_is.targets.cache import target_of

FIRST, COUNT = 0, 500
CPU_SECONDS, LOO_SECONDS = 60, 15


class OutOfTime(BaseException):
    """No `Exception`, which a fallback would catch."""


@contextmanager
def cpu_limit(seconds):
    def stop(*_):
        raise OutOfTime

    before = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds, 5)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


def last_lines(error):
    frames = traceback.extract_tb(error.__traceback__)
    own = [f for f in frames if "pymc_is" in Path(f.filename).parts] or frames
    places = [f"{Path(f.filename).name}:{f.lineno} {f.name}" for f in own[-3:]]
    return [f"{type(error).__name__}: {error}", " > ".join(places)]


def cross_validated(case, idata):
    try:
        with cpu_limit(LOO_SECONDS):
            return loo_verdict(case, idata)
    except (OutOfTime, Exception) as error:
        return "slow" if isinstance(error, OutOfTime) else "CRASHED", last_lines(error)


def run(seed, density, loo):
    """Print a model's row. Return its verdict, `sample`'s CPU seconds, ranks and loo's verdict."""
    case, route, looped, seconds = generate(seed), "", (), None
    began = time.process_time()
    try:
        with cpu_limit(CPU_SECONDS):
            idata = pmis.sample(model=case.model, random_seed=seed, progressbar=False, cores=1)
        seconds = time.process_time() - began
        route = "annealed" if "particle" in idata.weighted_stats else "fitted"
        looped = pmis.diagnose(idata).looped
        looped += ("no gradient",) * (target_of(case.model).gradient is None)
        verdict, reasons, ranks = judged(case, idata, density)
    except (OutOfTime, Exception) as error:
        verdict = "slow" if isinstance(error, OutOfTime) else "CRASHED"
        reasons, ranks = ["in the checks"] * bool(route) + last_lines(error), {}
    seconds = seconds or time.process_time() - began
    folds, more = cross_validated(case, idata) if loo and verdict == "right" else ("", [])
    reasons += more
    notes = "; ".join(" ".join(reason.split())[:200] for reason in reasons)
    row(seed, case.description, route, seconds, verdict, folds, ", ".join(looped), notes)
    return verdict, seconds, ranks, folds


def main(names):
    numbers = [int(name) for name in names if name.isdigit()]
    first, count = numbers + [FIRST, COUNT][len(numbers) :]
    header("seed", "model", "route", "CPU seconds", "verdict", "loo", "looped", "notes")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options = "quick" not in names, "loo" in names
        runs = [run(seed, *options) for seed in range(first, first + count)]
    verdicts, seconds, all_ranks, folds = zip(*runs, strict=True)
    totals = ", ".join(f"{n} {verdict}" for verdict, n in Counter(verdicts).most_common())
    print(f"\nOf {count} models: {totals}.")
    if counts := Counter(filter(None, folds)).most_common():
        print(f"Their loo: {', '.join(f'{n} {verdict}' for verdict, n in counts)}.")
    print(f"CPU seconds: mean {np.mean(seconds):.1f}, most {max(seconds):.1f}.")
    ranks = defaultdict(list)
    for found in all_ranks:
        for name, rank in found.items():
            ranks[name].append(rank[0])  # one from each model, so that they are independent
    for name, values in ranks.items():
        p = stats.kstest(values, "uniform").pvalue
        print(f"Uniformity of the true {name}'s rank in {len(values)} models: p = {p:.2g}.")
