"""Differential equations from a cold start: errors, and seconds against pm.sample and diffrax.

`equations epidemic` runs some of the models. `equations ours` leaves the others out, and
`equations theirs` leaves us out. diffrax, with NumPyro's NUTS, runs where both are installed.

The reference is plain importance sampling from a Student-t, with SciPy's solver at a tight
tolerance in place of ours. It borrows only the proposal's centre and spread from our fit.
"""

import json
import os
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from unittest import mock

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from scipy import special, stats
from scipy.integrate import odeint

import pymc_is as pmis
from benchmarks import header, quiet, row, timed
from models import equations

SEEDS, REFERENCE_DRAWS = 5, 4000
#: pm.sample's log density and gradient are timed, and scaled to 4 chains of 2,000 steps on 2 cores
#: at 7 leapfrog steps each. That leaves out its compiling, and few posteriors need so few.
GRADIENTS = 4 * 2000 * 7 / 2


class BySciPy(Op):
    def __init__(self, slope, times):
        self.slope, self.times = slope, np.r_[0, times]

    def make_node(self, start, theta):
        return Apply(self, [start, theta], [pt.dmatrix()])

    def perform(self, node, inputs, outputs):
        options = {"args": (inputs[1],), "rtol": 1e-10, "atol": 1e-13, "mxstep": 20_000}
        outputs[0][0] = odeint(self.slope, inputs[0], self.times, **options)[1:]


def by_diffrax(slope, times, stiff):
    import diffrax
    import jax.numpy as jnp

    def solve(start, theta):
        with mock.patch.object(np, "cos", jnp.cos):
            return diffrax.diffeqsolve(
                diffrax.ODETerm(lambda t, y, p: jnp.stack(slope(y, t, p))),
                diffrax.Kvaerno5() if stiff else diffrax.Tsit5(),
                0.0, times[-1], None, start, theta,
                saveat=diffrax.SaveAt(ts=times),
                stepsize_controller=diffrax.PIDController(rtol=1.5e-8, atol=1.5e-8),
                throw=False,
            ).ys  # fmt: skip

    return pytensor.wrap_jax(solve)


def built_with(name, solver):
    """The model, with `solver(slope, times)` in place of PyMC's class."""

    def equation(slope, times, n_states, n_theta):
        solve = solver(slope, times)

        def call(y0, theta):
            pairs = (y0, n_states), (theta, n_theta)
            return solve(*(pt.specify_shape(pt.as_tensor(x).astype(float), n) for x, n in pairs))

        return call

    with mock.patch.object(equations, "equation", equation):
        return equations.MODELS[name]()


def unconstrained(model, posterior):
    """The draws as (draw, coordinate), in the order of the model's value variables."""
    parts = []
    for rv in model.free_RVs:
        x, transform = posterior[rv.name].values, model.rvs_to_transforms[rv]
        x = x if transform is None else transform.forward(x, *rv.owner.inputs).eval()
        parts.append(x.reshape(x.shape[0] * x.shape[1], -1))
    return np.hstack(parts)


def reference(name):
    """Each element's mean and the log evidence, with their errors."""
    model, fit = (
        built_with(name, BySciPy),
        pmis.sample(model=equations.MODELS[name](), random_seed=99),
    )
    z, start = unconstrained(model, fit.posterior), model.initial_point()
    proposal = stats.multivariate_t(z.mean(axis=0), np.cov(z.T), df=8 + z.shape[1], seed=0)
    z, shapes = proposal.rvs(REFERENCE_DRAWS), [np.shape(start[v.name]) for v in model.value_vars]
    outputs = [model.logp(), *model.replace_rvs_by_values(model.free_RVs)]
    function = pytensor.function(model.value_vars, outputs)
    cuts = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1]
    found = [function(*map(np.reshape, np.split(x, cuts), shapes)) for x in z]
    found = np.array([np.hstack([np.ravel(x) for x in each]) for each in found])
    logs, values = np.fmax(found[:, 0], -np.inf) - proposal.logpdf(z), found[:, 1:]
    w = special.softmax(logs)
    errors = np.sqrt(w**2 @ (values - w @ values) ** 2), np.sqrt(w @ w - 1 / len(w))
    return np.r_[w @ values, special.logsumexp(logs) - np.log(len(w))], np.hstack(errors)


def measure(sampler, name, seed):
    if sampler == "diffrax":
        stiff = name == "stiff_reaction"
        model = built_with(name, lambda slope, times: by_diffrax(slope, times, stiff))
        from pymc.sampling.jax import sample_numpyro_nuts

        options = {"chains": 4, "chain_method": "vectorized", "progressbar": False}
        return timed(sample_numpyro_nuts, model=model, random_seed=0, **options)[0]
    model = equations.MODELS[name]()
    if sampler == "pymc":
        function = model.compile_fn([model.logp(), model.dlogp()])
        point = model.initial_point()
        return GRADIENTS * min(timed(function, point)[0] for _ in range(5))
    seconds, fit = timed(pmis.sample, model=model, random_seed=seed)
    found = [*(pmis.expect(rv.name, fit) for rv in model.free_RVs), pmis.log_evidence(fit)]
    run = {
        k: np.hstack([np.ravel(getattr(x, k)) for x in found]).tolist() for k in ("value", "mcse")
    }
    ess = min(float(np.min(x.ess)) for x in found[:-1])
    return run | {"seconds": seconds, "ess": ess, "reliable": all(x.reliable for x in found)}


def in_fresh_process(*task):
    with tempfile.TemporaryDirectory() as cache:
        flags = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        flags |= {"JAX_ENABLE_X64": "1"}
        command = [sys.executable, "-m", "benchmarks.equations", json.dumps(task)]
        done = subprocess.run(command, env=os.environ | flags, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{task} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def main(names):
    chosen = [name for name in names if name in equations.MODELS] or list(equations.MODELS)
    if "theirs" not in names:
        header("model", "reliable runs", "worst z", "least ESS", "slowest seconds")
        for name in chosen:
            runs = [in_fresh_process("ours", name, seed) for seed in range(SEEDS)]
            runs = {key: np.array([run[key] for run in runs]) for key in runs[0]}
            exact, error = reference(name)
            z = np.max(np.abs(runs["value"] - exact) / np.hypot(runs["mcse"], error))
            row(name, runs["reliable"].sum(), f"{z:.1f}", runs["ess"].min(), runs["seconds"].max())
    if "ours" not in names:
        rivals = ["pymc", *["diffrax"] * all(map(find_spec, ["diffrax", "numpyro"]))]
        header("model", *rivals)
        for name in chosen:
            row(name, *(in_fresh_process(rival, name, 0) for rival in rivals))


if __name__ == "__main__":
    quiet()
    print("\n" + json.dumps(measure(*json.loads(sys.argv[1]))))
