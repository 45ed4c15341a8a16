"""Min-cost flows under any weights, and the pool of the matchings that they have found."""

import math
from typing import NamedTuple

import numpy as np

from robustz.helpers.arrays import Floats, Ints, read_only
from robustz.solvers.budget import Budget
from robustz.solvers.limited.polygons import Point
from robustz.solvers.limited.priced_pairs import PricedPairs, Prices
from robustz.solvers.simplex.arcs import Pairs
from robustz.solvers.simplex.basis import empty_basis
from robustz.solvers.simplex.forest import POTENTIAL, SIDE
from robustz.solvers.simplex.rounds import Rounds

_AS_THEY_STAND = (0.0, 0.0, 1.0)


class TooFewPairsError(Exception):
    """The arcs hold no matching of n pairs."""


class Member(NamedTuple):
    """A matching, whether or not it meets the limits."""

    arcs: Ints
    counts: Ints
    means: Floats
    """Of its pairs' numbers."""

    @property
    def point(self) -> Point:
        return float(self.means[0]), float(self.means[1])


class Flows:
    """For one n. Each flow starts from the basis of the last."""

    def __init__(self, priced: PricedPairs, n: int, threads: int = 1) -> None:
        self.priced, self.n, self.threads, self.calls = priced, n, threads, 0
        self.pool: list[Member] = []
        self._places: dict[bytes, int] = {}
        self._costs = np.empty(len(priced.e))
        layout, ends = priced.layout, priced.starts
        costs, no_offsets = read_only(self._costs), read_only(np.zeros(len(ends) - 1))
        controls = layout.pairs.controls
        pairs = Pairs(ends[:-1], ends[1:], no_offsets, 1.0, costs, priced.columns, controls)
        self._rounds, self._basis = Rounds(pairs, threads), empty_basis(layout, n)

    def solve(
        self, weights: Floats, budget: Budget, excess: float = 0.0, cap: float = math.inf
    ) -> tuple[Member, Prices]:
        """A matching whose mean cost is within ``excess`` of the least, if there is time for that.

        No arc costs more than ``cap``. Raises TimeoutError if there is no time for any matching.
        """
        budget.check()
        self.calls += 1
        basis, costs = self._basis, self._costs
        self.priced.fill_costs(weights, costs)
        if cap < math.inf:
            np.minimum(costs, cap, out=costs)
        largest = float(max(costs.max(), -costs.min()))
        for gain, toll in self._rounds.run(basis, _AS_THEY_STAND, largest):
            if not basis.shortfall and (gain <= excess * self.n or budget.is_spent):
                _, arcs, counts = basis.matching()
                return self.keep(arcs, counts), self._prices(toll, largest)
            budget.check()
        raise TooFewPairsError

    def reduced_costs(self, prices: Prices) -> Floats:
        """Of every arc, after the last flow. The next flow overwrites them."""
        return self.priced.reduce_costs(self._costs, prices)

    def keep(self, arcs: Ints, counts: Ints) -> Member:
        order = np.argsort(arcs)
        arcs, counts = arcs[order], counts[order]
        member = Member(arcs, counts, self.priced.numbers(arcs) @ counts / self.n)
        if self._places.setdefault(member.means.tobytes(), len(self.pool)) == len(self.pool):
            self.pool.append(member)
        return member

    def _prices(self, toll: float, largest: float) -> Prices:
        label, rows = self._basis.forest.label, len(self.priced.starts) - 1
        # Where no further pair can be matched the toll is a penalty, whose size would cost digits.
        enough = 2 * float(np.abs(label[:, POTENTIAL]).max()) + largest
        toll = min(max(toll, -enough), enough)
        controls = label[rows : rows + self.priced.layout.pairs.controls]
        columns = np.maximum(toll * (1 - controls[:, SIDE]) - controls[:, POTENTIAL], 0.0)
        return self.priced.prices(self._costs, self.n, toll, columns)
