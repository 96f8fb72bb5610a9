"""`tune`: the best member of a family of proposals.

A proposal q gives an integrand g the second moment ∫ g² / q. One heavy-tailed sample serves
that integral for every candidate. So the random numbers are common, the target is evaluated
once, and a candidate whose own draws would never show its infinite variance cannot hide it.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import optimize

from pymc_is import _arguments
from pymc_is.checks.reliability import CV_LIMIT
from pymc_is.estimators.weights import Weights
from pymc_is.integrands.integrand import Integrand
from pymc_is.parallel.runner import Runner
from pymc_is.points.sobol import sobol_points
from pymc_is.proposals import from_user
from pymc_is.proposals.base import Mixture, Proposal
from pymc_is.proposals.elliptical import StudentT
from pymc_is.results.reports import Tuning
from pymc_is.samplers.direct import density_of
from pymc_is.search.policy import automatic
from pymc_is.search.task import Task
from pymc_is.targets.cache import target_of
from pymc_is.targets.density import Target


def tune(
    family: Callable[..., Any],
    *,
    grid: Any = None,
    start: Any = None,
    f: Any = None,
    self_normalized: bool | None = None,
    draws: int = 4096,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
) -> Tuning:
    """Choose a proposal's parameters for the least CV of the weights, or least variance of `f`.

    Parameters
    ----------
    family
        A function from scalar parameters to a `.dist()` or a dict of them. It is called with
        PyTensor scalars, so that its graph is built once.
    grid
        A dict of parameter name to the values to try, which are crossed; or just the values,
        for one parameter.
    start
        A dict of parameter name to the value to optimize from, or just the value.
    f
        Minimize the variance of this function's estimate, as `expect` takes it.
    self_normalized
        Which estimate of `f`. By default the plain one for a model of priors alone, as
        `integrate` computes it, and else the self-normalized one.
    progressbar
        Accepted as in `sample`; tuning is too quick to show one.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.HalfNormal("x")
    ...     best = pmis.tune(lambda rate: pm.Exponential.dist(rate), grid=[0.5, 1.2, 2])
    >>> best.params
    {'rate': 1.2}
    """
    if (grid is None) == (start is None):
        raise ValueError("Give either grid, the values to try, or start, to optimize from.")
    target, rng = target_of(model), np.random.default_rng(_arguments.seed_sequence(random_seed))
    n = _arguments.count(draws, "draws") * _arguments.count(chains, "chains")
    axes = _by_name(family, start if grid is None else grid, "start" if grid is None else "grid")
    symbols = {name: pt.dscalar(f"tuned {name}") for name in axes}
    try:
        symbolic = family(**symbols)
    except (TypeError, NotImplementedError) as error:
        raise TypeError(
            f"family must accept PyTensor scalars for {list(axes)}: use pm.math, not Python's math "
            f"or if. Calling it gave: {error}"
        ) from None
    examples = [(symbols[name], float(np.median(values))) for name, values in axes.items()]
    factors = from_user.from_distributions(target, symbolic, examples).factors
    if self_normalized is None:
        self_normalized = bool(target.model.observed_RVs or target.model.potentials)
    with Runner(target, cores) as runner:
        reference = _Reference.drawn(runner, f, self_normalized, n, rng)
    values, rows = target.space.natural(reference.z), []
    jacobian = target.space.log_jacobian(reference.z)

    def objective(point: Any) -> float:
        pairs = zip(symbols.values(), point, strict=True)
        known = values | {symbol.name: np.full(len(jacobian), x) for symbol, x in pairs}
        logq = jacobian + sum(factor.logpdf(known[name], known) for name, factor in factors.items())
        log_moment, variance = reference.judge(logq)
        rows.append((*point, np.sqrt(variance) if f is None else variance, log_moment))
        return min(log_moment, 1e300)

    if grid is None:
        first, tolerances = [x[0] for x in axes.values()], {"xatol": 1e-4, "fatol": 1e-9}
        optimize.minimize(objective, first, method="Nelder-Mead", options=tolerances)
    else:
        for point in product(*axes.values()):
            objective(point)
    criterion = "cv" if f is None else "variance"
    table = pd.DataFrame([row[:-1] for row in rows], columns=[*axes, criterion])
    scores = table.iloc[:, -1]
    table["reliable"] = scores < (CV_LIMIT if f is None else np.inf)
    best = int(np.argmin([row[-1] for row in rows]))
    params = {name: float(table[name].iloc[best]) for name in axes}
    if not table["reliable"].iloc[best]:
        _arguments.warn(
            f"Even the best candidate, {params}, has a {scores.name} of "
            f"{scores.iloc[best]:.3g}. Search more widely, or use a family with heavier tails "
            "that covers the target."
        )
    return Tuning(params, family(**params), table)


def _by_name(family: Any, given: Any, argument: str) -> dict[str, np.ndarray]:
    if not callable(family):
        raise TypeError(
            "family must be a function, such as lambda rate: pm.Exponential.dist(rate)."
        )
    parameters = inspect.signature(family).parameters
    if not isinstance(given, Mapping):
        required = [name for name, p in parameters.items() if p.default is p.empty]
        required = required or list(parameters)[:1]
        if len(required) != 1:
            raise ValueError(f"{argument} must be a dict with the keys {required}.")
        given = {required[0]: given}
    for name in given:
        if name not in parameters and all(p.kind is not p.VAR_KEYWORD for p in parameters.values()):
            raise _arguments.unknown_name(name, parameters, argument)
    axes = {name: np.atleast_1d(np.asarray(values, float)) for name, values in given.items()}
    for name, values in axes.items():
        if values.ndim > 1 or not len(values) or (argument == "start" and len(values) > 1):
            kind = "one number" if argument == "start" else "a list of numbers"
            raise ValueError(f"{argument}[{name!r}] must be {kind}.")
    return axes


@dataclass(frozen=True)
class _Reference:
    """Draws with the log of g² over their own density, where g is what a candidate must cover.

    A candidate's variance is its second moment less `offset`, the square of the integral of g.
    """

    z: np.ndarray
    log_squares: np.ndarray
    remote: np.ndarray
    n: int
    log_offset: float

    @classmethod
    def drawn(
        cls, runner: Runner, f: Any, self_normalized: bool, n: int, rng: np.random.Generator
    ) -> "_Reference":
        target = runner.target
        integrand = None if f is None else Integrand(target, f, "f")
        if integrand is not None and integrand.shape:
            raise ValueError("f must give one number for each draw. Sum its elements, or pick one.")
        aims = [None] if f is None else [integrand, None] if self_normalized else [integrand]
        starts = target.space.starts(None)
        tasks = (Task(runner, starts, rng, aim, needs_density=True) for aim in aims)
        fits = [density_of(automatic(task)) for task in tasks]
        wide = [_far_reaching(target, fit, rng) for fit in fits]
        proposal = Mixture([*fits, *wide], [3] * len(fits) + [1] * len(wide))
        drawn = proposal.draw(sobol_points(proposal.n_uniform, n, 1, None, rng), rng)
        logp = runner.logp(drawn.z)
        held = np.isfinite(logp) & np.isfinite(drawn.logq) & (logp > np.nanmax(logp) - 1e6)
        z, logr, log_size = drawn.z[:, held], drawn.logq[held], logp[held]
        weights = Weights.from_log(log_size - logr)
        if integrand is None or self_normalized:
            log_size = log_size - weights.log_mean - np.log(held.mean())
        signs = np.ones(len(logr))
        if integrand is not None:
            signs = np.nan_to_num(integrand(target.space.natural(z), signs > 0), posinf=0, neginf=0)
            signs -= self_normalized * (weights.relative @ signs / weights.n)
        with np.errstate(divide="ignore"):
            log_size = log_size + np.log(np.abs(signs))
            sizes = Weights.from_log(log_size - logr)
            log_mean = sizes.log_mean + np.log(np.abs(sizes.relative @ np.sign(signs)) / n)
        keep = signs != 0
        log_squares, remote = (2 * log_size - logr)[keep], sizes.relative[keep] < 1e-12
        return cls(z[:, keep], log_squares, remote, n, 2 * log_mean)

    def judge(self, logq: np.ndarray) -> tuple[float, float]:
        """The log of the second moment, and the variance."""
        logs = self.log_squares - np.fmax(logq, -np.inf)
        logs[self.remote & (logs == np.inf)] = -np.inf  # left out, but of no account
        if logs.max() == np.inf:
            return np.inf, np.inf
        terms = Weights.from_log(logs)
        log_moment = terms.log_mean + np.log(terms.n / self.n)
        # The integral diverges if it grows out where the integrand itself has died away.
        if terms.relative[self.remote].sum() > 0.5 * terms.n:
            return log_moment, np.inf
        with np.errstate(over="ignore"):
            return log_moment, max(np.exp(log_moment) - np.exp(self.log_offset), 0.0)


def _far_reaching(target: Target, fit: Proposal, rng: np.random.Generator) -> Proposal:
    z = fit.draw(sobol_points(fit.n_uniform, 256, 1, None, rng), rng).z
    low, centre, high = np.nanquantile(z, [0.16, 0.5, 0.84], axis=1)
    return StudentT(centre, np.diag(np.maximum(high - low, target.space.discrete + 1e-12)), 2.0)
