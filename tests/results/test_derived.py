"""`summary` of functions, expressions, labelled arrays and angles."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_is as pmis
from common import sample

GROUPS = ["control", "drug"]
#: The posterior of the two means is normal, with these centres and an sd of root one half.
CENTRES = np.array([0.0, 1.0])


@pytest.fixture(scope="module")
def fit():
    with pm.Model(coords={"group": GROUPS}) as model:
        mu = pm.Normal("mu", dims="group")
        pm.Deterministic("scaled", pm.Data("dose", 1.0) * mu, dims="group")
        pm.Normal("y", mu, observed=2 * CENTRES)
    return model, sample(model=model, proposal="prior")


def assert_row(row, law):
    truth = [law.mean(), law.std(), *law.interval(0.9)]
    errors = row[["mcse_mean", "mcse_sd", *row.index[-2:]]].to_numpy()
    assert np.all(np.abs(row.to_numpy()[:4] - truth) < 4 * errors) and errors.max() < 0.06


def test_every_way_to_write_a_contrast_gives_its_posterior(fit):
    model, idata = fit
    groups = {name: idata[name]["mu"] for name in ("weighted_draws", "posterior")}
    asked = {k: x.sel(group="drug") - x.sel(group="control") for k, x in groups.items()}
    asked |= {"function": lambda mu: mu[:, 1] - mu[:, 0], "graph": model["mu"][1] - model["mu"][0]}
    for kind in ("eti", "hdi"):
        table = pmis.summary(idata, asked, ci_prob=0.9, ci_kind=kind, model=model)
        assert list(table.index) == list(asked) and kind in table.columns[2]
        for _, row in table.iterrows():
            assert_row(row, stats.norm(1, 1))
    assert table.loc["weighted_draws"].equals(table.loc["function"])


def test_rows_keep_their_labels(fit):
    asked = {"m": "mu", "twice": 2 * fit[1]["posterior"]["mu"], "f": lambda mu: mu**2}
    names = ["m[control]", "m[drug]", "twice[control]", "twice[drug]", "f[0]", "f[1]"]
    assert list(pmis.summary(fit[1], asked).index) == names


def test_a_deterministic_follows_the_model_that_is_passed(fit):
    table = pmis.summary(fit[1], ["scaled"], ci_prob=0.9, model=pm.do(fit[0], {"dose": 2.0}))
    assert_row(table.iloc[1], stats.norm(2, 2**0.5))


def test_an_event_that_never_happens_is_a_doubt(fit):
    with pytest.warns(pmis.ImportanceWarning, match="never hit"):
        pmis.summary(fit[1], {"vast": lambda mu: mu[:, 0] > 30})


def test_an_angle_is_summarized_on_its_circle():
    with pm.Model() as model:
        pm.VonMises("angle", mu=3.0, kappa=4)
    idata = sample(model=model)
    row = pmis.summary(idata, circ_var_names=["angle"], ci_prob=0.9, ci_kind="hdi").loc["angle"]
    reach = stats.vonmises(4).ppf(0.95)
    sd = np.sqrt(-2 * np.log(special.i1(4) / special.i0(4)))
    errors = row[["mcse_mean", "mcse_sd", *row.index[-2:]]].to_numpy()
    assert np.all(
        np.abs(row.to_numpy()[:4] - [3, sd, 3 - reach, 3 + reach - 2 * np.pi]) < 4 * errors
    )


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"ci_kind": "hpd"}, ValueError, "'eti', 'hdi'"),
        ({"circ_var_names": "nu"}, ValueError, "circ_var_names names 'nu'"),
        ({"var_names": {}}, ValueError, "is empty"),
        ({"var_names": lambda mu: mu}, TypeError, "needs a name"),
        ({"var_names": {"gap": lambda nu: nu}}, ValueError, "of gap names 'nu'"),
    ],
)
def test_bad_arguments(fit, options, error, text):
    with pytest.raises(error, match=text):
        pmis.summary(fit[1], **options)


def test_an_array_must_show_where_it_came_from(fit):
    mu = fit[1]["posterior"]["mu"]
    with pytest.raises(ValueError, match="all the chains and draws"):
        pmis.summary(fit[1], {"part": mu.isel(chain=0)})
    with pytest.raises(ValueError, match="too seldom"):
        pmis.summary(fit[1], {"rare": mu == mu.max()})
