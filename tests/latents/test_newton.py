"""The one conditional Newton solver, and the curvature from differences of gradients."""

import numpy as np
import pytest

from pymc_is.latents.differences import Differences
from pymc_is.latents.newton import Step, newton


def log_rates(counts, searches):
    """From zero, where a whole step overshoots the logarithm of a large count."""

    def height(x, points):
        return (counts[..., points] * x - np.exp(x))[..., 0, :]

    def expand(x, points):
        move = counts[..., points] * np.exp(-x) - 1
        return Step(height(x, points), move, abs(move[..., 0, :]) < 1e-6, np.exp(x)[..., None, :])

    factors = np.ones_like(counts)[..., None, :]
    found = newton(expand, height if searches else None, np.zeros_like(counts), 50, factors)
    return *found, factors[..., 0, :]


@pytest.mark.parametrize("searches", [True, False])
def test_an_overshoot_is_taken_back_whatever_the_neighbours(searches):
    counts = np.array([[1.0, 3.0, 200.0]])
    modes, steps, precisions = log_rates(counts, searches)
    np.testing.assert_allclose(modes, np.log(counts), atol=1e-9)
    np.testing.assert_allclose(precisions, counts, rtol=1e-5)
    assert steps[0] == 1 < steps[2] < 15
    assert log_rates(counts[:, 1:2], searches)[0] == modes[:, 1]


def test_groups_within_a_point_step_back_on_their_own():
    counts = np.array([[[200.0, 1.0]], [[0.1, 1.0]]])
    modes, steps, _ = log_rates(counts, False)
    np.testing.assert_allclose(modes, np.log(counts), atol=1e-9)
    assert steps[1] == 1


def test_differences_are_exact_for_a_gaussian_and_refuse_a_bowl():
    precision = np.array([[2.0, 1.0, 0.5], [1.0, 3.0, -1.0], [0.5, -1.0, 4.0]])

    def solved(a):
        own = Differences(lambda z: -(z * (a @ z)).sum(0) / 2, lambda z: -a @ z, np.array([1, 2]))
        return own.laplace(np.ones(3), np.eye(2), 1, lambda *_: True)

    (point, local, _), covariance = solved(precision), np.linalg.inv(precision[1:, 1:])
    np.testing.assert_allclose(point, [1, *(-covariance @ precision[1:, 0])])
    np.testing.assert_allclose(local.factor @ local.factor.T, covariance)
    assert solved(-precision) is None
