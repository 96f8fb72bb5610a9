"""The pipeline for an annealed proposal: cube points -> particles -> weights and kept states.

A block of particles makes its trip on one thread or worker, in legs with seeds of their own. So
the answer does not depend on who computes it, and Ctrl-C loses no finished leg.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import takewhile
from typing import Any

import numpy as np

from pymc_is.adaptation.annealing.schedule import LOG_WEIGHT_VARIANCE, LONG, MOST_VARIANCE
from pymc_is.checks import judging, mixing
from pymc_is.estimators.weights import Weights
from pymc_is.execution import Runner
from pymc_is.fleets import Fleet, Store
from pymc_is.moves.bridge import Density
from pymc_is.moves.tally import Tally
from pymc_is.pipeline import Settings
from pymc_is.points.plan import Block, Independent, Points
from pymc_is.points.strata import Strata
from pymc_is.points.stratifying import stratify
from pymc_is.progress import Show, silent
from pymc_is.proposals.annealed import Annealed, Arrival, States
from pymc_is.targets.space import Values

#: What to keep of states, from their points, their log densities and a generator.
Keep = Callable[[np.ndarray, np.ndarray, np.random.Generator], Values]

PARTICLES = 256
#: States a particle keeps: the fewest that show a drift, and the most unless draws are many.
FEWEST_STATES, STATES = 16, 64
#: The default goals: every mean's effective sample size, and every sd's relative error.
DEFAULT_ESS, _SD_ERROR = 1000, 0.04
_SD_ERROR_LIMIT = 0.06
_PATIENCE = 4  # the most that one extension multiplies the moves by
_STUCK = 2  # effective draws a particle, below which further moves must show a gain
_DRAWS_FOR_ESS = 4  # a goal is at most the draws over this, which thinned states can meet
#: The weights' least efficiency. Below it, annealing is run again on a longer schedule. After
#: a long one, further moves are the cheaper remedy down to the second figure.
_EVEN, _EVEN_IF_LONG = 0.45, 0.27
_AFTER_DRIFT, _AFTER_HEAVY_TAIL = 5, 3  # times the levels, in one more run
#: A particle's budget of leaps: this work over a gradient's, within these bounds.
_BUDGET, _FEWEST_LEAPS, _MOST_LEAPS = 2e9, 10_000, 80_000
_WORK_A_BLOCK = 2e6  # of one gradient: with less, threads would queue for Python's lock
_SMALLEST_BLOCK, _LARGEST_BLOCK = 32, 512
_CACHED = 16_384  # coordinates of a block's particles
_ARRIVAL_STATES = 8  # those that stand for where annealing left the particles
_CHECKED = 1024  # the particles whose points are kept for the checks


@dataclass(frozen=True)
class _Run:
    """Fleets whose kept states are `every` moves apart."""

    fleets: list[Fleet]
    store: Store
    points: Points
    every: int = 1

    @cached_property
    def log_weight(self) -> np.ndarray:
        log_weight = np.concatenate([fleet.log_weights[-1] for fleet in self.fleets])
        if isinstance(self.points, Strata):
            log_weight = log_weight + self.points.log_corrections(self.labels)
        return log_weight

    @property
    def labels(self) -> np.ndarray:
        return np.concatenate([fleet.labels for fleet in self.fleets])

    @cached_property
    def tally(self) -> Tally:
        return sum((fleet.tally for fleet in self.fleets), Tally())

    @cached_property
    def weights(self) -> np.ndarray:
        """Of the particles that are checked."""
        n = self.store.points.shape[-1]
        return Weights.from_log(self.log_weight[:n]).relative / n

    @cached_property
    def moments(self) -> mixing.Moments:
        return mixing.Moments.of(self.store.points, self.weights)


@dataclass(frozen=True)
class Trip:
    """A finished or interrupted run. `kept` has arrays that end in (state, particle).

    `log_weight` includes any stratum's correction. `record` is what a result says of the run.
    """

    kept: Values
    log_weight: np.ndarray
    labels: np.ndarray
    points: Points
    problems: tuple[str, ...]
    record: dict[str, Any]
    finished: bool
    drifted: bool
    evidence_problems: tuple[str, ...]


@dataclass(frozen=True)
class Annealing:
    """A run of `n_particles` that keep `n_states` each, until their means have the ESS `goal`."""

    runner: Runner
    keep: Keep
    n_particles: int
    n_states: int
    goal: float
    seed: np.random.SeedSequence
    show: Callable[..., None]

    def run(self, annealed: Annealed, settings: Settings) -> Trip:
        budget = float(np.clip(_BUDGET / self.runner.target.force_work, _FEWEST_LEAPS, _MOST_LEAPS))
        if not annealed.aimed:  # the force that a worker would choose
            annealed = annealed.on(self.runner.density(annealed.anchors))
        points = self._points(annealed, settings)
        trip = self._attempt(annealed, points, budget)
        # A heavy tail may show only among the particles that followed the first.
        heavy = self.n_particles > PARTICLES and judging.has_heavy_tail(
            Weights.from_log(trip.log_weight)
        )
        factor = _AFTER_DRIFT if trip.drifted else _AFTER_HEAVY_TAIL
        longer = replace(annealed, n_levels=factor * trip.record["levels"])
        if (trip.drifted or heavy) and trip.finished and longer.n_leaps < budget / 2:
            with suppress(KeyboardInterrupt):
                return self._attempt(longer, points, budget)
            return replace(trip, finished=False)
        return trip

    def _attempt(self, annealed: Annealed, points: Points, budget: float) -> Trip:
        blocks = self._blocks(self.runner.target.force_work)
        first = blocks[: max(sum(block.start < PARTICLES for block in blocks), 2)]
        while True:
            seed = self.seed.spawn(1)[0]
            launch = partial(self._launch, annealed, points, seed)
            # A worker cannot report each level, so there the length is left unknown.
            here = annealed.aimed or not self.runner.is_remote
            self.show(description="Annealing", total=annealed.n_levels if here else None)
            shown = partial(launch, show=self.show if here else silent, among=first[-1].stop)
            fleets = list(self.runner.map(shown, first, wide=True))
            budget -= annealed.n_leaps
            growth = min(_longer(fleets, annealed.n_levels >= LONG), budget / 2 / annealed.n_leaps)
            if growth < 1.5:
                break
            annealed = replace(annealed, n_levels=int(annealed.n_levels * growth))
        begun, dim = {fleet.block: fleet for fleet in fleets}, self.runner.target.space.dim
        store = Store(self.n_states, self.n_particles, dim, min(self.n_particles, _CHECKED))

        def sail(block: Block) -> Fleet:
            if block not in begun:
                begun[block] = launch(block)
            return self._roam(annealed, begun[block], store, 1, seed)

        self.show(description="Drawing", total=self.n_particles * self.n_states)
        try:
            run = _Run(list(self.runner.map(sail, blocks, wide=True)), store, points)
            first_states = store.points[:, :_ARRIVAL_STATES].copy()
            run, shortfall = self._extended(annealed, run, budget)
        except KeyboardInterrupt:
            self.runner.stop()
            fleets = [begun[block] for block in takewhile(begun.__contains__, blocks)]
            return self._trip(annealed, _Run(store.cut_to(fleets), store, points), [], False)
        trip = self._trip(annealed, run, shortfall, True)
        if run.every == 1 or not run.weights.any():
            return trip
        last_states = run.store.points[:, -_ARRIVAL_STATES:]
        late = mixing.late_arrival_problems(first_states, last_states, run.weights)
        return replace(trip, evidence_problems=(*trip.evidence_problems, *late))

    def _blocks(self, work: int) -> list[Block]:
        n, dim = self.n_particles, self.runner.target.space.dim
        wanted = min(_WORK_A_BLOCK / work, _CACHED / dim)
        wanted = min(np.clip(wanted, _SMALLEST_BLOCK, _LARGEST_BLOCK), n / 2)  # for two cores
        size = -(-n // max(round(n / (1 << int(np.log2(max(wanted, 1))))), 1))
        return [Block(0, start, min(start + size, n), 1, n) for start in range(0, n, size)]

    def _points(self, annealed: Annealed, settings: Settings) -> Points:
        """Moves forget where a particle began, so Sobol points would gain nothing."""
        if settings.method != "stratified":
            return Independent(annealed.n_uniform)
        rng, space = np.random.default_rng(self.seed.spawn(1)[0]), self.runner.target.space

        def response(u: np.ndarray) -> np.ndarray:
            return Weights.from_log(annealed.arrive(u, rng).log_weights[-1]).relative[None]

        return stratify(
            space,
            annealed,
            settings.strata,
            settings.allocation,
            self.n_particles,
            response,
            rng,
            PARTICLES,
        )

    def _travel(self, method: Callable[..., Any], annealed: Annealed, *args: Any) -> Any:
        if annealed.aimed or not self.runner.is_remote:  # an integrand is the caller's own code
            return method(annealed, *args)
        return self.runner.travel(
            _with_density, annealed.anchors, method, annealed.on(Density(np.isfinite)), *args
        )

    def _launch(
        self,
        annealed: Annealed,
        points: Points,
        seed: np.random.SeedSequence,
        block: Block,
        show: Show = silent,
        among: int = 1,
    ) -> Fleet:
        rng = block.generator(seed)
        u, labels = points.generate(block, rng)
        arrival: Arrival = self._travel(Annealed.arrive, annealed, u, rng, show, block.size / among)
        return Fleet(block, labels, arrival.log_weights[_marks(annealed)], arrival.particles)

    def _roam(
        self,
        annealed: Annealed,
        fleet: Fleet,
        store: Store,
        every: int,
        seed: np.random.SeedSequence,
    ) -> Fleet:
        """Fill the rest of the fleet's part of the store."""
        for leg, done in enumerate(range(fleet.n_states, self.n_states, FEWEST_STATES)):
            size = min(FEWEST_STATES, self.n_states - done)
            moving, keeping = replace(fleet.block, chain=1 + leg).generator(seed).spawn(2)
            states: States = self._travel(
                Annealed.roam, annealed, fleet.particles, size, every, moving
            )
            z = states.z.swapaxes(1, 2).reshape(len(states.z), -1)
            kept = self.keep(z, states.logp.T.ravel(), keeping)
            store.write(fleet, states.z, states.logp, kept)
            fleet.particles, fleet.tally = states.particles, fleet.tally + states.tally
            fleet.n_states += size
            self.show(advance=states.logp.size)
        return fleet

    def _extended(self, annealed: Annealed, run: _Run, budget: float) -> tuple[_Run, list[str]]:
        """Move on and keep states further apart, while the goal is unmet and that still helps.

        Also says how the end falls short of the goal.
        """
        if not self.goal or not run.weights.any():
            return run, []
        before, error_before = 0.0, np.inf
        while True:
            every, (ess, sd_error, sd_bound) = run.every, self._precision(run)
            self.show(ess=min(ess, self.n_particles * self.n_states))
            # A steadier sd than the limit is worth a few times the moves, and no more.
            excess = (
                sd_bound / _SD_ERROR if every < _PATIENCE else 1.25 * sd_error / _SD_ERROR_LIMIT
            )
            idle = every > _PATIENCE and error_before <= sd_error <= _SD_ERROR_LIMIT
            excess *= every < _PATIENCE**2 and not idle
            need = max(1.05 * self.goal / ess, min(self.goal / DEFAULT_ESS, 1) * excess**2)
            affordable = budget / (self.n_states * every * annealed.stride.leaps)
            if affordable >= 1 and 1 < 1.05 * self.goal / ess <= 2:
                affordable = max(affordable, 2)  # to stop one round short would waste the rest
            # A margin saves another round, but is dear once the run is long.
            margin = 1.15 if every < _PATIENCE else 1.0
            factor = int(min(np.ceil(margin * need), _PATIENCE, affordable))
            # One particle that sticks can undo a round's gain, so that alone is no reason to stop.
            stuck = every > _PATIENCE and ess < min(_STUCK * self.n_particles, 1.3 * before)
            if need <= 1 or factor < 2 or stuck:
                return run, self._shortfall(ess, sd_error)
            before, error_before = ess, sd_error
            count, store = self.n_states // factor, run.store.thinned(factor)
            every, seed = every * factor, self.seed.spawn(1)[0]
            self.show(
                description="Drawing further", total=self.n_particles * (self.n_states - count)
            )
            further = partial(self._roam, annealed, store=store, every=every, seed=seed)
            fleets = [replace(fleet, n_states=count) for fleet in run.fleets]
            run = _Run(list(self.runner.map(further, fleets, wide=True)), store, run.points, every)

    def _precision(self, run: _Run) -> tuple[float, float, float]:
        """The least ESS of a mean, and the largest relative error of an sd and bound on that."""
        found, space, n = run.moments.precision(), self.runner.target.space, len(run.weights)
        ess = found.ess[:-1].min()
        errors = np.max([found.sd_error[:-1], found.sd_bound[:-1]], axis=1)
        # A variable with no transform is among the coordinates already.
        plain = [k for k, v in space.variables.items() if v.transform is None]
        for name, x in run.store.kept.items():
            if isinstance(name, str) and name not in plain:
                x = x.reshape(-1, *x.shape[-2:])
                some = x[:: -(-len(x) // (space.dim + 1) // 2) or 1, :, :n]
                found = mixing.Moments.of(some, run.weights).precision()
                ess = min(ess, found.ess[~found.heavy].min(initial=np.inf))
        share = n / self.n_particles
        error, bound = errors * np.sqrt(share)
        return float(ess / share), float(error), float(bound)

    def _doubts(self, annealed: Annealed, run: _Run, finished: bool) -> tuple[list[str], bool]:
        """Those of the moves, and whether a drift is among them."""
        space, states = self.runner.target.space, run.store.points

        def name_of(row: int) -> str:
            return repr(space.name_of(row)) if row < space.dim else "log density"

        problems = mixing.divergence_problems(run.tally)
        problems += judging.nan_problems(run.tally.undefined, run.tally.moves)
        problems += (drift := mixing.drift_problems(run.moments, name_of))
        problems += mixing.disagreement_problems(run.moments, run.every * states.shape[1], name_of)
        if finished and not problems and annealed.chains is not None:
            problems += mixing.left_out_problems(
                mixing.alive(states, run.weights),
                annealed.chains,
                ~space.discrete,
                annealed.bridge.density,
                name_of,
            )
        return problems, bool(drift)

    def _trip(self, annealed: Annealed, run: _Run, shortfall: list[str], finished: bool) -> Trip:
        fleets, some = run.fleets, run.weights.any()
        problems, drifted = self._doubts(annealed, run, finished) if some else ([], False)
        along = np.concatenate([fleet.log_weights for fleet in fleets], axis=-1)
        marks = _marks(annealed)
        record = {
            "levels": annealed.n_levels,
            "moves_between_states": run.every,
            "moves": run.tally.moves,
            "divergences": run.tally.divergent,
            "step_size": annealed.stride.step,
            "leaps": annealed.stride.leaps,
            "marks": (marks + 1).tolist(),
            "betas": [annealed.levels[mark][0] for mark in marks],
            "log_weight_sd": [
                float(np.std(row[np.isfinite(row)] if np.isfinite(row).any() else 0))
                for row in along
            ],
        }
        doubts = tuple(problems or shortfall)
        return Trip(
            run.store.kept,
            run.log_weight,
            run.labels,
            run.points,
            doubts,
            record,
            finished,
            drifted,
            tuple(mixing.evidence_problems(run.tally)),
        )

    def _shortfall(self, ess: float, sd_error: float) -> list[str]:
        limit = _SD_ERROR_LIMIT * np.sqrt(DEFAULT_ESS / min(self.goal, DEFAULT_ESS))
        cure = "Take more draws, or reparametrize the model."
        if ess < min(self.goal, DEFAULT_ESS):
            return [f"Annealing stopped with an effective sample size of only {ess:.0f}. {cure}"]
        if sd_error > limit:
            return [
                f"Annealing stopped with an sd that is still uncertain by {sd_error:.0%}. {cure}"
            ]
        return []


def _with_density(
    density: Density, method: Callable[..., Any], annealed: Annealed, *args: Any
) -> Any:
    return method(annealed.on(density), *args)


def _marks(annealed: Annealed) -> np.ndarray:
    """The levels at which the weights' spread is recorded, the last among them."""
    return np.unique(np.linspace(0, annealed.n_levels - 1, 32).round().astype(int))


def _longer(fleets: list[Fleet], long: bool) -> float:
    """How many times the levels the weights call for. No schedule revives a weight of zero."""
    log_weight = np.concatenate([fleet.log_weights[-1] for fleet in fleets])
    alive = log_weight[np.isfinite(log_weight)]
    if len(alive) < judging.FEWEST_EFFECTIVE / 2:
        return 1.0
    weights = Weights.from_log(alive)
    if weights.ess > (_EVEN_IF_LONG if long else _EVEN) * weights.n and not judging.has_heavy_tail(
        weights
    ):
        return 1.0
    low, high = np.quantile(alive, [0.16, 0.84])
    variance = max(((high - low) / 2) ** 2, np.log1p(weights.variance))
    return float(np.clip(variance / (MOST_VARIANCE if long else LOG_WEIGHT_VARIANCE), 2, 10))


def particles_for(settings: Settings, states: float) -> int:
    """The particles among which the draws make at most `states` each: equally many a chain."""
    strata = settings.strata.values() if isinstance(settings.strata, dict) else [settings.strata]
    wanted = max(PARTICLES, 4 * np.prod([n for n in strata if isinstance(n, int)], dtype=float))
    each = max(np.ceil(wanted / settings.chains), np.ceil(settings.draws / states))
    return int(min(each, settings.draws)) * settings.chains


def goal_for(settings: Settings) -> float:
    return min(
        settings.target_ess or DEFAULT_ESS, settings.chains * settings.draws / _DRAWS_FOR_ESS
    )
