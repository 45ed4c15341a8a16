"""A solver's own time."""

import time
from dataclasses import dataclass


@dataclass
class Stopwatch:
    """Adds up the wall and CPU time of the blocks that it guards."""

    wall: float = 0.0
    cpu: float = 0.0
    can_pause: bool = True
    """False for a solver in another process, which goes on while its reports are checked."""

    def __enter__(self) -> None:
        self._cpu_start = time.process_time()
        self._wall_start = time.perf_counter()

    def __exit__(self, *exception: object) -> None:
        self.wall += time.perf_counter() - self._wall_start
        self.cpu += time.process_time() - self._cpu_start

    def now(self) -> float:
        """Within a block."""
        return self.wall + time.perf_counter() - self._wall_start

    def leave_out(self, wall: float, cpu: float) -> None:
        """The harness's own work within a block."""
        self.wall -= wall * self.can_pause
        self.cpu -= cpu
