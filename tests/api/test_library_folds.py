"""`loo` and `lfo` on the likelihoods that PyMC and its libraries compose, against a grid."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph import Apply, Op
from scipy import special, stats

import pymc_is as pmis
from common import QUIET, sample
from pymc_is import _compat
from pymc_is.cross_validation.observations import Series
from pymc_is.targets.cache import target_of

pytestmark = pytest.mark.filterwarnings("ignore:The `pymc.dims` module is experimental")
Y = np.array([0.3, 1.9, 1.2, 0.7, 2.4, 1.1])
M = np.linspace(-7, 7, 2801)
normal = stats.norm.logpdf


def elpds(result):
    return result["elpd_i" if _compat.ARVIZ_1 else "loo_i"]


def assert_right(result, truth):
    assert result.reliable_i.all()
    assert (np.abs(elpds(result).values.ravel() - truth) <= 5 * result.mcse_i.values.ravel()).all()


def assert_both_right(rows, model=None):
    """`rows` has each observation's log likelihood at `M`, whose prior is a standard normal."""
    idata, joint = sample(256, model=model), rows.sum(0) + normal(M)
    apart = special.logsumexp(joint) - special.logsumexp(joint - rows, 1)
    assert_right(pmis.loo(idata, model=model, **QUIET), apart)
    ahead = np.diff(special.logsumexp(rows.cumsum(0) + normal(M), 1))
    assert_right(pmis.lfo(idata, start=3, model=model, **QUIET), ahead[2:])


class Density(Op):
    """A black box, in which each value may have the one before as its mean."""

    def __init__(self, lag):
        self.lag = lag

    def make_node(self, *inputs):
        return Apply(self, list(inputs), [inputs[0].type()])

    def perform(self, node, inputs, outputs):
        y, m = inputs
        outputs[0][0] = -0.5 * (y - m - self.lag * np.r_[0, y[:-1]]) ** 2 - np.log(2 * np.pi) / 2


def test_censored_times_with_a_log_link():
    with pm.Model():
        times = pm.Exponential.dist(pt.exp(pm.Normal("m")))
        pm.Censored("y", times, lower=None, upper=1.5, observed=Y.clip(max=1.5))
        assert_both_right((Y < 1.5)[:, None] * M - Y.clip(max=1.5)[:, None] * np.exp(M))


def test_a_truncated_likelihood():
    with pm.Model():
        pm.Truncated("y", pm.Logistic.dist(2 * pm.Normal("m"), 1), lower=0, observed=Y)
        law = stats.logistic(2 * M)
        assert_both_right(law.logpdf(Y[:, None]) - law.logsf(0))


def test_named_dims():
    pmd = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"row": range(6)}):
        pmd.Normal("y", pmd.Normal("m"), 1, observed=pmd.as_xtensor(Y, dims=("row",)))
        assert_both_right(normal(Y[:, None], M))


def test_named_dims_in_another_order_than_the_parameters():
    pmd = pytest.importorskip("pymc.dims")
    shift = np.arange(6.0).reshape(2, 3) / 5
    with pm.Model(coords={"day": range(3), "site": ["a", "b"]}):
        mean = pmd.Normal("m") + pmd.as_xtensor(shift, dims=("site", "day"))
        data = pmd.as_xtensor(Y.reshape(3, 2), dims=("day", "site"))
        pmd.Normal("y", mean, 1, observed=data, dims=("day", "site"))
        result = pmis.loo(sample(256), **QUIET)
    rows = normal((Y - shift.T.ravel())[:, None], M)
    joint = rows.sum(0) + normal(M)
    assert elpds(result).dims == ("day", "site")
    assert_right(result, special.logsumexp(joint) - special.logsumexp(joint - rows, 1))


def marginalized(model):
    model = pytest.importorskip("pymc_extras").marginalize(model, ["z"])
    try:
        model.logp()
    except AttributeError:
        pytest.skip("this pymc-extras is too old for this PyTensor, even for PyMC's own density")
    return model


def test_marginalized_labels():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("m") + 2 * pm.Bernoulli("z", 0.3, shape=6), 1, observed=Y)
    rows = np.logaddexp(
        np.log(0.7) + normal(Y[:, None], M), np.log(0.3) + normal(Y[:, None], M + 2)
    )
    assert_both_right(rows, marginalized(model))


@pytest.mark.filterwarnings("ignore:There are multiple dependent variables")
def test_variables_that_share_a_marginalized_label_are_refused():
    with pm.Model() as model:
        mean = pm.Normal("m") + 2 * pm.Bernoulli("z", 0.3, shape=6)
        pm.Normal("y", mean, 1, observed=Y)
        pm.Normal("w", mean, 1, observed=Y[::-1])
    with marginalized(model), pytest.raises(ValueError, match=r"'y'.*with \['w'\]"):
        pmis.loo(sample(256), var_name="y")


@pytest.mark.parametrize("lag", [0.0, 0.5])
def test_a_black_box_is_tried_with_other_data(lag):
    with pm.Model():
        pm.CustomDist("y", pm.Normal("m"), logp=Density(lag), observed=Y)
        if not lag:
            return assert_both_right(normal(Y[:, None], M))
        with pytest.raises(ValueError, match="use pmis.lfo"):
            pmis.loo(idata := sample(256))
        with pytest.raises(ValueError, match="Later values of 'y'"):
            pmis.lfo(idata, start=3, times=np.arange(6)[::-1])
        rows = normal((Y - lag * np.r_[0, Y[:-1]])[:, None], M)
        ahead = np.diff(special.logsumexp(rows.cumsum(0) + normal(M), 1))
        assert_right(pmis.lfo(idata, start=3, **QUIET), ahead[2:])


def test_a_link_between_two_equal_values_is_seen():
    def logp(y, m):
        return pm.logp(pm.Normal.dist(m + pt.set_subtensor(pt.zeros(6)[4], y[1])), y)

    with pm.Model(), pytest.raises(ValueError, match="also enters the terms of other"):
        pm.CustomDist("y", pm.Normal("m"), logp=logp, observed=np.ones(6))
        pmis.loo(sample(256))


def test_the_future_of_another_scored_variable_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="Later values of 'x'"):
        x = pm.Normal("x", m := pm.Normal("m"), observed=Y)
        pm.Normal("y", m + x - x.mean(), observed=Y)
        pmis.lfo(sample(256), start=3, var_name=["x", "y"])


def test_a_name_that_only_looks_like_that_of_imputed_data():
    with pm.Model():
        m = pm.Normal("m")
        pm.Normal("y", m, 1, observed=Y)
        pm.Normal("y_observed", pm.Normal("y_unobserved"), 1, observed=Y[:3])
        idata = sample(256)
        sizes = [pmis.loo(idata, var_name=x, **QUIET).n_data_points for x in ("y", "y_observed")]
    assert sizes == [6, 3]


def test_total_size_must_be_that_of_the_data():
    with pm.Model():
        pm.Normal("y", pm.Normal("m"), 1, observed=Y, total_size=6)
        assert_both_right(normal(Y[:, None], M))
    with pm.Model(), pytest.raises(ValueError, match="total_size of 'y'"):
        pm.Normal("y", pm.Normal("m"), 1, observed=Y, total_size=9)
        pmis.loo(sample(256))


START = {"init_dist": pm.Normal.dist(0, 2)}
SERIES = {
    "AR": lambda m: {"rho": [m, 0.2], "init_dist": pm.Normal.dist(0, 2, shape=2)},
    "GARCH11": lambda m: {"omega": m**2, "alpha_1": 0.2, "beta_1": 0.3, "initial_vol": 1.0},
    "GaussianRandomWalk": lambda m: {"mu": m, **START},
    "EulerMaruyama": lambda m: (
        {"dt": 0.1, "sde_fn": lambda x, m: (m - x, 1), "sde_pars": [m]} | START
    ),
}


@pytest.mark.parametrize("name", SERIES)
def test_the_first_steps_of_a_series_have_the_density_of_a_shorter_one(name):
    def target(y):
        with pm.Model() as model:
            getattr(pm, name)("y", **SERIES[name](pm.Normal("m")), observed=y)
        return target_of(model)

    whole, z = target(Y), np.array([[0.3, -0.8]])
    series = Series(whole, whole.model["y"])
    past = whole.with_terms({series.place: series.without(np.arange(6) >= 4)})
    np.testing.assert_allclose(past.logp(z), target(Y[:4]).logp(z), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_the_media_mix_model_of_pymc_marketing():
    mmm, pd = pytest.importorskip("pymc_marketing.mmm"), pytest.importorskip("pandas")
    home = mmm if _compat.PYMC_6 else pytest.importorskip("pymc_marketing.mmm.multidimensional")
    rng, n = np.random.default_rng(0), 60
    x = pd.DataFrame({"tv": rng.random(n) ** 2})
    y = 4 + 3 * np.tanh(2 * x["tv"].ewm(alpha=0.6).mean()) + rng.normal(0, 0.4, n)
    x["week"] = pd.date_range("2022-01-03", periods=n, freq="W-MON")
    parts = {"adstock": mmm.GeometricAdstock(l_max=4), "saturation": mmm.LogisticSaturation()}
    media = home.MMM(date_column="week", channel_columns=["tv"], **parts)
    media.build_model(x, y.rename("y"))
    with media.model as model:
        idata = sample()
        apart = pmis.loo(idata, **QUIET)
        trace = _compat.from_groups({"posterior": _compat.groups_of(idata)["posterior"]})
        logs = pm.compute_log_likelihood(trace, extend_inferencedata=False, progressbar=False)
    logs = logs["y"].values.reshape(-1, n)
    plain = np.log(len(logs)) - special.logsumexp(-logs, 0)
    assert elpds(apart).dims == model.named_vars_to_dims["y"] and apart.reliable_i.all()
    assert np.abs(elpds(apart).values - plain).mean() < 0.01
