"""What a search may spend."""

import math
import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from robustz.core.problem import Form
from robustz.helpers.arrays import Bools
from robustz.helpers.resources import usable_cores

Listener = Callable[[int, float, float], object]
"""Told an n, the best Z so far and its bound, in the sense that is being maximised."""
Reporter = Callable[[int, Form, object], object]
"""Handed an n and a better matching."""

_LEAST_GRACE_S, _GRACE_SHARE = 0.35, 0.05


def never() -> Bools:
    """A ``stop`` flag that is not set."""
    return np.zeros(1, bool)


def granted_threads(otherwise: int) -> int:
    """What a sweep grants its workers, or a user the whole program."""
    granted = os.environ.get("ROBUSTZ_THREADS", "")
    return max(1, int(granted)) if granted.isdecimal() else otherwise


def every_core() -> int:
    """Or as many threads as were granted."""
    return granted_threads(usable_cores())


@dataclass(frozen=True)
class Budget:
    """The time and the threads that a search may use, and whom it tells of its progress."""

    deadline: float = math.inf
    """By `time.perf_counter`."""
    threads: int = 1
    stop: Bools = field(default_factory=never)
    """Another thread may set its one entry, which compiled code can see too."""
    report: Listener = lambda *_: None
    found: Reporter = lambda *_: None
    grace: float = _LEAST_GRACE_S
    """The seconds past the deadline that `overtime` may use."""
    patience: float = math.inf
    """After so many seconds, a search under limits makes do with a small gap."""

    @classmethod
    def from_now(cls, seconds: float) -> "Budget":
        """A solver's whole budget, given its problem's time limit."""
        grace = _LEAST_GRACE_S + _GRACE_SHARE * seconds
        return cls(time.perf_counter() + seconds, granted_threads(1), grace=grace)

    @property
    def seconds_left(self) -> float:
        return -math.inf if self.stop[0] else self.deadline - time.perf_counter()

    @property
    def is_spent(self) -> bool:
        return self.seconds_left <= 0

    def check(self) -> None:
        if self.is_spent:
            raise TimeoutError

    def share(self, fraction: float) -> "Budget":
        """A part of the time that is left."""
        now = time.perf_counter()
        return replace(self, deadline=min(self.deadline, now + fraction * (self.deadline - now)))

    def at_most(self, seconds: float) -> "Budget":
        return replace(self, deadline=min(self.deadline, time.perf_counter() + seconds))

    def less(self, seconds: float) -> "Budget":
        """This one, with some of its time held back for the overtime."""
        return replace(self, deadline=self.deadline - seconds, grace=self.grace + seconds)

    def overtime(self) -> "Budget":
        """For finding a bound once the search has been stopped."""
        soon = time.perf_counter() + _LEAST_GRACE_S
        return Budget(soon if self.stop[0] else max(self.deadline + self.grace, soon))
