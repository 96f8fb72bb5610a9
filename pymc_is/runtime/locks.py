"""Locks that a forked process can take, whichever threads held them in its parent."""

import os
import sys
import threading
import weakref
from functools import cached_property
from typing import Any

_LOCKS: weakref.WeakSet[Any] = weakref.WeakSet()


def fork_safe_lock() -> Any:
    _LOCKS.add(lock := threading.RLock())
    return lock


def _free_locks() -> None:
    for lock in [*_LOCKS, *_property_locks()]:
        if lock.acquire(blocking=False):  # free, or held by the one thread that lives on
            lock.release()
        else:
            lock._at_fork_reinit()


def _property_locks() -> list[Any]:
    """Before Python 3.12, a `cached_property` has one lock for all instances."""
    if sys.version_info >= (3, 12):
        return []
    modules = [x for name, x in sys.modules.items() if x and name.startswith("pymc_is.")]
    classes = [x for module in modules for x in vars(module).values() if isinstance(x, type)]
    members = [x for cls in classes for x in vars(cls).values()]
    return [vars(x)["lock"] for x in members if isinstance(x, cached_property)]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_free_locks)

#: Held while PyTensor's or an Op's own code runs. It changes global settings and warning filters
#: for a while, and two threads doing so can leave them changed for good. An Op may keep state, too.
FOREIGN_CODE = fork_safe_lock()
