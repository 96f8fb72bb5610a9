"""The summits of the scales' marginal, by Laplace's method for the latents."""

from collections.abc import Callable, Generator, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_is._types import BatchFunction
from pymc_is.fields.gaussian import Field

NEGLIGIBLE = 12.0  # in log mass: six millionths, which no run's error would show
_MOST_ROUNDS = 25  # each moves a logarithm by up to `_LONGEST`, and a few usually do
#: Squared sds of the latents' last step, so that the marginal's differences hold. Far below a
#: known summit they are large, and there a step of one sd may be the last.
ARRIVED, _FAR_BELOW = 1e-3, 100.0
_LENGTHS = np.array([0.4, 1.0, 2.5])  # of a step: far from a summit, a parabola is a poor guide
#: The first difference along a scale, the widest along a logarithm, and a logarithm's longest step.
_FIRST, _WIDEST, _LONGEST = 0.3, 1.0, 2.5
_STRIDE = 8.0  # differences that any other scale may go in one step, as it has no natural unit
_RESIZED = 3.0  # the most that a difference changes in a round, on its way to one sd
_SETTLED = 0.1  # a gain in log mass that leaves the centre within half an sd
#: A climb would only end at a summit from within these sds, or this distance along a logarithm.
_NEAR, _NEAR_LOG = 4.0, 0.5
_SATURATION = 3.0  # sds, beyond which the mode no longer follows the scales in a straight line


@dataclass(frozen=True)
class Summit:
    """`factor` is a root of the scales' covariance, and `slopes` are those of the latents' mode."""

    scales: np.ndarray
    factor: np.ndarray
    log_mass: float
    mode: np.ndarray
    slopes: np.ndarray

    @cached_property
    def sds(self) -> np.ndarray:
        return np.linalg.norm(self.factor, axis=1)

    def distance(self, scales: np.ndarray) -> np.ndarray:
        return np.linalg.norm((scales.T - self.scales) / self.sds, axis=1)

    def mode_near(self, scales: np.ndarray) -> np.ndarray:
        reach = _SATURATION * self.sds
        offsets = np.nan_to_num(scales.T - self.scales).clip(-reach, reach)
        return self.mode[:, None] + self.slopes @ offsets.T


#: Asks for scales, with starts for their latents and a tolerance, and gets log masses and modes.
_Climb = Generator[tuple[np.ndarray, ...], tuple[np.ndarray, np.ndarray], None]


@dataclass(frozen=True)
class Marginal:
    """`logs` marks the scales that are logarithms. `spread` is a `map`, perhaps over threads."""

    field: Field
    logp: BatchFunction
    logs: np.ndarray
    spread: Callable[..., Iterable] = map

    @np.errstate(invalid="ignore")
    def summits(self, starts: np.ndarray, latents: np.ndarray, known: list[Summit]) -> list[Summit]:
        """The `known` and those that `starts` lead to, if they have mass. The highest is first."""
        found = list(known)
        climbs = [self._climb(scales, latents, found) for scales in starts.T]
        asked = {climb: next(climb) for climb in climbs}
        while asked:  # all the climbs' points share their batches
            masses, modes = self._at(*map(np.hstack, zip(*asked.values(), strict=True)))
            ends = np.cumsum([x[0].shape[-1] for x in asked.values()])[:-1]
            answers = zip(np.split(masses, ends), np.split(modes, ends, axis=1), strict=True)
            waiting, asked = list(asked), {}
            for climb, answer in zip(waiting, answers, strict=True):
                with suppress(StopIteration):
                    asked[climb] = climb.send(answer)
        found.sort(key=lambda x: -x.log_mass)
        return [x for x in found if x.log_mass > found[0].log_mass - NEGLIGIBLE]

    def _at(
        self, scales: np.ndarray, starts: np.ndarray, arrived: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        def solved(first: int) -> tuple[np.ndarray, np.ndarray]:
            own = slice(first, first + self.field.batch)
            found = self.field.at(self.logp, scales[:, own], starts[:, own], arrived[own])
            return found.log_mass, found.modes

        parts = self.spread(solved, range(0, len(arrived), self.field.batch))
        masses, modes = map(np.hstack, zip(*parts, strict=True))
        return np.fmax(masses, -np.inf), modes

    def _climb(self, scales: np.ndarray, latents: np.ndarray, found: list[Summit]) -> _Climb:
        """Newton's method on differences of about one sd. A new summit is added to `found`."""
        d, widths, arrived = len(scales), np.full(len(scales), _FIRST), ARRIVED
        i, j = np.triu_indices(d, 1)
        stencil = np.hstack([np.eye(d), -np.eye(d), np.eye(d)[:, i] + np.eye(d)[:, j]])
        stencil = np.pad(stencil, ((0, 0), (0, 1)))  # the centre again, to the same tolerance
        (height,), mode = yield scales[:, None], latents[:, None], np.array([arrived])
        top = Summit(scales, np.diag(widths), height, mode[:, 0], np.zeros((len(mode), d)))
        for _ in range(_MOST_ROUNDS * bool(d)):
            if top.log_mass == -np.inf or any(self._is_near(top, other) for other in found):
                return
            gap = max((x.log_mass - top.log_mass for x in found), default=0.0)
            arrived = max(ARRIVED, min(max(gap, 0.0) / _FAR_BELOW, 1.0) ** 2)
            around = top.scales[:, None] + widths[:, None] * stencil
            heights, modes = yield around, top.mode_near(around), np.full(len(stencil.T), arrived)
            step, root, bends = _parabola(
                np.fmax(heights[:-1] - heights[-1], -1e12).clip(max=1e12), d
            )
            slopes = (modes[:, :d] - modes[:, d : 2 * d]) / (2 * widths)
            top = Summit(top.scales, widths[:, None] * root, heights[-1], modes[:, -1], slopes)
            moves = np.outer(widths * step, _LENGTHS)
            longest = np.where(self.logs, _LONGEST, _STRIDE * widths)[:, None]
            ahead = top.scales[:, None] + moves / np.abs(moves / longest).max(axis=0).clip(min=1)
            further, theirs = yield ahead, top.mode_near(ahead), np.full(len(_LENGTHS), arrived)
            points, heights = np.hstack([around, ahead]), np.hstack([heights, further])
            if (gain := heights[best := heights.argmax()] - top.log_mass) > 0:
                mode = np.hstack([modes, theirs])[:, best]
                top = replace(top, scales=points[:, best], log_mass=heights[best], mode=mode)
            later = widths * (bends.clip(min=1e-300) ** -0.5).clip(1 / _RESIZED, _RESIZED)
            later = np.where(self.logs, np.minimum(later, _WIDEST), later)
            if gain < _SETTLED and np.abs(np.log(later / widths)).max() < np.log(2):
                break
            widths = later if gain < NEGLIGIBLE else np.maximum(widths, later)
        if top.log_mass > -np.inf and all(self._are_apart(top, other) for other in found):
            found.append(top)

    def _is_near(self, new: Summit, old: Summit) -> bool:
        near = np.where(self.logs, (_NEAR * old.sds).clip(_NEAR_LOG, _WIDEST), _NEAR * old.sds)
        return bool((np.abs(new.scales - old.scales) < near).all() and new.log_mass < old.log_mass)

    def _are_apart(self, new: Summit, old: Summit) -> bool:
        ways = (
            np.linspace(*x, 5)[1:-1].T for x in ((new.scales, old.scales), (new.mode, old.mode))
        )
        valley = self._at(*ways, np.full(3, ARRIVED))[0].min()  # type: ignore[call-arg]
        return bool(new.log_mass > old.log_mass + 1 or valley < new.log_mass - _SETTLED)


def _parabola(rises: np.ndarray, d: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From the rises on a stencil: an uphill step, a root of the covariance, and the curvatures."""
    (i, j), up, down = np.triu_indices(d, 1), rises[:d], rises[d : 2 * d]
    precision = np.diag(bends := -(up + down))
    precision[i, j] = precision[j, i] = up[i] + up[j] - rises[2 * d :]
    sizes, axes = np.linalg.eigh(precision)
    root = axes / np.sqrt(np.maximum(np.abs(sizes), _STRIDE**-2))
    return root @ root.T @ (up - down) / 2, root, bends
