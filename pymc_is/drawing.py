"""Run a frozen proposal, and keep its weighted draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_is.adaptation.task import FrozenProposal
from pymc_is.annealing import FEWEST_STATES, STATES, Annealing, Trip, goal_for, particles_for
from pymc_is.checks.rounding import rounding_problems
from pymc_is.execution import Runner
from pymc_is.pipeline import Batch, Pipeline, Settings, rounding_at
from pymc_is.points.plan import Block, Points
from pymc_is.points.strata import Strata
from pymc_is.proposals.annealed import Annealed
from pymc_is.proposals.base import log_sum
from pymc_is.results.building import Contents, Storage, laid_out
from pymc_is.results.record import Record, WeightedDraws
from pymc_is.targets.integrand import Integrand


def fleet_for(settings: Settings) -> tuple[int, int]:
    """An annealed run's particles, and the states that each keeps."""
    particles = particles_for(settings, STATES)
    return particles, max(-(-settings.draws * settings.chains // particles), FEWEST_STATES)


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
            storage.write(block, values, stats, labels)
            logs = np.fmax(stats["log_weight"], -np.inf)
            return np.array([log_sum(logs), log_sum(2 * logs)])

        points = pipeline.points(settings, lambda batch: _response(within(batch)), self.rng)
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
        record = self._record(choice, points, labels, rounding)
        return WeightedDraws(values, stats, labels, record), finished

    def annealed(
        self, parts: Sequence[tuple[FrozenProposal, Integrand | None]], settings: Settings
    ) -> tuple[WeightedDraws, bool]:
        """The states of annealed particles. Several `parts` are for disjoint events."""
        trips, (choice, _) = [], parts[0]
        assert isinstance(choice.proposal, Annealed)
        rounding = rounding_at(self.runner, choice.proposal.anchors, choice.proposal.anchors)
        for own, event in parts:
            choice = choice.doubted(own.problems)
            assert isinstance(own.proposal, Annealed)
            trips.append(self.annealing(settings, event).run(own.proposal, settings))
            if not trips[-1].finished and len(parts) > 1:
                raise KeyboardInterrupt  # some of the parts are no sample of the event
        trip = trips[0] if len(parts) == 1 else self._mixed(trips, settings)
        values, stats, labels = laid_out(
            self.contents, trip.kept, trip.log_weight, trip.labels, settings.chains, settings.draws
        )
        if parts[0][1] is not None:
            stats["log_weight"][stats["log_target"] == -np.inf] = -np.inf
            stats["log_proposal"][stats["log_target"] == -np.inf] = 0.0
        record = self._record(choice, trip.points, labels, rounding)
        doubts = record.evidence_problems + trip.evidence_problems
        record = replace(record, annealing=trip.record, evidence_problems=doubts)
        return WeightedDraws(values, stats, labels, record).doubted(
            list(trip.problems)
        ), trip.finished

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
        return Annealing(self.runner, keep, *fleet_for(settings), goal, seed, self.show)

    def _mixed(self, trips: list[Trip], settings: Settings) -> Trip:
        """As if each particle had picked a part at random, which overstates the errors a little."""
        log_weight = np.concatenate([trip.log_weight for trip in trips]) + np.log(len(trips))
        order = self.rng.permutation(len(log_weight))[: settings.chains * settings.draws]
        kept = {
            name: np.concatenate([trip.kept.pop(name) for trip in trips], axis=-1)[..., order]
            for name in list(trips[0].kept)
        }
        problems = tuple(dict.fromkeys(problem for trip in trips for problem in trip.problems))
        labels = np.concatenate([trip.labels for trip in trips])[order]
        counts = {k: sum(trip.record[k] for trip in trips) for k in ("moves", "divergences")}
        return replace(
            trips[0],
            kept=kept,
            log_weight=log_weight[order],
            labels=labels,
            problems=problems,
            evidence_problems=max(trip.evidence_problems for trip in trips),
            record=trips[0].record | counts,
        )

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
        )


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
