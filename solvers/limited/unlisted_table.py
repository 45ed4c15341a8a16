"""A table of the allowed pairs that lists none of them, for studies with billions.

Each treated class (a row) may pair with a range of the controls, within which further calipers rule
some out. A pair's coefficients, which are its shifted and scaled difference e, its e² and its value
for each limit, are worked out from its two units when they are needed. The cheapest pairs are found
in a k-d tree of the controls, so memory grows only with the units.
"""

import math
from collections.abc import Iterator, Sequence
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from robustz.core.classes import ClassGraph
from robustz.core.limits import Distance, Imbalance, Limit, Measure
from robustz.helpers.arrays import Bools, Floats, Ints, starts
from robustz.solvers.budget import Budget
from robustz.solvers.clusters import Window, sample_of
from robustz.solvers.flow.layout import Layout, Matching, lay_out
from robustz.solvers.limited import tuning
from robustz.solvers.limited.listed_table import ListedTable, list_pairs
from robustz.solvers.limited.pair_table import (
    ArcList,
    CheapArcs,
    Duals,
    PairTable,
    TableReducedCosts,
    TableSimplex,
)
from robustz.solvers.limited.plane import shift_and_scale_units
from robustz.solvers.simplex.basis import Basis
from robustz.solvers.simplex.sifting import SiftingSimplex, Terms
from robustz.solvers.spatial import NO_WEIGHTS, PartnerSearch, PricedTree, points_of
from robustz.solvers.spatial.tree import HIGH, LOW, CostWeights, Places, Points

# A window's inside is a little wider than what its outside leaves, so that no pair is in neither.
_OVERLAP = 2.0**-49


def tabulate(graph: ClassGraph, limits: Sequence[Limit], sign: int, budget: Budget) -> PairTable:
    """Return a table of the graph's pairs, for maximising ``sign`` times Z.

    A graph without a list gets none, if the tree can bound its limits: any number of imbalances,
    and at most one upper limit on a distance.
    """
    others = [limit for limit in limits if not isinstance(limit._measure, Imbalance)]
    suits_the_tree = len(others) <= 1 and all(
        isinstance(limit._measure, Distance) and limit._low == -math.inf for limit in others
    )
    if not graph.is_listed and suits_the_tree:
        return UnlistedTable(lay_out(graph, sign), [limit._measure for limit in limits])
    return list_pairs(graph, limits, sign, budget)


class UnlistedTable(PairTable):
    """A table that numbers every pair in a row's range, also those that a caliper rules out."""

    def __init__(self, layout: Layout, measures: Sequence[Measure]) -> None:
        """Take a layout of ranges, and measures that are imbalances but for one distance."""
        super().__init__(layout, measures)
        self.starts = starts(layout.pairs.ends - layout.pairs.firsts)
        self._distances = [measure for measure in measures if isinstance(measure, Distance)]
        self._window = Window(-math.inf, math.inf)
        """Every arc's difference lies in it."""
        self._counted_windows = np.empty((0, 2))
        """The ends, in e, of each window whose outside is counted."""
        self._in_use = np.ones(len(layout.supply), bool), np.ones(len(layout.demand), bool)
        self._rescale(*points_of(layout, self._distances[0] if self._distances else None))

    @property
    def in_use(self) -> tuple[Bools, Bools]:
        return self._in_use

    def controls_of(self, arcs: Ints) -> Ints:
        rows = self.rows_of(arcs)
        return arcs - self.starts[rows] + self.layout.pairs.firsts[rows]

    def numbered(self, rows: Ints, controls: Ints | Places) -> Ints:
        """Return the arcs of pairs that are known to be allowed."""
        return self.starts[rows] + (controls - self.layout.pairs.firsts[rows])

    def arcs_between(self, rows: Ints, controls: Ints) -> Ints:
        return np.where(_allows(*self._points, rows, controls), self.numbered(rows, controls), -1)

    def every_arc(self) -> Ints:
        arcs = super().every_arc()
        if self._points[1].places.shape[1] == 1:
            return arcs
        return arcs[_allows(*self._points, self.rows_of(arcs), self.controls_of(arcs))]

    def sample(self) -> Ints:
        return self._sample

    def differences(self, arcs: Ints) -> Floats:
        placed = Matching(self.rows_of(arcs), self.controls_of(arcs), arcs)  # counts are unused
        return self.layout.differences_of(placed)

    def tree_costs(self, weights: Floats) -> tuple[CostWeights, Terms]:
        """Return the cost that these weights of the coefficients give, as the tree takes it."""
        multipliers = weights[2:]
        unscaled = multipliers[self.arc_measures] / self.scales[self.arc_measures]
        of_distances, of_windows = np.split(unscaled, [len(self._distances)])
        cost = CostWeights(
            linear=float(weights[0]),
            square=float(weights[1]),
            per_distance=float(of_distances.sum()),
            steps=np.column_stack([self._counted_windows, of_windows]),
        )
        return cost, (multipliers @ self.row_terms, multipliers @ self.control_terms)

    def simplex(self, threads: int) -> TableSimplex:
        return _UnlistedSimplex(self)

    def least_in_rows(self, weights: Floats, control_duals: Floats) -> Floats:
        cost, (row_terms, control_terms) = self.tree_costs(weights)
        tree = self.partners.priced(cost, control_terms + control_duals)
        return tree.least_values(np.full(len(row_terms), np.inf)) + row_terms

    def reduced_costs(self, weights: Floats, duals: Duals) -> "_UnlistedReducedCosts":
        return _UnlistedReducedCosts(self, weights, duals)

    def only(self, arcs: Ints) -> ListedTable:
        """Return a listed table of these ascending arcs, without the measures of any windows."""
        chosen = self.rows_of(arcs), self.controls_of(arcs)
        return ListedTable(self.layout, self.measures, Budget(), chosen)

    def inside(self, window: Window, n: int) -> Self | None:
        # A window is one more caliper, on the outcome.
        treated, control = self._outcomes()
        has_row, has_control = self.in_use
        largest = np.abs(treated[has_row]).max() + np.abs(control[has_control]).max()
        margin = _OVERLAP * float(largest)
        if margin > window.high - window.low:
            return None
        low, high = window.low - margin, window.high + margin
        distinct, places = np.unique(control, return_inverse=True)
        firsts = distinct.searchsorted(treated - high)
        ends = distinct.searchsorted(treated - low, "right")
        inner = copy(self)
        inner._window = Window(max(low, self._window.low), min(high, self._window.high))
        return inner._add_caliper(firsts, ends, places, n)

    def among(self, has_row: Bools, has_control: Bools) -> Self | None:
        """Return the table of these rows' and controls' arcs alone; None if there is none."""
        # A caliper by which the kept controls have place 0, which only the kept rows reach.
        firsts = np.zeros(len(has_row), np.int64)
        ends = np.where(has_row, 1, 0)
        places = np.where(has_control, 0, 1)
        return copy(self)._add_caliper(firsts, ends, places, n=1)

    def counting_outside(self, windows: Sequence[Window]) -> Self:
        more = copy(self)
        ends_in_e = np.array(windows) / self.plane.unit + self.plane.origin
        more._counted_windows = np.vstack([self._counted_windows, ends_in_e])
        more._add_counts(len(windows))
        return more

    def list_arcs(self, arcs: Ints) -> ArcList:
        return self.only(arcs).as_list()

    def neighbourhood(self, start: Ints, weights: Floats, duals: Duals, budget: Budget) -> ArcList:
        count, pairs = tuning.NEIGHBOURS_TO_ANNEAL, self.layout.pairs
        cheapest = self._cheapest_in_rows(self.reduced_costs(weights, duals).tree, count, budget)
        rows = np.arange(len(self.layout.supply)).repeat(count)
        drawn = np.random.default_rng(0).integers(pairs.firsts[rows], pairs.ends[rows])
        arcs = np.unique(np.concatenate([start, cheapest, self.arcs_between(rows, drawn)]))
        return self.list_arcs(arcs[arcs >= 0])

    def _by_arc(self, arcs: Ints) -> tuple[Floats, Floats]:
        rows, controls = self.rows_of(arcs), self.controls_of(arcs)
        row_units, control_units = self.layout.units
        e = self.partners.rows.outcomes[rows] - self.partners.controls.outcomes[controls]
        lines = [each.of(row_units[rows], control_units[controls]) for each in self._distances]
        lines += [1.0 * ((e < low) | (e > high)) for low, high in self._counted_windows]
        values = np.reshape(lines, (len(self.arc_measures), len(arcs)))
        return e, values / self.scales[self.arc_measures, None]

    def _outcomes(self) -> tuple[Floats, Floats]:
        """Return the rows' and the controls' outcomes, on the scale of the layout's differences."""
        pairs = self.layout.pairs
        return pairs.offsets, -pairs.scale * pairs.values

    def _rescale(self, rows: Points, controls: Points) -> None:
        """Adopt these points' calipers, and take every scale from a sample of what they allow."""
        self._points = rows, controls
        self._sample = self._sample_within(rows, controls)
        self.plane, treated, control = shift_and_scale_units(
            self._outcomes(),
            self.in_use,
            (self.rows_of(self._sample), self.controls_of(self._sample)),
            self._window,
            self._coarse_step(),
            typical=abs(self.layout.factor) * self.spread,
        )
        self.partners = PartnerSearch(
            rows._replace(outcomes=treated), controls._replace(outcomes=control)
        )
        largest = self.partners.largest_distance / self.scales[self.arc_measures]
        self._scale_measures(largest, self._sample)

    def _sample_within(self, rows: Points, controls: Points) -> Ints:
        """Return some allowed arcs; and one of each row, if hardly any of the ranges' is."""
        arcs = sample_of(self.size)
        arcs = arcs[_allows(rows, controls, self.rows_of(arcs), self.controls_of(arcs))]
        if len(arcs) < min(tuning.LEAST_SAMPLE, len(rows.outcomes)):
            arcs = np.union1d(arcs, self._one_of_each_row(rows, controls))
        return arcs

    def _one_of_each_row(self, rows: Points, controls: Points) -> Ints:
        """Return an allowed arc of each row that has one."""
        tree = PartnerSearch(rows, controls).priced(NO_WEIGHTS, np.zeros(len(controls.outcomes)))
        return self._cheapest_in_rows(tree, 1, Budget())

    def _cheapest_in_rows(self, tree: PricedTree, count: int, budget: Budget) -> Ints:
        every = np.arange(len(self.layout.supply))
        found = []
        for batch in tree.cheapest(every, np.full(len(every), np.inf), count):
            budget.check()
            rows = batch.rows.repeat(batch.counts)
            found.append(self.numbered(rows, batch.controls[batch.is_filled]))
        return np.concatenate(found)

    def _add_caliper(self, firsts: Ints, ends: Ints, places: Ints, n: int) -> Self | None:
        """Allow a row only the controls whose ``places`` lie from its first up to its end.

        This changes the table and returns it; or None if the units that are left lack n pairs.
        """
        rows, controls = self._points
        boxes = np.dstack([rows.places, np.column_stack([firsts, ends - 1])])
        rows = rows._replace(places=boxes.astype(np.int32))
        all_places = np.column_stack([controls.places, places])
        controls = controls._replace(places=all_places.astype(np.int32))

        has_row = np.zeros(len(firsts), bool)
        has_row[self.rows_of(self._one_of_each_row(rows, controls))] = True
        # A control is within some row's reach if more ranges have begun at its place than ended.
        begun = np.sort(firsts[has_row]).searchsorted(places, "right")
        ended = np.sort(ends[has_row]).searchsorted(places, "right")
        has_control = self._in_use[1] & (begun > ended)
        self._in_use = has_row, has_control
        if min(self.layout.supply @ has_row, self.layout.demand @ has_control) < n:
            return None

        self._rescale(rows, controls)
        # The window's ends would make it look wider than it is, and so as if it had clusters.
        lowest, highest = self._least_e(1.0), -self._least_e(-1.0)
        self.plane = self.plane._replace(lowest=lowest, highest=highest)
        if self.plane.least_positive > highest:
            self.plane = self.plane._replace(least_positive=math.inf)
        return self

    def _least_e(self, sign: float) -> float:
        """Return the least of ``sign`` times e, over all the allowed arcs."""
        tree = self.partners.priced(CostWeights(sign, 0.0, 0.0), np.zeros(len(self.layout.demand)))
        return float(tree.least_values(np.full(len(self.layout.supply), np.inf)).min())


class _UnlistedReducedCosts(TableReducedCosts):
    """An arc's reduced cost is its value in the priced tree, plus its row's offset."""

    def __init__(self, table: UnlistedTable, weights: Floats, duals: Duals) -> None:
        self._table = table
        self._weights = weights
        self._duals = duals
        self._cost, (row_terms, control_terms) = table.tree_costs(weights)
        self._offsets = row_terms + duals.rows - duals.cardinality
        self._prices = control_terms + duals.controls

    @cached_property
    def tree(self) -> PricedTree:
        """The tree under these costs and duals."""
        return self._table.partners.priced(self._cost, self._prices)

    def at_most(self, room: float, count: int, budget: Budget) -> CheapArcs:
        ceiling = math.nextafter(room, math.inf)
        cheap = self.tree.cheap_pairs(self._offsets, ceiling, count, budget)
        arcs = self._table.numbered(cheap.rows, cheap.controls)
        order = np.argsort(arcs)
        return CheapArcs(arcs[order], cheap.reduced_costs[order], min(cheap.others, room))

    def fix(self, room: float, kept: Ints, budget: Budget) -> PairTable | None:
        """List the arcs that are left, if they are few. Otherwise drop only whole classes."""
        table = self._table
        most_listed = tuning.ARCS_LISTED_PER_ROW * len(self._offsets)
        share_left = float((self._of(table.sample()) <= room).mean())
        if share_left * table.layout.graph.size <= most_listed:
            cheap = self.at_most(room, most_listed, budget)
            if cheap.others >= room:
                arcs = np.union1d(cheap.arcs, kept)
                return table.only(arcs) if len(arcs) else None
        keeps_row, keeps_control = (least <= room for least in self._least_by_class())
        keeps_row[table.rows_of(kept)] = True
        keeps_control[table.controls_of(kept)] = True
        has_row, has_control = table.in_use
        if keeps_row[has_row].all() and keeps_control[has_control].all():
            return table
        return table.among(keeps_row & has_row, keeps_control & has_control)

    def _of(self, arcs: Ints) -> Floats:
        table, duals = self._table, self._duals
        paid = duals.rows[table.rows_of(arcs)] + duals.controls[table.controls_of(arcs)]
        return self._weights @ table.coefficients(arcs) + (paid - duals.cardinality)

    def _least_by_class(self) -> tuple[Floats, Floats]:
        """Bound each row's and each control's reduced costs, where no outcome has a weight."""
        offsets, prices = self._offsets, self._prices
        has_row, has_control = self._table.in_use
        rows = self._table.partners.rows.coordinates
        controls = self._table.partners.controls.coordinates

        def cost_to_reach(points: Floats, others: Floats) -> Floats:
            """Return the cost of each point's distance to the box round the others."""
            gaps = points - points.clip(others.min(axis=0), others.max(axis=0))
            distances: Floats = np.linalg.norm(gaps, axis=1)
            return self._cost.per_distance * distances

        return (
            offsets + prices[has_control].min() + cost_to_reach(rows, controls[has_control]),
            prices + offsets[has_row].min() + cost_to_reach(controls, rows[has_row]),
        )


class _UnlistedSimplex(TableSimplex):
    """A simplex that pivots on a few candidates for each row, and asks the tree for better ones."""

    def __init__(self, table: UnlistedTable) -> None:
        self._table = table
        self._simplex = SiftingSimplex(table.partners)

    def run(
        self, basis: Basis, weights: Floats, enough: float, cap: float
    ) -> Iterator[tuple[float, float]]:
        self._cost, self._terms = self._table.tree_costs(weights)
        self.largest_cost = self._simplex.largest_cost(self._cost, self._terms)
        return self._simplex.run(basis, self._cost, self._terms, enough)

    def least_in_rows(self, control_duals: Floats) -> Floats:
        return self._simplex.least_in_rows(self._cost, self._terms, control_duals)

    def matching_of(self, basis: Basis) -> tuple[Ints, Ints]:
        rows, controls, counts = basis.matching()
        return self._table.numbered(rows, controls), counts

    def basis_numbers(self, arcs: Ints) -> Ints:
        return self._table.controls_of(arcs)

    def learn_from(self, other: TableSimplex) -> None:
        if isinstance(other, _UnlistedSimplex):
            self._simplex.adopt_candidates(other._simplex)


def _allows(rows: Points, controls: Points, row: Ints, control: Ints) -> Bools:
    """Return whether each of these controls lies within all the calipers of its row."""
    boxes, places = rows.places[row], controls.places[control]
    is_inside: Bools = np.all((boxes[:, LOW] <= places) & (places <= boxes[:, HIGH]), axis=1)
    return is_inside
