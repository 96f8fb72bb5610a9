"""Existing draws of a model as weighted draws, from a result of `sample` or an MCMC trace."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
from pymc.backends.arviz import find_observations

from pymc_is import _compat
from pymc_is.checks.normalization import normalization_of
from pymc_is.checks.stein import stein_problems
from pymc_is.doubts import Doubt, Doubts, Kind, Scope, widened, within
from pymc_is.estimators.variance import Design
from pymc_is.results.record import (
    Record,
    WeightedDraws,
    digests_of,
    is_ours,
    read,
    refuse_prediction,
)
from pymc_is.targets.density import Target
from pymc_is.targets.digests import has_black_box
from pymc_is.targets.space import Values
from pymc_is.targets.traces import free_values

_STATES_A_DRAW = 4  # annealed states that are typically worth one independent draw
_NEGLIGIBLE_DRAWS = 0.1  # a weight of fewer average draws is below any error bar
_FEWEST_EFFECTIVE = 100  # of a trace: with fewer, its own effective sample size is a guess
_SAME = 1e-8  # two log densities this close differ by less than any error bar
_ROUNDINGS = 30.0  # times the estimated rounding error are allowed, as that estimate is rough
_SPOILT = 0.01  # a log density that is off by more moves its draw's weight by over 1%
_INWARD = 1e-6  # of the way to the initial point, which even single precision can show
_ROUNDED = Kind.ROUNDING.doubt(
    "Some draws lie so near a bound of their variable that they were rounded when stored, and "
    "cannot be weighed again. Use priors with less mass there, or reweight with moment_match=True."
)


@dataclass(frozen=True)
class Source:
    """`logq` is the draws' log density on the variables' own scales, and `labels` has the axes
    (chain, draw). `weight_problems` are the doubts about their present weights.
    They are worth `ess` independent ones."""

    values: Values
    logq: np.ndarray
    labels: np.ndarray
    design: Design
    record: Record
    ess: float
    weight_problems: Doubts = ()

    @property
    def problems(self) -> Doubts:
        """Those of the draws. With new weights, mass that they hardly reach may matter to all."""
        return widened(within(self.record.doubts, Scope.ALL, Scope.REACH))

    def flat(self, target: Target) -> tuple[np.ndarray, np.ndarray]:
        """The points, NaN outside the target's space, and their log density there."""
        z = target.space.flatten(self.values)
        logq = self.logq + target.space.log_jacobian(z)
        inside = np.isfinite(z).all(axis=0) & np.isfinite(logq)
        z[:, ~inside] = np.nan
        return z, np.where(inside, logq, 0.0)


def source_of(target: Target, idata: Any, argument: str, strict: bool = False) -> Source:
    """`argument` is what the caller calls the model. `strict` refuses another model's result.

    A trace is only doubted, as its sampler may record its densities in another way.
    """
    if is_ours(idata):
        return _from_result(target, idata, argument, strict)
    check_data(target, idata, argument)
    return _from_trace(target, idata, argument)


def checked_source(target: Target, idata: Any) -> Source:
    """For cross-validation, which needs draws of this very model's posterior."""
    if not _compat.is_inference_data(idata):
        kind = type(idata).__name__
        raise TypeError(f"idata must be the result of pmis.sample or pm.sample, not {kind}.")
    return source_of(target, idata, "model", strict=True)


def stored_source(target: Target, idata: _compat.InferenceData) -> Source | None:
    """A result's draws for some other target, if they are of that one's free variables."""
    result, variables = _unconditional(idata), target.space.variables
    shapes = {name: x.shape[2:] for name, x in result.values.items()}
    kinds = {name: x.dtype.kind != "f" for name, x in result.values.items()}
    if any((shapes.get(k), kinds.get(k)) != (v.shape, v.discrete) for k, v in variables.items()):
        return None
    if set(result.record.free) != variables.keys():  # their density is of other variables
        return None
    values, theirs = free_values(target.space, idata, "weighted_draws", "idata"), result.record
    if theirs.n_modes is None:
        return None
    logq = np.where(result.weights.relative > 0, result.stats["log_proposal"].ravel(), np.nan)
    return Source(values, logq, result.labels, result.design, theirs, result.units.ess)


def _unconditional(idata: _compat.InferenceData) -> WeightedDraws:
    refuse_prediction((result := read(idata)).record)
    if result.record.given:
        raise ValueError(
            "idata was drawn given an event, so it does not cover the posterior. Pass a result of "
            "pmis.sample without given."
        )
    return result


def _from_result(target: Target, idata: Any, argument: str, strict: bool) -> Source:
    result = _unconditional(idata)
    check_data(target, idata, argument)
    values = free_values(target.space, idata, "weighted_draws", "idata")
    theirs = result.record
    computed, recorded = target.natural_logp(values), result.stats["log_target"]
    weights, gaps = result.weights.relative, _gaps(computed, recorded)
    precision = _precision(result.values[k] for k in values if k in result.values)
    same = is_drawn_from(target, theirs) or _is_rounding(
        target, values, np.where(weights > 0, gaps, 0.0), max(precision, _precision([recorded]))
    )
    if strict and not same:
        raise ValueError(mismatch_of(argument).text)
    wrong = () if same else (mismatch_of(argument),)
    lost = weights[~(gaps < _SPOILT)].sum() / weights.mean()
    rounded = [_ROUNDED] if lost > _NEGLIGIBLE_DRAWS and not wrong else []
    # A far draw whose density overflows, or is rounding noise, must not get a weight from that.
    noisy = same & ((computed == np.inf) | (np.isfinite(gaps) & (gaps >= _SPOILT)))
    logq = np.where(noisy, np.nan, result.stats["log_proposal"].ravel())
    record = replace(theirs, doubts=theirs.doubts + wrong)
    ess = result.weights.ess / (_STATES_A_DRAW if theirs.annealing else 1)
    of_weights = [problem for problem in result.problems if problem not in theirs.doubts]
    return Source(values, logq, result.labels, result.design, record, ess, (*of_weights, *rounded))


def _from_trace(target: Target, idata: _compat.InferenceData, argument: str) -> Source:
    groups = _compat.groups_of(idata)
    values = free_values(target.space, idata, "posterior", "idata")
    chains, draws = (groups["posterior"].sizes[dim] for dim in ("chain", "draw"))
    z, logq = target.space.flatten(values), target.natural_logp(values)
    if not np.isfinite(logq).mean() > 0.99:
        raise ValueError(
            f"{argument} rules out draws of idata. Pass the model that they came from."
        )
    problems: list[Doubt] = []
    stats: Any = groups.get("sample_stats", {})
    gradient_only = "energy" in stats and not {"scaling", "nstep_in"} & set(stats)
    exact = not any(v.circular or v.discrete for v in target.space.variables.values())
    for name in ("lp", "logp"):
        if name in stats and gradient_only and exact and stats[name].shape == (chains, draws):
            stored = [stats[name], *(groups["posterior"].get(k, logq) for k in values)]
            gaps = _gaps(target.logp(z), stats[name].values)
            if not _is_rounding(target, values, gaps, _precision(stored)):
                problems.append(mismatch_of(argument))
    series = [x.reshape(chains, draws) for x in np.nan_to_num([*z[:100], logq]) if np.ptp(x) > 0]
    sizes = [float(np.squeeze(az.ess(x, method="mean"))) for x in series] or [0.0]
    if not (ess := min(sizes)) >= _FEWEST_EFFECTIVE:
        problems += Kind.UNCONVERGED.doubts(
            f"The trace has an effective sample size of only {ess:.0f}, too few for an error bar. "
            "Run the chains longer."
        )
    # Batches far longer than the autocorrelation time serve as independent replicates.
    batches = max(round(np.clip(np.nan_to_num(ess) / 40, 8, 64) / chains), 1)
    labels = np.arange(draws) * batches // draws + batches * np.arange(chains)[:, None]
    if not problems:
        problems += stein_problems(target, z, labels.ravel(), argument)
    logq = logq + normalization_of(target).log_constant
    design = Design(labels.ravel().astype(np.intp), replicated=True)
    record = Record("mcmc", "an MCMC trace", tuple(problems))
    typical_ess = float(np.clip(np.nan_to_num(np.median(sizes)), 1, labels.size))
    return Source(values, logq, labels, design, record, typical_ess)


def is_drawn_from(target: Target, record: Record) -> bool:
    """Whether the graphs show that a result is of this very density."""
    model, own = target.model, digests_of(target)
    same = all(record.digests.get(key) == own[key] for key in ("writer", "density"))
    return same and not has_black_box([*model.basic_RVs, *model.potentials])


def _precision(arrays: Iterable[Any]) -> float:
    kinds = [np.float64, *(x.dtype for x in arrays if x.dtype.kind == "f")]
    return max(float(np.finfo(kind).eps) for kind in kinds)


def _gaps(computed: np.ndarray, recorded: np.ndarray) -> np.ndarray:
    """How far two log densities are apart at each draw, beyond one constant."""
    with np.errstate(invalid="ignore"):
        gaps = computed - recorded.ravel()
        finite = np.isfinite(gaps)
        return np.abs(gaps - np.median(gaps[finite])) if finite.any() else np.abs(gaps)


def _is_rounding(target: Target, values: Values, gaps: np.ndarray, precision: float) -> bool:
    """Whether rounding explains every gap: that of the density, or of the draws when stored."""
    if not len(odd := np.flatnonzero(~(gaps <= _SAME))):
        return True
    some, rng = {name: x[..., odd] for name, x in values.items()}, np.random.default_rng(0)
    z, here = target.space.flatten(some), target.natural_logp(some)
    inside = np.isfinite(here)
    error = np.where(inside, precision * np.abs(here), 0.0)
    if inside.any():
        error[inside] += target.rounding(z[:, inside])
    variables = target.space.variables
    steps = {k: x * precision * rng.choice([-1, 1], x.shape) for k, x in some.items()}
    for sign in (-1, 1):
        moved = {k: x + sign * steps[k] * (not variables[k].discrete) for k, x in some.items()}
        change = np.nan_to_num(np.abs(target.natural_logp(moved) - np.nan_to_num(here)), nan=np.inf)
        # The median too, as the steps of one draw may cancel by chance.
        error[inside] += change[inside] + (np.median(change[inside]) if inside.any() else 0.0)
    # A draw that was rounded onto a bound has a density just inside it.
    centre = {k: x[..., None] for k, x in target.space.examples.items()}
    inward = {k: x + _INWARD * (centre[k] - x) for k, x in some.items()}
    on_bound = ~inside & np.isfinite(target.natural_logp(inward))
    for x in some.values():
        on_bound |= np.isinf(x).reshape(-1, len(odd)).any(axis=0)
    return bool(((gaps[odd] <= _ROUNDINGS * error) | on_bound).all())


def mismatch_of(argument: str) -> Doubt:
    return Kind.OTHER_MODEL.doubt(
        f"The log densities recorded with the draws are not those of {argument}. Pass the model "
        "that was sampled, with the priors and data that it had then."
    )


def check_data(target: Target, idata: _compat.InferenceData, argument: str) -> None:
    for name in changed_observations(target.model, idata):
        raise ValueError(
            f"The data of {name!r} in {argument} are not those that idata was fitted to. After "
            f"pm.set_data, build a second model with the old data to pass as {argument}."
        )


def changed_observations(model: pm.Model, idata: _compat.InferenceData) -> list[str]:
    then: Any = _compat.groups_of(idata).get("observed_data", {})
    now = find_observations(model).items()
    return [name for name, x in now if name in then and not same_numbers(x, then[name].values)]


def same_observations(a: _compat.InferenceData, b: _compat.InferenceData) -> bool:
    """Whether two results were fitted to the same numbers, in any order, as far as they show."""
    groups: list[Any] = [_compat.groups_of(idata).get("observed_data") for idata in (a, b)]
    if any(group is None for group in groups):
        return True
    arrays = [[x.values for x in group.data_vars.values()] for group in groups]
    first, second = (np.sort(np.concatenate([np.ravel(x) for x in own])) for own in arrays)
    return same_numbers(first, second, _precision([*arrays[0], *arrays[1]]))


def same_numbers(a: Any, b: Any, precision: float = 0.0) -> bool:
    """To the rounding of the coarser, or of centring and scaling them, whatever their units."""
    a, b = np.ravel(a), np.ravel(b)
    relative, finite = _ROUNDINGS * max(_precision([a, b]), precision), 1.0 * a[np.isfinite(a)]
    slack = _SAME * np.median(np.abs(finite - np.median(finite))) if finite.size else 0.0
    return a.size == b.size and np.allclose(a, b, relative, slack, equal_nan=True)
