"""The draws that a prediction uses, the blocks that it takes them in, and its groups."""

import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_is import _arguments, _compat
from pymc_is.results import memory
from pymc_is.results.building import build_result, dataset_of
from pymc_is.results.record import WeightedDraws, check_slice
from pymc_is.targets.space import Values

_log = logging.getLogger("pymc.pymc_is")

_BLOCK = 256  # draws: a default replicate, and 20 MB for 10,000 rows
#: Default draws are halved until the new arrays have this many bytes, but not below the second
#: figure, which leaves a default run 8 replicates.
_ROOMY, _FEWEST = 1e9, 512


def leading(result: WeightedDraws, draws: Any, elements: int) -> WeightedDraws:
    """The first draws of each chain, for a result with so many `elements` a draw."""
    chains, length = result.labels.shape
    count = length if draws is None else _arguments.count(draws, "draws")
    if count > length:
        raise ValueError(f"idata has only {length} draws a chain. For more, use pmis.extend first.")
    may_halve = draws is None and result.record.method != "stratified"
    while may_halve and count >= 2 * _FEWEST and 8 * chains * count * elements > _ROOMY:
        count //= 2
    memory.check(8 * chains * count * elements, "This prediction", "Pass fewer draws or rows")
    if count == length:
        return result
    if draws is None:
        _log.info(
            f"The prediction is large, so it uses {count} draws of each chain and not {length}. "
            "For more, pass draws, or store fewer variables with var_names."
        )
    values, stats = (
        {k: x[:, :count] for k, x in own.items()} for own in (result.values, result.stats)
    )
    record = replace(result.record, n_draws=chains * count)
    check_slice(part := WeightedDraws(values, stats, result.labels[:, :count], record), "idata")
    return part


def blocks(result: WeightedDraws) -> Iterator[np.ndarray]:
    """Indices of draws, which never span two replicates."""
    design = result.design
    labels = design.labels if design.replicated else np.zeros_like(design.labels)
    order = np.argsort(labels, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        yield from np.array_split(own, math.ceil(len(own) / _BLOCK))


def groups_for(
    result: WeightedDraws,
    responses: list[str],
    data: Mapping[str, Values],
    labels: tuple[Mapping[str, Any], Mapping[str, int], Mapping[str, Any]],
    rng: np.random.Generator,
    seconds: float,
) -> dict[str, Any]:
    """`data` are further groups by name. `labels` are the coords, their lengths, and the dims."""
    coords, lengths, named = labels
    shapes = {k: x.shape for arrays in data.values() for k, x in arrays.items()}
    shapes |= {k: x.shape[2:] for k, x in result.values.items()}
    dims = {
        k: [
            d if lengths.get(d, n) == n else None
            for d, n in zip(named.get(k, ()), own, strict=False)
        ]
        for k, own in shapes.items()
    }
    options = {"coords": coords, "dims": dims}
    groups = _compat.groups_of(build_result(result, pm.Model(model=None), options, rng, seconds))
    both = groups.pop("posterior")
    others = [name for name in result.values if name not in responses]
    for group, names in (("posterior", others), ("posterior_predictive", responses)):
        groups |= {group: both[names]} if names else {}
    return groups | {k: dataset_of(x, coords, dims, both.attrs, ()) for k, x in data.items() if x}
