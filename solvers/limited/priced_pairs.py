"""Every class pair with the numbers that a cost is made of: its e, and its value for each limit."""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustz.core.classes import ClassCounts
from robustz.core.measures import Imbalance, Measure
from robustz.core.rounding import spread_of
from robustz.helpers.arrays import Bools, Floats, Ints, read_only, starts
from robustz.solvers.budget import Budget
from robustz.solvers.flow.compiled import in_place, unsigned
from robustz.solvers.limited.plane import coarse_step, shift_and_scale
from robustz.solvers.simplex.layout import Layout, Matching

_CHUNK, _SAMPLE = 2**16, 4096
_MOST_PLACES = 3
# A tenth of what a limit allows for rounding, as a share of its measure's magnitude.
_OFF_THE_DECIMAL = 1e-14


class Prices(NamedTuple):
    """A dual solution of a min-cost flow. Every matching costs ``least`` plus its reduced costs."""

    least: float
    of_a_pair: float
    rows: Floats
    columns: Floats


class PricedPairs:
    """Arcs are numbered row by row. Each measure is divided by its ``scales``, to be near 1.

    Every scale is taken from these arcs alone, so one that has been dropped sets none.
    """

    def __init__(self, layout: Layout, measures: Sequence[Measure], budget: Budget) -> None:
        self.layout, graph, pairs = layout, layout.graph, layout.pairs
        self.starts = read_only(starts(pairs.ends - pairs.firsts))
        self._in_layout: Ints | None = None
        """Each arc's number in the layout, once some have been dropped."""
        units = graph.treated.first_members[layout.treated], graph.control.first_members
        units = units[0], units[1][layout.control]
        self._own = [k for k, measure in enumerate(measures) if not isinstance(measure, Imbalance)]
        differences, columns = np.empty(graph.size), np.empty(graph.size, np.int32)
        self._values = np.empty((len(self._own), graph.size))
        for first in range(0, graph.size, _CHUNK):
            budget.check()
            chunk = slice(first, min(first + _CHUNK, graph.size))
            arcs = np.arange(chunk.start, chunk.stop)
            rows = self.rows_of(arcs)
            placed = Matching(rows, self._placed(arcs, rows), arcs)
            differences[chunk] = layout.differences_of(placed)
            columns[chunk] = layout.columns_of(placed.arcs)
            for values, k in zip(self._values, self._own, strict=True):
                values[chunk] = measures[k].of(units[0][rows], units[1][columns[chunk]])
        self.columns: NDArray[np.int32] = read_only(columns)
        self.spread = (
            spread_of(*(np.unique(s.outcomes) for s in (graph.treated, graph.control))) or 1.0
        )
        """Of the outcomes, in their own units."""

        self._row_terms, self._column_terms = (np.zeros((len(measures), len(u))) for u in units)
        for k, measure in enumerate(measures):
            if isinstance(measure, Imbalance):
                self._row_terms[k] = measure.treated[units[0]]
                self._column_terms[k] = -measure.control[units[1]]
        self.scales: Floats = np.ones(len(measures))
        self.steps: Floats = np.array(list(map(_step_of, measures)))
        """A measure's values are whole multiples of its step, unless that is 0."""
        self._rescale(differences)

    def _rescale(self, differences: Floats) -> None:
        layout, graph = self.layout, self.layout.graph
        has_row, has_column = self.in_use
        outcomes = graph.treated.outcomes[layout.treated], graph.control.outcomes[layout.control]
        step, factor = (
            coarse_step(outcomes[0][has_row], outcomes[1][has_column]),
            abs(layout.factor),
        )
        self.plane = shift_and_scale(differences, factor * step, factor * self.spread)
        self.e = differences

        terms = self._row_terms * has_row, self._column_terms * has_column
        largest = np.abs(terms[0]).max(axis=1) + np.abs(terms[1]).max(axis=1)
        largest[self._own] = np.maximum(self._values.max(axis=1), -self._values.min(axis=1))
        sample = self.numbers(np.arange(0, len(self.e), len(self.e) // _SAMPLE + 1))[2:]
        sizes = np.abs(sample).mean(axis=1)
        by = np.ldexp(1.0, np.frexp(np.where(sizes > 0, sizes, largest))[1])
        self._row_terms, self._column_terms = (each / by[:, None] for each in terms)
        self._values /= by[self._own, None]
        self.scales, self.steps = self.scales * by, self.steps / by
        self.largest: Floats = largest / by
        """The size of the numbers that each measure's values are made from."""

    @property
    def in_use(self) -> tuple[Bools, Bools]:
        """Which rows and which columns have an arc."""
        has_column = np.zeros(len(self.layout.demand), bool)
        has_column[self.columns] = True
        return np.diff(self.starts) > 0, has_column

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

    def differences(self, arcs: Ints) -> Floats:
        """As in the layout, with all the digits that e has lost to its shift."""
        rows = self.rows_of(arcs)
        return self.layout.differences_of(Matching(rows, self._placed(arcs, rows), arcs))

    def _placed(self, arcs: Ints, rows: Ints) -> Ints:
        if self._in_layout is not None:
            return self._in_layout[arcs]
        return arcs - self.starts[rows] + self.layout.pairs.firsts[rows]

    def arcs_of(self, indices: Ints) -> Ints | None:
        """The arcs of some class pairs; None unless they are all among these."""
        layout, width = self.layout, len(self.layout.demand)
        treated, control = layout.graph.pairs_at(indices).T
        codes = np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts)) * width
        codes += self.columns
        wanted = np.argsort(layout.treated)[treated] * width + np.argsort(layout.control)[control]
        arcs: Ints = codes.searchsorted(wanted).clip(max=len(codes) - 1)
        return arcs if (codes[arcs] == wanted).all() else None

    def only(self, arcs: Ints) -> "PricedPairs":
        """With these ascending arcs alone, numbered and scaled anew."""
        few = copy(self)
        few.starts = read_only(arcs.searchsorted(self.starts))
        few.columns, few._values = read_only(self.columns[arcs]), self._values.take(arcs, axis=1)
        few._in_layout = self._placed(arcs, self.rows_of(arcs))
        few._rescale(self.differences(arcs))
        return few

    def counting(self, marks: Sequence[Bools]) -> "PricedPairs":
        """With a further measure for each of the ``marks``, which is 1 on the marked arcs."""
        more, count, added = copy(self), len(self.scales), len(marks)
        more._own = [*self._own, *range(count, count + added)]
        more._values = np.vstack([self._values, *marks])
        more._row_terms, more._column_terms = (
            np.pad(terms, ((0, added), (0, 0))) for terms in (self._row_terms, self._column_terms)
        )
        more.scales, more.steps, more.largest = (
            np.append(each, np.ones(added)) for each in (self.scales, self.steps, self.largest)
        )
        return more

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

    def reduce_costs(self, costs: Floats, prices: Prices) -> Floats:
        """Turn the costs into reduced costs, in place."""
        costs += np.repeat(prices.rows - prices.of_a_pair, np.diff(self.starts))
        costs += prices.columns[self.columns]
        return costs


def places_of(measure: Measure) -> int | None:
    """The decimal places of an imbalance's values, if they have only a few."""
    if isinstance(measure, Imbalance):
        values = np.union1d(measure.treated, measure.control)
        for places in range(_MOST_PLACES + 1):
            is_whole = np.abs(values.round(places) - values) <= _OFF_THE_DECIMAL * measure.magnitude
            if is_whole.all() and np.abs(values).max() * 10**places < 2**53:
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
