"""Weighted quantiles and credible intervals, with errors under the draws' own design."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from pymc_is.estimators.quantile_curves import FARTHEST, SCORES, SHARES, Curve, Smoothed
from pymc_is.estimators.variance import Design, GroupSums
from pymc_is.estimators.weights import Weights

#: A quantile's error is read off the interval that `Estimate.ci` gives by default.
_UPPER_END = 0.975
#: The halves in which a shortest interval is found again: enough for an error good to an eighth.
_HALVES = 32
#: The halves share the chance dips of the whole sample's width, so their spread is about as noisy
#: as an error with this many degrees of freedom. It is widened by Student's t to allow for that.
_HALVES_DOF = 10
#: In a half, ends are tried at these distances in rank from the estimate: every one nearby, and
#: then in steps of about 6%, so that the cost hardly grows with the number of draws.
_OFFSETS = np.unique(np.floor(1.06 ** np.arange(400)).astype(np.int64))
#: An end at a bound of the support misses it by an exponential gap, which is under three times
#: the draws' mean spacing in 95% of runs. That is two errors of this many spacings.
_SPACINGS = 1.5
_NEIGHBOURS = 8  # effective draws on each side: enough to steady that spacing, and still near
#: Smoothing needs so many replicates for its errors, and so many effective draws beyond a quantile.
_FEWEST_REPLICATES, _FEWEST_BEYOND = 24, 15
_COLUMNS = 64  # of paired draws or particles, whose signed sums stand in for replicates
_ROUGHER = 1.15  # on a shortest interval's errors: measured, as its ends are not quite linear
#: A smoothed quantile must be within so many errors of the plain one. Only the plain one can show
#: its bias, so it claims an error of no less than this share of that one's.
_AGREEMENT, _LEAST_SHARE = 3.0, 0.25
_ATOM = 4  # adjacent scores that share a value: too many for a point that draws have in common


@dataclass(frozen=True)
class Quantile:
    """`n_beyond` is the effective number of independent draws from `value` out to its tail."""

    value: float
    mcse: float
    dof: float
    n_beyond: float


@dataclass(frozen=True)
class Ranked:
    """The draws that have weight, by value: their indices, and the share of weight up to each."""

    values: np.ndarray
    order: np.ndarray
    weights: np.ndarray
    reached: np.ndarray
    #: Its `Curve`, once that is made.
    kept: dict[type, Curve | None] = field(default_factory=dict)

    @classmethod
    def of(cls, values: np.ndarray, weights: Weights) -> "Ranked":
        values, w = np.asarray(values, dtype=float), weights.relative
        if w.all():
            order = np.argsort(values)
        else:
            held = np.flatnonzero(w)
            order = held[np.argsort(values[held])]
        w = w[order]
        reached = np.cumsum(w)
        reached /= reached[-1]
        return cls(values[order], order, w, reached)

    def rank(self, q: float) -> int:
        """Of the least value with at least `q` of the weight at or below it."""
        return int(np.searchsorted(self.reached, q))

    def shortest(self, prob: float) -> list[int]:
        """The ranks of the ends of the shortest interval that holds `prob` of the weight."""
        below = np.append(0.0, self.reached[: self.rank(1 - prob) + 1]) + prob
        ends = np.searchsorted(self.reached, below[below <= 1][: len(self.values)])
        with np.errstate(invalid="ignore"):
            start = int(np.argmin(self.values[ends] - self.values[: len(ends)]))
        return [start, int(ends[start])]


@dataclass(frozen=True)
class Quantiles:
    """Quantiles and intervals of any function of the same weighted draws."""

    weights: Weights
    design: Design

    def at(self, ranked: Ranked, q: float) -> Quantile:
        """From the smoothed curve where even points make that sharper, and else the plain one."""
        plain = self._plain(ranked, q)
        even = (
            self.design.replicated and plain.dof >= _FEWEST_REPLICATES and 0 < plain.mcse < np.inf
        )
        if not (even and plain.n_beyond >= _FEWEST_BEYOND and abs(special.ndtri(q)) < FARTHEST):
            return plain
        if (curve := self._curve(ranked)) is None or (found := curve.at(q)) is None:
            return plain
        value, error = float(found.values[0]), float(found.errors[0])
        if not (error < plain.mcse and abs(value - plain.value) < _AGREEMENT * plain.mcse):
            return plain
        return replace(plain, value=value, mcse=max(error, _LEAST_SHARE * plain.mcse))

    def _curve(self, ranked: Ranked) -> Curve | None:
        """None unless the quantity is finite and has no atom."""
        if Curve not in ranked.kept:
            ranks = np.searchsorted(ranked.reached, SHARES)
            values, ranked.kept[Curve] = ranked.values[ranks], None
            inner = values[np.abs(SCORES) < FARTHEST]
            if np.isfinite(values[[0, -1]]).all() and (inner[_ATOM:] > inner[:-_ATOM]).all():
                columns, signs, totals, factors = self._columns
                counts = np.diff(ranks + 1, prepend=0, append=len(ranked.order))
                cells = np.repeat(np.arange(len(counts)) * len(totals), counts)
                cells += columns.take(ranked.order)
                w = ranked.weights if signs is None else ranked.weights * signs.take(ranked.order)
                table = np.bincount(cells, w, len(counts) * len(totals)).reshape(len(counts), -1)
                shares = table[:-1].cumsum(axis=0) - np.outer(ranked.reached[ranks], totals)
                ranked.kept[Curve] = Curve.of(values, shares * factors)
        return ranked.kept[Curve]

    @cached_property
    def _columns(self) -> tuple[np.ndarray, np.ndarray | None, np.ndarray, np.ndarray]:
        """Groups of draws whose sums show an error: each draw's group and sign, each group's
        weight, and the factor from its sum of terms to its part of the error."""
        w, n = self.weights.relative, self.weights.n
        if self.design.replicated:
            labels = self.design.labels
            return labels, None, np.bincount(labels, w), (1 - np.bincount(labels) / n) ** -0.5 / n
        pairs, signs, paired = self.design.paired()
        totals = np.bincount(pairs % _COLUMNS, signs * w)
        return pairs % _COLUMNS, signs, totals, np.full(len(totals), paired**-0.5 / n)

    def _smoothly_shortest(self, ranked: Ranked, prob: float) -> Smoothed | None:
        """Where the curve has a clear least width, and the draws bear out both its ends."""
        units = self.design.labels if self.design.replicated else self.design.particles
        few = units is not None and units.max() < _FEWEST_REPLICATES * (2 - self.design.replicated)
        if few or min(prob, 1 - prob) * self.weights.ess < 2 * _FEWEST_BEYOND:
            return None
        if (curve := self._curve(ranked)) is None or (found := curve.shortest(prob)) is None:
            return None
        low, high = ranked.reached[np.searchsorted(ranked.values[:-1], found.values)]
        noise = np.sqrt(prob * (1 - prob) / self._effective(ranked, slice(None)))
        return found if abs(high - low - prob) < _AGREEMENT * noise else None

    def _plain(self, ranked: Ranked, q: float) -> Quantile:
        """Woodruff's method: the error of the weight below the quantile, mapped back to values.

        It needs no density, so atoms and gaps are no special case. The longer side counts, so
        that a symmetric interval holds both.
        """
        x, rank = ranked.values, ranked.rank(q)
        if np.isnan(x[-1]):
            return Quantile(np.nan, np.nan, np.inf, 0.0)
        value = float(x[rank])
        first, after = (int(np.searchsorted(x, value, side)) for side in ("left", "right"))
        up, dof = self._share_error(ranked, after)
        down = up
        if ranked.weights[first:after].sum() > up * self.weights.n:  # an atom has two edges
            down, dof_down = self._share_error(ranked, first)
            dof = min(dof, dof_down)
        # Even points can fix a share exactly, but it still moves in steps of one draw.
        step = ranked.weights[first:after].mean() / self.weights.n
        floor = np.hypot(step, self.weights.rounding * np.sqrt(q * (1 - q)))
        down, up = np.hypot([down, up], floor)
        t = float(special.stdtrit(min(dof, 1e9), _UPPER_END))

        def error(reach: float) -> float:
            low, high = q - reach * down, q + reach * up
            if not 0 < low <= high < 1:
                return np.inf
            return max(value - float(x[ranked.rank(low)]), float(x[ranked.rank(high)]) - value)

        mcse = error(t) / t
        if mcse == 0 and (further := error(2 * t)) < np.inf:  # zero only if beyond all doubt
            mcse = further / (2 * t)
        n_beyond = self._effective(ranked, slice(after) if q <= 0.5 else slice(first, None))
        if first == 0 if q <= 0.5 else after == len(x):  # a rarer value may lie further out
            n_beyond = min(n_beyond, min(q, 1 - q) * self._effective(ranked, slice(None)))
        return Quantile(value, mcse, dof, n_beyond)

    def interval(
        self, values: np.ndarray, prob: float, shortest: bool
    ) -> tuple[list[float], list[float]]:
        """The ends of the shortest or the equal-tailed interval of `prob`, and their errors."""
        ranked = Ranked.of(values, self.weights)
        if not shortest:
            ends = [self.at(ranked, q) for q in ((1 - prob) / 2, (1 + prob) / 2)]
            return [end.value for end in ends], [end.mcse for end in ends]
        if np.isnan(ranked.values[-1]):
            return [np.nan] * 2, [np.nan] * 2
        if found := self._smoothly_shortest(ranked, prob):
            return list(found.values), list(_ROUGHER * found.errors)
        ranks = ranked.shortest(prob)
        with np.errstate(invalid="ignore"):
            errors = self._shortest_errors(ranked, ranks, prob)
        return list(ranked.values[ranks]), list(errors)

    @cached_property
    def _totals(self) -> tuple[np.ndarray, ...]:
        """The count, the weight and the squared weight of each particle, or else of each group."""
        w = self.weights.relative
        groups = self.design.labels if self.design.particles is None else self.design.particles
        return groups, np.bincount(groups), np.bincount(groups, w), np.bincount(groups, w * w)

    def _share_error(self, ranked: Ranked, count: int) -> tuple[float, float]:
        """The error, and its degrees of freedom, of the share of the `count` least draws.

        The terms are w·(indicator - share). Their sums need only the draws on the shorter side.
        """
        side = slice(count) if 2 * count < len(ranked.order) else slice(count, None)
        groups, counts, totals, squares = self._totals
        inside, w = groups[ranked.order[side]], ranked.weights[side]
        share = w.sum() / self.weights.n
        sums = np.bincount(inside, w, len(counts)) - share * totals
        if self.design.particles is not None:
            grouped = self.design.of_particles.sums(sums * (len(sums) / self.weights.n))
        else:
            means = sums / np.maximum(counts, 1)
            squares = (1 - 2 * share) * np.bincount(inside, w * w, len(counts)) + share**2 * squares
            grouped = GroupSums(counts, means, np.maximum(squares - sums * means, 0.0))
        return grouped.error(self.design.replicated)

    def _effective(self, ranked: Ranked, part: slice) -> float:
        w = ranked.weights[part]
        if self.design.particles is not None:
            w = np.bincount(self.design.particles[ranked.order[part]], w)
        w = w / w.max()
        return float(w.sum() ** 2 / (w @ w))

    @cached_property
    def _halves(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Balanced half-samples: each draw's column and signed weight, each half's sign for each
        column, and the factor from their spread to an error."""
        pairs, signs, paired = self.design.paired()
        # With few replicates, the first columns must be those that give the most distinct halves.
        columns = sorted(range(_HALVES), key=lambda column: column.bit_count() or _HALVES)
        halves = linalg.hadamard(_HALVES).astype(float)[:, columns]
        signed = signs * self.weights.relative / self.weights.n
        t = special.stdtrit(min(pairs.max() + 1, _HALVES_DOF), _UPPER_END)
        factor = t / special.ndtri(_UPPER_END) / np.sqrt(paired) if paired else np.inf
        return (pairs % _HALVES).astype(np.uint8), signed, halves, factor

    def _shortest_errors(self, ranked: Ranked, ranks: list[int], prob: float) -> np.ndarray:
        """How far the ends move when the interval is found again in halves of the draws.

        The width is flat at its minimum, so the interval slides, by the cube root of the noise.
        A half strays from the whole about as far as the whole from the truth, at that rate as at
        the usual one, which holds at a bound of the support.
        """
        columns, signed, halves, factor = self._halves
        x = ranked.values
        if factor == np.inf or min(prob, 1 - prob) * self.weights.ess < 1:
            return np.full(2, 0.0 if x[0] == x[-1] else np.inf)
        edges = np.flatnonzero(np.concatenate([[True], x[1:] != x[:-1], [True]]))
        count, centres = len(edges) - 1, np.searchsorted(edges, ranks, "right") - 1
        offsets = _OFFSETS[: np.searchsorted(_OFFSETS, count)]
        knots = (centres[:, None] + np.concatenate([-offsets, [0], offsets])).clip(0, count)
        knots = np.unique(np.append(knots, [0, count]))
        cells = np.repeat(np.arange(1, len(knots)) * _HALVES, np.diff(edges[knots]))
        cells += columns.take(ranked.order)
        table = np.bincount(cells, signed.take(ranked.order), len(knots) * _HALVES)
        below = halves @ table.reshape(-1, _HALVES).cumsum(axis=0).T
        below[:, 1:] += ranked.reached[edges[knots[1:]] - 1]
        if not below[:, -1].min() > 1e-9:  # one unit holds all the weight
            return np.full(2, 0.0 if x[0] == x[-1] else np.inf)
        below /= below[:, -1:]
        goals = below[:, : np.count_nonzero(below.min(axis=0) + prob <= 1)] + prob
        rows = np.arange(_HALVES)
        shift = 2.0 * rows[:, None]  # so that one interpolation serves all halves
        stops = np.interp(goals + shift, (below + shift).ravel(), np.tile(knots, _HALVES))
        highs = x[edges[(np.ceil(stops).astype(np.intp) - 1).clip(0, count - 1)]]
        lows = x[edges[knots[: goals.shape[1]].clip(max=count - 1)]]
        best = np.where(goals <= 1, highs - lows, np.inf).argmin(axis=1)
        gaps = np.array([lows[best], highs[rows, best]]) - x[ranks][:, None]
        errors = factor * np.sqrt((gaps**2).mean(axis=1))
        return np.maximum(errors, [self._least_error(ranked, rank) for rank in ranks])

    def _least_error(self, ranked: Ranked, rank: int) -> float:
        """What no half can show: an end among the last few draws may lie beyond them all."""
        x, ess = ranked.values, self.weights.ess
        if self.design.particles is not None:  # a particle that lingers here counts once
            near = slice(max(rank - _NEIGHBOURS**2, 0), rank + _NEIGHBOURS**2)
            share = ranked.weights[near].sum() / self.weights.n
            ess = min(ess, self._effective(ranked, near) / share)
        reach = _NEIGHBOURS / ess
        low, high = np.clip(ranked.reached[rank] + np.array([-reach, reach]), 0, 1)
        least, most = x[ranked.rank(low)], x[ranked.rank(high)]
        spacing = (most - least) / ((high - low) * ess)
        beyond = max((x[rank] - least) * (low == 0), (most - x[rank]) * (high == 1))
        return float(_SPACINGS * spacing + beyond / special.ndtri(_UPPER_END))
