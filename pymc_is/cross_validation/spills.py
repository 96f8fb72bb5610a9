"""Whether an observed value enters the terms of other observations, as in an autoregression.

Dropping its own term then does not leave it out. The terms are derived as PyMC derives the model's,
with the data as an input, so this holds for any likelihood that has a log density.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from pymc.logprob.basic import conditional_logp
from pytensor.compile import SharedVariable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_is.engine import Batched, Node, nodes
from pymc_is.structure.dependence import Entangled, used_by
from pymc_is.targets.density import Target

#: For a black box, which may be slow: a few orders of its data, as one may change nothing by
#: chance, and the times at which a series is cut.
_SHUFFLES, _CUTS = 3, 16

#: From the ranks of an observation and of a value: whether the one's term must not use the other.
Rule = Callable[[np.ndarray, np.ndarray], np.ndarray]


def spills(
    target: Target,
    rv: Any,
    data: np.ndarray,
    owners: np.ndarray,
    readers: Sequence[tuple[Any, np.ndarray]],
    forbidden: Rule,
) -> bool:
    """`owners` ranks the entries of the `data` of `rv`, with a row for each observation. `readers`
    are observed variables, each with the ranks of its term's elements."""
    terms = _with_data_as_input(target, rv, data, [reader for reader, _ in readers])
    ranks, term = np.concatenate([own for _, own in readers]), nodes.concat(terms.outputs)
    try:
        uses = used_by(term, terms.inputs[-1:]).tocoo()
        if not forbidden(ranks[uses.row], owners.ravel()[uses.col]).any():
            return False
        if not _has_black_box(term, terms.inputs[-1]):
            return True
    except Entangled:
        pass
    values = target.space.natural(target.checkpoints).values()

    def at(entries: np.ndarray) -> np.ndarray:
        found = terms(*values, np.stack([entries.reshape(data.shape)] * 2, -1))
        return np.concatenate([x.reshape(-1, 2) for x in found])

    before, rows, rng = at(data), data.reshape(owners.shape), np.random.default_rng(0)
    for changed, safe in _trials(owners.ravel(), ranks, forbidden):
        for _ in range(_SHUFFLES):  # of whole observations, which keeps each a possible one
            after = at(np.where(changed, rng.permutation(rows).ravel(), data.ravel()))
            if not np.allclose(before[safe], after[safe], 1e-9, 1e-9, equal_nan=True):
                return True
    return False


def _with_data_as_input(target: Target, rv: Any, data: np.ndarray, readers: list[Any]) -> Batched:
    """The `readers`' terms, as a function of the free variables' own values and the data."""
    model, given = target.model, target.model.rvs_to_values[rv]
    inputs = {x: x.type() for x in model.free_RVs} | {rv: given.type()}
    values = {x: model.rvs_to_values[x].copy() for x in model.observed_RVs} | inputs
    terms = conditional_logp(values, warn_rvs=False)
    outputs = [in_order_of(x, terms[values[x]]) for x in readers]
    # A state space model's filter reads the container of the data, and ignores the value.
    if isinstance(given, SharedVariable) and inputs[rv] not in ancestors(outputs):
        outputs = list(graph_replace(outputs, {given: inputs[rv]}, strict=False))
    return Batched(list(inputs.values()), outputs, [*target.space.examples.values(), data])


def _has_black_box(term: Node, data: Node) -> bool:
    """The graph shows a call, such as a loop, as using all that it is given."""
    return any(x.op == "call" for x in nodes.dependents([term], [data]))


def _trials(
    owners: np.ndarray, ranks: np.ndarray, forbidden: Rule
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Entries to change, and the elements that must then stay as they are. Any two ranks differ in
    some bit, and a cut parts the past from the future."""
    every = np.arange(max(owners.max(), ranks.max()) + 1)
    if forbidden(every[-1], every[0]):
        sets = [every >> bit & 1 == on for bit in range(len(every).bit_length()) for on in (0, 1)]
    else:
        sets = [every >= cut for cut in np.unique(np.linspace(1, every[-1], _CUTS).round())]
    return ((chosen[owners], ~chosen[ranks]) for chosen in sets)


def in_order_of(rv: Any, term: Any) -> Any:
    """A term of `pymc.dims` may have its variable's dims in another order."""
    dims = getattr(term.type, "dims", None)
    return term.transpose(*(dim for dim in rv.type.dims if dim in dims)) if dims else term
