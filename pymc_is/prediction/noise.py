"""A prediction's noise, by inversion from uniforms that are evenly spread within a replicate.

This is array-RQMC on a random (0, m, 2)-net. Draws are ranked by their conditional quantile; of
each two neighbours a coin sends one to the lower half of (0, 1), and so on within each half. Every
draw's uniform is then exactly uniform, and independent of its parameters and its other uniforms.
One shifted sequence for all elements would instead tie their noises together within a replicate.
"""

from dataclasses import dataclass

import numpy as np

from pymc_is.points.plan import inside
from pymc_is.targets.distributions.factor import Factor
from pymc_is.targets.space import Values

#: The median ranks the first split. Each half is then ranked where an interval will end, since
#: there the noise's scale counts as much as its location.
_LEVELS = (0.5, 0.05, 0.95)
#: Elements up to which any CDF is inverted. For more, a search takes seconds for every hundred.
_MOST_SEARCHED = 64
_QUICK = {"Normal", "LogNormal", "HalfNormal", "Exponential", "Laplace", "Logistic", "Uniform"}
_QUICK |= {"Cauchy", "Gumbel", "Weibull", "WeibullBeta", "MvNormal", "Bernoulli"}


@dataclass(frozen=True)
class Noise:
    """For one variable in one block of draws. `even` if they are of one replicate.

    `ranked` says whether the uniforms may follow the parameters, `insists` on inversion however
    slow, and `memory` holds the uniforms of the same variable without the intervention.
    """

    rng: np.random.Generator
    n: int
    even: bool
    ranked: bool
    insists: bool
    memory: dict[tuple[int, ...], np.ndarray]

    def uniforms(self, shape: tuple[int, ...], keys: list[np.ndarray] | None = None) -> np.ndarray:
        if shape not in self.memory:
            full, rows = (*shape, self.n), int(np.prod(shape))
            if not self.even:
                return inside(self.rng.random(full))
            flat = keys and [np.broadcast_to(x, full).reshape(rows, self.n) for x in keys]
            self.memory[shape] = net(rows, self.n, flat, self.rng).reshape(full)
        return self.memory[shape]

    def draw(self, factor: Factor, values: Values) -> np.ndarray:
        shape, family = factor.shape, type(factor.dist.owner.op).__name__.removesuffix("RV")
        is_worth = family in _QUICK or self.insists or np.prod(shape) <= _MOST_SEARCHED
        if not (is_worth and factor.has_quantile):
            return factor.random(values, self.n, self.rng)
        if family == "Bernoulli":
            none = factor.cdf(np.zeros((*shape, self.n)), values)
            keys = [none] * len(_LEVELS) if self.ranked else None
            return np.where(none > 0, self.uniforms(shape, keys) > none, self._sure(factor, values))
        is_ranked = self.ranked and self.even and factor.parents and shape not in self.memory
        keys = [self._key(factor, values, x, family) for x in _LEVELS] if is_ranked else None
        return factor.quantile(self.uniforms(shape, keys), values)

    def _sure(self, factor: Factor, values: Values) -> np.ndarray:
        """One where a Bernoulli variable must be so, and NaN where its probability is invalid."""
        log_p = factor.log_terms(np.ones((*factor.shape, self.n)), values)
        return np.where(np.isfinite(log_p), 1.0, np.nan)

    def _key(self, factor: Factor, values: Values, level: float, family: str) -> np.ndarray:
        if family in _QUICK or not factor.has_cdf:
            return factor.quantile(np.full((*factor.shape, self.n), level), values)
        first = {name: x[..., :1] for name, x in values.items()}  # one search, and not n
        x = factor.quantile(np.full((*factor.shape, 1), level), first).repeat(self.n, -1)
        return factor.cdf(x, values) + (factor.cdf(x - 1, values) if factor.discrete else 0.0)


def net(rows: int, n: int, keys: list[np.ndarray] | None, rng: np.random.Generator) -> np.ndarray:
    """Independent rows of `n` uniforms. `keys` rank the draws at each of `_LEVELS`."""
    size = 1 << (n - 1).bit_length()  # the places past `n` are dummies, which rank last
    order = np.broadcast_to(np.arange(size, dtype=np.int16), (rows, size))
    if keys:
        keys = [np.pad(x, ((0, 0), (0, size - n)), constant_values=np.inf) for x in keys]
        order = keys[0].argsort().astype(np.int16)
    cells = order.T[None]  # (intervals, their draws by rank, rows)
    while cells.shape[1] > 1:
        first, second = cells[:, ::2], cells[:, 1::2]
        swap = (first ^ second) * rng.integers(2, size=first.shape, dtype=bool)
        cells = np.stack([first ^ swap, second ^ swap], 1).reshape(2 * len(cells), -1, rows)
        if keys and len(cells) == 2:
            for half, key in zip(cells, keys[1:], strict=True):
                ranks = np.take_along_axis(key, half.T, 1).argsort()
                half[:] = np.take_along_axis(half.T, ranks, 1).T
    u = np.empty((rows, size))
    np.put_along_axis(u, cells[:, 0].T, (np.arange(size) + rng.random(u.shape)) / size, 1)
    return inside(u[:, :n])
