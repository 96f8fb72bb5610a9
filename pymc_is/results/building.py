"""Collect draws, and lay them out as InferenceData."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations

from pymc_is import _arguments, _compat
from pymc_is._version import __version__
from pymc_is.checks.normalization import normalization_of
from pymc_is.estimators.means import plain_mean
from pymc_is.libraries.formulas import formula_of
from pymc_is.options import Settings
from pymc_is.parallel.runner import Runner
from pymc_is.results.equal_weights import SOURCE, equally_weighted, large_among, picked, resampled
from pymc_is.results.record import WeightedDraws, moment_dims
from pymc_is.samplers.base import WeightedBlock
from pymc_is.targets.density import Target
from pymc_is.targets.space import Values

#: Those of `pm.to_inference_data`. There is no warm-up to save, so `save_warmup` does nothing.
_GIVEN_GROUPS = ("prior", "posterior_predictive")
_LAYOUT_KWARGS = ("include_transformed", "coords", "dims", "save_warmup", "sample_dims")
_IDATA_KWARGS = ("log_likelihood", "log_prior", *_LAYOUT_KWARGS, *_GIVEN_GROUPS)
_STATS = ("log_weight", "log_target", "log_proposal", "lp")
#: Deferred Deterministics are computed in batches of about this many elements, and of enough
#: draws for NumPy's inner loops.
_BATCH_ELEMENTS, _FEWEST_IN_BATCH = 2_000_000, 16


@dataclass(frozen=True)
class Contents:
    """Which variables and groups a result is to hold.

    Where Deterministics are large they are deferred: a run keeps the free variables, and
    `completed` adds the rest at the end. So no block of draws or repeated run holds a copy.
    """

    target: Target
    names: tuple[str, ...]
    options: Mapping[str, Any]

    @classmethod
    def checked(cls, target: Target, var_names: Any = None, idata_kwargs: Any = None) -> "Contents":
        options = checked_options(idata_kwargs)
        names = _arguments.var_names(var_names, target.examples)
        if formula := formula_of(target.model):
            names = formula.needed_for(k for k in names if var_names or k not in formula.parameters)
        shapes = {name: target.examples[name].shape for name in names}
        for arrays in target.keep(model_data, lambda: model_data(target.model)):
            shapes |= {name: np.shape(x) for name, x in arrays.items()}
        check_coords(shapes, *_labels(target.model, options))
        for name in names:
            if name in ("chain", "draw"):
                raise ValueError(f"ArviZ keeps the name {name!r} for itself. Rename that variable.")
        needs_all = options.get("log_likelihood") or options.get("log_prior")
        if needs_all and not set(target.space.variables) <= set(names):
            raise ValueError("log_likelihood and log_prior need every free variable in var_names.")
        return cls(target, tuple(names), options)

    @cached_property
    def deferred(self) -> tuple[str, ...]:
        derived = [name for name in self.names if name not in self.target.space.variables]
        large = large_among({name: self.target.examples[name].size for name in derived})
        return tuple(derived) if large else ()  # all or none, as they may share a random term

    @cached_property
    def _kept(self) -> tuple[str, ...]:
        """The variables that a run keeps."""
        inputs = self.target.space.variables if self.deferred else ()
        return tuple(k for k in dict.fromkeys([*self.names, *inputs]) if k not in self.deferred)

    def _transformed(self, z: np.ndarray) -> Values:
        if not self.options.get("include_transformed"):
            return {}
        space, to_value = self.target.space, self.target.model.rvs_to_values
        pairs = zip(space.variables.values(), space.split(z), strict=True)
        return {to_value[v.rv].name: x for v, x in pairs if v.transform and not v.circular}

    def values(self, z: np.ndarray, natural: Values, rng: np.random.Generator) -> Values:
        return self.target.derived(natural, self._kept, rng) | self._transformed(z)

    def stats(self, z: np.ndarray, logp: np.ndarray, logq: np.ndarray) -> Values:
        """From densities on the flat space. Those stored are on the variables' own scales."""
        jacobian = self.target.space.log_jacobian(z)
        jacobian[~np.isfinite(jacobian)] = 0.0
        whole = logp + normalization_of(self.target).log_constant
        stats = whole - logq, whole - jacobian, logq - jacobian, logp
        return dict(zip(_STATS, stats, strict=True))

    def layout(self, complete: bool = False) -> dict[str, tuple[tuple[int, ...], str]]:
        """The shape and type of each variable of a run, or of the `complete` result."""
        target, names = self.target, self.names if complete else self._kept
        own = {k: (target.examples[k].shape, target.model[k].type.dtype) for k in names}
        extra = self._transformed(target.space.initial_point[:, None])
        return own | {name: (x.shape[:-1], "float64") for name, x in extra.items()}

    def completed(
        self, result: WeightedDraws, runner: Runner, rng: np.random.Generator
    ) -> WeightedDraws:
        """A run's draws, with the deferred Deterministics."""
        if all(name in result.values for name in self.deferred):
            return result
        layout, n = self.layout(complete=True), result.labels.size
        free = {k: np.moveaxis(result.draws_of(k), 0, -1) for k in self.target.space.variables}
        arrays = {k: np.empty((*layout[k][0], n), layout[k][1]) for k in self.deferred}
        size = max(_BATCH_ELEMENTS * n // sum(x.size for x in arrays.values()), _FEWEST_IN_BATCH)

        def fill(batch: tuple[int, np.random.Generator]) -> None:
            part = (..., slice(batch[0], batch[0] + size))
            given = {name: x[part].astype(float) for name, x in free.items()}
            with np.errstate(all="ignore"):  # a draw of no weight may hold NaN
                for name, x in self.target.derived(given, self.deferred, batch[1]).items():
                    arrays[name][part] = x

        starts = range(0, n, size)
        list(runner.map(fill, zip(starts, rng.spawn(len(starts)), strict=True), wide=False))
        values = dict(result.values)
        for name, x in arrays.items():
            x = x.reshape(*x.shape[:-1], *result.labels.shape)
            values[name] = np.moveaxis(x, (-2, -1), (0, 1))
        return replace(result, values={name: values[name] for name in layout})


def checked_options(idata_kwargs: Any) -> dict[str, Any]:
    options = dict(idata_kwargs or {})
    for key in options:
        if key not in _IDATA_KWARGS:
            raise _arguments.unknown_name(key, _IDATA_KWARGS, "idata_kwargs")
    if list(options.get("sample_dims") or ["chain", "draw"]) != ["chain", "draw"]:
        raise ValueError(
            "A result's sample_dims are 'chain' and 'draw'. Stack or rename them afterwards."
        )
    return options


def model_data(model: pm.Model) -> tuple[Values, Values]:
    """The observed data and the constant data."""
    return find_observations(model), find_constants(model)


def _labels(model: pm.Model, options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    coords, dims = coords_and_dims_for_inferencedata(model)
    return coords | dict(options.get("coords") or {}), dims | dict(options.get("dims") or {})


def check_coords(
    shapes: Mapping[str, tuple[int, ...]], coords: Mapping[str, Any], dims: Mapping[str, Any]
) -> None:
    for name, shape in shapes.items():
        for dim, size in zip(dims.get(name, ()), shape, strict=False):
            if coords.get(dim) is not None and len(coords[dim]) != size:
                raise ValueError(
                    f"The coords of {dim!r} have {len(coords[dim])} labels, and {name!r} has "
                    f"{size} elements along it. Give one label for each, also in pm.set_data."
                )


class Storage:
    """Arrays for a whole run. `finished` counts each chain's draws."""

    def __init__(self, contents: Contents, chains: int, draws: int) -> None:
        self.contents, self.chains, self.draws = contents, chains, draws
        self.finished = np.zeros(chains, int)
        layout = contents.layout().items()
        # In memory the draws run fastest, as they do in the engine and in every estimate.
        self._values = {k: np.empty((*shape, chains, draws), kind) for k, (shape, kind) in layout}
        self._stats: Values = {name: np.empty((chains, draws)) for name in _STATS}
        self._labels = np.empty((chains, draws), np.int32)

    def write(self, block: WeightedBlock) -> None:
        """A chain's blocks come in order. Their statistics are kept under 1-tuples."""
        assert block.place is not None
        place = (..., block.place.chain, slice(block.place.start, block.place.stop))
        with np.errstate(all="ignore"):  # a draw of no weight may hold NaN, even for an integer
            for name, array in self._values.items():
                array[place] = block.kept[name]
        if ("mode",) in block.kept and "mode" not in self._stats:
            self._stats["mode"] = np.empty_like(self._labels)
        for name, array in self._stats.items():
            array[place] = block.kept[name,]
        self._labels[place], self.finished[block.place.chain] = block.labels, block.place.stop

    def complete_part(self) -> tuple[Values, Values, np.ndarray]:
        """The values, statistics and labels of the largest finished set of equal chains."""
        chains = 1 + int(np.argmax(np.arange(1, self.chains + 1) * self.finished))
        part = (..., slice(chains), slice(self.finished[chains - 1]))
        values = {k: np.moveaxis(x[part], (-2, -1), (0, 1)) for k, x in self._values.items()}
        return values, {name: x[part] for name, x in self._stats.items()}, self._labels[part]


def laid_out(
    contents: Contents, block: WeightedBlock, settings: Settings
) -> tuple[Values, Values, np.ndarray]:
    """Annealed states as chains, with each particle's adjacent and in order.

    The block is emptied, to free its memory.
    """
    kept, (n_states, n_particles) = block.kept, block.kept["lp",].shape
    chains = min(settings.chains, n_particles)
    each = n_particles // chains
    draws = min(settings.draws, each * n_states)
    place = np.arange(draws) * each // draws
    counts = np.bincount(place)[place]
    rank = np.arange(draws) - np.searchsorted(place, place)
    particle = place + each * np.arange(chains)[:, None]
    index = particle * n_states + (rank + 1) * n_states // counts - 1

    def stored(name: Any) -> np.ndarray:
        array = kept.pop(name).swapaxes(-1, -2)
        if index.size == n_states * n_particles:
            return array.reshape(*array.shape[:-2], *index.shape)
        return array.reshape(*array.shape[:-2], n_states * n_particles).take(index, axis=-1)

    with np.errstate(all="ignore"):
        values = {
            name: np.moveaxis(stored(name).astype(kind, copy=False), (-2, -1), (0, 1))
            for name, (_, kind) in contents.layout().items()
        }
    # Every particle counts alike, also where the draws do not divide evenly among them.
    weights = block.log_weight[particle] + np.log(draws / each / counts)
    weights += normalization_of(contents.target).log_constant
    log_target = stored(("log_target",))
    weights[log_target == -np.inf] = -np.inf  # as outside a given event
    held = weights > -np.inf
    log_proposal = np.subtract(log_target, weights, np.zeros(weights.shape), where=held)
    stats = dict(zip(_STATS, (weights, log_target, log_proposal, stored(("lp",))), strict=True))
    stats["diverging"] = stored(("diverging",))
    if ("mode",) in kept:
        stats["mode"] = stored(("mode",))
    return values, stats | {"particle": particle.astype(np.int32)}, block.labels[particle]


def build_result(
    result: WeightedDraws,
    model: pm.Model,
    options: Mapping[str, Any],
    rng: np.random.Generator,
    seconds: float,
    cores: int = 1,
    log_likelihood: Values | None = None,
) -> _compat.InferenceData:
    """`log_likelihood` is for a model with no free variable, of which PyMC computes none."""
    weights, (coords, dims) = result.units, _labels(model, options)
    chains, draws = result.labels.shape
    index = resampled(result, draws, rng)
    stats = dict(result.stats)
    lp = picked(stats.pop("lp"), index)
    # Only annealing has trajectories that can diverge. It has no chain of energies, as NUTS does.
    diverging = picked(stats.get("diverging", np.zeros(lp.shape, bool)), index)
    of_draws = {"lp": lp, "diverging": diverging, SOURCE: index}
    attrs = {
        "created_at": datetime.now(UTC).isoformat(),
        "inference_library": "pymc_is",
        "inference_library_version": __version__,
        "pymc_version": pm.__version__,
        "sampling_time": seconds,
    }
    evidence = plain_mean(1.0, result.weights, result.design)
    figures = {
        "ess": weights.ess,
        "cv": weights.cv,
        "pareto_k": weights.tail.k,
        "log_evidence": weights.log_mean,
        "log_evidence_mcse": evidence.mcse if result.record.n_modes else np.inf,
        "reliable": int(not result.problems),
        "weights": "raw",
    }
    if given := result.record.given:
        chance = float(np.exp(given["log_probability"]))
        figures["event_probability"] = chance
        figures["event_probability_mcse"] = chance * given["relative_error"]
    weighted = dataset_of(result.values, coords, dims, attrs, (chains, draws))
    frame = {"chain": np.arange(chains), "draw": np.arange(draws)}
    frame = {dim: weighted.coords.get(dim, labels) for dim, labels in frame.items()}
    if not result.values:
        weighted = weighted.assign_coords(frame)
    stats[result.record.label_name] = result.labels
    described = attrs | figures | result.record.to_attrs()
    groups = {
        "posterior": weighted.copy(deep=False, data=equally_weighted(result, index, cores)),
        "sample_stats": dataset_of(
            of_draws, frame, {}, attrs | {"tuning_steps": 0}, (chains, draws)
        ),
        "weighted_draws": weighted,
        "weighted_stats": dataset_of(stats, frame, {}, described, (chains, draws)),
    }
    if result.moments:
        groups["conditional_moments"] = _moments_group(result, weighted)
    for name, arrays in zip(("observed_data", "constant_data"), model_data(model), strict=True):
        if arrays:
            dense = {k: np.array(x) for k, x in arrays.items() if not hasattr(x, "tocsr")}
            groups[name] = dataset_of(dense, coords, dims, attrs, ())
    if log_likelihood and options.get("log_likelihood"):
        groups["log_likelihood"] = dataset_of(log_likelihood, coords, dims, attrs, (chains, draws))
    if passed := {key: options[key] for key in _GIVEN_GROUPS if options.get(key)}:
        extra = pm.to_inference_data(model=model, coords=coords, dims=dims, **passed)
        groups = _compat.groups_of(extra) | groups
    idata = _compat.from_groups(groups)
    adders = {"log_likelihood": pm.compute_log_likelihood, "log_prior": pm.stats.compute_log_prior}
    for key, compute in adders.items():
        if options.get(key) and model.free_RVs:
            names = None if options[key] is True else options[key]
            compute(idata, var_names=names, model=model, progressbar=False)
    if formula := formula_of(model):
        groups = formula.with_shown(_compat.groups_of(idata), "posterior", "weighted_draws")
        return _compat.from_groups(groups)
    return idata


def _moments_group(result: WeightedDraws, weighted: xr.Dataset) -> xr.Dataset:
    leading = moment_dims(weighted)
    variables = {k: ((*leading, *weighted[k].dims[2:]), x) for k, x in result.moments.items()}
    labels = dict(zip(leading, (np.unique(result.labels), [1, 2]), strict=True))
    labelled = weighted[list(variables)].drop_dims(["chain", "draw"])
    return labelled.assign_coords(labels).assign(variables)


def dataset_of(
    arrays: Mapping[str, np.ndarray],
    coords: Mapping[str, Any],
    dims: Mapping[str, Any],
    attrs: dict[str, Any],
    leading: tuple[int, ...],
) -> xr.Dataset:
    """As ArviZ's `dict_to_dataset`, whose arguments differ by version and which is much slower."""
    variables, indexes, multiple = {}, {}, {}
    check_coords({name: x.shape[len(leading) :] for name, x in arrays.items()}, coords, dims)
    for name, array in arrays.items():
        given = [*dims.get(name, ()), *[None] * array.ndim]
        own = [given[i] or f"{name}_dim_{i}" for i in range(array.ndim - len(leading))]
        variables[name] = (["chain", "draw"][: len(leading)] + own, array)
        for dim, size in zip(variables[name][0], array.shape, strict=True):
            labels = coords.get(dim)
            if isinstance(labels, pd.MultiIndex):
                multiple[dim] = labels
            else:
                indexes[dim] = np.arange(size) if labels is None else labels
    dataset = xr.Dataset(variables, indexes, dict(attrs))
    for dim, labels in multiple.items():
        dataset = dataset.assign_coords(xr.Coordinates.from_pandas_multiindex(labels, dim))
    return dataset
