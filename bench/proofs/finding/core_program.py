"""The linear program of a core, whose prices make cuts that the checker accepts."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, eye_array, hstack, vstack

from robustz.helpers.arrays import Floats, Ints
from robustz.solvers.budget import Budget
from robustz.solvers.limited.flows import Member
from robustz.solvers.limited.linear import LinearProgram
from robustz.solvers.limited.polygons import NO_COST, Direction, Point
from robustz.solvers.limited.priced_pairs import PricedPairs
from robustz.solvers.limited.relaxation import Cut
from robustz.solvers.limited.sides import Sides
from robustz.solvers.limited.subproblem import ends_of, sizes_of, use_of


class Bound(NamedTuple):
    """sign · variable ≤ most."""

    variable: int
    sign: int
    most: int


class Priced(NamedTuple):
    cut: Cut
    of_splits: list[tuple[int, float]]
    """The multipliers of the bounds on arcs and classes, by their place among those."""
    values: Floats | None
    """None if nothing is feasible."""


class CoreProgram:
    """Its variables are the arcs, the use of their classes, S, Q, each limit's total, and n."""

    def __init__(self, priced: PricedPairs, sides: Sides, arcs: Ints, step: float) -> None:
        """With a ``step``, S and Q count in steps and are whole numbers to branch on."""
        self._sides, self._arcs, self._n = sides, arcs, sides.n
        self._rows, self._columns = len(priced.layout.supply), len(priced.layout.demand)
        self._classes, places = np.unique(ends_of(priced, arcs).ravel(), return_inverse=True)
        self._ends, self._sizes = places.reshape(2, -1), sizes_of(priced)[self._classes]
        self._firsts = np.flatnonzero(np.diff(self._ends[0], prepend=-1))
        self._numbers, self._units = priced.numbers(arcs), np.array([step or 1.0] * 2) ** [1, 2]
        self.arcs, self.flows = len(arcs), len(arcs) + len(self._classes)
        self.whole, self._plane = self.flows + 2 * bool(step), self.flows + np.arange(2)

        entries = np.ones(len(places)), (places, np.tile(np.arange(len(arcs)), 2))
        totals = np.vstack([self._numbers, np.ones(len(arcs))])
        sums = vstack([csc_array(entries), csc_array(totals)])
        # HiGHS needs finite bounds to show infeasibility. Those that it is given never bind.
        reach = (self._n * np.abs(totals).max(axis=1) + 1) / np.append(
            self._units, [1] * len(totals[2:])
        )
        low = np.maximum(-reach, self._n * np.concatenate([[-np.inf] * 2, sides.low, [1]]))
        high = np.minimum(reach, self._n * np.concatenate([[np.inf] * 2, sides.high, [1]]))
        self._widest = np.array([
            np.concatenate([np.zeros(len(arcs)), np.full(len(self._sizes), -1), low]),
            np.concatenate([self._sizes[self._ends].min(axis=0) + 1, self._sizes, high]),
        ])  # fmt: skip
        self._set, self._program = self._widest, LinearProgram(np.zeros(sums.shape[0]))
        self._program.add_columns(csc_array(hstack([sums, -eye_array(sums.shape[0])])), *self._set)

    def range_of(self, bounds: Sequence[Bound]) -> Floats:
        """The least and the most of each variable."""
        ends = self._widest.copy()
        for variable, sign, most in bounds:
            ends[int(sign > 0), variable] = sign * most
        return ends

    def solve(self, direction: Direction, bounds: Sequence[Bound], budget: Budget) -> Priced | None:
        ends, program = self.range_of(bounds), self._program
        ends[:, self._plane] *= self._units
        changed = np.flatnonzero((ends != self._set).any(axis=0))
        program.set_bounds(changed, *ends[:, changed])
        program.set_costs(self._plane, np.array(direction))
        self._set, state = ends, program.solve(budget.seconds_left)
        if state == "optimal":
            values, prices = program.solution()
            values[self._plane] /= self._units
            return Priced(*self._proof(-prices, bounds), values)
        budget.check()
        ray = program.ray() if state == "infeasible" else None
        if ray is None or not ray.any():
            return None
        return Priced(*self._proof(-ray / np.abs(ray).max(), bounds), None)

    def point(self, values: Floats) -> Point:
        mean, square = (values[self._plane] * self._units / self._n).tolist()
        return mean, square

    def member(self, values: Floats) -> Member | None:
        """The matching that the values round to, if they do to one."""
        counts = values[: self.arcs].round().astype(np.int64)
        if (
            counts.sum() != self._n
            or (use_of(self._ends, counts, len(self._sizes)) > self._sizes).any()
        ):
            return None
        return Member(self._arcs[counts > 0], counts[counts > 0], self._numbers @ counts / self._n)

    def refutation(self, bounds: Sequence[Bound]) -> Priced | None:
        """If the bounds fix a matching that misses a limit by less than HiGHS can see."""
        counts, sides = self.range_of(bounds)[0, : self.arcs], self._sides
        excess = sides.excess(self._numbers @ counts / self._n) - sides.rounding
        if counts.sum() != self._n or excess.max(initial=0.0) <= 0:
            return None
        alone = 1.0 * (np.arange(len(sides)) == excess.argmax())
        costs = sides.weights(NO_COST, alone) @ self._numbers
        counted = [bound for bound in bounds if bound.variable < self.flows]
        fixing = {
            b.variable: k for k, b in enumerate(counted) if b.variable < self.arcs and b.sign < 0
        }
        # These make each fixed arc as cheap as the cheapest, so the total is the matching's own.
        of_splits = [(place, float(costs[arc] - costs.min())) for arc, place in fixing.items()]
        return Priced(Cut(NO_COST, math.inf, alone, np.zeros(self._columns)), of_splits, None)

    def counted_by(self, variable: int) -> dict[str, object]:
        """The pairs that an arc's or a class's variable counts, as a split names them."""
        if variable < self.arcs:
            row, column = self._classes[self._ends[:, variable]].tolist()
            return {"pairs": [[row, column - self._rows]]}
        node = int(self._classes[variable - self.arcs])
        return {"treated": [node]} if node < self._rows else {"control": [node - self._rows]}

    def _proof(
        self, weights: Floats, bounds: Sequence[Bound]
    ) -> tuple[Cut, list[tuple[int, float]]]:
        """What the checker will make of the rows' prices."""
        sides, count = self._sides, len(self._classes)
        direction = float(weights[count]), float(weights[count + 1])
        multipliers = (sides.signs * weights[count + 2 + sides.owners]).clip(0)
        costs = sides.weights(direction, multipliers) @ self._numbers
        # An arc's own weight is what its reduced cost leaves over.
        own = np.append(-costs - weights[self._ends].sum(axis=0) - weights[-1], weights[:count])
        is_control = np.append(np.zeros(self.arcs, bool), self._classes >= self._rows)
        charges, paid = own.clip(0) * is_control, np.append(np.zeros(self.arcs), self._sizes)
        prices, of_splits = charges.copy(), []
        counted = [bound for bound in bounds if bound.variable < self.flows]
        for place in {bound[:2]: k for k, bound in enumerate(counted)}.values():
            variable, sign, most = counted[place]
            if sign * own[variable] > 0:
                charges[variable], paid[variable], prices[variable] = own[variable], sign * most, 0
                of_splits.append((place, float(sign * own[variable])))
        # A ray may lean on an arc's own bound, which the smaller of its two classes implies.
        leaning = (own - charges)[: self.arcs] * (np.diff(self._sizes[self._ends], axis=0)[0] < 0)
        raised = np.zeros(self.flows)
        np.maximum.at(raised, self.arcs + self._ends[1], leaning)
        least = -float(charges @ paid + raised[self.arcs :] @ self._sizes)
        charges, prices = charges + raised, prices + raised
        costs += charges[: self.arcs] + charges[self.arcs + self._ends].sum(axis=0)
        cheapest = np.minimum.reduceat(costs, self._firsts)
        order = cheapest.argsort()
        taken = np.diff(np.minimum(self._sizes[order].cumsum(), self._n), prepend=0)
        least += float(taken @ cheapest[order])
        least -= 2.0**-46 * float(np.abs(charges) @ np.abs(paid))
        by_column = np.zeros(self._columns)
        by_column[self._classes[is_control[self.arcs :]] - self._rows] = prices[is_control]
        least = sides.least_cost(least, multipliers) if taken.sum() == self._n else math.inf
        return Cut(direction, least, multipliers, by_column), of_splits
