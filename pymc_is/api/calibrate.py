"""`calibrate`: simulation-based calibration."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pymc_is import _arguments
from pymc_is._types import VarNames
from pymc_is.api.sample_many import sample_many
from pymc_is.doubts import Doubts, Kind
from pymc_is.estimators.ranks import cells_for, weighted_ranks
from pymc_is.prediction.simulating import Simulator, all_finite, with_slots
from pymc_is.results.calibration import Simulations
from pymc_is.results.datasets import DataSets, named_doubts
from pymc_is.results.quantities import elements
from pymc_is.results.record import DATASET, WeightedDraws
from pymc_is.targets.atoms import is_custom
from pymc_is.targets.cache import model_from, stand_in, target_of
from pymc_is.targets.space import Values

_REPLICATES = 15  # of each data set: a user's `random` is slow, and a rank needs few
_OVERFLOW = Kind.NOT_FINITE.doubt("Its simulated values are not finite. Narrow the priors.")
_UNFINISHED = Kind.STOPPED_SHORT.doubt("The run was interrupted before it was fitted.")


def calibrate(
    n: int = 500,
    *,
    model: Any = None,
    var_names: VarNames = None,
    simulate_from: Any = None,
    draws: int | None = None,
    cores: int | None = None,
    executor: Any = None,
    random_seed: Any = None,
    progressbar: bool = True,
    quiet: bool = False,
) -> pd.DataFrame:
    """Simulate from the prior, fit, and test that the true values' ranks are uniform.

    Parameters
    ----------
    n
        The number of simulations.
    model
        It is left as it was. Its observed values give only their shapes, and predictors stay fixed.
    var_names
        The variables and Deterministics to test. By default the free variables.
    simulate_from
        Another model to draw parameters and data from. Variables are matched by name.
    draws, cores, executor, random_seed, progressbar, quiet
        As in `sample_many`.

    Returns
    -------
    DataFrame
        A row for each element, and for the `log_likelihood`, which shows a fit that ignores the
        data. An observed CustomDist adds the `distance` from its data to replicates of them, which
        shows that without trusting its logp. `p_value` tests uniformity, and `p_adjusted` allows
        for the number of rows. `coverage_50` and `coverage_95` are of the central intervals, and
        `mean_rank` is below 0.5 if the posteriors lie too high. `n` ranks were tested, of which
        `flagged` are from doubtful fits; `failed` simulations gave none. `attrs["simulations"]` has
        the `ranks`, the `problems` by simulation, and the simulated `values` by name.

    Warns
    -----
    ImportanceWarning
        If any fit was flagged or failed.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.Binomial("heads", 10, pm.Beta("p", 1, 1), observed=7)
    ...     table = pmis.calibrate(100, random_seed=1)
    >>> list(table.index), bool(table.p_adjusted.min() > 0.05)
    (['p', 'log_likelihood'], True)
    """
    n, rng = _arguments.count(n, "n"), np.random.default_rng(_arguments.seed_sequence(random_seed))
    model = stand_in(model_from(model).root)
    source = fitted = Simulator(target_of(model))
    if simulate_from is not None:
        source = Simulator(target_of(model_from(simulate_from, "simulate_from")))
    judge, names = _matched(fitted, source, [rv.name for rv in model.free_RVs], var_names)
    kept = list(dict.fromkeys([*names, *judge.target.space.variables]))
    with np.errstate(all="ignore"):
        truths = source.prior(n, kept, rng)
    usable = np.flatnonzero(
        all_finite({x.name: truths[x.name] for x in source.target.model.basic_RVs})
    )
    if not len(usable):
        raise ValueError("No simulation from the prior is finite. Narrow the priors.")

    private, slots = with_slots(model, fitted.observed)
    data = {slot: {i: truths[k][..., i] for i in usable.tolist()} for k, slot in slots.items()}
    options: Any = {"cores": cores, "executor": executor, "progressbar": progressbar}
    with warnings.catch_warnings():  # the sets' doubts are told below
        warnings.simplefilter("ignore", _arguments.ImportanceWarning)
        options |= {"model": private, "var_names": kept, "random_seed": rng, "quiet": quiet}
        sets = DataSets(sample_many(data, draws, **options))

    problems: dict[int, Doubts] = {
        i: (_UNFINISHED if i in usable else _OVERFLOW,) for i in range(n)
    }
    found, ess = dict[int, np.ndarray](), []
    custom = [name for name in judge.observed if is_custom(judge.target.model[name])]
    for i, fit in zip(sets.labels.tolist(), sets, strict=True):
        problems[i] = fit.problems
        if fit.weights.ess:
            truth = {name: truths[name][..., i] for name in (*kept, *slots)}
            with np.errstate(all="ignore"):
                found[i] = np.hstack([*_ranks(fit, truth, names, judge, custom, rng)])
            ess.append(fit.units.ess)
    if not found:
        raise ValueError(f"No simulation could be fitted. The first: {problems[usable[0]][0]}")
    labels = [label for label, _ in elements(sets.draws.isel({DATASET: 0}, drop=True), names)]
    labels += ["log_likelihood", *(f"distance({name})" for name in custom)]
    ranks = pd.DataFrame(list(found.values()), list(found), labels).reindex(range(n))
    problems = {i: own for i, own in problems.items() if own}
    values = {name: np.moveaxis(x, -1, 0) for name, x in truths.items()}
    table = Simulations(ranks, problems, values, cells_for(len(found), np.array(ess))).table()
    if problems or table.failed.any():
        counts = (
            f"Of {n} simulations, {len(problems.keys() & found.keys())} have doubtful fits, which "
            f"are in the test, and {ranks.isna().any(axis=1).sum()} lack a rank, which may bias "
            "it. The table's attrs['simulations'] has their problems and values."
        )
        _arguments.warn([counts, *named_doubts(problems, n)[:1]])
    return table


def _matched(
    fitted: Simulator, source: Simulator, free: list[str], var_names: VarNames
) -> tuple[Simulator, list[str]]:
    """The model whose likelihood is tested, which is the true one if it can be; and the names."""
    common = [name for name, shape in fitted.shapes.items() if source.shapes.get(name) == shape]
    if fitted.observed.keys() != source.observed.keys() or fitted.observed.keys() - common:
        theirs, ours = ({k: x.shape for k, x in own.observed.items()} for own in (source, fitted))
        raise ValueError(f"simulate_from observes {theirs}, and the model {ours}. They must match.")
    lacking = [own.target.space.variables.keys() - common for own in (source, fitted)]
    if all(lacking):
        raise ValueError(
            f"simulate_from lacks the model's {sorted(lacking[1])}, or has other shapes for them. "
            "Add them to it, as variables or Deterministics."
        )
    known = [name for name in common if name not in fitted.observed]
    asked = [name for name in free if name in known] or None if var_names is None else var_names
    return fitted if lacking[0] else source, _arguments.var_names(asked, known)


def _ranks(
    fit: WeightedDraws,
    truth: Values,
    names: list[str],
    judge: Simulator,
    custom: list[str],
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Of one simulation, in the order of the table's rows."""
    held = fit.weights.relative > 0
    weights, ess, values = fit.weights.relative[held], fit.units.ess, {}
    for name, x in truth.items():  # the truth goes first, and the data are the same throughout
        if name in judge.observed:
            values[name] = np.broadcast_to(x[..., None], (*x.shape, 1 + len(weights)))
        else:
            values[name] = np.moveaxis(np.concatenate([x[None], fit.draws_of(name)[held]]), 0, -1)
    for x in (*(values[name] for name in names), judge.log_likelihood(values)):
        yield weighted_ranks(x[..., 0], x[..., 1:], weights, ess, rng).ravel()
    for name in custom:
        picks = [0, *1 + rng.choice(len(weights), _REPLICATES, p=weights / weights.sum())]
        few = {k: x[..., picks] for k, x in values.items()}
        gaps = np.abs(judge.draw(name, few, len(picks), rng) - few[name])
        x = gaps.reshape(-1, len(picks)).sum(axis=0)
        yield weighted_ranks(x[:1], x[None, 1:], np.ones(_REPLICATES), _REPLICATES, rng)
