"""The primal side of the search under limits: the best matching so far, and ways to a better one.

A good matching lets a search stop sooner, and lets its bounds rule out more. The heuristics prove
nothing, and offer what they find to the incumbent, which holds it to the checker's test. `rounding`
and `sub_mip` work on the linear program of a few promising pairs, such as a crossover of good
matchings (Rothberg, INFORMS J. Comput. 19, 2007). `LocalSearch` anneals, and `relink` borrows from
a matching that breaks the limits.
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from robustz.core.classes import ClassMatching
from robustz.core.limits import breach_by
from robustz.core.statistic import OPTIMALITY_TOLERANCE, z_statistic
from robustz.helpers.arrays import Floats, Ints, number_by_label, starts, totals
from robustz.solvers.budget import Budget
from robustz.solvers.limited import tuning
from robustz.solvers.limited.objectives import LargestZ, Objective
from robustz.solvers.limited.pair_table import ArcList, PairTable
from robustz.solvers.limited.plane import Direction
from robustz.solvers.limited.pricing import MatchingColumn, Pricer
from robustz.solvers.limited.restriction import RestrictedLp
from robustz.solvers.limited.side_constraints import SideConstraints
from robustz.solvers.local_search.annealing import Annealing
from robustz.solvers.local_search.moves import NOBODY, BestVisited

_INTEGRALITY_TOLERANCE = 1e-7
_GAP_TOLERANCE = OPTIMALITY_TOLERANCE / 2
_ERROR_OF_MEANS = 1e-9
# What it takes to beat Z = −∞. A target of −∞ itself means that any matching will do.
_LOWEST_FINITE = -1e100


def to_beat(value: float, size: float) -> float:
    """Return what counts as better than ``value``: more by the tolerance's share of ``size``."""
    target = value + _GAP_TOLERANCE * size if math.isfinite(value) else value
    return max(target, _LOWEST_FINITE)


class LimitedIncumbent:
    """The best matching that a search under limits has been offered."""

    def __init__(
        self, pricer: Pricer, constraints: SideConstraints, objective: Objective, floor: float
    ) -> None:
        """Start with none. Nothing is to be proved of matchings of a value up to ``floor``."""
        self.pricer = pricer
        self.constraints = constraints
        self.objective = objective
        self.column: MatchingColumn | None = None
        self.matching: ClassMatching | None = None
        self.value = -math.inf
        self.size = 1.0
        """What a gap is a share of."""
        self.target = floor
        """Only matchings above this value are still looked for."""
        self.on_improvement: Callable[[ClassMatching], object] = lambda _: None

    def gap_to(self, bound: float) -> float:
        """Return the relative gap from the value to a bound; infinite without a finite value."""
        return (bound - self.value) / self.size if math.isfinite(self.value) else math.inf

    def offer(self, column: MatchingColumn) -> None:
        """Accept a matching if it meets the limits and is the best so far."""
        excess = self.constraints.excess(column.means)
        plainly_breaks_a_limit = (excess > _ERROR_OF_MEANS + self.constraints.rounding).any()
        if plainly_breaks_a_limit or self._is_plainly_worse(column):
            return
        table = self.pricer.table
        graph = table.layout.graph
        matching = table.classes_of(column.arcs, column.counts)
        treated, control, counts = matching
        if isinstance(self.objective, LargestZ):
            # From the differences themselves, as the checker will, since the point has lost digits.
            z = z_statistic(graph.differences_between(treated, control), counts)
            value = math.copysign(1, table.layout.factor) * z
            size = max(1.0, abs(value))
        else:
            value = self.objective.value(column.point)
            size = self.objective.size(column.point)
        is_better = value > self.value or self.column is None
        units = graph.treated.first_members[treated], graph.control.first_members[control]
        if is_better and not breach_by(self.constraints.limits, *units, counts):
            self.column, self.matching = column, matching
            self.value, self.size = value, size
            self.on_improvement(matching)
            self.target = max(self.target, to_beat(value, size))

    def _is_plainly_worse(self, column: MatchingColumn) -> bool:
        """Return whether it is worse even if the error in its point is in its favour."""
        mean, square = column.point
        highest_mean = mean + _ERROR_OF_MEANS
        error = _ERROR_OF_MEANS * (1 + 3 * square)
        nearby = (highest_mean, square - error), (highest_mean, square + error)
        return max(map(self.objective.value, nearby)) < self.value


def rounding(
    lp: RestrictedLp, incumbent: LimitedIncumbent, direction: Direction, budget: Budget
) -> None:
    """Solve the linear program ever further inside the limits, and round it as a plain flow."""
    flows, of_limits = slice(lp.flow_count), lp.limit_totals
    half_widths = (lp.upper[of_limits] - lp.lower[of_limits]) / 2
    for margin in tuning.ROUNDING_MARGINS:
        lower, upper = lp.lower.copy(), lp.upper.copy()
        lower[of_limits] += np.minimum(margin, half_widths)
        upper[of_limits] -= np.minimum(margin, half_widths)
        relaxed = lp.solve(direction, lower, upper, budget).values
        if relaxed is None or incumbent.objective.value(lp.point(relaxed)) <= incumbent.target:
            return

        # Without the limits the program is a flow, so its vertices in this box are matchings.
        lower, upper = lower.copy(), upper.copy()
        lower[flows] = np.floor(relaxed[flows] + _INTEGRALITY_TOLERANCE)
        upper[flows] = np.ceil(relaxed[flows] - _INTEGRALITY_TOLERANCE)
        lower[of_limits] = -lp.largest_totals
        upper[of_limits] = lp.largest_totals
        rounded = lp.solve(direction, lower, upper, budget).values
        if rounded is not None and (column := lp.column(rounded)):
            incumbent.offer(column)
            if incumbent.column is column:
                return


def sub_mip(
    lp: RestrictedLp, incumbent: LimitedIncumbent, direction: Direction, most: float, budget: Budget
) -> None:
    """Let HiGHS look below the ``most`` cost: under tight limits it finds what diving misses."""
    share = budget.share(tuning.SHARE_FOR_A_SUB_MIP).at_most(tuning.SECONDS_FOR_A_SUB_MIP)
    with suppress(TimeoutError):
        for column in lp.solve_mip(direction, most, share):
            incumbent.offer(column)


class LocalSearch:
    """Simulated annealing, a round at a time. It needs no relaxation, so it can run first."""

    def __init__(self, incumbent: LimitedIncumbent) -> None:
        self.fruitless_rounds = 0
        """How many of the latest rounds on all the pairs have found nothing better."""
        self._pricer = incumbent.pricer
        self._constraints = incumbent.constraints
        self._incumbent = incumbent
        self._annealing: Annealing | None = None
        self._next_moves = 0
        self._renewal = math.inf
        """With more flows than this, their costs choose better arcs to anneal on."""
        self._cores_annealed = 0
        self._started = time.perf_counter()
        self._seconds = 0.0
        self._latest: MatchingColumn | None = None
        """The last better matching of a round on all the pairs."""

    def is_due(self, gap: float) -> bool:
        """Return whether to go on: there is no matching, or a gap that no core will close soon."""
        if self.fruitless_rounds >= tuning.MOST_FRUITLESS_ROUNDS:
            return False
        if self._incumbent.target == -math.inf:
            return True
        is_leading = self._incumbent.column is self._latest
        share = tuning.SHARE_IF_ANNEALING_LEADS if is_leading else tuning.SHARE_TO_ANNEAL
        elapsed = time.perf_counter() - self._started
        # The next round takes about as long as all the earlier ones.
        return gap > tuning.WIDE_GAP and 2 * self._seconds < share * (elapsed + self._seconds)

    def run(self, budget: Budget) -> None:
        """Anneal on all the pairs, going on from the last round for twice as long."""
        budget.check()
        started = time.perf_counter()
        if self._annealing is None or self._pricer.calls > self._renewal:
            start = self._incumbent.column or self._pricer.pool[0]
            arcs = self._neighbourhood(start, budget)
            self._annealing = self._annealing_on(arcs, start, seed=0)
            self._next_moves = self._next_moves or int(tuning.MOVES_PER_ARC * arcs.table.size)
            self._renewal = math.inf if arcs.table is self._pricer.table else self._pricer.calls
        annealing = self._annealing
        moves = min(max(self._next_moves, annealing.shortest_round), annealing.longest_round)
        has_gained = self._cool(annealing, moves, budget)
        self._latest = self._incumbent.column if has_gained else self._latest
        self._next_moves = 2 * moves
        self.fruitless_rounds = 0 if has_gained else self.fruitless_rounds + 1
        self._seconds += time.perf_counter() - started

    def run_on_core(self, size: int, budget: Budget) -> None:
        """Anneal on so many arcs of least reduced cost, where far more moves are good ones."""
        self._cores_annealed += 1
        start = self._incumbent.column or self._pricer.pool[-1]
        cheap = self._pricer.reduced_costs().at_most(np.inf, size, budget)
        cheapest = cheap.arcs[np.argsort(cheap.reduced_costs)[:size]]
        core = self._pricer.table.list_arcs(np.union1d(cheapest, start.arcs))
        annealing = self._annealing_on(core, start, seed=self._cores_annealed)
        self._cool(annealing, max(tuning.MOVES_ON_A_CORE, annealing.shortest_round), budget)

    def _neighbourhood(self, start: MatchingColumn, budget: Budget) -> ArcList:
        """Return the arcs to anneal on. Of too many to list, the last flow's costs choose."""
        pricer = self._pricer
        weights = pricer.weights.copy()
        # Weights of balance alone say nothing of which pairs are good.
        if not weights[:2].any() and not self._constraints.has_slack:
            weights[:2] = self._incumbent.objective.tangent(start.point)
        return pricer.table.neighbourhood(start.arcs, weights, pricer.duals, budget)

    def _annealing_on(self, arcs: ArcList, start: MatchingColumn, seed: int) -> Annealing:
        table = arcs.table
        constraints = SideConstraints(self._constraints.limits, table, self._pricer.n)
        matching = table.arcs_from(self._pricer.table, start.arcs), start.counts
        return Annealing(arcs, constraints, matching, seed, partial(self._offer, table))

    def _cool(self, annealing: Annealing, moves: int, budget: Budget) -> bool:
        """Run one round, and return whether it has found a better matching, which is pooled."""
        before = self._incumbent.column
        annealing.cool(moves, budget)
        after = self._incumbent.column
        if after is None or after is before:
            return False
        self._pricer.keep(after.arcs, after.counts)
        return True

    def _offer(self, table: PairTable, best: BestVisited) -> bool:
        """Offer the annealing's matching on its ``table``, and say whether it meets the limits."""
        arcs, counts = np.unique(best.arc[best.mate != NOBODY], return_counts=True)
        column = self._pricer.column_of(self._pricer.table.arcs_from(table, arcs), counts)
        self._incumbent.offer(column)
        return bool((self._constraints.excess(column.means) <= 0).all())


def relink(incumbent: LimitedIncumbent, new: MatchingColumn) -> None:
    """Offer the best matching within the limits on the way from the incumbent to the ``new`` one.

    This is path relinking (Glover, 1997). The two differ in disjoint paths and cycles, and those
    that gain the most for the room they take are exchanged first, as in Dantzig's knapsack rule.
    """
    pricer, constraints = incumbent.pricer, incumbent.constraints
    start, table, n = incumbent.column, pricer.table, pricer.n
    if start is None or n < tuning.LEAST_PAIRS_TO_RELINK:
        return
    goal = new
    if new is start:  # then head for the latest column that breaks the limits
        latest_first = reversed(pricer.pool)
        breaking = (each for each in latest_first if (constraints.excess(each.means) > 0).any())
        goal = next(breaking, new)

    arcs, places = np.unique(np.append(start.arcs, goal.arcs), return_inverse=True)
    before = totals(places[: len(start.arcs)], start.counts, len(arcs))
    change = totals(places[len(start.arcs) :], goal.counts, len(arcs)) - before
    # For each pair that enters or leaves: its place among the arcs, its sign, and its exchange.
    moved = np.arange(len(arcs)).repeat(np.abs(change))
    if not len(moved):
        return
    signs = np.sign(change[moved])
    exchange = _exchanges(table, arcs[moved], signs)

    # What each exchange adds to the matching's means.
    coefficients = table.coefficients(arcs[moved])
    sums = [np.bincount(exchange, signs * line / n) for line in coefficients]
    steps = np.column_stack(sums).astype(float, copy=False)
    gains: Floats = -steps[:, :2] @ np.array(incumbent.objective.tangent(start.point))
    taken = _room_taken(constraints, start, goal, steps)
    useful = np.flatnonzero((gains > 0) | (taken < 0))
    efficiency = np.divide(gains, taken, out=np.full(len(gains), np.inf), where=taken > 0)
    order = useful[np.argsort(-efficiency[useful], kind="stable")]

    # Make the exchanges in that order, up to the best point that is within the limits.
    means = start.means + steps[order].cumsum(axis=0)
    is_within = (constraints.excess(means) <= 0).all(axis=1)
    total_gains = np.where(is_within, gains[order].cumsum(), 0.0)
    if total_gains.max(initial=0.0) > 0:
        is_made = np.isin(exchange, order[: total_gains.argmax() + 1])
        counts = before + totals(moved, signs * is_made, len(arcs))
        incumbent.offer(pricer.column_of(arcs[counts > 0], counts[counts > 0]))


def _exchanges(table: PairTable, arcs: Ints, signs: Ints) -> Ints:
    """Number the exchanges, and return that of each pair that enters (+1) or leaves (−1).

    An exchange is a cycle, or a path, or two paths. None changes the number of pairs.
    """
    ends = []
    node_count = 0
    for classes in (table.rows_of(arcs), table.controls_of(arcs)):
        # Within a class, the kth pair that enters takes the unit of the kth that leaves.
        _, renumbered = np.unique(classes, return_inverse=True)
        firsts = node_count + starts(np.bincount(renumbered))
        units = np.empty(len(arcs), np.int64)
        for has_sign in (signs > 0, signs < 0):
            units[has_sign] = number_by_label(renumbered[has_sign], firsts[:-1])
        ends.append(units)
        node_count = int(firsts[-1])
    treated, control = ends
    network = coo_array((np.ones(len(arcs)), (treated, control)), shape=(node_count, node_count))
    _, component = connected_components(network, directed=False)
    path = component[treated]
    # Each path that adds a pair is joined to one that removes a pair.
    surplus = np.bincount(path, signs)
    joined = np.arange(len(surplus))
    joined[surplus > 0] = joined[surplus < 0]
    return np.unique(joined[path], return_inverse=True)[1]


def _room_taken(
    constraints: SideConstraints, start: MatchingColumn, goal: MatchingColumn, steps: Floats
) -> Floats:
    """Return how much of the limits' room each step takes, as one number.

    Each constraint counts by the share of the way to the goal that lies beyond it.
    """
    at_start = constraints.excess(start.means)
    beyond = constraints.excess(goal.means).clip(0)
    whole_way = np.where(beyond > 0, beyond - at_start.clip(max=0), 1.0)
    taken: Floats = (constraints.excess(start.means + steps) - at_start) @ (beyond / whole_way**2)
    return taken
