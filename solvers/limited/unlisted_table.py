"""A table that works its pairs' coefficients out from the units, and prices them in a k-d tree."""

import math
from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from robustz.core.classes import ClassGraph
from robustz.core.limits import Limit
from robustz.core.measures import Distance, Imbalance, Measure
from robustz.core.range_graph import RangeGraph
from robustz.helpers.arrays import Bools, Floats, Ints, starts
from robustz.solvers.budget import Budget
from robustz.solvers.clusters import Window, sample_of
from robustz.solvers.flow.layout import Layout, Matching, lay_out
from robustz.solvers.limited import tuning
from robustz.solvers.limited.listed_table import ListedTable, list_pairs
from robustz.solvers.limited.objectives import shift_and_scale_units
from robustz.solvers.limited.pair_table import CheapArcs, Duals, PairTable, ReducedCosts
from robustz.solvers.simplex.sifting import Terms
from robustz.solvers.spatial.kernels import Weights
from robustz.solvers.spatial.partners import NO_WEIGHTS, PartnerSearch, PricedTree, points_of
from robustz.solvers.spatial.tree import HIGH, LOW, Places, Points

# A window's inside is a little wider than what its outside leaves, so that no pair is in neither.
_OVERLAP = 2.0**-49


class UnlistedTable(PairTable):
    """It numbers every pair in a row's range, also those that a further caliper rules out."""

    def __init__(self, layout: Layout, measures: Sequence[Measure]) -> None:
        """Partners are ranges, and the measures are imbalances but for one distance at most."""
        super().__init__(layout, measures)
        self.starts = starts(layout.pairs.ends - layout.pairs.firsts)
        self._distances = [each for each in measures if isinstance(each, Distance)]
        self._window = Window(-math.inf, math.inf)
        self._counted = np.empty((0, 2))
        """The ends, in e, of each window whose outside is counted."""
        self._in_use = np.ones(len(layout.supply), bool), np.ones(len(layout.demand), bool)
        self._rescale(*points_of(layout, next(iter(self._distances), None)))

    def _rescale(self, rows: Points, controls: Points) -> None:
        self._points, sample = (rows, controls), self._sample_within(rows, controls)
        pairs, typical = self.layout.pairs, abs(self.layout.factor) * self.spread
        outcomes = pairs.offsets, -pairs.scale * pairs.values
        ends = self.rows_of(sample), self.controls_of(sample)
        self.plane, treated, control = shift_and_scale_units(
            outcomes, self.in_use, ends, self._window, self._coarse_step(), typical
        )
        self.partners = PartnerSearch(
            rows._replace(outcomes=treated), controls._replace(outcomes=control)
        )
        self._sample = sample
        largest = self.partners.largest_distance / self.scales[self.own]
        self._scale_measures(largest, sample)

    def _sample_within(self, rows: Points, controls: Points) -> Ints:
        """If hardly any arc of the ranges is allowed, then one of each row."""
        arcs = sample_of(self.size)
        arcs = arcs[_allows(rows, controls, self.rows_of(arcs), self.controls_of(arcs))]
        if len(arcs) < min(tuning.LEAST_SAMPLE, len(rows.outcomes)):
            arcs = np.union1d(arcs, self._one_of_each_row(rows, controls))
        return arcs

    def _one_of_each_row(self, rows: Points, controls: Points) -> Ints:
        every = np.arange(len(rows.outcomes))
        tree = PartnerSearch(rows, controls).priced(NO_WEIGHTS, np.zeros(len(controls.outcomes)))
        batches = tree.cheapest(every, np.full(len(every), np.inf), 1)
        return np.concatenate(
            [self.numbered(b.rows[b.counts > 0], b.controls[b.is_filled]) for b in batches]
        )

    @property
    def in_use(self) -> tuple[Bools, Bools]:
        return self._in_use

    def controls_of(self, arcs: Ints) -> Ints:
        rows = self.rows_of(arcs)
        return arcs - self.starts[rows] + self.layout.pairs.firsts[rows]

    def numbered(self, rows: Ints, controls: Ints | Places) -> Ints:
        """The arcs of pairs that are allowed."""
        return self.starts[rows] + (controls - self.layout.pairs.firsts[rows])

    def arcs_between(self, rows: Ints, controls: Ints) -> Ints:
        return np.where(_allows(*self._points, rows, controls), self.numbered(rows, controls), -1)

    def sample(self) -> Ints:
        return self._sample

    def differences(self, arcs: Ints) -> Floats:
        placed = Matching(self.rows_of(arcs), self.controls_of(arcs), arcs)
        return self.layout.differences_of(placed)

    def _by_arc(self, arcs: Ints) -> tuple[Floats, Floats]:
        rows, controls, units = self.rows_of(arcs), self.controls_of(arcs), self.layout.units
        e = self.partners.rows.outcomes[rows] - self.partners.controls.outcomes[controls]
        values = [each.of(units[0][rows], units[1][controls]) for each in self._distances]
        values += [1.0 * ((e < low) | (e > high)) for low, high in self._counted]
        return e, np.reshape(values, (len(self.own), len(arcs))) / self.scales[self.own, None]

    def weighed(self, weights: Floats) -> tuple[Weights, Terms]:
        """The same cost as these weights of the `coefficients`, as the tree takes it."""
        multipliers, distances = weights[2:], len(self._distances)
        own = multipliers[self.own] / self.scales[self.own]
        steps = np.column_stack([self._counted, own[distances:]])
        return (
            Weights(float(weights[0]), float(weights[1]), float(own[:distances].sum()), steps),
            (multipliers @ self.row_terms, multipliers @ self.control_terms),
        )

    def least_in_rows(self, weights: Floats, controls: Floats) -> Floats:
        own, (row_terms, control_terms) = self.weighed(weights)
        tree = self.partners.priced(own, control_terms + controls)
        return tree.least_values(np.full(len(row_terms), np.inf)) + row_terms

    def reduced_costs(self, weights: Floats, duals: Duals) -> "UnlistedReducedCosts":
        return UnlistedReducedCosts(self, weights, duals)

    def only(self, arcs: Ints) -> ListedTable:
        """With these ascending arcs alone, and no measure that counts."""
        chosen = self.rows_of(arcs), self.controls_of(arcs)
        return ListedTable(self.layout, self.measures, Budget(), chosen)

    def inside(self, window: Window, n: int) -> Self | None:
        """A window is one more caliper, on the outcome."""
        pairs, (has_row, has_control) = self.layout.pairs, self.in_use
        largest = (
            np.abs(pairs.offsets[has_row]).max()
            + np.abs(pairs.scale * pairs.values[has_control]).max()
        )
        if (margin := _OVERLAP * float(largest)) > window.high - window.low:
            return None
        low, high = window.low - margin, window.high + margin
        outcomes, places = np.unique(-pairs.scale * pairs.values, return_inverse=True)
        firsts = outcomes.searchsorted(pairs.offsets - high)
        ends = outcomes.searchsorted(pairs.offsets - low, "right")
        inner = copy(self)
        inner._window = Window(max(low, self._window.low), min(high, self._window.high))
        return inner._narrowed(firsts, ends, places, n)

    def among(self, has_row: Bools, has_control: Bools) -> Self | None:
        """With the arcs of these rows and controls alone; None if there is none."""
        return copy(self)._narrowed(0 * has_row, 1 * has_row, 1 - has_control, 1)

    def _narrowed(self, firsts: Ints, ends: Ints, places: Ints, n: int) -> Self | None:
        """Add a caliper, by which a row's partners have places from its first up to its end."""
        (rows, controls), layout = self._points, self.layout
        boxes = np.dstack([rows.places, np.column_stack([firsts, ends - 1])])
        rows = rows._replace(places=boxes.astype(np.int32))
        controls = controls._replace(
            places=np.column_stack([controls.places, places]).astype(np.int32)
        )
        has_row = np.zeros(len(firsts), bool)
        has_row[self.rows_of(self._one_of_each_row(rows, controls))] = True
        reaching = np.sort(firsts[has_row]).searchsorted(places, "right")
        reaching -= np.sort(ends[has_row]).searchsorted(places, "right")
        self._in_use = has_row, self._in_use[1] & (reaching > 0)
        if min(layout.supply @ has_row, layout.demand @ self._in_use[1]) < n:
            return None
        self._rescale(rows, controls)
        # The window's ends would make it look wider than it is, and so as if it had clusters.
        lowest, highest = (sign * self._least_e(sign) for sign in (1.0, -1.0))
        self.plane = self.plane._replace(lowest=lowest, highest=highest)
        if self.plane.least_positive > highest:
            self.plane = self.plane._replace(least_positive=math.inf)
        return self

    def _least_e(self, sign: float) -> float:
        tree = self.partners.priced(Weights(sign, 0.0, 0.0), np.zeros(len(self.layout.demand)))
        return float(tree.least_values(np.full(len(self.layout.supply), np.inf)).min())

    def counting_outside(self, windows: Sequence[Window]) -> Self:
        more = copy(self)
        more._counted = np.vstack(
            [self._counted, np.array(windows) / self.plane.unit + self.plane.origin]
        )
        more._add_counts(len(windows))
        return more


class UnlistedReducedCosts(ReducedCosts):
    def __init__(self, table: UnlistedTable, weights: Floats, duals: Duals) -> None:
        self._table, self._weights = table, weights
        self._own, (row_terms, control_terms) = table.weighed(weights)
        self._offsets = row_terms + duals.rows - duals.cardinality
        self._prices, self._duals = control_terms + duals.controls, duals

    @cached_property
    def _tree(self) -> PricedTree:
        return self._table.partners.priced(self._own, self._prices)

    def at_most(self, room: float, count: int, budget: Budget) -> CheapArcs:
        ceiling = math.nextafter(room, math.inf)
        rows, controls, values, others = self._tree.cheap_pairs(
            self._offsets, ceiling, count, budget
        )
        arcs = self._table.numbered(rows, controls)
        order = np.argsort(arcs)
        return CheapArcs(arcs[order], values[order], min(others, room))

    def cheapest_in_rows(self, count: int, budget: Budget) -> Ints:
        """So many arcs of each row, ascending."""
        every, found = np.arange(len(self._offsets)), []
        for batch in self._tree.cheapest(every, np.full(len(every), np.inf), count):
            budget.check()
            rows, controls = batch.rows.repeat(batch.counts), batch.controls[batch.is_filled]
            found.append(np.sort(self._table.numbered(rows, controls)))
        return np.concatenate(found)

    def fix(self, room: float, kept: Ints, budget: Budget) -> PairTable | None:
        """If few arcs are left they are listed. Otherwise only whole classes are dropped."""
        table, sample = self._table, self._table.sample()
        most = tuning.ARCS_LISTED_PER_ROW * len(self._offsets)
        share = float((self._of(sample) <= room).mean())
        if share * table.layout.graph.size <= most:
            cheap = self.at_most(room, most, budget)
            if cheap.others >= room:
                arcs = np.union1d(cheap.arcs, kept)
                return table.only(arcs) if len(arcs) else None
        has_row, has_control = (least <= room for least in self._least_by_class())
        has_row[table.rows_of(kept)] = has_control[table.controls_of(kept)] = True
        rows, controls = table.in_use
        if has_row[rows].all() and has_control[controls].all():
            return table
        return table.among(has_row & rows, has_control & controls)

    def _of(self, arcs: Ints) -> Floats:
        table, duals = self._table, self._duals
        paid = duals.rows[table.rows_of(arcs)] + duals.controls[table.controls_of(arcs)]
        return self._weights @ table.coefficients(arcs) + (paid - duals.cardinality)

    def _least_by_class(self) -> tuple[Floats, Floats]:
        """Bounds on each row's and each control's reduced costs, where no outcome has a weight."""
        partners, offsets, prices = self._table.partners, self._offsets, self._prices
        has_row, has_control = self._table.in_use
        rows, controls = partners.rows.coordinates, partners.controls.coordinates

        def apart(own: Floats, others: Floats) -> Floats:
            gaps = own - own.clip(others.min(axis=0), others.max(axis=0))
            distances: Floats = np.linalg.norm(gaps, axis=1)
            return self._own.per_distance * distances

        return (
            offsets + prices[has_control].min() + apart(rows, controls[has_control]),
            prices + offsets[has_row].min() + apart(controls, rows[has_row]),
        )


def _allows(rows: Points, controls: Points, row: Ints, control: Ints) -> Bools:
    boxes, places = rows.places[row], controls.places[control]
    is_inside: Bools = np.all((boxes[:, LOW] <= places) & (places <= boxes[:, HIGH]), axis=1)
    return is_inside


def tabulate(graph: ClassGraph, limits: Sequence[Limit], sign: int, budget: Budget) -> PairTable:
    """A graph that has no list gets none, if its limits are imbalances and one slack at most."""
    others = [limit for limit in limits if not isinstance(limit._measure, Imbalance)]
    is_bounded = all(
        isinstance(each._measure, Distance) and each._low == -math.inf for each in others
    )
    if isinstance(graph, RangeGraph) and is_bounded and len(others) <= 1:
        return UnlistedTable(lay_out(graph, sign), [limit._measure for limit in limits])
    return list_pairs(graph, limits, sign, budget)
