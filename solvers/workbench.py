"""All that an analysis may ask of the search under limits, besides `exact`'s extremes of Z.

An analysis also wants the extreme Z at other *slacks* (the share by which a matching's distance may
exceed the least), the extreme mean difference, and an n at which the limits can be met at all.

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
from robustz.helpers.arrays import Ints
from robustz.solvers.budget import Budget
from robustz.solvers.exact import compile_limited, compile_sifting
from robustz.solvers.limited.objectives import LargestEnd, LargestMean, LargestZ, Objective
from robustz.solvers.limited.plane import Plane
from robustz.solvers.limited.presolve import Presolver
from robustz.solvers.limited.search import LimitedSearch
from robustz.solvers.limited.solving import patient
from robustz.solvers.limited.unlisted_table import tabulate

# Of the time that is left, for finding a matching at one n.
_SHARE_OF_A_TRY = 0.1


class Found(NamedTuple):
    """The answer to one question."""

    pairs: Ints | None
    """The best matching that was found."""
    value: float
    """That matching's, or −∞."""
    bound: float
    """No matching's value is greater."""
    is_proved: bool
    """Whether the search ran to its end."""


class Workbench:
    """Searches on one instance and one n, which share a presolved table of pairs for each sign."""

    def __init__(
        self, instance: Instance, n: int, slack_limit: Callable[[float], Limit] | None
    ) -> None:
        """``slack_limit`` makes the limit for any slack, which replaces the instance's own.

        The instance's classes must keep apart the units that it tells apart.
        """
        compile_limited()
        if not instance.classes.is_listed:
            compile_sifting()
        self.graph = instance.classes
        self.n = n
        self._slack_limit = slack_limit
        self._instance_limits = list(instance.limits)
        self._balance = [limit for limit in instance.limits if not is_slack(limit)]
        self._presolvers: dict[int, Presolver] = {}
        self._preparing = {sign: threading.Lock() for sign in (-1, 1)}

    @property
    def least_distance(self) -> float:
        """The mean distance of the closest matchings."""
        _, high = stated_bounds(self._limits(0.0)[0], self.n)
        return high

    def prepare(self, sign: int, budget: Budget) -> None:
        """Tabulate the pairs, so that the first question of this sign need not spend time on it."""
        with self._preparing[sign]:
            if sign not in self._presolvers:
                limits = self._limits(0.0)
                table = tabulate(self.graph, limits, sign, budget)
                self._presolvers[sign] = Presolver(table, limits, self.n, budget)

    def largest_z(self, sign: int, slack: float, budget: Budget, gap: float) -> Found:
        """Find the largest Z at this slack, to within a relative ``gap``."""
        return self._search(sign, LargestZ, slack, budget, lambda search: search.gap <= gap)

    def z_above(self, sign: int, slack: float | None, budget: Budget, floor: float) -> Found:
        """Find any matching whose Z passes the ``floor``, or else prove that there is none.

        A ``slack`` of None is the instance's own.
        """
        return self._search(
            sign, LargestZ, slack, budget, lambda search: search.incumbent.value > floor, floor
        )

    def largest_mean(
        self,
        sign: int,
        reach: float,
        budget: Budget,
        patience: float,
        is_enough: Callable[[float, float], bool],
    ) -> Found:
        """Find the largest mean difference plus ``reach`` SDs, under the instance's limits.

        It ends once the best value and its bound are enough, or after ``patience`` seconds, once
        their gap is small.
        """
        objective: Callable[[Plane, int], Objective] = (
            partial(LargestEnd, reach=reach) if reach else LargestMean
        )
        self.prepare(sign, budget)
        unit = self._presolvers[sign].table.spread / math.sqrt(self.n)
        has_waited = patient(patience)

        def may_end(search: LimitedSearch) -> bool:
            return has_waited(search) or is_enough(
                unit * search.incumbent.value, unit * search.bound
            )

        found = self._search(sign, objective, None, budget, may_end)
        return found._replace(value=unit * found.value, bound=unit * found.bound)

    def any_matching(self, slack: float | None, budget: Budget) -> Ints | None:
        """Return a matching that meets the limits at this slack, if one is found."""
        return self._search(1, LargestMean, slack, budget, _has_a_matching).pairs

    def tied_pairs(self, closest: Ints, budget: Budget) -> int:
        """Return a bound on how many pairs of a closest matching can change at no cost."""
        self.prepare(1, budget)
        return self._presolvers[1].tied_pairs(self.graph.classes_of(closest), budget)

    def _search(
        self,
        sign: int,
        objective: Callable[[Plane, int], Objective],
        slack: float | None,
        budget: Budget,
        is_enough: Callable[[LimitedSearch], bool],
        floor: float = -math.inf,
    ) -> Found:
        """Maximise an objective above the ``floor``, until that is proved or ``is_enough``."""
        self.prepare(sign, budget)
        limits = self._limits(slack)
        search = LimitedSearch(self._presolvers[sign], limits, objective, budget, floor)
        search.run(budget, is_enough)
        best = search.incumbent
        pairs = None if best.matching is None else self.graph.units_of(best.matching)
        return Found(pairs, best.value, search.bound, search.is_done)

    def _limits(self, slack: float | None) -> list[Limit]:
        """Return the limits at this slack, or at the instance's if it is None."""
        if slack is None and any(map(is_slack, self._instance_limits)):
            return self._instance_limits
        if self._slack_limit is None:
            return list(self._balance)
        # The table was made with the distance, so it stays among the limits even if it is free.
        return [self._slack_limit(math.inf if slack is None else slack), *self._balance]


def _has_a_matching(search: LimitedSearch) -> bool:
    return search.incumbent.column is not None


def workable_size(instance: Instance, below: int, budget: Budget) -> int | None:
    """Return a large n under ``below`` at which a matching meets the limits, if one is found.

    It need not be the largest, since the n that work are not a range.
    """
    found = None
    with suppress(TimeoutError):
        table = tabulate(instance.classes, instance.limits, 1, budget)

        def works(n: int) -> bool:
            presolver = Presolver(table, instance.limits, n, budget)
            search = LimitedSearch(presolver, instance.limits, LargestMean, budget)
            one_try = budget.share(_SHARE_OF_A_TRY).at_most(budget.patience / 4)
            search.run(one_try, _has_a_matching)
            return _has_a_matching(search)

        # Step down, ever further, to an n that works. Then bisect up towards the last that did not.
        step = 1 + below // 200
        while found is None and below > SMALLEST_N:
            n = max(below - step, SMALLEST_N)
            if works(n):
                found = n
            else:
                below = n
            # Small tables are tried at every n, since parity alone can decide there.
            step = min(2 * step, 1 + below // 8)
        while found is not None and below - found > 1 + found // 1000:
            n = (found + below) // 2
            if works(n):
                found = n
            else:
                below = n
    return found
