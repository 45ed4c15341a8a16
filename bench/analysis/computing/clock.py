"""The time limit of a whole test, of which each step takes a share.

Compiling a kernel is done once for an installation, and so is not counted.
"""

import math
import time
from dataclasses import dataclass

from robustz.analysis.computing.request import Request
from robustz.solvers.budget import Budget, never
from robustz.solvers.kernels import seconds_compiling

# The patience is the time after which a search under limits makes do with a small gap.
_LEAST_PATIENCE_S = 10.0
_PATIENCE_SHARE = 1 / 30
# However short the limit, draws and reruns may go on until then. That completes a small study's.
_LEAST_FOR_CHANCE_S = 1.0


@dataclass(frozen=True)
class _BudgetApartFromCompiling(Budget):
    compiled_before: float = 0.0

    @property
    def seconds_left(self) -> float:
        return super().seconds_left + seconds_compiling() - self.compiled_before


class Clock:
    """Runs from when it is made, and hands out budgets that end within the time limit."""

    def __init__(self, request: Request, held_back: float = 0.0) -> None:
        """``held_back`` is the seconds that are kept for writing the outputs."""
        self._request = request
        self._held_back = held_back if request.time_limit < math.inf else 0.0
        self._started = time.perf_counter() - seconds_compiling()
        self.stop = never()
        """Ends every search that has a budget from this clock."""

    @property
    def seconds_left(self) -> float:
        """The time until the limit, with what is held back."""
        return self._request.time_limit - self._elapsed

    def budget(self, share: float = 1.0) -> Budget:
        """Return a budget for this share of the time that is left for the searches."""
        return self._budget(
            share * max(self._request.time_limit - self._held_back - self._elapsed, 0)
        )

    def budget_for_chance(self, share: float) -> Budget:
        """Return a budget for draws or reruns, which come before the searches and the outputs."""
        return self._budget(max(share * self.seconds_left, _LEAST_FOR_CHANCE_S - self._elapsed))

    @property
    def _elapsed(self) -> float:
        return time.perf_counter() - seconds_compiling() - self._started

    def _budget(self, seconds: float) -> Budget:
        return _BudgetApartFromCompiling(
            deadline=time.perf_counter() + seconds,
            threads=self._request.cores,
            stop=self.stop,
            patience=max(_LEAST_PATIENCE_S, _PATIENCE_SHARE * self._request.time_limit),
            compiled_before=seconds_compiling(),
        )
