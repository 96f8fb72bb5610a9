"""`extend`: more draws for a finished, saved or interrupted run."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_is import _arguments, _compat
from pymc_is.checks import reliability
from pymc_is.checks.normalization import normalization_of
from pymc_is.importance.running_sums import Job
from pymc_is.importance.stored_draws import Drawing, least_ess
from pymc_is.libraries.formulas import formula_of
from pymc_is.options import MAX_DRAWS, Settings
from pymc_is.parallel.runner import Runner
from pymc_is.results import memory, sources
from pymc_is.results.building import Contents, build_result, model_data
from pymc_is.results.joining import joined, shifted
from pymc_is.results.record import WeightedDraws, digests_of, read, refuse_prediction
from pymc_is.samplers.base import Sampler
from pymc_is.search.request import choose
from pymc_is.search.task import Task
from pymc_is.targets.cache import target_of
from pymc_is.targets.density import Target
from pymc_is.targets.digests import has_black_box

_SAME_HEIGHT = 1e-6  # of two log densities: above their rounding, and below any evidence's error


def extend(
    idata: _compat.InferenceData,
    draws: int | None = None,
    *,
    target_ess: int | None = None,
    max_draws: int = MAX_DRAWS,
    proposal: Any = None,
    model: Any = None,
    search_effort: int = 1,
    cores: int | None = None,
    executor: Any = None,
    random_seed: Any = None,
    initvals: Any = None,
    progressbar: bool = True,
) -> _compat.InferenceData:
    """A new result with the draws of `idata`, and more.

    A result stores no proposal, so one is found again. The new draws are independent of the old,
    even with the same seed.

    Parameters
    ----------
    idata
        A result of `sample`, which is left as it is.
    draws
        How many more for each chain. By default as many again, or what `target_ess` calls for.
    target_ess, max_draws
        Go on, up to `max_draws` a chain in all, until every mean has this effective sample size.
    proposal
        As in `sample`. By default it anneals if `idata` was annealed, and else is "auto".
    model
        The model that `idata` was drawn from, with the same data.
    search_effort, cores, executor, random_seed, initvals, progressbar
        As in `sample`.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.Binomial("heads", 10, pm.Beta("p", 1, 1), observed=7)
    ...     idata = pmis.sample(random_seed=1)
    ...     longer = pmis.extend(idata, 1024, random_seed=1)
    >>> longer.posterior["p"].shape
    (4, 5120)
    """
    began, target = time.perf_counter(), target_of(model)
    result, contents, z = _checked(target, idata)
    (chains, length), record = result.labels.shape, result.record
    if proposal is None:
        proposal = "annealed" if record.annealing and not record.integrated else "auto"
    method, count = "iid" if record.method == "iid" else "qmc", length if draws is None else draws
    settings = Settings.checked(
        count, chains, method, None, "proportional", target_ess, max_draws, proposal, search_effort
    )
    first = _arguments.seed_sequence(random_seed)
    root = np.random.SeedSequence(first.entropy, spawn_key=(*first.spawn_key, record.n_draws, 1))
    rng, finished = np.random.default_rng(root.spawn(1)[0]), True

    with Job.started(runner := Runner(target, cores, executor), root, initvals, progressbar) as job:
        task = Task(runner, job.starts, rng, show=job.show)
        drawing = Drawing(runner, contents, root, rng, job.show)
        more = settings.draws if draws or not target_ess else _further(result, settings)
        if more:
            result = _labelled(result, choice := choose(task, settings), z)
        while more and finished:
            doubled = replace(settings, draws=2 * (result.labels.shape[1] + more))
            memory.check_run(contents, doubled, False)  # joining holds a second copy
            further = replace(settings, draws=more, target_ess=None)
            new, finished = drawing.run(task, choice, further)
            if len(new.labels) == chains:  # after Ctrl-C, some chains may have nothing yet
                result = joined(result, contents.completed(new, runner, rng))
            more = _further(result, settings)
    if target_ess and finished:
        result = result.doubted(settings.shortfall(least_ess(result)))

    result = result.with_work(runner.ledger, record)
    seconds = time.perf_counter() - began + idata["weighted_stats"].attrs.get("sampling_time", 0.0)
    extended = build_result(result, target.model, contents.options, rng, seconds, runner.cores)
    runner.raise_if_lost(extended)
    notes = [] if finished else [reliability.interrupted(result.labels.size)]
    _arguments.warn([*result.problems, *notes])
    return extended


def _further(result: WeightedDraws, settings: Settings) -> int:
    """The draws a chain that `target_ess` calls for next."""
    length = result.labels.shape[1]
    total = settings.target_ess and replace(settings, draws=length).more_draws(least_ess(result))
    return int(total) - length if total else 0


def _checked(target: Target, idata: Any) -> tuple[WeightedDraws, Contents, np.ndarray | None]:
    """The old draws as a run of this target would give them, and their points if known."""
    result, free = read(idata), target.space.variables
    refuse_prediction(result.record)
    if result.record.given or result.record.is_relative:
        raise ValueError(
            "idata was drawn given an event, or reweighted from a trace, so new draws of the model "
            "would not be of the same kind. Call sample again, with more draws."
        )
    sources.check_data(target, idata, "model")
    groups = _compat.groups_of(idata)
    extras = [k for k in ("log_likelihood", "log_prior") if k in groups]
    options: dict[str, Any] = {k: list(groups[k].data_vars) for k in extras}
    flat = {target.model.rvs_to_values[v.rv].name for v in free.values() if v.transform}
    options["include_transformed"] = bool(flat & result.values.keys())
    is_bambi = formula_of(target.model) is not None
    if unknown := result.values.keys() - target.examples.keys() - flat:
        raise ValueError(
            f"idata has {sorted(unknown)}, and model has not. Pass the model that was sampled."
        )
    names = None if is_bambi else [name for name in result.values if name not in flat]
    contents, values = Contents.checked(target, names, options), dict(result.values)
    stats = dict(result.stats)
    stats["lp"] = stats["log_target"] - normalization_of(target).log_constant
    digests, now = result.record.known_digests, digests_of(target)
    stale = [k for k in contents.names if is_bambi or digests.get(k) != now["variables"][k]]
    if not (is_bambi or free.keys() <= result.values.keys()):
        same = now["density"] == result.record.digests.get("density") and not stale
        if not (same if digests else _has_same_data(target, groups)):
            raise ValueError(sources.mismatch_of("model").text)
        return replace(result, stats=stats), contents, None
    fresh = [k for k in contents.names if k not in {*free, *stale}]
    stale += [k for k in fresh if has_black_box([target.model[k]])]
    source = sources.checked_source(target, idata)
    z = source.flat(target)[0]
    own = contents.stats(z, target.logp(z), np.zeros(z.shape[-1]))
    stats["lp"] = own["lp"].reshape(result.labels.shape)
    gaps = own["log_target"] - stats["log_target"].ravel()
    # Earlier formats left out some priors' constants. In another model, a prior that is lower by a
    # constant has mass elsewhere.
    gap = np.median(gaps[np.isfinite(gaps)])
    if digests and abs(gap) > _SAME_HEIGHT and not sources.is_drawn_from(target, result.record):
        raise ValueError(sources.mismatch_of("model").text)
    # Data that only a Deterministic uses may have changed.
    anew = target.derived(source.values, tuple(stale), np.random.default_rng(0))
    for name, x in anew.items():
        x = np.moveaxis(x, -1, 0).reshape(*result.labels.shape, *x.shape[:-1])
        kind = target.model[name].type.dtype
        values[name] = x if "float" in kind else np.nan_to_num(x).astype(kind)
    record = replace(result.record, digests=now)
    return shifted(replace(result, values=values, stats=stats, record=record), gap), contents, z


def _has_same_data(target: Target, groups: dict[str, Any]) -> bool:
    then, now = groups.get("constant_data", {}), model_data(target.model)[1]
    return all(sources.same_numbers(x, then[k].values) for k, x in now.items() if k in then)


def _labelled(result: WeightedDraws, choice: Sampler, z: np.ndarray | None) -> WeightedDraws:
    """With the modes numbered as the new draws' will be."""
    if choice.modes is None:
        return result
    if z is None:
        raise ValueError(
            "The model has several modes, and idata lacks some free variable, so its draws' modes "
            "cannot be told. Sample again, with more draws or with all of them in var_names."
        )
    labels = choice.mode_of(z).reshape(result.labels.shape).astype(np.int32)
    return replace(result, stats={**result.stats, "mode": labels})
