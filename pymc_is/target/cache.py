"""One `Target` for each model, rebuilt when the model or its data change."""

import weakref
from dataclasses import dataclass
from types import MethodType
from typing import Any

import numpy as np
import pymc as pm
from scipy import sparse

from pymc_is import _compat
from pymc_is.engine.function import data_of
from pymc_is.target.density import Target


@dataclass(frozen=True)
class _Entry:
    parts: list[Any]
    data: list[tuple[Any, Any]]
    targets: dict[str | None, Target]

    def is_current(self, parts: list[Any]) -> bool:
        return (
            len(parts) == len(self.parts)
            and all(a is b for a, b in zip(parts, self.parts, strict=True))
            and all(_same(shared.get_value(borrow=True), value) for shared, value in self.data)
        )


_ENTRIES: "weakref.WeakKeyDictionary[pm.Model, _Entry]" = weakref.WeakKeyDictionary()


def model_from(model: Any, argument: str = "model") -> pm.Model:
    """`model`, or else the one whose `with` block this is."""
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
        if model is None:
            raise TypeError("No model was found. Call this inside `with model:`, or pass model=.")
    if not isinstance(model, _compat.Model):
        raise TypeError(
            f"{argument} must be a pm.Model, not a {type(model).__name__}. For a Bambi model, "
            "call its build() and pass its backend.model."
        )
    return model


def target_of(model: Any, backend: str | None = None) -> Target:
    model = model_from(model).root
    if not model.free_RVs:
        raise ValueError("The model has no free variable to sample. Add one, such as pm.Flat.")
    parts = [
        *model.named_vars.values(),
        *model.rvs_to_values.values(),
        *model.rvs_to_transforms.values(),
        *model.rvs_to_initial_values.values(),
        *model._coords.values(),
    ]
    entry = _ENTRIES.get(model)
    if entry is None or not entry.is_current(parts):
        graph = [*model.named_vars.values(), *model.rvs_to_values.values()]
        entry = _Entry(parts, [(shared, shared.get_value()) for shared in data_of(graph)], {})
        _ENTRIES[model] = entry
    if backend not in entry.targets:
        entry.targets[backend] = Target(_stand_in(model), backend)
    return entry.targets[backend]


def _stand_in(model: pm.Model) -> pm.Model:
    """A second handle on the same variables. Keeping `model` itself would keep its entry alive."""
    twin = object.__new__(type(model))
    for key, value in vars(model).items():
        bound = isinstance(value, MethodType) and value.__self__ is model
        vars(twin)[key] = MethodType(value.__func__, twin) if bound else value
    return twin


def _same(a: Any, b: Any) -> bool:
    if sparse.issparse(a):
        return a.shape == b.shape and (a != b).nnz == 0
    return np.array_equal(a, b, equal_nan=np.asarray(a).dtype.kind == "f")
