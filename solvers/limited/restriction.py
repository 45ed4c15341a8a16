"""Restricted matching problems, in which all but a few pairs are fixed, and their linear programs.

The whole problem is too large to branch on, so the search branches on two kinds of restriction. A
*crossover* frees only the arcs in which some good matchings differ, and serves to find a better
one. A *core* has the arcs of least reduced cost. Any matching outside it costs a known amount more,
so a core can also prove an optimum. An arc is an allowed pair of two classes of units.

HiGHS solves the linear programs, but only suggests duals: every bound is worked out here.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csc_array, eye_array, hstack, vstack
from scipy.sparse.csgraph import connected_components

from robustz.helpers.arrays import Floats, Ints, totals
from robustz.solvers.budget import Budget
from robustz.solvers.limited import tuning
from robustz.solvers.limited.highs import LinearProgram
from robustz.solvers.limited.pair_table import CheapArcs, Duals, PairTable, TableReducedCosts
from robustz.solvers.limited.plane import Direction, Point
from robustz.solvers.limited.pricing import MatchingColumn
from robustz.solvers.limited.side_constraints import SideConstraints

_ZERO_TOLERANCE = 1e-9
_ROUNDING = 2.0**-48


class Restriction(NamedTuple):
    """Bounds on how often each of some arcs is used, and each class. No other arc is used."""

    arcs: Ints
    ends: Ints
    """A line of the arcs' treated classes, and one of their controls, numbered after those."""
    lower: Ints
    upper: Ints
    least_use: Ints
    most_use: Ints


def unrestricted(table: PairTable) -> Restriction:
    """Return all the matchings of a table whose arcs are listed."""
    arcs, sizes = np.arange(table.size), sizes_of(table)
    ends = ends_of(table, arcs)
    return Restriction(arcs, ends, 0 * arcs, sizes[ends].min(axis=0), 0 * sizes, sizes)


def crossover_of(table: PairTable, columns: Sequence[MatchingColumn]) -> Restriction:
    """Return the matchings that use each arc no less and no more often than some column does."""
    arcs = np.unique(np.concatenate([column.arcs for column in columns]))
    counts = _counts_on(arcs, columns)
    sizes = sizes_of(table)
    restriction = Restriction(
        arcs,
        ends_of(table, arcs),
        lower=counts.min(axis=0),
        upper=counts.max(axis=0),
        least_use=np.zeros_like(sizes),
        most_use=sizes,
    )
    return _fix_off_cycles(restriction, counts[0])


def core_of(
    table: PairTable,
    columns: Sequence[MatchingColumn],
    duals: Duals,
    reduced_costs: TableReducedCosts,
    room: float,
    count: int,
    budget: Budget,
) -> tuple[Restriction, float]:
    """Return the matchings in which no reduced cost passes the ``room``, and that room.

    The room shrinks if it would take more than about ``count`` arcs. Any other matching's reduced
    costs add up to at least the room that is returned. The ``columns`` are included in any case.
    """
    sizes = sizes_of(table)
    # The basis's arcs cost nothing, and most of them will turn out to be fixed.
    costless = reduced_costs.at_most(_ZERO_TOLERANCE, len(sizes), budget)
    count += min(len(costless.arcs), len(sizes))
    cheap = reduced_costs.at_most(room, count + 1, budget)
    arcs, room = _cheapest(cheap, count)
    arcs = np.unique(np.concatenate([arcs, *(column.arcs for column in columns)]))
    ends = ends_of(table, arcs)
    counts = _counts_on(arcs, columns)

    def affordable(costs: Floats, most: Ints) -> Ints:
        """Return how many times the room pays for each cost, up to the ``most``."""
        times = max(room, _ZERO_TOLERANCE) / np.maximum(costs, 1e-200)
        return np.minimum(times.clip(0, 2.0**60).astype(np.int64), most)

    reduced = np.full(len(arcs), np.inf)
    is_cheap = np.isin(arcs, cheap.arcs, assume_unique=True)
    reduced[is_cheap] = cheap.reduced_costs[cheap.arcs.searchsorted(arcs[is_cheap])]
    upper = np.maximum(affordable(reduced, sizes[ends].min(axis=0)), counts.max(axis=0))
    # A class's dual is the reduced cost of leaving one of its units unmatched.
    least_use = sizes - affordable(np.concatenate([duals.rows, duals.controls]), sizes)
    least_use = np.min([least_use, *(use_of(ends, row, len(sizes)) for row in counts)], axis=0)
    core = Restriction(arcs, ends, np.zeros_like(upper), upper, least_use, sizes)
    return _fix_off_cycles(core, counts[0]), room


def tied_arcs(
    table: PairTable,
    cheapest: MatchingColumn,
    duals: Duals,
    reduced_costs: TableReducedCosts,
    budget: Budget,
) -> Ints | None:
    """Return the arcs whose use differs among a flow's optimal matchings; None if too many tie."""
    sizes = sizes_of(table)
    # A tie is judged as a limit would judge it: by a share of the total.
    tolerance = _ZERO_TOLERANCE * abs(duals.least) / cheapest.counts.sum()
    tolerance += _ROUNDING * abs(duals.cardinality)
    tied = reduced_costs.at_most(tolerance, len(sizes) + tuning.MOST_TIED_ARCS, budget)
    if tied.others < tolerance:
        return None
    arcs = np.union1d(cheapest.arcs, tied.arcs)
    ends = ends_of(table, arcs)
    [counts] = _counts_on(arcs, [cheapest])
    may_go_unmatched = np.concatenate([duals.rows, duals.controls]) <= tolerance
    least_use = np.where(may_go_unmatched, 0, use_of(ends, counts, len(sizes)))
    ties = Restriction(arcs, ends, np.zeros_like(arcs), sizes[ends].min(axis=0), least_use, sizes)
    ties = _fix_off_cycles(ties, counts)
    return arcs[ties.lower < ties.upper]


def sizes_of(table: PairTable) -> Ints:
    """Return the number of units in each class, the treated first."""
    return np.concatenate([table.layout.supply, table.layout.demand])


def ends_of(table: PairTable, arcs: Ints) -> Ints:
    """Return the arcs' classes, as `Restriction.ends` holds them."""
    return np.array([table.rows_of(arcs), len(table.layout.supply) + table.controls_of(arcs)])


def use_of(ends: Ints, counts: Ints, classes: int) -> Ints:
    """Return how many units of each class are matched, if the arcs are used so often."""
    return totals(ends.ravel(), np.tile(counts, 2), classes)


def _counts_on(arcs: Ints, columns: Sequence[MatchingColumn]) -> Ints:
    """Return a line for each column, of how often it uses each of the ascending arcs."""
    counts = np.zeros((len(columns), len(arcs)), np.int64)
    for line, column in zip(counts, columns, strict=True):
        line[arcs.searchsorted(column.arcs)] = column.counts
    return counts


def _cheapest(cheap: CheapArcs, count: int) -> tuple[Ints, float]:
    """Return at most ``count`` of the arcs, and a bound on the reduced cost of any other."""
    arcs, costs, others = cheap
    if len(arcs) <= count:
        return arcs, others
    last = float(np.partition(costs, count)[count])
    cheaper = arcs[costs < last - _ZERO_TOLERANCE]
    tied = arcs[np.abs(costs - last) <= _ZERO_TOLERANCE]
    # Ties are many where covariates are discrete, and should not all go to the first rows.
    chosen = np.random.default_rng(count).choice(tied, count - len(cheaper), replace=False)
    return np.append(cheaper, chosen), max(last - _ZERO_TOLERANCE, 0.0)


def _fix_off_cycles(restriction: Restriction, counts: Ints) -> Restriction:
    """Fix each arc and class that lies on no cycle of the residual network of one matching.

    That matching uses the arcs ``counts`` times. Every other differs from it by such cycles.
    """
    arcs, ends = restriction.arcs, restriction.ends
    classes = np.arange(len(restriction.most_use))
    source, sink = len(classes), len(classes) + 1
    # The network's edges are the arcs, and then one from the source or to the sink for each class.
    is_treated = classes <= ends[0].max()
    tails = np.concatenate([ends[0], np.where(is_treated, source, classes)])
    heads = np.concatenate([ends[1], np.where(is_treated, classes, sink)])
    flow = np.concatenate([counts, use_of(ends, counts, len(classes))])
    lower = np.append(restriction.lower, restriction.least_use)
    upper = np.append(restriction.upper, restriction.most_use)

    can_rise, can_fall = flow < upper, flow > lower
    froms = np.append(tails[can_rise], heads[can_fall])
    tos = np.append(heads[can_rise], tails[can_fall])
    residual = coo_array((np.ones(len(froms)), (froms, tos)), shape=(sink + 1, sink + 1))
    _, component = connected_components(residual, connection="strong")
    is_fixed = component[tails] != component[heads]
    lower[is_fixed] = upper[is_fixed] = flow[is_fixed]
    count = len(arcs)
    return Restriction(arcs, ends, lower[:count], upper[:count], lower[count:], upper[count:])


class LpBound(NamedTuple):
    """What a linear program has shown, with its solution if it has one."""

    direction: Direction
    least: float
    """A bound on the mean cost in that direction: ∞ if infeasible, and −∞ if nothing is known."""
    values: Floats | None = None
    reduced_costs: Floats = np.empty(0)


class RestrictedLp:
    """The linear program of a restriction, to be solved under many costs and bounds.

    The variables are, in order: the free arcs, the use of their classes, the sums S and Q of the
    scaled differences and of their squares, each limit's total, and n. Each row sets one of the
    later variables to a sum over the arcs, so that all bounds are on variables.
    """

    def __init__(
        self, table: PairTable, constraints: SideConstraints, restriction: Restriction, step: float
    ) -> None:
        """With a ``step``, S and Q count in steps, and are whole numbers to branch on."""
        arcs, ends, least, most, least_use, most_use = restriction
        self._restriction = restriction
        self._n = n = constraints.n
        self._free = free = np.flatnonzero(least < most)
        self._fixed = np.where(least < most, 0, least)
        self._classes, class_rows = np.unique(ends[:, free].ravel(), return_inverse=True)

        self.arc_count = len(free)
        self.flow_count = self.arc_count + len(self._classes)
        """How many of the first variables are arcs or classes."""
        self.integer_count = self.flow_count + (2 if step else 0)
        """How many of the first variables are whole numbers."""
        self._s_and_q = self.flow_count + np.arange(2)
        self.limit_totals = slice(self.flow_count + 2, -1)

        # What each arc adds to S, to Q, to each limit's total, and to n.
        terms = np.vstack([table.coefficients(arcs), np.ones(len(arcs))])
        self._fixed_totals = terms @ self._fixed
        self._coefficients = terms[:, free]
        self._units = np.array([step or 1.0, (step or 1.0) ** 2])
        terms[:2] /= self._units[:, None]

        # Each row: a sum over the free arcs, less its variable, is minus the fixed arcs' part.
        entries = np.ones(len(class_rows)), (class_rows, np.tile(np.arange(len(free)), 2))
        uses = csc_array(entries, shape=(len(self._classes), len(free)))
        sums = vstack([uses, csc_array(terms[:, free])])
        matrix = csc_array(hstack([sums, -eye_array(sums.shape[0])]))
        self._transposed = matrix.T
        self._magnitudes = abs(matrix.T)
        fixed_use = use_of(ends, self._fixed, len(most_use))[self._classes]
        self._right_sides: Floats = -np.append(fixed_use, terms @ self._fixed).astype(float)

        # HiGHS needs finite bounds to show infeasibility. These never bind.
        reach = n * np.abs(terms).max(axis=1) + 1
        self.largest_totals: Floats = reach[2:-1]
        low = np.maximum(-reach, n * np.concatenate([[-np.inf, -np.inf], constraints.low, [1]]))
        high = np.minimum(reach, n * np.concatenate([[np.inf, np.inf], constraints.high, [1]]))
        self.lower: Floats = np.concatenate([least[free], least_use[self._classes], low])
        self.upper: Floats = np.concatenate([most[free], most_use[self._classes], high])

        self._last_bounds = self.lower, self.upper
        self._costs = np.zeros(len(self.lower))
        self._highs = LinearProgram(self._right_sides)
        self._highs.add_columns(matrix, self.lower, np.maximum(self.lower, self.upper))

    def solve(self, direction: Direction, lower: Floats, upper: Floats, budget: Budget) -> LpBound:
        """Minimise a direction's cost within these bounds on the variables."""
        if (lower > upper).any():
            return LpBound(direction, math.inf)
        values, duals = self._ask_highs(direction, lower, upper, budget)
        if duals is None:
            return LpBound(direction, -math.inf)
        if values is None:
            # A ray proves infeasibility if it bounds a cost of 0 by more than 0.
            least, _ = self._safe_bound(np.zeros(len(self._costs)), duals)
            return LpBound(direction, math.inf if least > 0 else -math.inf)
        least, reduced_costs = self._safe_bound(self._costs, duals)
        return LpBound(direction, least / self._n, values, reduced_costs)

    def solve_mip(
        self, direction: Direction, cutoff: float, budget: Budget
    ) -> list[MatchingColumn]:
        """Return the matchings of a mean cost below the ``cutoff`` that HiGHS's branching finds."""
        self.solve(direction, self.lower, self.upper, budget)  # which sets the costs and bounds
        solutions = self._highs.solve_mip(self.flow_count, self._n * cutoff, budget)
        return [column for values in solutions if (column := self.column(values))]

    def point(self, values: Floats) -> Point:
        """Return a solution's point: S and Q over n."""
        mean, square = (values[self._s_and_q] * self._units / self._n).tolist()
        return mean, square

    def column(self, values: Floats) -> MatchingColumn | None:
        """Return the matching that the values round to, if they do to one."""
        arcs, ends, *_, most_use = self._restriction
        free_counts = values[: self.arc_count].round()
        counts = self._fixed.copy()
        counts[self._free] = free_counts
        use = use_of(ends, counts, len(most_use))
        if counts.sum() != self._n or counts.min() < 0 or (use > most_use).any():
            return None
        means = (self._fixed_totals + self._coefficients @ free_counts)[:-1] / self._n
        return MatchingColumn(arcs[counts > 0], counts[counts > 0], means)

    def _ask_highs(
        self, direction: Direction, lower: Floats, upper: Floats, budget: Budget
    ) -> tuple[Floats | None, Floats | None]:
        """Return the values and the rows' duals; or no values and a ray; or neither."""
        last_lower, last_upper = self._last_bounds
        changed = np.flatnonzero((lower != last_lower) | (upper != last_upper))
        self._highs.set_bounds(changed, lower[changed], upper[changed])
        self._last_bounds = lower, upper
        costs = self._units * direction
        if (self._costs[self._s_and_q] != costs).any():
            self._costs[self._s_and_q] = costs
            self._highs.set_costs(self._s_and_q, costs)
        status = self._highs.solve(budget.seconds_left)
        if status == "optimal":
            return self._highs.solution()
        budget.check()
        ray = self._highs.ray() if status == "infeasible" else None
        return None, ray

    def _safe_bound(self, costs: Floats, duals: Floats) -> tuple[float, Floats]:
        """Return a bound for any duals (Neumaier and Shcherbina, 2004), and the reduced costs."""
        lower, upper = self._last_bounds
        reduced: Floats = costs - self._transposed @ duals
        cheapest = np.where(reduced > 0, lower, upper)
        # The size of the terms, of which their rounding is a share.
        size = np.abs(cheapest) @ np.abs(reduced) + np.abs(duals) @ np.abs(self._right_sides)
        size += (self._magnitudes @ np.abs(duals))[: self.arc_count] @ upper[: self.arc_count]
        return float(reduced @ cheapest + duals @ self._right_sides - 2.0**-49 * size), reduced
