"""Error bars where the draws' own spread would mislead: skewed scales, slow tails, few failures."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_is as pmis
from common import assert_close, sample
from models.small import prior
from pymc_is.checks import reliability
from pymc_is.estimators.means import sd_error, self_normalized_mean
from pymc_is.estimators.variance import Design
from pymc_is.estimators.weights import Weights
from pymc_is.results.conditional_means import means_of
from pymc_is.results.record import read

PARTICLES, STATES = 256, 64
N = PARTICLES * STATES
EVEN = Weights.from_log(np.zeros(N))
ANNEALED = Design(np.zeros(N, np.intp), False, np.arange(N) // STATES)


@pytest.mark.parametrize(("n", "p"), [(480, 9), (150, 4)])
def test_the_errors_of_a_noise_scale_are_symmetric(n, p):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(n, p)), rng.normal(size=n)
    with pm.Model() as model:
        pm.Normal("y", x @ pm.Flat("beta", shape=p), pm.HalfFlat("sigma"), observed=y)
    squares, shape = np.linalg.lstsq(x, y, rcond=None)[1][0], (n - p - 1) / 2
    truth = np.sqrt(squares / 2) / special.poch(shape - 0.5, 0.5)
    runs = [read(sample(model=model, random_seed=seed)) for seed in range(16)]
    means = [next(means_of(run, "sigma")) for run in runs]
    assert max(abs(mean.value - truth) / mean.mcse for mean in means) < 4
    # The mean z of R replicates is their skewness over -2√R, so this keeps it within 0.1.
    assert abs(stats.skew(np.concatenate([mean.sums.means for mean in means]))) < 1.6


def sticky_states(rng, width):
    """Standard normal states, from Metropolis's draws of a normal of this `width`."""
    now, states = rng.normal(size=PARTICLES), []
    for new in rng.normal(0, width, (STATES, PARTICLES)):
        gain = (new**2 - now**2) * (width**-2 - 1) / 2
        states.append(now := np.where(gain > -rng.exponential(size=PARTICLES), new, now))
    return np.transpose(states).ravel()


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_an_sds_error_allows_for_a_tail_that_particles_seldom_enter(sign):
    rng, truth, scores = np.random.default_rng(0), stats.lognorm(0.5).std(), []
    for _ in range(100):
        x = sign * np.exp(0.5 * sticky_states(rng, 0.7))
        mean = self_normalized_mean(x, EVEN, ANNEALED)
        scores.append((mean.sd - truth) / sd_error(x, mean, EVEN, ANNEALED)[0])
        assert mean.mcse * np.sqrt(mean.ess) == pytest.approx(mean.sd)
    assert np.mean(np.abs(scores) < 2) >= stats.binom.ppf(1e-3, 100, 0.95) / 100
    assert np.abs(scores).max() < 4


@pytest.mark.parametrize("shape", [stats.norm(), stats.expon(), stats.lognorm(0.5)])
def test_a_tail_in_which_particles_do_not_linger_costs_little(shape):
    rng, ratios = np.random.default_rng(0), []
    for _ in range(20):
        x = shape.rvs(N, random_state=rng)
        errors = [
            sd_error(x, self_normalized_mean(x, EVEN, design), EVEN, design)[0]
            for design in (ANNEALED, Design.independent(N))
        ]
        ratios.append(errors[0] / errors[1])
    assert np.mean(ratios) < 1.1


@pytest.mark.parametrize("expected", [0.5, 2, 5, 12])
def test_a_probability_with_few_failures_is_covered_and_not_doubted(expected):
    rng, scores = np.random.default_rng(0), []
    for _ in range(100):
        mean = self_normalized_mean(rng.random(N) > expected / N, EVEN, Design.independent(N))
        assert not reliability.mean_problems(mean, "f")
        assert mean.mcse < 1e-3 < 1e4 < mean.ess
        scores.append((1 - expected / N - mean.value) / mean.mcse)
    assert np.mean(np.abs(scores) < 2) >= stats.binom.ppf(1e-3, 100, 0.95) / 100


@pytest.mark.parametrize("proposal", ["prior", "annealed"])
def test_a_likely_event_is_reliable_where_its_rare_complement_is_not(proposal):
    idata = sample(model=prior(pm.Normal), proposal=proposal, method="iid")
    edge = np.sort(idata.weighted_draws["x"].values.ravel())[-3]
    assert_close(pmis.expect(lambda x: x < edge, idata), special.ndtr(edge))
    with pytest.warns(pmis.ImportanceWarning, match="rests on"):
        pmis.expect(lambda x: x >= edge, idata)


def test_neither_an_atom_nor_a_chain_that_stands_still_hides_a_heavy_tail():
    rng = np.random.default_rng(0)
    wild = np.abs(rng.standard_cauchy(N)) ** 1.5
    inflated, repeated = np.where(np.arange(N) % 5 == 4, wild, 0.0), wild.repeat(3)[:N]
    for values in inflated, repeated:
        assert reliability.may_not_exist(self_normalized_mean(values, EVEN, Design.independent(N)))
    tame = np.where(rng.random(N) < 0.01, rng.exponential(size=N), 0.0)
    assert not reliability.may_not_exist(self_normalized_mean(tame, EVEN, Design.independent(N)))
