"""Pricing every pair, to find the few that the next pivots should look at."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustz.helpers.arrays import Floats
from robustz.solvers.flow.compiled import in_place, unsigned
from robustz.solvers.simplex.arcs import Cost, Pairs, cost_of, difference_of
from robustz.solvers.simplex.forest import POTENTIAL, SIDE, Nodes
from robustz.solvers.simplex.lanes import LANES, cheapest_in_lanes


class Candidates(NamedTuple):
    """The working set: each row's best arc in each lane. Those that gain nothing yet soon may."""

    lanes: Nodes
    """How many the row fills."""
    arc: NDArray[np.int32]
    head: Nodes
    cost: Floats
    gain: Floats
    """By row, the most that one of its pairs could save, beyond rounding."""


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
