"""Which method scores which fold of `loo`: the cheapest that serves."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, islice

import numpy as np

from pymc_is.checks.reliability import K_NO_ERROR_BAR
from pymc_is.cross_validation import hidden_mass
from pymc_is.cross_validation.folds import Folds
from pymc_is.cross_validation.integrated import Integrals, slight_folds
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
_MATERIAL = 0.02  # of a fold's mass: more would move its elpd by about the error that is aimed at
_BLOCK = 16  # folds that a thread scores at a time: enough to hide the cost of handing them over
_STARTS = 2  # of those draws start a refit: few, as each is searched from


@dataclass(frozen=True)
class _Open:
    """A fold's best score so far. It `hides` mass if the draws lack some of the posterior without
    it, and `rows` are the coordinates along which scouts found any."""

    score: Score
    hides: bool
    rows: np.ndarray

    def serves(self, least_efficiency: float) -> bool:
        return not self.hides and self.score.serves(least_efficiency)


class LeavingOut:
    """`observe` makes the observations for a target, on a worker too.

    As `scores` goes, it notes for each fold the k of its plain weights in `influences`, its score
    on seen data in `fitted`, and in `sound` whether those weights stand for the posterior without
    it.
    """

    def __init__(
        self,
        runner: Runner,
        source: Source,
        observe: Callable[[Target], Observations],
        folds: Folds,
        seed: np.random.SeedSequence,
    ) -> None:
        self._runner, self._source, self._observe = runner, source, observe
        self._folds, self._seed = folds, seed
        self._observations = observe(runner.target)
        self._rng = np.random.default_rng(seed.spawn(1)[0])
        self._all = self._draws = HeldDraws.of(runner, source)
        if isinstance(self._observations, JointNormal):
            self._draws = self._all[_thinned(source)]
        chosen = systematic(self._draws.weights.relative, _TYPICAL, self._rng)
        self._typical = self._draws.z[:, self._rng.permutation(chosen)]
        self._starts = self._typical[:, :_STARTS]
        self.influences, self.fitted = np.full((2, folds.array.size), np.nan)
        self.sound = np.zeros(folds.array.size, bool)

    def scores(self) -> Iterator[tuple[int, Score]]:
        """Each fold with its score, as soon as that is final."""
        left: dict[int, _Open] = {}
        is_joint, may_hide = isinstance(self._observations, JointNormal), self._has_mixture_prior
        for fold, plain in enumerate(self._plain()):
            if plain.serves(_AMPLE) and not may_hide:
                yield fold, plain.score
            else:
                left[fold] = plain
        if left and not is_joint:
            with optional("integrating folds"):
                yield from self._integrated(left)
        yield from _taken(left, [fold for fold, x in left.items() if x.serves(_LEAST)])
        if len(left) > _FEW_REFITS and not is_joint:
            with optional("moment matching"):
                yield from self._matched(left)
        for (fold, before), rest in zip(left.items(), self._refits(list(left)), strict=True):
            found = ratio(self._whole, rest)
            yield fold, found if np.isfinite(found.elpd) else replace(found, elpd=before.score.elpd)

    def _plain(self) -> Iterator[_Open]:
        """By the plain weights, with the checks for mass that the draws lack."""
        observations, folds, ess = self._observations, self._folds, self._source.ess
        bound, spread = self._bound, partial(self._runner.map, wide=False)
        scouts = Scouts.sent(Task(self._runner, self._starts, self._rng), self._typical)
        far = observations.log_likelihoods(folds.members, scouts.z)
        shares = hidden_mass.among_labels(observations, folds, self._typical, ess)
        owns = observations.log_likelihoods(folds.members, self._draws.z, spread=spread)
        blocks = iter(lambda: list(islice(owns, _BLOCK)), [])
        scored = chain.from_iterable(spread(self._weighed, blocks))
        for fold, ((score, fitted), own, share) in enumerate(zip(scored, far, shares, strict=True)):
            rows = scouts.rows[scouts.lifted(score.elpd - own, ess, score.mcse)]
            hides = fold in bound or len(rows) > 0 or share > min(_MATERIAL, score.mcse)
            self.influences[fold], self.fitted[fold] = score.pareto_k, fitted
            self.sound[fold] = not hides and score.serves(most_k=K_NO_ERROR_BAR, most_error=VAGUE)
            yield _Open(score, hides, rows)

    def _weighed(self, owns: list[np.ndarray]) -> list[tuple[Score, float]]:
        """From folds' log likelihoods: their scores left out, and on seen data."""
        draws = self._draws
        seen = (Weights.from_log(draws.log_weight + x).log_mean for x in owns)
        pairs = zip(owns, seen, strict=True)
        return [(draws.left_out(own), x - draws.weights.log_mean) for own, x in pairs]

    @cached_property
    def _has_mixture_prior(self) -> bool:
        return has_mixture_prior(self._runner.target)

    @cached_property
    def _bound(self) -> set[int]:
        """The folds that only a refit can score: without them the support is wider, some entry is
        free, or a mixture prior may open."""
        folds, observations = self._folds, self._observations
        if folds.array.size <= _FEW_FOLDS and self._has_mixture_prior:
            return set(range(folds.array.size))
        freeing = np.concatenate([part.freeing for part in observations.parts])
        found = set(folds.labels[freeing].tolist())
        if isinstance(observations, JointNormal):
            return found
        return found | hidden_mass.beyond_support(observations, folds, self._typical, self._rng)

    def _integrated(self, left: dict[int, _Open]) -> Iterator[tuple[int, Score]]:
        """Takes from `left` the folds that this serves, and renews the others that it scores."""
        task = Task(self._runner, self._typical[:, :1], self._rng)
        wanted = {fold for fold, x in left.items() if not x.serves(_AMPLE)}
        if not self._has_mixture_prior:
            slight = slight_folds(task.target, self._observations, self._folds)
            wanted -= {fold for fold in wanted if slight[fold] and left[fold].serves(_LEAST)}
            yield from _taken(left, sorted(left.keys() - wanted))
        if (
            not left
            or (integrals := Integrals.found(task, self._observations, self._folds)) is None
        ):
            return
        inside = np.append(integrals.integrator.groups.mask, False)
        wanted |= left.keys() & integrals.emptying.tolist()
        eligible = [f for f in sorted(wanted - self._bound) if inside[left[f].rows].all()]
        eligible.sort(key=lambda f: (not left[f].hides, left[f].score.efficiency))
        for fold, own in integrals.log_likelihoods(task, self._draws, eligible, self._typical):
            if own is None:  # it frees more of its groups than can be integrated
                left[fold] = replace(left[fold], hides=True)
                continue
            score = self._draws.left_out(own, "psis, latents integrated out")
            left[fold] = replace(left[fold], score=score, hides=False)
            if score.serves(_LEAST):
                yield from _taken(left, [fold])

    def _matched(self, left: dict[int, _Open]) -> Iterator[tuple[int, Score]]:
        """Takes from `left` the folds that a map serves, or else their uneven weights."""
        if not (folds := [fold for fold, x in left.items() if not x.hides]):
            return
        matching = Matching(self._runner, self._draws, self._source.ess, self._observations)
        jobs = zip(
            (self._folds.labels == f for f in folds), self._rng.spawn(len(folds)), strict=True
        )
        scores = self._runner.map(lambda job: matching.score(*job), jobs, wide=False)
        for fold, found in zip(folds, scores, strict=True):
            if found or left[fold].serves(0.0):
                before = left.pop(fold)
                yield fold, found or before.score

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


def _taken(left: dict[int, _Open], folds: list[int]) -> list[tuple[int, Score]]:
    return [(fold, left.pop(fold).score) for fold in folds]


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
