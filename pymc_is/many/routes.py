"""The cheap ways to fit a block of data sets. Each leaves out the sets that it cannot vouch for."""

from dataclasses import dataclass

import numpy as np

from pymc_is.fields.drawing import Conditional, mirrored
from pymc_is.fields.gaussian import Field, Gaussians
from pymc_is.latents.newton import Step, newton
from pymc_is.many.proposals import StudentTs, flat, matched
from pymc_is.many.stacked import Stacked
from pymc_is.options import Settings
from pymc_is.points.sobol import Sobol

_STARTS, _MOST_STEPS = 16, 60  # of Newton's method for each set, as for a single fit
_ARRIVED = 1e-3  # a step's squared sds, which leaves the centre as good as exact
_NUDGE = 1e-6  # of a coordinate's size: about the root of the rounding in a gradient
_LONGEST_LOG_STEP = 3.0  # a leap in a logarithm can land where rounding makes a false peak
_SAME, _NEGLIGIBLE = 1.5, 15.0  # sds within which climbs end at one mode; and a fall with no mass
_MOST_OTHERS = 1  # faint modes: with more, the highest may not have been found
_WIDEST_JOINT = 40  # coordinates, beyond which one Student-t is seldom efficient
_LATENT_STARTS = 4  # from which another mode of the latents is sought
_REPEATS = 4  # draws that share a point of the scales, and so a factor


@dataclass(frozen=True)
class Drawn:
    """For the `sets` that a route took: points as (coordinate, set, draw), and their density."""

    sets: np.ndarray
    z: np.ndarray
    logq: np.ndarray
    description: str
    repeats: int = 1


@dataclass(frozen=True)
class Block:
    """`data` has a column for each set. `scattered` are points to search from, the first of which
    is the initial point."""

    stacked: Stacked
    data: np.ndarray
    scattered: np.ndarray
    settings: Settings
    rng: np.random.Generator
    careful: bool = False

    def logp(self, z: np.ndarray, sets: np.ndarray) -> np.ndarray:
        logp = self.stacked.logp(z, self.data, sets)
        return np.where(logp < np.inf, logp, -np.inf)

    def grain(self, repeats: int) -> int:
        return Sobol(1, repeats=repeats).grain(self.settings.chains, self.settings.draws)

    def final(self, fits: StudentTs, repeats: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """A run's points from each fit. Each chain has whole replicates, and a part of one."""
        chains, draws, size = self.settings.chains, self.settings.draws, self.grain(repeats)
        z, logq = fits.draw(size // repeats, chains * -(-draws // size), self.rng)
        kept = np.arange(logq.shape[-1]).reshape(chains, -1)[:, : draws // repeats].ravel()
        return z[..., kept], logq[..., kept]


def jointly(block: Block, sets: np.ndarray) -> Drawn | None:
    """A Student-t at each set's mode, refitted if need be."""
    if (d := block.stacked.dim) > _WIDEST_JOINT:
        return None
    start, alone = _at_modes(block, sets)
    if not len(sets := sets[alone]):
        return None
    fits, serves = matched(block.logp, start[alone], sets, block.rng, block.careful)
    if not len(sets := sets[serves]):
        return None
    z, logq = block.final(fits[serves])
    return Drawn(sets, z.swapaxes(0, 1).reshape(d, len(sets), -1), logq, "a Student-t")


def _at_modes(block: Block, sets: np.ndarray) -> tuple[StudentTs, np.ndarray]:
    """Laplace's fits, and whether each set's climbs found one mode."""
    stacked, owners, d = block.stacked, sets.repeat(_STARTS), block.stacked.dim
    roots, heights = np.zeros((d, d, len(owners))), np.zeros(len(owners))
    settled, logs = np.zeros(len(owners), bool), stacked.base.space.transformed

    def height(x: np.ndarray, points: np.ndarray) -> np.ndarray:
        return block.logp(x, owners[points])

    def expand(x: np.ndarray, points: np.ndarray) -> Step:
        nudges = _NUDGE * (1 + np.abs(x))
        around = x[:, None] + np.eye(d, d + 1)[..., None] * nudges[:, None]
        slopes = stacked.gradient(around.reshape(d, -1), block.data, np.tile(owners[points], d + 1))
        slopes = np.nan_to_num(slopes.reshape(around.shape), posinf=0, neginf=0)
        bends = ((slopes[:, d:] - slopes[:, :d]) / nudges).T
        sds = np.abs(np.einsum("pii->pi", bends)).clip(1e-100, 1e100)[..., None] ** -0.5
        sizes, axes = np.linalg.eigh(((bends + bends.mT) / 2 * sds * sds.mT).clip(-1e6, 1e6))
        # Taking sizes without their signs turns a saddle into a way up.
        root = sds * axes / np.sqrt(np.abs(sizes).clip(min=1e-10))[:, None]
        half = root.mT @ slopes[:, d].T[..., None]
        move, heights[points] = (root @ half)[..., 0].T, height(x, points)
        move /= np.maximum(np.abs(move[logs]).max(axis=0, initial=0) / _LONGEST_LOG_STEP, 1)
        arrived = np.square(half).sum(axis=(1, 2)) < _ARRIVED
        settled[points] = arrived & (sizes[:, 0] > 0)
        return Step(
            heights[points], move, arrived | (heights[points] == -np.inf), root.transpose(1, 2, 0)
        )

    chosen = block.rng.integers(block.scattered.shape[-1], size=(len(sets), _STARTS))
    chosen[:, 0] = 0
    ends = newton(expand, height, block.scattered[:, chosen.ravel()], _MOST_STEPS, roots)[0]
    best = heights.reshape(-1, _STARTS).argmax(axis=1) + _STARTS * np.arange(len(sets))
    fits = StudentTs.of(ends[:, best].T, np.moveaxis(roots[..., best], -1, 0))
    gaps = ends.T.reshape(len(sets), _STARTS, d) - fits.centres[:, None]
    apart = ~(np.linalg.norm(np.linalg.solve(fits.factors, gaps.mT), axis=1) < _SAME)
    matters = heights.reshape(apart.shape) > heights[best, None] - _NEGLIGIBLE
    others = np.where(apart & settled.reshape(apart.shape), heights.reshape(apart.shape), np.nan)
    distinct = (~np.isnan(others)).any(1) + (np.diff(np.sort(others), axis=1) > _SAME).sum(axis=1)
    alone = settled[best] & (heights[best] > -np.inf) & (distinct <= _MOST_OTHERS)
    return fits, alone & ~(apart & matters).any(axis=1)


def given_scales(block: Block, sets: np.ndarray) -> Drawn | None:
    """A Student-t for each set's scales, and a Gaussian for its latents given those."""
    if (field := block.stacked.field) is None:
        return None
    latents = _Latents(block, field)
    low, middle, high = np.quantile(block.scattered[latents.scales], [0.15, 0.5, 0.85], axis=1)
    wide = StudentTs.of(middle[None], np.diag(np.maximum((high - low) / 2, 0.5))[None])
    fits, serves = matched(
        latents.marginal, wide[np.zeros(len(sets), int)], sets, block.rng, block.careful
    )
    if serves.any() and not field.is_exact:
        serves[serves] = latents.have_one_mode(fits.centres[serves].T, sets[serves])
    if not len(sets := sets[serves]):
        return None
    repeats = np.gcd(block.settings.draws, min(_REPEATS, block.grain(1)))
    scales, logq = block.final(fits[serves], int(repeats))
    z, own = latents.drawn(*flat(scales, sets), int(repeats))
    logq = logq.repeat(repeats, 1) + own.reshape(len(sets), -1)
    words = "a Student-t for the scales, and a Gaussian given those"
    return Drawn(sets, z.reshape(len(z), len(sets), -1), logq, words, int(repeats))


class _Latents:
    """Each set's Newton steps start from the mode at its best point so far."""

    def __init__(self, block: Block, field: Field) -> None:
        self._block, self._field, count = block, field, block.data.shape[-1]
        self.scales = ~field.mask[: block.stacked.dim]
        self._modes = self._latents_of(block.scattered[:, [0] * count], np.arange(count))

    def _latents_of(self, z: np.ndarray, sets: np.ndarray) -> np.ndarray:
        return self._field.latents_of(np.vstack([z, self._block.data[:, sets]]))

    def _logp(self, z: np.ndarray) -> np.ndarray:
        return self._block.stacked.target.logp(z, often=True)

    def _at(self, scales: np.ndarray, sets: np.ndarray, starts: np.ndarray) -> Gaussians:
        given = np.vstack([scales, self._block.data[:, sets]])
        return self._field.at(self._logp, given, starts, _ARRIVED * self._field.size * 10)

    def _batches(self, count: int) -> list[slice]:
        size = max(min(self._field.batch, (1 << 18) // len(self._field.mask)), 8)
        return [slice(start, start + size) for start in range(0, count, size)]

    def marginal(self, scales: np.ndarray, sets: np.ndarray) -> np.ndarray:
        """By Laplace's method."""
        masses, modes = np.empty(len(sets)), self._modes[:, sets]
        for own in self._batches(len(sets)):
            found = self._at(scales[:, own], sets[own], modes[:, own])
            masses[own], modes[:, own] = np.fmax(found.log_mass, -np.inf), found.modes
        order = np.argsort(masses)
        order = order[masses[order] > -np.inf]
        self._modes[:, sets[order]] = modes[:, order]  # of which the last, and highest, stands
        return masses

    def have_one_mode(self, scales: np.ndarray, sets: np.ndarray) -> np.ndarray:
        """Whether climbs from the prior's draws and from the mirror image end at the same one."""
        block, top = self._block, self._at(scales, sets, self._modes[:, sets])
        sds = np.sqrt(
            np.square(top.factors.times(block.rng.normal(size=(len(top.modes), 8 * len(sets)))))
            .reshape(len(top.modes), -1, 8)
            .mean(axis=2)
        )
        chosen = block.rng.integers(block.scattered.shape[-1], size=(_LATENT_STARTS, len(sets)))
        alone = np.isfinite(top.log_mass)
        for starts in (
            -top.modes,
            *(self._latents_of(block.scattered[:, x], sets) for x in chosen),
        ):
            end = self._at(scales, sets, starts)
            apart = (np.abs(end.modes - top.modes) > _SAME * sds).any(axis=0)
            alone &= ~(apart & (end.log_mass > top.log_mass - _NEGLIGIBLE))
        return alone

    def drawn(self, scales: np.ndarray, sets: np.ndarray, each: int) -> tuple[np.ndarray, ...]:
        field, dim = self._field, self._block.stacked.dim
        conditional = Conditional.plain(field, self._logp, kicks=0 if field.is_exact else 2)
        noise, parts = mirrored(field.size, each, self._block.rng), []
        for own in self._batches(len(sets)):
            gaussians = self._at(scales[:, own], sets[own], self._modes[:, sets[own]])
            z, logq = conditional.around(gaussians, each, noise)
            parts.append((z[:dim].copy(), logq))
        return tuple(map(np.hstack, zip(*parts, strict=True)))
