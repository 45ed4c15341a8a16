"""Every class pair with the numbers that a cost is made of: its e, and its value for each limit."""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustz.core.classes import ClassCounts
from robustz.core.measures import Imbalance, Measure
from robustz.helpers.arrays import Floats, Ints, read_only, starts
from robustz.solvers.budget import Budget
from robustz.solvers.flow.compiled import in_place, unsigned
from robustz.solvers.limited.plane import coarse_step, shift_and_scale
from robustz.solvers.simplex.layout import Layout, Matching

_CHUNK, _SAMPLE = 2**16, 4096
_MOST_PLACES = 3


class Prices(NamedTuple):
    """A dual solution of a min-cost flow. Every matching costs ``least`` plus its reduced costs."""

    least: float
    of_a_pair: float
    rows: Floats
    columns: Floats


class PricedPairs:
    """Arcs are numbered row by row. Each measure is divided by its ``scales``, to be near 1."""

    def __init__(self, layout: Layout, measures: Sequence[Measure], budget: Budget) -> None:
        self.layout, graph, pairs = layout, layout.graph, layout.pairs
        self.starts = read_only(starts(pairs.ends - pairs.firsts))
        units = graph.treated.first_members[layout.treated], graph.control.first_members
        units = units[0], units[1][layout.control]
        self._own = [k for k, measure in enumerate(measures) if not isinstance(measure, Imbalance)]
        self.e, columns = np.empty(graph.size), np.empty(graph.size, np.int32)
        self._values = np.empty((len(self._own), graph.size))
        for first in range(0, graph.size, _CHUNK):
            budget.check()
            chunk = slice(first, min(first + _CHUNK, graph.size))
            arcs = np.arange(chunk.start, chunk.stop)
            rows = self.rows_of(arcs)
            placed = Matching(rows, arcs - self.starts[rows] + pairs.firsts[rows], arcs)
            self.e[chunk] = layout.differences_of(placed)
            columns[chunk] = layout.columns_of(placed.arcs)
            for values, k in zip(self._values, self._own, strict=True):
                values[chunk] = measures[k].of(units[0][rows], units[1][columns[chunk]])
        self.columns: NDArray[np.int32] = read_only(columns)
        self.plane = shift_and_scale(self.e, abs(layout.factor) * coarse_step(graph))

        self._row_terms, self._column_terms = (np.zeros((len(measures), len(u))) for u in units)
        for k, measure in enumerate(measures):
            if isinstance(measure, Imbalance):
                self._row_terms[k] = measure.treated[units[0]]
                self._column_terms[k] = -measure.control[units[1]]
        sample = self.numbers(np.arange(0, graph.size, graph.size // _SAMPLE + 1))[2:]
        sizes = np.abs(sample).mean(axis=1)
        self.scales: Floats = np.ldexp(1.0, np.frexp(sizes)[1])
        self.steps: Floats = np.array(list(map(_step_of, measures))) / self.scales
        """A measure's values are whole multiples of its step, unless that is 0."""
        self._row_terms /= self.scales[:, None]
        self._column_terms /= self.scales[:, None]
        self._values /= self.scales[self._own, None]

    @property
    def parts(self) -> tuple[Floats, Floats, Floats, list[int]]:
        """Each measure's terms by row and by column; then values by arc, and whose they are."""
        return self._row_terms, self._column_terms, self._values, self._own

    def rows_of(self, arcs: Ints) -> Ints:
        return self.starts.searchsorted(arcs, "right") - 1

    def numbers(self, arcs: Ints) -> Floats:
        """A column for each arc: its e, its e², and its value for each measure."""
        values = self._row_terms[:, self.rows_of(arcs)] + self._column_terms[:, self.columns[arcs]]
        values[self._own] = self._values[:, arcs]
        return np.vstack([self.e[arcs], self.e[arcs] ** 2, values])

    def class_counts(self, arcs: Ints, counts: Ints) -> ClassCounts:
        layout = self.layout
        ends = layout.treated[self.rows_of(arcs)], layout.control[self.columns[arcs]]
        indices = layout.graph.index_of(*ends)
        order = np.argsort(indices)
        return ClassCounts(indices[order], counts[order])

    def arcs_of(self, indices: Ints) -> Ints:
        """The arcs of some class pairs, which must be among these."""
        layout, width = self.layout, len(self.layout.demand)
        treated, control = layout.graph.pairs_at(indices).T
        codes = np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts)) * width
        rows, columns = np.argsort(layout.treated)[treated], np.argsort(layout.control)[control]
        arcs: Ints = (codes + self.columns).searchsorted(rows * width + columns)
        return arcs

    def only(self, arcs: Ints) -> "PricedPairs":
        """With these ascending arcs alone, numbered anew."""
        few = copy(self)
        few.starts, few.columns = (
            read_only(arcs.searchsorted(self.starts)),
            read_only(self.columns[arcs]),
        )
        few.e, few._values = self.e[arcs], self._values.take(arcs, axis=1)
        return few

    def fill_costs(self, weights: Floats, costs: Floats) -> None:
        """Weigh each arc's `numbers`."""
        linear, square, multipliers = weights[0], weights[1], weights[2:]
        terms = multipliers @ self._row_terms, multipliers @ self._column_terms
        own = self._values, multipliers[self._own]
        _fill_costs(self.starts, self.columns, self.e, linear, square, *own, *terms, costs)

    def prices(self, costs: Floats, n: int, of_a_pair: float, columns: Floats) -> Prices:
        """Complete any price of a pair, and any prices ≥ 0 of the columns, to a valid bound."""
        rows = np.empty(len(self.starts) - 1)
        _cheapest_in_rows(self.starts, self.columns, costs, columns, rows)
        rows = np.maximum(of_a_pair - rows, 0.0)
        paid = float(rows @ self.layout.supply + columns @ self.layout.demand)
        rounding = 2.0**-49 * (n * abs(of_a_pair) + paid)
        return Prices(n * of_a_pair - paid - rounding, of_a_pair, rows, columns)


def places_of(measure: Measure) -> int | None:
    """The decimal places of an imbalance's values, if they have only a few."""
    if isinstance(measure, Imbalance) and measure.magnitude < 1e9:
        values = np.unique(measure.traits[0]), np.unique(measure.traits[1])
        for places in range(_MOST_PLACES + 1):
            scaled = np.concatenate(values) * 10.0**places
            if (np.abs(scaled - scaled.round()) <= 1e-11).all():
                return places
    return None


def _step_of(measure: Measure) -> float:
    if (places := places_of(measure)) is None:
        return 0.0
    scaled = np.concatenate(measure.traits).ravel() * 10.0**places
    return float(np.gcd.reduce(scaled.round().astype(np.int64))) / 10.0**places


@in_place
def _fill_costs(
    row_starts: Ints,
    columns: NDArray[np.int32],
    e: Floats,
    linear: float,
    square: float,
    values: Floats,
    multipliers: Floats,
    row_terms: Floats,
    column_terms: Floats,
    costs: Floats,
) -> None:
    for row in range(len(row_terms)):
        first, end, own = unsigned(row_starts[row]), unsigned(row_starts[row + 1]), row_terms[row]
        for arc in range(first, end):
            terms = own + column_terms[unsigned(columns[arc])]
            costs[arc] = e[arc] * (linear + square * e[arc]) + terms
        for k in range(len(multipliers)):
            multiplier = multipliers[k]
            for arc in range(first, end):
                costs[arc] += multiplier * values[k, arc]


@in_place
def _cheapest_in_rows(
    row_starts: Ints, columns: NDArray[np.int32], costs: Floats, prices: Floats, cheapest: Floats
) -> None:
    for row in range(len(cheapest)):
        least = np.inf
        for arc in range(unsigned(row_starts[row]), unsigned(row_starts[row + 1])):
            least = min(least, costs[arc] + prices[unsigned(columns[arc])])
        cheapest[row] = least
