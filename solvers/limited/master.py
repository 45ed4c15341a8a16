"""The master problem of Dantzig and Wolfe: the best mix of the pool's matchings."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from robustz.helpers.arrays import Floats
from robustz.solvers.limited.flows import Member
from robustz.solvers.limited.linear import LinearProgram
from robustz.solvers.limited.polygons import Direction
from robustz.solvers.limited.sides import Sides


class Mix(NamedTuple):
    shares: Floats
    """Of each member of the pool."""
    means: Floats
    multipliers: Floats
    cost: float


class Master:
    """Its first columns take up the sides' room and their excess. The pool's members follow."""

    def __init__(self, pool: list[Member], sides: Sides, excess: Floats) -> None:
        """Each column of ``excess`` says how much of each side's excess one unit of it takes."""
        self._pool, self._sides = pool, sides
        self._program = LinearProgram(np.append(np.zeros(len(sides)), 1.0))
        self._means = np.empty((0, 2 + len(sides.scales)))
        own = np.hstack([np.eye(len(sides)), -excess])
        self._own = own.shape[1]
        self._add(np.vstack([own, np.zeros(self._own)]))

    def solve(self, direction: Direction, own_costs: Floats) -> Mix | None:
        """None if no mix meets the limits."""
        if new := self._pool[len(self._means) :]:
            means = np.array([member.means for member in new])
            self._means = np.vstack([self._means, means])
            self._add(np.vstack([self._sides.excess(means).T, np.ones(len(new))]))
        costs = np.concatenate([own_costs, self._means[:, :2] @ direction])
        self._program.set_costs(np.arange(len(costs)), costs)
        if self._program.solve() != "optimal":
            return None
        values, prices = self._program.solution()
        shares = values[self._own :]
        return Mix(shares, shares @ self._means, (-prices[:-1]).clip(0), float(costs @ values))

    def _add(self, columns: Floats) -> None:
        count = columns.shape[1]
        self._program.add_columns(csc_array(columns), np.zeros(count), np.full(count, np.inf))
