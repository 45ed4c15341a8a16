"""Finding each treated class's cheapest allowed controls, without a list of the pairs.

A large study has billions of allowed pairs, but a min-cost flow or a nearest-neighbour matching
needs only the few cheapest of each treated class, or *row*. `PartnerSearch` puts the controls in a
k-d tree (Friedman, Bentley and Finkel, ACM TOMS 3, 1977). For any cost and any prices of the
controls it gives a `PricedTree`, in which a pair's *value* is its cost plus its control's price.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from robustz.core.limits import Distance
from robustz.helpers.arrays import Bools, Floats, Ints
from robustz.solvers.budget import Budget
from robustz.solvers.flow.layout import Layout
from robustz.solvers.spatial.many_dimensions import tree_by_distance
from robustz.solvers.spatial.tree import (
    KNOT_QUANTILES,
    KNOTS,
    CostWeights,
    Places,
    Points,
    Prices,
    Tree,
    TreeScratch,
    build_tree,
    find_cheapest,
    set_prices,
)

# The partners that are looked for at once, while it is not known how many are cheap enough.
_FIRST_WIDTH = 8
_GROWTH_OF_WIDTH = 4
# Rows times partners in one call. That bounds its memory, and the wait for Ctrl-C.
_ENTRIES_AT_ONCE = 2**19

DISTANCE_ALONE = CostWeights(linear=0.0, square=0.0, per_distance=1.0)
NO_WEIGHTS = CostWeights(linear=0.0, square=0.0, per_distance=0.0)


class CheapestPartners(NamedTuple):
    """A line of controls for each of some ``rows``, whose first ``counts`` entries are filled.

    The dearest of a line comes first.
    """

    rows: Ints
    controls: Places
    values: Floats
    counts: Ints

    @property
    def is_filled(self) -> Bools:
        """Which entries of the lines hold a control."""
        return np.arange(self.values.shape[1]) < self.counts[:, None]


class CheapPairs(NamedTuple):
    """The pairs of least reduced cost, among all the rows."""

    rows: Ints
    controls: Ints
    reduced_costs: Floats
    others: float
    """No other pair has a smaller reduced cost."""


class PartnerSearch:
    """The rows and the controls, with the trees that have been built of the controls."""

    def __init__(self, rows: Points, controls: Points) -> None:
        self.rows = rows
        self.controls = controls
        coordinates = np.vstack([rows.coordinates, controls.coordinates])
        self.largest_distance = math.hypot(*np.ptp(coordinates, axis=0))
        """A bound on any pair's distance."""
        self._trees: dict[bool, Tree] = {}
        self._knots = np.quantile(rows.outcomes, KNOT_QUANTILES)
        self._spread_of_coordinates = float(controls.coordinates.var(axis=0).sum()) ** 0.5
        self._spread_of_products = float(rows.outcomes.std() * controls.outcomes.std())

    def largest_cost(self, weights: CostWeights) -> float:
        """Return a bound on the size of any pair's cost."""
        linear, square, per_distance, steps, near = weights
        difference = float(np.abs(self.rows.outcomes).max() + np.abs(self.controls.outcomes).max())
        e = difference + abs(near)
        others = per_distance * self.largest_distance + float(np.abs(steps[:, -1]).sum())
        return e * (abs(linear) + abs(square) * e) + others

    def priced(self, weights: CostWeights, prices: Floats) -> "PricedTree":
        """Return a tree that is ready to be searched under this cost and these controls' prices."""
        # Two terms make a control suit one row better than another: the distance, and the product
        # of the two outcomes in the square. The tree is made compact in the larger.
        of_distance = weights.per_distance * self._spread_of_coordinates
        of_outcomes = abs(weights.square) * self._spread_of_products
        by_distance = bool(of_distance > of_outcomes)
        if weights.per_distance and (in_space := self._trees.get(True)) and in_space.known.step:
            by_distance = True  # any other tree would work the distances out again
        if by_distance not in self._trees:
            build = tree_by_distance if by_distance else partial(build_tree, by_distance=False)
            self._trees[by_distance] = build(self.rows, self.controls)
        tree = self._trees[by_distance]
        floors = np.empty((len(tree.child), KNOTS + 1))
        in_tree = Prices(weights, np.empty(tree.controls.shape), self._knots, floors)
        set_prices(tree, prices, in_tree)
        return PricedTree(tree, self.rows, in_tree)


class PricedTree(NamedTuple):
    """A tree of the controls under one cost and one set of prices."""

    tree: Tree
    rows: Points
    prices: Prices

    def cheapest(self, rows: Ints, ceilings: Floats, width: int) -> Iterator[CheapestPartners]:
        """Yield each row's ``width`` cheapest below its ceiling, for a batch of rows at a time."""
        scratch = TreeScratch.within(self.tree)
        rows_at_once = max(1, _ENTRIES_AT_ONCE // width)
        for first in range(0, len(rows), rows_at_once):
            batch = slice(first, first + rows_at_once)
            count = len(rows[batch])
            controls = np.empty((count, width), np.int32)
            values = np.empty((count, width))
            counts = np.empty(count, np.int64)
            find_cheapest(*self, scratch, rows[batch], ceilings[batch], controls, values, counts)
            yield CheapestPartners(rows[batch], controls, values, counts)

    def least_values(self, ceilings: Floats) -> Floats:
        """Return each row's least value, or its ceiling if that is less."""
        least = ceilings.copy()
        for rows, _, values, counts in self.cheapest(np.arange(len(least)), ceilings, 1):
            least[rows[counts > 0]] = values[counts > 0, 0]
        return least

    def cheap_pairs(self, offsets: Floats, ceiling: float, most: int, budget: Budget) -> CheapPairs:
        """Return up to ``most`` pairs of the least reduced costs below the ceiling.

        A reduced cost is a pair's value plus its row's offset. Each row is asked for a few pairs,
        and again for more while even its dearest was cheap enough. May raise TimeoutError.
        """
        none = np.empty(0, np.int64)
        settled = CheapPairs(none, none, np.empty(0), ceiling)
        rows = np.arange(len(offsets))
        width = _FIRST_WIDTH
        while True:
            found = settled
            dearest = np.full(len(offsets), np.inf)
            for batch in self.cheapest(rows, settled.others - offsets[rows], width):
                budget.check()
                is_filled = batch.is_filled
                reduced = np.where(is_filled, batch.values, 0.0) + offsets[batch.rows, None]
                dearest[batch.rows] = np.where(batch.counts == width, reduced[:, 0], np.inf)
                joined = CheapPairs(
                    np.append(found.rows, batch.rows.repeat(batch.counts)),
                    np.append(found.controls, batch.controls[is_filled]),
                    np.append(found.reduced_costs, reduced[is_filled]),
                    found.others,
                )
                found = _least_of(joined, most)
            may_have_more = dearest < found.others
            if not may_have_more.any():
                return found
            settled = _only(found, np.flatnonzero(~may_have_more[found.rows]))
            rows = np.flatnonzero(may_have_more)
            width *= _GROWTH_OF_WIDTH


def _least_of(pairs: CheapPairs, most: int) -> CheapPairs:
    """Keep the ``most`` cheapest pairs, and lower the bound on the others to match."""
    if len(pairs.rows) <= most:
        return pairs
    order = np.argpartition(pairs.reduced_costs, most)
    others = min(pairs.others, float(pairs.reduced_costs[order[most]]))
    return _only(pairs, order[:most])._replace(others=others)


def _only(pairs: CheapPairs, kept: Ints) -> CheapPairs:
    return CheapPairs(
        pairs.rows[kept], pairs.controls[kept], pairs.reduced_costs[kept], pairs.others
    )


def points_of(layout: Layout, distance: Distance | None) -> tuple[Points, Points]:
    """Return the rows and the controls of a layout of ranges as points, with outcomes of 0."""
    row_units, control_units = layout.units
    if distance:
        row_coordinates = distance.treated[row_units]
        control_coordinates = distance.control[control_units]
    else:
        row_coordinates = np.empty((len(row_units), 0))
        control_coordinates = np.empty((len(control_units), 0))
    boxes, places = layout.boxes()
    return (
        Points(np.zeros(len(row_units)), row_coordinates, boxes),
        Points(np.zeros(len(control_units)), control_coordinates, places),
    )
