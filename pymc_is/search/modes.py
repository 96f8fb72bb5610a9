"""The stages that treat modes as strata: find them, and fit or anneal each on its own."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from pymc_is._types import BatchFunction
from pymc_is.adaptation import laplace
from pymc_is.adaptation.candidates import Candidate
from pymc_is.adaptation.mixtures import FlowMixture
from pymc_is.adaptation.objective import Objective
from pymc_is.adaptation.pmc import pmc
from pymc_is.annealing.proposal import Annealed, Continued
from pymc_is.annealing.schedule import frozen, pilot_run
from pymc_is.annealing.warmup import CHAINS, Warm, warm_up
from pymc_is.multimodal.clusters import clusters_of, disagree
from pymc_is.multimodal.finding import Landscape
from pymc_is.multimodal.leverage import with_leverage
from pymc_is.proposals.modes import Modes, Region
from pymc_is.samplers.annealed import Annealer, ByMode
from pymc_is.samplers.base import Sampler
from pymc_is.samplers.wrappers import Copies
from pymc_is.search import groups
from pymc_is.search.findings import FEW
from pymc_is.search.task import Task
from pymc_is.structure.branches import forcings
from pymc_is.structure.symmetry import Symmetry, differ, images

_MATTERS = 1e-3  # a mode that moves a mean by so many sds shows, so its own fit must be good
_LEAST_SHARE = 0.01  # of the draws, so that a light mode's own weight has an error bar
#: Draws for one mode and for all, and PMC's rounds for each: few, as every mode pays them.
_LOOK, _PILOT, _ROUNDS = 512, 4096, 3
#: Past FEW coordinates, annealing is quicker than refining a look below this efficiency.
_PROMISING = 0.3
#: Student-ts from heavy to nearly normal, and the misfit within which refining one gains little.
_DFS, _CLOSE = (3.0, 6.0, 15.0), 0.25
MOST_STRATA = 16  # that are annealed: each takes a warm-up, and the same number of particles
_LIGHT = 9.0  # in log pull: a stratum so far below the heaviest is within the evidence's error
#: Two warm-ups are of one mode within this distance, and this for each coordinate's noise.
_SAME, _NOISE = 0.5, 0.02
#: The unseen share, and the temperatures for one mode, beyond which weighing is hopeless.
MOST_UNSEEN, _MOST_TEMPERATURES = 0.05, 500
_OVERLAP = 1.5 / CHAINS  # the share of states in the other's region: more than one stray chain's
_FAR = 4.5  # sds in a coordinate or the log density, or mean square: no tail of a mode goes there
_MOSTLY = 0.7  # the share of some points that must be so far out, for them to be no mere tail
_IMAGE_SPREAD = 0.1  # of the chains' own, about an image, which is a typical point already
_PROBES = 16  # points that rule out most false symmetries cheaply, before the trials below
#: Points at which a symmetry must hold before annealing relies on it, in batches: as many as a run
#: has states, so that its own check of each seldom fails. And their blur, in each coordinate's sds.
_TRIALS, _BATCH, _BLUR = 16, 1024, 0.5


def _times(density: BatchFunction, log_factor: BatchFunction, z: np.ndarray) -> np.ndarray:
    return density(z) + log_factor(z)


def folded(objective: Objective, modes: Modes) -> Objective:
    if not modes.symmetry:
        return objective
    return replace(objective, density=partial(_times, objective.density, modes.log_fold))


def fitted_singly(
    objective: Objective, landscape: Landscape, rng: np.random.Generator, hopeless: float
) -> tuple[Candidate, float]:
    """A mixture of each mode's own fit, weighed by its evidence; and the worst one's efficiency.

    A first look at all of them shows whether fitting can succeed.
    """
    modes, owns, fits = landscape.partition, [], []
    hopeless = hopeless if objective.dim <= FEW else _PROMISING
    for k, (mode, pull) in enumerate(zip(landscape.modes, landscape.pulls, strict=True)):
        density = partial(_times, objective.density, partial(_log_share, modes, k))
        owns.append(replace(objective, density=density))
        fits.append(look := _first_look(owns[-1], mode, rng))
        if pull > _MATTERS and look.efficiency < hopeless:
            rough = Candidate.tried(objective, laplace.at_modes(landscape.modes), _LOOK, rng)
            return rough, look.efficiency
    for k, look in enumerate(fits):
        if not look.mixture.parts[0].df:
            fits[k] = pmc(owns[k], look.mixture, rng, _ROUNDS, hopeless)
    shares = special.softmax([max(fit.pilot.weights.log_mean, -1e300) for fit in fits])
    least = landscape.shares * [fit.efficiency < 0.5 for fit in fits]
    matter = np.maximum(shares, least) * [mode.leverage for mode in landscape.modes] > _MATTERS
    worst = min(fit.efficiency for fit, matters in zip(fits, matter, strict=True) if matters)
    shares = np.maximum(shares, min(_LEAST_SHARE, 0.1 / len(fits)))
    mixture = FlowMixture(tuple(fit.mixture.parts[0] for fit in fits), shares / shares.sum())
    return Candidate.tried(objective, mixture, _PILOT, rng), worst


def _log_share(modes: Modes, k: int, z: np.ndarray) -> np.ndarray:
    return modes.log_shares(z)[k]


def _first_look(objective: Objective, mode: laplace.Mode, rng: np.random.Generator) -> Candidate:
    """The mode's Gaussian, or a Student-t if that fits closely: a flow cannot follow a tail that
    all coordinates enter together."""
    gaussian = laplace.at_modes([mode])
    look = Candidate.tried(objective, gaussian, _LOOK, rng)
    if look.misfit < _CLOSE:
        return look
    heavy = (replace(gaussian, parts=(replace(gaussian.parts[0], df=df),)) for df in _DFS)
    best = min((Candidate.tried(objective, x, _LOOK, rng) for x in heavy), key=lambda x: x.misfit)
    return best if best.misfit < _CLOSE else look


@dataclass(frozen=True)
class Sighting:
    """What warm-up shows: each cluster's states, brought into one copy, and points to climb from.

    `others` are images of the chains that are no exact copies.
    """

    clusters: list[np.ndarray]
    symmetry: Symmetry
    others: np.ndarray
    has_branches: bool

    @classmethod
    def by(cls, task: Task, warm: Warm, folds: bool = True) -> "Sighting":
        target, states, density = task.target, warm.states, warm.path.density
        best = int(warm.chains.logp.argmax())
        moves, points, level = images(target, density.logp, warm.chains.z[:, best])
        symmetry = Symmetry()
        if folds and level.any():
            probes = np.hstack([warm.chains.z[:, :_PROBES], task.scattered(_PROBES)])
            equal = [move for move, same in zip(moves, level, strict=True) if same]
            symmetry = Symmetry.among(target.space, equal, density.logp, probes)
        if symmetry:
            first = Modes((Region(states[..., best].mean(axis=1), _within(states)),), symmetry)
            flat = states.reshape(len(states), -1)
            states = first.in_first(flat).reshape(states.shape)
        clusters = clusters_of(density, states, ~target.space.discrete)
        others = points[:, symmetry.lacks(moves)]
        return cls([states[..., x] for x in clusters], symmetry, others, bool(forcings(target)))

    @property
    def is_plain(self) -> bool:
        return len(self.clusters) == 1 and not self.symmetry

    @property
    def is_crowded(self) -> bool:
        """Whether nearly every chain is on its own."""
        return len(self.clusters) > 3 * MOST_STRATA

    @property
    def suggests_modes(self) -> bool:
        return not self.is_plain or self.has_branches or bool(self.others.size)

    @property
    def starts(self) -> np.ndarray:
        return np.column_stack([x[:, -1, 0] for x in self.clusters[:MOST_STRATA]])


def _within(states: np.ndarray) -> np.ndarray:
    return np.sqrt(states.var(axis=1).mean(axis=1)) + 1e-100


def each_annealed(
    task: Task, warm: Warm, seen: Sighting, landscape: Landscape | None
) -> Sampler | None:
    """A stratum for each mode, or else chains that go on without weights. None if there is only the
    mode that `warm` is in."""
    several = landscape is not None and not landscape.is_simple
    if landscape and several and not landscape.explains(pilot_run(warm, task.rng).log_mass):
        landscape, several = None, False
    if not (seen.suggests_modes or several):
        return None
    # The landscape lists no copies, so no smaller group than its own would restore them.
    symmetry = max([x.symmetry for x in (landscape, seen) if x], key=lambda x: x.order)
    if symmetry and not _holds(task, symmetry, warm, landscape):
        seen, symmetry = Sighting.by(task, warm, folds=False), Symmetry()
        landscape = landscape and landscape.unfolded()
    warms = _warm_in_each(task, warm, seen, landscape, symmetry)
    if seen.is_plain and len(warms) == 1 and not symmetry:
        return None
    sampler = _strata(task, warms, seen, landscape, symmetry) or _uncounted(task, warm, symmetry)
    return sampler.doubted(groups.unweighed(task, sampler, warm))


def _warm_in_each(
    task: Task, warm: Warm, seen: Sighting, landscape: Landscape | None, symmetry: Symmetry
) -> list[Warm]:
    """None at all if the modes cannot be counted."""
    if not (count := _count(warm, seen, landscape)):
        return []
    task.show(description="Warm-up in each mode")
    space = task.target.space
    # Chains that lie in several modes at once are no stratum.
    warms = [warm] * (seen.is_plain and not (count > 1 and disagree(warm.states)))
    starts = (_if_new(task, x, warms, symmetry) for x in _candidates(task, seen, landscape))
    for tried, points in enumerate(x for x in starts if x is not None):
        own = warm_up(task.runner.density, space.discrete, space.owners, points, task.rng)
        if tried == 2 * MOST_STRATA or len(warms) == MOST_STRATA:
            return []
        if not seen.is_plain and disagree(own.states):
            return []
        warms += [own] * all(_separate(own.points, x.points) for x in warms)
    return warms or [warm] * seen.is_plain


def _count(warm: Warm, seen: Sighting, landscape: Landscape | None) -> int:
    """The modes that matter, or zero if they are too many or more keep turning up."""
    count = max(len(seen.clusters), int((landscape.pulls > _MATTERS).sum()) if landscape else 0)
    unsettled = not seen.is_plain or disagree(warm.states)
    endless = _unseen(seen, landscape) > MOST_UNSEEN and unsettled
    return 0 if count > MOST_STRATA or endless else count


def _if_new(
    task: Task, points: np.ndarray, warms: list[Warm], symmetry: Symmetry
) -> np.ndarray | None:
    """Starts for chains among the points, unless those are mostly in a mode that is known."""
    if warms:
        known = Modes(tuple(_plain(Region.of(x.points)) for x in warms), symmetry)
        points = known.applied([np.resize(x[0], len(x)) for x in known.nearest(points)], points)
        if _are_elsewhere(task, points, warms).mean() < _MOSTLY:
            return None
    return points[:, task.rng.integers(points.shape[-1], size=CHAINS)]


def _strata(
    task: Task, warms: list[Warm], seen: Sighting, landscape: Landscape | None, symmetry: Symmetry
) -> Sampler | None:
    if not warms:
        return None
    paths = [frozen(own, task.rng, aimed=True) for own in warms]
    masses = np.array([path.pilot_run.log_mass for path in paths])
    order = np.argsort(-masses)
    kept = order[(masses + np.log(_leverage(task, warms, masses)))[order] > masses.max() - _LIGHT]
    if not seen.is_plain and max(paths[k].n_temperatures for k in kept) > _MOST_TEMPERATURES:
        return None
    regions = tuple(Region.of(warms[k].points) for k in kept)
    modes = Modes(regions, symmetry, _unseen(seen, landscape))
    parts = tuple(Annealer(_restricted(paths[k], modes, i)) for i, k in enumerate(kept))
    inner = ByMode(parts, masses[kept]) if parts[1:] else parts[0]
    doubts = landscape.doubts if landscape else ()
    return Copies(inner, modes, description="annealed in each mode", problems=doubts)


def _holds(task: Task, symmetry: Symmetry, warm: Warm, landscape: Landscape | None) -> bool:
    """Whether many points about the chains and the modes are as high as a random copy of each.

    They are blurred, as no state lies in a hole that only its own copy has.
    """
    space, rng, states = task.target.space, task.rng.spawn(1)[0], warm.points
    copies = Modes((), symmetry)
    blur = _BLUR * (_within(warm.states) * ~space.discrete)[:, None]
    pairs = zip(landscape.modes, landscape.pulls, strict=True) if landscape else ()
    found = [mode for mode, pull in pairs if pull > np.exp(-_LIGHT)]
    for i in range(_TRIALS):
        noise = rng.standard_normal((space.dim, _BATCH))
        z = states[:, rng.integers(states.shape[-1], size=_BATCH)] + blur * noise
        for k, mode in enumerate(found if i % 2 else ()):
            z[:, k :: len(found)] = mode.centre[:, None] + mode.factor @ noise[:, k :: len(found)]
        own, copied = (task.logp(x) for x in (z, copies.dealt(z, rng.random(_BATCH), rng)))
        if differ(own, copied).any():
            return False
    return True


def _leverage(task: Task, warms: list[Warm], masses: np.ndarray) -> list[float]:
    regions = (Region.of(warm.points) for warm in warms)
    modes = [
        laplace.Mode(x.centre, np.diag(x.sd), mass - np.log(x.sd).sum(), True, 0)
        for x, mass in zip(regions, masses, strict=True)
    ]
    return [mode.leverage for mode in with_leverage(modes, task.target)]


def _separate(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether two warm-ups are of different modes, unless chains pass between them both ways.

    Traffic one way shows only that some chains fell into the other mode, not that it is weighed.
    """
    both = Modes((_plain(Region.of(a)), _plain(Region.of(b))))
    strays = (np.exp(both.log_shares(z)[1 - k]).mean() for k, z in enumerate((a, b)))
    distance = both.regions[0].distance(both.regions[1])
    return min(strays) < _OVERLAP and distance > _SAME + _NOISE * len(a)


def _plain(region: Region) -> Region:
    return Region(region.centre, region.sd)


def _unseen(seen: Sighting, landscape: Landscape | None) -> float:
    """The landscape's estimate, or else the share of the chains that are alone in their mode."""
    sizes = np.array([x.shape[-1] for x in seen.clusters])
    return landscape.unseen if landscape else float((sizes == 1).sum() / sizes.sum())


def _candidates(task: Task, seen: Sighting, landscape: Landscape | None) -> list[np.ndarray]:
    """Points about each mode, or else each image of the chains; and then those of each chain."""
    continuous, rng = ~task.target.space.discrete[:, None], task.rng
    noise = rng.standard_normal((len(continuous), CHAINS)) * continuous
    if landscape is None:
        spread = _IMAGE_SPREAD * _within(seen.clusters[0])[:, None] * noise
        found = [x[:, None] + spread for x in seen.others.T[:MOST_STRATA]]
    else:
        pairs = zip(landscape.modes, landscape.pulls, strict=True)
        heavy = [mode for mode, pull in pairs if pull > np.exp(-_LIGHT)]
        found = [mode.centre[:, None] + mode.factor @ noise for mode in heavy]
    found = [z[:, np.isfinite(task.logp(z))] for z in found]
    found += [x[..., i] for x in seen.clusters[seen.is_plain :] for i in range(x.shape[-1])]
    return [z for z in found if z.size]


def _are_elsewhere(task: Task, z: np.ndarray, warms: list[Warm]) -> np.ndarray:
    """Whether each point is far out for every warm-up, or far above it as on a narrow peak."""
    outside, heights = np.ones(z.shape[-1], bool), task.logp(z)
    for warm in warms:
        region, own = Region.of(warm.points), warm.chains.logp
        gaps = np.abs(z - region.centre[:, None]) / region.sd[:, None]
        far = (gaps.max(axis=0) > _FAR) | (np.square(gaps).mean(axis=0) > _FAR)
        outside &= far | (heights > own.mean() + _FAR * own.std())
    return outside


def _restricted(path: Annealed, modes: Modes, k: int) -> Annealed:
    def log_share(z: np.ndarray) -> np.ndarray:
        return modes.log_fold(z) + (modes.log_shares(z)[k] if modes.regions[1:] else 0.0)

    density = path.path.density
    logp = partial(_times, density.logp, log_share)
    return replace(path, chains=None).on(density.with_logp(logp))


def _uncounted(task: Task, warm: Warm, symmetry: Symmetry) -> Sampler:
    chains = Continued.after(frozen(warm, task.rng))
    modes = Modes((Region.of(warm.points),), symmetry, unseen=np.nan)
    return Copies(Annealer(chains), modes, description="chains among modes that cannot be counted")
