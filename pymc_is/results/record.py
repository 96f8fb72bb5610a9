"""A result's weighted draws in memory, and their stored form: see docs/reference/result.md."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pymc_is import _compat
from pymc_is.checks import reliability
from pymc_is.checks.normalization import normalization_of
from pymc_is.doubts import Doubt, Doubts, Kind, Scope, any_of, widened, within
from pymc_is.estimators.means import unit_weights
from pymc_is.estimators.variance import Design
from pymc_is.estimators.weights import Weights
from pymc_is.integrands.functions import settled_by
from pymc_is.results import formats
from pymc_is.runtime import fallbacks
from pymc_is.runtime.ledger import Ledger
from pymc_is.targets.atoms import stand_ins
from pymc_is.targets.density import Target
from pymc_is.targets.digests import WRITER, Digests, observed_by_name

DATASET = "dataset"  # the leading dim of a result of `sample_many`
_TRACED_DRAWS = 4  # of `posterior`, sought among the weighted draws: one could be there by chance


@dataclass(frozen=True)
class Record:
    """What an estimate needs to know besides the draws.

    `looped` names the operations that ran one point at a time, and `fallbacks` the short cuts that
    failed, which both cost only time. `given` has the log probability of an event that the draws
    are conditional on, and its error. `integrated` names the latents that were integrated out.
    `modes` is empty unless there are several. `free` names the free variables. `digests` tell the
    model that the draws are of: see `digests_of`. `stages` are the entries of the `Ledger`.
    `predicted` names the variables of a result of `predict`, and is otherwise empty.
    """

    method: str
    proposal: str
    doubts: Doubts = ()
    improper_priors: tuple[str, ...] = ()
    data_digest: str = ""
    strata: dict[str, Any] = field(default_factory=dict)
    n_draws: int = 0
    n_evaluations: int = 0
    annealing: dict[str, Any] = field(default_factory=dict)
    rounding: float = 0.0
    looped: tuple[str, ...] = ()
    given: dict[str, float] = field(default_factory=dict)
    fallbacks: tuple[str, ...] = ()
    integrated: tuple[str, ...] = ()
    modes: dict[str, Any] = field(default_factory=dict)
    free: tuple[str, ...] = ()
    digests: dict[str, Any] = field(default_factory=dict)
    stages: tuple[dict[str, Any], ...] = ()
    predicted: tuple[str, ...] = ()

    @classmethod
    def of(cls, target: Target, method: str, proposal: str, problems: Iterable[Doubt]) -> "Record":
        known = normalization_of(target)
        facts = (*known.problems, *problems), known.improper, known.data_digest
        taken = tuple(dict.fromkeys([*target.fallbacks, *fallbacks.recorded()]))
        record = cls(method, proposal, *facts, looped=target.terms.looped)
        free, digests = tuple(target.space.variables), digests_of(target)
        return replace(record, fallbacks=taken, free=free, digests=digests)

    @property
    def known_digests(self) -> dict[str, str]:
        """Those of the variables, if they can be compared with any that are made now."""
        return self.digests["variables"] if self.digests.get("writer") == WRITER else {}

    @property
    def n_modes(self) -> int | None:
        """None where they could not be counted."""
        return None if (copies := self.modes.get("copies", [1])) is None else sum(copies)

    @property
    def is_relative(self) -> bool:
        """Whether the draws go back to an MCMC trace, whose density has an unknown constant."""
        return self.method == "mcmc" or any_of(self.doubts, Kind.RELATIVE_EVIDENCE)

    @property
    def label_name(self) -> str:
        return "stratum" if self.method == "stratified" else "replicate"

    def to_attrs(self) -> dict[str, Any]:
        """netCDF attributes are numbers and strings, so lists and dicts go as JSON."""
        own = [(k, v) for k, v in vars(self).items() if k != "doubts"]
        plain = {k: v if isinstance(v, str | int | float) else json.dumps(v) for k, v in own}
        doubts = formats.doubts_to_attrs(self.doubts)
        return {"format_version": formats.FORMAT_VERSION} | plain | doubts

    @classmethod
    def from_attrs(cls, attrs: Mapping[str, Any]) -> "Record":
        attrs = formats.migrated(attrs)
        types = {name: type(x) for name, x in vars(cls("", "")).items() if name != "doubts"}
        needed = (*types, *formats.doubts_to_attrs(()))
        if missing := [name for name in needed if name not in attrs]:
            raise ValueError(
                f"The attributes {missing} of weighted_stats were lost, so its errors cannot be "
                "computed. Use the result as pmis.sample returned it."
            )
        read: dict[str, Any] = {
            name: kind(attrs[name] if kind in (str, int, float) else json.loads(attrs[name]))
            for name, kind in types.items()
        }
        return cls(doubts=formats.doubts_from_attrs(attrs), **read)


def digests_of(target: Target) -> dict[str, Any]:
    """Of the log density and of each variable as the user wrote it, with the libraries' versions.

    `of_data` has the Deterministics that an observed variable alone settles, with its name.
    """

    def made() -> dict[str, Any]:
        model, observed = target.model, observed_by_name(target.model)
        digests, as_written = Digests(observed), {v: k for k, v in stand_ins(model).items()}
        written = {x.name: as_written.get(x, x) for x in (*model.free_RVs, *model.deterministics)}
        settled = {x.name: settled_by(x, written, observed) for x in model.deterministics}
        return {
            "writer": WRITER,
            "density": digests.of_density(model),
            "variables": {name: digests.of_variable(x) for name, x in written.items()},
            "of_data": {name: by for name, by in settled.items() if by},
        }

    return target.keep(digests_of, made)


@dataclass(frozen=True)
class WeightedDraws:
    """Arrays that begin with the axes (chain, draw).

    Those of `moments` begin with (replicate, moment): see `conditional_means`.
    """

    values: Mapping[str, np.ndarray]
    stats: Mapping[str, np.ndarray]
    labels: np.ndarray
    record: Record
    moments: Mapping[str, np.ndarray] = field(default_factory=dict)

    @cached_property
    def weights(self) -> Weights:
        return replace(Weights.from_log(self.stats["log_weight"]), rounding=self.record.rounding)

    @cached_property
    def design(self) -> Design:
        particles = self.stats.get("particle")
        if particles is not None:
            particles = np.unique(particles.ravel(), return_inverse=True)[1]
        if self.record.method == "iid":
            return replace(Design.independent(self.labels.size), particles=particles)
        labels = self.labels.ravel().astype(np.intp)
        return Design(labels, self.record.method != "stratified", particles)

    @cached_property
    def units(self) -> Weights:
        """The weights that diagnostics describe: of particles if there are any, or of the draws."""
        return unit_weights(self.weights, self.design)

    @cached_property
    def problems(self) -> Doubts:
        return (*self.common_problems, *[reliability.UNCOUNTED] * (self.record.n_modes is None))

    @property
    def evidence_problems(self) -> Doubts:
        return self.problems + within(self.record.doubts, Scope.EVIDENCE)

    def problems_of(self, values: np.ndarray, label: str) -> list[Doubt]:
        """The doubt about one quantity, where the modes could not be weighed."""
        if self.record.n_modes is not None:
            return []
        return reliability.agreement_problems(values, self.design, label)

    @cached_property
    def common_problems(self) -> Doubts:
        """Those that bear on every estimate."""
        known = within(self.record.doubts, Scope.ALL, Scope.REACH)
        if any_of(known, Kind.IMPROPER) or (known and not self.weights.ess):
            return known  # the weights' doubts only follow from it, and their cures would mislead
        return (*known, *reliability.weight_problems(self.units, bool(self.record.annealing)))

    def draws_of(self, name: str) -> np.ndarray:
        """With one leading axis for the draws of all chains."""
        array = self.values[name]
        return array.reshape(self.labels.size, *array.shape[2:])

    def with_work(self, ledger: Ledger, earlier: Record | None = None) -> "WeightedDraws":
        earlier = earlier or Record("", "")
        stages = (*earlier.stages, *map(asdict, ledger.entries))
        count = earlier.n_evaluations + ledger.evaluations
        return replace(self, record=replace(self.record, n_evaluations=count, stages=stages))

    def doubted(self, problems: Sequence[Doubt]) -> "WeightedDraws":
        """With more doubts about every estimate."""
        doubts = self.record.doubts + widened(problems)
        return replace(self, record=replace(self.record, doubts=doubts)) if problems else self


def refuse_prediction(record: Record) -> None:
    if record.predicted:
        raise ValueError(
            "idata is a prediction, and this call needs the posterior. Pass the result of "
            "pmis.sample that it was made from, and predict afterwards."
        )


def is_ours(idata: Any) -> bool:
    return _compat.is_inference_data(idata) and "weighted_stats" in _compat.groups_of(idata)


def result_groups(idata: Any) -> dict[str, Any]:
    """All groups, among them a point null's empty draws, which ArviZ 0.x does not keep."""
    groups = _compat.groups_of(idata)
    stats = groups.get("weighted_stats")
    if stats is not None and formats.is_point_null(stats.attrs):
        groups.setdefault("weighted_draws", stats.drop_vars(list(stats.data_vars)))
    return groups


def read(idata: Any, argument: str = "idata", for_weights: bool = False) -> WeightedDraws:
    """A library may have rescaled `posterior`. That does no harm to a call `for_weights` alone."""
    if not _compat.is_inference_data(idata):
        kind = type(idata).__name__
        raise TypeError(f"{argument} must be the result of pmis.sample, not {kind}.")
    groups = result_groups(idata)
    if not {"weighted_stats", "weighted_draws"} <= groups.keys():
        raise ValueError(
            f"{argument} has no importance weights: it looks like a plain MCMC trace. Use ArviZ on "
            "it, or get weights with pmis.sample(proposal=trace)."
        )
    stats, draws = groups["weighted_stats"], groups["weighted_draws"]
    if DATASET in stats.dims:
        raise ValueError(
            f"{argument} holds many data sets, and this call reads one. Take it out, as by "
            f"{argument}.isel({DATASET}=0)."
        )
    own = json.loads(str(stats["record"].item())) if (is_set := "record" in stats) else {}
    record = Record.from_attrs(stats.attrs | own)
    stats = stats.drop_vars(["record", "reliable"]) if is_set else stats
    # Selecting a single chain leaves it as a scalar coordinate.
    stats, draws = (
        g.expand_dims([d for d in ("chain", "draw") if d not in g.dims and d in g.coords])
        for g in (stats, draws)
    )
    has_dims = all(dim in stats.dims and dim in draws.dims for dim in ("chain", "draw"))
    aligned = has_dims and all(np.array_equal(stats[dim], draws[dim]) for dim in ("chain", "draw"))
    if not aligned or any(len(np.unique(stats[d])) < stats.sizes[d] for d in ("chain", "draw")):
        raise ValueError(
            f"In {argument}, weighted_draws and weighted_stats no longer hold the same draws, once "
            "each. Slice all groups together along chain and draw, or use the whole result."
        )
    values, arrays = (
        {str(k): v.transpose("chain", "draw", ...).values for k, v in group.data_vars.items()}
        for group in (draws, stats)
    )
    arrays = of_set(arrays, record) if is_set else arrays
    if record.annealing and "particle" not in arrays:
        raise ValueError(
            f"In {argument}, weighted_stats has lost the variable 'particle', so its errors cannot "
            "be computed. Use the result as pmis.sample returned it."
        )
    result = WeightedDraws(values, arrays, arrays.pop(record.label_name), record)
    whole = result.labels.size == record.n_draws
    if not whole:
        check_slice(result, argument)
    elif "conditional_moments" in groups:
        result = replace(result, moments=_moments(groups["conditional_moments"], draws, result))
    posterior = groups.get("posterior", xr.Dataset())
    attrs = posterior.attrs, draws.attrs, stats.attrs
    runs = {str(own["created_at"]) for own in attrs if "created_at" in own}
    # A slice of `posterior` has draws from outside the same slice of the weighted ones.
    if len(runs) > 1 or (whole and not for_weights and not _is_resampled(posterior, draws, values)):
        raise ValueError(
            f"In {argument}, posterior and the weighted groups no longer hold the same run's "
            "draws: one was replaced or changed. Use the result as pmis.sample returned it, or "
            "delete weighted_draws and weighted_stats to use posterior as a plain trace."
        )
    return result


def of_set(stats: dict[str, np.ndarray], record: Record) -> dict[str, np.ndarray]:
    """One set's statistics as a single fit's. All sets store the same names, needed or not."""
    own = {record.label_name if name == "replicate" else name: x for name, x in stats.items()}
    return {name: x for name, x in own.items() if name != "particle" or x.flat[0] >= 0}


def moment_dims(draws: xr.Dataset) -> tuple[str, str]:
    """The leading dims of `conditional_moments`, under names that the model does not use."""

    def unused(name: str) -> str:
        return unused(f"{name}_") if name in draws.variables or name in draws.dims else name

    return unused("replicate"), unused("moment")


def _moments(group: xr.Dataset, draws: xr.Dataset, result: WeightedDraws) -> dict[str, np.ndarray]:
    """Those that are still labelled as their draws are."""
    leading, found = moment_dims(draws), {}
    if not np.array_equal(group.get(leading[0], ()), np.unique(result.labels)):
        return {}
    for name in map(str, group.data_vars.keys() & result.values.keys()):
        dims = [dim for dim in draws[name].dims if dim not in ("chain", "draw")]
        same = set(group[name].dims) == {*leading, *dims}
        if same and all(np.array_equal(group[dim], draws[dim]) for dim in dims):
            found[name] = group[name].transpose(*leading, *dims).values
    return found


def _is_resampled(posterior: xr.Dataset, draws: xr.Dataset, values: Mapping[str, Any]) -> bool:
    """Whether a few draws of each variable's first element are among the weighted ones."""
    own = {dim: index for dim, index in draws.indexes.items() if dim not in ("chain", "draw")}
    relabelled = {dim for dim, index in own.items() if not index.equals(posterior.indexes.get(dim))}
    for name, array in values.items():
        theirs, dims = posterior.variables.get(name), draws.variables[name].dims
        if theirs is None or theirs.dims != dims or relabelled & set(dims) or not theirs.size:
            continue
        some = theirs.isel(dict.fromkeys(dims, 0) | {"draw": slice(_TRACED_DRAWS)}).values
        ours = array[(..., *[0] * (array.ndim - 2))].ravel()
        for x in some[np.isfinite(some)].astype(float):
            if not (abs(ours - x) <= 1e-6 * abs(x)).any():  # it may be in single precision
                return False
    return True


def check_slice(result: WeightedDraws, argument: str) -> None:
    method = result.record.method
    if method == "stratified":
        raise ValueError(
            f"{argument} is a stratified result that was sliced, thinned or joined, so its weights "
            "no longer fit its strata. Use the whole result, or pmis.resample for fewer draws."
        )
    groups = result.stats.get("particle", None if method == "iid" else result.labels)
    if result.weights.ess == 0 or (groups is not None and len(np.unique(groups)) < 4):
        raise ValueError(
            f"This slice of {argument} has too few weighted draws or independent replicates for an "
            "error bar. Keep more of it, or use pmis.resample for fewer draws."
        )
