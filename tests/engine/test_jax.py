"""`backend="jax"` against the NumPy engine and closed forms."""

import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.op import Op
from pytensor.raise_op import Assert
from scipy import stats

import pymc_is as pmis
from common import assert_close, sample
from pymc_is.engine.function import Batched
from pymc_is.engine.ir import nodes
from pymc_is.targets.density import Target

pytest.importorskip("jax")

Y = np.array([0.3, -1.2, 2.0, 0.7])


@cache
def targets():
    with pm.Model() as model:
        means, label = pm.Normal("means", shape=2), pm.Bernoulli("label", 0.3)
        scale = pm.Normal("scale", 1, 1)  # so that a parameter check fails at some points
        pm.Normal("y", means[label], scale, observed=Y)
    return Target(model, "jax"), Target(model)


def points(n):
    z = np.random.default_rng(n).normal(0.5, 1, (4, n))
    z[2] = z[2] > 0.5
    return z


def test_any_batch_is_right_in_double_precision_with_few_compilations():
    ours, plain = targets()
    for n in (1, 3, 33, 100, 513, 2500):
        z = points(n)
        expected = plain.logp(z)
        np.testing.assert_allclose(ours.logp(z), expected, rtol=1e-12)
    inside = np.isfinite(expected)
    assert not inside.all() and ours.terms.looped == ()
    np.testing.assert_allclose(ours.gradient(z[:, inside]), plain.gradient(z[:, inside]), rtol=1e-9)
    (call,) = [x for x in nodes.in_order(ours.terms.outputs) if x.op == "call"]
    assert len(call.param._programs) == 3


def test_threads_get_the_same_values():
    target, batches = targets()[0], [points(n) for n in range(5, 300, 20)]
    with ThreadPoolExecutor(3) as pool:
        shared = list(pool.map(target.logp, batches))
    np.testing.assert_array_equal(np.hstack(shared), np.hstack([target.logp(z) for z in batches]))


def test_a_failed_assertion_gives_nan():
    x = pt.dscalar()
    function = Batched([x], [Assert()(2 * x, x > 0)], [1.0], "jax")
    np.testing.assert_array_equal(function(np.array([1.0, -1.0]))[0], [2.0, np.nan])


@cache
def conjugate():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", shape=4), observed=Y)
    return model


@pytest.mark.parametrize("options", [{}, {"proposal": "annealed"}])
def test_fitted_and_annealed_runs_find_the_evidence(options):
    result = sample(512, model=conjugate(), backend="jax", **options)
    assert_close(pmis.log_evidence(result), stats.norm(0, np.sqrt(2)).logpdf(Y).sum())
    assert result["weighted_stats"].attrs["looped"] == "[]"


def test_an_op_that_jax_lacks_is_named():
    class Secret(Op):
        itypes, otypes = [pt.dscalar], [pt.dscalar]

        def perform(self, node, inputs, outputs):
            outputs[0][0] = inputs[0]

    x = pt.dscalar()
    with pytest.raises(ValueError, match="Secret.*Leave out the backend"):
        Batched([x], [Secret()(x)], [1.0], "jax")


def test_without_jax_the_error_names_the_cure(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    with pytest.raises(ImportError, match=r"pip install 'pymc_is\[jax\]'"):
        Target(conjugate(), "jax")
