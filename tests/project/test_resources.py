"""The limits of containers and cluster jobs, in made-up copies of Linux's files."""

import os
from types import SimpleNamespace

import pandas as pd
import psutil
import pytest
from conftest import write
from limited import sample_of

import robustz
from robustz.helpers import resources
from robustz.paper import reproduction
from robustz.solvers.budget import every_core
from robustz.store.manifest import current_machine

GB = 2**30
V2 = "0::/job/step\n", [("/", "unified", "cgroup2 cgroup2 rw")]
V1 = (
    "4:memory:/job/step\n3:cpuset:/\n2:cpu,cpuacct:/job/step\n0::/\n",
    [
        ("/", "memory", "cgroup cgroup rw,memory"),
        ("/", "cpuset", "cgroup cgroup rw,cpuset"),
        ("/", "cpu,cpuacct", "cgroup cgroup rw,cpu,cpuacct"),
    ],
)


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """Of 64 cores and 100 GB, 80 of them free."""
    monkeypatch.setattr(resources, "_PROCESS", tmp_path / "self")
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    memory = SimpleNamespace(total=100 * GB, available=80 * GB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
    monkeypatch.delenv("ROBUSTZ_THREADS", raising=False)

    def confine(membership, mounts, files):
        write("self/cgroup", membership)
        base = str(tmp_path / "all groups").replace(" ", r"\040")
        lines = (f"3 2 0:9 {root} {base}/{at} rw shared:4 - {kind}\n" for root, at, kind in mounts)
        write("self/mountinfo", "1 0 8:1 / / rw - ext4 /dev/sda rw\n" + "".join(lines))
        for name, content in files.items():
            write(f"all groups/{name}", f"{content}\n")

    return confine


def quota(folder, microseconds):
    return {f"{folder}/cpu.cfs_quota_us": microseconds, f"{folder}/cpu.cfs_period_us": 100_000}


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        (V2, {"unified/job/step/cpu.max": "max 100000"}, 64),
        (V2, {"unified/job/step/cpu.max": "250000 100000"}, 3),
        (V2, {"unified/job/step/cpu.max": "1000 100000"}, 1),
        (V2, {"unified/job/step/cpu.max": "9000000 100000"}, 64),
        (V2, {"unified/job/step/cpu.max": "800000 100000", "unified/job/cpu.max": "2 1"}, 2),
        (V2, {"unified/other/cpu.max": "100000 100000", "unified/job/cpu.max": "?"}, 64),
        (("0::/\n", V2[1]), {"unified/cpu.max": "400000 100000"}, 4),
        (V1, quota("cpu,cpuacct/job/step", -1), 64),
        (V1, quota("cpu,cpuacct/job/step", -1) | quota("cpu,cpuacct/job", 500_000), 5),
        (
            ("2:cpu:/docker/a1/inner\n", [("/docker/a1", "cpu", "cgroup cgroup ro,cpu")]),
            quota("cpu", 700_000) | quota("cpu/inner", 600_000),
            6,
        ),
        (("nonsense", []), {}, 64),
    ],
)
def test_the_tightest_quota_decides_the_cores(machine, groups, files, cores):
    machine(*groups, files)
    assert (every_core(), current_machine().cores) == (cores, cores)


@pytest.mark.parametrize(
    ("groups", "files", "total", "free"),
    [
        (
            V2,
            {"unified/job/step/memory.max": "max", "unified/job/step/memory.current": GB},
            100,
            80,
        ),
        (
            V2,
            {
                "unified/job/step/memory.max": 8 * GB,
                "unified/job/step/memory.current": 7 * GB,
                "unified/job/step/memory.stat": f"anon 5\nactive_file {GB}\ninactive_file {GB}",
            },
            8,
            3,
        ),
        (
            V2,
            {
                "unified/job/step/memory.max": 8 * GB,
                "unified/job/memory.max": 16 * GB,
                "unified/job/memory.current": 15 * GB,
            },
            8,
            1,
        ),
        (V2, {"unified/job/memory.max": GB, "unified/job/memory.current": 2 * GB}, 1, 0),
        (V1, {"memory/job/step/memory.limit_in_bytes": 2**63 - 4096}, 100, 80),
        (
            V1,
            {
                "memory/job/memory.limit_in_bytes": 4 * GB,
                "memory/job/memory.usage_in_bytes": 3 * GB,
                "memory/job/memory.stat": f"inactive_file 0\ntotal_inactive_file {GB}",
            },
            4,
            2,
        ),
    ],
)
def test_the_tightest_limit_decides_the_memory(machine, groups, files, total, free):
    machine(*groups, files)
    assert (current_machine().memory_gb, resources.free_memory()) == (total, free * GB)


def test_without_control_groups_the_machine_counts(machine, monkeypatch):
    monkeypatch.delattr(os, "sched_getaffinity")
    assert (resources.usable_cores(), resources.free_memory()) == (64, 80 * GB)


def test_pairs_that_would_not_fit_in_the_container_are_refused(machine):
    machine(*V2, {"unified/job/memory.max": 10**8})
    frame = pd.DataFrame({"t": [0, 1] * 1100, "y": range(2200), "a": 0, "b": 0})
    instance = sample_of(frame).instance
    with pytest.raises(robustz.InputError, match=r"1,210,000 pairs .* 0\.1 GB is free"):
        _ = instance.pairs


def test_rows_that_would_not_fit_in_the_container_are_refused(machine):
    machine(*V2, {"unified/job/memory.max": 10**8})
    frame = pd.DataFrame({"t": [0, 1] * 80_000, "y": range(160_000)})
    with pytest.raises(robustz.InputError, match=r"160,000 distinct rows.* 0\.1 GB is free"):
        robustz.robust_test(frame, "t", "y")


def test_a_limit_on_the_address_space_counts(machine):
    machine(*V2, {})
    (resources._PROCESS / "limits").write_text(f"Max address space   {3 * GB}  unlimited  bytes\n")
    (resources._PROCESS / "status").write_text(f"Name:\tpython\nVmSize:\t {GB // 1024} kB\n")
    assert resources.free_memory() == pytest.approx(2 * GB)


@pytest.mark.parametrize(("allowed", "workers"), [(1, 1), (3, 3), (64, 4)])
def test_reproduce_keeps_to_the_cores_it_is_tied_to(machine, monkeypatch, cli, allowed, workers):
    def refuse(out, quick, workers):
        raise robustz.InputError(f"{workers} workers")

    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(allowed))
    monkeypatch.setattr(reproduction, "reproduce", refuse)
    cli("reproduce").assert_refused(f"{workers} workers")
