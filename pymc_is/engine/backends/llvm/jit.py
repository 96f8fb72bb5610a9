"""From IR to machine code for this processor."""

import logging
import os
import threading
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

_log = logging.getLogger("pymc_is")
_LOCK = threading.RLock()
_MOST_KEPT = 256  # modules: enough for many models, and a bound on a long session's memory

if hasattr(os, "register_at_fork"):  # a fork waits for LLVM, which has locks of its own
    os.register_at_fork(
        before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_LOCK.release
    )


@dataclass(frozen=True)
class Loaded:
    """The address of a module's function `run`, which is valid while `engine` lives."""

    address: int
    engine: Any


def is_wanted() -> bool:
    """The code finds libm through the running process, which Windows does not allow."""
    return os.name == "posix" and os.environ.get("PYMC_IS_COMPILE", "1") != "0" and _works()


@cache
def _works() -> bool:
    try:
        loaded("define void @run(ptr %x) { ret void }")
    except (ImportError, OSError, RuntimeError) as error:
        _log.info("LLVM 15 or later is not at hand, so NumPy does the work: %r", error)
        return False
    return True


@cache
def _host() -> tuple[Any, str, str]:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target, binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()


@lru_cache(_MOST_KEPT)
def loaded(text: str) -> Loaded:
    from llvmlite import binding

    with _LOCK:
        target, cpu, features = _host()
        machine = target.create_target_machine(cpu, features, opt=1, jit=True)
        module = binding.parse_assembly(text)
        module.verify()
        engine = binding.create_mcjit_compiler(module, machine)
        engine.finalize_object()
        return Loaded(engine.get_function_address("run"), engine)
