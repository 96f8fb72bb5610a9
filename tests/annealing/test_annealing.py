"""Annealed results: right, with the particle as the unit of every error, through every call."""

import multiprocessing
import signal
from concurrent.futures import ProcessPoolExecutor

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_is as pmis
from benchmarks import annealing as study
from benchmarks.accuracy import worst_z
from benchmarks.everyday import is_right
from common import assert_close, integrate, probability, sample
from models import everyday, hard
from models.small import normal_mean, prior, unnormalized
from pymc_is.annealing import diagnostics, warmup
from pymc_is.annealing.effort import Reached
from pymc_is.annealing.proposal import Annealed
from pymc_is.annealing.sampler import Annealing
from pymc_is.mcmc.counts import TransitionCounts
from pymc_is.runtime.ledger import Ledger
from pymc_is.structure.gibbs_groups import discrete_groups
from pymc_is.targets.cache import target_of

MODEL, MEAN, SD, EVIDENCE = normal_mean()
ANNEALED = {"proposal": "annealed"}


@pytest.fixture(scope="module")
def schools():
    case = hard.centred_schools()
    return case, sample(model=case.model, **ANNEALED)


@pytest.mark.parametrize("name", ["baseball", "rat_tumours", "coal_mining", "bym", "irt_2pl"])
@pytest.mark.slow
def test_everyday_models_are_right(name):
    idata = sample(model=everyday.MODELS[name]())
    assert is_right(everyday.reference(name), idata)
    assert pmis.log_evidence(idata).mcse < 0.1
    if name in everyday.LOG_EVIDENCES:
        assert_close(pmis.log_evidence(idata), everyday.LOG_EVIDENCES[name])
    if name == "irt_2pl":
        assert pmis.diagnose(idata).proposal.startswith("auto: annealed, as a fitted density")


@pytest.mark.parametrize(
    "name", ["funnel as potential", "labels", "unknown count", "ring", "black box"]
)
def test_hard_targets(name):
    case = hard.SIMULATED[name]()
    idata = sample(model=case.model, **ANNEALED)
    assert worst_z(case, idata) < 4
    assert pmis.summary(idata)["ess_mean"].min() >= 1000


@pytest.mark.parametrize("proposal", ["auto", "annealed"])
def test_a_random_walk_with_two_free_scales(proposal):
    model, grid = everyday.MODELS["local_level"](), np.linspace(-14, 2, 801)
    logs = np.reshape(np.meshgrid(grid, grid), (2, -1))
    step, noise = np.exp(2 * logs)
    mean, variance, logp = 0.0, 25.0, logs.sum(axis=0) - (step + noise) / 2
    for y in model.rvs_to_values[model["y"]].eval():  # Kalman's filter, for each pair of scales
        total = variance + noise
        logp -= (np.log(total) + (y - mean) ** 2 / total) / 2
        mean, variance = mean + (y - mean) * variance / total, variance * noise / total + step
    centre = logs @ special.softmax(logp)
    spread = np.square(logs - centre[:, None]) @ special.softmax(logp)
    known = everyday.reference("local_level")
    np.testing.assert_allclose([known["step"]["sd"], known["sigma"]["sd"]], spread**0.5, 1e-3)

    idata = sample(model=model, proposal=proposal)
    assert_close(pmis.expect(lambda step, sigma: np.log([step, sigma]).T, idata), centre)
    # The noise's neck, where the walk runs through the data, has 0.5% of the mass.
    assert_close(
        pmis.expect(model["sigma"] < np.exp(-2.01), idata),
        (logs[1] < -2.01) @ special.softmax(logp),
    )
    assert_close(pmis.log_evidence(idata), everyday.LOG_EVIDENCES["local_level"])


def test_a_wall_and_a_stiff_constraint():
    with pm.Model():
        x = pm.Normal("x", shape=20)
        pm.Potential("stiff", -0.5 * (x[1:].sum() / 1e-4) ** 2)
        pm.Potential("wall", pt.switch(x[0] > 1, 0, -np.inf))
        idata = sample(**ANNEALED)
    assert_close(pmis.expect(x[0], idata), stats.norm.pdf(1) / stats.norm.sf(1))
    assert_close(pmis.log_evidence(idata), stats.norm.logsf(1) - 0.5 * np.log1p(19e8))


def test_labels_move_together_only_where_they_are_independent():
    with pm.Model() as model:
        k = pm.Bernoulli("k", 0.5, shape=12)
        scale = pm.HalfNormal("scale", shape=2)
        pm.Normal("y", 0, scale[k], observed=np.linspace(-1, 1, 12))
        assert [len(g.coordinates) for g in discrete_groups(target_of(model))] == [12]
        pm.Potential("neighbours", pt.eq(k[1:], k[:-1]).sum())
        assert [len(g.coordinates) for g in discrete_groups(target_of(model))] == [6, 6]
        pm.Potential("few", pt.switch(k.sum() < 9, 0, -np.inf))
        assert len(discrete_groups(target_of(model))) == 12


def test_an_ising_chain_has_its_exact_evidence():
    with pm.Model():
        k = pm.Bernoulli("k", 0.5, shape=30)
        pm.Potential("neighbours", 0.7 * pt.eq(k[1:], k[:-1]))
        idata = sample(1024, **ANNEALED)
    assert_close(pmis.log_evidence(idata), 29 * np.log((1 + np.exp(0.7)) / 2))
    assert_close(pmis.expect(pt.eq(k[1:], k[:-1]).mean(), idata), special.expit(0.7))


def test_the_particle_is_the_unit_of_every_error(schools):
    _, idata = schools
    stats_, found = idata.weighted_stats, pmis.diagnose(idata)
    columns = {"w": np.exp(stats_["log_weight"]), "mu": idata.weighted_draws["mu"]}
    table = pd.DataFrame({name: np.ravel(x) for name, x in columns.items()})
    table = table.groupby(np.ravel(stats_["particle"])).mean()
    w, n = table["w"] / table["w"].sum(), len(table)
    assert (found.n_particles, found.n_draws) == (n, 16384)
    assert found.ess == pytest.approx(1 / (w @ w))
    error = np.sqrt(w**2 @ (table["mu"] - w @ table["mu"]) ** 2 * n / (n - 1))
    assert pmis.expect("mu", idata).mcse == pytest.approx(error)
    assert pmis.summary(idata).loc["mu", "mcse_mean"] == pytest.approx(error)
    assert pmis.log_evidence(idata).mcse == pytest.approx(w.std() * np.sqrt(n))


def test_arviz_does_not_overstate_slowly_mixing_states():
    model = hard.five_bananas().model
    idata = sample(model=model, **ANNEALED)
    ours = pmis.summary(idata)["ess_mean"].to_numpy()
    for result in (idata, pmis.resample(idata, 4096, random_seed=1)):
        ratios = az.ess(result, method="mean")["x"].values / ours
        assert np.median(ratios) < 1.2


@pytest.mark.parametrize(("draws", "chains"), [(1000, 4), (997, 3), (100, 1)])
def test_any_number_of_draws_is_kept(draws, chains):
    idata = sample(draws, chains=chains, model=MODEL, **ANNEALED)
    assert idata.posterior["mu"].shape == (chains, draws)
    assert_close(pmis.expect("mu", idata), MEAN)
    assert_close(pmis.log_evidence(idata), EVIDENCE)


def test_a_single_particle_is_flagged():
    with pytest.warns(pmis.ImportanceWarning):
        idata = sample(1, chains=1, model=MODEL, **ANNEALED)
    assert idata.posterior["mu"].shape == (1, 1)


def test_a_heavy_tail_among_later_particles_lengthens_the_schedule(monkeypatch):
    anneal, levels = Annealed.anneal, []

    def spoiled(annealed, u, *args):
        arrival = anneal(annealed, u, *args)
        levels.append(annealed.n_temperatures)
        if len(levels) > 2 and annealed.n_temperatures == levels[0]:
            arrival[1][-1] -= np.log(u[0]) + 3
        return arrival

    monkeypatch.setattr(Annealed, "anneal", spoiled)
    idata = sample(32768, model=MODEL, cores=1, **ANNEALED)
    assert levels[-1] > levels[0]
    assert_close(pmis.log_evidence(idata), EVIDENCE)


def test_only_a_round_that_should_meet_the_goal_may_exceed_the_budget(monkeypatch):
    extended, each = Annealing._extended, 600

    def short_of_a_round(self, annealed, run, budget):
        return extended(self, annealed, run, 1.5 * self.n_states * annealed.hmc.n_steps)

    monkeypatch.setattr(Annealing, "_extended", short_of_a_round)
    monkeypatch.setattr(Reached, "by", lambda run, space: Reached(each * run.every, 0.0, 0.0))
    assert pmis.diagnose(sample(model=MODEL, **ANNEALED)).reliable
    each = 300
    with pytest.warns(pmis.ImportanceWarning, match="of only 300"):
        sample(model=MODEL, **ANNEALED)


def test_target_ess(schools):
    idata = sample(1000, model=schools[0].model, target_ess=8000, **ANNEALED)
    assert pmis.summary(idata)["ess_mean"].min() >= 8000


@pytest.mark.parametrize("options", [{"strata": 4}, {"strata": {"mu": 3}, "allocation": "neyman"}])
def test_strata_cut_the_start(schools, options):
    idata = sample(1024, model=schools[0].model, **ANNEALED, **options)
    assert worst_z(schools[0], idata) < 4
    assert pmis.expect("mu", idata).strata["probability"].sum() == pytest.approx(1)
    plt.close(pmis.plot_convergence(idata, "mu").figure)


def test_integrals_and_probabilities():
    mu, options = MODEL["mu"], {"model": MODEL, **ANNEALED}
    assert_close(integrate(mu, **options), MEAN * np.exp(EVIDENCE))
    assert_close(integrate(pt.exp(8 * mu), **options), np.exp(EVIDENCE + 8 * MEAN + 32 * SD**2))
    for level in (1.0, -1.0):
        assert_close(probability(mu < level, 4096, **options), stats.norm.cdf(level, MEAN, SD))
    assert_close(probability(lambda mu: mu < 0, 4096, **options), stats.norm.cdf(0, MEAN, SD))
    with prior(pm.Normal, shape=30) as model:
        found = probability(model["x"].sum() > 30, 8192, **ANNEALED)
    assert_close(found, stats.norm.sf(np.sqrt(30)))
    assert found.mcse < 0.1 * found.value


def test_an_impossible_event_is_flagged():
    with pytest.warns(pmis.ImportanceWarning, match="never hit"):
        probability(MODEL["mu"] ** 2 < -1, 1024, model=MODEL, **ANNEALED)


def test_reweighting_and_slicing_keep_the_particles():
    idata = sample(model=MODEL, **ANNEALED)
    other, mean, _, evidence = normal_mean(prior_sd=0.7)
    moved = pmis.reweight(idata, source=MODEL, model=other, random_seed=1)
    assert pmis.diagnose(moved).n_particles == 256
    assert_close(pmis.expect("mu", moved), mean)
    assert_close(pmis.log_evidence(moved), evidence)
    thinned = idata.isel(draw=slice(None, None, 8))
    assert pmis.diagnose(thinned).ess == pytest.approx(pmis.diagnose(idata).ess)
    with pytest.raises(ValueError, match="too few"):
        pmis.summary(idata.isel(chain=[0], draw=slice(100)))


def test_saving_and_plots(schools, tmp_path):
    _, idata = schools
    idata.to_netcdf(tmp_path / "result.nc")
    again = az.from_netcdf(tmp_path / "result.nc")
    pd.testing.assert_frame_equal(pmis.summary(again), pmis.summary(idata))
    assert pmis.diagnose(again) == pmis.diagnose(idata)
    assert "of 256" in pmis.plot_weights(again, "mu")[2].get_title()
    assert pmis.plot_proposal(again, "mu").get_xlabel() == "mu"
    assert pmis.plot_convergence(again, "mu").lines[0].get_xdata()[-1] == 16384
    plt.close("all")


@pytest.mark.slow
def test_one_answer_on_any_cores_or_executor(schools):
    options = {"model": schools[0].model, **ANNEALED}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        runs = [
            sample(8192, **options, **how)
            for how in ({"cores": 1}, {"cores": 3}, {"executor": pool})
        ]
    for other in runs[1:]:
        np.testing.assert_array_equal(other.posterior["theta"], runs[0].posterior["theta"])
        assert pmis.diagnose(other) == pmis.diagnose(runs[0])


@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_returns_the_finished_states(monkeypatch, cores):
    count, sent = Ledger.count, []

    def counting(ledger, n):
        if ledger.evaluations > 70_000 and not sent:
            sent.append(signal.raise_signal(signal.SIGINT))
        count(ledger, n)

    monkeypatch.setattr(Ledger, "count", counting)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.warns(pmis.ImportanceWarning, match="interrupted"):
        idata = sample(100_000, model=MODEL, cores=cores, progressbar=True, **ANNEALED)
    signal.signal(signal.SIGINT, previous)
    assert 0 < idata.posterior.sizes["draw"] < 100_000
    assert_close(pmis.expect("mu", idata), MEAN)


def test_particles_in_separate_modes_are_flagged_unless_each_is_a_stratum(monkeypatch):
    case = hard.two_modes()
    assert worst_z(case, sample(1024, model=case.model, **ANNEALED)) < 4
    monkeypatch.setattr("pymc_is.search.modes.each_annealed", lambda *_: None)
    with pytest.warns(pmis.ImportanceWarning, match="disagree about 'x'"):
        sample(1024, model=case.model, **ANNEALED)


@pytest.mark.slow
def test_a_neck_that_moves_cannot_enter_is_flagged(monkeypatch):
    monkeypatch.setattr(warmup, "_SEARCHES", ())
    with pytest.warns(pmis.ImportanceWarning):
        idata = sample(model=hard.funnel().model, **ANNEALED)
    assert pmis.diagnose(idata).n_divergent > 0
    with pytest.warns(pmis.ImportanceWarning):
        assert any("missed a tail" in doubt for doubt in pmis.log_evidence(idata).problems)


def test_only_divergences_at_short_steps_are_a_doubt():
    stiff = TransitionCounts(moves=16384, divergent=300, cautious=1200)
    assert not diagnostics.divergence_problems(stiff) + diagnostics.evidence_problems(stiff)
    tailed = stiff + TransitionCounts(divergent_if_short=5)
    assert diagnostics.evidence_problems(tailed) and not diagnostics.divergence_problems(tailed)
    assert (
        "neck"
        in diagnostics.divergence_problems(tailed + TransitionCounts(divergent_if_cautious=12))[0]
    )


def test_drift_is_a_doubt():
    states, weights = np.random.default_rng(0).normal(size=(50, 64, 256)), np.full(256, 1 / 256)
    assert not diagnostics.drift_problems(diagnostics.Moments.of(states, weights), str)
    states[7] += np.linspace(0, 0.3, 64)[:, None]
    assert (
        "7 drifted" in diagnostics.drift_problems(diagnostics.Moments.of(states, weights), str)[0]
    )


def test_improper_and_undefined_targets_are_flagged():
    with pytest.warns(pmis.ImportanceWarning, match="improper"):
        sample(64, model=unnormalized(lambda x: -(x[0] ** 2), shape=2), **ANNEALED)
    with pytest.warns(pmis.ImportanceWarning, match="NaN"):
        sample(256, model=unnormalized(lambda x: pt.sqrt(x + 2), pm.Normal), **ANNEALED)


def test_what_needs_a_density_is_refused(schools):
    with pytest.raises(ValueError, match="cannot be part of a list"):
        sample(proposal=["annealed", "prior"], model=MODEL)
    with pytest.raises(ValueError, match="annealed particle"):
        pmis.resample(schools[1], 10, method="rejection", log_bound=0)


@pytest.mark.parametrize("fault", study.FAULTS)
def test_a_rushed_run_is_never_wrong_in_silence(fault):
    assert study.study("poisson intercepts", range(2), fault)[2] == 0


@pytest.mark.slow
def test_a_count_that_is_tied_to_a_rate_gets_time_to_reach_its_tails():
    case = hard.unknown_count()
    runs = [sample(model=case.model, proposal="annealed", random_seed=seed) for seed in range(8)]
    errors = [pmis.log_evidence(idata).value - case.log_evidence for idata in runs]
    assert np.sqrt(np.mean(np.square(errors))) < 0.03
    assert np.median([pmis.log_evidence(idata).mcse for idata in runs]) < 0.017
