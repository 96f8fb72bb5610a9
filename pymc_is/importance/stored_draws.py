"""Run a frozen proposal, and keep its weighted draws."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_is.annealing.effort import goal_for, particle_layout
from pymc_is.annealing.proposal import Annealed
from pymc_is.annealing.sampler import Annealing, joined
from pymc_is.checks.reliability import has_heavy_tail
from pymc_is.checks.rounding import rounding_problems
from pymc_is.importance.particles import annealed
from pymc_is.importance.pipeline import Batch, Pipeline
from pymc_is.integrands.integrand import Integrand
from pymc_is.options import Settings
from pymc_is.parallel.runner import Runner
from pymc_is.points.plan import Block, Points
from pymc_is.points.sobol import Sobol
from pymc_is.points.strata import Strata
from pymc_is.proposals.base import log_sum
from pymc_is.proposals.modes import Modes
from pymc_is.results import memory
from pymc_is.results.building import Contents, Storage, laid_out
from pymc_is.results.conditional_means import by_replicate, means_of, stacked
from pymc_is.results.record import Record, WeightedDraws
from pymc_is.search.policy import after_heavy_tail
from pymc_is.search.task import FrozenProposal, Task
from pymc_is.targets.density import Target
from pymc_is.targets.space import Values

#: Proposals, each for the target or for one of some disjoint events.
Parts = Sequence[tuple[FrozenProposal, Integrand | None]]


@dataclass(frozen=True)
class Drawing:
    """The runs of one call. Each returns its draws, and whether it was finished.

    A draw at which a given event fails has no weight.
    """

    runner: Runner
    contents: Contents
    root: np.random.SeedSequence
    rng: np.random.Generator
    show: Callable[..., None]

    def run(self, task: Task, parts: Parts, settings: Settings) -> tuple[WeightedDraws, bool]:
        """Draw, and draw anew: more widely after a heavy tail, and more for `target_ess`."""
        result, finished = self._once(parts, settings)
        while finished:
            choice, event = parts[0]
            if has_heavy_tail(result.units) and (wider := after_heavy_tail(task, choice)):
                parts = [(wider, event)]
            else:
                result, more = self._against_target_ess(result, settings)
                if more is None:
                    break
                settings = replace(settings, draws=more)
            result, finished = self._again(result, parts, settings)
        return result, finished

    def _once(self, parts: Parts, settings: Settings) -> tuple[WeightedDraws, bool]:
        (choice, event), anneals = parts[0], isinstance(parts[0][0].proposal, Annealed)
        memory.check_run(self.contents, settings, anneals)
        result, finished = (
            self.annealed(parts, settings) if anneals else self.drawn(choice, settings, event)
        )
        if finished and result.weights.ess == 0:
            raise _no_weight(self.runner.target, result.weights.n, event is not None)
        return result, finished

    def _again(
        self, earlier: WeightedDraws, parts: Parts, settings: Settings
    ) -> tuple[WeightedDraws, bool]:
        """After Ctrl-C, the longer of this run and the earlier one stands."""
        with suppress(KeyboardInterrupt):
            result, finished = self._once(parts, settings)
            if finished or result.labels.size > earlier.labels.size:
                return result, finished
        return earlier, False

    def _against_target_ess(
        self, result: WeightedDraws, settings: Settings
    ) -> tuple[WeightedDraws, int | None]:
        """The draws of a further run; or None, and the result with any shortfall as a doubt."""
        if settings.target_ess is None:
            return result, None
        result = self.contents.completed(result, self.runner, self.rng)
        anneals = bool(result.record.annealing)
        more, doubts = memory.further_draws(self.contents, settings, anneals, least_ess(result))
        return result.doubted(doubts), more

    def drawn(
        self, choice: FrozenProposal, settings: Settings, event: Integrand | None = None
    ) -> tuple[WeightedDraws, bool]:
        """From a proposal density."""
        contents, seed = self.contents, self.root.spawn(1)[0]
        pipeline, storage = (
            Pipeline(self.runner, choice),
            Storage(contents, settings.chains, settings.draws),
        )

        def within(batch: Batch) -> Batch:
            return replace(batch, logp=_within(event, batch.values, batch.logp))

        def store(
            block: Block, batch: Batch, labels: np.ndarray, rng: np.random.Generator
        ) -> np.ndarray:
            values = contents.values(batch.z, batch.values, rng)
            stats = contents.stats(batch.z, within(batch).logp, batch.logq)
            stats["log_target"][batch.overflowed] = np.nan
            if modes := (choice.outer or choice).modes:
                shared = choice.integrator.marginal.shared if choice.integrator else slice(None)
                stats["mode"] = modes.labels(batch.z[shared])
            storage.write(block, values, stats, labels)
            logs = np.fmax(stats["log_weight"], -np.inf)
            if settings.method == "qmc" and event is None:
                wanted = {name: x for name, x in batch.moments.items() if name in values}
                moments.update(by_replicate(wanted, logs, labels))
            return np.array([log_sum(logs), log_sum(2 * logs)])

        moments: dict[int, Values] = {}
        repeats = choice.density.repeats_for(settings.chains, settings.draws)
        points = pipeline.points(settings, lambda x: _response(within(x)), self.rng, repeats)
        rounding, finished, sums = pipeline.rounding(), True, np.full(2, -np.inf)
        self.show(description="Drawing", total=storage.chains * storage.draws)
        try:
            for block, own in pipeline.run(points, storage.chains, storage.draws, seed, store):
                storage.finished[block.chain] = block.stop
                sums = np.logaddexp(sums, own)
                ess = np.exp(2 * sums[0] - sums[1]) if np.isfinite(sums).all() else 0.0
                self.show(advance=block.size, ess=ess)
        except KeyboardInterrupt:
            self.runner.stop()
            finished = False
        values, stats, labels = storage.complete_part()
        if not finished and labels.size < 2:
            raise KeyboardInterrupt
        if isinstance(points, Strata):
            correction = points.log_corrections(labels)
            stats["log_weight"] += correction
            stats["log_proposal"] -= correction
        if isinstance(points, Sobol) and repeats > 1:
            stats["particle"] = (
                np.arange(labels.size, dtype=np.int32).reshape(labels.shape) // repeats
            )
        record = self._record(choice, points, labels, rounding)
        return WeightedDraws(values, stats, labels, record, stacked(moments, labels)), finished

    def annealed(self, parts: Parts, settings: Settings) -> tuple[WeightedDraws, bool]:
        """The states of annealed particles. Several `parts` are for disjoint events."""
        runs, (choice, _), rounding = [], parts[0], 0.0
        for own, event in parts:
            choice = choice.doubted(own.problems)
            run, own_rounding = annealed(self.annealing(settings, event), own, settings)
            runs.append(run)
            rounding = max(rounding, own_rounding)
            if not runs[-1].finished and len(parts) > 1:
                raise KeyboardInterrupt  # some of the parts are no sample of the event
        particles = runs[0]
        if len(parts) > 1:
            # As if each particle had picked a part at random, which overstates the errors a little.
            order = self.rng.permutation(sum(len(run.log_weight) for run in runs))
            particles = joined(runs, order[: settings.chains * settings.draws])
        values, stats, labels = laid_out(
            self.contents,
            particles.kept,
            particles.log_weight,
            particles.labels,
            settings.chains,
            settings.draws,
        )
        if parts[0][1] is not None:
            stats["log_weight"][stats["log_target"] == -np.inf] = -np.inf
            stats["log_proposal"][stats["log_target"] == -np.inf] = 0.0
        record = self._record(choice, particles.points, labels, rounding)
        doubts = record.evidence_problems + particles.evidence_problems
        record = replace(record, annealing=particles.record, evidence_problems=doubts)
        record = replace(record, method="stratified") if particles.by_mode else record
        return WeightedDraws(values, stats, labels, record).doubted(
            list(particles.problems)
        ), particles.finished

    def annealing(self, settings: Settings, event: Integrand | None = None) -> Annealing:
        """A run that keeps what `laid_out` needs."""

        def keep(
            z: np.ndarray, logp: np.ndarray, rng: np.random.Generator
        ) -> dict[Any, np.ndarray]:
            natural = self.runner.target.space.natural(z)
            stats = self.contents.stats(z, _within(event, natural, logp), np.zeros(len(logp)))
            values = self.contents.values(z, natural, rng)
            return values | {(name,): stats[name] for name in ("log_target", "lp")}

        seed, goal = self.root.spawn(1)[0], goal_for(settings)
        return Annealing(self.runner, keep, *particle_layout(settings), goal, seed, self.show)

    def _record(
        self, choice: FrozenProposal, points: Points, labels: np.ndarray, rounding: float
    ) -> Record:
        problems = (*choice.problems, *rounding_problems(rounding))
        return replace(
            Record.of(self.runner.target, points.method, choice.description, problems),
            rounding=rounding,
            reach_problems=choice.reach_problems,
            strata=points.record() if isinstance(points, Strata) else {},
            n_draws=labels.size,
            modes=_described((choice.outer or choice).modes),
            integrated=choice.integrator.groups.names if choice.integrator else (),
        )


def _described(modes: Modes | None) -> dict[str, Any]:
    if modes is None:
        return {}
    known: dict[str, Any] = {"exchangeable": list(modes.symmetry.names)}
    if np.isnan(modes.unseen):
        return known | {"copies": None}
    return known | {"copies": modes.copies, "listed": modes.listed, "unseen": modes.unseen}


def _within(event: Integrand | None, values: dict[str, np.ndarray], logp: np.ndarray) -> np.ndarray:
    if event is None:
        return logp
    return np.where(np.isnan(logp) | (event(values, logp > -np.inf) > 0), logp, -np.inf)


def _response(batch: Batch) -> np.ndarray:
    """The terms of the evidence, and of the standardized means, which together count as much."""
    w = np.nan_to_num(np.exp(batch.log_weight - np.nanmax(batch.log_weight)))
    x = np.concatenate([x.reshape(-1, len(w)) for x in batch.values.values()])
    x = np.where(w > 0, x, 0.0)
    with np.errstate(all="ignore"):
        x = x - (x @ w / w.sum())[:, None]
        return np.vstack([w, w * x / np.sqrt(len(x) * x**2 @ w / w.sum())[:, None]])


def _no_weight(target: Target, n: int, given_event: bool) -> ValueError:
    if given_event:
        return ValueError(
            f"The event in given held at none of {n} draws, so it is impossible under this model "
            "or was not found. Check it against the variables' supports. An equality of continuous "
            "variables has no probability: use pm.observe for that. Otherwise write it as a "
            "PyTensor comparison, or give a proposal that reaches it."
        )
    culprit = target.culprit(target.space.initial_point, lambda term: ~np.isfinite(term))
    return ValueError(
        f"All weights are zero: the log density was -inf or NaN at all {n} draws (at the initial "
        f"point, check {culprit}). Use a proposal that overlaps the target, or check the model "
        "with model.debug()."
    )


def least_ess(result: WeightedDraws) -> float:
    means = (mean for name in result.values for mean in means_of(result, name))
    return min((mean.ess for mean in means if np.isfinite(mean.value)), default=np.inf)
