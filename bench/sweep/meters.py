"""Measuring a worker from inside: its peak memory, and how fast the machine is just now."""

import re
import resource
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

_STATUS, _CLEAR = Path("/proc/self/status"), Path("/proc/self/clear_refs")
_PEAK = re.compile(rb"VmHWM:\s*(\d+)")
_YARDSTICK_DATA = np.sin(np.arange(2000.0))


def reset_peak_memory() -> None:
    """Only Linux can; elsewhere the peak is over the worker's life."""
    with suppress(OSError):
        _CLEAR.write_bytes(b"5")


def peak_memory_mb() -> float:
    with suppress(OSError):
        if found := _PEAK.search(_STATUS.read_bytes()):
            return round(int(found[1]) / 1024, 1)
    unit = 1 if sys.platform == "darwin" else 1024
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**20, 1)


def children_cpu_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def yardstick() -> float:
    """The time of a fixed mix of interpreted and compiled work.

    Stored runs are compared by it, so changing the work needs a new format version.
    """
    started = time.perf_counter()
    tally: dict[int, int] = {}
    for number in range(1500):
        tally[number % 97] = tally.get(number % 89, 0) + 1
    np.argsort(_YARDSTICK_DATA, kind="stable")
    return time.perf_counter() - started
