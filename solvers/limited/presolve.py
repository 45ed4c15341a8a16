"""Presolve: reduced-cost fixing from the closest matching, and a split into cases by scale.

A pair that is dropped here sets no scale later. Each cluster of `robustz.solvers.clusters` becomes
a case of its own.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from robustz.core.limits import Limit, least_mean, stated_bounds
from robustz.core.measures import Imbalance
from robustz.helpers.arrays import Floats, Ints
from robustz.solvers.budget import Budget
from robustz.solvers.clusters import Window, windows
from robustz.solvers.limited.listed_table import ListedTable
from robustz.solvers.limited.pair_table import PairTable
from robustz.solvers.limited.polygons import NO_COST
from robustz.solvers.limited.pricing import Pricer, TooFewPairsError, pricer_for
from robustz.solvers.limited.restriction import tied_arcs
from robustz.solvers.limited.side_constraints import SideConstraints

_REDUCED_COST_TOLERANCE = 1e-9
# An outlier is dropped if it overshoots by this share of its measure's magnitude for every pair.
_OVERSHOOT = 1 / 32
# The linear programs see e² to about 10⁻⁹ of its mean.
_TIGHTNESS = 2.0**-12


class Fixing(NamedTuple):
    """Duals which show that the pairs that were dropped break a limit on their own."""

    table: PairTable
    constraints: SideConstraints
    multipliers: Floats
    duals: Floats


class Presolved(NamedTuple):
    pricer: Pricer
    """On the pairs that are left. Its pool starts with a closest matching of them."""
    constraints: SideConstraints
    fixings: list[Fixing]
    is_empty: bool = False
    """Whether the last fixing leaves no matching within the slack."""


class Case(NamedTuple):
    own: Presolved
    """Its constraints ask for a pair outside each window."""
    nested: list[tuple[Window, "Case"]]

    def flattened(self) -> Iterator[Presolved]:
        """The innermost first."""
        for _, case in self.nested:
            yield from case.flattened()
        yield self.own


class Presolver:
    """Serves the searches of one n, whatever their objective and their slack."""

    def __init__(self, table: PairTable, limits: Sequence[Limit], n: int, budget: Budget) -> None:
        """May raise TimeoutError, and on a part of the pairs TooFewPairsError."""
        self.table, self.n = table, n
        constraints = SideConstraints(limits, table, n)
        self._pricer = pricer = pricer_for(table, n, budget.threads)
        weights = constraints.weights(NO_COST, constraints.closest)
        slacks = constraints.owners[constraints.closest > 0]
        cap = math.inf
        if len(slacks) == 1 and isinstance(table, ListedTable):
            limit = limits[slacks[0]]
            mean = max(least_mean(limit, n), stated_bounds(limit, n)[1])
            cap = table.distance_cap(int(slacks[0]), mean, n)
        self.first, self.duals = pricer.solve(weights, budget, cap=cap)
        self.reduced_costs = pricer.reduced_costs() if len(slacks) else None
        """Of the distance."""

    def tied_pairs(self, closest: tuple[Ints, Ints], budget: Budget) -> int:
        """How many pairs of a closest matching, given by classes, the others use differently."""
        assert self.reduced_costs
        table, layout = self.table, self.table.layout
        tied = tied_arcs(table, self.first, self.duals, self.reduced_costs, budget)
        ends = layout.places_of(*closest)
        return self.n if tied is None else int(np.isin(table.arcs_between(*ends), tied).sum())

    def presolve(self, limits: Sequence[Limit], budget: Budget) -> Presolved:
        """``limits`` bound the same measures as the presolver's own. May raise TimeoutError."""
        found = self._within_slack(limits, budget)
        table, constraints = found.pricer.table, found.constraints
        for constraint in () if found.is_empty else _constraints_with_outliers(table, constraints):
            fixing, fewer = _without_outliers(table, constraints, constraint, budget)
            # An outlier that every matching needs is no outlier.
            with suppress(TooFewPairsError):
                if fewer and fewer is not table:
                    further = Presolver(fewer, limits, self.n, budget).presolve(limits, budget)
                    return further._replace(fixings=[*found.fixings, fixing, *further.fixings])
        return found

    def _within_slack(self, limits: Sequence[Limit], budget: Budget) -> Presolved:
        """The relaxation would take a fraction of a far pair, if it had an outlying outcome."""
        table, n = self.table, self.n
        constraints, fixings, room = SideConstraints(limits, table, n), [], 0.0
        if self.reduced_costs and constraints.closest.any():
            most = n * float(constraints.closest @ constraints.bounds)
            tolerance = _REDUCED_COST_TOLERANCE * (abs(most) + abs(self.duals.cardinality))
            room = most - self.duals.least + tolerance
            fixings = [Fixing(table, constraints, constraints.closest, self.duals.controls)]
            table = self.reduced_costs.fix(room, self.first.arcs, budget) or table
        pricer = self._pricer.successor(table, self.first)
        return Presolved(pricer, SideConstraints(limits, table, n), fixings, room < 0)


def _constraints_with_outliers(table: PairTable, constraints: SideConstraints) -> list[int]:
    measures = [limit._measure for limit in constraints.limits]
    return [
        constraint
        for constraint, k in enumerate(constraints.owners.tolist())
        if isinstance(measures[k], Imbalance)
        and table.largest[k] * table.scales[k] > 2 * measures[k].magnitude
    ]


def _without_outliers(
    table: PairTable, constraints: SideConstraints, constraint: int, budget: Budget
) -> tuple[Fixing, PairTable | None]:
    """With the arcs that the n most favourable units of each group could make up for."""
    k, sign, n = constraints.owners[constraint], constraints.signs[constraint], constraints.n
    (has_row, has_control), layout = table.in_use, table.layout
    rows, controls = (sign * terms[k] for terms in (table.row_terms, table.control_terms))
    last_row, last_control = (
        float(np.sort(np.repeat(terms[used], sizes[used]))[n - 1])
        for terms, sizes, used in (
            (rows, layout.supply, has_row),
            (controls, layout.demand, has_control),
        )
    )
    alone = 1.0 * (np.arange(len(constraints)) == constraint)
    weights, paid = constraints.weights(NO_COST, alone), np.maximum(last_control - controls, 0.0)
    paid *= has_control
    duals = table.duals(table.least_in_rows(weights, paid), n, last_row + last_control, paid)
    room = abs(n * float(constraints.bounds[constraint]) - duals.least)
    overshoot = _OVERSHOOT * n * constraints.limits[k]._measure.magnitude / constraints.scales[k]
    most = 2 * room + overshoot + n * float(constraints.rounding[constraint])
    fewer = table.reduced_costs(weights, duals).fix(most, np.empty(0, np.int64), budget)
    return Fixing(table, constraints, alone, paid), fewer


def split_by_scale(whole: Presolved, limits: Sequence[Limit], budget: Budget) -> Case:
    """Most problems have no cluster, and stay whole. May raise TimeoutError."""
    table, n, nested = whole.pricer.table, whole.pricer.n, []
    for window in () if whole.is_empty else _windows(table):
        with suppress(TooFewPairsError):
            if inner := table.inside(window, n):
                inside = Presolver(inner, limits, n, budget).presolve(limits, budget)
                nested.append((window, split_by_scale(inside, limits, budget)))
    if not nested:
        return Case(whole, [])
    counting = table.counting_outside([window for window, _ in nested])
    pricer = whole.pricer.successor(counting, whole.pricer.pool[0])
    return Case(
        whole._replace(pricer=pricer, constraints=SideConstraints(limits, pricer.table, n)), nested
    )


def _windows(table: PairTable) -> Iterator[Window]:
    """Of differences, as in the layout."""
    plane, sample = table.plane, table.differences(table.sample())
    return windows(sample, (plane.highest - plane.lowest) * plane.unit, _TIGHTNESS)
