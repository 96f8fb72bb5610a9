"""The search for modes: Newton's method from the prior, and from starts that the model suggests."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import special

from pymc_is.adaptation import laplace
from pymc_is.adaptation.laplace import Mode
from pymc_is.adaptation.objective import Objective
from pymc_is.checks.reliability import unseen_problems
from pymc_is.doubts import Doubts
from pymc_is.multimodal.leverage import with_leverage
from pymc_is.multimodal.rays import along_rays
from pymc_is.multimodal.screening import Screen, around, stretched
from pymc_is.proposals.modes import Modes, Region
from pymc_is.structure.branches import Forcing, forcings
from pymc_is.structure.symmetry import Symmetry, images
from pymc_is.targets.density import Target

_MOST_MODES = 64  # apart from copies; every draw is weighed under each one's fit
_LONELY = 4  # a mode that fewer starts reached suggests others that none did
_RETRIES, _MORE_STARTS = 4, 4  # each retry has so many times the starts, for smaller basins
_MATTERS = 1e-3  # a lonely mode of less pull suggests no others that would move a mean
#: In log pull: a mode that is dropped moves no mean by more than 4e-6 sds. And in log mass, the
#: depth at which one would have to lie 30,000 sds away to be kept.
_NEGLIGIBLE, _DEEPEST = 14.0, 30.0
_CHEAP_STARTS = 2e5  # below this work times squared dimension, far more starts cost little
_QUICK_STEPS = 64  # coordinates; beyond, a Newton step is so dear that there is one retry
#: With many modes and this share of the mass still unseen, more starts would not finish the search.
#: The share before any retry, and after one.
_HOPELESS = (0.9, 0.2)
_MOST_IMAGES = 32  # a mode's swapped or flipped copies to climb from; they grow factorially
#: Beyond `_SCREENED` coordinates no prior draw lands near a mode, so none is screened. A screen has
#: a bound on its work and its draws, and is `_CLOSER` times as large on a rugged target.
_SCREENED, _SCREEN_WORK, _SCREEN_DRAWS, _CLOSER = 8, 4e6, 8192, 8
_SCREEN_CELLS = 1 << 20  # coordinates of all the draws of one screen, for memory's sake
_NEAR = 4  # prior draws for each one near the known modes, whose surroundings are far smaller
#: The leverage of a mode a hundred sds out. One such suggests others, which a few more rounds seek.
_FAR, _ROUNDS_IF_FAR = 100.0, 8
_MANY_SUMMITS = 4  # so many without mass suggest one with mass, and the screen looks closer
_TEMPERED = 32  # tempered particles to climb from: they crowd in few modes, so more add little
_PROBES = 16  # near a mode, and as many from the prior: a false symmetry fails at nearly all
_TAILS_DF = 6.0  # a mode's own tails may be as heavy as this Student-t's, and are then no base
_UNEXPLAINED = 8.0  # in log mass: far more than Laplace's method misses by
_DISTINCT = 1.0  # Bhattacharyya's distance; a branch or base that is nearer shares a mode's fit


@dataclass(frozen=True)
class Landscape:
    """The modes, the heaviest first and without their copies; and the share of the mass that may
    be in others, and the pull of those of them that lie far out."""

    modes: list[Mode]
    symmetry: Symmetry = Symmetry()
    unseen: float = 0.0
    unseen_pull: float = 0.0

    @property
    def shares(self) -> np.ndarray:
        return special.softmax([mode.log_mass for mode in self.modes])

    @property
    def pulls(self) -> np.ndarray:
        return self.shares * [mode.leverage for mode in self.modes]

    @property
    def far_pulls(self) -> np.ndarray:
        return self.pulls * [mode.leverage > _FAR for mode in self.modes]

    @property
    def doubts(self) -> Doubts:
        return unseen_problems(self.unseen, self.unseen_pull)

    def unfolded(self) -> "Landscape":
        """With each copy as a mode of its own, unless they are too many."""
        if self.symmetry.order * len(self.modes) > _MOST_MODES:
            return replace(self, symmetry=Symmetry(), unseen=1 - 1 / self.symmetry.order)
        every = list(product(*(range(len(group.elements)) for group in self.symmetry.groups)))
        parts = self.partition
        copies = [_copy(parts, elements, mode) for mode in self.modes for elements in every]
        return replace(self, modes=copies, symmetry=Symmetry())

    def explains(self, log_mass: float) -> bool:
        """Whether the modes hold a fair part of this mass, which some other method has found. The
        summits in a funnel's neck are many, and hold next to none."""
        own = special.logsumexp([mode.log_mass for mode in self.modes])
        own += len(self.modes[0].centre) / 2 * np.log(2 * np.pi)
        return bool(own > log_mass - _UNEXPLAINED)

    @property
    def is_simple(self) -> bool:
        return len(self.modes) == 1 and not self.symmetry

    @property
    def partition(self) -> Modes:
        return Modes(tuple(map(_region, self.modes)), self.symmetry, self.unseen)


def _region(mode: Mode) -> Region:
    return Region(mode.centre, mode.factor)


@dataclass
class ModeSearch:
    """`scattered` gives draws of the prior, and `tempered` a population led from there.

    With a `target` on the objective's space, its structure gives further starts. Only if it
    `folds` are symmetric copies counted, and not found one by one. Each unit of `effort` beyond
    the first buys one more round of screening and climbing.
    """

    objective: Objective
    scattered: Callable[[int], np.ndarray]
    rng: np.random.Generator
    target: Target | None = None
    folds: bool = False
    tempered: Callable[[], np.ndarray | None] = lambda: None
    effort: int = 1

    def __post_init__(self) -> None:
        self._modes: list[Mode] = []
        self._symmetry, self._elsewhere = Symmetry(), 0
        self._reflected = np.empty((self.objective.dim, 0))

    def run(self, starts: np.ndarray) -> Landscape | None:
        count = laplace.start_count(self.objective)
        self._climb(np.hstack([starts[:, :1], far := self.scattered(count)]))
        if starts.shape[-1] > 1:  # these were chosen, so a mode is no chance find from them
            self._climb(starts, credit=_LONELY)
        branches = self._branches(starts[:, :1])
        self._reflect()
        self._screen(count)
        few = self.target is not None and self.objective.dim <= _SCREENED
        is_spiky = few and self._modes and Landscape(self._modes).far_pulls.sum() > _MATTERS / 10
        self._persist(count, max(self.effort - 1, _ROUNDS_IF_FAR if is_spiky else 0))
        for retry in range(_RETRIES if self.objective.dim <= _QUICK_STEPS else 1):
            many = len(self._modes) > _MOST_MODES / 2
            crowded = many and self._unseen()[0] > _HOPELESS[retry > 0]
            if self.objective.budget.spent or crowded:
                break
            rugged = not retry and self._is_rugged()
            if rugged and (particles := self.tempered()) is not None:
                self._climb(particles[:, :: -(-particles.shape[-1] // _TEMPERED)], credit=0)
            # With few coordinates, starts are so cheap that even small basins can be hit.
            thorough = rugged and self.objective.work * self.objective.dim**2 < _CHEAP_STARTS
            lonely = self._modes and self._is_lonely() and laplace.takes_many_starts(self.objective)
            if self._modes and not (lonely or thorough):
                break
            self._climb(self.scattered(_MORE_STARTS ** (1 + thorough) * count))
            self._reflect()
        self._reflect()
        return self._weighed(branches, far) if self._modes else None

    def _climb(self, starts: np.ndarray, credit: int | None = None) -> None:
        """Starts that are not independent give each mode that they reach the hits `credit`."""
        found, elsewhere = laplace.climb(self.objective, starts, depth=_DEEPEST)
        if credit is not None:
            found = [replace(mode, hits=credit) for mode in found]
        self._elsewhere += elsewhere
        self._merge(found)

    def _screen(self, count: int) -> None:
        """Climb from those of many prior draws whose density the known modes explain least."""
        if self.target is None or self.objective.dim > _SCREENED:
            return
        for _ in range(_RETRIES):
            if not 0 < (known := len(self._modes)) <= _MOST_MODES or self.objective.budget.spent:
                return
            rugged = known > 1 or self._elsewhere >= _MANY_SUMMITS
            z = self._prior_draws(count, rugged)
            best = self._counted(z := stretched(z) if rugged else z).above(count)
            if best.size:
                self._climb(z[:, best])
            if len(self._modes) <= known:
                return

    def _persist(self, count: int, rounds: int) -> None:
        """Rounds of screening and climbing, none of which is charged to the later steps."""
        budget, left = self.objective.budget, self.objective.budget.left
        for _ in range(rounds):
            wide = stretched(z := self._prior_draws(count, True))
            chosen = np.arange(count)
            if self._modes:
                chosen = np.union1d(chosen, self._counted(wide).outstanding(count))
            self._climb(wide[:, chosen])
            if self._modes:  # a find near a known mode is no chance hit, and counts for none
                near = around(self._modes, z[:, : -(-z.shape[-1] // _NEAR)], self.rng)
                self._climb(near[:, self._screened(near, self._modes).outstanding(count)], credit=0)
            self._reflect()
            budget.left = left
            if len(self._modes) > _MOST_MODES:
                return

    def _prior_draws(self, count: int, rugged: bool) -> np.ndarray:
        size = int(np.clip(_SCREEN_WORK / self.objective.work, count, _SCREEN_DRAWS))
        return self.scattered(min(size * _CLOSER**rugged, _SCREEN_CELLS // self.objective.dim))

    def _counted(self, z: np.ndarray) -> Screen:
        """The screen of independent draws, whose hits of the known modes count as climbs' do."""
        screen = self._screened(z, self._modes)
        if len(self._modes) > 1:
            pairs = zip(self._modes, screen.hits(), strict=True)
            self._modes = [replace(mode, hits=mode.hits + hits) for mode, hits in pairs]
        return screen

    def _screened(self, z: np.ndarray, modes: list[Mode], *df: float) -> Screen:
        with np.errstate(all="ignore"):
            if self._symmetry:
                z = Landscape(modes, self._symmetry).partition.in_first(z)
            return Screen(modes, z, self.objective.logp(z), *df)

    def _merge(self, found: list[Mode]) -> None:
        modes = self._modes + found
        if self._symmetry:
            first = Modes((_region(max(modes, key=lambda x: x.log_mass)),), self._symmetry)
            modes = [_nearest_copy(first, mode) for mode in modes]
            self._reflected = first.in_first(self._reflected)
        modes = laplace.distinct(self.objective, modes, _DEEPEST)
        # Until rays have measured it, a mode with heavy tails may have more mass than it seems to.
        self._modes = self._felt(modes, _NEGLIGIBLE + self.objective.dim / 2)
        self._elsewhere += len(modes) - len(self._modes)

    def _felt(self, modes: list[Mode], depth: float) -> list[Mode]:
        """With their leverage, and without those below this `depth` in log pull."""
        modes = with_leverage(modes, self.target)
        return [x for x in modes if not x.log_mass + np.log(x.leverage) < modes[0].log_mass - depth]

    def _is_rugged(self) -> bool:
        return len(self._modes) > 1 or (bool(self._modes) and self._is_lonely())

    def _is_lonely(self) -> bool:
        hits, pulls = np.array([x.hits for x in self._modes]), Landscape(self._modes).pulls
        others = len(hits) > 1 or self._elsewhere > 0
        return others and bool(pulls[hits < _LONELY].sum() > _MATTERS)

    def _unseen(self) -> tuple[float, float]:
        """Good and Turing: as much mass is unseen, and as much far pull, as was seen only once."""
        if len(self._modes) < 2 and not (self._modes and self._elsewhere):
            return 0.0, 0.0
        once = np.array([mode.hits <= 1 and mode.converged for mode in self._modes])
        once[_MOST_MODES:], seen = True, Landscape(self._modes)
        return float(seen.shares[once].sum()), float(seen.far_pulls[once].sum())

    def _reflect(self) -> None:
        """Each mode with components swapped or signs flipped, and each new one in turn."""
        while self.target is not None and 0 < len(self._modes) <= _MOST_MODES:
            pairs = zip(self._modes, Landscape(self._modes).pulls, strict=True)
            fresh = [m for m, x in pairs if x > _MATTERS / 10 and not _is_at(m, self._reflected)]
            if not fresh or self.objective.budget.spent:
                return
            starts, logp = [], self.objective.logp
            self._reflected = np.column_stack([self._reflected, *(mode.centre for mode in fresh)])
            for mode in fresh:
                moves, points, as_high = images(self.target, logp, mode.centre)
                if self.folds and as_high.any() and not self._symmetry:
                    near = mode.factor @ self.rng.standard_normal((len(mode.centre), _PROBES))
                    probes = np.hstack([mode.centre[:, None] + 2 * near, self.scattered(_PROBES)])
                    equal = [move for move, same in zip(moves, as_high, strict=True) if same]
                    self._symmetry = Symmetry.among(self.target.space, equal, logp, probes)
                    self._merge([])
                starts.append(points[:, self._symmetry.lacks(moves)][:, :_MOST_IMAGES])
            if (points := np.hstack(starts)).size:
                self._climb(points[:, : 4 * _MOST_IMAGES], credit=_LONELY)

    def _branches(self, start: np.ndarray) -> list[Mode]:
        """The mode of each branch alone, whose mass is part of the whole. Climbs from there too."""
        starts = np.column_stack([start, *(mode.centre for mode in self._modes[:1])])
        found = [
            replace(mode, hits=_LONELY)
            for forcing in (forcings(self.target) if self.target else [])
            for mode in laplace.find_modes(_forced(self.objective, forcing), starts)[:1]
        ]
        if found:
            self._climb(np.column_stack([mode.centre for mode in found]), credit=_LONELY)
        heights = self.objective.logp(np.column_stack([start, *(x.centre for x in found)]))[1:]
        pairs = zip(found, heights, strict=True)
        return [x for x, top in pairs if x.converged and x.logp < top + 1e-6]

    def _weighed(self, branches: list[Mode], far: np.ndarray) -> Landscape:
        """With the branches and bases that are no summits, and without what has no mass."""
        unseen, modes, bases = self._unseen(), [], []
        for mode in self._modes[:_MOST_MODES]:
            own, *beneath = along_rays(self.objective.logp, mode, far, self.rng)
            modes.append(own if len(self._modes) > 1 else mode)
            bases += beneath
        others = branches + [base for base in bases if not self._is_tails(base, modes + branches)]
        for mode in others:
            mode = _nearest_copy(Landscape(modes, self._symmetry).partition, mode)
            known = (*modes, *self._modes[:_MOST_MODES])
            if all(_region(mode).distance(_region(x)) > _DISTINCT for x in known):
                modes.append(mode)
        # Rays can lose all of a mode that lies deep in a funnel's neck.
        modes = [mode for mode in modes if np.isfinite(mode.log_mass)] or self._modes[:1]
        modes.sort(key=lambda mode: -mode.log_mass)
        return Landscape(self._felt(modes, _NEGLIGIBLE), self._symmetry, *unseen)

    def _is_tails(self, base: Mode, modes: list[Mode]) -> bool:
        """Whether the density that looks like a base is only the tails of the `modes`."""
        noise = self.rng.standard_normal((len(base.centre), _PROBES))
        z = base.centre[:, None] + base.factor @ noise
        return bool(np.median(self._screened(z, modes, _TAILS_DF).excess) < 1)


def _is_at(mode: Mode, points: np.ndarray) -> bool:
    """Whether one of the points is within an sd of its centre."""
    gaps = np.linalg.solve(mode.factor, points - mode.centre[:, None])
    return not (np.linalg.norm(gaps, axis=0) > 1).all()


def _nearest_copy(modes: Modes, mode: Mode) -> Mode:
    return _copy(modes, [x[0] for x in modes.nearest(mode.centre[:, None])], mode)


def _copy(modes: Modes, elements: Sequence[int], mode: Mode) -> Mode:
    each = [np.full(len(mode.centre) + 1, element) for element in elements]
    both = modes.applied(each, np.column_stack([mode.centre, mode.factor]))
    return replace(mode, centre=both[:, 0], factor=both[:, 1:])


def _forced(objective: Objective, forcing: Forcing) -> Objective:
    def density(z: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return objective.density(z) + forcing.gain(z)

    if (whole := objective.gradient) is None or not forcing.has_gradient:
        return replace(objective, density=density, gradient=None)
    return replace(objective, density=density, gradient=lambda z: whole(z) + forcing.gradient(z))
