import numpy as np
import pytest
from scipy import stats

from pymc_is.points.plan import blocks
from pymc_is.points.sobol import Sobol, scrambled
from pymc_is.points.strata import Cut, Strata


def everything(points, chains, draws):
    seed = np.random.SeedSequence(0)
    parts = [points.generate(b, b.generator(seed)) for b in blocks(points, chains, draws, 300)]
    return np.hstack([u for u, _ in parts]), np.concatenate([labels for _, labels in parts])


def test_scrambling_keeps_one_point_in_each_elementary_box():
    u = scrambled(2, 256, 3, np.random.default_rng(0))
    for bits in range(9):
        boxes = (u[0] * 2**bits).astype(int) * 2 ** (8 - bits) + (u[1] * 2 ** (8 - bits)).astype(
            int
        )
        assert (np.sort(boxes) == np.arange(256)).all()


def test_each_scrambled_point_is_uniform():
    u = scrambled(3, 8, 4000, np.random.default_rng(0))
    assert min(stats.kstest(x, "uniform").pvalue for x in u[:, :, 5]) > 1e-4


@pytest.mark.parametrize(("chains", "draws"), [(4, 1024), (1, 1000), (3, 77)])
def test_any_run_has_its_draws_in_at_least_64_replicates(chains, draws):
    points = Sobol(3, mirror_from=1)
    u, labels = everything(points, chains, draws)
    assert u.shape == (3, chains * draws)
    assert 64 <= len(set(labels)) == points.n_groups(chains, draws)


def test_strata_get_their_counts_and_keep_their_points():
    edges = np.array([0, 0.001, 0.3, 1])
    strata = Strata(2, (Cut(1, edges, "x"),))
    u, labels = everything(strata, 3, 500)
    assert (np.searchsorted(edges, u[1]) - 1 == labels).all()
    assert (np.bincount(labels) == strata.counts(1500)).all()
    assert np.bincount(labels).min() >= 2
