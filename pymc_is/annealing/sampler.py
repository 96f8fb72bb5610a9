"""Run an annealed proposal: cube points -> particles -> weights and kept states.

A block of particles runs on one thread or worker, in stretches with seeds of their own. So the
answer does not depend on who computes it, and Ctrl-C loses no finished stretch.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np

from pymc_is.annealing import diagnostics, effort
from pymc_is.annealing.effort import FEWEST_STATES, PARTICLES, Reached
from pymc_is.annealing.proposal import Annealed, Continued
from pymc_is.annealing.storage import DrawBuffer, ParticleBlock, Population
from pymc_is.checks.reliability import has_heavy_tail, nan_problems
from pymc_is.doubts import Doubt, Doubts
from pymc_is.estimators.weights import Weights
from pymc_is.mcmc.path import Density
from pymc_is.options import Settings
from pymc_is.parallel.runner import Runner
from pymc_is.points.plan import Block, Independent, Points
from pymc_is.points.stratifying import stratify
from pymc_is.runtime.progress import Show, silent
from pymc_is.targets.space import Values

#: What to keep of states, from their points, their log densities and a generator.
Keep = Callable[[np.ndarray, np.ndarray, np.random.Generator], Values]

_WORK_A_BLOCK = 2e6  # of one gradient: with less, threads would queue for Python's lock
_SMALLEST_BLOCK, _LARGEST_BLOCK = 32, 512  # particles: to fill the lanes, and to share the cores
_CACHED = 16_384  # coordinates of a block's particles, which then stay in the processor's cache
_ARRIVAL_STATES = 8  # the first states, so few that they show where annealing ended
_CHECKED = 1024  # particles whose coordinates are kept for the checks; more only take memory
_MARKS = 32  # temperatures at which the weights' spread is recorded, for `plot_weights`


@dataclass(frozen=True)
class AnnealingResult:
    """A finished or interrupted run. `kept` has arrays that end in (state, particle).

    `log_weight` includes any stratum's correction. `record` is what a result says of the run.
    """

    kept: Values
    log_weight: np.ndarray
    labels: np.ndarray
    points: Points
    problems: Doubts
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
    show: Show

    def run(self, annealed: Annealed, settings: Settings) -> AnnealingResult:
        """One attempt, and a slower one if its states drift or its weights have a heavy tail."""
        budget = effort.budget_for(self.runner.target.gradient_work)
        if not annealed.aimed:  # the gradient that a worker would choose
            annealed = annealed.on(self.runner.density(annealed.typical))
        points = self._points(annealed, settings)
        result = self._attempt(annealed, points, budget)
        # A heavy tail may show only among the particles that followed the first.
        heavy = self.n_particles > PARTICLES and has_heavy_tail(Weights.from_log(result.log_weight))
        factor = effort.AFTER_DRIFT if result.drifted else effort.AFTER_HEAVY_TAIL
        longer = replace(annealed, n_temperatures=factor * result.record["levels"])
        if (result.drifted or heavy) and result.finished and longer.n_evaluations < budget / 2:
            with suppress(KeyboardInterrupt):
                return self._attempt(longer, points, budget)
            return replace(result, finished=False)
        return result

    def _attempt(self, annealed: Annealed, points: Points, budget: float) -> AnnealingResult:
        # The first particles show whether the schedule is long enough.
        blocks, tried = self._blocks(), 0
        first = blocks[: max(sum(block.start < PARTICLES for block in blocks), 2)]
        while annealed.n_temperatures > tried:
            seed, tried = self.seed.spawn(1)[0], annealed.n_temperatures
            anneal = partial(self._anneal, annealed, points, seed)
            # A worker cannot report each temperature, so there the length is left unknown.
            here = annealed.aimed or not self.runner.is_remote
            self.show(description="Annealing", total=tried if here else None)
            shown = partial(anneal, show=self.show if here else silent, among=first[-1].stop)
            begun = {part.block: part for part in self.runner.map(shown, first)}
            budget -= annealed.n_evaluations
            log_weight = np.concatenate([part.log_weights[-1] for part in begun.values()])
            count = effort.temperatures_for(log_weight, tried, budget / 2 / annealed.n_evaluations)
            annealed = replace(annealed, n_temperatures=count)

        dim, checked = self.runner.target.space.dim, min(self.n_particles, _CHECKED)
        buffer = DrawBuffer(self.n_states, self.n_particles, dim, checked)

        def run_block(block: Block) -> ParticleBlock:
            if block not in begun:
                begun[block] = anneal(block)
            return self._sample(annealed, begun[block], buffer, 1, seed)

        self.show(description="Drawing", total=self.n_particles * self.n_states)
        try:
            population = Population(list(self.runner.map(run_block, blocks)), buffer, points)
            arrived = buffer.points[:, :_ARRIVAL_STATES].copy()
            population, shortfall = self._extended(annealed, population, budget)
        except KeyboardInterrupt:
            self.runner.stop()
            parts = buffer.cut_to([begun[block] for block in takewhile(begun.__contains__, blocks)])
            return self._result(annealed, Population(parts, buffer, points), [], False)
        result = self._result(annealed, population, shortfall, True)
        if population.every == 1 or not population.weights.any():
            return result
        last = population.buffer.points[:, -_ARRIVAL_STATES:]
        late = diagnostics.late_arrival_problems(arrived, last, population.weights)
        return replace(result, problems=(*result.problems, *late))

    def _blocks(self) -> list[Block]:
        n, target = self.n_particles, self.runner.target
        wanted = min(_WORK_A_BLOCK / target.gradient_work, _CACHED / target.space.dim)
        wanted = min(np.clip(wanted, _SMALLEST_BLOCK, _LARGEST_BLOCK), n / 2)  # for two cores
        size = -(-n // max(round(n / (1 << int(np.log2(max(wanted, 1))))), 1))
        return [Block(0, start, min(start + size, n), 1, n) for start in range(0, n, size)]

    def _points(self, annealed: Annealed, settings: Settings) -> Points:
        """Moves forget where a particle began, so Sobol points would gain nothing."""
        if settings.method != "stratified":
            return Independent(annealed.n_uniform)
        rng, space = np.random.default_rng(self.seed.spawn(1)[0]), self.runner.target.space

        def response(u: np.ndarray) -> np.ndarray:
            return Weights.from_log(annealed.anneal(u, rng)[1][-1]).relative[None]

        cuts = settings.strata, settings.allocation
        return stratify(space, annealed, *cuts, self.n_particles, response, rng, PARTICLES)

    def _submit(self, method: Callable[..., Any], annealed: Annealed, *args: Any) -> Any:
        if annealed.aimed or not self.runner.is_remote:  # an integrand is the caller's own code
            return method(annealed, *args)
        bare = annealed.on(Density(np.isfinite))
        return self.runner.submit(_with_density, annealed.typical, method, bare, *args)

    def _anneal(
        self,
        annealed: Annealed,
        points: Points,
        seed: np.random.SeedSequence,
        block: Block,
        show: Show = silent,
        among: int = 1,
    ) -> ParticleBlock:
        rng = block.generator(seed)
        u, labels = points.generate(block, rng)
        share = block.size / among
        now, log_weights = self._submit(type(annealed).anneal, annealed, u, rng, show, share)
        return ParticleBlock(block, labels, log_weights[_marks(annealed)], now)

    def _sample(
        self,
        annealed: Annealed,
        part: ParticleBlock,
        buffer: DrawBuffer,
        every: int,
        seed: np.random.SeedSequence,
        fine: bool = False,
    ) -> ParticleBlock:
        """Fill the rest of the block's share of the buffer, with states `every` moves apart."""
        for stretch, done in enumerate(range(part.n_states, self.n_states, FEWEST_STATES)):
            size = min(FEWEST_STATES, self.n_states - done)
            moving, keeping = replace(part.block, chain=1 + stretch).generator(seed).spawn(2)
            arguments = part.particles, size, every, moving, fine
            states = self._submit(Annealed.sample, annealed, *arguments)
            z = states.z.swapaxes(1, 2).reshape(len(states.z), -1)
            kept: dict = self.keep(z, states.logp.T.ravel(), keeping)
            kept["diverging",] = states.diverged.T.ravel()
            buffer.write(part, states.z, states.logp, kept)
            part.particles, part.counts = states.particles, part.counts + states.counts
            part.n_states += size
            self.show(advance=states.logp.size)
        return part

    def _extended(
        self, annealed: Annealed, now: Population, budget: float
    ) -> tuple[Population, list[Doubt]]:
        """Move on and keep states further apart, while the goal is unmet and that still helps.

        Also says how the end falls short of the goal.
        """
        if not self.goal or not now.weights.any():
            return now, []
        space = None if isinstance(annealed, Continued) else self.runner.target.space
        reached = Reached()
        while True:
            before, reached = reached, Reached.by(now, space)
            self.show(ess=min(reached.ess, self.n_particles * self.n_states))
            affordable = budget / (self.n_states * now.every * annealed.hmc.n_steps)
            if (factor := reached.extension(before, now, self.goal, affordable)) < 2:
                return now, reached.shortfall(self.goal)
            count, buffer = self.n_states // factor, now.buffer.thinned(factor)
            every, seed = now.every * factor, self.seed.spawn(1)[0]
            total = self.n_particles * (self.n_states - count)
            self.show(description="Drawing further", total=total)
            fine = reached.is_held_by_a_tail(self.goal) and len(now.parts[0].particles.gradient) > 0
            draw = partial(self._sample, annealed, buffer=buffer, every=every, seed=seed, fine=fine)
            parts = self.runner.map(draw, [replace(x, n_states=count) for x in now.parts])
            now = Population(list(parts), buffer, now.points, every)

    def _doubts(self, annealed: Annealed, end: Population, finished: bool) -> tuple[list, bool]:
        """Those of the moves, and whether a drift is among them."""
        space, states = self.runner.target.space, end.buffer.points

        def name_of(row: int) -> str:
            return repr(space.name_of(row)) if row < space.dim else "log density"

        problems = diagnostics.divergence_problems(end.counts)
        problems += nan_problems(end.counts.undefined, end.counts.moves)
        problems += (drift := diagnostics.drift_problems(end.moments, name_of))
        if isinstance(annealed, Continued):  # each estimate is tested for agreement
            return problems, bool(drift)
        moves = end.every * states.shape[1]
        problems += diagnostics.disagreement_problems(end.moments, moves, name_of)
        if finished and (chains := annealed.chains) is not None:
            states = diagnostics.alive(states, end.weights)
            problems += diagnostics.left_out_problems(states, chains, annealed.path, name_of)
        return problems, bool(drift)

    def _result(
        self, annealed: Annealed, end: Population, shortfall: list[Doubt], finished: bool
    ) -> AnnealingResult:
        problems, drifted = self._doubts(annealed, end, finished) if end.weights.any() else ([], 0)
        along, marks = np.hstack([part.log_weights for part in end.parts]), _marks(annealed)
        record = {
            "levels": annealed.n_temperatures,
            "moves_between_states": end.every,
            "moves": end.counts.moves,
            "divergences": end.counts.divergent,
            "step_size": annealed.hmc.step_size,
            "leaps": annealed.hmc.n_steps,
            "marks": (marks + 1).tolist(),
            "betas": [annealed.schedule[mark][0] for mark in marks],
            "log_weight_sd": np.ma.masked_invalid(along).std(axis=1).filled(0.0).tolist(),
        }
        draws = end.buffer.kept, end.log_weight, end.labels, end.points
        doubts = (*problems, *shortfall, *diagnostics.evidence_problems(end.counts))
        return AnnealingResult(*draws, doubts, record, finished, bool(drifted))


def _with_density(
    density: Density, method: Callable[..., Any], annealed: Annealed, *args: Any
) -> Any:
    return method(annealed.on(density), *args)


def _marks(annealed: Annealed) -> np.ndarray:
    return np.unique(np.linspace(0, annealed.n_temperatures - 1, _MARKS).round().astype(int))
