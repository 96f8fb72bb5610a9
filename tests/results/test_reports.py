import pickle

import numpy as np
import pymc as pm
import pytest

import pymc_is as pmis
from common import sample
from models.small import normal_mean, prior


@pytest.mark.parametrize(
    ("value", "mcse", "text"),
    [
        (1.0000312, 0.000123, "1.00003 ± 0.00012"),
        (-1234.56, 27.0, "-1235 ± 27"),
        (6.2209e-16, 4.2e-18, "(6.221 ± 0.042)e-16"),
        (2.0, 0.0, "2 ± 0"),
    ],
)
def test_an_estimate_is_rounded_by_its_error(value, mcse, text):
    estimate = pmis.Estimate(value, mcse, 100.0, 0.1, 100)
    assert repr(estimate) == f"Estimate({text})"
    assert text in estimate._repr_html_()


def test_intervals_and_draws_needed():
    estimate = pmis.Estimate(2.0, 0.1, 100.0, 0.1, 1000, dof=3.0)
    assert estimate.ci() == pytest.approx((2 - 0.31824, 2 + 0.31824), abs=1e-5)
    assert estimate.draws_needed(0.025) == 4000


def test_diagnostics_show_their_problems():
    with pytest.warns(pmis.ImportanceWarning):
        found = pmis.diagnose(sample(proposal=pm.Normal.dist(4, 0.5), model=normal_mean()[0]))
    assert found.ess == pytest.approx(found.n_draws / (1 + found.cv**2))
    assert "unreliable" in repr(found)
    assert "too uneven" in repr(found)
    assert "too uneven" in found._repr_html_()


def test_each_estimate_is_judged_by_its_own_terms():
    idata = sample(model=prior(pm.HalfCauchy, 1))
    assert pmis.expect(lambda x: np.log(x), idata).reliable
    with pytest.warns(pmis.ImportanceWarning, match="may not exist"):
        assert not pmis.expect("x", idata).reliable
    with pytest.warns(pmis.ImportanceWarning):
        aimed = sample(proposal=pm.Normal.dist(5), model=prior(pm.Normal))
    tail = pmis.expect(lambda x: x > 5, aimed, self_normalized=False)
    assert tail.reliable
    assert abs(tail.value - 2.866516e-7) < 4 * tail.mcse


def test_a_name_stays_text_in_a_notebooks_table():
    with pm.Model() as model:
        pm.Normal("<b>$x$")
    table = pmis.summary(sample(model=model))
    shown = table._repr_html_()
    assert "&lt;b&gt;$x$" in shown and "<b>" not in shown
    assert "tex2jax_ignore" in shown.partition(">\n  <thead>")[0]
    assert pickle.loads(pickle.dumps(table)).equals(table)
