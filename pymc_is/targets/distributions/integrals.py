"""The mass of a density: by quadrature, by a sum, as a Gaussian, or by sampling.

A density maps points of shape (coordinates, points) to log terms of shape (terms, points). Each
method looks in some places only, so a mass that falls short counts once it is `confirmed`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from pymc_is.targets.distributions.tabulated import Tabulated

Density = Callable[[np.ndarray], np.ndarray]
#: So many of a distribution's own draws, NaN where outside the space. None if it gives none.
Draw = Callable[[int], np.ndarray | None]

#: PyMC holds some constants in single precision, so a sound log density can be off by this much.
NEGLIGIBLE = 1e-6

_STEP = 1 / 8  # the trapezoid rule then gives a Gaussian to rounding
_GRID = np.arange(-152, 153) * _STEP  # under sinh, it leaves out 1e-8 of a Cauchy
_ROUGH = 0.05  # a quadrature with a larger error has not found the density's shape
_EDGE = 30.0  # beyond this, a transformed coordinate soon rounds onto its bound
_LONGEST_TAIL = 1e4  # the mass beyond that edge over the density there, for a Gamma(1e-4, 1)
_ABOVE_MEAN = 2.0  # a log density this far above its panel's mean is a peak that the table missed
_MOST_TABLES = 8  # each takes about a tenth of a second
_WINDOWS = (128, 1 << 15)  # integers on each side: the first holds most priors, and is cheap
_MOST_ELEMENTS = 1 << 23  # in one array, which bounds its memory at 64 MB
_MOST_SAMPLED = 12  # coordinates; beyond them a fitted Student-t gives uneven weights
_DOF = 5.0  # of that Student-t: heavy tails keep the weights bounded
_HINTS = 64  # own draws: enough to show a method where the mass lies, at little cost
#: The draws expected in mass that a method missed. Under a quarter of them come once in 1e7 runs.
_WITNESSES = 40
_MOST_WITNESSES = 1 << 16  # draws in all: they confirm a shortfall of 0.06%


@dataclass(frozen=True)
class Mass:
    """The logarithm of an integral. A difference under `error` means nothing.

    `covers` says of points whether the mass about them was counted.
    """

    log: float = 0.0
    error: float = np.inf
    gaussian: bool = False
    covers: Callable[[np.ndarray], np.ndarray] | None = None

    def differs_from(self, log: float) -> bool:
        return bool(abs(self.log - log) > self.error + NEGLIGIBLE)


def confirmed(mass: Mass, expected: float, draw: Draw, dim: int) -> Mass:
    """`mass`, unless it is less than `expected` and the rest may lie where it was not looked for.

    The distribution's own draws would land there, as they do in a mixture's other components.
    """
    if mass.covers is None or mass.log > expected or not mass.differs_from(expected):
        return mass
    missing = np.exp(expected) - np.exp(mass.log)
    if missing * min(_MOST_WITNESSES, _MOST_ELEMENTS / dim) < _WITNESSES:
        return Mass()
    inexact = replace(mass, error=max(mass.error, (expected - mass.log) / 2))
    if (z := draw(n := int(np.ceil(_WITNESSES / missing)))) is None:
        return inexact
    z = z[:, np.isfinite(z).all(axis=0)]
    if not z.size or not (strays := np.count_nonzero(~mass.covers(z))):
        return mass
    return inexact if strays < n * missing / 4 else Mass()


def is_separable(density: Density, centre: np.ndarray) -> bool:
    """Whether there is one term for each coordinate, which depends on no other."""
    moved = np.random.default_rng(0).random((len(centre), 10)) < 0.5
    moved[:, 0] = False
    terms = density(centre[:, None] + 0.7 * moved)
    if terms.shape != moved.shape:
        return False
    return bool((np.isclose(terms, terms[:, :1], 1e-12, 1e-12, equal_nan=True) | moved).all())


def by_quadrature(density: Density, centre: np.ndarray, transformed: bool, draw: Draw) -> Mass:
    """For separable terms. A quick rule may confirm a mass of one; any other takes a table."""
    scale, rows = np.ones(len(centre)), np.arange(len(centre))[:, None]
    for _ in range(5):
        z = centre[:, None] + scale[:, None] * np.sinh(_GRID)
        logp = _defined(density(z))
        parts = np.exp(logp) * (_STEP * np.cosh(_GRID)) * scale[:, None]
        mass = parts.sum(axis=1)
        coarse = [k * parts[:, ::k].sum(axis=1) for k in (2, 4)]
        # At a jump, two step sizes can agree by chance. The error there falls only as the step.
        gap, rougher = np.abs(mass - coarse[0]), np.abs(mass - coarse[1])
        error = 4 * np.maximum(gap, np.where(rougher > 1e-2 * mass, rougher, 0))
        if (error < NEGLIGIBLE * mass).all():
            break
        top = logp.argmax(axis=1).clip(1, len(_GRID) - 2)[:, None] + [-1, 0, 1]
        (a, b, c), slopes = z[rows, top].T, (np.diff(logp[rows, top]) / np.diff(z[rows, top])).T
        curvature = 2 * (slopes[0] - slopes[1]) / (c - a)
        peaked = (curvature > 0) & (curvature < np.inf) & ~(error < 1e-2 * mass)
        if not peaked.any():
            break
        centre = np.where(peaked, ((a + b) / 2 + slopes[0] / curvature).clip(a, c), centre)
        scale = np.where(peaked, curvature**-0.5, scale)
    hidden = _LONGEST_TAIL * np.exp(np.where(transformed & (abs(z) > _EDGE), logp, -np.inf).max(1))
    if hidden.max() > _ROUGH or not np.isfinite(logp).any(axis=1).all():
        return Mass()
    sound = (np.abs(mass - 1) <= error + hidden + NEGLIGIBLE) & (error < _ROUGH)
    if sound.all():
        return Mass(0.0, float((error + hidden).max()))
    suspect = np.flatnonzero(~sound)
    keys = np.stack([mass[suspect], logp[suspect].max(axis=1)])
    _, first, kinds, counts = np.unique(keys, True, True, True, axis=1)
    hints, total = draw(_HINTS), 0.0
    misses: list[float] = []
    tables: dict[int, Tabulated] = {}
    for i, count in zip(suspect[first], counts, strict=True):
        if len(misses) >= _MOST_TABLES:
            if not np.max(misses) < NEGLIGIBLE or not error[i] < NEGLIGIBLE * mass[i]:
                return Mass()
            total += count * np.log(mass[i])
            continue
        try:
            own = None if hints is None else hints[i]
            table = tables[i] = Tabulated(_element(density, centre, i), -np.inf, np.inf, own)
        except ValueError:
            return Mass(np.inf, 0.0) if mass[i] > 1 else Mass()
        misses.append(abs(table.log_norm - np.log(mass[i])))
        total += count * table.log_norm * (abs(table.log_norm) > NEGLIGIBLE)

    def covers(z: np.ndarray) -> np.ndarray:
        heights, covered = density(z), np.ones(z.shape[-1], bool)
        for i, like in zip(suspect, suspect[first][kinds.ravel()], strict=True):
            if like in tables:
                covered &= heights[i] < tables[like].log_height(z[i]) + _ABOVE_MEAN
        return covered

    return Mass(float(total), float(hidden[suspect].sum()), covers=covers)


def _element(density: Density, centre: np.ndarray, i: int) -> Density:
    def logp(x: np.ndarray) -> np.ndarray:
        pieces = np.array_split(x, 1 + x.size * len(centre) // _MOST_ELEMENTS)
        whole = (np.broadcast_to(piece, (len(centre), len(piece))) for piece in pieces)
        return _defined(np.concatenate([density(z)[i] for z in whole]))

    return logp


def by_summing(density: Density, centre: np.ndarray) -> Mass:
    """For separable terms on the integers."""
    for reach in _WINDOWS:
        if 2 * reach * len(centre) > _MOST_ELEMENTS:
            return Mass()
        parts = np.exp(_defined(density(centre[:, None] + np.arange(-reach, reach + 1))))
        mass = parts.sum(axis=1)
        if (np.abs(mass - 1) < NEGLIGIBLE).all():
            return Mass(0.0, 0.0)
    outer = parts[:, : reach // 2].sum(axis=1) + parts[:, -reach // 2 :].sum(axis=1)
    if not (outer < 1e-3 * NEGLIGIBLE * mass).all():
        return Mass()
    return Mass(
        float(np.log(mass).sum()), 0.0, covers=lambda z: (abs(z.T - centre) <= reach).all(axis=1)
    )


def is_quadratic(density: Density, centre: np.ndarray) -> bool:
    """Whether the third differences vanish along a line in a random direction."""
    line = np.random.default_rng(0).normal(size=(len(centre), 1)) * np.arange(-2, 4)
    heights = density(centre[:, None] + line).sum(axis=0)
    size = np.abs(heights).max()
    return bool(size < np.inf and np.abs(np.diff(heights, 3)).max() < 1e-8 * size)


def conditional_sds(density: Density, centre: np.ndarray) -> np.ndarray:
    """Of a Gaussian: the steps at which its differences lose least to rounding."""
    d = len(centre)
    heights = density(centre[:, None] + np.c_[np.zeros(d), np.eye(d), -np.eye(d)]).sum(axis=0)
    return np.asarray((2 * heights[0] - heights[1 : d + 1] - heights[d + 1 :]) ** -0.5)


def stencil(d: int) -> np.ndarray:
    """The offsets whose heights decide a quadratic."""
    eye, (i, j) = np.eye(d), np.triu_indices(d, 1)
    return np.c_[np.zeros(d), eye, -eye, eye[:, i] + eye[:, j]]


def quadratic(heights: np.ndarray, d: int) -> tuple[np.ndarray, np.ndarray]:
    """The slope and the precision, from heights on the stencil along the last axis."""
    rise, (i, j) = heights[..., 1:] - heights[..., :1], np.triu_indices(d, 1)
    up, down = rise[..., :d], rise[..., d : 2 * d]
    precision = np.empty((*heights.shape[:-1], d, d))
    precision[..., i, j] = precision[..., j, i] = up[..., i] + up[..., j] - rise[..., 2 * d :]
    precision[..., range(d), range(d)] = -(up + down)
    return (up - down) / 2, precision


def as_gaussian(density: Density, centre: np.ndarray, gradient: Density | None) -> Mass:
    """For a quadratic log density. A gradient takes d evaluations, and heights take d² / 2."""
    d, steps = len(centre), conditional_sds(density, centre)[:, None]
    if gradient is None:
        slope, precision = quadratic(density(centre[:, None] + steps * stencil(d)).sum(axis=0), d)
    else:
        slopes = steps * gradient(centre[:, None] + steps * np.c_[np.zeros(d), np.eye(d)])
        slope, precision = slopes[:, 0], slopes[:, :1] - slopes[:, 1:]
    try:
        root = linalg.cholesky(precision)
    except (ValueError, linalg.LinAlgError):
        return Mass()
    scores = np.c_[np.zeros(d), np.random.default_rng(0).normal(size=(d, 8))]
    offsets = linalg.cho_solve((root, False), slope)[:, None] + linalg.solve_triangular(
        root, scores
    )
    peaks = density(centre[:, None] + steps * offsets).sum(axis=0) + (scores**2).sum(axis=0) / 2
    log = peaks[0] + d / 2 * np.log(2 * np.pi) + np.log(steps[:, 0] / np.diag(root)).sum()
    # An error in the precision shows in the heights of draws as it does in the determinant.
    error = 10 * np.ptp(peaks)

    def covers(z: np.ndarray) -> np.ndarray:
        drop = ((root @ ((z - centre[:, None]) / steps - offsets[:, :1])) ** 2).sum(axis=0) / 2
        return density(z).sum(axis=0) < peaks[0] - (1 - NEGLIGIBLE) * drop + _ROUGH

    return Mass(float(log), float(error), True, covers) if error < _ROUGH else Mass()


def by_sampling(density: Density, centre: np.ndarray, expected: float, draw: Draw) -> Mass:
    """For any density of a few coordinates. It shows a gross fault, and never gives a constant."""
    if len(centre) > _MOST_SAMPLED:
        return Mass()
    mass = _sampled(density, centre, np.eye(len(centre)), 512)
    if not mass.differs_from(expected):
        return mass
    z = draw(_HINTS)
    if z is None or (z := z[:, np.isfinite(z).all(axis=0)]).shape[-1] <= 2 * len(centre):
        return _sampled(density, centre, np.eye(len(centre)), 8192)
    return _sampled(density, z.mean(axis=1), np.atleast_2d(np.cov(z)), 8192)


def _sampled(density: Density, mean: np.ndarray, cov: np.ndarray, n: int) -> Mass:
    rng, d = np.random.default_rng(0), len(mean)
    norm = (
        special.gammaln((_DOF + d) / 2) - special.gammaln(_DOF / 2) - d / 2 * np.log(_DOF * np.pi)
    )

    def log_weight(z: np.ndarray) -> np.ndarray:
        t = np.linalg.solve(root, z - mean[:, None])
        logq = norm - np.log(np.diag(root)).sum() - (_DOF + d) / 2 * np.log1p((t**2).sum(0) / _DOF)
        return _defined(density(z).sum(axis=0)) - logq

    for attempt in range(6):
        try:
            root = linalg.cholesky(cov, lower=True)
        except (ValueError, linalg.LinAlgError):
            break
        t = rng.normal(size=(d, n)) / np.sqrt(rng.chisquare(_DOF, n) / _DOF)
        z = mean[:, None] + root @ t
        w = special.softmax(logw := log_weight(z))
        if attempt and 1 / (w @ w) > n / 4:
            # Uneven weights underestimate, by more than their standard error shows.
            error = 6 * np.sqrt(max(w @ w - 1 / n, 0)) + 0.02
            log, top = float(special.logsumexp(logw) - np.log(n)), logw.max()
            return Mass(log, float(error), covers=lambda z: log_weight(z) <= top)  # noqa: B023
        while 1 / (w @ w) < 4 * d < (w > 0).sum() / 2:
            w = np.sqrt(w) / np.sqrt(w).sum()
        mean = z @ w
        cov = (z - mean[:, None]) * w @ (z - mean[:, None]).T
    return Mass()


def _defined(logp: np.ndarray) -> np.ndarray:
    return np.where(logp < np.inf, logp, -np.inf)
