"""The min-cost-flow oracles, which answer a probe at a centre.

`PathsOracle` answers every n in one call. `SimplexOracle` answers one n, from the nearest basis
that an earlier probe left, and `SupportFinder` tries cheaper bounds before it.
"""

import math
import threading
import time
from bisect import bisect
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from robustz.core.classes import ClassCounts
from robustz.core.problem import Form
from robustz.helpers.arrays import Floats, Ints
from robustz.solvers.budget import Budget, never
from robustz.solvers.exact import tuning
from robustz.solvers.exact.geometry import (
    Bracket,
    Support,
    line_through,
    mean_cost,
    probe_costs,
    ratio_of,
    z_at,
)
from robustz.solvers.exact.incumbent import Incumbent
from robustz.solvers.exact.relaxations import NearestDifferences
from robustz.solvers.flow.layout import Layout
from robustz.solvers.flow.moments import moments_of
from robustz.solvers.flow.shortest_paths import Network, cheapest_matchings
from robustz.solvers.kernels import compiled
from robustz.solvers.simplex.basis import ArcBounds, Basis, empty_basis
from robustz.solvers.simplex.scanning import Cost, ScanningSimplex
from robustz.solvers.simplex.sifting import SiftingSimplex
from robustz.solvers.spatial.kernels import Weights
from robustz.solvers.spatial.partners import PartnerSearch, points_of

IsEnough = Callable[[Support], bool]


class Probes(NamedTuple):
    """What one call found, for each size that it was asked about."""

    centre: float
    means: Floats
    variances: Floats

    def only(self, positions: Ints) -> "Probes":
        return Probes(self.centre, self.means[positions], self.variances[positions])


class PathsOracle:
    """Sizes are ascending, and are referred to by their positions."""

    def __init__(self, network: Network, sizes: Ints, budget: Budget) -> None:
        self.network, self.sizes, self._budget = network, sizes, budget
        self.best = np.full(len(sizes), -np.inf)
        self.calls, self._seconds = 0, 0.0
        self._best_centre = np.empty(len(sizes))
        self._best_of_largest: ClassCounts | None = None

    def probe(self, centre: float, active: Ints) -> Probes:
        """Raises TimeoutError when time is up. The first call must ask about all sizes."""
        if self.calls and self._out_of_time():
            raise TimeoutError
        started, is_first = time.perf_counter(), not self.calls
        stop = self._budget.stop
        has_largest = bool(active[-1] == len(self.sizes) - 1)
        sizes, costs = self.sizes[active], probe_costs(self.network.differences, centre)
        means, variances, starts, edges, counts, *_ = cheapest_matchings(
            self.network, costs, sizes, len(active) - has_largest, stop
        )
        if is_first:
            self._best_centre[:] = centre
        last_improved = _improve(
            sizes, active, centre, means, variances, self.best, self._best_centre
        )
        if has_largest and (last_improved or is_first):
            self._best_of_largest = ClassCounts(edges[: starts[-1]], counts[: starts[-1]])
            self._budget.found(int(sizes[-1]), Form.CLASS_COUNTS, self._best_of_largest)
        self.calls += 1
        self._seconds += time.perf_counter() - started
        return Probes(centre, means, variances)

    @contextmanager
    def alarm(self) -> Iterator[None]:
        """Within this, the deadline also ends a call that is under way."""
        remaining = max(self._budget.seconds_left, tuning.LEAST_FOR_A_FIRST_CALL_S)
        if (
            len(self.network.differences) < tuning.EDGES_WORTH_AN_ALARM
            or remaining > threading.TIMEOUT_MAX
        ):
            yield
            return
        timer = threading.Timer(remaining, self._budget.stop.fill, [True])
        timer.start()
        try:
            yield
        finally:
            timer.cancel()

    def matchings(self) -> Iterator[tuple[int, ClassCounts]]:
        """Each size's position and best matching. Winning probes are replayed, not stored."""
        last = len(self.sizes) - 1
        assert self._best_of_largest is not None
        yield last, self._best_of_largest
        if not last:
            return
        order = np.argsort(self._best_centre[:last], kind="stable")
        centres = self._best_centre[order]
        longest = min(self.sizes[last], len(self.network.differences))
        batch = max(1, tuning.MOST_ENTRIES_PER_REPLAY // longest)
        for winners in np.split(order, np.flatnonzero(centres[1:] != centres[:-1]) + 1):
            costs = probe_costs(self.network.differences, self._best_centre[winners[0]])
            for first in range(0, len(winners), batch):
                positions = winners[first : first + batch]
                starts, edges, counts = cheapest_matchings(
                    self.network, costs, self.sizes[positions], 0, never()
                )[2:5]
                for position, start, end in zip(
                    positions.tolist(), starts, starts[1:], strict=False
                ):
                    yield position, ClassCounts(edges[start:end], counts[start:end])

    def _out_of_time(self) -> bool:
        """Whether another call would leave too little time to replay the winners."""
        if math.isinf(seconds_left := self._budget.seconds_left):
            return seconds_left < 0
        calls_left = seconds_left * self.calls / self._seconds
        if calls_left > 2 * min(self.calls, len(self.sizes)):
            return False
        return calls_left < 0.5 + 1.5 * len(np.unique(self._best_centre[:-1]))


@compiled
def _improve(
    sizes: Ints,
    active: Ints,
    centre: float,
    means: Floats,
    variances: Floats,
    best: Floats,
    best_centre: Floats,
) -> bool:
    """Update the incumbents. Returns whether the last one changed."""
    improved = False
    for position, size in enumerate(active):
        z = z_at(sizes[position], means[position], variances[position])
        improved = z > best[size]
        if improved:
            best[size], best_centre[size] = z, centre
    return improved


class RangeSimplex:
    """Sifting, for the costs of a probe."""

    def __init__(self, layout: Layout) -> None:
        (rows, controls), pairs = points_of(layout, None), layout.pairs
        rows = rows._replace(outcomes=pairs.offsets.copy())
        controls = controls._replace(outcomes=-pairs.scale * pairs.values)
        self._simplex = SiftingSimplex(PartnerSearch(rows, controls))

    def run(self, basis: Basis, cost: Cost, largest: float) -> Iterator[tuple[float, float]]:
        return self._simplex.run(basis, self._weights(cost), self._simplex.no_terms)

    def least_in_rows(self, cost: Cost, duals: Floats) -> Floats:
        return self._simplex.least_in_rows(self._weights(cost), self._simplex.no_terms, duals)

    def _weights(self, cost: Cost) -> Weights:
        return Weights(cost[2], cost[1], 0.0, near=cost[0])


class SimplexOracle:
    def __init__(self, layout: Layout, threads: int = 1) -> None:
        self.layout = layout
        self.calls = 0
        pairs = layout.pairs
        is_wide = not len(pairs.columns) and layout.arcs > tuning.WIDEST_SCAN * len(pairs.firsts)
        self._simplex = (
            RangeSimplex(layout)
            if is_wide or len(pairs.places)
            else ScanningSimplex(pairs, threads)
        )
        nodes = len(layout.pairs.firsts) + layout.pairs.controls
        kept = min(max(tuning.NODES_KEPT // nodes, tuning.LEAST_BASES), tuning.MOST_BASES)
        self._recent: deque[tuple[float, Basis]] = deque(maxlen=kept)

    def probe(
        self, n: int, centre: float, budget: Budget, is_enough: IsEnough
    ) -> tuple[Support, Basis]:
        """As `improve`. The basis is kept for later probes, so copy it before changing it."""
        angle = self._angle(centre)
        if self._recent:
            _, start = min(
                self._recent, key=lambda kept: abs(kept[0] - angle) + abs(kept[1].n - n) / n
            )
            basis = start.copy()
            basis.resize(n)
        else:
            basis = empty_basis(self.layout, n)
        self._recent.appendleft((angle, basis))
        return self.improve(basis, centre, budget, is_enough), basis

    def improve(self, basis: Basis, centre: float, budget: Budget, is_enough: IsEnough) -> Support:
        """Pivot until the basis is optimal or good enough, or the time is up.

        Raises TimeoutError if by then it does not hold a matching of n pairs.
        """
        layout, (cost, largest) = self.layout, self._cost_at(centre)
        budget.check()
        self.calls += 1
        for gain, cardinality_dual in self._simplex.run(basis, cost, largest):
            is_last = not gain or budget.is_spent
            if gain == math.inf and not is_last:
                continue
            if not basis.shortfall:
                point = moments_of(layout.pairs, *basis.matching(), layout.tolerance)
                marginal = cardinality_dual + (cost[0] - centre) ** 2
                support = Support(centre, *point, gain / basis.n, marginal)
                if is_last or is_enough(support):
                    return support
            elif is_last:
                break
        raise TimeoutError

    def duals(self, support: Support, basis: Basis) -> Floats:
        """The controls', after a probe at a positive centre."""
        cost, largest = self._cost_at(support.centre)
        return basis.duals(
            self.layout, support.marginal - (cost[0] - support.centre) ** 2, largest
        )[1]

    def least_cost(self, n: int, centre: float, duals: Floats) -> float:
        """No matching of n pairs has a smaller mean of (d − centre)², whatever the duals ≥ 0."""
        (cost, _), layout = self._cost_at(centre), self.layout
        least = self._simplex.least_in_rows(cost, duals)
        order = least.argsort()
        taken = np.diff(np.minimum(layout.supply[order].cumsum(), n), prepend=0)
        terms, paid = least[order][taken > 0] * taken[taken > 0], float(duals @ layout.demand)
        shift, size = n * (cost[0] - centre) ** 2, float(np.abs(terms).sum()) + paid
        return (float(terms.sum()) - paid + shift - 2.0**-46 * (size + shift)) / n

    def explored(self, children: list[ArcBounds]) -> None:
        """Is told each time that a branching is done with a node. A certificate needs to know."""

    def _cost_at(self, centre: float) -> tuple[Cost, float]:
        """±(d − m)², less a constant that would drown its differences; and its largest size."""
        lowest, highest = self.layout.extent[:2]
        if math.isinf(centre):
            return (highest, 0.0, -1.0), highest - lowest
        near, sign = min(max(centre, lowest), highest), math.copysign(1.0, centre)
        linear, width = 2 * (near - centre), highest - lowest
        return (near, sign, sign * linear), width * (width + abs(linear))

    def _angle(self, centre: float) -> float:
        """The probe's direction in the plane of (S, Q), which tells how alike two probes are."""
        return math.atan(math.sqrt(self.layout.extent.mean_square) / centre)


class SupportFinder:
    """Gets supports at positive centres for one n after another, by the cheapest means."""

    is_certified = False
    """Whether only such bounds may be used as a certificate can repeat."""

    def __init__(self, simplex: SimplexOracle, tolerance: float) -> None:
        self.simplex, self._tolerance = simplex, tolerance
        self._earlier: list[tuple[Support, int]] = []
        self._used: list[tuple[Support, int]] = []
        self._nearest: NearestDifferences | None = None
        self._duals: dict[float, Floats] = {}
        """Of this size's probes, by their centres."""
        self._credit: float = tuning.MOST_CREDIT
        self.predictions = 0
        """How many supports have come from those."""
        self.is_large = not self.is_certified and simplex.layout.arcs >= tuning.LARGE_GRAPH
        """Whether probes are so slow that it pays to predict where they lead."""

    def target(self, z: float) -> float:
        """What it takes to count as better than ``z``."""
        return z + self._tolerance * max(1.0, z)

    def next_size(self) -> None:
        self._earlier, self._used, self._duals = sorted(self._used), [], {}

    def within(self, bracket: Bracket, best: Incumbent, budget: Budget) -> Support:
        """A support in the bracket. May raise TimeoutError."""
        budget.check()
        return (
            self._from_another_size(bracket, best)
            or self._from_nearest_differences(bracket.centre, best, budget)
            or self._from_nearby_duals(bracket.centre, best)
            or self.probe(bracket.centre, best, budget)
        )

    def probe(self, centre: float, best: Incumbent, budget: Budget) -> Support:
        """Stops once the dual bound shows that no optimum has this centre."""

        def is_enough(support: Support) -> bool:
            z = max(best.z, z_at(best.n, support.mean, support.variance), 0.0)
            margin = mean_cost(support) - self._break_even(best.n, z, centre)
            return z == math.inf or support.excess <= tuning.EXCESS_SHARE * max(margin, 0.0)

        support, basis = self.simplex.probe(best.n, centre, budget, is_enough)
        best.offer(support, basis)
        if not is_enough(support):
            raise TimeoutError
        self._used.append((support, best.n))
        if self.is_large:
            self._duals[centre] = self.simplex.duals(support, basis)
            if len(self._duals) * len(self._duals[centre]) > tuning.MOST_DUALS_KEPT:
                del self._duals[next(iter(self._duals))]
        return support

    def _break_even(self, n: int, z: float, centre: float) -> float:
        return centre**2 * ratio_of(n, self.target(z))

    def _from_another_size(self, bracket: Bracket, best: Incumbent) -> Support | None:
        """The least cost is convex in n, so a probe's prices give a tangent to it."""
        place = bisect(self._earlier, bracket.centre, key=lambda each: each[0].centre)
        around = self._earlier[max(0, place - 1) : place + 1]
        for support, n in sorted(around, key=lambda each: abs(each[0].centre - bracket.centre)):
            step, centre = best.n - n, support.centre
            if bracket.low < centre < bracket.high and abs(step) <= tuning.LARGEST_STEP_OF_N * n:
                cost = (
                    n * (mean_cost(support) - support.excess) + step * support.marginal
                ) / best.n
                if cost > self._break_even(best.n, best.z, centre):
                    self._used.append((support, n))
                    return line_through(centre, centre, cost)
        return None

    def _from_nearby_duals(self, centre: float, best: Incumbent) -> Support | None:
        """Duals change smoothly with the centre, so those of two probes predict the next."""
        known = sorted(self._duals)
        self._credit += tuning.CREDIT_OF_A_PROBE
        if len(known) < 2 or self._credit < 0:
            return None
        place = min(max(bisect(known, centre), 1), len(known) - 1)
        low, high = known[place - 1 : place + 1]
        share = (centre - low) / (high - low)
        duals = ((1 - share) * self._duals[low] + share * self._duals[high]).clip(0)
        cost = self.simplex.least_cost(best.n, centre, duals)
        margin = cost - self._break_even(best.n, best.z, centre)
        way = min(abs(centre - low), abs(centre - high))
        is_useful = margin > (tuning.LEAST_REACH * way) ** 2
        self.predictions += is_useful
        self._credit = min(self._credit + (1 if is_useful else -1), tuning.MOST_CREDIT)
        return line_through(centre, centre, cost) if is_useful else None

    def _is_worth_sorting(self, budget: Budget) -> bool:
        arcs = self.simplex.layout.arcs
        is_early = self.is_large and self.simplex.calls < arcs * tuning.PROBES_PER_SORTED_ARC
        has_time = budget.seconds_left >= arcs * tuning.SECONDS_TO_SORT_ONE
        return has_time and arcs <= tuning.MOST_ARCS_BINNED and not is_early

    def _from_nearest_differences(
        self, centre: float, best: Incumbent, budget: Budget
    ) -> Support | None:
        layout = self.simplex.layout
        if best.z**2 < tuning.LEAST_Z_SQUARED_PER_PAIR * best.n:
            return None
        if self._nearest is None:
            if not self._is_worth_sorting(budget):
                return None
            self._nearest = NearestDifferences(layout, by_row=self.is_certified)
        cost = self._nearest.least_cost(best.n, centre)
        is_ruled_out = cost > tuning.LEAST_ROOM * self._break_even(best.n, best.z, centre)
        return line_through(centre, centre, cost) if is_ruled_out else None
