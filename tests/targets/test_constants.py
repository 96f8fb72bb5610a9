"""Priors whose log density does not integrate to 1, or disagrees with their draws or CDF."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from scipy import special, stats

import pymc_is as pmis
from common import assert_close, probability, sample
from models.small import prior
from pymc_is.checks.normalization import normalization_of
from pymc_is.targets.cache import target_of


def chain(n):
    return np.eye(n, k=1) + np.eye(n, k=-1)


W = chain(4)
COV = np.linalg.inv(1.5 * (np.diag(W.sum(1)) - 0.6 * W))
ROOT_TWO_PI = np.log(2 * np.pi) / 2


def car(n=4, alpha=0.6, tau=1.5):
    return pm.CAR("z", np.zeros(n), chain(n), alpha, tau)


def car_constant(n):
    return np.log(chain(n).sum(1)).sum() / 2 - n * ROOT_TWO_PI


def normalization(build):
    with pm.Model() as model:
        build()
    return normalization_of(target_of(model))


def test_a_car_prior_gives_right_probabilities():
    with pm.Model():
        assert_close(probability(car()[0] > 1), stats.norm.sf(COV[0, 0] ** -0.5))


@pytest.mark.parametrize("proposal", ["auto", "prior", "given"])
def test_a_car_prior_gives_right_means_and_evidence(proposal):
    y = np.array([1, -2, 0.3, 0.9])
    if proposal == "given":
        proposal = pm.CAR.dist(np.zeros(4), W, 0.3, 0.9)
    with pm.Model():
        pm.Normal("y", car(), 2, observed=y)
        idata = sample(proposal=proposal)
    whole = COV + 4 * np.eye(4)
    assert_close(pmis.log_evidence(idata), stats.multivariate_normal(cov=whole).logpdf(y))
    assert_close(pmis.expect("z", idata), COV @ np.linalg.solve(whole, y))


def test_a_car_prior_with_a_free_precision_is_drawn_from_its_density():
    with pm.Model():
        pm.Deterministic("square", car(tau=1.5 * pm.Gamma("tau", 9, 8)) ** 2)
        assert_close(pmis.expect("square", sample(proposal="prior")), np.diag(COV))


ORDERED = {"transform": transforms.ordered}
CONSTANTS = {
    "CAR with parents": (
        lambda: car(9, pm.Uniform("alpha", 0, 1), pm.Gamma("tau", 2, 1)),
        car_constant(9),
    ),
    "large CAR": (lambda: car(150), car_constant(150)),
    "ordered Dirichlet": (
        lambda: pm.Dirichlet("x", np.full(4, 2.0), initval=[0.1, 0.2, 0.3, 0.4], **ORDERED),
        np.log(6),
    ),
    "ordered zero sum": (
        lambda: pm.ZeroSumNormal("x", shape=4, initval=[-1.0, 0, 2, -1], **ORDERED),
        np.log(6),
    ),
    "ordered rows": (
        lambda: pm.Normal("x", shape=(2, 3), initval=[[0, 1, 2]] * 2, **ORDERED),
        2 * np.log(6),
    ),
    "a narrower interval": (
        lambda: pm.Uniform("x", 0, 4, default_transform=transforms.Interval(1, 2), initval=1.5),
        np.log(4),
    ),
}


@pytest.mark.parametrize("name", CONSTANTS)
def test_a_missing_constant_is_measured(name):
    build, exact = CONSTANTS[name]
    found = normalization(build)
    assert found.log_constant == pytest.approx(exact, abs=1e-6)
    assert not found.problems
    assert not found.is_prior


def test_an_ordered_dirichlet_has_evidence_one():
    with pm.Model():
        CONSTANTS["ordered Dirichlet"][0]()
        assert_close(pmis.log_evidence(sample()), 0.0)


UNKNOWN = {
    "log twice": lambda: pm.Exponential("x", 0.5, transform=transforms.log, initval=2),
    "log odds twice": lambda: pm.Beta("x", 2, 2, transform=transforms.logodds, initval=0.6),
    "by its parent": lambda: pm.CustomDist(
        "x", pm.HalfNormal("s"), logp=lambda x, s: -((x / s) ** 2) / 2 - ROOT_TWO_PI
    ),
    "flat": lambda: pm.CustomDist("x", logp=lambda x: 0 * x),
    "joint kernel": lambda: pm.CustomDist(
        "x", np.zeros(2), logp=lambda x, m: -(((x - m) ** 2).sum(-1) ** 2), signature="(n)->(n)"
    ),
    "unequal ordered": lambda: pm.Dirichlet("x", [1, 2, 3], initval=[0.2, 0.3, 0.5], **ORDERED),
}


@pytest.mark.parametrize("name", UNKNOWN)
def test_what_cannot_be_corrected_is_flagged(name):
    found = normalization(lambda: pm.Normal("y", UNKNOWN[name]().sum(), observed=0.0))
    assert "'x'" in found.problems[0]
    assert not found.is_prior


def round_mixture(d, weights, means, sds):
    pairs = zip(means, sds, strict=True)
    parts = [pm.MvNormal.dist(np.full(d, m), s**2 * np.eye(d)) for m, s in pairs]
    return pm.Mixture("x", weights, parts)


SOUND = {
    "rare remote component": lambda: round_mixture(3, [0.99, 0.01], [0, 30], [1, 0.1]),
    "large robust mixture": lambda: round_mixture(20, [0.7, 0.3], [10, 0], [0.1, 5]),
    "vague gamma": lambda: pm.Gamma("x", 0.001, 0.001),
    "horns": lambda: pm.Beta("x", 0.1, 0.1),
    "remote spike": lambda: pm.NormalMixture("x", [0.5, 0.5], [0, 1e6], [1, 1e-3]),
    "tight child": lambda: pm.Normal("x", 1e3 * pm.Normal("m"), 1e-4, shape=3),
    "remote count": lambda: pm.ZeroInflatedPoisson("x", 0.5, 1e6),
    "counted count": lambda: pm.Binomial("x", pm.Poisson("n", 0.5), 0.3),
    "softplus": lambda: pm.Gamma("x", 2, 1, default_transform=transforms.log_exp_m1),
    "circular": lambda: pm.Uniform("x", -np.pi, np.pi, default_transform=transforms.circular),
    "no transform": lambda: pm.Uniform("x", 0.3, 2, default_transform=None),
    "dirichlet": lambda: pm.Dirichlet("x", pm.Gamma("a", 5, 1) * np.array([0.2, 1, 9])),
    "multivariate t": lambda: pm.MvStudentT("x", 3, mu=[0, 9], scale=[[1, 0.9], [0.9, 1]]),
}


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_prior_is_left_alone(name):
    found = normalization(SOUND[name])
    assert (found.log_constant, found.problems, found.is_prior) == (0, (), True)


def test_a_circular_uniform_is_reliable():
    with pm.Model():
        pm.VonMises("y", SOUND["circular"](), 2, observed=1.0)
        assert_close(pmis.log_evidence(sample()), -np.log(2 * np.pi))


@pytest.mark.parametrize("strata", [None, {"x": "values"}, {"x": [1, 4]}])
def test_a_die_shows_every_face(strata):
    idata = sample(model=prior(pm.DiscreteUniform, 1, 6), strata=strata)
    found = pmis.expect("x", idata)
    assert found.value == pytest.approx(3.5, abs=4 * found.mcse + 1e-9)


def test_a_die_with_a_random_number_of_faces():
    with pm.Model():
        pm.DiscreteUniform("x", 0, pm.Poisson("n", 3))
        assert_close(pmis.expect("x", sample(proposal="prior")), 1.5)


@pytest.mark.parametrize("strata", [None, {"x": [1, 3]}])
def test_a_wald_prior_gives_right_probabilities(strata):
    with pm.Model():
        x = pm.Wald("x", mu=1.5, lam=0.75)
        found = probability(x > 4, proposal="prior", strata=strata)
    assert_close(found, stats.invgauss.sf(4, 2, scale=0.75))


def test_a_cdf_that_is_right_only_at_the_initial_point():
    with pm.Model():
        pm.Deterministic("inverse", 1 / pm.Wald("x", mu=1, lam=pm.Uniform("lam", 0.5, 1.5)))
        assert_close(pmis.expect("inverse", sample(proposal="prior")), 1 + np.log(3))


def normal_logp(x):
    return pm.logp(pm.Normal.dist(), x)


def test_a_proposal_with_a_wrong_cdf():
    proposal = pm.CustomDist.dist(
        0.0,
        logp=lambda x, m: normal_logp(x - m),
        logcdf=lambda x, m, **_: pm.logcdf(pm.Normal.dist(m + 0.3), x),
    )
    idata = sample(model=prior(pm.Normal, 0.1, 0.8), proposal=proposal)
    assert_close(pmis.expect("x", idata), 0.1)


def test_a_proposal_without_its_constant():
    proposal = pm.CustomDist.dist(
        logp=lambda x: -(x**2) / 2, random=lambda rng, size: rng.normal(size=size)
    )
    assert_close(pmis.log_evidence(sample(model=prior(pm.Normal, 0, 0.8), proposal=proposal)), 0)


def test_a_proposal_that_draws_from_another_density_is_refused():
    proposal = pm.CustomDist.dist(
        logp=normal_logp, random=lambda rng, size: rng.laplace(0.5, size=size)
    )
    with pytest.raises(ValueError, match="'x' does not draw from the density"):
        sample(model=prior(pm.Normal), proposal=proposal)


def test_an_integer_that_pymc_takes_for_a_real_is_refused():
    model = prior(pm.Truncated, pm.DiscreteUniform.dist(1, 6), lower=2, upper=5)
    with pytest.raises(ValueError, match="'x' truncates a discrete distribution"):
        sample(model=model)


KERNELS = {
    "a kernel": (
        lambda: pm.CustomDist("x", pm.Normal("m"), logp=lambda x, m: -((x - m) ** 4), shape=3),
        -3 * np.log(2 * special.gamma(1.25)),
    ),
    "a kernel on the integers": (
        lambda: pm.CustomDist("x", logp=lambda x: -pt.abs(x) * np.log(2), dtype="int64"),
        -np.log(3),
    ),
}


@pytest.mark.parametrize("name", KERNELS)
def test_a_users_own_density_is_integrated_as_written_and_flagged_as_a_prior(name):
    build, constant = KERNELS[name]
    with pm.Model() as model:
        x = build()
        assert_close(pmis.log_evidence(sample()), -constant)
        pm.Normal("y", x.sum(), observed=0.0)
    assert "'x' does not integrate" in normalization_of(target_of(model)).problems[0]


def test_a_circular_prior_is_drawn_from_when_its_seam_has_moved():
    with pm.Model():
        pm.VonMises("y", pm.VonMises("x", 3, 1), 1, observed=3.0)
        exact = np.log(special.i0(2) / (2 * np.pi * special.i0(1) ** 2))
        assert_close(pmis.log_evidence(sample(proposal="prior")), exact)


@pytest.mark.parametrize(
    ("weights", "means", "sds", "y"),
    [
        pytest.param([0.7, 0.3], [10, 0], [0.1, 5], np.array([9.3, 10.9]), id="robust"),
        pytest.param([0.7, 0.3], [10, 0], [0.1, 5], np.full(20, 10.0), id="robust and large"),
        pytest.param([0.5, 0.5], [-20, 20], [1, 1], np.full(2, 20.0), id="far apart"),
        pytest.param([0.5, 0.5], [0, 0], [0.1, 1], np.resize([1.18, -1.18], 10), id="nested"),
    ],
)
def test_a_mixture_prior_is_neither_renormalized_nor_doubted(weights, means, sds, y):
    logs = np.log(weights) + stats.norm.logpdf(y[:, None], means, np.hypot(1, sds)).sum(axis=0)
    with pm.Model():
        pm.Normal("y", round_mixture(len(y), weights, means, sds), 1, observed=y)
        assert_close(pmis.log_evidence(sample()), special.logsumexp(logs))


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("second", [[np.nan, 0.4], [np.nan, np.nan]])
def test_a_multivariate_observation_with_gaps_has_its_evidence(second):
    y, cov = np.array([[0.3, 1.1], second, [1.5, 0.9]]), np.array([[1, 0.6], [0.6, 1]])
    whole = np.kron(np.ones((3, 3)), 4 * np.eye(2)) + np.kron(np.eye(3), cov)
    seen = ~np.isnan(y.ravel())
    exact = stats.multivariate_normal(cov=whole[seen][:, seen]).logpdf(y.ravel()[seen])
    with pm.Model():
        pm.MvNormal("y", pm.Normal("m", 0, 2, shape=2), cov, observed=y)
        assert_close(pmis.log_evidence(sample()), exact)
