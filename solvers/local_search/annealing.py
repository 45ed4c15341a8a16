"""The schedule: a round cools the walk from hot to cold, within its batches and its time."""

import math
import time
from collections.abc import Callable

import numpy as np

from robustz.helpers.arrays import Ints
from robustz.solvers.budget import Budget
from robustz.solvers.limited.listed_table import ListedTable
from robustz.solvers.limited.side_constraints import SideConstraints
from robustz.solvers.local_search import state, tuning
from robustz.solvers.local_search.moves import wander

Checker = Callable[[state.Best], bool]
"""Is handed a better matching, and says if it meets the limits, since the walk's sums drift."""


class Annealing:
    def __init__(
        self,
        table: ListedTable,
        constraints: SideConstraints,
        start: tuple[Ints, Ints],
        seed: int,
        check: Checker,
    ) -> None:
        """``start`` is a matching's arcs and their counts. It need not meet the limits."""
        self._graph, self._check = state.graph_of(table, constraints), check
        self._penalty = state.penalty_of(constraints)
        self._walk = state.walk_from(table, *start, seed)
        self._best = state.best_of(self._walk)
        sums = np.empty((2, len(self._walk.totals)))
        self._scratch = np.empty((tuning.LONGEST_CHAIN + 1, 3), np.int64), sums[0], sums[1]
        self._batch = min(tuning.BATCH, 50 * len(self._walk.holder))
        self._handed_value, self._report_due, self._started = -math.inf, 0.0, time.perf_counter()
        self.moves = 0
        self._wander(0, tuning.HOT, tuning.SOFT)
        self._hand_in()

    @property
    def shortest_round(self) -> int:
        """In moves."""
        return self._batch * max(tuning.FIRST_BATCHES, 10 * self._walk.n // self._batch)

    @property
    def longest_round(self) -> int:
        return max(self.shortest_round, tuning.MOST_MOVES_PER_ARC * len(self._graph.e))

    def cool(self, moves: int, budget: Budget) -> None:
        """One round. If the time is too short for so many moves, it cools faster."""
        whole, batches = budget.seconds_left, moves // self._batch
        for batch in range(batches):
            if (left := budget.seconds_left) <= 0:
                break
            progress = max(batch / (batches - 1), 1 - left / whole if whole < math.inf else 0.0)
            warmth = tuning.HOT * (tuning.COLD / tuning.HOT) ** progress
            hardness = tuning.SOFT * (tuning.STIFF / tuning.SOFT) ** progress
            self._wander(self._batch, warmth, hardness)
            if time.perf_counter() >= self._report_due:
                self._hand_in()
        self._hand_in()

    def _wander(self, moves: int, warmth: float, hardness: float) -> None:
        walk, penalty, step = self._walk, self._penalty, self._typical_step()
        heat = temperature, stiffness = warmth * step, hardness * step
        wander(self._graph, walk, self._best, penalty, heat, moves, self._scratch)
        excess = penalty.signs * walk.totals[penalty.places] - penalty.bounds
        excess += tuning.MARGIN * math.sqrt(temperature / stiffness)
        np.maximum(penalty.prices + tuning.PRICE_STEP * stiffness * excess, 0.0, out=penalty.prices)
        self.moves += moves

    def _typical_step(self) -> float:
        """What asinh Z gains or loses if one difference moves by a standard deviation."""
        n, origin = self._walk.n, self._graph.origin
        mean, square = (self._walk.totals[:2] / n).tolist()
        size = abs(mean - origin) * math.sqrt(n / max(square - mean * mean, 1e-24))
        return float(1 / math.sqrt(n) + size / n) / math.hypot(1, size)

    def _hand_in(self) -> None:
        if self._best.value[0] <= self._handed_value:
            return
        started = time.perf_counter()
        if not self._check(self._best):
            self._best.value[0] = self._handed_value
        self._handed_value, now = float(self._best.value[0]), time.perf_counter()
        pause = max(10 * (now - started), tuning.REPORT_SHARE * (now - self._started))
        self._report_due = now + pause
