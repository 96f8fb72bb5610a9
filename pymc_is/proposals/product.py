"""A proposal made of PyMC distributions, one for each variable, on the variables' own scales."""

import math

import numpy as np

from pymc_is.proposals.base import Draws, Proposal
from pymc_is.targets.distributions.factor import Factor
from pymc_is.targets.space import Space, Values


class Product(Proposal):
    """`factors` are drawn in their order, each given the earlier ones.

    Those with a quantile function take coordinates of the cube, and the others draw at random.
    `given` names the variables whose factor is not their prior.
    """

    def __init__(self, space: Space, factors: dict[str, Factor], given: tuple[str, ...] = ()):
        self.space, self.factors, self.given = space, factors, given
        self.lattice = space.discrete if space.discrete.any() else None
        self.work = 50 * space.dim
        self.spans: dict[str, slice] = {}
        self.n_uniform = 0
        for name, factor in factors.items():
            if factor.has_quantile:
                self.spans[name] = slice(self.n_uniform, self.n_uniform + math.prod(factor.shape))
                self.n_uniform = self.spans[name].stop

    def uniform_for(self, coordinate: int) -> int | None:
        variable = self.space.variables[self.space.name_of(coordinate)]
        span = self.spans.get(variable.name)
        return None if span is None else span.start + coordinate - variable.span.start

    def draw(self, u: np.ndarray, rng: np.random.Generator) -> Draws:
        n = u.shape[-1]
        values: Values = {}
        for name, factor in self.factors.items():
            if name in self.spans:
                own = u[self.spans[name]].reshape(*factor.shape, n)
                values[name] = factor.quantile(own, values)
            else:
                values[name] = factor.random(values, n, rng)
        values = {name: values[name] for name in self.space.variables}
        z = self.space.flatten(values)
        if np.isnan(z).any():
            z = self._off_the_boundary(values, z)
        # Near a bound, z and the values differ by rounding. Both densities must see the same one.
        inside = np.isfinite(z).all(axis=0)
        seen = {k: np.where(inside, v, values[k]) for k, v in self.space.natural(z).items()}
        return Draws(z, self._logpdf(z, seen), values)

    def _off_the_boundary(self, values: Values, z: np.ndarray) -> np.ndarray:
        """Rescue draws that were rounded onto a bound, as Gamma(0.001, 1) often is onto 0."""
        for sign in (1.0, -1.0):
            nudged = {
                name: x if self.factors[name].discrete else x + sign * (4e-16 * np.abs(x) + 1e-300)
                for name, x in values.items()
            }
            z = np.where(np.isnan(z), self.space.flatten(nudged), z)
        return z

    def logpdf(self, z: np.ndarray) -> np.ndarray:
        return self._logpdf(z, self.space.natural(z))

    def _logpdf(self, z: np.ndarray, values: Values) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            own = sum(factor.logpdf(values[name], values) for name, factor in self.factors.items())
            return own + np.nan_to_num(self.space.log_jacobian(z), nan=0.0, neginf=-np.inf)
