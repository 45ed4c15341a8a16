"""The memory of a worker and its children, in which a page that they share counts once."""

import time
from collections.abc import Callable
from contextlib import suppress

import psutil

# Reading a process's pages holds it up, so that gets only this share of the time.
_SHARE_OF_TIME = 0.05


class TreeMemory:
    """Meters one call of a worker, which has no children of the solver's when this is made."""

    def __init__(self, worker: psutil.Process) -> None:
        self._due = self._megabytes = self._shared_outside = 0.0
        # The libraries that it shares with other workers count in full, as they do in its own peak.
        with suppress(psutil.Error):
            self._shared_outside = worker.memory_info().rss - _proportional_size(worker)

    def megabytes(self, tree: Callable[[], list[psutil.Process]]) -> float:
        """Return what the processes hold now, or held at the last look."""
        if (started := time.monotonic()) >= self._due:
            self._megabytes = (self._shared_outside + sum(map(_proportional_size, tree()))) / 2**20
            self._due = started + (time.monotonic() - started) / _SHARE_OF_TIME
        return self._megabytes


def _proportional_size(process: psutil.Process) -> float:
    """Return its bytes, with each shared page divided among its sharers. Only Linux tells that."""
    with suppress(psutil.Error):
        return float(process.memory_full_info().pss if psutil.LINUX else process.memory_info().rss)
    return 0.0
