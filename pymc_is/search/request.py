"""Turn the `proposal` argument into a sampler. Nothing else reads more of it than its name."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pymc.variational.opvi import Approximation

from pymc_is import _arguments, _compat
from pymc_is.checks.coverage import check_coverage
from pymc_is.options import Settings
from pymc_is.proposals import from_user
from pymc_is.proposals.base import Mixture
from pymc_is.proposals.product import Product
from pymc_is.samplers.base import Sampler
from pymc_is.samplers.direct import Direct, density_of
from pymc_is.search import events, fits, policy
from pymc_is.search.task import Task
from pymc_is.targets.traces import free_values

_FEWEST_DRAWS = 10  # of a trace, inside the support: fewer show no shape to fit


def choose(task: Task, settings: Settings) -> Sampler:
    proposal, n_draws = settings.proposal, settings.chains * settings.draws
    task = replace(task, together=isinstance(settings.strata, dict))  # which may cut any variable
    task = replace(task, effort=settings.search_effort)
    aims = task.integrand is not None
    if aims and settings.asks_for("auto") and settings.has_edges and task.is_prior:
        proposal = "prior"  # edges need a marginal CDF, which a fitted proposal lacks
    if isinstance(proposal, list | tuple):
        chosen = _mixed(parts := [_one(replace(task, needs_density=True), x) for x in proposal])
    else:
        parts = [chosen := _one(task, proposal)]
    if all(map(_is_the_users, parts)):
        problems = check_coverage(task.target, task.logp, density_of(chosen), n_draws, task.rng)
        chosen = replace(chosen, problems=(*chosen.problems, *problems))
    return chosen.doubted(task.known.problems if task.known else ())


def _mixed(parts: list[Sampler]) -> Sampler:
    if not parts:
        raise ValueError("proposal is an empty list. Give at least one, or 'auto'.")
    return Direct(
        Mixture([density_of(part) for part in parts], np.ones(len(parts))),
        description="mixture of " + "; ".join(part.description for part in parts),
        problems=tuple(problem for part in parts for problem in part.problems),
    )


def _is_the_users(part: Sampler) -> bool:
    proposal = part.proposal if isinstance(part, Direct) else None
    return isinstance(proposal, Product) and bool(proposal.given)


def _one(task: Task, proposal: Any) -> Sampler:
    target = task.target
    if isinstance(proposal, str):
        return _NAMED[_arguments.one_of(proposal, "proposal", tuple(_NAMED))](task)
    if isinstance(proposal, _compat.Model):
        return Direct(from_user.from_model(target, proposal), description="a proposal model")
    if isinstance(proposal, Approximation):
        with proposal.model:
            proposal = proposal.sample(2000, random_seed=int(task.rng.integers(1 << 30)))
    if _compat.is_inference_data(proposal):
        z = target.space.flatten(free_values(target.space, proposal, "posterior", "proposal"))
        z = z[:, np.isfinite(z).all(axis=0)]
        if z.shape[-1] < _FEWEST_DRAWS:
            raise ValueError("The proposal's draws lie outside this model's support. Use 'auto'.")
        return policy.from_draws(task, z)
    product = from_user.from_distributions(target, proposal)
    return Direct(product, description=f"given for {', '.join(product.given) or 'no variable'}")


def _annealed(task: Task) -> Sampler:
    if task.needs_density:
        raise ValueError(
            "proposal='annealed' cannot be part of a list: a mixture needs each part's density, "
            "and annealing has none. Use it alone."
        )
    return policy.annealed(task.starting_in(events.at_constraint(task)))


_NAMED: dict[str, Callable[[Task], Sampler]] = {
    "auto": policy.automatic,
    "annealed": _annealed,
    "laplace": lambda task: fits.laplace_alone(task.starting_in(events.at_constraint(task))),
    "prior": lambda task: replace(task.prior(), description="prior"),
}
