"""`sample`: from a model to InferenceData."""

import inspect
import logging
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from pymc_is import _arguments
from pymc_is.checks import reliability
from pymc_is.importance.events import Events
from pymc_is.importance.running_sums import Job
from pymc_is.importance.stored_draws import Drawing
from pymc_is.integrands.integrand import Integrand
from pymc_is.options import MAX_DRAWS, Settings, ignored_among
from pymc_is.parallel.runner import Runner
from pymc_is.results import memory
from pymc_is.results.building import Contents, build_result, checked_options
from pymc_is.results.multitrace import as_multitrace
from pymc_is.results.point_null import point_null
from pymc_is.results.record import WeightedDraws
from pymc_is.results.reports import exchangeable_note
from pymc_is.search.request import choose
from pymc_is.search.task import Task
from pymc_is.targets.cache import model_from, target_of
from pymc_is.targets.placeholders import refuse_own_steps

_log = logging.getLogger("pymc.pymc_is")  # under PyMC's logger, so it shows and hides with it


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
    search_effort: int = 1,
    cores: int | None = None,
    executor: Any = None,
    random_seed: Any = None,
    var_names: Sequence[str] | None = None,
    initvals: Any = None,
    idata_kwargs: dict[str, Any] | None = None,
    backend: str | None = None,
    progressbar: bool = True,
    model: Any = None,
    quiet: bool = False,
    return_inferencedata: bool = True,
    mp_ctx: Any = None,
    **for_nuts: Any,
) -> Any:
    """Draw from a model's posterior by importance sampling.

    Parameters
    ----------
    draws, chains
        Each of `chains` independent replicates has `draws` draws. The default is 4096, down to
        1024 for a large latent field, and down to 512 where the result would take over 2 GB.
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
    search_effort
        Rounds of the search for modes. Try 100 where a narrow mode may lie that nothing in the
        model points to. It needs at most 600 coordinates, all continuous or integrated out.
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
    quiet, return_inferencedata
        As in `pm.sample`. A doubt is still a warning, and a `MultiTrace` has no weights.
    mp_ctx
        As in `pm.sample`. A slow black-box Op is shared among processes only if they are forked.
    **for_nuts
        The other arguments of `pm.sample`, such as `tune` and `target_accept`. They are ignored,
        with a notice. A `step` that is none of PyMC's samplers is refused.

    Returns
    -------
    InferenceData or DataTree
        What `pm.sample` returns, with equal-weight draws in `posterior`, and the groups
        `weighted_draws` and `weighted_stats` that `summary` and `expect` use.

    Warns
    -----
    ImportanceWarning
        If the result is doubtful. `diagnose` repeats the reasons.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.Binomial("heads", 10, pm.Beta("p", 1, 1), observed=7)
    ...     idata = pmis.sample(random_seed=1)
    >>> idata.posterior["p"].shape
    (4, 4096)
    """
    began = time.perf_counter()
    if (ignored := ignored_among(for_nuts, inspect.signature(sample).parameters)) and not quiet:
        _log.info(f"These steer only PyMC's own samplers, and are ignored: {', '.join(ignored)}.")
    asked = memory.DRAWS if draws is None else draws
    settings = Settings.checked(
        asked, chains, method, strata, allocation, target_ess, max_draws, proposal, search_effort
    )
    root = _arguments.seed_sequence(random_seed)
    rng = np.random.default_rng(root.spawn(1)[0])
    if not (model := model_from(model).root).free_RVs:
        if given is not None:
            raise ValueError("The model has no free variable to condition. Leave given out.")
        exact, terms = point_null(model, var_names, settings.chains, settings.draws)
        seconds = time.perf_counter() - began
        return build_result(exact, model, checked_options(idata_kwargs), rng, seconds, 1, terms)

    # What the result is to hold, and whether that fits in memory.
    refuse_own_steps(model, for_nuts.get("step"))
    target = target_of(model, backend)
    contents = Contents.checked(target, var_names, idata_kwargs)
    if draws is None:
        settings = memory.with_default_draws(contents, settings)
    event = None if given is None else Integrand(target, given, "given", is_event=True)
    memory.check_run(contents, settings, settings.asks_for("annealed"))

    # Search for a proposal, freeze it, and weigh its draws.
    runner = Runner(target, cores, executor, mp_ctx)
    with Job.started(runner, root, initvals, progressbar and not quiet) as job:
        drawing = Drawing(runner, contents, root, rng, job.show)
        if event is None:
            refusal = partial(memory.check_run, contents, settings, True)
            task = Task(runner, job.starts, rng, before_annealing=refusal, show=job.show)
            sampler = choose(task, settings)
            settings = sampler.with_default_draws(settings) if draws is None else settings
            result, finished = drawing.run(task, sampler, settings)
        else:
            events = Events.of(job, settings)
            task = events.task(event)
            result, finished = drawing.run(task, events.sampler_given(event), settings)
            result = events.with_probability(result, finished).doubted(event.function.problems)
        result = contents.completed(result, runner, rng)

    result = result.with_work(runner.ledger)
    seconds = time.perf_counter() - began
    idata = build_result(result, target.model, contents.options, rng, seconds, runner.cores)
    runner.raise_if_lost(idata)
    if not quiet:
        _log.info(_closing_line(result, seconds, finished))
    notes = [] if finished else [reliability.interrupted(result.record.n_draws)]
    _arguments.warn([*result.problems, *notes])
    return idata if return_inferencedata else as_multitrace(idata, target.model)


def _closing_line(result: WeightedDraws, seconds: float, finished: bool) -> str:
    """Pareto k is left to the warning, which names it where it decides something."""
    record, weights = result.record, result.units
    pooled = result.design.particles is not None
    count = f"{weights.n:,} {'particles' if pooled else 'draws'}"
    states = f", and their states are the {result.weights.n:,} draws" * pooled
    verdict = "No check failed." if finished else "Interrupted before its checks: see the warning."
    verdict = "Unreliable: see the warning." if result.problems else verdict
    modes = f" It weighed {record.n_modes} modes." * ((record.n_modes or 1) > 1)
    if names := record.modes.get("exchangeable"):
        modes += f" {exchangeable_note(names)}"
    return (
        f"Importance sampling took {seconds:.1f} s ({record.proposal}). The weights of {count} "
        f"have an ESS of {weights.ess:,.0f}{states}.{modes} {verdict}"
    )
