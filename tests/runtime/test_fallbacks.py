"""A short cut that fails costs time and not the result. The user's own errors are not dropped."""

import re
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import stats

import pymc_is as pmis
from common import assert_close, probability, sample
from models import folds, hard, small_fields
from models.small import normal_mean, prior
from pymc_is.engine.lowering.graph import Lowering
from pymc_is.runtime.fallbacks import OverBudget, optional
from pymc_is.search import policy


class InjectedError(Exception):
    pass


@pytest.fixture
def fail(monkeypatch):
    """Make the first call within each block of the named stages raise. Returns those entered."""
    monkeypatch.delenv("PYMC_IS_STRICT")

    def arm(*stages):
        entered = set()

        def interrupt(frame, event, _):
            if event == "call" and frame.f_code.co_name not in ("__enter__", "__exit__"):
                raise InjectedError  # which also removes this hook

        def enter(self):
            if self._stage in stages:
                entered.add(self._stage)
                sys.setprofile(interrupt)

        def leave(self, *error, original=optional.__exit__):
            sys.setprofile(None)
            return original(self, *error)

        leave.__code__ = leave.__code__.replace(co_name="__exit__")
        monkeypatch.setattr(optional, "__enter__", enter)
        monkeypatch.setattr(optional, "__exit__", leave)
        return entered

    return arm


def conjugate():
    model, mean, _, log_evidence = normal_mean()
    return hard.Case(model, {"mu": mean}, log_evidence)


LAPLACE, SMC = "Laplace", "tempering"
NESTED = "nested Laplace: vectors", "nested Laplace: Gaussians"
#: Stages that fail together, with a model and a proposal that would use them.
POSTERIORS = {
    ("rewriting",): (conjugate, "auto"),
    ("simplifying",): (conjugate, "auto"),
    ("differentiating",): (conjugate, "auto"),
    (LAPLACE,): (conjugate, "auto"),
    (LAPLACE, *NESTED, "checking a fit"): (conjugate, "auto"),
    (LAPLACE, *NESTED, SMC): (conjugate, "auto"),
    ("approximating the gradient",): (conjugate, "annealed"),
    ("compiling",): (conjugate, "annealed"),
    ("several modes", "weighing modes"): (conjugate, "annealed"),
    ("non-centring",): (conjugate, "annealed"),
    ("summing labels and counts",): (hard.labels, "auto"),
    ("sparse field",): (small_fields.local_level, "auto"),
    ("grid",): (hard.random_intercepts, "auto"),
    ("first look", "grid", "integrating effects", *NESTED): (hard.random_intercepts, "auto"),
}
OTHERS = {"batching", "annealing", "cross-entropy", "design points", "given draws", "late Laplace"}
OTHERS |= {
    "seeking new mass",
    "integrating folds",
    "moment matching",
    "leading latents",
    "fitting sets together",
    "padding sets",
    "late sparse field",  # the same code as "sparse field"
}


def test_every_stage_is_tried_here():
    source = "".join(path.read_text("utf-8") for path in Path(pmis.__file__).parent.rglob("*.py"))
    stages = set(re.findall(r'optional\(\s*"([^"]+)"', source))
    tables = (*policy.AUTOMATIC, *policy.FROM_DRAWS, *policy.EVENT)
    stages |= {stage.name for stage in tables if stage.budget}
    assert stages == {stage for some in POSTERIORS for stage in some} | OTHERS


def assert_right(case, idata, *stages):
    for name, mean in case.means.items():
        assert_close(pmis.expect(name, idata), mean)
    assert_close(pmis.log_evidence(idata), case.log_evidence)
    found = pmis.diagnose(idata)
    assert {note.split(" (")[0] for note in found.fallbacks} == set(stages)
    assert all(stage in str(found) for stage in stages)


@pytest.mark.parametrize("stages", POSTERIORS, ids=" + ".join)
def test_a_posterior_is_right_after_an_error_and_names_it(stages, fail):
    build, proposal = POSTERIORS[stages]
    fail(*stages)
    case = build()
    assert_right(case, sample(1024, model=case.model, proposal=proposal), *stages)


def test_a_graph_that_cannot_be_batched_runs_point_by_point(fail, monkeypatch):
    def lower(*_):
        raise InjectedError

    monkeypatch.setattr(Lowering, "lower", lower)
    case = conjugate()
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        idata = sample(256, model=case.model)
    assert_right(case, idata, "batching")
    assert pmis.diagnose(idata).looped


@pytest.mark.parametrize("stage", ["padding sets", "fitting sets together"])
def test_sets_that_cannot_go_together_are_fitted_apart(stage, fail):
    sets = [np.array([0.3, 1.0, 2.0]), np.array([-1.0, 0.4]), np.array([0.5])]
    entered = fail(stage)
    with pm.Model():
        y = pm.Data("y", sets[0])
        pm.Normal("obs", pm.Normal("mu"), observed=y, shape=y.shape)
        fits = pmis.sample_many({"y": sets}, random_seed=0, progressbar=False)
    assert entered == {stage}
    assert_close(pmis.expect("mu", fits), [x.sum() / (len(x) + 1) for x in sets])


def test_given_draws_that_cannot_be_fitted_leave_the_search(fail):
    case = conjugate()
    earlier = sample(256, model=case.model)
    fail(stage := "given draws")
    assert_right(case, sample(1024, model=case.model, proposal=earlier), stage)


def test_a_fit_that_annealing_should_have_replaced_is_doubted(fail):
    fail(LAPLACE, *NESTED, "checking a fit", "annealing")
    with pytest.warns(pmis.ImportanceWarning, match="Annealing failed"):
        sample(1024, model=conjugate().model)


def test_an_event_is_right_without_cross_entropy(fail):
    entered = fail("cross-entropy")
    found = probability(lambda x: x > 4, 2048, model=prior(pm.Normal))
    assert_close(found, stats.norm.sf(4))
    assert entered


def test_an_event_is_right_without_design_points(fail):
    model, mean, sd, _ = normal_mean()
    entered = fail(LAPLACE, *NESTED, SMC, "design points")
    assert_close(probability(model["mu"] > mean + 4 * sd, 2048, model=model), stats.norm.sf(4))
    assert "design points" in entered


def test_an_event_of_labels_is_right_without_leading_them(fail):
    entered = fail("leading latents")
    with pm.Model():
        z = pm.Bernoulli("z", 0.5, shape=4)
        pm.Normal("y", z, 1, observed=np.full(4, -0.5))
        assert_close(probability(z.sum() > 3, 1024), (1 + np.e) ** -4)
    assert entered


def test_strict_mode_raises_a_fault_but_not_a_spent_budget():
    with optional("stage", taken := []):
        raise OverBudget("too many nodes")
    assert taken == ["stage (OverBudget: too many nodes)"]
    with pytest.raises(InjectedError), optional("stage"):
        raise InjectedError


@pytest.mark.parametrize("calls", [0, 30, 300])
def test_an_error_in_the_users_op_is_raised_whenever_it_comes(calls, fail):
    count = iter(range(10**9))

    class Faulty(Op):
        def make_node(self, x):
            return Apply(self, [x], [pt.dscalar()])

        def perform(self, node, inputs, outputs):
            if next(count) == calls or (calls == 0):
                raise KeyError("of the user")
            outputs[0][0] = np.asarray(-0.5 * inputs[0] ** 2)

    with pm.Model(), pytest.raises(KeyError, match="of the user"):
        pm.Potential("y", Faulty()(pm.Normal("x")))
        sample(cores=1)


def test_an_error_in_the_users_function_is_raised_whenever_it_comes(fail):
    count = iter(range(10**9))

    def event(x):
        if next(count) == 6:
            raise KeyError("of the user")
        return x > 5

    with pytest.raises(KeyError, match="of the user"):
        probability(event, model=prior(pm.Normal))


def test_loo_refits_where_its_short_cuts_fail(fail, monkeypatch):
    model, groups, log_evidence = folds.outlier_and_leverage()
    idata, entered = sample(model=model), fail("integrating folds", "moment matching")
    monkeypatch.setattr("pymc_is.cross_validation.leaving_out._FEW_REFITS", 0)
    result = pmis.loo(idata, model=model, random_seed=1, progressbar=False)
    found = result.elpd_i if hasattr(result, "elpd_i") else result.loo_i
    assert len(entered) == 2
    assert np.all(np.abs(found - folds.exact_loo(log_evidence, groups)) < 5 * result.mcse_i)


def test_reweight_goes_on_where_its_search_fails(fail):
    (old, *_), (new, mean, *_) = normal_mean(), normal_mean(0.5)
    idata, entered = sample(model=old), fail("seeking new mass")
    assert_close(
        pmis.expect("mu", pmis.reweight(idata, source=old, model=new, random_seed=1)), mean
    )
    assert entered
