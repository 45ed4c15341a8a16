"""All that an analysis may ask of the search under limits, besides `exact`'s extremes of Z.

A `Workbench` answers many questions about one instance and one n, at any slack, with the pairs
tabulated only once. Every question maximises ``sign`` times its quantity, and may raise
TimeoutError. Several threads may ask at once.
"""

import math
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from robustz.core.instance import Instance
from robustz.core.limits import Limit, is_slack, stated_bounds
from robustz.core.problem import SMALLEST_N
from robustz.core.range_graph import RangeGraph
from robustz.helpers.arrays import Ints
from robustz.solvers.budget import Budget
from robustz.solvers.exact.warm_up import compile_limited, compile_sifting
from robustz.solvers.limited.objectives import LargestEnd, LargestMean, LargestZ, Objective, Plane
from robustz.solvers.limited.presolve import Presolver
from robustz.solvers.limited.search import Search
from robustz.solvers.limited.solving import patient
from robustz.solvers.limited.unlisted_table import tabulate

_SHARE_OF_A_TRY = 0.1


class Found(NamedTuple):
    pairs: Ints | None
    """The best matching that was found."""
    value: float
    """That matching's, or −∞."""
    bound: float
    is_proved: bool


class Workbench:
    def __init__(
        self, instance: Instance, n: int, slack_limit: Callable[[float], Limit] | None
    ) -> None:
        """``slack_limit`` makes the limit for any slack, which replaces the instance's own.

        The instance's classes must keep apart the units that it tells apart.
        """
        compile_limited()
        if isinstance(instance.classes, RangeGraph):
            compile_sifting()
        self.graph, self.n, self._slack_limit = instance.classes, n, slack_limit
        self._own = list(instance.limits)
        self._balance = [limit for limit in instance.limits if not is_slack(limit)]
        self._presolvers: dict[int, Presolver] = {}
        self._preparing = {sign: threading.Lock() for sign in (-1, 1)}

    @property
    def least_distance(self) -> float:
        """The mean of the closest matchings."""
        return stated_bounds(self._limits(0.0)[0], self.n)[1]

    def prepare(self, sign: int, budget: Budget) -> None:
        """What the first question of a sign would otherwise spend its own time on."""
        with self._preparing[sign]:
            if sign not in self._presolvers:
                limits = self._limits(0.0)
                table = tabulate(self.graph, limits, sign, budget)
                self._presolvers[sign] = Presolver(table, limits, self.n, budget)

    def largest_z(self, sign: int, slack: float, budget: Budget, gap: float) -> Found:
        """To within a relative ``gap``."""
        return self.search(sign, LargestZ, slack, budget, lambda search: search.gap <= gap)

    def z_above(self, sign: int, slack: float, budget: Budget, floor: float) -> Found:
        """Any matching whose Z passes the ``floor``, or else the proof that there is none."""
        return self.search(
            sign, LargestZ, slack, budget, lambda search: search.incumbent.value > floor, floor
        )

    def largest_mean(self, sign: int, reach: float, budget: Budget, patience: float) -> Found:
        """The mean difference plus ``reach`` times their SD, under the instance's own limits.

        After ``patience`` seconds a small gap will do.
        """
        objective: Callable[[Plane, int], Objective] = (
            partial(LargestEnd, reach=reach) if reach else LargestMean
        )
        found = self.search(sign, objective, None, budget, patient(patience))
        unit = self._presolvers[sign].table.spread / math.sqrt(self.n)
        return found._replace(value=unit * found.value, bound=unit * found.bound)

    def has_a_matching(self, slack: float, budget: Budget) -> bool:
        """Whether one was found."""
        return self.search(1, LargestMean, slack, budget, _has_a_matching).pairs is not None

    def tied_pairs(self, closest: Ints, budget: Budget) -> int:
        """How many pairs of a closest matching can change at no cost in distance, at most."""
        self.prepare(1, budget)
        return self._presolvers[1].tied_pairs(self.graph.classes_of(closest), budget)

    def search(
        self,
        sign: int,
        objective: Callable[[Plane, int], Objective],
        slack: float | None,
        budget: Budget,
        is_enough: Callable[[Search], bool],
        floor: float = -math.inf,
    ) -> Found:
        self.prepare(sign, budget)
        search = Search(self._presolvers[sign], self._limits(slack), objective, budget, floor)
        search.run(budget, is_enough)
        best = search.incumbent
        pairs = None if best.matching is None else self.graph.units_of(best.matching)
        return Found(pairs, best.value, search.bound, search.is_done)

    def _limits(self, slack: float | None) -> list[Limit]:
        """None stands for the instance's own slack."""
        if slack is None and self._own != self._balance:
            return self._own
        slack = math.inf if slack is None else slack
        return [*([self._slack_limit(slack)] if self._slack_limit else []), *self._balance]


def _has_a_matching(search: Search) -> bool:
    return search.incumbent.column is not None


def workable_size(instance: Instance, below: int, budget: Budget) -> int | None:
    """An n at which a matching was found. It need not be the largest, since those are no range."""
    found = None
    with suppress(TimeoutError):
        table = tabulate(instance.classes, instance.limits, 1, budget)

        def works(n: int) -> bool:
            presolver = Presolver(table, instance.limits, n, budget)
            search = Search(presolver, instance.limits, LargestMean, budget)
            own = budget.share(_SHARE_OF_A_TRY).at_most(budget.patience / 4)
            search.run(own, _has_a_matching)
            return _has_a_matching(search)

        step = 1 + below // 200
        while found is None and below > SMALLEST_N:
            n = max(below - step, SMALLEST_N)
            found, below = (n, below) if works(n) else (None, n)
            # Small tables are tried at every n, since parity alone can decide there.
            step = min(2 * step, 1 + below // 8)
        while found is not None and below - found > 1 + found // 1000:
            n = (found + below) // 2
            found, below = (n, below) if works(n) else (found, n)
    return found
