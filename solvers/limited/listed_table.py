"""A table that holds each of its pairs' coefficients."""

import math
from collections.abc import Sequence
from copy import copy
from typing import Self

import numpy as np
from numpy.typing import NDArray

from robustz.core.classes import ClassGraph
from robustz.core.limits import Limit
from robustz.core.listed_graph import require_memory_to_list
from robustz.core.measures import Measure
from robustz.helpers.arrays import Bools, Floats, Ints, read_only, starts
from robustz.solvers.budget import Budget
from robustz.solvers.clusters import Window, sample_of
from robustz.solvers.flow.layout import Layout, Matching, lay_out
from robustz.solvers.kernels import in_place, unsigned
from robustz.solvers.limited.objectives import shift_and_scale
from robustz.solvers.limited.pair_table import CheapArcs, Duals, PairTable, ReducedCosts

_CHUNK, _SAMPLE = 2**16, 4096


class ListedTable(PairTable):
    def __init__(
        self,
        layout: Layout,
        measures: Sequence[Measure],
        budget: Budget,
        chosen: tuple[Ints, Ints] | None = None,
    ) -> None:
        """All the layout's arcs, or else the ``chosen`` rows and arcs, in ascending order."""
        super().__init__(layout, measures)
        widths = layout.pairs.ends - layout.pairs.firsts
        self._in_layout: Ints | None = None
        """Each arc's number in the layout, unless they are all there."""
        if chosen := chosen or (layout.every_arc() if len(layout.pairs.places) else None):
            widths, self._in_layout = np.bincount(chosen[0], minlength=len(widths)), chosen[1]
        self.starts, units = read_only(starts(widths)), layout.units
        differences, controls = np.empty(self.size), np.empty(self.size, np.int32)
        self.values = np.empty((len(self.own), self.size))
        """A line for each of the `own` measures."""
        for first in range(0, self.size, _CHUNK):
            budget.check()
            chunk = slice(first, min(first + _CHUNK, self.size))
            arcs = np.arange(chunk.start, chunk.stop)
            rows = self.rows_of(arcs)
            placed = Matching(rows, self._placed(arcs, rows), arcs)
            differences[chunk] = layout.differences_of(placed)
            controls[chunk] = layout.columns_of(placed.arcs)
            for values, k in zip(self.values, self.own, strict=True):
                values[chunk] = measures[k].of(units[0][rows], units[1][controls[chunk]])
        self.controls: NDArray[np.int32] = read_only(controls)
        self._rescale(differences)

    def _rescale(self, differences: Floats) -> None:
        typical = abs(self.layout.factor) * self.spread
        self.plane = shift_and_scale(differences, self._coarse_step(), typical)
        self.e = differences
        largest = np.maximum(self.values.max(axis=1), -self.values.min(axis=1))
        sample = np.arange(0, self.size, self.size // _SAMPLE + 1)
        self.values /= self._scale_measures(largest, sample)[:, None]

    @property
    def in_use(self) -> tuple[Bools, Bools]:
        has_control = np.zeros(len(self.layout.demand), bool)
        has_control[self.controls] = True
        return np.diff(self.starts) > 0, has_control

    def controls_of(self, arcs: Ints) -> Ints:
        return self.controls[arcs].astype(np.int64)

    def arcs_between(self, rows: Ints, controls: Ints) -> Ints:
        low, high, last = self.starts[rows], self.starts[rows + 1], self.size - 1
        while (is_open := low < high).any():
            middle = (low + high) // 2
            is_before = is_open & (self.controls[middle.clip(max=last)] < controls)
            low, high = np.where(is_before, middle + 1, low), np.where(is_before, high, middle)
        is_there = (low < self.starts[rows + 1]) & (self.controls[low.clip(max=last)] == controls)
        return np.where(is_there, low, -1)

    def sample(self) -> Ints:
        return sample_of(self.size)

    def differences(self, arcs: Ints) -> Floats:
        rows = self.rows_of(arcs)
        return self.layout.differences_of(Matching(rows, self._placed(arcs, rows), arcs))

    def _by_arc(self, arcs: Ints) -> tuple[Floats, Floats]:
        return self.e[arcs], self.values[:, arcs]

    def _placed(self, arcs: Ints, rows: Ints) -> Ints:
        if self._in_layout is not None:
            return self._in_layout[arcs]
        return arcs - self.starts[rows] + self.layout.pairs.firsts[rows]

    def only(self, arcs: Ints) -> Self:
        few = copy(self)
        few.starts = read_only(arcs.searchsorted(self.starts))
        few.controls, few.values = read_only(self.controls[arcs]), self.values.take(arcs, axis=1)
        few._in_layout = self._placed(arcs, self.rows_of(arcs))
        few._rescale(self.differences(arcs))
        return few

    def inside(self, window: Window, n: int) -> Self | None:
        arcs, layout = np.flatnonzero(self._holds(window)), self.layout
        groups = (layout.supply, self.rows_of(arcs)), (layout.demand, self.controls[arcs])
        units = (sizes @ (np.bincount(ends, minlength=len(sizes)) > 0) for sizes, ends in groups)
        return self.only(arcs) if min(units) >= n else None

    def counting_outside(self, windows: Sequence[Window]) -> Self:
        more = copy(self)
        more.values = np.vstack([self.values, *(~self._holds(window) for window in windows)])
        more._add_counts(len(windows))
        return more

    def _holds(self, window: Window) -> Bools:
        return window.holds(self.differences(np.arange(self.size)))

    def costs(self, weights: Floats, out: Floats | None = None) -> Floats:
        """Weigh each arc's `coefficients`."""
        linear, square, multipliers = weights[0], weights[1], weights[2:]
        terms = multipliers @ self.row_terms, multipliers @ self.control_terms
        own, costs = (
            (self.values, multipliers[self.own]),
            np.empty(self.size) if out is None else out,
        )
        _fill_costs(self.starts, self.controls, self.e, linear, square, *own, *terms, costs)
        return costs

    def least_in_rows(self, weights: Floats, controls: Floats) -> Floats:
        return self.least_of(self.costs(weights), controls)

    def least_of(self, costs: Floats, controls: Floats) -> Floats:
        """`least_in_rows`, for costs that are at hand."""
        rows = np.empty(len(self.starts) - 1)
        _least_in_rows(self.starts, self.controls, costs, controls, rows)
        return rows

    def reduced_costs(self, weights: Floats, duals: Duals) -> "ListedReducedCosts":
        costs = self.costs(weights)
        costs += np.repeat(duals.rows - duals.cardinality, np.diff(self.starts))
        costs += duals.controls[self.controls]
        return ListedReducedCosts(self, costs)

    def distance_cap(self, place: int, mean: float, n: int) -> float:
        """A cost above that of any pair in a matching whose mean distance is at most ``mean``.

        A flow is given no more than this, since a distance of 10¹⁵ would drown the others' digits.
        """
        if place not in self.own or (distances := self.values[self.own.index(place)]).min() < 0:
            return math.inf
        most = n * mean / self.scales[place] or distances.min(initial=math.inf, where=distances > 0)
        return 2 * float(most)


class ListedReducedCosts(ReducedCosts):
    def __init__(self, table: ListedTable, values: Floats) -> None:
        self._table, self.values = table, values

    def at_most(self, room: float, count: int, budget: Budget) -> CheapArcs:
        arcs = np.flatnonzero(self.values <= room)
        return CheapArcs(arcs, self.values[arcs], room)

    def fix(self, room: float, kept: Ints, budget: Budget) -> ListedTable | None:
        is_kept = self.values <= room
        is_kept[kept] = True
        if is_kept.all():
            return self._table
        return self._table.only(np.flatnonzero(is_kept)) if is_kept.any() else None


def list_pairs(
    graph: ClassGraph, limits: Sequence[Limit], sign: int, budget: Budget
) -> ListedTable:
    """Raises InputError if they would not fit in the memory."""
    require_memory_to_list(graph.size, "here they must be listed")
    return ListedTable(lay_out(graph, sign), [limit._measure for limit in limits], budget)


@in_place
def _fill_costs(
    row_starts: Ints,
    controls: NDArray[np.int32],
    e: Floats,
    linear: float,
    square: float,
    values: Floats,
    multipliers: Floats,
    row_terms: Floats,
    control_terms: Floats,
    costs: Floats,
) -> None:
    for row in range(len(row_terms)):
        first, end, own = unsigned(row_starts[row]), unsigned(row_starts[row + 1]), row_terms[row]
        for arc in range(first, end):
            terms = own + control_terms[unsigned(controls[arc])]
            costs[arc] = e[arc] * (linear + square * e[arc]) + terms
        for k in range(len(multipliers)):
            multiplier = multipliers[k]
            for arc in range(first, end):
                costs[arc] += multiplier * values[k, arc]


@in_place
def _least_in_rows(
    row_starts: Ints, controls: NDArray[np.int32], costs: Floats, duals: Floats, found: Floats
) -> None:
    for row in range(len(found)):
        least = np.inf
        for arc in range(unsigned(row_starts[row]), unsigned(row_starts[row + 1])):
            least = min(least, costs[arc] + duals[unsigned(controls[arc])])
        found[row] = least
