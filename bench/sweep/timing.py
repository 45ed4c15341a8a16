"""One time for a solve, from the loops that `min_time` made of it."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any, NamedTuple

from robustz.plugins.stopwatch import Stopwatch
from robustz.sweep import meters

# Cold caches make a first loop slower too, but not by so much.
_CACHED_FACTOR, _CACHED_SECONDS = 5, 1e-3
_OWN_SHARE = 0.8
# On a shared core a process is interrupted after every time slice, some hundred times a second.
_INTERRUPTIONS_PER_S_IF_ALONE = 25


@dataclass
class QueueWatch(Stopwatch):
    """Also adds up how long this thread was ready to run, while another had its core."""

    queued: float = 0.0

    def __enter__(self) -> None:
        self._queued_before = meters.queued_s()
        super().__enter__()

    def __exit__(self, *exception: object) -> None:
        super().__exit__()
        self.queued += (meters.queued_s() or 0.0) - (self._queued_before or 0.0)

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
        is_metered = self.thread_cpu >= _OWN_SHARE * cpu and meters.queued_s() is not None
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
