"""The linear relaxation over all pairs, by column generation.

The master finds the best convex combination of the pool's columns, and its duals are the
multipliers for the next flow. They are stabilised by a box round the best so far (Marsten, Hogan
and Blankenship, Operations Research 23, 1975).
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from robustz.helpers.arrays import Floats
from robustz.solvers.budget import Budget
from robustz.solvers.limited import tuning
from robustz.solvers.limited.approximation import InnerApproximation, OuterApproximation
from robustz.solvers.limited.highs import LinearProgram
from robustz.solvers.limited.incumbent import Incumbent
from robustz.solvers.limited.pair_table import Duals
from robustz.solvers.limited.path_relinking import relink
from robustz.solvers.limited.polygons import Direction, Point, cost_at
from robustz.solvers.limited.pricing import Column, Pricer
from robustz.solvers.limited.side_constraints import SideConstraints

_EXACT = 1e-11


class Cut(NamedTuple):
    """The least mean cost in a direction, with the multipliers and duals that prove it."""

    direction: Direction
    least: float
    multipliers: Floats
    duals: Floats


class Combination(NamedTuple):
    shares: Floats
    """Of each column of the pool."""
    means: Floats
    multipliers: Floats
    cost: float


class Master:
    """Its first variables take up the constraints' room and their excess. The pool's follow."""

    def __init__(self, pool: list[Column], constraints: SideConstraints, excess: Floats) -> None:
        """``excess`` says, by constraint and variable, how much excess one unit takes up."""
        self._pool, self._constraints = pool, constraints
        self._lp = LinearProgram(np.append(np.zeros(len(constraints)), 1.0))
        self._means = np.empty((0, 2 + len(constraints.scales)))
        own = np.hstack([np.eye(len(constraints)), -excess])
        self._own = own.shape[1]
        self._add(np.vstack([own, np.zeros(self._own)]))

    def solve(self, direction: Direction, own_costs: Floats) -> Combination | None:
        """None if no combination meets the limits."""
        if new := self._pool[len(self._means) :]:
            means = np.array([column.means for column in new])
            self._means = np.vstack([self._means, means])
            self._add(np.vstack([self._constraints.excess(means).T, np.ones(len(new))]))
        costs = np.concatenate([own_costs, self._means[:, :2] @ direction])
        self._lp.set_costs(np.arange(len(costs)), costs)
        if self._lp.solve() != "optimal":
            return None
        values, duals = self._lp.solution()
        shares = values[self._own :]
        return Combination(
            shares, shares @ self._means, (-duals[:-1]).clip(0), float(costs @ values)
        )

    def _add(self, matrix: Floats) -> None:
        count = matrix.shape[1]
        self._lp.add_columns(csc_array(matrix), np.zeros(count), np.full(count, np.inf))


def accuracy_for(gap: float) -> float:
    """How far it pays to tighten the relaxation, while so large a gap is left."""
    return min(max(tuning.SHARE_OF_THE_GAP * gap, tuning.FINEST_ACCURACY), tuning.ACCURACIES[-1])


class Relaxation:
    def __init__(self, pricer: Pricer, constraints: SideConstraints, incumbent: Incumbent) -> None:
        self._pricer, self._constraints, self._incumbent = pricer, constraints, incumbent
        count = len(constraints)
        self._strict = Master(pricer.pool, constraints, np.empty((count, 0)))
        self._boxed = Master(pricer.pool, constraints, np.eye(count))
        self.outer = OuterApproximation.whole(incumbent.objective)
        self.inner = InnerApproximation(incumbent.objective)
        self.deepest: dict[Direction, Cut] = {}
        self._radius, self._ascents = tuning.FIRST_RADIUS, 0
        self._units = np.ones(count)
        """Of each multiplier, in which the radius is measured."""

    @property
    def direction(self) -> Direction:
        """That of the best point so far."""
        return self.outer.objective.tangent(self.inner.best or self.outer.peak)

    def tighten(self, accuracy: float, budget: Budget, watch: Callable[[], object]) -> None:
        """Until the outer bound is within a relative ``accuracy`` of a point that is reached."""

        def is_tight() -> bool:
            watch()
            best, value, (objective, _, _, bound) = self.inner.best, self.inner.value, self.outer
            is_near = (
                best and math.isfinite(value) and bound - value <= accuracy * objective.size(best)
            )
            # On a lattice the peak can be worse than a reached point, and yet out of reach.
            return not self.outer.corners or bool(is_near and not objective.plane.step)

        self.outer = self.outer.above(self._incumbent.target)
        if self.inner.best is None and self.outer.corners:
            self._solve_master(self.outer.objective.tangent(self._pricer.pool[0].point))
        while self._ascents < tuning.MOST_ASCENTS and not is_tight():
            self._ascents += 1
            self._generate_columns(self.direction, budget, is_tight)
        while not is_tight() and (direction := self.inner.next_direction(self.outer)):
            self._generate_columns(direction, budget, is_tight)

    def trim(self, budget: Budget) -> None:
        """Probe at the corner that costs the most, since it decides how large a core must be."""
        objective, best, target = self.outer.objective, self.direction, self._incumbent.target
        self.outer = self.outer.above(target)
        for _ in range(tuning.MOST_TRIMS if objective.peaks_at_corners(target) else 0):
            corner = max(self.outer.corners, key=partial(cost_at, best), default=None)
            if corner is None or not self.inner.is_new(direction := objective.tangent(corner)):
                return
            self._generate_columns(direction, budget, lambda: not self.outer.corners, at=corner)

    def duals(self, budget: Budget) -> tuple[Cut, Column, Duals]:
        """A cut at the best point, and the flow that proves it."""
        direction = self.direction
        self._generate_columns(direction, budget, lambda: not self.outer.corners, share=1e-3)
        multipliers = self._start(direction)
        least, column, duals = self._price(direction, multipliers, budget, 0.0)
        return Cut(direction, least, multipliers, duals.controls), column, duals

    def promising(self, further: int) -> list[Column]:
        """The columns that combine to the best point, and the cheapest few of the others."""
        pool, direction = self._pricer.pool, self.direction
        weights = self._constraints.weights(direction, self._start(direction))
        rank = np.array([column.means for column in pool]) @ weights
        for shares, share in self.inner.combination:
            rank[: len(shares)][share * shares > 0] = -math.inf
        count = int((rank == -math.inf).sum()) + further
        return [pool[place] for place in np.argsort(rank, kind="stable")[:count]]

    def _generate_columns(
        self,
        direction: Direction,
        budget: Budget,
        is_enough: Callable[[], bool],
        share: float = tuning.CUT_SHARE,
        at: Point | None = None,
    ) -> None:
        """Price and solve the master in turn, until one direction's bound is near the master's.

        The bound is to cut off the point ``at``, or else the outer peak.
        """
        mark = cost_at(direction, at or self.outer.peak)
        if self.inner.best and not self.outer.objective.peaks_at_corners(self.outer.bound):
            mark = cost_at(direction, self.inner.best)
        centre = trial = self._start(direction)
        least, promised, most = -math.inf, math.inf, self._solve_master(direction)
        gap, before = abs(most - mark) if most < math.inf else 0.0, math.nan
        for _ in range(tuning.MOST_STEPS):
            found, _, _ = self._price(direction, trial, budget, tuning.FLOW_SHARE * gap)
            is_long = np.abs((trial - centre) / self._units).max(initial=0.0) >= 0.99 * self._radius
            if found > least:
                self._radius *= (
                    tuning.RADIUS_GROWTH
                    if is_long and found - least >= (promised - least) / 2
                    else 1
                )
                least, centre = found, trial
            else:
                self._radius *= tuning.RADIUS_SHRINKAGE if is_long else 1
            most = self._solve_master(direction)
            if is_enough():
                return
            if most < math.inf and most - least <= share * abs(most - mark) + _EXACT:
                break
            reach = self._radius * self._units
            is_held = (self._constraints.closest > 0) & (centre > tuning.LEAST_HELD_MULTIPLIER)
            low = np.maximum(centre - reach, is_held * centre / tuning.STEEPEST_FALL)
            high = centre + reach
            combination = self._boxed.solve(direction, np.concatenate([-low, high]))
            if combination is None or high.max(initial=0.0) > tuning.MOST_MULTIPLIER:
                break
            # With large multipliers, rounding can keep a promise open that no flow will meet.
            is_stuck = found == before and promised == combination.cost
            trial, promised, before = combination.multipliers, combination.cost, found
            if promised - least <= _EXACT or is_stuck:
                break
            gap = min(promised - least, max(abs(most - mark), _EXACT))
        self.inner.mark_probed(direction)

    def _price(
        self, direction: Direction, multipliers: Floats, budget: Budget, excess: float
    ) -> tuple[float, Column, Duals]:
        """One flow: the Lagrangian bound at these multipliers, and the column that gives it."""
        weights = self._constraints.weights(direction, multipliers)
        column, duals = self._pricer.solve(weights, budget, excess)
        least = self._constraints.least_cost(duals.least, multipliers)
        if direction not in self.deepest or least > self.deepest[direction].least:
            self.deepest[direction] = Cut(direction, least, multipliers, duals.controls)
        self._incumbent.offer(column)
        relink(self._pricer, self._constraints, self._incumbent, column)
        self.outer = self.outer.cut(direction, least, self._incumbent.target)
        return least, column, duals

    def _solve_master(self, direction: Direction) -> float:
        """The cost of the best combination that meets the limits."""
        combination = self._strict.solve(direction, np.zeros(len(self._constraints)))
        if combination is None:
            return math.inf
        self.inner.add(
            (float(combination.means[0]), float(combination.means[1])), combination.shares
        )
        return combination.cost

    def _start(self, direction: Direction) -> Floats:
        """The multipliers of the nearest direction."""
        if not self.deepest:
            guess = self._price_of_distance(direction)
            self._units = np.maximum(guess * self._constraints.closest, 1.0)
            return guess * self._constraints.closest
        nearest = min(self.deepest, key=lambda other: math.dist(other, direction))
        return self.deepest[nearest].multipliers

    def _price_of_distance(self, direction: Direction) -> float:
        """A guess at the slack's multiplier μ, from the closest matching.

        A unit moves to a partner that is up to σ/μ further away, where σ is the SD of the pairs'
        costs. About σ/μ over the mean distance of them have one, and that uses up the slack.
        """
        constraints, (arcs, counts, means) = self._constraints, self._pricer.pool[0]
        room = -float(constraints.closest @ constraints.excess(means))
        mean = float(constraints.closest @ constraints.bounds) - room
        if min(room, mean) <= 0:
            return 1.0
        costs = np.array(direction) @ self._pricer.table.coefficients(arcs)[:2]
        deviation = math.sqrt(
            np.average((costs - counts @ costs / counts.sum()) ** 2, weights=counts)
        )
        return min(deviation / math.sqrt(2 * room * mean) or 1.0, tuning.MOST_FIRST_MULTIPLIER)
