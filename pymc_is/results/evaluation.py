"""A user's function at the draws of a result, whose model may have changed since they were made.

A stored variable is read while its graph and its data are those that it was computed from. Else a
Deterministic is computed again from the free variables, and a random variable becomes a doubt.
"""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_is import _compat
from pymc_is.doubts import Doubt, Doubts, Kind
from pymc_is.integrands import functions
from pymc_is.libraries.formulas import formula_of
from pymc_is.results.record import WeightedDraws
from pymc_is.results.sources import changed_observations, same_numbers
from pymc_is.targets.cache import model_from, owner_of, target_of
from pymc_is.targets.digests import Digests, drawn_in, has_black_box, is_drawn, observed_by_name
from pymc_is.targets.traces import free_values, is_on_bambis_scales

_log = logging.getLogger("pymc.pymc_is")

#: Draws, from its least value to its largest, at which a Deterministic is computed again where no
#: digest can vouch for it. All of them could take a black box minutes.
_TRIED = 32
_PLACEHOLDERS = ("FlatRV", "HalfFlatRV")  # by which a model for predictions takes fitted variables
_SINGLE_PRECISION = 1e-6  # in which a user may have saved the draws


@dataclass(frozen=True)
class Evaluated:
    """`values` has the draws on its first axis. `variable` is the stored one that they are."""

    values: np.ndarray
    label: str
    problems: Doubts = ()
    variable: str | None = None


def evaluated(
    f: Any, idata: _compat.InferenceData, result: WeightedDraws, model: Any = None, label: str = "f"
) -> Evaluated:
    """`f` at each weighted draw of `result`, which was read from `idata`."""
    if result.record.predicted:
        return _of_prediction(f, idata, result, label)
    asked = model is not None
    model = model_from(model) if asked else pm.Model.get_context(error_if_none=False)
    draws = {name: result.draws_of(name) for name in result.values}
    if model and isinstance(f, str) and f not in draws:
        f = model[f] if f in [x.name for x in model.deterministics] else f
    if isinstance(f, Variable) and is_on_bambis_scales(idata):
        draws = _inner_draws(idata, model)
    elif isinstance(f, Variable) and model is None:
        model = owner_of(f)  # which alone knows its observations and coords
    stored = _Stored(idata, result, draws, model and model.root, asked)
    if isinstance(f, Variable):
        return stored.expression(f)
    function = functions.function_of(f, stored.examples, label)
    settled = [result.record.digests.get("of_data", {}).get(name) for name in function.names]
    if settled and all(settled):
        function = replace(function, problems=functions.about_data(settled[0], function.label))
    return stored.by_names(function)


def _of_prediction(
    f: Any, idata: _compat.InferenceData, result: WeightedDraws, label: str
) -> Evaluated:
    """No model has a prediction's data, so every name and every variable means the stored one."""
    stored = _Stored(idata, result, {k: result.draws_of(k) for k in result.values}, None, False)
    if isinstance(f, Variable):
        held = [x for x in ancestors([f]) if x.name in stored.draws]
        for x in ancestors([f], held):
            own = (
                zip(x.type.shape, stored.examples[x.name].shape, strict=False) if x in held else ()
            )
            is_stale = isinstance(x, SharedVariable) and hasattr(x.type, "dtype")
            if is_stale or any(a not in (None, b) for a, b in own) or is_on_bambis_scales(idata):
                raise ValueError(
                    "An expression has the model's own data, shapes and scales, and a prediction "
                    f"may have others. Write {label} as a name or a NumPy function."
                )
    function = functions.function_of(f, stored.examples, label, is_read=lambda x: True)
    return stored._run(function, [])


@dataclass(frozen=True)
class _Stored:
    """A result's draws beside a model, which was `asked` for or is that of the `with` block."""

    idata: _compat.InferenceData
    result: WeightedDraws
    draws: dict[str, np.ndarray]
    model: pm.Model | None
    asked: bool

    @cached_property
    def examples(self) -> dict[str, np.ndarray]:
        best = int(self.result.weights.relative.argmax())
        return {name: np.asarray(x[best]) for name, x in self.draws.items()}

    @cached_property
    def _observed(self) -> dict[str, Any]:
        return observed_by_name(self.model)

    @cached_property
    def _digests(self) -> Digests:
        stored: Any = _compat.groups_of(self.idata).get("observed_data", {})
        return Digests(self._observed if self.model else {k: stored[k].values for k in stored})

    def expression(self, f: Variable) -> Evaluated:
        problems = [_redrawn(x.name) for x in self._drawn_in([f]) if self._has_changed(x)]
        try:
            function = functions.function_of(f, self.examples, "f", self._observed, self._is_read)
        except (AssertionError, IndexError, ValueError) as error:
            if not problems:
                raise
            raise ValueError(problems[0].text) from error  # its draws have another shape
        for x in function.inputs:
            if self._has_changed(x) and not is_drawn(x):
                raise ValueError(
                    f"{x.name!r} has other data or another definition than when idata was drawn. "
                    "To compute it again, pass model= if it uses an observed variable, and sample "
                    "without var_names if idata lacks the free variables."
                )
        if self.model is not None:
            others = functions.of_other_model(f, self.model, self._digests)
            if others and self._follows(others) and not self._has_changed(others[0]):
                problems.append(_of_other_model(others[0].name))
        return self._run(function, problems)

    def by_names(self, function: functions.Function) -> Evaluated:
        """A name means the model's variable if that is clear, and else the stored one."""
        if self.model is None or is_on_bambis_scales(self.idata):
            return self._run(function, [])
        known = [self.model[name] for name in function.names if name in self.model.named_vars]
        changed = [x.name for x in self._drawn_in(known) if self._has_changed(x)]
        if not (stale := [x for x in known if not (is_drawn(x) or self._is_current(x))]):
            if not changed or not (self.asked or self._follows([])):
                return self._run(function, [])
            if self.asked or not all(map(is_drawn, known)):
                return self._run(function, [_redrawn(name) for name in changed])
            _log.warning(f"The draws of {changed[0]!r} are those of the model as it was fitted.")
            return self._run(function, [])
        if not self._follows(stale):
            return self._run(function, [_ambiguous(stale[0].name)])
        if not self.asked:
            _log.warning(
                f"{', '.join(repr(x.name) for x in stale)} is computed for the model's present "
                "data. For the values that idata holds, call this outside the with block."
            )
        anew = {x.name: self.expression(x) for x in stale}
        stored = replace(self, draws=self.draws | {k: x.values for k, x in anew.items()})
        problems = [*map(_redrawn, changed), *(p for x in anew.values() for p in x.problems)]
        found = stored._run(function, problems)
        return replace(found, variable=None) if found.variable in anew else found

    def _drawn_in(self, variables: list[Variable]) -> list[Variable]:
        return [x for x in drawn_in(variables) if x.name in self.draws]

    def _follows(self, variables: list[Variable]) -> bool:
        """Whether the user means the model: in a `with` block, only after an intervention on these
        variables. With other observations or another graph, it may be that of another fit."""
        assert self.model is not None
        own = [self.model[x.name] for x in variables]
        return self.asked or (
            all(map(self._is_intervened, own)) and not changed_observations(self.model, self.idata)
        )

    def _is_read(self, x: Variable) -> bool:
        """Whether the stored draws stand for `x` in an expression."""
        if is_drawn(x) or not functions.is_computable(x, self.examples, self._observed):
            return True
        return x.name in self.result.record.known_digests and self._is_current(x)

    def _has_changed(self, x: Variable) -> bool:
        if is_drawn(x) and self._is_relabelled(x):
            return True
        if type(x.owner and x.owner.op).__name__ in _PLACEHOLDERS:
            return False
        digest = self.result.record.known_digests.get(x.name)
        return self._is_intervened(x) if digest is None else digest != self._digests.of_variable(x)

    def _is_relabelled(self, x: Variable) -> bool:
        """Whether the model's coords now give its elements to other groups."""
        if self.model is None or self.model.named_vars.get(x.name) is not x:
            return False
        then = _compat.groups_of(self.idata)["weighted_draws"].indexes
        now = {k: self.model.coords.get(k) for k in self.model.named_vars_to_dims.get(x.name, ())}
        pairs = ((new, then[dim]) for dim, new in now.items() if new is not None and dim in then)
        return any(list(map(str, pd.Index(new))) != list(map(str, old)) for new, old in pairs)

    def _is_current(self, x: Variable) -> bool:
        if self._has_changed(x):
            return False
        vouched = x.name in self.result.record.known_digests and not has_black_box([x])
        if vouched or not functions.is_computable(x, self.examples, self._observed):
            return True
        function = functions.function_of(x, self.examples, "f", self._observed, is_drawn)
        held = np.flatnonzero(self.result.weights.relative)
        first = self.draws[x.name].reshape(self.result.labels.size, -1)[held, :1].sum(axis=1)
        some = held[np.argsort(first)[np.linspace(0, len(held) - 1, _TRIED).astype(int)]]
        now = function({name: self.draws[name][some] for name in function.names}, len(some))
        then = self.draws[x.name][some]
        slack = _SINGLE_PRECISION * np.nanmax(np.abs(then), initial=0)
        return now.shape == then.shape and np.allclose(now, then, 0, slack, equal_nan=True)

    def _is_intervened(self, x: Variable) -> bool:
        """Whether `x` uses data that had other values, or that were a variable."""
        then: Any = _compat.groups_of(self.idata).get("constant_data", {})
        return any(
            y.name in self.draws or not same_numbers(y.get_value(), then[y.name].values)
            for y in ancestors([x])
            if isinstance(y, SharedVariable) and (y.name in then or y.name in self.draws)
        )

    def _run(self, function: functions.Function, problems: list[Doubt]) -> Evaluated:
        held, draws = self.result.weights.relative > 0, self.draws
        if not held.all():  # a draw of no weight may lie where f is undefined, so f never sees it
            draws = {name: draws[name][held] for name in function.names}
        values = some = function(draws, int(held.sum()))
        if not held.all():
            values = np.zeros((len(held), *some.shape[1:]), some.dtype)
            values[held] = some
        variable = next((name for name in function.names if _is_same(some, draws[name])), None)
        return Evaluated(values, function.label, (*function.problems, *problems), variable)


def _is_same(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether they are one array. Equal values would be no proof: both may never have been hit."""
    first, second = ((x.ctypes.data, x.shape, x.strides, x.dtype) for x in (a, b))
    return first == second


def _redrawn(name: str) -> Doubt:
    return Kind.AMBIGUOUS.doubt(
        f"The distribution of {name!r} has changed since idata was drawn, through new data or "
        "coords, an intervention or another model, and its draws do not follow. Use pmis.reweight "
        "for a new prior, or pmis.predict to draw it anew."
    )


def _ambiguous(name: str) -> Doubt:
    return Kind.AMBIGUOUS.doubt(
        f"{name!r} was stored for other data or another definition than the model of this with "
        "block has, and this estimate is of the stored one. Pass model= for that model's, or call "
        "this outside the block."
    )


def _of_other_model(name: str) -> Doubt:
    return Kind.AMBIGUOUS.doubt(
        f"f uses {name!r} as it was fitted, and the model has another. For that one, take the "
        f"variable from the model, as in model[{name!r}]."
    )


def _inner_draws(idata: _compat.InferenceData, model: Any) -> dict[str, np.ndarray]:
    """An expression belongs to the PyMC model inside a Bambi one, whose scales differ."""
    if model is None or formula_of(model) is None:
        raise ValueError(
            "The result is on Bambi's scales, and the expression is not. Pass the Bambi model as "
            "model=, or write f as a name or a NumPy function."
        )
    values = free_values(target_of(model).space, idata, "weighted_draws", "idata")
    return {name: np.moveaxis(x, -1, 0) for name, x in values.items()}
