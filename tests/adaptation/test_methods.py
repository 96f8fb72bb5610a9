"""Each method alone, on arrays and a plain callable."""

import numpy as np
import pytest
from scipy import stats

from pymc_is.adaptation import laplace
from pymc_is.adaptation.em import em
from pymc_is.adaptation.mixtures import Defensive, FlowMixture
from pymc_is.adaptation.moment_matching import match_moments
from pymc_is.adaptation.objective import Budget, Objective, Pilot
from pymc_is.adaptation.pmc import pmc
from pymc_is.adaptation.smc import smc
from pymc_is.annealing.schedule import frozen
from pymc_is.annealing.warmup import warm_up
from pymc_is.checks import missed_mass
from pymc_is.estimators.weights import Weights
from pymc_is.mcmc.path import Density
from pymc_is.multimodal.finding import ModeSearch
from pymc_is.proposals.elliptical import StudentT
from pymc_is.proposals.flow import Flow
from pymc_is.rare_events.cross_entropy import cross_entropy
from pymc_is.rare_events.design_points import find_regions
from pymc_is.rare_events.rays import Whitening


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def objective_of(logp, dim):
    no = np.zeros(dim, bool)
    return Objective(logp, Budget(1e6), 10, no, no, ~no, no, dim)


def standard(dim):
    return FlowMixture.of(Flow.gaussian(np.zeros(dim), np.eye(dim)))


def normal(z):
    return stats.norm.logpdf(z).sum(axis=0)


def banana(z):
    return normal(np.array([z[0], z[1] - 0.5 * z[0] ** 2]))


def two_humps(z):
    return np.logaddexp(np.log(0.7) + normal(z - 4), np.log(0.3) + normal(z + 4))


def assert_mass(weights, log_mass):
    assert abs(weights.log_mean - log_mass) < 4 * np.sqrt(weights.variance / weights.n)


def test_laplace_finds_each_mode_and_its_mass(rng):
    objective = objective_of(two_humps, 2)
    found = ModeSearch(objective, lambda n: rng.normal(0, 5, (2, n)), rng).run(np.ones((2, 1)))
    modes = found.modes
    np.testing.assert_allclose([mode.centre for mode in modes], [[4, 4], [-4, -4]], atol=0.01)
    np.testing.assert_allclose(laplace.at_modes(modes).shares, [0.7, 0.3], atol=0.01)
    assert found.unseen == 0


def test_pmc_bends_a_gaussian_into_a_banana(rng):
    fit = pmc(objective_of(banana, 2), standard(2), rng)
    assert fit.efficiency > 0.85
    assert_mass(fit.pilot.weights, 0.0)


def test_smc_and_em_share_the_mass_between_modes(rng):
    objective = objective_of(two_humps, 2)
    z = smc(objective, StudentT(np.zeros(2), 5 * np.eye(2), 4.0), rng)
    mixture = em(objective, z, np.ones(z.shape[-1]), rng)
    np.testing.assert_allclose(sorted(mixture.shares), [0.3, 0.7], atol=0.06)


def test_cross_entropy_reaches_a_half_space_at_five_sigma(rng):
    event = objective_of(lambda z: np.where(z[0] > 5, normal(z), -np.inf), 3)
    mixture, _ = cross_entropy(
        objective_of(normal, 3), event, standard(3), lambda z: z[:1] - 5, rng
    )
    pilot = Pilot.draw(event, mixture.proposal(event, Defensive()), 4096, rng)
    assert pilot.efficiency > 0.1
    assert_mass(pilot.weights, stats.norm.logsf(5))


def test_design_points_are_each_regions_nearest(rng):
    event = objective_of(lambda z: np.where((z[0] > 4) | (z[1] < -4.2), normal(z), -np.inf), 5)
    regions = find_regions(event, Whitening(np.zeros(5), np.eye(5)), None, rng)
    found = regions.directions[:, np.argsort(-regions.log_masses)]
    np.testing.assert_allclose(found, np.eye(5, 2) * [1, -1], atol=0.05)


def test_moment_matching_moves_draws_to_a_shifted_target(rng):
    z, shifted = rng.standard_normal((2, 4000)), lambda z: normal(z - 3)
    matched = match_moments(shifted, z, normal(z), shifted(z), np.ones(2, bool))
    np.testing.assert_allclose(matched.shift, 3, atol=0.3)
    assert_mass(matched.weights, 0.0)


def test_annealing_weighs_skewed_coordinates_exactly(rng):
    density = Density(lambda z: (2 * z - np.exp(z)).sum(axis=0), lambda z: 2 - np.exp(z))
    starts = rng.uniform(-1, 1, (40, 64))
    warm = warm_up(lambda near: density, np.zeros(40, bool), np.zeros(40, int), starts, rng)
    weights = Weights.from_log(frozen(warm, rng).anneal(rng.random((40, 512)), rng)[1][-1])
    assert weights.ess > 200
    assert_mass(weights, 0.0)


def test_chains_find_the_arms_that_a_gaussian_misses(rng):
    z = missed_mass.wander(banana, None, 0.5 * rng.standard_normal((2, 2048)), 400, rng)
    assert missed_mass.unseen_share(banana(z) - normal(z)) > missed_mass.LEAK_LIMIT
