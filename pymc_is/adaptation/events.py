"""A proposal for a rare event, by the cross-entropy method (Rubinstein, 1997).

Where the event's graph shows how near a draw came, a rising level leads to it, separately for
each of its branches. Where it does not, the start is widened until the event is hit. A search
for separate regions, which needs no graph, then covers what the fit has lost.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_is.adaptation.adapted import Adapted, NoMass
from pymc_is.adaptation.blend import Blend, Part, Safety
from pymc_is.adaptation.clustering import cluster
from pymc_is.adaptation.fitting import fit_flow
from pymc_is.adaptation.goal import Budget, Field, Goal, Pilot
from pymc_is.adaptation.rays import Whitening
from pymc_is.adaptation.refining import Family, Fit, refine
from pymc_is.adaptation.regions import Regions, find_regions, share_for
from pymc_is.proposals.base import Mixture
from pymc_is.proposals.conditional import Warp
from pymc_is.proposals.elliptical import triangular
from pymc_is.proposals.flow import Flow, Layout

_ELITE = 0.1
_MOST_LEVELS = 60
_EVALUATIONS = 54_000  # for up to ten coordinates
_FEWEST_HITS = 100
#: Each branch that is climbed costs several pilots, and a flow in the fit.
MOST_CLIMBS = 12
RAYS_SUFFICE = 0.03  # the efficiency at which many regions are left to their rays alone


def aim_at_event(
    start: Adapted,
    log_size: Callable[[np.ndarray, np.ndarray], np.ndarray],
    margins: Field | None,
    rng: np.random.Generator,
) -> Adapted:
    """Fit `log_size` of a point and the density of `start` there, which is -inf off the event."""

    def flat(points: np.ndarray) -> np.ndarray:
        return points if start.chart is None else start.chart.to_flat(points)[0]

    budget = Budget(_EVALUATIONS * max(1.0, start.goal.dim / 10))
    whole = replace(start.goal, budget=budget, price=1.0, gradient=None)
    goal = replace(whole, density=lambda z: log_size(flat(z), start.goal.density(z)))
    bendable = start.chart is None and goal.dim > 1 and not goal.discrete.any()
    warp, bulk, origin = None, start.fit.pilot, start.fit.blend
    if bendable:
        warp = _warp(bulk)
        bulk, whole, goal = _moved(bulk, warp), whole.on_chart(warp), goal.on_chart(warp)
        origin = _refitted(goal, bulk, rng, 1)

    def nearness(z: np.ndarray) -> np.ndarray:
        assert margins is not None
        return margins(flat(z) if warp is None else warp.to_flat(z)[0])

    # The search has a limit of its own, and must not starve the fit.
    apart, frame = replace(goal, price=0.0), Whitening.of(bulk.z, bulk.weights.relative)
    regions = find_regions(apart, frame, margins and nearness, rng)
    fit, route = _to_many(apart, regions, rng), "design points"
    if fit is None:
        try:
            fit, route = _fitted(whole, goal, origin, margins and nearness, rng)
        except NoMass:
            if regions is None:
                raise
            fit = Fit.tried(goal, origin, 1024, rng)
    adapted = Adapted(fit, goal, route, warp or start.chart, start.problems)
    return adapted if regions is None else _patched(adapted, regions, rng)


def _to_many(goal: Goal, regions: Regions | None, rng: np.random.Generator) -> Fit | None:
    """One rough fit to all the regions, if they are too many to fit singly and rays serve."""
    if regions is None or len(regions) <= MOST_CLIMBS or regions.late.any():
        return None
    pilot = Pilot.draw(goal, regions.rays(), 4096, rng)
    if pilot.efficiency < RAYS_SUFFICE:
        return None
    return Fit.tried(goal, _refitted(goal, pilot, rng, most=1), 1024, rng)


def _patched(adapted: Adapted, regions: Regions, rng: np.random.Generator) -> Adapted:
    goal, fit = replace(adapted.goal, price=0.0), adapted.fit
    share, doubts = share_for(goal, regions, fit.blend.proposal(goal, fit.safety(goal, 0)), rng)
    if not share:
        return adapted
    return replace(
        adapted,
        route=f"{adapted.route}, with rays to {len(regions)} regions",
        problems=(*adapted.problems, *doubts),
        patch=(regions.rays(), share),
    )


def _fitted(
    whole: Goal, goal: Goal, origin: Blend, margins: Field | None, rng: np.random.Generator
) -> tuple[Fit, str]:
    """A fit to `goal`, which is `whole` on the event, and the route to it."""
    n, route = 1024 if goal.dim <= 10 else 4096, "cross-entropy levels"
    blend = margins and _through_levels(whole, origin, grouped(margins), n, rng)
    if blend is None or _misses_a_region(goal, origin, blend, n, rng):
        goal.budget.left = max(goal.budget.left, _EVALUATIONS / 2)
        blend, route = _by_widening(goal, origin, n, rng), "widening, then cross-entropy"
    dim = int((~goal.tabled).sum())
    # An event's wall is seldom along an axis. With principal axes it is across the last one.
    family = Family(dim, goal.heavy, goal.heavy, dim, None if goal.heavy == dim else np.arange(dim))
    fit = refine(goal, blend, rng, rounds=6, family=family)
    # Next to a wall, widening only wastes draws.
    return replace(_with_overview(goal, fit, rng), misfit=0.05), route


def grouped(margins: Field) -> Field:
    """`margins`, or only their largest where they are too many to follow singly."""

    def few(z: np.ndarray) -> np.ndarray:
        rows = margins(z)
        return rows if len(rows) <= MOST_CLIMBS else np.fmax.reduce(rows, keepdims=True)

    return few


def _warp(pilot: Pilot) -> Warp:
    """Make each coordinate nearly normal, so that a step outward costs the same in each."""
    weights = pilot.weights.relative
    z, weights = pilot.z[:, weights > 0], weights[weights > 0] / weights.sum()
    centre = z @ weights
    spread = np.sqrt(np.square(z - centre[:, None]) @ weights)
    flow = Flow.gaussian(centre, np.diag(spread), Layout(len(z), 0, shaped=len(z)))
    return Warp(fit_flow(flow, z, weights, 0 * weights, 0.0))


def _moved(pilot: Pilot, warp: Warp) -> Pilot:
    points, gain = warp.from_flat(pilot.z)
    return Pilot(points, pilot.logq - gain, pilot.logp - gain)


def _misses_a_region(
    goal: Goal, start: Blend, found: Blend, n: int, rng: np.random.Generator
) -> bool:
    """Levels can follow one part of an event and lose another: look with much wider draws."""
    proposal = found.proposal(goal, _exploring(goal))
    own = Pilot.draw(goal, proposal, n // 2, rng)
    wide = Mixture([start.inflated(scale).proposal(goal, Safety()) for scale in (2, 4)], [1, 1])
    far = Pilot.draw(goal, wide, n, rng)
    hit = np.isfinite(far.logp)
    unreached = far.logp[hit] - proposal.logpdf(far.z[:, hit]) > own.weights.log_mean + np.log(300)
    mass = np.exp((far.logp - far.logq)[hit][unreached] - own.weights.log_mean).sum() / n
    return bool(unreached.sum() > 2 and mass > 0.02)


def _exploring(goal: Goal) -> Safety:
    return Safety(guard=0.1, scale=1 + 0.6 / np.sqrt(goal.dim))


def _refitted(goal: Goal, pilot: Pilot, rng: np.random.Generator, most: int = 16) -> Blend:
    weights = pilot.tempered(max(150.0, 20.0 * goal.dim)).weights
    return cluster(goal, pilot.z, weights.relative, rng, most)


def _through_levels(
    goal: Goal, start: Blend, margins: Field, n: int, rng: np.random.Generator
) -> Blend | None:
    first = Pilot.draw(goal, start.proposal(goal, _exploring(goal)), n, rng)
    count, found = len(margins(first.z)), []
    for branch in range(count):
        floor = goal.budget.left - 0.7 * _EVALUATIONS * max(1.0, goal.dim / 10, count / 3) / count
        reached = _climb(goal, start, first, lambda z, b=branch: margins(z)[b], floor, rng)  # type: ignore[misc]
        found += [reached] if reached else []
    if not found:
        return None
    goal.budget.left = max(goal.budget.left, 0.3 * _EVALUATIONS)
    top = max(mass for _, mass in found)
    shares = np.concatenate([b.shares * max(np.exp(mass - top), 0.05) for b, mass in found])
    return Blend(tuple(part for b, _ in found for part in b.parts), shares / shares.sum())


def _climb(
    goal: Goal, start: Blend, pilot: Pilot, margin: Callable, floor: float, rng: np.random.Generator
) -> tuple[Blend, float] | None:
    """A blend for one branch and the log of its mass, or None if it was out of reach."""
    n, level, least = len(pilot.logp), -np.inf, 0.7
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
        blend = _no_thinner(_refitted(goal, elite, rng, most=4), start, least)
        if level == 0:
            return blend, elite.weights.log_mean
        if goal.budget.left < floor:
            return (blend, elite.weights.log_mean) if (nearness >= 0).sum() > 5 else None
        pilot = Pilot.draw(goal, blend.proposal(goal, _exploring(goal)), n, rng)
    return None


def _no_thinner(blend: Blend, start: Blend, least: float) -> Blend:
    """An elite is a thin slice. A fit as thin as that would creep towards the event."""
    original = start.parts[int(start.shares.argmax())].flow
    parts = []
    for part in blend.parts:
        if part.flow is not None and original is not None:
            axes, sizes, _ = np.linalg.svd(original.inverse @ part.flow.factor)
            factor = triangular(original.factor @ axes * sizes.clip(min=least))
            part = replace(part, flow=Flow.gaussian(part.flow.centre, factor))
        parts.append(part)
    return replace(blend, parts=tuple(parts))


def _by_widening(goal: Goal, start: Blend, n: int, rng: np.random.Generator) -> Blend:
    pilots: list[Pilot] = []
    for scale in (1.0, 2.0, 3.5, 6.0, 12.0, 30.0, 100.0):
        enough = pilots and np.isfinite(pilots[-1].logp).sum() >= 4 * _FEWEST_HITS
        if not enough:
            pilots.append(
                Pilot.draw(goal, start.inflated(scale).proposal(goal, Safety(0.25)), n, rng)
            )
    hits = [int(np.isfinite(pilot.logp).sum()) for pilot in pilots]
    if not max(hits):
        raise NoMass("The event was never hit.")
    pilot = pilots[int(np.argmax(hits))]
    for _ in range(12):
        blend = _refitted(goal, pilot, rng)
        if pilot.weights.ess > 2 * _FEWEST_HITS or goal.budget.left < 0.4 * _EVALUATIONS:
            break
        drawn = Pilot.draw(goal, blend.proposal(goal, _exploring(goal)), 2 * n, rng)
        pilot = drawn if drawn.weights.ess else pilot
    return blend


def _with_overview(goal: Goal, fit: Fit, rng: np.random.Generator) -> Fit:
    """Add the product of the event's marginals, which is the classical cross-entropy proposal.

    It is less efficient than the fit, but it reaches the corners and regions that the fit thins.
    """
    if fit.efficiency == 0 or (len(fit.blend.parts) == 1 and fit.efficiency > 0.6):
        return fit
    (overview,) = _refitted(goal, fit.pilot, rng, most=1).parts
    if not goal.tabled.any():
        overview = Part(_warp(fit.pilot.tempered(500)).flow.widened(1.0, 1.12))
    share = 0.5 if fit.efficiency < 0.4 else 0.12
    blend = Blend((*fit.blend.parts, overview), np.append((1 - share) * fit.blend.shares, share))
    return Fit.tried(goal, blend, 2048, rng)
