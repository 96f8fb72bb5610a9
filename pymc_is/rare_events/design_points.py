"""Find the separate regions of a rare event from its truth values alone, and cover them all.

Each region is known by its design point, the one nearest to the bulk. Hasofer and Lind's
(1974) iteration leads there from any point of the region, with the boundary's normal found by
bisection.
"""

from dataclasses import replace

import numpy as np

from pymc_is._types import BatchFunction
from pymc_is.adaptation.objective import Budget, Objective, Pilot
from pymc_is.doubts import Doubts, Kind
from pymc_is.proposals.base import Mixture, Proposal, log_sum
from pymc_is.rare_events.rays import Regions, Whitening

_RADII = np.array([3.0, 6.0, 10.0, 20.0, 60.0, 1000.0])  # in sds; heavy tails need the last
_SCALES = np.array([1.5, 2.0, 3.0, 4.0, 6.0, 10.0])  # in sds, of random seeds: the depth is unknown
_BISECTIONS, _MOST_TURNS = 9, 5  # to 1 in 500: a rough design point serves, as a ray is wide
_NUDGE, _STEEPEST = 0.3, 4.0  # in sds along a boundary, to measure its slope; steeper is a corner
_ALIKE = 0.95  # the cosine from which two design points are one, as one ray covers both
#: A point is put down to a known region if it is this share of the way to that one's tangent plane.
_EXPLAINED = 0.9
_NEGLIGIBLE = 12.0  # in log mass: six millionths of the heaviest, which no error would show
#: The search's evaluations: for each squared coordinate, which allows a few regions along each
#: axis, then at least and at most.
_EFFORT, _EFFORT_RANGE = 70, (2_000, 1_000_000)
UNSEEN_WEIGHT = 300.0  # times the mean weight: a run all but never draws where it is so high
RAYS_SUFFICE = 0.03  # the efficiency from which rays alone beat annealing many regions apart
_NEW_DIRECTION = 0.7  # seeds within this cosine probably share a region, so one waits a round
_SHARES = np.array([0.0, 0.1, 0.5, 0.9])  # of the draws, for rays: a pilot tells no finer
_CLEAR_GAIN = 1.5  # in the weights' second moment, to repay the less even points of a mixture
LOST = 0.002  # a share of the mass that would show beside a run's error


def find_regions(
    objective: Objective,
    whitening: Whitening,
    limit_states: BatchFunction | None,
    rng: np.random.Generator,
) -> Regions | None:
    """Where `objective` is not zero. None if it is never hit, or is hit at the centre."""
    budget = Budget(float(np.clip(_EFFORT * objective.dim**2, *_EFFORT_RANGE)))
    objective = replace(objective, budget=budget, price=1.0)

    def logp(x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            found = objective.logp(whitening.points(x.reshape(len(x), -1)))
        return found.reshape(x.shape[1:])

    def inside(x: np.ndarray) -> np.ndarray:
        return logp(x) > -np.inf

    if inside(np.zeros((objective.dim, 1)))[0]:
        return None
    seeds = _seeds(whitening, limit_states, rng)
    seeds = seeds[:, inside(seeds)]
    seeds = seeds[:, np.argsort(np.linalg.norm(seeds, axis=0), kind="stable")]
    found, before, size = np.zeros((objective.dim, 0)), 0, 2
    while seeds.size and not (budget.spent and found.size):
        affordable = int(budget.left / (2 * _BISECTIONS * (objective.dim + 6)))
        chosen = _unlike(seeds, _NEW_DIRECTION, max(min(size, affordable), 2))
        reached = _descend(inside, seeds[:, chosen])
        before, found = found.shape[-1], np.hstack([found, reached])
        seeds = np.delete(seeds, chosen, axis=1)
        beyond = reached.T @ seeds > _EXPLAINED * np.square(reached).sum(axis=0)[:, None]
        seeds, size = seeds[:, ~beyond.any(axis=0)], 2 * size
    if not found.size:
        return None
    kept = _unlike(found, _ALIKE, found.shape[-1])
    return _profiled(logp, whitening, found[:, kept], (kept >= before) & bool(seeds.size))


def _seeds(
    space: Whitening, limit_states: BatchFunction | None, rng: np.random.Generator
) -> np.ndarray:
    """Points along each axis and up each limit state's slope, and widely spread ones."""
    dim = len(space.centre)
    directions = np.hstack([np.eye(dim), -np.eye(dim)])
    if limit_states is not None:
        with np.errstate(all="ignore"):
            slopes = np.subtract(*np.split(limit_states(space.points(directions)), 2, axis=1)).T
            slopes /= np.linalg.norm(slopes, axis=0)
        directions = np.hstack([directions, slopes[:, np.isfinite(slopes).all(axis=0)]])
    n = int(np.clip(64 * dim, 256, 4096))
    spread = rng.standard_normal((dim, n)) * np.resize(_SCALES, n)
    return np.hstack([(directions[..., None] * _RADII).reshape(dim, -1), spread])


def _unlike(x: np.ndarray, cosine: float, most: int) -> np.ndarray:
    """The first `most` columns whose directions are not within `cosine` of an earlier one's."""
    units, free = x / np.linalg.norm(x, axis=0), np.ones(x.shape[-1], bool)
    chosen: list[int] = []
    while free.any() and len(chosen) < most:
        chosen.append(int(free.argmax()))
        free &= units[:, chosen[-1]] @ units < cosine
    return np.array(chosen)


def _boundary(inside: BatchFunction, out: np.ndarray, within: np.ndarray, steps: int) -> np.ndarray:
    """How far along the way from `out` to `within` the region begins, as a share of it."""
    share = np.ones(within.shape[1:])
    for step in 0.5 ** np.arange(1, steps + 1):
        share -= step * inside(out + (share - step) * (within - out))
    return share


def _descend(inside: BatchFunction, x: np.ndarray) -> np.ndarray:
    """From points of the regions to their design points."""
    dim, turns = len(x), np.array([1.0, 0.5, 0.2])
    x = x * _boundary(inside, 0 * x, x, 2 * _BISECTIONS)
    active = np.arange(x.shape[-1] if dim > 1 else 0)
    for _ in range(_MOST_TURNS):
        if not len(active):
            break
        radius = np.linalg.norm(x[:, active], axis=0)
        unit = x[:, active] / radius
        nudged = x[:, active, None] + _NUDGE * np.eye(dim)[:, None]
        reach = _NUDGE * _STEEPEST * unit[..., None]
        share = _boundary(inside, nudged - reach, nudged + reach, _BISECTIONS)
        normal = (0.5 + 0.5 ** (_BISECTIONS + 1) - share).T
        normal /= np.linalg.norm(normal, axis=0)
        # At a corner the full turn leaves the region, so lesser ones are tried too.
        trials = unit[..., None] + (normal - unit)[..., None] * turns
        trials *= radius[:, None] / (np.linalg.norm(trials, axis=0) + 1e-300)
        share = _boundary(inside, 0 * trials, trials, _BISECTIONS + 2)
        best, gain = share.argmin(axis=1), share.min(axis=1)
        x[:, active[gain < 1]] = (trials[:, np.arange(len(active)), best] * gain)[:, gain < 1]
        active = active[gain < 0.99]
    return x


def _profiled(
    logp: BatchFunction, whitening: Whitening, x: np.ndarray, late: np.ndarray
) -> Regions | None:
    """Measure the mass beyond each design point, and how far it extends."""
    radii = np.linalg.norm(x, axis=0)
    units, beyond = x / radii, np.geomspace(1e-3, 1e3, 32)
    logs = logp(units[..., None] * (radii[:, None] + beyond)) + np.log(beyond)
    masses = log_sum(logs.T)
    kept = masses > masses.max() - _NEGLIGIBLE
    if not kept.any():
        return None
    typical = np.exp(np.exp(logs[kept] - masses[kept, None]) @ np.log(beyond))
    places = radii[kept] + typical
    return Regions(whitening, units[:, kept], places, 1.5 * typical, masses[kept], late[kept])


def share_for(
    objective: Objective, regions: Regions, fitted: Proposal, rng: np.random.Generator
) -> tuple[float, Doubts]:
    """The share of the draws that `regions` need beside `fitted`, and the doubts that remain."""
    rays = regions.rays()
    n = 2048 if objective.dim <= 12 else 8192
    pilot = Pilot.draw(objective, Mixture([fitted, rays], [1, 1]), n, rng)
    held = pilot.weights.relative > 0
    if not held.any():
        return 0.0, ()
    z, mass = pilot.z[:, held], pilot.weights.relative[held] / n
    logp = pilot.logp[held] - pilot.weights.log_mean

    def ratio(proposal: Proposal) -> np.ndarray:
        return np.exp(np.fmax(proposal.logpdf(z) - logp, -300).clip(max=300))

    own, theirs = ratio(fitted), ratio(rays)
    moments = np.array([mass @ (1 / ((1 - s) * own + s * theirs)) for s in _SHARES])
    # Mixing also spoils the evenness of the points, so it must be a clear gain.
    if moments[0] < _CLEAR_GAIN * moments.min() and mass @ (own < 1 / UNSEEN_WEIGHT) < LOST / 10:
        return 0.0, ()
    share, doubts = float(_SHARES[1 + moments[1:].argmin()]), []
    if regions.late.any():
        early = own + (0 if regions.late.all() else ratio(regions.rays(~regions.late)))
        if mass @ (early < 1 / UNSEEN_WEIGHT) > LOST:
            doubts += Kind.MISSED_MASS.doubts(
                "The search kept finding separate regions of the event or constraint, so some "
                "were probably missed. Split it into parts, and estimate each of them."
            )
    return share, tuple(doubts)
