"""The elementwise functions as vector code.

Those in double precision are good to a few units in the last place, and treat infinities and NaN
as NumPy does. Single precision only serves gradients, and saturates where it would overflow.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from pymc_is.engine.backends.llvm.ir import DOUBLE, INDEX, LANES, SINGLE, TRUTH, Value
from pymc_is.engine.backends.llvm.scalar import address_of

#: For each precision: its integer, the bits of its fraction, and its exponent's bias.
_FORMATS = {DOUBLE: (INDEX, 52, 1023), SINGLE: ("i32", 23, 127)}
#: The terms of the series for exp and for log that each precision needs.
_TERMS = {DOUBLE: (13, 10), SINGLE: (6, 3)}
_LOG_2_HEAD = 0.693145751953125  # so few bits that its multiples are exact
_LOG_2_TAIL = 1.42860682030941723212e-6  # the rest of log 2
_SHIFT = 10  # from here on, Stirling's series has converged after these Bernoulli numbers:
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # B2 to B14


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Lowest power first. Estrin's scheme, as Horner's keeps the processor waiting."""
    terms = [x.like(c) for c in coefficients]
    while len(terms) > 1:
        pairs = [x.times_plus(b, a) for a, b in zip(terms[::2], terms[1::2], strict=False)]
        terms = pairs + terms[2 * len(pairs) :]
        x = x * x if len(terms) > 1 else x
    return terms[0]


def _two_to(k: Value) -> Value:
    """For any `k` near a whole exponent: adding 2**52 rounds it into the lowest bits."""
    integer, bits, bias = _FORMATS[k.kind]
    return (k + (2.0**bits + bias)).cast("bitcast", integer).op("shl", bits).cast("bitcast", k.kind)


def _reduced(x: Value) -> tuple[Value, Value]:
    """A whole k and a small q with exp(x) = 2**k * (1 + q)."""
    k = (x * (1 / math.log(2))).intrinsic("rint")
    r = k.times_plus(-_LOG_2_TAIL, k.times_plus(-_LOG_2_HEAD, x))
    series = [1 / math.factorial(n) for n in range(2, _TERMS[x.kind][0] + 1)]
    return k, (r * r).times_plus(_polynomial(r, series), r)


def exp(x: Value) -> Value:
    if x.kind == SINGLE:
        k, q = _reduced(x.clipped(-87.0, 88.0))
        return q.times_plus(scale := _two_to(k), scale)
    k, q = _reduced(x.clipped(-746.0, 710.0))
    half = (k * 0.5).intrinsic("rint")  # two factors reach the subnormal numbers and infinity
    return q.times_plus(scale := _two_to(half), scale) * _two_to(k - half)


def _one_plus_decay(x: Value) -> Value:
    """1 + exp(-|x|), which needs no care for overflow or underflow."""
    size = x.intrinsic("fabs")
    k, q = _reduced(-size.unless(size > 40.0, 40.0))
    return q.times_plus(scale := _two_to(k), scale + 1.0)


def _expm1(x: Value) -> Value:
    """Up to 40, beyond which the 1 is lost."""
    k, q = _reduced(x.clipped(-40.0, 40.0))
    return q.times_plus(scale := _two_to(k), scale - 1.0)


def _tanh(x: Value) -> Value:
    grown = _expm1(x + x)
    return grown / (grown + 2.0)


def log(x: Value) -> Value:
    """With x = 2**k * m and m near 1, log(m) = 2 artanh((m - 1) / (m + 1))."""
    integer, bits, bias = _FORMATS[x.kind]
    tiny = x < 2.0 ** (1 - bias)
    root = ((bias - 1) << bits) + int((2**0.5 - 1) * 2**bits)  # the bits of the root of a half
    raw = x.unless(tiny, x * 2.0**bits).cast("bitcast", integer) + ((bias << bits) - root)
    m = ((raw & ((1 << bits) - 1)) + root).cast("bitcast", x.kind)
    k = (raw.op("lshr", bits) | ((bias + bits) << bits)).cast("bitcast", x.kind)
    k = k - x.like(2.0**bits + bias).unless(tiny, 2.0**bits + bias + bits)
    s = (m - 1.0) / (m + 1.0)
    series = _polynomial(square := s * s, [2 / (2 * n + 3) for n in range(_TERMS[x.kind][1])])
    small = (s * square).times_plus(series, k * _LOG_2_TAIL) + (s + s)
    edge = x.like(np.nan).unless(x.test("oeq", 0.0), -np.inf)
    return k.times_plus(_LOG_2_HEAD, small).only_if(x < np.inf, x).only_if(x > 0.0, edge)


def _log1p(x: Value) -> Value:
    """The second term gives back what rounding 1 + x takes."""
    rounded = x + 1.0
    lost = (x - (rounded - 1.0)) / rounded
    return log(rounded) + lost.only_if(lost.test("ord", 0.0), 0.0)


def maximum(a: Value, b: Value) -> Value:
    return a.only_if((a > b) | a.test("uno", 0.0), b)


def minimum(a: Value, b: Value) -> Value:
    return a.only_if((a < b) | a.test("uno", 0.0), b)


def _logaddexp(a: Value, b: Value) -> Value:
    gap = -(a - b).intrinsic("fabs")
    return maximum(a, b) + _log1p(exp(gap.only_if(gap < 0.0, 0.0)))


def _log1mexp(x: Value) -> Value:
    code = x.code
    far = code.shared("log1p", _log1p, -code.shared("exp", exp, x))
    return far.only_if(x < -math.log(2), code.shared("log", log, -_expm1(x)))


def _divided(a: Value, b: Value) -> tuple[Value, Value]:
    """NumPy's `divmod`. It starts from the exact remainder, as a / b may round up to an integer."""
    rest = _by_lane("fmod", a, b)
    crosses = rest.test("one", 0.0) & (b < 0.0).op("xor", rest < 0.0)
    near = (a - rest) / b - a.like(1.0).only_if(crosses, 0.0)
    whole = near.intrinsic("floor")
    quotient = whole.unless(near - whole > 0.5, whole + 1.0).intrinsic("copysign", ratio := a / b)
    rest = rest.unless(crosses, rest + b).intrinsic("copysign", b)
    return quotient.unless(b.test("oeq", 0.0), ratio), rest


def _rising(x: Value) -> tuple[Value, Value, Value]:
    """`x` raised to where Stirling's series serves, the product of the steps, and its slope."""
    low, product, slope = x < _SHIFT, x, x.like(1.0)
    for step in range(1, _SHIFT):
        factor = x + step
        product, slope = product * factor, slope.times_plus(factor, product)
    return x.unless(low, x + _SHIFT), product.only_if(low, 1.0), slope.only_if(low, 0.0)


def _gammaln(x: Value) -> Value:
    y, product, _ = _rising(x)
    terms = [b / (2 * n * (2 * n - 1)) for n, b in enumerate(_BERNOULLI, 1)]
    inverse, constant = 1.0 / y, 0.5 * math.log(2 * math.pi) - 0.5
    tail = inverse.times_plus(_polynomial(inverse * inverse, terms), constant)
    found = (y - 0.5).times_plus(log(y) - 1.0, tail) - log(product)
    return _unless_negative("gammaln", x, found)


def _digamma(x: Value) -> Value:
    y, product, slope = _rising(x)
    square = (inverse := 1.0 / y) * inverse
    series = _polynomial(square, [b / (2 * n) for n, b in enumerate(_BERNOULLI, 1)])
    found = log(y) - square.times_plus(series, inverse * 0.5) - slope / product
    return _unless_negative("digamma", x, found)


def _unless_negative(name: str, x: Value, found: Value) -> Value:
    """SciPy's value in the lanes where `x` is negative. The loop runs once, or not at all."""
    code, negative = x.code, x < 0.0
    some = code.emit(f"bitcast {negative} to i{LANES}", f"i{LANES}", wide=False).test("ne", 0)
    with code.loop(some.cast("zext", INDEX), [found]) as loop:
        loop.carried = [found.unless(negative, _by_lane(name, x))]
    return loop.carried[0]


def _by_lane(function: Any, *args: Value) -> Value:
    code, address = args[0].code, address_of(function, len(args))
    with code.loop(LANES, args[:1]) as loop:
        given = [*(arg.lane(loop.index) for arg in args), "i32 0"]
        result = code.call(f"inttoptr (i64 {address} to ptr)", DOUBLE, given, wide=False)
        loop.carried = [loop.carried[0].with_lane(loop.index, result)]
    return loop.carried[0]


_Table = dict[Any, Callable[..., Value]]
_TESTS = {"lt": "olt", "le": "ole", "gt": "ogt", "ge": "oge", "eq": "oeq", "neq": "une"}
_SHORT: _Table = {
    **{name: lambda a, b, t=t: a.test(t, b) for name, t in _TESTS.items()},  # type: ignore[misc]
    **{name: lambda a, b, n=name: a.op(n, b) for name in ("and", "or", "xor")},  # type: ignore[misc]
    **{name: partial(Value.intrinsic, name=name) for name in ("sqrt", "floor", "ceil", "trunc")},
    np.rint: lambda x: x.intrinsic("rint"),
    "abs": lambda x: x.intrinsic("fabs"),
    "not": lambda x: x.op("xor", 1),
    "isnan": lambda x: x.test("uno", 0.0),
    "isinf": lambda x: x.intrinsic("fabs").test("oeq", np.inf),
    "where": lambda condition, a, b: a.only_if(condition.to(TRUTH), b),
    "float": lambda x: x,
    "finite": lambda x: x.only_if(x.intrinsic("fabs") < np.inf, 0.0),
    "pivot": lambda x: x.clipped(-float(np.finfo(float).max), float(np.finfo(float).max)),
    "add": Value.__add__,
    "sub": Value.__sub__,
    "mul": Value.__mul__,
    "div": Value.__truediv__,
    "neg": Value.__neg__,
    "square": lambda x: x * x,
    "sign": lambda x: x.unless(x > 0.0, 1.0).unless(x < 0.0, -1.0),
    "wrapped": lambda a, b: (-(a / b).intrinsic("floor")).times_plus(b, a),
    "one_plus_decay": _one_plus_decay,
    "maximum": maximum,
    "minimum": minimum,
}
#: Written in place within a long loop, and elsewhere called, which is quicker to compile.
_MIDDLING: _Table = {"exp": exp, "log": log, "tanh": _tanh, "log1p": _log1p}
_LONG: _Table = {
    "expm1": lambda x: _expm1(x).unless(x > 40.0, x.code.shared("exp", exp, x)),
    "sigmoid": lambda x: 1.0 / (exp(-x) + 1.0),
    "softplus": lambda x: maximum(x, x.like(0.0)) + _log1p(exp(-x.intrinsic("fabs"))),
    "logaddexp": _logaddexp,
    "log1mexp": _log1mexp,
    "floordiv": lambda a, b: _divided(a, b)[0],
    "mod": lambda a, b: _divided(a, b)[1],
    "gammaln": _gammaln,
    "digamma": _digamma,
}


def is_known(function: Any, arity: int) -> bool:
    if function in ("gammaln", "digamma"):
        return address_of(function, 1) is not None
    in_tables = function in _SHORT or function in _MIDDLING or function in _LONG
    return in_tables or address_of(function, arity) is not None


def applied(function: Any, args: Sequence[Value], in_place: bool = False) -> Value:
    if function in _SHORT:
        return _SHORT[function](*args)
    if function in _MIDDLING and in_place:
        return _MIDDLING[function](*args)
    body = _MIDDLING.get(function) or _LONG.get(function) or partial(_by_lane, function)
    args = args if function in _MIDDLING else [arg.to(DOUBLE) for arg in args]
    return args[0].code.shared(getattr(function, "__name__", function), body, *args)
