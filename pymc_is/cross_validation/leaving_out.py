"""Which method scores which fold of `loo`: the cheapest that serves."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_is.checks.reliability import K_NO_ERROR_BAR
from pymc_is.cross_validation import hidden_mass
from pymc_is.cross_validation.folds import Folds
from pymc_is.cross_validation.integrated import Integrals
from pymc_is.cross_validation.local_matching import Matching
from pymc_is.cross_validation.multivariate import JointNormal
from pymc_is.cross_validation.observations import Observations
from pymc_is.cross_validation.refitting import known_evidence, ratio, refit
from pymc_is.cross_validation.scores import PRECISE, VAGUE, HeldDraws, Score
from pymc_is.estimators.resampling import systematic
from pymc_is.estimators.weights import Weights
from pymc_is.parallel.runner import Runner
from pymc_is.results.sources import Source
from pymc_is.runtime.fallbacks import optional
from pymc_is.runtime.progress import Show
from pymc_is.search.scouts import Scouts
from pymc_is.search.task import Task
from pymc_is.structure.branches import has_mixture_prior
from pymc_is.targets.density import Target

#: The efficiencies of weights: below the first, a fold's latents are integrated out if it has any,
#: and below the second a light fitted tail is not trusted.
_AMPLE, _LEAST = 0.9, 0.5
#: Up to so many folds are refitted without trying moment matching, which is quicker but rougher.
#: So many in all are refitted whatever their weights, under a mixture prior: without its data a
#: variable may go back to a component that no draw is in.
_FEW_REFITS, _FEW_FOLDS = 16, 32
_JOINT_DRAWS = 1024  # for a joint normal, whose matrix is inverted at each
_TYPICAL = 256  # draws that the checks start from: enough to show where the mass is
_STARTS = 2  # of those draws start a refit: few, as each is searched from


class LeavingOut:
    """`observe` makes the observations for a target, on a worker too."""

    def __init__(
        self,
        runner: Runner,
        source: Source,
        observe: Callable[[Target], Observations],
        folds: Folds,
        seed: np.random.SeedSequence,
        show: Show,
    ) -> None:
        self._runner, self._source, self._observe = runner, source, observe
        self._folds, self._seed, self._show = folds, seed, show
        self._observations = observe(runner.target)
        self._rng = np.random.default_rng(seed.spawn(1)[0])
        self._all = self._draws = HeldDraws.of(runner, source)
        if isinstance(self._observations, JointNormal):
            self._draws = self._all[_thinned(source)]
        chosen = systematic(self._draws.weights.relative, _TYPICAL, self._rng)
        self._typical = self._draws.z[:, self._rng.permutation(chosen)]
        self._starts = self._typical[:, :_STARTS]

    def scores(self) -> tuple[list[Score], list[float], float, np.ndarray]:
        """Each fold's score, and the k of its plain weights; their score on seen data; and whether
        each one's plain weights stand for the posterior without it."""
        draws, scores, fitted = self._draws, [], 0.0
        for own in self._observations.log_likelihoods(self._folds.members, draws.z):
            scores.append(draws.left_out(own))
            fitted += Weights.from_log(draws.log_weight + own).log_mean - draws.weights.log_mean
        influences, lifted = [score.pareto_k for score in scores], self._lifted(scores)
        hidden = self._bound | self._labelled(scores) | set(lifted)
        sound = np.array([x.serves(most_k=K_NO_ERROR_BAR, most_error=VAGUE) for x in scores])
        sound[list(hidden)] = False
        with optional("integrating folds"):
            for fold, score in self._integrated(scores, hidden - self._bound, lifted):
                hidden = hidden - {fold} if score else hidden | {fold}
                scores[fold] = score or scores[fold]
        poor = [f for f, score in enumerate(scores) if f in hidden or not score.serves(_LEAST)]
        self._show(advance=len(scores) - len(poor))
        if len(poor) > _FEW_REFITS and not isinstance(self._observations, JointNormal):
            with optional("moment matching"):
                ess = self._source.ess
                matching = Matching(self._runner, draws, ess, self._observations, self._rng)
                for fold in [fold for fold in poor if fold not in hidden]:
                    found = matching.score(self._folds.labels == fold)
                    if found or scores[fold].serves():
                        scores[fold] = found or scores[fold]
                        poor.remove(fold)
                        self._show(advance=1)
        for fold, rest in zip(poor, self._refits(poor), strict=True):
            found = ratio(self._whole, rest)
            elpd = found.elpd if np.isfinite(found.elpd) else scores[fold].elpd
            scores[fold] = replace(found, elpd=elpd)
            self._show(advance=1)
        return scores, influences, fitted, sound

    @cached_property
    def _bound(self) -> set[int]:
        """The folds that only a refit can score: without them the support is wider, some entry is
        free, or a mixture prior may open."""
        folds, observations = self._folds, self._observations
        if folds.array.size <= _FEW_FOLDS and has_mixture_prior(self._runner.target):
            return set(range(folds.array.size))
        freeing = np.concatenate([part.freeing for part in observations.parts])
        found = set(folds.labels[freeing].tolist())
        if isinstance(observations, JointNormal):
            return found
        return found | hidden_mass.beyond_support(observations, folds, self._typical, self._rng)

    def _labelled(self, scores: list[Score]) -> set[int]:
        ess, errors = self._source.ess, [score.mcse for score in scores]
        return hidden_mass.among_labels(self._observations, self._folds, self._typical, ess, errors)

    def _lifted(self, scores: list[Score]) -> dict[int, np.ndarray]:
        """The folds without which a far place gains mass, each with the scouts' `rows`."""
        scouts = Scouts.sent(Task(self._runner, self._starts, self._rng), self._typical)
        owns, found = self._observations.log_likelihoods(self._folds.members, scouts.z), {}
        for fold, (own, score) in enumerate(zip(owns, scores, strict=True)):
            if (lifted := scouts.lifted(score.elpd - own, self._source.ess, score.mcse)).any():
                found[fold] = scouts.rows[lifted]
        return found

    def _integrated(
        self, scores: list[Score], hidden: set[int], lifted: dict[int, np.ndarray]
    ) -> list[tuple[int, Score | None]]:
        """None for a fold that frees more of its groups than can be integrated."""
        wanted = [f for f, x in enumerate(scores) if f in hidden or not x.serves(_AMPLE)]
        task = Task(self._runner, self._typical[:, :1], self._rng)
        may_hide = has_mixture_prior(task.target)
        if isinstance(self._observations, JointNormal) or not (wanted or may_hide):
            return []
        if (integrals := Integrals.found(task, self._observations, self._folds)) is None:
            return []
        inside = np.append(integrals.integrator.groups.mask, False)
        shared = {fold for fold, rows in lifted.items() if not inside[rows].all()}
        eligible = {*wanted, *integrals.emptying.tolist()} - self._bound - shared
        wanted = sorted(eligible, key=lambda f: (f not in hidden, scores[f].efficiency))
        pairs = integrals.log_likelihoods(task, self._draws, wanted, self._typical)
        method = "psis, latents integrated out"
        return [(f, None if x is None else self._draws.left_out(x, method)) for f, x in pairs]

    def _refits(self, folds: list[int]) -> Iterator[Score]:
        labels = self._folds.labels
        jobs = [(self._observe, labels == f, self._starts, self._seed.spawn(1)[0]) for f in folds]
        return self._runner.on_workers(_evidence_without, jobs)

    @cached_property
    def _whole(self) -> Score:
        """The log evidence with every fold."""
        target = self._runner.target
        known = known_evidence(target, self._source, self._all.weights)
        if known and known.mcse < PRECISE / 2:
            return known
        return refit(target, self._starts, self._seed.spawn(1)[0], self._runner.cores).evidence


def _evidence_without(
    target: Target,
    cores: int,
    observe: Callable[[Target], Observations],
    mask: np.ndarray,
    starts: np.ndarray,
    seed: np.random.SeedSequence,
) -> Score:
    return refit(observe(target).without(mask), starts, seed, cores).evidence


def _thinned(source: Source) -> np.ndarray:
    """The draws to keep: the first of each replicate's Sobol points, or evenly spaced ones."""
    labels = source.labels.ravel()
    step = max(len(labels) // _JOINT_DRAWS, 1) if source.record.method != "stratified" else 1
    if source.record.method != "qmc":
        return np.arange(len(labels)) % step == 0
    counts, order = np.bincount(labels), np.argsort(labels, kind="stable")
    rank = np.argsort(order) - (np.cumsum(counts) - counts)[labels]
    return rank < -(-counts[labels] // step)
