"""Reading the basis afresh: its potentials, its matching, and what is left to gain."""

from robustz.helpers.arrays import Floats, Ints
from robustz.solvers.flow.compiled import in_place, step, unsigned
from robustz.solvers.flow.moments import add_pairs, mean_and_variance
from robustz.solvers.simplex.arcs import (
    SHORTFALL,
    Cost,
    OwnArcs,
    Pairs,
    cost_of,
    difference_of,
    whole,
)
from robustz.solvers.simplex.forest import POTENTIAL, SIDE, Forest
from robustz.solvers.simplex.pivots import reduced_cost, toll_of

NOISE = 2.0**-46
"""The rounding of a potential, relative to the largest one on its path from the root."""


@step
def doubt_of(label: Floats, noise: Floats, toll_noise: float, tail: int, head: int) -> float:
    """The rounding of an arc's reduced cost."""
    return float(noise[tail] + noise[head] + toll_noise * (label[tail, SIDE] != label[head, SIDE]))


@step
def _cost_upwards(pairs: Pairs, cost: Cost, arc: int, node: int, parent: int) -> float:
    if arc < 0:
        return 0.0
    forward = cost_of(difference_of(pairs, min(node, parent), arc), cost)
    return forward if node < parent else -forward


@in_place
def reprice(
    forest: Forest, pairs: Pairs, cost: Cost, penalty: float, noise: Floats, prices: Floats
) -> tuple[float, float, float]:
    """Set the potentials, their ``noise``, and the controls' ``prices`` as seen from each side.

    A pair too few or too many costs the ``penalty``. Returns the toll, the bridge's cost,
    and the toll's noise.
    """
    label, bridge = forest.label, len(forest.parent) - 1
    node = forest.after[bridge]
    while node != bridge:
        parent = forest.parent[node]
        if parent != bridge:
            rise = -_cost_upwards(pairs, cost, forest.arc[node], node, parent)
            label[node, POTENTIAL] = potential = label[parent, POTENTIAL] + rise
            noise[node] = max(noise[parent], NOISE * abs(potential))
        node = forest.after[node]
    near, far = forest.bridge_ends[0], forest.bridge_ends[1]
    bridge_cost = _cost_upwards(pairs, cost, forest.arc[bridge], near, far)
    if forest.arc[bridge] == SHORTFALL:
        bridge_cost = penalty if forest.up[bridge] > forest.down[bridge] else -penalty
    toll = toll_of(forest, bridge_cost)
    toll_noise = noise[near] + noise[far] + NOISE * abs(toll)
    # Prices allow for twice the noise, so that the pivots are sure to see what the scan finds.
    for control in range(pairs.controls):
        node = len(pairs.firsts) + control
        price, side = label[node, POTENTIAL] - 2 * noise[node], label[node, SIDE]
        prices[0, control] = price + side * (toll - 2 * toll_noise)
        prices[1, control] = price - (1 - side) * (toll + 2 * toll_noise)
    return toll, bridge_cost, toll_noise


@in_place
def most_gain(
    forest: Forest,
    own: OwnArcs,
    row_gains: Floats,
    noise: Floats,
    bridge_cost: float,
    toll_noise: float,
) -> float:
    """How far the basis can be from the least cost: every arc's gain, times its room."""
    label, toll, total = forest.label, toll_of(forest, bridge_cost), 0.0
    for row in range(len(row_gains)):
        total += row_gains[row] * own.upper[row]
    for node in range(len(own.way)):
        tail, head = own.tail[node], own.head[node]
        gain = -own.way[node] * reduced_cost(label, toll, tail, head, 0.0)
        gain -= 2 * doubt_of(label, noise, toll_noise, tail, head)
        total += max(gain, 0.0) * (own.upper[node] - own.lower[node])
    return total


@in_place
def read_matching(forest: Forest, rows: Ints, arcs: Ints, counts: Ints) -> int:
    """Fill in the basis's pair arcs that carry flow. Returns how many there are."""
    found, bridge = 0, len(forest.parent) - 1
    for place in range(bridge + 1):
        if forest.arc[place] >= 0:
            node, parent = unsigned(place), forest.parent[place]
            if place == bridge:
                node, parent = forest.bridge_ends[0], forest.bridge_ends[1]
            count = whole(forest.down[place] if node < parent else forest.up[place])
            if count:
                rows[found], arcs[found] = min(node, parent), forest.arc[place]
                counts[found] = count
                found += 1
    return found


@in_place
def moments(
    pairs: Pairs, rows: Ints, arcs: Ints, counts: Ints, tolerance: float
) -> tuple[float, float]:
    """A matching's mean and variance. Differences that span at most ``tolerance`` are equal."""
    sums = shifted = (0.0, 0.0, 0.0, 0.0)
    n, first = 0, difference_of(pairs, rows[0], arcs[0])
    lowest = highest = first
    for entry in range(len(rows)):
        difference = difference_of(pairs, rows[entry], arcs[entry])
        sums, n = add_pairs(sums, difference, counts[entry]), n + counts[entry]
        shifted = add_pairs(shifted, difference - first, counts[entry])
        lowest, highest = min(lowest, difference), max(highest, difference)
    if highest - lowest <= tolerance:
        return min(max(0.0, lowest), highest), 0.0
    # Differences that lie very close lose no digit to the shift, and keep them in the variance.
    return mean_and_variance(sums, n)[0], mean_and_variance(shifted, n)[1]
