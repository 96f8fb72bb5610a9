"""Draw parameters and data from a model's prior, and give a copy of it a place for such data."""

from graphlib import TopologicalSorter
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.distributions.transforms import Ordered
from pytensor.graph.traversal import ancestors

from pymc_is.engine import Batched, as_tensor
from pymc_is.many.sets import copied
from pymc_is.prediction.graphs import Graph
from pymc_is.targets.atoms import is_custom
from pymc_is.targets.density import Target
from pymc_is.targets.distributions.constants import FAILURES, added_transforms, constant_of
from pymc_is.targets.distributions.factor import Factor
from pymc_is.targets.space import FreeVariable, Values
from pymc_is.targets.terms import evaluated

_CUT = "its transform cuts off part of its prior"
_UNCUT = "Use a prior with that support, or identical priors if it is ordered"


def _refusal(name: str, cause: str, cure: str) -> ValueError:
    return ValueError(
        f"{name!r} cannot be simulated, as {cause}. {cure}, or pass a model that can be as "
        "simulate_from."
    )


class Simulator:
    """A model run forwards. `observed` are its own data, and `shapes` those of all it names."""

    def __init__(self, target: Target) -> None:
        self.target, model = target, target.model
        if not model.observed_RVs:
            raise ValueError(
                "The model has no observed variable, so there are no data to simulate. Write a "
                "likelihood that is a Potential as a pm.CustomDist with logp, random and observed."
            )
        arrays = evaluated(model, [model.rvs_to_values[rv] for rv in model.observed_RVs])
        self.observed = {k.name: x[..., 0] for k, x in zip(model.observed_RVs, arrays, strict=True)}
        self._examples = known = target.examples | self.observed
        self.shapes = {name: x.shape for name, x in known.items()}
        blanks = {rv: rv.type(rv.name) for rv in model.basic_RVs}
        cut, sources = Graph(dict(blanks)), list(blanks.values())
        self._factors = {
            rv.name: Factor(cut.law_of(rv), self.shapes[rv.name], sources, known) for rv in blanks
        }

    def prior(self, n: int, names: list[str], rng: np.random.Generator) -> Values:
        """Every random variable, and the Deterministics among `names`."""
        model, space, values = self.target.model, self.target.space, dict[str, np.ndarray]()
        for x in model.potentials:
            if not set(model.free_RVs).isdisjoint(ancestors([x], model.basic_RVs)):
                cause = "it is a Potential, which changes the prior or the likelihood"
                raise _refusal(x.name, cause, "Write it as part of a distribution")
        orders = {name: self._order_of(variable) for name, variable in space.variables.items()}
        parents = {name: [x.name for x in own.parents] for name, own in self._factors.items()}
        for name in TopologicalSorter(parents).static_order():
            values[name] = x = self.draw(name, values, n, rng)
            if sign := orders.get(name):  # the last entry of a simplex is not sorted
                own = np.s_[..., : space.variables[name].flat_shape[-1], :]
                x[own] = sign * np.sort(sign * x[own], axis=-2)
        lost = np.isnan(space.flatten(values)) & all_finite(values)
        for variable in space.variables.values():
            if variable.transform and lost[variable.span].any() and not self._is_whole(variable):
                raise _refusal(variable.name, _CUT, _UNCUT)
        derived = [name for name in names if name not in values]
        found = self._evaluate([model[name] for name in derived], model.basic_RVs, values, n, rng)
        return values | dict(zip(derived, found, strict=True))

    def _is_whole(self, variable: FreeVariable) -> bool:
        constant = constant_of(self.target, variable)
        return constant.measured and constant.log_mass == 0

    def _order_of(self, variable: FreeVariable) -> int:
        """1 or -1 if sorting its draws gives its prior, as for exchangeable entries; else 0."""
        if variable.improper:
            raise _refusal(variable.name, "its prior is improper", "Give it a proper one")
        added = added_transforms(variable)
        is_ordered = len(added) == 1 and isinstance(added[0], Ordered)
        if is_ordered and constant_of(self.target, variable).log_mass is not None:
            return 1 if getattr(added[0], "ascending", True) else -1
        if added and not self._is_whole(variable):
            raise _refusal(variable.name, _CUT, _UNCUT)
        return 0

    def _evaluate(self, outputs: list[Any], inputs: Any, values: Values, n: int, rng: Any) -> Any:
        examples, given = ([own[x.name] for x in inputs] for own in (self._examples, values))
        return Batched(inputs, outputs, examples)(*given, n=n, rng=rng) if outputs else []

    def draw(self, name: str, values: Values, n: int, rng: np.random.Generator) -> np.ndarray:
        """Given its parents. NaN where those are no valid parameters."""
        factor = self._factors[name]
        if "PartialObserved" in type(factor.dist.owner.op).__name__:
            raise _refusal(name, "it is part of a vector with missing values", "Fill those in")
        try:
            if is_custom(factor.dist):  # `Factor` might invert its CDF, and so hide a wrong `dist`
                x = self._evaluate([factor.dist], factor.parents, values, n, rng)[0]
            else:
                x = factor.random(values, n, rng)
        except FAILURES as error:
            cause = f"drawing it fails ({str(error).partition(chr(10))[0]})"
            raise _refusal(name, cause, "Give it a random or dist that works") from error
        if x.shape[:-1] != factor.shape:
            cause = f"its draws have shape {x.shape[:-1]} and its values {factor.shape}"
            raise _refusal(name, cause, "Give it that shape")
        return np.array(x, float)

    def log_likelihood(self, values: Values) -> np.ndarray:
        terms = (self._factors[name].log_terms(values[name], values) for name in self.observed)
        return np.sum([x.reshape(-1, x.shape[-1]).sum(axis=0) for x in terms], axis=0)


def all_finite(values: Values) -> np.ndarray:
    return np.all([np.isfinite(x).reshape(-1, x.shape[-1]).all(0) for x in values.values()], axis=0)


def with_slots(model: pm.Model, observed: Values) -> tuple[pm.Model, dict[str, str]]:
    """A copy in which each observed variable reads a new `pm.Data`, and the names of those.

    The old data stay for their other uses, as predictors or shapes, just as they do in simulating.
    """
    model, slots = copied(model), {}
    for rv in model.observed_RVs:
        old, name = model.rvs_to_values[rv], f"simulated {rv.name}"
        array = np.array(observed[rv.name], old.type.dtype)
        new = slot = pytensor.shared(array, name, shape=as_tensor(old).type.shape)
        if hasattr(old.type, "dims"):
            new = old.type.filter_variable(slot)
        model.named_vars[name], slots[rv.name] = slot, name
        model.data_vars.append(slot)
        model.values_to_rvs.pop(old, None)
        model.rvs_to_values[rv], model.values_to_rvs[new], rv.tag.observations = new, rv, new
    return model, slots
