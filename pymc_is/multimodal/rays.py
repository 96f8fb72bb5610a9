"""Weigh a mode along rays from its centre, which also shows a broad base beneath it.

Curvature alone can miss a mode's mass by a factor that grows with the dimension, as for a
Student-t. The mass at each distance is exact for any elliptical shape.
"""

from dataclasses import replace

import numpy as np

from pymc_is._types import BatchFunction
from pymc_is.adaptation.laplace import Mode

_RAYS = 3  # and their opposites; the lower median of them passes over any that meets another mode
_STEP = 1.3  # between distances: fine enough for a parabola to place the summit
_SCALES = _STEP ** np.arange(-2, 28)  # times a Gaussian's radius, out to a base 1,000 times as wide
_BEYOND = 2.0  # times as far as the prior's draws lie, where the model may not be computable
_DIP = 2.0  # in log mass, between a peak and its base; less may be the rays' own noise
_CLIFF = 1e3  # a fall in log mass within one step, beside which a parabola would invent a summit


def along_rays(
    logp: BatchFunction, mode: Mode, far: np.ndarray, rng: np.random.Generator
) -> list[Mode]:
    """The mode at its true width and mass, and then any bases. `far` are draws of the prior."""
    d = len(mode.centre)
    gaps = np.linalg.lstsq(mode.factor, far - mode.centre[:, None])[0]
    reach = _BEYOND * np.median(np.linalg.norm(gaps, axis=0)) / np.sqrt(d)
    scales = _SCALES[: max(np.searchsorted(_SCALES, reach), 6)]
    rays = rng.standard_normal((d, _RAYS))
    lengths = np.tile(np.sqrt(d) / np.linalg.norm(rays, axis=0), 2)
    rays = mode.factor @ np.hstack([rays, -rays]) * lengths
    points = mode.centre[:, None] + (rays[:, :, None] * scales).reshape(d, -1)
    heights = np.sort(logp(points).reshape(-1, len(scales)), axis=0)[_RAYS - 1]
    masses = heights + d * np.log(scales)
    tops = np.flatnonzero(masses[:-1] > np.maximum(masses[1:], np.r_[-np.inf, masses[:-2]]))
    found = []
    for last, top in zip([None, *tops], tops, strict=False):
        if last is None or masses[last:top].min() < min(masses[last], masses[top]) - _DIP:
            scale, mass = _summit(scales[top], masses[max(top - 1, 0) : top + 2])
            logp_there = mass - d * np.log(scale) + d / 2
            found.append(replace(mode, factor=mode.factor * scale, logp=logp_there))
    # A boundary close by stops most rays, and says nothing against the curvature.
    return [max(mode, *found[:1], key=lambda one: one.log_mass), *found[1:]] if found else [mode]


def _summit(scale: float, masses: np.ndarray) -> tuple[float, float]:
    """The scale and the mass at the top of the parabola through three neighbouring ones."""
    if len(masses) < 3 or not masses.min() > masses.max() - _CLIFF:
        return scale, masses.max()
    slope, bend = (masses[2] - masses[0]) / 2, 2 * masses[1] - masses[0] - masses[2]
    return scale * _STEP ** (slope / bend), masses[1] + slope**2 / bend / 2
