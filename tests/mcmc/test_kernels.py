"""Each kernel leaves its density invariant, and each change of variables is exact."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_is.annealing.funnels import Funnel, find_funnels, fit_noncentring, fit_two_scales
from pymc_is.mcmc.discrete import DiscreteStart
from pymc_is.mcmc.mass_matrix import MassMatrix, fit_mass_matrix
from pymc_is.mcmc.path import Density, GeometricPath, GibbsGroup
from pymc_is.mcmc.preconditioner import Preconditioner, back_through, through

N = 20_000


@pytest.mark.parametrize(
    "gradient",
    [None, lambda z: 3 - np.exp(z), lambda z: np.ones(z.shape)],
    ids=["no", "right", "wrong"],
)
def test_a_move_keeps_a_log_gamma_whatever_the_gradient(gradient):
    rng = np.random.default_rng(0)
    density = Density(lambda z: (3 * z - np.exp(z)).sum(axis=0), gradient)
    preconditioner = Preconditioner(MassMatrix.diagonal(np.full(2, 0.5), np.full(2, 0.8)))
    path = GeometricPath(
        density, np.zeros(2, bool), preconditioner, DiscreteStart.fitted(np.zeros((0, 1)))
    )
    now = first = path.at(np.log(rng.gamma(3, size=(2, N))))
    for _ in range(10):
        now, _ = path.move(now, 1.0, 0.5, 3, rng)
    assert (now.z != first.z).mean() > 0.8
    assert stats.kstest(np.exp(now.z[0]), stats.gamma(3).cdf).pvalue > 1e-4


@pytest.mark.parametrize("beta", [0.4, 1.0])
@pytest.mark.parametrize("grouped", [False, True])
def test_discrete_moves_reach_the_tempered_distribution(beta, grouped):
    rng = np.random.default_rng(0)
    local = lambda k: stats.poisson.logpmf(k, 3)  # noqa: E731
    group = GibbsGroup(np.arange(2), local)
    density = Density(lambda k: local(k).sum(axis=0), None, (group,) if grouped else group.singly())
    start = DiscreteStart.fitted(rng.integers(0, 6, (2, 200)).astype(float))
    path = GeometricPath(
        density, np.ones(2, bool), Preconditioner(MassMatrix.diagonal(*np.ones((2, 0)))), start
    )
    values = np.tile(np.arange(30.0), (2, 1))
    exact = special.softmax(beta * local(values) + (1 - beta) * start.log_terms(values), axis=1)
    now = path.at(np.array([rng.choice(30, 4000, p=p) for p in exact], float))
    for _ in range(25):
        now, _ = path.move(now, beta, 1.0, 1, rng)
    found = np.bincount(now.z[0].astype(int), minlength=30) / 4000
    assert np.all(np.abs(found - exact[0]) < 4.5 * np.sqrt(exact[0] / 4000) + 1 / 4000)


@pytest.mark.parametrize("spread", [1, 100])
def test_a_discrete_start_draws_what_its_probabilities_say(spread):
    start = DiscreteStart.fitted(np.random.default_rng(0).normal(7, spread, (1, 500)).round())
    values = np.arange(-3000.0, 3000)[None]
    chances = np.exp(start.log_terms(values))[0]
    drawn = start.quantile((np.arange(N)[None] + 0.5) / N)[0]
    assert chances.sum() == pytest.approx(1)
    np.testing.assert_allclose(
        np.bincount(drawn.astype(int) + 3000, minlength=6000) / N, chances, atol=2 / N
    )


def test_the_mass_matrix_of_a_gaussian_is_exact_from_any_draws():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(12, 12)) * np.geomspace(0.01, 100, 12)[:, None]
    x = rng.uniform(-1, 1, (12, 40)) * np.abs(root).sum(axis=1, keepdims=True)
    mass_matrix = fit_mass_matrix(np.zeros(12), x, -np.linalg.solve(root @ root.T, x))
    white = mass_matrix.whiten(root)
    np.testing.assert_allclose(white @ white.T, np.eye(12), atol=0.01)


def test_a_mass_matrix_keeps_only_the_axes_that_matter():
    rng = np.random.default_rng(0)
    root = np.eye(60) + np.full((60, 60), 0.1)
    x = root @ rng.standard_normal((60, 1000))
    mass_matrix = fit_mass_matrix(np.zeros(60), x, -np.linalg.solve(root @ root.T, x))
    assert len(mass_matrix.sizes) < 30
    sizes = np.linalg.svd(mass_matrix.whiten(root), compute_uv=False)
    assert 2 * np.square(np.log(sizes)).sum() < 0.31


def test_noncentring_turns_a_funnel_about_a_free_mean_into_a_normal():
    def logp(z):
        squares = np.square(z[2:] - z[1]).sum(axis=0)
        return -0.5 * (z[0] ** 2 + z[1] ** 2 + squares * np.exp(-2 * z[0])) - 6 * z[0]

    def gradient(z):
        steps = 1e-20j * np.eye(8)[..., None]
        return np.array([logp(z + step).imag for step in steps]) * 1e20

    rng = np.random.default_rng(0)
    z = rng.standard_normal((8, 2000))
    z[2:] = z[1] + np.exp(z[0]) * z[2:]
    variables = np.array([0, 1, *[2] * 6])
    found = find_funnels(gradient, np.median(z, axis=1), z.std(axis=1), variables, rng)
    assert (found[0].scale, list(found[0].children)) == (0, list(range(2, 8)))
    transforms = fit_noncentring(logp, gradient, z, found[0], [])
    w = back_through(transforms, z)
    image, log_jacobian, pull_back = through(transforms, w)
    np.testing.assert_allclose(image, z, atol=1e-9)
    assert np.std(logp(z) + log_jacobian + 0.5 * np.square(w).sum(axis=0)) < 0.3

    def inner(w):
        image, log_jacobian, _ = through(transforms[:1], w)
        return logp(image) + log_jacobian

    steps, w = 1e-6 * np.eye(8)[..., None], w[:, :20] * 3
    image, log_jacobian, pull_back = through(transforms[:1], w)
    slopes = [(inner(w + h) - inner(w - h)) / 2e-6 for h in steps]
    np.testing.assert_allclose(pull_back(gradient(image)), slopes, rtol=1e-3, atol=1e-4)
    moved = np.array([through(transforms[:1], w + h)[0] - image for h in steps]) / 1e-6
    np.testing.assert_allclose(np.linalg.slogdet(moved.T)[1], log_jacobian, atol=1e-3)


def test_two_scales_are_exact_for_a_signal_and_its_noise():
    y = np.linspace(-2, 2, 6)[:, None]

    def logp(z):
        signal = np.square(z[3:] - z[2]).sum(axis=0) * np.exp(-2 * z[0])
        noise = np.square(z[3:] - y).sum(axis=0) * np.exp(-2 * z[1])
        return -0.5 * (np.square(z[:3]).sum(axis=0) + signal + noise) - 6 * (z[0] + z[1])

    def gradient(z):
        return np.array([logp(z + step).imag for step in 1e-20j * np.eye(9)[..., None]]) * 1e20

    rng = np.random.default_rng(0)
    draws = 0.5 * rng.standard_normal((9, 500))
    pair = fit_two_scales(logp, gradient, draws, Funnel(0, np.arange(3, 9), 5.0), 1)[0]
    w = rng.standard_normal((9, 50))
    w[:2] = rng.uniform(-2, 0.5, (2, 50))
    precisions = np.exp(-2 * w[:2])
    sd = precisions.sum(axis=0) ** -0.5
    exact = (precisions[0] * w[2] + precisions[1] * y) * sd**2 + sd * w[3:]
    image, _, pull_back = pair.forward(w)
    assert np.all(np.abs(image[3:] - exact) < 0.1 * sd)
    np.testing.assert_allclose(pair.backward(image), w, atol=1e-9)

    def inner(w):
        image, log_jacobian, _ = pair.forward(w)
        return logp(image) + log_jacobian

    w[:2, :10] += 4  # where the precisions would cancel
    image, _, pull_back = pair.forward(w)
    slopes = [(inner(w + h) - inner(w - h)) / 2e-6 for h in 1e-6 * np.eye(9)[..., None]]
    np.testing.assert_allclose(pull_back(gradient(image)), slopes, rtol=1e-3, atol=1e-4)


def test_a_child_is_no_second_scale():
    funnel = Funnel(0, np.arange(2, 9), 5.0)
    assert funnel.shares_children(Funnel(1, np.arange(3, 9), 5.0))
    assert not funnel.shares_children(Funnel(2, np.arange(3, 9), 5.0))
