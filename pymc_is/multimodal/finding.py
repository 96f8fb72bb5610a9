"""The search for modes: Newton's method from the prior, and from starts that the model suggests."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_is.adaptation import laplace
from pymc_is.adaptation.laplace import NEGLIGIBLE, Mode
from pymc_is.adaptation.objective import Objective
from pymc_is.multimodal.rays import along_rays
from pymc_is.proposals.elliptical import StudentT
from pymc_is.proposals.modes import Modes, Region
from pymc_is.targets.branches import Forcing, forcings
from pymc_is.targets.density import Target
from pymc_is.targets.symmetry import Symmetry, images

_MOST_MODES = 64  # apart from copies; every draw is weighed under each one's fit
_LONELY = 4  # a mode that fewer starts reached suggests others that none did
_RETRIES, _MORE_STARTS = 4, 4  # while some mode is lonely; times the starts, in each
_MATTERS = 1e-3  # the share of the mass from which a lonely mode does
_CHEAP_STARTS = 2e5  # the work times the squared dimension, for a first retry with far more
_QUICK_STEPS = 64  # coordinates; beyond, a Newton step is so dear that there is one retry
#: The unseen share at which a search that has many modes gives up: at first, and after a retry.
_HOPELESS = (0.9, 0.2)
_MOST_IMAGES = 32  # of one round's new modes, as starts
#: The prior is screened in up to so many coordinates, as beyond no draw lands near a mode: for
#: this work and with at most these draws, and then with so many times both once it is rugged.
_SCREENED, _SCREEN_WORK, _SCREEN_DRAWS, _CLOSER = 8, 4e6, 8192, 8
_SCREEN_DF = 3.0  # tails so heavy that a density above them has another source
_TEMPERED = 32  # particles, as starts
_PROBES = 16  # points near a mode, and as many of the prior, at which a symmetry must hold
_TAILS_DF = 6.0  # of the Student-t that bounds what a mode adds far from its centre
_UNEXPLAINED = 8.0  # in log mass: far more than Laplace's method misses by
_DISTINCT = 1.0  # Bhattacharyya's distance, from which a branch or a base is a mode of its own


@dataclass(frozen=True)
class Landscape:
    """The modes, the heaviest first and without their copies, and the share of the mass that may
    be in others."""

    modes: list[Mode]
    symmetry: Symmetry = Symmetry()
    unseen: float = 0.0

    @property
    def shares(self) -> np.ndarray:
        return special.softmax([mode.log_mass for mode in self.modes])

    def explains(self, log_mass: float) -> bool:
        """Whether the modes hold a fair part of this mass, which some other method has found. The
        summits in a funnel's neck are many, and hold next to none."""
        own = special.logsumexp([mode.log_mass for mode in self.modes])
        return bool(
            own + len(self.modes[0].centre) / 2 * np.log(2 * np.pi) > log_mass - _UNEXPLAINED
        )

    @property
    def is_simple(self) -> bool:
        return len(self.modes) == 1 and not self.symmetry

    @property
    def partition(self) -> Modes:
        return Modes(tuple(map(_region, self.modes)), self.symmetry, self.unseen)


def _region(mode: Mode) -> Region:
    return Region(mode.centre, mode.factor)


@dataclass
class Search:
    """`scattered` gives draws of the prior, and `tempered` a population led from there.

    With a `target` on the objective's space, its structure gives further starts. Only if it
    `folds` are symmetric copies counted, and not found one by one.
    """

    objective: Objective
    scattered: Callable[[int], np.ndarray]
    rng: np.random.Generator
    target: Target | None = None
    folds: bool = False
    tempered: Callable[[], np.ndarray | None] = lambda: None

    def __post_init__(self) -> None:
        self._modes: list[Mode] = []
        self._symmetry, self._elsewhere = Symmetry(), 0
        self._reflected: set[bytes] = set()

    def run(self, starts: np.ndarray) -> Landscape | None:
        count = laplace.start_count(self.objective)
        self._climb(np.hstack([starts[:, :1], far := self.scattered(count)]))
        if starts.shape[-1] > 1:  # these were chosen, so a mode is no chance find from them
            self._climb(starts, credit=_LONELY)
        branches = self._branches(starts[:, :1])
        self._reflect()
        self._screen(count)
        for retry in range(_RETRIES if self.objective.dim <= _QUICK_STEPS else 1):
            crowded = len(self._modes) > _MOST_MODES / 2 and self._unseen() > _HOPELESS[retry > 0]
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
        found, elsewhere = laplace.climb(self.objective, starts)
        if credit is not None:
            found = [replace(mode, hits=credit) for mode in found]
        self._elsewhere += elsewhere
        self._merge(found)

    def _screen(self, count: int) -> None:
        """Climb from those of many prior draws whose density the known modes explain least.

        Beside a mode with heavy tails, nearly every start leads there and few to the others.
        """
        if self.target is None or self.objective.dim > _SCREENED:
            return
        draws = int(np.clip(_SCREEN_WORK / self.objective.work, count, _SCREEN_DRAWS))
        for _ in range(_RETRIES):
            if not 0 < (known := len(self._modes)) <= _MOST_MODES or self.objective.budget.spent:
                return
            z = self.scattered(draws * _CLOSER ** (known > 1))
            with np.errstate(all="ignore"):
                excess = self._above_tails(z, self._modes, _SCREEN_DF)
            best = np.argsort(-excess)[:count]
            if (best := best[excess[best] > 0]).size:
                self._climb(z[:, best])
            if len(self._modes) <= known:
                return

    def _merge(self, found: list[Mode]) -> None:
        modes = self._modes + found
        if self._symmetry:
            first = Modes((_region(max(modes, key=lambda x: x.log_mass)),), self._symmetry)
            modes = [_nearest_copy(first, mode) for mode in modes]
        self._modes = laplace.distinct(self.objective, modes)

    def _is_rugged(self) -> bool:
        return len(self._modes) > 1 or (bool(self._modes) and self._is_lonely())

    def _is_lonely(self) -> bool:
        hits, shares = np.array([x.hits for x in self._modes]), Landscape(self._modes).shares
        others = len(hits) > 1 or self._elsewhere > 0
        return others and bool(shares[hits < _LONELY].sum() > _MATTERS)

    def _unseen(self) -> float:
        """Good and Turing: as much is unseen as was seen only once."""
        if len(self._modes) < 2 and not (self._modes and self._elsewhere):
            return 0.0
        once = [mode.hits <= 1 and mode.converged for mode in self._modes]
        beyond = np.arange(len(once)) >= _MOST_MODES
        return float(Landscape(self._modes).shares[once | beyond].sum())

    def _reflect(self) -> None:
        """Each mode with components swapped or signs flipped, and each new one in turn."""
        while self.target is not None and 0 < len(self._modes) <= _MOST_MODES:
            matter = Landscape(self._modes).shares > _MATTERS / 10
            fresh = [
                m
                for m, x in zip(self._modes, matter, strict=True)
                if x and _key(m) not in self._reflected
            ]
            if not fresh or self.objective.budget.spent:
                return
            starts = []
            for mode in fresh:
                self._reflected.add(_key(mode))
                moves, points, level = images(self.target, self.objective.logp, mode.centre)
                if self.folds and level.any() and not self._symmetry:
                    near = mode.factor @ self.rng.standard_normal((len(mode.centre), _PROBES))
                    probes = np.hstack([mode.centre[:, None] + 2 * near, self.scattered(_PROBES)])
                    equal = [move for move, same in zip(moves, level, strict=True) if same]
                    self._symmetry = Symmetry.among(
                        self.target.space, equal, self.objective.logp, probes
                    )
                    self._merge([])
                starts.append(
                    points[:, ~level if self._symmetry else slice(None)][:, :_MOST_IMAGES]
                )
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
        return [
            x for x, top in zip(found, heights, strict=True) if x.converged and x.logp < top + 1e-6
        ]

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
        kept = [mode for mode in modes if not mode.log_mass < modes[0].log_mass - NEGLIGIBLE]
        return Landscape(kept, self._symmetry, unseen)

    def _is_tails(self, base: Mode, modes: list[Mode]) -> bool:
        """Whether the density that looks like a base is only the tails of the `modes`."""
        noise = self.rng.standard_normal((len(base.centre), _PROBES))
        z = base.centre[:, None] + base.factor @ noise
        return bool(np.median(self._above_tails(z, modes, _TAILS_DF)) < 1)

    def _above_tails(self, z: np.ndarray, modes: list[Mode], df: float) -> np.ndarray:
        """The log density, less that of a Student-t at each mode with that mode's mass."""
        if self._symmetry:
            known = Landscape(modes, self._symmetry).partition
            z = known.applied(known.nearest(z), z)
        tails = [StudentT(x.centre, x.factor, df).logpdf(z) + x.log_mass for x in modes]
        explained = special.logsumexp(tails, axis=0) + len(z) / 2 * np.log(2 * np.pi)
        return self.objective.logp(z) - explained


def _key(mode: Mode) -> bytes:
    """The same for a mode that is found again, and for its copies."""
    return np.round([mode.logp, *np.sort(np.abs(mode.centre))[-1:]], 1).tobytes()


def _nearest_copy(modes: Modes, mode: Mode) -> Mode:
    elements = [x.repeat(len(mode.centre) + 1) for x in modes.nearest(mode.centre[:, None])]
    both = modes.applied(elements, np.column_stack([mode.centre, mode.factor]))
    return replace(mode, centre=both[:, 0], factor=both[:, 1:])


def _forced(objective: Objective, forcing: Forcing) -> Objective:
    def density(z: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return objective.density(z) + forcing.gain(z)

    if (whole := objective.gradient) is None or not forcing.has_gradient:
        return replace(objective, density=density, gradient=None)
    return replace(objective, density=density, gradient=lambda z: whole(z) + forcing.gradient(z))
