"""A proposal for a rare event, by the cross-entropy method (Rubinstein, 1997).

Where the event's graph shows how near a draw came, a rising level leads to it, separately for
each of its branches. Where it does not, the start is widened until the event is hit.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_is.adaptation.candidates import Candidate, NoMass
from pymc_is.adaptation.em import em
from pymc_is.adaptation.maximum_likelihood import fit_flow
from pymc_is.adaptation.mixtures import Component, Defence, FlowMixture
from pymc_is.adaptation.objective import Budget, Field, Objective, Pilot
from pymc_is.proposals.base import Mixture
from pymc_is.proposals.conditional import Warp
from pymc_is.proposals.elliptical import triangular
from pymc_is.proposals.flow import Flow, Layout

_ELITE = 0.1
_MOST_LEVELS = 60
_EVALUATIONS = 54_000  # for up to ten coordinates
_FEWEST_HITS = 100
#: The scales by which the start is widened, one after another.
_WIDENINGS = (1.0, 2.0, 3.5, 6.0, 12.0, 30.0, 100.0)
#: The shares of the budget: for all the levels, and left for the steps after them.
_FOR_LEVELS, _AFTER_LEVELS = 0.7, 0.3
_LEAST_SHARE = 0.05  # of the heaviest branch's, since the levels' masses are rough
_THINNEST = 0.7  # of the start's width
#: A region is lost if wide draws there weigh this many times the mean, and hold this share.
_UNSEEN_WEIGHT, _LOST = 300.0, 0.02


def budget(dim: int) -> Budget:
    return Budget(_EVALUATIONS * max(1.0, dim / 10))


def cross_entropy(
    whole: Objective,
    event: Objective,
    start: FlowMixture,
    margins: Field | None,
    rng: np.random.Generator,
) -> tuple[FlowMixture, str]:
    """A mixture for `event`, which is `whole` where it holds, and the route to it in words."""
    n = 1024 if event.dim <= 10 else 4096
    mixture = margins and _through_levels(whole, start, margins, n, rng)
    if mixture is not None and not _misses_a_region(event, start, mixture, n, rng):
        return mixture, "cross-entropy levels"
    event.budget.left = max(event.budget.left, _EVALUATIONS / 2)
    return _by_widening(event, start, n, rng), "widening, then cross-entropy"


def normalizing(pilot: Pilot) -> Warp:
    """Make each coordinate nearly normal, so that a step outward costs the same in each."""
    weights = pilot.weights.relative
    z, weights = pilot.z[:, weights > 0], weights[weights > 0] / weights.sum()
    centre = z @ weights
    spread = np.sqrt(np.square(z - centre[:, None]) @ weights)
    flow = Flow.gaussian(centre, np.diag(spread), Layout(len(z), 0, shaped=len(z)))
    return Warp(fit_flow(flow, z, weights, 0 * weights, 0.0))


def _misses_a_region(
    objective: Objective, start: FlowMixture, found: FlowMixture, n: int, rng: np.random.Generator
) -> bool:
    """Levels can follow one part of an event and lose another: look with much wider draws."""
    proposal = found.proposal(objective, _exploring(objective))
    own = Pilot.draw(objective, proposal, n // 2, rng)
    wide = Mixture(
        [start.inflated(scale).proposal(objective, Defence()) for scale in (2, 4)], [1, 1]
    )
    far = Pilot.draw(objective, wide, n, rng)
    hit = np.isfinite(far.logp)
    unreached = far.logp[hit] - proposal.logpdf(far.z[:, hit]) > own.weights.log_mean + np.log(
        _UNSEEN_WEIGHT
    )
    mass = np.exp((far.logp - far.logq)[hit][unreached] - own.weights.log_mean).sum() / n
    return bool(unreached.sum() > 2 and mass > _LOST)


def _exploring(objective: Objective) -> Defence:
    return Defence(guard=0.1, scale=1 + 0.6 / np.sqrt(objective.dim))


def refitted(
    objective: Objective, pilot: Pilot, rng: np.random.Generator, most: int = 16
) -> FlowMixture:
    weights = pilot.tempered(max(150.0, 20.0 * objective.dim)).weights
    return em(objective, pilot.z, weights.relative, rng, most)


def _through_levels(
    objective: Objective, start: FlowMixture, margins: Field, n: int, rng: np.random.Generator
) -> FlowMixture | None:
    first = Pilot.draw(objective, start.proposal(objective, _exploring(objective)), n, rng)
    count, found = len(margins(first.z)), []
    for branch in range(count):
        floor = (
            objective.budget.left
            - _FOR_LEVELS * _EVALUATIONS * max(1.0, objective.dim / 10, count / 3) / count
        )
        reached = _climb(objective, start, first, lambda z, b=branch: margins(z)[b], floor, rng)  # type: ignore[misc]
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
    margin: Callable,
    floor: float,
    rng: np.random.Generator,
) -> tuple[FlowMixture, float] | None:
    """A mixture for one branch and the log of its mass, or None if it was out of reach."""
    n, level, least = len(pilot.logp), -np.inf, _THINNEST
    for _ in range(_MOST_LEVELS):
        nearness = np.where(pilot.logp > -np.inf, np.fmax(margin(pilot.z), -np.inf), -np.inf)
        proposed = np.sort(nearness)[int(n * (1 - _ELITE))]
        if proposed <= level < nearness.max():  # a discrete margin moves in steps
            proposed = nearness[nearness > level].min()
        if level < 0 and proposed < 0.7 * level and nearness.max() > 0.05 * proposed:
            least /= 5  # the level stalls though some draws come close: the event is thin
        level = min(proposed, 0.0)
        inside = nearness > level if level == 0 and (nearness > 0).any() else nearness >= level
        elite = replace(pilot, logp=np.where(inside, pilot.logp, -np.inf))
        if elite.weights.ess == 0:
            return None
        mixture = _no_thinner(refitted(objective, elite, rng, most=4), start, least)
        if level == 0:
            return mixture, elite.weights.log_mean
        if objective.budget.left < floor:
            return (mixture, elite.weights.log_mean) if (nearness >= 0).sum() > 5 else None
        pilot = Pilot.draw(objective, mixture.proposal(objective, _exploring(objective)), n, rng)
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
    pilots: list[Pilot] = []
    for scale in _WIDENINGS:
        enough = pilots and np.isfinite(pilots[-1].logp).sum() >= 4 * _FEWEST_HITS
        if not enough:
            pilots.append(
                Pilot.draw(
                    objective, start.inflated(scale).proposal(objective, Defence(0.25)), n, rng
                )
            )
    hits = [int(np.isfinite(pilot.logp).sum()) for pilot in pilots]
    if not max(hits):
        raise NoMass("The event was never hit.")
    pilot = pilots[int(np.argmax(hits))]
    for _ in range(12):
        mixture = refitted(objective, pilot, rng)
        if pilot.weights.ess > 2 * _FEWEST_HITS or objective.budget.left < 0.4 * _EVALUATIONS:
            break
        drawn = Pilot.draw(
            objective, mixture.proposal(objective, _exploring(objective)), 2 * n, rng
        )
        pilot = drawn if drawn.weights.ess else pilot
    return mixture


def with_marginals(objective: Objective, fit: Candidate, rng: np.random.Generator) -> Candidate:
    """Add the product of the event's marginals, which is the classical cross-entropy proposal.

    It is less efficient than the fit, but it reaches the corners and regions that the fit thins.
    """
    if fit.efficiency == 0 or (len(fit.mixture.parts) == 1 and fit.efficiency > 0.6):
        return fit
    (overview,) = refitted(objective, fit.pilot, rng, most=1).parts
    if not objective.tabled.any():
        overview = Component(normalizing(fit.pilot.tempered(500)).flow.widened(1.0, 1.12))
    share = 0.5 if fit.efficiency < 0.4 else 0.12
    mixture = FlowMixture(
        (*fit.mixture.parts, overview), np.append((1 - share) * fit.mixture.shares, share)
    )
    return Candidate.tried(objective, mixture, 2048, rng)
