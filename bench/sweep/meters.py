"""Measuring a worker from inside: its peak memory, and how fast the machine is just now."""

import heapq
import json
import os
import re
import sys
import time
from contextlib import suppress
from functools import cache

_PEAK = re.compile(rb"VmHWM:\s*(\d+)")
_YARDSTICK_DATA = {str(number): [number, number / 2, "x"] for number in range(100)}


def reset_peak_memory() -> None:
    """Only Linux can; elsewhere the peak is over the worker's life."""
    with suppress(OSError):
        os.write(_own_file("clear_refs", os.O_WRONLY), b"5")


def peak_memory_mb() -> float:
    with suppress(OSError):
        status = os.pread(_own_file("status", os.O_RDONLY), 2**14, 0)
        if found := _PEAK.search(status):
            return round(int(found[1]) / 1024, 1)
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**20, 1)


@cache
def _own_file(name: str, mode: int) -> int:
    """Kept open, since opening costs more than reading."""
    return os.open(f"/proc/self/{name}", mode)


def queued_s() -> float | None:
    """How long the main thread has waited for a core so far. Only Linux tells."""
    with suppress(OSError, IndexError, ValueError):
        return int(os.pread(_own_file("schedstat", os.O_RDONLY), 128, 0).split()[1]) / 1e9
    return None


def yardstick(at_least_s: float = 0.0) -> list[float]:
    """Timings of a fixed piece of work, which rise and fall with the load on the hardware.

    It uses the standard library alone, so that upgrading a package cannot move it. Stored
    runs are compared by it, so changing the work needs a new format version.
    """
    timings: list[float] = []
    while len(timings) < 3 or sum(timings) < at_least_s:
        started = time.perf_counter()
        json.loads(json.dumps(_YARDSTICK_DATA))
        heap = [(number * 37 % 101, number) for number in range(200)]
        heapq.heapify(heap)
        while heap:
            heapq.heappop(heap)
        timings.append(time.perf_counter() - started)
    return timings[1:]  # the first ran on caches that the solver had filled
