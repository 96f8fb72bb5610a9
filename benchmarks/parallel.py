"""What a second core and a second Dask worker gain, in warm calls, and whether the answer changes.

`parallel cores` and `parallel dask` run one table. A number scales the long Dask run's draws.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

import pymc_is as pmis
from benchmarks import doubts, header, row, timed
from models import everyday, reach
from pymc_is.targets.cache import target_of

MODELS = everyday.MODELS | {"large horseshoe": reach.MODELS["horseshoe"]}
DEFAULT_DRAWS, REPEATS, SLOW = 4096, 3, 2.0
#: One worker anneals irt_2pl for about this long, with draws chosen from a run of the default size.
DASK_SECONDS = 60


def sampler(name):
    return partial(pmis.sample, model=MODELS[name](), random_seed=0, progressbar=False)


def compared(one, two):
    """The cells for two timed calls."""
    same = all(
        np.array_equal(array, two[1][group][name], equal_nan=True)
        for group in ("posterior", "weighted_draws", "weighted_stats")
        for name, array in one[1][group].data_vars.items()
    )
    return one[0], two[0], one[0] / two[0], "yes" if same else "NO"


def cores(_):
    """Default runs of the everyday models that take over `SLOW` seconds on one core."""
    header("model", "one core, seconds", "two", "gain", "same answer")
    for name in everyday.MODELS:
        sample = sampler(name)
        if all(timed(sample, cores=1)[0] > SLOW for _ in ("cold", "warm")):
            # In turns, so that a busy spell of the machine slows both.
            turns = [[timed(sample, cores=n) for n in (1, 2)] for _ in range(REPEATS)]
            best = (min(runs, key=lambda run: run[0]) for runs in zip(*turns, strict=True))
            row(name, *compared(*best))
    row("one compiled call a thread", *ceiling())


def ceiling():
    """What this machine gives two threads that share nothing and never ask for Python's lock."""
    target = target_of(MODELS["irt_2pl"]())
    z = target.space.initial_point[:, None].repeat(100_000, 1)
    routine = target.approximate_gradient_near(z[:, :8])[1]

    def halves(threads):
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(routine, [z, z]))

    one, two = np.min([[timed(halves, n)[0] for n in (1, 2)] for _ in range(REPEATS)], axis=0)
    return one, two, one / two, ""


def dask(scale):
    """Two runs of a minute: one is long for its moves, and the other for its draws."""
    header("model", "draws a chain", "one Dask worker, seconds", "two", "gain", "same answer")
    on_workers("large horseshoe", DEFAULT_DRAWS)
    sample = partial(sampler("irt_2pl"), proposal="annealed")
    sample(64)
    short, longer = (timed(sample, n * DEFAULT_DRAWS, cores=1)[0] for n in (1, 3))
    each = max(longer - short, short / 10) / 2
    times = max(1 + round((scale * DASK_SECONDS - short) / each), 1)
    on_workers("irt_2pl", DEFAULT_DRAWS * times)


def on_workers(name, draws):
    from distributed import Client, LocalCluster

    sample, runs = partial(sampler(name), proposal="annealed"), []
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    for workers in (1, 2):
        with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
            with doubts():
                sample(64, executor=client)  # each worker imports PyMC and builds the density
            runs.append(timed(sample, draws, executor=client))
    row(name, f"{draws:,}", *compared(*runs))


def main(names):
    scale = next((float(word) for word in names if word[0].isdigit()), 1.0)
    tables = [table for table in (cores, dask) if table.__name__ in names]
    for table in tables or (cores, dask):
        table(scale)
