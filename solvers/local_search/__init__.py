"""Simulated annealing over matchings, which heeds limits and proves nothing.

`solve` is the solver `local-search`. It runs rounds of `annealing` on all the pairs, and where Z
may be huge it races matchings of a `common_difference`. The exact search under limits uses both.
"""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import Field

from robustz.core.checker import score
from robustz.core.instance import Instance
from robustz.core.limits import Distance, Limit
from robustz.core.problem import Problem, Solution
from robustz.helpers.arrays import Ints
from robustz.helpers.settings import Settings
from robustz.plugins.declaration import solver
from robustz.plugins.solving import warm_up_instance
from robustz.solvers.budget import Budget
from robustz.solvers.flow.max_flow import any_matching
from robustz.solvers.limited.listed_table import list_pairs
from robustz.solvers.limited.pair_table import ArcList
from robustz.solvers.limited.presolve import Presolver
from robustz.solvers.limited.side_constraints import SideConstraints
from robustz.solvers.local_search.annealing import Annealing
from robustz.solvers.local_search.common_difference import (
    SDS_OF_A_COMMON_DIFFERENCE,
    Races,
    can_race,
    signs_of_one,
)
from robustz.solvers.local_search.moves import NOBODY, BestVisited


class Options(Settings):
    patience: int = Field(default=4, ge=1)
    """It stops after so many rounds in a row without a better matching."""


def compile_annealing(options: Mapping[str, Any]) -> None:
    """Compile the kernels, by solving a tiny problem with a slack and without."""
    plain = warm_up_instance()
    coordinates = np.arange(4.0)[:, None]
    distance = Distance(coordinates, coordinates + 0.5)
    slack = Limit("the mean distance", distance, -np.inf, 2.0, np.full(5, 0.5))
    for instance in (plain, replace(plain, limits=(slack,))):
        solve(Problem(instance, 3, "max", options={"patience": 1}))
    pairs = [(treated, control) for treated in range(4) for control in range(4)]
    roomy = Instance.from_pairs([9.0, 9.5, 11.2, 14.0], [0.0, 0.7, 2.1, 4.6], pairs)
    table = list_pairs(roomy.classes, (), 1, Budget())
    races = Races(table, SideConstraints((), table, 2), lambda *_: None)
    for _ in range(2):  # the screening, and one round
        races.advance(0.0, Budget())


@solver(options=Options, warm_up=compile_annealing, handles_limits=True)
def solve(problem: Problem) -> Solution:
    """Simulated annealing over chains of exchanges; heeds limits, and proves nothing."""
    budget = Budget.from_now(problem.time_limit)
    try:
        search = _Rounds(problem, budget)
    except TimeoutError:
        return Solution(status="timeout", message="the time ran out before the search could start")
    search.run(budget, Options(**problem.options).patience)
    details = {"rounds": search.rounds, "moves": search.annealing.moves}
    if search.pairs is None:
        return Solution(
            status="timeout" if budget.is_spent else "no_solution",
            message="no matching that meets the limits was found, though one may exist",
            details=details,
        )
    return Solution(search.pairs, details=details)


class _Rounds:
    """Rounds of annealing, each twice as long as the last, to suit any time limit."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        """Find a start. May raise TimeoutError."""
        arcs, constraints, start = _start(problem, budget.overtime())
        layout, graph = arcs.table.layout, problem.instance.classes
        # The instance's number for each unit of the annealing, which counts class by class.
        self._treated = graph.treated.members_of(layout.treated)
        self._control = graph.control.members_of(layout.control)
        self._problem = problem
        self._best_value = -math.inf
        self.pairs: Ints | None = None
        self._table = arcs.table
        self._constraints = constraints
        self.rounds = 0
        self.annealing = Annealing(arcs, constraints, start, problem.seed, self._check)

    def run(self, budget: Budget, patience: int) -> None:
        """Anneal until the time is up, or ``patience`` rounds in a row have gained nothing."""
        moves = self.annealing.shortest_round
        fruitless = 0
        while fruitless < patience and self._best_value < math.inf and not budget.is_spent:
            before = self._best_value
            started = time.perf_counter()
            self.annealing.cool(moves, budget)
            self._race(budget)
            self.rounds += 1
            fruitless = 0 if self._best_value > before else fruitless + 1
            # One last round up to the limit does more than two, of which one is rushed.
            is_last = budget.seconds_left < 4 * (time.perf_counter() - started)
            moves = min(self.annealing.longest_round, moves * (4 if is_last else 2))

    def _race(self, budget: Budget) -> None:
        """Race the common differences once, if the design or the best Z suggests one."""
        table, n = self._table, self._problem.n
        is_huge = self._best_value > SDS_OF_A_COMMON_DIFFERENCE * math.sqrt(n)
        is_wanted = is_huge or signs_of_one(table, self._constraints) == 2
        is_open = self._best_value < math.inf and not budget.is_spent
        if is_wanted and is_open and can_race(table) and not self._races.are_over:
            self._races.run(self._best_value, budget)

    @cached_property
    def _races(self) -> Races:
        graph = self._problem.instance.classes

        def offer(arcs: Ints, counts: Ints) -> None:
            self._offer(graph.units_of(self._table.classes_of(arcs, counts)))

        return Races(self._table, self._constraints, offer, self._problem.seed)

    def _check(self, best: BestVisited) -> bool:
        matched = np.flatnonzero(best.mate != NOBODY)
        treated, control = self._treated[matched], self._control[best.mate[matched]]
        return self._offer(np.column_stack([treated, control]))

    def _offer(self, pairs: Ints) -> bool:
        """Return whether the checker accepts a matching, and report it if it is the best."""
        problem = self._problem
        z = score(problem, Solution(pairs)).z
        if z is None:
            return False
        if problem.sign * z > self._best_value or self.pairs is None:
            self.pairs = pairs
            self._best_value = problem.sign * z
            problem.report(pairs)
        return True


def _start(problem: Problem, budget: Budget) -> tuple[ArcList, SideConstraints, tuple[Ints, Ints]]:
    """Return the arcs to anneal on, their constraints, and a first matching's arcs and counts.

    Under a slack these are a closest matching and the pairs within reach of it; otherwise any
    matching, and all the pairs.
    """
    instance, n = problem.instance, problem.n
    table = list_pairs(instance.classes, instance.limits, problem.sign, budget)
    constraints = SideConstraints(instance.limits, table, n)
    if constraints.has_slack:
        presolved = Presolver(table, instance.limits, n, budget).presolve(instance.limits, budget)
        pricer = presolved.pricer
        closest = pricer.pool[0]
        # The table is listed, so this is all that presolve has left.
        in_reach = pricer.table.neighbourhood(closest.arcs, pricer.weights, pricer.duals, budget)
        start = in_reach.table.arcs_from(pricer.table, closest.arcs), closest.counts
        return in_reach, presolved.constraints, start
    rows, layout_arcs, counts = any_matching(table.layout, n)
    arcs = table.arcs_between(rows, table.layout.columns_of(layout_arcs))
    return table.as_list(), constraints, (arcs, counts)
