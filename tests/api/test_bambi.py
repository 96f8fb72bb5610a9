"""A Bambi model gives what its `fit` does."""

import numpy as np
import pandas as pd
import pytest

import pymc_is as pmis
from common import assert_close, probability, sample

bambi = pytest.importorskip("bambi")


def table():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(50, 3, 160), "g": np.repeat(list("abcdefgh"), 20)})
    data["k"] = rng.choice(list("pqr"), 160)
    data["y"] = 0.5 * data["x"] + rng.normal(size=8).repeat(20) + rng.normal(size=160)
    data["c"] = np.array(list("uvw"))[np.digitize(data["x"] + rng.normal(0, 4, 160), [48, 52])]
    return data


def flat_regression():
    priors = {name: bambi.Prior("Flat") for name in ("Intercept", "common")}
    return bambi.Model("y ~ x + k", table(), priors=priors)


def test_an_uncentred_predictor_gives_the_least_squares_intercept():
    model, data = flat_regression(), table()
    design = np.c_[np.ones(160), data["x"], data["k"] == "q", data["k"] == "r"]
    exact = np.linalg.lstsq(design, data["y"])[0]
    idata = sample(model=model)
    assert_close(pmis.expect(lambda Intercept, x, k: np.c_[Intercept, x, k], idata), exact)
    assert_close(pmis.expect("mu", idata, model=model), design @ exact)
    assert_close(probability(lambda Intercept: Intercept > exact[0], 4096, model=model), 0.5)
    assert_close(pmis.expect("Intercept", sample(model=model, var_names="Intercept")), exact[0])
    # The PyMC model inside is still its own, centred, self.
    assert_close(pmis.expect("Intercept", sample(model=model.backend.model)), data["y"].mean())
    with pytest.raises(ValueError, match="Bambi model"):
        pmis.expect(model.backend.model["mu"], idata)


def test_interpret_takes_fewer_draws():
    model, data = flat_regression(), table()
    design = np.c_[np.ones(160), data["x"], data["k"] == "q", data["k"] == "r"]
    idata = sample(model=model)
    fewer = pmis.resample(idata, 500, random_seed=1)
    found = bambi.interpret.comparisons(model, fewer, contrast={"x": [50, 51]}, average_by="k")
    gaps = getattr(found, "summary", found)["estimate"] - np.linalg.lstsq(design, data["y"])[0][1]
    assert (gaps.abs() < 4 * float(idata.posterior["x"].std()) / 2000**0.5).all()


@pytest.mark.slow
def test_group_effects_agree_with_fit_and_predict():
    model = bambi.Model("y ~ x + (1|g)", table())
    idata = sample(model=model, idata_kwargs={"log_likelihood": True})
    trace = model.fit(chains=2, cores=1, random_seed=1, progressbar=False, target_accept=0.9)
    dims = [{k: x.dims for k, x in y["posterior"].data_vars.items()} for y in (idata, trace)]
    assert dims[0] == dims[1]
    assert pmis.compare(idata, trace)["z"].abs().max() < 4
    assert pmis.compare(sample(model=model, proposal=trace), idata)["z"].abs().max() < 4
    ours = idata["log_likelihood"]["y"].values.copy()
    theirs = model.compute_log_likelihood(idata, inplace=False)["log_likelihood"]["y"]
    np.testing.assert_allclose(ours, theirs)
    model.predict(idata, kind="response")
    assert abs(idata["posterior_predictive"]["y"].mean() - table()["y"].mean()) < 0.05


def test_an_intercept_for_each_category():
    model = bambi.Model("c ~ x", table(), family="categorical")
    idata, inner = sample(model=model), sample(model=model.backend.model)
    centre = table()["x"].mean()
    moved = pmis.expect(lambda Intercept, x: Intercept - centre * x, inner)
    np.testing.assert_allclose(pmis.expect("Intercept", idata).value, moved.value)


def test_loo_and_reweight_read_bambis_scales():
    model = bambi.Model("y ~ x + (1|g)", table())
    ours, inner = sample(1024, model=model), sample(1024, model=model.backend.model)
    found = [
        pmis.loo(idata, model=own, random_seed=1, progressbar=False).mcse_i
        for idata, own in ((ours, model), (inner, model.backend.model))
    ]
    np.testing.assert_allclose(*found, rtol=1e-4)
    again = pmis.reweight(ours, source=model, model=model, random_seed=1)
    assert pmis.expect("Intercept", again).value == pytest.approx(
        pmis.expect("Intercept", ours).value
    )
