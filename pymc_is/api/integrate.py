"""`integrate`: plain importance sampling with running sums."""

from typing import Any

import pymc as pm

from pymc_is import _arguments
from pymc_is.checks.normalization import normalization_of
from pymc_is.importance.running_sums import Job
from pymc_is.integrands.integrand import Integrand
from pymc_is.options import MAX_DRAWS, Settings
from pymc_is.parallel.runner import Runner
from pymc_is.results.reports import Estimate, estimate_of
from pymc_is.search.request import choose
from pymc_is.targets.cache import target_of


def integrate(
    f: Any,
    draws: int = 4096,
    *,
    proposal: Any = "auto",
    method: str = "auto",
    strata: Any = None,
    allocation: str = "proportional",
    chains: int | None = 4,
    target_ess: int | None = None,
    max_draws: int = MAX_DRAWS,
    search_effort: int = 1,
    cores: int | None = None,
    executor: Any = None,
    random_seed: Any = None,
    initvals: Any = None,
    backend: str | None = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
) -> Estimate:
    """Estimate the integral of `f` times the model's density, normalized or not.

    `f` is a variable's name, a PyTensor expression of the model's variables, or a NumPy function
    whose parameters are named after variables. The automatic proposal aims at `abs(f)` times the
    density, and `proposal="prior"` is basic Monte Carlo. The other arguments are `sample`'s.
    No draw is stored.

    Examples
    --------
    >>> with pm.Model():
    ...     area = pmis.integrate(pm.math.exp(pm.Uniform("x", 0, 1) ** 2), random_seed=1)
    >>> round(area.value, 2)
    1.46
    """
    settings = Settings.checked(
        draws, chains, method, strata, allocation, target_ess, max_draws, proposal, search_effort
    )
    root, target = _arguments.seed_sequence(random_seed), target_of(model, backend)
    integrand, runner = Integrand(target, f, "f"), Runner(target, cores, executor)
    with Job.started(runner, root, initvals, progressbar) as job:
        choice = choose(job.task(integrand), settings)
        sums = job.run(choice, integrand, settings, lambda means: min(m.ess for m in means))
    problems = [*integrand.function.problems, *sums.problems, *normalization_of(target).problems]
    estimate = estimate_of(sums.means, sums.shape, problems, sums.strata)
    runner.raise_if_lost(estimate)
    _arguments.warn([*estimate.problems[: _arguments.MOST_WARNED], *sums.notes])
    return estimate
