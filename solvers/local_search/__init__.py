"""Simulated annealing over chains of exchanges. It proves nothing.

The schedule is that of Kirkpatrick, Gelatt and Vecchi (Science 220, 1983), restarted in ever longer
rounds. A move is an ejection chain (Glover, Discrete Appl. Math. 65, 1996), and the limits enter
the energy as an augmented Lagrangian. `annealing` has the schedule, and `moves` the compiled walk.
"""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from robustz.core.checker import score
from robustz.core.limits import Limit
from robustz.core.measures import Distance
from robustz.core.problem import Problem, Solution
from robustz.helpers.arrays import Ints, ranges
from robustz.helpers.settings import Settings
from robustz.plugins.declaration import solver
from robustz.plugins.solving import warm_up_instance
from robustz.solvers.budget import Budget
from robustz.solvers.flow.max_flow import any_matching
from robustz.solvers.limited.listed_table import ListedTable, list_pairs
from robustz.solvers.limited.presolve import Presolver
from robustz.solvers.limited.side_constraints import SideConstraints
from robustz.solvers.local_search.annealing import Annealing
from robustz.solvers.local_search.state import NOBODY, Best


class Options(Settings):
    patience: int = Field(default=4, ge=1)
    """It stops after so many rounds in a row without a better matching."""


def compile_annealing(options: Mapping[str, Any]) -> None:
    plain, places = warm_up_instance(), np.arange(4.0)[:, None]
    slack = Limit(
        "the mean distance", Distance(places, places + 0.5), -np.inf, 2.0, np.full(5, 0.5)
    )
    for instance in (plain, replace(plain, limits=(slack,))):
        solve(Problem(instance, 3, "max", options={"patience": 1}))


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
        """May raise TimeoutError."""
        table, constraints, arcs, counts = _start(problem, budget.overtime())
        layout, graph = table.layout, problem.instance.classes
        self._units = [
            side.members[ranges(side.member_starts[classes], side.sizes[classes])]
            for side, classes in ((graph.treated, layout.treated), (graph.control, layout.control))
        ]
        self._problem, self._z, self.rounds = problem, -math.inf, 0
        self.pairs: Ints | None = None
        self.annealing = Annealing(table, constraints, (arcs, counts), problem.seed, self._check)

    def run(self, budget: Budget, patience: int) -> None:
        moves, stale = self.annealing.shortest_round, 0
        while stale < patience and self._z < math.inf and not budget.is_spent:
            before, started = self._z, time.perf_counter()
            self.annealing.cool(moves, budget)
            self.rounds, stale = self.rounds + 1, 0 if self._z > before else stale + 1
            # One last round up to the limit does more than two, of which one is rushed.
            is_last = budget.seconds_left < 4 * (time.perf_counter() - started)
            moves = min(self.annealing.longest_round, moves * (4 if is_last else 2))

    def _check(self, best: Best) -> bool:
        problem, treated = self._problem, np.flatnonzero(best.mate != NOBODY)
        pairs = np.column_stack([self._units[0][treated], self._units[1][best.mate[treated]]])
        z = score(problem, Solution(pairs)).z
        if z is not None and (problem.sign * z > self._z or self.pairs is None):
            self.pairs, self._z = pairs, problem.sign * z
            problem.report(pairs)
        return z is not None


def _start(problem: Problem, budget: Budget) -> tuple[ListedTable, SideConstraints, Ints, Ints]:
    """Under a slack, a closest matching and the pairs within reach of it; otherwise any."""
    instance, n = problem.instance, problem.n
    table = list_pairs(instance.classes, instance.limits, problem.sign, budget)
    constraints = SideConstraints(instance.limits, table, n)
    if constraints.closest.any():
        presolver = Presolver(table, instance.limits, n, budget)
        pricer, constraints, _, _ = presolver.presolve(instance.limits, budget)
        assert isinstance(pricer.table, ListedTable)
        return pricer.table, constraints, pricer.pool[0].arcs, pricer.pool[0].counts
    rows, arcs, counts = any_matching(table.layout, n)
    return table, constraints, table.arcs_between(rows, table.layout.columns_of(arcs)), counts
