"""Getting a support at a positive centre, by the cheapest means that rules the centre out."""

import math
from bisect import bisect

from robustz.solvers.budget import Budget
from robustz.solvers.exact.geometry import z_at
from robustz.solvers.exact.incumbent import Incumbent
from robustz.solvers.exact.nearest import NearestDifferences
from robustz.solvers.exact.stretches import Opening, cost_of, line_through, ratio_of
from robustz.solvers.simplex.oracle import Simplex, Support

# The share of the margin that a probe may leave unproved. More means more, but shorter, probes.
_EXCESS_SHARE = 0.35
# The nearest differences are worth sorting once Z² is many times n, and worth using with room.
_LEAST_Z_SQUARED_PER_PAIR, _LEAST_ROOM = 30, 1.03
_SECONDS_TO_SORT_ONE = 3e-8
_LARGEST_STEP_OF_N = 0.02


class Supports:
    """Serves one n after another."""

    is_certified = False
    """Whether only such bounds may be used as a certificate can repeat."""

    def __init__(self, simplex: Simplex, tolerance: float) -> None:
        self.simplex, self._tolerance = simplex, tolerance
        self._earlier: list[tuple[Support, int]] = []
        self._used: list[tuple[Support, int]] = []
        self._nearest: NearestDifferences | None = None

    def target(self, z: float) -> float:
        """What it takes to count as better than ``z``."""
        return z + self._tolerance * max(1.0, z)

    def next_size(self) -> None:
        self._earlier, self._used = sorted(self._used), []

    def within(self, opening: Opening, best: Incumbent, budget: Budget) -> Support:
        """A support in the opening. May raise TimeoutError."""
        budget.check()
        return (
            self._from_another_size(opening, best)
            or self._from_nearest_differences(opening.centre, best, budget)
            or self.probe(opening.centre, best, budget)
        )

    def probe(self, centre: float, best: Incumbent, budget: Budget) -> Support:
        """Stops once the dual bound shows that no optimum has this centre."""

        def is_enough(support: Support) -> bool:
            z = max(best.z, z_at(best.n, support.mean, support.variance), 0.0)
            margin = cost_of(support) - self._break_even(best.n, z, centre)
            return z == math.inf or support.excess <= _EXCESS_SHARE * max(margin, 0.0)

        support, basis = self.simplex.probe(best.n, centre, budget, is_enough)
        best.offer(support, basis)
        if not is_enough(support):
            raise TimeoutError
        self._used.append((support, best.n))
        return support

    def _break_even(self, n: int, z: float, centre: float) -> float:
        return centre**2 * ratio_of(n, self.target(z))

    def _from_another_size(self, opening: Opening, best: Incumbent) -> Support | None:
        """The least cost is convex in n, so a probe's prices give a tangent to it."""
        place = bisect(self._earlier, opening.centre, key=lambda each: each[0].centre)
        around = self._earlier[max(0, place - 1) : place + 1]
        for support, n in sorted(around, key=lambda each: abs(each[0].centre - opening.centre)):
            step, centre = best.n - n, support.centre
            if opening.low < centre < opening.high and abs(step) <= _LARGEST_STEP_OF_N * n:
                cost = (n * (cost_of(support) - support.excess) + step * support.marginal) / best.n
                if cost > self._break_even(best.n, best.z, centre):
                    self._used.append((support, n))
                    return line_through(centre, centre, cost)
        return None

    def _from_nearest_differences(
        self, centre: float, best: Incumbent, budget: Budget
    ) -> Support | None:
        layout = self.simplex.layout
        if best.z**2 < _LEAST_Z_SQUARED_PER_PAIR * best.n:
            return None
        if self._nearest is None:
            if budget.seconds_left < layout.graph.size * _SECONDS_TO_SORT_ONE:
                return None
            self._nearest = NearestDifferences(layout, by_row=self.is_certified)
        cost = self._nearest.least_cost(best.n, centre)
        is_ruled_out = cost > _LEAST_ROOM * self._break_even(best.n, best.z, centre)
        return line_through(centre, centre, cost) if is_ruled_out else None
