"""Consume a sampler's blocks, and keep its weighted draws."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_is.annealing.effort import goal_for, particle_layout
from pymc_is.checks.reliability import has_heavy_tail
from pymc_is.checks.rounding import rounding_problems
from pymc_is.integrands.integrand import Integrand
from pymc_is.options import Settings
from pymc_is.parallel.runner import Runner
from pymc_is.points.strata import Strata
from pymc_is.proposals.base import log_sum
from pymc_is.proposals.modes import Modes
from pymc_is.results import memory
from pymc_is.results.building import Contents, Storage, laid_out
from pymc_is.results.conditional_means import by_replicate, means_of, stacked
from pymc_is.results.record import Record, WeightedDraws
from pymc_is.runtime.progress import Show
from pymc_is.samplers.annealed import Annealer
from pymc_is.samplers.base import Batch, Output, Run, Sampler
from pymc_is.samplers.wrappers import Integrating, Within
from pymc_is.search.policy import after_heavy_tail
from pymc_is.search.task import Task
from pymc_is.targets.density import Target
from pymc_is.targets.space import Values


@dataclass(frozen=True)
class Drawing:
    """The runs of one call. Each returns its draws, and whether it was finished."""

    runner: Runner
    contents: Contents
    root: np.random.SeedSequence
    rng: np.random.Generator
    show: Show

    def run(self, task: Task, sampler: Sampler, settings: Settings) -> tuple[WeightedDraws, bool]:
        """Draw, and draw anew: more widely after a heavy tail, and more for `target_ess`."""
        result, finished = self.once(sampler, settings, task.integrand)
        while finished:
            if has_heavy_tail(result.units) and (wider := after_heavy_tail(task, sampler)):
                sampler = wider
            else:
                result, more = self._against_target_ess(result, settings)
                if more is None:
                    break
                settings = replace(settings, draws=more)
            earlier, finished = result, False
            with suppress(KeyboardInterrupt):  # after which the longer of the two runs stands
                result, finished = self.once(sampler, settings, task.integrand)
            result = result if finished or result.labels.size > earlier.labels.size else earlier
        return result, finished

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

    def once(
        self, sampler: Sampler, settings: Settings, event: Integrand | None = None
    ) -> tuple[WeightedDraws, bool]:
        """A draw at which a given `event` fails has no weight."""
        memory.check_run(self.contents, settings, anneals := isinstance(sampler.core, Annealer))

        def keep(batch: Batch, rng: np.random.Generator) -> dict[Any, np.ndarray]:
            stats = self.contents.stats(batch.z, batch.logp, batch.logq)
            stats["log_target"][batch.overflowed] = np.nan
            if sampler.modes:
                stats["mode"] = sampler.mode_of(batch.z).astype(np.int32)
            values: dict = self.contents.values(batch.z, batch.values, rng)
            # Annealed states get their weights from their particles, so theirs are not kept.
            unused = ("log_weight", "log_proposal") if anneals else ()
            return values | {(name,): x for name, x in stats.items() if name not in unused}

        seeds = self.root.spawn(1)[0], self.rng
        layout = *particle_layout(settings), goal_for(settings)
        run = Run(self.runner, settings, *seeds, self.show, keep, _response, layout, share=True)
        with self.runner.ledger.entry("drawing", f"{settings.chains * settings.draws:,} draws"):
            output = (Within(sampler, event) if event else sampler).run(run)
            if output.annealing:
                (block,), moments, finished = output.blocks, Values(), output.finished
                values, stats, labels = laid_out(self.contents, block, settings)
            else:
                values, stats, labels, moments, finished = self._stored(output, settings, not event)
        record = self._record(sampler, output, labels)
        result = WeightedDraws(values, stats, labels, record, moments)
        if finished and result.weights.ess == 0:
            raise _no_weight(self.runner.target, result.weights.n, event is not None)
        return result, finished

    def _stored(
        self, output: Output, settings: Settings, is_whole: bool
    ) -> tuple[Values, Values, np.ndarray, Values, bool]:
        """The values, statistics, labels and conditional moments, of the blocks that finish."""
        storage, points = Storage(self.contents, settings.chains, settings.draws), output.points
        moments: dict[int, Values] = {}
        finished, sums = True, np.full(2, -np.inf)
        try:
            for block in output.blocks:
                logs = np.fmax(block.kept["log_weight",], -np.inf)
                if settings.method == "qmc" and is_whole:
                    wanted = {name: x for name, x in block.moments.items() if name in block.kept}
                    moments.update(by_replicate(wanted, logs, block.labels))
                storage.write(block)
                sums = np.logaddexp(sums, [log_sum(logs), log_sum(2 * logs)])
                ess = np.exp(2 * sums[0] - sums[1]) if np.isfinite(sums).all() else 0.0
                self.show(advance=len(logs), ess=ess)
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
        if (repeats := getattr(points, "repeats", 1)) > 1:
            numbers = np.arange(labels.size, dtype=np.int32)
            stats["particle"] = numbers.reshape(labels.shape) // repeats
        return values, stats, labels, stacked(moments, labels), finished

    def _record(self, sampler: Sampler, output: Output, labels: np.ndarray) -> Record:
        problems = (*sampler.problems, *rounding_problems(output.rounding), *output.problems)
        record = Record.of(self.runner.target, output.method, sampler.description, problems)
        return replace(
            record,
            rounding=output.rounding,
            strata=output.points.record() if isinstance(output.points, Strata) else {},
            annealing=output.annealing,
            n_draws=labels.size,
            modes=_described(sampler.modes),
            integrated=sampler.integrator.groups.names if isinstance(sampler, Integrating) else (),
        )


def _described(modes: Modes | None) -> dict[str, Any]:
    if modes is None:
        return {}
    known: dict[str, Any] = {"exchangeable": list(modes.symmetry.names)}
    if np.isnan(modes.unseen):
        return known | {"copies": None}
    return known | {"copies": modes.copies, "listed": modes.listed, "unseen": modes.unseen}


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
