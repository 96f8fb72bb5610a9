"""With no data, a prior's evidence is one."""

import numpy as np
import pymc as pm
import pytest
from packaging.version import Version
from pymc.distributions import transforms

import pymc_is as pmis
from common import assert_close, sample
from models.small import normal_mean, prior, unnormalized

COV = np.array([[2.0, 0.8], [0.8, 1.0]])
ORDERED = {"shape": 3, "transform": transforms.ordered, "initval": [0.2, 0.5, 0.7]}
PRIORS = {
    "beta": lambda: pm.Beta("x", 0.7, 2),
    "gamma": lambda: pm.Gamma("x", 0.5, 2),
    "half-cauchy": lambda: pm.HalfCauchy("x", 2),
    "cauchy": lambda: pm.Cauchy("x", 0, 1),
    "laplace": lambda: pm.Laplace("x", 0, 1),
    "pareto": lambda: pm.Pareto("x", 3, 2),
    "weibull": lambda: pm.Weibull("x", 2, 3),
    "triangular": lambda: pm.Triangular("x", lower=0, c=1, upper=4),
    "logit-normal": lambda: pm.LogitNormal("x", 0, 1),
    "skew-normal": lambda: pm.SkewNormal("x", alpha=4),
    "von Mises": lambda: pm.VonMises("x", 1, 2),
    "truncated normal": lambda: pm.TruncatedNormal("x", 0, 1, lower=1),
    "truncated": lambda: pm.Truncated("x", pm.Gamma.dist(2, 1), lower=1, upper=3),
    "mixture": lambda: pm.NormalMixture("x", [0.3, 0.7], [-3, 3], 1),
    "moving bound": lambda: pm.Uniform("x", 0, pm.Exponential("bound", 1)),
    "untransformed": lambda: pm.HalfNormal("x", default_transform=None),
    "dirichlet": lambda: pm.Dirichlet("x", [1, 2, 3, 0.8]),
    "stick-breaking": lambda: pm.StickBreakingWeights("x", 2.0, 3),
    "zero-sum": lambda: pm.ZeroSumNormal("x", 2, shape=4),
    "zero-sum on two axes": lambda: pm.ZeroSumNormal("x", shape=(3, 3), n_zerosum_axes=2),
    "multivariate normal": lambda: pm.MvNormal("x", [0, 1], COV),
    "multivariate t": lambda: pm.MvStudentT("x", 5, mu=[0, 1], scale=COV),
    "random walk": lambda: pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), steps=4),
    "autoregression": lambda: pm.AR("x", [0.5], init_dist=pm.Normal.dist(), steps=4),
    "ordered": lambda: pm.Normal("x", **ORDERED),
    "ordered and positive": lambda: pm.Gamma("x", 3, 1, **ORDERED),
    "poisson": lambda: pm.Poisson("x", 4),
    "geometric": lambda: pm.Geometric("x", 0.2),
    "categorical": lambda: pm.Categorical("x", [0.1, 0.6, 0.3], shape=2),
    "LKJ correlations": lambda: pm.LKJCorr("x", n=3, eta=2),
    "LKJ covariance": lambda: pm.LKJCholeskyCov("x", n=3, eta=2, sd_dist=pm.Exponential.dist(1)),
}


@pytest.mark.parametrize("searched", [False, True], ids=["alone", "searched"])
@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_integrates_to_one(name, searched):
    with pm.Model():
        PRIORS[name]()
        if searched:  # so that the prior itself is not taken as the proposal
            pm.Potential("nothing", pm.math.constant(0.0))
        idata = sample()
    if "LKJ" in name and Version(pm.__version__) < Version("6.4"):
        with pytest.warns(pmis.ImportanceWarning, match="LKJ prior of 'x'"):
            assert not pmis.log_evidence(idata).reliable
    else:
        assert_close(pmis.log_evidence(idata), 0.0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mu": [-1, 0, 1], **ORDERED}, "ordered"),
        ({"transform": transforms.log, "initval": 1}, "log"),
    ],
)
def test_a_transform_that_cuts_a_prior_flags_the_evidence_alone(options, cause):
    idata = sample(model=prior(pm.Normal, **options))
    assert pmis.diagnose(idata).reliable
    with pytest.warns(pmis.ImportanceWarning, match=f"{cause} transform of 'x'"):
        assert not pmis.log_evidence(idata).reliable


def separated():
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Flat("x") * np.array([-1, 1, 2]), observed=[0, 1, 1])
    return model


def unidentified():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("x") + pm.Flat("other"), observed=[0.1, 0.5])
    return model


def one_observation():
    with pm.Model() as model:
        pm.Normal("y", 0, pm.HalfFlat("x"), observed=1.0)
    return model


@pytest.mark.parametrize(
    "build",
    [
        lambda: prior(pm.Flat),
        separated,
        unidentified,
        one_observation,
        lambda: unnormalized(lambda x: -pm.math.log(1 + x), pm.HalfFlat),
    ],
)
def test_an_improper_posterior_is_recognized(build):
    with pytest.warns(pmis.ImportanceWarning, match="improper.*'x'"):
        assert not pmis.diagnose(sample(model=build())).reliable


def test_a_bayes_factor_carries_both_errors():
    (first, *_, a), (second, *_, b) = normal_mean(), normal_mean(3, 1)
    results = sample(model=first, method="iid"), sample(model=second, method="iid", random_seed=2)
    found = pmis.log_bayes_factor(*results)
    assert_close(found, a - b)
    assert found.mcse == pytest.approx(np.hypot(*(pmis.log_evidence(x).mcse for x in results)))
    with pytest.raises(ValueError, match="different data"):
        pmis.log_bayes_factor(results[0], sample(model=normal_mean(y=np.ones(6))[0]))
    with pytest.raises(ValueError, match="improper"):
        pmis.log_bayes_factor(results[0], sample(model=unnormalized(lambda x: -(x**2))))
