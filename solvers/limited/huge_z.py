"""The turns that the search under limits gives to matchings whose differences nearly agree.

Their Z is huge, and flows neither find nor bound them well. So while the bound leaves room for one,
three methods share the time with the flows: races among the common differences, a direct test for
n equal differences, whose Z is infinite, and branching on the mean difference.
"""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustz.helpers.arrays import Ints, starts
from robustz.solvers.budget import Budget
from robustz.solvers.limited import tuning
from robustz.solvers.limited.mean_branching import MeanBranching
from robustz.solvers.limited.pair_table import PairTable
from robustz.solvers.limited.pricing import MatchingColumn
from robustz.solvers.limited.primal import LimitedIncumbent
from robustz.solvers.local_search.common_difference import (
    MOST_ARCS,
    SDS_OF_A_COMMON_DIFFERENCE,
    Races,
    can_race,
    signs_of_one,
)

FindAny = Callable[[PairTable, Budget], tuple[PairTable, MatchingColumn] | None]
"""Looks for any matching within the limits in a table, and returns it with its own table."""


@dataclass
class _Method:
    """One of the three, with its share of their time and the seconds that it has had."""

    advance: Callable[[Budget], bool]
    """Takes a step, and says whether there is more to do."""
    share: float
    seconds: float = 0.0


class HugeZ:
    """Those methods for one case."""

    def __init__(self, incumbent: LimitedIncumbent, find_any: FindAny) -> None:
        self._incumbent = incumbent
        self._find_any = find_any
        self._pricer = pricer = incumbent.pricer
        self._signs = signs_of_one(pricer.table, incumbent.constraints)
        self._branching: MeanBranching | None = None
        self._methods = [
            _Method(self._race, 1.0),
            _Method(self._try_equal_differences, tuning.SHARE_FOR_EQUAL_DIFFERENCES),
        ]
        self._may_branch = True
        self._started = time.perf_counter()
        self._seconds = 0.0

    @property
    def bound(self) -> float:
        """A bound on the matchings that beat the incumbent's target; −∞ if there is none."""
        return self._branching.bound if self._branching else math.inf

    @property
    def nodes(self) -> int:
        """The number of nodes that have been branched on."""
        return self._branching.nodes if self._branching else 0

    def take_turn(self, bound: float, budget: Budget, checkpoint: Callable[[], None]) -> None:
        """Catch up with their share of the time, if the case's ``bound`` leaves room for them."""
        has_room = bound > SDS_OF_A_COMMON_DIFFERENCE * math.sqrt(self._pricer.n)
        has_wide_gap = self._incumbent.gap_to(bound) > tuning.WIDE_GAP
        while (self._branching or (has_room and has_wide_gap)) and self._is_due():
            budget.check()
            # Windows are narrow only once the races have raised the target.
            if self._may_branch and self._seconds and self._races.has_a_winner and self._is_huge:
                self._may_branch = False
                self._methods.append(_Method(self._branch, tuning.SHARE_FOR_WINDOWS))
            if not self._methods:
                return
            method = min(self._methods, key=lambda each: each.seconds / each.share)
            started = time.perf_counter()
            if not method.advance(budget):
                self._methods.remove(method)
            method.seconds += (seconds := time.perf_counter() - started)
            self._seconds += seconds
            checkpoint()

    @property
    def _is_huge(self) -> bool:
        return self._incumbent.target > tuning.Z_FOR_WINDOWS_PER_PAIR * self._pricer.n

    def _is_due(self) -> bool:
        elsewhere = time.perf_counter() - self._started - self._seconds
        allowed = elsewhere * tuning.TURNS[-1 if self._is_huge else self._signs]
        if self._seconds:
            return allowed > self._seconds
        # The first turn sorts all the arcs, and cannot be cut short.
        to_sort = tuning.SECONDS_TO_SORT_AN_ARC * self._pricer.table.size
        return allowed > tuning.SECONDS_BEFORE_A_TURN + to_sort and can_race(self._pricer.table)

    @cached_property
    def _races(self) -> Races:
        return Races(self._pricer.table, self._incumbent.constraints, self._offer)

    def _race(self, budget: Budget) -> bool:
        self._races.advance(self._incumbent.target, budget)
        return not self._races.are_over

    @cached_property
    def _copies(self) -> Ints:
        layout, (rows, controls) = self._pricer.table.layout, self._races.sorted.ends.T
        copies: Ints = np.minimum(layout.supply[rows], layout.demand[controls])
        return copies.clip(max=self._pricer.n)

    @cached_property
    def _equal_differences(self) -> Iterator[Ints]:
        """Each set of arcs with one difference that may hold n pairs, the largest first."""
        arcs, differences, _ = self._races.sorted
        gaps = np.diff(differences, prepend=-math.inf, append=math.inf)
        bounds = np.flatnonzero(gaps > self._pricer.table.layout.tolerance)
        sizes = np.diff(starts(self._copies)[bounds])
        large = np.flatnonzero(sizes >= self._pricer.n)
        return (np.sort(arcs[bounds[k] : bounds[k + 1]]) for k in large[np.argsort(-sizes[large])])

    def _try_equal_differences(self, budget: Budget) -> bool:
        """Search the next set of equal differences for any matching within the limits."""
        table, arcs = self._pricer.table, next(self._equal_differences, None)
        if arcs is None:
            return False
        share = budget.at_most(tuning.SECONDS_FOR_EQUAL_DIFFERENCES)
        if found := self._find_any(table.list_arcs(arcs).table, share):
            its_table, column = found
            self._offer(table.arcs_from(its_table, column.arcs), column.counts)
        return True

    def _branch(self, budget: Budget) -> bool:
        if self._copies.sum() > MOST_ARCS:
            return False
        if self._branching is None:
            self._branching = MeanBranching(self._incumbent, self._races.sorted, self._copies)
        self._branching.advance(budget)
        return True

    def _offer(self, arcs: Ints, counts: Ints) -> None:
        self._incumbent.offer(self._pricer.column_of(arcs, counts))
