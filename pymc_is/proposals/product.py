"""A proposal made of PyMC distributions, one for each variable, on the variables' own scales."""

import math
from functools import cached_property
from graphlib import CycleError, TopologicalSorter

import numpy as np

from pymc_is.checks.constants import probes
from pymc_is.proposals.base import Draws, Proposal
from pymc_is.proposals.factor import Factor
from pymc_is.proposals.vetting import Unfaithful, vetted
from pymc_is.target.density import Target
from pymc_is.target.space import Space, Values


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
                values[name] = factor.quantile(
                    u[self.spans[name]].reshape(*factor.shape, n), values
                )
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


class Priors:
    """The prior of each variable as a factor."""

    def __init__(self, target: Target) -> None:
        self._target, self.space = target, target.space
        space = target.space
        self.probes = space.natural(probes(space))
        rvs = [variable.rv for variable in space.variables.values()]
        self.factors = {
            name: Factor(
                variable.rv, variable.shape, rvs, space.examples, space.observed, self.probes
            )
            for name, variable in space.variables.items()
        }

    @classmethod
    def of(cls, target: Target) -> "Priors":
        return target.keep(cls, lambda: cls(target))

    @property
    def drawable(self) -> bool:
        """Whether `whole` is sure to work, and is small enough to be worth a try."""
        return self.space.dim <= 100 and self.faithful

    @cached_property
    def faithful(self) -> bool:
        """Whether `whole` exists, and its draws follow its density."""
        variables = self.space.variables.values()
        if any(v.improper or "Custom" in type(v.rv.owner.op).__name__ for v in variables):
            return False
        try:
            return self.whole is not None
        except Unfaithful:
            return False

    @cached_property
    def whole(self) -> Product:
        return self.completing({})

    def completing(self, given: dict[str, Factor]) -> Product:
        """The proposal that draws from `given`, and the other variables from their priors."""
        rest = {name: factor for name, factor in self.factors.items() if name not in given}
        improper = [name for name in rest if self.space.variables[name].improper]
        if improper:
            raise ValueError(
                f"The prior of {', '.join(map(repr, improper))} is improper and cannot be drawn "
                f"from. Give it a proposal, such as {{{improper[0]!r}: pm.StudentT.dist(4)}}, or "
                "use proposal='auto'."
            )
        variables = self.space.variables
        factors = {
            name: vetted(self._target, variables[name], factor)
            for name, factor in _parents_first(given | rest).items()
        }
        return Product(self.space, factors, tuple(given))

    def scattered(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Points to search from: prior draws, and noise where a prior cannot be drawn from."""
        space = self.space
        spread = np.resize([1.0, 1.0, 3.0, 10.0], n)
        noise = rng.standard_normal((space.dim, n)) * np.where(
            space.transformed[:, None], spread**0.5, spread
        )
        fallback = space.initial_point[:, None] + noise
        values = space.natural(fallback)
        for name, factor in self.factors.items():
            variable = space.variables[name]
            if not variable.improper and factor.draws_quickly:
                try:
                    values[name] = factor.random(values, n, rng)
                except (NotImplementedError, ValueError, TypeError):
                    continue  # a CustomDist with a density alone
        z = space.flatten(values)
        return np.where(np.isnan(z), fallback, z)


def _parents_first(factors: dict[str, Factor]) -> dict[str, Factor]:
    needs = {k: [p.name for p in f.parents if p.name in factors] for k, f in factors.items()}
    try:
        return {name: factors[name] for name in TopologicalSorter(needs).static_order()}
    except CycleError as error:
        raise ValueError(
            f"The proposals of {error.args[1][1:]} depend on each other in a circle. Give one of "
            "them fixed parameters."
        ) from None
