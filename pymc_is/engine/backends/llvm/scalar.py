"""The addresses of C functions of doubles, for what has no vector form here."""

from ctypes import CDLL, PYFUNCTYPE, c_char_p, c_void_p, cast, py_object, pythonapi
from functools import cache
from typing import Any

import numpy as np
from scipy import special

#: By the name of the node or of NumPy's function.
_IN_LIBM = {
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "log2", "log10")},
    **{name: name for name in ("pow", "fmod")},
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
}
_name_of = PYFUNCTYPE(c_char_p, py_object)(("PyCapsule_GetName", pythonapi))
_pointer_of = PYFUNCTYPE(c_void_p, py_object, c_char_p)(("PyCapsule_GetPointer", pythonapi))


@cache
def address_of(function: Any, arity: int) -> int | None:
    """For a name or a ufunc. It may be called with a spare integer last, which Cython's need."""
    name = function if isinstance(function, str) else getattr(function, "__name__", "")
    known = isinstance(function, str | np.ufunc)
    if known and name in _IN_LIBM:
        found = getattr(CDLL(None), _IN_LIBM[name], None)
        return found and cast(found, c_void_p).value
    if not known or function not in (name, getattr(special, name, None)):
        return None
    from scipy.special import cython_special

    name = getattr(getattr(special, name, None), "__name__", name)
    wanted = f"double ({'double, ' * arity}int __pyx_skip_dispatch)".encode()
    for key, capsule in getattr(cython_special, "__pyx_capi__", {}).items():
        plain = key.removeprefix("__pyx_fuse_").lstrip("0123456789_")
        if plain == name and _name_of(capsule) == wanted:
            return int(_pointer_of(capsule, wanted))
    return None
