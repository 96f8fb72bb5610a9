"""`loo` against closed forms, quadrature and enumeration."""

from functools import cache, partial

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import integrate, special, stats

import pymc_is as pmis
from common import QUIET, as_trace, sample
from pymc_is import _compat
from pymc_is.annealing import diagnostics
from pymc_is.cross_validation import scoring

loo = partial(pmis.loo, **QUIET)


def pointwise(result):
    return result["elpd_i" if _compat.ARVIZ_1 else "loo_i"]


def assert_right(result, truth):
    gaps = np.abs(pointwise(result).values - truth)
    assert result.reliable_i.all() and not result.warning
    assert (result.pareto_k <= result.good_k).all()
    assert gaps.max() < 0.1
    assert (gaps <= 5 * result.mcse_i.values + 1e-3).all()


def by_evidences(log_evidence, labels):
    """From the log evidence of the observations that a mask keeps."""
    whole = log_evidence(np.ones(len(labels), bool))
    return np.array([whole - log_evidence(labels != label) for label in np.unique(labels)])


def gaussian(y, covariance):
    return lambda kept: stats.multivariate_normal.logpdf(y[kept], cov=covariance[kept][:, kept])


@cache
def regression():
    """With a gross outlier and a point of high leverage; and exact draws as a trace."""
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(20), np.r_[rng.normal(size=19), 15.0]])
    y = x @ [1.0, 0.5] + rng.normal(size=20) + np.r_[25.0, np.zeros(18), 6.0]
    with pm.Model(coords={"row": [f"r{i}" for i in range(20)]}) as model:
        pm.Normal("y", x @ pm.Normal("b", 0, 5, shape=2), 1, observed=y, dims="row")
    covariance = np.linalg.inv(x.T @ x + np.eye(2) / 25)
    trace = as_trace(b=rng.multivariate_normal(covariance @ x.T @ y, covariance, (4, 1000)))
    return model, trace, by_evidences(gaussian(y, 25 * x @ x.T + np.eye(20)), np.arange(20))


@pytest.mark.parametrize("kind", ["trace", "auto", "annealed", "strata"])
def test_an_outlier_and_a_point_of_high_leverage(kind):
    model, idata, truth = regression()
    if kind != "trace":
        idata = sample(model=model, **({"strata": 8} if kind == "strata" else {"proposal": kind}))
    with model:
        result = loo(idata)
    assert_right(result, truth)
    assert (result.influence_pareto_k.sel(row=["r0", "r19"]) > 0.7).all()
    assert result.method_i.sel(row="r19") != "psis"
    assert (result.method_i == "psis").sum() >= 15


def test_arviz_compares_prints_and_plots_it():
    import matplotlib.pyplot as plt

    model, trace, truth = regression()
    ours = loo(trace, model=model)
    trace = pm.compute_log_likelihood(trace.copy(), model=model, progressbar=False)
    with pytest.warns(UserWarning, match="shape parameter"):
        theirs = az.loo(trace, pointwise=True)
    plain = (ours.method_i == "psis").values
    assert np.allclose(pointwise(ours)[plain], pointwise(theirs)[plain], atol=0.01)
    elpd, p = ("elpd", "p") if _compat.ARVIZ_1 else ("elpd_loo", "p_loo")
    assert ours[elpd] + ours[p] == pytest.approx(theirs[elpd] + theirs[p])
    exact = {"round_to": "none"} if _compat.ARVIZ_1 else {}
    table = az.compare({"a": ours, "b": loo(trace, model=model, random_seed=2)}, **exact)
    assert np.allclose(table[elpd].astype(float), truth.sum(), atol=0.2)
    assert "elpd_loo" in str(ours)
    assert az.plot_khat(ours) is not None
    plt.close("all")


@cache
def intercepts():
    """A centred hierarchy with an unknown scale, whose evidences need one quadrature.

    Without the fourth group, the scale may be near zero, where no draw of the whole is.
    """
    rng = np.random.default_rng(1)
    labels = np.repeat(np.arange(6), [1, 2, 4, 8, 20, 40])
    y = rng.normal(size=6)[labels] + rng.normal(size=len(labels))
    with pm.Model() as model:
        a = pm.Normal("a", pm.Normal("mu", 0, 2), pm.HalfNormal("tau", 1), shape=6)
        pm.Normal("y", a[labels], 1, observed=y)
    taus, same = np.linspace(0, 5, 101), labels == labels[:, None]

    def log_evidence(kept):
        logs = [gaussian(y, 4 + tau**2 * same + np.eye(len(y)))(kept) for tau in taus]
        return np.log(integrate.trapezoid(np.exp(logs) * stats.halfnorm.pdf(taus), taus))

    return model, sample(model=model), labels, by_evidences(log_evidence, labels)


@pytest.mark.parametrize("only_annealing", [False, True])
def test_groups_of_a_centred_hierarchy(only_annealing, monkeypatch):
    model, idata, labels, truth = intercepts()
    if only_annealing:
        monkeypatch.setattr(scoring.Scorer, "_matcher", None)
    result = loo(idata, groups=np.array(list("abcdef"))[labels], model=model)
    assert_right(result, truth)
    assert list(result.method_i["group"].values) == list("abcdef")
    assert not only_annealing or result.method_i.sel(group="f") == "annealing"


def test_an_annealed_fold_carries_the_doubt_on_its_evidence(monkeypatch):
    model, idata, labels, _ = intercepts()
    monkeypatch.setattr(scoring.Scorer, "_matcher", None)
    monkeypatch.setattr(diagnostics, "evidence_problems", lambda tally: ["A tail is out of reach."])
    with pytest.warns(pmis.ImportanceWarning, match="A tail is out of reach"):
        result = loo(idata, groups=labels, model=model)
    assert (result.reliable_i == (result.method_i != "annealing")).all()


def test_multivariate_observations_beside_a_potential_and_another_variable():
    y = np.random.default_rng(2).normal(size=(6, 2)) + np.r_[9.0, np.zeros(5)][:, None]
    noise = np.array([[1.0, 0.5], [0.5, 1.0]])
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 1, shape=2)
        pm.Potential("tighter", -0.5 * (mu**2).sum())
        pm.Normal("other", mu, 1, observed=np.zeros(2))
        pm.MvNormal("y", mu, noise, observed=y)
    whole = gaussian(y.ravel(), np.kron(np.ones((6, 6)), np.eye(2) / 3) + np.kron(np.eye(6), noise))
    truth = by_evidences(lambda kept: whole(kept.repeat(2)), np.arange(6))
    assert_right(loo(sample(model=model), var_name="y", model=model), truth)


@pytest.mark.parametrize("summed", [6, 0])
def test_discrete_latents(summed, monkeypatch):
    """An observation all but rules out a value of its label, which has 30% without it."""
    monkeypatch.setattr(scoring, "_SUMMED", summed)
    y = np.array([-0.5, 0.4, 4.2])
    with pm.Model() as model:
        label = pm.Bernoulli("label", 0.3, shape=3)
        pm.Normal("y", pm.Normal("mu", 0, 0.5) + 4 * label, 1, observed=y)
    labels = np.indices((2, 2, 2)).reshape(3, -1).T

    def log_evidence(kept):
        logs = [gaussian(y - 4 * one, 0.25 + np.eye(3))(kept) for one in labels]
        return special.logsumexp(logs + stats.bernoulli.logpmf(labels, 0.3).sum(axis=1))

    assert_right(loo(sample(model=model), model=model), by_evidences(log_evidence, np.arange(3)))


def test_an_observation_that_bounds_the_support():
    """Without the largest, the posterior reaches where no draw is, though the weights are even."""
    y = np.array([0.3, 0.9, 1.1, 0.6, 2.0])
    with pm.Model() as model:
        pm.Uniform("y", 0, pm.LogNormal("top", 0, 1), observed=y)

    def log_evidence(kept):
        def density(top):
            return stats.lognorm.pdf(top, 1) / top ** kept.sum()

        return np.log(integrate.quad(density, y[kept].max(), np.inf)[0])

    result = loo(sample(model=model), model=model)
    assert_right(result, by_evidences(log_evidence, np.arange(5)))
    assert list(result.method_i.values) == ["psis"] * 4 + ["annealing"]


def test_a_fold_without_which_the_posterior_is_improper_is_doubted():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("a", shape=2)[[0, 0, 0, 0, 1]], 1, observed=np.zeros(5))
    with pytest.warns(pmis.ImportanceWarning, match=r"1 of 5 folds stays doubtful \(4\)"):
        result = loo(sample(model=model), model=model)
    assert result.warning and list(result.reliable_i.values) == [True] * 4 + [False]


def test_bad_input():
    model, trace, _ = regression()
    for options, message in [
        ({"groups": np.arange(19)}, r"shape \(19,\).*one label for each"),
        ({"groups": np.zeros(20)}, "only one label"),
        ({"groups": np.r_[np.nan, np.arange(19)]}, "missing labels"),
        ({"var_name": "b"}, "var_name names 'b'"),
    ]:
        with pytest.raises(ValueError, match=message):
            loo(trace, model=model, **options)
    with pytest.raises(TypeError, match="result of pmis.sample"):
        loo({}, model=model)
    with pytest.raises(TypeError, match="No model"):
        loo(trace)
    with pm.Model():
        b = pm.Normal("b", shape=2)
        with pytest.raises(ValueError, match="no observed variable"):
            loo(trace)
        pm.Potential("likelihood", -(b**2))
        with pytest.raises(ValueError, match="Potential.*as an observed variable"):
            loo(trace)
        pm.MvNormal("y", b, np.eye(2), observed=np.zeros(2))
        with pytest.raises(ValueError, match="one joint log density"):
            loo(trace)
        pm.Normal("w", b, observed=np.zeros(2))
        with pytest.raises(ValueError, match="several observed.*var_name"):
            loo(trace)
