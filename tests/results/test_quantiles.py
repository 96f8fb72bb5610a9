import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmis
from benchmarks.quantiles import EXACT, exact_ends, study, target
from common import assert_close, sample
from models.small import prior
from pymc_is.estimators.quantiles import Quantiles, Ranked
from pymc_is.estimators.variance import Design, GroupSums
from pymc_is.estimators.weights import Weights


@pytest.fixture(scope="module")
def idata():
    return sample(proposal="prior", model=target())


@pytest.mark.parametrize("kind", ["iid", "sobol", "stratified", "annealed"])
def test_errors_are_of_the_right_size(kind):
    """The scores are errors over 95% half-widths, so their root mean square is near a half."""
    scores = np.array(list(study(kind, 3 if kind == "annealed" else 6).values()))
    assert np.mean(np.abs(scores) <= 1) > 0.85
    assert 0.3 < np.sqrt(np.mean(scores**2)) < 0.7


def test_the_axes_of_q_come_first(idata):
    q = [0.1, 0.5, 0.9]
    found = pmis.quantile(lambda gamma, beta: np.stack([gamma, beta], -1), q, idata)
    assert_close(found, np.transpose([EXACT["gamma"].ppf(q), EXACT["beta"].ppf(q)]))
    assert found.value.shape == found.mcse.shape == found.ess.shape == (3, 2)
    one = pmis.quantile("beta", 0.9, idata)
    assert isinstance(one.value, float)
    assert (one.value, one.mcse) == (found.value[2, 1], found.mcse[2, 1])


def test_summary_appends_the_errors(idata):
    table = pmis.summary(idata, ci_prob=0.94)
    ends = list(table.columns[2:4])
    errors = [f"mcse_{name}" for name in ("sd", *ends)]
    assert list(table.columns[4:]) == ["mcse_mean", "ess_mean", "pareto_k", *errors]
    for name, law in EXACT.items():
        truth = [law.std(), *exact_ends(name, "hdi" in ends[0])]
        gaps = table.loc[name, ["sd", *ends]].to_numpy() - truth
        assert np.all(np.abs(gaps) < 4 * table.loc[name, errors].to_numpy())


def test_the_error_is_the_textbook_one_and_even_points_shrink_it():
    model, n, q = prior(pm.Normal), 16384, np.linspace(0.1, 0.9, 9)
    runs = [{"method": "iid"}, {"method": "qmc"}, {"strata": 200}]
    iid, *even = (sample(proposal="prior", model=model, **options) for options in runs)
    textbook = np.sqrt(q * (1 - q) / n) / stats.norm.pdf(stats.norm.ppf(q))
    assert np.mean(pmis.quantile("x", q, iid).mcse / textbook) == pytest.approx(1, abs=0.15)
    assert pmis.summary(iid).loc["x", "mcse_sd"] == pytest.approx((2 * n) ** -0.5, rel=0.05)
    for result in even:
        found = pmis.quantile("x", q, result)
        assert_close(found, stats.norm.ppf(q))
        assert np.all(found.mcse < textbook / 3)


def test_an_atom_is_certain_except_at_its_edge():
    result = sample(proposal="prior", method="iid", model=prior(pm.Poisson, 3))
    inside = pmis.quantile("x", [0.02, 0.5, 0.95], result)
    assert inside.reliable
    assert (list(inside.value), list(inside.mcse)) == ([0, 3, 6], [0, 0, 0])
    edge = pmis.quantile("x", stats.poisson.cdf(2, 3), result)
    low, high = edge.ci(0.99995)
    assert low <= 2 < 3 <= high


def test_a_median_in_a_gap_has_the_gap_for_its_error(idata):
    middle = EXACT["normal"].median()
    assert pmis.quantile(lambda normal: normal + 10 * (normal > middle), 0.5, idata).mcse > 2


def test_constants_have_no_error(idata):
    found = pmis.quantile(lambda beta: 0 * beta + 2, [0.05, 0.5], idata)
    assert found.reliable
    assert (list(found.value), list(found.mcse)) == ([2, 2], [0, 0])
    with pm.Model() as model:
        pm.Deterministic("c", 2 + 0 * pm.Normal("x"))
    assert list(pmis.summary(sample(proposal="prior", model=model)).loc["c"][-3:]) == [0, 0, 0]


@pytest.mark.parametrize("q", [1e-7, 1 - 1e-7])
def test_a_far_tail_is_doubted(idata, q):
    with pytest.warns(pmis.ImportanceWarning, match="too few for an error bar"):
        assert not pmis.quantile("normal", q, idata).reliable


def test_nan_matters_only_where_there_is_weight(idata):
    with pytest.warns(pmis.ImportanceWarning, match="NaN or infinite"):
        assert np.isnan(
            pmis.quantile(lambda beta: np.where(beta > 0.5, np.nan, 1), 0.5, idata).value
        )
    weights = Weights.from_log(np.tile([0.0, -np.inf], 500))
    values = np.where(weights.relative > 0, np.arange(1000) / 2, np.nan)
    quantiles = Quantiles(weights, Design.independent(1000))
    found = quantiles.at(Ranked.of(values, weights), 0.499)
    assert found.value == 249
    assert found.mcse == pytest.approx(500**0.5 / 2, rel=0.1)
    assert np.isfinite(quantiles.interval(values, 0.9, shortest=True)).all()


def test_an_sd_that_does_not_exist_has_no_error_bar():
    result = sample(proposal="prior", method="iid", model=prior(pm.Cauchy, 0, 1))
    with pytest.warns(pmis.ImportanceWarning, match="may not exist"):
        assert pmis.summary(result).loc["x", "mcse_sd"] == np.inf
    assert_close(pmis.quantile("x", [0.25, 0.75], result), [-1, 1])


@pytest.mark.parametrize("shortest", [False, True])
def test_few_batches_of_a_sticky_chain(shortest):
    rng, weights = np.random.default_rng(1), Weights.from_log(np.zeros(8000))
    quantiles = Quantiles(weights, Design(np.arange(8000) // 1000, replicated=True))
    scores = []
    for _ in range(100):
        values = np.repeat(rng.normal(size=1000), 8)
        ends, errors = quantiles.interval(values, 0.8, shortest)
        scores.append((ends - stats.norm.ppf([0.1, 0.9])) / errors)
    assert 0.88 < np.mean(np.abs(scores) < 2) < 0.995
    assert quantiles.at(Ranked.of(values, weights), 0.5).dof == pytest.approx(7)


def test_runs_of_labels_are_summed_as_single_draws_are():
    labels, terms = np.repeat([2, 0, 2, 3], [40, 30, 25, 35]), np.sin(np.arange(130))
    fast, plain = Design(labels, True).sums(terms), GroupSums.of(terms, labels, 4)
    for name in ("counts", "means", "squares"):
        assert getattr(fast, name) == pytest.approx(getattr(plain, name))


def test_the_draws_own_shortest_interval_is_arvizs():
    values = np.random.default_rng(1).gamma(3, size=1001)
    ranked = Ranked.of(values, Weights.from_log(np.zeros(1001)))
    assert ranked.values[ranked.shortest(0.9)] == pytest.approx(az.hdi(values, 0.9))


@pytest.mark.parametrize(
    ("q", "error", "text"),
    [
        (97.5, ValueError, "between 0 and 1.*0.975"),
        ([0.5, -0.1], ValueError, "between 0 and 1"),
        (np.nan, ValueError, "between 0 and 1"),
        ([], ValueError, "between 0 and 1"),
        (0, ValueError, "ends of the support"),
        ([0.5, 1.0], ValueError, "ends of the support"),
        ("median", TypeError, "must be a probability"),
        (None, TypeError, "must be a probability"),
    ],
)
def test_bad_levels(idata, q, error, text):
    with pytest.raises(error, match=text):
        pmis.quantile("beta", q, idata)


def test_swapped_arguments(idata):
    with pytest.raises(TypeError, match="Call quantile"):
        pmis.quantile("beta", idata, 0.5)
