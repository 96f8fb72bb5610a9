"""`patch_pymc`: have the libraries that call `pm.sample` call ours."""

import functools
import inspect
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import CellType
from typing import Any

import pymc as pm

from pymc_is import _compat
from pymc_is.api.sample import sample
from pymc_is.libraries.formulas import Formula, is_bambi, pymc_model
from pymc_is.options import ignored_among
from pymc_is.results.record import is_ours
from pymc_is.targets.cache import model_from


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
    original, active = _unwrapped(pm.sample), True

    @functools.wraps(original)
    def patched(draws: Any = _UNSET, **kwargs: Any) -> Any:
        given = kwargs if draws is _UNSET else {"draws": draws, **kwargs}
        if not active:  # someone kept hold of it
            return original(**given)
        given.pop("backend", None)  # which compiler NUTS is to use; ours is faster than any
        return _for_bambi(sample(**given | options), (given | options).get("model"))

    try:
        _rebind(original, patched)
        yield
    finally:
        active = False
        _rebind(patched, original)


_OURS, _UNSET = tuple(inspect.signature(sample).parameters), object()


def _for_bambi(idata: Any, model: Any) -> Any:
    """Bambi's `fit` goes on to undo its centring in `posterior`, so the weighted draws get that."""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        caller = frame.f_locals.get("self") if frame.f_code.co_name == "fit" else None
        if is_bambi(caller) and pymc_model(caller) is model_from(model) and is_ours(idata):
            groups = Formula.of(caller).with_shown(_compat.groups_of(idata), "weighted_draws")
            return _compat.from_groups(groups)
    return idata


def _unwrapped(function: Any) -> Any:
    """What is called within wrappers such as MLflow's logging, which are to go on working."""
    while function is not pm.sampling.mcmc.sample:
        if not _cells(function, inner := getattr(function, "__wrapped__", _UNSET)):
            break
        function = inner
    return function


def _cells(function: Any, value: Any) -> list[CellType]:
    """Where its closure holds `value`."""
    found = []
    for cell in getattr(function, "__closure__", None) or ():
        with suppress(ValueError):  # it may be empty
            found += [cell] * (cell.cell_contents is value)
    return found


def _rebind(old: Any, new: Any) -> None:
    """In the wrappers of `pm.sample`, and in every module, since a library may have run
    `from pymc import sample`."""
    wrapper = pm.sample
    while wrapper is not old and wrapper is not new and hasattr(wrapper, "__wrapped__"):
        for cell in _cells(wrapper, old):
            cell.cell_contents = new
        if wrapper.__wrapped__ is old:
            wrapper.__wrapped__ = new
        wrapper = wrapper.__wrapped__
    for module in list(sys.modules.values()):
        with suppress(AttributeError):  # getattr would load a lazy module, which can fail
            names = object.__getattribute__(module, "__dict__")
            for name in [name for name, value in list(names.items()) if value is old]:
                names[name] = new
