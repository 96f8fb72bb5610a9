"""Calls and checks that many tests share."""

from functools import partial

import numpy as np

import pymc_is as pmis

QUIET = {"random_seed": 1, "progressbar": False}
sample = partial(pmis.sample, **QUIET)
integrate = partial(pmis.integrate, **QUIET)
probability = partial(pmis.probability, **QUIET)


def assert_close(estimate, truth):
    """Reliable, and within four standard errors."""
    assert estimate.reliable, estimate.problems
    assert np.all(np.abs(estimate.value - truth) <= 4 * estimate.mcse), (estimate, truth)


def as_trace(**draws):
    """InferenceData as an MCMC sampler would return it, from arrays of shape (chain, draw, ...)."""
    import arviz as az

    return az.from_dict({"posterior": draws}) if az.__version__[0] != "0" else az.from_dict(draws)


def assert_same(a, b):
    for group in ("posterior", "weighted_draws", "weighted_stats"):
        for name, array in a[group].data_vars.items():
            np.testing.assert_array_equal(array, b[group][name])
