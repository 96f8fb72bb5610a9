"""`lfo`: cross-validation for a series, in which each step is predicted from its past alone."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import sparse

from pymc_is import _arguments
from pymc_is.cross_validation.folds import DataLayout, Folds, labels_for, layouts_of, observed_named
from pymc_is.cross_validation.forward import carried
from pymc_is.cross_validation.observations import Observations, in_steps
from pymc_is.cross_validation.refitting import known_evidence
from pymc_is.cross_validation.scores import HeldDraws, Score, collected, reported
from pymc_is.estimators.resampling import systematic
from pymc_is.estimators.weights import Weights
from pymc_is.parallel.runner import Runner
from pymc_is.results.sources import checked_source
from pymc_is.runtime.progress import progress
from pymc_is.targets.cache import target_of


def lfo(
    idata: Any,
    *,
    start: Any,
    horizon: int = 1,
    times: Any = None,
    var_name: Any = None,
    model: pm.Model | None = None,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Any:
    """Leave-future-out cross-validation: log p(y[t : t + horizon] given y[:t]), for each t.

    The model is fitted to the data before `start`. Its draws are carried forward by their weights,
    and it is fitted again only where those fail.

    Parameters
    ----------
    idata
        An MCMC trace, or a result of `sample`, for all the data.
    start
        The first t: an index along the observations' first axis, or else one of `times`.
    horizon
        How many times are predicted together.
    times
        Each observation's time, or one for each step of the first axis. Observations may share a
        time, and need not be in order.
    var_name
        The observed variable to score, or a list. Any other stays in whole, with its future.
    model, cores, random_seed, progressbar
        As in `loo`.

    Returns
    -------
    ELPDData
        As from `loo`, along the dim `time`, which ends where the horizon reaches the last time.
        It is ArviZ's class for leave-future-out, where ArviZ has one. After Ctrl-C it is
        `partial`, as that of `loo` is.

    Examples
    --------
    >>> y = [0.1, 0.4, 1.3, 1.2, 2.1, 2.4]
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pm.Normal("slope") * np.arange(6), observed=y)
    ...     idata = pmis.sample(random_seed=1)
    ...     ahead = pmis.lfo(idata, start=3, random_seed=1)
    >>> ahead.reliable_i["time"].values
    array([3, 4, 5])
    """
    seed, target = _arguments.seed_sequence(random_seed), target_of(model)
    horizon = _arguments.count(horizon, "horizon")
    parts = in_steps(target, observed_named(target.model, var_name))
    numbers, labels, first = _times(layouts_of(parts), times, start)
    own = np.split(numbers, np.cumsum([part.node.size for part in parts])[:-1])
    for part in parts:
        part.check_past(dict(zip(parts, own, strict=True)), reordered=times is not None)
    earliest = max(getattr(part, "first", 0) for part in parts)
    if not earliest <= first <= len(labels) - horizon:
        raise ValueError(
            f"start={start!r} is step {first} of {len(labels)}, and with horizon={horizon} it must "
            f"be from step {earliest} to {len(labels) - horizon}."
        )
    steps, observations = range(first, len(labels) - horizon + 1), Observations(parts)
    coords = {"time": labels[first : steps.stop].rename("time")}
    array = xr.DataArray(np.zeros(len(steps)), coords, ["time"])
    source = checked_source(target, idata)

    with Runner(target, cores) as runner, progress(progressbar, "Cross-validating") as show:
        show(description="Cross-validating", total=len(steps))
        draws, rng = HeldDraws.of(runner, source), np.random.default_rng(seed.spawn(1)[0])
        starts = draws.z[:, systematic(draws.weights.relative, 1, rng)]
        whole = known_evidence(target, source, draws.weights)
        lags = numbers - np.array(steps)[:, None]
        windows = sparse.csr_array(((lags >= 0) & (lags < horizon)).astype(float))
        seen = observations.log_likelihoods(windows, draws.z)
        fitted = np.array([Weights.from_log(draws.log_weight + x).log_mean for x in seen])
        influences = [np.nan] * len(steps)

        def finished() -> Iterator[tuple[int, Score]]:
            pairs = carried(runner, observations, numbers, steps, horizon, starts, whole, seed)
            for fold, (score, k) in enumerate(pairs):
                influences[fold] = k
                yield fold, score

        scores = collected(finished(), len(steps), show)
    fitted, folds = fitted - draws.weights.log_mean, Folds(numbers, array)
    refits = [t for t, x in zip(steps, scores, strict=True) if x.method == "refit" and t > first]
    own_fields = {
        "forecast_horizon": horizon,
        "min_observations": first,
        "refits": np.array(refits, int),
        "n_refits": len(refits),
        "p_lfo_i": folds.pointwise(list(fitted - [x.elpd for x in scores]), "p_lfo_i"),
    }
    n_draws = source.labels.size
    return reported(folds, scores, influences, float(fitted.sum()), n_draws, (), **own_fields)


def _times(layouts: list[DataLayout], times: Any, start: Any) -> tuple[np.ndarray, pd.Index, int]:
    """Each observation's step, the steps' labels, and the step of `start`."""
    if times is None:
        if isinstance(start, bool) or not isinstance(start, int | np.integer):
            raise TypeError(f"start must be an index, not {start!r}. For a label, also pass times.")
        if start < 0:
            raise ValueError(
                f"start={start} is negative, and steps count from 0. To predict the last k of n "
                "steps, pass start=n - k."
            )
        steps = np.concatenate([np.argwhere(layout.present)[:, 0] for layout in layouts])
        array = max((layout.array for layout in layouts), key=len)
        held, numbers = np.unique(steps, return_inverse=True)
        return numbers, array.indexes[array.dims[0]][held], int(np.searchsorted(held, start))
    array = layouts[0].array
    by_first_axis = array.ndim > 1 and np.shape(times) == array.shape[:1]
    if by_first_axis and not isinstance(times, xr.DataArray):
        times = xr.DataArray(np.asarray(times), dims=array.dims[:1])
    numbers, labels = pd.factorize(labels_for(layouts, times, "times"), sort=True)
    if (numbers < 0).any():
        raise ValueError("times has missing labels. Give every observation one.")
    try:
        return numbers, pd.Index(labels), int(pd.Index(labels).searchsorted(start))
    except (TypeError, ValueError):
        raise TypeError(
            f"start={start!r} cannot be compared with times. Give one of them."
        ) from None
