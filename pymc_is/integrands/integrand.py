"""A user's function or event on the draws of a target."""

import copy
import threading
import zlib
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_is._types import BatchFunction
from pymc_is.doubts import Kind
from pymc_is.integrands.functions import Function, function_of, is_computable, of_other_model
from pymc_is.integrands.limit_states import limit_states_of
from pymc_is.libraries.formulas import formula_of
from pymc_is.runtime.fallbacks import final
from pymc_is.targets.atoms import stand_ins
from pymc_is.targets.density import Target
from pymc_is.targets.digests import Digests, drawn_in, is_drawn, observed_by_name
from pymc_is.targets.space import Values

_NO_UNIT = -1e300  # the log unit of terms that are all zero: finite, so differences are no NaN
_NOTHING = 1500  # below the largest log weight: twice the log of the largest double, and more
_SEEDING = 64  # draws of a batch that seed its noise: enough to differ where all are discrete


def _resolved(target: Target, f: Any, argument: str) -> Function:
    """An expression means its own graph, also where the target has a variable of the same name."""
    model, observed = target.model, observed_by_name(target.model)
    as_written = {new: old for old, new in stand_ins(model).items()}
    digests, free = Digests(observed), target.examples

    def written(name: Any) -> Variable:
        return as_written.get(model[name], model[name])

    def is_own(x: Variable) -> bool:
        same = digests(x) == digests(written(x.name))
        return same or is_drawn(x) or not is_computable(x, free, observed)

    if isinstance(f, str) and f in target.examples:
        problems = function_of(written(f), target.examples, argument, observed, is_own).problems
        return replace(function_of(f, target.examples, argument), problems=problems)
    function = function_of(f, target.examples, argument, observed, is_own)
    others = of_other_model(f, model, digests) if isinstance(f, Variable) else []
    doubts = [
        f"{argument} has {x.name!r} from another model, with other data or another definition, "
        f"and it was computed as written there. For this model's, write model[{x.name!r}]. For the "
        "other's under this posterior, use expect on a result."
        for x in others
        if not is_own(x)
    ]
    doubts += [
        f"{argument} has {x.name!r} from another model, where its distribution differs, and this "
        f"model's was used. Pass that model as model=, or write model[{x.name!r}]."
        for x in drawn_in(function.inputs)
        if x.name in free and digests.of_variable(x) != digests.of_variable(written(x.name))
    ]
    return replace(function, problems=(*function.problems, *map(Kind.AMBIGUOUS.doubt, doubts[:1])))


def weighted_terms(f: np.ndarray, log_weight: np.ndarray) -> tuple[np.ndarray, float]:
    """f·w in units of the largest, and the log of that unit. Draws are on the last axis."""
    log_weight = np.fmax(log_weight, -np.inf)
    with np.errstate(all="ignore"):
        # Where f overflows and the weight is far smaller still, their product is nothing.
        f = np.where(~np.isfinite(f) & (log_weight < log_weight.max() - _NOTHING), 0.0, f)
        logs = np.log(np.abs(f)) + log_weight
        unit = float(logs[np.isfinite(logs)].max(initial=_NO_UNIT))
        return np.sign(f) * np.exp(logs - unit), unit


class Integrand:
    def __init__(self, target: Target, f: Any, argument: str, is_event: bool = False) -> None:
        self.target, self.is_event, self._f = target, is_event, f
        self._holds = True
        self._padded: BatchFunction = lambda z: z
        #: For a part of an event: the limit states of all its branches, and which one this is.
        self._branch: tuple[BatchFunction, int] | None = None
        self.function = _resolved(target, f, argument)
        self.label = "the event" if is_event else self.function.label
        self._lock = threading.Lock()  # a user's function may keep state
        # An odd count, so that a function that indexes the wrong axis cannot pass by chance.
        count = 1 + 2 * max([3, *(n for x in target.examples.values() for n in x.shape if n < 32)])
        start = {k: np.repeat(x[..., None], count, -1) for k, x in target.space.examples.items()}
        self.shape = self(start, np.ones(count, bool)).shape[1:]
        if is_event and self.shape:
            raise ValueError(
                f"{argument} must be one truth value for each draw, and has shape {self.shape}. "
                "Combine its elements with any or all."
            )

    @final()
    def __call__(self, values: Values, held: np.ndarray) -> np.ndarray:
        """The function at the `held` draws, and zero at the others. Draws are on the first axis."""
        if not held.any():
            return np.zeros((len(held), *self.shape))
        if not held.all():
            values = {name: x[..., held] for name, x in values.items()}
        target, n = self.target, int(held.sum())
        # A Deterministic may be random. Each batch then needs noise of its own.
        seeds = [zlib.crc32(x[..., -_SEEDING:].tobytes()) for x in values.values()]
        rng = np.random.default_rng(seeds)
        derived = target.derived(values, self.function.names, rng)
        # A name means what it does in a result. An expression belongs to the PyMC model.
        if (formula := formula_of(target.model)) and not isinstance(self._f, Variable):
            moved = formula.shifted(values, -1)
            derived = {name: moved.get(name, x) for name, x in derived.items()}
        with np.errstate(all="ignore"):
            kind = {name: target.model[name].type.dtype for name in derived}
            typed = {k: x if "float" in kind[k] else x.astype(kind[k]) for k, x in derived.items()}
        with self._lock:
            some = self.function({k: np.moveaxis(x, -1, 0) for k, x in typed.items()}, n)
        if self.is_event and some.dtype != bool and not np.isin(some, (0, 1)).all():
            raise ValueError(
                "event must be true or false at each draw, such as x > 3. For other functions use "
                "integrate or expect."
            )
        result = np.zeros((len(held), *some.shape[1:]))
        result[held] = some if self._holds else some == 0
        if self._branch is not None:
            limit_states = np.fmax(self._branch[0](target.space.flatten(values)), -np.inf)
            result[held] *= limit_states.argmax(axis=0) == self._branch[1]
        return result

    def uses(self, names: Collection[str]) -> bool:
        """Whether the function depends on one of these free variables."""
        model = self.target.model
        seen = ancestors([model[name] for name in self.function.names], model.basic_RVs)
        return any(variable.name in names for variable in seen)

    def on(self, padded: BatchFunction) -> "Integrand":
        """For points of a marginal, which `padded` makes whole."""
        other = copy.copy(self)
        other._padded = padded
        return other

    def complement(self) -> "Integrand":
        """The event that this one fails."""
        other = copy.copy(self)
        other._holds, other.label = not self._holds, "the event's complement"
        return other

    def parts(self) -> list["Integrand"]:
        """Disjoint parts of this event: each is where one branch's limit state is largest."""
        limit_states = self.limit_states()
        if limit_states is None:
            return [self]
        parts = [copy.copy(self) for _ in limit_states(self.target.space.initial_point[:, None])]
        for index, part in enumerate(parts):
            part._branch = limit_states, index
        return parts if len(parts) > 1 else [self]

    def log_size(self, z: np.ndarray, logp: np.ndarray) -> np.ndarray:
        """log(|f| · density) from the log density; for an array, with its largest element."""
        sizes = np.abs(self(self.target.space.natural(self._padded(z)), logp > -np.inf))
        with np.errstate(all="ignore"):
            return logp + np.log(sizes.reshape(len(logp), -1).max(axis=1))

    def limit_states(self) -> BatchFunction | None:
        branch = self._branch or (limit_states_of(self.target, self._f, self._holds), None)
        limit_states, index = branch
        if limit_states is None:
            return None
        return lambda z: limit_states(self._padded(z))[slice(None) if index is None else [index]]
