"""What adaptation fits: a mixture of flows, each beside a table, with a defensive part."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_is.adaptation.objective import Objective
from pymc_is.proposals.base import Mixture, Proposal
from pymc_is.proposals.elliptical import StudentT
from pymc_is.proposals.flow import Flow, Normal, Pushed
from pymc_is.proposals.joined import Categorical, Joined


@dataclass(frozen=True)
class Component:
    """`table` draws the objective's tabled coordinates, and `flow` the others.

    With `df`, the flow is a Gaussian that stands for a Student-t of the same scale.
    """

    flow: Flow | None
    table: Categorical | None = None
    df: float | None = None

    def density(self, tabled: np.ndarray, wider: "Defensive | None" = None) -> Proposal:
        if (flow := self.flow) and self.df:
            return StudentT(flow.centre, flow.factor, self.df)
        flow = flow.widened(wider.scale, wider.tail) if flow and wider else flow
        return joined(tabled, self.table, flow)


@dataclass(frozen=True)
class Defensive:
    """How much wider than the fit a proposal is.

    `share` is the share of a Student-t with `df` degrees of freedom, `reach` times as wide as the
    fit. It bounds the weights wherever the fit's tails are too light (Hesterberg, 1995). The fit
    itself is `scale` times as wide, and its tails are `tail` times as heavy.

    If it `follows` the fit, the t is that of the flow's noise, and bends and tapers with the flow.
    A straight t gives one draw of a mirrored pair a weight and the other none wherever the target
    is skewed, as a noise scale's is. A few such pairs, all on one side, would then make most of a
    close fit's error, and a run that happened to have none would understate it.
    """

    share: float = 1 / 16
    scale: float = 1.0
    tail: float = 1.0
    df: float = 4.0
    reach: float = 1.0
    follows: bool = False


@dataclass(frozen=True)
class FlowMixture:
    parts: tuple[Component, ...]
    shares: np.ndarray

    @classmethod
    def of(cls, flow: Flow) -> "FlowMixture":
        return cls((Component(flow),), np.ones(1))

    def bare(self, objective: Objective) -> Mixture:
        return Mixture([part.density(objective.tabled) for part in self.parts], self.shares)

    def proposal(self, objective: Objective, defensive: Defensive) -> Proposal:
        # Light components get more of the defensive draws, in case their mass was underestimated.
        even = np.sqrt(self.shares) / np.sqrt(self.shares).sum()
        shares = np.array([(1 - defensive.share) * self.shares, defensive.share * even])
        flows = [part.flow for part in self.parts if part.flow and not (part.table or part.df)]
        if defensive.follows and len(flows) == len(self.parts):
            pairs = zip(flows, shares.T, strict=True)
            pushed = [_guarded(flow, objective.heavy, defensive, own) for flow, own in pairs]
            return Mixture(pushed, shares.sum(axis=0)) if pushed[1:] else pushed[0]
        fits, wide_parts, heavy = [], [], objective.heavy
        for part in self.parts:
            flow, table = part.flow, part.table
            fits.append(part.density(objective.tabled, defensive))
            wide = flow and _heavy_tailed(flow.centre, flow.factor * flow.stretch, heavy, defensive)
            wide_parts.append(joined(objective.tabled, table and table.flattened(0.4), wide))
        return Mixture(fits + wide_parts, shares.ravel())

    def inflated(self, scale: float) -> "FlowMixture":
        parts = []
        for part in self.parts:
            flow = part.flow and replace(part.flow, factor=part.flow.factor * scale)
            parts.append(Component(flow, part.table and part.table.flattened(scale**-2)))
        return replace(self, parts=tuple(parts))


def joined(tabled: np.ndarray, table: Proposal | None, rest: Proposal | None) -> Proposal:
    if table is not None and rest is not None:
        return Joined(table, rest, tabled)
    only = table or rest
    assert only is not None
    return only


def _guarded(flow: Flow, heavy: int, defensive: Defensive, shares: np.ndarray) -> Proposal:
    """The flow with a t in its noise, which is so wide that it reaches as far as a straight one."""
    flow, origin = flow.widened(defensive.scale, defensive.tail), np.zeros(len(flow.centre))
    wide = _heavy_tailed(origin, np.diag(flow.squeeze), heavy, defensive)
    return Pushed(flow, Mixture([Normal(origin), wide], shares))


def _heavy_tailed(
    centre: np.ndarray, factor: np.ndarray, heavy: int, defensive: Defensive
) -> Proposal:
    """A t in many dimensions is far out in all of them or in none, so keep it to those in need."""
    dim, factor = len(centre), factor * defensive.reach
    if heavy in (0, dim):
        return StudentT(centre, factor, defensive.df)
    wide = StudentT(centre[:heavy], factor[:heavy], defensive.df)
    return Joined(wide, Normal(centre[heavy:], 1 + 1 / np.sqrt(dim)), np.arange(dim) < heavy)
