"""The schedule of the simulated annealing, and its multipliers for the limits.

The schedule is that of Kirkpatrick, Gelatt and Vecchi (Science 220, 1983), and the limits enter the
energy as an augmented Lagrangian. The compiled `moves` run in short batches, between which
`Annealing` cools the walk and updates the multipliers.
"""

import math
import time
from collections.abc import Callable

import numpy as np

from robustz.helpers.arrays import Floats, Ints
from robustz.solvers.budget import Budget
from robustz.solvers.limited.pair_table import ArcList
from robustz.solvers.limited.side_constraints import SideConstraints
from robustz.solvers.local_search.moves import (
    LEAST_VARIANCE,
    LONGEST_CHAIN,
    AnnealingWalk,
    BestVisited,
    MoveGraph,
    Penalty,
    try_moves,
)

# The temperature at a round's start and end, in the gain of a typical step.
_HOT, _COLD = 0.1, 0.003
# The penalty's stiffness likewise. It rises, so that a round ends within the limits. A soft start
# lets the walk move under a tight balance; a slack, and a walk that has yet to meet it, start firm.
_SOFT, _FIRM, _STIFF = 0.003, 1.0, 4.0
# A round that ends beyond a limit goes on for this share, and stiffens so many times more.
_SHARE_TO_SETTLE, _SETTLING = 0.15, 10.0
# The multipliers' step after a batch. A longer one makes the walk swing across a limit.
_PRICE_STEP = 0.3
# Aiming a little inside keeps the walk within all its limits for some of the time.
_MARGIN = 0.3
# The moves between two looks at the clock and the multipliers.
_BATCH = 4000
_FIRST_BATCHES = 16
# On a small problem, a longer round would only revisit matchings.
_MOST_MOVES_PER_ARC = 5000
# Checking a matching takes time, so reports are apart by this share of the time so far.
_REPORT_SHARE = 0.05


class Annealing:
    """A walk that raises Z, and goes on in each round from where the last one ended."""

    def __init__(
        self,
        arcs: ArcList,
        constraints: SideConstraints,
        start: tuple[Ints, Ints],
        seed: int,
        check: Callable[[BestVisited], bool],
    ) -> None:
        """Start from a matching's arcs and counts, which need not meet the limits.

        ``check`` is handed each better matching and says if it meets them, since the sums drift.
        """
        self.moves = 0
        self._check = check
        self._graph = MoveGraph.of(arcs, constraints)
        bounds = constraints.n * constraints.bounds
        prices, stiffness = np.zeros((2, len(bounds)))
        self._penalty = Penalty(
            2 + constraints.limit_index, constraints.signs, bounds, prices, stiffness
        )
        self._of_slack = constraints.of_slack
        self._walk = AnnealingWalk.starting_at(arcs.table, *start, seed)
        self._best = BestVisited.before(self._walk)
        chain = np.empty((LONGEST_CHAIN + 1, 3), np.int64)
        self._scratch = chain, np.empty_like(self._walk.totals), np.empty_like(self._walk.totals)
        self._batch = min(_BATCH, 50 * len(self._walk.holder))
        self._handed_value = -math.inf
        self._report_due = 0.0
        self._started = time.perf_counter()
        # A batch of no moves records the start, if it meets the limits.
        self._run_batch(0, _HOT, np.full(len(bounds), _FIRM))
        self._hand_in()

    @property
    def shortest_round(self) -> int:
        """The fewest moves that are worth a round."""
        return self._batch * max(_FIRST_BATCHES, 10 * self._walk.n // self._batch)

    @property
    def longest_round(self) -> int:
        """The most moves that are worth a round."""
        return max(self.shortest_round, _MOST_MOVES_PER_ARC * len(self._graph.e))

    def cool(self, moves: int, budget: Budget) -> None:
        """Run one round. If the time is too short for so many moves, it cools faster."""
        seconds = budget.seconds_left
        batches = moves // self._batch
        softest = np.where(self._of_slack | (self._handed_value == -math.inf), _FIRM, _SOFT)
        for batch in range(batches):
            seconds_left = budget.seconds_left
            if seconds_left <= 0:
                break
            share_of_time = 1 - seconds_left / seconds if seconds < math.inf else 0.0
            progress = max(batch / (batches - 1), share_of_time / (1 - _SHARE_TO_SETTLE))
            if progress > 1:
                break
            warmth = _HOT * (_COLD / _HOT) ** progress
            hardness = softest * (_STIFF / softest) ** progress
            self._run_batch(self._batch, warmth, hardness)
            if time.perf_counter() >= self._report_due:
                self._hand_in()
        self._settle(max(int(_SHARE_TO_SETTLE * batches), _FIRST_BATCHES), budget)
        self._hand_in()

    def _settle(self, batches: int, budget: Budget) -> None:
        """Stiffen further until the walk is within all the limits at once, which many make rare."""
        prices = self._penalty.prices.copy()
        for batch in range(batches):
            if budget.is_spent or (self._excess() <= 0).all():
                break
            hardness = _STIFF * _SETTLING ** ((batch + 1) / batches)
            self._run_batch(self._batch, _COLD, np.full(len(prices), hardness))
        self._penalty.prices[:] = prices  # those of such a stiffness would upset the next round

    def _excess(self) -> Floats:
        penalty = self._penalty
        return penalty.signs * self._walk.totals[penalty.places] - penalty.bounds

    def _run_batch(self, moves: int, warmth: float, hardness: Floats) -> None:
        """Walk at a temperature and a stiffness, both in typical steps; then move the prices."""
        walk, penalty = self._walk, self._penalty
        step = self._typical_step()
        temperature, stiffness = warmth * step, hardness * step
        penalty.stiffness[:] = stiffness
        try_moves(self._graph, walk, self._best, penalty, temperature, moves, self._scratch)
        excess = self._excess() + _MARGIN * np.sqrt(temperature / stiffness)
        np.maximum(penalty.prices + _PRICE_STEP * stiffness * excess, 0.0, out=penalty.prices)
        self.moves += moves

    def _typical_step(self) -> float:
        """Return what asinh Z gains or loses if one difference moves by a standard deviation."""
        n = self._walk.n
        mean, square = (self._walk.totals[:2] / n).tolist()
        variance = max(square - mean * mean, LEAST_VARIANCE)
        size_of_z = abs(mean - self._graph.origin) * math.sqrt(n / variance)
        return float(1 / math.sqrt(n) + size_of_z / n) / math.hypot(1, size_of_z)

    def _hand_in(self) -> None:
        """Have the best matching checked if it is new, and forget its value if it fails."""
        if self._best.value[0] <= self._handed_value:
            return
        started = time.perf_counter()
        if self._check(self._best):
            self._handed_value = float(self._best.value[0])
        else:
            self._best.value[0] = self._handed_value
        now = time.perf_counter()
        pause = max(10 * (now - started), _REPORT_SHARE * (now - self._started))
        self._report_due = now + pause
