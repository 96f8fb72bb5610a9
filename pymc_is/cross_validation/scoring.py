"""Score a fold by Pareto-smoothed weights, moment matching or annealing, whichever first serves.

A fold's predictive density is the model's evidence over that without the fold. Each method here
estimates that one ratio.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pymc_is.adaptation.objective import Pilot
from pymc_is.annealing.effort import FEWEST_STATES
from pymc_is.annealing.from_draws import DensityNear, anneal_to, if_improper, prepared
from pymc_is.annealing.sampler import Annealing
from pymc_is.annealing.warmup import TYPICAL_POINTS
from pymc_is.checks import reliability
from pymc_is.cross_validation import hidden_mass
from pymc_is.cross_validation.local_matching import LocalMap, LocalMatcher
from pymc_is.estimators.means import plain_mean, self_normalized_mean
from pymc_is.estimators.resampling import systematic
from pymc_is.estimators.smoothing import smoothed
from pymc_is.estimators.weights import NoMass, Weights
from pymc_is.mcmc.path import Density, GeometricPath
from pymc_is.parallel.runner import Runner
from pymc_is.results.sources import Source
from pymc_is.runtime.progress import silent
from pymc_is.targets.folds import Folds

#: The error that a fold's elpd is brought under, so that hardly any is off by 0.1, and the error
#: from which it is doubted.
_PRECISE, _VAGUE = 0.03, 0.1
#: A map is fitted to this share of the draws, at most so many. They take no part in its estimate.
_FITTED_SHARE, _MOST_FITTED = 0.3, 2048
_MAPS = 3  # fitted to other draws each, before annealing, which costs as much as twenty
_DRAWS_A_COORDINATE = 10  # effective ones, for a covariance
_PLAIN = 0.5  # the efficiency below which matching is tried, however light the fitted tail
_EVEN = 0.3  # the share of effective draws from which light-tailed weights need no chains
_COVERED = 0.999  # the share of draws that a map must reach from within the support
#: For one fold, and for the whole model, whose error all annealed folds share.
_PARTICLES, _PARTICLES_OF_WHOLE = 384, 768
#: Times the usual temperatures, in turn. They gain as much precision as more particles would, and
#: also lighten the weights' tail.
_SLOWER = (3, 12)
_LONG = 600  # temperatures, past which a doubt is reported: another run would take too long
_SUMMED = 6  # binary labels, or as many combinations of others: more cost as much as annealing


@dataclass(frozen=True)
class Score:
    elpd: float
    mcse: float
    pareto_k: float
    method: str
    problems: tuple[str, ...] = ()
    #: The share of the source's effective draws that its weights keep.
    efficiency: float = 1.0

    def serves(self, most_k: float) -> bool:
        return self.pareto_k <= most_k and self.mcse <= _PRECISE


class Scorer:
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
        self.folds = Folds(runner.target, name, labels, self.typical[:, :TYPICAL_POINTS])
        self.good_k = float(min(1 - 1 / np.log10(max(len(logp), 11)), reliability.K_NO_ERROR_BAR))

    def score(self, fold: int, log_likelihood: np.ndarray) -> tuple[Score, float]:
        """Also the k of the fold's plain weights."""
        plain = self._smoothed(log_likelihood)
        found = self._from_draws(fold, log_likelihood, plain)
        return found or self._annealed(fold, log_likelihood, plain), plain.pareto_k

    def _from_draws(self, fold: int, log_likelihood: np.ndarray, plain: Score) -> Score | None:
        # Where the true k is high, a fitted one is often too low. So plain weights get less room.
        limit = min(self.good_k, reliability.K_NO_VARIANCE)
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
        return hidden_mass.beyond_support(self.folds, self.typical, self.rng)

    @cached_property
    def _discrete(self) -> tuple[dict[int, np.ndarray], set[int]]:
        return hidden_mass.among_labels(self.folds, self.typical, self.source.ess)

    def _summed(self, fold: int, rows: np.ndarray) -> np.ndarray | None:
        """The fold's log likelihood with the discrete coordinates `rows` summed out, if they have
        few values. Its weights have the same mean, and miss none of those values."""
        supports = [
            hidden_mass.support_of(self.folds, fold, self.typical, row) for row in rows[:_SUMMED]
        ]
        if len(rows) > _SUMMED or not 0 < math.prod(map(len, supports)) <= 2**_SUMMED:
            return None
        z, (whole, rest) = self.z.copy(), np.full((2, len(self.logp)), -np.inf)
        for values in itertools.product(*supports):
            z[rows] = np.array(values)[:, None]
            whole = np.logaddexp(whole, np.fmax(self.runner.logp(z, True), -np.inf))
            rest = np.logaddexp(rest, np.fmax(self.folds.logp(fold, z), -np.inf))
        return whole - rest if np.isfinite(whole).all() else None

    def _smoothed(self, log_likelihood: np.ndarray) -> Score:
        raw = Weights.from_log(self.log_weight - log_likelihood)
        return self._score(*self._log_mean(log_likelihood, smoothed(raw)), raw, "psis")

    def _score(self, elpd: float, mcse: float, weights: Weights, method: str) -> Score:
        # Beyond the largest weight lies about as much mass again, which no replicate has seen.
        mcse = float(np.hypot(mcse, weights.max_share * (weights.tail.k > 0)))
        return Score(elpd, mcse, weights.tail.k, method, (), weights.ess / self.weights.ess)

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

    def _matched(self, fold: int, log_likelihood: np.ndarray) -> Score | None:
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
        even = score.pareto_k < reliability.K_NO_VARIANCE and score.efficiency > _EVEN
        if even or not score.serves(self.good_k):
            return score
        own = partial(self.runner.logp, often=True)
        path, log_ratio = self._probing_path(fold, found), log_ratio - found.log_volume
        escape = hidden_mass.probes_escape(path, own, self.z, log_ratio, weights, self.rng)
        return replace(score, problems=("The moved draws miss some mass.",) * escape)

    def _probing_path(self, fold: int, found: LocalMap) -> GeometricPath:
        """The fold's density before the map, where one preconditioner suits all folds."""

        def gradient(z: np.ndarray) -> np.ndarray:
            return found.pull_back(self.folds.gradient(fold, found.forward(z)))

        density = Density(
            lambda z: self.folds.logp(fold, found.forward(z)),
            self._whole_density.gradient and gradient,
        )
        return replace(self._path, density=density)

    @cached_property
    def _path(self) -> GeometricPath:
        z = self.z[:, systematic(self.weights.relative, _MOST_FITTED, self.rng)]
        return GeometricPath.among(self._whole_density, z, self.runner.target.space.discrete)

    def _annealed(self, fold: int, log_likelihood: np.ndarray, plain: Score) -> Score:
        near = partial(self.folds.density, fold, self._whole_density)
        try:
            rest = self._log_evidence(near, self.logp - log_likelihood, _PARTICLES)
            whole = self._whole
        except (NoMass, np.linalg.LinAlgError) as error:
            cause = f"Annealing could not begin, so the plain weights' figure stands. {error}"
            return Score(plain.elpd, np.inf, plain.pareto_k, plain.method, (cause,))
        mcse, problems = float(np.hypot(whole.mcse, rest.mcse)), whole.problems + rest.problems
        k = max(whole.pareto_k, rest.pareto_k)
        if not problems and not (mcse < _VAGUE and k <= self.good_k):
            problems = (
                f"Annealing left an error of {mcse:.2f}, with Pareto k = {k:.2f}. Reparametrize "
                "the model.",
            )
        return Score(whole.elpd - rest.elpd, mcse, k, "annealing", problems)

    @cached_property
    def _whole_density(self) -> Density:
        return self.runner.density(self.typical[:, :TYPICAL_POINTS])

    @cached_property
    def _whole(self) -> Score:
        """The log evidence with every fold, which a sound result of `sample` may know already."""
        source, weights = self.source, self.weights
        doubts = source.record.problems + source.record.evidence_problems + source.weight_problems
        if source.record.method != "mcmc" and not doubts and weights.tail.k <= self.good_k:
            mean = plain_mean(1.0, weights, source.design)
            if (mcse := mean.mcse / mean.value) < _PRECISE / 2:
                return Score(weights.log_mean, mcse, weights.tail.k, "psis")
        return self._log_evidence(self.runner.density, self.logp, _PARTICLES_OF_WHOLE)

    def _log_evidence(self, near: DensityNear, logp: np.ndarray, particles: int) -> Score:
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
            outcome = anneal_to(
                replace(annealed, n_temperatures=factor * annealed.n_temperatures), annealing
            )
            weights = Weights.from_log(outcome.log_weight)
            problems = (*outcome.problems, *reliability.weight_problems(weights, annealed=True))
            if (not problems and weights.tail.k <= self.good_k) or outcome.record["levels"] > _LONG:
                break
        problems += outcome.evidence_problems  # which no slower schedule would mend
        mcse = weights.cv / np.sqrt(weights.n - 1)
        return Score(weights.log_mean, mcse, weights.tail.k, "annealing", problems)
