"""Doubts have a kind and a scope, which survive storage and alone decide what happens."""

import copy
import json
import pickle

import pymc as pm
import pytest

import pymc_is as pmis
from common import sample
from models.small import normal_mean
from pymc_is.doubts import Kind, Scope, widened
from pymc_is.results.record import Record

MODEL = normal_mean()[0]
RELEASED = {
    "problems": {
        "The target appears to be improper: its density does not fall off": Kind.IMPROPER,
        "Sampling stopped at max_draws=8 with an effective sample size of 3": Kind.STOPPED_SHORT,
        "Annealing stopped with an sd that is still uncertain by 9%.": Kind.STOPPED_SHORT,
        "9 of 99 moves diverged, 5 of them at a very short step.": Kind.UNCONVERGED,
        "Something else.": Kind.UNKNOWN,
    },
    "reach_problems": {"About 2.0% lies where 'x' almost never draws, and": Kind.UNREACHED},
    "evidence_problems": {
        "An MCMC trace carries no evidence of its own, so this is only": Kind.RELATIVE_EVIDENCE,
        "The prior of 'x' does not integrate to 1, so the evidence is off": Kind.UNNORMALIZED,
        "1.0% of the moves diverged, so the evidence may be low by more": Kind.LOW_EVIDENCE,
    },
}


def facts(doubts):
    return [(x.text, x.kind, x.scope) for x in doubts]


def test_a_doubt_is_a_string_that_keeps_its_kind_and_scope():
    doubts = (Kind.IMPROPER.doubt("A."), *widened(Kind.UNREACHED.doubts("B.")))
    doubts += (Kind.UNREACHED.doubt("C."), Kind.UNNORMALIZED.doubt("D."))
    assert doubts == ("A.", "B.", "C.", "D.")
    assert [x.scope for x in doubts] == [Scope.ALL, Scope.ALL, Scope.REACH, Scope.EVIDENCE]
    stored = Record.from_attrs(Record("iid", "", doubts).to_attrs()).doubts
    for again in (pickle.loads(pickle.dumps(doubts)), copy.deepcopy(doubts), stored):
        assert facts(again) == facts(doubts)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_texts_of_earlier_formats_get_their_kinds(version):
    attrs = Record("iid", "").to_attrs() | {k: json.dumps([*x]) for k, x in RELEASED.items()}
    del attrs["problem_kinds"]
    doubts = Record.from_attrs(attrs | {"format_version": version}).doubts
    assert {x: x.kind for x in doubts} == {k: x for d in RELEASED.values() for k, x in d.items()}


def test_a_text_with_no_known_kind_still_counts():
    kinds = {name: ["OF_A_LATER_RELEASE"] for name in RELEASED}
    changed = {"problems": '["A.", "B."]', "problem_kinds": json.dumps(kinds)}
    doubts = Record.from_attrs(Record("iid", "").to_attrs() | changed).doubts
    assert facts(doubts) == [(text, Kind.UNKNOWN, Scope.ALL) for text in ("A.", "B.")]


def reworded(idata):
    attrs = idata.weighted_stats.attrs
    attrs |= {k: json.dumps(["Hm."] * len(json.loads(attrs[k]))) for k in RELEASED}
    attrs["proposal"] = "Some words."
    return idata


def test_rewording_changes_nothing():
    with pytest.warns(pmis.ImportanceWarning, match="Sampling stopped"):
        short = sample(128, model=MODEL, method="iid", target_ess=10**6, max_draws=128)
    longer = pmis.extend(reworded(short), model=MODEL, random_seed=1, progressbar=False)
    assert pmis.diagnose(longer).reliable

    trace = pmis.resample(sample(model=MODEL), 500, random_seed=1)
    relative = pmis.reweight(trace, source=MODEL, model=MODEL, random_seed=1)
    with pytest.raises(ValueError, match="reweighted from a trace"):
        pmis.extend(reworded(relative), model=MODEL)

    with pm.Model():
        pm.Normal("y", observed=1.0)
        assert pmis.log_evidence(reworded(sample(128))).value == pytest.approx(-1.418939)
