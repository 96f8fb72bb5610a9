"""Free variables with point masses, against exact values."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, special, stats

import pymc_is as pmis
from common import as_trace, assert_close, probability, sample

pytestmark = pytest.mark.filterwarnings("ignore:No safe default transform")
norm = stats.norm


def area(f, low, high):
    return integrate.quad(f, low, high, epsabs=0, epsrel=1e-10)[0]


def spike_and_slab(name="x", w=(0.5, 0.5), sd=1.0, **options):
    return pm.Mixture(name, w, [pm.DiracDelta.dist(0.0), pm.Normal.dist(0, sd)], **options)


def check(idata, atom, y, masses, density, low, high):
    """For y ~ Normal(x, 1), where x has these `masses` at points and `density` between bounds."""
    at = {x: mass * norm.pdf(y - x) for x, mass in masses.items()}
    total = sum(at.values()) + area(lambda x: density(x) * norm.pdf(y - x), low, high)
    moment = area(lambda x: x * density(x) * norm.pdf(y - x), low, high)
    assert_close(pmis.log_evidence(idata), np.log(total))
    assert_close(pmis.expect("x", idata), (moment + sum(x * p for x, p in at.items())) / total)
    assert_close(pmis.expect(lambda x: x == atom, idata), at[atom] / total)


def clipped(mu, size):
    return pt.clip(pm.Normal.dist(mu, 1, size=size), -0.5, 1.0)


def nested():
    parts = [pm.DiracDelta.dist(2.0), pm.Censored.dist(pm.Normal.dist(), lower=0, upper=None)]
    return pm.Mixture("x", [0.2, 0.8], parts)


CLIPPED = (1.0, {-0.5: norm.cdf(-0.5), 1.0: norm.sf(1)}, norm.pdf, -0.5, 1)
PRIORS = {
    "spike": (spike_and_slab, 0.0, {0.0: 0.5}, lambda x: norm.pdf(x) / 2, -12, 12),
    "hurdle": (
        lambda: pm.HurdleGamma("x", psi=0.3, alpha=2, beta=1),
        *(0.0, {0.0: 0.7}, lambda x: 0.3 * stats.gamma.pdf(x, 2), 0, 20),
    ),
    "censored": (lambda: pm.Censored("x", pm.Normal.dist(), lower=-0.5, upper=1.0), *CLIPPED),
    "clipped": (lambda: pm.CustomDist("x", 0.0, dist=clipped), *CLIPPED),
    "nested": (nested, 2.0, {2.0: 0.2, 0.0: 0.4}, lambda x: 0.8 * norm.pdf(x), 0, 12),
}


@pytest.mark.parametrize(
    "name, proposal",
    [
        *((name, "auto") for name in PRIORS),
        ("spike", "prior"),
        ("hurdle", "annealed"),
        ("censored", "annealed"),
    ],
)
def test_one_variable(name, proposal):
    build, atom, *prior = PRIORS[name]
    with pm.Model():
        pm.Normal("y", build(), 1, observed=0.8)
        check(sample(proposal=proposal), atom, 0.8, *prior)


def test_an_atom_that_only_the_data_make_likely():
    with pm.Model():
        pm.Normal("y", pm.Censored("x", pm.Normal.dist(), lower=None, upper=5), 1, observed=10)
        check(sample(), 5.0, 10, {5.0: norm.sf(5)}, norm.pdf, -5, 5)


def test_events_are_written_with_the_users_variables():
    with pm.Model():
        x = pm.HurdleLogNormal("x", psi=0.3, mu=0, sigma=1)
        z = pm.Normal("z", x, 1)
        assert_close(probability(pt.eq(x, 0) & (z > 5)), 0.7 * norm.sf(5))


def test_a_free_bound():
    with pm.Model():
        bound = pm.Normal("bound")
        x = pm.Censored("x", pm.Normal.dist(), lower=bound, upper=None)
        pm.Normal("y", x, 1, observed=1.5)
        idata = sample()
    # The larger of two standard normals, which is either with the same probability.
    total = area(lambda x: 2 * norm.pdf(x) * norm.cdf(x) * norm.pdf(1.5 - x), -9, 9)
    assert_close(pmis.log_evidence(idata), np.log(total))
    assert_close(pmis.expect(pt.eq(x, bound), idata), 0.5)


@pytest.mark.parametrize("proposal, p", [("auto", 2), ("annealed", 4)])
def test_a_regression_with_a_free_weight(proposal, p):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(20, p))
    y = design @ [1.0, 0.4, 0, 0][:p] + rng.normal(size=20)
    subsets = np.array(list(itertools.product([0, 1], repeat=p)))
    covariances = [np.eye(20) + (design * s) @ design.T for s in subsets]
    prior = special.beta(1 + subsets.sum(1), 1 + p - subsets.sum(1))
    joint = prior * [stats.multivariate_normal(cov=c).pdf(y) for c in covariances]
    means = [
        (design * s).T @ np.linalg.solve(c, y) for s, c in zip(subsets, covariances, strict=True)
    ]
    with pm.Model(coords={"column": list("abcd"[:p])}):
        b = spike_and_slab("b", pm.Dirichlet("w", [1, 1]), dims="column")
        pm.Normal("y", design @ b, 1, observed=y)
        idata = sample(proposal=proposal, idata_kwargs={"log_likelihood": True})
    assert idata.posterior["b"].dims[-1] == "column"
    assert_close(pmis.log_evidence(idata), np.log(joint.sum()))
    assert_close(pmis.expect("b", idata), joint @ means / joint.sum())
    assert_close(pmis.expect(lambda b: b[:, 1] != 0, idata), joint @ subsets[:, 1] / joint.sum())


def test_one_dist_in_two_variables_is_drawn_twice():
    parts = [pm.DiracDelta.dist(0.0), pm.Normal.dist()]
    with pm.Model():
        a, b = (pm.Mixture(name, [0.5, 0.5], parts) for name in "ab")
        assert_close(probability((a > 0) & (b < 0)), 1 / 16)


def test_reweighting():
    with pm.Model() as source:
        pm.Normal("y", spike_and_slab(w=[0.3, 0.7], sd=1.2), 1, observed=0.8)
        idata = sample()
    with pm.Model() as model:
        pm.Normal("y", spike_and_slab(), 1, observed=0.8)
    check(
        pmis.reweight(idata, model=model, source=source, random_seed=1),
        0.0,
        0.8,
        *PRIORS["spike"][2:],
    )


def hurdle_logp(x):
    return pt.switch(pt.eq(x, 0), np.log(0.3), np.log(0.7) + pm.logp(pm.Normal.dist(), x))


def rectified(rng=None, size=None):
    return np.maximum(rng.normal(size=size), 0)


@pytest.mark.parametrize(
    "build",
    [
        lambda: pm.CustomDist("x", logp=hurdle_logp),
        lambda: pm.CustomDist("x", random=rectified, logp=lambda x: -(x**2) / 2),
        lambda: pm.Censored(
            "x", pm.Normal.dist(), lower=0, upper=None, transform=pm.distributions.transforms.log
        ),
    ],
)
def test_what_cannot_be_rewritten_is_refused(build):
    with pm.Model(), pytest.raises(ValueError, match="'x' has a point mass"):
        build()
        sample()


@pytest.mark.filterwarnings("ignore:Data in")
def test_missing_data_with_a_point_mass_are_refused():
    with pm.Model(), pytest.raises(ValueError, match="'y_unobserved' has a point mass"):
        pm.HurdleGamma("y", pm.Beta("psi", 1, 1), 2, 1, observed=np.array([0, 1, np.nan]))
        sample()


def test_a_trace_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="'x' has a point mass"):
        spike_and_slab()
        sample(proposal=as_trace(x=np.linspace(-1, 1, 200).reshape(2, 100)))


def test_a_density_with_an_edge_has_no_atom():
    with pm.Model():
        pm.CustomDist("x", logp=lambda x: pt.switch(x >= 0, -x, -np.inf), initval=1.0)
        assert_close(pmis.expect("x", sample()), 1.0)


def test_proposals_are_for_the_latent_variables_and_have_no_atoms():
    with pm.Model():
        pm.Normal("y", spike_and_slab(), 1, observed=0.8)
        check(sample(proposal={"x_latent": pm.StudentT.dist(4)}), 0.0, 0.8, *PRIORS["spike"][2:])
        with pytest.raises(ValueError, match=r"'x' has a point mass.*x_latent"):
            sample(proposal={"x": pm.Normal.dist()})
        with pytest.raises(ValueError, match="proposal for 'x_latent' has a point mass"):
            sample(proposal={"x_latent": pm.Censored.dist(pm.Normal.dist(), -9, 9)})
