"""`reweight`: the draws of one model, weighted for another."""

import time
from dataclasses import replace
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
from pymc.backends.arviz import find_observations

from pymc_is import _arguments, _compat
from pymc_is.adaptation.moment_matching import match_moments
from pymc_is.checks.coverage import probes
from pymc_is.checks.normalization import normalization_of
from pymc_is.checks.rounding import rounding_problems
from pymc_is.estimators.resampling import systematic
from pymc_is.estimators.weights import Weights
from pymc_is.execution import Runner
from pymc_is.pipeline import rounding_at
from pymc_is.points.plan import Block
from pymc_is.results.building import Contents, Storage, build_result
from pymc_is.results.record import Record, WeightedDraws, is_ours, read
from pymc_is.targets.cache import model_from, target_of
from pymc_is.targets.density import Target
from pymc_is.targets.space import Values
from pymc_is.targets.traces import free_values

_RELATIVE_EVIDENCE = (
    "An MCMC trace carries no evidence of its own, so this is only the log of the new model's "
    "evidence over the source's. For the evidence itself, use pmis.sample(proposal=trace)."
)


def reweight(
    idata: _compat.InferenceData,
    *,
    source: pm.Model,
    model: pm.Model | None = None,
    moment_match: bool = True,
    cores: int | None = None,
    random_seed: Any = None,
) -> _compat.InferenceData:
    """Weigh existing draws for a model with another prior, likelihood or data, with no refit.

    Parameters
    ----------
    idata
        An MCMC trace, or a result of `sample`.
    source
        The model that `idata` was drawn from, with the data that it had then.
    model
        The new model: the same free variables, and no wider support.
    moment_match
        Where the plain weights are poor, move the draws to the weighted mean and covariance
        first (Paananen, Piironen, Bürkner and Vehtari, 2021).

    Returns
    -------
    InferenceData or DataTree
        A result like `sample`'s, with the new model's Deterministics and data.
    """
    began, rng = time.perf_counter(), np.random.default_rng(_arguments.seed_sequence(random_seed))
    if source is None or not _compat.is_inference_data(idata):
        raise TypeError("reweight needs InferenceData, and as source the model that it came from.")
    old, new = target_of(model_from(source, "source")), target_of(model)
    _check_variables(old, new)
    _check_data(old, idata)
    values, logq, labels, record = (_from_result if is_ours(idata) else _from_trace)(
        old, new, idata
    )
    space, contents = new.space, Contents.checked(new)
    z = space.flatten(values)
    inside = np.isfinite(z).all(axis=0) & np.isfinite(logq)
    if inside.any():
        _check_support(old, new, z[:, inside], rng)
    logq = np.where(inside, logq + np.nan_to_num(space.log_jacobian(z)), 0.0)
    z[:, ~inside] = np.nan
    with Runner(new, cores) as runner:
        logp = runner.logp(z)
        if (logp == np.inf).any():
            raise ValueError(new.infinite_density(z[:, np.nanargmax(logp)]))
        if not (logp > -np.inf).any():
            raise ValueError("All weights are zero: model rules out every draw. Fit it anew.")
        matched = (
            match_moments(runner.logp, z, logq, logp, ~space.discrete) if moment_match else None
        )
        typical = systematic(Weights.from_log(logp - logq).relative, 8, rng)
        rounding = rounding_at(runner, z[:, typical], z[:, inside])
    problems = (*record.problems, *rounding_problems(rounding))
    record = replace(record, rounding=float(np.hypot(record.rounding, rounding)), problems=problems)
    if matched is not None:
        # The moved draws cover the new target only if moving back stays in the source's support.
        back = space.natural(matched.back(z[:, logp > -np.inf]))
        doubts = matched.problems(covered=bool((old.natural_logp(back) > -np.inf).mean() > 0.999))
        description = f"{record.proposal}, moment matched"
        record = replace(record, proposal=description, problems=(*record.problems, *doubts))
        z, logq, logp, values = matched.z, matched.logq, matched.logp, space.natural(matched.z)

    storage, (chains, draws) = Storage(contents, *labels.shape), labels.shape
    stored, stats = contents.values(z, values, rng), contents.stats(z, logp, logq)
    for chain in range(chains):
        part = (..., slice(chain * draws, (chain + 1) * draws))
        pieces = ({name: x[part] for name, x in group.items()} for group in (stored, stats))
        storage.write(
            Block(chain, 0, draws, chains, draws), next(pieces), next(pieces), labels[chain]
        )
    storage.finished[:] = draws
    values, stats, labels = storage.complete_part()
    if record.annealing:
        stats["particle"] = read(idata).stats["particle"]
    result = WeightedDraws(values, stats, labels, replace(record, n_draws=labels.size))
    reweighted = build_result(result, new.model, contents.options, rng, time.perf_counter() - began)
    _arguments.warn(result.problems)
    return reweighted


_Draws = tuple[Values, np.ndarray, np.ndarray, Record]


def _from_result(old: Target, new: Target, idata: _compat.InferenceData) -> _Draws:
    """The values, their log density on their own scales, their labels, and the new record."""
    result = read(idata)
    values = free_values(old.space, idata, "weighted_draws", "idata")
    theirs = result.record
    problems = [
        *theirs.problems,
        *theirs.reach_problems,
        *_mismatch(old.natural_logp(values), result.stats["log_target"]),
    ]
    record = Record.of(new, theirs.method, f"reweighted from {theirs.proposal}", problems)
    relative = (_RELATIVE_EVIDENCE,) * (theirs.method == "mcmc")
    record = replace(
        record,
        strata=theirs.strata,
        annealing=theirs.annealing,
        rounding=theirs.rounding,
        evidence_problems=record.evidence_problems + relative,
    )
    return values, result.stats["log_proposal"].ravel(), result.labels, record


def _from_trace(old: Target, new: Target, idata: _compat.InferenceData) -> _Draws:
    groups = _compat.groups_of(idata)
    values = free_values(old.space, idata, "posterior", "idata")
    chains, draws = (groups["posterior"].sizes[dim] for dim in ("chain", "draw"))
    z, logq = old.space.flatten(values), old.natural_logp(values)
    if not np.isfinite(logq).mean() > 0.99:
        raise ValueError("source rules out draws of idata. Pass the model that they came from.")
    problems: list[str] = []
    stats: Any = groups.get("sample_stats", {})
    gradient_only = "energy" in stats and not {"scaling", "nstep_in"} & set(stats)
    exact = not any(v.circular or v.discrete for v in old.space.variables.values())
    for name in ("lp", "logp"):
        if name in stats and gradient_only and exact and stats[name].shape == (chains, draws):
            problems += _mismatch(old.logp(z), stats[name].values)
    series = [x.reshape(chains, draws) for x in np.nan_to_num([*z[:100], logq]) if np.ptp(x) > 0]
    ess = min((float(np.squeeze(az.ess(x, method="mean"))) for x in series), default=0.0)
    if not ess >= 100:
        problems.append(
            f"The trace has an effective sample size of only {ess:.0f}, too few for an error bar. "
            "Run the chains longer."
        )
    # Batches far longer than the autocorrelation time serve as independent replicates.
    batches = max(round(np.clip(np.nan_to_num(ess) / 40, 8, 64) / chains), 1)
    labels = np.arange(draws) * batches // draws + batches * np.arange(chains)[:, None]
    record = Record.of(new, "mcmc", "reweighted from an MCMC trace", problems)
    record = replace(record, evidence_problems=(*record.evidence_problems, _RELATIVE_EVIDENCE))
    return values, logq + normalization_of(old).log_constant, labels, record


def _mismatch(computed: np.ndarray, recorded: np.ndarray) -> list[str]:
    with np.errstate(invalid="ignore"):
        gap = computed - recorded.ravel()
    gap = gap[np.isfinite(gap)]
    if len(gap) and np.median(np.abs(gap - np.median(gap))) < 0.01 + 1e-6 * abs(
        np.nanmedian(recorded)
    ):
        return []
    return [
        "The log densities recorded with the draws are not those of source. Pass the model that "
        "was sampled, with the priors and data that it had then."
    ]


def _check_variables(old: Target, new: Target) -> None:
    before, after = old.space.variables, new.space.variables
    if before.keys() != after.keys():
        raise ValueError(
            f"{sorted(before.keys() ^ after.keys())} are free variables of only one of source and "
            "model. Reweighting needs the same ones in both: fit the new model with pmis.sample."
        )
    for name, a in before.items():
        b = after[name]
        if (a.shape, a.flat_shape, a.discrete) != (b.shape, b.flat_shape, b.discrete):
            raise ValueError(
                f"{name!r} differs between source and model in its shape, its constraint or in "
                "being discrete. Fit the new model with pmis.sample."
            )


def _check_data(old: Target, idata: _compat.InferenceData) -> None:
    recorded: Any = _compat.groups_of(idata).get("observed_data", {})
    for name, now in find_observations(old.model).items():
        then = np.ravel(recorded[name]) if name in recorded else np.ravel(now)
        if then.size != np.size(now) or not np.allclose(then, np.ravel(now), equal_nan=True):
            raise ValueError(
                f"The data of {name!r} in source are not those that idata was fitted to. After "
                "pm.set_data, build a second model with the old data to pass as source."
            )


def _check_support(old: Target, new: Target, z: np.ndarray, rng: np.random.Generator) -> None:
    points = probes(new, z, rng)
    logp = new.logp(points)
    allowed = logp > -1e15
    values = new.space.natural(points[:, allowed])
    theirs = old.space.flatten(values)
    outside = np.isnan(theirs).any(axis=0)
    # A likelihood can underflow far from the draws, which is no bound.
    near = logp[allowed] > np.nanmax(new.logp(z[:, :512])) - 30
    outside |= near & (old.logp(theirs) == -np.inf)
    if outside.any():
        point = theirs[:, np.where(outside, logp[allowed], -np.inf).argmax()]
        nowhere = np.flatnonzero(np.isnan(point))
        name = (
            repr(old.space.name_of(nowhere[0])) if len(nowhere) else old.culprit(point, np.isneginf)
        )
        raise ValueError(
            f"model has a wider support than source for {name}, where no draw can be. Fit it with "
            "pmis.sample(proposal=idata) instead."
        )
