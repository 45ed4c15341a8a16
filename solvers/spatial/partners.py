"""Each row's cheapest allowed controls, under any weights and prices."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from robustz.core.measures import Distance
from robustz.helpers.arrays import Bools, Floats, Ints
from robustz.solvers.budget import Budget
from robustz.solvers.flow.layout import Layout
from robustz.solvers.spatial import tuning
from robustz.solvers.spatial.kernels import Prices, Scratch, Weights, find_cheapest, set_prices
from robustz.solvers.spatial.tree import Places, Points, Tree, build_tree

DISTANCE_ALONE, NO_WEIGHTS = Weights(0.0, 0.0, 1.0), Weights(0.0, 0.0, 0.0)


class Cheapest(NamedTuple):
    """A line for each of some ``rows``, of which the first ``counts`` entries are filled."""

    rows: Ints
    controls: Places
    values: Floats
    counts: Ints

    @property
    def is_filled(self) -> Bools:
        return np.arange(self.values.shape[1]) < self.counts[:, None]


class CheapPairs(NamedTuple):
    rows: Ints
    controls: Ints
    reduced_costs: Floats
    others: float
    """No other pair has a smaller reduced cost."""


class PartnerSearch:
    def __init__(self, rows: Points, controls: Points) -> None:
        self.rows, self.controls, self._trees = rows, controls, dict[bool, Tree]()
        self._knots = np.quantile(rows.outcomes, tuning.KNOT_QUANTILES)
        self._spread_of_coordinates = float(controls.coordinates.var(axis=0).sum()) ** 0.5
        self._crossed_outcomes = float(rows.outcomes.std() * controls.outcomes.std())
        every = np.vstack([rows.coordinates, controls.coordinates])
        self.largest_distance = math.hypot(*np.ptp(every, axis=0))
        """Or more."""

    def largest_cost(self, weights: Weights) -> float:
        """No pair's is larger in size."""
        linear, square, per_distance, steps, near = weights
        e = float(np.abs(self.rows.outcomes).max() + np.abs(self.controls.outcomes).max()) + abs(
            near
        )
        others = per_distance * self.largest_distance + float(np.abs(steps[:, -1]).sum())
        return e * (abs(linear) + abs(square) * e) + others

    def priced(self, weights: Weights, prices: Floats) -> "PricedTree":
        """On the tree that suits the larger of the two terms that set one pair against another."""
        crossed = abs(weights.square) * self._crossed_outcomes
        by_distance = bool(weights.per_distance * self._spread_of_coordinates > crossed)
        if by_distance not in self._trees:
            self._trees[by_distance] = build_tree(self.rows, self.controls, by_distance)
        tree = self._trees[by_distance]
        floors = np.empty((len(tree.child), tuning.KNOTS + 1))
        own = Prices(weights, np.empty(tree.controls.shape), self._knots, floors)
        set_prices(tree, prices, own)
        return PricedTree(tree, self.rows, own)


class PricedTree(NamedTuple):
    tree: Tree
    rows: Points
    prices: Prices

    def cheapest(self, rows: Ints, ceilings: Floats, width: int) -> Iterator[Cheapest]:
        """Each row's ``width`` cheapest below its ceiling, for a batch of rows at a time."""
        scratch, batch = Scratch.within(self.tree), max(1, tuning.ENTRIES_AT_ONCE // width)
        for first in range(0, len(rows), batch):
            own, count = slice(first, first + batch), min(batch, len(rows) - first)
            found = np.empty((count, width), np.int32), np.empty((count, width))
            counts = np.empty(count, np.int64)
            find_cheapest(*self, scratch, rows[own], ceilings[own], *found, counts)
            yield Cheapest(rows[own], *found, counts)

    def least_values(self, ceilings: Floats) -> Floats:
        """Each row's, or its ceiling if that is less."""
        least = ceilings.copy()
        for rows, _, values, counts in self.cheapest(np.arange(len(least)), ceilings, 1):
            least[rows[counts > 0]] = values[counts > 0, 0]
        return least

    def cheap_pairs(self, offsets: Floats, ceiling: float, most: int, budget: Budget) -> CheapPairs:
        """The ``most`` least of those whose value and row's offset add up to below the ceiling.

        May raise TimeoutError.
        """
        none = np.empty(0, np.int64)
        settled = CheapPairs(none, none, np.empty(0), ceiling)
        rows, width = np.arange(len(offsets)), tuning.FIRST_WIDTH
        while True:
            found, dearest = settled, np.full(len(offsets), np.inf)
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
            is_open = dearest < found.others
            if not is_open.any():
                return found
            settled = _only(found, np.flatnonzero(~is_open[found.rows]))
            rows, width = np.flatnonzero(is_open), width * tuning.GROWTH_OF_WIDTH


def _least_of(pairs: CheapPairs, most: int) -> CheapPairs:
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
    """The rows and the controls of a layout whose partners are ranges, with outcomes of 0."""
    units = layout.units
    coordinates = (
        (distance.treated[units[0]], distance.control[units[1]])
        if distance
        else (np.empty((len(units[0]), 0)), np.empty((len(units[1]), 0)))
    )
    rows, controls = (
        Points(np.zeros(len(own)), own, places)
        for own, places in zip(coordinates, layout.boxes(), strict=True)
    )
    return rows, controls
