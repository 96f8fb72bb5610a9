"""Rounds of pilot draws and refitting, from a rough blend to the best one that is seen."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_is.adaptation.blend import Blend, Part, Safety
from pymc_is.adaptation.fitting import fit_flow
from pymc_is.adaptation.goal import Goal, Pilot
from pymc_is.estimators.judging import has_heavy_tail
from pymc_is.proposals.base import log_sum
from pymc_is.proposals.elliptical import triangular
from pymc_is.proposals.flow import Flow, Layout

_LARGEST_PILOT = 8192
_CLOSE = 0.01  # a misfit at which more rounds would not pay


@dataclass(frozen=True)
class Fit:
    """A blend, and a fresh pilot of it."""

    blend: Blend
    pilot: Pilot
    #: The variance under the goal of the log of its ratio to the bare blend.
    misfit: float

    @classmethod
    def tried(cls, goal: Goal, blend: Blend, n: int, rng: np.random.Generator) -> "Fit":
        wider = Safety(scale=1 + 0.25 / np.sqrt(goal.dim + 3))
        pilot = Pilot.draw(goal, blend.proposal(goal, wider), n, rng)
        w = pilot.weights.relative / n
        held = w > 1e-12
        gap = pilot.logp[held] - blend.bare(goal).logpdf(pilot.z[:, held])
        gap = gap.clip(max=1e300)
        gap = (gap - np.median(gap)).clip(-30, 30) if held.any() else gap
        misfit = float(w[held] @ (gap - w[held] @ gap) ** 2)
        # Where the goal is zero, or one weight holds all, the variance above sees nothing.
        return cls(blend, pilot, max(misfit, -np.log(pilot.efficiency + 1e-300) - 0.15))

    @property
    def efficiency(self) -> float:
        return self.pilot.efficiency

    def beats(self, other: "Fit | None") -> bool:
        """The more efficient wins, unless the other has clearly found more mass."""
        if other is None:
            return True
        mine, theirs = self.pilot.weights, other.pilot.weights
        if min(mine.ess, theirs.ess) > 30:
            noise = np.sqrt(mine.variance / mine.n + theirs.variance / theirs.n)
            if abs(mine.log_mean - theirs.log_mean) > 0.02 + 5 * noise:
                return mine.log_mean > theirs.log_mean
        if min(self.efficiency, other.efficiency) > 0.8:
            return self.misfit < other.misfit
        return self.efficiency > other.efficiency

    def safety(self, goal: Goal, caution: int) -> Safety:
        """The closer the fit, the less is spent on tails: guard draws are the noisiest.

        `caution` counts the runs whose weights had a heavy tail all the same.
        """
        caution += has_heavy_tail(self.pilot.weights)
        if caution:
            extra = caution / np.sqrt(goal.dim)
            return Safety(min(caution / 4, 0.5), 1 + 0.2 * extra, 1 + 0.4 * extra, 2.0 / caution)
        guard = 2.0 ** np.clip(np.ceil(np.log2(np.sqrt(self.misfit) / 4 + 1e-9)), -7, -3)
        spare = min(np.sqrt(self.misfit), 0.5) / np.sqrt(goal.dim)
        # Draws beyond the fit make most of a close fit's error. Were there only one or two in a
        # run, the error bar would often miss them, so a small guard is a wide one.
        reach = 1 + np.sqrt(2.0**-7 / guard / goal.dim)
        return Safety(guard, 1 + 0.25 * spare, 1 + 0.5 * spare, reach=reach)


def refine(
    goal: Goal,
    blend: Blend,
    rng: np.random.Generator,
    rounds: int = 12,
    give_up: float = 0.0,
    family: "Family | None" = None,
) -> Fit:
    """Stop early once the fit is close, stalls, or starts below the efficiency `give_up`."""
    family = family or Family.probed(goal, blend, rng)
    best = fit = Fit.tried(goal, blend, family.pilot_size(blend), rng)
    stalled = 0
    for count in range(rounds):
        hopeless = fit.efficiency == 0 or (count == 0 and fit.efficiency < give_up)
        if hopeless or goal.budget.spent or fit.misfit < (_CLOSE if count else 1e-8):
            break
        blend = refit(goal, family, fit.blend, fit.pilot)
        fit = Fit.tried(goal, blend, family.pilot_size(blend, fit.efficiency), rng)
        gain = fit.pilot.weights.log_mean - best.pilot.weights.log_mean
        if goal.dim <= 12 and best.efficiency > 0.5 and gain > 0.02 and fit.misfit > best.misfit:
            best, stalled = fit, 0  # this pilot met mass that the earlier ones missed
            continue
        climbing = gain > 1
        stalled = 0 if fit.misfit < 0.7 * best.misfit or climbing else stalled + 1
        best = fit if fit.beats(best) or (climbing and best.efficiency < 0.02) else best
        if stalled and 0.3 < best.efficiency < 0.8 and family.curved < goal.heavy:
            family, stalled = replace(family, curved=goal.heavy, shaped=family.dim), 0
        if stalled >= (1 if best.efficiency > 0.7 else 2 if best.efficiency > 0.1 else 4):
            break
    return best


def refit_wider(goal: Goal, fit: Fit, caution: int, rng: np.random.Generator) -> Fit:
    """Refit by maximum likelihood, which heeds the tails, to pilots that reach well into them."""
    if fit.efficiency < 0.02 or goal.budget.spent:
        return fit
    family, blend = Family.probed(goal, fit.blend, rng), fit.blend
    for _ in range(3 if goal.dim <= 20 else 1):
        pilot = Pilot.draw(
            goal, blend.proposal(goal, fit.safety(goal, caution)), _LARGEST_PILOT, rng
        )
        blend = refit(goal, family, blend, pilot, most_trust=0.5)
    wider = Fit.tried(goal, blend, _LARGEST_PILOT // 2, rng)
    return wider if wider.efficiency > 0.5 * fit.efficiency else fit


@dataclass(frozen=True)
class Family:
    """The flows worth fitting to a goal: which coordinates come first, and how many bend.

    With no `order`, the axes are the principal ones, the thinnest last.
    """

    dim: int
    linear: int
    curved: int
    shaped: int
    order: np.ndarray | None

    @classmethod
    def probed(cls, goal: Goal, blend: Blend, rng: np.random.Generator) -> "Family":
        """A coordinate along which the goal is exactly Gaussian follows the others, and is last."""
        flow, dim = blend.parts[int(blend.shares.argmax())].flow, int((~goal.tabled).sum())
        curved = np.ones(dim, bool)
        if flow is not None and not goal.tabled.any() and goal.heavy == dim <= 200:
            steps = np.diag(1 / np.linalg.norm(flow.inverse, axis=0))
            bases = flow.centre[:, None] + flow.factor @ rng.standard_normal((dim, 2))
            points = bases[:, :, None, None] + steps[:, None, :, None] * np.arange(-2, 3)
            values = goal.logp(points.reshape(dim, -1)).reshape(2, dim, 5)
            with np.errstate(invalid="ignore"):
                curved = ~(np.abs(np.diff(values, 3)).max(axis=(0, 2)) < 1e-4)
        light = np.arange(dim) >= goal.heavy
        order = np.lexsort((~goal.scalars[~goal.tabled], ~curved, light))
        return cls(dim, goal.heavy, int((curved & ~light).sum()), int(curved.sum()), order)

    def layouts(self) -> list[Layout]:
        """From the richest to the poorest."""
        sizes = [(32, 10), (12, 4), (3, 2), (1, 1), (0, 0)]
        return [
            Layout(self.dim, self.linear, min(self.curved, a), min(self.curved, b), self.shaped)
            for a, b in sizes
            if self.dim <= 150 or self.linear < 50
        ] + [Layout(self.dim, 0, 0, 0, self.shaped)]

    def layout(self, ess: float) -> Layout:
        layouts = self.layouts()
        return next((one for one in layouts if 3 * one.n_parameters <= ess), layouts[-1])

    @property
    def richest(self) -> int:
        """The parameters of the largest flow that a pilot can support."""
        return self.layout(_LARGEST_PILOT / 2).n_parameters

    def pilot_size(self, blend: Blend, efficiency: float = 1.0) -> int:
        wanted = (6 if efficiency > 0.4 else 20) * self.richest + 40 * (len(blend.parts) > 1)
        if blend.parts[0].table is not None:
            wanted += 2048
        return int(np.clip(1 << (wanted * len(blend.parts)).bit_length(), 1024, _LARGEST_PILOT))


def refit(
    goal: Goal, family: Family, blend: Blend, pilot: Pilot, most_trust: float = 0.99
) -> Blend:
    """One step of EM: share the draws among the parts, and fit each part to its own."""
    n, efficiency = pilot.weights.n, pilot.efficiency
    pilot = pilot.tempered(float(np.clip(3.5 * family.richest * len(blend.parts), n / 8, n / 3)))
    weights = pilot.weights.relative / n
    owned = weights[None]
    if len(blend.parts) > 1:
        logs = blend.bare(goal).log_parts(pilot.z)
        with np.errstate(invalid="ignore"):
            owned = np.nan_to_num(np.exp(logs - log_sum(logs))) * weights
    parts, shares = [], []
    for part, mine in zip(blend.parts, owned, strict=True):
        if mine.sum() > 1e-7:
            parts.append(
                _refit_part(goal, family, part, pilot, mine / mine.sum(), efficiency, most_trust)
            )
            shares.append(max(mine.sum(), 0.002))
    return Blend(tuple(parts), np.array(shares) / sum(shares)) if parts else blend


def _refit_part(
    goal: Goal,
    family: Family,
    part: Part,
    pilot: Pilot,
    weights: np.ndarray,
    efficiency: float,
    most_trust: float,
) -> Part:
    ess = 1 / (weights @ weights)
    table, flow, logq = part.table, part.flow, pilot.logq
    if table is not None:
        table = table.fitted(pilot.z[goal.tabled], weights, min(0.2, 0.002 + 4 / ess))
        logq = logq - table.logpdf(pilot.z[goal.tabled])
    if flow is None or ess < 20:
        return Part(flow, table)
    z, layout = pilot.z[~goal.tabled], family.layout(ess)
    if efficiency < 0.5 or layout != flow.layout:
        flow = whitened(flow, family.order, layout, z, weights)
    plenty = ess / layout.n_parameters
    trust = min(0.0 if plenty < 2 else 0.9 if efficiency < 0.3 else 1.0, most_trust)
    # Draws that neither the goal nor the flow can reach only invite overflow.
    near = ((weights > 1e-9) | (np.abs(flow.whiten(z)).max(axis=0) < 6)) & np.isfinite(logq)
    return Part(fit_flow(flow, z[:, near], weights[near], logq[near], trust), table)


def whitened(
    flow: Flow, order: np.ndarray | None, layout: Layout, z: np.ndarray, weights: np.ndarray
) -> Flow:
    """A Gaussian with the draws' moments, as far as they are worth more than those of `flow`."""
    held = weights > 0
    x, weights = flow.whiten(z[:, held]), weights[held]
    ess, size = 1 / (weights @ weights), layout.linear
    mean = x @ weights
    spread = (x - mean[:, None]) * np.sqrt(weights)
    share = ess / (ess + size**2 / 2 + 1)
    kept = ess / (ess + 20)
    covariance = np.diag(1 - kept + kept * np.square(spread).sum(axis=1))
    covariance[:size, :size] *= 1 - share  # the rest keep their correlations
    covariance[:size, :size] += share * spread[:size] @ spread[:size].T
    sizes, axes = np.linalg.eigh(covariance)
    root = flow.factor @ axes * np.sqrt(sizes.clip(min=1e-14 * sizes[-1]))
    centre = flow.centre + flow.factor @ mean
    if order is None:
        scales = np.linalg.norm(root, axis=1, keepdims=True)
        axes, sizes, _ = np.linalg.svd(root / scales)
        return Flow.gaussian(centre, scales * axes * sizes, layout)
    lower = triangular(root[order])
    # Chance correlations would mix coordinates whose squares should stay apart.
    if layout.curved > layout.crossed and ess > 100:
        lower[np.abs(lower) < 3 / np.sqrt(ess) * np.diag(lower)[:, None]] = 0
    return Flow.gaussian(centre, lower[np.argsort(order)], layout)
