"""The values that a discrete coordinate can take, where those are few and fixed."""

import numpy as np

from pymc_is.engine import Node, nodes
from pymc_is.targets.density import Target, per_target
from pymc_is.targets.space import FreeVariable, Space

_LARGEST_TABLE = 512  # values; beyond, a coordinate is treated as an unbounded count


@per_target
def small_supports(target: Target) -> tuple[np.ndarray, np.ndarray]:
    """For each coordinate, its lowest value and its number of values; or zero for the latter."""
    space, terms = target.space, target.terms
    ends = np.full((2, space.dim), np.nan)
    variables = space.variables.values()
    for variable, node, lookups in zip(variables, terms.inputs, terms.lookups, strict=False):
        if variable.discrete:
            pair = _declared(space, variable) or (0, _last_looked_up(node, lookups))
            for end, value in zip(ends, pair, strict=True):
                end[variable.span] = np.broadcast_to(value, variable.shape).ravel()
    sizes = ends[1] - ends[0] + 1
    return ends[0], np.where(sizes <= _LARGEST_TABLE, sizes, 0).astype(int)


def _declared(space: Space, variable: FreeVariable) -> tuple | None:
    """The ends that a distribution's parameters give. One that varies is NaN."""
    op = variable.rv.owner.op
    kind = type(op).__name__.removesuffix("RV")
    if kind not in ("Bernoulli", "Categorical", "DiscreteUniform", "Binomial", "BetaBinomial"):
        return None
    params = space.natural_function(op.dist_params(variable.rv.owner)).outputs
    known = tuple(param.param if param.constant else np.nan for param in params)
    last = {"Bernoulli": 1, "Categorical": (params[0].shape or (1,))[-1] - 1}.get(kind, known[0])
    return known if kind == "DiscreteUniform" else (0, last)


def _last_looked_up(value: Node, lookups: list[tuple[Node, int]]) -> np.ndarray:
    """A distribution that looks up its own value, as a Markov chain does, ends with its table."""
    last = np.full(value.size, np.nan)
    for index, length in lookups:
        while index.op == "reshape":
            index = index.args[0]
        if index is value or (index.op == "take" and index.args[0] is value):
            places = nodes.positions(value) if index is value else index.param
            np.fmin.at(last, places.ravel(), length - 1)
    return last.reshape(value.shape)
