"""Five small models whose predictions of `y` are known exactly."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from scipy import stats

NOISE = 1.0  # the sd with which the regression's data were made


@dataclass(frozen=True)
class Case:
    """With `predict`'s arguments `new`, y has `law`. `do` adds `effect` to its mean."""

    model: pm.Model
    new: dict[str, Any]
    law: Any
    do: dict[str, Any]
    effect: np.ndarray

    @property
    def discrete(self):
        return hasattr(self.law, "pmf")

    @property
    def limit(self):
        return self.law.ppf(0.8)


def regression(n=50):
    """Under the reference prior, a prediction is Student's t."""
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=n), np.array([-1.0, 0.0, 2.0])
    y = 1 + 2 * x + NOISE * rng.normal(size=n)
    with pm.Model() as model:
        mu = pm.Deterministic("mu", pm.Flat("a") + pm.Flat("b") * pm.Data("x", x))
        pm.Normal("y", mu, pm.Deterministic("sigma", pm.math.exp(pm.Flat("log_sigma"))), observed=y)
    old, rows = (np.column_stack([np.ones(len(v)), v]) for v in (x, new))
    best, squares = np.linalg.lstsq(old, y)[:2]
    spread = 1 + np.diag(rows @ np.linalg.solve(old.T @ old, rows.T))
    law = stats.t(n - 2, rows @ best, np.sqrt(squares / (n - 2) * spread))
    return Case(model, {"data": {"x": new}}, law, {"x": new + 1}, np.full(3, best[1]))


def _gaussian(cov, y, noise):
    """The last latents' predictive law, when the first `len(y)` were seen with `noise`."""
    n = len(y)
    gain = np.linalg.solve(cov[:n, :n] + noise**2 * np.eye(n), cov[:n, n:]).T
    return stats.norm(gain @ y, np.sqrt(np.diag(cov[n:, n:] - gain @ cov[:n, n:]) + noise**2))


def hierarchy():
    """Two old groups in another order, and a new one."""
    index, y = np.array([0, 0, 1, 2, 2, 3]), np.array([0.3, 1.1, -0.8, 2.4, 1.9, 0.6])
    with pm.Model(coords={"group": list("abcd")}) as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 2), 1, dims="group")
        pm.Normal("y", theta[pm.Data("index", index)], 0.7, observed=y)
    groups = np.append(index, [2, 4, 0])
    law = _gaussian(4 + (groups[:, None] == groups), y, 0.7)
    new = {"data": {"index": [0, 1, 2]}, "coords": {"group": ["c", "new", "a"]}}
    return Case(model, new, law, {"mu": 3.0}, 3 - law.mean())


def walk():
    """Three steps past the end."""
    y = np.array([0.2, 0.9, 0.7, 1.8, 2.3])
    with pm.Model(coords={"time": range(5)}) as model:
        z = pm.GaussianRandomWalk("z", 0, 0.6, init_dist=pm.Normal.dist(), dims="time")
        pm.Normal("y", z[pm.Data("when", np.arange(5))], 0.5, observed=y)
    times = np.array([0, 1, 2, 3, 4, 4, 5, 7])
    law = _gaussian(1 + 0.36 * np.minimum.outer(times, times), y, 0.5)
    new = {"data": {"when": times[5:]}, "coords": {"time": range(8)}}
    return Case(model, new, law, {"z": 1.0}, 1 - law.mean())


def counts():
    new = np.array([0.5, 4.0])
    with pm.Model() as model:
        rate = pm.Gamma("rate", 2, 1) * pm.Data("exposure", [1.0, 2.0, 3.0])
        pm.Poisson("y", rate, observed=pm.Data("seen", [4, 5, 10]))
    law = stats.nbinom(21, 7 / (7 + new))
    return Case(model, {"data": {"exposure": new}}, law, {"exposure": 2 * new}, law.mean())


def waiting():
    """Exponential times with a gamma rate are Lomax."""
    new = np.array([0.5, 3.0])
    with pm.Model() as model:
        rate = pm.Gamma("rate", 6, 2) * pm.Data("load", [1.0, 1.0, 2.0, 2.0])
        pm.Exponential("y", rate, observed=[0.4, 0.6, 0.1, 0.4])
    law = stats.lomax(10, scale=4 / new)
    return Case(model, {"data": {"load": new}}, law, {"rate": 1.0}, 1 / new - law.mean())


CASES = {f.__name__: f for f in (regression, hierarchy, walk, counts, waiting)}
