"""`sample`: from a model to InferenceData."""

import logging
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymc_is import _arguments, _compat
from pymc_is.adaptation.argument import choose
from pymc_is.adaptation.policy import after_heavy_tail
from pymc_is.adaptation.task import FrozenProposal, Task
from pymc_is.checks import judging
from pymc_is.conditioning import Conditioning, interrupted, never_held
from pymc_is.drawing import Drawing, fleet_for
from pymc_is.estimators.means import self_normalized_mean
from pymc_is.execution import Runner
from pymc_is.pipeline import MAX_DRAWS, Settings
from pymc_is.progress import progress
from pymc_is.proposals.annealed import Annealed
from pymc_is.results import memory
from pymc_is.results.building import Contents, build_result, checked_options
from pymc_is.results.point_null import point_null
from pymc_is.results.record import WeightedDraws
from pymc_is.running import Job
from pymc_is.targets.cache import model_from, target_of
from pymc_is.targets.integrand import Integrand

_log = logging.getLogger("pymc.pymc_is")  # under PyMC's logger, so it shows and hides with it


@_arguments.with_advice
def sample(
    draws: int | None = None,
    *,
    given: Any = None,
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
    model: Any = None,
) -> _compat.InferenceData:
    """Draw from a model's posterior by importance sampling.

    Parameters
    ----------
    draws, chains
        Each of `chains` independent replicates has `draws` draws. The default is 4096, and
        down to 512 where the result would take over 2 GB.
    given
        An event, written as for `probability`, however rare. The draws are then of the target
        given that event, and `diagnose` has its probability.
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
        As in `pm.sample`. For a Bambi `model`, the result has the variables and scales of `fit`.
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
    asked = memory.DRAWS if draws is None else draws
    settings = Settings.checked(asked, chains, method, strata, allocation, target_ess, max_draws)
    root = _arguments.seed_sequence(random_seed)
    rng = np.random.default_rng(root.spawn(1)[0])
    if not (model := model_from(model).root).free_RVs:
        if given is not None:
            raise ValueError("The model has no free variable to condition. Leave given out.")
        exact, terms = point_null(model, var_names, settings.chains, settings.draws)
        seconds = time.perf_counter() - began
        return build_result(exact, model, checked_options(idata_kwargs), rng, seconds, terms)
    target = target_of(model, backend)
    contents = Contents.checked(target, var_names, idata_kwargs)
    if draws is None:
        settings = _with_default_draws(contents, settings)
    event = None if given is None else Integrand(target, given, "given", is_event=True)
    _check_memory(contents, settings, isinstance(proposal, str) and proposal == "annealed")

    with Runner(target, cores, executor) as runner, progress(progressbar, "Starting") as show:
        drawing, starts = Drawing(runner, contents, root, rng, show), target.space.starts(initvals)
        parts: Sequence[tuple[FrozenProposal, Integrand | None]]
        if event is None:
            refusal = partial(_check_memory, contents, settings, True)
            task = Task(runner, starts, rng, before_annealing=refusal, show=show)
            parts = [(choose(task, proposal, settings.chains * settings.draws), None)]
        else:
            conditioning = Conditioning.of(Job(runner, root, show, starts), event, proposal)
            task, parts = conditioning.task(event), conditioning.parts(proposal, settings)
        result = None
        count: int | None = settings.draws
        while count is not None:
            choice, sized = parts[0][0], replace(settings, draws=count)
            _check_memory(contents, sized, anneals := isinstance(choice.proposal, Annealed))
            try:
                latest, finished = (
                    drawing.annealed(parts, sized)
                    if anneals
                    else drawing.drawn(choice, sized, event)
                )
            except KeyboardInterrupt:
                if result is None:
                    raise
                latest, finished = result, False
            if not finished:
                result = (
                    latest if result is None or latest.labels.size > result.labels.size else result
                )
                break
            if event is not None and latest.weights.ess == 0:
                raise never_held(latest.weights.n)
            result = _with_weight(latest, contents)
            if judging.has_heavy_tail(result.weights) and (other := after_heavy_tail(task, choice)):
                parts = [(other, event)]
                continue
            ess = np.inf
            if settings.target_ess:
                ess = _least_ess(result := contents.completed(result, runner, rng))
            count, doubts = _next_draws(contents, sized, anneals, ess)
            result = result.doubted(doubts)
        assert result is not None
        if event is not None:
            result = conditioning.recorded(result, settings) if finished else interrupted(result)
        result = contents.completed(result, runner, rng)
        record = replace(result.record, n_evaluations=runner.n_evaluations)

    seconds = time.perf_counter() - began
    idata = build_result(
        replace(result, record=record),
        target.model,
        contents.options,
        rng,
        seconds,
        cores=runner.cores,
    )
    runner.raise_if_lost(idata)
    _log.info(_closing_line(result, seconds))
    _arguments.warn(
        [*result.problems, *([] if finished else [judging.interrupted(record.n_draws)])]
    )
    return idata


def _with_default_draws(contents: Contents, settings: Settings) -> Settings:
    draws = memory.default_draws(contents, settings.chains)
    if draws < settings.draws:
        _log.info(
            f"The result is large, so each chain takes {draws} draws and not {settings.draws}. "
            "For more, pass draws, or store fewer variables with var_names."
        )
    return replace(settings, draws=draws)


def _closing_line(result: WeightedDraws, seconds: float) -> str:
    """Pareto k is left to the warning, which names it where it decides something."""
    record, weights = result.record, result.units
    count = f"{weights.n:,} {'particles' if record.annealing else 'draws'}"
    states = f", and their states are the {result.weights.n:,} draws" * bool(record.annealing)
    verdict = "Unreliable: see the warning." if result.problems else "No check failed."
    return (
        f"Importance sampling took {seconds:.1f} s ({record.proposal}). The weights of {count} "
        f"have an ESS of {weights.ess:,.0f}{states}. {verdict}"
    )


def _bytes(contents: Contents, settings: Settings, draws: int, anneals: bool) -> float:
    fleet = fleet_for(replace(settings, draws=draws)) if anneals else None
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
    held = memory.held(contents, last.chains * last.draws)
    while draws > last.draws:
        if memory.fits(held + _bytes(contents, last, draws, anneals)):
            return draws, []
        draws //= 2
    return None, [memory.shortfall(ess, last.target_ess)]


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
