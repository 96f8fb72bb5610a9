"""A container's or a batch job's limits, in made-up cgroup trees."""

import ctypes
import os
from types import SimpleNamespace

import pytest

from models.small import normal_mean
from pymc_is.parallel.runner import Runner
from pymc_is.results import memory
from pymc_is.runtime import machine
from pymc_is.targets.cache import target_of

V2 = "30 25 0:26 {root} {top} rw,nosuid shared:4 - cgroup2 cgroup2 rw"
V1 = """31 25 0:27 {root} {top}/memory rw - cgroup cgroup rw,memory
32 25 0:28 {root} {top}/cpu rw - cgroup cgroup rw,cpu,cpuacct
33 25 0:29 / {top}/unified rw - cgroup2 cgroup2 rw"""
V1_GROUPS = "4:memory:/jobs/7\n3:cpu,cpuacct:/jobs/7\n2:cpuset:/other\n0::/"


def v1(folder, size, quota):
    return {
        f"memory/{folder}/memory.limit_in_bytes": size,
        f"cpu/{folder}/cpu.cfs_quota_us": quota,
        f"cpu/{folder}/cpu.cfs_period_us": 100_000,
    }


def v2(folder, size, quota):
    return {f"{folder}/memory.max": size, f"{folder}/cpu.max": f"{quota} 100000"}


CASES = {
    "own": (V2, "/", "0::/jobs/7", v2("jobs/7", 5000, 250_000) | v2("jobs/8", 1, 1)),
    "ancestor": (V2, "/", "0::/jobs/7", v2("jobs", 5000, 300_000) | v2("jobs/7", "max", "max")),
    "throttled": (V2, "/", "0::/", v2(".", 9000, 300_000) | {"memory.high": 5000}),
    "namespace": (V2, "/", "0::/", v2(".", 5000, 300_000)),
    "mounted part": (V2, "/jobs", "0::/jobs/7", v2("7", 5000, 300_000) | v2(".", 9000, 900_000)),
    "version 1": (V1, "/", V1_GROUPS, v1("jobs", 5000, 300_000) | v1("jobs/7", 2**63 - 4096, -1)),
    "version 1, container": (V1, "/jobs/7", V1_GROUPS, v1(".", 5000, 300_000)),
}


@pytest.fixture
def process(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    return tmp_path


@pytest.mark.parametrize("case", CASES)
def test_the_tightest_limit_on_the_way_to_the_process_holds(process, case):
    mounts, root, groups, files = CASES[case]
    top = process / "c groups"
    (process / "mountinfo").write_text(mounts.format(root=root, top=str(top).replace(" ", r"\040")))
    (process / "cgroup").write_text(groups)
    for name, value in files.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_text(f"{value}\n")
    assert memory.available() == 5000
    assert Runner(target_of(normal_mean()[0])).cores == 3


def test_without_cgroups_the_machine_is_the_limit(process):
    assert machine.memory() > 1e8 and machine.cores() == 64


@pytest.mark.parametrize(("name", "left"), [("RLIMIT_AS", 2**20), ("RLIMIT_DATA", 2**21)])
def test_an_rlimit_leaves_what_is_not_yet_taken(process, monkeypatch, name, left):
    resource = pytest.importorskip("resource")
    (process / "status").write_text("VmPeak:\t 9999 kB\nVmSize:\t 3072 kB\nVmData:\t 2048 kB\n")
    limits, none = {getattr(resource, name): 2**22}, resource.RLIM_INFINITY
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limits.get(kind, none), none))
    assert machine.memory() == left


def test_windows_is_asked(process, monkeypatch):
    def fill(pointer):
        words = ctypes.cast(pointer, ctypes.POINTER(ctypes.c_uint32))
        words[1], words[2], words[3] = 50, 5000, 0  # the load, and the halves of the total
        return words[0] == 64

    monkeypatch.delattr(os, "sysconf", raising=False)
    windows = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.setattr(ctypes, "windll", windows, raising=False)
    assert machine.memory() == 5000
