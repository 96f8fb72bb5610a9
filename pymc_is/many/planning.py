"""Which sets are fitted together, in what blocks, and by which routes."""

import uuid
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_is.many.fitting import Family, Route, together
from pymc_is.many.routes import given_scales, jointly
from pymc_is.many.sets import Sets, copied, holding
from pymc_is.options import Settings
from pymc_is.runtime.fallbacks import optional
from pymc_is.structure.branches import forcings
from pymc_is.structure.roles import Structure
from pymc_is.targets.density import Target

_FEWEST = 2  # sets of one shape that repay compiling for it
_MOST_PADDED = 4  # times its own length that a set is padded to
#: Sets on which the joint route is tried first, and the share that it must serve to stay first.
_TRIED, _MOSTLY = 16, 0.9
_TRIAL = Settings(64, 4, "qmc")


def can_stack(target: Target) -> bool:
    """Discrete variables, angles and mixtures need the whole search, and so does a black box."""
    space = target.space
    if space.discrete.any() or any(x.circular for x in space.variables.values()):
        return False
    plain = target.written_terms and not target.terms.looped and target.gradient is not None
    return bool(plain and not Structure.of(target).rugged and not forcings(target))


def families(
    target: Target, sets: Sets, numbers: Sequence[int], kept: tuple[str, ...]
) -> Iterator[tuple[Family, list[int]]]:
    """With their sets. Those of like lengths are padded where that is sound."""
    bands: dict[tuple, list[int]] = defaultdict(list)
    longest = {k: max(x[i].shape[:1] for i in numbers) for k, x in sets.arrays.items()}
    for i in numbers:
        pairs = ((x, longest[name]) for name, x in sets[i].items() if x.ndim)
        band = ((x.shape[1:], int(np.log(n / len(x)) / np.log(_MOST_PADDED))) for x, (n,) in pairs)
        bands[tuple(band)].append(i)
    for members in bands.values():
        shapes: dict[tuple, list[int]] = defaultdict(list)
        for i in members:
            shapes[tuple(x.shape for x in sets[i].values())].append(i)
        if len(shapes) > 1 and (padded := _padded(target, sets, members, kept)):
            yield padded
        else:
            groups = (own for own in shapes.values() if len(own) >= _FEWEST)
            yield from ((_family(sets, own, kept), own) for own in groups)


def _family(sets: Sets, members: list[int], kept: tuple[str, ...]) -> Family:
    data, varying, ragged = {}, [], []
    for name, arrays in sets.arrays.items():
        data[name] = first = max((arrays[i] for i in members), key=np.size)
        varying += [name] * any(not np.array_equal(arrays[i], first) for i in members)
        ragged += [name] * any(arrays[i].shape != first.shape for i in members)
    return Family(uuid.uuid4().hex, data, tuple(varying or data), tuple(ragged), kept)


def _padded(
    target: Target, sets: Sets, members: list[int], kept: tuple[str, ...]
) -> tuple[Family, list[int]] | None:
    family, model = _family(sets, members, kept), target.model
    used = ancestors([model[name] for name in kept])
    if any(x.name in family.ragged for x in used):  # a Deterministic would read the spare rows
        return None
    with optional("padding sets", []):
        try:
            stacked = family.stacked(target)
            members = [i for i in members if stacked.can_pad(sets[i])]
            for name in family.ragged:
                data = sets[min(members, key=lambda i: len(sets.arrays[name][i]))]
                if not stacked.pads_soundly(Target(holding(copied(model), data)), data):
                    return None
        except (ValueError, TypeError, IndexError, AssertionError):
            return None  # the data's lengths do not go together, and each set will say so
        return family, members
    return None


def routes_for(
    target: Target, family: Family, sets: Sets, members: list[int], seed: np.random.SeedSequence
) -> tuple[Route, ...]:
    """The joint route is the quicker, but a hierarchy's funnel would only waste it."""
    trial = [sets[i] for i in members[:_TRIED]]
    found = together(target, 1, family, trial, [jointly], _TRIAL, seed, again=False)
    if np.mean([x is not None for x in found]) >= _MOSTLY or not family.stacked(target).field:
        return jointly, given_scales
    return given_scales, jointly
