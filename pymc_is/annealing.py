"""The pipeline for an annealed proposal: cube points -> particles -> weights and kept states.

A block of particles makes its trip on one thread or worker, in legs with seeds of their own. So
the answer does not depend on who computes it, and Ctrl-C loses no finished leg.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from pymc_is.adaptation.annealing.schedule import LOG_WEIGHT_VARIANCE, LONG, MOST_VARIANCE
from pymc_is.checks import judging, mixing
from pymc_is.estimators.weights import Weights
from pymc_is.execution import Runner
from pymc_is.moves.bridge import Density, Particles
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
_AFTER_DRIFT = 5  # times the levels, in one more run
#: A particle's budget of leaps: this work over a gradient's, within these bounds.
_BUDGET, _FEWEST_LEAPS, _MOST_LEAPS = 2e9, 10_000, 80_000
_WORK_A_BLOCK = 2e6  # of one gradient: with less, threads would queue for Python's lock
_SMALLEST_BLOCK = 32
_CHECKED = 1024  # the particles whose points are kept for the checks


@dataclass
class _Fleet:
    """A block of particles, and what they have kept: arrays that end in (state, particle)."""

    block: Block
    labels: np.ndarray
    log_weights: np.ndarray
    particles: Particles
    legs: list[Values] = field(default_factory=list)
    counts: np.ndarray = field(default_factory=lambda: np.zeros(5, int))

    @property
    def n_states(self) -> int:
        return sum(next(iter(leg.values())).shape[-2] for leg in self.legs)

    def kept(self, name: Any) -> np.ndarray:
        return np.concatenate([leg[name] for leg in self.legs], axis=-2)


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
    _measured: dict[str, Any] = field(default_factory=dict)

    def run(self, annealed: Annealed, settings: Settings) -> Trip:
        budget = float(np.clip(_BUDGET / self.runner.target.force_work, _FEWEST_LEAPS, _MOST_LEAPS))
        if not annealed.aimed:  # the force that a worker would choose
            annealed = annealed.on(self.runner.density(annealed.anchors))
        points = self._points(annealed, settings)
        trip = self._attempt(annealed, points, budget)
        longer = replace(annealed, n_levels=_AFTER_DRIFT * trip.record["levels"])
        if trip.drifted and trip.finished and longer.n_leaps < budget / 2:
            with suppress(KeyboardInterrupt):
                return self._attempt(longer, points, budget)
            return replace(trip, finished=False)
        return trip

    def _attempt(self, annealed: Annealed, points: Points, budget: float) -> Trip:
        blocks = self._blocks(self.runner.target.force_work)
        first = [block for block in blocks if block.start < PARTICLES]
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
        begun, every, finished = {fleet.block: fleet for fleet in fleets}, 1, True

        def sail(block: Block) -> None:
            if block not in begun:
                begun[block] = launch(block)
            self._roam(annealed, begun[block], self.n_states, 1, seed)

        self.show(description="Drawing", total=self.n_particles * self.n_states)
        try:
            list(self.runner.map(sail, blocks, wide=True))
            fleets = [begun[block] for block in blocks]
            fleets, every = self._extended(annealed, fleets, points, budget)
        except KeyboardInterrupt:
            self.runner.stop()
            fleets, finished = _largest_part([begun[b] for b in blocks if b in begun]), False
        return self._trip(annealed, fleets, points, every, finished)

    def _blocks(self, work: int) -> list[Block]:
        n, wanted = self.n_particles, np.clip(_WORK_A_BLOCK / work, _SMALLEST_BLOCK, PARTICLES)
        size = 1 << int(np.log2(max(min(wanted, n / 2), 1)))  # two blocks at least, for two cores
        size = -(-n // max(round(n / size), 1))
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
    ) -> _Fleet:
        rng = block.generator(seed)
        u, labels = points.generate(block, rng)
        arrival: Arrival = self._travel(Annealed.arrive, annealed, u, rng, show, block.size / among)
        return _Fleet(block, labels, arrival.log_weights[_marks(annealed)], arrival.particles)

    def _roam(
        self,
        annealed: Annealed,
        fleet: _Fleet,
        count: int,
        every: int,
        seed: np.random.SeedSequence,
    ) -> None:
        for leg, done in enumerate(range(0, count, FEWEST_STATES)):
            size = min(FEWEST_STATES, count - done)
            moving, keeping = replace(fleet.block, chain=1 + leg).generator(seed).spawn(2)
            states: States = self._travel(
                Annealed.roam, annealed, fleet.particles, size, every, moving
            )
            kept = self.keep(states.z.reshape(len(states.z), -1), states.logp.ravel(), keeping)
            kept = {k: x.reshape(*x.shape[:-1], *states.logp.shape) for k, x in kept.items()}
            if fleet.block.start < _CHECKED:
                kept[_POINTS] = np.concatenate([states.z, states.logp[None]])
            fleet.legs.append(kept)
            fleet.particles, fleet.counts = states.particles, fleet.counts + states.counts
            self.show(advance=states.logp.size)

    def _extended(
        self, annealed: Annealed, fleets: list[_Fleet], points: Points, budget: float
    ) -> tuple[list[_Fleet], int]:
        """Move on and keep states further apart, while the goal is unmet and that still helps."""
        every, before = 1, 0.0
        while self.goal and any((fleet.log_weights[-1] > -np.inf).any() for fleet in fleets):
            ess, sd_error, sd_bound = self._precision(fleets, points)
            self.show(ess=min(ess, self.n_particles * self.n_states))
            # A steadier sd than the limit is worth a few times the moves, and no more.
            excess = (
                sd_bound / _SD_ERROR if every < _PATIENCE else 1.25 * sd_error / _SD_ERROR_LIMIT
            )
            excess *= every < _PATIENCE**2
            need = max(1.05 * self.goal / ess, min(self.goal / DEFAULT_ESS, 1) * excess**2)
            if need <= 1 or (ess < _STUCK * self.n_particles and ess < 1.3 * before):
                break
            affordable = budget / (self.n_states * every * annealed.stride.leaps)
            # A margin saves another round, but is dear once the run is long.
            margin = 1.15 if every < _PATIENCE else 1.0
            factor = int(min(np.ceil(margin * need), _PATIENCE, affordable))
            if factor < 2:
                break
            every, before, seed = every * factor, ess, self.seed.spawn(1)[0]
            count = self.n_states - self.n_states // factor
            self.show(description="Drawing further", total=self.n_particles * count)

            def further(old: _Fleet) -> _Fleet:
                thinned = {k: old.kept(k)[..., factor - 1 :: factor, :] for k in old.legs[0]}  # noqa: B023
                fleet = replace(old, legs=[thinned])
                self._roam(annealed, fleet, count, every, seed)  # noqa: B023
                return fleet

            fleets = list(self.runner.map(further, fleets, wide=True))
        return fleets, every

    def _precision(self, fleets: list[_Fleet], points: Points) -> tuple[float, float, float]:
        """The least ESS of a mean, and the largest relative error of an sd and bound on that."""
        if self._measured.get("of") is fleets:
            return self._measured["found"]
        states, weights, share = _checked(fleets, points)
        found = mixing.precision(states[:-1], weights)
        ess, errors = found.ess.min(), np.max([found.sd_error, found.sd_bound], axis=1)
        some = [fleet for fleet in fleets if _POINTS in fleet.legs[0]]
        # A variable with no transform is among the coordinates already.
        plain = [k for k, v in self.runner.target.space.variables.items() if v.transform is None]
        for name in (k for k in some[0].legs[0] if isinstance(k, str) and k not in plain):
            x = np.concatenate([fleet.kept(name) for fleet in some], axis=-1)
            x = x.reshape(-1, *x.shape[-2:])
            found = mixing.precision(
                x[:: -(-len(x) // len(states) // 2) or 1].astype(float), weights
            )
            ess = min(ess, found.ess[~found.heavy].min(initial=np.inf))
        error, bound = errors * np.sqrt(share)
        self._measured.update(of=fleets, found=(float(ess / share), float(error), float(bound)))
        return self._measured["found"]

    def _trip(
        self, annealed: Annealed, fleets: list[_Fleet], points: Points, every: int, finished: bool
    ) -> Trip:
        log_weight, labels = _weights(fleets, points)
        counts, problems, drift = np.sum([fleet.counts for fleet in fleets], axis=0), [], []
        if (log_weight > -np.inf).any():
            space = self.runner.target.space

            def name_of(row: int) -> str:
                return repr(space.name_of(row)) if row < space.dim else "log density"

            states, weights, _ = _checked(fleets, points)
            problems += mixing.divergence_problems(*counts[:4])
            problems += judging.nan_problems(counts[4], counts[0])
            problems += (drift := mixing.drift_problems(states, weights, name_of))
            problems += mixing.disagreement_problems(
                states, weights, every * states.shape[1], name_of
            )
            if finished and not problems and annealed.chains is not None:
                problems += mixing.left_out_problems(
                    states[..., weights > 0],
                    annealed.chains,
                    ~space.discrete,
                    annealed.bridge.density.logp,
                    name_of,
                )
            if finished and self.goal and not problems:
                problems += self._shortfall(*self._precision(fleets, points)[:2])
        along = np.concatenate([fleet.log_weights for fleet in fleets], axis=-1)
        marks = _marks(annealed)
        record = {
            "levels": annealed.n_levels,
            "moves_between_states": every,
            "moves": int(counts[0]),
            "divergences": int(counts[1]),
            "step_size": annealed.stride.step,
            "leaps": annealed.stride.leaps,
            "marks": (marks + 1).tolist(),
            "betas": [annealed.levels[mark][0] for mark in marks],
            "log_weight_sd": [
                float(np.std(row[np.isfinite(row)] if np.isfinite(row).any() else 0))
                for row in along
            ],
        }
        names = [name for name in fleets[0].legs[0] if name is not _POINTS]
        kept = {k: np.concatenate([fleet.kept(k) for fleet in fleets], axis=-1) for k in names}
        return Trip(
            kept, log_weight, labels, points, tuple(problems), record, finished, bool(drift)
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


_POINTS: Any = object()


def _with_density(
    density: Density, method: Callable[..., Any], annealed: Annealed, *args: Any
) -> Any:
    return method(annealed.on(density), *args)


def _marks(annealed: Annealed) -> np.ndarray:
    """The levels at which the weights' spread is recorded, the last among them."""
    return np.unique(np.linspace(0, annealed.n_levels - 1, 32).round().astype(int))


def _longer(fleets: list[_Fleet], long: bool) -> float:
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


def _weights(fleets: list[_Fleet], points: Points) -> tuple[np.ndarray, np.ndarray]:
    log_weight = np.concatenate([fleet.log_weights[-1] for fleet in fleets])
    labels = np.concatenate([fleet.labels for fleet in fleets])
    if isinstance(points, Strata):
        log_weight = log_weight + points.log_corrections(labels)
    return log_weight, labels


def _checked(fleets: list[_Fleet], points: Points) -> tuple[np.ndarray, np.ndarray, float]:
    """The first particles' points and log densities, their weights, and their share of all."""
    states = np.concatenate([f.kept(_POINTS) for f in fleets if _POINTS in f.legs[0]], axis=-1)
    log_weight, n = _weights(fleets, points)[0], states.shape[-1]
    return states, Weights.from_log(log_weight[:n]).relative / n, n / len(log_weight)


def _largest_part(fleets: list[_Fleet]) -> list[_Fleet]:
    """Of an interrupted run: the most states that particles have kept in equal numbers."""
    lengths = np.minimum.accumulate([fleet.n_states for fleet in fleets])
    last = int(np.argmax(lengths * np.cumsum([fleet.block.size for fleet in fleets])))
    if not lengths[last]:
        raise KeyboardInterrupt
    return [
        replace(fleet, legs=[{k: fleet.kept(k)[..., : lengths[last], :] for k in fleet.legs[0]}])
        for fleet in fleets[: last + 1]
    ]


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
