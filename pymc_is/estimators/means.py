"""Weighted means with their errors, and weighted intervals."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_is.estimators.pareto import NO_TAIL, Tail, fit_tail, largest, tail_length
from pymc_is.estimators.quantiles import Ranked
from pymc_is.estimators.variance import Design, GroupSums
from pymc_is.estimators.weights import Weights

#: With fewer effective draws than this, their own spread says nothing of their error.
_TOO_FEW = 5.0
_ROUNDING = 8 * np.finfo(float).eps  # no error is claimed below what a sum's rounding may leave
#: With fewer effective terms, a mean's measured error is too often far below its true one.
FEWEST_TERMS = 25.0
_ENOUGH_FOR_A_TAIL = 100  # values; the k of fewer is often high by chance
#: Above this, a probability is wanted to an absolute error, and not to a share of its complement.
_CERTAIN = 0.99
#: A tail that no more particles than this have entered may go on further than any has been.
_FEW_VISITORS = 16
#: A tail counts as long from an exponential's skewness, and counts in full from twice that.
_SKEWED = 2.0, 4.0
#: A long tail's part of a mean is doubted by at most this many times itself, however slow the
#: moves.
_MOST_MISSING = 1.5
#: If a larger share of a variance may be missing, the states set no bound on it.
_UNBOUNDED = 0.2


@dataclass(frozen=True)
class Mean:
    """An estimate of one number, and what is needed to judge it.

    `value`, `mcse` and `sd` are in units of exp(`log_unit`). The estimate is an average of
    terms: `pareto_k` is their tail's shape, `peak` the largest over their root mean square, and
    `n_terms` the number of equal terms that would do as well. `parts` are the groups' parts of
    the value. `unseen` is what `mcse` allows for values that no draw took, beyond the error that
    was measured. A probability is `nearly_certain` if so few draws failed that this matters.
    """

    value: float
    mcse: float
    dof: float
    sd: float
    pareto_k: float
    peak: float
    n_terms: float
    n_draws: int
    sums: GroupSums
    parts: np.ndarray
    log_unit: float = 0.0
    most_ess: float = np.inf
    unseen: float = 0.0
    nearly_certain: bool = False

    @property
    def ess(self) -> float:
        if self.sd <= _ROUNDING * 8 * abs(self.value) or self.mcse == 0:
            return min(float(self.n_draws), self.most_ess)
        # As where no draw failed: the allowance for failures says nothing of the draws' worth.
        error = self.mcse - self.unseen * self.nearly_certain
        return min((self.sd / error) ** 2, self.most_ess)

    def allowing(self, unseen: float) -> "Mean":
        return replace(self, mcse=self.mcse + unseen, unseen=unseen)


def _weighted(values: np.ndarray, w: np.ndarray) -> np.ndarray:
    """The values as floats, with zero wherever the weight is: 0·NaN must not reach a sum."""
    values = np.asarray(values, dtype=float)
    return values if np.isfinite(values).all() else np.where(w > 0, values, 0.0)


def self_normalized_mean(values: np.ndarray, weights: Weights, design: Design) -> Mean:
    """Σ w f / Σ w, with the delta method's error: that of the mean of w·(f - estimate)."""
    values = np.asarray(values)
    estimator = _over_draws if design.particles is None else _over_particles
    mean = estimator(values, weights, design)
    if not (0 < mean.sd < np.inf and 0 < mean.mcse < np.inf):
        return mean
    few_failed = mean.value > _CERTAIN and 0 < mean.n_terms < FEWEST_TERMS
    if few_failed and np.isin(values[weights.relative > 0], (0, 1)).all():
        # A small count's error is that of the count which was to be expected, and may be larger.
        return replace(mean.allowing(1 / unit_weights(weights, design).ess), nearly_certain=True)
    if design.particles is None or design.replicated:
        return mean
    missing = _beyond_few_particles(values, mean, weights, design.particles)
    return mean.allowing(float(np.hypot(mean.mcse, missing)) - mean.mcse)


def _beyond_few_particles(
    values: np.ndarray, mean: Mean, weights: Weights, particles: np.ndarray
) -> float:
    """What a mean may lack from a long tail that moves seldom enter and slowly leave.

    Most runs see too little of such a tail, and the particles' spread then understates the error
    just when it is largest. So the part of the mean that few particles hold is taken to be in
    doubt, the more so the more skewed the terms are, and the more a particle's states are alike.
    """
    gaps = (_weighted(values, weights.relative) - mean.value) / mean.sd
    terms = weights.relative * gaps / weights.n
    slow = min((mean.mcse / mean.sd) ** 2 / (terms @ terms) - 1, _MOST_MISSING)
    skew = (terms * gaps) @ gaps
    if not (slow > 0 and abs(skew) > _SKEWED[0]):
        return 0.0
    gaps *= np.sign(skew) * (weights.relative > 0)
    farthest = np.zeros(particles.max() + 1)
    np.maximum.at(farthest, particles, gaps)
    if np.count_nonzero(farthest == farthest.max()) > 1:
        return 0.0  # a bound, such as a label's last value
    edge = largest(farthest, min(_FEW_VISITORS, int(np.sqrt(len(farthest)))) + 1).min()
    held = abs(terms[gaps > edge].sum())
    return float(held * slow * np.interp(abs(skew), _SKEWED, [0, mean.sd]))


def _over_draws(values: np.ndarray, weights: Weights, design: Design) -> Mean:
    w = weights.relative
    given, whole = np.asarray(values, float), np.asarray(values).dtype.kind in "biu"
    with np.errstate(all="ignore"):
        value, sd, centred, terms = _centred(values, weights)
        sums = design.sums(terms)
        error, dof = sums.error(design.replicated)
        tail = fit_tail(sizes := np.abs(terms, terms)) if np.isfinite(sd) else None
        k, peak, n_terms = (tail.k, *_spread(sizes)) if tail else (np.inf, np.inf, 0.0)
        if tail and design.replicated:
            error = _with_unseen_tail(error, tail, sums)
        if k > weights.tail.k:  # a rare value of a bounded f only looks like a tail
            k = min(k, max(weights.tail.k, _most_k(np.abs(centred, centred), w)))
    mcse = max(error, _rounding_of(values) * (abs(value) + sd)) if sd > 0 else error
    mcse, most_ess = float(np.hypot(mcse, weights.rounding * sd)), np.inf
    if sd == 0 and whole:  # no draw differed, yet the next one might
        mcse = 1 / weights.ess
    if weights.ess < _TOO_FEW:  # all that is known of f is how it varies among all the draws
        seen = given[np.isfinite(given)]
        spread = np.ptp(np.quantile(seen, [0.16, 0.84])) / 2 if len(seen) else np.nan
        is_known = spread > 0 or (seen == value).all()
        mcse = max(mcse, spread / np.sqrt(max(weights.ess, 1))) if is_known else np.inf
        most_ess = weights.ess
    parts = sums.counts * sums.means / weights.n
    if len(parts) > 1 and not design.replicated:
        parts += value * np.bincount(design.labels, w) / weights.n
    return Mean(value, mcse, dof, sd, k, peak, n_terms, weights.n, sums, parts, 0.0, most_ess)


def _over_particles(values: np.ndarray, weights: Weights, design: Design) -> Mean:
    """The error and the tail are those of the particles' own means."""
    units, rounding = unit_weights(weights, design), max(_rounding_of(values), weights.rounding)
    with np.errstate(all="ignore"):
        value, sd, _, terms = _centred(values, weights)
        mean = _over_draws(
            value + design.pooled(terms) / units.relative, units, design.of_particles
        )
        # Whether a mean exists, or rests on a rare value, shows in the states, not in their means.
        peak, n_terms = _spread(np.abs(terms, terms)) if np.isfinite(sd) else (np.inf, 0.0)
    n_terms = min(mean.n_terms, n_terms) if mean.n_terms else n_terms
    mcse = float(np.hypot(mean.mcse, rounding * sd))
    if sd == 0 and (values.dtype.kind in "biu" or weights.ess < _TOO_FEW):
        mcse = 1 / units.ess
    return replace(mean, mcse=mcse, sd=sd, peak=peak, n_terms=n_terms, n_draws=weights.n)


def _centred(values: np.ndarray, weights: Weights) -> tuple[float, float, np.ndarray, np.ndarray]:
    """The mean, the sd, the values less their mean, and those times the weights."""
    values = _weighted(values, w := weights.relative)
    # Centring on a typical value first keeps the digits of an f with a large offset.
    centred = values - (origin := values[weights.heaviest])
    centred -= (shift := w @ centred / weights.n)
    terms = w * centred
    return float(origin + shift), float(np.sqrt(terms @ centred / weights.n)), centred, terms


def _rounding_of(values: np.ndarray) -> float:
    return float(np.finfo(np.float32).eps) if values.dtype == np.float32 else _ROUNDING


def sd_error(
    values: np.ndarray, mean: Mean, weights: Weights, design: Design
) -> tuple[float, Mean]:
    """The error of `mean.sd`, and the mean of squared deviations from which it follows."""
    if not 0 < mean.sd < np.inf:  # a constant, unless `mcse` allows for a value not yet seen
        unseen = np.sqrt(mean.mcse) if values.dtype.kind in "biu" else mean.mcse
        return float(unseen) if mean.sd == 0 else np.nan, mean
    with np.errstate(all="ignore"):
        squares = np.square((np.asarray(values, float) - mean.value) / mean.sd)
    variance = self_normalized_mean(squares, weights, design)
    if variance.unseen > _UNBOUNDED and values.dtype.kind == "f":
        return np.inf, variance
    # The mean's error enters at second order, which is all there is for a fair coin.
    second_order = np.sqrt(2) * (mean.mcse / mean.sd) ** 2
    return float(mean.sd * np.hypot(variance.mcse, second_order) / 2), variance


def unit_weights(weights: Weights, design: Design) -> Weights:
    """The weights of what is independent: the particles if there are any, and else the draws."""
    if design.particles is None:
        return weights
    if (last := vars(weights).get("_units")) is None or last[0] is not design:
        n_nan = -(-weights.n_nan * len(design.of_particles.labels) // weights.n)
        last = design, Weights(design.pooled(weights.relative), weights.log_mean, n_nan)
        vars(weights)["_units"] = last  # as each element of an array asks again
    return last[1]


def plain_mean(values: np.ndarray | float, weights: Weights, design: Design) -> Mean:
    """Σ w f / n."""
    terms = weights.relative * _weighted(np.asarray(values), weights.relative)
    if design.particles is not None:
        terms, design = design.pooled(terms), design.of_particles
    mean = RunningMean.of(terms, design).finish(design.replicated, weights.log_mean)
    return replace(with_rounding(mean, weights.rounding), n_draws=weights.n)


def with_rounding(mean: Mean, rounding: float) -> Mean:
    """A plain mean whose error allows for this relative error in its weights."""
    size = np.hypot(mean.value, mean.sd) * np.sqrt(mean.n_terms / mean.sums.n)  # the mean |term|
    return replace(mean, mcse=float(np.hypot(mean.mcse, rounding * size)))


def _most_k(sizes: np.ndarray, w: np.ndarray) -> float:
    """The heaviest tail that `sizes` may have, if a bound or an atom says more than their fit."""
    at_top = np.flatnonzero(sizes == sizes.max(where=w > 0, initial=0.0))
    if np.count_nonzero(np.diff(at_top) > 1) > 1:  # adjacent ones may be a chain that stood still
        return NO_TAIL
    some = sizes[:: len(sizes) // _ENOUGH_FOR_A_TAIL | 1]
    others = sizes != np.partition(some, len(some) // 2)[len(some) // 2]
    if np.count_nonzero(others) >= len(sizes) / 2:
        return np.inf
    rest = sizes[others & (w > 0)]
    return fit_tail(rest).k if len(rest) >= _ENOUGH_FOR_A_TAIL else NO_TAIL


def _spread(sizes: np.ndarray) -> tuple[float, float]:
    """`Mean.peak` and `Mean.n_terms`. Overwrites `sizes`."""
    top = sizes.max()
    if top == 0:
        return 0.0, 0.0
    sizes /= top
    squares = sizes @ sizes
    return np.sqrt(np.count_nonzero(sizes) / squares), sizes.sum() ** 2 / squares


def _with_unseen_tail(error: float, tail: Tail, sums: GroupSums) -> float:
    """Add to an error from replicates the largest term that two such runs would be expected to see.

    Even points remove the variance of the bulk, so that unbounded terms leave each replicate's
    error to its largest term. A run that happened to see none very large would understate it.
    """
    count = np.count_nonzero(sums.counts)
    if tail.k < 0.1 or len(tail.excess) <= count:
        return error
    typical = float(np.median(tail.excess[-count:]) - tail.excess[-count - 1]) / sums.n
    if error < typical * np.sqrt(count):
        return error  # the large terms cancel in mirrored pairs
    k = min(tail.k, 0.5)
    return float(np.hypot(error, typical * ((2 * count) ** k - 1) / (2**k - 1)))


@dataclass(frozen=True)
class RunningMean:
    """All that a plain mean needs of its terms, in memory that hardly grows with their number."""

    sums: GroupSums
    sizes: np.ndarray  # the sums of |term| and of term²
    n_nonzero: int
    top: np.ndarray
    keep: int

    @classmethod
    def of(
        cls, terms: np.ndarray, design: Design, n_groups: int = 0, n_total: int = 0
    ) -> "RunningMean":
        """From some of `n_total` terms in `n_groups` groups; by default from all of them."""
        keep = tail_length(max(n_total, len(terms))) + 1
        sizes = np.abs(terms)
        with np.errstate(all="ignore"):
            sums = GroupSums.of(terms, design.labels, n_groups) if n_groups else design.sums(terms)
            totals = np.array([sizes.sum(), sizes @ sizes])
        return cls(sums, totals, int(np.count_nonzero(sizes)), largest(sizes, keep), keep)

    def scaled(self, factor: float) -> "RunningMean":
        sums, sizes = self.sums.scaled(factor), self.sizes * [factor, factor**2]
        return replace(self, sums=sums, sizes=sizes, top=self.top * factor)

    def merged(self, other: "RunningMean") -> "RunningMean":
        top = largest(np.concatenate([self.top, other.top]), self.keep)
        sums, n_nonzero = self.sums.merged(other.sums), self.n_nonzero + other.n_nonzero
        return RunningMean(sums, self.sizes + other.sizes, n_nonzero, top, self.keep)

    @property
    def n_terms(self) -> float:
        total, squares = self.sizes
        return float(total * (total / squares)) if 0 < squares < np.inf else 0.0

    def finish(self, replicated: bool, log_unit: float) -> Mean:
        sums, (total, squares) = self.sums, self.sizes
        error, dof = sums.error(replicated)
        k, peak, n_terms = np.inf, np.inf, self.n_terms
        if np.isfinite(squares):
            tail = fit_tail(self.top, self.n_nonzero)
            k, error = tail.k, _with_unseen_tail(error, tail, sums) if replicated else error
            peak = self.top.max() * np.sqrt(self.n_nonzero / squares) if squares else 0.0
        # Log densities carry rounding errors in proportion to their size.
        mcse = max(error, _ROUNDING * (4 + min(abs(log_unit), 1e9)) * total / sums.n)
        sd, n = float(np.sqrt(sums.term_variance)), sums.n
        parts = sums.counts * sums.means / n
        most_ess = n_terms if 0 < n_terms < _TOO_FEW else np.inf
        return Mean(sums.mean, mcse, dof, sd, k, peak, n_terms, n, sums, parts, log_unit, most_ess)


def interval(values: np.ndarray, weights: Weights, prob: float) -> np.ndarray:
    """The equal-tailed interval that holds `prob` of the weight."""
    ranked = Ranked.of(values, weights)
    return ranked.values[[ranked.rank((1 - prob) / 2), ranked.rank((1 + prob) / 2)]]
