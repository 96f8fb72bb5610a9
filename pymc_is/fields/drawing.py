"""Draw a field's latents given its scales, and correct the draws for the skew of the likelihood.

Each latent is only a little skewed, but over thousands that spoils a Gaussian's weights. First the
Gaussian is refitted to the mean slope and curvature under it (Koopman, Lucas and Scharth, 2015).

If that is not enough, the whitened noise gets a momentum, and both turn as an oscillator does. A
term of degree three then has the first and third harmonics. Two kicks by the gradient of what the
Gaussian misses cancel both, and four cancel much of the even terms too. Kicks keep volume, so the
draws' density is known exactly, as in Hamiltonian importance sampling (Neal, 2005).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_is._types import BatchFunction
from pymc_is.engine import LANES
from pymc_is.fields.gaussian import Field, Gaussians, Gradient
from pymc_is.fields.summits import Summit

#: By their number, the angles t and sizes h of kicks. They solve m Σ h sin(m t) = -1 for harmonics
#: m = 1 and 3, or for 1 to 4. Their last digits matter only to the efficiency.
_KICKS = {
    2: ((-0.9553, 0.6124), (0.9553, -0.6124)),
    4: ((-1.9806, 0.2136), (-0.8397, 0.4085), (0.8397, -0.4085), (1.9806, -0.2136)),
}
#: A Newton step whose mean square in sds is below this leaves the curvature as good as at the mode.
_ARRIVED = 0.004
_NUMBERS = 1 << 16  # in the arrays of a batch of draws, so that they stay in the cache
#: The draws of each round of a refit. The last leaves an error of a fortieth of the skew's.
_REFITS = (64, 64, 256)
_LONGEST_REFIT = 1.0  # of a shift in sds, or of a log sd, in one round: a wall would overshoot

#: Gives standard normal noise for so many draws: 0 for the latents, or 1 for their momentum.
Noise = Callable[[int, int], np.ndarray]


@dataclass(frozen=True)
class Conditional:
    """Each of the `summits` serves the scales nearest to it. Newton's method starts from its mode,
    and its column of `shifts` and of `widths` is applied to the noise."""

    field: Field
    logp: BatchFunction
    summits: list[Summit]
    shifts: np.ndarray
    widths: np.ndarray
    gradient: Gradient | None = None
    kicks: int = 0

    @classmethod
    def fitted(
        cls, field: Field, logp: BatchFunction, summits: list[Summit], rng: np.random.Generator
    ) -> "Conditional":
        shape = field.size, len(summits)
        own = cls(field, logp, summits, np.zeros(shape), np.ones(shape))
        if field.is_exact:
            return own
        tops = own._at(np.column_stack([x.scales for x in summits]), np.arange(len(summits)))
        near = tops.placed(rng.standard_normal((field.size, LANES * len(summits))))
        own = replace(own, gradient=field.gradient_near(tops.scales.repeat(LANES, 1), near))
        for each in _REFITS:
            noise = mirrored(field.size, each, rng)(each * len(summits), 0)
            shifts, widths = own.shifts.repeat(each, 1), own.widths.repeat(each, 1)
            force = own._force(tops, noise, shifts, widths).reshape(*shape, each)
            # By Stein's identity, the second mean is that of the curvature which is missed.
            means = np.array([force.mean(-1), (force * noise.reshape(force.shape)).mean(-1) / 2])
            moved, wider = means.clip(-_LONGEST_REFIT, _LONGEST_REFIT)
            shifts, widths = own.shifts + own.widths * moved, own.widths * np.exp(wider)
            own = replace(own, shifts=shifts, widths=widths)
        return own

    @classmethod
    def plain(cls, field: Field, logp: BatchFunction, kicks: int) -> "Conditional":
        """With no refit and no summit: for `around` alone."""
        shape, gradient = (field.size, 1), field.exact_gradient if kicks else None
        return cls(field, logp, [], np.zeros(shape), np.ones(shape), gradient, kicks)

    def around(
        self, gaussians: Gaussians, each: int, noise: Noise
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `drawn`, where the Gaussians are at hand."""
        return self._from(gaussians, each, noise, self.shifts[:, :1], self.widths[:, :1])

    @property
    def work(self) -> int:
        """Array elements of a draw, with its share of a Gaussian."""
        return self.field.draw_work * (1 + self.kicks) + self.field.work // LANES

    def drawn(self, scales: np.ndarray, each: int, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
        """Points of the flat space, `each` for every column of `scales`, and their log density."""
        field, count = self.field, scales.shape[-1]
        z, logq = np.empty((len(field.mask), count * each)), np.empty(count * each)
        nearest = np.argmin([x.distance(scales) for x in self.summits], axis=0)
        step = max(_NUMBERS // (field.size * each), -(-LANES // each))
        for first in range(0, count, field.batch):
            batch = slice(first, first + field.batch)
            gaussians = self._at(scales[:, batch], nearest[batch])
            for start in range(0, len(gaussians.log_mass), step):
                own = nearest[batch][start : start + step].repeat(each)
                place = slice(at := (first + start) * each, at + len(own))
                own = own if self.summits[1:] else own[:1]
                refit = self.shifts[:, own], self.widths[:, own]
                z[:, place], logq[place] = self._from(
                    gaussians[start : start + step], each, noise, *refit
                )
        return z, logq

    def _at(self, scales: np.ndarray, nearest: np.ndarray) -> Gaussians:
        starts = self.summits[0].mode_near(scales)
        for number, summit in enumerate(self.summits[1:], 1):
            starts[:, nearest == number] = summit.mode_near(scales[:, nearest == number])
        return self.field.at(self.logp, scales, starts, _ARRIVED * self.field.size)

    @np.errstate(all="ignore")
    def _force(
        self, gaussians: Gaussians, noise: np.ndarray, shifts: np.ndarray, widths: np.ndarray
    ) -> np.ndarray:
        """The gradient of the log density of the noise, less that of a standard normal."""
        assert self.gradient is not None
        scales = gaussians.scales.repeat(noise.shape[-1] // len(gaussians.log_mass), 1)
        slope = self.gradient(scales, gaussians.placed(noise * widths + shifts))
        force = gaussians.factors.transposed_times(slope) * widths + noise
        force[:, ~np.isfinite(force.sum(axis=0))] = 0.0
        return force

    @np.errstate(all="ignore")
    def _from(
        self, gaussians: Gaussians, each: int, noise: Noise, shifts: np.ndarray, widths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        scales = gaussians.scales.repeat(each, 1)
        squares = _squares(white := noise(scales.shape[-1], 0))
        if self.kicks:
            squares += _squares(momentum := noise(scales.shape[-1], 1))
            for angle, size in _KICKS[self.kicks]:
                cos, sin = np.cos(angle), np.sin(angle)
                force = self._force(gaussians, cos * white + sin * momentum, shifts, widths)
                white -= size * sin * force
                momentum += size * cos * force
            squares -= _squares(momentum)
        z, gain = self.field.to_flat(scales, gaussians.placed(white * widths + shifts))
        volume = gaussians.factors.log_determinant.repeat(each) + np.log(widths).sum(axis=0)
        return z, -(squares + len(white) * np.log(2 * np.pi)) / 2 - volume - gain


def _squares(x: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", x, x)


def mirrored(size: int, each: int, rng: np.random.Generator) -> Noise:
    """Where `each` is even, every other draw mirrors the one before."""

    def noise(count: int, _: int) -> np.ndarray:
        if each % 2:
            return rng.standard_normal((size, count))
        pairs = np.empty((size, count))
        pairs[:, ::2] = half = rng.standard_normal((size, count // 2))
        np.negative(half, out=pairs[:, 1::2])
        return pairs

    return noise


def common(size: int, each: int, rng: np.random.Generator) -> Noise:
    """The same draws for every point, so that an average over them is smooth in the scales."""
    both = [mirrored(size, each, rng)(each, kind) for kind in (0, 1)]
    return lambda count, kind: np.tile(both[kind], count // each)
