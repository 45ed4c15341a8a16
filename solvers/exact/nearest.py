"""A quick lower bound on a probe: each unit of the smaller group takes its nearest difference.

That lets them share partners. Where Z is large they seldom want to, and the bound rules out most
centres in a hundredth of a probe's time.
"""

from itertools import pairwise

import numpy as np

from robustz.helpers.arrays import Floats, Ints, starts
from robustz.solvers.flow.compiled import in_place
from robustz.solvers.simplex.arcs import Pairs, column_of, difference_of
from robustz.solvers.simplex.layout import Layout


class NearestDifferences:
    """The positive differences of each class of that group, in order."""

    def __init__(self, layout: Layout, by_row: bool = False) -> None:
        """``by_row`` asks for the treated group, whatever its size."""
        by_row = by_row or bool(layout.supply.sum() <= layout.demand.sum())
        self._sizes = layout.supply if by_row else layout.demand
        counts = np.zeros(len(self._sizes), np.int64)
        _deal(layout.pairs, by_row, counts, np.empty(0))
        self._starts = starts(counts)
        self._differences = np.empty(self._starts[-1])
        _deal(layout.pairs, by_row, self._starts[:-1].copy(), self._differences)
        for first, end in pairwise(self._starts.tolist()):
            self._differences[first:end].sort()

    def least_cost(self, n: int, centre: float) -> float:
        """No matching of n pairs has a smaller mean of (d − centre)²."""
        distances = np.empty(len(self._sizes))
        _distances(self._differences, self._starts, centre, distances)
        order = distances.argsort()
        taken = np.diff(np.minimum(self._sizes[order].cumsum(), n), prepend=0)
        return float((taken * distances[order] ** 2).sum()) / n


@in_place
def _deal(pairs: Pairs, by_row: bool, places: Ints, differences: Floats) -> None:
    """Put each at its class's next place. With no room for them, this only counts."""
    for row in range(len(pairs.firsts)):
        for arc in range(pairs.firsts[row], pairs.ends[row]):
            difference = difference_of(pairs, row, arc)
            if difference > 0:
                owner = row if by_row else column_of(pairs, arc)
                if len(differences):
                    differences[places[owner]] = difference
                places[owner] += 1


@in_place
def _distances(differences: Floats, bounds: Ints, centre: float, distances: Floats) -> None:
    for owner in range(len(distances)):
        low, high = bounds[owner], bounds[owner + 1]
        # A difference that is not positive is at least the centre itself away.
        nearest = centre
        while low < high:
            middle = (low + high) >> 1
            nearest = min(nearest, abs(differences[middle] - centre))
            low, high = (middle + 1, high) if differences[middle] < centre else (low, middle)
        distances[owner] = nearest
