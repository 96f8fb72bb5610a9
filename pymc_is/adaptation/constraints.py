"""A Potential that is -inf nearly wherever the prior goes is a rare event, and is found as one."""

from dataclasses import replace

import numpy as np

from pymc_is.adaptation.adapted import Adapted
from pymc_is.adaptation.events import aim_at_event
from pymc_is.adaptation.goal import Field, Goal, Pilot
from pymc_is.adaptation.regions import LOST, UNSEEN_WEIGHT
from pymc_is.proposals.base import log_sum
from pymc_is.proposals.product import Priors
from pymc_is.target.density import Target
from pymc_is.target.margins import constraint_margins

#: With a larger share of the prior allowed, the ordinary search has starts in every region.
_RARELY_ALLOWED = 0.03


def is_far_out(target: Target, rng: np.random.Generator) -> bool:
    """Whether the Potentials rule out nearly all draws of the prior."""
    if not target.model.potentials:
        return False
    z, first = Priors.of(target).scattered(256, rng), len(target.model.basic_RVs)
    allowed = _sum_of(target, slice(first, first + len(target.model.potentials)), z) != -np.inf
    return bool(allowed.mean() < _RARELY_ALLOWED)


def aim_at_constraint(
    target: Target, prior: Adapted, logp: Field, rng: np.random.Generator
) -> Adapted:
    """Fit `logp` from a fit to the prior."""
    priors = slice(len(target.model.free_RVs))
    goal = replace(prior.goal, density=lambda z: _sum_of(target, priors, z))
    margins = constraint_margins(target)
    return aim_at_event(replace(prior, goal=goal), lambda z, _: logp(z), margins, rng)


def beside(found: Adapted, walled: Adapted, goal: Goal, rng: np.random.Generator) -> Adapted:
    """`found`, mixed with `walled` or else doubted, if that one draws mass that it misses."""
    own = found.fit.pilot.weights
    other = Pilot.draw(goal, walled.proposal, 4096, rng)
    with np.errstate(invalid="ignore"):
        unseen = other.logp - found.proposal.logpdf(other.z) > own.log_mean + np.log(UNSEEN_WEIGHT)
    lost = log_sum(np.where(unseen, other.logp - other.logq, -np.inf)) - np.log(len(unseen))
    if not lost > own.log_mean + np.log(LOST):
        return found
    if found.chart is None:
        return replace(found, patch=(walled.proposal, 0.5))
    doubt = (
        "A Potential splits the posterior into regions, and the fit misses one. Sample each "
        "region as a model of its own."
    )
    return replace(found, problems=(*found.problems, doubt))


def _sum_of(target: Target, terms: slice, z: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        values = target.terms(*target.space.split(np.nan_to_num(z)))[terms]
        return np.sum([x.reshape(-1, z.shape[-1]).sum(axis=0) for x in values], axis=0)
