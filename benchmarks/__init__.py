"""Long studies and timings. From the root of the project: python -m benchmarks [names]."""

import logging
import time
import warnings
from contextlib import contextmanager

import numpy as np

import pymc_is as pmis


def quiet():
    logging.getLogger("pymc").setLevel(logging.ERROR)


def timed(function, *args, **options):
    """The seconds that a call takes, and its result."""
    began = time.perf_counter()
    result = function(*args, **options)
    return time.perf_counter() - began, result


def fastest(function, *args, repeats=5, **options):
    return min(timed(function, *args, **options)[0] for _ in range(repeats))


@contextmanager
def doubts():
    """A list that receives the message of each ImportanceWarning when the block ends."""
    messages = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pmis.ImportanceWarning)
        yield messages
    messages += [str(w.message) for w in caught if w.category is pmis.ImportanceWarning]


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def header(*columns):
    print()
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    """A row of a Markdown table, with floats cut to three digits."""
    texts = [f"{float(f'{c:.3g}'):,.12g}" if isinstance(c, float) else str(c) for c in cells]
    print(f"| {' | '.join(texts)} |", flush=True)
