"""The log density on one core: a Python loop, NumPy, Numba on the batched graph, and our code."""

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_pymc
from pytensor.graph.replace import vectorize_graph

import pymc_is as pmis
from benchmarks import fastest, header, row, timed
from models import everyday, posteriors
from pymc_is.engine.backends.accelerated import Accelerated
from pymc_is.engine.backends.llvm import jit
from pymc_is.engine.backends.numpy_program import Program
from pymc_is.parallel.remote import one_blas_thread
from pymc_is.targets.cache import target_of

MODELS = everyday.MODELS | posteriors.MODELS
CHOSEN = ("kidiq", "wells", "gauss_mix", "rat_tumours", "irt_2pl")
POINTS = 256


def posterior_points(model):
    """An array for each value variable, with the points on the last axis."""
    space = target_of(model).space
    draws = pmis.sample(model=model, random_seed=0, progressbar=False).posterior
    flat = {name: draws[name].stack(point=("chain", "draw")).values for name in space.variables}
    return space.split(np.ascontiguousarray(space.flatten(flat)[:, :POINTS]))


def microseconds(function, *args):
    return 1e6 * fastest(function, *args) / POINTS


def looped(model, arrays):
    logp, names = model.compile_logp(), [v.name for v in model.value_vars]
    pairs = list(zip(names, arrays, strict=True))
    points = [{name: x[..., i].copy() for name, x in pairs} for i in range(POINTS)]
    return microseconds(lambda: [logp(point) for point in points])


def with_numba(model, arrays):
    """The seconds to compile without a cache, and the microseconds a point."""
    arrays = [np.ascontiguousarray(np.moveaxis(x, -1, 0)) for x in arrays]
    inputs = [pt.tensor(shape=(None, *x.shape[1:])) for x in arrays]

    def build():
        graph = vectorize_graph(model.logp(), dict(zip(model.value_vars, inputs, strict=True)))
        function = compile_pymc(inputs, graph, mode="NUMBA")
        function(*arrays)
        return function

    with pytensor.config.change_flags(numba__cache=False):
        seconds, function = timed(build)
    return seconds, microseconds(function, *arrays)


def main(names):
    columns = ("Numba", "its seconds to compile", "compiled by us", "its seconds to compile")
    header("µs a draw", "loop over compile_logp", "our NumPy program", *columns)
    for name in names or CHOSEN:
        model = MODELS[name]()
        target, arrays = target_of(model), posterior_points(model)
        with one_blas_thread():
            plain = microseconds(Program(target.terms.inputs, [target.total]), *arrays)
            jit.loaded.cache_clear()
            ours = Accelerated(target.terms.inputs, [target.total], np.inf)
            seconds = timed(ours, *arrays)[0]
            theirs = with_numba(model, arrays)[::-1]
            row(name, looped(model, arrays), plain, *theirs, microseconds(ours, *arrays), seconds)
