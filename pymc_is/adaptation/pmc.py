"""Population Monte Carlo (Cappé, Douc, Guillin, Marin and Robert, 2008): rounds of pilot draws and
refitting, from a rough mixture to the best one that is seen."""

from dataclasses import dataclass

import numpy as np

from pymc_is._linalg import eigh
from pymc_is.adaptation.candidates import Candidate
from pymc_is.adaptation.maximum_likelihood import fit_flow
from pymc_is.adaptation.mixtures import Component, FlowMixture
from pymc_is.adaptation.objective import Budget, Objective, Pilot
from pymc_is.proposals.base import log_sum
from pymc_is.proposals.elliptical import triangular
from pymc_is.proposals.flow import Flow, Layout

_ROUNDS = 10  # at most; nearly every fit is close or has stalled before
_SMALLEST_PILOT, _LARGEST_PILOT = 1024, 8192  # enough to judge a fit; and beyond, fitting is slow
_TIGHT = 8192  # evaluations left, below which pilots are smaller and a near fit is left alone
CLOSE = 0.01  # a misfit at which more rounds would not pay
_EXACT = 1e-8  # a misfit that leaves nothing for even one round
_PROGRESS = 0.7  # a round has stalled if it leaves more of the best misfit than this
#: Pairs of an efficiency and the stalled rounds allowed above it: a poor fit has more to gain.
_PATIENCE = ((0.7, 1), (0.1, 2), (-1.0, 4))
#: Up to this dimension and from this efficiency, a rise in log mass this large is no noise.
_SURE_DIM, _SURE_EFFICIENCY, _NEW_MASS = 12, 0.5, 0.02
_LOST = 0.02  # an efficiency at which only a rise in mass shows progress
_LEAST_SHARE = 0.002  # of a component, so that one with an unlucky pilot can recover
_CLIMB = 1.0  # a rise in log mass that is progress whatever the misfit does
_FAR = 0.5  # below this efficiency a flow is started afresh from the draws' moments
#: The coordinates that may bend, and that may bend in pairs, from the richest flow to the poorest.
_BENDING = ((32, 10), (12, 4), (3, 2), (1, 1), (0, 0))
#: These costs grow as the squared dimension. Beyond the first no coordinate is probed, and beyond
#: the second correlations are refitted only if fewer coordinates than the third have them.
_LARGEST_PROBED, _LARGEST_DENSE, _FEW_CORRELATED = 200, 150, 50
_DRAWS_A_PARAMETER = 3  # effective ones, for a flow not to fit their noise
#: A pilot's draws for each parameter, below the efficiency `_EASY` and above, where more count.
_PILOT_DRAWS, _EASY = (20, 6), 0.4
_FEWEST_TO_REFIT = 20  # effective draws of a component; a fit to fewer would be worse than none
#: `fit_flow`'s trust, below the efficiency `_TRUSTED` and above: regression needs a close start.
_TRUST, _TRUSTED = (0.9, 0.99), 0.3


def pmc(
    objective: Objective,
    mixture: FlowMixture,
    rng: np.random.Generator,
    rounds: int = _ROUNDS,
    hopeless: float = 0.0,
    family: "Family | None" = None,
) -> Candidate:
    """Stop early once the fit is close, stalls, or starts below the efficiency `hopeless`."""
    family = family or Family.probed(objective, mixture, rng)
    n = family.pilot_size(mixture, objective.budget)
    best = fit = Candidate.tried(objective, mixture, n, rng)
    stalled = 0
    for count in range(rounds):
        lost = fit.efficiency == 0 or (count == 0 and fit.efficiency < hopeless)
        first = _EXACT if objective.budget.left > _TIGHT else CLOSE / 10
        if lost or objective.budget.spent or fit.misfit < (CLOSE if count else first):
            break
        mixture = refit(objective, family, fit.mixture, fit.pilot)
        n = family.pilot_size(mixture, objective.budget, fit.efficiency)
        fit = Candidate.tried(objective, mixture, n, rng)
        gain = fit.pilot.weights.log_mean - best.pilot.weights.log_mean
        is_sure = objective.dim <= _SURE_DIM and best.efficiency > _SURE_EFFICIENCY
        if is_sure and gain > _NEW_MASS and fit.misfit > best.misfit:
            best, stalled = fit, 0  # this pilot met mass that the earlier ones missed
            continue
        climbing = gain > _CLIMB
        stalled = 0 if fit.misfit < _PROGRESS * best.misfit or climbing else stalled + 1
        best = fit if fit.beats(best) or (climbing and best.efficiency < _LOST) else best
        if stalled >= next(count for least, count in _PATIENCE if best.efficiency > least):
            break
    return best


@dataclass(frozen=True)
class Family:
    """The flows worth fitting to an objective: which coordinates come first, and how many bend.

    With no `order`, the axes are the principal ones, the thinnest last.
    """

    dim: int
    linear: int
    curved: int
    shaped: int
    order: np.ndarray | None

    @classmethod
    def probed(
        cls, objective: Objective, mixture: FlowMixture, rng: np.random.Generator
    ) -> "Family":
        """Coordinates along which the objective is exactly Gaussian come last, and do not bend."""
        flow, dim = mixture.parts[int(mixture.shares.argmax())].flow, int((~objective.tabled).sum())
        curved = np.ones(dim, bool)
        if flow and not objective.tabled.any() and objective.heavy == dim <= _LARGEST_PROBED:
            steps = np.diag(1 / np.linalg.norm(flow.inverse, axis=0))
            bases = flow.centre[:, None] + flow.factor @ rng.standard_normal((dim, 2))
            points = bases[:, :, None, None] + steps[:, None, :, None] * np.arange(-2, 3)
            values = objective.logp(points.reshape(dim, -1)).reshape(2, dim, 5)
            with np.errstate(invalid="ignore"):
                curved = ~(np.abs(np.diff(values, 3)).max(axis=(0, 2)) < 1e-4)
        light = np.arange(dim) >= objective.heavy
        order = np.lexsort((~objective.scalars[~objective.tabled], ~curved, light))
        return cls(dim, objective.heavy, int((curved & ~light).sum()), int(curved.sum()), order)

    @classmethod
    def for_boundaries(cls, objective: Objective) -> "Family":
        """An event's boundary is seldom along an axis, but lies across the last principal one."""
        dim, heavy = int((~objective.tabled).sum()), objective.heavy
        return cls(dim, heavy, heavy, dim, None if heavy == dim else np.arange(dim))

    def layout(self, ess: float) -> Layout:
        """The richest that `ess` supports, or else the poorest."""
        if self.dim <= _LARGEST_DENSE or self.linear < _FEW_CORRELATED:
            for most in _BENDING:
                curved, crossed = (min(self.curved, count) for count in most)
                layout = Layout(self.dim, self.linear, curved, crossed, self.shaped)
                if _DRAWS_A_PARAMETER * layout.n_parameters <= ess:
                    return layout
        return Layout(self.dim, 0, 0, 0, self.shaped)

    @property
    def richest(self) -> int:
        """The parameters of the largest flow that a pilot can support."""
        return self.layout(_LARGEST_PILOT / 2).n_parameters

    def pilot_size(self, mixture: FlowMixture, budget: Budget, efficiency: float = 1.0) -> int:
        wanted = _PILOT_DRAWS[bool(efficiency > _EASY)] * self.richest
        wanted += 40 * (len(mixture.parts) > 1)
        if mixture.parts[0].table is not None:
            wanted += 2048
        smallest = _SMALLEST_PILOT // (4 if budget.left < _TIGHT else 1)
        size = 1 << (wanted * len(mixture.parts)).bit_length()
        return int(np.clip(size, smallest, _LARGEST_PILOT))


def refit(objective: Objective, family: Family, mixture: FlowMixture, pilot: Pilot) -> FlowMixture:
    """One step of EM: share the draws among the parts, and fit each part to its own."""
    n, efficiency = pilot.weights.n, pilot.efficiency
    pilot = pilot.tempered(float(np.clip(3.5 * family.richest * len(mixture.parts), n / 8, n / 3)))
    weights = pilot.weights.relative / n
    owned = weights[None]
    if len(mixture.parts) > 1:
        logs = mixture.bare(objective).log_parts(pilot.z)
        with np.errstate(invalid="ignore"):
            owned = np.nan_to_num(np.exp(logs - log_sum(logs))) * weights
    parts, shares = [], []
    for part, mine in zip(mixture.parts, owned, strict=True):
        if mine.sum() > 1e-7:
            parts.append(_refit_part(objective, family, part, pilot, mine / mine.sum(), efficiency))
            shares.append(max(mine.sum(), _LEAST_SHARE))
    return FlowMixture(tuple(parts), np.array(shares) / sum(shares)) if parts else mixture


def _refit_part(
    objective: Objective,
    family: Family,
    part: Component,
    pilot: Pilot,
    weights: np.ndarray,
    efficiency: float,
) -> Component:
    ess = 1 / (weights @ weights)
    table, flow, logq = part.table, part.flow, pilot.logq
    if table is not None:
        table = table.fitted(pilot.z[objective.tabled], weights, min(0.2, 0.002 + 4 / ess))
        logq = logq - table.logpdf(pilot.z[objective.tabled])
    if flow is None or ess < _FEWEST_TO_REFIT:
        return Component(flow, table)
    z, layout = pilot.z[~objective.tabled], family.layout(ess)
    if efficiency < _FAR or layout != flow.layout:
        flow = whitened(flow, family.order, layout, z, weights)
    plenty = ess / layout.n_parameters
    trust = 0.0 if plenty < 2 else _TRUST[bool(efficiency >= _TRUSTED)]
    # Draws that neither the objective nor the flow can reach only invite overflow.
    near = ((weights > 1e-9) | (np.abs(flow.whiten(z)).max(axis=0) < 6)) & np.isfinite(logq)
    return Component(fit_flow(flow, z[:, near], weights[near], logq[near], trust), table)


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
    kept = ess / (ess + _FEWEST_TO_REFIT)
    covariance = np.diag(1 - kept + kept * np.square(spread).sum(axis=1))
    covariance[:size, :size] *= 1 - share  # the rest keep their correlations
    covariance[:size, :size] += share * spread[:size] @ spread[:size].T
    sizes, axes = eigh(covariance)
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
