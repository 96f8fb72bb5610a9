"""Saved, sliced and resampled results."""

from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmis
from common import assert_close, sample
from models.small import half_normal, normal_mean
from pymc_is import _compat
from pymc_is.results.formats import FORMAT_VERSION

MODEL, MEAN, SD, EVIDENCE = normal_mean()


@pytest.mark.parametrize("options", [{}, {"method": "iid"}, {"strata": 4}])
def test_a_file_gives_the_same_reports(tmp_path, options):
    idata = sample(256, model=MODEL, **options)
    idata.to_netcdf(tmp_path / "result.nc")
    again = az.from_netcdf(tmp_path / "result.nc")
    pd.testing.assert_frame_equal(pmis.summary(again), pmis.summary(idata))
    assert pmis.diagnose(again) == pmis.diagnose(idata)
    assert pmis.log_evidence(again).ci() == pmis.log_evidence(idata).ci()


@pytest.mark.parametrize("writer", ["arviz0", "arviz1"])
@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_each_format_opens_whichever_stack_wrote_it(version, writer):
    idata = az.from_netcdf(Path(__file__).parents[1] / "data" / f"format{version}_{writer}.nc")
    recorded, evidence = idata.weighted_stats.attrs, pmis.log_evidence(idata)
    assert recorded["format_version"] == version
    assert_close(pmis.expect("mu", idata), MEAN)
    assert_close(evidence, EVIDENCE)
    assert evidence.mcse == pytest.approx(recorded["log_evidence_mcse"])
    assert pmis.diagnose(idata).ess == pytest.approx(recorded["ess"])
    assert list(pmis.summary(idata).index) == ["mu", "shift"]


def test_a_newer_format_is_refused():
    idata = sample(256, model=MODEL)
    idata.weighted_stats.attrs["format_version"] = FORMAT_VERSION + 1
    with pytest.raises(ValueError, match=f"version {FORMAT_VERSION + 1}.*Upgrade"):
        pmis.summary(idata)


@pytest.mark.parametrize("method", ["iid", "qmc"])
@pytest.mark.parametrize(
    "part", [{"draw": slice(None, None, 2)}, {"draw": slice(100, 600)}, {"chain": [0]}]
)
def test_a_slice_has_right_errors(method, part):
    options = {"proposal": pm.Normal.dist(1, 1), "method": method, "model": MODEL, "cores": 1}
    found = [
        pmis.expect("mu", sample(1024, random_seed=s, **options).isel(**part)) for s in range(60)
    ]
    actual = np.mean([(one.value - MEAN) ** 2 for one in found])
    ratio = actual / np.mean([one.mcse**2 for one in found])
    assert stats.chi2.ppf(1e-4, 60) < 60 * ratio < stats.chi2.isf(1e-4, 60)


def test_slices_that_cannot_have_errors_are_refused():
    with pytest.raises(ValueError, match="stratified result that was sliced"):
        pmis.summary(sample(256, strata=4, model=MODEL).isel(draw=slice(100)))
    with pytest.raises(ValueError, match="replicates"):
        pmis.summary(sample(model=MODEL).isel(chain=[0], draw=slice(100)))


def test_resampling_gives_the_target():
    idata = sample(proposal=pm.Exponential.dist(1), method="iid", model=half_normal())
    for options in ({}, {"method": "rejection", "bound": np.exp(0.5)}):
        x = pmis.resample(idata, 500, random_seed=1, **options).posterior["x"].values
        assert x.shape == (4, 500)
        assert stats.kstest(x.ravel(), "halfnorm").pvalue > 1e-4
    with pytest.raises(ValueError, match="above the log of the bound"):
        pmis.resample(idata, 500, method="rejection", bound=1.5)
    with pytest.raises(ValueError, match="fewer than"):
        pmis.resample(idata, 4000, method="rejection", log_bound=0.5)


def with_groups(idata, **changed):
    groups = _compat.groups_of(idata) | changed
    return _compat.from_groups({name: g for name, g in groups.items() if g is not None})


def test_groups_of_different_runs_are_refused():
    idata = sample(256, model=MODEL)
    other = sample(256, model=normal_mean(prior_mean=2.0)[0])
    ours, theirs = _compat.groups_of(idata), _compat.groups_of(other)
    for changed in (
        with_groups(idata, posterior=theirs["posterior"]),
        with_groups(idata, posterior=theirs["posterior"]).isel(draw=slice(128)),
        with_groups(idata, posterior=theirs["posterior"].drop_attrs()),
        with_groups(idata, posterior=ours["posterior"].assign(mu=2 * ours["posterior"]["mu"])),
        with_groups(idata, weighted_draws=theirs["weighted_draws"]),
    ):
        with pytest.raises(ValueError, match="replaced or changed"):
            pmis.expect("mu", changed)
        with pytest.raises(ValueError, match="replaced or changed"):
            pmis.reweight(changed, source=MODEL, model=MODEL, random_seed=1)


def test_a_posterior_may_be_extended_thinned_reordered_or_dropped():
    with pm.Model():
        pm.Normal("x", [0, 5], shape=2)
        idata = sample(256)
    posterior = _compat.groups_of(idata)["posterior"]
    for changed in (
        posterior.assign(twice=2 * posterior["x"]),
        posterior.isel(draw=slice(None, None, 5)),
        posterior.isel(x_dim_0=[1, 0]),
        posterior.astype("float32"),
        pmis.resample(idata, 50).posterior["x"].to_dataset(),
        None,
    ):
        assert_close(pmis.expect("x", with_groups(idata, posterior=changed)), [0, 5])
