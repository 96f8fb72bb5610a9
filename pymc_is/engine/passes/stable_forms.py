"""Compositions of functions in forms that neither overflow nor lose their digits.

PyTensor has such rules, but a parameter check, a switch or an index between the two functions
hides the pattern, and some come only with its last and slowest rewrites. These look through.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np

from pymc_is.engine.ir import nodes
from pymc_is.engine.ir.lookups import take_by_point
from pymc_is.engine.ir.nodes import Node, apply
from pymc_is.engine.ir.rewriting import rebuilt

_DEEPEST = 8  # steps between the two functions; a long chain would be searched to its start
_ERFC_IS_SMALL = 1.0  # from here on erfcx serves, which overflows for negative numbers


def stable_form(node: Node) -> Node | None:
    """A rule for `rewritten`."""
    is_named = node.op == "map" and isinstance(node.param, str)
    found = composed(node.param, node.args[0]) if is_named else None
    return found and nodes.reshape(found, node.shape)


def composed(name: str, x: Node, depth: int = 0) -> Node | None:
    """A stable form of the function `name` of `x`, in the shape of `x`, if there is one."""
    if name not in _RULES or depth > _DEEPEST or x.constant or x.boolean:
        return None
    depth += 1
    if x.op in ("reshape", "broadcast", "take") or x.param is take_by_point:
        inner = composed(name, x.args[0], depth)
        return inner and rebuilt(x, [inner, *x.args[1:]])
    if x.applies("where"):
        found = [composed(name, branch, depth) for branch in x.args[1:]]
        if not any(found):
            return None
        branches = (new or _plainly(name, old) for new, old in zip(found, x.args[1:], strict=True))
        return apply("where", x.args[0], *branches)
    found_here = _RULES[name](x, depth)
    return found_here and nodes.broadcast(found_here, x.shape)


def product(factors: Sequence[Node]) -> Node:
    """The product, with its exponentials as one: each alone may overflow."""
    powers = [x.args[0] for x in factors if x.applies("exp")]
    if len(powers) > 1:
        others = [x for x in factors if not x.applies("exp")]
        factors = [*others, apply("exp", reduce(Node.__add__, powers))]
    return reduce(Node.__mul__, factors)


def quotient(a: Node, b: Node) -> Node:
    """The quotient, with exponentials above and below as one."""
    if b.applies("exp"):
        factors = a.args if a.applies("mul") else (a,)
        if any(x.applies("exp") for x in factors):
            return product([*factors, apply("exp", -b.args[0])])
    return a / b


def log_sum_exp(x: Node, axes: tuple[int, ...]) -> Node:
    """With length-one axes in place of `axes`."""
    if len(axes) == 1 and x.shape[axes[0]] == 2:
        places = np.split(nodes.positions(x), 2, axes[0])
        return apply("logaddexp", *(nodes.take(x, place) for place in places))
    top = apply("pivot", nodes.keep_axes(nodes.reduce("max", x, axes), x.shape, axes))
    total = nodes.reduce("sum", apply("exp", x - top), axes)
    return top + apply("log", nodes.keep_axes(total, x.shape, axes))


def _plainly(name: str, x: Node) -> Node:
    return apply("log1p", -x) if name == "log1m" else apply(name, x)


def _negated(x: Node) -> Node | None:
    negates = x.applies("neg") or (x.applies("mul") and x.args[0].equals(-1))
    return x.args[-1] if negates else None


def _if(condition: Node, x: Node) -> Node:
    """An identity must not define what was undefined."""
    return apply("where", condition, x, np.nan)


def _log(x: Node, depth: int) -> Node | None:
    a, b = (x.args[0], x.args[-1]) if x.args else (x, x)
    if x.op == "reduce" and x.param[0] == "sum":
        inner = composed("log", a, depth)
        return inner and nodes.reshape(log_sum_exp(inner, x.param[1]), x.shape)
    match x.param if x.op == "map" else None:
        case "exp":
            return a
        case "sigmoid":
            return -apply("softplus", -a)
        case "erfc":
            small, tail = apply("gt", a, _ERFC_IS_SMALL), apply("maximum", a, _ERFC_IS_SMALL)
            scaled = apply("log", apply("erfcx", tail)) - apply("square", tail)
            body = apply("erf", apply("minimum", a, _ERFC_IS_SMALL))
            return apply("where", small, scaled, apply("log1p", -body))
        case "sub" if a.equals(1):
            return composed("log1m", b, depth)
        case "add" | "mul" | "div":
            # A positive factor changes no sign, so the other part may have any.
            scales = x.param != "add" and any(p.constant and (p.param > 0).all() for p in (a, b))
            logs = [_log_of_part(p, depth, any_sign=scales) for p in (a, b)]
            if logs[0] and logs[1]:
                return apply({"add": "logaddexp", "mul": "add", "div": "sub"}[x.param], *logs)
        case "sqrt":
            inner = composed("log", a, depth)
            return inner and 0.5 * inner
        case "pow" if a.applies("exp"):
            return a.args[0] * b
    return None


def _log_of_part(x: Node, depth: int, any_sign: bool) -> Node | None:
    if x.constant:
        return apply("log", x) if (x.param >= 0).all() else None
    # A switch may have a negative branch, whose logarithm would spoil a positive sum or product.
    return composed("log", x, depth) if any_sign or _never_negative(x, depth) else None


def _never_negative(x: Node, depth: int) -> bool:
    if x.constant:
        return not (x.param < 0).any()
    if depth > _DEEPEST:
        return False
    if x.op == "map" and x.param in ("exp", "sigmoid", "erfc"):
        return True
    if x.applies("sub"):
        return x.args[0].equals(1) and x.args[1].applies("sigmoid")
    keeps = x.op in ("reshape", "broadcast", "take") or any(map(x.applies, _KEEP_SIGN))
    sums = x.op == "reduce" and x.param[0] == "sum"
    parts = x.args[1:] if x.applies("where") else x.args
    return (keeps or sums) and all(_never_negative(part, depth + 1) for part in parts)


def _log1m(x: Node, depth: int) -> Node | None:
    """log(1 - x)."""
    if x.applies("sigmoid"):
        return -apply("softplus", x.args[0])
    if x.applies("exp"):
        return composed("log1mexp", x.args[0], depth) or apply("log1mexp", x.args[0])
    return None


def _log1p(x: Node, depth: int) -> Node | None:
    if (negated := _negated(x)) is not None:
        return composed("log1m", negated, depth)
    if x.applies("exp"):
        return apply("softplus", x.args[0])
    return x.args[0] if x.applies("expm1") else None


def _log1mexp(x: Node, depth: int) -> Node | None:
    if x.applies("log1mexp"):
        return _if(apply("le", x.args[0], 0.0), x.args[0])
    if (negated := _negated(x)) is not None and negated.applies("softplus"):
        return -apply("softplus", -negated.args[0])
    return None


def _of_logarithm(outer: str, x: Node, depth: int) -> Node | None:
    """exp, expm1 or softplus of a logarithm."""
    if x.applies("softplus") and outer == "expm1":
        return apply("exp", x.args[0])
    if x.applies("log1mexp") and outer != "softplus":
        power = x.args[0]
        inverse = apply("expm1" if outer == "exp" else "exp", power)
        return _if(apply("le", power, 0.0), -inverse)
    if x.applies("log") and outer == "softplus" and x.args[0].applies("expm1"):
        return _if(apply("ge", x.args[0].args[0], 0.0), x.args[0].args[0])
    return None


_KEEP_SIGN = ("add", "mul", "div", "sqrt", "where")
_RULES: dict[str, Callable[[Node, int], Node | None]] = {
    "log": _log,
    "log1m": _log1m,
    "log1p": _log1p,
    "log1mexp": _log1mexp,
    **{outer: partial(_of_logarithm, outer) for outer in ("exp", "expm1", "softplus")},
}
