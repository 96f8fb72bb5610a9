import sys

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from matplotlib.transforms import Bbox

import pymc_is as pmis
from common import as_trace, sample
from models.small import half_normal, normal_mean, prior


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def stratified():
    return sample(proposal=pm.Exponential.dist(2), strata=4, model=half_normal())


def test_the_proposal_plot_marks_the_strata(stratified):
    ax = plt.subplots()[1]
    assert pmis.plot_proposal(stratified, ax=ax) is ax
    np.testing.assert_allclose(
        [line.get_xdata()[0] for line in ax.lines], -np.log([0.75, 0.5, 0.25]) / 2
    )


@pytest.mark.parametrize("options", [{}, {"method": "iid"}, {"strata": 4}])
def test_the_running_estimate_ends_at_the_estimate(options):
    idata = sample(model=half_normal(), **options)
    x, y = pmis.plot_convergence(idata).lines[0].get_data()
    assert (x[-1], y[-1]) == pytest.approx((16384, pmis.expect("x", idata).value))


def test_the_weights_plot_follows_the_style(stratified):
    with plt.rc_context({"axes.prop_cycle": plt.cycler(color=["#123456", "#654321"])}):
        axes = pmis.plot_weights(stratified, "x")
    assert len(axes) == 4
    assert axes[2].lines[0].get_color() == "#123456"
    assert axes[2].lines[0].get_ydata()[-1] == pytest.approx(1)


def test_a_hundred_variables():
    idata = sample(256, model=prior(pm.Normal, shape=100))
    trace = as_trace(x=np.random.default_rng(0).normal(size=(2, 200, 100)))
    assert len(pmis.plot_proposal(idata)) == 24
    assert len(pmis.plot_comparison(idata, trace).get_yticklabels()) == 100
    assert len(pmis.plot_weights(idata)) == 3


def test_the_tuning_curve_marks_the_best():
    tuning = pmis.tune(
        lambda rate: pm.Exponential.dist(rate), grid=[0.5, 1, 4], model=half_normal()
    )
    assert pmis.plot_tuning(tuning).lines[1].get_xdata()[0] == tuning.params["rate"] == 1


def test_a_missing_extra_says_how_to_install_it(stratified, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install .*\[plot\]"):
        pmis.plot_weights(stratified)


@pytest.fixture(scope="module")
def annealed():
    with pm.Model(coords={"band": ["$5_to_$9", "[/bold] <b>"]}):
        pm.Gamma("cost $_$", 3, 1, dims="band")
        return sample(512, proposal="annealed")


def test_an_annealed_result_shows_its_weights_along_the_schedule(annealed):
    levels, variances = pmis.plot_weights(annealed)[3].lines[0].get_data()
    assert variances[0] == levels[0] == 0
    assert variances[-1] == pytest.approx(np.var(annealed["weighted_stats"]["log_weight"].values))
    assert len(pmis.plot_weights(annealed, ax=plt.subplots(3)[1])) == 3


def test_names_and_labels_stay_plain_text(annealed):
    drawn = [
        pmis.plot_weights(annealed, "cost $_$"),
        pmis.plot_proposal(annealed),
        pmis.plot_convergence(annealed),
        pmis.plot_comparison(annealed, annealed),
    ]
    for figure in (np.ravel(axes)[0].figure for axes in drawn):
        figure.canvas.draw()
        assert any(r"\$5_to_\$9" in text.get_text() for text in figure.findobj(plt.Text))
    doubted = pmis.Estimate(1.0, 0.1, 9, 0, 9, problems=("<b> $5_to_$9",))._repr_html_()
    assert "&lt;b&gt;" in doubted and "mathjax_ignore" in doubted


def test_the_ticks_of_nearly_equal_weights_do_not_overlap():
    tail = pmis.plot_weights(sample(model=normal_mean()[0]))[1]
    tail.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in tail.get_xticklabels()]
    assert len(boxes) > 1 and not any(map(Bbox.overlaps, boxes, boxes[1:]))
