"""Measuring a solve from inside its worker: time, peak memory, and how fast the machine is."""

import heapq
import json
import os
import re
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from statistics import median
from typing import Any, NamedTuple

from robustz.plugins.stopwatch import Stopwatch

_PEAK = re.compile(rb"VmHWM:\s*(\d+)")
_YARDSTICK_DATA = {str(number): [number, number / 2, "x"] for number in range(100)}
# Cold caches make a first loop slower too, but not by so much.
_CACHED_FACTOR, _CACHED_SECONDS = 5, 1e-3
_OWN_SHARE = 0.8
# On a shared core a process is interrupted after every time slice, some hundred times a second.
_INTERRUPTIONS_PER_S_IF_ALONE = 25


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


@dataclass
class QueueWatch(Stopwatch):
    """Also adds up how long this thread was ready to run, while another had its core."""

    queued: float = 0.0

    def __enter__(self) -> None:
        self._queued_before = queued_s()
        super().__enter__()

    def __exit__(self, *exception: object) -> None:
        super().__exit__()
        self.queued += (queued_s() or 0.0) - (self._queued_before or 0.0)

    @property
    def unqueued(self) -> float:
        return max(self.wall - self.queued, min(self.wall, self.cpu))


class Usage(NamedTuple):
    """So far."""

    thread_cpu: float
    own_cpu: float
    children_cpu: float
    interruptions: int

    @classmethod
    def now(cls) -> "Usage":
        import resource  # Windows has none, and imports this module to list the solvers

        own, children = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
        spent = children.ru_utime + children.ru_stime
        return cls(
            time.thread_time(), time.process_time(), spent, own.ru_nivcsw + children.ru_nivcsw
        )

    def since(self, earlier: "Usage") -> "Usage":
        return Usage._make(now - then for now, then in zip(self, earlier, strict=True))

    @property
    def is_queueing_known(self) -> bool:
        """The wait of other threads and of children is not metered, but may be seen to be none."""
        cpu = self.own_cpu + self.children_cpu
        is_metered = self.thread_cpu >= _OWN_SHARE * cpu and queued_s() is not None
        return is_metered or self.interruptions <= _INTERRUPTIONS_PER_S_IF_ALONE * cpu


def measured(
    watches: Sequence[QueueWatch], first: Usage, whole: Usage, sharers: int
) -> dict[str, Any]:
    """The fields of a record. ``first`` is the usage of the first loop, and ``whole`` of all."""
    cached_s, usage = None, whole
    if later := watches[1:]:
        real, again = watches[0].unqueued, median(watch.unqueued for watch in later)
        if real > max(_CACHED_FACTOR * again, again + _CACHED_SECONDS):
            cached_s, watches, usage = again / sharers, watches[:1], first
    wall = median(watch.wall for watch in watches)
    queued = wall - median(watch.unqueued for watch in watches)
    cpu = median(watch.cpu for watch in watches) + usage.children_cpu / len(watches)
    return {
        "time_s": wall / sharers,
        "cpu_s": cpu / sharers,
        "queued_s": queued / sharers if usage.is_queueing_known else None,
        "cached_s": cached_s,
        "loops": len(watches),
    }
