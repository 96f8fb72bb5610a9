"""The batched log density against a Python loop, against hand-written NumPy, and on two cores."""

import numpy as np

import pymc_is as pmis
from benchmarks import fastest, header, row
from models import posteriors
from pymc_is.execution import Runner
from pymc_is.targets.cache import target_of


def posterior_points(model):
    space = target_of(model).space
    draws = pmis.sample(model=model, random_seed=0, progressbar=False).posterior
    flat = {name: draws[name].stack(point=("chain", "draw")).values for name in space.variables}
    return np.ascontiguousarray(space.flatten(flat))


def engine_time(model, z, cores=1):
    with Runner(target_of(model), cores) as runner:
        return 1e6 * fastest(runner.logp, z) / z.shape[-1]


def scaling(model, z):
    """In turns, since a shared machine's speed drifts."""
    one, two = np.min([[engine_time(model, z, cores) for cores in (1, 2)] for _ in range(4)], 0)
    return one / two


def loop_time(model, z):
    logp, names = model.compile_logp(), [v.name for v in model.value_vars]
    parts = target_of(model).space.split(z[:, :1000])
    points = [
        {name: x[..., i].copy() for name, x in zip(names, parts, strict=True)} for i in range(1000)
    ]
    return 1e3 * fastest(lambda: [logp(point) for point in points])


def wells_by_hand():
    d = posteriors.data("wells_data")
    x = posteriors.design(d["dist"] / 100, d["arsenic"], d["educ"] / 4, d["assoc"])
    against = x.T * (1 - 2 * d["switched"])

    def logp(beta):
        return -np.log1p(np.exp(beta.T @ against)).sum(axis=1) - (beta**2).sum(axis=0) / 12.5

    return logp


def gauss_mix_by_hand():
    y = posteriors.data("low_dim_gauss_mix")["y"]

    def logp(z):
        first, gap, s, t, odds = z[..., None]
        a = -np.logaddexp(0, -odds) - s - 0.5 * ((y - first) * np.exp(-s)) ** 2
        b = -np.logaddexp(0, odds) - t - 0.5 * ((y - first - np.exp(gap)) * np.exp(-t)) ** 2
        return (np.maximum(a, b) + np.log1p(np.exp(-np.abs(a - b)))).sum(axis=1)

    return logp


def hand_time(logp, z):
    """With the block size that suits it best."""

    def blocked(size):
        return [logp(z[:, start : start + size]) for start in range(0, 4096, size)]

    return 1e6 * min(fastest(blocked, size) for size in (4, 8, 16, 32, 64)) / 4096


def main(names):
    by_hand = {"wells": wells_by_hand, "gauss_mix": gauss_mix_by_hand}
    header(
        "µs a draw", "loop over compile_logp", "engine", "gain", "NumPy by hand", "two cores' gain"
    )
    for name in names or [build.__name__ for build in posteriors.REGULAR]:
        model = posteriors.MODELS[name]()
        z = posterior_points(model)
        loop, ours = loop_time(model, z), engine_time(model, z)
        extra = ["", ""]
        if name in by_hand:
            extra = [hand_time(by_hand[name](), z), scaling(model, z)]
        row(name, loop, ours, loop / ours, *extra)
