"""Twelve real posteriors as PyMC models, with reference values.

The data are posteriordb's (github.com/stan-dev/posteriordb, by the Stan developers and the data's
contributors, BSD-3 licence), read from the clone that POSTERIORDB names. In posteriors.json the
values with an `mcse` above zero come from posteriordb's reference draws, and the others from
quadrature. Arrays are flattened in C order.
"""

import json
import os
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

HERE = Path(__file__).parent
POSTERIORDB = os.environ.get("POSTERIORDB")


def data(name: str) -> dict[str, np.ndarray]:
    if not POSTERIORDB:
        raise RuntimeError("Set POSTERIORDB to a clone of github.com/stan-dev/posteriordb.")
    with zipfile.ZipFile(
        Path(POSTERIORDB, f"posterior_database/data/data/{name}.json.zip")
    ) as file:
        values = json.loads(file.read(f"{name}.json"))
    return {key: np.asarray(value) for key, value in values.items()}


def reference(name: str) -> dict[str, dict[str, np.ndarray]]:
    variables = json.loads((HERE / "posteriors.json").read_text())[name]["variables"]
    return {var: {k: np.asarray(v) for k, v in stats.items()} for var, stats in variables.items()}


def log_evidence(name: str) -> float | None:
    return json.loads((HERE / "posteriors.json").read_text())[name].get("log_evidence")


def design(*columns: np.ndarray) -> np.ndarray:
    """An intercept column followed by the given ones."""
    return np.column_stack([np.ones(len(columns[0])), *columns]).astype(float)


def flat_regression(x: np.ndarray, y: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        beta = pm.Flat("beta", shape=x.shape[1])
        pm.Normal("y", x @ beta, pm.HalfFlat("sigma"), observed=y)
    return model


def kidiq() -> pm.Model:
    d = data("kidiq")
    x = design(d["mom_hs"], d["mom_iq"], d["mom_hs"] * d["mom_iq"])
    with pm.Model() as model:
        beta = pm.Flat("beta", shape=4)
        pm.Normal("y", x @ beta, pm.HalfCauchy("sigma", 2.5), observed=d["kid_score"])
    return model


def mesquite() -> pm.Model:
    d = data("mesquite")
    sizes = ["diam1", "diam2", "canopy_height", "total_height", "density"]
    return flat_regression(design(*(np.log(d[s]) for s in sizes), d["group"]), np.log(d["weight"]))


def nes() -> pm.Model:
    d = data("nes2000")
    ages = [d["age_discrete"] == level for level in (2, 3, 4)]
    x = design(d["real_ideo"], d["race_adj"], *ages, d["educ1"], d["gender"], d["income"])
    return flat_regression(x, d["partyid7"])


def ar5() -> pm.Model:
    y = data("arK")["y"]
    lags = np.column_stack([y[5 - k : -k] for k in range(1, 6)])
    with pm.Model() as model:
        alpha = pm.Normal("alpha", 0, 10)
        beta = pm.Normal("beta", 0, 10, shape=5)
        pm.Normal("y", alpha + lags @ beta, pm.HalfCauchy("sigma", 2.5), observed=y[5:])
    return model


def wells() -> pm.Model:
    d = data("wells_data")
    x = design(d["dist"] / 100, d["arsenic"], d["educ"] / 4, d["assoc"])
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 2.5, shape=5)
        pm.Bernoulli("switched", logit_p=x @ beta, observed=d["switched"])
    return model


def gauss_mix() -> pm.Model:
    y = data("low_dim_gauss_mix")["y"]
    ordered = pm.distributions.transforms.ordered
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 2, shape=2, transform=ordered, initval=[-1, 1])
        sigma = pm.HalfNormal("sigma", 2, shape=2)
        theta = pm.Beta("theta", 5, 5)
        pm.NormalMixture("y", w=pt.stack([theta, 1 - theta]), mu=mu, sigma=sigma, observed=y)
    return model


def garch() -> pm.Model:
    d = data("garch")
    first = pt.as_tensor(np.float64(d["sigma1"] ** 2))
    with pm.Model() as model:
        mu = pm.Flat("mu")
        alpha0 = pm.HalfFlat("alpha0")
        alpha1 = pm.Uniform("alpha1", 0, 1)
        beta1 = pm.Uniform("beta1", 0, 1 - alpha1)
        pm.Potential("flat_on_triangle", pt.log1p(-alpha1))
        later, _ = pytensor.scan(
            lambda shock, previous, a0, a1, b1: a0 + a1 * shock + b1 * previous,
            sequences=[(d["y"][:-1] - mu) ** 2],
            outputs_info=[first],
            non_sequences=[alpha0, alpha1, beta1],
        )
        pm.Normal("y", mu, pt.sqrt(pt.concatenate([first[None], later])), observed=d["y"])
    return model


def squared_exponential(
    x: np.ndarray, alpha: pt.TensorVariable, rho: pt.TensorVariable
) -> pt.TensorVariable:
    return alpha**2 * pt.exp(-0.5 * np.subtract.outer(x, x) ** 2 / rho**2)


def gp_regr() -> pm.Model:
    d = data("gp_pois_regr")
    n = len(d["x"])
    with pm.Model() as model:
        rho = pm.Gamma("rho", 25, 4)
        alpha = pm.HalfNormal("alpha", 2)
        sigma = pm.HalfNormal("sigma", 1)
        cov = squared_exponential(d["x"], alpha, rho) + sigma * np.eye(n)
        pm.MvNormal("y", np.zeros(n), cov=cov, observed=d["y"])
    return model


def eight_schools() -> pm.Model:
    d = data("eight_schools")
    with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
        mu = pm.Normal("mu", 0, 5)
        tau = pm.HalfCauchy("tau", 5)
        z = pm.Normal("z", dims="school")
        theta = pm.Deterministic("theta", mu + tau * z, dims="school")
        pm.Normal("y", theta, d["sigma"], observed=d["y"], dims="school")
    return model


def diamonds() -> pm.Model:
    d = data("diamonds")
    x = d["X"][:, 1:] - d["X"][:, 1:].mean(axis=0)
    with pm.Model() as model:
        b = pm.Normal("b", 0, 1, shape=x.shape[1])
        intercept = pm.StudentT("Intercept", nu=3, mu=8, sigma=10)
        sigma = pm.HalfStudentT("sigma", nu=3, sigma=10)
        pm.Normal("y", intercept + x @ b, sigma, observed=d["Y"])
    return model


def gp_pois() -> pm.Model:
    d = data("gp_pois_regr")
    n = len(d["x"])
    with pm.Model() as model:
        rho = pm.Gamma("rho", 25, 4)
        alpha = pm.HalfNormal("alpha", 2)
        z = pm.Normal("z", shape=n)
        cov = squared_exponential(d["x"], alpha, rho) + 1e-10 * np.eye(n)
        f = pm.Deterministic("f", pt.linalg.cholesky(cov) @ z)
        pm.Poisson("k", pt.exp(f), observed=d["k"])
    return model


def radon() -> pm.Model:
    d = data("radon_mn")
    county = d["county_idx"] - 1
    with pm.Model(coords={"county": np.arange(d["J"])}) as model:
        mu = pm.Normal("mu", 0, 10)
        tau = pm.HalfNormal("tau", 1)
        z = pm.Normal("z", dims="county")
        slope = pm.Normal("slope", 0, 10)
        mean = mu + tau * z[county] + slope * d["floor_measure"]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=d["log_radon"])
    return model


REGULAR = [kidiq, mesquite, nes, ar5, wells, gauss_mix, garch, gp_regr, eight_schools, diamonds]
HARD = [gp_pois, radon]
MODELS: dict[str, Callable[[], pm.Model]] = {build.__name__: build for build in REGULAR + HARD}
