"""The model's log density and Deterministics, for batches of points."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_is.engine import nodes, simplify
from pymc_is.engine.gradient import NoGradient, gradient
from pymc_is.engine.program import Program
from pymc_is.target.space import Space, Values

T = TypeVar("T")
Field = Callable[[np.ndarray], np.ndarray]

_VAST = 25.0  # for a transformed coordinate, which is a logarithm


class Target:
    """A model as it was when this was built. Threads may share it."""

    def __init__(self, model: pm.Model, backend: str | None = None) -> None:
        terms = _exact_terms(model)
        self.model, self.backend = model, backend
        self.space = space = Space(model)
        self.terms = space.flat_function([*terms, *space.circular_jacobians()], backend)
        offsets = np.random.default_rng(0).normal(0, 0.3, (space.dim, 2))
        self.terms.verify(*space.split(space.initial_point[:, None] + offsets))
        self.total = sum((simplify.total(term) for term in self.terms.outputs), nodes.const(0.0))
        self._fast = Program(self.terms.inputs, [self.total])
        self.work = self._fast.work + space.dim
        self._kept: dict[Any, Any] = {}

    def keep(self, key: Any, build: Callable[[], T]) -> T:
        """Something derived from this model, built once."""
        if key not in self._kept:
            self._kept[key] = build()
        return self._kept[key]

    def logp(self, z: np.ndarray) -> np.ndarray:
        """The log density at each point: -inf outside the support, NaN where it is undefined."""
        outside = ~np.isfinite(z).all(axis=0)
        if outside.any():
            logp = np.full(z.shape[-1], -np.inf)
            logp[~outside] = self.logp(z[:, ~outside]) if not outside.all() else []
            return logp
        (logp,) = self._fast(*self.space.split(z))
        unclear = np.flatnonzero(~(logp < np.inf))
        if len(unclear):
            logp[unclear] = self._careful(*self.space.split(z[:, unclear]))[0]
        if np.abs(z[self.space.transformed]).max(initial=0.0) > _VAST:
            self._void_noise(z, logp)
        return logp

    def _void_noise(self, z: np.ndarray, logp: np.ndarray) -> None:
        """Put NaN where the log density is mere rounding error, which can outshine every mode.

        That happens where vast terms cancel, as the log gammas of a Beta(1e20, 1e20) do.
        """
        vast = (np.abs(z[self.space.transformed]) > _VAST).any(axis=0)
        far = np.flatnonzero(vast & np.isfinite(logp))
        for nudge in (1e-13, -3e-13) if len(far) else ():
            (nearby,) = self._fast(*self.space.split(z[:, far] * (1 + nudge)))
            with np.errstate(invalid="ignore"):
                logp[far[np.abs(nearby - logp[far]) > 0.01 + 1e-3 * np.abs(logp[far])]] = np.nan

    @cached_property
    def _careful(self) -> Program:
        """The terms as PyMC wrote them. One that is -inf settles it, whatever the others are."""
        total, impossible = nodes.const(0.0), nodes.const(False)
        for term in self.terms.outputs:
            total = total + nodes.reduce("sum", term)
            is_zero = nodes.reduce("any", nodes.apply("eq", term, -np.inf))
            impossible = nodes.apply("or", impossible, is_zero)
        return Program(self.terms.inputs, [nodes.apply("where", impossible, -np.inf, total)])

    def natural_logp(self, values: Values) -> np.ndarray:
        """The log density on the variables' own scales."""
        z = self.space.flatten(values)
        return self.logp(z) - np.nan_to_num(self.space.log_jacobian(z))

    def culprit(self, z: np.ndarray, test: Callable[[np.ndarray], np.ndarray]) -> str:
        """The names of the terms for which `test` holds somewhere at the point `z`."""
        model = self.model
        names = [v.name for v in (*model.free_RVs, *model.observed_RVs, *model.potentials)]
        terms = self.terms(*self.space.split(np.nan_to_num(z)[:, None]))
        found = [repr(name) for name, term in zip(names, terms, strict=False) if test(term).any()]
        return ", ".join(found) or "the model"

    def infinite_density(self, z: np.ndarray) -> str:
        """The message for a point where the log density is +inf."""
        return (
            f"The log density of {self.culprit(z, np.isposinf)} is +inf at some points, which "
            "would take all the weight. Check it for a division by zero or an overflow, and bound "
            "its variables."
        )

    def _slope(self, output: nodes.Node, guarded: bool = False) -> nodes.Node:
        pairs = list(zip(self.terms.inputs, self.space.variables.values(), strict=True))
        continuous = [x for x, variable in pairs if not variable.discrete]
        slopes = iter(gradient(output, continuous, costly=True, guarded=guarded))
        return nodes.concat(
            nodes.const(np.zeros(x.shape)) if variable.discrete else next(slopes)
            for x, variable in pairs
        )

    @cached_property
    def _gradient(self) -> Program | None:
        try:
            return Program(self.terms.inputs, [self._slope(self.total)])
        except NoGradient:
            return None

    @cached_property
    def _guarded_gradient(self) -> Program:
        return Program(self.terms.inputs, [self._slope(self.total, guarded=True), self.total])

    @property
    def gradient(self) -> Field | None:
        """The gradient of `logp`, with zeros for discrete coordinates. None for a black box."""
        return None if self._gradient is None else self._gradient_at

    def _gradient_at(self, z: np.ndarray) -> np.ndarray:
        assert self._gradient is not None
        (slope,) = self._gradient(*self.space.split(z))
        if len(failed := _failures(z, slope)):
            guarded, value = self._guarded_gradient(*self.space.split(z[:, failed]))
            slope[:, failed] = np.where(np.isfinite(value), guarded, slope[:, failed])
        return slope

    @cached_property
    def examples(self) -> Values:
        """One value of each free variable and Deterministic."""
        names = (*self.space.variables, *(v.name for v in self.model.deterministics))
        point = {name: x[..., None] for name, x in self.space.examples.items()}
        values = self.derived(point, names, np.random.default_rng(0))
        return {name: x[..., 0] for name, x in values.items()}

    def derived(self, values: Values, names: tuple[str, ...], rng: np.random.Generator) -> Values:
        """The free variables and Deterministics called `names`."""
        wanted = tuple(name for name in names if name not in values)
        if wanted:
            function = self.keep(
                wanted, lambda: self.space.natural_function([self.model[name] for name in wanted])
            )
            results = function(*(values[name] for name in self.space.variables), rng=rng)
            values = values | dict(zip(wanted, results, strict=True))
        return {name: values[name] for name in names}


def _failures(z: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """The finite points whose slope is not finite."""
    failed = np.flatnonzero(~np.isfinite(slope).all(axis=0))
    return failed[np.isfinite(z[:, failed]).all(axis=0)] if len(failed) else failed


def _exact_terms(model: pm.Model) -> list[Any]:
    """The terms of the log density, or an error where one is random."""
    for rv in model.basic_RVs:
        kinds = {kind.__name__ for kind in type(rv.owner.op).__mro__}
        if "SimulatorRV" in kinds:
            raise ValueError(
                f"{rv.name!r} is a pm.Simulator, whose log density is random. Importance weights "
                "need an exact one: use pm.sample_smc for this model."
            )
        data = [model.rvs_to_values[rv], *rv.owner.inputs]
        if "MinibatchRandomVariable" in kinds or any(
            v.owner and "Minibatch" in type(v.owner.op).__name__ for v in ancestors(data)
        ):
            raise ValueError(
                f"{rv.name!r} uses pm.Minibatch or total_size, which makes the log density "
                "random. Importance weights need an exact one: give the model all its data."
            )
    try:
        terms = model.logp(sum=False)
    except (ValueError, NotImplementedError, RuntimeError) as error:
        raise ValueError(
            f"PyMC cannot give this model an exact log density: {error} Every random quantity "
            "must be a named variable of the model, with a logp."
        ) from None
    for term in terms:
        if any(isinstance(v.type, RandomType) for v in ancestors([term], _shapes_in(term))):
            raise ValueError(
                f"The log density term {term.name!r} is random: it uses a .dist() or another "
                "random draw. Make that a named variable of the model."
            )
    return terms


def _shapes_in(term: Any) -> list[Any]:
    return [v for v in ancestors([term]) if v.owner and "Shape" in type(v.owner.op).__name__]
