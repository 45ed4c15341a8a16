"""Presolve under limits: dropping pairs that no matching can use, and splitting by scale.

Outliers are what makes the search slow or inexact. The relaxation takes fractions of pairs that no
whole matching could afford, and their size costs the other pairs their digits. So before a search:

- Reduced-cost fixing drops the pairs that use up the whole slack on the distance by themselves, and
  those whose outlier in a balanced column nothing could make up for. The rest are scaled anew.
- Each tight cluster of differences becomes a case of its own, to be searched at its own scale.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from robustz.core.limits import Imbalance, Limit
from robustz.helpers.arrays import Floats, Ints
from robustz.solvers.budget import Budget
from robustz.solvers.clusters import Window, windows
from robustz.solvers.limited.pair_table import PairTable
from robustz.solvers.limited.plane import NO_COST
from robustz.solvers.limited.pricing import Pricer, TooFewPairsError
from robustz.solvers.limited.side_constraints import SideConstraints

_REDUCED_COST_TOLERANCE = 1e-9
# An outlier is dropped if it overshoots by this share of its measure's magnitude for every pair.
_OVERSHOOT = 1 / 32
# The linear programs see a squared difference to about 10⁻⁹ of its mean.
_TIGHTNESS = 2.0**-12


class Fixing(NamedTuple):
    """Duals which show that the pairs that were dropped break a limit. A proof repeats them."""

    table: PairTable
    constraints: SideConstraints
    multipliers: Floats
    duals: Floats


class Presolved(NamedTuple):
    """A problem on the pairs that presolve has left."""

    pricer: Pricer
    """Its pool starts with a closest matching of them."""
    constraints: SideConstraints
    fixings: list[Fixing]
    is_empty: bool = False
    """Whether the last fixing leaves no matching within the slack."""


class ScaleCase(NamedTuple):
    """A problem that is split by whether all of a matching's differences lie in some window."""

    presolved: Presolved
    """For the other matchings: its constraints ask for a pair outside each window."""
    nested: list[tuple[Window, "ScaleCase"]]
    """For those inside each window."""

    def flattened(self) -> Iterator[Presolved]:
        """Yield the problem of every case, the innermost first."""
        for _, case in self.nested:
            yield from case.flattened()
        yield self.presolved


class Presolver:
    """A closest matching of n pairs, from which searches of any objective and slack can start."""

    def __init__(self, table: PairTable, limits: Sequence[Limit], n: int, budget: Budget) -> None:
        """Solve its flow. May raise TimeoutError, and on a part of the pairs TooFewPairsError."""
        self.table = table
        self.n = n
        self._pricer = Pricer(table, n, budget.threads)
        constraints = SideConstraints(limits, table, n)
        slacks = constraints.limit_index[constraints.of_slack].tolist()
        cap = table.slack_cap(slacks[0], limits[slacks[0]], n) if len(slacks) == 1 else math.inf
        weights = constraints.weights(NO_COST, constraints.closest_multipliers)
        self._closest, self._duals = self._pricer.solve(weights, budget, cap=cap)
        self._reduced_distances = self._pricer.reduced_costs() if slacks else None

    def tied_pairs(self, closest: tuple[Ints, Ints], budget: Budget) -> int:
        """Count the pairs of a closest matching, given by classes, that others use differently."""
        # Imported late, since it loads HiGHS, which the local search does without.
        from robustz.solvers.limited.restriction import tied_arcs

        assert self._reduced_distances
        tied = tied_arcs(self.table, self._closest, self._duals, self._reduced_distances, budget)
        if tied is None:
            return self.n
        arcs = self.table.arcs_between(*self.table.layout.places_of(*closest))
        return int(np.isin(arcs, tied).sum())

    def presolve(self, limits: Sequence[Limit], budget: Budget) -> Presolved:
        """Return the problem without the pairs that these limits rule out.

        They must bound the same measures as those that the presolver was made with. May raise
        TimeoutError.
        """
        found = self._within_slack(limits, budget)
        if found.is_empty:
            return found
        table, constraints = found.pricer.table, found.constraints
        for constraint in _constraints_with_outliers(table, constraints):
            fixing, fewer = _without_outliers(table, constraints, constraint, budget)
            if fewer is None or fewer is table:
                continue
            # An outlier that every matching needs is no outlier.
            with suppress(TooFewPairsError):
                further = Presolver(fewer, limits, self.n, budget).presolve(limits, budget)
                return further._replace(fixings=[*found.fixings, fixing, *further.fixings])
        return found

    def _within_slack(self, limits: Sequence[Limit], budget: Budget) -> Presolved:
        """Drop the pairs whose reduced distance is more than the slack leaves room for."""
        table, n, duals = self.table, self.n, self._duals
        constraints = SideConstraints(limits, table, n)
        fixings = []
        room = 0.0
        if self._reduced_distances and constraints.has_slack:
            multipliers = constraints.closest_multipliers
            most = n * float(multipliers @ constraints.bounds)
            tolerance = _REDUCED_COST_TOLERANCE * (abs(most) + abs(duals.cardinality))
            room = most - duals.least + tolerance
            fixings.append(Fixing(table, constraints, multipliers, duals.controls))
            table = self._reduced_distances.fix(room, self._closest.arcs, budget) or table
        pricer = self._pricer.successor(table, self._closest)
        return Presolved(pricer, SideConstraints(limits, table, n), fixings, is_empty=room < 0)


def _constraints_with_outliers(table: PairTable, constraints: SideConstraints) -> list[int]:
    """Return the constraints on imbalances whose largest values are beyond the ordinary size."""
    measures = [limit._measure for limit in constraints.limits]
    return [
        constraint
        for constraint, k in enumerate(constraints.limit_index.tolist())
        if isinstance(measures[k], Imbalance)
        and table.largest[k] * table.scales[k] > 2 * measures[k].magnitude
    ]


def _without_outliers(
    table: PairTable, constraints: SideConstraints, constraint: int, budget: Budget
) -> tuple[Fixing, PairTable | None]:
    """Keep only the arcs that the n most favourable units of each group could make up for."""
    k, sign = constraints.limit_index[constraint], constraints.signs[constraint]
    n, layout = constraints.n, table.layout
    has_row, has_control = table.in_use
    row_terms = sign * table.row_terms[k]
    control_terms = sign * table.control_terms[k]

    # The cost is a row's term plus a control's, so duals follow from sorting, with no flow.
    last_row = _nth_least(row_terms[has_row], layout.supply[has_row], n)
    last_control = _nth_least(control_terms[has_control], layout.demand[has_control], n)
    control_duals = np.maximum(last_control - control_terms, 0.0) * has_control
    multipliers = constraints.alone(constraint)
    weights = constraints.weights(NO_COST, multipliers)
    least_in_rows = table.least_in_rows(weights, control_duals)
    duals = table.duals(least_in_rows, n, last_row + last_control, control_duals)

    room = abs(n * float(constraints.bounds[constraint]) - duals.least)
    overshoot = _OVERSHOOT * n * constraints.limits[k]._measure.magnitude / constraints.scales[k]
    most = 2 * room + overshoot + n * float(constraints.rounding[constraint])
    fewer = table.reduced_costs(weights, duals).fix(most, np.empty(0, np.int64), budget)
    return Fixing(table, constraints, multipliers, control_duals), fewer


def _nth_least(terms: Floats, sizes: Ints, n: int) -> float:
    """Return the nth least term among the units, given each class's term and size."""
    order = np.argsort(terms)
    return float(terms[order[sizes[order].cumsum().searchsorted(n)]])


def split_by_scale(whole: Presolved, limits: Sequence[Limit], budget: Budget) -> ScaleCase:
    """Split off a presolved case for each cluster of differences that holds n pairs.

    Most problems have none, and stay whole. May raise TimeoutError.
    """
    if whole.is_empty:
        return ScaleCase(whole, [])
    table, n = whole.pricer.table, whole.pricer.n
    extent = (table.plane.highest - table.plane.lowest) * table.plane.unit
    nested = []
    for window in windows(table.differences(table.sample()), extent, _TIGHTNESS):
        with suppress(TooFewPairsError):
            if inner := table.inside(window, n):
                inside = Presolver(inner, limits, n, budget).presolve(limits, budget)
                nested.append((window, split_by_scale(inside, limits, budget)))
    if not nested:
        return ScaleCase(whole, [])
    counting = table.counting_outside([window for window, _ in nested])
    outside = whole._replace(
        pricer=whole.pricer.successor(counting, whole.pricer.pool[0]),
        constraints=SideConstraints(limits, counting, n),
    )
    return ScaleCase(outside, nested)
