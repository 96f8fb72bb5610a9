"""Several modes: found, weighed and counted, against closed forms and grids."""

import math
import warnings
from functools import cache

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_is as pmis
from benchmarks.everyday import is_right, scores_against
from common import as_trace, assert_close, probability, sample
from models import harder, multimodal
from models.small import Y
from pymc_is.adaptation.laplace import Mode
from pymc_is.adaptation.objective import Objective
from pymc_is.multimodal.finding import ModeSearch
from pymc_is.multimodal.leverage import with_leverage
from pymc_is.proposals.modes import Modes, Region
from pymc_is.search import fits, policy
from pymc_is.search.modes import _separate
from pymc_is.search.stages import Stage, fitting
from pymc_is.structure.branches import forcings
from pymc_is.structure.symmetry import Symmetry, images
from pymc_is.targets.cache import target_of


def assert_exact(case, idata, n_modes=None):
    for name, mean in case.means.items():
        found = pmis.expect(name, idata)
        assert found.reliable and np.all(np.abs(found.value - mean) <= 5 * found.mcse)
    assert_close(pmis.log_evidence(idata), case.log_evidence)
    assert n_modes in (None, pmis.diagnose(idata).n_modes)


@cache
def fitted(k, lean=0.0):
    return (case := multimodal.mixture(k, lean=lean)), sample(model=case.model)


@pytest.mark.parametrize("k", [2, 3, 4, 5, 6])
@pytest.mark.slow
def test_an_unordered_mixture_has_the_evidence_of_its_ordered_form(k):
    assert_exact(*fitted(k), math.factorial(k))
    assert set(pmis.diagnose(fitted(k)[1]).exchangeable) == {"mu", "w"}
    ordered = multimodal.mixture(k, ordered=True)
    assert_exact(ordered, sample(model=ordered.model), 1)


@pytest.mark.parametrize("proposal", ["auto", "annealed", "laplace"])
@pytest.mark.parametrize(("lean", "symmetric"), [(0.0, True), (3.0, False)])
def test_priors_that_only_lean_make_unequal_modes(proposal, lean, symmetric):
    case = multimodal.mixture(3, lean=lean)
    assert_exact(case, idata := sample(model=case.model, proposal=proposal), 6)
    assert bool(pmis.diagnose(idata).exchangeable) == symmetric


@pytest.mark.parametrize("proposal", ["auto", "annealed"])
@pytest.mark.parametrize("lean", [0.0, 0.3])
def test_mirrored_loadings(proposal, lean):
    case = multimodal.mirrored_loadings(lean)
    assert_exact(case, sample(model=case.model, proposal=proposal), 2)


@pytest.mark.parametrize("seed", [0, 8, 13, 25])
def test_generated_targets(seed):
    case = multimodal.generated(seed)
    assert_exact(case, sample(model=case.model))


def test_a_small_basin_beside_a_heavy_tail_is_found_among_prior_draws():
    with pm.Model() as model:
        x = pm.Normal("x", 0, 3, shape=4)
        wide = pm.logp(pm.MvStudentT.dist(5, mu=np.zeros(4), scale=0.25 * np.eye(4)), x)
        narrow = pm.logp(pm.Normal.dist([3, -3, 2, 2], 0.25), x).sum()
        # A sum that the graph does not show as a mixture.
        low, high = pt.sort(pt.stack([wide, narrow]))
        hills = high + pt.log1p(pt.exp(low - high))
        pm.Potential("hills", hills - pm.logp(pm.Normal.dist(0, 3), x).sum())
    assert_close(pmis.log_evidence(sample(model=model)), np.log(2))


def test_a_fit_that_loses_a_known_mode_gives_way_to_annealing(monkeypatch):
    with pm.Model() as model:
        x = pm.Normal("x", 0, 5)
        hills = [pm.logp(pm.Normal.dist(c, sd), x) for c, sd in [(0, 1), (9, 1e-4)]]
        pm.Potential("hills", pm.math.logaddexp(*hills))
    # Tempering then takes over, and no particle meets the narrow hill.
    only_modes = Stage("modes", fitting(fits.modes_of))
    table = [only_modes if stage.name == "Laplace" else stage for stage in policy.POSTERIOR]
    monkeypatch.setattr(policy, "POSTERIOR", table)
    masses = stats.norm.pdf([0, 9], 0, np.hypot(5, [1, 1e-4]))
    assert_close(pmis.log_evidence(sample(model=model)), np.log(masses.sum()))


def test_summits_that_no_structure_shows():
    case = multimodal.frequency()
    assert_exact(case, sample(model=case.model))


def two_parts(d, centres, sds, hidden):
    """A likelihood that gives the parts 20% and 80% of an evidence of 1."""
    with pm.Model() as model:
        x = pm.Normal("x", 0, 2, shape=d)
        a, b = (
            np.log(w)
            - d * stats.norm.logpdf(m, 0, np.hypot(2, s))
            + pm.logp(pm.Normal.dist(m, s), x).sum()
            for w, m, s in zip((0.2, 0.8), centres, sds, strict=True)
        )
        top = pt.switch(a > b, a, b)
        pm.Potential(
            "likelihood", top + pt.log1p(pt.exp(-abs(a - b))) if hidden else pt.logaddexp(a, b)
        )
    assert bool(forcings(target_of(model))) != hidden
    return model


@pytest.mark.parametrize("proposal", ["auto", "annealed"])
@pytest.mark.parametrize(
    ("d", "centres", "sds"),
    [(20, (0, 0), (0.5, 0.02)), (30, (-1.5, 1.5), (1, 0.7)), (40, (-1.5, 1.5), (1, 0.3))],
)
def test_each_branch_is_weighed_by_its_mass(proposal, d, centres, sds):
    idata = sample(model=two_parts(d, centres, sds, False), proposal=proposal)
    assert_close(pmis.log_evidence(idata), 0.0)
    table = pmis.modes(idata)
    assert np.all(np.abs(table["probability"] - [0.8, 0.2]) < 4 * table["mcse"])


def test_rays_show_a_base_that_the_graph_does_not():
    assert_close(pmis.log_evidence(sample(model=two_parts(20, (0, 0), (0.5, 0.02), True))), 0.0)


@pytest.mark.parametrize("proposal", ["auto", "annealed"])
def test_initvals_are_starts(proposal):
    model = two_parts(30, (0, 3), (1, 0.2), True)
    idata = sample(model=model, proposal=proposal, initvals=[{}, {"x": np.full(30, 3.0)}])
    assert_close(pmis.log_evidence(idata), 0.0)


def test_the_shares_of_copies_add_up_to_one():
    target, rng = target_of(multimodal.mixture(3).model), np.random.default_rng(0)
    point, z = np.array([-10.0, 0, 10, 0.1, -0.2]), rng.normal(0, 0.02, (5, 50))
    moves, _, level = images(target, target.logp, point)
    symmetry = Symmetry.among(
        target.space, [m for m, x in zip(moves, level, strict=True) if x], target.logp, 50 * z
    )
    modes = Modes((Region(point, np.full(5, 0.3)), Region(point**2 / 9, np.ones(5))), symmetry)
    shares = [modes.log_fold(modes.applied([np.full(50, i)], z)) for i in range(symmetry.order)]
    assert symmetry.order == 6
    np.testing.assert_allclose(np.exp(shares).mean(axis=0), 1)


def test_a_symmetry_that_holds_only_near_the_modes_is_not_used():
    with pm.Model():
        x = pm.Normal("x", 0, 3)
        pm.Normal("y", x**2, 1, observed=9.0)
        pm.Potential("far", pt.switch(x > 3.1, -1.0, 0.0))
        idata = sample()
    grid = (np.arange(-60_000, 60_000) + 0.5) * 1e-4
    w = special.softmax(
        stats.norm.logpdf(grid, 0, 3) + stats.norm.logpdf(9, grid**2) - (grid > 3.1)
    )
    assert not pmis.diagnose(idata).exchangeable
    assert_close(pmis.expect("x", idata), w @ grid)


def test_the_table_and_the_plot_and_a_file(tmp_path):
    case, idata = fitted(3)
    table = pmis.modes(idata, "mu")
    np.testing.assert_allclose(table["probability"], 1 / 6)
    centres = multimodal.mixture(3, ordered=True).means["mu"]
    np.testing.assert_allclose(np.sort(table.filter(like="mu"), axis=1) - centres, 0, atol=0.02)
    assert len({tuple(np.argsort(row)) for row in table.filter(like="mu").values}) == 6
    assert "averages over all the labellings" in repr(pmis.diagnose(idata))
    idata.to_netcdf(tmp_path / "result.nc")
    pd.testing.assert_frame_equal(pmis.modes(az.from_netcdf(tmp_path / "result.nc"), "mu"), table)
    axes = pmis.plot_modes(idata, "mu")
    assert [bar.get_height() for bar in axes[0].patches] == pytest.approx([1 / 6] * 6)
    plt.close("all")


@pytest.mark.parametrize("proposal", ["auto", "annealed"])
def test_probabilities_among_copies(proposal):
    case = fitted(3)[0]
    mu = case.model["mu"]
    assert_close(probability(mu[0] > 5, model=case.model, proposal=proposal), 1 / 3)


def test_a_rare_event_in_one_copy():
    case, centres = fitted(2)[0], multimodal.mixture(2, ordered=True).means["mu"]
    sd = (15 / 0.25 + 1 / 400) ** -0.5
    found = probability(case.model["mu"][0] > centres[1] + 5 * sd, model=case.model)
    assert_close(found, stats.norm.sf(5) / 2)


def test_24_equal_modes_in_two_dimensions():
    idata = sample(model=harder.MODELS["unordered_mixture4_2d"]())
    assert is_right(harder.reference("unordered_mixture4_2d"), idata)
    assert pmis.diagnose(idata).n_modes == 24


@pytest.mark.parametrize("name", ["dirichlet_process", "matrix_factorization"])
@pytest.mark.slow
def test_modes_that_cannot_be_counted_leave_predictions_reliable(name):
    with pytest.warns(pmis.ImportanceWarning, match="more modes than can be counted"):
        idata = sample(model=harder.MODELS[name]())
    z, sd, ess = scores_against(known := harder.reference(name), idata)
    assert z < 5 and sd < 0.15 and ess > 1000
    assert all(pmis.expect(variable, idata).reliable for variable in known)
    assert pmis.diagnose(idata).n_modes is None
    with pytest.warns(pmis.ImportanceWarning, match="more modes than can be counted"):
        assert pmis.log_evidence(idata).mcse == np.inf
    with pytest.raises(ValueError, match="could not be counted"):
        pmis.modes(idata)


def test_a_quantity_that_differs_between_uncounted_modes_is_doubted():
    with pm.Model(), pytest.warns(pmis.ImportanceWarning, match="more modes than can be counted"):
        x, _ = pm.Normal("x", 0.2, shape=30), pm.Normal("free", 1)
        pm.Potential("wells", -50 * ((x**2 - 1) ** 2).sum() - 0.01 * x.sum() ** 2)
        idata = sample(1024)
    assert_close(pmis.expect("free", idata), 1.0)
    for call in (pmis.expect, lambda f, idata: pmis.quantile(f, 0.3, idata)):
        with pytest.warns(pmis.ImportanceWarning, match="particles disagree about"):
            assert not call("x", idata).reliable


def test_reweight_finds_the_slab_of_a_new_prior():
    with pm.Model() as old:
        pm.Normal("y", pm.Normal("m", 0, 0.02), 1, observed=4.0)
    with pm.Model() as new:
        pm.Normal("y", pm.NormalMixture("m", [0.9, 0.1], [0, 0], [0.02, 10]), 1, observed=4.0)
    v, idata = np.array([0.02, 10]) ** 2, sample(model=old)
    share = special.softmax(np.log([0.9, 0.1]) + stats.norm.logpdf(4, 0, np.sqrt(1 + v)))
    found = pmis.reweight(idata, source=old, model=new, random_seed=1)
    assert_close(pmis.expect("m", found), share @ (4 * v / (1 + v)))
    with pytest.warns(pmis.ImportanceWarning, match="mass where there are no draws"):
        pmis.reweight(idata, source=old, model=new, moment_match=False, random_seed=1)


def test_reweight_finds_a_label_that_has_become_likely():
    def model(p):
        with pm.Model() as built:
            pm.Normal("y", pm.Normal("m") + 0.5 * pm.Bernoulli("z", p), 1, observed=Y)
        return built

    logs = [stats.multivariate_normal.logpdf(Y - x, cov=1 + np.eye(len(Y))) for x in (0, 0.5)]
    idata = sample(model=(old := model(1e-6)), proposal="annealed")
    found = pmis.reweight(idata, source=old, model=model(0.5), random_seed=1)
    assert_close(pmis.log_evidence(found), special.logsumexp(logs) - np.log(2))


def test_reweight_mends_a_trace_that_kept_to_one_mode():
    def model(centre):
        with pm.Model() as built:
            pm.Normal("y", abs(pm.Normal("x", centre, 3)), 0.2, observed=4.0)
        return built

    trace = as_trace(x=np.random.default_rng(0).normal(3.98, 0.2, (4, 1000)))
    found = pmis.reweight(trace, source=model(0.0), model=model(0.5), random_seed=1)
    share = special.softmax(stats.norm.logpdf([4, -4], 0.5, np.hypot(3, 0.2)))[0]
    assert_close(pmis.expect(lambda x: x > 0, found), share)


def test_copies_of_each_mode_add_up_to_its_mass():
    with pm.Model() as model:
        x = pm.Normal("x", 0, 5)
        branches = [
            np.log(w) + pm.logp(pm.Normal.dist(c, 0.2), abs(x)) for w, c in [(7, 2), (3, 6)]
        ]
        pm.Potential("hills", pm.math.logaddexp(*branches))
    table = pmis.modes(sample(model=model))
    masses = [7, 3] * stats.norm.pdf([2, 6], 0, np.hypot(5, 0.2))
    found = table.groupby("solution", sort=False).probability.sum()
    assert len(table) == 4 and list(found) == pytest.approx(masses / masses.sum(), abs=0.005)


@pytest.mark.parametrize(
    ("strays", "separate"),
    [((0, 0), True), ((0, 1), True), ((1, 1), True), ((0, 16), True), ((16, 16), False)],
)
def test_stray_chains_do_not_join_two_modes(strays, separate):
    """Of 64 chains that were started in each mode, so many lie in the other."""
    a, b = np.random.default_rng(0).standard_normal((2, 8, 50, 64))
    a[..., : strays[0]] += 8
    b[..., strays[1] :] += 8
    assert _separate(a.reshape(8, -1), b.reshape(8, -1)) == separate


def wells(bonus):
    """Two mirrored wells, with `bonus` on one side's strip; and the exact mean."""
    with pm.Model() as model:
        x = pm.Normal("x", 0, 3)
        pm.Normal("y", x**2, 1, observed=9.0)
        pm.Potential("strip", bonus(x, pt.switch))
    grid = (np.arange(-60_000, 60_000) + 0.5) * 1e-4
    logs = stats.norm.logpdf(grid, 0, 3) + stats.norm.logpdf(9, grid**2) + bonus(grid, np.where)
    return model, special.softmax(logs) @ grid


@pytest.mark.parametrize("proposal", ["auto", "annealed"])
@pytest.mark.parametrize(
    "bonus",
    [
        lambda x, where: where((x > 3.05) & (x < 3.06), 2.0, 0.0),
        lambda x, where: where((x > 3.0) & (x < 3.02), -np.inf, 0.0),
        lambda x, where: where((x < -3.0) & (x > -3.02), -np.inf, 0.0),
    ],
    ids=["ridge", "hole", "hole in the other copy"],
)
def test_a_symmetry_that_a_strip_breaks(bonus, proposal):
    model, mean = wells(bonus)
    idata = sample(model=model, proposal=proposal)
    assert_close(pmis.expect("x", idata), mean)
    assert proposal == "auto" or not pmis.diagnose(idata).exchangeable


def test_a_strip_in_one_labelling_of_a_mixture():
    rng, g = np.random.default_rng(0), np.arange(-3.995, 4, 0.01)
    y = np.r_[rng.normal(-2, 1, 30), rng.normal(2, 1, 30)]
    with pm.Model():
        mu = pm.Normal("mu", 0, 1, shape=2)
        pm.NormalMixture("y", w=[0.5, 0.5], mu=mu, sigma=1, observed=y)
        pm.Potential("strip", 2.0 * ((mu[0] > 2.25) & (mu[0] < 2.35)))
        idata = sample(proposal="annealed")
    fits = sum(np.log(a[:, None] + a) for a in stats.norm.pdf(y[:, None], g))
    w = special.softmax(fits + (2.0 * (abs(g - 2.3) < 0.05) - g**2 / 2)[:, None] - g**2 / 2)
    assert_close(pmis.expect("mu", idata), [w.sum(1) @ g, w.sum(0) @ g])


def test_each_dealt_state_is_checked(monkeypatch):
    monkeypatch.setattr("pymc_is.search.modes._holds", lambda *_: True)
    model, _ = wells(lambda x, where: where((x > 3.05) & (x < 3.0505), 1.0, 0.0))
    with pytest.warns(pmis.ImportanceWarning, match="only nearly symmetric"):
        sample(model=model, proposal="annealed")


def test_an_image_that_is_as_high_but_no_copy_is_a_mode():
    """Only the first coordinate is symmetric, and no start is near the second's image."""
    with pm.Model() as model:
        x = pm.Normal("x", 0, 3, shape=2)
        pm.Normal("y", x**2, 1, observed=[9.0, 9.0])
        pm.Potential("far", pt.switch(x[1] > 3.1, -1.0, 0.0))
    target, start = target_of(model), np.full((2, 1), 3.0)
    rng = np.random.default_rng(0)
    search = ModeSearch(
        Objective.of(target, target.logp), lambda n: rng.uniform(2, 4, (2, n)), rng, target, True
    )
    found = search.run(start)
    assert (len(found.modes), found.symmetry.order) == (2, 2)


def assert_right_or_doubted(model, name, mean, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmis.ImportanceWarning)
        found = pmis.expect(name, sample(model=model, **options))
    assert not found.reliable or np.all(np.abs(found.value - mean) <= 4 * found.mcse)


@pytest.mark.parametrize("seed", range(3))
def test_faint_aliases_of_a_frequency(seed):
    rng, x = np.random.default_rng(0), np.arange(1e-4, 100, 2e-4)
    t = np.sort(rng.uniform(0, 200, 25))
    y = np.cos(2.3 * t) + rng.normal(0, 0.5, 25)
    with pm.Model() as model:
        pm.Normal("y", pt.cos(pm.LogNormal("rate", 0, 1) * t), 0.5, observed=y)
    squares = sum((b - np.cos(x * a)) ** 2 for a, b in zip(t, y, strict=True))
    mean = special.softmax(stats.lognorm.logpdf(x, 1) - 2 * squares) @ x
    assert_right_or_doubted(model, "rate", mean, random_seed=seed)


@pytest.mark.parametrize("proposal", ["auto", "annealed"])
@pytest.mark.parametrize(("d", "share", "far"), [(1, 1e-8, 1e6), (20, 1e-6, 1e5)])
def test_a_faint_far_mode_moves_the_mean(d, share, far, proposal):
    with pm.Model():
        parts = [pm.MvNormal.dist(np.full(d, centre), np.eye(d)) for centre in (0.0, far)]
        pm.Normal("y", pm.Normal("other"), 1, observed=0.0)
        pm.Mixture("x", [1 - share, share], parts)
        idata = sample(proposal=proposal)
    assert_close(pmis.expect("x", idata), share * far)


def test_leverage_is_measured_on_the_variables_own_scale():
    with pm.Model() as model:
        pm.LogNormal("x")
    modes = [
        Mode(np.array([z]), np.eye(1) / 10, h, True, 1) for z, h in [(0, 0), (9, -40), (-9, -40)]
    ]
    own, above, below = (x.leverage for x in with_leverage(modes, target_of(model)))
    assert own < 1.01 and above > 1e7 and below < 10


def test_search_effort_reaches_a_model_of_many_coordinates():
    with pm.Model():
        x = pm.Normal("x", 0, 2, shape=16)
        wide = pm.logp(pm.Normal.dist(), x[:3]).sum()
        low, high = pt.sort(pt.stack([wide, pm.logp(pm.Normal.dist(3, 0.05), x[:3]).sum()]))
        pm.Potential("hills", high + pt.log1p(pt.exp(low - high)))
        idata = sample(search_effort=5)
        with pytest.raises(ValueError, match="search_effort must be"):
            sample(search_effort=0)
    masses = stats.norm.pdf([0, 3], 0, np.hypot(2, [1, 0.05])) ** 3
    assert_close(pmis.log_evidence(idata), np.log(masses.sum()))
