"""Latents that are integrated out, against grids and closed forms."""

from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_is as pmis
from benchmarks.everyday import is_right
from common import QUIET, assert_close, assert_same, integrate, probability, sample
from models import groups, hard, harder
from pymc_is import _compat
from pymc_is.integrating.locating import Location
from pymc_is.integrating.rules import Lattice, Window
from pymc_is.search import settling
from pymc_is.structure import groups as structure
from pymc_is.targets.cache import target_of


@cache
def fitted(build):
    return (case := build()), sample(model=case.model)


def assert_exact(case, idata):
    for name, mean in case.means.items():
        found = pmis.expect(name, idata)
        assert found.reliable and np.all(np.abs(found.value - mean) <= 5 * found.mcse + 1e-9)
    evidence = pmis.log_evidence(idata)
    assert abs(evidence.value - case.log_evidence) <= 5 * evidence.mcse


@pytest.mark.filterwarnings("ignore:The prior of 'z' could not be shown")
@pytest.mark.parametrize("build", groups.MODELS, ids=lambda build: build.__name__)
def test_means_and_evidence_are_exact(build):
    case, idata = fitted(build)
    assert pmis.diagnose(idata).integrated == groups.MODELS[build]
    assert_exact(case, idata)
    for name in groups.MODELS[build]:  # the draws themselves, and not their conditional means
        assert_close(pmis.expect(case.model[name].sum(), idata), case.means[name].sum())


@pytest.mark.parametrize("name", ["occupancy", "latent_class", "n_mixture", "call_centre_days"])
def test_harder_models_are_right(name):
    idata = sample(model=harder.MODELS[name]())
    assert pmis.diagnose(idata).integrated and is_right(harder.reference(name), idata)


def test_a_chains_labels_are_drawn_jointly():
    moves = np.log([[0.9, 0.1], [0.3, 0.7]])
    y = np.array([0.1, 0.9, 0.4, 0.6, 1.2, -0.3, 0.5])
    with pm.Model():
        z = pm.Bernoulli("z", 0.5, shape=7)
        pm.Potential("moves", pt.as_tensor(moves)[z[:-1], z[1:]])
        pm.Normal("y", z, observed=y)
        idata = sample()
    paths = np.indices([2] * 7).reshape(7, -1).T
    logs = moves[paths[:, :-1], paths[:, 1:]].sum(1) + stats.norm.logpdf(y, paths).sum(1)
    changes = pmis.expect(lambda z: np.abs(np.diff(z)).sum(-1), idata)
    assert_close(changes, special.softmax(logs) @ np.abs(np.diff(paths)).sum(1))
    assert pmis.log_evidence(idata).value == pytest.approx(special.logsumexp(logs) - 7 * np.log(2))


def test_labels_that_all_meet_in_one_term_stay_joint():
    with pm.Model():
        pm.Normal("y", pm.Bernoulli("z", 0.5, shape=12).sum(), observed=9.0)
        idata = sample()
    k = np.arange(13)
    w = special.softmax(stats.binom.logpmf(k, 12, 0.5) + stats.norm.logpdf(9, k))
    assert not pmis.diagnose(idata).integrated
    assert_close(pmis.expect(lambda z: z.sum(-1), idata), w @ k)


def test_a_wrong_structure_is_caught_by_the_density(monkeypatch):
    local = structure.Groups.local
    monkeypatch.setattr(structure.Groups, "local", lambda *args: 1.01 * local(*args))
    monkeypatch.delenv("PYMC_IS_STRICT")
    case = hard.labels()
    found = pmis.diagnose(idata := sample(model=case.model))
    assert not found.integrated and "do not add up" in found.fallbacks[0]
    assert_exact(case, idata)


def test_an_undefined_label_is_not_taken_for_an_impossible_one():
    with pm.Model(), pytest.warns(pmis.ImportanceWarning, match="NaN"):
        z = pm.Bernoulli("z", 0.5, shape=3, initval=np.ones(3, int))
        pm.Potential("root", pt.sqrt(z - 0.5 + 0 * pm.Normal("mu")))
        sample()


@pytest.mark.parametrize(
    ("rule", "d"),
    [
        (Lattice(8, 1.0, False), 1),
        (Lattice(21, 2.0, True), 2),
        (Window(6, 1.0), 1),
        (Window(4, 4.0), 1),
    ],
)
def test_a_rule_is_unbiased_about_a_poor_location(rule, d):
    n, rng = 40_000, np.random.default_rng(0)
    about = Location(np.full((1, d, 1), 2.0), 1.5 * np.eye(d)[None, ..., None]).repeated(n)
    x, logs = rule(about, rng.random((1, d, n)))
    own = stats.poisson.logpmf(x, 4) if isinstance(rule, Window) else stats.gamma.logpdf(x, 2)
    sums = np.exp(own.sum(axis=1) + logs).sum(axis=1)[0]
    assert abs(sums.mean() - 1) < 4 * stats.sem(sums)


def test_an_annealed_marginal_gets_its_labels(monkeypatch):
    monkeypatch.setattr(settling, "_reason_to_anneal", lambda *_: "a test asks for it")
    case = groups.outliers()
    idata = sample(model=case.model)
    assert pmis.diagnose(idata).integrated and pmis.diagnose(idata).n_divergent == 0
    assert_close(pmis.expect("theta", idata), case.means["theta"])
    assert_close(pmis.expect(lambda wild: wild.sum(-1), idata), case.means["wild"].sum())
    assert_close(pmis.log_evidence(idata), case.log_evidence)
    index = np.abs(case.means["wild"] - 0.5).argmin()
    assert_close(
        probability(case.model["wild"][index] > 0, model=case.model), case.means["wild"][index]
    )


def test_probabilities_of_labels_and_of_a_shared_tail():
    y = np.array([-1.2, 0.3, 2.2, 1.9, -0.4, 6.0])
    with pm.Model():
        shift, label = pm.Normal("shift"), pm.Bernoulli("label", 0.4, shape=6)
        pm.Normal("y", shift + 2 * label, observed=y)
        tail, common, rare = map(probability, (shift > 3, label[1] > 0, label[5] < 1))
        given, total = sample(given=label[1] > 0), integrate(label.sum())
    labels = np.indices([2] * 6).reshape(6, -1).T
    joint = stats.multivariate_normal.pdf(y - 2 * labels, cov=1 + np.eye(6))
    joint *= stats.bernoulli.pmf(labels, 0.4).prod(1)
    w, means = joint / joint.sum(), (y - 2 * labels).sum(1) / 7
    assert_close(tail, w @ stats.norm.sf(3, means, 7**-0.5))
    assert_close(common, w @ labels[:, 1])
    assert_close(rare, w @ (1 - labels[:, 5]))
    assert_close(total, joint @ labels.sum(1))
    assert_close(pmis.expect("shift", given), (w * labels[:, 1]) @ means / (w @ labels[:, 1]))


@pytest.mark.parametrize("options", [{"method": "iid"}, {"strata": 4}, {"draws": 333, "chains": 3}])
def test_other_points(options):
    case = fitted(groups.count_for_each_row)[0]
    assert_exact(case, sample(model=case.model, **options))


def test_a_file_and_a_slice_and_a_changed_variable(tmp_path):
    case, idata = fitted(groups.skewed_rates)
    idata.to_netcdf(tmp_path / "result.nc")
    again, table = az.from_netcdf(tmp_path / "result.nc"), pmis.summary(idata)
    pd.testing.assert_frame_equal(pmis.summary(again), table)
    half = pmis.expect("rate", idata.isel(chain=[0, 1]))
    assert_close(half, case.means["rate"])
    assert np.median(half.mcse / table["mcse_mean"].values[1:]) > 3
    for group in ("posterior", "weighted_draws"):
        again[group]["rate"] = 10 + again[group]["rate"]
    assert_close(pmis.expect("rate", again), 10 + case.means["rate"])


def test_reweight_and_loo():
    def model(centre, y=np.array([0.0, 3, 1, 5, 2, 0, 1, 2] * 3)):  # noqa: B008
        with pm.Model() as built:
            rate = pm.Gamma("rate", 2, pt.exp(pm.Normal("theta", centre)), shape=len(y))
            pm.Poisson("y", rate, observed=y)
        beta = np.exp(groups.GRID)[:, None]
        each = stats.nbinom.logpmf(y, 2, beta / (1 + beta))
        logs = each.sum(1) + stats.norm.logpdf(groups.GRID, centre)
        left_out = special.logsumexp(logs) - special.logsumexp(logs[:, None] - each, axis=0)
        return built, special.softmax(logs) @ groups.GRID, left_out

    (old, _, left_out), (new, mean, _) = model(0.0), model(0.5)
    idata = sample(model=old)
    assert pmis.diagnose(idata).integrated == ("rate",)
    assert_close(
        pmis.expect("theta", pmis.reweight(idata, model=new, source=old, random_seed=1)), mean
    )
    found = pmis.loo(idata, model=old, **QUIET)
    np.testing.assert_allclose(found["elpd_i" if _compat.ARVIZ_1 else "loo_i"], left_out, atol=0.1)


@pytest.mark.slow
def test_cores_and_an_executor_change_nothing():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        for build in (groups.outliers, groups.poisson_pairs):
            model = fitted(build)[0].model
            assert_same(sample(512, model=model, cores=1), sample(512, model=model, executor=pool))


def test_the_largest_of_crossed_factors_is_found():
    rng = np.random.default_rng(0)
    rows, columns = rng.integers(60, size=400), rng.integers(6, size=400)
    with pm.Model() as model:
        eta = (
            pm.Normal("column", shape=6)[columns]
            + pm.Normal("row", 0, pm.HalfNormal("sd"), shape=60)[rows]
        )
        pm.Poisson("y", pt.exp(eta), observed=rng.poisson(np.exp(rng.normal(0, 0.5, 60))[rows]))
    assert structure.Groups.of(target_of(model), ["row", "column"]).count < 6
    idata, joint = sample(model=model), sample(model=model, proposal="annealed")
    assert pmis.diagnose(idata).integrated == ("row",)
    assert pmis.compare(idata, joint)["z"].abs().max() < 4
