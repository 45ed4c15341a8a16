"""A k-d tree of the controls, and its compiled search for a treated class's cheapest partners.

A *row* is a treated class, and a pair's *value* is its cost plus its control's price. Each node
bounds its controls' coordinates, outcomes, places along the calipers, and prices. A search skips
the nodes that lie outside the row's calipers or cannot beat what it has found, so a min-cost flow
can price billions of pairs while it looks at few.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustz.helpers.arrays import Floats, Ints, ranges, starts
from robustz.solvers.kernels import in_place, signed, step, unsigned

LEAF = 32
"""The controls in a leaf. Vector instructions price them together, in the time of 3 nodes."""
KNOT_QUANTILES = 0.0, 0.02, 0.25, 0.5, 0.75, 0.98, 1.0
"""The treated outcomes at which a node knows its least value. Few rows lie beside an outlier."""
KNOTS = len(KNOT_QUANTILES)
# A caliper's reach is the width of a row's partners. A node of more reaches is split along it.
_WIDEST_NODE = 2.0
# The reaches that the outcome's SD counts as. Where no distance counts, nodes are thin in it.
_OUTCOME_SPREAD = 32.0
# A bound is lowered by this share of the numbers that it is made from.
_ROUNDING = 2.0**-49

Places = NDArray[np.int32]
LOW, HIGH = 0, 1
# A step of a cost has its `LOW` end, its `HIGH` end, and this.
_HEIGHT = 2
NO_CONTROL = -1
_TIE_BREAK = 2.0**-40


class Points(NamedTuple):
    """The classes of one group: the rows, or the controls."""

    outcomes: Floats
    coordinates: Floats
    """A line for each. The distance between two is Euclidean."""
    places: Places
    """A control's place along each caliper; or the first and the last that a row may have."""


class KnownDistances(NamedTuple):
    """Lower bounds on the distances, for a tree whose leaves are runs of consecutive controls."""

    floors: NDArray[np.uint16] = np.empty(0, np.uint16)
    """In steps. That of a row and a control stands at the row's offset plus the control."""
    offsets: Ints = np.empty(0, np.int64)
    step: float = 0.0
    """0 if nothing is known, and the leaves have the coordinates."""
    coordinates: Floats = np.empty((0, 0))
    """A line for each control."""


class Tree(NamedTuple):
    """A k-d tree of the controls. A node's two children follow each other, after their parent."""

    child: Ints
    """By node, its first child; or ``~leaf``."""
    parent: Ints
    coordinate_bounds: Floats
    """By node, `LOW` or `HIGH`, and coordinate. So are the next two."""
    place_bounds: Places
    outcome_bounds: Floats
    controls: Ints
    """By leaf and slot, or `NO_CONTROL`. The rest have the slot last, for vector instructions."""
    coordinates: Floats
    places: Places
    outcomes: Floats
    depth: int
    known: KnownDistances


def build_tree(
    rows: Points, controls: Points, by_distance: bool, known: KnownDistances | None = None
) -> Tree:
    """Return a tree whose nodes are compact in the coordinates, or else in the outcome.

    With ``known`` distances they are runs of the controls, and have no coordinates.
    """
    reaches = _in_reaches(rows, controls)
    outcomes = controls.outcomes[:, None] / (controls.outcomes.std() or 1.0)
    keys = np.column_stack([reaches, _OUTCOME_SPREAD * outcomes])
    if by_distance and controls.coordinates.size:
        size = float(controls.coordinates.std(axis=0).max())
        keys = np.column_stack([controls.coordinates, _TIE_BREAK * (size or 1.0) * keys])
    if known:
        reaches, keys = np.zeros_like(reaches), (controls.places[:, :1] // LEAF).astype(float)
        controls = controls._replace(coordinates=controls.coordinates[:, :0])
    order, firsts_by_level, sizes_by_level = _split(reaches, keys)
    firsts, sizes = np.concatenate(firsts_by_level), np.concatenate(sizes_by_level)
    level_starts = starts(np.array([len(level) for level in sizes_by_level]))

    # Nodes are numbered level by level, so the kth inner node has the children 2k − 1 and 2k.
    is_leaf = sizes <= LEAF
    child = np.where(is_leaf, -is_leaf.cumsum(), 2 * (~is_leaf).cumsum() - 1)
    parent = np.append(0, np.repeat(np.flatnonzero(~is_leaf), 2))

    # A leaf is filled up with its last control, which changes none of its bounds.
    slots = np.arange(LEAF)
    filled = order[firsts[is_leaf, None] + np.minimum(slots, sizes[is_leaf, None] - 1)]

    def by_leaf(values: NDArray[Any]) -> NDArray[Any]:
        return np.ascontiguousarray(np.moveaxis(values[filled], 1, -1))

    leaf_coordinates = by_leaf(controls.coordinates)
    leaf_places = by_leaf(controls.places)
    leaf_outcomes = by_leaf(controls.outcomes)
    return Tree(
        child=child,
        parent=parent,
        coordinate_bounds=_bounds(leaf_coordinates, child, level_starts),
        place_bounds=_bounds(leaf_places, child, level_starts),
        outcome_bounds=_bounds(leaf_outcomes, child, level_starts),
        controls=np.where(slots < sizes[is_leaf, None], filled, NO_CONTROL),
        coordinates=leaf_coordinates,
        places=leaf_places,
        outcomes=leaf_outcomes,
        depth=len(sizes_by_level),
        known=known or KnownDistances(),
    )


def _in_reaches(rows: Points, controls: Points) -> Floats:
    """Return the controls' places, on scales in which a row's partners span about 1."""
    scaled = np.empty(controls.places.shape)
    for axis, places in enumerate(controls.places.T):
        first, last = rows.places[:, :, axis].T.astype(float)
        twice_middles, distinct = np.unique(first + last, return_index=True)
        row_widths = (last - first + 1)[distinct].clip(1)
        widths = np.interp(np.arange(places.max() + 1), twice_middles / 2, row_widths)
        scaled[:, axis] = (1 / widths).cumsum()[places]
    return scaled


def _split(reaches: Floats, other_keys: Floats) -> tuple[Ints, list[Ints], list[Ints]]:
    """Return an order of the controls, and by level the nodes' starts in it and their sizes.

    A node is cut at the mean of its most varied key, since the median would cut through the
    many equal values of a category. While it is wide along a caliper, only the reaches count.
    """
    keys = np.column_stack([reaches, other_keys])
    calipers = reaches.shape[1]
    order = np.arange(len(keys))
    firsts, sizes = np.zeros(1, np.int64), np.array([len(keys)])
    firsts_by_level, sizes_by_level = [firsts], [sizes]
    while (is_large := sizes > LEAF).any():
        firsts, sizes = firsts[is_large], sizes[is_large]
        # The controls of this level's large nodes, node after node.
        positions = ranges(firsts, sizes)
        node = np.repeat(np.arange(len(sizes)), sizes)
        node_starts = starts(sizes)[:-1]
        centred = keys.take(order[positions], axis=0)
        centred -= np.repeat(np.add.reduceat(centred, node_starts) / sizes[:, None], sizes, axis=0)
        variances = np.add.reduceat(centred * centred, node_starts) / sizes[:, None]

        # Values that are spread evenly over a width w have a variance of w²/12.
        is_wide = 12 * variances[:, :calipers].max(axis=1) > _WIDEST_NODE**2
        variances[~is_wide, :calipers] = -1
        variances[is_wide, calipers:] = -1
        is_above = centred[np.arange(len(centred)), variances.argmax(axis=1)[node]] > 0
        order[positions] = order[positions][np.argsort(2 * node + is_above, kind="stable")]

        above = np.add.reduceat(is_above, node_starts, dtype=np.int64)
        is_one_sided = (above == 0) | (above == sizes)
        below = np.where(is_one_sided, sizes // 2, sizes - above)
        firsts = np.column_stack([firsts, firsts + below]).ravel()
        sizes = np.column_stack([below, sizes - below]).ravel()
        firsts_by_level.append(firsts)
        sizes_by_level.append(sizes)
    return order, firsts_by_level, sizes_by_level


def _bounds(by_leaf: NDArray[Any], child: Ints, level_starts: Ints) -> NDArray[Any]:
    """Return each node's least and greatest values, from the leaves up."""
    bounds = np.empty((len(child), 2, *by_leaf.shape[1:-1]), by_leaf.dtype)
    bounds[child < 0, LOW] = by_leaf.min(axis=-1)
    bounds[child < 0, HIGH] = by_leaf.max(axis=-1)
    for level in reversed(range(len(level_starts) - 1)):
        first, end = level_starts[level], level_starts[level + 1]
        nodes = first + np.flatnonzero(child[first:end] >= 0)
        left, right = bounds[child[nodes]], bounds[child[nodes] + 1]
        bounds[nodes, LOW] = np.minimum(left[:, LOW], right[:, LOW])
        bounds[nodes, HIGH] = np.maximum(left[:, HIGH], right[:, HIGH])
    return bounds


class CostWeights(NamedTuple):
    """A pair costs e · (linear + square · e) + per_distance · distance, and its ``steps``.

    Its e is the treated outcome less the control's, less ``near``.
    """

    linear: float
    square: float
    per_distance: float
    """Not negative."""
    steps: Floats = np.empty((0, 3))
    """Rows of a low end, a high end, and what a pair costs whose e lies outside them."""
    near: float = 0.0


class Prices(NamedTuple):
    """The controls' prices and one cost, with the bounds that they give each node of a tree."""

    weights: CostWeights
    by_slot: Floats
    """Each control's price, by its leaf and its slot there."""
    knots: Floats
    """Ascending treated outcomes, from the lowest to the highest."""
    floors: Floats
    """By node: its least value, but for the distance, at each knot; and then its least price."""


class TreeScratch(NamedTuple):
    """The working memory of one search, since the kernels allocate none."""

    nodes: Ints
    """A stack of those that are still to be searched, with their bounds."""
    bounds: Floats
    values: Floats
    """Those of the leaf that is being searched."""

    @classmethod
    def within(cls, tree: Tree) -> "TreeScratch":
        """Return enough for this tree."""
        return cls(np.empty(tree.depth + 1, np.int64), np.empty(tree.depth + 1), np.empty(LEAF))


@step
def allows(rows: Points, controls: Points, row: int, control: int) -> bool:
    """Return whether a control lies within all the calipers of a row."""
    is_allowed = True
    for axis in range(controls.places.shape[1]):
        place = controls.places[control, axis]
        first, last = rows.places[row, LOW, axis], rows.places[row, HIGH, axis]
        is_allowed &= (first <= place) & (place <= last)
    return is_allowed


@step
def distance_between(rows: Points, controls: Points, row: int, control: int) -> float:
    """Return the Euclidean distance from a row to a control."""
    total = 0.0
    for axis in range(rows.coordinates.shape[1]):
        gap = rows.coordinates[row, axis] - controls.coordinates[control, axis]
        total += gap * gap
    return math.sqrt(total)


@step
def cost_between(
    rows: Points, controls: Points, weights: CostWeights, row: int, control: int
) -> float:
    """Return a pair's cost, without its control's price."""
    e = rows.outcomes[row] - controls.outcomes[control] - weights.near
    distance = distance_between(rows, controls, row, control) if weights.per_distance else 0.0
    steps = weights.steps
    cost = e * (weights.linear + weights.square * e)
    cost += weights.per_distance * distance
    for k in range(len(steps)):
        cost += steps[k, _HEIGHT] * (e < steps[k, LOW] or e > steps[k, HIGH])
    return float(cost)


@in_place
def set_prices(tree: Tree, by_control: Floats, prices: Prices) -> None:
    """Fill in the ``prices`` from those ``by_control``, from the leaves up."""
    linear, square, _, _, near = prices.weights
    floors = prices.floors
    for node in range(len(tree.child) - 1, -1, -1):
        child = tree.child[node]
        for knot in range(KNOTS + 1):
            floors[node, knot] = (
                np.inf if child < 0 else min(floors[child, knot], floors[child + 1, knot])
            )
        for slot in range(LEAF if child < 0 else 0):
            control, price = tree.controls[~child, slot], np.inf
            if control != NO_CONTROL:
                price = by_control[control]
                for knot in range(KNOTS):
                    e = prices.knots[knot] - tree.outcomes[~child, slot] - near
                    floors[node, knot] = min(floors[node, knot], e * (linear + square * e) + price)
                floors[node, KNOTS] = min(floors[node, KNOTS], price)
            prices.by_slot[~child, slot] = price


@step
def withdraw(tree: Tree, prices: Prices, node: int, slot: int) -> None:
    """Hide the control in this slot of a leaf from later searches, and any node that is empty."""
    by_slot, floors = prices.by_slot[~tree.child[node]], prices.floors
    by_slot[slot] = np.inf
    for price in by_slot:
        if price < np.inf:
            return
    floors[node, KNOTS] = np.inf
    while node:
        node = tree.parent[node]
        floors[node, KNOTS] = min(
            floors[tree.child[node], KNOTS], floors[tree.child[node] + 1, KNOTS]
        )


@in_place
def find_cheapest(
    tree: Tree,
    rows: Points,
    prices: Prices,
    scratch: TreeScratch,
    wanted: Ints,
    ceilings: Floats,
    found: Places,
    values: Floats,
    counts: Ints,
) -> None:
    """Run `cheapest_of` for each wanted row. The other arrays have an entry for each."""
    for place, row in enumerate(wanted):
        counts[place] = cheapest_of(
            tree, rows, prices, scratch, row, ceilings[place], found[place], values[place]
        )


@step
def cheapest_of(
    tree: Tree,
    rows: Points,
    prices: Prices,
    scratch: TreeScratch,
    row: int,
    ceiling: float,
    found: Places,
    values: Floats,
) -> int:
    """Put a row's allowed controls with ``values`` below the ceiling in ``found``, and count them.

    If they do not all fit, these are the cheapest, as a heap with the dearest first.
    """
    # Where the row's outcome lies between two knots, for `_bound`.
    outcome, knot = rows.outcomes[row], 0
    while knot < KNOTS - 2 and outcome > prices.knots[knot + 1]:
        knot += 1
    below, above = outcome - prices.knots[knot], prices.knots[knot + 1] - outcome
    share = below / (below + above) if below + above else 0.0
    chord = knot, share, prices.weights.square * below * above

    count, waiting = signed(0), signed(1)
    scratch.nodes[0], scratch.bounds[0] = 0, -np.inf
    while waiting:
        waiting -= 1
        if scratch.bounds[waiting] >= ceiling:
            continue
        child = tree.child[unsigned(scratch.nodes[waiting])]
        if child >= 0:
            left = _bound(tree, rows, prices, unsigned(row), chord, unsigned(child), ceiling)
            right = _bound(tree, rows, prices, unsigned(row), chord, unsigned(child + 1), ceiling)
            is_left_first = signed(left <= right)
            # The more promising child goes on top of the stack.
            scratch.nodes[waiting] = child + is_left_first
            scratch.bounds[waiting] = max(left, right)
            scratch.nodes[waiting + 1] = child + 1 - is_left_first
            scratch.bounds[waiting + 1] = min(left, right)
            waiting += 2
            continue
        leaf = unsigned(~child)
        _price_leaf(tree, rows, prices, unsigned(row), leaf, scratch.values)
        for slot in range(LEAF):
            value = scratch.values[slot]
            if value < ceiling and tree.known.step:
                value += prices.weights.per_distance * _above_floor(tree, rows, row, leaf, slot)
            if value < ceiling:
                count = _keep(found, values, count, tree.controls[leaf, slot], value)
                if count == len(values):
                    ceiling = values[0]
    return count


@step
def _bound(
    tree: Tree,
    rows: Points,
    prices: Prices,
    row: int,
    chord: tuple[int, float, float],
    node: int,
    ceiling: float,
) -> float:
    """Return a value that no allowed control of the node lies below.

    The least value less square · outcome² is concave in the row's outcome, and so lies above its
    ``chord`` between two knots. That is tight where the prices follow the outcomes. Where they do
    not, the least price and the least cost of the node's outcomes do better.
    """
    for axis in range(rows.places.shape[2]):
        if (
            tree.place_bounds[node, LOW, axis] > rows.places[row, HIGH, axis]
            or tree.place_bounds[node, HIGH, axis] < rows.places[row, LOW, axis]
        ):
            return np.inf
    linear, square, per_distance, steps, near = prices.weights
    bound = prices.floors[node, KNOTS]
    lowest = rows.outcomes[row] - tree.outcome_bounds[node, HIGH] - near
    highest = rows.outcomes[row] - tree.outcome_bounds[node, LOW] - near
    if bound < np.inf and (linear or square):
        knot, share, sag = chord
        low, high = lowest, highest
        first = (1 - share) * prices.floors[node, unsigned(knot)]
        second = share * prices.floors[node, unsigned(knot + 1)]
        if square > 0:
            low = high = min(max(-0.5 * linear / square, low), high)
        least = min(low * (linear + square * low), high * (linear + square * high))
        by_chord = first + second - sag - _ROUNDING * (abs(first) + abs(second) + abs(sag))
        bound = max(bound + least, by_chord)
    for k in range(len(steps)):
        bound += min(steps[k, _HEIGHT], 0.0) * (lowest < steps[k, LOW] or highest > steps[k, HIGH])
    if per_distance and bound < ceiling:
        total = 0.0
        for axis in range(tree.coordinates.shape[1]):
            coordinate = rows.coordinates[row, axis]
            low = tree.coordinate_bounds[node, LOW, axis]
            high = tree.coordinate_bounds[node, HIGH, axis]
            gap = coordinate - min(max(coordinate, low), high)
            total += gap * gap
        bound += per_distance * math.sqrt(total)
    return float(bound)


@step
def _price_leaf(
    tree: Tree, rows: Points, prices: Prices, row: int, leaf: int, values: Floats
) -> None:
    """Fill in a leaf's values. Each loop over the slots becomes a few vector instructions."""
    linear, square, per_distance, steps, near = prices.weights
    outcome = rows.outcomes[row]
    for slot in range(LEAF):
        values[slot] = 0.0
    for axis in range(tree.coordinates.shape[1] if per_distance else 0):
        coordinate = rows.coordinates[row, axis]
        for slot in range(LEAF):
            gap = coordinate - tree.coordinates[leaf, axis, slot]
            values[slot] += gap * gap
    known = tree.known
    if known.step:
        first = known.offsets[row] + tree.controls[leaf, 0]
        for slot in range(LEAF):
            values[slot] = known.step * known.floors[np.uint64(first + slot)]
    else:
        for slot in range(LEAF):
            values[slot] = math.sqrt(values[slot])
    for slot in range(LEAF):
        e = outcome - tree.outcomes[leaf, slot] - near
        cost = e * (linear + square * e) + per_distance * values[slot]
        values[slot] = cost + prices.by_slot[leaf, slot]
    for k in range(len(steps)):
        for slot in range(LEAF):
            e = outcome - tree.outcomes[leaf, slot] - near
            values[slot] += steps[k, _HEIGHT] * (e < steps[k, LOW] or e > steps[k, HIGH])
    for axis in range(rows.places.shape[2]):
        first, last = rows.places[row, LOW, axis], rows.places[row, HIGH, axis]
        for slot in range(LEAF):
            place = tree.places[leaf, axis, slot]
            values[slot] = values[slot] if (first <= place) & (place <= last) else np.inf


@step
def _above_floor(tree: Tree, rows: Points, row: int, leaf: int, slot: int) -> float:
    """Return by how much a pair's distance passes what is known of it."""
    known, control = tree.known, tree.controls[leaf, slot]
    total = 0.0
    for axis in range(known.coordinates.shape[1]):
        gap = rows.coordinates[row, axis] - known.coordinates[control, axis]
        total += gap * gap
    return float(math.sqrt(total) - known.step * known.floors[known.offsets[row] + control])


@step
def _keep(found: Places, values: Floats, count: int, control: int, value: float) -> int:
    """Add to the heap, in place of its dearest if it is full, and return its size."""
    place = signed(0)
    if count < len(values):
        place, count = signed(count), count + 1
        while place > 0 and values[(place - 1) >> 1] < value:
            above = (place - 1) >> 1
            found[place], values[place], place = found[above], values[above], above
    else:
        while 2 * place + 1 < count:
            below = 2 * place + 1
            below += below + 1 < count and values[below + 1] > values[below]
            if values[below] <= value:
                break
            found[place], values[place], place = found[below], values[below], below
    found[place], values[place] = control, value
    return count
