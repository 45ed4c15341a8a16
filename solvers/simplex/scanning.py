"""Candidates from a scan of every pair, which keeps each row's best in each of 16 lanes."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import numpy as np

from robustz.helpers.arrays import Floats, starts
from robustz.solvers.flow.layout import Pairs, difference_of
from robustz.solvers.kernels import in_place, step, unsigned
from robustz.solvers.simplex import tuning
from robustz.solvers.simplex.basis import Basis
from robustz.solvers.simplex.forest import POTENTIAL, SIDE, Forest
from robustz.solvers.simplex.lanes import LANES, cheapest_in_lanes
from robustz.solvers.simplex.pricing import Candidates, ends_of
from robustz.solvers.simplex.primal import Iteration

Cost = tuple[float, float, float]
"""(near, square, linear): a pair costs e · (square · e + linear), where e = d − near."""


class ScanningSimplex:
    def __init__(self, pairs: Pairs, threads: int) -> None:
        rows, widths = len(pairs.firsts), pairs.ends - pairs.firsts
        self._pairs, self._size = pairs, int(widths.sum())
        self._state = Iteration(Candidates.none(rows, LANES), pairs.controls)
        parts = max(1, min(threads, self._size // tuning.LEAST_PAIRS_FOR_A_THREAD))
        cuts = starts(widths).searchsorted(np.linspace(0, self._size, parts + 1)).tolist()
        cuts[-1] = rows  # the last rows may have no pairs
        self._parts = [(np.empty(widths.max()), (cuts[k], cuts[k + 1])) for k in range(parts)]

    def run(self, basis: Basis, cost: Cost, largest: float) -> Iterator[tuple[float, float]]:
        """After each scan, the duality gap and the cardinality dual. It ends at the optimum.

        No pair's cost is larger in size than ``largest``.
        """
        state = self._state
        state.start(basis, largest)
        work = int(tuning.WORK_PER_PAIR * self._size) + tuning.WORK_PER_NODE * len(state.noise)
        while True:
            _cost_basis(basis.forest, self._pairs, cost, state.basis_costs)
            state.reprice()
            self._scan(cost, basis.forest.label, state.noise)
            yield (gap := state.duality_gap()), state.cardinality_dual
            if not gap:
                return
            state.descend(min(work, tuning.MOST_WORK))

    def least_in_rows(self, cost: Cost, duals: Floats) -> Floats:
        """Each row's least sum of a pair's cost and its control's dual."""
        rows, self._state.prices[0] = len(self._pairs.firsts), -duals
        self._scan(cost, np.zeros((rows, 2)), np.zeros(rows))
        return self._state.least_of_candidates(duals)

    def _scan(self, cost: Cost, label: Floats, noise: Floats) -> None:
        shared = self._pairs, cost, label, noise, self._state.prices, self._state.candidates
        others = [self._pool.submit(scan, *shared, *part) for part in self._parts[1:]]
        scan(*shared, *self._parts[0])
        for other in others:
            other.result()

    @cached_property
    def _pool(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(len(self._parts) - 1)


@step
def cost_of(difference: float, cost: Cost) -> float:
    near, square, linear = cost
    return (difference - near) * (square * (difference - near) + linear)


@in_place
def _cost_basis(forest: Forest, pairs: Pairs, cost: Cost, costs: Floats) -> None:
    for place, arc in enumerate(forest.arc):
        costs[place] = 0.0
        if arc >= 0:
            node, parent = ends_of(forest, place)
            forward = cost_of(difference_of(pairs, min(node, parent), arc), cost)
            costs[place] = forward if node < parent else -forward


@in_place
def scan(
    pairs: Pairs,
    cost: Cost,
    label: Floats,
    noise: Floats,
    prices: Floats,
    candidates: Candidates,
    gathered: Floats,
    rows: tuple[int, int],
) -> None:
    """Refill some rows' candidates. ``prices`` has the controls' potentials from either side."""
    treated, is_listed = len(pairs.firsts), len(pairs.columns) > 0
    for row in range(rows[0], rows[1]):
        first, width = pairs.firsts[row], pairs.ends[row] - pairs.firsts[row]
        price, found = prices[int(label[row, SIDE])], candidates.arc[row]
        if width <= LANES:
            for lane in range(width):
                found[lane] = lane
        else:
            if is_listed:
                columns = pairs.columns[first : first + width]
                for place in range(width):
                    gathered[place] = price[unsigned(columns[place])]
            formula = (pairs.offsets[row], pairs.scale, cost[0], cost[1], cost[2])
            own_prices = gathered[:width] if is_listed else price[first : first + width]
            cheapest_in_lanes(pairs.values[first : first + width], own_prices, formula, found)

        least, count = np.inf, min(width, LANES)
        for lane in range(count):
            arc = unsigned(first + found[lane])
            column = unsigned(pairs.columns[arc]) if is_listed else arc
            arc_cost = cost_of(difference_of(pairs, row, arc), cost)
            found[lane], candidates.cost[row, lane] = arc, arc_cost
            candidates.head[row, lane] = treated + column
            least = min(least, arc_cost - price[column] + label[row, POTENTIAL])
        candidates.lanes[row] = count
        candidates.gain[row] = max(0.0, -least - 2 * noise[row])
