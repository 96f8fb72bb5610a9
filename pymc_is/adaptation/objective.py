"""The density that a proposal is fitted to, the budget for that, and pilot draws."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_is._types import BatchFunction
from pymc_is.estimators.tempering import power_for
from pymc_is.estimators.weights import Weights
from pymc_is.integrating.integrator import Marginal
from pymc_is.latents.reparametrization import Reparametrization, log_normal
from pymc_is.points.sobol import sobol_points
from pymc_is.proposals.base import Proposal
from pymc_is.proposals.joined import Categorical
from pymc_is.structure.supports import small_supports
from pymc_is.targets.density import Target

_WORK_BUDGET = 2e10  # array elements, so that adaptation takes about as long on any model
_EVALUATION_BUDGET = (100_000, 6_000_000)  # dear models need some pilots; cheap ones, no more
#: A marginal by quadrature is dear, and annealing the joint density can take over: its work, and
#: the fewest evaluations for each coordinate.
_WORK_IF_ESTIMATED, _A_COORDINATE = 4e9, 1500


@dataclass
class Budget:
    """Evaluations of the log density that adaptation may still make. No clock is involved."""

    left: float

    @classmethod
    def for_work(cls, work: int) -> "Budget":
        return cls(float(np.clip(_WORK_BUDGET / work, *_EVALUATION_BUDGET)))

    @property
    def spent(self) -> bool:
        return self.left <= 0


@dataclass(frozen=True)
class Objective:
    """A log density, in which NaN counts as -inf.

    `tabled` marks the discrete coordinates of small support, and `support` is uniform on that.
    `scalars` marks those to place first in a flow, and `logs` those of transformed variables.
    Only the first `heavy` continuous coordinates are expected to be far from normal.
    """

    density: BatchFunction
    budget: Budget
    work: int
    discrete: np.ndarray
    tabled: np.ndarray
    scalars: np.ndarray
    logs: np.ndarray
    heavy: int
    support: Categorical | None = None
    gradient: BatchFunction | None = None
    price: float = 1.0

    @classmethod
    def of(cls, target: Target, density: BatchFunction, with_gradient: bool = True) -> "Objective":
        space = target.space
        tabled, support = target.keep(Objective, lambda: _tables(target))
        scalars = space.mask([v for v in space.variables.values() if len(v.coordinates) == 1])
        gradient = target.gradient if with_gradient and not space.discrete.any() else None
        budget, heavy = Budget.for_work(target.work), int((~tabled).sum())
        if isinstance(target, Marginal) and not target.integrator.exact:
            budget = Budget(max(_WORK_IF_ESTIMATED / target.work, _A_COORDINATE * space.dim))
        masks = space.discrete, tabled, scalars, space.transformed
        return cls(density, budget, target.work, *masks, heavy, support, gradient)

    @property
    def dim(self) -> int:
        return len(self.discrete)

    def logp(self, z: np.ndarray) -> np.ndarray:
        self.budget.left -= z.shape[-1] * self.price
        logp = self.density(z)
        return np.where(logp < np.inf, logp, -np.inf)

    def of_coordinates(self, own: np.ndarray) -> "Objective":
        """Where `density` takes only these, which are continuous."""
        masks = ("discrete", "tabled", "scalars", "logs")
        return replace(self, heavy=len(own), **{name: getattr(self, name)[own] for name in masks})

    def reparametrized(self, reparam: Reparametrization, marginal: bool = False) -> "Objective":
        """The same density on a reparametrization, or Laplace's marginal of the other variables."""

        def joint(points: np.ndarray) -> np.ndarray:
            z, gain = reparam.to_flat(points)
            return self.density(z) - gain

        def of_others(others: np.ndarray) -> np.ndarray:
            noise = reparam.probes.repeat(others.shape[-1], 1)
            count = reparam.probes.shape[1]
            logs = joint(np.vstack([np.tile(others, count), noise])) - log_normal(noise)
            return logs.reshape(count, -1).mean(axis=0)

        order = reparam.order[: reparam.n_others if marginal else None]
        return replace(
            self,
            density=of_others if marginal else joint,
            work=self.work + reparam.work,
            discrete=(self.discrete & ~reparam.mask)[order],
            tabled=(self.tabled & ~reparam.mask)[order],
            support=self.support if (self.tabled & ~reparam.mask).any() else None,
            scalars=self.scalars[order],
            logs=(self.logs & ~reparam.mask)[order],
            heavy=int((~self.tabled & ~reparam.mask).sum()),
            gradient=None,
            price=min(1 + reparam.work / self.work, 3.0),
        )


def _tables(target: Target) -> tuple[np.ndarray, Categorical | None]:
    """The coordinates of small support, and the uniform distribution on that."""
    lowest, sizes = (x[target.shared] for x in small_supports(target.whole))
    if not (tabled := sizes > 0).any():
        return tabled, None
    table = np.arange(sizes.max()) < sizes[tabled, None]
    return tabled, Categorical(lowest[tabled], table / sizes[tabled, None])


@dataclass(frozen=True)
class Pilot:
    z: np.ndarray
    logq: np.ndarray
    logp: np.ndarray

    @classmethod
    def draw(
        cls, objective: Objective, proposal: Proposal, n: int, rng: np.random.Generator
    ) -> "Pilot":
        drawn = proposal.draw(sobol_points(proposal.n_uniform, n, 1, None, rng), rng)
        usable = np.isfinite(drawn.z).all(axis=0) & np.isfinite(drawn.logq)
        z, logq = np.where(usable, drawn.z, 0.0), np.where(usable, drawn.logq, 0.0)
        return cls(z, logq, np.where(usable, objective.logp(z), -np.inf))

    @classmethod
    def even(cls, z: np.ndarray) -> "Pilot":
        return cls(z, np.zeros(z.shape[-1]), np.zeros(z.shape[-1]))

    @cached_property
    def weights(self) -> Weights:
        return Weights.from_log(self.logp - self.logq)

    @property
    def efficiency(self) -> float:
        """The effective share of the draws."""
        return self.weights.ess / self.weights.n

    def tempered(self, ess: float) -> "Pilot":
        """Aimed only part of the way from the proposal to the objective, so that `ess` remains."""
        if self.weights.ess >= ess or self.weights.ess == 0:
            return self
        log_weight = self.logp - self.logq
        return replace(self, logp=self.logq + power_for(log_weight, ess) * log_weight)
