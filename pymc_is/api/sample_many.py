"""`sample_many`: one model, fitted to each of many data sets."""

import logging
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_is import _arguments, _compat
from pymc_is.doubts import Kind
from pymc_is.engine import refuse_closed_over
from pymc_is.many import planning
from pymc_is.many.collecting import BYTES_A_DRAW, Collection, Layout
from pymc_is.many.fitting import Family, Route, alone, together
from pymc_is.many.sets import Sets, copied, holding
from pymc_is.options import Settings
from pymc_is.parallel.runner import Runner
from pymc_is.results import memory
from pymc_is.results.building import Contents
from pymc_is.results.datasets import named_doubts
from pymc_is.results.record import DATASET, Record, WeightedDraws
from pymc_is.runtime.fallbacks import optional
from pymc_is.runtime.progress import Show, progress
from pymc_is.targets.cache import model_from, stand_in
from pymc_is.targets.density import Target

_log = logging.getLogger("pymc.pymc_is")

#: Default draws a chain, for an ESS of a thousand or more. They are halved, down to the second
#: figure, until the result has so many bytes.
_DRAWS, _FEWEST_DRAWS, _ROOMY = 512, 32, 2.5e9
#: Coordinates of a block's draws, and its most sets: so that Ctrl-C answers soon.
_BLOCK_NUMBERS, _MOST_SETS = 1 << 20, 64


def sample_many(
    data: Any,
    draws: int | None = None,
    *,
    model: Any = None,
    var_names: Sequence[str] | None = None,
    chains: int = 4,
    cores: int | None = None,
    executor: Any = None,
    random_seed: Any = None,
    progressbar: bool = True,
    quiet: bool = False,
) -> _compat.InferenceData:
    """Fit one model to each of many data sets, compiling it once.

    Parameters
    ----------
    data
        For each `pm.Data` that differs, its sets: along the first axis of an array, in a list, or
        in a dict or DataArray with their labels. Sets may differ in length. A list or dict of
        whole sets, each as `pm.set_data` takes it, serves too.
    draws, chains
        For each set. The default is 512 a chain, and fewer where the result would take over 2.5 GB.
    var_names
        The variables to store. By default the free ones, and those Deterministics that have one
        shape in all the sets and fit in that memory.
    model, cores, executor, random_seed, progressbar, quiet
        As in `sample`. The model is left as it was.

    Returns
    -------
    InferenceData or DataTree
        As from `sample`, with the leading dim `dataset`. `summary`, `expect`, `quantile`,
        `log_evidence` and `diagnose` read all the sets, and `idata.sel(dataset=label)` is one set's
        result. A set that could not be fitted holds NaN. Ctrl-C returns the finished sets.

    Warns
    -----
    ImportanceWarning
        Naming the sets that are doubtful or could not be fitted. `diagnose` has each one's reasons.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.Binomial("hits", 10, pm.Beta("p", 1, 1), observed=pm.Data("heads", 7))
    ...     fits = pmis.sample_many({"heads": {"penny": 7, "dime": 2}}, random_seed=1)
    >>> pmis.expect("p", fits).value.round(1)
    array([0.7, 0.3])
    """
    began, root = time.perf_counter(), _arguments.seed_sequence(random_seed)
    model = stand_in(model_from(model).root)
    if not model.free_RVs:
        raise ValueError("The model has no free variable to sample. Add one, such as pm.Flat.")
    sets = Sets.read(data, model)
    refuse_closed_over(list(model.named_vars.values()), list(sets.arrays))
    target = _first_target(model, sets)
    asked = _DRAWS if draws is None else _arguments.count(draws, "draws")
    settings = Settings(asked, _arguments.count(chains, "chains"), "qmc")
    layout = _layout(target, sets, var_names, settings)

    runner = Runner(target, cores, executor)
    with runner, progress(progressbar and not quiet, "Starting") as show:
        plans = list(_plans(target, sets, tuple(layout), root))
        settings = _fitting(settings, sets, layout) if draws is None else settings
        size = _bytes(settings, sets, layout)
        memory.check(size, f"A result of {len(sets.labels):,} sets", "Take fewer draws or sets")
        found = Collection(sets, layout, settings, Record.of(target, "qmc", "", ()))
        show(description="Fitting sets", total=len(sets.labels))
        with suppress(KeyboardInterrupt):
            _fit(runner, sets, plans, layout, settings, root, found, show)
    if not found.doubts:
        runner.raise_if_lost(None)
        raise KeyboardInterrupt

    idata = found.result(target.model, seconds := time.perf_counter() - began)
    runner.raise_if_lost(idata)
    done, count = len(found.doubts), len(sets.labels)
    doubts = {sets.labels[i]: own for i, own in sorted(found.doubts.items()) if own}
    if not quiet:
        verdict = f"{len(doubts):,} are unreliable." if doubts else "No check failed."
        _log.info(f"Importance sampling of {done:,} data sets took {seconds:.1f} s. {verdict}")
    stopped = (
        f"Sampling was interrupted. The result holds the {done} of {count} sets that were finished."
    )
    _arguments.warn([stopped] * (done < count) + [*named_doubts(doubts, done)])
    return idata


def _first_target(model: Any, sets: Sets) -> Target:
    """Of a copy of the model, with the first set that it takes."""
    if DATASET in model.coords or DATASET in model.named_vars:
        raise ValueError(f"The result needs the name {DATASET!r}. Rename that dim or variable.")
    errors = []
    for number in sets.usable[:_MOST_SETS]:
        try:
            return Target(holding(copied(model), sets[number]))
        except (ValueError, TypeError, IndexError, AssertionError) as error:
            errors.append(error)
    raise ValueError(
        f"The model does not take the data sets. For {sets.labels[sets.usable[0]]!r}: {errors[0]}"
    ) from errors[0]


def _layout(target: Target, sets: Sets, var_names: Any, settings: Settings) -> Layout:
    layout = Contents.checked(target, var_names).layout(complete=True)
    shapes = {tuple(x.shape for x in sets[i].values()): i for i in sets.usable}
    uneven = set[str]()
    for number in (shapes[min(shapes)], shapes[max(shapes)]) if len(shapes) > 1 else ():
        with suppress(ValueError, TypeError, IndexError, AssertionError):
            other = Target(holding(copied(target.model), sets[number])).examples
            uneven |= {name for name in layout if other[name].shape != layout[name][0]}
    if needed := sorted(uneven & {*(layout if var_names else target.space.variables)}):
        raise ValueError(
            f"The shapes of {needed} differ between the sets, so one result cannot hold them. "
            "Leave them out of var_names, or fit the sets of each length apart."
        )
    layout = {name: form for name, form in layout.items() if name not in uneven}
    derived = [name for name in layout if not var_names and name not in target.space.variables]
    for name in sorted(derived, key=lambda name: -math.prod(layout[name][0])):
        if _bytes(settings, sets, layout) > _ROOMY:
            _log.info(f"The result is large, so it leaves out {name!r}. Name it in var_names.")
            del layout[name]
    return layout


def _bytes(settings: Settings, sets: Sets, layout: Layout) -> float:
    each = sum(math.prod(shape) * np.dtype(kind).itemsize for shape, kind in layout.values())
    return float(len(sets.labels) * settings.chains * settings.draws * (2 * each + BYTES_A_DRAW))


def _fitting(settings: Settings, sets: Sets, layout: Layout) -> Settings:
    while settings.draws > _FEWEST_DRAWS and _bytes(settings, sets, layout) > _ROOMY:
        settings = replace(settings, draws=settings.draws // 2)
    return settings


_Plan = tuple[Family, list[int], tuple[Route, ...]]


def _plans(
    target: Target, sets: Sets, kept: tuple[str, ...], root: np.random.SeedSequence
) -> Iterator[_Plan]:
    if planning.can_stack(target):
        for family, members in planning.families(target, sets, sets.usable, kept):
            with optional("fitting sets together"), suppress(ValueError, IndexError):
                yield (
                    family,
                    members,
                    planning.routes_for(target, family, sets, members, *root.spawn(1)),
                )


def _fit(
    runner: Runner,
    sets: Sets,
    plans: list[_Plan],
    layout: Layout,
    settings: Settings,
    root: np.random.SeedSequence,
    found: Collection,
    show: Show,
) -> None:
    """First in blocks, and then one by one the sets that those have left."""
    rng = np.random.default_rng(root.spawn(1)[0])

    def finish(number: int, result: WeightedDraws | str) -> None:
        if isinstance(result, str):
            text = f"It could not be fitted: {result.removesuffix('.')}."
            found.fail(number, Kind.UNDEFINED.doubt(text))
        elif any(result.values[k].shape[2:] != shape for k, (shape, _) in layout.items()):
            return finish(number, "its variables have other shapes than the first set's")
        elif result.labels.shape != (settings.chains, settings.draws):
            return finish(number, "it needs annealing, whose particles these chains do not divide")
        else:
            found.store(number, result, rng)
        show(advance=1)

    for number, fault in sets.faults.items():
        finish(number, fault)
    numbers = settings.chains * settings.draws * runner.target.space.dim
    size = int(np.clip(_BLOCK_NUMBERS // numbers, 1, _MOST_SETS))
    blocks = [(f, own[i : i + size], r) for f, own, r in plans for i in range(0, len(own), size)]
    seeds = root.spawn(len(blocks))
    jobs = [
        (f, [sets[i] for i in own], r, settings, s)
        for (f, own, r), s in zip(blocks, seeds, strict=True)
    ]
    results = runner.on_workers(together, jobs, on_threads=True)
    for (_, own, _), block in zip(blocks, results, strict=True):
        for number, result in zip(own, block, strict=True):
            if result is not None:
                finish(number, result)
    left = [number for number in sets.usable if number not in found.doubts]
    singles = [(sets[i], tuple(layout), settings, *root.spawn(1)) for i in left]
    for number, single in zip(left, runner.on_workers(alone, singles), strict=True):
        finish(number, single)
