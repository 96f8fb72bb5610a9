"""A proposal's density must be that of its draws, or every estimate is silently wrong."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from models import hard
from pymc_is.adaptation.mixtures import Component, Defensive, FlowMixture
from pymc_is.latents.choosing import vector_latents
from pymc_is.proposals.base import Mixture
from pymc_is.proposals.conditional import FlowNoise
from pymc_is.proposals.elliptical import StudentT
from pymc_is.proposals.flow import Flow, Layout
from pymc_is.targets.cache import target_of


def random_flow(layout):
    rng = np.random.default_rng(0)
    flow = Flow.gaussian(rng.normal(size=5), rng.normal(size=(5, 5)), layout)
    coefficients = rng.normal(0, 0.1, layout.masks.shape) * layout.masks
    return replace(
        flow, coefficients=coefficients, shape_parameters=rng.normal(0, 0.2, (3, layout.shaped))
    )


def assert_is_a_change_of_variables(reparam, point):
    z, gain = reparam.to_flat(point[:, None] + 1e-6 * np.eye(len(point), len(point) + 1))
    jacobian = (z[:, :-1] - z[:, -1:]) / 1e-6
    assert gain[-1] == pytest.approx(-np.linalg.slogdet(jacobian)[1], abs=2e-3)
    back, same = reparam.from_flat(z[:, -1:])
    np.testing.assert_allclose([*back[:, 0], *same], [*point, gain[-1]], atol=1e-7)


@pytest.mark.parametrize(
    "counts", [(5, 5, 5, 5), (5, 2, 1, 3), (2, 2, 2, 5), (0, 0, 0, 5), (5, 0, 0, 0)]
)
def test_a_flows_density_is_that_of_its_map(counts):
    assert_is_a_change_of_variables(
        FlowNoise(random_flow(Layout(5, *counts))), np.linspace(-1, 1.5, 5)
    )


def test_latents_are_a_change_of_variables():
    reparam = vector_latents(target_of(hard.random_intercepts().model))
    assert reparam.block_size == 1
    assert_is_a_change_of_variables(reparam, np.random.default_rng(0).normal(0, 0.5, 52))


def test_a_mixture_weighs_its_draws_to_any_covered_density():
    rng = np.random.default_rng(0)
    t = StudentT(np.zeros(5), np.eye(5), 4.0)
    mixture = Mixture([random_flow(Layout(5, 5, 2, 2, 5)), t], [0.3, 0.7])
    drawn = mixture.draw(rng.random((mixture.n_uniform, 50_000)), rng)
    np.testing.assert_allclose(
        t.logpdf(drawn.z), stats.multivariate_t(np.zeros(5), df=4).logpdf(drawn.z.T)
    )
    np.testing.assert_allclose(drawn.logq, mixture.logpdf(drawn.z), atol=1e-7)
    w = np.exp(stats.norm.logpdf(drawn.z).sum(axis=0) - drawn.logq)
    assert abs(w.mean() - 1) < 4 * stats.sem(w)


@pytest.mark.parametrize(("heavy", "count"), [(5, 1), (2, 1), (5, 2)])
def test_a_defensive_part_that_follows_the_fit_has_the_density_of_its_draws(heavy, count):
    rng = np.random.default_rng(0)
    flows = [random_flow(Layout(5, 5, 2, 2, 5)), random_flow(Layout(5, 2, 1, 1, 3))][:count]
    mixture = FlowMixture(tuple(map(Component, flows)), np.full(count, 1 / count))
    objective = SimpleNamespace(heavy=heavy, tabled=np.zeros(5, bool))
    proposal = mixture.proposal(objective, Defensive(0.25, follows=True))
    drawn = proposal.draw(rng.random((proposal.n_uniform, 50_000)), rng)
    w = np.exp(flows[0].widened(1.2).logpdf(drawn.z) - drawn.logq)
    assert abs(w.mean() - 1) < 4 * stats.sem(w)
    np.testing.assert_allclose(drawn.logq[w > 1e-6], proposal.logpdf(drawn.z)[w > 1e-6], atol=1e-5)
