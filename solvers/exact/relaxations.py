"""Bounds that need no flow, from letting pairs share units.

If only the larger group's units may be shared, each of the others takes its nearest difference.
Where Z is large they seldom want the same partner, and `NearestDifferences` rules out most centres
in a hundredth of a probe's time.

If both groups' may, the n differences nearest a centre are consecutive ones. For a small n on a
large graph that is nearly tight, whereas probes are needed at nearly every difference. It is
evaluated on the sorted list for many small n (`window_bounds`), and on a histogram for one n of any
size (`HistogramBound`), which is finite wherever the optimum is.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from robustz.core.classes import ClassGraph
from robustz.helpers.arrays import Floats, Ints, starts
from robustz.solvers.budget import Budget
from robustz.solvers.exact import tuning
from robustz.solvers.exact.geometry import is_open, z_at
from robustz.solvers.exact.histogram import CellFinder, Cells
from robustz.solvers.exact.incumbent import Answer
from robustz.solvers.flow.layout import Layout, Matching, Pairs, column_of, difference_of, is_pair
from robustz.solvers.kernels import compiled, in_place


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
            if difference > 0 and is_pair(pairs, row, arc):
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


def sorted_differences(graph: ClassGraph, differences: Floats) -> Floats:
    """Each as often as a window could hold it."""
    copies = np.minimum(
        graph.treated.sizes[graph.pairs[:, 0]], graph.control.sizes[graph.pairs[:, 1]]
    )
    return np.sort(np.repeat(differences, np.minimum(copies, tuning.LARGEST_WINDOW)))


@compiled
def window_bounds(
    ordered: Floats, sizes: Ints, best: Floats, near: float, far: float, tolerance: float
) -> Floats:
    """A bound for each size on an optimum whose centre lies between; ∞ if it would not close."""
    bounds = np.full(len(sizes), np.inf)
    below, above = np.searchsorted(ordered, near), np.searchsorted(ordered, far)
    for position, n in enumerate(sizes):
        if n > tuning.LARGEST_WINDOW:
            break
        bound = best[position]
        for start in range(max(0, below - n), min(above, len(ordered) - n) + 1):
            window = ordered[start : start + n]
            # The two ends alone give a variance of at least range² / 2n.
            if n * math.sqrt(2) * window[-1] > bound * (window[-1] - window[0]):
                bound = max(bound, _z_of(window))
                if is_open(bound, best[position], tolerance):
                    bound = np.inf
                    break
        bounds[position] = bound
    return bounds


@compiled
def _z_of(window: Floats) -> float:
    total = squares = 0.0
    for difference in window:
        total += difference - window[0]
        squares += (difference - window[0]) ** 2
    shift = total / len(window)
    return z_at(len(window), window[0] + shift, squares / len(window) - shift * shift)


class HistogramBound(NamedTuple):
    """Holds for the least n that was asked for, and for every larger one up to the most."""

    tie: Matching | None
    """The largest matching of equal, positive differences, if it has that least n."""
    middles: Floats
    edges: Floats
    ratios: Floats
    """For a centre m between two edges and an n above the tie's, g(m)/m² is at least this."""

    def has_tie(self, n: int) -> bool:
        return self.tie is not None and n <= self.tie.counts.sum()

    def bound(self, n: int) -> float:
        return math.inf if self.has_tie(n) else z_of_ratio(n, float(self.ratios.min(initial=1.0)))

    def likeliest_centre(self) -> float:
        return float(self.middles[self.ratios.argmin()])

    def between(self, low: float, high: float, ratio: float) -> tuple[float, float]:
        """The least ratio in an interval of centres, and the first centre that beats ``ratio``."""
        first, last = self.edges[1:-1].searchsorted([low, high]).tolist()
        ratios = self.ratios[first : last + 1]
        places = np.flatnonzero(ratios < ratio)
        if not len(places):
            return float(ratios.min()), math.nan
        place = first + int(places[0])
        start, end = self.edges[place : place + 2].tolist()
        is_inside = low < start and end < high
        centre = self.middles[place] if is_inside else (max(low, start) + min(high, end)) / 2
        return float(ratios.min()), float(centre)


def histogram_bound(
    layout: Layout, least: int, most: int, detail: int, budget: Budget
) -> HistogramBound:
    """May raise TimeoutError."""
    if layout.arcs > tuning.MOST_ARCS_BINNED:
        raise TimeoutError
    finder = CellFinder(layout, least, most, budget)
    cells, tie, n = finder.find(detail), finder.tie, finder.n
    if cells is None or not len(cells.low):
        return HistogramBound(tie, np.ones(1), np.array([0.0, math.inf]), np.ones(1))
    edges = np.concatenate([[0.0], (cells.high[:-1] + cells.low[1:]) / 2, [math.inf]])
    ratios = np.empty(len(cells.low))
    _least_ratios(cells, edges, np.append(0.0, cells.weight.cumsum()), n, detail, ratios)
    return HistogramBound(tie, (cells.low + cells.high) / 2, edges, ratios)


def z_of_ratio(n: int, ratio: float) -> float:
    """The Z at which n/(n + Z²) is ``ratio``."""
    return math.sqrt(n * (1 / ratio - 1)) if ratio > 0 else math.inf


@in_place
def _least_ratios(
    cells: Cells, edges: Floats, below: Floats, n: int, detail: int, ratios: Floats
) -> None:
    """Fill n places from the nearest cells. Far cells go in batches, at the nearest's distance.

    A place counts (1 − d/m)², and 1 at most, which is the least that a d ≤ 0 would.
    """
    count = len(ratios)
    for cell in range(count):
        wanted, total, left, right = n - cells.weight[cell], 0.0, cell, cell + 1
        start, end = edges[cell], edges[cell + 1]
        while wanted > 0:
            down = (start - cells.high[left - 1]) / start if left else 1.0
            up = (cells.low[right] - end) / end if right < count else 1.0
            if min(down, up) >= 1.0:
                distance, taken = 1.0, wanted
            elif down < up:
                farther = max(0, left - 1 - (cell - left) // (2 * detail))
                distance, taken, left = down, below[left] - below[farther], farther
            else:
                farther = min(count, right + 1 + (right - cell) // (2 * detail))
                distance, taken, right = up, below[farther] - below[right], farther
            total += min(taken, wanted) * distance * distance
            wanted -= taken
        ratios[cell] = total / n


class FallbackBound:
    """Finite bounds for the sizes that a search left with none, or else proof that Z is ∞."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._histograms: dict[int, HistogramBound] = {}
        self._is_tried = False

    def prepare(self, sizes: Sequence[int], budget: Budget) -> None:
        """In overtime. The least size's histogram serves all, and the largest gets its own."""
        overtime, wanted = budget.overtime(), {min(sizes), max(sizes)} if sizes else set()
        one_pass = self._layout.arcs * tuning.HISTOGRAM_S_PER_PAIR
        with suppress(TimeoutError):
            for least in sorted(wanted - self._histograms.keys()):
                # The first is always tried. Others wait for time to pass over all the pairs.
                if self._is_tried and overtime.seconds_left < one_pass:
                    return
                self._is_tried = True
                self._histograms[least] = histogram_bound(
                    self._layout, least, max(sizes), tuning.QUICK_DETAIL, overtime
                )

    def bound(self, n: int) -> float:
        usable = (found for least, found in self._histograms.items() if least <= n)
        return min((found.bound(n) for found in usable), default=math.inf)

    def complete(self, answer: Answer) -> Answer:
        n = answer.n
        if answer.bound < math.inf or answer.z == math.inf:
            return answer
        for found in (found for least, found in self._histograms.items() if least <= n):
            if found.tie is not None and found.has_tie(n):
                matching = self._layout.class_counts(found.tie.first(n))
                return answer._replace(matching=matching, z=math.inf)
        return answer._replace(bound=max(self.bound(n), answer.z))
