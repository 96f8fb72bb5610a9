"""`loo`: cross-validation that mends its own bad folds.

A fold's predictive density is the model's evidence over that without the fold. Each method here
estimates that one ratio.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_is import _arguments, _compat
from pymc_is.adaptation.annealing.warmup import ANCHORS
from pymc_is.adaptation.candidates import NoMass
from pymc_is.adaptation.moment_matching import LocalMap, LocalMatcher
from pymc_is.adaptation.objective import Pilot
from pymc_is.annealing import FEWEST_STATES, Annealing
from pymc_is.checks import hidden, judging
from pymc_is.estimators.means import plain_mean, self_normalized_mean
from pymc_is.estimators.resampling import systematic
from pymc_is.estimators.smoothing import smoothed
from pymc_is.estimators.weights import Weights
from pymc_is.execution import Runner
from pymc_is.moves.bridge import Bridge, Density
from pymc_is.moves.discrete import Lattice
from pymc_is.moves.metric import fit_metric
from pymc_is.moves.noncentring import Frame
from pymc_is.progress import progress, silent
from pymc_is.results.record import is_ours
from pymc_is.retargeting import DensityNear, anneal_to, if_improper, prepared
from pymc_is.sources import Source, mismatch_of, source_of
from pymc_is.targets.cache import model_from, target_of
from pymc_is.targets.density import Target
from pymc_is.targets.folds import Folds, likelihood_of

#: The error that a fold's elpd is brought under, so that hardly any is off by 0.1, and the error
#: from which it is doubted.
_PRECISE, _VAGUE = 0.03, 0.1
#: A map is fitted to this share of the draws, at most so many. They take no part in its estimate.
_FITTED_SHARE, _MOST_FITTED = 0.3, 2048
_MAPS = 3  # fitted to other draws each, before annealing, which costs as much as twenty
_DRAWS_A_COORDINATE = 10  # effective ones, for a covariance
_PLAIN = 0.5  # the efficiency below which matching is tried, however light the fitted tail
_EVEN = 0.3  # the share of effective draws from which light-tailed weights need no scouts
_COVERED = 0.999  # the share of draws that a map must reach from within the support
#: For one fold, and for the whole model, whose error all annealed folds share.
_PARTICLES, _PARTICLES_OF_WHOLE = 384, 768
#: Times the usual levels, in turn. They gain as much precision as more particles would, and also
#: lighten the weights' tail.
_SLOWER = (3, 12)
_LONG = 600  # levels, past which a doubt is reported: another run would take too long
_SUMMED = 6  # binary labels, or as many combinations of others: more cost as much as annealing
_NAMED = 5  # doubtful folds, in a warning


@dataclass(frozen=True)
class _Score:
    elpd: float
    mcse: float
    pareto_k: float
    method: str
    problems: tuple[str, ...] = ()
    #: The share of the source's effective draws that its weights keep.
    efficiency: float = 1.0

    def serves(self, most_k: float) -> bool:
        return self.pareto_k <= most_k and self.mcse <= _PRECISE


def loo(
    idata: _compat.InferenceData,
    *,
    groups: Any = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Any:
    """Leave-one-out or leave-group-out cross-validation, with no refit to write.

    A fold takes Pareto-smoothed weights where they serve, then moment matching, then annealing.

    Parameters
    ----------
    idata
        An MCMC trace, or a result of `sample`. It needs no `log_likelihood` group.
    groups
        A label for each observation. Those with the same label are left out, and scored, jointly.
    var_name
        The observed variable to score, if there are several. The others always stay in.
    model
        The model that `idata` was drawn from; by default that of the `with` block.
    random_seed, progressbar
        As in `pm.sample`.

    Returns
    -------
    ELPDData
        ArviZ's, pointwise. It also has each fold's `method_i`, `mcse_i` and `reliable_i`, and
        `influence_pareto_k`, the k of its plain weights. `pareto_k` is that of the method used.

    Warns
    -----
    ImportanceWarning
        If `idata` is doubtful, or a fold stays so.
    """
    seed = _arguments.seed_sequence(random_seed)
    if not _compat.is_inference_data(idata):
        raise TypeError(
            f"idata must be the result of pmis.sample or pm.sample, not {type(idata).__name__}."
        )
    name = _observed_name(model_from(model).root, var_name)
    target = target_of(model)
    labels, layout = _folds(target, name, groups)
    source = source_of(target, idata, "model")
    # Another sampler may record its densities in another way, so for a trace this is only a doubt.
    if is_ours(idata) and mismatch_of("model") in source.record.problems:
        raise ValueError(mismatch_of("model"))
    with Runner(target) as runner, progress(progressbar, "Cross-validating") as show:
        scorer = _Scorer(runner, source, name, labels, seed)
        show(description="Cross-validating", total=layout.size)
        scores, influences, fitted = [], [], 0.0
        for fold, log_likelihood in enumerate(scorer.folds.log_likelihoods(scorer.z)):
            score, influence = scorer.score(fold, log_likelihood)
            scores.append(score)
            influences.append(influence)
            fitted += Weights.from_log(scorer.log_weight + log_likelihood).log_mean
            show(advance=1)

    def pointwise(values: list[Any], name: str) -> xr.DataArray:
        return layout.copy(data=np.reshape(values, layout.shape)).rename(name)

    problems = [*source.record.problems, *source.weight_problems, *_doubts(scores, layout)]
    _arguments.warn(problems)
    return _compat.elpd_data(
        pointwise([score.elpd for score in scores], "elpd_i"),
        pointwise([score.pareto_k for score in scores], "pareto_k"),
        fitted,
        source.labels.size,
        scorer.good_k,
        bool(problems),
        method_i=pointwise([score.method for score in scores], "method_i"),
        mcse_i=pointwise([score.mcse for score in scores], "mcse_i"),
        reliable_i=pointwise([not score.problems for score in scores], "reliable_i"),
        influence_pareto_k=pointwise(influences, "influence_pareto_k"),
    )


class _Scorer:
    """The draws of the whole posterior, and the three ways from them to a fold's score."""

    def __init__(
        self,
        runner: Runner,
        source: Source,
        name: str,
        labels: np.ndarray,
        seed: np.random.SeedSequence,
    ) -> None:
        self.runner, self.source, self.seed = runner, source, seed
        self.rng = np.random.default_rng(seed.spawn(1)[0])
        z, logq = source.flat(runner.target)
        logp = runner.logp(z)
        self.weights = Weights.from_log(logp - logq)
        if not self.weights.ess:
            raise ValueError("model rules out all draws of idata. Pass the one they came from.")
        with np.errstate(divide="ignore"):
            self.log_weight = np.log(self.weights.relative)
        # A draw without weight may lie anywhere, so a copy of a sound one stands in for it.
        sound = np.where(self.log_weight > -np.inf, np.arange(len(logp)), self.log_weight.argmax())
        self.z, self.logp = z[:, sound], logp[sound]
        self.typical = self.z[
            :, self.rng.permutation(systematic(self.weights.relative, 256, self.rng))
        ]
        self.folds = Folds(runner.target, name, labels, self.typical[:, :ANCHORS])
        self.good_k = float(min(1 - 1 / np.log10(max(len(logp), 11)), judging.K_NO_ERROR_BAR))

    def score(self, fold: int, log_likelihood: np.ndarray) -> tuple[_Score, float]:
        """Also the k of the fold's plain weights."""
        plain = self._smoothed(log_likelihood)
        found = self._from_draws(fold, log_likelihood, plain)
        return found or self._annealed(fold, log_likelihood, plain), plain.pareto_k

    def _from_draws(self, fold: int, log_likelihood: np.ndarray, plain: _Score) -> _Score | None:
        # Where the true k is high, a fitted one is often too low. So plain weights get less room.
        limit = min(self.good_k, judging.K_NO_VARIANCE)
        if fold in self._bounding:
            return None
        touched, hiding = self._discrete
        if fold in hiding or (fold in touched and not plain.serves(limit)):
            summed = self._summed(fold, touched[fold])
            if summed is not None and (score := self._smoothed(summed)).serves(limit):
                return replace(score, method="psis, labels summed out")
            if fold in hiding:
                return None
        if plain.serves(limit) and plain.efficiency > _PLAIN:
            return plain
        for _ in range(_MAPS):
            if (matched := self._matched(fold, log_likelihood)) is None:
                break
            if matched.problems:
                return None
            if matched.serves(self.good_k):
                return matched
        return plain if plain.serves(limit) else None

    @cached_property
    def _bounding(self) -> set[int]:
        return hidden.beyond_walls(self.folds, self.typical, self.rng)

    @cached_property
    def _discrete(self) -> tuple[dict[int, np.ndarray], set[int]]:
        return hidden.among_labels(self.folds, self.typical, self.source.ess)

    def _summed(self, fold: int, rows: np.ndarray) -> np.ndarray | None:
        """The fold's log likelihood with the discrete coordinates `rows` summed out, if they have
        few values. Its weights have the same mean, and miss none of those values."""
        supports = [
            hidden.support_of(self.folds, fold, self.typical, row) for row in rows[:_SUMMED]
        ]
        if len(rows) > _SUMMED or not 0 < math.prod(map(len, supports)) <= 2**_SUMMED:
            return None
        z, (whole, rest) = self.z.copy(), np.full((2, len(self.logp)), -np.inf)
        for values in itertools.product(*supports):
            z[rows] = np.array(values)[:, None]
            whole = np.logaddexp(whole, np.fmax(self.runner.logp(z, True), -np.inf))
            rest = np.logaddexp(rest, np.fmax(self.folds.logp(fold, z), -np.inf))
        return whole - rest if np.isfinite(whole).all() else None

    def _smoothed(self, log_likelihood: np.ndarray) -> _Score:
        raw = Weights.from_log(self.log_weight - log_likelihood)
        return self._score(*self._log_mean(log_likelihood, smoothed(raw)), raw, "psis")

    def _score(self, elpd: float, mcse: float, weights: Weights, method: str) -> _Score:
        # Beyond the largest weight lies about as much mass again, which no replicate has seen.
        mcse = float(np.hypot(mcse, weights.max_share * (weights.tail.k > 0)))
        return _Score(elpd, mcse, weights.tail.k, method, (), weights.ess / self.weights.ess)

    def _log_mean(self, logs: np.ndarray, weights: Weights) -> tuple[float, float]:
        """The log of the weighted mean of exp(`logs`), and its error."""
        logs = np.where(weights.relative > 0, np.fmax(logs, -np.inf), -np.inf)
        if not np.isfinite(top := logs.max()):
            return np.nan, np.inf
        mean = self_normalized_mean(np.exp(logs - top), weights, self.source.design)
        if not mean.value > 0:
            return np.nan, np.inf
        return float(top + np.log(mean.value)), mean.mcse / mean.value

    @cached_property
    def _matcher(self) -> LocalMatcher | None:
        movable, weights = ~self.runner.target.space.discrete, self.weights
        if not 0 < _DRAWS_A_COORDINATE * movable.sum() < weights.ess:
            return None
        return LocalMatcher(self.z, weights.relative / weights.n, self.source.ess, movable)

    def _matched(self, fold: int, log_likelihood: np.ndarray) -> _Score | None:
        alive, density = np.flatnonzero(self.weights.relative), partial(self.folds.logp, fold)
        some = self.rng.choice(alive, min(int(_FITTED_SHARE * len(alive)), _MOST_FITTED), False)
        if self._matcher is None:
            return None
        try:
            found = self._matcher.match(density, self.logp, -log_likelihood, some)
        except np.linalg.LinAlgError:  # the weights fell on too few distinct draws
            return None
        if found is None:
            return None
        # The moved draws cover the fold's posterior only if moving back stays in the support.
        if (self.runner.logp(found.back(self.z[:, some]), True) > -np.inf).mean() < _COVERED:
            return None
        log_weight = self.log_weight.copy()
        log_weight[some] = -np.inf
        log_ratio = density(found.forward(self.z)) + found.log_volume - self.logp
        if not (log_ratio < np.inf).mean() > _COVERED:
            return None
        gain, mcse = self._log_mean(log_ratio, Weights.from_log(log_weight))
        weights = Weights.from_log(log_weight + log_ratio)
        score = self._score(-gain, mcse, weights, "moment matching")
        even = score.pareto_k < judging.K_NO_VARIANCE and score.efficiency > _EVEN
        if even or not score.serves(self.good_k):
            return score
        own = partial(self.runner.logp, often=True)
        bridge, log_ratio = self._scouting(fold, found), log_ratio - found.log_volume
        escape = hidden.scouts_escape(bridge, own, self.z, log_ratio, weights, self.rng)
        return replace(score, problems=("The moved draws miss some mass.",) * escape)

    def _scouting(self, fold: int, found: LocalMap) -> Bridge:
        """The fold's density before the map, where one frame suits all folds."""

        def force(z: np.ndarray) -> np.ndarray:
            return found.pull_back(self.folds.force(fold, found.forward(z)))

        density = Density(
            lambda z: self.folds.logp(fold, found.forward(z)), self._whole_density.force and force
        )
        discrete = self.runner.target.space.discrete
        return Bridge(density, discrete, self._frame, Lattice.fitted(self.typical[discrete]))

    @cached_property
    def _frame(self) -> Frame:
        z = self.z[:, systematic(self.weights.relative, _MOST_FITTED, self.rng)]
        z = z[~self.runner.target.space.discrete]
        return Frame(fit_metric(z.mean(axis=1), z - z.mean(axis=1, keepdims=True), None))

    def _annealed(self, fold: int, log_likelihood: np.ndarray, plain: _Score) -> _Score:
        near = partial(self.folds.density, fold, self._whole_density)
        try:
            rest = self._log_evidence(near, self.logp - log_likelihood, _PARTICLES)
            whole = self._whole
        except (NoMass, np.linalg.LinAlgError) as error:
            cause = f"Annealing could not begin, so the plain weights' figure stands. {error}"
            return _Score(plain.elpd, np.inf, plain.pareto_k, plain.method, (cause,))
        mcse, problems = float(np.hypot(whole.mcse, rest.mcse)), whole.problems + rest.problems
        k = max(whole.pareto_k, rest.pareto_k)
        if not problems and not (mcse < _VAGUE and k <= self.good_k):
            problems = (
                f"Annealing left an error of {mcse:.2f}, with Pareto k = {k:.2f}. Reparametrize "
                "the model.",
            )
        return _Score(whole.elpd - rest.elpd, mcse, k, "annealing", problems)

    @cached_property
    def _whole_density(self) -> Density:
        return self.runner.density(self.typical[:, :ANCHORS])

    @cached_property
    def _whole(self) -> _Score:
        """The log evidence with every fold, which a sound result of `sample` may know already."""
        source, weights = self.source, self.weights
        doubts = source.record.problems + source.record.evidence_problems + source.weight_problems
        if source.record.method != "mcmc" and not doubts and weights.tail.k <= self.good_k:
            mean = plain_mean(1.0, weights, source.design)
            if (mcse := mean.mcse / mean.value) < _PRECISE / 2:
                return _Score(weights.log_mean, mcse, weights.tail.k, "psis")
        return self._log_evidence(self.runner.density, self.logp, _PARTICLES_OF_WHOLE)

    def _log_evidence(self, near: DensityNear, logp: np.ndarray, particles: int) -> _Score:
        """Of a density that is `logp` at the draws. States are kept only for the mixing checks."""
        target, draws = self.runner.target, Pilot(self.z, self.logp - self.log_weight, logp)
        annealed = prepared(near, target.space, draws, self.rng)
        if improper := if_improper(annealed, target):
            raise NoMass(" ".join(improper))
        annealing = Annealing(
            self.runner,
            lambda z, logp, rng: {"logp": logp},
            particles,
            FEWEST_STATES,
            0.0,
            self.seed.spawn(1)[0],
            silent,
        )
        for factor in _SLOWER:
            trip = anneal_to(replace(annealed, n_levels=factor * annealed.n_levels), annealing)
            weights = Weights.from_log(trip.log_weight)
            problems = (*trip.problems, *judging.weight_problems(weights, annealed=True))
            if (not problems and weights.tail.k <= self.good_k) or trip.record["levels"] > _LONG:
                break
        problems += trip.evidence_problems  # which no slower schedule would mend
        mcse = weights.cv / np.sqrt(weights.n - 1)
        return _Score(weights.log_mean, mcse, weights.tail.k, "annealing", problems)


def _observed_name(model: pm.Model, var_name: Any) -> str:
    names = [rv.name for rv in model.observed_RVs]
    potentials = [term.name for term in model.potentials]
    var_name = getattr(var_name, "name", var_name)
    if potentials and (not names or var_name in potentials):
        raise ValueError(
            f"A Potential, as in {potentials}, has no observations to leave out. Write the "
            "likelihood as an observed variable, such as pm.CustomDist(..., logp=..., observed=y)."
        )
    if not names:
        raise ValueError("The model has no observed variable to score. Give one observed= data.")
    if var_name is None and len(names) > 1:
        raise ValueError(
            f"The model has several observed variables, {names}. Choose one with var_name."
        )
    if var_name is not None and var_name not in names:
        raise _arguments.unknown_name(var_name, names, "var_name")
    return var_name or names[0]


def _folds(target: Target, name: str, groups: Any) -> tuple[np.ndarray, xr.DataArray]:
    """The number of each observation's fold, and an array with the folds' dims and coords."""
    shape, model = likelihood_of(target, name).shape, target.model
    if (size := int(np.prod(shape))) < 2:
        raise ValueError(
            f"{name!r} has one joint log density, so no part of it can be left out. Write it as "
            "observations that are independent given the free variables, and do not sum its logp."
        )
    if groups is None:
        named = [*model.named_vars_to_dims.get(name, ()), *[None] * len(shape)]
        dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(named[: len(shape)])]
        coords = {}
        for dim, length in zip(dims, shape, strict=True):
            known = model.coords.get(dim)
            fits = known is not None and len(known) == length
            coords[dim] = pd.Index(list(known), tupleize_cols=False) if fits else np.arange(length)
        return np.arange(size), xr.DataArray(np.zeros(shape), coords, dims)
    given = np.asarray(groups)
    if given.shape not in (shape, (size,)):
        raise ValueError(
            f"groups has shape {given.shape}, and {name!r} has observations of shape {shape}. Give "
            "one label for each. A multivariate observation counts as one."
        )
    labels, names = pd.factorize(given.ravel(), sort=True)
    if (labels < 0).any():
        raise ValueError("groups has missing labels. Give every observation one.")
    if len(names) < 2:
        raise ValueError("groups has only one label, which would leave no data. Give two or more.")
    return labels, xr.DataArray(np.zeros(len(names)), {"group": names}, ["group"])


def _doubts(scores: list[_Score], layout: xr.DataArray) -> list[str]:
    if not (doubtful := [fold for fold, score in enumerate(scores) if score.problems]):
        return []
    places = zip(layout.dims, np.unravel_index(doubtful[:_NAMED], layout.shape), strict=True)
    labels = zip(*(layout[dim].values[index] for dim, index in places), strict=True)
    names = "; ".join(", ".join(map(str, label)) for label in labels)
    return [
        f"The elpd of {len(doubtful)} of {len(scores)} folds stays doubtful ({names}"
        f"{'; ...' * (len(doubtful) > _NAMED)}): see reliable_i. Without the first of them:",
        *dict.fromkeys(scores[doubtful[0]].problems),
    ]
