"""The observations that cross-validation scores, and the target without some of them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from scipy import sparse

from pymc_is.cross_validation.spills import Rule, in_order_of, spills
from pymc_is.engine import Accelerated, Node, apply, nodes, rewritten
from pymc_is.structure.dependence import pieces_of
from pymc_is.targets.atoms import is_custom
from pymc_is.targets.density import Target
from pymc_is.targets.terms import rescaled

#: Elements that bound the memory: of the folds' likelihoods (256 MB), and of one evaluation.
_HELD, _CHUNK = 1 << 25, 1 << 21
_POINTS = 16_000  # of a default run: the expected use decides whether compiling pays

#: As `map`, perhaps on threads.
Spread = Callable[..., Iterator[Any]]


class Observed:
    """An observed variable whose term has an element for each observation, of `shape`.

    `present` is False for those that are missing from the data, and has the data's shape.
    """

    #: Whether leaving an observation out leaves some coordinates with no term.
    frees_coordinates = False

    def __init__(self, target: Target, rv: Any) -> None:
        self.target, self.rv = target, rv
        self.place = len(target.model.free_RVs) + target.model.observed_RVs.index(rv)
        self.node, self.dims = target.terms.outputs[self.place], None
        if hasattr(rv.type, "dims"):
            (term,) = target.model.logp([rv], sum=False)
            self.dims = in_order_of(rv, term).type.dims
            axes = [term.type.dims.index(dim) for dim in self.dims]
            self.node = nodes.take(self.node, nodes.positions(self.node).transpose(axes))
        self.shape, self.present = self.node.shape, np.ones(self.node.shape, bool)
        self.name, self._filled = rv.name, None
        whole = rv.name.removesuffix("_observed")
        joined = whole != rv.name and whole in [x.name for x in target.model.deterministics]
        if rv.name in rescaled(target.model):
            raise ValueError(
                f"The total_size of {rv.name!r} is not the size of its data, so its terms are no "
                "densities of observations. Leave total_size out."
            )
        twins = [x.name for x in target.model.basic_RVs if x.owner is rv.owner and x is not rv]
        if joined and f"{whole}_unobserved" in target.space.variables:
            self.name, self._filled = whole, _filled_from(target, whole)
            missing = self._filled >= 0
            self.frees_coordinates = is_rows = rv.owner.op.ndim_supp > 0
            self.present = self.present if is_rows else ~missing
        elif twins:
            raise ValueError(
                f"{rv.name!r} has one joint log density with {twins}, as after marginalize, so it "
                "cannot be scored apart. Use the model with the latent variable, which pmis.sample "
                "integrates out by itself."
            )

    @property
    def freeing(self) -> np.ndarray:
        """Which observations have a missing entry, whose only term is theirs."""
        if not self.frees_coordinates:
            return np.zeros(self.node.size, bool)
        assert self._filled is not None
        return np.asarray((self._filled.reshape(self.node.size, -1) >= 0).any(axis=1))

    def without(self, mask: np.ndarray) -> Node:
        """Its term, less the observations `mask`. An entry that is missing from one of those gets a
        standard normal density, which integrates to one as its own did."""
        term = nodes.flatten(apply("where", mask.reshape(self.node.shape), 0.0, self.node))
        if not (mask & self.freeing).any():
            return term
        assert self._filled is not None
        place = list(self.target.space.variables).index(f"{self.name}_unobserved")
        freed = self._filled.reshape(len(mask), -1)[mask]
        x = nodes.take(self.target.terms.inputs[place], freed[freed >= 0])
        return nodes.concat([term, -0.5 * (x * x + np.log(2 * np.pi))])

    def check_apart(self) -> None:
        """Refuse if a left-out value would stay in some other term."""
        self._check_unused([self.rv])
        ranks = np.arange(self.node.size)
        if len(ranks) > 1 and self._is_composed and self._spills({self: ranks}, np.not_equal):
            raise ValueError(
                f"Each value of {self.name!r} also enters the terms of other observations, as in "
                "an autoregression, so one that is left out would still inform the posterior. "
                "For a series, use pmis.lfo. Give any other variable its observations on the "
                "first axes."
            )

    def check_past(self, steps: Mapping["Observed", np.ndarray], reordered: bool) -> None:
        """Refuse if a future value would stay in some term. `steps` has the variables that are
        scored, with the step of each observation."""
        self._check_unused([part.rv for part in steps])
        if reordered and isinstance(self, Series):
            raise ValueError(f"{self.name!r} is a series in its own order. Leave times out.")
        plain = [part for part in steps if not isinstance(part, Series)]
        readers = [x for x in plain if (self._is_composed if x is self else self._enters(x.rv))]
        if readers and self._spills(steps, np.less, readers):
            raise ValueError(
                f"Later values of {self.name!r} enter the terms of earlier observations, so the "
                "future cannot be left out. Write each term given only earlier values, with time "
                "on the first axis."
            )

    def _check_unused(self, allowed: Sequence[Any]) -> None:
        model = self.target.model
        others = [x for x in (*model.basic_RVs, *model.potentials) if x.owner and x not in allowed]
        others = [x for x in others if x.owner is not self.rv.owner]
        if users := [x.name for x in others if self._enters(x)]:
            raise ValueError(
                f"The values of {self.name!r} also enter {users}, so one that is left out would "
                "still inform the posterior. Score only variables that nothing depends on, or pass "
                "those values to the others as plain data."
            )

    def _enters(self, other: Any) -> bool:
        return self.rv in ancestors(other.owner.inputs, self.target.model.basic_RVs)

    @property
    def _is_composed(self) -> bool:
        """False for a plain family, whose observations are independent by its signature."""
        rv = self.rv.owner.inputs[0] if self.frees_coordinates else self.rv
        op = getattr(rv.owner.op, "core_op", rv.owner.op)
        return is_custom(rv) or not isinstance(op, RandomVariable)

    def _spills(
        self, ranks: Mapping["Observed", np.ndarray], rule: Rule, readers: Sequence["Observed"] = ()
    ) -> bool:
        if self.frees_coordinates:  # the data are the entries that are not missing
            assert self._filled is not None
            owners = ranks[self][np.argwhere(self._filled.reshape(self.node.size, -1) < 0)[:, :1]]
        elif self.data.size % self.node.size:
            return True
        else:
            owners = ranks[self][:, None].repeat(self.data.size // self.node.size, 1)
        theirs = [(part.rv, ranks[part]) for part in readers or [self]]
        return spills(self.target, self.rv, self.data, owners, theirs, rule)

    @cached_property
    def data(self) -> np.ndarray:
        space = self.target.space
        value = space.natural_function([self.target.model.rvs_to_values[self.rv]])
        found = value(*(x[..., None] for x in space.examples.values()))[0]
        return found[..., 0].astype(self.rv.dtype)

    def lowered(self, term: Any) -> Node:
        """A PyTensor expression of the model's variables, on the target's own inputs."""
        target = self.target
        function = target.space.flat_function(target.model.replace_rvs_by_values([term]))
        inputs = dict(zip(function.inputs, target.terms.inputs, strict=True))
        return rewritten(function.outputs, replaced=inputs)[0]


def _filled_from(target: Target, name: str) -> np.ndarray:
    """For each entry of the data, the imputed coordinate that fills it, or -1."""
    values = {k: np.repeat(x[..., None], 2, -1) for k, x in target.space.examples.items()}
    imputed = values[missing := f"{name}_unobserved"].astype(float)
    imputed[:, 1] += 1 + np.arange(len(imputed))
    both = target.derived(values | {missing: imputed}, (name,), np.random.default_rng(0))
    return np.rint(np.diff(both[name].astype(float))[..., 0]).astype(int) - 1


class Series(Observed):
    """One joint term, as each value's density given the earlier ones. The `first` values have only
    their joint density, which stands with the first of them."""

    def __init__(self, target: Target, rv: Any) -> None:
        super().__init__(target, rv)
        self.shape, self.first = self.data.shape, 1
        self.present, length = np.ones(self.shape, bool), len(self.data)
        if is_joint_normal(rv):
            self.node = self.lowered(_in_sequence(rv, self.data))
            return
        # PyMC sums a series' innovations, which end with it, and adds the density of its start.
        pieces = [x for x in pieces_of([self.node], target.terms.inputs) if x.size]
        steps = max(x.size for x in pieces if x.size <= length)
        if 2 * steps <= length:
            raise joint_density(self.name)
        self.first, self.node = max(length - steps, 1), nodes.const(np.zeros(length))
        for x in pieces:
            times = np.arange(length - steps, length) if x.size == steps else np.zeros(x.size, int)
            self.node = self.node + nodes.scatter(x, times, length)


def in_steps(target: Target, rvs: Sequence[Any]) -> list[Observed]:
    parts = [Series(target, rv) if is_series(rv) else Observed(target, rv) for rv in rvs]
    for part in parts:
        if part.node.size < 2:
            raise joint_density(part.name)
    return parts


def is_series(rv: Any) -> bool:
    """Whether its density is a product along its one axis, of each value given the earlier ones."""
    own = type(rv.owner.op).__module__.endswith("timeseries")
    return rv.type.ndim == 1 and (own or is_joint_normal(rv))


def is_joint_normal(rv: Any) -> bool:
    return rv.type.ndim == 1 and type(rv.owner.op).__name__ in ("MvNormalRV", "MvStudentTRV")


def joint_parameters(rv: Any) -> tuple[Any, Any, Any]:
    """The degrees of freedom, which are None for a normal, the centre and the scale matrix."""
    *nu, centre, scale = rv.owner.op.dist_params(rv.owner)
    return nu[0] if nu else None, centre, scale


def _in_sequence(rv: Any, y: np.ndarray) -> Any:
    nu, centre, scale = joint_parameters(rv)
    root, count = pt.linalg.cholesky(scale), np.arange(len(y))
    squares = pt.linalg.solve_triangular(root, y - centre, lower=True) ** 2
    if nu is None:
        return -0.5 * (squares + np.log(2 * np.pi)) - pt.log(pt.diag(root))
    spread, df = nu + pt.cumsum(squares) - squares, nu + count
    constant = pt.gammaln((df + 1) / 2) - pt.gammaln(df / 2) - 0.5 * pt.log(np.pi * spread)
    return constant - (df + 1) / 2 * pt.log1p(squares / spread) - pt.log(pt.diag(root))


def joint_density(name: str) -> ValueError:
    return ValueError(
        f"{name!r} has one joint log density, so no part of it can be left out. Write it as "
        "observations that are independent given the free variables, and do not sum its logp. "
        "For a series of numbers such as pm.AR, use pmis.lfo."
    )


class Observations:
    """Those of several variables, end to end."""

    def __init__(self, parts: Sequence[Observed]) -> None:
        self.parts, self.target = parts, parts[0].target
        self.node = nodes.concat(part.node for part in parts)
        self.size = self.node.size

    def checked_apart(self) -> "Observations":
        for part in self.parts:
            is_joint = part.present.size == 1 and part.rv.type.ndim and part.data.size > 1
            if self.size < 2 or is_joint:
                raise joint_density(part.name)
            part.check_apart()
        return self

    @cached_property
    def _pointwise(self) -> Accelerated:
        return Accelerated(self.target.terms.inputs, [self.node], _POINTS)

    def pointwise(self, z: np.ndarray) -> np.ndarray:
        return self._pointwise(*self.target.space.split(z))[0]

    def log_likelihoods(
        self, members: sparse.csr_array, z: np.ndarray, most: int = _HELD, spread: Spread = map
    ) -> Iterator[np.ndarray]:
        """At the points `z`, for one fold after another. `members` is (fold, observation).

        At `most` so many are computed ahead.
        """
        size = int(np.clip(_HELD // z.shape[-1], 1, most))
        width = max(_CHUNK // self.size // 8, 1) * 8
        spans = [slice(i, i + width) for i in range(0, z.shape[-1], width)]

        def fill(found: np.ndarray, some: sparse.csr_array, span: slice) -> None:
            found[:, span] = some @ self.pointwise(z[:, span])

        for first in range(0, members.shape[0], size):
            some = members[first : first + size]
            fill(found := np.empty((some.shape[0], z.shape[-1])), some, spans[0])  # it may compile
            list(spread(partial(fill, found, some), spans[1:]))
            yield from found

    def without(self, mask: np.ndarray) -> Target:
        """The target, less the observations `mask`."""
        masks = np.split(mask, np.cumsum([part.node.size for part in self.parts])[:-1])
        pairs = zip(self.parts, masks, strict=True)
        return self.target.with_terms({part.place: part.without(own) for part, own in pairs})
