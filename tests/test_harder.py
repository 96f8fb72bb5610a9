"""Models in the style of PyMC's gallery that each hold a trap, and the traps on their own."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytest
from scipy import stats

import pymc_is as pmis
from benchmarks.everyday import is_right
from common import assert_close, sample
from models import harder
from pymc_is import _linalg
from pymc_is.annealing import diagnostics
from pymc_is.mcmc.ascent import climbs_to_bulk
from pymc_is.mcmc.path import Density

QUICK = "measurement_error correlated_slopes gp_sparse arma_scan dims_panel media_mix_ridge"


@pytest.mark.parametrize("name", QUICK.split())
@pytest.mark.slow
def test_a_harder_model_is_right_and_batched(name):
    idata = sample(model=harder.MODELS[name]())
    assert is_right(harder.reference(name), idata)
    assert not pmis.diagnose(idata).looped


@pytest.mark.parametrize("seed", [8, 9])
def test_the_far_end_of_a_ridge_counts_in_the_sds(seed):
    idata = sample(model=harder.MODELS["media_mix_ridge"](), random_seed=seed)
    assert is_right(harder.reference("media_mix_ridge"), idata)


def test_named_dims_with_a_parent_give_the_exact_evidence():
    y = np.array([0.3, 1.9, -1.2, 0.7])
    with pm.Model(coords={"group": range(4)}):
        effect = pmd.Normal("effect", pmd.Normal("mu", 0, 2), 1, dims="group")
        pmd.Normal("y", effect, 1, observed=pmd.as_xtensor(y, dims=("group",)))
        idata = sample(proposal="prior")
    assert_close(
        pmis.log_evidence(idata), stats.multivariate_normal.logpdf(y, cov=4 + 2 * np.eye(4))
    )


def test_eigh_has_a_second_method(monkeypatch):
    def give_up(_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(np.linalg, "eigh", give_up)
    sizes, _ = _linalg.eigh(np.array([[[2.0, 1.0], [1.0, 2.0]]]))
    np.testing.assert_allclose(sizes, [[1, 3]])


def test_a_climb_tells_a_curved_tail_from_another_mode():
    def by_differences(logp):
        steps = 1e-6 * np.eye(2)[..., None]
        return Density(logp, lambda z: np.array([logp(z + h) - logp(z - h) for h in steps]) / 2e-6)

    banana = by_differences(lambda z: -(z[0] ** 2) / 2 - 50 * (z[1] - z[0] ** 2) ** 2)
    two = by_differences(lambda z: np.logaddexp(-(z**2).sum(0), -((z - [[5], [25]]) ** 2).sum(0)))
    far, centre, sd = np.array([5.2, 25.3]), np.zeros(2), np.ones(2)
    assert climbs_to_bulk(banana, far, centre, sd)
    assert not climbs_to_bulk(two, far, centre, sd)


def test_particles_that_arrive_late_cast_doubt_on_the_evidence():
    first, last = np.random.default_rng(0).normal(size=(2, 3, 8, 256))
    weights = np.full(256, 1 / 256)
    assert not diagnostics.late_arrival_problems(first, last, weights)
    assert diagnostics.late_arrival_problems(first - 0.5, last, weights)
