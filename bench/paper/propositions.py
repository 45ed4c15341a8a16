"""Propositions 4.3 and 4.5, which say where greedy is exact, against a list of every matching."""

import math
from collections.abc import Iterator
from functools import cache
from itertools import combinations, islice
from typing import NamedTuple

from robustz.core.problem import SMALLEST_N
from robustz.core.statistic import exceeds
from robustz.paper.claims import Claim
from robustz.paper.small_tables import SmallTable, ascending, at_random, matchings, z_of
from robustz.solvers import greedy

_TRIALS, _UNITS = 200, 4


class Minima(NamedTuple):
    greedy: float
    true: float
    is_best_for_the_qip: bool

    @property
    def differ(self) -> bool:
        return exceeds(self.greedy, self.true)


def under_exact_matching(table: SmallTable, n: int) -> Minima | None:
    """None unless the premises hold in their strictest reading: greedy's n pairs all have d < 0."""
    every = [table.differences(matching) for matching in matchings(table.pairs, n)]
    if not (any(max(each) < 0 for each in every) and table.is_matched_exactly):
        return None
    pairs = greedy.take_the_best(table.minimum(n))
    if pairs is None or max(own := table.differences(tuple(map(tuple, pairs.tolist())))) >= 0:
        return None
    best = max(_qip_objective(each) for each in every if sum(each) <= 0)
    return Minima(z_of(own), min(map(z_of, every)), _qip_objective(own) == best)


def _qip_objective(differences: list[int]) -> int:
    return sum(differences) ** 2 - sum(d * d for d in differences)


@cache
def greedy_is_optimal() -> Claim:
    trials = (under_exact_matching(*each) for each in _sized(at_random(_UNITS, -5, None)))
    found = list(islice(filter(None, trials), _TRIALS))
    misses = sum(minima.differ for minima in found)
    finding = (
        f"Of {len(found)} random cases that meet its premises, greedy misses the least Z in "
        f"{misses}, and the optimum of the proof's own QIP in "
        f"{sum(not m.is_best_for_the_qip for m in found)}."
    )
    if misses:
        table, n, minima = next(
            (table, n, minima)
            for table, n in ascending()
            if (minima := under_exact_matching(table, n)) and minima.differ
            if math.isfinite(minima.true)
        )
        finding += (
            f" The smallest with a finite Z: {table}; n = {n}. "
            f"Greedy gives {minima.greedy:.2f}, and the minimum is {minima.true:.2f}."
        )
    return Claim("Proposition 4.3", "Under exact matching, greedy is optimal.", finding, not misses)


def misses_a_negative_sum(table: SmallTable, n: int) -> bool | None:
    """The third case asks for n pairs with S ≤ 0. None unless some have S < 0."""
    if min(_sums(table, n)) >= 0:
        return None
    return greedy.assignment(table.minimum(n)) is None


def is_missed_in_any_order(table: SmallTable, n: int) -> bool:
    """Whether no n pairs of any cheapest full assignment would do, though others have S < 0."""
    if min(_sums(table, n)) >= 0:
        return False
    full = [table.differences(matching) for matching in matchings(table.pairs, table.largest)]
    cheapest = (each for each in full if sum(each) == min(map(sum, full)))
    return all(sum(part) > 0 for each in cheapest for part in combinations(each, n))


@cache
def third_case_is_exact() -> Claim:
    trials = (
        (n == table.largest, is_missed)
        for table, n in _sized(at_random(_UNITS, 1, 0.5))
        if (is_missed := misses_a_negative_sum(table, n)) is not None
    )
    found = list(islice(trials, _TRIALS))
    at_largest, below = ([miss for is_top, miss in found if is_top == top] for top in (True, False))
    finding = (
        f"Of {len(found)} random cases in which n pairs can have S < 0, it finds none with S ≤ 0 "
        f"in {sum(below)} of {len(below)} below the largest n, and {sum(at_largest)} of "
        f"{len(at_largest)} at the largest."
    )
    if misses := sum(below) + sum(at_largest):
        table, n = next(each for each in ascending() if is_missed_in_any_order(*each))
        finding += (
            f" The smallest that fails whichever n pairs of the assignment are kept: {table}; "
            f"n = {n}, where S can be {min(_sums(table, n))}."
        )
    text = "One assignment problem solves the third case exactly."
    return Claim("Proposition 4.5", text, finding, not misses)


def _sums(table: SmallTable, n: int) -> Iterator[int]:
    return (sum(table.differences(matching)) for matching in matchings(table.pairs, n))


def _sized(tables: Iterator[SmallTable]) -> Iterator[tuple[SmallTable, int]]:
    return ((table, n) for table in tables for n in range(SMALLEST_N, table.largest + 1))
