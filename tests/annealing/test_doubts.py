"""No doubt is lost where runs are joined, and none is kept that other draws can settle."""

from itertools import count

import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_is as pmis
from common import assert_close, sample
from models import hard
from models.small import normal_mean, prior
from pymc_is.annealing import diagnostics
from pymc_is.annealing.effort import Reached
from pymc_is.doubts import Kind
from pymc_is.importance.events import Events
from pymc_is.importance.running_sums import Job
from pymc_is.integrands.integrand import Integrand
from pymc_is.options import Settings
from pymc_is.parallel.runner import Runner
from pymc_is.results.reports import Estimate
from pymc_is.targets.cache import target_of


def test_each_stratums_doubt_about_its_evidence_is_kept_and_reaches_the_means(monkeypatch):
    numbers, low = count(), Kind.LOW_EVIDENCE.doubts
    monkeypatch.setattr(diagnostics, "evidence_problems", lambda _: low(f"Doubt {next(numbers)}."))
    with pytest.warns(pmis.ImportanceWarning, match="weighed by their evidences"):
        idata = sample(1024, model=hard.two_modes().model, proposal="annealed")
        assert {"Doubt 0.", "Doubt 1."} <= set(pmis.log_evidence(idata).problems)


def test_one_doubt_does_not_hide_another(monkeypatch):
    monkeypatch.setattr(
        diagnostics, "divergence_problems", lambda _: Kind.UNCONVERGED.doubts("Diverged.")
    )
    monkeypatch.setattr(
        diagnostics, "left_out_problems", lambda *_: Kind.MISSED_MASS.doubts("Left out.")
    )
    monkeypatch.setattr(Reached, "shortfall", lambda *_: Kind.STOPPED_SHORT.doubts("Short."))
    with pytest.warns(pmis.ImportanceWarning, match="Diverged. Left out. Short."):
        sample(256, model=prior(pm.Normal), proposal="annealed")


@pytest.mark.parametrize("proposal", ["auto", "annealed"])
@pytest.mark.parametrize("observed", [False, True])
def test_the_whole_targets_draws_settle_a_doubt_about_a_tiny_complement(observed, proposal):
    model, mean, sd, _ = normal_mean() if observed else (prior(pm.Normal), 0, 1, 0)
    target, truth = target_of(model), special.ndtr(4.5)
    event = Integrand(target, model.free_RVs[0] < mean + 4.5 * sd, "event", is_event=True)
    right, wrong = (Estimate(p, 1e-9, 1e6, 0.9, 1000, problems=("Hm.",)) for p in (1 - 1e-6, 0.9))
    with Job.started(Runner(target, 1, None), np.random.SeedSequence(1), None, False) as job:
        events = Events.of(job, Settings(4096, 4, "qmc", proposal=proposal))
        assert_close(found := events.borne_out(event, right), truth)
        assert found.mcse < 0.005
        assert events.borne_out(event, wrong) is wrong
