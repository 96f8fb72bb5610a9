"""The stage that leads to a rare event of discrete latents, which stay integrated out."""

from dataclasses import replace

import numpy as np

from pymc_is._types import BatchFunction
from pymc_is.adaptation.candidates import Candidate, Fitted
from pymc_is.adaptation.objective import Objective, Pilot
from pymc_is.estimators.weights import NoMass
from pymc_is.integrating.integrator import Integrator
from pymc_is.integrating.tilting import Tilt
from pymc_is.rare_events import cross_entropy
from pymc_is.samplers.base import Sampler
from pymc_is.samplers.wrappers import Integrating, sampler_of
from pymc_is.search.events import grouped
from pymc_is.search.stages import Search

#: Draws that judge a proposal, and those that show whether a limit state is a sum.
_PILOT, _PROBES = 2048, 64
_LEAST = 0.01  # the efficiency from which a default run has some hundreds of effective draws


def led(search: Search) -> Sampler | None:
    """Cross-entropy on the shared variables, with the latents drawn given them, and tilted where
    the event is a sum. None if that does not serve."""
    task, known, bulk, rng = search.task, search.task.known, search.bulk, search.task.rng
    assert isinstance(known, Integrating) and task.integrand and bulk
    if known.inner and (known.modes or not isinstance(known.inner.start, Fitted)):
        return None  # one start would not cover the shared variables
    task.show(description="Finding the event")
    integrator, limit_states = _tilted(known.integrator, task.integrand.limit_states(), bulk)

    def on_event(shared: np.ndarray) -> np.ndarray:
        """The log of an unbiased estimate of the marginal times the event's chance."""
        lifted = integrator.lift(shared, 1, rng)
        return np.fmax(task.logp(lifted.z) - lifted.logq, -np.inf)

    if known.inner is None:
        shared = np.zeros((0, _PILOT))
        serves = Pilot(shared, np.zeros(_PILOT), on_event(shared)).efficiency > _LEAST
        return Integrating.of(None, integrator) if serves else None
    marginal = integrator.marginal
    whole = Objective.of(marginal, task.runner.on(marginal).logp, with_gradient=False)
    whole = replace(whole, budget=cross_entropy.budget(whole.dim))
    event = replace(whole, density=on_event)
    start = cross_entropy.refitted(whole, replace(bulk, z=bulk.z[marginal.shared]), rng, 1)
    nearness = limit_states and grouped(lambda z: limit_states(integrator.lift(z, 1, rng).z))
    try:
        mixture, route = cross_entropy.cross_entropy(whole, event, start, nearness, rng)
    except NoMass:
        return None
    if (fit := Candidate.tried(event, mixture, _PILOT, rng)).efficiency < _LEAST:
        return None
    outer = Fitted(cross_entropy.with_marginals(event, fit, rng), event, route)
    return Integrating.of(sampler_of(outer), integrator)


def _tilted(
    integrator: Integrator, limit_states: BatchFunction | None, bulk: Pilot
) -> tuple[Integrator, BatchFunction | None]:
    """The integrator, and the limit states that a tilt leaves to follow."""
    with np.errstate(all="ignore"):
        held, groups = bulk.z[:, bulk.weights.relative > 0][:, :_PROBES], integrator.groups
        tilt = limit_states and integrator.can_tilt and Tilt.towards(limit_states, groups, held)
        if tilt:
            return integrator.tilted(tilt), None
    return integrator, limit_states
