"""`patch_pymc`: have the libraries that call `pm.sample` call ours."""

import functools
import inspect
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pymc as pm

from pymc_is.api.sample import sample
from pymc_is.options import ignored_among


@contextmanager
def patch_pymc(**options: Any) -> Iterator[None]:
    """Within this block `pm.sample` is `pmis.sample`, also for a library that calls it for you.

    The change holds for the whole process, and is undone on leaving, after an error too.

    Parameters
    ----------
    **options
        Arguments of `pmis.sample`. They take the place of any that the caller passes.

    Examples
    --------
    >>> with pmis.patch_pymc(random_seed=1), pm.Model():
    ...     _ = pm.Binomial("heads", 10, pm.Beta("p", 1, 1), observed=7)
    ...     idata = pm.sample(tune=2000, target_accept=0.9)
    >>> pmis.diagnose(idata).reliable
    True
    """
    ignored_among({k: x for k, x in options.items() if k not in _OURS}, _OURS)
    original, active = pm.sample, True

    @functools.wraps(original)
    def patched(*args: Any, **kwargs: Any) -> Any:
        if not active:  # someone kept hold of it
            return original(*args, **kwargs)
        given = dict(zip(["draws"], args, strict=bool(args))) | kwargs
        given.pop("backend", None)  # which compiler NUTS is to use; ours is faster than any
        return sample(**given | options)

    _rebind(original, patched)
    try:
        yield
    finally:
        active = False
        _rebind(patched, original)


_OURS = tuple(inspect.signature(sample).parameters)


def _rebind(old: Any, new: Any) -> None:
    """In every module, since a library may have run `from pymc import sample`."""
    for module in list(sys.modules.values()):
        names = getattr(module, "__dict__", {})
        for name in [name for name, value in list(names.items()) if value is old]:
            names[name] = new
