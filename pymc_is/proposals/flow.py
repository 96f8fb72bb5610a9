"""A triangular map from standard normal noise: a Gaussian that can bend, taper and lean.

In whitened coordinates x,

    x_j = location_j(x_<j) + exp(log_scale_j(x_<j)) * shape_j(noise_j).

Locations and log scales are polynomials of degree two at most, and the shape is a sinh-arcsinh
curve (Jones and Pewsey, 2009). This holds a banana and a funnel exactly, and the skewness of any
smooth posterior to first order. With all parameters at zero it is the Gaussian.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from pymc_is.proposals.base import Draws, Proposal
from pymc_is.proposals.elliptical import lower_inverse

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)  # of the normal density
_REACH = 8.0  # sds; polynomials stop growing here, or a far draw's scale would overflow
_FAR = 4.0  # in standard deviations: about as far out as a run's draws go
_BEND = 3.0  # sds at which a shape turns to its tails before fitting, so the bulk starts normal


def _log_normal(x: np.ndarray) -> np.ndarray:
    return -0.5 * np.einsum("ib,ib->b", x, x) - len(x) * _LOG_ROOT_TWO_PI


@dataclass(frozen=True)
class Layout:
    """Which terms a flow has. Each count is of leading whitened coordinates.

    The first `linear` are correlated with all later ones. The first `curved` also move later
    scales, and later locations by their squares; the first `crossed` by their products too.
    The first `shaped` have a shape.
    """

    dim: int
    linear: int
    curved: int = 0
    crossed: int = 0
    shaped: int = 0

    @cached_property
    def terms(self) -> list[tuple[int, int]]:
        """Each feature as a pair of coordinates, the later one first, with -1 for none."""
        terms = [(-1, -1)]
        for j in range(min(self.linear, self.dim - 1)):
            partners = range(j + 1) if j < self.crossed else [j] * (j < self.curved)
            terms += [(j, -1), *((j, i) for i in partners)]
        return terms

    @cached_property
    def masks(self) -> np.ndarray:
        """Which features each location, and each log scale, may use."""
        later, earlier = np.array(self.terms).T
        location = later < np.arange(self.dim)[:, None]
        scales = (later < self.curved) & ((earlier < 0) | ((earlier == later) & (later < 3)))
        return np.array([location, location & scales])

    @property
    def n_parameters(self) -> int:
        return int(self.masks.sum()) + 3 * self.shaped

    def features(self, x: np.ndarray) -> np.ndarray:
        rows = np.empty((len(self.terms), x.shape[-1]))
        rows[0] = 1.0
        self.fill(rows, x, 1, len(rows))
        return rows

    def fill(self, rows: np.ndarray, x: np.ndarray, start: int, stop: int) -> None:
        for row in range(start, stop):
            j, i = self.terms[row]
            if i >= 0:
                np.multiply(rows[self._row_of[j]], rows[self._row_of[i]], rows[row])
            elif j < self.curved:
                np.minimum(np.maximum(x[j], -_REACH), _REACH, out=rows[row])
            else:
                rows[row] = x[j]

    @cached_property
    def _row_of(self) -> dict[int, int]:
        return {j: row for row, (j, i) in enumerate(self.terms) if i < 0}


class Shapes:
    """The curves of the shaped coordinates. Each passes through 0 with slope 1."""

    def __init__(self, parameters: np.ndarray) -> None:
        self.bend = _BEND * np.exp(parameters[0, :, None])
        self.tail = np.exp(parameters[1, :, None])  # below one is heavier than normal
        self.skew = parameters[2, :, None]
        self.gain = self.bend / (self.tail * np.cosh(self.skew))

    def from_noise(self, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and the log of d noise / d residual."""
        sinh = noise / self.gain - np.sinh(self.skew)
        t = np.sinh((np.arcsinh(sinh) + self.skew) / self.tail)
        return self.bend * t, self._log_slope(sinh, t)

    def to_noise(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        t = residual / self.bend
        sinh = np.sinh(self.tail * np.arcsinh(t) - self.skew)
        return self.gain * (sinh + np.sinh(self.skew)), self._log_slope(sinh, t)

    def _log_slope(self, sinh: np.ndarray, t: np.ndarray) -> np.ndarray:
        slopes = 0.5 * np.log((1 + sinh * sinh) / (1 + t * t)).sum(axis=0)
        return slopes - np.log(np.cosh(self.skew)).sum()


@dataclass(frozen=True, eq=False)
class Flow(Proposal):
    """A point is `centre + factor @ x`. The columns of `factor` set the order of x."""

    layout: Layout
    centre: np.ndarray
    factor: np.ndarray
    coefficients: np.ndarray  # (location or log scale, coordinate, feature)
    shape_parameters: np.ndarray  # (bend, tail or skew, shaped coordinate)
    mirror_from = 0

    @classmethod
    def gaussian(
        cls, centre: np.ndarray, factor: np.ndarray, layout: Layout | None = None
    ) -> "Flow":
        layout = layout or Layout(len(centre), 0)
        coefficients, shapes = np.zeros(layout.masks.shape), np.zeros((3, layout.shaped))
        return cls(layout, centre, factor, coefficients, shapes)

    @property
    def n_uniform(self) -> int:  # type: ignore[override]
        return len(self.centre)

    def uniform_for(self, coordinate: int) -> int | None:
        return int(np.flatnonzero(self.factor[coordinate])[-1])

    def widened(self, scale: float, tail: float = 1.0) -> "Flow":
        """With each conditional scale, and the weight of each shaped tail, multiplied.

        It is also moved by a hair. On a symmetric target mirrored points would otherwise leave
        nothing but the model's rounding errors, which no error bar can measure.
        """
        coefficients, shapes = self.coefficients.copy(), self.shape_parameters.copy()
        coefficients[1, :, 0] += np.log(scale)
        coefficients[0, :, 0] += 1e-4
        shapes[1] -= np.log(tail)
        return replace(self, coefficients=coefficients, shape_parameters=shapes)

    @property
    def stretch(self) -> np.ndarray:
        """How much farther than a normal's each whitened coordinate's tails reach, if at all."""
        far, shaped = np.ones(len(self.centre)), self.layout.shaped
        with np.errstate(all="ignore"):
            ends = Shapes(self.shape_parameters).from_noise(np.tile([-_FAR, _FAR], (shaped, 1)))[0]
        far[:shaped] = np.abs(ends).max(axis=1) / _FAR * np.exp(self.coefficients[1, :shaped, 0])
        return far.clip(1, 1e3)

    @property
    def squeeze(self) -> np.ndarray:
        """How much more noise than a normal needs takes each whitened coordinate as far out."""
        shaped = self.layout.shaped
        with np.errstate(all="ignore"):
            ends = np.exp(-self.coefficients[1, :, :1]) * [-_FAR, _FAR]
            ends[:shaped] = Shapes(self.shape_parameters).to_noise(ends[:shaped])[0]
        return (np.abs(ends).max(axis=1) / _FAR).clip(1, 1e3)

    @cached_property
    def inverse(self) -> np.ndarray:
        sizes = np.linalg.norm(self.factor, axis=1)
        return np.linalg.inv(self.factor / sizes[:, None]) / sizes

    @cached_property
    def _log_constant(self) -> float:
        return -np.linalg.slogdet(self.factor)[1]

    def whiten(self, z: np.ndarray) -> np.ndarray:
        return self.inverse @ (z - self.centre[:, None])

    @cached_property
    def _body(self) -> tuple[int, int, np.ndarray]:
        """Past the curved coordinates the map is linear, and is solved in one matrix product."""
        layout, d = self.layout, len(self.centre)
        head = min(layout.curved, d)
        known = sum(j < head for j, _ in layout.terms)
        among = np.zeros((d - head, d - head))
        among[:, : len(layout.terms) - known] = self.coefficients[0, head:, known:]
        mixing = self.factor[:, head:] @ lower_inverse(np.eye(d - head) - among)
        return head, known, np.hstack([self.factor[:, :head], mixing])

    def draw(self, u: np.ndarray, rng: np.random.Generator) -> Draws:
        return self.from_noise(_normal_scores(u))

    def from_noise(self, x: np.ndarray, density: np.ndarray | None = None) -> Draws:
        """Overwrites `x`. `density` is its log density, unless it is standard normal."""
        layout = self.layout
        head, known, mixing = self._body
        logq = self._log_constant + (_log_normal(x) if density is None else density)
        with np.errstate(all="ignore"):
            if shaped := layout.shaped:
                x[:shaped], slope = Shapes(self.shape_parameters).from_noise(x[:shaped])
                logq += slope
            rows = np.ones((known, x.shape[-1]))
            ready = np.append(layout.masks[0].sum(axis=1), known).clip(max=known)
            for j in range(head + 1):
                span = slice(j, j + 1 if j < head else None)
                location, log_scale = self.coefficients[:, span, : ready[j]] @ rows[: ready[j]]
                logq -= log_scale.sum(axis=0)
                x[span] *= np.exp(log_scale, log_scale)
                x[span] += location
                if j < head:
                    layout.fill(rows, x, ready[j], ready[j + 1])
            z = mixing @ x
        z += self.centre[:, None]
        return Draws(z, logq)

    def logpdf(self, z: np.ndarray) -> np.ndarray:
        return self.to_noise(z)[1]

    def to_noise(
        self, z: np.ndarray, density: Callable[[np.ndarray], np.ndarray] = _log_normal
    ) -> tuple[np.ndarray, np.ndarray]:
        """The noise that gives `z`, and the log density there if the noise's is `density`."""
        with np.errstate(all="ignore"):
            x = self.whiten(z)
            location, log_scale = self.coefficients @ self.layout.features(x)
            noise = (x - location) * np.exp(-log_scale)
            logq = self._log_constant - log_scale.sum(axis=0)
            if shaped := self.layout.shaped:
                noise[:shaped], slope = Shapes(self.shape_parameters).to_noise(noise[:shaped])
                logq += slope
            return noise, np.fmax(logq + density(noise), -np.inf)


class Normal(Proposal):
    """Independent normal coordinates of one `scale`."""

    mirror_from = 0

    def __init__(self, centre: np.ndarray, scale: float = 1.0) -> None:
        self.centre, self.scale, self.n_uniform = centre[:, None], scale, len(centre)

    def uniform_for(self, coordinate: int) -> int | None:
        return coordinate

    def draw(self, u: np.ndarray, rng: np.random.Generator) -> Draws:
        x = _normal_scores(u)
        logq = _log_normal(x) - len(x) * np.log(self.scale)
        x *= self.scale
        x += self.centre
        return Draws(x, logq)

    def logpdf(self, z: np.ndarray) -> np.ndarray:
        return _log_normal((z - self.centre) / self.scale) - len(z) * np.log(self.scale)


class Pushed(Proposal):
    """A flow that is fed other `noise` than the standard normal."""

    def __init__(self, flow: Flow, noise: Proposal) -> None:
        self.flow, self.noise = flow, noise
        self.n_uniform, self.mirror_from = noise.n_uniform, noise.mirror_from

    def uniform_for(self, coordinate: int) -> int | None:
        own = self.flow.uniform_for(coordinate)
        return None if own is None else self.noise.uniform_for(own)

    def draw(self, u: np.ndarray, rng: np.random.Generator) -> Draws:
        noise = self.noise.draw(u, rng)
        return self.flow.from_noise(noise.z, noise.logq)

    def logpdf(self, z: np.ndarray) -> np.ndarray:
        return self.flow.to_noise(z, self.noise.logpdf)[1]


def _normal_scores(u: np.ndarray) -> np.ndarray:
    """Normal quantiles. Mirrored pairs need only half as many, and these are the dearest step."""
    first, second = u[:, ::2], u[:, 1::2]
    if first.shape != second.shape or not first.size:
        return special.ndtri(u)
    scores, plain = np.empty(u.shape), ~(1.0 - first == second).all(axis=1)
    scores[:, ::2] = half = special.ndtri(first)
    np.negative(half, out=scores[:, 1::2])
    scores[plain, 1::2] = special.ndtri(second[plain])
    return scores
