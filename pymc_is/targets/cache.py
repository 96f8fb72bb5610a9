"""One `Target` for each model, rebuilt when the model or its data change.

A model with a black box is rebuilt for every call, since nothing shows whether that has changed.
"""

import operator
import weakref
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs
from scipy import sparse

from pymc_is import _compat
from pymc_is.engine import structure, variables_in
from pymc_is.libraries.formulas import Formula, is_bambi, pymc_model
from pymc_is.targets.atoms import second_handle
from pymc_is.targets.density import Target
from pymc_is.targets.digests import array_in, drawn_in
from pymc_is.targets.placeholders import refuse_own_steps


@dataclass
class _Entry:
    parts: list[Any]
    #: What users' own functions wrote when they were last called, and the initial values.
    written: tuple
    #: Shared variables and constants, each with a copy. A constant may be a view of a user's array.
    data: dict[Any, Any]
    targets: dict[str | None, Target]
    #: PyMC's terms of the log density. They still hold after `pm.set_data`.
    terms: list[Any] | None = None

    def watch(self, graph: Iterable[Any]) -> None:
        for source in variables_in([x for x in graph if isinstance(x, Variable)]):
            if source not in self.data and (value := array_in(source)) is not None:
                self.data[source] = value.copy()

    def has_same_graph(self, parts: list[Any], written: tuple) -> bool:
        same_parts = len(parts) == len(self.parts) and all(map(operator.is_, parts, self.parts))
        return same_parts and written == self.written and self.has_same(Constant)

    def has_same(self, kind: type) -> bool:
        pairs = self.data.items()
        return all(_same(array_in(x), value) for x, value in pairs if isinstance(x, kind))


_ENTRIES: "weakref.WeakKeyDictionary[pm.Model, _Entry]" = weakref.WeakKeyDictionary()
_INSIDE: "weakref.WeakKeyDictionary[pm.Model, pm.Model]" = weakref.WeakKeyDictionary()


def owner_of(expression: Variable) -> pm.Model | None:
    """A model that was sampled, and has the random variables of `expression`."""
    named = drawn_in([expression])
    owners = (m for m in list(_ENTRIES) if all(m.named_vars.get(x.name) is x for x in named))
    return next(owners, None) if named else None


def model_from(model: Any, argument: str = "model") -> pm.Model:
    """`model`, or else the one whose `with` block this is."""
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
        if model is None:
            raise TypeError("No model was found. Call this inside `with model:`, or pass model=.")
    if is_bambi(model):
        return _inside(model)
    if not isinstance(model, _compat.Model):
        kind = type(model).__name__
        raise TypeError(f"{argument} must be a pm.Model or a Bambi model, not {kind}.")
    return model


def _inside(model: Any) -> pm.Model:
    """A Bambi model's PyMC model with its `Formula`, apart from the one that a user can pass."""
    if (inner := pymc_model(model)) not in _INSIDE:
        _INSIDE[inner] = stand_in(inner)
        vars(_INSIDE[inner])["pymc_is_formula"] = Formula.of(model)
    return _INSIDE[inner]


def target_of(model: Any, backend: str | None = None) -> Target:
    model = model_from(model).root
    if not model.free_RVs:
        raise ValueError("The model has no free variable to sample. Add one, such as pm.Flat.")
    refuse_own_steps(model)
    by_rv = (model.rvs_to_values, model.rvs_to_transforms, model.rvs_to_initial_values)
    parts = [x for table in (model.named_vars, *by_rv, model.coords) for x in table.values()]
    parts += [*model.free_RVs, *model.potentials, *model.deterministics]
    terms, starts = _written_by_users(model), model.rvs_to_initial_values.values()
    shared = [x for x in graph_inputs(terms) if isinstance(x, SharedVariable)]
    arrays = [np.asarray(x).tobytes() for x in starts if isinstance(x, np.ndarray | list)]
    written = structure([], terms), shared, arrays
    entry = _ENTRIES.pop(model, None)
    if entry is not None and not entry.has_same_graph(parts, written):
        entry = None
    if entry is None or not entry.has_same(SharedVariable):
        entry = _Entry(parts, written, {}, {}, entry.terms if entry else None)
        entry.watch(parts)
    if backend not in entry.targets:
        entry.targets[backend] = target = Target(stand_in(model), backend, entry.terms)
        entry.terms = target.written_terms
        entry.watch([*target.terms.sources, *(entry.terms or ())])
    if not entry.targets[backend].has_black_box:
        _ENTRIES[model] = entry
    return entry.targets[backend]


def _written_by_users(model: pm.Model) -> list[Any]:
    """The terms that a user's function writes, which can read any Python variable."""
    custom = [rv for rv in dict.fromkeys(model.basic_RVs) if _is_custom(rv, model)]
    try:
        return model.logp(custom, sum=False) if custom else []
    except (ValueError, NotImplementedError, RuntimeError):
        return []  # `Target` says what is wrong


def _is_custom(rv: Any, model: pm.Model) -> bool:
    others, transform = model.basic_RVs, model.rvs_to_transforms.get(rv)
    steps = [x.owner for x in ancestors(rv.owner.inputs, others) if x.owner and x not in others]
    ops = [getattr(step.op, "base_rv_op", step.op) for step in (rv.owner, *steps)]
    links = getattr(transform, "transform_list", [transform] if transform else [])
    code = [*map(type, [*ops, *links]), *(x.args_fn for x in links if hasattr(x, "args_fn"))]
    foreign = (x.__module__.partition(".")[0] not in ("pymc", "pytensor", "abc") for x in code)
    return any("CustomDist" in type(op).__name__ for op in ops) or any(foreign)


def stand_in(model: pm.Model) -> pm.Model:
    """A second handle on the same variables. Keeping `model` itself would keep its entry alive."""
    twin = second_handle(model)
    # PyMC 5's `sample_posterior_predictive` adds to this list each time.
    observed = [rv for rv in dict.fromkeys(model.observed_RVs) if rv in model.rvs_to_values]
    vars(twin)["observed_RVs"] = type(model.observed_RVs)(observed)
    return twin


def _same(a: Any, b: Any) -> bool:
    if sparse.issparse(a):
        return a.shape == b.shape and (a != b).nnz == 0
    return np.array_equal(a, b) or np.array_equal(a, b, equal_nan=a.dtype.kind == "f")
