"""Free variables with point masses, rewritten as functions of variables that have none.

PyMC's log density of such a variable is a probability at some values and a density at the others,
which no weight can use. But its draws are a function of ordinary ones: a censored variable is a
latent one, clipped; a spike and slab is a choice between a constant and a latent one. Those are
sampled in its place, and it becomes a Deterministic.
"""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from types import MethodType
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.mixture import MixtureTransformWarning
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import walk

from pymc_is.engine import nodes
from pymc_is.runtime.locks import FOREIGN_CODE
from pymc_is.targets.digests import takes_generator

#: Elementwise steps that can be constant over a range of their argument.
_FLAT_STEPS = frozenset(
    ("Clip", "Maximum", "Minimum", "Switch", "Sign", "Floor", "Ceil", "Trunc", "IntDiv")
) | {"RoundHalfToEven", "RoundHalfAwayFromZero"}

Swaps = dict[Any, Any]


def may_have_atoms(rv: Any) -> bool:
    """Whether the way `rv` is drawn can give one real value a positive probability.

    This is read from the graph, as draws would miss an atom that only the data make likely.
    """
    if not _is_real(rv):
        return False
    if _is_formula(rv.owner.op):
        return _is_flat_somewhere(_inlined(rv))
    kind = type(rv.owner.op).__name__
    if "PartialObserved" in kind:  # missing data, whose whole distribution has a name
        return may_have_atoms(rv.owner.inputs[0])
    if "Scan" in kind:
        steps = [x for x in rv.owner.op.inner_outputs if _is_real(x) and _draws_in(x)]
        return any(map(_is_flat_somewhere, steps))
    return any(may_have_atoms(x) for x in rv.owner.inputs if _is_draw(x))


def is_custom(rv: Any) -> bool:
    op = getattr(rv.owner.op, "core_op", rv.owner.op)
    own = type(op).__module__.split(".")[0] in ("pymc", "pytensor", "pymc_is")
    return not own or any("Custom" in kind.__name__ for kind in type(op).__mro__)


def without_atoms(model: pm.Model) -> pm.Model:
    """`model` itself, or an equivalent one in which its variables with atoms are Deterministics."""
    taken = set(model.named_vars)
    swaps: Swaps = {}
    latents: dict[Any, list[Any]] = {}
    for rv in model.free_RVs:
        # A transform would have to act on the atoms, and is refused with what cannot be opened.
        if model.rvs_to_transforms.get(rv) is not None or not may_have_atoms(rv):
            continue
        if (formula := _opened(rv)) is None:
            continue
        formula, own = _with_named_draws(formula, rv.name, taken)
        formula = rv.type.filter_variable(formula.astype(rv.type.dtype)).copy(name=rv.name)
        swaps[rv], *latents[rv] = substituted([formula, *own], swaps)
    return _rebuilt(model, swaps, latents) if latents else model


def stand_ins(model: pm.Model) -> Swaps:
    """For a model from `without_atoms`, what has replaced each of the user's variables."""
    return vars(model).get("_stand_ins", {})


def latent_of(rv: Variable) -> str | None:
    """The name of the variable with atoms in whose place `rv` is sampled."""
    return getattr(rv.tag, "latent_of", None)


def substituted(outputs: Sequence[Any], swaps: Swaps) -> list[Any]:
    """`outputs` with `swaps` made. What is copied on the way keeps its name, and joins `swaps`."""
    for node in _nodes_in_order(outputs, swaps):
        if any(x in swaps for x in node.inputs):
            copy = node.clone()
            copy.inputs = [swaps.get(x, x) for x in node.inputs]
            for old, new in zip(node.outputs, copy.outputs, strict=True):
                swaps.setdefault(old, new)
    return [swaps.get(x, x) for x in outputs]


def _nodes_in_order(outputs: Sequence[Any], ends: Swaps) -> list[Any]:
    def owners(variables: Sequence[Any]) -> list[Any]:
        return [x.owner for x in variables if x.owner and x not in ends]

    return nodes.in_order(owners(outputs), args=lambda node: owners(node.inputs))


def _is_real(x: Any) -> bool:
    return getattr(x.type, "dtype", "").startswith("float")


def _is_draw(x: Any) -> bool:
    """Whether `x` is a distribution that is no variable of the model."""
    if x.owner is None or x.name or not hasattr(x.type, "dtype"):
        return False
    return takes_generator(x) or isinstance(x.owner.op, MeasurableOp)


def _is_formula(op: Any) -> bool:
    """Whether `op` is no more than its inner graph, as opposed to a family with its own density."""
    kinds = " ".join(kind.__name__ for kind in type(op).__mro__)
    inlines = getattr(op, "inline_logprob", False) or "Custom" in kinds or "DiracDelta" in kinds
    return hasattr(op, "inner_outputs") and inlines


def _inlined(rv: Any) -> Any:
    op = rv.owner.op
    output = op.inner_outputs[rv.index]
    swaps = dict(zip(op.inner_inputs, rv.owner.inputs, strict=True))
    # An inner graph may be frozen, so every node is built anew.
    for node in _nodes_in_order([output], swaps):
        inputs = [swaps.get(x, x) for x in node.inputs]
        copy = Apply(node.op, inputs, [x.type() for x in node.outputs])
        swaps.update(zip(node.outputs, copy.outputs, strict=True))
    return swaps.get(output, output)


def _steps_in(formula: Any) -> Iterator[Any]:
    """What the value of `formula` is computed from, back to draws and the model's variables."""

    def arguments(x: Any) -> Any:
        ends = x.owner is None or x.name or _is_draw(x) or "Shape" in type(x.owner.op).__name__
        return None if ends else x.owner.inputs

    return walk([formula], arguments)  # type: ignore[return-value]


def _draws_in(formula: Any) -> list[Any]:
    return [x for x in _steps_in(formula) if _is_draw(x)]


def _is_flat_somewhere(formula: Any) -> bool:
    draws = _draws_in(formula)
    if not draws or any(not _is_real(x) or may_have_atoms(x) for x in draws):
        return True
    for x in _steps_in(formula):
        op = x.owner and x.owner.op
        step = type(getattr(op, "scalar_op", None)).__name__.removeprefix("Scalar")
        reduces = hasattr(op, "axis") or hasattr(op, "dims")
        if (not _is_real(x) or (step in _FLAT_STEPS and not reduces)) and _draws_in(x):
            return True
    return False


def _opened(rv: Any) -> Any:
    """`rv` as a formula of draws without atoms, or None."""
    if _is_formula(rv.owner.op):
        formula = _inlined(rv)
    elif any("MixtureRV" in kind.__name__ for kind in type(rv.owner.op).__mro__):
        formula = _chosen(rv)
    else:
        return None
    while draw := next(([x] for x in _draws_in(formula) if may_have_atoms(x)), None):
        if (inner := _opened(draw[0])) is None:
            return None
        (formula,) = substituted([formula], {draw[0]: inner.astype(draw[0].type.dtype)})
    has_scan = any("Scan" in type(x.owner.op).__name__ for x in _draws_in(formula))
    return None if has_scan else formula


def _chosen(mixture: Any) -> Any:
    """A mixture, as the component that a categorical draw picks."""
    _, weights, *components = mixture.owner.inputs
    core = components[0].owner.op.ndim_supp
    batch = mixture.ndim - core
    known = mixture.type.shape[:batch]
    size = tuple(components[0].shape[i] if n is None else n for i, n in enumerate(known))
    choice = pm.Categorical.dist(weights, size=size)
    choice.tag.role = "component"
    if len(components) == 1:
        picked = pt.eq(choice[..., None], pt.arange(weights.shape[-1]))
        return pt.switch(pt.shape_padright(picked, core), components[0], 0).sum(axis=batch)
    value = components[0]
    for i, component in enumerate(components[1:], 1):
        value = pt.switch(pt.shape_padright(pt.eq(choice, i), core), component, value)
    return value


def _with_named_draws(formula: Any, name: str, taken: set[str]) -> tuple[Any, list[Any]]:
    """`formula` with a new variable for each draw, which no other use of that `.dist()` shares."""
    draws = set(_draws_in(formula))
    ordered = [x for node in _nodes_in_order([formula], {}) for x in node.outputs if x in draws]
    swaps: Swaps = {}
    for draw in ordered:
        node = draw.owner.clone()
        inputs = substituted(node.inputs, swaps)
        generator = pytensor.shared(np.random.default_rng(0))
        node.inputs = [generator if x.type == generator.type else x for x in inputs]
        latent = swaps[draw] = node.outputs[draw.index]
        stem = f"{name}_{getattr(draw.tag, 'role', 'latent')}"
        names = itertools.chain([stem], (f"{stem}_{i}" for i in itertools.count(2)))
        latent.name = next(candidate for candidate in names if candidate not in taken)
        latent.tag.latent_of = name
        taken.add(latent.name)
    return substituted([formula], swaps)[0], [swaps[draw] for draw in ordered]


def second_handle(model: pm.Model) -> pm.Model:
    """A shallow copy, whose own methods are bound to it and not to `model`."""
    twin = object.__new__(type(model))
    for key, value in vars(model).items():
        bound = isinstance(value, MethodType) and value.__self__ is model
        vars(twin)[key] = MethodType(value.__func__, twin) if bound else value
    return twin


def _rebuilt(model: pm.Model, swaps: Swaps, latents: dict[Any, list[Any]]) -> pm.Model:
    originals = list(model.named_vars.values())
    new = dict(zip(originals, substituted(originals, swaps), strict=True))
    added = pm.Model(model=None)
    with FOREIGN_CODE, warnings.catch_warnings():
        warnings.simplefilter("ignore", MixtureTransformWarning)
        for latent in itertools.chain(*latents.values()):
            added.register_rv(latent, latent.name)
    own = vars(twin := second_handle(model))
    for key in ("rvs_to_values", "rvs_to_transforms", "rvs_to_initial_values"):
        kept = {new[rv]: x for rv, x in getattr(model, key).items() if rv not in latents}
        own[key] = kept | dict(getattr(added, key))
    own["values_to_rvs"] = {value: rv for rv, value in own["rvs_to_values"].items()}
    named = {x.name: x for x in (*new.values(), *added.free_RVs)}
    own["named_vars"] = type(model.named_vars)(named)
    own["free_RVs"] = [x for rv in model.free_RVs for x in latents.get(rv, [new[rv]])]
    own["deterministics"] = [new[x] for x in (*latents, *model.deterministics)]
    own["observed_RVs"] = [new[x] for x in model.observed_RVs]
    own["potentials"] = [new[x] for x in model.potentials]
    own["_stand_ins"] = {old: x for old, x in new.items() if x is not old}
    return twin
