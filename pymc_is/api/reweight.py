"""`reweight`: the draws of one model, weighted for another."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_is import _arguments, _compat
from pymc_is.adaptation.moment_matching import Matched, match_moments
from pymc_is.adaptation.objective import Pilot
from pymc_is.annealing.from_draws import anneal_back, if_improper, prepared
from pymc_is.checks import reliability
from pymc_is.checks.coverage import probes
from pymc_is.checks.rounding import rounding_problems
from pymc_is.cross_validation.local_matching import COVERED
from pymc_is.doubts import Kind, distinct
from pymc_is.estimators.resampling import systematic
from pymc_is.importance.stored_draws import Drawing
from pymc_is.options import Settings
from pymc_is.parallel.runner import Runner
from pymc_is.points.plan import Block
from pymc_is.results.building import Contents, Storage, build_result
from pymc_is.results.record import Record, WeightedDraws, is_ours, read
from pymc_is.results.sources import Source, source_of, stored_source
from pymc_is.runtime.fallbacks import optional
from pymc_is.runtime.progress import silent
from pymc_is.samplers.annealed import Annealer
from pymc_is.samplers.base import WeightedBlock, rounding_at
from pymc_is.search.lacking import lacks_mass
from pymc_is.search.policy import automatic
from pymc_is.search.task import Task
from pymc_is.targets.cache import model_from, target_of
from pymc_is.targets.density import Target

_KEPT = 0.3  # the share of effective draws below which an update fits anew, as more may follow
_FEWEST_ANNEALED = 4096  # draws: the particles keep as many states in any case
_RELATIVE_EVIDENCE = Kind.RELATIVE_EVIDENCE.doubt(
    "An MCMC trace carries no evidence of its own, so this is only the log of the new model's "
    "evidence over the source's. For the evidence itself, use pmis.sample(proposal=trace)."
)
_OWN_EVIDENCE = Kind.OWN_EVIDENCE.doubt(
    "The new model was fitted anew, so this is its own log evidence, and not the ratio to the "
    "source's that reweighting a trace otherwise gives."
)
_LACKING = Kind.MISSED_MASS.doubt(
    "The new model has mass where there are no draws, such as another mode, and the weights "
    "cannot show it. Leave moment_match on, or fit the model with pmis.sample."
)


def reweight(
    idata: _compat.InferenceData,
    *,
    source: pm.Model | None = None,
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
        The model that `idata` was drawn from, with the data that it had then. A result of
        `sample` or `reweight` needs none, as it stores its density: that is the update after
        `pm.set_data`, which may also add latent variables.
    model
        The new model: the same free variables, and no wider support.
    moment_match
        Where the plain weights are poor, move the draws to the weighted mean and covariance
        first (Paananen, Piironen, Bürkner and Vehtari, 2021), and anneal to the new model where
        that falls short, or fit anew where the model has mass that the draws lack.
        False gives the plain weights, however poor.

    Returns
    -------
    InferenceData or DataTree
        A result like `sample`'s, with the new model's Deterministics and data.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.Binomial("heads", 10, pm.Beta("p", 1, 1), observed=7)
    ...     idata = pmis.sample(random_seed=1)
    >>> with pm.Model():
    ...     _ = pm.Binomial("heads", 10, pm.Beta("p", 5, 5), observed=7)
    ...     sceptical = pmis.reweight(idata, random_seed=1)
    >>> round(pmis.expect("p", sceptical).value, 2)
    0.6
    """
    began, seed = time.perf_counter(), _arguments.seed_sequence(random_seed)
    rng = np.random.default_rng(seed)
    if not _compat.is_inference_data(idata) or (source is None and not is_ours(idata)):
        raise TypeError(
            "reweight needs InferenceData, and for a trace the source that it came from."
        )
    old, new = None if source is None else target_of(model_from(source, "source")), target_of(model)
    if old is not None:
        _check_variables(old, new)
    contents = Contents.checked(new)
    with Runner(new, cores) as runner:
        task = Task(runner, new.space.starts(None), rng.spawn(1)[0], together=True)
        drawing = Drawing(runner, contents, seed, rng, silent)
        if old is None:
            result = _updated(idata, task, drawing, moment_match)
        else:
            result = _from_source(idata, old, task, drawing, moment_match)
        result = contents.completed(result, runner, rng).with_work(runner.ledger)
    reweighted = build_result(result, new.model, contents.options, rng, time.perf_counter() - began)
    _arguments.warn(result.problems)
    return reweighted


def _from_source(
    idata: Any, old: Target, task: Task, drawing: Drawing, may_move: bool
) -> WeightedDraws:
    """The plain weights; or if it `may_move` the draws and has to, those of a better method."""
    new, runner = task.target, task.runner
    drawn = source_of(old, idata, "source")
    z, logq = drawn.flat(new)
    if (inside := np.isfinite(z).all(axis=0)).any():
        _check_support(old, new, z[:, inside], drawing.rng)
    draws = Pilot(z, logq, logp := runner.logp(z))
    if (logp == np.inf).any():
        raise ValueError(new.infinite_density(z[:, np.nanargmax(logp)]))
    if not (logp > -np.inf).any():
        raise ValueError("All weights are zero: model rules out every draw. Fit it anew.")
    matched = match_moments(runner.logp, z, logq, logp, ~new.space.discrete) if may_move else None
    rounded = [x for x in drawn.weight_problems if x.kind is Kind.ROUNDING]
    result = _weighted(drawing, drawn, draws, matched).doubted(rounded)
    final = draws if matched is None else Pilot(matched.z, matched.logq, matched.logp)
    if _lacks_mass(task, final, drawn, same_support=True):
        return _anew(task, drawing, drawn) if may_move else result.doubted([_LACKING])
    if may_move and (rounded or _falls_short(result, old, new, draws, matched)):
        return _annealed(drawing, old, drawn, draws)
    return result


def _updated(idata: Any, task: Task, drawing: Drawing, may_refit: bool) -> WeightedDraws:
    """With no source, the old density is known only at the draws. They serve while their weights
    are even and no mass is found beyond them, and else they are the starts of a new fit."""
    stored, result = read(idata), None
    if (drawn := stored_source(task.target, idata)) is not None:
        z, logq = drawn.flat(task.target)
        draws = Pilot(z, logq, task.runner.logp(z))
        if draws.weights.ess > 0 and np.isfinite(draws.weights.log_mean):
            result = _weighted(drawing, drawn, draws, None)
            task = task.also_from(list(z[:, systematic(draws.weights.relative, 1, drawing.rng)].T))
            poor = result.problems or result.units.ess < _KEPT * stored.units.n
            if (may_refit and poor) or _lacks_mass(task, draws, drawn, same_support=False):
                result = None if may_refit else result.doubted([_LACKING])
    if result is None and not may_refit:
        raise ValueError(
            "model has other free variables than idata, or rules out all its draws, so they "
            "cannot be weighted. Leave moment_match on, or fit it with pmis.sample."
        )
    return result or _anew(task, drawing, stored)


def _record(new: Target, source: Source, method: str, how: str, rounding: float) -> Record:
    theirs = source.record
    relative = [_RELATIVE_EVIDENCE] * theirs.is_relative
    words = f"reweighted from {theirs.proposal.removeprefix('reweighted from ')}{how}"
    problems = [*source.problems, *rounding_problems(rounding), *relative]
    record = Record.of(new, method, words, problems)
    return replace(record, rounding=float(np.hypot(theirs.rounding, rounding)))


def _weighted(
    drawing: Drawing, source: Source, plain: Pilot, matched: Matched | None
) -> WeightedDraws:
    """The source's own draws, moved if they were matched, with their new weights."""
    runner, contents, rng = drawing.runner, drawing.contents, drawing.rng
    new, theirs, z = runner.target, source.record, plain.z
    typical = systematic(plain.weights.relative, 8, rng)
    rounding = rounding_at(runner, z[:, typical], z[:, np.isfinite(z).all(axis=0)])
    record = _record(new, source, theirs.method, ", moment matched" * bool(matched), rounding)
    final, values = (matched, new.space.natural(matched.z)) if matched else (plain, source.values)
    storage, (chains, draws) = Storage(contents, *source.labels.shape), source.labels.shape
    kept: dict = contents.values(final.z, values, rng)
    kept |= {(name,): x for name, x in contents.stats(final.z, final.logp, final.logq).items()}
    for chain, labels in enumerate(source.labels):
        own = {name: x[..., chain * draws : (chain + 1) * draws] for name, x in kept.items()}
        place = Block(chain, 0, draws, chains, draws)
        storage.write(WeightedBlock(own, own["log_weight",], labels, place))
    values, stats, labels = storage.complete_part()
    if source.design.particles is not None:
        stats["particle"] = source.design.particles.reshape(labels.shape).astype(np.int32)
    record = replace(record, strata=theirs.strata, annealing=theirs.annealing, n_draws=labels.size)
    return WeightedDraws(values, stats, labels, record)


def _lacks_mass(task: Task, draws: Pilot, source: Source, same_support: bool) -> bool:
    """A search that fails has shown nothing."""
    with optional("seeking new mass"):
        return lacks_mass(task, draws, source.design, same_support)
    return True


def _settings(like: Source | WeightedDraws, method: str) -> Settings:
    chains, draws = like.labels.shape
    return Settings(max(draws, -(-_FEWEST_ANNEALED // chains)), chains, method)


def _anew(task: Task, drawing: Drawing, old: Source | WeightedDraws) -> WeightedDraws:
    """A fit of the new model, since the `old` draws say too little of some of its mass."""
    task, drawing = replace(task, together=False), replace(drawing, rng=task.rng)
    result, finished = drawing.run(task, automatic(task), _settings(old, "qmc"))
    if not finished:
        raise KeyboardInterrupt
    words = f"fitted anew, as the draws lacked mass; {result.record.proposal}"
    doubts = result.record.doubts + (_OWN_EVIDENCE,) * old.record.is_relative
    return replace(result, record=replace(result.record, proposal=words, doubts=doubts))


def _falls_short(
    result: WeightedDraws, old: Target, new: Target, plain: Pilot, matched: Matched | None
) -> bool:
    if reliability.weight_problems(result.units):
        return True
    if matched is None:
        return False
    # The moved draws cover the new target only if moving back stays in the source's support.
    back = new.space.natural(matched.back(plain.z[:, plain.logp > -np.inf]))
    return not (matched.is_sound and (old.natural_logp(back) > -np.inf).mean() > COVERED)


def _annealed(drawing: Drawing, old: Target, source: Source, plain: Pilot) -> WeightedDraws:
    """New draws, from particles that were prepared among the source's."""
    runner, new, rng = drawing.runner, drawing.runner.target, drawing.rng
    path = prepared(runner.density, new.space, plain, rng)
    result, finished = drawing.once(Annealer(path), _settings(source, "iid"))
    if not finished:
        raise KeyboardInterrupt
    stats, own = dict(result.stats), result.record
    if source.record.is_relative:
        z, logq = source.flat(old)
        with Runner(old, runner.cores) as theirs:
            pilot, count = Pilot(z, logq, theirs.logp(z)), stats["particle"].max() + 1
            back = anneal_back(theirs.density, old.space, pilot, count, rng)[stats["particle"]]
        stats["log_weight"] += back
        stats["log_proposal"] = np.where(back > -np.inf, stats["log_proposal"] - back, 0.0)
    carried = _record(new, source, "iid", ", annealed", own.rounding)
    doubts = distinct(carried.doubts, if_improper(path, new), own.doubts)
    record = replace(carried, annealing=own.annealing, n_draws=own.n_draws, doubts=doubts)
    return replace(result, stats=stats, record=record)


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
        lost = np.flatnonzero(np.isnan(point))
        name = repr(old.space.name_of(lost[0])) if len(lost) else old.culprit(point, np.isneginf)
        raise ValueError(
            f"model has a wider support than source for {name}, where no draw can be. Fit it with "
            "pmis.sample(proposal=idata) instead."
        )
