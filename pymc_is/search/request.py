"""Turn the `proposal` argument into a proposal. Nothing else reads more of it than its name."""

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
from pymc_is.search import events, fitting, policy
from pymc_is.search.task import FrozenProposal, Task
from pymc_is.targets.traces import free_values

_FEWEST_DRAWS = 10  # of a trace, inside the support


def choose(task: Task, settings: Settings) -> FrozenProposal:
    proposal, n_draws = settings.proposal, settings.chains * settings.draws
    task = replace(task, joint=isinstance(settings.strata, dict))  # which may cut any variable
    task = replace(task, effort=settings.search_effort)
    aims = task.integrand is not None
    if aims and settings.asks_for("auto") and settings.has_edges and task.is_prior:
        proposal = "prior"  # edges need a marginal CDF, which a fitted proposal lacks
    if isinstance(proposal, list | tuple):
        if not proposal:
            raise ValueError("proposal is an empty list. Give at least one, or 'auto'.")
        parts = [_one(replace(task, needs_density=True), part) for part in proposal]
        chosen = FrozenProposal(
            Mixture([part.density for part in parts], np.ones(len(parts))),
            "mixture of " + "; ".join(part.description for part in parts),
            tuple(problem for part in parts for problem in part.problems),
        )
    else:
        parts = [chosen := _one(task, proposal)]
    if all(isinstance(part.proposal, Product) and part.proposal.given for part in parts):
        problems = check_coverage(task.target, task.logp, chosen.density, n_draws, task.rng)
        chosen = replace(chosen, reach_problems=tuple(problems))
    return chosen.doubted(task.known.problems if task.known else ())


def _one(task: Task, proposal: Any) -> FrozenProposal:
    target = task.target
    if isinstance(proposal, str):
        return _by_name(task, proposal)
    if isinstance(proposal, _compat.Model):
        return FrozenProposal(from_user.from_model(target, proposal), "a proposal model")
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
    return FrozenProposal(product, f"given for {', '.join(product.given) or 'no variable'}")


def _by_name(task: Task, name: str) -> FrozenProposal:
    return _NAMED[_arguments.one_of(name, "proposal", tuple(_NAMED))](task)


def _annealed(task: Task) -> FrozenProposal:
    if task.needs_density:
        raise ValueError(
            "proposal='annealed' cannot be part of a list: a mixture needs each part's density, "
            "and annealing has none. Use it alone."
        )
    return policy.annealed(task.starting_in(events.at_constraint(task)))


_NAMED: dict[str, Callable[[Task], FrozenProposal]] = {
    "auto": policy.automatic,
    "annealed": _annealed,
    "laplace": lambda task: fitting.laplace_alone(task.starting_in(events.at_constraint(task))),
    "prior": lambda task: replace(task.prior(), description="prior"),
}
