"""`sample`: from a model to InferenceData."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_is import _arguments, _compat
from pymc_is.adaptation.argument import choose
from pymc_is.adaptation.policy import after_heavy_tail
from pymc_is.adaptation.task import FrozenProposal, Task
from pymc_is.annealing import FEWEST_STATES, STATES, Annealing, Trip, goal_for, particles_for
from pymc_is.checks import judging
from pymc_is.checks.rounding import rounding_problems
from pymc_is.estimators.means import self_normalized_mean
from pymc_is.execution import Runner, progress
from pymc_is.pipeline import MAX_DRAWS, Batch, Pipeline, Settings, rounding_at
from pymc_is.points.plan import Block, Points
from pymc_is.points.strata import Strata
from pymc_is.proposals.annealed import Annealed
from pymc_is.results import memory
from pymc_is.results.building import Contents, Storage, build_result, checked_options, laid_out
from pymc_is.results.point_null import point_null
from pymc_is.results.record import Record, WeightedDraws
from pymc_is.targets.cache import model_from, target_of

_log = logging.getLogger("pymc.pymc_is")  # under PyMC's logger, so it shows and hides with it


def sample(
    draws: int = 4096,
    *,
    proposal: Any = "auto",
    method: str = "auto",
    strata: Any = None,
    allocation: str = "proportional",
    chains: int | None = 4,
    target_ess: int | None = None,
    max_draws: int = MAX_DRAWS,
    cores: int | None = None,
    executor: Any = None,
    random_seed: Any = None,
    var_names: Sequence[str] | None = None,
    initvals: Any = None,
    idata_kwargs: dict[str, Any] | None = None,
    backend: str | None = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
) -> _compat.InferenceData:
    """Draw from a model's posterior by importance sampling.

    Parameters
    ----------
    draws, chains
        Each of `chains` independent replicates has `draws` draws.
    proposal
        "auto", which fits a density or else anneals; "annealed", "laplace" or "prior";
        a dict of variable name to `.dist()`, with the others drawn from their priors;
        a bare `.dist()` for a model of one variable; a `pm.Model` with the
        same variable names; a trace, an earlier result or a `pm.fit` approximation to start
        from; or a list of these, as an equal mixture.
    method
        "iid", "qmc" or "stratified". "auto" is "stratified" if `strata` is given, else "qmc".
    strata
        A count of equally likely strata, or a dict from variable name to a count, to a list of
        edges on the variable's scale, or to "values" for a discrete variable.
    allocation
        "proportional", or "neyman" to put more draws where a pilot shows more spread.
    target_ess, max_draws
        Raise `draws`, up to `max_draws` a chain, until every mean has this effective sample size.
    cores
        Threads to use; by default all. The result does not depend on it.
    executor
        A `concurrent.futures` executor or a Dask `Client`, to evaluate the log density on.
    random_seed, var_names, initvals, progressbar, model
        As in `pm.sample`.
    idata_kwargs
        Those of `pm.to_inference_data`, such as `log_likelihood`, `coords` and `dims`.
    backend
        "jax" compiles the log density for whole batches, also on a GPU. "numba" and "c" compile
        it with PyTensor and go point by point. The default is nearly always faster on a CPU.

    Returns
    -------
    InferenceData or DataTree
        What `pm.sample` returns, with equal-weight draws in `posterior`, and the groups
        `weighted_draws` and `weighted_stats` that `summary` and `expect` use.

    Warns
    -----
    ImportanceWarning
        If the result is doubtful. `diagnose` repeats the reasons.
    """
    began = time.perf_counter()
    settings = Settings.checked(draws, chains, method, strata, allocation, target_ess, max_draws)
    root = _arguments.seed_sequence(random_seed)
    rng = np.random.default_rng(root.spawn(1)[0])
    if not (model := model_from(model).root).free_RVs:
        exact, terms = point_null(model, var_names, settings.chains, settings.draws)
        seconds = time.perf_counter() - began
        return build_result(exact, model, checked_options(idata_kwargs), rng, seconds, terms)
    target = target_of(model, backend)
    contents = Contents.checked(target, var_names, idata_kwargs)
    _check_memory(contents, settings, isinstance(proposal, str) and proposal == "annealed")

    with Runner(target, cores, executor) as runner, progress(progressbar, "Adapting") as show:
        task = Task(
            runner,
            target.space.starts(initvals),
            rng,
            before_annealing=lambda: _check_memory(contents, settings, True),
        )
        choice = choose(task, proposal, settings.chains * settings.draws)
        result = None
        count: int | None = settings.draws
        while count is not None:
            anneals, sized = isinstance(choice.proposal, Annealed), replace(settings, draws=count)
            _check_memory(contents, sized, anneals)
            run = _annealed if anneals else _drawn
            try:
                latest, finished = run(runner, choice, sized, contents, root.spawn(1)[0], rng, show)
            except KeyboardInterrupt:
                if result is None:
                    raise
                latest, finished = result, False
            if not finished:
                result = (
                    latest if result is None or latest.labels.size > result.labels.size else result
                )
                break
            result = _with_weight(latest, contents)
            if judging.has_heavy_tail(result.weights) and (other := after_heavy_tail(task, choice)):
                choice = other
                continue
            ess = _least_ess(result) if settings.target_ess else np.inf
            count, doubts = _next_draws(contents, sized, anneals, ess)
            result = result.doubted(doubts)
        assert result is not None
        record = replace(result.record, n_evaluations=runner.n_evaluations)

    seconds = time.perf_counter() - began
    idata = build_result(
        replace(result, record=record), target.model, contents.options, rng, seconds
    )
    weights, units = result.units, "particles" if record.annealing else "draws"
    _log.info(
        f"Importance sampling ({record.proposal}): ESS {weights.ess:.0f} of {weights.n} {units}, "
        f"Pareto k {weights.tail.k:.2f}."
    )
    _arguments.warn(
        [*result.problems, *([] if finished else [judging.interrupted(record.n_draws)])]
    )
    return idata


def _fleet(settings: Settings) -> tuple[int, int]:
    """An annealed run's particles, and the states that each keeps."""
    particles = particles_for(settings, STATES)
    return particles, max(-(-settings.draws * settings.chains // particles), FEWEST_STATES)


def _bytes(contents: Contents, settings: Settings, draws: int, anneals: bool) -> float:
    fleet = _fleet(replace(settings, draws=draws)) if anneals else None
    return memory.needed(contents, settings.chains * draws, fleet)


def _check_memory(contents: Contents, settings: Settings, anneals: bool) -> None:
    request = f"{'Annealing for' if anneals else 'A result of'} {settings.chains * settings.draws}"
    size = _bytes(contents, settings, settings.draws, anneals)
    memory.check(size, f"{request} draws", "Take fewer draws")
    # An annealed draw is worth about one effective draw at best. A Sobol point may be worth many.
    if anneals and settings.target_ess:
        fewest = min(-(-int(settings.target_ess) // settings.chains), settings.max_draws)
        request = f"Annealing for target_ess={settings.target_ess}"
        memory.check(_bytes(contents, settings, fewest, anneals), request, "Lower target_ess")


def _next_draws(
    contents: Contents, last: Settings, anneals: bool, ess: float
) -> tuple[int | None, list[str]]:
    """The draws of a further run for `target_ess`, or else why the last one fell short of it."""
    draws = last.more_draws(last.draws, ess)
    if draws is None or last.target_ess is None:
        return None, last.shortfall(ess)
    held = _bytes(contents, last, last.draws, anneals=False) / 2  # the draws, not yet resampled
    while draws > last.draws:
        if memory.fits(held + _bytes(contents, last, draws, anneals)):
            return draws, []
        draws //= 2
    return None, [memory.shortfall(ess, last.target_ess)]


def _response(batch: Batch) -> np.ndarray:
    """The terms of the evidence, and of the standardized means, which together count as much."""
    w = np.nan_to_num(np.exp(batch.log_weight - np.nanmax(batch.log_weight)))
    x = np.concatenate([x.reshape(-1, len(w)) for x in batch.values.values()])
    x = np.where(w > 0, x, 0.0)
    with np.errstate(all="ignore"):
        x = x - (x @ w / w.sum())[:, None]
        return np.vstack([w, w * x / np.sqrt(len(x) * x**2 @ w / w.sum())[:, None]])


def _fill(
    storage: Storage,
    pipeline: Pipeline,
    points: Points,
    seed: np.random.SeedSequence,
    show: Callable[..., None],
) -> bool:
    """False if Ctrl-C cut the run short."""
    contents = storage.contents

    def store(block: Block, batch: Batch, labels: np.ndarray, rng: np.random.Generator) -> None:
        values = contents.values(batch.z, batch.values, rng)
        stats = contents.stats(batch.z, batch.logp, batch.logq)
        stats["log_target"][batch.overflowed] = np.nan
        storage.write(block, values, stats, labels)

    show(description="Sampling", total=storage.chains * storage.draws, completed=0)
    try:
        for block, _ in pipeline.run(points, storage.chains, storage.draws, seed, store):
            storage.finished[block.chain] = block.stop
            show(advance=block.size)
    except KeyboardInterrupt:
        pipeline.runner.stop()
        return False
    return True


def _drawn(
    runner: Runner,
    choice: FrozenProposal,
    settings: Settings,
    contents: Contents,
    seed: np.random.SeedSequence,
    rng: np.random.Generator,
    show: Callable[..., None],
) -> tuple[WeightedDraws, bool]:
    """Draws of a proposal density, and whether the run was finished."""
    pipeline = Pipeline(runner, choice)
    points = pipeline.points(settings, _response, rng)
    storage, rounding = Storage(contents, settings.chains, settings.draws), pipeline.rounding()
    finished = _fill(storage, pipeline, points, seed, show)
    values, stats, labels = storage.complete_part()
    if not finished and labels.size < 2:
        raise KeyboardInterrupt
    if isinstance(points, Strata):
        correction = points.log_corrections(labels)
        stats["log_weight"] += correction
        stats["log_proposal"] -= correction
    return WeightedDraws(
        values, stats, labels, _record(runner, choice, points, labels, rounding)
    ), finished


def _annealed(
    runner: Runner,
    choice: FrozenProposal,
    settings: Settings,
    contents: Contents,
    seed: np.random.SeedSequence,
    rng: np.random.Generator,
    show: Callable[..., None],
) -> tuple[WeightedDraws, bool]:
    """The states of annealed particles, and whether the run was finished."""

    def keep(z: np.ndarray, logp: np.ndarray, rng: np.random.Generator) -> dict[Any, np.ndarray]:
        stats = contents.stats(z, logp, np.zeros(len(logp)))
        values = contents.values(z, runner.target.space.natural(z), rng)
        return values | {(name,): stats[name] for name in ("log_target", "lp")}

    assert isinstance(choice.proposal, Annealed)
    rounding = rounding_at(runner, choice.proposal.anchors, choice.proposal.anchors)
    particles, states = _fleet(settings)
    annealing = Annealing(runner, keep, particles, states, goal_for(settings), seed, show)
    trip: Trip = annealing.run(choice.proposal, settings)
    values, stats, labels = laid_out(
        contents, trip.kept, trip.log_weight, trip.labels, settings.chains, settings.draws
    )
    record = replace(_record(runner, choice, trip.points, labels, rounding), annealing=trip.record)
    return WeightedDraws(values, stats, labels, record).doubted(list(trip.problems)), trip.finished


def _record(
    runner: Runner, choice: FrozenProposal, points: Points, labels: np.ndarray, rounding: float
) -> Record:
    problems = (*choice.problems, *rounding_problems(rounding))
    return replace(
        Record.of(runner.target, points.method, choice.description, problems),
        rounding=rounding,
        reach_problems=choice.reach_problems,
        strata=points.record() if isinstance(points, Strata) else {},
        n_draws=labels.size,
    )


def _with_weight(result: WeightedDraws, contents: Contents) -> WeightedDraws:
    if result.weights.ess == 0:
        target = contents.target
        first = target.space.initial_point
        raise ValueError(
            f"All weights are zero: the log density was -inf or NaN at all {result.weights.n} "
            f"draws (at the initial point, check {target.culprit(first, lambda t: ~np.isfinite(t))}"
            "). Use a proposal that overlaps the target, or check the model with model.debug()."
        )
    return result


def _least_ess(result: WeightedDraws) -> float:
    means = (
        self_normalized_mean(column, result.weights, result.design)
        for name in result.values
        for column in result.draws_of(name).reshape(result.labels.size, -1).T
    )
    return min((mean.ess for mean in means if np.isfinite(mean.value)), default=np.inf)
