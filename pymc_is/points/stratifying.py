"""Turn the `strata` and `allocation` arguments into strata of a proposal's cube."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from scipy import special

from pymc_is import _arguments
from pymc_is.estimators.variance import GroupSums
from pymc_is.points.plan import Block, Independent
from pymc_is.points.strata import FEWEST_PER_STRATUM, Cut, Strata
from pymc_is.proposals.product import Product
from pymc_is.targets.distributions.factor import Factor
from pymc_is.targets.space import Space

#: For points of the cube, the terms whose means are wanted: one row for each.
Response = Callable[[np.ndarray], np.ndarray]


class CubeMap(Protocol):
    """A proposal density, or the start of annealing."""

    @property
    def n_uniform(self) -> int: ...

    def uniform_for(self, coordinate: int) -> int | None: ...


_MOST_VALUES = 1000  # strata for a discrete variable; with more, most would hold next to no mass


def stratify(
    space: Space,
    proposal: CubeMap,
    strata: Any,
    allocation: str,
    n_draws: int,
    response: Response,
    rng: np.random.Generator,
    pilot: int = 4096,
) -> Strata:
    if isinstance(strata, Mapping):
        cuts = [cut for item in strata.items() for cut in _cuts(space, proposal, n_draws, *item)]
        if not cuts:
            raise ValueError("strata names no variable. Give a count, or a dict such as {'x': 5}.")
        _check_room(math.prod(len(cut.edges) - 1 for cut in cuts), n_draws)
        chosen = Strata(proposal.n_uniform, tuple(cuts))
    elif space.dim == 1:
        cuts = _cuts(space, proposal, n_draws, space.name_of(0), _arguments.count(strata, "strata"))
        chosen = Strata(proposal.n_uniform, tuple(cuts))
    else:
        cut = Cut(0, _equal(strata, "strata", n_draws), "leading direction")
        direction = _leading_direction(proposal, response, pilot, rng)
        chosen = Strata(proposal.n_uniform, (cut,), direction)
    if allocation == "proportional":
        return chosen
    count = len(chosen.probabilities)
    n = max(pilot, 16 * count)
    even = replace(chosen, shares=np.full(count, 1 / count))
    u, labels = even.generate(Block(0, 0, n, 1, n), rng)
    sums = [GroupSums.of(row, labels, count) for row in response(u)]
    return chosen.neyman(np.sqrt(sum(s.squares / (s.counts - 1) for s in sums)))


def _check_room(count: int, n_draws: int) -> None:
    if count * FEWEST_PER_STRATUM > n_draws:
        raise ValueError(
            f"{count} strata are more than {n_draws} draws can fill: each needs "
            f"{FEWEST_PER_STRATUM} for its variance. Use fewer strata or more draws."
        )


def _equal(count: Any, argument: str, n_draws: int) -> np.ndarray:
    count = _arguments.count(count, argument)
    _check_room(count, n_draws)
    return np.linspace(0, 1, count + 1)


def _cuts(space: Space, proposal: CubeMap, n_draws: int, key: Any, how: Any) -> list[Cut]:
    """One cut for each element of a variable."""
    name = getattr(key, "name", key)
    if name not in space.variables:
        raise _arguments.unknown_name(name, space.variables, "strata")
    variable, argument = space.variables[name], f"strata[{name!r}]"
    if (first := proposal.uniform_for(variable.span.start)) is None:
        raise ValueError(
            f"{name!r} cannot be stratified: its proposal has no CDF. Use a univariate proposal "
            "with a logcdf."
        )
    factor = proposal.factors[name] if isinstance(proposal, Product) else None
    if factor is not None and (factor.parents or not factor.has_cdf):
        factor = None
    if factor is None:
        if isinstance(how, str) or np.ndim(how):
            raise ValueError(
                f"{argument} has edges or values, which need a proposal for {name!r} that is one "
                "univariate distribution with fixed parameters. Give one, or give a count."
            )
        edges = _equal(how, argument, n_draws)
        places = enumerate(map(proposal.uniform_for, variable.coordinates))
        return [Cut(int(p or 0), edges, _label(name, variable.flat_shape, i)) for i, p in places]
    if isinstance(how, str) or np.ndim(how):
        points = _cut_points(factor, how, argument)
        values = np.broadcast_to(points, (*factor.shape, len(points)))
        cdf = np.nan_to_num(factor.cdf(values, {})).reshape(-1, len(points))
        cdf = np.select([points == np.inf, points == -np.inf], [1.0, 0.0], cdf)
    else:
        inner = _equal(how, argument, n_draws)[1:]
        cdf = np.broadcast_to(inner, (math.prod(factor.shape), len(inner)))
        values = factor.quantile(cdf.reshape(*factor.shape, -1).clip(max=1 - 1e-12), {})
    cuts = []
    for i, (row, at) in enumerate(zip(cdf, values.reshape(cdf.shape), strict=True)):
        keep = (np.diff(row, prepend=0) > 0) & (row < 1 - 1e-14)
        edges = np.concatenate([[0.0], row[keep], [1.0]])
        cuts.append(Cut(first + i, edges, _label(name, factor.shape, i), at[keep]))
    return cuts


def _label(name: str, shape: tuple[int, ...], i: int) -> str:
    return f"{name}[{', '.join(map(str, np.unravel_index(i, shape)))}]" if shape else name


def _cut_points(factor: Factor, how: Any, argument: str) -> np.ndarray:
    if not isinstance(how, str):
        points = np.asarray(how, float)
        if points.ndim != 1 or not len(points) or not (np.diff(points) > 0).all():
            raise ValueError(f"The edges in {argument} must be increasing numbers, not {how!r}.")
        return np.floor(points) if factor.discrete else points
    if how not in ("value", "values") or not factor.discrete:
        raise ValueError(
            f"{argument} must be a count, a list of edges or, for a discrete variable, 'values'."
        )
    ends = factor.quantile(np.broadcast_to([1e-6, 1 - 1e-6], (*factor.shape, 2)), {})
    if ends.max() - ends.min() > _MOST_VALUES:
        raise ValueError(f"{argument} would make over {_MOST_VALUES} strata. Give edges instead.")
    return np.arange(ends.min(), max(ends.max(), ends.min() + 1))


def _leading_direction(
    proposal: CubeMap, response: Response, n: int, rng: np.random.Generator
) -> np.ndarray:
    """The direction of the normal scores along which the terms change most, by regression."""
    if proposal.n_uniform == 0:
        raise ValueError("strata needs a proposal with a CDF for at least one variable.")
    u, _ = Independent(proposal.n_uniform).generate(Block(0, 0, n, 1, n), rng)
    terms = response(u)
    slopes = special.ndtri(u) @ (terms - terms.mean(axis=1, keepdims=True)).T
    direction = np.linalg.svd(slopes, full_matrices=False)[0][:, 0]
    return direction * np.sign(direction[np.abs(direction).argmax()])
