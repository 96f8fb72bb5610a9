"""Fit a blend to particles, and check a fit against particles that roamed free of it.

A proposal's own draws cannot show mass that it never reaches, such as the far arm of a thin
banana. A Markov chain that starts in the bulk walks there.
"""

from dataclasses import replace

import numpy as np

from pymc_is.adaptation.blend import Blend, Part
from pymc_is.adaptation.clustering import cluster
from pymc_is.adaptation.fitting import fit_flow
from pymc_is.adaptation.goal import Goal
from pymc_is.adaptation.refining import Family, Fit, refine, whitened
from pymc_is.adaptation.walking import wander
from pymc_is.estimators.resampling import systematic

_UNSEEN_WEIGHT = 200.0  # times the mean: a run has only a few such draws, or none
_MENDED = 0.1
LEAK_LIMIT = 0.0009


def fits_to(
    goal: Goal, z: np.ndarray, rng: np.random.Generator, rounds: int = 6, give_up: float = 0.003
) -> list[Fit]:
    """One flow for all the particles, and a mixture unless that is good."""
    n = z.shape[-1]
    even = np.full(n, 1 / n)
    single = cluster(goal, z, even, rng, most=1)
    (part,), family = single.parts, Family.probed(goal, single, rng)
    if part.flow is not None:
        rest = z[~goal.tabled]
        flow = whitened(part.flow, family.order, family.layout(n / 2), rest, even)
        single = replace(
            single, parts=(Part(fit_flow(flow, rest, even, 0 * even, 0.0), part.table),)
        )
    fits = [refine(goal, single, rng, rounds + 3, give_up=give_up, family=family)]
    if (
        (give_up < 0.01 or give_up < fits[0].efficiency)
        and fits[0].efficiency < 0.5
        and not goal.budget.spent
    ):
        several: Blend = cluster(goal, z, even, rng)
        if len(several.parts) > 1:
            fits.append(refine(goal, several, rng, rounds))
    return fits


def audited(goal: Goal, fit: Fit, rng: np.random.Generator) -> tuple[Fit, float]:
    """`fit`, or a better one if it leaks; and the share of the mass that this may still miss."""
    n = 2048 if goal.work < 5000 else 512
    z = fit.pilot.z[:, systematic(fit.pilot.weights.relative, n, rng)]
    effort = float(np.clip(1e9 / (goal.work + 20 * goal.dim), 20 * n, 400 * n))
    mended, worst = False, 0.0
    for last in (False, False, False, False, True):
        z = wander(goal, z, effort, rng)
        logp = goal.logp(z)
        leak = _leak(goal, fit, z, logp)
        worst = max(worst, leak)
        if last or goal.budget.spent or (leak < LEAK_LIMIT and not mended):
            break
        # A mixture is patched exactly where the chains were, so they get longer to get past it.
        mended = leak >= LEAK_LIMIT
        if mended:
            tried = [fit, *(one for one in fits_to(goal, z, rng) if one.efficiency > 0.05)]
            leaks = [max(_leak(goal, one, z, logp), 0.99 * LEAK_LIMIT) for one in tried]
            # Among equals, the fewest parts: one flow extrapolates where patches do not.
            ranks = [
                (a, len(one.blend.parts), -one.efficiency)
                for a, one in zip(leaks, tried, strict=True)
            ]
            fit = tried[ranks.index(min(ranks))]
    # Chains are slow in just the places that leaked. Only a close fit shows that these are mended.
    return fit, leak if fit.misfit < _MENDED else worst


def _leak(goal: Goal, fit: Fit, z: np.ndarray, logp: np.ndarray) -> float:
    logq = fit.blend.proposal(goal, fit.safety(goal, 0)).logpdf(z)
    return float(np.mean(logp - logq > fit.pilot.weights.log_mean + np.log(_UNSEEN_WEIGHT)))
