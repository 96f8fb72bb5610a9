"""The memory and cores that this process may use: the machine's, within the limits set on it."""

import ctypes
import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
_UNKNOWN_MEMORY = 8e9  # a small laptop's, where the system does not say
#: Beyond `memory.high` a process is not killed, but slowed until it hardly moves.
_CGROUP_LIMITS = ("memory.max", "memory.high", "memory.limit_in_bytes")


def memory() -> float:
    """In bytes."""
    files = [group / name for group in _cgroups("memory") for name in _CGROUP_LIMITS]
    return min([_physical(), *_left_by_rlimits(), *(x for file in files for x in _numbers(file))])


def _physical() -> float:
    with suppress(AttributeError, ValueError, OSError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            return float(pages * os.sysconf("SC_PAGE_SIZE"))
    # Windows' MEMORYSTATUSEX: its own length, then the physical memory, then six more figures.
    status = (ctypes.c_uint64 * 8)(64)
    windows = getattr(ctypes, "windll", None)
    if windows and windows.kernel32.GlobalMemoryStatusEx(ctypes.byref(status)):
        return float(status[1])
    return _UNKNOWN_MEMORY


def _left_by_rlimits() -> Iterator[float]:
    """These count address space, of which libraries and threads have already taken gigabytes."""
    try:
        import resource
    except ImportError:
        return
    for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            taken = re.search(rf"^{field}:\s*(\d+) kB", _text(_PROCESS / "status"), re.MULTILINE)
            yield max(limit - (1024 * int(taken[1]) if taken else 0), 0)


def cores() -> int:
    """A quota of one and a half cores counts as two, which can use all of it."""
    has_affinity = hasattr(os, "sched_getaffinity")
    limits = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
    for group in _cgroups("cpu"):
        files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        match [number for name in files for number in _numbers(group / name)]:
            case [quota, period]:
                limits.append(math.ceil(quota / period))
    return min(limits)


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of its ancestors, in version 2 and version 1."""
    paths = {}
    for line in _text(_PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _text(_PROCESS / "mountinfo").splitlines():
        fields = line.split(" ")
        kind, options = fields[-3], fields[-1].split(",")
        if kind in paths and (kind == "cgroup2" or controller in options):
            # A container mounts only its own part of the tree, from `root` down.
            root, mount = map(_unescaped, fields[3:5])
            below = paths[kind].relative_to(root) if paths[kind].is_relative_to(root) else Path()
            yield from (Path(mount, folder) for folder in (below, *below.parents))


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _numbers(file: Path) -> list[int]:
    """No limit is written as "max" or -1, and is left out."""
    return [int(word) for word in _text(file).split() if word.isdigit()]


def _text(file: Path) -> str:
    try:
        return os.fsdecode(file.read_bytes())
    except OSError:
        return ""
