"""The linear program of a part. HiGHS only suggests prices; every bound is worked out here."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, eye_array, hstack, vstack

from robustz.helpers.arrays import Floats
from robustz.solvers.budget import Budget
from robustz.solvers.limited.flows import Member
from robustz.solvers.limited.linear import LinearProgram
from robustz.solvers.limited.polygons import Direction, Point
from robustz.solvers.limited.priced_pairs import PricedPairs
from robustz.solvers.limited.sides import Sides
from robustz.solvers.limited.subproblem import Part, use_of


class Solved(NamedTuple):
    least: float
    """A bound on the mean cost; infinite if nothing is feasible, and −∞ if nothing is known."""
    values: Floats | None = None
    reduced_costs: Floats = np.empty(0)


class PartProgram:
    """Each row sets one variable to a sum over the free arcs, so that all bounds are on variables.

    They are, in order: the free arcs, the use of their classes, S, Q, each limit's total, and n.
    """

    def __init__(self, priced: PricedPairs, sides: Sides, part: Part) -> None:
        self._part, self._n, step = part, sides.n, priced.plane.step
        self._free = free = np.flatnonzero(part.lower < part.upper)
        self._fixed = np.where(part.lower < part.upper, 0, part.lower)
        classes, rows = np.unique(part.ends[:, free].ravel(), return_inverse=True)
        # On a lattice S and Q count in steps, and are whole numbers to branch on.
        self._units = np.array([step or 1.0, (step or 1.0) ** 2])
        numbers = np.vstack([priced.numbers(part.arcs), np.ones(len(part.arcs))])
        self._fixed_totals, self._numbers = numbers @ self._fixed, numbers[:, free]
        numbers[:2] /= self._units[:, None]
        self.arcs, self.flows = len(free), len(free) + len(classes)
        self._plane, self.limit_totals = self.flows + np.arange(2), slice(self.flows + 2, -1)
        self.whole = self.flows + 2 * bool(step)
        """How many of the first variables are whole numbers."""

        places = rows, np.tile(np.arange(len(free)), 2)
        uses = csc_array((np.ones(len(rows)), places), shape=(len(classes), len(free)))
        sums = vstack([uses, csc_array(numbers[:, free])])
        matrix = csc_array(hstack([sums, -eye_array(sums.shape[0])]))
        self._transposed, self._sizes = matrix.T, abs(matrix.T)
        fixed_use = use_of(part.ends, self._fixed, len(part.most_use))[classes]
        self._right_sides: Floats = -np.append(fixed_use, numbers @ self._fixed).astype(float)

        reach = self._n * np.abs(numbers).max(axis=1) + 1
        self.largest_totals: Floats = reach[2:-1]
        low = np.maximum(-reach, self._n * np.concatenate([[-np.inf] * 2, sides.low, [1]]))
        high = np.minimum(reach, self._n * np.concatenate([[np.inf] * 2, sides.high, [1]]))
        self.lower: Floats = np.concatenate([part.lower[free], part.least_use[classes], low])
        self.upper: Floats = np.concatenate([part.upper[free], part.most_use[classes], high])
        self._set = self.lower, self.upper
        self._costs = np.zeros(len(self.lower))
        self._program = LinearProgram(self._right_sides)
        self._program.add_columns(matrix, self.lower, np.maximum(self.lower, self.upper))

    def solve(self, direction: Direction, lower: Floats, upper: Floats, budget: Budget) -> Solved:
        if (lower > upper).any():
            return Solved(math.inf)
        changed = np.flatnonzero((lower != self._set[0]) | (upper != self._set[1]))
        self._program.set_bounds(changed, lower[changed], upper[changed])
        self._set = lower, upper
        if (self._costs[self._plane] != (costs := self._units * direction)).any():
            self._costs[self._plane] = costs
            self._program.set_costs(self._plane, costs)
        state = self._program.solve(budget.seconds_left)
        if state == "optimal":
            values, prices = self._program.solution()
            least, reduced_costs = self._bound(self._costs, prices)
            return Solved(least / self._n, values, reduced_costs)
        budget.check()
        ray = self._program.ray() if state == "infeasible" else None
        is_proved = ray is not None and self._bound(0 * self._costs, ray)[0] > 0
        return Solved(math.inf if is_proved else -math.inf)

    def guesses(self, direction: Direction, most: float, budget: Budget) -> list[Member]:
        """Matchings of a mean cost below ``most``, from an integer program that proves nothing."""
        self.solve(direction, self.lower, self.upper, budget)
        found = self._program.guess_whole(self.flows, self._n * most, budget)
        return list(filter(None, map(self.member, found)))

    def point(self, values: Floats) -> Point:
        mean, square = (values[self._plane] * self._units / self._n).tolist()
        return mean, square

    def member(self, values: Floats) -> Member | None:
        """The matching that the values round to, if they do to one."""
        part, counts, free = self._part, self._fixed.copy(), values[: self.arcs].round()
        counts[self._free] = free
        use = use_of(part.ends, counts, len(part.most_use))
        if counts.sum() != self._n or counts.min() < 0 or (use > part.most_use).any():
            return None
        means = (self._fixed_totals + self._numbers @ free)[:-1] / self._n
        return Member(part.arcs[counts > 0], counts[counts > 0], means)

    def _bound(self, costs: Floats, prices: Floats) -> tuple[float, Floats]:
        """Valid for any prices (Neumaier and Shcherbina, 2004), with the reduced costs."""
        reduced: Floats = costs - self._transposed @ prices
        cheapest = np.where(reduced > 0, *self._set)
        size = np.abs(cheapest) @ np.abs(reduced) + np.abs(prices) @ np.abs(self._right_sides)
        size += (self._sizes @ np.abs(prices))[: self.arcs] @ self._set[1][: self.arcs]
        return float(reduced @ cheapest + prices @ self._right_sides - 2.0**-49 * size), reduced
