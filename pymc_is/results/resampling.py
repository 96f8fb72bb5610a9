"""`resample`: equal-weight draws from a result."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_is import _arguments, _compat
from pymc_is.estimators.resampling import by_rejection
from pymc_is.results.equal_weights import equally_weighted, resampled
from pymc_is.results.record import WeightedDraws, read, result_groups


def resample(
    idata: _compat.InferenceData,
    draws: int,
    *,
    method: str = "systematic",
    bound: float | None = None,
    log_bound: float | None = None,
    random_seed: Any = None,
) -> _compat.InferenceData:
    """Take `draws` equal-weight draws for each chain of a result.

    Parameters
    ----------
    method
        "systematic" copies each draw in proportion to its weight. "rejection" gives exact,
        independent draws; it needs a result sampled with `method="iid"`, and a bound.
    bound, log_bound
        For rejection, a number that no weight can exceed, or its logarithm. Weights are on the
        scale of `exp(idata.weighted_stats["log_weight"])`.

    Returns
    -------
    InferenceData or DataTree
        With `posterior` and the data groups, and no weights.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.Binomial("heads", 10, pm.Beta("p", 1, 1), observed=7)
    ...     idata = pmis.sample(random_seed=1)
    >>> pmis.resample(idata, 100, random_seed=1).posterior["p"].shape
    (4, 100)
    """
    result, count = read(idata), _arguments.count(draws, "draws")
    rng = np.random.default_rng(_arguments.seed_sequence(random_seed))
    if _arguments.one_of(method, "method", ("systematic", "rejection")) == "rejection":
        index = _accepted(result, count, _log_bound(bound, log_bound), rng)
    elif bound is not None or log_bound is not None:
        raise ValueError("A bound is for method='rejection'. Use that, or leave the bound out.")
    else:
        index = resampled(result, count, rng)
        _arguments.warn(result.problems)
    groups = result_groups(idata)
    source = groups["weighted_draws"]
    coords = source.drop_vars(["chain", "draw"]).coords
    dims = {k: x.transpose("chain", "draw", ...).dims for k, x in source.data_vars.items()}
    variables = {name: (dims[name], x) for name, x in equally_weighted(result, index).items()}
    posterior = xr.Dataset(variables, coords, source.attrs)
    posterior = posterior.assign_coords(chain=np.arange(len(index)), draw=np.arange(count))
    data = {k: group for k, group in groups.items() if k in ("observed_data", "constant_data")}
    return _compat.from_groups({"posterior": posterior, **data})


def _log_bound(bound: float | None, log_bound: float | None) -> float:
    if bound is None and log_bound is not None and np.isfinite(log_bound):
        return float(log_bound)
    if log_bound is None and bound is not None and 0 < bound < np.inf:
        return float(np.log(bound))
    raise ValueError(
        "Rejection needs either a positive, finite bound on the weights, or log_bound."
    )


def _accepted(
    result: WeightedDraws, count: int, limit: float, rng: np.random.Generator
) -> np.ndarray:
    log_weight, chains = result.stats["log_weight"].ravel(), len(result.labels)
    highest = np.nanmax(log_weight)
    if highest > limit + 1e-9:
        raise ValueError(
            f"A log weight of {highest:.6g} is above the log of the bound, {limit:.6g}, so the "
            "draws would not be exact. Raise the bound, or use method='systematic'."
        )
    if result.record.annealing:
        raise ValueError(
            "Rejection needs independent draws, and the states of an annealed particle are not. "
            "Use method='systematic'."
        )
    if result.record.method != "iid":
        raise ValueError("Rejection needs independent draws. Sample with method='iid' first.")
    accepted = by_rejection(log_weight - limit, rng)
    if len(accepted) < chains * count:
        raise ValueError(
            f"Rejection accepted {len(accepted) // chains} draws a chain, fewer than the {count} "
            "asked for. Sample more draws, tighten the bound or ask for fewer."
        )
    return accepted[: chains * count].reshape(chains, count)
