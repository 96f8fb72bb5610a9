"""Group the discrete coordinates that are independent given the rest, such as mixture labels.

A whole group then moves for the price of one evaluation.
"""

from functools import partial

import numpy as np
from scipy import sparse

from pymc_is.engine import Program, nodes
from pymc_is.mcmc.path import GibbsGroup
from pymc_is.structure.dependence import Dependence, Entangled
from pymc_is.targets.density import Target, per_target

_FEWEST_GROUPED = 4  # a group's move takes three evaluations, and a single coordinate's one


@per_target
def discrete_groups(target: Target) -> tuple[GibbsGroup, ...]:
    coordinates = np.flatnonzero(target.space.discrete)
    if len(coordinates) < _FEWEST_GROUPED:
        return GibbsGroup(coordinates).singly()
    names = [name for name, variable in target.space.variables.items() if variable.discrete]
    try:
        found = Dependence.of(target, names)
    except Entangled:
        return GibbsGroup(coordinates).singly()
    program = Program(target.terms.inputs, [nodes.concat(found.pieces)])
    uses = sparse.vstack(found.uses).tocsr()

    def local(own: sparse.csr_array, z: np.ndarray) -> np.ndarray:
        return own @ program(*target.space.split(z))[0]

    colours, groups = _coloured(found.neighbours), list[GibbsGroup]()
    for colour in range(colours.max() + 1):
        members = np.flatnonzero(colours == colour)
        own = (uses[:, members].T > 0).astype(float).tocsr()
        group = GibbsGroup(coordinates[members], partial(local, own))
        groups += [group] if len(members) >= _FEWEST_GROUPED else group.singly()
    return tuple(groups)


def _coloured(linked: sparse.csr_array) -> np.ndarray:
    """Greedily, a colour for each coordinate that none of its neighbours has."""
    colours = np.full(linked.shape[0], -1)
    for i in range(len(colours)):
        used = set(colours[linked.indices[linked.indptr[i] : linked.indptr[i + 1]]])
        colours[i] = next(colour for colour in range(len(colours)) if colour not in used)
    return colours
