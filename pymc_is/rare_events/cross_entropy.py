"""A proposal for a rare event, by the cross-entropy method (Rubinstein, 1997).

Where the event's graph shows how near a draw came, a rising level leads to it, separately for
each of its branches. Where it does not, the start is widened until the event is hit.
"""

from dataclasses import replace

import numpy as np

from pymc_is._types import BatchFunction
from pymc_is.adaptation.candidates import Candidate
from pymc_is.adaptation.em import em
from pymc_is.adaptation.maximum_likelihood import fit_flow
from pymc_is.adaptation.mixtures import Component, Defensive, FlowMixture
from pymc_is.adaptation.objective import Budget, Objective, Pilot
from pymc_is.estimators.weights import NoMass
from pymc_is.proposals.conditional import FlowNoise
from pymc_is.proposals.elliptical import triangular
from pymc_is.proposals.flow import Flow, Layout

_ELITE = 0.1  # the share of draws that passes each level, as is usual for the method
_MOST_LEVELS = 60  # at a tenth each, these reach a probability of 1e-60
_EVALUATIONS = 54_000  # some fifty pilots; beyond `_FEW` coordinates, more in proportion
_FEWEST_HITS = 100  # a mixture that is fitted to fewer misses parts of the event
_WIDENINGS = (1.0, 2.0, 3.5, 6.0, 12.0, 30.0, 100.0)  # tried in turn: too wide a start misses too
_FOR_LEVELS, _AFTER_LEVELS = 0.7, 0.3  # of the budget, so that some is left to refine the fit
_LEAST_SHARE = 0.05  # of the heaviest branch's, since the levels' masses are rough
_THINNEST = 0.7  # of the start's width; see `_no_thinner`
_PILOT, _LARGE_PILOT, _FEW = 1024, 4096, 10  # draws a level; beyond `_FEW` coordinates, more
_REFIT_ESS = (150.0, 20.0)  # in all and for each coordinate: tempering to less would fit noise
_COMPONENTS_A_BRANCH, _MOST_REFITS = 4, 12  # the levels need only a rough fit, and PMC follows
#: A level has stalled if it keeps the share `_STALLED` of its distance to the event. If some draw
#: is yet within the share `_CLOSE` of it, the event is thin, and the fit may get `_THINNER`.
_STALLED, _CLOSE, _THINNER = 0.7, 0.05, 5
_ALONE = 0.6  # the efficiency from which one flow needs no marginals beside it
_MARGINALS_SHARE, _ROUGH = (0.5, 0.12), 0.4  # a fit below the efficiency `_ROUGH` needs more
_ENOUGH_ARRIVALS = 5  # in the event, for a climb that ran out of budget to count


def budget(dim: int) -> Budget:
    return Budget(_EVALUATIONS * max(1.0, dim / _FEW))


def cross_entropy(
    whole: Objective,
    event: Objective,
    start: FlowMixture,
    limit_states: BatchFunction | None,
    rng: np.random.Generator,
) -> tuple[FlowMixture, str]:
    """A mixture for `event`, which is `whole` where it holds, and the route to it in words."""
    n = _PILOT if event.dim <= _FEW else _LARGE_PILOT
    mixture = limit_states and _through_levels(whole, start, limit_states, n, rng)
    if mixture is not None:
        return mixture, "cross-entropy levels"
    event.budget.left = max(event.budget.left, _EVALUATIONS / 2)
    return _by_widening(event, start, n, rng), "widening, then cross-entropy"


def normalizing(pilot: Pilot) -> FlowNoise:
    """Make each coordinate nearly normal, so that a step outward costs the same in each."""
    weights = pilot.weights.relative
    z, weights = pilot.z[:, weights > 0], weights[weights > 0] / weights.sum()
    centre = z @ weights
    spread = np.sqrt(np.square(z - centre[:, None]) @ weights)
    flow = Flow.gaussian(centre, np.diag(spread), Layout(len(z), 0, shaped=len(z)))
    return FlowNoise(fit_flow(flow, z, weights, 0 * weights, 0.0))


def _explored(objective: Objective, fit: FlowMixture, n: int, rng: np.random.Generator) -> Pilot:
    wider = Defensive(share=0.1, scale=1 + 0.6 / np.sqrt(objective.dim))
    return Pilot.draw(objective, fit.proposal(objective, wider), n, rng)


def refitted(
    objective: Objective, pilot: Pilot, rng: np.random.Generator, most: int = 16
) -> FlowMixture:
    weights = pilot.tempered(max(_REFIT_ESS[0], _REFIT_ESS[1] * objective.dim)).weights
    return em(objective, pilot.z, weights.relative, rng, most)


def _through_levels(
    objective: Objective,
    start: FlowMixture,
    limit_states: BatchFunction,
    n: int,
    rng: np.random.Generator,
) -> FlowMixture | None:
    first = _explored(objective, start, n, rng)
    count, found = len(limit_states(first.z)), []
    allowed = _FOR_LEVELS * _EVALUATIONS * max(1.0, objective.dim / _FEW, count / 3) / count
    for branch in range(count):
        floor = objective.budget.left - allowed
        reached = _climb(objective, start, first, limit_states, branch, floor, rng)
        found += [reached] if reached else []
    if not found:
        return None
    objective.budget.left = max(objective.budget.left, _AFTER_LEVELS * _EVALUATIONS)
    top = max(mass for _, mass in found)
    shares = np.concatenate([b.shares * max(np.exp(mass - top), _LEAST_SHARE) for b, mass in found])
    return FlowMixture(tuple(part for b, _ in found for part in b.parts), shares / shares.sum())


def _climb(
    objective: Objective,
    start: FlowMixture,
    pilot: Pilot,
    limit_states: BatchFunction,
    branch: int,
    floor: float,
    rng: np.random.Generator,
) -> tuple[FlowMixture, float] | None:
    """A mixture for one branch and the log of its mass, or None if it was out of reach."""
    n, level, least = len(pilot.logp), -np.inf, _THINNEST
    for _ in range(_MOST_LEVELS):
        nearness = np.fmax(limit_states(pilot.z)[branch], -np.inf)
        nearness = np.where(pilot.logp > -np.inf, nearness, -np.inf)
        proposed = np.sort(nearness)[int(n * (1 - _ELITE))]
        if proposed <= level < nearness.max():  # a discrete limit state moves in steps
            proposed = nearness[nearness > level].min()
        if level < 0 and proposed < _STALLED * level and nearness.max() > _CLOSE * proposed:
            least /= _THINNER
        level = min(proposed, 0.0)
        inside = nearness > level if level == 0 and (nearness > 0).any() else nearness >= level
        elite = replace(pilot, logp=np.where(inside, pilot.logp, -np.inf))
        if elite.weights.ess == 0:
            return None
        mixture = _no_thinner(refitted(objective, elite, rng, _COMPONENTS_A_BRANCH), start, least)
        if level == 0 or objective.budget.left < floor:
            arrived = level == 0 or (nearness >= 0).sum() > _ENOUGH_ARRIVALS
            return (mixture, elite.weights.log_mean) if arrived else None
        pilot = _explored(objective, mixture, n, rng)
    return None


def _no_thinner(mixture: FlowMixture, start: FlowMixture, least: float) -> FlowMixture:
    """An elite is a thin slice. A fit as thin as that would creep towards the event."""
    original = start.parts[int(start.shares.argmax())].flow
    parts = []
    for part in mixture.parts:
        if part.flow is not None and original is not None:
            axes, sizes, _ = np.linalg.svd(original.inverse @ part.flow.factor)
            factor = triangular(original.factor @ axes * sizes.clip(min=least))
            part = replace(part, flow=Flow.gaussian(part.flow.centre, factor))
        parts.append(part)
    return replace(mixture, parts=tuple(parts))


def _by_widening(
    objective: Objective, start: FlowMixture, n: int, rng: np.random.Generator
) -> FlowMixture:
    pilots: dict[int, Pilot] = {}  # by their hits
    for scale in _WIDENINGS:
        wide = start.inflated(scale).proposal(objective, Defensive(0.25))
        pilot = Pilot.draw(objective, wide, n, rng)
        pilots.setdefault(int(np.isfinite(pilot.logp).sum()), pilot)
        if max(pilots) >= 4 * _FEWEST_HITS:
            break
    if not max(pilots):
        raise NoMass("The event was never hit.")
    pilot = pilots[max(pilots)]
    for _ in range(_MOST_REFITS):
        mixture = refitted(objective, pilot, rng)
        spent = objective.budget.left < _AFTER_LEVELS * _EVALUATIONS
        if pilot.weights.ess > 2 * _FEWEST_HITS or spent:
            break
        drawn = _explored(objective, mixture, 2 * n, rng)
        pilot = drawn if drawn.weights.ess else pilot
    return mixture


def with_marginals(objective: Objective, fit: Candidate, rng: np.random.Generator) -> Candidate:
    """Add the product of the event's marginals, which is the classical cross-entropy proposal.

    It is less efficient than the fit, but it reaches the corners and regions that the fit thins.
    """
    if fit.efficiency == 0 or (len(fit.mixture.parts) == 1 and fit.efficiency > _ALONE):
        return fit
    (overview,) = refitted(objective, fit.pilot, rng, most=1).parts
    if not objective.tabled.any():
        overview = Component(normalizing(fit.pilot.tempered(500)).flow.widened(1.0, 1.12))
    share = _MARGINALS_SHARE[bool(fit.efficiency >= _ROUGH)]
    shares = np.append((1 - share) * fit.mixture.shares, share)
    mixture = FlowMixture((*fit.mixture.parts, overview), shares)
    return Candidate.tried(objective, mixture, 2048, rng)
