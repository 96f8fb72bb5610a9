"""The latents' Gaussian given the scales, by Laplace's method."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pymc_is._types import BatchFunction
from pymc_is.engine import (
    LANES,
    Accelerated,
    ApproximateGradients,
    Entries,
    Node,
    Program,
    nodes,
    rewritten,
)
from pymc_is.fields.cholesky import Cholesky, Factors
from pymc_is.fields.elimination import Elimination
from pymc_is.fields.paths import Paths
from pymc_is.fields.precision import Precision
from pymc_is.latents.newton import Step, newton
from pymc_is.runtime.fallbacks import OverBudget
from pymc_is.structure.roles import Structure
from pymc_is.targets.density import Target

_MOST_WORK = 1e9  # multiplications of one factorization: a run needs a thousand, at 30 ms each
_MOST_STEPS = 50  # from a neighbour's mode a few do, but down an exponential wall each gains 1
#: Shares of the diagonal that are added in turn, where the density is not concave.
_DAMPING = (1e-6, 1e-3, 0.03, 1.0, 30.0, 1e4)
_EXPANSIONS, _DRAWS = 3000, 20_000  # of a default run, to judge whether compiling pays
_FACTOR_NUMBERS = 1 << 18  # in the factors of a batch of points, so that they stay in the cache
_RESOLVED = 1e12  # sds from zero, up to which rounding moves a latent by a negligible share of one
_FARTHEST_EXACT = 1e6  # squared sds from which one exact step would cost the height its digits

#: Of the latents, from the scales and the latents.
Gradient = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Gaussians:
    """At some `scales`. `log_mass` is Laplace's marginal of those, less a constant."""

    scales: np.ndarray
    modes: np.ndarray
    factors: Factors
    log_mass: np.ndarray

    def __getitem__(self, points: slice) -> "Gaussians":
        scales, modes = self.scales[:, points], self.modes[:, points]
        return Gaussians(scales, modes, self.factors[points], self.log_mass[points])

    def placed(self, white: np.ndarray) -> np.ndarray:
        """The latents for this whitened noise, in which each point's draws are adjacent."""
        x = self.factors.times(white)
        return x + self.modes.repeat(x.shape[-1] // len(self.log_mass), 1)


class Field:
    """The latents are in the order of their elimination, and walks are given by their paths."""

    def __init__(self, target: Target, mask: np.ndarray) -> None:
        self.mask, self.size, self._paths = mask, int(mask.sum()), Paths.of(target, mask)
        paths, precision = self._paths, Precision.of(self._paths)
        lower = precision.sparse
        self.plan = plan = Elimination.cheapest(
            lower.rows, lower.columns, target.space.owners[mask]
        )
        if plan.work > _MOST_WORK:
            raise OverBudget(f"a factor of the latents takes {plan.work:.0e} multiplications")
        ranks = np.argsort(plan.order)
        #: The pairs of latents that are linked.
        self.links = np.sort([ranks[lower.rows], ranks[lower.columns]], axis=0)
        self.singled_out = np.sort(ranks[paths.singled_out])
        damping = nodes.placeholder(())
        self._cholesky = Cholesky(
            Entries(self.links[1], self.links[0], lower.values), plan, damping
        )
        self._inputs = inputs = [paths.scales, nodes.placeholder((self.size,))]
        self._ordered = {paths.latents: nodes.take(inputs[1], ranks)}
        ties = nodes.take(precision.ties, nodes.positions(precision.ties)[plan.order])
        outputs = [nodes.take(precision.slope, plan.order), self._cholesky.entries, ties]
        outputs = rewritten([*outputs, precision.core], replaced=self._ordered)
        self._slope = Accelerated(inputs, outputs[:1], _DRAWS)
        self._expansion = Accelerated([*inputs, damping], outputs, _EXPANSIONS)
        numbers = len(self._cholesky.triangle.rows)
        places = np.argsort(np.argsort(mask, kind="stable"))
        flat = nodes.take(nodes.concat([paths.scales, paths.flat]), places)
        outputs = rewritten([flat, paths.log_jacobian], replaced=self._ordered)
        self._to_flat = Accelerated(inputs, outputs, _DRAWS)
        #: Whether the Gaussian is the true conditional, as far as the graph shows.
        self.is_exact = Structure.of(target).are_gaussian(mask)
        #: Array elements for one Gaussian, and for one draw from it.
        self.work = int(self._expansion.work + plan.work / LANES)
        self.draw_work = numbers + target.work
        #: The points whose Gaussians are best found together.
        self.batch = max(_FACTOR_NUMBERS // numbers // LANES, 1) * LANES

    def to_flat(self, scales: np.ndarray, latents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points of the flat space, and what a log density on that gains here."""
        z, gain = self._to_flat(scales, latents)
        return z, gain

    def latents_of(self, z: np.ndarray) -> np.ndarray:
        paths = self._paths
        program = Program([paths.scales, paths.latents], [paths.inverse])
        return program(z[~self.mask], z[self.mask])[0][self.plan.order]

    def height(self, logp: BatchFunction, scales: np.ndarray, latents: np.ndarray) -> np.ndarray:
        z, gain = self.to_flat(scales, latents)
        height = logp(z) + gain
        return np.where(height < np.inf, height, -np.inf)

    def at(
        self, logp: BatchFunction, scales: np.ndarray, starts: np.ndarray, arrived: ArrayLike
    ) -> Gaussians:
        """Newton's method ends with a step whose squares, in sds, add up to less than `arrived`.

        Whatever it reaches, each factor is regular, so the draws' density holds.
        """
        count, held = scales.shape[-1], list[Factors]()
        limits, found = np.broadcast_to(arrived, count), np.zeros(count)

        def height(x: np.ndarray, points: np.ndarray) -> np.ndarray:
            return self.height(logp, scales[:, points], x)

        def expand(x: np.ndarray, points: np.ndarray) -> Step:
            slope, own, concave = self._expanded(scales[:, points], x)
            if len(points) == count:
                held[:] = [own]
            else:
                held[0][points] = own
            half = own.transposed_times(np.where(np.isfinite(slope), slope, 0.0))
            squares, heights = np.einsum("ij,ij->j", half, half), height(x, points)
            settled = squares < np.where(concave & self.is_exact, _FARTHEST_EXACT, limits[points])
            found[points] = heights + np.where(settled, squares / 2, 0.0)
            return Step(heights, own.times(half), settled | (heights == -np.inf))

        with np.errstate(all="ignore"):
            modes = newton(expand, height, starts, _MOST_STEPS)[0]
        log_mass = found + held[0].log_determinant
        # In a neck narrower than the modes' last digits, draws would not have their density.
        widest = np.abs(modes.T * held[0].values[:, held[0].triangle.starts]).max(axis=1)
        modes[:, widest > _RESOLVED], log_mass[widest > _RESOLVED] = np.nan, -np.inf
        return Gaussians(scales, modes, held[0], log_mass)

    def _expanded(
        self, scales: np.ndarray, x: np.ndarray
    ) -> tuple[np.ndarray, Factors, np.ndarray]:
        """The gradients, the factors, and where those needed no damping."""
        slope, *parts = self._expansion(scales, x, np.zeros(x.shape[-1]))
        factors, concave = self._cholesky.factors(*parts)
        left = np.flatnonzero(~concave & np.isfinite(slope).all(axis=0))
        for damping in _DAMPING:
            if len(left):
                parts = self._expansion(scales[:, left], x[:, left], np.full(len(left), damping))
                factors[left], definite = self._cholesky.factors(*parts[1:])
                left = left[~definite]
        return slope, factors, concave

    @cached_property
    def _terms(self) -> list[Node]:
        return rewritten(self._paths.terms, replaced=self._ordered)

    @cached_property
    def _quick(self) -> ApproximateGradients:
        return ApproximateGradients(self._terms, self._inputs, [], self._inputs[:1])

    def exact_gradient(self, scales: np.ndarray, latents: np.ndarray) -> np.ndarray:
        return self._slope(scales, latents)[0]

    def gradient_near(self, scales: np.ndarray, latents: np.ndarray) -> Gradient:
        """A quick gradient that is good near these."""

        def exact(x: np.ndarray) -> np.ndarray:
            slope = self._slope.plainly(*np.split(x, [len(scales)]))[0]
            return np.pad(slope, ((len(scales), 0), (0, 0)))

        if (best := self._quick.best_at(np.vstack([scales, latents]), exact)) is None:
            return self.exact_gradient
        return lambda *parts: best(np.vstack(parts))[len(scales) :]
