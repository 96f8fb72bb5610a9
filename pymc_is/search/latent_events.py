"""The step that leads to a rare event of discrete latents, which stay integrated out."""

from dataclasses import replace

import numpy as np

from pymc_is.adaptation.candidates import Candidate, Fitted
from pymc_is.adaptation.objective import Objective, Pilot
from pymc_is.estimators.weights import NoMass
from pymc_is.integrating.tilting import Tilt
from pymc_is.rare_events import cross_entropy
from pymc_is.search.events import grouped
from pymc_is.search.task import FrozenProposal, Task

_PILOT, _PROBES = 2048, 64  # draws that judge a proposal, and that show whether a margin is a sum
_LEAST = 0.01  # the efficiency from which a default run has some hundreds of effective draws


def led(task: Task, known: FrozenProposal, bulk: Pilot) -> FrozenProposal | None:
    """Cross-entropy on the shared variables, with the latents drawn given them, and tilted where
    the event is a sum. `bulk` is of the target's own proposal `known`. None if it does not serve.
    """
    integrator, integrand, rng = known.integrator, task.integrand, task.rng
    assert integrator is not None and integrand is not None
    if known.outer and (known.outer.modes or not known.outer.fitted):
        return None  # one start would not cover the shared variables
    task.show(description="Finding the event")
    margins, groups = integrand.margins(), integrator.groups
    with np.errstate(all="ignore"):
        held = bulk.z[:, bulk.weights.relative > 0][:, :_PROBES]
        if margins and integrator.can_tilt and (tilt := Tilt.towards(margins, groups, held)):
            integrator, margins = integrator.tilted(tilt), None

    def on_event(shared: np.ndarray) -> np.ndarray:
        """The log of an unbiased estimate of the marginal times the event's chance."""
        lifted = integrator.lift(shared, 1, rng)
        return np.fmax(task.logp(lifted.z) - lifted.logq, -np.inf)

    if known.outer is None:
        shared = np.zeros((0, _PILOT))
        serves = Pilot(shared, np.zeros(_PILOT), on_event(shared)).efficiency > _LEAST
        return task.lifted(None, integrator).doubted(known.problems) if serves else None
    marginal = integrator.marginal
    whole = Objective.of(marginal, task.runner.on(marginal).logp, with_gradient=False)
    whole = replace(whole, budget=cross_entropy.budget(whole.dim))
    event = replace(whole, density=on_event)
    start = cross_entropy.refitted(whole, replace(bulk, z=bulk.z[marginal.shared]), rng, 1)
    nearness = margins and grouped(lambda z: margins(integrator.lift(z, 1, rng).z))
    try:
        mixture, route = cross_entropy.cross_entropy(whole, event, start, nearness, rng)
    except NoMass:
        return None
    if (fit := Candidate.tried(event, mixture, _PILOT, rng)).efficiency < _LEAST:
        return None
    outer = Fitted(cross_entropy.with_marginals(event, fit, rng), event, route)
    return task.lifted(FrozenProposal.of(outer), integrator).doubted(known.problems)
