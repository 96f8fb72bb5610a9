"""Smoothed quantiles and shortest intervals are sharper, and their errors still hold."""

from functools import cache

import numpy as np
import pytest
from scipy import special, stats

from pymc_is.estimators.quantiles import Quantiles, Ranked
from pymc_is.estimators.variance import Design
from pymc_is.estimators.weights import Weights
from pymc_is.points.sobol import sobol_points

PROB, TAILS = 0.89, np.array([0.055, 0.945])
_GRID = np.linspace(-7, 7, 28_001)


def through(law):
    values = law.ppf(special.ndtr(_GRID))
    return lambda s: np.interp(s, _GRID, values)


#: Each quantity as a rising function of a normal score.
LAWS = {
    "normal": lambda s: 1e6 + s,
    "lognormal 0.3": lambda s: np.exp(0.3 * s),
    "lognormal 0.7": lambda s: np.exp(0.7 * s),
    "t 4": through(stats.t(4)),
    "gamma 3": through(stats.gamma(3)),
    "half-normal": through(stats.halfnorm()),
    "beta 3, 9": through(stats.beta(3, 9)),
    "a kink": lambda s: s + 0.5 * np.maximum(s - 1.5, 0),
    "a shoulder": lambda s: s + 0.3 * np.tanh((s + 1.2) / 0.3),
    "a gap": lambda s: s + 2.0 * (s > 1.75),
}


@cache
def run(seed, even=True):
    """A score that mixes six coordinates, drawn a little too widely."""
    rng, n = np.random.default_rng(seed), 16_384
    x = 1.03 * special.ndtri(sobol_points(6, 256, 64, 0, rng) if even else rng.random((6, n)))
    weights = Weights.from_log(-(x**2).sum(axis=0) * (1 - 1.03**-2) / 2)
    design = Design(np.arange(n) // 256, True) if even else Design.independent(n)
    return np.array([5, 3, 2, 1, 1, 3]) @ x / 7, Quantiles(weights, design)


def exact(law, shortest):
    low = np.linspace(1e-11, 1 - PROB - 1e-11, 20_001) if shortest else TAILS[:1]
    ends = law(special.ndtri([low, low + PROB]))
    return ends[:, np.diff(ends, axis=0).argmin()]


def gaps_and_errors(name, shortest, seeds, even=True):
    """As (seed, end): of the estimate, its stated error, and of the plain estimate."""
    law, found = LAWS[name], []
    for score, finder in (run(seed, even) for seed in range(seeds)):
        ranked = Ranked.of(law(score), finder.weights)
        plain = ranked.shortest(PROB) if shortest else [ranked.rank(q) for q in TAILS]
        found.append([*finder.interval(law(score), PROB, shortest), ranked.values[plain]])
    ends, errors, plain = np.swapaxes(found, 0, 1)
    return ends - exact(law, shortest), errors, plain - exact(law, shortest)


@pytest.mark.parametrize("shortest", [False, True])
@pytest.mark.parametrize("name", LAWS)
def test_the_errors_hold_whatever_the_shape(name, shortest):
    gaps, errors, _ = gaps_and_errors(name, shortest, 30)
    assert np.mean(np.abs(gaps) < 2 * errors) > 0.85 and np.abs(gaps / errors).max() < 5


@pytest.mark.parametrize(("shortest", "gain"), [(False, 2), (True, 10)])
def test_smoothing_cuts_the_variance(shortest, gain):
    gaps, _, plain = gaps_and_errors("lognormal 0.3", shortest, 30)
    assert np.mean(plain**2) > gain * np.mean(gaps**2)
