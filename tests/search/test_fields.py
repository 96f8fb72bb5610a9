"""Latent fields on a grid of their scales, against quadrature over those scales."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_is as pmis
from common import assert_close, sample
from pymc_is.parallel.runner import Runner
from pymc_is.search import fields, policy
from pymc_is.search.task import Task
from pymc_is.targets.cache import target_of

TIMES = np.arange(1, 41)
WALK = np.minimum.outer(TIMES, TIMES) - 1.0


def examined(target):
    with Runner(target, 1) as runner:
        return fields._examined(Task(runner, target.space.starts(None), None))


def local_level(noise):
    """The model, and by quadrature its log evidence and the mean and mean square of log sigma."""
    rng = np.random.default_rng(1)
    y = rng.normal(0, 0.4, 40).cumsum() + rng.normal(0, noise, 40)
    with pm.Model() as model:
        step, start = pm.HalfNormal("step"), pm.Normal.dist(0, 2)
        level = pm.GaussianRandomWalk("level", sigma=step, init_dist=start, shape=40)
        pm.Normal("y", level, pm.HalfNormal("sigma"), observed=y)
    log_step, log_sigma = np.linspace(-18, 1, 476), np.linspace(-18, 1.5, 651)
    logs = []
    for a in np.exp(log_step):
        sizes, axes = np.linalg.eigh(4 + a**2 * WALK)
        # No eigenvalue is below a quarter of the steps' variance, but for rounding.
        sds = np.sqrt(sizes.clip(min=a**2 / 5) + np.exp(2 * log_sigma)[:, None])
        priors = stats.halfnorm.logpdf(a) + np.log(a) + stats.halfnorm.logpdf(np.exp(log_sigma))
        logs.append(stats.norm.logpdf(y @ axes, 0, sds).sum(axis=1) + priors + log_sigma)
    shares = special.softmax(logs).sum(axis=0)
    evidence = special.logsumexp(logs) + np.log(0.04 * 0.03)
    return model, evidence, shares @ np.column_stack([log_sigma, log_sigma**2])


@pytest.mark.parametrize("noise", [0.05, 0.45, 1.0], ids=["in a neck", "beside one", "far from it"])
def test_a_random_walk_is_exact(noise):
    model, evidence, moments = local_level(noise)
    idata = sample(model=model)
    assert "on a grid" in pmis.diagnose(idata).proposal
    assert_close(pmis.log_evidence(idata), evidence)
    assert_close(pmis.expect(lambda sigma: np.log(sigma), idata), moments[0])
    if noise < 1:  # else the square rests on a neck that a run enters about once, and is flagged
        assert_close(pmis.expect(lambda sigma: np.log(sigma) ** 2, idata), moments[1])
    assert pmis.expect("level", idata).ess.min() > 20_000


def test_the_map_has_its_inverse_and_its_jacobian():
    target = target_of(local_level(0.45)[0])
    grid = examined(target)[0]
    points = np.random.default_rng(0).normal(0, [[3.0]] * 2 + [[1.0]] * 40, (42, 50))
    z, gain = grid.to_flat(points)
    back, same = grid.from_flat(z)
    np.testing.assert_allclose([*back, same], [*points, gain], atol=1e-6)
    for point, own in zip(points.T[:5], gain, strict=False):
        moved = grid.to_flat(point[:, None] + np.eye(42, 43))[0][grid.mask]
        assert np.linalg.slogdet(moved[:, 2:42] - moved[:, 42:])[1] == pytest.approx(-own, abs=1e-6)


def test_latents_that_can_have_two_modes_are_left_to_the_search():
    with pm.Model() as model:
        x = pm.Normal("x", 0.3, pm.HalfNormal("scale"), shape=16)
        pm.Normal("y", x.sum() ** 2, 1, observed=[16.0])
    target = target_of(model)
    assert examined(target)[0] is None


def test_a_scale_with_two_modes_keeps_both():
    y, logs = np.random.default_rng(0).normal(0, 1.2, 20), np.linspace(-8, 4, 4001)
    with pm.Model():
        scale = pm.HalfFlat("scale")
        pm.Potential("prior", -4 * (pm.math.log(scale) + 1) ** 2 * (pm.math.log(scale) + 4) ** 2)
        pm.Normal("y", scale * pm.Normal("z", shape=20), 1, observed=y)
        idata = sample()
    likelihood = stats.norm.logpdf(y, 0, np.hypot(1, np.exp(logs))[:, None]).sum(axis=1)
    shares = special.softmax(likelihood + logs - 4 * (logs + 1) ** 2 * (logs + 4) ** 2)
    assert_close(pmis.expect(lambda scale: np.log(scale), idata), shares @ logs)


def two_length_scales(centred):
    """The model, and by quadrature the mean of its length scale."""
    x = np.linspace(0, 10, 40)
    y = np.sin(x / 2) + 0.28 * np.sin(4 * x) + np.random.default_rng(0).normal(0, 0.15, 40)

    def cov(length, exp=np.exp):
        return exp(-((x[:, None] - x) ** 2) / 2 / length**2) + 1e-4 * np.eye(40)

    with pm.Model() as model:
        own = cov(pm.LogNormal("length", 0.5, 1), pm.math.exp)
        if centred:
            f = pm.MvNormal("f", np.zeros(40), cov=own)
        else:
            f = pt.linalg.cholesky(own) @ pm.Normal("f", shape=40)
        pm.Normal("y", f, pm.HalfNormal("noise", 0.5), observed=y)
    u, s, normal = np.linspace(-4, 5, 300), np.geomspace(1e-5, 4, 300), stats.norm.logpdf
    spectra = (np.linalg.eigh(cov(length)) for length in np.exp(u))
    logs = np.array([normal(y @ v, 0, np.sqrt(e + s[:, None] ** 2)).sum(1) for e, v in spectra])
    w = special.softmax(logs + normal(u, 0.5, 1)[:, None] + normal(s, 0, 0.5) + np.log(s))
    return model, w.sum(1) @ np.exp(u)


@pytest.mark.parametrize("centred", [True, False])
def test_one_grid_covers_two_summits_of_the_scales(centred):
    model, mean = two_length_scales(centred)
    assert_close(pmis.expect("length", sample(1024, model=model)), mean)


def test_summits_without_a_grid_are_handed_on_to_annealing(monkeypatch):
    monkeypatch.setattr(fields, "_PROMISING", 2.0)
    target = target_of(two_length_scales(centred=True)[0])
    with Runner(target, 1, None) as runner:
        found = policy.automatic(Task(runner, target.space.starts(None), np.random.default_rng(1)))
    short, long = (np.exp(region.centre[0]) for region in found.modes.regions)
    assert len(found.inner.parts) == 2 and short < 1 < 2 < long  # the heavier comes first
