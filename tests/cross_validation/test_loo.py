"""`loo` against closed forms, quadrature and enumeration."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import integrate, special, stats

import pymc_is as pmis
from common import QUIET, as_trace, sample
from models import folds
from pymc_is import _compat
from pymc_is.annealing import diagnostics
from pymc_is.cross_validation import leaving_out, refitting
from pymc_is.doubts import Kind
from pymc_is.search import policy

loo = partial(pmis.loo, **QUIET)
Y = np.array([0.3, 1.9, 1.2, 0.7, 2.4, 1.1, -0.2, 0.9])


def pointwise(result):
    return result["elpd_i" if _compat.ARVIZ_1 else "loo_i"]


def assert_right(result, truth):
    gaps = np.abs(pointwise(result).values - truth)
    assert result.reliable_i.all() and not result.warning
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


@pytest.mark.parametrize("build", folds.EXACT, ids=lambda build: build.__name__)
def test_folds_with_exact_values(build):
    model, groups, log_evidence = build()
    assert_right(
        loo(sample(model=model), groups=groups, model=model), folds.exact_loo(log_evidence, groups)
    )


def test_an_annealed_refit_is_right_and_carries_the_doubt_on_its_evidence(monkeypatch):
    model, trace, truth = regression()
    monkeypatch.setattr(refitting, "automatic", policy.annealed)
    assert_right(loo(trace, model=model), truth)
    monkeypatch.setattr(
        diagnostics,
        "evidence_problems",
        lambda tally: Kind.LOW_EVIDENCE.doubts("A tail is out of reach."),
    )
    with pytest.warns(pmis.ImportanceWarning, match="A tail is out of reach"):
        result = loo(trace, model=model)
    assert (result.reliable_i == (result.method_i != "refit")).all()


def test_moment_matching_where_refits_would_be_many(monkeypatch):
    monkeypatch.setattr(leaving_out, "_FEW_REFITS", 0)
    model, trace, truth = regression()
    assert_right(result := loo(trace, model=model), truth)
    assert (result.method_i == "moment matching").any()


@pytest.mark.slow
@pytest.mark.parametrize("n", [4, 80])
def test_a_slab_that_opens_without_the_fold(n):
    y = np.resize([0.1, -0.4, 0.6, 0.2], n)
    with pm.Model():
        shift = pm.Normal("shift", 0, 1e-3)
        pm.Normal(
            "y",
            shift + pm.NormalMixture("t", [0.7, 0.3], [0, 0], [0.1, 300], shape=n),
            1,
            observed=y,
        )
        result = loo(sample())
    assert_right(
        result, np.log(stats.norm.pdf(y[:, None], 0, np.hypot(1, [0.1, 300])) @ [0.7, 0.3])
    )


def test_only_the_rows_of_small_groups_have_their_effects_integrated_out():
    rng, group = np.random.default_rng(0), np.repeat(np.arange(8), [40] * 6 + [2, 2])
    y = rng.normal(size=8)[group] + rng.normal(size=len(group))
    y[0] = y[:40].mean() + 3.0
    with pm.Model():
        effect = pm.Normal("effect", pm.Normal("m"), 1, shape=8)
        pm.Normal("y", effect[group], 1, observed=y)
        idata = sample(1024)
        result, alone = loo(idata), loo(idata, cores=1)
    precision = np.linalg.inv(1 + (group[:, None] == group) + np.eye(len(y)))
    own = np.diag(precision)
    assert_right(result, stats.norm.logpdf(precision @ y / own, 0, own**-0.5))
    assert (result.method_i[:240] == "psis").all()
    assert (result.method_i[240:] == "psis, latents integrated out").all()
    assert pointwise(result).equals(pointwise(alone)) and result.mcse == alone.mcse


def test_groups_line_up_by_their_dims():
    y = np.random.default_rng(2).normal(size=(4, 4)) + np.array([[-2], [0], [1], [3]])
    data = xr.DataArray(y, {"site": list("abcd"), "day": range(4)})
    with pm.Model(coords={dim: data[dim].values for dim in data.dims}):
        pm.Normal(
            "y", pm.Normal("level", 0, 2, dims="site")[:, None], 1, observed=y, dims=data.dims
        )
        idata, (site, day) = sample(), np.divmod(np.arange(16), 4)
        truth = by_evidences(gaussian(y.ravel(), 4 * (site[:, None] == site) + np.eye(16)), day)
        for groups in (xr.broadcast(data["day"], data)[0], data["day"][::-1]):
            assert_right(loo(idata, groups=groups), truth)
        with pytest.raises(ValueError, match="coords of 'day'"):
            loo(idata, groups=data["day"].assign_coords(day=range(1, 5)))


def test_draws_of_a_mean_field_fit_are_doubted():
    x = np.c_[np.ones(10), np.linspace(3, 5, 10)]
    y, precision = x @ [1, 0.5] + np.resize(Y, 10), x.T @ x + np.eye(2) / 25
    draws = np.random.default_rng(0).normal(
        np.linalg.solve(precision, x.T @ y), np.diag(precision) ** -0.5, (1, 2000, 2)
    )
    with pm.Model(), pytest.warns(pmis.ImportanceWarning, match="not of the posterior"):
        pm.Normal("y", x @ pm.Normal("b", 0, 5, shape=2), 1, observed=y)
        assert loo(as_trace(b=draws)).warning


def test_after_a_predictive_check_and_for_a_point_null():
    with pm.Model():
        pm.Normal("y", pm.Normal("m", 0, 2), 1, observed=Y)
        pm.sample_posterior_predictive(idata := sample(256), extend_inferencedata=True, **QUIET)
        assert_right(loo(idata), by_evidences(gaussian(Y, 4 + np.eye(8)), np.arange(8)))
    with pm.Model():
        pm.Normal("y", 0, 1, observed=Y)
        np.testing.assert_allclose(pointwise(loo(sample())), stats.norm.logpdf(Y))


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
def test_missing_data():
    seen, groups = np.arange(8) != 2, np.arange(8) // 2
    with pm.Model():
        pm.Normal("y", pm.Normal("m", 0, 2), 1, observed=np.where(seen, Y, np.nan))
        idata, log_evidence = sample(), gaussian(Y[seen], 4 + np.eye(7))
        assert_right(
            loo(idata, groups=groups, var_name="y"), by_evidences(log_evidence, groups[seen])
        )
        assert list(loo(idata).method_i["y_dim_0"]) == list(np.flatnonzero(seen))
    y, cov = np.array([[0.3, 1.1], [np.nan, 0.4], [1.5, 0.9]]), np.array([[1, 0.6], [0.6, 1]])
    with pm.Model():
        pm.MvNormal("y", pm.Normal("m", 0, 2, shape=2), cov, observed=y)
        result, k = loo(sample()), ~np.isnan(y.ravel())
    whole = np.kron(np.ones((3, 3)), 4 * np.eye(2)) + np.kron(np.eye(3), cov)
    assert_right(
        result, by_evidences(gaussian(y.ravel()[k], whole[k][:, k]), np.arange(3).repeat(2)[k])
    )


def test_several_variables_on_an_executor_and_their_plot():
    import matplotlib.pyplot as plt

    y = np.r_[Y, 9.0]
    with pm.Model(), ThreadPoolExecutor(2) as pool:
        m = pm.Normal("m", 0, 2)
        pm.Normal("b", m, 1, observed=y[5:])
        pm.Normal("a", m, 1, observed=y[:5])
        idata, log_evidence = sample(), gaussian(y, 4 + np.eye(9))
        result = loo(idata, var_name=["a", "b"], executor=pool)
        paired = loo(idata, var_name=["a", "b"], groups={"a": range(5), "b": range(4)}, cores=1)
    assert_right(result, by_evidences(log_evidence, np.arange(9)))
    assert_right(paired, by_evidences(log_evidence, np.r_[:5, :4]))
    assert result.method_i.sel(observation="b[3]") == "refit"
    assert sum(len(line.get_xdata()) for line in pmis.plot_folds(result)[1].lines) == 9
    plt.close("all")


def test_a_value_that_another_variable_uses_is_refused():
    with pm.Model(), pytest.raises(ValueError, match=r"also enter \['y'\]"):
        x = pm.Normal("x", pm.Normal("m"), observed=Y)
        pm.Normal("y", pm.Normal("b") * x, observed=Y[::-1])
        loo(sample(256), var_name="x")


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


def test_discrete_latents():
    """An observation all but rules out a value of its label, which has 30% without it."""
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
    assert list(result.method_i.values) == ["psis"] * 4 + ["refit"]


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
        pm.Multinomial("y", 3, pm.math.softmax(b), observed=[1, 2])
        with pytest.raises(ValueError, match="one joint log density"):
            loo(trace)
        pm.Normal("w", b, observed=np.zeros(2))
        with pytest.raises(ValueError, match="several observed.*var_name"):
            loo(trace)
