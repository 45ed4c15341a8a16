"""Primal heuristics: ways to a good matching that prove nothing.

Each offers what it finds to the incumbent, which checks it. `LocalSearch` anneals on all the pairs
or on a core, and `robustz.solvers.limited.path_relinking` works on each new column. The others
look at the linear program of a core, or of a crossover of the relaxation's best columns
(Rothberg, INFORMS J. Comput. 19, 2007). To add one, write a `Heuristic` and put it in a list at the
end of this file.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from robustz.helpers.arrays import Floats, Ints
from robustz.solvers.budget import Budget
from robustz.solvers.limited import tuning
from robustz.solvers.limited.approximation import OuterApproximation
from robustz.solvers.limited.incumbent import Incumbent
from robustz.solvers.limited.listed_table import ListedTable
from robustz.solvers.limited.polygons import Direction
from robustz.solvers.limited.pricing import Column, Pricer
from robustz.solvers.limited.restricted_lp import RestrictedLp
from robustz.solvers.limited.side_constraints import SideConstraints
from robustz.solvers.limited.unlisted_table import UnlistedTable
from robustz.solvers.local_search.annealing import Annealing
from robustz.solvers.local_search.state import NOBODY, Best

_INTEGRALITY_TOLERANCE = 1e-7


class Situation(NamedTuple):
    lp: RestrictedLp
    incumbent: Incumbent
    outer: OuterApproximation
    direction: Direction
    """The linear cost that stands in for the objective, at the relaxation's optimum."""
    dual_bound: float


Heuristic = Callable[[Situation, Budget], None]


def rounding(situation: Situation, budget: Budget) -> None:
    """Solve the linear program well inside the limits, and round that as a plain flow."""
    lp, incumbent, _, direction, _ = situation
    whole, totals = slice(lp.flows), lp.limit_totals
    half_widths = (lp.upper[totals] - lp.lower[totals]) / 2
    for margin in tuning.ROUNDING_MARGINS:
        lower, upper = lp.lower.copy(), lp.upper.copy()
        lower[totals] += np.minimum(margin, half_widths)
        upper[totals] -= np.minimum(margin, half_widths)
        values = lp.solve(direction, lower, upper, budget).values
        if values is None or incumbent.objective.value(lp.point(values)) <= incumbent.target:
            return
        # Without the limits the program is a flow, so its vertices in this box are matchings.
        lower, upper = lower.copy(), upper.copy()
        lower[whole] = np.floor(values[whole] + _INTEGRALITY_TOLERANCE)
        upper[whole] = np.ceil(values[whole] - _INTEGRALITY_TOLERANCE)
        lower[totals], upper[totals] = -lp.largest_totals, lp.largest_totals
        values, before = lp.solve(direction, lower, upper, budget).values, incumbent.column
        if values is not None and (column := lp.column(values)):
            incumbent.offer(column)
        if incumbent.column is not before:
            return


def sub_mip(situation: Situation, budget: Budget) -> None:
    """With many tight limits on few pairs, HiGHS's cuts and heuristics find what diving misses."""
    lp, incumbent, outer, direction, dual_bound = situation
    gap = incumbent.gap_to(dual_bound)
    if lp.arcs <= tuning.MOST_ARCS_FOR_A_SUB_MIP and gap > tuning.GAP_FOR_A_SUB_MIP:
        own = budget.share(tuning.SHARE_FOR_A_SUB_MIP).at_most(tuning.SECONDS_FOR_A_SUB_MIP)
        with suppress(TimeoutError):
            for column in lp.solve_mip(
                direction, outer.most_cost(direction, incumbent.target), own
            ):
                incumbent.offer(column)


class LocalSearch:
    """The annealing of `robustz.solvers.local_search`, a round at a time.

    It needs no relaxation, so it can run first, and it crosses limits that rounding cannot meet.
    """

    def __init__(self, pricer: Pricer, constraints: SideConstraints, incumbent: Incumbent) -> None:
        self._pricer, self._constraints, self._incumbent = pricer, constraints, incumbent
        self._annealing: Annealing | None = None
        self._moves = self._cores = self.fruitless_rounds = 0

    def run(self, budget: Budget) -> None:
        """On all the pairs. Each round is twice as long as the last."""
        budget.check()
        pricer, before = self._pricer, self._incumbent.column
        if self._annealing is None:
            start, weights = before or pricer.pool[0], pricer.weights.copy()
            if not (weights[:2].any() or self._constraints.closest.any()):
                weights[:2] = self._incumbent.objective.tangent(start.point)
            table, arcs, counts = neighbourhood(pricer, start, weights, budget)
            self._annealing = self._annealing_on(table, arcs, counts, 0)
            self._moves = int(tuning.MOVES_PER_ARC * table.size)
        annealing = self._annealing
        moves = min(max(self._moves, annealing.shortest_round), annealing.longest_round)
        has_gained, self._moves = self._cool(annealing, moves, budget), 2 * moves
        self.fruitless_rounds = 0 if has_gained else self.fruitless_rounds + 1

    def run_on_core(self, size: int, budget: Budget) -> None:
        """On so many pairs of least reduced cost, where far more of its moves are good ones."""
        pricer, self._cores = self._pricer, self._cores + 1
        start = self._incumbent.column or pricer.pool[-1]
        cheap = pricer.reduced_costs().at_most(np.inf, size, budget)
        arcs = np.union1d(cheap.arcs[np.argsort(cheap.reduced_costs)[:size]], start.arcs)
        annealing = self._annealing_on(
            pricer.table.only(arcs), arcs.searchsorted(start.arcs), start.counts, self._cores
        )
        self._cool(annealing, max(tuning.MOVES_ON_A_CORE, annealing.shortest_round), budget)

    def _annealing_on(self, table: ListedTable, arcs: Ints, counts: Ints, seed: int) -> Annealing:
        own = SideConstraints(self._constraints.limits, table, self._pricer.n)
        return Annealing(table, own, (arcs, counts), seed, partial(self._check, table))

    def _cool(self, annealing: Annealing, moves: int, budget: Budget) -> bool:
        """Whether it has found a better matching."""
        before = self._incumbent.column
        annealing.cool(moves, budget)
        if (after := self._incumbent.column) and after is not before:
            self._pricer.keep(after.arcs, after.counts)
        return after is not before

    def _check(self, table: ListedTable, best: Best) -> bool:
        arcs, counts = np.unique(best.arc[best.mate != NOBODY], return_counts=True)
        ends = table.rows_of(arcs), table.controls_of(arcs)
        column = self._pricer.column_of(self._pricer.table.arcs_between(*ends), counts)
        self._incumbent.offer(column)
        return bool((self._constraints.excess(column.means) <= 0).all())


def neighbourhood(
    pricer: Pricer, start: Column, weights: Floats, budget: Budget
) -> tuple[ListedTable, Ints, Ints]:
    """The pairs to anneal on, with the start's arcs among them, and its counts.

    Of a table that has no list, those are each row's cheapest under these weights, and some others.
    """
    table, count = pricer.table, tuning.NEIGHBOURS_TO_ANNEAL
    if isinstance(table, ListedTable):
        return table, start.arcs, start.counts
    assert isinstance(table, UnlistedTable)
    cheapest = table.reduced_costs(weights, pricer.duals).cheapest_in_rows(count, budget)
    rows, pairs = np.arange(len(table.layout.supply)).repeat(count), table.layout.pairs
    others = np.random.default_rng(0).integers(pairs.firsts[rows], pairs.ends[rows])
    arcs = np.unique(np.concatenate([start.arcs, cheapest, table.arcs_between(rows, others)]))
    return table.only(arcs := arcs[arcs >= 0]), arcs.searchsorted(start.arcs), start.counts


QUICK_HEURISTICS: tuple[Heuristic, ...] = (rounding,)
"""For every restriction."""
ALL_HEURISTICS: tuple[Heuristic, ...] = (*QUICK_HEURISTICS, sub_mip)
"""For a core, once the small ones have not closed the gap."""
