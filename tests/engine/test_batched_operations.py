"""Operations that run batched, and those that loop alone, against PyTensor's own evaluation."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse as ps
import pytensor.tensor as pt
import pytest
from pymc.distributions.dist_math import SplineWrapper
from pytensor.compile.mode import Mode
from pytensor.graph.op import Op
from pytensor.scan.utils import until
from pytensor.tensor.signal import convolve1d
from scipy import interpolate, linalg, sparse, stats

import pymc_is as pmis
from common import assert_close, sample
from pymc_is.engine.autodiff.reverse_mode import gradient
from pymc_is.engine.backends.numpy_program import Program
from pymc_is.engine.function import Batched
from pymc_is.engine.ir import nodes
from pymc_is.engine.lowering import pointwise, scans

RNG = np.random.default_rng(0)
MIX, WIDE = RNG.normal(size=(2, 3, 3, 6)), RNG.normal(size=(40, 6))
GRID, HEIGHTS = np.linspace(-1, 1, 30), RNG.uniform(0.5, 2, 30)
THIN = sparse.csr_matrix(RNG.normal(size=(9, 40)) * (RNG.random((9, 40)) < 0.06))
POINTS = np.random.default_rng(1).normal(0, 0.5, (6, 7))
PLAIN = Mode(linker="py", optimizer=None)
L = pt.linalg


def stack(x):
    return (MIX * x).sum(axis=-1)


def general(x):
    return stack(x)[0]


def positive(x):
    return general(x) @ general(x).T + np.eye(3)


def labels(x):
    return (3 * x).astype(int) % 3 - 1


def joined(*parts):
    return pt.concatenate([pt.as_tensor(part).ravel() for part in parts])


def shrinking(x):
    def step(rate, old):
        return [old * rate, pt.sin(old).sum()], until((old**2).sum() < 0.2)

    rates = np.linspace(0.9, 0.5, 12)
    return pytensor.scan(step, [rates], [x, None], return_updates=False)


def halving(x):
    def step(old):
        return old / 2, until((old**2).sum() < 0.2)

    return pytensor.scan(step, outputs_info=[x], n_steps=12, return_updates=False)


def stopped(x):
    path, sums = shrinking(x)
    return joined(path[-1], path[0, 1], path.shape[0], pt.exp(path).sum(0), sums.max(), sums[-1])


def stops_at_the_end(x):
    def step(i, total):
        return [i + 1, total + x[i]], until((i >= 5) | (x[i] > 0.3))

    start = [pt.constant(0, dtype="int64"), pt.zeros(())]
    return pytensor.scan(step, outputs_info=start, n_steps=9, return_updates=False)[1][-1]


def splines(x):
    curves = [interpolate.InterpolatedUnivariateSpline(GRID / 2, HEIGHTS, ext=e) for e in (1, 3)]
    return joined(*(SplineWrapper(curve)(x) for curve in curves))


class Cube(Op):
    itypes, otypes = [pt.dvector], [pt.dvector]

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0] ** 3


BATCHED = {
    "interpolated": lambda x: pm.logp(pm.Interpolated.dist(2 * GRID, HEIGHTS), x),
    "splines": splines,
    "kronecker": lambda x: pm.logp(
        pm.KroneckerNormal.dist(np.zeros(9), [positive(x), positive(x**2)], sigma=1 + x[0] ** 2),
        GRID[:9],
    ),
    "interp": lambda x: joined(pt.interp(x, GRID, HEIGHTS), pt.interp(GRID, x, pt.sin(x))),
    "solve": lambda x: joined(
        L.solve(stack(x), x[:3], b_ndim=1),
        L.solve(general(x), stack(x**2), b_ndim=2),
        L.solve(MIX[0, :, :, 0], x[:3]),
    ),
    "structured solve": lambda x: joined(
        L.solve(positive(x), x[:3], assume_a="pos"),
        L.solve(general(x) + general(x).T, x[:3], assume_a="sym"),
        L.solve(general(x) + general(x).T, x[:3], assume_a="sym", lower=True),
        L.solve(
            stack(x)[1] * (1 - np.eye(3, k=2) - np.eye(3, k=-2)), x[:3], assume_a="tridiagonal"
        ),
    ),
    "inverse": lambda x: L.inv(stack(x)),
    "pseudoinverse": lambda x: joined(L.pinv(stack(x)[:, :2]), L.pinv(general(x)[:, :2])),
    "determinant": lambda x: joined(
        L.det(stack(x)), *L.slogdet(general(x)), pt.log(L.det(positive(x)))
    ),
    "exponential": lambda x: L.expm(stack(x) * [[[1]], [[2]]]),
    "eigh": lambda x: joined(L.eigh(general(x))[0], L.eigh(general(x))[1] ** 2),
    "lu": lambda x: joined(
        L.lu_solve(L.lu_factor(general(x)), x[:3]),
        L.lu_solve(L.lu_factor(general(x)), x[:3], trans=True),
        *L.lu(general(x)),
        *L.lu(general(x), permute_l=True),
        L.lu(general(x), p_indices=True)[0],
    ),
    "blocks": lambda x: joined(L.kron(general(x), x[None]), L.block_diag(stack(x), x[None])),
    "sort": lambda x: joined(pt.sort(stack(x), 1), pt.sort(WIDE @ x), pt.argsort(stack(x), 0)),
    "argmax": lambda x: joined(stack(x).argmax((0, 2)), stack(x).argmin(1), labels(x).argmax()),
    "searchsorted": lambda x: joined(
        pt.searchsorted(GRID, stack(x)),
        pt.searchsorted(np.arange(-20.0, 1), labels(x), side="right"),
        pt.searchsorted(np.arange(-1.0, 1), labels(x)),
        pt.searchsorted(x, GRID, sorter=pt.argsort(x)),
    ),
    "sparse": lambda x: joined(
        ps.dot(ps.as_sparse(THIN), WIDE @ x),
        ps.structured_dot(ps.as_sparse(THIN), WIDE * x),
        ps.dot((WIDE[:9] * x).T, ps.as_sparse(THIN)),
        ps.dot(x, ps.as_sparse(sparse.csc_matrix(WIDE.T))),
    ),
    "convolve": lambda x: joined(
        convolve1d(x, GRID),
        convolve1d(stack(x), x[:2], mode="valid"),
        convolve1d(x, HEIGHTS[:3], mode="same"),
    ),
    "repeated indices": lambda x: joined(
        x[[0, 0, 1]].inc(x[3:]), general(x)[[2, 2], 1:].inc(x[:2]), x[[4, 4]].set(x[:2])
    ),
    "varying indices": lambda x: joined(
        x[labels(x)].inc(x**2),
        x[labels(x)].set(x**2),
        pt.inc_subtensor(x[labels(x)], x**2, ignore_duplicates=True),
        general(x)[:, labels(x)[0]].set(x[0]),
        (WIDE @ x)[labels(WIDE @ x)].set(WIDE @ x**2),
    ),
    "vectorized": lambda x: pt.vectorize(
        lambda v: pt.sort(v)[v.argmax()] + v[1:].inc(v[v.argmin()]), signature="(n)->(n)"
    )(stack(x)),
    "stop condition": stopped,
    "stop before an index runs out": stops_at_the_end,
}
LOOPED = {
    "singular values": (lambda x: L.svd(stack(x), compute_uv=False), "SVD"),
    "mask": (lambda x: pt.exp(x[x > 0]).sum() * x, "Subtensor|Nonzero"),
    "slice": (lambda x: (x[: labels(x)[0] + 3] ** 2).sum() * x, "Subtensor"),
    "window": (lambda x: x[labels(x)[0] + 1 : labels(x)[0] + 3].sum() * x, "Subtensor"),
    "sparse values": (
        lambda x: pt.sin(ps.structured_dot(ps.csr_from_dense(general(x)), positive(x))),
        "SparseFromDense",
    ),
    "reversed path": (lambda x: halving(x)[::-1].cumsum().sum() * x, "Scan"),
}
ALL = BATCHED | {name: build for name, (build, _) in LOOPED.items()}


@pytest.fixture(autouse=True)
def nothing_compiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def batched(build):
    x = pt.vector(shape=(6,))
    return Batched([x], [build(x)], [POINTS[:, 0]])


@cache
def both(name):
    x = pt.vector(shape=(6,))
    reference = pytensor.function([x], ALL[name](x), mode=PLAIN)
    return batched(ALL[name]), np.stack([reference(point) for point in POINTS.T], axis=-1)


def assert_derivative(function, output, costly=True):
    """The gradient of an uneven sum of `output`, after checking it by differences."""
    weights = np.random.default_rng(2).normal(size=output.shape)
    total = nodes.reduce("sum", output * weights)
    (slope,) = gradient(total, function.inputs, costly=costly)
    program = Program(function.inputs, [total, slope])
    steps = 1e-6 * np.eye(6)[..., None]
    differences = [(program(POINTS + h)[0] - program(POINTS - h)[0]) / 2e-6 for h in steps]
    np.testing.assert_allclose(program(POINTS)[1], differences, rtol=1e-5, atol=1e-5)
    return slope


@pytest.mark.parametrize("name", ALL)
def test_values_are_pytensors_and_gradients_are_differences(name):
    function, expected = both(name)
    np.testing.assert_allclose(function(POINTS)[0], expected, rtol=1e-8, atol=1e-10)
    assert_derivative(function, function.outputs[0])


@pytest.mark.parametrize("name", BATCHED)
def test_nothing_loops_even_in_a_hessian(name):
    function, _ = both(name)
    slope = assert_derivative(function, function.outputs[0], costly=False)
    assert function.looped == pointwise.names_in([slope]) == ()
    assert_derivative(function, slope, costly=False)


@pytest.mark.parametrize("name", LOOPED)
def test_the_rest_is_batched_around_a_named_loop(name):
    function, _ = both(name)
    (looped,) = function.looped
    assert looped.endswith(tuple(LOOPED[name][1].split("|")))


def test_only_the_least_graph_loops():
    function, _ = both("mask")
    assert [x.size for x in nodes.in_order(function.outputs) if x.op == "call"] == [1]


def test_complex_numbers_loop_until_they_are_real():
    function = batched(lambda x: pt.cos(abs(pt.exp(x * (1 + 2j)))))
    assert function.looped == ("complex numbers",) and function.outputs[0].applies("cos")
    np.testing.assert_allclose(function(POINTS)[0], np.cos(np.exp(POINTS)))


def test_a_loop_without_a_batched_form_runs_alone(monkeypatch):
    def refuse(*_):
        raise pointwise.Unsupported

    monkeypatch.setattr(scans, "AppliedScan", refuse)

    def build(x):
        path = pytensor.scan(pt.sin, outputs_info=[x], n_steps=5, return_updates=False)
        return pt.exp(path[-1])

    function, expected = batched(build), POINTS
    for _ in range(5):
        expected = np.sin(expected)
    assert function.looped == ("Scan",) and function.outputs[0].applies("exp")
    np.testing.assert_allclose(function(POINTS)[0], np.exp(expected))
    assert_derivative(function, function.outputs[0])


@pytest.mark.parametrize(
    ("form", "singular_fails"),
    [
        (L.inv, True),
        (lambda a: L.solve(a, np.ones(2)), True),
        (L.det, False),
        (L.expm, False),
        (lambda a: L.eigh(a)[0], False),
        (lambda a: L.lu_factor(a)[0], False),
    ],
)
def test_a_bad_matrix_spoils_only_its_point(form, singular_fails):
    function = batched(lambda x: form(x[:4].reshape((2, 2))))
    points = POINTS.copy()
    points[:, 1], points[0, 3], points[0, 4] = 1.0, np.nan, np.inf
    (values,), (clean,) = function(points), function(POINTS)
    np.testing.assert_array_equal(values[..., [0, 2, 5, 6]], clean[..., [0, 2, 5, 6]])
    assert np.isnan(values[..., 3:5]).all()
    assert (np.isnan if singular_fails else np.isfinite)(values[..., 1]).all()


def test_eigenvectors_have_pytensors_signs():
    vectors = batched(lambda x: L.eigh(x[:4].reshape((2, 2)))[1])(POINTS)[0]
    expected = [L.eigh(point[:4].reshape(2, 2))[1].eval(mode=PLAIN) for point in POINTS.T]
    np.testing.assert_allclose(np.moveaxis(vectors, -1, 0), expected)


def test_a_log_determinant_does_not_overflow():
    function = batched(lambda x: L.slogdet(1e200 * general(x))[1])
    expected = np.linalg.slogdet(np.moveaxis(MIX[0] @ POINTS, -1, 0))[1] + 600 * np.log(10)
    np.testing.assert_allclose(function(POINTS)[0], expected)


def test_a_stiff_exponential_is_scipys():
    rates = np.array([[-1e4, 1e4, 0], [1, -3, 2], [0, 1e-3, -1e-3]])
    function = batched(lambda x: L.expm(rates * pt.exp(5 * x[0])))
    expected = linalg.expm(rates * np.exp(5 * POINTS[0])[:, None, None])
    np.testing.assert_allclose(np.moveaxis(function(POINTS)[0], -1, 0), expected, rtol=1e-8)


def test_a_write_out_of_range_is_noticed():
    for write in (pt.inc_subtensor, pt.set_subtensor):
        function = batched(lambda x, write=write: write(x[6 * (x[:2] > 0)], 1.0))
        np.testing.assert_array_equal(function.strays(POINTS), (POINTS[:2] > 0).any(axis=0))


def test_a_result_names_what_looped_and_is_not_doubted():
    with pm.Model() as model:
        x = pm.Normal("x", shape=1)
        pm.Normal("y", x + Cube()(x) - x**3, observed=[1.0])
    result = sample(256, model=model)
    assert result["weighted_stats"].attrs["looped"] == '["Cube"]'
    assert_close(pmis.log_evidence(result), stats.norm(0, np.sqrt(2)).logpdf(1))
    report = pmis.diagnose(result)
    assert report.reliable and "Cube (one point at a time)" in repr(report)
