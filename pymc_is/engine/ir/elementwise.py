"""The elementwise functions of the node language, by name."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special


def _softplus(x: np.ndarray) -> np.ndarray:
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


def _sigmoid(x: np.ndarray) -> np.ndarray:
    # SciPy's expit is scalar code, several times slower than NumPy's vector exp.
    return 1.0 / (1.0 + np.exp(-x))


def _logaddexp(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    # fmin turns the NaN of inf - inf into 0, so that equal infinities stay infinite.
    return np.maximum(a, b) + np.log1p(np.exp(np.fmin(-np.abs(a - b), 0.0)))


def _log1mexp(x: np.ndarray) -> np.ndarray:
    return np.where(x < -np.log(2.0), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


#: Functions of numbers whose result is a truth value.
COMPARISONS: dict[str, Callable[..., Any]] = {
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "neq": np.not_equal,
    "isnan": np.isnan,
    "isinf": np.isinf,
}

#: Functions of truth values.
LOGICAL: dict[str, Callable[..., Any]] = {
    "and": np.logical_and,
    "or": np.logical_or,
    "xor": np.logical_xor,
    "not": np.logical_not,
}

FUNCTIONS: dict[str, Any] = {
    **COMPARISONS,
    **LOGICAL,
    # Under the names that NumPy and SciPy have for them.
    **{name: getattr(np, name) for name in ("where", "maximum", "minimum", "abs", "sign")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "trunc", "mod", "square", "sqrt")},
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tanh", "arctan")},
    **{name: getattr(special, name) for name in ("gammaln", "digamma", "erf", "erfc", "erfcx")},
    "float": lambda x: x.astype(np.float64),
    "finite": lambda x: np.where(np.isfinite(x), x, 0.0),
    # A number that is taken out and put back, so that the result does not depend on it.
    "pivot": lambda x: np.minimum(np.maximum(x, -np.finfo(x.dtype).max), np.finfo(x.dtype).max),
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.power,
    "floordiv": np.floor_divide,
    "wrapped": np.mod,  # of whole numbers: see `strays`
    "softplus": _softplus,
    "sigmoid": _sigmoid,
    "logaddexp": _logaddexp,
    "log1mexp": _log1mexp,
    "trigamma": lambda x: special.zeta(2.0, x),
}

#: Ranges that hold whatever the argument. They settle parameter checks without a pass over data.
RANGES: dict[str, tuple[float, float]] = {
    "sigmoid": (0.0, 1.0),
    "float": (0.0, 1.0),
    "tanh": (-1.0, 1.0),
    **dict.fromkeys(("exp", "softplus", "square", "abs"), (0.0, np.inf)),
}
