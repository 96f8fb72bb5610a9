"""A model's priors as a proposal, once their draws are shown to agree with their densities."""

from collections.abc import Iterable
from functools import cached_property
from graphlib import CycleError, TopologicalSorter

import numpy as np

from pymc_is.proposals.faithful_draws import Unfaithful, vetted
from pymc_is.proposals.product import Product
from pymc_is.targets.density import Target
from pymc_is.targets.distributions.constants import probes
from pymc_is.targets.distributions.factor import Factor


class Priors:
    """The prior of each variable as a factor."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self.space = space = target.space
        self.probes = space.natural(probes(space))
        rvs = [variable.rv for variable in space.variables.values()]
        self.factors = {
            name: Factor(x.rv, x.shape, rvs, space.examples, space.observed, self.probes)
            for name, x in space.variables.items()
        }

    @classmethod
    def of(cls, target: Target) -> "Priors":
        return target.priors_from.keep(cls, lambda: cls(target.priors_from))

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
        if improper := [name for name in rest if self.space.variables[name].improper]:
            raise ValueError(
                f"The prior of {', '.join(map(repr, improper))} is improper and cannot be drawn "
                f"from. Give it a proposal, such as {{{improper[0]!r}: pm.StudentT.dist(4)}}, or "
                "use proposal='auto'."
            )
        variables, ordered = self.space.variables, _parents_first(given | rest)
        factors = {name: vetted(self._target, variables[name], x) for name, x in ordered.items()}
        return Product(self.space, factors, tuple(given))

    def scattered(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Points to search from: prior draws, and noise where a prior cannot be drawn from."""
        space = self.space
        spread = np.resize([1.0, 1.0, 3.0, 10.0], n)
        scales = np.where(space.transformed[:, None], spread**0.5, spread)
        noise = rng.standard_normal((space.dim, n)) * scales
        return self.redrawn(space.initial_point[:, None] + noise, self.factors, rng)

    def redrawn(self, z: np.ndarray, names: Iterable[str], rng: np.random.Generator) -> np.ndarray:
        """The points `z`, with those of the variables `names` that can be drawn from their priors
        given the rest."""
        space, values = self.space, self.space.natural(z)
        for name in names:
            variable, factor = space.variables[name], self.factors[name]
            if not variable.improper and factor.draws_quickly:
                try:
                    values[name] = factor.random(values, z.shape[-1], rng)
                except (NotImplementedError, ValueError, TypeError):
                    continue  # a CustomDist with a density alone
        drawn = space.flatten(values)
        return np.where(np.isnan(drawn), z, drawn)


def _parents_first(factors: dict[str, Factor]) -> dict[str, Factor]:
    needs = {k: [p.name for p in f.parents if p.name in factors] for k, f in factors.items()}
    try:
        return {name: factors[name] for name in TopologicalSorter(needs).static_order()}
    except CycleError as error:
        raise ValueError(
            f"The proposals of {error.args[1][1:]} depend on each other in a circle. Give one of "
            "them fixed parameters."
        ) from None
