"""`calibrate` on our own models: a small `p_adjusted` is a fault of ours, or of PyMC's.

Its cases are models' names, seeds of generated models, `n=200`, `seconds=60`, and `simuk`, which
times eight schools beside simuk (`pip install simuk`). Simuk runs a few simulations, and its time
is scaled. A model that is not done in its seconds is interrupted, and the rest count as failed.
"""

import signal
from contextlib import contextmanager
from importlib.util import find_spec

import pymc_is as pmis
from benchmarks import doubts, header, row, timed
from models import everyday, generated, many

EVERYDAY = ["robust", "ordered_logistic", "zi_negbin", "softmax_regression", "spline"]
EVERYDAY += ["chimpanzees", "baseball", "pharmacokinetics", "media_mix", "cafes"]
CASES = [*(f"many.{name}" for name in many.MODELS), *EVERYDAY, *map(str, range(20)), "simuk"]
THEIRS, OURS = 3, 200  # simulations that are timed
QUIET = {"random_seed": 1, "progressbar": False}


def build(case):
    if case.isdigit():
        return generated.generate(int(case)).model
    name = case.removeprefix("many.")
    return everyday.MODELS[name]() if name == case else many.MODELS[name]()[0]


@contextmanager
def interrupted_after(seconds):
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.alarm(seconds)
    try:
        yield
    finally:
        signal.alarm(0)


def one(case, n, seconds):
    model = build(case)
    try:
        with doubts(), interrupted_after(seconds):
            took, table = timed(pmis.calibrate, n, model=model, **QUIET)
    except (ValueError, KeyboardInterrupt) as error:
        return row(case, *[""] * 6, str(error).partition(". ")[0] or "out of time")
    counts = table.flagged.max(), table.failed.max()
    worst = table.p_adjusted.min(), table.p_value.idxmin()
    return row(case, len(table), took, *counts, table.coverage_95.mean(), *worst)


def beside_simuk():
    if not find_spec("simuk"):
        return print("\nsimuk is not installed.")
    import simuk

    def theirs(count):
        sbc = simuk.SBC(many.schools()[0], num_simulations=count, seed=1, progress_bar=False)
        return timed(sbc.run_simulations)[0]

    theirs(1)  # which fills the compiler's cache
    scaled = theirs(THEIRS) * OURS / THEIRS
    ours = timed(pmis.calibrate, OURS, model=many.schools()[0], **QUIET)[0]
    header("simulations of eight schools", f"simuk, s, scaled from {THEIRS}", "ours, s", "ratio")
    return row(OURS, scaled, ours, ours / scaled)


def main(cases):
    options = {"n": 200, "seconds": 60}
    options |= {k: int(x) for k, _, x in (case.partition("=") for case in cases) if x}
    cases = [case for case in cases if "=" not in case] or CASES
    header("model", "rows", "s", "flagged", "failed", "95% coverage", "least p_adjusted", "in")
    for case in cases:
        if case != "simuk":
            one(case, **options)
    if "simuk" in cases:
        beside_simuk()
