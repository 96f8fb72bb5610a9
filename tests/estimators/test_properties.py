"""What must hold for any weights."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pymc_is.checks import reliability
from pymc_is.estimators.means import RunningMean, plain_mean, self_normalized_mean
from pymc_is.estimators.pareto import fit_tail
from pymc_is.estimators.resampling import systematic
from pymc_is.estimators.variance import Design
from pymc_is.estimators.weights import Weights

quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)


@st.composite
def samples(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, groups = draw(st.integers(20, 400)), draw(st.integers(2, 8))
    log_weight = rng.normal(0, draw(st.floats(0, 3)), n)
    log_weight[5:][rng.random(n - 5) < draw(st.floats(0, 0.9))] = -np.inf
    values = np.where(np.isfinite(log_weight), rng.normal(size=n), np.nan)
    return log_weight, values, Design(np.arange(n) % groups, draw(st.booleans()))


def mean(log_weight, values, design):
    found = self_normalized_mean(values, Weights.from_log(log_weight), design)
    return found.value, found.mcse, found.sd


@quick
@given(samples(), st.floats(-1e6, 1e6))
def test_a_constant_in_the_log_weights_changes_nothing(sample, constant):
    shifted = mean(sample[0] + constant, *sample[1:])
    np.testing.assert_allclose(shifted, mean(*sample), rtol=1e-6, atol=1e-8)


@quick
@given(samples(), st.integers(0, 1000))
def test_the_order_of_the_draws_changes_nothing(sample, seed):
    log_weight, values, design = sample
    order = np.random.default_rng(seed).permutation(len(values))
    shuffled = mean(
        log_weight[order], values[order], Design(design.labels[order], design.replicated)
    )
    np.testing.assert_allclose(shuffled, mean(*sample), rtol=1e-9, atol=1e-12)


@quick
@given(samples(), st.floats(-1e6, 1e6))
def test_a_constant_in_f_leaves_its_error_alone(sample, constant):
    log_weight, values, design = sample
    assert mean(log_weight, values + constant, design)[1] == pytest.approx(
        mean(*sample)[1], rel=1e-5
    )


@quick
@given(st.lists(st.floats(-1e6, 1e6) | st.just(-np.inf), max_size=60), st.floats(-1e6, 1e6))
def test_ess_lies_between_one_and_n(others, one):
    assert 1 <= Weights.from_log(np.array([one, *others])).ess <= len(others) + 1


@quick
@given(st.integers(1, 500), st.integers(0, 500))
def test_k_equal_weights_and_the_rest_zero_have_an_ess_of_k(k, zeros):
    weights = Weights.from_log(np.repeat([3.0, -np.inf], [k, zeros]))
    assert weights.ess == pytest.approx(k)
    assert weights.max_share == pytest.approx(1 / k)
    assert weights.tail.k < 0
    assert bool(reliability.weight_problems(weights)) == (weights.ess < 50 or weights.cv >= 5)


@quick
@given(st.integers(100, 900), st.floats(0, 2))
def test_two_valued_and_almost_equal_weights_raise_no_alarm(k, gap):
    assert not reliability.weight_problems(Weights.from_log(np.repeat([0, gap], [k, 1000 - k])))
    noise = 1e-9 * np.random.default_rng(k).standard_cauchy(1000)
    assert not reliability.weight_problems(Weights.from_log(noise))


@quick
@given(samples(), st.integers(1, 500))
def test_systematic_resampling_is_within_one_copy_and_keeps_copies_adjacent(sample, count):
    weights = Weights.from_log(sample[0]).relative
    index = systematic(weights, count, np.random.default_rng(0))
    assert len(index) == count
    assert np.all(
        np.abs(np.bincount(index, minlength=len(weights)) - count * weights / len(weights))
        < 1 + 1e-9
    )
    assert np.count_nonzero(np.diff(index)) == len(set(index)) - 1


@quick
@given(samples())
def test_running_sums_give_the_stored_answer(sample):
    log_weight, values, design = sample
    weights, count = Weights.from_log(log_weight), design.labels.max() + 1
    terms, whole = weights.relative * np.nan_to_num(values), plain_mean(values, weights, design)
    first, second = (
        RunningMean.of(
            terms[part], Design(design.labels[part], design.replicated), count, len(terms)
        )
        for part in np.s_[:7, 7:]
    )
    merged = first.merged(second).finish(design.replicated, 0.0)
    for name in ("value", "mcse", "pareto_k", "n_terms"):
        assert getattr(merged, name) == pytest.approx(getattr(whole, name), abs=1e-12)


@pytest.mark.parametrize("k", [-0.4, 0.0, 0.3, 0.7, 1.2])
def test_pareto_k_is_within_four_asymptotic_errors(k):
    tail = fit_tail(stats.genpareto(k).rvs(200_000, random_state=0))
    assert abs(tail.k - k) < 4 * (1 + k) / np.sqrt(len(tail.excess))


def test_the_iid_error_is_the_delta_methods():
    log_weight, values = np.random.default_rng(0).normal(size=(2, 1000))
    w = np.exp(log_weight) / np.exp(log_weight).sum()
    variance = w**2 @ (values - w @ values) ** 2 * 1000 / 999
    assert mean(log_weight, values, Design.independent(1000))[1] ** 2 == pytest.approx(variance)


def test_a_ripple_on_equal_weights_is_no_heavy_tail():
    cauchy = np.abs(np.random.default_rng(0).standard_cauchy(16384))
    assert Weights.from_log(np.log(cauchy)).tail.k == pytest.approx(1, abs=0.4)
    assert Weights.from_log(1e-9 * cauchy).tail.k < 0.5
