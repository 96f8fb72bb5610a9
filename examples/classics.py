"""The textbook examples of importance sampling, each beside its exact answer."""

import warnings
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_is as pmis

CUBE = [(a, b) for a, b in combinations(range(8), 2) if (a ^ b).bit_count() == 1]


@dataclass
class Row:
    """`variance` is the exact one per draw. `call` names the function that estimates `f`."""

    name: str
    model: pm.Model
    f: Any
    exact: float
    proposal: Any
    variance: float | None
    call: str = "integrate"
    strata: int | None = None
    allocation: str = "proportional"
    draws: int = 50_000

    def run(self, seed: int = 0) -> pmis.Estimate:
        options = {
            "proposal": self.proposal,
            "method": "stratified" if self.strata else "iid",
            "strata": self.strata,
            "allocation": self.allocation,
            "model": self.model,
            "random_seed": seed,
            "progressbar": False,
        }
        if self.call in ("integrate", "probability"):
            return getattr(pmis, self.call)(self.f, self.draws, **options)
        idata = pmis.sample(self.draws, **options)
        return pmis.expect(self.f, idata, self_normalized=self.call == "self-normalized")


def model_of(family: Any, *args: Any, potential: Any = None, **options: Any) -> pm.Model:
    with pm.Model() as model:
        x = family("x", *args, **options)
        if potential is not None:
            pm.Potential("density", potential(x))
    return model


def truncated_exponential(rate: float, upper: float) -> Any:
    return pm.Truncated.dist(pm.Exponential.dist(rate), upper=upper)


def disconnected(x: np.ndarray) -> np.ndarray:
    """Whether the edges that are up leave some corner of the cube cut off from corner 0."""
    reached = np.zeros((8, len(x)), bool)
    reached[0] = True
    for _ in range(7):
        for (a, b), up in zip(CUBE, x.T == 1, strict=True):
            joined = up & (reached[a] | reached[b])
            reached[a] |= joined
            reached[b] |= joined
    return ~reached.all(axis=0)


def rows() -> list[Row]:
    unit, normal = model_of(pm.Uniform, 0, 1), model_of(pm.Normal)
    half_gauss = model_of(pm.HalfFlat, potential=lambda x: -(x**2) / 2)
    short, two = truncated_exponential(1, 1), pm.Exponential.dist(2)
    first = (unit, lambda x: np.exp(-x) / (1 + x**2), 0.524797143)
    half_mean = ("x", 0.797884561)
    bump = (model_of(pm.Uniform, 0, 10), lambda x: 10 * np.exp(-2 * np.abs(x - 5)), 0.999954600)
    damped = model_of(pm.HalfFlat, potential=lambda x: -x - pt.log1p(x))
    seventh = (unit, lambda x: np.exp(x**2), 1.462651746)
    betas = pm.Mixture.dist(np.array([30, 10, 3]) / 43, [pm.Beta.dist(a, 1) for a in (1, 3, 5)])
    series = pmis.from_density(lambda x: pt.log(1 + x**2 + x**4 / 2), 0, 1)
    eighth = (unit, lambda x: np.cos(np.pi * x) ** 2 * np.exp(-10 * x), 0.085843943)
    ninth = (model_of(pm.Uniform, 0, 100), lambda x: 100 * np.exp(-100 * x), 0.01)
    die = (model_of(pm.Categorical, np.ones(6) / 6), lambda x: x == 0, 1 / 6)
    loaded = pm.Categorical.dist(np.array([3, 1, 1, 1, 0, 0]) / 6)
    tails = [(3, 1.349898e-3, 3.387), (5, 2.866516e-7, 5.677), (8, 6.220961e-16, 9.293)]
    cubes = [(0.99, 8.149832e-6, 84.96), (0.999, 8.015000e-9, 103.26)]
    return [
        Row("1 uniform", *first, "prior", 0.060031),
        Row("1 exponential", *first, pm.Exponential.dist(1), 0.175121),
        Row("1 truncated", *first, short, 0.0093792),
        Row("1 Cauchy", *first, pm.Cauchy.dist(0, 1), 0.906005),
        Row("1 uniform, 5 strata", *first, "prior", 0.0024172, strata=5),
        Row("1 truncated, 5 strata", *first, short, 0.00043627, strata=5),
        Row("1 the same, Neyman", *first, short, 0.00033527, strata=5, allocation="neyman"),
        Row("2 plain", model_of(pm.HalfNormal), *half_mean, two, 1.64205, "plain"),
        Row("2 self-normalized", half_gauss, *half_mean, two, 0.669406, "self-normalized"),
        Row(
            "2 unnormalized proposal",
            *(half_gauss, *half_mean, pmis.from_density(lambda x: -2 * x, 0), 0.669406),
            "self-normalized",
        ),
        Row(
            "3 Gaussian",
            model_of(pm.Flat, potential=lambda x: -(x**2) / 2),
            lambda x: 1.0,
            np.sqrt(2 * np.pi),
            "auto",
            None,
        ),
        Row(
            "3 exponential",
            model_of(pm.HalfFlat, potential=lambda x: -3 * x),
            lambda x: 1.0,
            1 / 3,
            "auto",
            None,
        ),
        *(
            Row(
                f"4 P(X >= {g})",
                normal,
                normal["x"] >= g,
                p,
                pm.Normal.dist(g),
                v * p**2,
                "probability",
            )
            for g, p, v in tails
        ),
        Row("5 prior", *bump, "prior", 4.00009),
        Row("5 normal", *bump, pm.Normal.dist(5), 0.357666, draws=1_000_000),
        Row(
            "6 best rate",
            damped,
            "x",
            0.676875028,
            pm.Exponential.dist(1.4606),
            0.706618,
            "self-normalized",
            draws=250_000,
        ),
        Row("7 uniform", *seventh, "prior", 0.225104),
        Row("7 mixture of Betas", *seventh, betas, 0.0013165, draws=10_000),
        Row("7 inversion", *seventh, series, 0.0013165, draws=10_000),
        Row("8 uniform", *eighth, "prior", 0.038616),
        Row("8 truncated", *eighth, truncated_exponential(10, 1), 0.00044955),
        Row("9 optimal", *ninth, truncated_exponential(100, 100), 0.0, draws=1000),
        Row("10 fair die", *die, "prior", 5 / 36, "probability"),
        Row("10 loaded die", *die, loaded, 1 / 36, "probability"),
        *(
            Row(
                f"11 cube, p = {p}",
                model_of(pm.Bernoulli, p, shape=12),
                disconnected,
                exact,
                pm.Bernoulli.dist(0.75),
                v * exact**2,
                "probability",
            )
            for p, exact, v in cubes
        ),
        Row(
            "12 no integral",
            model_of(pm.Flat),
            lambda x: np.sin(x) * np.cos(x),
            np.nan,
            pm.Normal.dist(),
            None,
        ),
    ]


def equal_weights(k: int = 25, n: int = 100) -> pmis.Diagnostics:
    """One draw for each of n values, of which the target allows k."""
    model = model_of(pm.DiscreteUniform, 1, k)
    options = {"chains": 1, "model": model, "progressbar": False}
    return pmis.diagnose(
        pmis.sample(
            2 * n, proposal=pm.DiscreteUniform.dist(1, n), strata={"x": "values"}, **options
        )
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", pmis.ImportanceWarning)
    print(f"{'example':26}{'exact':>14}  {'estimate':44}{'variance':>11}{'exact':>11}")
    for row in rows():
        estimate = row.run()
        variance = estimate.n_draws * estimate.mcse**2
        known = "" if row.variance is None else f"{row.variance:.4g}"
        print(f"{row.name:26}{row.exact:14.8g}  {estimate!r:44}{variance:11.4g}{known:>11}")
    print(f"{'13 50 equal weights':26}{50:14}  ESS {equal_weights().ess:.6g}")
