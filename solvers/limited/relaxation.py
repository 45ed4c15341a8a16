"""The linear relaxation over all pairs, by min-cost flows with a multiplier on each limit."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from robustz.helpers.arrays import Floats
from robustz.solvers.budget import Budget
from robustz.solvers.limited.flows import Flows, Member
from robustz.solvers.limited.holder import Holder
from robustz.solvers.limited.master import Master
from robustz.solvers.limited.polygons import Direction, Point, cost_at
from robustz.solvers.limited.priced_pairs import Prices
from robustz.solvers.limited.reached import Reached
from robustz.solvers.limited.region import Region
from robustz.solvers.limited.sides import Sides

# Multipliers move within a box round the best so far (Marsten, Hogan and Blankenship, 1975).
_FIRST_RADIUS, _GROWTH, _SHRINKAGE = 0.25, 2.0, 0.7
_MOST_MULTIPLIER, _MOST_STEPS = 1e10, 400
# The share of its depth that a cut may leave unproved, and that one flow may.
_CUT_SHARE, _FLOW_SHARE = 0.25, 0.1
_EXACT = 1e-11
_MOST_ASCENTS = _MOST_TRIMS = 2
ACCURACIES, _FINEST, _SHARE_OF_THE_GAP = (3e-2, 3e-3, 3e-4), 1e-7, 0.02


def accuracy_for(gap: float) -> float:
    """How far it pays to tighten the relaxation, while so large a gap is left."""
    return min(max(_SHARE_OF_THE_GAP * gap, _FINEST), ACCURACIES[-1])


class Cut(NamedTuple):
    """The least mean cost in a direction, with the multipliers and prices that prove it."""

    direction: Direction
    least: float
    multipliers: Floats
    prices: Floats


class Relaxation:
    def __init__(self, flows: Flows, sides: Sides, holder: Holder) -> None:
        self._flows, self._sides, self._holder = flows, sides, holder
        count = len(sides)
        self._strict = Master(flows.pool, sides, np.empty((count, 0)))
        self._boxed = Master(flows.pool, sides, np.eye(count))
        self.region, self.reached = Region.whole(holder.goal), Reached(holder.goal)
        self.deepest: dict[Direction, Cut] = {}
        self._radius, self._ascents = _FIRST_RADIUS, 0

    @property
    def direction(self) -> Direction:
        """That of the best point so far."""
        return self.region.goal.aim(self.reached.best or self.region.peak)

    def tighten(self, accuracy: float, budget: Budget, watch: Callable[[], object]) -> None:
        """Until the region's bound is within a relative ``accuracy`` of a point that is reached."""

        def is_tight() -> bool:
            watch()
            best, value, (goal, _, _, bound) = self.reached.best, self.reached.value, self.region
            is_near = best and math.isfinite(value) and bound - value <= accuracy * goal.size(best)
            # On a lattice the peak can be worse than a reached point, and yet out of reach.
            return not self.region.corners or bool(is_near and not goal.plane.step)

        self.region = self.region.above(self._holder.target)
        if self.reached.best is None and self.region.corners:
            self._reach(self.region.goal.aim(self._flows.pool[0].point))
        while self._ascents < _MOST_ASCENTS and not is_tight():
            self._ascents += 1
            self._probe(self.direction, budget, is_tight)
        while not is_tight() and (direction := self.reached.next_direction(self.region)):
            self._probe(direction, budget, is_tight)

    def trim(self, budget: Budget) -> None:
        """Probe at the corner that costs the most, since it decides how large a core must be."""
        goal, direction, target = self.region.goal, self.direction, self._holder.target
        self.region = self.region.above(target)
        for _ in range(_MOST_TRIMS if goal.peaks_at_corners(target) else 0):
            corner = max(self.region.corners, key=partial(cost_at, direction), default=None)
            if corner is None or not self.reached.is_new(aim := goal.aim(corner)):
                return
            self._probe(aim, budget, lambda: not self.region.corners, at=corner)

    def prices(self, budget: Budget) -> tuple[Cut, Member, Prices]:
        """A cut at the best point, and the flow that proves it."""
        direction = self.direction
        self._probe(direction, budget, lambda: not self.region.corners, share=1e-3)
        multipliers = self._start(direction)
        least, member, prices = self._flow(direction, multipliers, budget, 0.0)
        return Cut(direction, least, multipliers, prices.columns), member, prices

    def promising(self, further: int) -> list[Member]:
        """The members that mix to the best point, and the cheapest few of the others."""
        pool, direction = self._flows.pool, self.direction
        weights = self._sides.weights(direction, self._start(direction))
        rank = np.array([member.means for member in pool]) @ weights
        for shares, share in self.reached.mix:
            rank[: len(shares)][share * shares > 0] = -math.inf
        count = int((rank == -math.inf).sum()) + further
        return [pool[place] for place in np.argsort(rank, kind="stable")[:count]]

    def _probe(
        self,
        direction: Direction,
        budget: Budget,
        is_enough: Callable[[], bool],
        share: float = _CUT_SHARE,
        at: Point | None = None,
    ) -> None:
        """Raise the least cost in one direction, until it is near that of a mix.

        It is to cut off the point ``at``, or else the region's peak.
        """
        mark = cost_at(direction, at or self.region.peak)
        if self.reached.best and not self.region.goal.peaks_at_corners(self.region.bound):
            mark = cost_at(direction, self.reached.best)
        centre = trial = self._start(direction)
        least, promised, most = -math.inf, math.inf, self._reach(direction)
        gap, before = abs(most - mark) if most < math.inf else 0.0, math.nan
        for _ in range(_MOST_STEPS):
            found, _, _ = self._flow(direction, trial, budget, _FLOW_SHARE * gap)
            is_long = np.abs(trial - centre).max(initial=0.0) >= 0.99 * self._radius
            if found > least:
                self._radius *= (
                    _GROWTH if is_long and found - least >= (promised - least) / 2 else 1
                )
                least, centre = found, trial
            else:
                self._radius *= _SHRINKAGE if is_long else 1
            most = self._reach(direction)
            if is_enough():
                return
            if most < math.inf and most - least <= share * abs(most - mark) + _EXACT:
                break
            low, high = (centre - self._radius).clip(0), centre + self._radius
            mix = self._boxed.solve(direction, np.concatenate([-low, high]))
            if mix is None or high.max(initial=0.0) > _MOST_MULTIPLIER:
                break
            # With large multipliers, rounding can keep a promise open that no flow will meet.
            is_stuck = found == before and promised == mix.cost
            trial, promised, before = mix.multipliers, mix.cost, found
            if promised - least <= _EXACT or is_stuck:
                break
            gap = min(promised - least, max(abs(most - mark), _EXACT))
        self.reached.note(direction)

    def _flow(
        self, direction: Direction, multipliers: Floats, budget: Budget, excess: float
    ) -> tuple[float, Member, Prices]:
        weights = self._sides.weights(direction, multipliers)
        member, prices = self._flows.solve(weights, budget, excess)
        least = self._sides.least_cost(prices.least, multipliers)
        if direction not in self.deepest or least > self.deepest[direction].least:
            self.deepest[direction] = Cut(direction, least, multipliers, prices.columns)
        self._holder.offer(member)
        self.region = self.region.cut(direction, least, self._holder.target)
        return least, member, prices

    def _reach(self, direction: Direction) -> float:
        """The cost of the best mix that meets the limits."""
        mix = self._strict.solve(direction, np.zeros(len(self._sides)))
        if mix is None:
            return math.inf
        self.reached.add((float(mix.means[0]), float(mix.means[1])), mix.shares)
        return mix.cost

    def _start(self, direction: Direction) -> Floats:
        """The multipliers of the nearest direction."""
        if not self.deepest:
            return self._sides.closest
        nearest = min(self.deepest, key=lambda other: math.dist(other, direction))
        return self.deepest[nearest].multipliers
