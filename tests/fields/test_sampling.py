"""Long series, maps and crossed effects, against exact values."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_is as pmis
from common import QUIET, assert_close, assert_same, sample
from models import fields, small_fields


@cache
def fitted(name):
    case = small_fields.MODELS[name]()
    return case, sample(model=case.model)


def assert_all_close(estimate, truth):
    """Of hundreds of means, a few are three errors off by chance, and hardly any five."""
    scores = np.ravel((estimate.value - truth) / estimate.mcse)
    assert estimate.reliable and np.abs(scores).max() < 5


@pytest.mark.parametrize("name", small_fields.MODELS)
def test_means_and_evidence_are_exact(name):
    case, idata = fitted(name)
    assert "sparse Gaussian" in pmis.diagnose(idata).proposal
    for variable, exact in case.means.items():
        assert_all_close(pmis.expect(variable, idata), exact)
    if case.log_evidence is not None:
        assert_close(pmis.log_evidence(idata), case.log_evidence)
    assert pmis.summary(idata)["ess_mean"].min() > 1000


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("drifting_regression", 200),
        ("long_volatility", 400),
        ("daily_counts", 300),
        ("disease_map", 17),
    ],
)
def test_small_forms_of_the_long_models_have_even_weights(name, size):
    report = pmis.diagnose(sample(1024, model=fields.MODELS[name](size)))
    assert report.reliable and "sparse Gaussian" in report.proposal
    assert report.ess > 0.6 * report.n_particles


def test_a_gaussian_likelihood_leaves_the_latents_no_part_in_the_weights():
    stats = fitted("local_level")[1]["weighted_stats"]
    by_point = stats["log_weight"].values.reshape(len(np.unique(stats["particle"])), -1)
    assert np.ptp(by_point, axis=1)[np.isfinite(by_point[:, 0])].max() < 1e-6


def test_kicks_keep_the_weights_even_and_the_evidence_exact_for_skewed_latents():
    """Each pair of rows has its own effect. A walk that no row sees links the variable up."""
    rng, n = np.random.default_rng(0), 600
    y = rng.poisson(5 * np.exp(rng.normal(0, 0.5, n)))
    with pm.Model() as model:
        x = pm.Normal("x", 0, 0.5, shape=n)
        pm.GaussianRandomWalk("w", x, 1, init_dist=pm.Normal.dist(), shape=(n, 2))
        fields.walk("unseen", 1, 1, 20)
        pm.Poisson("y", 5 * pt.exp(x), observed=y)
    idata, grid = sample(model=model), np.linspace(-5, 5, 2001)
    logs = stats.poisson.logpmf(y[:, None], 5 * np.exp(grid)) + stats.norm.logpdf(grid, 0, 0.5)
    assert "with kicks" in pmis.diagnose(idata).proposal
    assert_all_close(pmis.expect("x", idata), special.softmax(logs, axis=1) @ grid)
    assert_close(pmis.log_evidence(idata), (special.logsumexp(logs, 1) + np.log(0.005)).sum())


def test_the_result_does_not_depend_on_the_cores():
    model = small_fields.MODELS["poisson_walk"]().model
    assert_same(*(sample(256, model=model, cores=cores) for cores in (1, 2)))


@pytest.mark.parametrize("options", [{"method": "iid"}, {"strata": 4}, {"chains": 3}])
def test_other_points_serve_too(options):
    case = fitted("local_level")[0]
    assert_close(pmis.expect("step", sample(333, model=case.model, **options)), case.means["step"])


def local_level_given(y, kept, step, noise):
    """The dense Gaussian of `small_fields.local_level`'s observations."""
    times = np.flatnonzero(kept)
    cov = 9 + step**2 * np.minimum.outer(times, times) + noise**2 * np.eye(len(times))
    factor = np.linalg.cholesky(cov)
    white = np.linalg.solve(factor, y[kept])
    return stats.norm.logpdf(white).sum() - np.log(np.diag(factor)).sum(), {}


def log_evidence_of(y, kept):
    priors = {"step": stats.gamma(2, scale=1 / 5), "noise": stats.gamma(2, scale=1 / 2)}
    return small_fields.quadrature(lambda **x: local_level_given(y, kept, **x), priors, 1.2)[1]


@pytest.mark.slow
def test_loo_and_lfo_agree_with_exact_refits():
    case, idata = fitted("local_level")
    y, times = case.model.rvs_to_values[case.model["y"]].data, np.arange(300)
    folds = pmis.loo(idata, model=case.model, **QUIET)
    worst = int(folds.influence_pareto_k.values.argmax())
    exact = case.log_evidence - log_evidence_of(y, times != worst)
    pointwise = folds.elpd_i if hasattr(folds, "elpd_i") else folds.loo_i
    assert folds.reliable_i.all() and abs(pointwise[worst] - exact) < 4 * folds.mcse_i[worst]

    ahead = pmis.lfo(idata, start=294, model=case.model, **QUIET)
    total = ahead.elpd if hasattr(ahead, "elpd") else ahead.elpd_loo
    assert abs(total - case.log_evidence + log_evidence_of(y, times < 294)) < 4 * ahead.mcse
